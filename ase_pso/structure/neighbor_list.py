"""Neighbour lists: which pairs interact in a structure. The calculator and the fit share them."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import vesin
from ase import Atoms

from ase_pso.arrays import Floats, Ints
from ase_pso.errors import InputError
from ase_pso.potential.terms.collection import Group, Terms
from ase_pso.potential.terms.function import BONDED
from ase_pso.runtime.threads import memory_limit

if TYPE_CHECKING:
    from ase_pso.structure.topology import Topology

MAX_PAIRS = 100_000_000
_BYTES_TO_LIST = 200  # for each pair, at the peak of building one structure's list
# Below this many atoms, listing all pairs of a cluster is faster than sorting them into cells.
FEW_ATOMS = 64


class PairList(NamedTuple):
    """A half neighbour list, with each pair once. A pair's vector is x[j] − x[i] + shift @ cell."""

    i_p: Ints
    j_p: Ints
    shift_p3: Ints

    def take(self, index: np.ndarray) -> "PairList":
        return PairList(self.i_p[index], self.j_p[index], self.shift_p3.take(index, axis=0))

    def between(
        self, is_first: np.ndarray, is_second: np.ndarray, once: bool = False
    ) -> "PairList":
        """Return the pairs from the first atoms to the second, in both directions or ``once``."""
        if once and is_first.all():
            return self
        forward = self.take(np.flatnonzero(is_first[self.i_p] & is_second[self.j_p]))
        if once:
            return forward
        back = self.take(np.flatnonzero(is_second[self.i_p] & is_first[self.j_p]))
        return PairList(
            np.concatenate([forward.i_p, back.j_p]),
            np.concatenate([forward.j_p, back.i_p]),
            np.concatenate([forward.shift_p3, -back.shift_p3]),
        )

    def vectors(self, x_n3: Floats, cell: Floats) -> Floats:
        vector_p3 = x_n3.take(self.j_p, axis=0) - x_n3.take(self.i_p, axis=0)
        return vector_p3 + self.shift_p3.astype(float) @ cell if cell.any() else vector_p3


def lengths(vector_p3: Floats) -> Floats:
    return np.sqrt(np.einsum("pk,pk->p", vector_p3, vector_p3))


def periodic_cell(atoms: Atoms) -> Floats:
    """Return the cell, with zeros for the directions that are not periodic."""
    cell = atoms.cell.array * atoms.pbc[:, None]
    if not (np.isfinite(atoms.positions).all() and np.isfinite(cell).all()):
        raise InputError("a position or the cell is NaN or infinite")
    if atoms.pbc.any() and np.linalg.matrix_rank(cell, tol=1e-6) < atoms.pbc.sum():
        raise InputError("the structure is periodic, but its cell is missing or flat")
    return cell


def open_directions(cell: Floats) -> Floats:
    """Return a unit vector for each zero row of a cell, at right angles to all the others."""
    periodic = cell.any(axis=1)
    return np.linalg.svd(cell[periodic])[2][periodic.sum() :] if periodic.any() else np.eye(3)


def pairs_within(x_n3: Floats, cell: Floats, radius: float) -> PairList:
    """List the pairs closer than ``radius``; for a small cluster, simply all pairs."""
    periodic = cell.any(axis=1)
    count = len(x_n3)
    if not periodic.any() and (count <= FEW_ATOMS or radius == np.inf):
        _check_size(count * (count - 1) / 2, radius)
        i_p, j_p = np.nonzero(np.arange(count)[:, None] > np.arange(count))
        return PairList(i_p, j_p, np.zeros((len(i_p), 3), dtype=np.int32))
    if radius == np.inf:
        raise InputError("a periodic structure needs a potential with a cutoff; this one has none")
    box = np.zeros((3, 3))
    if periodic.any():
        vectors = cell[periodic]
        dimensions = len(vectors)
        ball = (2.0, np.pi, 4 * np.pi / 3)[dimensions - 1] * radius**dimensions
        images = ball / np.sqrt(np.linalg.det(vectors @ vectors.T))
        # Along an open direction atoms may be far apart, so only their own images are certain.
        _check_size(count * images * (count if dimensions == 3 else 1) / 2, radius)
        box[periodic] = vectors
        box[~periodic] = open_directions(cell)
    if count == 0:
        return PairList(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 3), np.int32))
    finder = vesin.NeighborList(cutoff=radius, full_list=False, n_threads=1)
    i_p, j_p, shift_p3 = finder.compute(x_n3, box, periodic.tolist(), "ijS")
    return PairList(i_p.astype(np.intp), j_p.astype(np.intp), shift_p3)


def _check_size(pairs: float, radius: float) -> None:
    most = min(MAX_PAIRS, memory_limit() / _BYTES_TO_LIST)
    if pairs > most:
        within = "without a cutoff" if radius == np.inf else f"within {radius:g} Å"
        raise InputError(
            f"about {pairs:.1e} pairs {within}, more than the limit of {most:.0e}; "
            "check the cutoff and the cell, and that both are in Å"
        )


class NeighborList:
    """The neighbour list of one structure: the pairs that the terms of a potential act on.

    Attributes:
        topology: Whose positions, with whole molecules, the pairs refer to.
        groups: The pairs for each key of ``terms.reach``, with i of the first label. A virtual site
            is listed under the index of its centre, out to any distance that it could reach.
    """

    def __init__(self, terms: Terms, topology: "Topology", skin: float = 0.0) -> None:
        self.topology, x_n3, cell = topology, topology.positions, topology.cell
        terms = terms.periodic if cell.any() else terms
        radii = {
            group: reach + skin + sum(terms.hosts[s].radius for s in group if s in terms.hosts)
            for group, reach in terms.reach.items()
        }
        bonded = {group for group in radii if group[1].startswith(BONDED)}
        longest = max((radii[group] for group in radii.keys() - bonded), default=1.0)
        pairs = pairs_within(x_n3, cell, longest)
        if terms.has_valence:
            is_near = topology.connectivity.are_near(pairs.i_p, pairs.j_p)
            pairs = pairs.take(np.flatnonzero(~is_near | pairs.shift_p3.any(axis=1)))
        elif len(topology.bonds):  # in a molecule AXₙ, every pair is an exclusion
            owner_n = topology.owners
            apart = (owner_n[pairs.i_p] != owner_n[pairs.j_p]) | pairs.shift_p3.any(axis=1)
            pairs = pairs.take(np.flatnonzero(apart))
        self.groups: dict[Group, PairList] = {}
        for group, radius in radii.items():
            is_first, is_second = (topology.has(label.lstrip(BONDED)) for label in group)
            if group in bonded:
                i_b, j_b = topology.bonds.T
                is_meant = is_first[i_b] & is_second[j_b]
                no_shift = np.zeros((is_meant.sum(), 3), dtype=np.int32)
                self.groups[group] = PairList(i_b[is_meant], j_b[is_meant], no_shift)
                continue
            chosen = pairs.between(is_first, is_second, once=group[0] == group[1])
            if radius < longest:
                chosen = chosen.take(np.flatnonzero(lengths(chosen.vectors(x_n3, cell)) < radius))
            self.groups[group] = chosen
