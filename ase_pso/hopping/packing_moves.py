"""The moves for close-packed clusters of atoms, such as those of metals and noble gases."""

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.hopping.body_moves import SurfaceMove, Swap, Symmetrise
from ase_pso.hopping.move import Move, Walker
from ase_pso.hopping.ordering import MOST_ELEMENTS
from ase_pso.hopping.packings import by_burial, contacts_in, grown, is_close_packed, rearranged
from ase_pso.structure.rigid_bodies import Bodies

_TRIES = 2  # packings, of which the one with the most contacts is quenched


class _PackingMove(Move):
    _needs_free_cluster = True

    def applies(self, bodies: Bodies) -> bool:
        return bodies.count > 7 and not bodies.molecules


class LatticeSearch(_PackingMove):
    """A move that rearranges many surface atoms at once, by a dynamic lattice search.

    The lattice is the atoms and the hollows between them. Its occupation is annealed for the most
    contacts, with no call of the calculator. A cluster that is not close-packed gets a SurfaceMove.

    Example:
        This move alone finds the icosahedron of 13 Lennard-Jones atoms.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> from ase_pso.moves import LatticeSearch
        >>> argon = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).calculator()
        >>> atoms = random_cluster("Ar13", argon, rng=0)
        >>> search = FreeEnergyBasinHopping(atoms, 0, moves=[LatticeSearch()], rng=0, logfile=None)
        >>> _ = search.run(50)
        >>> search.best.point_group
        'Ih'
    """

    def __call__(self, walker: Walker) -> Floats:
        if is_close_packed(walker.positions, walker.spacing):
            x_n3, gain = rearranged(walker.positions, walker.spacing, walker.rng)
            if gain > -np.inf:
                return x_n3
        return SurfaceMove()(walker)


class Growth(_PackingMove):
    """A move that grows a new cluster from its centre, orbit by orbit, in a random point group.

    It reaches the narrow funnels of symmetric packings, which a walk seldom enters. The elements of
    an alloy keep their order from the core to the surface. A cluster that is not close-packed gets
    Symmetrise instead.

    Example:
        This move alone finds the truncated octahedron of 38 Lennard-Jones atoms.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> from ase_pso.moves import Growth
        >>> argon = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).calculator()
        >>> atoms = random_cluster("Ar38", argon, rng=0)
        >>> search = FreeEnergyBasinHopping(atoms, 0, moves=[Growth()], rng=0, logfile=None)
        >>> _ = search.run(100)
        >>> search.best.point_group
        'Oh'
    """

    _starts_anew = _leaves_rough_surface = True

    def __call__(self, walker: Walker) -> Floats:
        x_n3, spacing, rng = walker.positions.copy(), walker.spacing, walker.rng
        tries = _TRIES * is_close_packed(x_n3, spacing)
        packings = [one for _ in range(tries) if (one := grown(len(x_n3), rng)) is not None]
        if not packings:
            return Symmetrise()(walker)
        best_n3 = max(packings, key=lambda packing: contacts_in(packing, 1.0))
        x_n3[by_burial(x_n3, spacing)] = spacing * best_n3[by_burial(best_n3, 1.0)]
        ordered_n3 = walker._ordering.annealed(x_n3, walker.bodies.kind_n, spacing, rng)
        return x_n3 if ordered_n3 is None else ordered_n3


class Reordering(_PackingMove):
    """A move that exchanges many atoms of an alloy cluster at once.

    It anneals a cluster expansion, which the walker fits to the exchanges that it has tried. Until
    there are enough of those, the move is a Swap.

    Example:
        Silver leaves the centre of an icosahedron to copper.

        >>> from ase.calculators.emt import EMT
        >>> from ase.cluster import Icosahedron
        >>> from ase_pso import FreeEnergyBasinHopping
        >>> from ase_pso.moves import Reordering
        >>> atoms = Icosahedron("Cu", noshells=2)
        >>> atoms.symbols[0], atoms.calc = "Ag", EMT()
        >>> search = FreeEnergyBasinHopping(atoms, 0, moves=[Reordering()], rng=0, logfile=None)
        >>> _ = search.run(2)
        >>> search.best.point_group
        'C5v'
    """

    _exchanges_atoms = True

    def applies(self, bodies: Bodies) -> bool:
        return super().applies(bodies) and 0 < bodies.kind_n.max() < MOST_ELEMENTS

    def __call__(self, walker: Walker) -> Floats:
        rng, spacing = walker.rng, walker.spacing
        x_n3 = walker._ordering.annealed(walker.positions, walker.bodies.kind_n, spacing, rng)
        return Swap()(walker) if x_n3 is None else x_n3 + rng.normal(0, 0.01 * spacing, x_n3.shape)
