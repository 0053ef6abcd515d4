"""The construction of a starting cluster from its chemical formula alone."""

import re
import unicodedata
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
from ase import Atoms
from ase.collections import g2
from ase.data import atomic_numbers, covalent_radii
from ase.formula import Formula as ChemicalFormula

from ase_pso.calculators.calculator import PotentialCalculator
from ase_pso.errors import InputError, unknown
from ase_pso.hopping.preparation import MAX_ATOMS, give_shape, prepare
from ase_pso.hopping.starts import heaped_up, natural_spacing
from ase_pso.models.water import SHAPE, water_molecule
from ase_pso.structure.topology import Topology

_CHARGE = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹]*[⁺⁻]")
_PART = re.compile(r"(?:([A-Z][a-z]?)|\((\w+)\))([0-9]{0,9})")


def known_molecules(counts: Mapping[str, int]) -> list[str]:
    """Return the names in ASE's ``g2`` collection that have so many atoms of each element."""
    return [name for name in g2.names if g2[name].symbols.formula.count() == counts]


def _molecule(name: str) -> Atoms:
    """Return the molecule of this name, or the only one of this composition."""
    if name not in g2.names:
        try:
            names = known_molecules(ChemicalFormula(name, strict=True).count())
        except ValueError:
            raise unknown("molecule", name, g2.names) from None
        if len(names) > 1:
            raise InputError(f"{name} could be {' or '.join(names)}; choose one")
        if not names:
            raise InputError(f"ASE's g2 collection has no molecule {name}; give a structure file")
        (name,) = names
    return water_molecule() if name == "H2O" else g2[name]


def parts_of(formula: str, most: int = MAX_ATOMS) -> list[Atoms]:
    """Return each atom and molecule of a formula such as "Cu13Ag25" or "I(H2O)6"."""
    text = unicodedata.normalize("NFKC", _CHARGE.sub("", formula)).strip()  # lifts subscripts
    if _PART.sub("", text) or not text:
        raise InputError("not a formula such as Cu38, Cu13Ag25 or I(H2O)6")
    monomers: list[Atoms] = []
    for element, molecule, digits in _PART.findall(text):
        if element and not atomic_numbers.get(element):
            raise InputError(f"unknown element {element!r}")
        monomer = Atoms(element) if element else _molecule(molecule)
        count = int(digits or 1)
        if sum(map(len, monomers)) + count * len(monomer) > most:
            raise InputError(f"there may be at most {most} atoms")
        monomers += [monomer] * count
    if not monomers:
        raise InputError("the formula has no atoms")
    return monomers


def random_cluster(
    formula: str, calculator: Any, rng: int | np.random.Generator | None = None
) -> Atoms:
    """Return a compact random heap, at the density that the calculator prefers, with it attached.

    A molecule in brackets, as in "I(H2O)6", is held rigid by ``FixBondLengths``, unless the
    potential has bonds for it. It has the shape that the potential prescribes. Otherwise water
    has TIP4P's, and any other is looked up in ASE's ``g2`` collection, by its name or composition.
    """
    monomers, rng = parts_of(formula), np.random.default_rng(rng)
    if _CHARGE.search(formula) and not isinstance(calculator, PotentialCalculator):
        raise InputError("a charge in the formula would not reach the calculator; set it there")
    width = 2 * max(np.ptp(monomer.positions, axis=0).max() for monomer in monomers)
    terms = calculator.terms if isinstance(calculator, PotentialCalculator) else None
    flexible = [sorted(m.elements) for m in terms.molecules if terms.bends(m)] if terms else []
    atoms, bonds = Atoms(), list[tuple[int, int]]()
    for k, monomer in enumerate(
        monomers
    ):  # in a row for now, so that the molecules can be told apart
        if sorted(monomer.symbols) not in flexible:
            bonds += combinations(range(len(atoms), len(atoms) + len(monomer)), 2)
        atoms += Atoms(monomer.numbers, monomer.positions + np.array([k * (width + 5), 0, 0]))
    if terms:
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
    atoms.positions = heaped_up(landscape.parts, atoms.positions, spacing, rng)
    return atoms
