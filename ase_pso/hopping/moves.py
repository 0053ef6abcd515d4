"""Ways to leave a minimum. A move takes a Walker and returns new positions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, positive
from ase_pso.kernels.shapes import coordination, fill_orbits
from ase_pso.structure.rigid_bodies import Bodies


@dataclass(frozen=True)
class Walker:
    """What a move may use.

    Attributes:
        positions: Of the present minimum, around the origin. Leave them unchanged.
        bodies: Its rigid molecules and single atoms; ``bodies.moved`` shifts and turns them.
        spacing: The usual distance between neighbouring bodies, in Å.
        step_size: The present size of a displacement, in Å.
        rng: The only source of chance that a restart repeats.
    """

    positions: Floats
    bodies: Bodies
    spacing: float
    step_size: float
    rng: np.random.Generator

    def directions(self, count: int) -> Floats:
        """Return random unit vectors."""
        vectors = self.rng.normal(size=(count, 3))
        return np.asarray(vectors / np.sqrt((vectors**2).sum(axis=1))[:, None])


def _rotations(axis: Floats, angles: Floats) -> Floats:
    x, y, z = axis
    k, angles = np.array([[0, z, -y], [-z, 0, x], [y, -x, 0]]), angles[:, None, None]
    return np.asarray(np.eye(3) + np.sin(angles) * k + (1 - np.cos(angles)) * (k @ k))


class Move(ABC):
    """A kind of step. The search picks one in proportion to its ``weight``."""

    # Whether the search should tune its step size by how often this move finds a new minimum.
    uses_step_size = False

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = weight

    def applies(self, bodies: Bodies) -> bool:
        """Tell whether the move can do anything to this cluster."""
        return bodies.count > 1

    @abstractmethod
    def __call__(self, walker: Walker) -> Floats:
        """Return the positions to quench from."""


class Displacement(Move):
    """Shift every body by up to the step size along each axis, and turn molecules in proportion."""

    uses_step_size = True

    def __call__(self, walker: Walker) -> Floats:
        bodies = walker.bodies
        draws = walker.rng.uniform(-walker.step_size, walker.step_size, (bodies.size // 3, 3))
        turns = draws[bodies.count :] * (np.pi / walker.spacing)
        return bodies.moved(walker.positions, draws[: bodies.count], turns)


class SurfaceMove(Move):
    """Take a body with few neighbours to a vacant place with many."""

    def applies(self, bodies: Bodies) -> bool:
        return bodies.count > 2

    def __call__(self, walker: Walker) -> Floats:
        bodies, rng = walker.bodies, walker.rng
        centres, neighbours = bodies.centres(walker.positions), np.empty(bodies.count)
        coordination(centres, centres, walker.spacing, neighbours)
        body = np.argmin(neighbours + rng.exponential(1.5, bodies.count))
        tries = min(4 * bodies.count, 200)
        places = centres[rng.integers(bodies.count, size=tries)]
        places += walker.spacing * walker.directions(tries)
        # The body still stands in the way, so that it does not land where it was.
        score = np.empty(tries)
        coordination(places, centres, walker.spacing, score)
        shifts = np.zeros_like(centres)
        shifts[body] = places[score.argmax()] - centres[body]
        return bodies.moved(walker.positions, shifts)


class Twist(Move):
    """Cut the cluster by a random plane, and turn one side about the normal."""

    def applies(self, bodies: Bodies) -> bool:
        return bodies.count > 3

    def __call__(self, walker: Walker) -> Floats:
        bodies, axis = walker.bodies, walker.directions(1)[0]
        height = bodies.centres(walker.positions) @ axis
        chosen = height >= np.sort(height)[int(bodies.count * walker.rng.uniform(0.5, 0.8))]
        turn = _rotations(axis, walker.rng.uniform(0, 2 * np.pi, 1))[0]
        # The gap keeps the two sides from landing on top of each other.
        turned = walker.positions @ turn + 0.3 * walker.spacing * axis
        return np.where(chosen[bodies.body_n, None], turned, walker.positions)


class Symmetrise(Move):
    """Rebuild the cluster from one sector, by a random mirror, inversion or 2- to 6-fold axis.

    The lowest minima are far more often symmetric than others are, and their funnels are narrow:
    Oakley, Johnston and Wales, Phys. Chem. Chem. Phys. 15, 3965 (2013). The quench is free to break
    the symmetry again.
    """

    def applies(self, bodies: Bodies) -> bool:
        return bodies.count > 7 and not bodies.molecules

    def __call__(self, walker: Walker) -> Floats:
        rng, spacing, size = walker.rng, walker.spacing, len(walker.positions)
        (axis, towards), n = walker.directions(2), rng.integers(7)
        if n < 2:
            group = np.array(
                [np.eye(3), np.eye(3) - 2 * (np.outer(axis, axis) if n else np.eye(3))]
            )
        else:
            group = _rotations(axis, 2 * np.pi / n * np.arange(n))
        x_n3 = walker.positions + rng.normal(0, 0.3 * spacing, 3)
        # From the inside out: the sector, then the other atoms, then places beside any of them.
        beside = np.tile(x_n3, (6, 1)) + spacing * walker.directions(6 * size)
        points = np.concatenate([x_n3, beside])
        tier = np.full(len(points), 2)
        tier[:size] = (x_n3 @ (towards @ group).T).argmax(axis=1) > 0
        order = np.lexsort([np.einsum("na,na->n", points, points), tier])
        sites, source = np.empty((size, 3)), np.empty(size, dtype=np.int64)
        if fill_orbits(points[order], group, 0.7 * spacing, sites, source) < size:
            return Displacement()(walker)
        # An image takes the element of its original, as far as the composition allows.
        types = walker.bodies.types
        x_n3[types.argsort(kind="stable")] = sites[
            types[order[source] % size].argsort(kind="stable")
        ]
        return x_n3 + rng.normal(0, 0.02 * spacing, x_n3.shape)


class Swap(Move):
    """Exchange the places of two unlike bodies: elements of an alloy, or an ion and a water."""

    def applies(self, bodies: Bodies) -> bool:
        return bodies.count > 2 and bool(bodies.types.any())

    def __call__(self, walker: Walker) -> Floats:
        bodies = walker.bodies
        first = walker.rng.integers(bodies.count)
        second = walker.rng.choice(np.flatnonzero(bodies.types != bodies.types[first]))
        centres = bodies.centres(walker.positions)
        # A little noise lets the quench break a symmetry that has become a saddle.
        shifts = walker.rng.normal(0, 0.01 * walker.spacing, centres.shape)
        shifts[[first, second]] += centres[[second, first]] - centres[[first, second]]
        return bodies.moved(walker.positions, shifts)


class Rotation(Move):
    """Turn some rigid molecules where they stand, by up to half a circle."""

    def applies(self, bodies: Bodies) -> bool:
        return bodies.count > 1 and bool(bodies.molecules)

    def __call__(self, walker: Walker) -> Floats:
        count, rng = len(walker.bodies.molecules), walker.rng
        chosen = rng.permutation(count) <= rng.integers(count)
        turns = walker.directions(count) * (chosen * rng.uniform(1, np.pi, count))[:, None]
        return walker.bodies.moved(walker.positions, np.zeros((walker.bodies.count, 3)), turns)


def default_moves() -> list[Move]:
    """Return the moves of a search that is given none; those that do not apply drop out."""
    return [Displacement(), SurfaceMove(2.0), Twist(0.3), Symmetrise(), Swap(2.0), Rotation()]


def usable(moves: list[Move] | None, bodies: Bodies) -> list[Move]:
    """Return those of the moves that apply to the cluster, after checking them."""
    moves = default_moves() if moves is None else moves
    for move in moves:
        if not isinstance(move, Move):
            raise InputError(f"{move!r:.60} is not a Move; see ase_pso.moves")
        positive(move.weight, f"the weight of {type(move).__name__}")
    chosen = [move for move in moves if move.applies(bodies)]
    if not chosen and bodies.count > 1:
        raise InputError("none of the moves applies to this cluster")
    return chosen
