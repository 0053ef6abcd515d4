"""The geometry of a structure with fixed atoms or a fixed cell: a support, or a defect."""

from itertools import product

import numpy as np
from ase import Atoms
from scipy.linalg import null_space

from ase_pso.arrays import Bools, Floats, Ints
from ase_pso.hopping.bonding import Bonding
from ase_pso.hopping.geometry import NEAREST, OVERLAP, Geometry, Scales, Symmetry
from ase_pso.hopping.slabs import filled_cell, surface_normal
from ase_pso.properties.crystals.phases import schoenflies_symbol, symmetry_of
from ase_pso.runtime.driver import digest
from ase_pso.structure.neighbor_list import (
    PairList,
    lengths,
    open_directions,
    pairs_within,
    periodic_cell,
)
from ase_pso.structure.perception import components
from ase_pso.structure.rigid_bodies import Bodies
from ase_pso.structure.symmetry import find_group

_LOCAL = 1.5  # spacings, within which the neighbours of a defect are displaced with it
_RARE = 0.1  # the share of the atoms below which an element is an impurity


class Supported(Geometry):
    """The geometry of a structure with a fixed periodic cell, with fixed atoms, or with both.

    Args:
        is_mobile: The atoms that hop. By default all free atoms do, and those near a defect most.

    Attributes:
        normal: For a slab, the direction that points out of the side that is searched.
    """

    is_free_cluster = False

    def __init__(
        self,
        bodies: Bodies,
        parts: Bodies,
        bonding: Bonding | None,
        atoms: Atoms,
        is_fixed: Bools,
        is_mobile: Bools | None = None,
    ) -> None:
        super().__init__(bodies, parts, bonding)
        self._cell, self.is_fixed = periodic_cell(atoms), is_fixed
        self.has_adsorbates = is_mobile is not None
        is_mobile = ~is_fixed if is_mobile is None else is_mobile
        is_held = np.bincount(parts.body_n, is_fixed) > 0
        self.mobile = np.flatnonzero((np.bincount(parts.body_n, is_mobile) > 0) & ~is_held)
        is_free_b = np.bincount(bodies.body_n, is_fixed) == 0
        self.is_free_q = np.repeat(np.append(is_free_b, is_free_b[: len(bodies.molecules)]), 3)
        self._kind_n = np.unique(2 * bodies.kind_n + is_fixed, return_inverse=True)[1]
        self._fixed_n3 = atoms.positions[is_fixed]
        self._filled_cell = filled_cell(atoms)
        self._is_bulk = bool(self._filled_cell.any(axis=1).all()) and not is_fixed.any()
        self.normal = surface_normal(atoms) if self.pressure is None else None
        self._lowest = self._underside = -np.inf  # heights, of the sites to try and of any atom
        if self.normal is not None:
            height_n = atoms.positions @ self.normal
            side = np.sign(height_n[is_mobile].mean() - height_n.mean() + 1e-6)
            self.normal, host_n = side * self.normal, side * height_n[~is_mobile]
            self._lowest = float(host_n.mean()) if len(host_n) else -np.inf
            if is_fixed.any() and is_fixed[np.argmin(side * height_n)]:
                self._underside = float((side * height_n).min()) - 0.3

    def identity(self) -> list[object] | None:
        return [
            self.mobile.tolist(),
            digest([self.is_fixed.tolist(), self._fixed_n3, self._cell], 6),
        ]

    def gradient(self, x_n3: Floats, gradient_n3: Floats, stress: Floats | None = None) -> Floats:
        return super().gradient(x_n3, gradient_n3) * self.is_free_q

    def zero_modes(self, x_n3: Floats) -> Floats:
        """Return those motions of the whole that move no fixed atom and turn no cell vector."""
        motions, cell = super().zero_modes(x_n3), self._filled_cell
        turned = np.vstack([np.zeros((3, 9)), np.cross(np.eye(3)[:, None], cell).reshape(3, 9)])
        forbidden = np.hstack([motions[:, ~self.is_free_q[: motions.shape[1]]], turned])
        allowed = null_space(forbidden.T, rcond=1e-8).T @ motions
        _, size_k, basis = np.linalg.svd(allowed, full_matrices=False)
        return np.asarray(basis[size_k > 1e-4])

    def placed(self, x_n3: Floats) -> Floats:
        """Bring adsorbates together, and bring back what has wandered far out of the cell."""
        cell, parts, x_n3 = self._filled_cell, self.parts, x_n3.copy()
        inverse, shifts = np.linalg.pinv(cell), np.zeros((parts.count, 3))
        scaled = parts.centres(x_n3[: self.count])[self.mobile] @ inverse
        if self.has_adsorbates and len(scaled):
            wraps = np.zeros_like(scaled)
            for k in range(1, len(scaled)):
                steps = np.rint(scaled[:k] + wraps[:k] - scaled[k])
                wraps[k] = steps[
                    lengths((scaled[:k] + wraps[:k] - scaled[k] - steps) @ cell).argmin()
                ]
            shifts[self.mobile] = wraps - np.floor((scaled + wraps).mean(axis=0) + 1e-6)
        else:
            shifts[self.mobile] = -np.floor(scaled) * (abs(scaled - 0.5) > 0.7)
        x_n3[: self.count] += (shifts @ cell)[parts.body_n]
        return x_n3

    def _pairs(self, x_n3: Floats, radius: float) -> tuple[PairList, Floats]:
        """Return the pairs within a radius, except those within one part, and their vectors."""
        cell, body_n = self.cell_of(x_n3), self.parts.body_n
        pairs = pairs_within(x_n3[: self.count], cell, radius)
        vector_p3 = pairs.vectors(x_n3, cell)
        is_apart = (body_n[pairs.i_p] != body_n[pairs.j_p]) | pairs.shift_p3.any(axis=1)
        kept = np.flatnonzero(is_apart & (lengths(vector_p3) < radius))
        return pairs.take(kept), vector_p3[kept]

    def _fingerprint(self, x_n3: Floats, radius: float) -> list[Floats]:
        """Return, for each two kinds, the sorted distances from each atom to its neighbours.

        They are given as ``radius`` minus the distance, so a neighbour enters with no jump.
        """
        cell, kind_n = self.cell_of(x_n3), self._kind_n
        pairs = pairs_within(x_n3[: self.count], cell, radius)
        depth_p = np.tile(np.maximum(radius - lengths(pairs.vectors(x_n3, cell)), 0.0), 2)
        i_p, j_p = np.append(pairs.i_p, pairs.j_p), np.append(pairs.j_p, pairs.i_p)
        tables = []
        for other in range(kind_n.max() + 1):
            chosen = np.flatnonzero(kind_n[j_p] == other)
            chosen = chosen[np.lexsort([-depth_p[chosen], i_p[chosen]])]
            rank_p = np.arange(len(chosen)) - np.searchsorted(i_p[chosen], i_p[chosen])
            table_nk = np.zeros((self.count, rank_p.max(initial=0) + 1))
            table_nk[i_p[chosen], rank_p] = depth_p[chosen]
            tables += [np.sort(table_nk[kind_n == own], axis=0) for own in range(kind_n.max() + 1)]
        return tables

    def _range(self, x_n3: Floats) -> float:
        """Return a distance within which two structures that differ have different neighbours."""
        cell = self.cell_of(x_n3)
        width = lengths(cell).max() if cell.any() else 4 * np.ptp(x_n3, axis=0).max()
        return float(max(3.2 * self.scales(x_n3).length, 0.5 * width))

    def is_same(self, a_n3: Floats, b_n3: Floats, tolerance: float) -> bool:
        radius = self._range(a_n3)
        for a_nk, b_nk in zip(*(self._fingerprint(x, radius) for x in (a_n3, b_n3)), strict=True):
            width = max(a_nk.shape[1], b_nk.shape[1])
            a_nk, b_nk = (np.pad(t, [(0, 0), (0, width - t.shape[1])]) for t in (a_nk, b_nk))
            if abs(a_nk - b_nk).max() > 5 * tolerance:
                return False
        return True

    def symmetry(self, x_n3: Floats, tolerance: float) -> Symmetry:
        """Return the symmetry, whose order counts the translations within the cell too.

        The number of ways to put a minimum on its support or in its cell is in inverse proportion
        to that order.
        """
        cell = self.cell_of(x_n3).copy()
        if not cell.any():
            group = find_group(x_n3, self._kind_n, tolerance)
            return Symmetry(group.symbol, group.order)
        # spglib knows three periodic directions only, so the others get long, unequal vectors.
        is_open, far = ~cell.any(axis=1), 3 * np.ptp(x_n3) + 3 * lengths(cell).max()
        cell[is_open] = far * open_directions(cell) * np.array([[1.0], [1.3]])[: is_open.sum()]
        atoms = Atoms(self._kind_n + 1, x_n3[: self.count], cell=cell, pbc=True)
        if (found := symmetry_of(atoms, tolerance)) is None:
            return Symmetry("C1", 1, "P1" if self._is_bulk else None)
        space_group = found.international if self._is_bulk else None
        return Symmetry(schoenflies_symbol(found), len(found.rotations), space_group)

    def scales(self, x_n3: Floats) -> Scales:
        nearest_n = np.full(self.count, np.inf)
        for radius in (1.5, 3.0, 6.0, 12.0, 24.0):
            pairs, vector_p3 = self._pairs(x_n3, radius)
            np.minimum.at(nearest_n, np.column_stack(pairs[:2]), lengths(vector_p3)[:, None])
            if np.isfinite(nearest_n).all():
                break
        length = float(np.median(nearest_n)) if np.isfinite(nearest_n).all() else 1.0
        return Scales(max(length, OVERLAP), max(length, OVERLAP))

    def contacts(self, x_n3: Floats, floor: Floats, link: Floats) -> tuple[int, int, float, bool]:
        pairs, vector_p3 = self._pairs(x_n3, float(np.sqrt(link.max())))
        r_p, end_p2 = lengths(vector_p3), np.column_stack(pairs[:2])
        kinds = tuple(self.parts.kind_n[end_p2].T)
        if (overlaps := (r_p**2 < floor[kinds]) & ~self.is_fixed[end_p2].all(axis=1)).any():
            p = overlaps.argmax()
            return int(end_p2[p, 0]), int(end_p2[p, 1]), float(r_p[p]), False
        piece_b = components(self.parts.count, self.parts.body_n[end_p2[r_p**2 < link[kinds]]])
        held = np.unique(piece_b[self.parts.body_n[self.is_fixed]])
        is_beneath = self.normal is not None and (x_n3 @ self.normal).min() < self._underside
        return -1, -1, 0.0, bool(piece_b.max() < max(len(held), 1) and not is_beneath)

    def relieve(self, trial_n3: Floats, before_n3: Floats, length: float) -> None:
        parts = self.parts
        gap_kk = np.full((parts.kind_n.max() + 1,) * 2, length)
        pairs, vector_p3 = self._pairs(before_n3, length)
        np.minimum.at(
            gap_kk, (parts.kind_n[pairs.i_p], parts.kind_n[pairs.j_p]), lengths(vector_p3)
        )
        gap_kk = NEAREST * np.minimum(gap_kk, gap_kk.T)
        can_move_b = np.isin(np.arange(parts.count), self.mobile)
        for _ in range(20):
            pairs, vector_p3 = self._pairs(trial_n3, gap_kk.max())
            first_p, second_p = parts.body_n[pairs.i_p], parts.body_n[pairs.j_p]
            least_p = gap_kk[parts.kind_n[pairs.i_p], parts.kind_n[pairs.j_p]]
            excess_p = least_p / np.maximum(lengths(vector_p3), 1e-9) - 1
            is_close = (excess_p > 0) & (can_move_b[first_p] | can_move_b[second_p])
            if not is_close.any():
                return
            # Going a little further saves most of the next sweep.
            push_p3 = ((0.55 * excess_p + 0.05) * is_close)[:, None] * vector_p3
            shifts = np.zeros((parts.count, 3))
            np.add.at(shifts, second_p, push_p3)
            np.add.at(shifts, first_p, -push_p3)
            trial_n3[: self.count] += (shifts * can_move_b[:, None])[parts.body_n]

    def coordination(self, x_n3: Floats, spacing: float) -> Floats:
        """Return the smooth coordination number of each part, as the mean over its atoms."""
        pairs, vector_p3 = self._pairs(x_n3, 1.6 * spacing)
        weight_p = np.tile(1 / (1 + (lengths(vector_p3) / (1.265 * spacing)) ** 12), 2)
        body_n = self.parts.body_n
        total_b = np.bincount(body_n[np.append(pairs.i_p, pairs.j_p)], weight_p, self.parts.count)
        return np.asarray(total_b / np.bincount(body_n))

    def defects(self, x_n3: Floats, spacing: float, count: int, rng: np.random.Generator) -> Ints:
        """Draw mobile parts, mostly impurities and those with an unusual number of neighbours."""
        if self.has_adsorbates:
            return rng.choice(self.mobile, count)
        number_b, types = self.coordination(x_n3, spacing), self.parts.types
        weight_b = np.full(len(types), 1e-4)
        for is_alike in (types == one for one in np.unique(types)):
            weight_b[is_alike] += (number_b[is_alike] - np.median(number_b[is_alike])) ** 2
            weight_b[is_alike] += 4 * (is_alike.mean() < _RARE)
        return rng.choice(self.mobile, count, p=weight_b[self.mobile] / weight_b[self.mobile].sum())

    def active(self, x_n3: Floats, spacing: float, rng: np.random.Generator) -> Ints:
        """Return the adsorbates, or else the surroundings of one defect."""
        if self.has_adsorbates:
            return self.mobile
        centres, cell = self.parts.centres(x_n3[: self.count]), self.cell_of(x_n3)
        arm_b3 = centres[self.mobile] - centres[self.defects(x_n3, spacing, 1, rng)]
        arm_b3 -= np.rint(arm_b3 @ np.linalg.pinv(cell)) @ cell
        return np.asarray(self.mobile[lengths(arm_b3) < _LOCAL * spacing])

    def with_images(self, x_n3: Floats, place_k3: Floats) -> tuple[Floats, Floats]:
        """Return some places and some atoms in the cell, the atoms with the images around it."""
        cell, inverse = self._cell, np.linalg.pinv(self._cell)
        place_k3, x_n3 = (x - np.floor(x @ inverse) @ cell for x in (place_k3, x_n3))
        shifts = np.array(list(product(*([0, -1, 1] if v.any() else [0] for v in cell)))) @ cell
        return place_k3, (shifts[:, None] + x_n3).reshape(-1, 3)

    def is_on_top(self, place_k3: Floats) -> Bools:
        """Tell which places are not on the far side of a slab."""
        if self.normal is None:
            return np.ones(len(place_k3), dtype=bool)
        return np.asarray(place_k3 @ self.normal >= self._lowest)

    def random_start(self, x_n3: Floats, spacing: float, rng: np.random.Generator) -> Floats | None:
        return None
