"""The reader of FHI-aims output."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.io.readers.outputs.steps import (
    NO_STRUCTURE,
    UNCONVERGED,
    Step,
    StepReader,
    before,
    last_value,
    pieces,
    rows,
    table,
)
from ase_pso.io.readers.species import element_of

# A relaxation prints each structure before its results, and molecular dynamics after them.
_NEXT, _PRECEDING = "Updated atomic structure:", "as used in the preceding time step:"
_ENTRY = r"(atom|lattice_vector|velocity|initial_\w+|constrain_relaxation|empty) "


def steps(text: str) -> Iterator[StepReader]:
    for run in pieces(text, "Invoking FHI-aims")[1:]:
        header, *parts = pieces(run, "Begin self-consistency loop")
        structure: str | None = ""  # which stands for that of the header
        for step in parts:
            if _PRECEDING in step:
                structure = step[step.index(_PRECEDING) :]
            yield partial(_step, header, structure, step)
            structure = step[step.rindex(_NEXT) :] if _NEXT in step else None


def _step(header: str, structure: str | None, step: str) -> Step:
    if "Self-consistency cycle converged" not in step:
        ended = re.search("(?i)cycle (did )?not converge|Energy and forces in a compact form", step)
        raise InputError(UNCONVERGED if ended else "the step has no total energy")
    if structure is None:
        raise InputError(NO_STRUCTURE)
    atoms = _structure(header, structure)
    converged = step[step.index("Self-consistency cycle converged") :]
    # The final summary repeats these energies, and perturbation theory adds others.
    summary = before(converged, "Final output of selected")
    labels = {"energy": "Total energy corrected", "free_energy": "Electronic free energy"}
    results: dict[str, Any] = {
        name: value
        for name, label in labels.items()
        if (value := last_value(summary, rf"\| {label} +:(?= *\S+ eV)")) is not None
    }
    if "free_energy" not in results:
        raise InputError("the step has no total energy")
    if re.search(r"Total Energy \+ MP2 correction|(RPA|XYG3|RPA\+SE) [Tt]otal [Ee]nergy", step):
        raise InputError("the energies of methods beyond the SCF are not read")
    if forces := re.search(r"Total atomic forces.*", converged):
        results["forces"] = table(rows(converged, forces.end(), r"\| *\d+ "), len(atoms))
    if matches := list(
        re.finditer("(Analytical stress tensor - Symmetrized|Numerical stress tensor)", step)
    ):
        lines = rows(step, matches[-1].end(), r"\| +[xyz] +-?\d")
        results["stress"] = table(lines, 3).ravel()[[0, 4, 8, 5, 2, 1]]
    return Step(atoms, results)


def _structure(header: str, printed: str) -> Atoms:
    cell: Floats = np.zeros((3, 3))
    if unit_cell := re.search(r"\| Unit cell:", header):
        cell = table(rows(header, unit_cell.end(), r"\| +-?\d"), 3)
    if printed:
        entries = rows(printed, 0, _ENTRY)
        lines = [line for line in entries if line.startswith("atom ")]
        labels = [line.split()[-1] for line in lines]
        if vectors := [line for line in entries if line.startswith("lattice_vector")]:
            cell = table(vectors, 3)
    else:
        lines = rows(header, max(header.find("| Atomic structure:"), 0), r"\| *\d+: Species \S")
        labels = [line.partition("Species")[2].split()[0] for line in lines]
    count = re.search(r"Number of atoms +: +(\d+)", header)
    positions = table(lines, int(count[1]) if count else len(lines))
    return Atoms([element_of(label) for label in labels], positions, cell=cell, pbc=cell.any())
