"""The moves that follow the bonds within molecules, and the hydrogen bonds between them."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from ase_pso.arrays import Floats
from ase_pso.hopping.body_moves import Rotation
from ase_pso.hopping.move import Move, Walker
from ase_pso.structure.rigid_bodies import Bodies
from ase_pso.structure.symmetry import rotations_about

_TRIES = 12
_HYDROGEN_BOND, _COVALENT = 2.5, 1.4  # Å, the longest distances from a hydrogen atom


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


class HydrogenBondReversal(Move):
    """A move that reverses a ring or a chain of hydrogen bonds, by turning its molecules in place.

    The cage of a water cluster has a great many arrangements of its protons, and turning molecules
    at random seldom leads from one to another. Without such a chain, the move is a Rotation.

    Example:
        This move alone finds the ring of four waters in which all the bonds run the same way.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> from ase_pso.moves import HydrogenBondReversal
        >>> atoms = random_cluster("(H2O)4", models.tip4p().calculator(), rng=0)
        >>> moves = [HydrogenBondReversal()]
        >>> search = FreeEnergyBasinHopping(atoms, 0, moves=moves, rng=0, logfile=None)
        >>> _ = search.run(60)
        >>> search.best.point_group
        'S4'
    """

    _needs_free_cluster = True

    def applies(self, bodies: Bodies) -> bool:
        return sum(1 in bodies.numbers[members] for members in bodies.molecules) > 2

    def __call__(self, walker: Walker) -> Floats:
        bodies, rng, x_n3 = walker.bodies, walker.rng, walker.positions.copy()
        hydrogens = np.flatnonzero(bodies.numbers == 1)
        polar = np.flatnonzero(np.isin(bodies.numbers, (7, 8, 9, 16, 17)))
        if not len(polar):
            return Rotation()(walker)
        distance_hp = cdist(x_n3[hydrogens], x_n3[polar])
        is_own_hp = bodies.body_n[hydrogens, None] == bodies.body_n[polar]
        own_hp, other_hp = (np.where(one, distance_hp, np.inf) for one in (is_own_hp, ~is_own_hp))
        donor_h = np.where(own_hp.min(axis=1) < _COVALENT, polar[own_hp.argmin(axis=1)], -1)
        acceptor_h = np.where(
            other_hp.min(axis=1) < _HYDROGEN_BOND, polar[other_hp.argmin(axis=1)], -1
        )

        # Follow the bonds from donor to acceptor, to the end of a ring or to a free hydrogen.
        chain, used = [int(rng.choice(polar))], list[int]()
        while chain[-1] not in chain[:-1] and chain[-1] >= 0:
            if not len(choices := np.flatnonzero(donor_h == chain[-1])):
                break
            bonded = choices[acceptor_h[choices] >= 0]
            used.append(int(rng.choice(bonded if len(bonded) and rng.random() < 0.7 else choices)))
            chain.append(int(acceptor_h[used[-1]]))
        first = chain.index(chain[-1]) if chain[-1] in chain[:-1] else 0
        if len(used) - first < 2:
            return Rotation()(walker)
        for k in range(first, len(used)):
            donor, hydrogen = chain[k], hydrogens[used[k]]
            target = chain[k - 1] if k > first else chain[-2] if chain[-1] == donor else None
            old = x_n3[hydrogen] - x_n3[donor]
            new = x_n3[donor] if target is None else walker.positions[target] - x_n3[donor]
            # It turns about its other bond to a hydrogen, which so stays as it is.
            others = np.setdiff1d(hydrogens[donor_h == donor], hydrogen)
            axis = x_n3[others[0]] - x_n3[donor] if len(others) else np.cross(old, new) + 1e-9
            axis /= np.linalg.norm(axis)
            angle = np.arctan2(axis @ np.cross(old, new), old @ new - (old @ axis) * (new @ axis))
            _turn(
                x_n3, bodies.members[bodies.body_n[donor]].tolist(), x_n3[donor].copy(), axis, angle
            )
        return x_n3
