"""Jacobian columns of a separable three-body term, computed without a loop over triplets.

The term is A(cos θ)·g(r₁)·h(r₂), where A is a parabola. The sum over the second neighbour needs
only ten moments: Σ h, Σ h·u and Σ h·u⊗u, where u is the direction to that neighbour. So the work
grows with the number of an atom's neighbours, and not with its square. A neighbour must not be
paired with itself. It is paired with the earlier ones in one sweep and with the later ones in
another, because subtracting it from the whole sum would leave rounding errors where the true sum is
zero.

The values and slopes of a batch are those of g for the first neighbours, and its weights are h for
the second neighbours.
"""

from typing import NamedTuple

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.angular import FullNeighborList
from ase_pso.kernels.jacobian.columns import Call, Columns
from ase_pso.kernels.runtime.batches import (
    FunctionBatch,
    add_to_atom,
    add_to_row,
    drain_sums,
    get_row,
    put_lane,
)
from ase_pso.kernels.runtime.calling import BLOCK, FIRST_COLUMN, call_formula
from ase_pso.kernels.runtime.jit import helper, kernel
from ase_pso.kernels.runtime.records import by_reference
from ase_pso.kernels.runtime.simd import LANES, SimdVector, filled, flat

Moments = tuple[SimdVector, ...]  # of 1, x, y, z, xx, yy, zz, yz, xz and xy


@by_reference
class Side(NamedTuple):
    """One radial factor, g or h, evaluated on one full neighbour list."""

    neighbors: int  # which list
    found_bka: Floats  # rows 2k and 2k + 1: column k of the factor's formula, and its slope


@kernel
def neighbor_columns(formula: Call, r_a: Floats, cutoff_b: Floats, factor_bka: Floats) -> None:
    """Evaluate a compiled formula at some distances, giving zero beyond the cutoff.

    The result has the layout of ``Side.found_bka``.
    """
    for b in range(len(factor_bka)):
        cutoff = cutoff_b[b]
        for start in range(0, len(r_a), BLOCK):
            count, r = min(BLOCK, len(r_a) - start), r_a[start:]
            call_formula(formula.address, r, count, formula.parameters_bk[b], formula.rows)
            for k in range(factor_bka.shape[1]):
                factor, row = factor_bka[b, k, start:], formula.rows[FIRST_COLUMN + k]
                for t in range(count):
                    value = row[t]
                    factor[t] = value if r[t] < cutoff else 0.0


@helper
def _with_arm(m: Moments, h: SimdVector, v: Floats) -> Moments:
    x, y, z = v[0] * h, v[1] * h, v[2] * h
    first = m[0] + h, m[1] + x, m[2] + y, m[3] + z
    squares = m[4] + v[0] * x, m[5] + v[1] * y, m[6] + v[2] * z
    return first + squares + (m[7] + v[1] * z, m[8] + v[0] * z, m[9] + v[0] * y)


@helper
def _meet(
    batch: FunctionBatch,
    powers: Floats,
    m: Moments,
    neighbours: FullNeighborList,
    a: int,
    batch_row: int,
    frame: int,
) -> None:
    """Add the triplets of neighbour-list entry a with the neighbours whose moments are m.

    The values of entry a are in row ``batch_row`` of the batch.
    """
    v = flat(neighbours.vector_a4)
    x, y, z, r = v[4 * a], v[4 * a + 1], v[4 * a + 2], v[4 * a + 3]
    linear, square, g = get_row(powers, 1), get_row(powers, 2), get_row(batch.values, batch_row)
    qx = square * (x * m[4] + y * m[9] + z * m[8])
    qy = square * (x * m[9] + y * m[5] + z * m[7])
    qz = square * (x * m[8] + y * m[7] + z * m[6])
    tx, ty, tz = linear * m[1] + qx, linear * m[2] + qy, linear * m[3] + qz
    total = get_row(powers, 0) * m[0] + x * tx + y * ty + z * tz
    add_to_row(batch.energy_fl, frame, 0.5 * g * total)  # the other neighbour adds the rest
    if not len(batch.gradient_nl):
        return
    turn = (1.0 / r) * g
    tx, ty, tz = turn * (tx + qx), turn * (ty + qy), turn * (tz + qz)
    along = get_row(batch.slopes, batch_row) * total - (x * tx + y * ty + z * tz)
    gx, gy, gz = tx + x * along, ty + y * along, tz + z * along
    add_to_atom(batch, neighbours.j_a[a], gx, gy, gz)
    add_to_atom(batch, neighbours.i_a[a], 0.0 - gx, 0.0 - gy, 0.0 - gz)
    if len(batch.virial_fl):
        mixed = 0.5 * (y * gz + z * gy), 0.5 * (x * gz + z * gx), 0.5 * (x * gy + y * gx)
        for k, component in enumerate((x * gx, y * gy, z * gz, *mixed)):
            add_to_row(batch.virial_fl, 6 * frame + k, r * component)


@helper
def _sweep(
    batch: FunctionBatch,
    powers: Floats,
    neighbours: FullNeighborList,
    first: int,
    second: int,
    cutoff: float,
    frame_n: Ints,
) -> None:
    v, zero = neighbours.vector_a4, filled(0.0)
    first_start_n, second_start_n = neighbours.start_ln[first], neighbours.start_ln[second]
    for n, frame in enumerate(frame_n):
        start, end = first_start_n[n], first_start_n[n + 1]
        while end > start and v[end - 1, 3] >= cutoff:  # neighbours are sorted by distance
            end -= 1
        for backwards in range(1 + (first == second)):
            m = (zero, zero, zero, zero, zero, zero, zero, zero, zero, zero)
            for a in range(second_start_n[n], second_start_n[n + 1] * (first != second)):
                m = _with_arm(m, get_row(batch.weights, a - second_start_n[0]), v[a])
            for k in range(end - start):
                a = end - 1 - k if backwards else start + k
                _meet(batch, powers, m, neighbours, a, a - first_start_n[0], frame)
                if first == second:
                    m = _with_arm(m, get_row(batch.weights, a - first_start_n[0]), v[a])


@kernel
def add_products(
    products: Ints,
    power_bk3: Floats,
    first: Side,
    second: Side,
    cutoff_b: Floats,
    neighbours: FullNeighborList,
    frame_n: Ints,
    batch: FunctionBatch,
    powers: Floats,
    out: Columns,
) -> None:
    """Add half the energy Σ A·g·h over pairs of neighbours, and its gradient by the first of them.

    Each row of ``products`` takes one SIMD lane. It holds the column that it adds to, and the
    columns of A, g and h that it multiplies. ``power_bk3`` has the coefficients of A, and
    ``powers`` is workspace for eight sets of them.
    """
    size = len(cutoff_b) * len(products)
    for start in range(0, size, LANES):
        lanes, cutoff = min(LANES, size - start), 0.0
        for lane in range(lanes):
            b, k = divmod(start + lane, len(products))
            batch.owner_l2[lane, 0], batch.owner_l2[lane, 1] = b, products[k, 0]
            put_lane(powers, lane, power_bk3[b, products[k, 1]])
            put_lane(batch.values, lane, first.found_bka[b, 2 * products[k, 2]])
            put_lane(batch.slopes, lane, first.found_bka[b, 2 * products[k, 2] + 1])
            put_lane(batch.weights, lane, second.found_bka[b, 2 * products[k, 3]])
            cutoff = max(cutoff, cutoff_b[b])
        _sweep(batch, powers, neighbours, first.neighbors, second.neighbors, cutoff, frame_n)
        drain_sums(batch, lanes, out)
