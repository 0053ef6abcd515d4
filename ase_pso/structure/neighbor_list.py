"""Which pairs interact in a structure. The calculator and the fit share this."""

from typing import Any, NamedTuple

import numpy as np
import vesin
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from ase_pso.arrays import Floats, Ints
from ase_pso.errors import InputError
from ase_pso.potential.terms import Molecule
from ase_pso.potential.terms.collection import Group, Terms
from ase_pso.potential.terms.term import OWN
from ase_pso.runtime.threads import memory_limit

MAX_PAIRS = 100_000_000
_BYTES_TO_LIST = 200  # for each pair, at the peak of building one structure's list
# Below this many atoms, listing all pairs of a cluster is faster than sorting them into cells.
FEW_ATOMS = 64


class PairList(NamedTuple):
    """Pairs, each listed once. The vector of one is x[j] − x[i] + shift @ cell."""

    i_p: Ints
    j_p: Ints
    shift_p3: Ints

    def take(self, index: np.ndarray) -> "PairList":
        return PairList(self.i_p[index], self.j_p[index], self.shift_p3.take(index, axis=0))

    def vectors(self, x_n3: Floats, cell: Floats) -> Floats:
        vector_p3 = x_n3.take(self.j_p, axis=0) - x_n3.take(self.i_p, axis=0)
        return vector_p3 + self.shift_p3.astype(float) @ cell if cell.any() else vector_p3


def lengths(vector_p3: Floats) -> Floats:
    return np.sqrt(np.einsum("pk,pk->p", vector_p3, vector_p3))


def periodic_cell(atoms: Atoms) -> Floats:
    """Return the cell, with zeros for the directions that are not periodic."""
    cell = atoms.cell.array * atoms.pbc[:, None]
    if not (np.isfinite(atoms.positions).all() and np.isfinite(cell).all()):
        raise InputError("a position or the cell is NaN or infinite")
    if atoms.pbc.any() and np.linalg.matrix_rank(cell, tol=1e-6) < atoms.pbc.sum():
        raise InputError("the structure is periodic, but its cell is missing or flat")
    return cell


def open_directions(cell: Floats) -> Floats:
    """Return a unit vector for each zero row of a cell, at right angles to all the others."""
    periodic = cell.any(axis=1)
    return np.linalg.svd(cell[periodic])[2][periodic.sum() :] if periodic.any() else np.eye(3)


def molecule_labels(atoms: Atoms) -> list[Any] | None:
    """Return the molecule of each atom, if an array says it. ASE reads LAMMPS's as ``mol-id``."""
    for name in ("molecule", "mol-id"):
        labels = atoms.arrays.get(name)
        # A column that is all zero, or all one, comes from a program that knows no molecules.
        if labels is not None and labels.ndim == 1 and (labels != labels[:1]).any():
            return list(labels.tolist())
    return None


def pairs_within(x_n3: Floats, cell: Floats, radius: float) -> PairList:
    """List the pairs closer than ``radius``; for a small cluster, simply all pairs."""
    periodic = cell.any(axis=1)
    count = len(x_n3)
    if not periodic.any() and (count <= FEW_ATOMS or radius == np.inf):
        _check_size(count * (count - 1) / 2, radius)
        i_p, j_p = np.nonzero(np.arange(count)[:, None] > np.arange(count))
        return PairList(i_p, j_p, np.zeros((len(i_p), 3), dtype=np.int32))
    if radius == np.inf:
        raise InputError("a periodic structure needs a potential with a cutoff; this one has none")
    box = np.zeros((3, 3))
    if periodic.any():
        vectors = cell[periodic]
        dimensions = len(vectors)
        ball = (2.0, np.pi, 4 * np.pi / 3)[dimensions - 1] * radius**dimensions
        images = ball / np.sqrt(np.linalg.det(vectors @ vectors.T))
        # Along an open direction atoms may be far apart, so only their own images are certain.
        _check_size(count * images * (count if dimensions == 3 else 1) / 2, radius)
        box[periodic] = vectors
        box[~periodic] = open_directions(cell)
    if count == 0:
        return PairList(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 3), np.int32))
    finder = vesin.NeighborList(cutoff=radius, full_list=False, n_threads=1)
    i_p, j_p, shift_p3 = finder.compute(x_n3, box, periodic.tolist(), "ijS")
    return PairList(i_p.astype(np.intp), j_p.astype(np.intp), shift_p3)


