"""The reader of the output of Quantum ESPRESSO's pw.x.

ASE parses the structures, and this module parses the results.
"""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from ase import Atoms
from ase.units import create_units

from ase_pso.errors import InputError
from ase_pso.io.readers.ase_files import calling_ase
from ase_pso.io.readers.outputs.steps import (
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

_UNITS = create_units("2006")  # which pw.x and ASE's reader of it use
_ENERGY = r"!+ +total energy +="
_FORCES = "Forces acting on atoms"
_BEGUN = rf"{_ENERGY}|Self-consistent Calculation|convergence NOT achieved"


def steps(text: str) -> Iterator[StepReader]:
    for run in pieces(text, "Program PWSCF")[1:]:
        header, cell_card, positions_card = before(run, _BEGUN), "", ""
        # A relaxation of the cell ends with one more SCF, for which it prints a new header.
        for piece in pieces(run, r"(?m)^ATOMIC_POSITIONS|A final scf calculation|Final scf calc"):
            if piece.startswith("ATOMIC_POSITIONS"):
                positions_card = piece
            elif "End final coordinates" not in positions_card and "celldm(1)" in piece:
                header, cell_card, positions_card = before(piece, _BEGUN), "", ""
            if re.search(_BEGUN, piece):
                yield partial(_step, header, cell_card, positions_card, piece)
            if "CELL_PARAMETERS" in piece:
                cell_card = piece[piece.rfind("CELL_PARAMETERS") :]


def _structure(header: str, cell_card: str, positions_card: str) -> Atoms:
    from ase.io import espresso

    with calling_ase():
        start = espresso.parse_pwo_start(header.split("\n"))
        atoms: Atoms = start["atoms"]
        if not positions_card:
            return atoms
        cell = atoms.cell
        if cell_card:
            cell = espresso.get_cell_parameters(cell_card.split("\n")[:4])[0]
        lines = positions_card.split("\n")[: len(atoms) + 1]
        card = espresso.get_atomic_positions(lines, len(atoms), cell, start["alat"])
        return Atoms(atoms.numbers, [row[1] for row in card], cell=cell, pbc=True)


def _step(header: str, cell_card: str, positions_card: str, step: str) -> Step:
    # A hybrid functional runs several SCFs, and the last has the energy that the forces go with.
    # Any other SCF after the first belongs to a structure that is not printed.
    is_hybrid = last_value(header, "EXX-fraction +=") or re.search("EXX: now go|!! +total", step)
    if not is_hybrid and (
        done := re.search(rf"(?s){_ENERGY}.*?convergence has been achieved", step)
    ):
        step = step[: done.end()] + before(step[done.end() :], _BEGUN)
    scf = before(step, _FORCES)
    energy, last_scf = last_value(scf, _ENERGY), pieces(scf, _ENERGY)[-1]
    if "convergence NOT achieved" in last_scf or _is_inaccurate(header, last_scf):
        raise InputError(UNCONVERGED)
    exchange_is_done = last_scf.startswith("!!") or "EXX self-consistency reached" in last_scf
    exchange_is_done &= "EXX: now go back" not in last_scf
    if energy is None or (is_hybrid and not exchange_is_done and _FORCES not in step):
        raise InputError(UNFINISHED)
    atoms = _structure(header, cell_card, positions_card)
    results: dict[str, Any] = dict.fromkeys(("energy", "free_energy"), energy * _UNITS["Ry"])
    if _FORCES in step:
        lines = rows(step, len(scf), r"atom +\d+ type")
        results["forces"] = table(lines, len(atoms)) * _UNITS["Ry"] / _UNITS["Bohr"]
    if stress := re.search(r"total   stress.*", step):
        voigt = table(rows(step, stress.end(), r"-?\d")[:3], 3).ravel()[[0, 4, 8, 5, 2, 1]]
        results["stress"] = voigt * (-1 * _UNITS["Ry"] / _UNITS["Bohr"] ** 3)
    return Step(atoms, results)


def _is_inaccurate(header: str, scf: str) -> bool:
    """Tell whether an SCF cycle missed its threshold, even if it is reported as converged.

    With ``scf_must_converge = .false.``, pw.x reports convergence at its last iteration.
    """
    threshold = last_value(header, "convergence threshold +=")
    accuracy = re.search(r"estimated scf accuracy +< *(\d+\.\d+(E.\d+)?)", scf)
    return bool(threshold and accuracy and float(accuracy[1]) > 10 * threshold + 1e-8)
