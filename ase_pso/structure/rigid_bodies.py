"""Rigid-body coordinates for a cluster of rigid molecules and single atoms."""

import copy
import warnings
from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np
from ase import Atoms

from ase_pso.arrays import Bools, Floats, Ints
from ase_pso.errors import InputError, SearchWarning
from ase_pso.kernels.minimiser import Frame, displace
from ase_pso.structure.connectivity import Rotor
from ase_pso.structure.neighbor_list import lengths
from ase_pso.structure.symmetry import best_rotations, centred, find_group, kinds, symmetrised
from ase_pso.structure.topology import Topology

# The array that numbers the rigid molecules, because extended XYZ cannot hold their constraints.
MOLECULE_KEY = "rigid_molecule"
# Molecules that differ from their mean shape by less than this many Å are meant to be alike.
_SAME_SHAPE = 0.1


class Bodies:
    """The rigid bodies of a cluster. Molecules come first, then single atoms.

    Attributes:
        count: The number of bodies.
        molecules: The atoms of each molecule.
        members: The atoms of each body.
        types: A number for each body; it is the same for bodies that are alike.
        size: The number of coordinates, as ``kernels.minimiser`` defines them.
        rotors: Where the molecules are flexible, the groups that can turn in them.
        invertible: Their atoms that can invert, each with the neighbours that then cross over.
    """

    def __init__(self, atoms: Atoms, molecules: Iterable[Sequence[int]]) -> None:
        self.kind_n, self.mass_n, self.numbers = (
            kinds(atoms),
            atoms.get_masses(),
            atoms.get_atomic_numbers(),
        )
        if not (np.isfinite(self.mass_n) & (self.mass_n > 0)).all():
            raise InputError("every mass must be positive")
        # Sorted by kind, the atoms of two molecules that are alike correspond.
        self.molecules = [np.array(sorted(m, key=self.kind_n.__getitem__)) for m in molecules]
        bound = {int(atom) for molecule in self.molecules for atom in molecule}
        self.members = self.molecules + [np.array([n]) for n in range(len(atoms)) if n not in bound]
        self.count, self.size = len(self.members), 3 * (len(self.members) + len(self.molecules))
        self.body_n = np.empty(len(atoms), dtype=np.int64)
        for body, members in enumerate(self.members):
            self.body_n[members] = body
        contents = [tuple(self.kind_n[members]) for members in self.members]
        self.types = np.array([contents.index(content) for content in contents])
        self.rotors: list[Rotor] = []
        self.invertible: list[tuple[int, ...]] = []
        self.masses = np.bincount(self.body_n, self.mass_n)
        share_n = self.mass_n / self.masses[self.body_n]
        self.frame = Frame(self.body_n, share_n, np.zeros((len(self.molecules), 3)), self.size)

    def twin(self) -> "Bodies":
        """Return a copy with its own workspace, for another thread."""
        other = copy.copy(self)
        other.frame = self.frame._replace(centre_m3=self.frame.centre_m3.copy())
        return other

    def centres(self, x_n3: Floats) -> Floats:
        """Return the centre of mass of each body."""
        if not self.molecules:
            return x_n3
        centres = np.zeros((self.count, 3))
        np.add.at(centres, self.body_n, self.frame.share_n[:, None] * x_n3)
        return centres

    def moved(self, x_n3: Floats, shifts: Floats, turns: Floats | None = None) -> Floats:
        """Return the positions after each body is shifted, and each molecule turned.

        ``turns`` are rotation vectors about the centres of mass.
        """
        if not self.molecules:
            return x_n3 + shifts
        turns = np.zeros((len(self.molecules), 3)) if turns is None else turns
        result = np.empty_like(x_n3)
        displace(self.frame, x_n3, np.concatenate([shifts, turns]).ravel(), result)
        return result

    def made_alike(self, x_n3: Floats) -> Floats:
        """Give molecules of one type their mean, symmetric shape.

        Otherwise swapping two of them, or two hydrogens of a water, would make another minimum.
        """
        x_n3 = x_n3.copy()
        for body_type in np.unique(self.types[: len(self.molecules)]):
            rows = np.array(
                [self.members[body] for body in np.flatnonzero(self.types == body_type)]
            )
            shapes = np.array([centred(x_n3[atoms]) for atoms in rows])
            signs = np.ones(len(rows))
            shape = (shapes @ best_rotations(shapes[0], shapes, signs)).mean(axis=0)
            group = find_group(shape, self.kind_n[rows[0]], _SAME_SHAPE)
            if "inf" in group.symbol:
                shape = (shape[group.permutations] @ group.operations).mean(axis=0)
                axis = np.linalg.eigh(shape.T @ shape)[1][:, 2]
                shape = np.outer(shape @ axis, axis)
            else:
                determinants = np.sign(np.linalg.det(group.operations))
                shape = symmetrised(shape, group.permutations, determinants)[0]
            change = shape @ np.swapaxes(best_rotations(shape, shapes, signs), 1, 2) - shapes
            if abs(change).max() < _SAME_SHAPE:
                x_n3[rows] += change
        return x_n3


