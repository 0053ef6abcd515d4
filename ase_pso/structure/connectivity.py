"""The bond graph of a structure, and the angles, torsions and exclusions that follow from it."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import combinations, permutations, product
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols, covalent_radii

from ase_pso.arrays import Bools, Floats, Ints
from ase_pso.errors import InputError
from ase_pso.potential.terms.valence import Valence
from ase_pso.structure.neighbor_list import lengths
from ase_pso.structure.perception import components

# A known bond may stretch by so many Å beyond the covalent radii. Any two atoms that are not bonded
# but could be taken for each other's partners, as the carbon next to a hydrogen's own, are further.
_STRETCH = 0.7
_DOUBLE = 0.895  # times the covalent radii: the longest bond that is taken to be double
NO_MOLECULES = "the bonds run on through the cell, so the atoms form no molecules"


class Rotor(NamedTuple):
    """Some atoms that turn about the axis through two others: a bond, or a chord of a ring."""

    ends: tuple[int, int]
    atoms: list[int]
    is_in_ring: bool


class Connectivity:
    """The elements, atom types and bonds of a structure. Frames that have the same share one.

    Args:
        type_n: The type of each atom, or None where every type is an element.
        members: For each molecule template, rows of the atoms in the order of the template.

    Attributes:
        owners: For each atom, the first atom of its molecule.
    """

    def __init__(
        self,
        numbers: Ints,
        bonds: Ints,
        type_n: np.ndarray | None = None,
        members: Mapping[str, Ints] | None = None,
    ) -> None:
        self.numbers, self.bonds, self.type_n = numbers, bonds, type_n
        self.members = dict(members or {})
        molecule_n = components(len(numbers), bonds)
        self.owners: Ints = np.unique(molecule_n, return_index=True)[1][molecule_n]
        self._by_labels: dict[str, dict[tuple[str, ...], list[tuple[int, ...]]]] = {}
        self._chains: dict[tuple[str, tuple[str, ...]], Ints] = {}

    @cached_property
    def partners(self) -> list[list[int]]:
        """The atoms that each is bonded to."""
        partners: list[list[int]] = [[] for _ in self.numbers]
        for i, j in self.bonds.tolist():
            partners[i].append(j)
            partners[j].append(i)
        return [sorted(atoms) for atoms in partners]

    @cached_property
    def angles(self) -> Ints:
        rows = [(i, j, k) for j, at in enumerate(self.partners) for i, k in combinations(at, 2)]
        return np.array(rows, dtype=int).reshape(-1, 3)

    @cached_property
    def torsions(self) -> Ints:
        rows = [
            (first, j, k, last)
            for j, k in self.bonds.tolist()
            for first in self.partners[j]
            for last in self.partners[k]
            if len({first, j, k, last}) == 4
        ]
        return np.array(rows, dtype=int).reshape(-1, 4)

    @cached_property
    def impropers(self) -> Ints:
        rows = [(j, *at) for j, at in enumerate(self.partners) if len(at) == 3]
        return np.array(rows, dtype=int).reshape(-1, 4)

    @cached_property
    def exclusions(self) -> Ints:
        """The pairs that are one or two bonds apart."""
        return np.unique(np.sort(np.concatenate([self.bonds, self.angles[:, ::2]])), axis=0)

    @cached_property
    def pairs_14(self) -> Ints:
        """The pairs that are three bonds apart, and no nearer by another way round a ring."""
        size = len(self.numbers)
        ends, nearer = (np.sort(p) @ [size, 1] for p in (self.torsions[:, ::3], self.exclusions))
        return np.column_stack(np.divmod(np.setdiff1d(ends, nearer), max(size, 1)))

    @cached_property
    def near_pairs(self) -> Ints:
        """The exclusions, and then the 1–4 pairs. A neighbour list has neither."""
        return np.concatenate([self.exclusions, self.pairs_14])

    @cached_property
    def near_nk(self) -> Ints:
        """For each atom, the atoms up to three bonds away. Its own index fills up the row."""
        pairs = np.concatenate([self.near_pairs, self.near_pairs[:, ::-1]])
        i_p, j_p = pairs[np.argsort(pairs[:, 0], kind="stable")].T
        place_p = np.arange(len(i_p)) - np.searchsorted(i_p, i_p)
        near_nk = np.arange(len(self.numbers))[:, None].repeat(place_p.max(initial=0) + 1, axis=1)
        near_nk[i_p, place_p] = j_p
        return near_nk

    def are_near(self, i_p: Ints, j_p: Ints) -> Bools:
        """Tell which pairs are up to three bonds apart."""
        is_near = self.owners[i_p] == self.owners[j_p]
        is_near[is_near] = (self.near_nk[i_p[is_near]] == j_p[is_near, None]).any(axis=1)
        return np.asarray(is_near)

    def chains(self, valence: Valence) -> Ints:
        """Return the atoms that a valence sum acts on, in rows of four that are filled up."""
        kind, labels = valence.kind, valence.labels
        if (kind, labels) not in self._chains:
            if kind == "molecule":
                rows = self.members[labels[0]][:, :1]
            else:
                if kind not in self._by_labels:
                    self._by_labels[kind] = self._sorted_by_labels(kind)
                rows = np.array(self._by_labels[kind].get(labels, []), int).reshape(-1, len(labels))
            if kind == "improper":
                rows = rows[:, [[1, 0, 2, 3], [2, 0, 3, 1], [3, 0, 1, 2]]].reshape(-1, 4)
            self._chains[kind, labels] = rows[:, np.minimum(np.arange(4), rows.shape[1] - 1)]
        return self._chains[kind, labels]

    def _sorted_by_labels(self, kind: str) -> dict[tuple[str, ...], list[tuple[int, ...]]]:
        """List each chain under every way to name it, by types or by elements, in that order."""
        symbols = [chemical_symbols[number] for number in self.numbers]
        types = symbols if self.type_n is None else self.type_n.tolist()
        element_of = dict(zip(types, symbols, strict=True))
        by_types: dict[tuple[str, ...], list[list[int]]] = {}
        for row in getattr(self, f"{kind}s").tolist():
            by_types.setdefault(tuple(types[n] for n in row), []).append(row)
        listed: dict[tuple[str, ...], list[tuple[int, ...]]] = {}
        for key, rows in by_types.items():
            order_of = {
                labels: order
                for order in _orders(kind, len(key))
                for labels in product(*({key[k], element_of[key[k]]} for k in order))
            }
            ordered = {o: [tuple(row[k] for k in o) for row in rows] for o in {*order_of.values()}}
            for labels, order in order_of.items():
                listed.setdefault(labels, []).extend(ordered[order])
        return listed

    def bond_vectors(self, x_n3: Floats, cell: Floats) -> tuple[Floats, Floats]:
        """Return each bond to the nearest image, and the whole cells that this took."""
        vector_b3 = x_n3[self.bonds[:, 1]] - x_n3[self.bonds[:, 0]]
        if not cell.any():
            return vector_b3, np.zeros_like(vector_b3)
        shift_b3 = -np.rint(vector_b3 @ np.linalg.pinv(cell))
        return vector_b3 + shift_b3 @ cell, shift_b3

    @cached_property
    def _longest_b(self) -> Floats:
        return np.asarray(covalent_radii[self.numbers[self.bonds]].sum(axis=1) + _STRETCH)

    def is_intact(self, x_n3: Floats, cell: Floats) -> bool:
        """Tell whether no bond is broken at these positions."""
        return bool(self.are_intact(x_n3, cell).all())

    def are_intact(self, x_n3: Floats, cell: Floats) -> Bools:
        return lengths(self.bond_vectors(x_n3, cell)[0]) < self._longest_b

    def make_whole(self, x_n3: Floats, cell: Floats, wrap_n3: Floats) -> None:
        """Change the whole cells in ``wrap_n3`` so that every atom is beside its partners."""
        vector_b3, shift_b3 = self.bond_vectors(x_n3, cell)
        if (lengths(vector_b3) * np.linalg.norm(np.linalg.pinv(cell), axis=0).max() > 0.5).any():
            from ase.geometry import find_mic  # in a thin or skewed cell, rounding may not find it

            nearest = find_mic(vector_b3, cell, cell.any(axis=1))[0]
            shift_b3 = shift_b3 + np.rint((nearest - vector_b3) @ np.linalg.pinv(cell))
        i_p, j_p = np.concatenate([self.bonds, self.bonds[:, ::-1]]).T
        shift_p3 = np.concatenate([shift_b3, -shift_b3])
        is_placed = self.owners == np.arange(len(x_n3))
        while (outwards := is_placed[i_p] & ~is_placed[j_p]).any():
            wrap_n3[j_p[outwards]] = wrap_n3[i_p[outwards]] + shift_p3[outwards]
            is_placed[j_p[outwards]] = True
        if (wrap_n3[j_p] - wrap_n3[i_p] - shift_p3).any():
            raise InputError(NO_MOLECULES)

    def rotors(self, x_n3: Floats, with_double: bool = False) -> list[Rotor]:
        """Return the groups that can turn about a bond, and the corners of rings that can flap."""
        rotors, ring_partners = [], list[list[int]]([] for _ in self.numbers)
        for j, k in self.bonds.tolist():
            if min(len(self.partners[j]), len(self.partners[k])) < 2:
                continue
            if (side := self.reached(k, {j})) & (set(self.partners[j]) - {k}):
                ring_partners[j].append(k)
                ring_partners[k].append(j)
                continue
            smaller = min(side, self.reached(j, {k}), key=len)
            ends = j, k
            # A group on the axis, as in a nitrile, does not move. A double bond does not turn.
            is_bent = all(_off_axis(x_n3, ends, self.partners[n]) > 0.3 for n in ends)
            single = covalent_radii[self.numbers[[j, k]]].sum()
            if is_bent and (with_double or np.linalg.norm(x_n3[j] - x_n3[k]) > _DOUBLE * single):
                rotors.append(Rotor(ends, sorted(smaller), False))
        for n, ring in enumerate(ring_partners):
            if (
                len(ring) == 2
                and len(self.partners[n]) != 3
                and ring[1] not in self.partners[ring[0]]
            ):
                rotors.append(Rotor((ring[0], ring[1]), sorted(self.reached(n, set(ring))), True))
        return rotors

    def reached(self, start: int, walls: set[int]) -> set[int]:
        """Return the atoms that bonds lead to from one atom, without passing any of the walls."""
        reached, last = {start}, {start}
        while last := {m for n in last for m in self.partners[n]} - reached - walls:
            reached |= last
        return reached


def _off_axis(x_n3: Floats, ends: tuple[int, int], atoms: list[int]) -> float:
    axis = x_n3[ends[1]] - x_n3[ends[0]]
    return float(lengths(np.cross(x_n3[atoms] - x_n3[ends[0]], axis)).max() / np.linalg.norm(axis))


def _orders(kind: str, size: int) -> Iterator[tuple[int, ...]]:
    if kind == "improper":
        yield from ((0, *rest) for rest in permutations((1, 2, 3)))
    else:
        yield from (tuple(range(size))[::-1], tuple(range(size)))
