"""The grid of bins in which ``kernels.forces.cell_list`` finds neighbours."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.cell_list import Grid
from ase_pso.kernels.runtime.simd import LANES


def heights(cell: Floats) -> Floats:
    """Return the distances between the opposite faces of a cell."""
    return np.asarray(1 / np.linalg.norm(np.linalg.inv(cell), axis=0))


def make_grid(
    cell: Floats,
    label_s: Ints,
    anchor_s: Ints,
    lists: Sequence[Sequence[int]],
    radii: Floats,
    near_sk: Ints | None = None,
) -> Grid:
    """The arguments are those of Grid, and the label of each site. In a list, −1 means all."""
    radius, sites = float(max(radii, default=1.0)), len(label_s)
    spacing = (abs(np.linalg.det(cell)) / sites) ** (1 / 3)
    size = max(radius / 6, min(radius / 2, 1.6 * spacing), spacing)
    bins = np.maximum(heights(cell) // size, 1).astype(np.int64)
    margin = np.ceil(radius * bins / heights(cell)).astype(np.int64)
    wide, edges = bins + 2 * margin, cell / bins[:, None]

    # Leave out the bins of which no point can be in reach, by two bounds on their distance.
    offsets = np.moveaxis(np.indices(tuple(2 * margin + 1)), 0, -1) - margin
    diagonal = np.linalg.norm(np.array(list(product((-1, 1), repeat=3))) @ edges, axis=1).max()
    gaps = np.maximum(abs(offsets) - 1, 0) * heights(edges)
    skew = np.linalg.norm(np.linalg.inv(edges) * heights(edges), 2)
    apart = np.maximum(
        np.linalg.norm(offsets @ edges, axis=-1) - diagonal, np.linalg.norm(gaps, axis=-1) / skew
    )
    steps = offsets @ [wide[1] * wide[2], wide[2], 1]
    lines = zip(
        steps.reshape(-1, steps.shape[2]), (apart < radius).reshape(-1, steps.shape[2]), strict=True
    )
    rows = [(line[near][0], line[near][-1] + 1) for line, near in lines if near.any()]

    # A ligand may lie one cell outside, at either end of a pair.
    far = -(-margin // bins) + 2
    shifts = np.indices(tuple(2 * far + 1)).reshape(3, -1).T - far
    order = sorted(range(len(lists)), key=lambda k: lists[k][2])
    table = np.array(lists, dtype=np.int64).reshape(-1, 4)[order]
    labels = 1 + max(label_s.max(), table[:, 1:3].max(initial=0))
    by_label, starts = (
        np.argsort(label_s, kind="stable"),
        np.bincount(label_s + 1, None, labels + 1),
    )
    if (table < 0).any():  # one more label, which every site has
        by_label, starts = np.append(by_label, np.arange(sites)), np.append(starts, sites)
        table[table < 0] = labels
    copies = int(starts.max() * np.prod(-(-wide // bins)))
    return Grid(
        cell=cell.copy(),
        inverse=np.ascontiguousarray(np.linalg.inv(cell)),
        bins=bins,
        margin=margin,
        strides=np.array([(2 * far[1] + 1) * (2 * far[2] + 1), 2 * far[2] + 1, 1]),
        images=shifts @ cell,
        rows=np.array(rows, dtype=np.int64),
        lists=table,
        radii=np.array(radii, dtype=float)[order],
        share=np.array([0, 1]),
        label_starts=np.cumsum(starts),
        by_label=by_label.astype(np.uint32),
        anchor_s=anchor_s.astype(np.uint32),
        near_sk=np.ascontiguousarray(
            np.zeros((sites, 0)) if near_sk is None else near_sk, np.int64
        ),
        drift_s3=np.zeros((sites, 3)),
        bin_s4=np.zeros((sites, 4), dtype=np.int64),
        order=np.zeros(sites, dtype=np.uint32),
        starts=np.zeros(bins.prod() + 1, dtype=np.int64),
        copy_starts=np.zeros(wide.prod() + 1, dtype=np.int64),
        copy_3c=np.zeros((3, copies + LANES)),
        copy_2c=np.zeros((2, copies), dtype=np.int64),
    )
