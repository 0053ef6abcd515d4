"""The trial moves of basin-hopping. A move takes a Walker and returns new positions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, positive
from ase_pso.kernels.shapes import coordination, fill_orbits
from ase_pso.structure.rigid_bodies import Bodies


@dataclass(frozen=True)
class Walker:
    """The state of one basin-hopping walker, as it is passed to a move.

    Attributes:
        positions: The positions in the present minimum, centred on the origin. Do not change them.
        bodies: Its rigid molecules and single atoms; ``bodies.moved`` shifts and turns them.
        spacing: The usual distance between neighbouring bodies, in Å.
        step_size: The present size of a displacement, in Å.
        rng: The random number generator. Use no other, because a restart repeats only this one.

    Example:
        The search passes a walker to each move, as this one shows.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> from ase_pso.moves import Displacement
        >>> argon = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).calculator()
        >>> atoms = random_cluster("Ar4", argon, rng=0)
        >>> class Verbose(Displacement):
        ...     def __call__(self, walker):
        ...         print(f"{walker.bodies.count} bodies, {walker.spacing:.2f} Å apart")
        ...         return super().__call__(walker)
        >>> search = FreeEnergyBasinHopping(atoms, 0, moves=[Verbose()], rng=0, logfile=None)
        >>> _ = search.run(2)  # the first step only quenches the start
        4 bodies, 3.82 Å apart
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
    """The base class of trial moves, which perturb a minimum before the next quench.

    At each step the search picks one move, with a probability in proportion to its ``weight``. A
    move acts on bodies, and a body is a single atom or a rigid molecule.

    Example:
        A move of your own finds the pentagonal bipyramid of seven Lennard-Jones atoms.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> from ase_pso.moves import Move
        >>> argon = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).calculator()
        >>> atoms = random_cluster("Ar7", argon, rng=0)
        >>> class Shake(Move):
        ...     def __call__(self, walker):
        ...         shifts = 0.4 * walker.spacing * walker.directions(walker.bodies.count)
        ...         return walker.bodies.moved(walker.positions, shifts)
        >>> search = FreeEnergyBasinHopping(atoms, 0, moves=[Shake()], rng=0, logfile=None)
        >>> _ = search.run(100)
        >>> search.best.point_group
        'D5h'
    """

    # Whether the search should tune its step size by how often this move finds a new minimum.
    uses_step_size = False

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = weight

    def applies(self, bodies: Bodies) -> bool:
        """Tell whether the move can do anything to this cluster."""
        return bodies.count > 1

    @abstractmethod
    def __call__(self, walker: Walker) -> Floats:
        """Return the trial positions, from which the next quench starts."""


