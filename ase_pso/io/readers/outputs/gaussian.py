"""The reader of Gaussian log files, including those with several jobs."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.units import Bohr, Debye, Hartree

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.io.readers.outputs.steps import (
    EXCITED,
    NO_STRUCTURE,
    UNCONVERGED,
    UNFINISHED,
    Step,
    StepReader,
    before,
    decimals,
    last_value,
    pieces,
    rows,
    table,
)

_SCF = r"SCF Done: +E\((?:RO|R|U)?(\S+)\) *= *(\S+)|\n Energy= *(\S+) +NIter="
# The last of these after the SCF is the energy of the highest order that was computed.
_CORRELATED = (
    r"(EUMP[23]|UMP4\(\w+\)|MP5|E\(CORR\)|E\(Corr\)|E\(CI\)|CCSD\(T\)|QCISD\(T\)|BD\(T\)"
    r"|E\((?:RO)?MP2\)|E\([\w-]*(?:PLYP|DH|DSD)[\w-]*\)) *= +(\S+)"
)
_COMBINED = r"Counterpoise(?: corrected|: corrected) energy =|ONIOM: extrapolated energy ="
_EXCITED = r"Total Energy, E\(\S+\) *="
_INPUT_AXES = "(?:Input|Z-Matrix) orientation:"
_TRANSLATION_VECTOR, _GHOST_TYPE = -2, 1000
_ROTATED = (
    "the forces are left out, because the log lacks the positions in their axes; "
    "run Gaussian with Geom=PrintInputOrient or NoSymm"
)


def steps(text: str) -> Iterator[StepReader]:
    for job in re.split(r"(?<=termination )[^\n]*\n", text):
        is_whole = job.endswith("Normal termination ")
        job = before(job, r"\n 1[\\|]1[\\|]")  # the archive entry repeats the energies
        basis = "".join(re.findall(r"Standard basis: (\S+)", job)[:1])
        texts, pending = [], ""
        for piece in pieces(job, rf"{_INPUT_AXES}|Standard orientation:"):
            pending += piece
            if re.search(_SCF, piece):
                texts.append(pending)
                pending = ""
        # Numerical derivatives print their result after the last displaced structure.
        if re.search("Numerical(ly)? (evaluation of|differentiat)", job):
            texts = texts[:1]
        for index, step in enumerate(texts):
            may_be_cut = not is_whole and index == len(texts) - 1 and not pending
            yield partial(_step, step, basis, may_be_cut)
        if "orientation:" in pending and not is_whole:
            yield partial(_step, pending, basis, True)


def _step(step: str, basis: str, may_be_cut: bool) -> Step:
    forces = re.search(r"Forces \(Hartrees/Bohr\)", step)
    energy, method, remarks = _energy(step[: forces.start()] if forces else step, bool(forces))
    if may_be_cut and not forces:  # a correlated method may have been about to follow
        raise InputError(UNFINISHED)
    atoms, is_real = _structure(step, _INPUT_AXES if re.search(_INPUT_AXES, step) else None)
    results: dict[str, Any] = {"energy": energy * Hartree}
    if forces:
        echoed = atoms.positions if re.search(_INPUT_AXES, step) else _echoed(step, atoms)
        if echoed is None:
            remarks += (_ROTATED,)
        else:
            atoms.positions = echoed
            lines = rows(step, forces.end(), r"\d+ +\d+ ")
            results["forces"] = table(lines, len(is_real))[is_real] * Hartree / Bohr
    if EXCITED not in remarks and (dipole := _dipole(step, atoms)) is not None:
        results["dipole"] = dipole
    return Step(atoms, results, remarks, f"{method}/{basis}".strip("/"))


def _dipole(step: str, atoms: Atoms) -> Floats | None:
    """Return the dipole of a neutral molecule, turned from the standard axes to the atoms' own."""
    last = pieces(step, _SCF)[-1]
    found = re.search(r"Charge= +-?0\.0000 electrons\s+Dipole moment.*\n(.*X=.*Y=.*Z=.*)", last)
    if found is None or "Excited State" in last:  # whose density may have been analysed
        return None
    dipole = np.array(decimals(found[1], 3)) * Debye
    if "Standard orientation:" not in step:
        return dipole
    standard, own = (
        x - x.mean(axis=0) for x in (_structure(step, None)[0].positions, atoms.positions)
    )
    left, _, right = np.linalg.svd(standard.T @ own)
    is_same = abs(standard @ left @ right - own).max() < 1e-3
    return np.asarray(dipole @ left @ right) if is_same else None


