"""The topology of a structure: its atom types, its bonds, and all that follows from them."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols, covalent_radii

from ase_pso.arrays import Ints
from ase_pso.errors import InputError
from ase_pso.potential.terms.collection import Terms
from ase_pso.potential.terms.function import EVERY
from ase_pso.structure.connectivity import Connectivity
from ase_pso.structure.matching import connectivity_of
from ase_pso.structure.neighbor_list import periodic_cell
from ase_pso.structure.perception import (
    Perception,
    assigned_types,
    perceived_bonds,
    type_labels,
)

_BOND = 1.25  # times the sum of the covalent radii


class Topology:
    """The atom types, bonds and molecules of a structure.

    Args:
        bonds: Pairs of atom indices. By default they are perceived: two atoms are bonded within
            1.25 times their covalent radii, in any order and across the edge of a cell.
        types: A name for each atom. By default those of an array ``atom_type``, or the elements.
        rigid_groups: Lists of atoms that move as one.

    Attributes:
        bonds: A row of two atoms for each bond.
        positions: The positions, wrapped into the cell with every molecule in one piece.
        owners: For each atom, the atom that stands for its molecule.
        virtual_sites: For each site of a potential, rows of the atoms that place it.

    Example:
        >>> from ase.build import molecule
        >>> from ase_pso import Topology
        >>> ethanol = Topology(molecule("CH3CH2OH"))
        >>> len(ethanol.bonds), len(ethanol.angles), len(ethanol.torsions)
        (8, 13, 12)
    """

    _type_n: np.ndarray | None  # None where every type is an element
    _rigid: list[list[int]]

    def __init__(
        self,
        atoms: Atoms,
        bonds: Iterable[Sequence[int]] | None = None,
        types: Sequence[str] | None = None,
        rigid_groups: Iterable[Iterable[int]] = (),
    ) -> None:
        self._place(atoms)
        types = type_labels(atoms) if types is None else types
        if types is not None:
            if isinstance(types, str) or len(types) != len(atoms):
                raise InputError(f"types must be a list of {len(atoms)} names, one for each atom")
            self._type_n = np.array(types, dtype=str)
        self.bonds = self._perceived(atoms) if bonds is None else _checked_bonds(bonds, len(atoms))
        self._rigid = checked_groups(rigid_groups, len(atoms))
        self._connect(Connectivity(self.numbers, self.bonds, self._type_n), atoms)

    @classmethod
    def of(cls, terms: Terms, atoms: Atoms, earlier: "Topology | None" = None) -> "Topology":
        """Return the topology that a potential's ``terms`` give a structure, or refuse that.

        A force field keeps the bonds of an ``earlier`` topology of these atoms, if none is broken.
        """
        for number in np.unique(atoms.numbers):
            if chemical_symbols[number] not in terms.species:
                raise InputError(
                    f"the potential has no terms for {chemical_symbols[number]}, "
                    f"only for {', '.join(terms.species)}"
                )
        self = cls.__new__(cls)
        self._place(atoms)
        if terms.has_valence:
            known = earlier.connectivity if earlier else None
            self._connect(connectivity_of(terms, atoms, known), atoms)
            return self
        if terms.molecules:
            self.members = Perception(terms, atoms, self.cell, self.wrap_n3).members
        for molecule in terms.molecules:
            rows = self.members[molecule.formula]
            bonds = np.column_stack([rows[:, 0].repeat(molecule.count), rows[:, 1:].ravel()])
            self.bonds, self.owners[rows] = np.concatenate([self.bonds, bonds]), rows[:, :1]
            self.virtual_sites |= dict.fromkeys(molecule.sites, rows)
            if not terms.bends(molecule):
                self._rigid += rows.tolist()
        if terms.has_types:
            self._type_n = assigned_types(terms, atoms, self.members)
        self.positions = atoms.positions + self.wrap_n3 @ self.cell
        return self

    def _place(self, atoms: Atoms) -> None:
        """Begin with single atoms, each wrapped into the cell."""
        self.numbers, self.cell = atoms.numbers.copy(), periodic_cell(atoms)
        self.wrap_n3 = np.zeros((len(atoms), 3))  # whole cells, which are added to each position
        if atoms.pbc.any():
            self.wrap_n3 -= np.floor(atoms.positions @ np.linalg.pinv(self.cell)) * atoms.pbc
        self.bonds = np.zeros((0, 2), dtype=int)
        self.owners: Ints = np.arange(len(atoms))
        self.members: dict[str, Ints] = {}  # for each Molecule, rows of its centre and ligands
        self.virtual_sites: dict[str, Ints] = {}
        self._type_n, self._rigid = None, []

    def _perceived(self, atoms: Atoms) -> Ints:
        if not len(atoms):
            return self.bonds
        x_n3 = atoms.positions + self.wrap_n3 @ self.cell
        limit_zz = _BOND * np.add.outer(covalent_radii, covalent_radii)
        pairs = perceived_bonds(self.numbers, x_n3, self.cell, limit_zz)
        bond_b2 = np.sort(np.column_stack([pairs.i_p, pairs.j_p]))
        unique = np.unique(bond_b2, axis=0)
        if len(unique) < len(bond_b2) or (pairs.i_p == pairs.j_p).any():
            raise InputError("the bonds run on through the cell, so the atoms form no molecules")
        return unique

    def _connect(self, connectivity: Connectivity, atoms: Atoms) -> None:
        """Take on these bonds and types, and make every molecule whole."""
        self.connectivity, self.bonds = connectivity, connectivity.bonds
        self.owners, self._type_n = connectivity.owners, connectivity.type_n
        if self.cell.any():
            connectivity.make_whole(atoms.positions, self.cell, self.wrap_n3)
        self.positions = atoms.positions + self.wrap_n3 @ self.cell

    @cached_property
    def connectivity(self) -> Connectivity:
        """What follows from the bonds and the types, whatever the positions."""
        return Connectivity(self.numbers, self.bonds, self._type_n)

    @property
    def types(self) -> list[str]:
        """The type of each atom."""
        if self._type_n is None:
            return [chemical_symbols[number] for number in self.numbers]
        return list(self._type_n.tolist())

    def has(self, label: str) -> np.ndarray:
        """Tell for each atom whether it has this type, or is the centre of this virtual site."""
        if label == EVERY:
            return np.ones(len(self.numbers), dtype=bool)
        if label in self.virtual_sites:
            is_centre = np.zeros(len(self.numbers), dtype=bool)
            is_centre[self.virtual_sites[label][:, 0]] = True
            return is_centre
        if self._type_n is None:
            return np.asarray(self.numbers == atomic_numbers.get(label, -1))
        return np.asarray(self._type_n == label)

    @property
    def molecules(self) -> list[list[int]]:
        """The atoms of each molecule. An atom without bonds is in none."""
        members: dict[int, list[int]] = {}
        for n, owner in enumerate(self.owners.tolist()):
            members.setdefault(owner, []).append(n)
        return [atoms for atoms in members.values() if len(atoms) > 1]

    @property
    def rigid_groups(self) -> list[list[int]]:
        """The atoms that move as one: for a potential, its molecules without a Bond or an Angle."""
        return [list(group) for group in self._rigid]

    @property
    def angles(self) -> Ints:
        """A row (i, j, k) for each two bonds that meet at j."""
        return self.connectivity.angles.copy()

    @property
    def torsions(self) -> Ints:
        """A row for each chain of three bonds through four atoms, in one of its two directions."""
        return self.connectivity.torsions.copy()

    @property
    def impropers(self) -> Ints:
        """A row for each atom with three bonds: that atom, and then its neighbours."""
        return self.connectivity.impropers.copy()

    @property
    def exclusions(self) -> Ints:
        """The pairs that are one or two bonds apart, which non-bonded terms skip."""
        return self.connectivity.exclusions.copy()

    def labelled(self, atoms: Atoms) -> Atoms:
        """Return a copy with arrays that keep these molecules and types, wherever atoms move."""
        atoms = atoms.copy()
        if self.members or len(self.bonds):
            atoms.arrays["molecule"] = np.unique(self.owners, return_inverse=True)[1] + 1
        if self._type_n is not None:
            atoms.arrays["atom_type"] = self._type_n.copy()
        return atoms


def _checked_bonds(bonds: Iterable[Sequence[int]], size: int) -> Ints:
    try:
        rows = [sorted((range(size)[i], range(size)[j])) for i, j in bonds]
    except (TypeError, ValueError, IndexError):
        raise InputError(f"bonds must be pairs of atom indices below {size}") from None
    if any(i == j for i, j in rows):
        raise InputError("an atom cannot be bonded to itself")
    return np.unique(np.array(rows, dtype=int).reshape(-1, 2), axis=0)


def checked_groups(groups: Iterable[Iterable[int]], size: int) -> list[list[int]]:
    """Return the user's rigid groups as lists of atom indices, if they are valid."""
    try:
        lists = [[range(size)[index] for index in group] for group in groups]
    except (TypeError, IndexError):
        raise InputError(f"rigid must be lists of atom indices below {size}") from None
    flat = [index for group in lists for index in group]
    if len(set(flat)) < len(flat):
        raise InputError("rigid names an atom twice")
    return [group for group in lists if len(group) > 1]


def refuse_atom_types(terms: Terms, purpose: str) -> None:
    """Refuse types that only an array tells apart, where structures are built or compared."""
    if terms.sums.atom_types:
        raise InputError(
            f"{purpose} cannot take an AtomType, such as {terms.sums.atom_types[0].name}; "
            "only the types of a Molecule"
        )