class Displacement(Move):
    """A move that displaces every atom or rigid molecule at random.

    Each is shifted by up to the step size along each axis, and molecules are rotated in proportion.

    Example:
        This move alone finds the pentagonal bipyramid of seven Lennard-Jones atoms.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> from ase_pso.moves import Displacement
        >>> argon = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).calculator()
        >>> atoms = random_cluster("Ar7", argon, rng=0)
        >>> search = FreeEnergyBasinHopping(atoms, 0, moves=[Displacement()], rng=0, logfile=None)
        >>> _ = search.run(100)
        >>> search.best.point_group
        'D5h'
    """

    uses_step_size = True

    def __call__(self, walker: Walker) -> Floats:
        bodies = walker.bodies
        draws = walker.rng.uniform(-walker.step_size, walker.step_size, (bodies.size // 3, 3))
        turns = draws[bodies.count :] * (np.pi / walker.spacing)
        return bodies.moved(walker.positions, draws[: bodies.count], turns)


class SurfaceMove(Move):
    """A move that takes an atom or molecule with few neighbours to a vacant site with many.

    Example:
        This move alone finds the icosahedron of 13 Lennard-Jones atoms.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> from ase_pso.moves import SurfaceMove
        >>> argon = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).calculator()
        >>> atoms = random_cluster("Ar13", argon, rng=0)
        >>> search = FreeEnergyBasinHopping(atoms, 0, moves=[SurfaceMove()], rng=0, logfile=None)
        >>> _ = search.run(200)
        >>> search.best.point_group
        'Ih'
    """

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
    """A move that cuts the cluster by a random plane and rotates one side about the normal.

    Example:
        This move alone finds the icosahedron of 13 Lennard-Jones atoms.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> from ase_pso.moves import Twist
        >>> argon = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).calculator()
        >>> atoms = random_cluster("Ar13", argon, rng=0)
        >>> search = FreeEnergyBasinHopping(atoms, 0, moves=[Twist()], rng=0, logfile=None)
        >>> _ = search.run(200)
        >>> search.best.point_group
        'Ih'
    """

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
    """A move that rebuilds the cluster from one sector with a random symmetry element.

    The element is a mirror plane, a centre of inversion, or a 2- to 6-fold axis.

    The lowest minima are far more often symmetric than others are, and their funnels are narrow:
    Oakley, Johnston and Wales, Phys. Chem. Chem. Phys. 15, 3965 (2013). The quench is free to break
    the symmetry again.

    Example:
        This move alone finds the icosahedron of 13 Lennard-Jones atoms.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> from ase_pso.moves import Symmetrise
        >>> argon = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).calculator()
        >>> atoms = random_cluster("Ar13", argon, rng=0)
        >>> search = FreeEnergyBasinHopping(atoms, 0, moves=[Symmetrise()], rng=0, logfile=None)
        >>> _ = search.run(200)
        >>> search.best.point_group
        'Ih'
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
        # Candidate sites are tried from the centre outwards: first the atoms of the sector, then
        # the other atoms, then places beside any of them.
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
    """A move that exchanges two unlike atoms or molecules.

    These may be two elements of an alloy, or an ion and a water molecule.

    Example:
        In a copper icosahedron with one gold atom, the larger gold atom leaves the centre.

        >>> from ase.calculators.emt import EMT
        >>> from ase.cluster import Icosahedron
        >>> from ase_pso import FreeEnergyBasinHopping
        >>> from ase_pso.moves import Swap
        >>> atoms = Icosahedron("Cu", noshells=2)
        >>> atoms.symbols[0], atoms.calc = "Au", EMT()
        >>> search = FreeEnergyBasinHopping(atoms, 0, moves=[Swap()], rng=0, logfile=None)
        >>> _ = search.run(2)
        >>> search.best.point_group
        'C5v'
    """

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
    """A move that rotates some of the rigid molecules in place, each by up to 180°.

    Example:
        Two rigid Lennard-Jones dumbbells turn until they cross and form a tetrahedron.

        >>> from ase import Atoms
        >>> from ase_pso import FreeEnergyBasinHopping, models
        >>> from ase_pso.moves import Rotation
        >>> atoms = Atoms("Ar4", [(0, 0, 0), (3, 0, 0), (0, 4, 0), (3, 4, 1)])
        >>> atoms.calc = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).calculator()
        >>> search = FreeEnergyBasinHopping(
        ...     atoms, 0, moves=[Rotation()], rigid=[[0, 1], [2, 3]], rng=0, logfile=None
        ... )
        >>> _ = search.run(10)
        >>> search.best.point_group
        'D2d'
    """

    def applies(self, bodies: Bodies) -> bool:
        return bodies.count > 1 and bool(bodies.molecules)

    def __call__(self, walker: Walker) -> Floats:
        count, rng = len(walker.bodies.molecules), walker.rng
        chosen = rng.permutation(count) <= rng.integers(count)
        turns = walker.directions(count) * (chosen * rng.uniform(1, np.pi, count))[:, None]
        return walker.bodies.moved(walker.positions, np.zeros((walker.bodies.count, 3)), turns)


class BondRotation(Move):
    """A move that turns groups of a force field's molecules about bonds, or flaps a ring's corner.

    Example:
        This move alone finds both conformers of ethanol.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> from ase_pso.moves import BondRotation
        >>> atoms = random_cluster("(C2H6O)", models.force_field("(CH3CH2OH)").calculator())
        >>> search = FreeEnergyBasinHopping(atoms, 0, moves=[BondRotation()], rng=0, logfile=None)
        >>> _ = search.run(30)
        >>> sorted(minimum.point_group for minimum in search.thermodynamics().minima)
        ['C1', 'Cs']
    """

    def applies(self, bodies: Bodies) -> bool:
        return bool(bodies.rotors)

    def __call__(self, walker: Walker) -> Floats:
        rotors, rng, x_n3 = walker.bodies.rotors, walker.rng, walker.positions.copy()
        for k in rng.permutation(len(rotors))[: rng.geometric(0.6)]:
            (first, second), atoms, is_in_ring = rotors[k]
            axis, origin = x_n3[second] - x_n3[first], x_n3[first].copy()
            angle = rng.choice([-1, 1], 1) * rng.uniform(1.0, 1.8 if is_in_ring else np.pi)
            turn = _rotations(axis / np.linalg.norm(axis), angle)[0]
            x_n3[atoms] = origin + (x_n3[atoms] - origin) @ turn
        # A little noise lets the quench break a symmetry that has become a saddle.
        return x_n3 + rng.normal(0, 0.01, x_n3.shape)


def default_moves() -> list[Move]:
    """Return the default moves of a search. Those that do not apply are dropped later."""
    of_bodies = [Displacement(), SurfaceMove(2.0), Twist(0.3), Symmetrise(), Swap(2.0), Rotation()]
    return [*of_bodies, BondRotation(2.0)]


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
