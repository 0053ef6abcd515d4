"""Molecule perception: finding a potential's declared molecules and atom types in a structure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from ase_pso.arrays import Floats, Ints
from ase_pso.errors import InputError, unknown
from ase_pso.potential.terms import Molecule
from ase_pso.potential.terms.collection import Terms
from ase_pso.structure.neighbor_list import PairList, lengths, pairs_within


def molecule_labels(atoms: Atoms) -> list[Any] | None:
    """Return the molecule of each atom, if an array says it. ASE reads LAMMPS's as ``mol-id``."""
    for name in ("molecule", "mol-id"):
        labels = atoms.arrays.get(name)
        # A column that is all zero, or all one, comes from a program that knows no molecules.
        if labels is not None and labels.ndim == 1 and (labels != labels[:1]).any():
            return list(labels.tolist())
    return None


def type_labels(atoms: Atoms) -> list[str] | None:
    """Return the type of each atom, if an array says it. ASE reads a PDB's as ``atomtypes``."""
    for name in ("atom_type", "atomtypes"):
        if name in atoms.arrays:
            # ASE fills the array with empty text for atoms that are added later.
            given = zip(atoms.arrays[name].tolist(), atoms.get_chemical_symbols(), strict=True)
            return [str(label or symbol) for label, symbol in given]
    return None


def given_topology(terms: Terms, atoms: Atoms) -> tuple[list[Any] | None, list[str] | None]:
    """Return the molecules and the types that the atoms state, as far as the terms heed them."""
    return (
        molecule_labels(atoms) if terms.molecules or terms.has_valence else None,
        type_labels(atoms) if terms.sums.atom_types or terms.templates else None,
    )


def components(count: int, bond_b2: Ints) -> Ints:
    """Return a number for each atom, which is the same for atoms that bonds connect."""
    first_n = np.arange(count)  # the lowest atom that each is known to be connected with
    while (gap_b := first_n[bond_b2[:, 0]] != first_n[bond_b2[:, 1]]).any():
        ends_b2 = np.sort(first_n[bond_b2[gap_b]])
        np.minimum.at(first_n, ends_b2[:, 1], ends_b2[:, 0])
        while (first_n != first_n[first_n]).any():
            first_n = first_n[first_n]
    return np.unique(first_n, return_inverse=True)[1]


def perceived_bonds(
    numbers: Ints, x_n3: Floats, cell: Floats, limit_zz: Floats, label_n: np.ndarray | None = None
) -> PairList:
    """Return the pairs that are closer than the limit for their two atomic numbers.

    A hydrogen atom keeps only its shortest bond, so that a hydrogen bond is not taken for one.
    Atoms with different labels in ``label_n`` have no bond.
    """
    pairs = pairs_within(x_n3, cell, max(limit_zz[np.ix_(*2 * [np.unique(numbers)])].max(), 0.1))
    r_p = lengths(pairs.vectors(x_n3, cell))
    near = np.flatnonzero(r_p < limit_zz[numbers[pairs.i_p], numbers[pairs.j_p]])
    if label_n is not None:
        near = near[label_n[pairs.i_p[near]] == label_n[pairs.j_p[near]]]
    pairs = pairs.take(near[np.argsort(r_p[near], kind="stable")])
    ends = np.column_stack([pairs.i_p, pairs.j_p]).ravel()
    is_kept = numbers[ends] != 1
    is_kept[np.unique(ends, return_index=True)[1]] = True
    return pairs.take(np.flatnonzero(is_kept.reshape(-1, 2).all(axis=1)))


