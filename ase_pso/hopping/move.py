"""The base class of the trial moves of basin-hopping, and the state that a move is given."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.hopping.geometry import Geometry
from ase_pso.hopping.ordering import Ordering
from ase_pso.structure.rigid_bodies import Bodies


@dataclass(frozen=True)
class Walker:
    """The state of one basin-hopping walker, as it is passed to a move.

    Attributes:
        positions: The positions in the present minimum. A free cluster is centred on the origin.
        bodies: Its rigid molecules and single atoms; ``bodies.moved`` shifts and turns them.
        spacing: The usual distance between neighbouring bodies, in Å.
        step_size: The present size of a displacement, in Å.
        rng: The random number generator. Use no other, because a restart repeats only this one.
        cell: The present cell, with zeros for the directions that are not periodic.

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
    cell: Floats = field(default_factory=lambda: np.zeros((3, 3)))
    _geometry: Geometry | None = field(default=None, repr=False)
    _ordering: Ordering = field(default=Ordering(np.zeros(0)), repr=False)

    @property
    def _space(self) -> Geometry:
        return self._geometry or Geometry(self.bodies)

    @property
    def _structure(self) -> Floats:
        """The positions as the geometry takes them: with the cell, if that is variable."""
        is_variable = self._space.pressure is not None
        return np.vstack([self.positions, self.cell]) if is_variable else self.positions

    def directions(self, count: int) -> Floats:
        """Return random unit vectors."""
        vectors = self.rng.normal(size=(count, 3))
        return np.asarray(vectors / np.sqrt((vectors**2).sum(axis=1))[:, None])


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
    # Whether the move keeps nothing of the present structure, so that it is seldom accepted.
    _starts_anew = False
    # Whether a dynamic lattice search should mend the surface that the move leaves.
    _leaves_rough_surface = False
    # Whether the move only exchanges atoms, so that its result teaches the cost of that.
    _exchanges_atoms = False
    # Whether the move makes no sense beside fixed atoms or in a periodic cell.
    _needs_free_cluster = False

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = weight

    def applies(self, bodies: Bodies) -> bool:
        """Tell whether the move can do anything to this cluster."""
        return bodies.count > 1

    def _suits(self, geometry: Geometry) -> bool:
        if self._needs_free_cluster and not geometry.is_free_cluster:
            return False
        return self.applies(geometry.parts)

    @abstractmethod
    def __call__(self, walker: Walker) -> Floats:
        """Return the trial positions, from which the next quench starts.

        Atoms that are not to hop are put back afterwards. With a variable cell, three more rows may
        follow, which are the new cell.
        """
