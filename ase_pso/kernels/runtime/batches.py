"""Batches of eight functions, held in SIMD vectors so that one pass over the geometry serves all.

Each lane (element) of a SIMD vector adds to one Jacobian column of one candidate. Lanes never mix,
so a candidate's result does not depend on the others in its batch.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.jacobian.columns import Columns
from ase_pso.kernels.runtime.jit import helper
from ase_pso.kernels.runtime.records import by_reference
from ase_pso.kernels.runtime.simd import LANES, SimdVector, aligned_zeros, filled, flat, load, store


@by_reference
class FunctionBatch(NamedTuple):
    """A batch of eight functions, with the sums of their contributions.

    The last axis of each array of floats is the SIMD lane.
    """

    owner_l2: Ints  # the candidate and the column
    values: Floats
    slopes: Floats
    weights: Floats
    energy_fl: Floats
    gradient_nl: Floats  # three rows for each atom
    virial_fl: Floats  # six for each frame


def batch_for(out: Columns, values: int, weights: int) -> FunctionBatch:
    """Return a batch that adds to ``out``.

    It has ``values`` rows of values, as many of slopes, and ``weights`` rows of weights.
    """
    sums = out.energy_bcf.shape[2], 3 * out.gradient_bcn3.shape[2], 6 * out.virial_bcf6.shape[2]
    ends = list(accumulate((values, values, weights, *sums), initial=0))
    workspace = aligned_zeros(ends[-1], LANES)
    return FunctionBatch(
        np.zeros((LANES, 2), np.int64), *(workspace[a:b] for a, b in pairwise(ends))
    )


@helper
def get_row(array_nl: Floats, n: int) -> SimdVector:
    return load(array_nl, LANES * n)


@helper
def add_to_row(total_nl: Floats, n: int, values: SimdVector) -> None:
    store(total_nl, LANES * n, load(total_nl, LANES * n) + values)


@helper
def add_to_atom(batch: FunctionBatch, n: int, x: SimdVector, y: SimdVector, z: SimdVector) -> None:
    add_to_row(batch.gradient_nl, 3 * n, x)
    add_to_row(batch.gradient_nl, 3 * n + 1, y)
    add_to_row(batch.gradient_nl, 3 * n + 2, z)


@helper
def put_lane(target_nl: Floats, lane: int, source: Floats) -> None:
    target, values = flat(target_nl), flat(source)
    for n in range(len(target_nl)):
        target[LANES * n + lane] = values[n]


@helper
def drain(source_nl: Floats, batch: FunctionBatch, lanes: int, target_bc: Floats) -> None:
    """Add each of the first ``lanes`` lanes to its candidate's column, and zero all lanes."""
    source = flat(source_nl)
    # Work in chunks that stay in the first-level cache while every lane is read.
    for start in range(0, len(source_nl), 128):
        end = min(start + 128, len(source_nl))
        for lane in range(lanes):
            target = flat(target_bc[batch.owner_l2[lane, 0], batch.owner_l2[lane, 1]])
            for n in range(start, end):
                target[n] += source[LANES * n + lane]
        for n in range(start, end):
            store(source_nl, LANES * n, filled(0.0))


@helper
def drain_sums(batch: FunctionBatch, lanes: int, out: Columns) -> None:
    drain(batch.energy_fl, batch, lanes, out.energy_bcf)
    drain(batch.gradient_nl, batch, lanes, out.gradient_bcn3)
    drain(batch.virial_fl, batch, lanes, out.virial_bcf6)
