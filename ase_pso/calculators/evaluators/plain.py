"""The basic evaluator, which applies a force field to a fixed neighbour list of any structure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats, Ints
from ase_pso.calculators.angular_plan import workspace_for
from ase_pso.calculators.ewald.equilibrated import EquilibratedLongRange
from ase_pso.calculators.ewald.long_range import LongRange
from ase_pso.calculators.expansions import with_own_workspace
from ase_pso.calculators.force_field import ForceField, table
from ase_pso.kernels.forces.angular import Angular, FullNeighborList
from ase_pso.kernels.forces.cell_list import approach
from ase_pso.kernels.forces.evaluation import evaluate
from ase_pso.kernels.forces.multipoles import Multipoles
from ase_pso.kernels.forces.sites import place_sites
from ase_pso.kernels.forces.system import System
from ase_pso.kernels.runtime.calling import BLOCK, VALUE
from ase_pso.kernels.runtime.simd import LANES, aligned_zeros
from ase_pso.potential.terms.collection import Terms, group_of
from ase_pso.structure.neighbor_list import NeighborList, periodic_cell
from ase_pso.structure.perception import given_topology
from ase_pso.structure.topology import Topology


class Listed(NamedTuple):
    """A snapshot of a structure at the time that its neighbour list was built."""

    cell: Floats
    images: Floats
    drift_n3: Floats  # what wrapping took from each position
    x_n3: Floats


class Evaluator:
    """An evaluator of a force field on one neighbour list, valid until atoms outrun the skin.

    Args:
        room: Gives the capacity of a list for so many pairs, if a kernel is to rebuild it.
        earlier: As in ``Topology.of``.

    Attributes:
        sites: For each virtual site, its index among the sites by the atom that it hangs on.
        starts: Where the list of each group starts, and where the last ends.
        builds: How often the lists have been made.
    """

    def __init__(
        self,
        field: ForceField,
        atoms: Atoms,
        skin: float,
        room: Callable[[int], int] = int,
        earlier: Topology | None = None,
    ) -> None:
        self.field, self.terms, self.skin, self.builds = field, field.terms, skin, 1
        self.topology = topology = Topology.of(field.terms, atoms, earlier)
        neighbors = NeighborList(field.terms, topology, skin)
        self._pbc, self._labels = atoms.pbc.copy(), given_topology(field.terms, atoms)
        self._cell, self._long_ranges = topology.cell, dict[ForceField, LongRange]()
        self._radius = listing_radius(field.terms, skin)

        site_rows: list[list[int]] = []
        self.sites: dict[str, Ints] = {}
        width = 2 + max((host.count for host in field.terms.hosts.values()), default=0)
        for site, host in field.terms.hosts.items():
            members = topology.members[host.formula]
            self.sites[site] = np.zeros(len(atoms), dtype=int)
            self.sites[site][members[:, 0]] = len(atoms) + len(site_rows) + np.arange(len(members))
            site_rows += [[host.count, *row] + [0] * (width - 2 - host.count) for row in members]

        lists = [neighbors.groups[group] for group in field.groups]
        sizes = np.array([len(pairs.i_p) for pairs in lists])
        self.starts = np.cumsum([0, *map(room, sizes)])
        groups = np.column_stack([self.starts[:-1], self.starts[:-1] + sizes])
        shifts, images = _number_images(np.concatenate([p.shift_p3 for p in lists]))
        i_p, j_p, image_p = np.zeros((3, self.starts[-1]), dtype=np.uint32)
        for group, pairs, (first, last), done in zip(
            field.groups, lists, groups, np.cumsum(sizes), strict=True
        ):
            for ends_p, label, index_p in zip((i_p, j_p), group, pairs, strict=False):
                ends_p[first:last] = self.sites[label][index_p] if label in self.sites else index_p
            image_p[first:last] = images[done - (last - first) : done]
        x_n3 = np.zeros((len(atoms) + len(site_rows), 3))
        x_n3[: len(atoms)] = topology.positions
        self._lists: dict[str, Any] = {
            "groups": groups,
            "site_rows": table(site_rows, width),
            "i_p": i_p,
            "j_p": j_p,
            "image_p": image_p,
            "images": shifts @ topology.cell,
            "run_p": np.zeros(0, dtype=np.int64) if atoms.pbc.any() else _runs(i_p, j_p),
            "x_n3": x_n3,
        }
        self.system = self.system_of(field)
        cell, drift_n3 = topology.cell, -topology.wrap_n3 @ topology.cell
        self._listed = Listed(cell, self.system.images.copy(), drift_n3, topology.positions)

    def system_of(self, field: ForceField) -> System:
        """Return these positions and lists under any field of the same terms."""
        numbers, sites = self.topology.numbers, len(self._lists["x_n3"])
        groups, capacity_g = self._lists["groups"], np.diff(self.starts)
        density_formulas = field.density_formulas.copy()
        slope_ends = np.cumsum([0, *capacity_g[density_formulas[:, 2]]])
        density_formulas[:, 6] = slope_ends[:-1]
        embedded = [np.flatnonzero(self.topology.has(s)) for _, s in field.embeddings]
        limits = np.cumsum([0, *map(len, embedded)])
        counts = [len(self.topology.members[host.formula]) for host in self.terms.hosts.values()]
        return System(
            **self._lists,
            constants=field.constants,
            acts_g=field.acts_g,
            pair_formulas=field.pair_formulas,
            density_formulas=density_formulas,
            embeddings=table(
                [[*form, *limits[k : k + 2]] for k, (form, _) in enumerate(field.embeddings)], 4
            ),
            embedded=np.concatenate([[], *embedded]).astype(np.uint32),
            site_distances=np.repeat(np.array([*field.site_distances.values()], float), counts),
            columns=aligned_zeros(6, LANES * (sites // LANES + 2)),
            x_n4=aligned_zeros(sites, 4),
            image_k4=aligned_zeros(len(self._lists["images"]), 4),
            gradient_n4=aligned_zeros(sites, 4),
            vector_t4=aligned_zeros(BLOCK, 4),
            gradient_n3=np.zeros((sites, 3)),
            energy_n=np.zeros(sites),
            virial=np.zeros(6),
            densities=np.zeros((len(embedded), len(numbers))),
            slopes=np.zeros(slope_ends[-1]),
            floor_g=np.zeros(len(capacity_g)),
            least_g=np.zeros(len(capacity_g)),
            extremes_k2=np.zeros((len(embedded), 2)),
            work=aligned_zeros(6, BLOCK + LANES),
            out=aligned_zeros(VALUE + 1, BLOCK),
            angular=_angular(field, groups, capacity_g, len(numbers)) if field.is_angular else None,
            charges=field.equilibration.laid_out(self.topology, self.starts[-1])
            if field.equilibration
            else None,
            molecular=field.molecular.laid_out(self.topology) if field.molecular else None,
        )

    def evaluate(self, want_virial: bool, want_energies: bool) -> float:
        """Return the energy, and leave the rest in ``system``."""
        energy = self._short_range(want_virial, want_energies)
        return self.completed(self.field, self.system, energy, want_virial, want_energies)

    def evaluate_under(self, field: ForceField, system: System) -> float:
        """Return the energy of a system from ``system_of``, and leave its virial in it."""
        return self.completed(field, system, evaluate(system, True, False), True, False)

    def _short_range(self, want_virial: bool, want_energies: bool) -> float:
        return evaluate(self.system, want_virial, want_energies)

    def long_range(self, field: ForceField) -> LongRange | None:
        if field.lattice is None:
            is_ready = field.terms.periodic is field.terms or not self._pbc.any()
            assert is_ready, "in a periodic cell, the charges must have become a lattice sum"
        elif field not in self._long_ranges:
            kind = LongRange if field.equilibration is None else EquilibratedLongRange
            excluded = None
            if field.terms.has_valence:  # the kernel of a non-bonded term sees to them itself
                near_pairs = self.topology.connectivity.near_pairs
                excluded = near_pairs[:0] if field.terms.non_bonded else near_pairs
            self._long_ranges[field] = kind(*field.lattice, self.topology, self.sites, excluded)
        return self._long_ranges.get(field)

    def completed(
        self,
        field: ForceField,
        system: System,
        energy: float,
        want_virial: bool,
        want_energies: bool,
    ) -> float:
        """Add the long range of a lattice sum to the force kernel's results; return the energy."""
        if (long_range := self.long_range(field)) is None:
            return energy
        return long_range.complete(system, self._cell, energy, want_virial, want_energies)

    def follow(self, atoms: Atoms) -> bool:
        """Move to the positions and cell of ``atoms``; return False if a new list is needed."""
        return self.has_the_atoms(atoms) and self._move(atoms)

    def has_the_atoms(self, atoms: Atoms) -> bool:
        """Say whether only the positions and the cell can differ."""
        return (
            atoms.numbers.tobytes() == self.topology.numbers.tobytes()
            and atoms.pbc.tobytes() == self._pbc.tobytes()
            and given_topology(self.terms, atoms) == self._labels
        )

    def _move(self, atoms: Atoms) -> bool:
        """Take on the positions and the cell, and say whether the lists still serve."""
        listed, skin = self._listed, self.skin
        if self.field.lattice is not None:
            self._cell = periodic_cell(atoms)
        if (atoms.cell.array != listed.cell)[self._pbc].any():
            # Compare with the old structure carried along by the strain, which takes its own share
            # of the skin: it shortens no distance by more than its least singular value.
            strain = strain_between(listed.cell, periodic_cell(atoms))
            skin -= self._radius * stretch(strain)
            listed = Listed(*(vectors @ strain for vectors in listed))
        self.system.images[:] = listed.images
        np.subtract(atoms.positions, listed.drift_n3, out=self.system.x_n3[: len(atoms)])
        if len(listed.x_n3) > len(atoms):
            place_sites(self.system)
        moved = approach(self.system.x_n3, listed.x_n3)
        if self.terms.templates and self._radius == np.inf:  # all pairs are listed
            return not np.isnan(moved) and self._has_whole_molecules()
        return moved <= skin

    def _has_whole_molecules(self) -> bool:
        x_n3, no_cell = self.system.x_n3, np.zeros((3, 3))
        return self.topology.connectivity.is_intact(x_n3, no_cell)


