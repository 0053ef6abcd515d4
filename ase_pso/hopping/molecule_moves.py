"""The moves within a flexible molecule, which keep its bonds."""

from collections.abc import Callable

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.hopping.move import Move, Walker
from ase_pso.structure.rigid_bodies import Bodies
from ase_pso.structure.symmetry import rotations_about

_TRIES = 12


def _turn(x_n3: Floats, atoms: list[int], origin: Floats, axis: Floats, angle: float) -> None:
    turn = rotations_about(axis / np.linalg.norm(axis), np.array([angle]))[0]
    x_n3[atoms] = origin + (x_n3[atoms] - origin) @ turn


def _without_clash(walker: Walker, propose: Callable[[], Floats]) -> Floats:
    """Propose structures until no atoms clash in one, or else return the one that clashes least."""
    bonding, least, best_n3 = walker._space.bonding, np.inf, walker.positions
    for _ in range(_TRIES):
        x_n3 = propose()
        if (clash := bonding.clash(x_n3, walker.cell) if bonding else -1.0) < least:
            least, best_n3 = clash, x_n3
        if least < 0:
            break
    # A little noise lets the quench break a symmetry that has become a saddle.
    return best_n3 + walker.rng.normal(0, 0.01, best_n3.shape)


class BondRotation(Move):
    """A move that turns groups of a flexible molecule about bonds, or flaps the corner of a ring.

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
        rotors, rng, bonding = walker.bodies.rotors, walker.rng, walker._space.bonding
        # Turning a methyl group seldom leads to another conformer.
        weights = np.array([0.1 if bonding and bonding.is_top(rotor) else 1.0 for rotor in rotors])

        def turned() -> Floats:
            x_n3 = walker.positions.copy()
            for k in np.argsort(rng.standard_exponential(len(rotors)) / weights)[
                : rng.geometric(0.55)
            ]:
                (first, second), atoms, is_in_ring = rotors[k]
                angle = rng.choice([-1, 1]) * rng.uniform(0.8, 1.8 if is_in_ring else np.pi)
                _turn(x_n3, atoms, x_n3[first].copy(), x_n3[second] - x_n3[first], angle)
            return x_n3

        return _without_clash(walker, turned)


class Inversion(Move):
    """A move that inverts an amine, or a stereocentre if the search allows chirality to change.

    Example:
        Inverting methylamine leads to the same minimum again.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> from ase_pso.moves import Inversion
        >>> atoms = random_cluster("(CH5N)", models.force_field("(H3CNH2)").calculator())
        >>> search = FreeEnergyBasinHopping(atoms, 0, moves=[Inversion()], rng=0, logfile=None)
        >>> _ = search.run(5)
        >>> [minimum.point_group for minimum in search.minima]
        ['Cs']
    """

    def applies(self, bodies: Bodies) -> bool:
        return bool(bodies.invertible)

    def __call__(self, walker: Walker) -> Floats:
        bonding, invertible = walker._space.bonding, walker.bodies.invertible
        assert bonding is not None

        def inverted() -> Floats:
            x_n3 = walker.positions.copy()
            centre, *ends = invertible[walker.rng.integers(len(invertible))]
            hinge = [m for m in bonding.graph.partners[centre] if m not in ends]
            bond_23 = x_n3[hinge] - x_n3[centre]
            bisector = (bond_23 / np.linalg.norm(bond_23, axis=1)[:, None]).sum(axis=0)
            # Half a turn about the bisector of the other two bonds takes each branch across them.
            for end in ends:
                branch = sorted(bonding.graph.reached(end, {centre}))
                _turn(x_n3, branch, x_n3[centre], bisector, np.pi)
            return x_n3

        return _without_clash(walker, inverted)
