"""The construction of a starting cluster or crystal from its chemical formula alone."""

from itertools import combinations
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ase_pso.calculators.calculator import PotentialCalculator
from ase_pso.errors import InputError
from ase_pso.hopping.crystal import Crystal
from ase_pso.hopping.opening import natural_spacing
from ase_pso.hopping.preparation import prepare
from ase_pso.hopping.starts import heaped_up
from ase_pso.models.monomers import CHARGE, keep_types, molecules_of, parts_of
from ase_pso.models.water import SHAPE
from ase_pso.structure.rigid_bodies import give_shape
from ase_pso.structure.topology import Topology


def random_cluster(
    formula: str, calculator: Any, rng: int | np.random.Generator | None = None
) -> Atoms:
    """Return a compact random heap, at the density that the calculator prefers, with it attached.

    A molecule in brackets, as in "I(H2O)6", is held rigid by ``FixBondLengths``, unless the
    potential has bonds for it. It has the shape that the potential prescribes. Otherwise water
    has TIP4P's, and any other is looked up in ASE's ``g2`` collection, by its name or composition.
    The molecules of a force field are named by their formulas, as in "(C2H6O)4".
    """
    terms = calculator.terms if isinstance(calculator, PotentialCalculator) else None
    monomers, rng = parts_of(formula, own=molecules_of(terms)), np.random.default_rng(rng)
    if CHARGE.search(formula) and not isinstance(calculator, PotentialCalculator):
        raise InputError("a charge in the formula would not reach the calculator; set it there")
    width = 2 * max(np.ptp(monomer.positions, axis=0).max() for monomer in monomers)
    flexible = [sorted(m.elements) for m in terms.molecules if terms.bends(m)] if terms else []
    atoms, bonds = Atoms(), list[tuple[int, int]]()
    # They stand in a row for now, so that the molecules can be told apart.
    for k, monomer in enumerate(monomers):
        if sorted(monomer.symbols) not in flexible and not (terms and terms.has_valence):
            bonds += combinations(range(len(atoms), len(atoms) + len(monomer)), 2)
        atoms += Atoms(monomer.numbers, monomer.positions + np.array([k * (width + 5), 0, 0]))
    if terms:
        keep_types(atoms, monomers)
        loose = {monomer.symbols[0] for monomer in monomers if len(monomer) == 1}
        for molecule in terms.molecules:
            if molecule.ends[0] in loose:
                raise InputError(
                    f"the potential has {molecule.centre} in molecules only; "
                    "put those in brackets, as in I(H2O)6"
                )
        for molecule in terms.molecules:
            if molecule.shape is not None and molecule.shape != SHAPE:
                members = Topology.of(terms, atoms).members[molecule.formula]
                give_shape(atoms.positions, members, *molecule.shape, warn=False)
    atoms.set_constraint()
    if bonds:
        from ase.constraints import FixBondLengths  # which loads much of SciPy

        atoms.set_constraint(FixBondLengths(bonds))
    atoms.calc = calculator
    atoms.positions -= atoms.positions.mean(axis=0)
    landscape, _ = prepare(atoms, None, 1e-6)
    spacing = natural_spacing(landscape, atoms.positions, rng)
    spacing = spacing or 2 * covalent_radii[atoms.numbers].max() + width
    atoms.positions = heaped_up(landscape.geometry.parts, atoms.positions, spacing, rng)
    return atoms


def random_crystal(
    formula: str, calculator: Any, rng: int | np.random.Generator | None = None
) -> Atoms:
    """Return the atoms of a formula at random in a random periodic cell, with the calculator.

    The cell has about the volume that the calculator prefers. It is the start for a search with
    ``pressure_GPa``.

    Example:
        >>> from ase_pso import models, random_crystal
        >>> atoms = random_crystal("Cu4", models.published("sutton-chen-copper").calculator(), 0)
        >>> len(atoms), bool(atoms.pbc.all())
        (4, True)
    """
    monomers, rng = parts_of(formula), np.random.default_rng(rng)
    if any(len(monomer) > 1 for monomer in monomers) or CHARGE.search(formula):
        raise InputError("a random crystal is made of single atoms, and has no charge")
    numbers = [monomer.numbers[0] for monomer in monomers]
    spacing = 2.2 * covalent_radii[numbers].mean()
    atoms = Atoms(numbers, cell=3 * [spacing * len(numbers) ** (1 / 3)], pbc=True)
    atoms.set_scaled_positions(rng.random((len(atoms), 3)))
    atoms.calc = calculator
    landscape, _ = prepare(atoms, None, 1e-6, pressure=0.0)
    geometry = landscape.geometry
    assert isinstance(geometry, Crystal)
    x_n3 = geometry.structure_of(atoms)
    scale = (natural_spacing(landscape, x_n3, rng) or spacing) / spacing
    atoms.positions, atoms.cell = np.split(geometry.random_start(scale * x_n3, 0.0, rng), [-3])
    return atoms