def with_images(system: System, images: Floats) -> System:
    """Return a system with another table of lattice vectors."""
    return system._replace(images=images, image_k4=aligned_zeros(len(images), 4))


def listing_radius(terms: Terms, skin: float) -> float:
    """Return the greatest distance of two atoms that are listed, or whose virtual sites are."""
    site_offsets = 2 * max((host.radius for host in terms.hosts.values()), default=0.0)
    return max(terms.reach.values(), default=0.0) + site_offsets + skin


def strain_between(old_cell: Floats, new_cell: Floats) -> Floats:
    """Return the map from one to the other, which leaves open directions alone."""
    return np.eye(3) + np.linalg.pinv(old_cell) @ (new_cell - old_cell)


def stretch(strain: Floats) -> float:
    """Return the greatest share by which it changes a length."""
    return float(abs(1 - np.linalg.svd(strain, compute_uv=False)).max())


def _angular(field: ForceField, groups: Ints, pairs_g: Ints, atoms: int) -> Angular:
    wanted = field.terms.angular_reach
    lists = table(
        [
            [
                field.groups.index(group_of(neighbor_pair)),
                *(label == neighbor_pair[0] for label in group_of(neighbor_pair)),
            ]
            for neighbor_pair in wanted
        ],
        3,
    )
    most = int(pairs_g[lists[:, 0]] @ lists[:, 1:].sum(axis=1))
    i_a, j_a = np.zeros((2, most), dtype=np.uint32)
    return Angular(
        field.plan,
        field.reach_s,
        lists,
        np.array(list(wanted.values())),
        groups[None],
        np.array([0, atoms]),
        np.zeros(pairs_g.max() + 1, dtype=np.uint32),
        FullNeighborList(
            np.zeros((len(lists), atoms + 1), dtype=np.int64), i_a, j_a, np.zeros((most, 4))
        ),
        workspace_for(field.plan, 1, atoms, most, True),
        field.expansions and with_own_workspace(field.expansions),
        _multipoles(field, most) if field.multipoles else None,
    )


