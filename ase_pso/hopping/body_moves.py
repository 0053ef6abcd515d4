"""The moves that shift and turn single atoms and whole molecules."""

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.hopping.geometry import Geometry
from ase_pso.hopping.move import Move, Walker
from ase_pso.hopping.packings import coordination_numbers
from ase_pso.hopping.supported import Supported
from ase_pso.kernels.shapes import coordination, fill_orbits
from ase_pso.structure.neighbor_list import lengths
from ase_pso.structure.rigid_bodies import Bodies
from ase_pso.structure.symmetry import rotations_about


class Displacement(Move):
    """A move that displaces every atom or rigid molecule at random.

    Each is shifted by up to the step size along each axis, and molecules are rotated in proportion.
    On a support only the adsorbates move, and in a fixed cell only the atoms near a defect.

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
    _leaves_rough_surface = True

    def _suits(self, geometry: Geometry) -> bool:
        return (
            self.applies(geometry.parts) if geometry.is_free_cluster else len(geometry.mobile) > 0
        )

    def __call__(self, walker: Walker) -> Floats:
        bodies = walker.bodies
        draws = walker.rng.uniform(-walker.step_size, walker.step_size, (bodies.size // 3, 3))
        if not walker._space.is_free_cluster:
            active = walker._space.active(walker._structure, walker.spacing, walker.rng)
            draws *= np.isin(np.arange(len(draws)) % bodies.count, active)[:, None]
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

    def _suits(self, geometry: Geometry) -> bool:
        if geometry.is_free_cluster:
            return self.applies(geometry.parts)
        return geometry.pressure is None and len(geometry.mobile) > 0

    def __call__(self, walker: Walker) -> Floats:
        if isinstance(walker._space, Supported):
            return self._on_support(walker, walker._space)
        bodies, rng = walker.bodies, walker.rng
        centres = bodies.centres(walker.positions)
        neighbours = coordination_numbers(centres, walker.spacing)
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

    @staticmethod
    def _on_support(walker: Walker, geometry: Supported) -> Floats:
        bodies, rng, x_n3, mobile = walker.bodies, walker.rng, walker.positions, geometry.mobile
        neighbours = geometry.coordination(x_n3, walker.spacing)[mobile]
        body = mobile[np.argmin(neighbours + rng.exponential(1.5, len(mobile)))]
        centres, is_other = bodies.centres(x_n3), bodies.body_n != body
        centre_13, other_n3 = geometry.with_images(x_n3[is_other], centres[[body]])
        distance = min(lengths(other_n3 - centre_13).min(initial=np.inf), 1.5 * walker.spacing)
        # The best of a few places may be any kind of site, and the best of many is a deep hollow.
        tries = int(10 * 30 ** rng.random())
        if rng.random() < 0.5 and geometry.has_adsorbates:
            beside_k3 = x_n3[rng.integers(len(x_n3), size=tries)]
        else:
            beside_k3 = centres[geometry.defects(x_n3, walker.spacing, tries, rng)]
        places = beside_k3 + distance * walker.directions(tries)
        score = np.empty(tries)
        coordination(*geometry.with_images(x_n3, places), distance, score)
        shifts, turns = np.zeros_like(centres), np.zeros((len(bodies.molecules), 3))
        shifts[body] = places[np.argmax(score - 100 * ~geometry.is_on_top(places))] - centres[body]
        turns[body : body + 1] = rng.normal(0, 2.0, 3) * (rng.random() < 0.5)
        return bodies.moved(x_n3, shifts, turns)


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

    _leaves_rough_surface = True
    _needs_free_cluster = True

    def applies(self, bodies: Bodies) -> bool:
        return bodies.count > 3

    def __call__(self, walker: Walker) -> Floats:
        bodies, axis = walker.bodies, walker.directions(1)[0]
        height = bodies.centres(walker.positions) @ axis
        chosen = height >= np.sort(height)[int(bodies.count * walker.rng.uniform(0.5, 0.8))]
        turn = rotations_about(axis, walker.rng.uniform(0, 2 * np.pi, 1))[0]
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

    _leaves_rough_surface = True
    _needs_free_cluster = True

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
            group = rotations_about(axis, 2 * np.pi / n * np.arange(n))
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

    _exchanges_atoms = True

    def applies(self, bodies: Bodies) -> bool:
        return bodies.count > 2 and bool(bodies.types.any())

    def _suits(self, geometry: Geometry) -> bool:
        return self.applies(geometry.parts) and len(set(geometry.parts.types[geometry.mobile])) > 1

    def __call__(self, walker: Walker) -> Floats:
        bodies, rng, geometry = walker.bodies, walker.rng, walker._space
        centres, mobile = bodies.centres(walker.positions), geometry.mobile
        first = rng.choice(mobile)
        if isinstance(geometry, Supported) and geometry.pressure is None:
            first = geometry.defects(walker.positions, walker.spacing, 1, rng)[0]
        unlike = mobile[bodies.types[mobile] != bodies.types[first]]
        second = rng.choice(unlike)
        if geometry.is_free_cluster and rng.random() < 0.5:
            # Where one kind lies deeper than the other, two that do not follow suit are exchanged.
            depth_b = coordination_numbers(centres, walker.spacing)
            alike = np.flatnonzero(bodies.types == bodies.types[first])
            depth_b *= np.sign(depth_b[alike].mean() - depth_b[unlike].mean())
            first = alike[np.argmin(depth_b[alike] - rng.gumbel(0, 1, len(alike)))]
            second = unlike[np.argmax(depth_b[unlike] + rng.gumbel(0, 1, len(unlike)))]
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
        centres = walker.bodies.centres(walker.positions)[:count]
        # Mostly a few neighbours turn, for turning all of them keeps little of a good minimum.
        order = lengths(centres - centres[rng.integers(count)]).argsort().argsort()
        chosen = order < (count + 1) ** rng.random()
        turns = walker.directions(count) * (chosen * rng.uniform(1, np.pi, count))[:, None]
        return walker.bodies.moved(walker.positions, np.zeros((walker.bodies.count, 3)), turns)
