"""The readers of VASP's OUTCAR and vasprun.xml."""

import io
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import GPa

from ase_pso.errors import InputError
from ase_pso.io.readers.ase_files import ase_frames
from ase_pso.io.readers.outputs.steps import (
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
from ase_pso.io.readers.species import element_of

_NUMERIC = r"-?[\d*]|NaN"
_LATTICE, _START = "direct lattice vectors", "position of ions in cartesian coordinates"
_MACHINE_LEARNED = r"ML FORCE on cell|ML FREE ENERGIE|POSITION +TOTAL-FORCE \S+ \(ML\)"
_FROZEN = "the density is not self-consistent (ICHARG is 10 or more)"
_EXACT = 1e-6  # eV; the change that counts as converged where EDIFF = 0 asks for all NELM steps


def outcar_steps(text: str) -> Iterator[StepReader]:
    """Yield the ab initio steps. Those of a machine-learned force field have no iterations."""
    for run in pieces(text, r"vasp\.\d.*\s+executed on"):
        header, *steps = pieces(run, r"Iteration *[\d*]+\( *1\)")
        lattice = header
        for index, step in enumerate(steps):
            step = before(step, _MACHINE_LEARNED)
            lattice = step if _LATTICE in step else lattice
            yield partial(_outcar_step, header, lattice, step, index == 0)


def _outcar_step(header: str, lattice: str, step: str, is_first: bool) -> Step:
    # After the ionic step, a run of linear response goes on with iterations and forces of its own.
    scf = before(step, "FREE ENERGIE")
    changes = re.findall(r"total energy-change \(2\. order\) :(.*)", scf)
    last_change = max(map(abs, decimals(changes[-1], 2))) if changes else np.inf
    _check_scf(
        header, r"{} *= *([-+.\dE]+)", len(re.findall(r"Iteration *[\d*]+\(", scf)), last_change
    )
    if "EDIFF was not reached" in scf and last_change > _EXACT:
        raise InputError(UNCONVERGED)
    energies = re.search(r"free  energy +TOTEN += *(\S+)[^\n]*\s+(.*)", step[len(scf) :])
    if energies is None:
        raise InputError("the step has no total energy")
    results: dict[str, Any] = {"free_energy": decimals(energies[1], 1)[0]}
    symbols = _symbols(header)
    if forces := re.search(r"POSITION +TOTAL-FORCE", step):
        columns = table(rows(step, forces.end(), _NUMERIC), len(symbols), 6)
        results["forces"] = columns[:, 3:]
    elif is_first and _START in header and not re.search(_MACHINE_LEARNED, header):
        columns = table(rows(header, header.index(_START), _NUMERIC), len(symbols))
    else:
        raise InputError("VASP printed no positions, as with NWRITE = 0; read vasprun.xml for them")
    cell = table(rows(lattice, lattice.rfind(_LATTICE), _NUMERIC), 3)
    if (cold := last_value(energies[2], r"energy\(sigma->0\) =")) is not None:
        results["energy"] = cold
    if stress := re.search(r"  in kB(.*)", step):
        results["stress"] = -np.array(decimals(stress[1], 6))[[0, 1, 2, 4, 5, 3]] * 1e-1 * GPa
    return Step(Atoms(symbols, columns[:, :3], cell=cell, pbc=True), results)


def _symbols(header: str) -> list[str]:
    counts = re.search(r"ions per type =([ \d]+)", header)
    sizes = [int(size) for size in counts[1].split()] if counts else []
    # The list of potentials is printed twice; the titles only with a high NWRITE.
    labels = re.findall(r"TITEL *= *\S+ +(\S+)", header)
    labels = labels or re.findall(r"POTCAR: +\S+ +(\S+)", header)[: len(sizes)]
    if not sizes or len(labels) != len(sizes) or sum(sizes) > 10**6:
        raise InputError(
            "the header does not list all elements and their numbers; read vasprun.xml"
        )
    return [
        element_of(label) for label, size in zip(labels, sizes, strict=True) for _ in range(size)
    ]


def _check_scf(header: str, setting: str, iterations: int, last_change: float) -> None:
    """Refuse a step that ran into NELM. VASP before 6 says "EDIFF is reached" even then."""

    def value(name: str, default: float) -> float:
        matches = re.findall(setting.format(name), header)
        return (
            float(matches[-1])
            if matches and re.fullmatch(r"-?[\d.]+(E.?\d+)?", matches[-1])
            else default
        )

    if value("ICHARG", 0) >= 10:
        raise InputError(_FROZEN)
    if iterations >= value("NELM", 60) and last_change > (value("EDIFF", 1e-4) or _EXACT):
        raise InputError(UNCONVERGED)


def vasprun_steps(text: str) -> Iterator[StepReader]:
    """Yield the steps. Each is handed to ASE alone, and without the bands that may overflow."""
    header, *steps = pieces(text, "<calculation>")
    # The electronic steps have the first NELM; that of the response functions comes later.
    settings = before(header[max(header.find("<parameters>"), 0) :], '<separator name="ionic"')
    kept = [r'<i [^>]*name="PSTRESS">.*?</i>', r"<atominfo>.*?</atominfo>"]
    kept += [r'<structure name="initialpos".*?</structure>']
    pressure, atoms, start = ("".join(re.findall(pattern, header, re.S)[-1:]) for pattern in kept)
    head = f"<modeling><kpoints/><parameters>{pressure}</parameters>{atoms}{start}"
    for step in steps:
        yield partial(_vasprun_step, head, settings, step)


def _vasprun_step(head: str, settings: str, step: str) -> Step:
    if "</calculation>" not in step:
        raise InputError(UNFINISHED)
    # After the structure, a run of linear response goes on with iterations of its own.
    scf = before(step, "<structure>")
    ionic = re.sub(
        "<scstep>.*?</scstep>", "", before(step[len(scf) :], "</calculation>"), flags=re.S
    )
    energies = [decimals(word, 1)[0] for word in re.findall(r'e_fr_energy">([^<]*)', scf)[-2:]]
    if not energies:
        raise InputError("the step has no electronic calculation")
    last_change = abs(energies[1] - energies[0]) if len(energies) > 1 else np.inf
    _check_scf(settings, r'name="{}"> *([-+.\dE]+)', scf.count("<scstep>"), last_change)
    patterns = [r"<structure>.*?</structure>", r"<energy>.*?</energy>"]
    patterns += [rf'<varray name="{name}".*?</varray>' for name in ("forces", "stress")]
    body = "".join(match[0] for pattern in patterns if (match := re.search(pattern, ionic, re.S)))
    body = f"{scf[scf.rfind('<scstep>') :]}{body}"
    whole = f"{head}<calculation>{body}</calculation></modeling>"
    (atoms,) = ase_frames(io.StringIO(whole), "vasp-xml")
    results = {name: value for name, value in atoms.calc.results.items() if value is not None}
    if "free_energy" not in results:
        raise InputError("the step has no total energy")
    return Step(atoms, results)
