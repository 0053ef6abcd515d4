"""The flexible molecules of a search, and what they must keep: bonds and stereochemistry."""

from collections.abc import Collection, Iterable

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii, vdw_radii

from ase_pso.arrays import Bools, Floats, Ints
from ase_pso.errors import InputError, unknown
from ase_pso.structure.connectivity import Connectivity, Rotor
from ase_pso.structure.internal import internal_coordinates
from ase_pso.structure.neighbor_list import lengths, pairs_within, periodic_cell
from ase_pso.structure.perception import components

CHANGES = ("bonds", "chirality", "double-bonds", "amides")
_MOST_BONDS = {
    atomic_numbers[symbol]: count
    for count, symbols in {1: "H F Cl Br", 3: "O I", 4: "B C N Si Ge", 6: "P S As Se Te"}.items()
    for symbol in symbols.split()
}
_HALOGENS = (9, 17, 35, 53)
# In units of the sum of two covalent radii: the longest bond of the start, that of a new one, and
# that of a multiple one.
_BONDED, _NEWLY_BONDED, _MULTIPLE = 1.25, 1.15, 0.895
_CLASH = 0.6  # of the sum of the van der Waals radii
_SMALL_RING = 7  # the most atoms of a ring that can hold no trans double bond


def checked_changes(allow: Iterable[str] | str) -> frozenset[str]:
    names = list(allow) if isinstance(allow, Iterable) and not isinstance(allow, str) else [allow]
    for name in names:
        if name not in CHANGES:
            raise unknown("change to allow", str(name), CHANGES)
    return frozenset(names)


def molecular_bonds(atoms: Atoms, is_candidate: Bools) -> Ints:
    """Return the bonds of the molecules that some of the atoms form.

    A molecule is a group of non-metal atoms in which none has too many bonds, and which has
    hydrogen, a halogen, carbon beside another element, or is N₂, O₂ or NO. So Si₇, (MgO)ₙ and a
    random heap of any atoms are none.
    """
    numbers, cell = atoms.numbers, periodic_cell(atoms)
    pairs = pairs_within(atoms.positions, cell, 3.5)
    is_candidate = is_candidate & np.isin(numbers, list(_MOST_BONDS))
    pairs = pairs.between(is_candidate, is_candidate, once=True)
    end_p2, r_p = np.column_stack(pairs[:2]), lengths(pairs.vectors(atoms.positions, cell))
    ratio_p = r_p / covalent_radii[numbers[end_p2]].sum(axis=1)
    is_kept_p = ~_far_ends_of_bridges(numbers, end_p2, pairs.vectors(atoms.positions, cell))
    pairs, end_p2 = pairs.take(np.flatnonzero(is_kept_p)), end_p2[is_kept_p]
    r_p, ratio_p = r_p[is_kept_p], ratio_p[is_kept_p]
    is_bond = ratio_p < _BONDED
    bond_b2, owner_n = end_p2[is_bond], components(len(atoms), end_p2[is_bond])
    bonds_n = np.bincount(bond_b2.ravel(), minlength=len(atoms))
    is_odd = bonds_n > [_MOST_BONDS.get(number, 0) for number in numbers]
    is_odd[end_p2[(ratio_p < 0.65) | (is_bond & (pairs.i_p == pairs.j_p))]] = True
    # In a heap, the neighbours of a hydrogen atom are all about equally far.
    shortest_n = np.full(len(atoms), np.inf)
    np.minimum.at(shortest_n, end_p2, r_p[:, None])
    is_close_p2 = (r_p[:, None] < 1.25 * shortest_n[end_p2]) & (numbers[end_p2] == 1)
    is_odd |= np.bincount(end_p2[is_close_p2], minlength=len(atoms)) > 1
    is_kept = np.zeros(len(bond_b2), dtype=bool)
    for owner in np.unique(owner_n[bond_b2[:, 0]]):
        is_in, is_own = owner_n == owner, owner_n[bond_b2[:, 0]] == owner
        graph, elements = Connectivity(numbers, bond_b2[is_own]), set(numbers[is_in].tolist())
        if is_odd[is_in].any() or not _is_finite(graph, atoms):
            continue
        if is_in.sum() == 2 and not elements & {1, *_HALOGENS}:
            is_molecule = elements <= {6, 7, 8} and elements != {6} and ratio_p[is_bond][is_own] < 1
        else:
            has_triangle = any(k in graph.partners[i] for i, _, k in graph.angles.tolist())
            is_typical = elements & set(_HALOGENS) or (6 in elements and elements & {7, 8, 16})
            multiple = end_p2[is_bond & (ratio_p < _MULTIPLE)]
            carbons = np.flatnonzero(is_in & (numbers == 6))
            is_saturated = ((bonds_n[carbons] > 2) | np.isin(carbons, multiple)).all()
            is_molecule = 1 in elements or (is_typical and is_saturated and not has_triangle)
        is_kept[is_own] = bool(is_molecule)
    return np.asarray(bond_b2[is_kept])


