"""Reference data as flat arrays: the geometry, computed once, and the weighted targets."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from operator import mul

import numpy as np
from ase.data import atomic_numbers

from ase_pso.arrays import Floats, Ints
from ase_pso.fitting.frame_sets import Part
from ase_pso.fitting.jacobian.fixed import ChargeResponse, Results
from ase_pso.fitting.jacobian.lattice import LatticeSums
from ase_pso.fitting.jacobian.molecular import MolecularBlock
from ase_pso.fitting.jacobian.shards import frame_size, listed, own_frames
from ase_pso.fitting.losses import SQUARED, Rows
from ase_pso.fitting.targets.rows import WeightedSums
from ase_pso.kernels.forces.angular import FullNeighborList
from ase_pso.kernels.jacobian.columns import Axes, Pairs
from ase_pso.kernels.jacobian.tabulated import Mesh, mesh_for
from ase_pso.potential.model import Model
from ase_pso.potential.terms.collection import Group, Terms, group_of
from ase_pso.potential.terms.function import EVERY
from ase_pso.references.frames import Reference
from ase_pso.runtime.progress import tracked
from ase_pso.runtime.ranks import ALONE, Ranks
from ase_pso.structure.neighbor_list import NeighborList, lengths

# A batch of candidates passes over one block at a time, which then stays in the processor's cache.
PAIRS_PER_BLOCK = 25_000
# The pairs of a group from which tables of their functions save time.
_WORTH_A_TABLE = 5_000


class Dataset:
    """A data set of reference frames, prepared as arrays for one model.

    Args:
        baseline: Energy by element that is taken off the references beforehand. The fitted
            offsets are then small, and total energies of any size lose no precision.
        plain: Let squares stand in for the other losses.
        shards: The ranks that divide the frames among them.
        lattice: The lattice sums, if the model has charges and the data are periodic.

    Attributes:
        blocks: Those of this rank. All else is about the whole data.
        work: The pairs and triplets that one evaluation goes through.
        shortest: The least distance in each group that has any pairs.
        closest_frame: The index of the frame that has it.
        spans: The least and the greatest distance of each group that is worth tabulating.
    """

    def __init__(
        self,
        model: Model,
        parts: Sequence[Part],
        baseline: Mapping[str, float],
        plain: bool = False,
        shards: Ranks = ALONE,
        lattice: LatticeSums | None = None,
    ) -> None:
        terms = lattice.terms if lattice else model.terms
        response = ChargeResponse(terms, model.parameters) if terms.charges else None
        # A force field has hundreds of columns, which take more room than its few pairs.
        width = len(model.parameters) // 20 if terms.has_valence else 0
        self._terms, self._response, self._lattice = terms, response, lattice
        self.blocks: list[Block] = []
        self.count, self.shards, self.has_sums = 0, shards, False
        self.targets: set[str] = set()
        self.squared = plain or all(part.loss is SQUARED for part in parts)
        everything = [reference for part in parts for reference in part.references]
        numbered = enumerate(own_frames(terms, everything, shards))
        for part in parts:
            sizes = {
                name: [len(r.results.get(name, ())) for r in part.references]
                for name in part.scales
            }
            self.count += sum(map(sum, sizes.values()))
            weights = [reference.weight for reference in part.references]
            if (
                part.loss.is_by_element("forces") and "forces" in sizes
            ):  # a mean over elements and frames
                sizes["forces"] = [
                    len(r.atoms.symbols.species()) * ("forces" in r.results)
                    for r in part.references
                ]
            sums = {name: math.fsum(map(mul, weights, sizes[name])) for name in sizes}
            totals = {name: total for name, total in sums.items() if total}
            self.targets |= totals.keys()
            # Every block gets the frame that its energies are relative to, as its last.
            last = [] if part.anchor is None else [listed(terms, part.anchor._replace(weight=0.0))]
            indices = [k for k, is_local in islice(numbered, len(part.references)) if is_local]
            pending, size = [], 0
            for done, k in enumerate(tracked(indices), start=1):
                pending.append(listed(terms, everything[k]))
                size += frame_size(pending[-1][1]) + width * len(everything[k].atoms)
                if size >= PAIRS_PER_BLOCK or done == len(indices):
                    self.blocks.append(Block(terms, pending + last, part, totals, baseline, plain))
                    self.blocks[-1].index_f = np.array(indices[done - len(pending) : done])
                    self._add_charges(self.blocks[-1], [frame for frame, _ in pending + last])
                    pending, size = [], 0
        self.work = sum(shards.gathered(sum(block.work for block in self.blocks)))
        self.shortest: dict[Group, float] = {}
        self.closest_frame: dict[Group, int] = {}
        for group in terms.reach:
            closest = min((block.closest(group) for block in self.blocks), default=(np.inf, 0))
            if (least := min(shards.gathered(closest)))[0] < np.inf:
                self.shortest[group], self.closest_frame[group] = least
        self.spans: dict[Group, tuple[float, float]] = {}
        for group in (g for g in terms.reach if {EVERY, *terms.hosts}.isdisjoint(g)):
            lists = [r_p for block in self.blocks if len(r_p := block.pairs[group].r_p)]
            summary_l3 = np.reshape([(len(r_p), r_p.min(), r_p.max()) for r_p in lists], (-1, 3))
            size_l, least_l, most_l = np.concatenate(shards.gathered(summary_l3)).T
            if size_l.sum() >= _WORTH_A_TABLE:
                self.spans[group] = least_l.min(), most_l.max()

    def _add_charges(self, block: "Block", frames: Sequence[Reference]) -> None:
        block.charges = self._response(frames) if self._response else []
        block.lattice = self._lattice(frames) if self._lattice else []

    def with_sums(self, sums: WeightedSums | None) -> "Dataset":
        """Return the data with these rows of crystal properties, in place of any earlier ones."""
        other = copy.copy(self)
        other.blocks = [block for block in self.blocks if block.sums is None]
        other.has_sums = sums is not None
        if sums is not None and self.shards.leads:
            frames = [Reference(atoms, {}, 0.0, "a measured crystal") for atoms in sums.structures]
            part = Part("", frames, 0.0, {}, SQUARED, None)
            block = Block(self._terms, [listed(self._terms, f) for f in frames], part, {}, {}, True)
            block.sums = sums
            self._add_charges(block, frames)
            other.blocks.append(block)
        return other

    def tabulated(self) -> "Dataset":
        """Return the data with a mesh for each of ``spans``. The rest of the geometry is shared."""
        other = copy.copy(self)
        other.blocks = [copy.copy(block) for block in self.blocks]
        for block in (block for block in other.blocks if block.sums is None):
            block.meshes = {g: mesh_for(block.pairs[g], *span) for g, span in self.spans.items()}
        return other

    def resampled(self, count_f: Ints) -> "Dataset":
        """Return the data with each frame counted so many times. The geometry is shared."""
        other = copy.copy(self)
        other.blocks = [block.resampled(count_f) for block in self.blocks]
        return other

    def joined(self, extra: "Dataset") -> "Dataset":
        """Return the data with those of some more energies, which every rank has whole."""
        other = copy.copy(self)
        other.blocks = self.blocks + (extra.blocks if self.shards.leads else [])
        other.spans = {}  # which the new distances may exceed
        other.squared, other.work = self.squared and extra.squared, self.work + extra.work
        return other

    def nearest_distances(self, groups: Iterable[Group]) -> Floats:
        """Return the distance to the nearest partner in ``groups``, for each atom that has one."""
        distances, groups = [np.zeros(0)], list(groups)
        for block in self.blocks:
            nearest_n = np.full(len(block.numbers), np.inf)
            for pairs in map(block.pairs.__getitem__, groups):
                np.minimum.at(nearest_n, pairs.i_p, pairs.r_p)
                np.minimum.at(nearest_n, pairs.j_p, pairs.r_p)
            distances.append(nearest_n[nearest_n < np.inf])
        return np.concatenate(self.shards.gathered(np.concatenate(distances)))


class Block:
    """A block of consecutive frames, whose atoms are numbered in one sequence.

    Attributes:
        rows: For each target.
        ratio_f: If energies are relative to the last frame, how much of it to take from each.
        count_sf: The atoms of each element in each frame.
        axes: For each virtual site, and under None for the ends that are real atoms.
        site_vectors: For each group with a virtual site, the ``arm_23p`` of ``add_site_pairs``.
        meshes: For the groups whose functions are to be interpolated from tables.
        full_list: The full neighbour list of the angular terms, if there are any.
        index_f: Of each frame in the whole data, but for a last one that others are relative to.
        charges: What multiplies each of the ``charge_products``.
        lattice: What multiplies each factor of the lattice sum.
        molecular: The geometry that the terms of a force field need.
        sums: If the frames are those of crystal properties, the rows that their energies make.
        fixed: What the terms without free parameters give, once a Problem has computed it.
    """

    def __init__(
        self,
        terms: Terms,
        frames: Sequence[tuple[Reference, NeighborList]],
        part: Part,
        totals: Mapping[str, float],
        baseline: Mapping[str, float],
        plain: bool,
    ) -> None:
        references, self._lists = zip(*frames, strict=True)
        self._topologies = [neighbors.topology for neighbors in self._lists]
        sizes = [len(reference.atoms) for reference in references]
        self._first_f = np.cumsum([0, *sizes[:-1]])
        self.frames = len(frames)
        self.index_f = np.zeros(0, dtype=int)
        self.charges: list[Results] = []
        self.lattice: list[Results] = []
        self.meshes: dict[Group, Mesh] = {}
        self.fixed: Results | None = None
        self.sums: WeightedSums | None = None
        self.numbers = np.concatenate([topology.numbers for topology in self._topologies])
        self.frame_n = np.repeat(np.arange(self.frames), sizes).astype(np.uint32)
        self.atoms_of = {
            name: np.flatnonzero(np.concatenate([t.has(name) for t in self._topologies])).astype(
                np.uint32
            )
            for name in terms.types
        }
        is_sn = [self.numbers == atomic_numbers[symbol] for symbol in terms.species]
        self.count_sf = np.array(
            [np.bincount(self.frame_n[is_n], minlength=self.frames) for is_n in is_sn]
        )
        self.pairs = {group: self._pairs(group) for group in terms.reach}
        self.axes: dict[str | None, Axes] = {
            None: Axes(np.zeros(0, int), np.zeros((0, 0), int), np.zeros((0, 3)), np.zeros(0))
        }
        for site in terms.hosts:
            self.axes[site] = self._axes(site)
        self.site_vectors = {
            g: self._site_vectors(g) for g in terms.reach if any(s in terms.hosts for s in g)
        }
        self.molecular = None
        if terms.has_valence:
            pairs = self.pairs.get((EVERY, EVERY))
            self.molecular = MolecularBlock(terms, self._topologies, pairs, "stress" in totals)
        del self._topologies, self._lists

        self.work = sum(len(pairs.r_p) for pairs in self.pairs.values())
        self.work += len(self.numbers) * len(terms.sums.valence_sums)
        if terms.angular_reach:
            self.full_list = self._full_list(terms)
            self.work += int((np.bincount(self.full_list.i_a) ** 2).sum() // 4)

        self.loss = SQUARED if plain else part.loss
        self.ratio_f = None if part.anchor is None else np.array(sizes) / sizes[-1]
        self.rows: dict[str, Rows] = {}
        for name, total in totals.items():
            frame_rows = [part.rows(name, reference, total, plain) for reference in references]
            self.rows[name] = Rows(*map(np.concatenate, zip(*frame_rows, strict=True)))
        if self.loss.is_by_element("forces") and "forces" in self.rows:  # number the norms
            key_n = 200 * self.frame_n + self.numbers
            self.rows["forces"].size_r[:] = np.unique(key_n, return_inverse=True)[1].repeat(3)
        # What each offset adds to each energy. Rounding must not leave a trace of one that cancels.
        self.offset_sf = self.relative(self.count_sf.astype(float)).round(9)
        if "energy" in self.rows:
            self.rows["energy"].target_r[:] -= [baseline[s] for s in terms.species] @ self.offset_sf

    def closest(self, group: Group) -> tuple[float, int]:
        """Return the least distance in a group, and the index of its frame."""
        pairs = self.pairs[group]
        r_p = pairs.r_p[: np.searchsorted(pairs.frame_p, len(self.index_f))]
        return (
            (float(r_p.min()), int(self.index_f[pairs.frame_p[r_p.argmin()]]))
            if len(r_p)
            else (np.inf, 0)
        )

    def frame_of_rows(self, name: str) -> Ints:
        if name == "forces":
            return self.frame_n.repeat(3)
        return np.arange(self.frames).repeat(6 if name == "stress" else 1)

    def resampled(self, count_f: Ints) -> "Block":
        other, repeats_f = copy.copy(self), np.append(count_f[self.index_f], 0)
        other.rows = {}
        for name, rows in self.rows.items():
            power = 1 if self.loss.is_by_element(name) else 0.5
            factor_r = repeats_f[self.frame_of_rows(name)] ** power
            other.rows[name] = rows._replace(weight_r=rows.weight_r * factor_r)
        return other

    def relative(self, energy_f: Floats) -> Floats:
        """Return energies, with the frames on the last axis, as the loss compares them."""
        return energy_f if self.ratio_f is None else energy_f - energy_f[..., -1:] * self.ratio_f

    def _full_list(self, terms: Terms) -> FullNeighborList:
        lists, start_ln, total = [], [], 0
        for species, reach in terms.angular_reach.items():
            group = group_of(species)
            pairs = self.pairs[group]
            ends = [(pairs.i_p, pairs.j_p, 1), (pairs.j_p, pairs.i_p, -1)]
            directed = [
                (i_p, j_p, np.column_stack([sign * pairs.unit_3p.T, pairs.r_p]))
                for (i_p, j_p, sign), label in zip(ends, group, strict=True)
                if label == species[0]
            ]
            i_a, j_a, vector_a4 = map(np.concatenate, zip(*directed, strict=True))
            order = np.lexsort([vector_a4[:, 3], i_a])
            order = order[vector_a4[order, 3] < reach]
            lists.append((i_a[order], j_a[order], vector_a4[order]))
            start_ln.append(total + np.searchsorted(i_a[order], np.arange(len(self.numbers) + 1)))
            total += len(order)
        return FullNeighborList(np.array(start_ln), *map(np.concatenate, zip(*lists, strict=True)))

    def _pairs(self, group: Group) -> Pairs:
        lists = [neighbors.groups[group] for neighbors in self._lists]
        vector_p3 = np.concatenate(
            [p.vectors(t.positions, t.cell) for p, t in zip(lists, self._topologies, strict=True)]
        )
        frame_p = np.repeat(np.arange(self.frames), [len(pairs.i_p) for pairs in lists])
        i_p, j_p = (
            np.concatenate([p[end] for p in lists]) + self._first_f[frame_p] for end in (0, 1)
        )
        r_p = lengths(vector_p3)
        return Pairs(
            i_p.astype(np.uint32),
            j_p.astype(np.uint32),
            frame_p.astype(np.uint32),
            r_p,
            np.ascontiguousarray(vector_p3.T / r_p),
        )

    def _axes(self, site: str) -> Axes:
        members = np.concatenate(
            [
                t.virtual_sites[site] + first
                for t, first in zip(self._topologies, self._first_f, strict=True)
            ]
        )
        x_n3 = np.concatenate([topology.positions for topology in self._topologies])
        sum_m3 = (x_n3[members[:, 1:]] - x_n3[members[:, :1]]).sum(axis=1)
        length_m = lengths(sum_m3)
        molecule_n = np.zeros(len(x_n3), dtype=int)
        molecule_n[members[:, 0]] = np.arange(len(members))
        members = np.column_stack([np.full(len(members), members.shape[1] - 1), members])
        return Axes(molecule_n, members, sum_m3 / length_m[:, None], length_m)

    def _site_vectors(self, group: Group) -> Floats:
        pairs = self.pairs[group]
        offset_23p = np.zeros((2, 3, len(pairs.r_p)))
        for end, label in enumerate(group):
            if label in self.axes:
                axes = self.axes[label]
                centre_p = pairs.j_p if end else pairs.i_p
                offset_23p[end] = (2 * end - 1) * axes.unit_m3[axes.molecule_n[centre_p]].T
        return offset_23p
