"""The reader of ORCA output: single points, optimisations, scans and several jobs in a row."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from ase_pso.errors import InputError
from ase_pso.io.readers.outputs.steps import (
    EXCITED,
    UNCONVERGED,
    Step,
    StepReader,
    decimals,
    pieces,
    rows,
    table,
)
from ase_pso.io.readers.species import element_of

# After these methods, the final energy is that of a root and not of the ground state.
_EXCITED = r"DE\(CIS\) *=|(EOM-\S+|ADC2|ROCIS) CALCULATION"


def steps(text: str) -> Iterator[StepReader]:
    is_neutral = not re.search(r"Total Charge +Charge +\.+ +-?[1-9]", text)
    for step in pieces(text, r"CARTESIAN COORDINATES \(ANGSTROEM\)")[1:]:
        yield partial(_step, step, is_neutral)


def _step(step: str, is_neutral: bool) -> Step:
    # Numerical derivatives go on to print the energies of displaced structures.
    energy = re.search(r"FINAL SINGLE POINT ENERGY(.*)", step)
    scf = step[: energy.end()] if energy else step
    verdicts = re.findall("SCF (NOT )?CONVERGED AFTER", scf)
    if (verdicts and verdicts[-1]) or "not fully converged" in scf.rpartition("\n")[2]:
        raise InputError(UNCONVERGED)
    if re.search("Coupled-Cluster iterations have NOT converged|CASSCF.* NOT CONVERGED", scf):
        raise InputError("the correlated method did not converge")
    if energy is None:
        raise InputError("the step has no total energy")
    if "FINAL SINGLE POINT ENERGY (QM/" in step:
        raise InputError("the energies of a QM/MM run do not belong to the printed atoms alone")
    lines = rows(step, step.index("\n"), r"[A-Za-z]\S* +-?[\d*]")
    is_atom = _real_atoms(step, lines)
    labels = [line.split()[0] for line, real in zip(lines, is_atom, strict=True) if real]
    atoms = Atoms([element_of(label) for label in labels], table(lines, len(lines))[is_atom])
    results: dict[str, Any] = {"energy": decimals(energy[1], 1)[0] * Hartree}
    if matches := list(re.finditer("CARTESIAN GRADIENT|The final MP2 gradient", step)):
        gradient = table(rows(step, matches[0].end(), r"\d+( +\S+)? *:"), len(lines))
        results["forces"] = gradient[is_atom] * (-Hartree / Bohr)
    # A correlated method prints its own dipole after that of the SCF. That of an ion depends on an
    # origin that ORCA chooses.
    dipoles = re.findall(r"Total Dipole Moment *:((?: +-?\d+\.\d+){3})", step)
    if dipoles and is_neutral and not re.search(_EXCITED, scf):
        results["dipole"] = np.array(decimals(dipoles[-1], 3)) * Bohr
    return Step(atoms, results, (EXCITED,) if re.search(_EXCITED, scf) else ())


def _real_atoms(step: str, lines: list[str]) -> np.ndarray:
    """Tell atoms from ghosts and dummies, which have no nuclear charge in the table in bohr."""
    start = step.find("CARTESIAN COORDINATES (A.U.)")
    charged = rows(step, start, r"\d+ +[A-Za-z]") if start >= 0 else []
    if len(charged) == len(lines):
        return table(charged, len(lines), 1)[:, 0] > 0
    return np.array([not re.match(r"(DA|XX?)\b|\w+:", line) for line in lines], dtype=bool)
