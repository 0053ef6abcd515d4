"""The reader of CASTEP's .castep file, which holds every run that had the same seed name."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

from ase import Atoms
from ase.units import GPa

from ase_pso.errors import InputError
from ase_pso.io.readers.outputs.steps import (
    NO_STRUCTURE,
    UNCONVERGED,
    UNFINISHED,
    Step,
    StepReader,
    before,
    last_value,
    pieces,
    rows,
    table,
)
from ase_pso.io.readers.species import element_of

_ENERGY = r"(?:Final|Current total) energy(?:, E)? *="
_CELL, _POSITIONS = "Real Lattice", "Fractional coordinates of atoms"
_UNITS = r"output +(?:length|energy|force|pressure) unit +: (?!A\b|eV\b|GPa\b|eV/A\b)(\S+)"
_CONSTRAINED = "the forces are left out, because CASTEP prints zeros for constrained atoms"


def steps(text: str) -> Iterator[StepReader]:
    if other := re.search(_UNITS, text):
        raise InputError(f"the output is in {other[1][:20]}; run CASTEP with its default units")
    for run in pieces(text, "CCC   AA    SSS"):
        parts = pieces(run, _ENERGY)
        cell = positions = ""
        has_moved = False
        for index, (previous, step) in enumerate(pairwise(parts), start=2):
            cell = previous if _CELL in previous else cell
            positions = previous if _POSITIONS in previous else positions
            has_moved |= _CELL in previous or _POSITIONS in previous
            results = before(step, f"{_CELL}|{_POSITIONS}")
            # The correction for a finite basis first repeats the step with lower cutoffs.
            if "Calculating total energy" in results:
                continue
            converged = "has not reached the groundstate" not in previous[-1000:]
            may_be_cut = index == len(parts) and "Total time" not in step
            known = positions if has_moved else ""
            yield partial(_step, cell, known, results, converged, may_be_cut)
            has_moved = False


def _step(cell: str, positions: str, step: str, converged: bool, may_be_cut: bool) -> Step:
    if not converged or step.startswith("Current"):
        raise InputError(UNCONVERGED)
    if not (cell and positions):
        raise InputError(NO_STRUCTURE)
    lines = rows(positions, positions.rindex(_POSITIONS), r"x +[A-Z]\S* +\d+ ")
    atoms = Atoms(
        [element_of(line.split()[1]) for line in lines],
        scaled_positions=table(lines, len(lines)),
        cell=table(rows(cell, cell.rindex(_CELL), r"-?\d"), 3),
        pbc=True,
    )
    results = _energies(step)
    remarks: tuple[str, ...] = ()
    if forces := re.search(r"\* (\w+ )*Forces \*", step):
        lines = [line.strip("* ") for line in rows(step, forces.end(), r"\* +[A-Z]\S* +\d+ ")]
        if any("cons'd" in line for line in lines):
            remarks = (_CONSTRAINED,)
        else:
            results["forces"] = table(lines, len(atoms))
    elif may_be_cut:  # a correction for dispersion may have been about to follow
        raise InputError(UNFINISHED)
    if stress := re.search(r"\* (\w+ )*Stress Tensor \*", step):
        lines = [line.strip("* ") for line in rows(step, stress.end(), r"\* +[xyz] +-?[\d*]")]
        results["stress"] = table(lines, 3).ravel()[[0, 4, 8, 5, 2, 1]] * GPa
    return Step(atoms, results, remarks)


def _energies(step: str) -> dict[str, Any]:
    """Return the energies with dispersion. Only a first step has a correction for the basis."""
    energy = last_value(step, _ENERGY)
    if energy is None:
        raise InputError(UNFINISHED)
    free = last_value(step, r"Final free energy \(E-TS\) *=") or energy
    corrected = last_value(step, r"Dispersion corrected final energy[^=\n]*=") or energy
    corrected_free = last_value(step, r"Dispersion corrected final free energy[^=\n]*=")
    return {"energy": corrected, "free_energy": corrected_free or free + (corrected - energy)}
