"""The moves for adsorbates on a slab, and for a crystal with a variable cell."""

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.hopping.crystal import Crystal
from ase_pso.hopping.geometry import Geometry
from ase_pso.hopping.move import Move, Walker
from ase_pso.hopping.supported import Supported
from ase_pso.properties.crystals.deformation import strain_matrix
from ase_pso.structure.rigid_bodies import Bodies
from ase_pso.structure.symmetry import rotations_about


class Slide(Move):
    """A move that shifts all the adsorbates of a slab along it, and turns them, as one.

    Example:
        An atom that starts on top of another finds both kinds of hollow on a (111) surface.

        >>> from ase.build import add_adsorbate, fcc111
        >>> from ase.constraints import FixAtoms
        >>> from ase_pso import FreeEnergyBasinHopping, models
        >>> from ase_pso.moves import Slide
        >>> atoms = fcc111("Cu", (3, 3, 2), vacuum=8.0)
        >>> add_adsorbate(atoms, "Cu", 2.3, "ontop")
        >>> atoms.set_constraint(FixAtoms(range(18)))
        >>> atoms.calc = models.published("sutton-chen-copper").calculator()
        >>> search = FreeEnergyBasinHopping(atoms, 0, moves=[Slide()], rng=0, logfile=None)
        >>> _ = search.run(10)
        >>> [minimum.point_group for minimum in search.minima]
        ['C3v', 'C3v']
    """

    def applies(self, bodies: Bodies) -> bool:
        return False  # to a free cluster

    def _suits(self, geometry: Geometry) -> bool:
        is_slab = isinstance(geometry, Supported) and geometry.normal is not None
        return is_slab and geometry.has_adsorbates and len(geometry.mobile) > 0

    def __call__(self, walker: Walker) -> Floats:
        geometry, rng, x_n3 = walker._space, walker.rng, walker.positions.copy()
        assert isinstance(geometry, Supported) and geometry.normal is not None
        normal, chosen = geometry.normal, np.isin(walker.bodies.body_n, geometry.mobile)
        axis = normal if rng.random() < 0.7 else walker.directions(1)[0]
        turn, centre = (
            rotations_about(axis, rng.uniform(0, 2 * np.pi, 1))[0],
            x_n3[chosen].mean(axis=0),
        )
        moved_n3 = (x_n3[chosen] - centre) @ turn + centre + rng.normal(0, walker.spacing, 3)
        lift = (x_n3[chosen] @ normal).min() - (moved_n3 @ normal).min() + 0.1 * walker.spacing
        x_n3[chosen] = moved_n3 + lift * normal
        return x_n3


class Strain(Move):
    """A move that deforms a variable cell at random, at constant volume, and rattles its atoms.

    Example:
        Two copper atoms that start as a bcc crystal end as a close-packed one.

        >>> from ase.build import bulk
        >>> from ase_pso import FreeEnergyBasinHopping, models
        >>> from ase_pso.moves import Strain
        >>> atoms = bulk("Cu", "bcc", a=2.9, cubic=True)
        >>> atoms.calc = models.published("sutton-chen-copper").calculator()
        >>> search = FreeEnergyBasinHopping(
        ...     atoms, 0, pressure_GPa=0, moves=[Strain()], rng=0, logfile=None
        ... )
        >>> _ = search.run(10)
        >>> search.best.space_group in ("Fm-3m", "P6_3/mmc")
        True
    """

    def applies(self, bodies: Bodies) -> bool:
        return False  # to a free cluster

    def _suits(self, geometry: Geometry) -> bool:
        return isinstance(geometry, Crystal)

    def __call__(self, walker: Walker) -> Floats:
        geometry, rng, bodies = walker._space, walker.rng, walker.bodies
        assert isinstance(geometry, Crystal)
        strain = rng.normal(0, rng.uniform(0.1, 0.4), 6)
        strain[:3] -= strain[:3].mean()
        rattled_n3 = bodies.moved(
            walker.positions, rng.normal(0, 0.1 * walker.spacing, (bodies.count, 3))
        )
        return geometry.in_cell(
            np.vstack([rattled_n3, walker.cell]), walker.cell @ strain_matrix(strain)
        )
