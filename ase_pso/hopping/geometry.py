"""The geometry of a search: what is free to move, and when two minima are the same.

This module has the free cluster; ``supported`` and ``crystal`` have the others. A structure is
an array with a row for each atom, and three more for the cell if that is variable. A step is a
vector of increments, in the coordinates that ``kernels.minimiser`` defines.
"""

import copy
from typing import NamedTuple, Self

import numpy as np
from ase import Atoms

from ase_pso.arrays import Bools, Floats, Ints
from ase_pso.hopping.bonding import Bonding
from ase_pso.hopping.starts import heaped_up
from ase_pso.kernels.minimiser import displace, reduce_gradient
from ase_pso.kernels.shapes import contacts, separate
from ase_pso.structure.rigid_bodies import Bodies
from ase_pso.structure.symmetry import centred, congruent, find_group

OVERLAP = 0.1  # Å
NEAREST = 0.75  # a move may leave this fraction of the present minimum's shortest distance
# The velocity that a turn about each axis gives to a point is arm @ _TURNS[axis].
_TURNS = np.cross(np.eye(3)[:, None], np.eye(3))


class Scales(NamedTuple):
    """The typical nearest-neighbour distances of a structure, in Å.

    ``length`` is that between atoms of different bodies, and ``spacing`` that between the centres
    of whole bodies.
    """

    length: float
    spacing: float


class Symmetry(NamedTuple):
    """The symmetry of a minimum. ``order`` is the one that enters its free energy."""

    point_group: str
    order: int
    space_group: str | None = None


def _nearest(x_n3: Floats, body_n: np.ndarray) -> float:
    squares = sum((x_n3[:, None, k] - x_n3[:, k]) ** 2 for k in range(3))
    nearest = np.where(body_n[:, None] == body_n, np.inf, squares).min(axis=1)
    return float(np.sqrt(np.median(nearest))) if np.isfinite(nearest).all() else 1.0


class Geometry:
    """The geometry of a free cluster or molecule.

    Attributes:
        bodies: The rigid bodies, whose translations and rotations are the coordinates.
        parts: What a move shifts as one: the bodies, with flexible molecules kept whole.
        bonding: What the flexible molecules must keep, if there are any.
        mobile: The parts that a move may displace.
        is_free_q: For each coordinate, whether a quench may change it.
        pressure: In eV/Å³ if the cell is variable, and otherwise None.
    """

    is_free_cluster, has_adsorbates = True, False
    pressure: float | None = None

    def __init__(
        self, bodies: Bodies, parts: Bodies | None = None, bonding: Bonding | None = None
    ) -> None:
        self.bodies, self.parts, self.bonding = bodies, parts or bodies, bonding
        self.count = len(bodies.body_n)
        self.mobile: Ints = np.arange(self.parts.count)
        self.is_free_q: Bools = np.ones(bodies.size, dtype=bool)
        self._cell, self._queue = np.zeros((3, 3)), np.empty(self.count, dtype=np.int64)

    def twin(self) -> Self:
        """Return a copy with its own workspace, for another thread."""
        other = copy.copy(self)
        other.bodies, other.parts = self.bodies.twin(), self.parts.twin()
        other._queue = self._queue.copy()
        return other

    def identity(self) -> list[object] | None:
        """Return what a restart file must match, beyond the atoms and the rigid bodies."""
        return None

    def structure_of(self, atoms: Atoms) -> Floats:
        return np.asarray(atoms.get_positions())

    def cell_of(self, x_n3: Floats) -> Floats:
        """Return the cell, with zeros for the directions that are not periodic."""
        return self._cell

    def displaced(self, x_n3: Floats, step: Floats) -> Floats:
        moved_n3 = np.empty_like(x_n3)
        displace(self.bodies.frame, x_n3, step, moved_n3)
        return moved_n3

    def gradient(self, x_n3: Floats, gradient_n3: Floats, stress: Floats | None = None) -> Floats:
        """Convert the gradient on the atoms into that by the coordinates."""
        gradient = np.empty(self.bodies.size)
        reduce_gradient(self.bodies.frame, x_n3, gradient_n3, gradient)
        return gradient

    def zero_modes(self, x_n3: Floats) -> Floats:
        """Return the steps that move the whole rigidly: translations, then rotations."""
        bodies = self.bodies
        centres = bodies.centres(x_n3[: self.count])
        motions = np.zeros((6, bodies.size // 3, 3))
        motions[:3, : bodies.count] = motions[3:, bodies.count :] = np.eye(3)[:, None]
        middle = bodies.masses @ centres / bodies.masses.sum()
        motions[3:, : bodies.count] = (centres - middle) @ _TURNS
        return motions.reshape(6, -1)

    def placed(self, x_n3: Floats) -> Floats:
        """Return the structure as a minimum stores it."""
        return centred(x_n3)

    def is_same(self, a_n3: Floats, b_n3: Floats, tolerance: float) -> bool:
        """Tell whether two placed structures are equal but for symmetry and the order of atoms."""
        return congruent(a_n3, b_n3, self.bodies.kind_n, tolerance)

    def symmetry(self, x_n3: Floats, tolerance: float) -> Symmetry:
        group = find_group(x_n3, self.bodies.kind_n, tolerance)
        return Symmetry(group.symbol, group.order)

    def scales(self, x_n3: Floats) -> Scales:
        parts = self.parts
        spacing = _nearest(parts.centres(x_n3), np.arange(parts.count))
        return Scales(max(_nearest(x_n3, parts.body_n), OVERLAP), max(spacing, OVERLAP))

    def contacts(self, x_n3: Floats, floor: Floats, link: Floats) -> tuple[int, int, float, bool]:
        """Return two atoms that overlap (or −1, −1), their distance, and whether all is connected.

        ``floor`` and ``link`` are the squared distances, by kinds, below which atoms overlap and
        are connected.
        """
        i, j, whole = contacts(x_n3, self.parts.body_n, self.parts.kind_n, floor, link, self._queue)
        return i, j, float(np.linalg.norm(x_n3[i] - x_n3[j])) if i >= 0 else 0.0, whole

    def relieve(self, trial_n3: Floats, before_n3: Floats, length: float) -> None:
        """Separate the atoms that a move has put on top of each other.

        Such a structure breaks an SCF, lies behind the wall of a fitted potential, and is slow to
        quench.
        """
        parts = self.parts
        gap = np.full((parts.kind_n.max() + 1,) * 2, length**2)
        separate(trial_n3, before_n3, parts.body_n, parts.kind_n, gap, NEAREST)

    def active(self, x_n3: Floats, spacing: float, rng: np.random.Generator) -> Ints:
        """Return the parts that the next move should displace."""
        return self.mobile

    def random_start(self, x_n3: Floats, spacing: float, rng: np.random.Generator) -> Floats | None:
        """Return the parts in a new random packing, or None if the rest of them forbids that."""
        return heaped_up(self.parts, x_n3, spacing, rng)