def _far_ends_of_bridges(numbers: Ints, end_p2: Ints, vector_p3: Floats) -> Bools:
    """Tell which pairs are the longer half of a short, straight hydrogen bond."""
    r_p, is_far_p = lengths(vector_p3), np.zeros(len(end_p2), dtype=bool)
    is_polar_p = np.isin(numbers[end_p2], (7, 8, 9)).any(axis=1) & (r_p < 1.6)
    for hydrogen in np.flatnonzero(numbers == 1):
        own = np.flatnonzero(is_polar_p & (end_p2 == hydrogen).any(axis=1))
        if len(own) == 2:
            arm_23 = vector_p3[own] * np.where(end_p2[own, :1] == hydrogen, 1, -1)
            is_far_p[own[r_p[own].argmax()]] = arm_23[0] @ arm_23[1] < -0.8 * r_p[own].prod()
    return is_far_p


def _is_finite(graph: Connectivity, atoms: Atoms) -> bool:
    """Tell a molecule from a chain or a sheet that runs on through the periodic cell."""
    try:
        graph.make_whole(atoms.positions, periodic_cell(atoms), np.zeros((len(atoms), 3)))
    except InputError:
        return False
    return True


class Bonding:
    """The bonds and the stereochemistry of some whole molecules, as they are at the start.

    Args:
        allow: Those of CHANGES that are not to be kept.

    Attributes:
        molecules: The atoms of each molecule.
        rotors: The groups that may turn.
        invertible: For each atom that may invert, itself and the neighbours that cross over.
        flat_t4: The dihedral angles that hold double bonds and atoms with three bonds flat.
        near_keys: i·N + j for each two atoms that are one or two bonds apart, with i < j.
    """

    def __init__(self, atoms: Atoms, bond_b2: Ints, allow: Collection[str]) -> None:
        self.graph = graph = Connectivity(atoms.numbers, bond_b2)
        self._symbols, x_n3, partners = (
            atoms.get_chemical_symbols(),
            atoms.positions,
            graph.partners,
        )
        self.members = np.unique(bond_b2)
        owners = graph.owners
        self.molecules = [np.flatnonzero(owners == n).tolist() for n in set(owners[self.members])]
        self._radius_n = covalent_radii[atoms.numbers]
        self._reach_n = np.nan_to_num(vdw_radii[np.minimum(atoms.numbers, 103)], nan=2.0)
        self.near_keys = np.sort(graph.exclusions) @ [len(atoms), 1]

        # An amine inverts freely. A phosphine or a sulfoxide does not.
        centres = [
            [n, *at[:3]]
            for n, at in enumerate(partners)
            if len(at) == 4 or (len(at) == 3 and atoms.numbers[n] in (15, 16, 33, 34))
        ]
        centre_c4 = np.array([] if "chirality" in allow else centres, dtype=int).reshape(-1, 4)
        self._centre_c4 = centre_c4[abs(_volumes(x_n3, centre_c4)) > 0.3]
        self._hand_c = _volumes(x_n3, self._centre_c4) > 0

        kind_of = {bond: self._stiffness(x_n3, *bond) for bond in map(tuple, bond_b2.tolist())}
        chains = {(j, k): (i, j, k, m) for i, j, k, m in graph.torsions.tolist() if kind_of[j, k]}
        chain_t4 = np.array(list(chains.values()), dtype=int).reshape(-1, 4)
        self.flat_t4 = np.vstack([chain_t4, graph.impropers[:, [1, 2, 0, 3]]])
        kept = {bond for bond in chains if kind_of[bond] not in allow}
        chain_t4 = chain_t4[np.array([bond in kept for bond in chains], dtype=bool)]
        self._chain_t4 = chain_t4[abs(_cosines(x_n3, chain_t4)) > 0.3]
        self._is_cis_t = _cosines(x_n3, self._chain_t4) > 0
        self._kinds = [kind_of[j, k] for _, j, k, _ in self._chain_t4.tolist()]

        self.rotors = [r for r in graph.rotors(x_n3, with_double=True) if r.ends not in kept]
        self.invertible = [
            (n, *ends)
            for n, at in enumerate(partners)
            if (len(at) == 4 and "chirality" in allow and self._is_stereocentre(n))
            or (len(at) == 3 and atoms.numbers[n] == 7 and all(len(partners[m]) != 3 for m in at))
            if (ends := self._branches(n))
        ]

    def _stiffness(self, x_n3: Floats, j: int, k: int) -> str | None:
        """Return "amides" or "double-bonds" for a bond that has a cis and a trans form."""
        partners, numbers = self.graph.partners, self.graph.numbers
        if not all(2 <= len(partners[n]) <= 3 for n in (j, k)):
            return None
        ends = np.array([[m, n, j + k - n] for n in (j, k) for m in partners[n] if m != j + k - n])
        if internal_coordinates(x_n3, ends)["theta"].max() > 2.7:  # as in an alkyne or an allene
            return None
        shell = set(partners[j]) - {k}
        for _ in range(_SMALL_RING - 2):
            shell |= {m for n in shell for m in partners[n]} - {j}
        if k in shell:
            return None
        carbon, nitrogen = sorted((j, k), key=numbers.__getitem__)
        is_carbonyl = any(numbers[m] in (8, 16) and len(partners[m]) == 1 for m in partners[carbon])
        if (numbers[carbon], numbers[nitrogen]) == (6, 7) and is_carbonyl:
            return "amides"
        longest = 0.915 if numbers[j] == numbers[k] == 6 else _MULTIPLE  # conjugation stretches C=C
        is_short = np.linalg.norm(x_n3[j] - x_n3[k]) < longest * self._radius_n[[j, k]].sum()
        return "double-bonds" if is_short else None

    def is_top(self, rotor: Rotor) -> bool:
        """Tell whether a group is a symmetric top, as a methyl group is."""
        ends = [n for n in rotor.atoms if n not in rotor.ends]
        is_terminal = all(len(self.graph.partners[n]) == 1 for n in ends)
        return len(ends) == 3 and is_terminal and len(set(self.graph.numbers[ends])) == 1

    def _is_stereocentre(self, n: int) -> bool:
        """Tell whether no two of an atom's neighbours are like atoms that end there."""
        partners = self.graph.partners
        ends = [self.graph.numbers[m] for m in partners[n] if len(partners[m]) == 1]
        return len(set(ends)) == len(ends)

    def _branches(self, n: int) -> tuple[int, ...]:
        """Return the neighbours of an atom that can turn over, with two others as the hinge."""
        partners = self.graph.partners[n]
        sides = {m: self.graph.reached(m, {n}) for m in partners}
        loose = [m for m in partners if len(sides[m] & set(partners)) == 1]
        loose.sort(key=lambda m: len(sides[m]))
        return tuple(loose[: len(partners) - 2]) if len(loose) >= len(partners) - 2 else ()

    def _distant_pairs(self, x_n3: Floats, cell: Floats, radius: float) -> tuple[Ints, Floats]:
        """Return the pairs in molecules that are more than two bonds apart, and their distances."""
        pairs = pairs_within(x_n3[self.members], cell, radius)
        end_p2 = np.sort(self.members[np.column_stack(pairs[:2])])
        is_near = np.isin(end_p2 @ [len(self._symbols), 1], self.near_keys)
        is_distant = ~is_near | pairs.shift_p3.any(axis=1)
        return end_p2[is_distant], lengths(pairs.vectors(x_n3[self.members], cell))[is_distant]

    def clash(self, x_n3: Floats, cell: Floats) -> float:
        """Return by how many Å the two worst placed atoms are too close; below zero, none are."""
        end_p2, r_p = self._distant_pairs(x_n3, cell, 2.6)
        return float((_CLASH * self._reach_n[end_p2].sum(axis=1) - r_p).max(initial=-1.0))

    def change(self, x_n3: Floats, cell: Floats) -> tuple[str, str] | None:
        """Return which of CHANGES has happened in a structure and a clause that says where."""
        bond_b2 = self.graph.bonds
        if not (is_whole_b := self.graph.are_intact(x_n3, np.zeros((3, 3)))).all():
            return "bonds", f"the bond {self._named(bond_b2[is_whole_b.argmin()])} breaks"
        end_p2, r_p = self._distant_pairs(x_n3, cell, 3.2)
        if (is_new_p := r_p < _NEWLY_BONDED * self._radius_n[end_p2].sum(axis=1)).any():
            return "bonds", f"a bond {self._named(end_p2[is_new_p.argmax()])} forms"
        if (is_other_c := (_volumes(x_n3, self._centre_c4) > 0) != self._hand_c).any():
            return (
                "chirality",
                f"atom {self._named(self._centre_c4[is_other_c.argmax(), :1])} inverts",
            )
        if (is_other_t := (_cosines(x_n3, self._chain_t4) > 0) != self._is_cis_t).any():
            t = int(is_other_t.argmax())
            bond = self._named(self._chain_t4[t, 1:3])
            return str(self._kinds[t]), f"the bond {bond} changes between cis and trans"
        return None

    def _named(self, atoms: Ints) -> str:
        return "–".join(f"{self._symbols[n]}{n}" for n in atoms)


def _volumes(x_n3: Floats, centre_c4: Ints) -> Floats:
    """Return the signed volume that three bonds of each centre span."""
    return np.asarray(np.linalg.det(x_n3[centre_c4[:, 1:]] - x_n3[centre_c4[:, :1]]))


def _cosines(x_n3: Floats, chain_t4: Ints) -> Floats:
    return np.asarray(np.cos(internal_coordinates(x_n3, chain_t4)["phi"]))