def fixes_atoms(constraint: object) -> bool:
    """Tell whether a constraint is FixAtoms, without loading ASE's constraints and SciPy."""
    return type(constraint).__name__ == "FixAtoms"


def fixed_atoms(atoms: Atoms) -> Bools:
    is_fixed = np.zeros(len(atoms), dtype=bool)
    for constraint in filter(fixes_atoms, atoms.constraints):
        is_fixed[constraint.index] = True
    return is_fixed


def restore_constraints(atoms: Atoms) -> None:
    """Hold the molecules that the array MOLECULE_KEY numbers, unless a constraint may do so."""
    if not atoms.has(MOLECULE_KEY) or not all(map(fixes_atoms, atoms.constraints)):
        return
    from ase.constraints import FixBondLengths  # which loads much of SciPy

    label_n = atoms.arrays[MOLECULE_KEY]
    molecules = (np.flatnonzero(label_n == label).tolist() for label in np.unique(label_n) if label)
    if pairs := [pair for molecule in molecules for pair in combinations(molecule, 2)]:
        atoms.set_constraint([*atoms.constraints, constraint := FixBondLengths(pairs)])
        constraint.is_restored = True  # so that a search goes by the array, or by its own rigid=


def constrained_molecules(atoms: Atoms) -> list[list[int]]:
    """Return the molecules that the atoms' constraints hold rigid; refuse other constraints."""
    bonds: set[frozenset[int]] = set()
    for constraint in (c for c in atoms.constraints if not hasattr(c, "is_restored")):
        from ase.constraints import FixBondLengths  # which loads much of SciPy

        if not isinstance(constraint, FixBondLengths):
            raise InputError(
                f"the search cannot honour {type(constraint).__name__}; "
                "it knows FixBondLengths, for rigid molecules, and basin-hopping knows FixAtoms"
            )
        pairs: Ints = np.asarray(constraint.pairs) % len(atoms)
        bonds |= {frozenset(pair) for pair in pairs.tolist()}
    molecules = Topology(atoms, [(*bond,) for bond in bonds]).molecules if bonds else []
    for molecule in molecules:
        if not all(frozenset(pair) in bonds for pair in combinations(molecule, 2)):
            raise InputError(
                f"FixBondLengths leaves atoms {sorted(molecule)} partly flexible, which the search "
                "cannot honour; fix all their distances, or pass them in rigid="
            )
    return sorted(molecules)


def give_shape(x_n3: Floats, members: Ints, bond: float, angle: float, warn: bool = True) -> None:
    """Set the bonds and the angle of each AX₂, and keep its centre, plane and bisector."""
    centre_m13, half = x_n3[members[:, :1]], np.radians(angle) / 2
    first, second = np.moveaxis(x_n3[members[:, 1:]] - centre_m13, 1, 0)
    first, second = first / lengths(first)[:, None], second / lengths(second)[:, None]
    along, across = first + second, first - second
    along *= bond * np.cos(half) / np.maximum(lengths(along), 1e-12)[:, None]
    across *= bond * np.sin(half) / lengths(across)[:, None]
    shaped = centre_m13 + np.stack([along + across, along - across], axis=1)
    change = np.linalg.norm(shaped - x_n3[members[:, 1:]], axis=2).max(initial=0.0)
    x_n3[members[:, 1:]] = shaped
    if warn and change > 0.001:
        warnings.warn(
            f"the potential is for molecules of {bond:g} Å and {angle:g}°, so they were given that "
            f"shape, which moved atoms by up to {change:.3f} Å",
            SearchWarning,
            stacklevel=4,
        )