class Perception:
    """The molecules of one structure, as rows of atoms with the centre first.

    Args:
        wrap_n3: Whole cells to add to each position. It is changed so that molecules are whole.
    """

    def __init__(self, terms: Terms, atoms: Atoms, cell: Floats, wrap_n3: Floats) -> None:
        self._terms, self._atoms, self._cell, self._wrap_n3 = terms, atoms, cell, wrap_n3
        self._numbers, self._labels = atoms.numbers, molecule_labels(atoms)
        if self._labels is None and terms.has_plain_molecules:
            self.members = {m.formula: self._by_nearest_centre(m) for m in terms.molecules}
        else:
            self.members = self._by_composition()

    def _by_nearest_centre(self, molecule: Molecule) -> Ints:
        """Give each ligand to its nearest centre, and move it to that centre's image."""
        x_n3 = self._atoms.positions + self._wrap_n3 @ self._cell
        is_centre, is_ligand = (self._numbers == atomic_numbers[s] for s in molecule.ends)
        bonds = pairs_within(x_n3, self._cell, molecule.radius).between(is_centre, is_ligand)
        r_p = lengths(bonds.vectors(x_n3, self._cell))
        bonds = bonds.take(np.argsort(r_p, kind="stable")[: np.sum(r_p < molecule.radius)])
        bonds = bonds.take(np.unique(bonds.j_p, return_index=True)[1])

        bonds_n = np.bincount(np.concatenate([bonds.i_p, bonds.j_p]), minlength=len(x_n3))
        for is_meant, (symbol, other), wanted in (
            (is_centre, molecule.ends, molecule.count),
            (is_ligand, molecule.ends[::-1], 1),
        ):
            if len(wrong := np.flatnonzero(is_meant & (bonds_n != wanted))):
                raise InputError(
                    f"atom {wrong[0]} ({symbol}) has {bonds_n[wrong[0]]} {other} within "
                    f"{molecule.radius:g} Å, where a whole molecule has {wanted}"
                )
        self._wrap_n3[bonds.j_p] += bonds.shift_p3
        bonds = bonds.take(np.argsort(bonds.i_p, kind="stable"))
        centres = bonds.i_p[:: molecule.count]
        return np.column_stack([centres, bonds.j_p.reshape(-1, molecule.count)])

    def _by_composition(self) -> dict[str, Ints]:
        """Gather the atoms by their labels or bonds, and know molecules by their formulas."""
        molecules, symbols = self._terms.molecules, self._atoms.get_chemical_symbols()
        elements = {symbol for molecule in molecules for symbol in molecule.elements}
        fragments: dict[Any, list[int]] = {}
        for n, label in enumerate(self._labels or self._bonded_fragments()):
            if symbols[n] in elements:
                fragments.setdefault(label, []).append(n)
        by_elements = {tuple(sorted(molecule.elements)): molecule for molecule in molecules}
        # An element that is a molecule's atom type must be in such a molecule.
        may_be_loose = elements - {name for molecule in molecules for name in molecule.ends}
        rows: dict[str, list[list[int]]] = {molecule.formula: [] for molecule in molecules}
        for label, fragment in fragments.items():
            for atoms in self._split(fragment, symbols):
                content = tuple(sorted(symbols[n] for n in atoms))
                if molecule := by_elements.get(content):
                    row = sorted(atoms, key=lambda n: symbols[n] != molecule.centre)
                    rows[molecule.formula].append(row)
                elif not (len(set(content)) == 1 and content[0] in may_be_loose):
                    raise self._incomplete(label, atoms, content)
        return {m.formula: self._made_whole(m, sorted(rows[m.formula])) for m in molecules}

    def _split(self, fragment: list[int], symbols: Sequence[str]) -> list[list[int]]:
        """Return a fragment; or its parts, if kinds of molecule that differ share a label."""
        if not self._terms.has_plain_molecules:
            return [fragment]
        candidates = ([n for n in fragment if symbols[n] in m.ends] for m in self._terms.molecules)
        return [atoms for atoms in candidates if atoms]

    def _incomplete(self, label: Any, atoms: list[int], content: tuple[str, ...]) -> InputError:
        kinds = [m for m in self._terms.molecules if set(m.elements) & set(content)]
        if self._labels and len(kinds) == 1 and kinds[0].centre != kinds[0].ligand:
            centre, ligand, count = kinds[0].centre, kinds[0].ligand, kinds[0].count
            return InputError(
                f"molecule {label} has {content.count(centre)} {centre} and "
                f"{content.count(ligand)} {ligand}, where a whole one has 1 and {count}; the array "
                "molecule or mol-id numbers them, so delete that after repeating a cell"
            )
        return InputError(
            f"atom {atoms[0]} is part of {Atoms(content).get_chemical_formula()}, but the "
            f"potential knows only {', '.join(m.formula for m in self._terms.molecules)}"
        )

    def _bonded_fragments(self) -> list[int]:
        limit_zz = np.zeros((len(chemical_symbols), len(chemical_symbols)))
        for molecule in self._terms.molecules:
            a, b = atomic_numbers[molecule.centre], atomic_numbers[molecule.ligand]
            limit_zz[a, b] = limit_zz[b, a] = max(limit_zz[a, b], molecule.radius)
        if not len(self._numbers):
            return []
        x_n3 = self._atoms.positions + self._wrap_n3 @ self._cell
        bonds = perceived_bonds(self._numbers, x_n3, self._cell, limit_zz)
        return list(components(len(x_n3), np.column_stack([bonds.i_p, bonds.j_p])).tolist())

    def _made_whole(self, molecule: Molecule, listed: list[list[int]]) -> Ints:
        """Move each ligand to the image that is nearest to its centre."""
        rows, positions = (
            np.array(listed, int).reshape(-1, 1 + molecule.count),
            self._atoms.positions,
        )
        bond_p3 = (positions[rows[:, 1:]] - positions[rows[:, :1]]).reshape(-1, 3)
        shift_p3 = -np.rint(bond_p3 @ np.linalg.pinv(self._cell))
        centre_p, ligand_p = rows[:, 0].repeat(molecule.count), rows[:, 1:].ravel()
        self._wrap_n3[ligand_p] = self._wrap_n3[centre_p] + shift_p3
        r_p = lengths(bond_p3 + shift_p3 @ self._cell)
        if len(broken := np.flatnonzero(r_p > molecule.longest_bond)):
            p = broken[0]
            name = self._labels[centre_p[p]] if self._labels else f"at atom {centre_p[p]}"
            raise InputError(
                f"molecule {name} is broken: atom {ligand_p[p]} ({molecule.ligand}) "
                f"is {r_p[p]:.2f} Å from its {molecule.centre}"
            )
        return rows


