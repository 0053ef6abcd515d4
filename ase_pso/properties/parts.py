"""The atoms and molecules that a potential is for."""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
from ase import Atoms

from ase_pso.errors import SearchWarning
from ase_pso.models.monomers import known_molecules, parts_of
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms import Molecule
from ase_pso.potential.terms.collection import Terms
from ase_pso.structure.rigid_bodies import give_shape


class Part(NamedTuple):
    """A monomer: an atom, or a molecule with its central atom first and at the origin.

    Attributes:
        formula: As ``random_cluster`` takes it; None for a molecule that it does not know.
        labels: The elements and virtual sites.
    """

    name: str
    formula: str | None
    atoms: Atoms
    labels: set[str]


def _molecule(molecule: Molecule) -> Part:
    counts = dict(Counter(molecule.elements))
    plain = Atoms(molecule.elements)
    known = [name for name in known_molecules(counts) if len(name) <= 6]  # not a spin state
    if known:
        (atoms,) = parts_of(f"({known[0]})")
        atoms = atoms[np.argsort(~(atoms.symbols == molecule.centre), kind="stable")]
        atoms = Atoms(atoms.numbers, atoms.positions - atoms.positions[0])
    else:  # the ligands on a cone, at the usual length of a bond
        turn, atoms = 2 * np.pi * np.arange(molecule.count) / molecule.count, plain
        cone = np.column_stack([0.9 * np.cos(turn), 0.9 * np.sin(turn), np.full(len(turn), 0.436)])
        atoms.positions[1:] = molecule.radius / 1.35 * cone
    if molecule.shape is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SearchWarning)  # the user gave no shape of their own
            give_shape(atoms.positions, np.arange(3)[None], *molecule.shape)
    name = known[0] if known else plain.get_chemical_formula("reduce")
    return Part(name, f"({name})" if known else None, atoms, molecule.labels())


def parts_in(terms: Terms) -> list[Part]:
    if terms.has_valence:  # whose molecules have no centre; see properties.molecules
        return []
    molecules = list(map(_molecule, terms.molecules))
    bound = {label for molecule in molecules for label in molecule.labels}
    singles = []
    for name, element in terms.types.items():
        if name not in bound:
            atom = Atoms(element)
            if terms.sums.atom_types:  # wide enough for the name of any atom that is added to it
                atom.arrays["atom_type"] = np.array([name], dtype=np.array([*terms.types]).dtype)
            singles.append(Part(name, name if name == element else None, atom, {name}))
    return singles + molecules


def interacting_pairs(terms: Terms) -> Iterator[tuple[Part, Part]]:
    for first, second in combinations_with_replacement(parts_in(terms), 2):
        if terms.acts_between(first.labels, second.labels):
            yield first, second


def charges_of(potential: Potential) -> dict[str, float]:
    """Return the charge of each element, or nothing if the potential has no Ewald term."""
    if (term := potential.terms.ewald) is None:
        return {}
    return {s: float(Formula(term.charges.get(s, 0))(potential.values)) for s in potential.species}


def neutral_formula(potential: Potential) -> list[str]:
    """Return the fewest atoms that have every element and no net charge, or else one of each."""
    charge_s, symbols = np.array(list(charges_of(potential).values())), potential.species
    for size in range(len(symbols), 25) if 0 < len(charge_s) <= 6 else ():
        for cuts in combinations(range(1, size), len(symbols) - 1):
            if abs((count_s := np.diff([0, *cuts, size])) @ charge_s) < 1e-9:
                return list(np.repeat(symbols, count_s))
    return list(symbols)


def for_a_box(potential: Potential, radius: float) -> Potential:
    """Return the potential with a cutoff for the terms that have none."""
    if potential.terms.periodic.sums.lattice_sums:  # where the lattice sum sees to that
        return potential
    terms = [
        replace(term, cutoff=radius) if getattr(term, "cutoff", radius) is None else term  # type: ignore[type-var]
        for term in potential.terms
    ]
    has_cutoffs = all(new is old for new, old in zip(terms, potential.terms, strict=True))
    if has_cutoffs:
        return potential
    return Potential(
        potential.name, Terms(terms), potential.parameters, potential.offsets, potential.provenance
    )
