"""An evaluator that rebuilds its neighbour lists in place, with a compiled cell list.

This is several times faster than making a new evaluator.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.calculators.evaluators.grids import heights, make_grid
from ase_pso.calculators.evaluators.plain import (
    Evaluator,
    Listed,
    listing_radius,
    strain_between,
    stretch,
    with_images,
)
from ase_pso.calculators.force_field import ForceField
from ase_pso.kernels.forces.cell_list import renew_lists
from ase_pso.kernels.forces.evaluation import evaluate
from ase_pso.kernels.forces.sites import place_sites
from ase_pso.kernels.forces.system import System
from ase_pso.kernels.runtime.jit import direct
from ase_pso.potential.terms.collection import Terms
from ase_pso.potential.terms.function import BONDED, EVERY
from ase_pso.structure.neighbor_list import FEW_ATOMS, open_directions, periodic_cell
from ase_pso.structure.topology import Topology

SPARE = 1.2  # places for each pair
_STRETCH = 0.2  # a cell that has changed by more goes through the checks of a new evaluator


def box_around(atoms: Atoms, radius: float) -> Floats:
    """Return the cell, with open directions so long that no atom feels its images along them."""
    box = periodic_cell(atoms)
    if not atoms.pbc.all():
        directions = open_directions(box)
        extents = np.ptp(atoms.positions @ directions.T, axis=0)
        box[~atoms.pbc] = directions * (extents + 1.01 * radius)[:, None]
    return box


def suits_a_grid(field: ForceField, atoms: Atoms, skin: float) -> bool:
    """Say whether the atoms are many, and fill their box well enough for its bins to sort them."""
    radius = listing_radius(field.terms, skin)
    if len(atoms) <= FEW_ATOMS or not 0 < skin < radius < np.inf:
        return False
    if field.lattice is not None and not atoms.pbc.all():  # the grid could wrap a slab in two
        return False
    box = box_around(atoms, radius)
    is_dense = abs(np.linalg.det(box)) < len(atoms) * (2 * radius) ** 3
    return bool(is_dense and holds_molecules(field.terms, box))


def holds_molecules(terms: Terms, box: Floats) -> bool:
    """Say whether no molecule is longer than the box is high, as the cell list assumes."""
    return bool(terms.longest_molecule < heights(box).min())


class CellListEvaluator(Evaluator):
    """An evaluator that follows the atoms while its lists have capacity and no molecule changes.

    It starts as a plain evaluator with spare capacity. Kernels write in place: to the lists and
    positions that all of its systems share, and to the drift, which ``grid`` and ``_listed`` share.
    """

    def __init__(
        self,
        field: ForceField,
        atoms: Atoms,
        skin: float,
        spare: float = SPARE,
        earlier: Topology | None = None,
    ) -> None:
        self.field, self.skin, self._earlier = field, skin, earlier
        while True:
            self._make_room(atoms, spare)
            self._make_grid(atoms)
            if self.relist():
                break
            spare *= 1.5

    def _make_room(self, atoms: Atoms, spare: float) -> None:
        def room(pairs: int) -> int:
            return int(spare * (pairs + 1000))

        super().__init__(self.field, atoms, self.skin, room, self._earlier)
        self._lists["run_p"], self.builds = self.system.run_p[:0], 0

    def _make_grid(self, atoms: Atoms) -> None:
        terms, topology, system = self.terms, self.topology, self.system
        names = [*terms.types, *terms.hosts]
        label_n = np.zeros(len(atoms), dtype=int)
        for k, name in enumerate(terms.types):
            label_n[topology.has(name)] = k
        site_counts = [len(topology.members[host.formula]) for host in terms.hosts.values()]
        site_labels = np.repeat(np.arange(len(terms.types), len(names)), site_counts)
        lists, radii, bonded = [], [], []
        for k, (group, reach) in enumerate(terms.reach.items()):
            if group[1].startswith(BONDED):
                bonded.append(slice(*self.starts[k : k + 2]))
            else:
                ends = (-1 if label == EVERY else names.index(label) for label in group)
                lists.append((k, *ends, self.starts[k + 1]))
                radii.append(reach + self.skin)
        self.grid = grid = make_grid(
            box_around(atoms, self._radius),
            np.append(label_n, site_labels),
            np.append(topology.owners, system.site_rows[:, 1]),
            lists,
            np.array(radii),
            topology.connectivity.near_nk if terms.has_valence else None,
        )
        for pairs in bonded:
            system.image_p[pairs] = len(grid.images) // 2
        self._lists["images"] = grid.images.copy()
        self.system = with_images(
            system._replace(run_p=self._lists["run_p"]), self._lists["images"]
        )
        drift_n3 = grid.drift_s3[: len(atoms)]
        drift_n3[:] = self._listed.drift_n3
        self._listed = Listed(periodic_cell(atoms), grid.images, drift_n3, system.x_n3.copy())

    def relist(self) -> bool:
        """List the pairs at the positions in ``system``; return False if the lists overflow."""
        if len(self.system.site_rows):
            place_sites(self.system)
        if not self._renew():
            return False
        self._listed.x_n3[:] = self.system.x_n3
        self.builds += 1
        return True

    def scale(self, factor: float) -> None:
        """Scale the cell and its grid in place. The caller moves the atoms, and lists them anew."""
        grid, self._cell = self.grid, factor * self._cell
        for array in (grid.cell, grid.images, grid.drift_s3, self.system.images):
            array *= factor
        grid.inverse[:] /= factor

    def _renew(self) -> bool:
        system = self.system
        return renew_lists(
            self.grid, system.x_n3, system.groups, system.i_p, system.j_p, system.image_p
        )

    @cached_property
    def _evaluate(self) -> Callable[[System, bool, bool], float]:
        return direct(evaluate, self.system, True, True)

    def _short_range(self, want_virial: bool, want_energies: bool) -> float:
        return self._evaluate(self.system, want_virial, want_energies)

    def follow(self, atoms: Atoms) -> bool:
        if not self.has_the_atoms(atoms):
            return False
        if self._move(atoms):
            return True
        cell = periodic_cell(atoms)
        same_box = atoms.pbc.all() and np.array_equal(cell, self._listed.cell)
        is_known = (
            self._has_whole_molecules() if self.terms.has_valence else not self.terms.molecules
        )
        if same_box and is_known:
            return self.relist()
        if stretch(strain_between(self.topology.cell, cell)) > _STRETCH:
            return False
        now = Topology.of(self.terms, atoms, self.topology)
        if self.terms.has_valence and now.connectivity is not self.topology.connectivity:
            return False
        if not np.array_equal(now.owners, self.topology.owners):
            return False
        self.system.x_n3[: len(atoms)] = now.positions
        self._listed.drift_n3[:] = atoms.positions - now.positions
        if not same_box:
            if not suits_a_grid(self.field, atoms, self.skin):
                return False
            self._make_grid(atoms)
        return self.relist()