def _energy(text: str, has_forces: bool) -> tuple[float, str, tuple[str, ...]]:
    """Return the energy in Hartree that the job was run for, its method, and any remark."""
    *earlier, last = pieces(text, _SCF)
    scf = re.match(_SCF, last)
    failed = [
        bool(re.search("Convergence criterion not met[^\n]*\\s*$", section)) for section in earlier
    ]
    if "Convergence failure" in last or (failed and failed[-1]):
        raise InputError(UNCONVERGED)
    if scf is None:
        raise InputError(UNFINISHED)
    method, energy = scf[1] or "", decimals(scf[2] or scf[3], 1)[0]
    if (combined := last_value(text, _COMBINED)) is not None:
        if any(failed):
            raise InputError(UNCONVERGED)
        return combined, method, ()
    if failed.count(False) > 1 and not re.search("(?i)stability|SCRF|PCM", text):
        raise InputError("the step has several SCF energies, and no total of them")
    if has_forces and (excited := last_value(last, _EXCITED)) is not None:
        return excited, method, (EXCITED,)
    correlated = re.findall(_CORRELATED, last)
    # A calculation of excited states prints the MP2 energy of the ground state on its way.
    if correlated and not (re.search(_EXCITED, last) and correlated[-1][0] == "EUMP2"):
        if re.search(r"MAX\. CYCLES", last):
            raise InputError("the amplitudes of the correlated method did not converge")
        method, energy = correlated[-1][0], decimals(correlated[-1][1], 1)[0]
    return energy, method, ()


def _structure(step: str, title: str | None) -> tuple[Atoms, list[bool]]:
    """Return the last structure under a title, and which of the centres with forces are atoms."""
    matches = list(re.finditer(title or "Standard orientation:", step))
    if not matches:
        raise InputError(NO_STRUCTURE)
    lines = rows(step, matches[-1].end(), r"\d+ +-?\d+ ")
    positions = table(lines, len(lines))
    numbers = np.array([int(line.split()[1]) for line in lines])
    is_ghost = np.array([line.split()[2] == str(_GHOST_TYPE) for line in lines])
    is_atom = (numbers > 0) & (numbers < len(chemical_symbols)) & ~is_ghost
    vectors = positions[numbers == _TRANSLATION_VECTOR][:3]
    cell = np.vstack([vectors, np.zeros((3 - len(vectors), 3))])
    atoms = Atoms(numbers[is_atom], positions[is_atom], cell=cell, pbc=cell.any(axis=1))
    return atoms, is_atom[numbers >= 0].tolist()


def _echoed(step: str, standard: Atoms) -> Floats | None:
    """Return the Cartesian positions of the input, if they are this structure in other axes."""
    match = re.search(r"Charge = *-?\d+ Multiplicity.*", step)
    lines = rows(step, match.end(), r"\w\S*([ ,]+-?\d+)?([ ,]+-?\d*\.\d*){3} *$") if match else []
    if len(lines) != len(standard) or standard.pbc.any():
        return None
    positions = np.array([re.split("[ ,]+", line.strip())[-3:] for line in lines], dtype=float)
    distances = Atoms(standard.numbers, positions).get_all_distances()
    return positions if abs(distances - standard.get_all_distances()).max() < 1e-3 else None