def _multipoles(field: ForceField, entries: int) -> Multipoles:
    tables = table(field.multipoles, 3), table(field.multipole_formulas, 3)
    workspace = np.zeros((entries, 2)), np.zeros((3, 4)), np.zeros(BLOCK)
    return Multipoles(*tables, *workspace, np.zeros((VALUE + 1, BLOCK)))


def _runs(i_p: Ints, j_p: Ints) -> Ints:
    """Return ``System.run_p``, if the runs are long enough to pay."""
    ends = np.append(np.flatnonzero((np.diff(i_p) != 0) | (np.diff(j_p) != 1)) + 1, len(i_p))
    if len(i_p) < 5 * len(ends):
        return np.zeros(0, dtype=np.int64)
    return np.repeat(ends, np.diff(ends, prepend=0)) - np.arange(len(i_p))


def _number_images(shift_p3: Ints) -> tuple[Floats, Ints]:
    """Return a table of cell shifts, and the row of each pair in it."""
    far = np.array([abs(shift_p3[:, k]).max(initial=0) for k in range(3)])
    sides = 2 * far + 1
    shifts = np.indices(tuple(sides)).reshape(3, -1).T - far
    x, y, z = (shift_p3[:, k] + far[k] for k in range(3))
    return shifts.astype(float), ((x * sides[1] + y) * sides[2] + z).astype(np.uint32)