def assigned_types(terms: Terms, atoms: Atoms, members: dict[str, Ints]) -> np.ndarray:
    """Return the type of each atom: that in its molecule, or else the given one, or its element."""
    symbols = atoms.get_chemical_symbols()
    type_n = np.array(given_topology(terms, atoms)[1] or symbols, dtype=object)
    free = {term.name for term in terms.sums.atom_types} | (terms.types.keys() & set(symbols))
    is_loose = np.ones(len(atoms), dtype=bool)
    for molecule in terms.molecules:
        rows = members[molecule.formula]
        type_n[rows[:, 0]], type_n[rows[:, 1:]] = molecule.ends
        is_loose[rows] = False
    for name, symbol in {(type_n[n], symbols[n]) for n in np.flatnonzero(is_loose)}:
        if name == symbol and name not in free:
            offered = [other for other, element in terms.types.items() if element == symbol]
            raise InputError(
                f"atom {np.flatnonzero(is_loose & (type_n == name))[0]} ({symbol}) is in no "
                f"molecule and has no type in an array atom_type; the potential has only "
                f"{', '.join(offered)}"
            )
        if name not in free:
            raise unknown("atom type", name, sorted(free))
        if terms.types[name] != symbol:
            raise InputError(
                f"an atom of {symbol} has the type {name}, which is for another element"
            )
    return type_n.astype(str)
