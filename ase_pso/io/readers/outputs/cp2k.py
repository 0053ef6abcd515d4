"""The reader of CP2K output, and of the trajectory files of the same project.

The output has the first structure, and every energy. Dynamics and optimisations write the later
structures, and often the forces and the cell, to files of their own. A frame is put together from
all of these that lie in one folder; its energy tells which step of the output it belongs to.
"""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.geometry import cellpar_to_cell
from ase.units import Bohr, Hartree

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, located
from ase_pso.io.files import read_text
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
from ase_pso.io.text import is_number, number, numbers, worded_lines
from ase_pso.units import STRESS_UNITS

SIGN = r"CP2K\| version string"
TRAJECTORY = re.compile(r"(.+)-(pos|frc|vel)-(\d+)\.xyz(\.gz|\.bz2|\.xz)?")
_ENERGY = r"ENERGY\| Total FORCE_EVAL \(.*?\) energy \S+"
_COMMENT = r"i = *(\d+),(?: time = *\S+,)? E = *(\S+)"
_SAME_ENERGY = 1e-10  # Hartree; a trajectory has ten decimals


class _Calculation(NamedTuple):
    """One energy calculation, as CP2K's output reports it."""

    header: str
    is_first: bool
    scf: str
    results: str


def trajectory_of(output: Path) -> Path | None:
    """Return the file of positions that the run of this output wrote, if it lies beside it."""
    head = read_text(output, most=200_000)
    project = re.search(r"GLOBAL\| Project name +(\S+)", head)
    if project is None or re.search(r"Run type +ENERGY", head):
        return None
    return _beside(output, f"{Path(project[1]).name}-pos-1.xyz")


def _beside(path: Path, name: str) -> Path | None:
    names = (path.parent / (name + packing) for packing in ("", ".gz", ".bz2", ".xz"))
    return next((candidate for candidate in names if candidate.is_file()), None)


def output_steps(text: str) -> Iterator[StepReader]:
    if re.search(r"Run type +BSSE", text):
        raise InputError("the energies of a BSSE run belong to fragments, and are not read")
    for calculation in _calculations(text):
        yield partial(_first_step, calculation)


def _calculations(text: str) -> Iterator[_Calculation]:
    for run in pieces(text, SIGN):
        parts = pieces(run, _ENERGY)
        for index in range(1, len(parts)):
            yield _Calculation(parts[0], index == 1, parts[index - 1], parts[index])


def _first_step(calculation: _Calculation) -> Step:
    if not calculation.is_first:
        raise InputError("the positions are in the run's -pos-1.xyz file, which is not beside it")
    header = calculation.header
    matches = list(re.finditer(r"(?i)ATOMIC COORDINATES IN angstrom", header))
    if not matches:
        raise InputError("the output has no coordinates in Å; set PRINT_LEVEL MEDIUM")
    lines = rows(header, matches[-1].end(), r"\d+ +\d+ +\S+ +\d+ ")
    columns = table(lines, len(lines), 4)
    atomic_numbers = np.array([int(line.split()[3]) for line in lines])
    is_atom = columns[:, 3] > 0  # a ghost has no core charge
    if atomic_numbers.max() >= len(chemical_symbols):
        raise InputError("an atomic number is out of range")
    cell, pbc = _cell(header)
    results = _results(calculation, len(lines))
    if "forces" in results:
        results["forces"] = results["forces"][is_atom]
    return Step(Atoms(atomic_numbers, columns[:, :3], cell=cell, pbc=pbc)[is_atom], results)


def _cell(header: str) -> tuple[Floats, list[bool]]:
    printed = table(re.findall(r"CELL\| Vector [abc] \[angstrom\]:(.*)", header)[-3:], 3, 4)
    cell, lengths = printed[:, :3], printed[:, 3]
    # The vectors have three decimals, but later versions give their lengths and angles with six.
    angles = re.findall(r"CELL\| Angle .*: +(\d+\.\d{6})", header)[-3:]
    if len(angles) == 3:
        precise = cellpar_to_cell([*lengths, *map(float, angles)])
        cell = precise if abs(precise - cell).max() < 1e-3 else cell
    axes = re.findall(r"(?:CELL|POISSON)\| Periodicity +(\w+)", header) or ["XYZ"]
    return cell, [axis in axes[-1] for axis in "XYZ"]


def _results(calculation: _Calculation, count: int) -> dict[str, Any]:
    verdicts = re.findall(
        "SCF run (NOT )?converged|outer SCF loop (FAILED|converged)", calculation.scf
    )
    if verdicts and (verdicts[-1][0] or verdicts[-1][1] == "FAILED"):
        raise InputError(UNCONVERGED)
    text = before(calculation.results, "SCF WAVEFUNCTION OPTIMIZATION")
    results: dict[str, Any] = dict.fromkeys(
        ("energy", "free_energy"), _energy(calculation) * Hartree
    )
    if forces := re.search(r"(?:ATOMIC FORCES in|FORCES\| Atomic forces) \[(.*)\]", text):
        if forces[1] not in ("a.u.", "hartree/bohr"):
            raise InputError(f"the forces are in {forces[1][:20]}, and not in atomic units")
        lines = rows(text, forces.end(), r"(FORCES\| +)?\d+ ")
        results["forces"] = table(lines, count) * Hartree / Bohr
    if stress := re.search(r"(?:STRESS TENSOR|stress tensor) \[(GPa|bar)\]", text):
        lines = rows(text, stress.end(), r"(STRESS\| +)?[XYZxyz] +-?[\d*]")
        results["stress"] = -table(lines, 3).ravel()[[0, 4, 8, 5, 2, 1]] * STRESS_UNITS[stress[1]]
    return results