def _check_size(pairs: float, radius: float) -> None:
    most = min(MAX_PAIRS, memory_limit() / _BYTES_TO_LIST)
    if pairs > most:
        within = "without a cutoff" if radius == np.inf else f"within {radius:g} Å"
        raise InputError(
            f"about {pairs:.1e} pairs {within}, more than the limit of {most:.0e}; "
            "check the cutoff and the cell, and that both are in Å"
        )


class NeighborList:
    """The molecules and the interacting pairs of one structure.

    Attributes:
        cell: The cell, with zeros for open directions.
        wrap_n3: Whole cells to add to each position, which brings it near the origin and keeps
            molecules in one piece. The pairs refer to these positions, ``x_n3``.
        members: For the centre element of each kind of molecule, rows (centre, ligands...).
        groups: The pairs for each key of ``terms.reach``, with i of the first label. A virtual site
            is listed under the index of its centre, out to any distance that it could reach.
    """

    def __init__(
        self, terms: Terms, atoms: Atoms, skin: float = 0.0, only_molecules: bool = False
    ) -> None:
        self.numbers = atoms.numbers.copy()
        for number in np.unique(self.numbers):
            if chemical_symbols[number] not in terms.species:
                raise InputError(
                    f"the potential has no terms for {chemical_symbols[number]}, "
                    f"only for {', '.join(terms.species)}"
                )
        self.cell = periodic_cell(atoms)
        self.wrap_n3 = np.zeros((len(atoms), 3))
        if atoms.pbc.any():
            self.wrap_n3 -= np.floor(atoms.positions @ np.linalg.pinv(self.cell)) * atoms.pbc
        labels = molecule_labels(atoms) if terms.molecules else None
        self.members = {
            m.centre: self._join(m, atoms.positions)
            if labels is None
            else self._join_labelled(m, atoms.positions, labels)
            for m in terms.molecules
        }
        self.x_n3 = atoms.positions + self.wrap_n3 @ self.cell
        self.groups: dict[Group, PairList] = {}
        if not only_molecules:
            self._list(terms, skin)

    def _list(self, terms: Terms, skin: float) -> None:
        radii = {
            group: reach + skin + sum(terms.hosts[s].radius for s in group if s in terms.hosts)
            for group, reach in terms.reach.items()
        }
        own = {group for group in radii if group[1].startswith(OWN)}
        longest = max((radii[group] for group in radii.keys() - own), default=1.0)
        pairs = self._between_molecules(pairs_within(self.x_n3, self.cell, longest))
        for group, radius in radii.items():
            if group in own:
                rows = self.members[group[0]]
                i_p, j_p = rows[:, 0].repeat(rows.shape[1] - 1), rows[:, 1:].ravel()
                self.groups[group] = PairList(i_p, j_p, np.zeros((len(i_p), 3), dtype=np.int32))
                continue
            first, second = map(terms.element, group)
            chosen = self._between(pairs, first, second, once=group[0] == group[1])
            if radius < longest:
                r_p = lengths(chosen.vectors(self.x_n3, self.cell))
                chosen = chosen.take(np.flatnonzero(r_p < radius))
            self.groups[group] = chosen

    def _between(self, pairs: PairList, first: str, second: str, once: bool = False) -> PairList:
        """Return the pairs from ``first`` to ``second``: in both directions, unless ``once``."""
        is_first, is_second = (self.numbers == atomic_numbers[s] for s in (first, second))
        if once and is_first.all():
            return pairs
        forward = pairs.take(np.flatnonzero(is_first[pairs.i_p] & is_second[pairs.j_p]))
        if once:
            return forward
        back = pairs.take(np.flatnonzero(is_second[pairs.i_p] & is_first[pairs.j_p]))
        return PairList(
            np.concatenate([forward.i_p, back.j_p]),
            np.concatenate([forward.j_p, back.i_p]),
            np.concatenate([forward.shift_p3, -back.shift_p3]),
        )

    def labelled(self, atoms: Atoms) -> Atoms:
        """Return a copy with an array that keeps these molecules, wherever the atoms move."""
        atoms = atoms.copy()
        if self.members:
            atoms.arrays["molecule"] = np.unique(self.owners(), return_inverse=True)[1] + 1
        return atoms

    def owners(self) -> Ints:
        """Return the centre of each atom's molecule, or the atom itself."""
        owner_n = np.arange(len(self.numbers))
        for rows in self.members.values():
            owner_n[rows] = rows[:, :1]
        return owner_n

    def _between_molecules(self, pairs: PairList) -> PairList:
        if not self.members:
            return pairs
        owner_n = self.owners()
        apart = (owner_n[pairs.i_p] != owner_n[pairs.j_p]) | pairs.shift_p3.any(axis=1)
        return pairs.take(np.flatnonzero(apart))

    def _join_labelled(self, molecule: Molecule, positions: Floats, labels: list[Any]) -> Ints:
        """Give each ligand to the centre with its label, and move it to that centre's image."""
        found: dict[Any, tuple[list[int], list[int]]] = {}
        for end, symbol in enumerate((molecule.centre, molecule.ligand)):
            for n in np.flatnonzero(self.numbers == atomic_numbers[symbol]).tolist():
                found.setdefault(labels[n], ([], []))[end].append(n)
        for label, (centres, ligands) in found.items():
            if (len(centres), len(ligands)) != (1, molecule.count):
                raise InputError(
                    f"molecule {label} has {len(centres)} {molecule.centre} and {len(ligands)} "
                    f"{molecule.ligand}, where a whole one has 1 and {molecule.count}"
                )
        rows = np.array([a + b for a, b in found.values()], int).reshape(-1, 1 + molecule.count)
        bond_p3 = (positions[rows[:, 1:]] - positions[rows[:, :1]]).reshape(-1, 3)
        shift_p3 = -np.rint(bond_p3 @ np.linalg.pinv(self.cell))
        centre_p, ligand_p = rows[:, 0].repeat(molecule.count), rows[:, 1:].ravel()
        self.wrap_n3[ligand_p] = self.wrap_n3[centre_p] + shift_p3
        r_p = lengths(bond_p3 + shift_p3 @ self.cell)
        for p in np.flatnonzero(r_p > molecule.longest_bond):
            raise InputError(
                f"molecule {labels[centre_p[p]]} is broken: atom {ligand_p[p]} ({molecule.ligand}) "
                f"is {r_p[p]:.2f} Å from its {molecule.centre}"
            )
        return rows

    def _join(self, molecule: Molecule, positions: Floats) -> Ints:
        """Give each ligand to its nearest centre, and move it to that centre's image."""
        x_n3 = positions + self.wrap_n3 @ self.cell
        near = pairs_within(x_n3, self.cell, molecule.radius)
        bonds = self._between(near, molecule.centre, molecule.ligand)
        r_p = lengths(bonds.vectors(x_n3, self.cell))
        bonds = bonds.take(np.argsort(r_p, kind="stable")[: np.sum(r_p < molecule.radius)])
        bonds = bonds.take(np.unique(bonds.j_p, return_index=True)[1])

        found_n = np.bincount(np.concatenate([bonds.i_p, bonds.j_p]), minlength=len(x_n3))
        for symbol, other, wanted in (
            (molecule.centre, molecule.ligand, molecule.count),
            (molecule.ligand, molecule.centre, 1),
        ):
            wrong = np.flatnonzero((self.numbers == atomic_numbers[symbol]) & (found_n != wanted))
            if len(wrong):
                raise InputError(
                    f"atom {wrong[0]} ({symbol}) has {found_n[wrong[0]]} {other} within "
                    f"{molecule.radius:g} Å, where a whole molecule has {wanted}"
                )
        self.wrap_n3[bonds.j_p] += bonds.shift_p3
        bonds = bonds.take(np.argsort(bonds.i_p, kind="stable"))
        centres = bonds.i_p[:: molecule.count]
        return np.column_stack([centres, bonds.j_p.reshape(-1, molecule.count)])
