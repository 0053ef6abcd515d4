"""Binding energies and frequencies of dimers and small clusters."""

import warnings
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Debye

from ase_pso.calculators.calculator import self_energy
from ase_pso.calculators.external import CheckedCalculator
from ase_pso.errors import InputError, SearchWarning
from ase_pso.hopping.building import random_cluster
from ase_pso.hopping.minimum import Minimum
from ase_pso.hopping.search import FreeEnergyBasinHopping
from ase_pso.potential.potential import Potential
from ase_pso.properties.parts import Part, interacting_pairs
from ase_pso.properties.results import Finding, Results, Row
from ase_pso.runtime.progress import tracked

_STEPS, _FEW_STEPS = 40, 4
_BOUND = 1e-5  # eV
_LABELS = {
    "binding_energy": ("Binding energy", "eV"),
    "bond": ("Bond", "Å"),
    "dipole": ("Dipole of one molecule", "D"),
    "lowest_frequency": ("Lowest frequency", "THz"),
    "highest_frequency": ("Highest frequency", "THz"),
}
PROPERTIES = ("point_group", "frequency", *_LABELS)


def _clusters(potential: Potential) -> Iterator[list[Part]]:
    for first, second in interacting_pairs(potential.terms):
        if first.formula and second.formula:
            yield [first, second]
            if first is second:
                yield [first] * (13 if len(first.atoms) == 1 else 3)


def _formula(monomers: list[Part]) -> str:
    names = [str(monomer.formula) for monomer in monomers]
    return "".join(
        f"{name}{names.count(name)}" if names.count(name) > 1 else name
        for name in dict.fromkeys(names)
    )


def cluster_formulas(potential: Potential) -> list[str]:
    return list(map(_formula, _clusters(potential)))


def lowest_minimum(atoms: Atoms, calculator: Any, steps: int) -> Minimum:
    atoms = atoms.copy()
    atoms.calc = calculator
    tolerance = 1e-4 if isinstance(calculator, CheckedCalculator) else 1e-5  # it may be noisy
    search = FreeEnergyBasinHopping(atoms, 0, logfile=None, rng=0, comm=False, tolerance=tolerance)
    search.run(steps)
    assert search.best is not None
    return search.best


def _described(atoms: Atoms, calculator: Any, singles: list[Atoms]) -> dict[str, float]:
    """Relax a cluster and describe it; it may fall apart. ``singles`` are its parts."""
    try:
        minimum = lowest_minimum(atoms, calculator, 1)
        kinds = {id(monomer): monomer for monomer in singles}.values()
        relaxed = [lowest_minimum(monomer, calculator, 1) for monomer in kinds]
    except InputError:
        return {}
    alone = np.mean([monomer.energy for monomer in relaxed]) * len(singles)
    if alone - minimum.energy < _BOUND:
        return {}
    properties = {"binding_energy": float(alone - self_energy(calculator, atoms) - minimum.energy)}
    has_dipole = "dipole" in getattr(calculator, "implemented_properties", ())
    if has_dipole and len(singles) == 2 and len(singles[0]) == len(singles[1]) > 1:
        dipole = calculator.get_dipole_moment(relaxed[0].atoms)
        properties["dipole"] = float(np.linalg.norm(dipole) / Debye)
    if len(atoms) == 2:
        properties["bond"] = float(minimum.atoms.get_distance(0, 1))
    else:
        properties["lowest_frequency"] = float(minimum.frequencies[0])
    return properties | {"highest_frequency": float(minimum.frequencies[-1])}


def _cluster(
    monomers: list[Part], potential: Potential, members: list[Potential], other: Any
) -> Results:
    formula, calculator = _formula(monomers), potential.calculator(warn=False)
    steps = _FEW_STEPS if potential.terms.charges else _STEPS * (1 + len(monomers) // 6)
    unbound = Row(formula, "binding_energy", *_LABELS["binding_energy"], "not bound")
    try:
        names = [str(monomer.formula) for monomer in monomers]
        built = {name: random_cluster(name, calculator, 0) for name in dict.fromkeys(names)}
        singles = [built[name] for name in names]
        best = lowest_minimum(random_cluster(formula, calculator, 0), calculator, steps)
    except InputError as error:
        if "collapses" not in str(error):
            return Results([unbound])
        collapsed = replace(unbound, value="collapses")
        return Results([collapsed], [Finding("unsafe", f"{formula}: {error}.")])
    if not (ours := _described(best.atoms, calculator, singles)):
        return Results([unbound])
    spread = [_described(best.atoms, member.calculator(warn=False), singles) for member in members]
    theirs = None if other is None else _described(best.atoms, other, singles)
    rows = [Row(formula, "point_group", "Point group", "", best.point_group)]
    for name, value in ours.items():
        values = [properties[name] for properties in spread if name in properties]
        error_bar = float(np.std(values, ddof=1)) if len(values) > 1 else None
        beside = None if theirs is None else theirs.get(name, None if theirs else "not bound")
        rows.append(Row(formula, name, *_LABELS[name], value, error_bar, beside))
    return Results(rows)


def cluster_results(
    potential: Potential, members: list[Potential], other: Any, crystals: Collection[str]
) -> Results:
    """Search briefly for each cluster. The ensemble and the other calculator relax the result."""
    results = Results()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SearchWarning)
        for monomers in tracked(list(_clusters(potential)), "clusters"):
            results.add(_cluster(monomers, potential, members, other))
    results.rows = _apart_from(results.rows, crystals)
    return results


def _apart_from(rows: list[Row], crystals: Collection[str]) -> list[Row]:
    """Give the dimer of two elements a table of its own, if a crystal has the same formula."""
    names = {"highest_frequency": "frequency"}
    return [
        replace(row, subject=f"{row.subject} dimer", name=names.get(row.name, row.name))
        if row.subject in crystals
        else row
        for row in rows
    ]