def _energy(calculation: _Calculation) -> float:
    return last_value(calculation.results, _ENERGY) or 0.0


def trajectory_steps(path: Path, may_lack_cell: bool) -> Iterator[StepReader]:
    """Yield the frames of PROJECT-pos-1.xyz, with whatever the files beside it add to them."""
    name = TRAJECTORY.fullmatch(path.name)
    assert name is not None
    project, replica = name[1], name[3]
    forces, cells = {}, {}
    if forces_path := _beside(path, f"{project}-frc-{replica}.xyz"):
        forces = {_label(frame): frame for frame in _xyz_frames(read_text(forces_path))}
    if cell_path := _beside(path, f"{project}-{replica}.cell"):
        with located(cell_path):
            for line, words in worded_lines(read_text(cell_path, named=False), "#"):
                if len(words) == 12:  # or the run was stopped in the middle of this line
                    with located(f"line {line}"):
                        cells[words[0]] = np.reshape(numbers(words[2:11], 9), (3, 3))
    calculations = [
        calculation for output in _outputs(path) for calculation in _calculations(read_text(output))
    ]
    if not (cells or calculations or may_lack_cell):
        raise InputError(
            f"the cell is unknown; put {project}-{replica}.cell or CP2K's output beside this "
            "file, or give --energy-key E if it holds a molecule"
        )
    frames = _xyz_frames(read_text(path, named=False))
    for frame, calculation in zip(frames, _matched(frames, calculations), strict=True):
        yield partial(_trajectory_step, frame, forces, cells, calculation, bool(calculations))


def _matched(frames: list[str], calculations: list[_Calculation]) -> Iterator[_Calculation | None]:
    """Yield the calculation that has the energy of each frame; of several, the next in order."""
    energies = np.array([_energy(calculation) for calculation in calculations])
    order = np.argsort(energies)
    ascending, last = energies[order], -1
    for frame in frames:
        printed = _label(frame)[1]
        energy = number(printed) if is_number(printed) else np.inf
        low, high = np.searchsorted(ascending, [energy - _SAME_ENERGY, energy + _SAME_ENERGY])
        same = sorted(order[low:high])
        if same:
            last = next((index for index in same if index > last), same[-1])
        yield calculations[last] if same else None


def _outputs(trajectory: Path) -> Iterator[Path]:
    for path in sorted(trajectory.parent.iterdir()):
        is_output = path.is_file() and re.search(SIGN, read_text(path, most=50_000))
        if is_output and trajectory_of(path) == trajectory:
            yield path


def _xyz_frames(text: str) -> list[str]:
    return pieces(text[: text.rfind("\n") + 1], r"(?m)^ *\d+ *\n *i = ")[1:]


def _label(frame: str) -> tuple[str, str]:
    """Return the step and the energy, which together are unique even in a restarted run."""
    match = re.search(_COMMENT, frame)
    return (match[1], match[2]) if match else ("", "")


def _columns(frame: str) -> tuple[list[str], Floats]:
    count, _, *lines = frame.strip().split("\n")
    return [line.split()[0] for line in lines if line.strip()], table(lines, int(count))


def _trajectory_step(
    frame: str,
    forces: dict[tuple[str, str], str],
    cells: dict[str, Floats],
    calculation: _Calculation | None,
    has_output: bool,
) -> Step:
    step, printed = _label(frame)
    labels, positions = _columns(frame)
    atoms, energy = (
        Atoms([element_of(label) for label in labels], positions),
        decimals(printed, 1)[0],
    )
    results: dict[str, Any] = {}
    remarks: tuple[str, ...] = ()
    if calculation is not None:
        results = _results(calculation, len(atoms))
        atoms.cell, atoms.pbc = _cell(calculation.header)
    else:
        remarks = ("no output of CP2K beside this file says whether the SCF converged",)
    if step in cells:
        atoms.cell, atoms.pbc = cells[step], atoms.pbc if calculation else True
    elif calculation is None and (cells or has_output):
        raise InputError("neither the .cell file nor the output has this step")
    elif calculation is None:
        remarks += ("the cell is unknown, so the frames are read as molecules",)
    elif re.search(r"Run type +CELL_OPT|Ensemble [Tt]ype +(NP|MSST)", calculation.header):
        raise InputError("the cell changes, and no .cell file has this step")
    if (step, printed) in forces:
        results["forces"] = _columns(forces[step, printed])[1] * Hartree / Bohr
    elif forces and "forces" not in results:
        remarks += ("the -frc- file has no forces for these steps",)
    if np.size(results.get("forces", positions)) != positions.size:
        raise InputError(UNFINISHED)
    # CP2K names the energy E, which is the key that a user may have chosen.
    return Step(
        atoms, results | dict.fromkeys(("energy", "free_energy", "E"), energy * Hartree), remarks
    )
