"""The columns of a three-body term A(cos θ)·g(r₁)·h(r₂), where A is a parabola, without triplets.

The sum over the second arm needs only ten moments of it: Σ h, Σ h·u and Σ h·u⊗u, with u its
direction. So the work grows with the arms of an atom, and not with their square. An arm must not
meet itself; it meets the earlier ones in one sweep and the later ones in another, because taking it
out of a whole sum would leave rounding errors where the true sum is zero.

A pack's values and slopes are those of g on the first arms, and its weights are h on the second.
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
from ase_pso.kernels.runtime.calling import BLOCK, FIRST_COLUMN, call_form
from ase_pso.kernels.runtime.jit import helper, kernel
from ase_pso.kernels.runtime.simd import LANES, SimdVector, filled, flat

Moments = tuple[SimdVector, ...]  # of 1, x, y, z, xx, yy, zz, yz, xz and xy


class Side(NamedTuple):
    """A factor on one list of arms."""

    arms: int  # which list
    found_bka: Floats  # rows 2k and 2k + 1: column k of the factor's form, and its slope


@kernel
def arm_columns(form: Call, r_a: Floats, reach_b: Floats, found_bka: Floats) -> None:
    """Evaluate a form on some distances, as ``Side.found_bka`` has it; beyond reach it is zero."""
    for b in range(len(found_bka)):
        reach = reach_b[b]
        for start in range(0, len(r_a), BLOCK):
            count, r = min(BLOCK, len(r_a) - start), r_a[start:]
            call_form(form.address, r, count, form.parameters_bk[b], form.rows)
            for k in range(found_bka.shape[1]):
                found, row = found_bka[b, k, start:], form.rows[FIRST_COLUMN + k]
                for t in range(count):
                    value = row[t]
                    found[t] = value if r[t] < reach else 0.0


@helper
def _with_arm(m: Moments, h: SimdVector, v: Floats) -> Moments:
    x, y, z = v[0] * h, v[1] * h, v[2] * h
    first = m[0] + h, m[1] + x, m[2] + y, m[3] + z
    squares = m[4] + v[0] * x, m[5] + v[1] * y, m[6] + v[2] * z
    return first + squares + (m[7] + v[1] * z, m[8] + v[0] * z, m[9] + v[0] * y)


@helper
def _meet(
    pack: FunctionBatch,
    powers: Floats,
    m: Moments,
    arms: FullNeighborList,
    a: int,
    own: int,
    frame: int,
) -> None:
    """Add what arm a, which is row ``own`` of the pack, gets from the arms that make up m."""
    v = flat(arms.vector_a4)
    x, y, z, r = v[4 * a], v[4 * a + 1], v[4 * a + 2], v[4 * a + 3]
    linear, square, g = get_row(powers, 1), get_row(powers, 2), get_row(pack.values, own)
    qx = square * (x * m[4] + y * m[9] + z * m[8])
    qy = square * (x * m[9] + y * m[5] + z * m[7])
    qz = square * (x * m[8] + y * m[7] + z * m[6])
    tx, ty, tz = linear * m[1] + qx, linear * m[2] + qy, linear * m[3] + qz
    total = get_row(powers, 0) * m[0] + x * tx + y * ty + z * tz
    add_to_row(pack.energy_fl, frame, 0.5 * g * total)  # the second arm adds the other half
    if not len(pack.gradient_nl):
        return
    turn = (1.0 / r) * g
    tx, ty, tz = turn * (tx + qx), turn * (ty + qy), turn * (tz + qz)
    along = get_row(pack.slopes, own) * total - (x * tx + y * ty + z * tz)
    gx, gy, gz = tx + x * along, ty + y * along, tz + z * along
    add_to_atom(pack, arms.j_a[a], gx, gy, gz)
    add_to_atom(pack, arms.i_a[a], 0.0 - gx, 0.0 - gy, 0.0 - gz)
    if len(pack.virial_fl):
        mixed = 0.5 * (y * gz + z * gy), 0.5 * (x * gz + z * gx), 0.5 * (x * gy + y * gx)
        for k, part in enumerate((x * gx, y * gy, z * gz, *mixed)):
            add_to_row(pack.virial_fl, 6 * frame + k, r * part)


@helper
def _sweep(
    pack: FunctionBatch,
    powers: Floats,
    arms: FullNeighborList,
    first: int,
    second: int,
    reach: float,
    frame_n: Ints,
) -> None:
    v, zero = arms.vector_a4, filled(0.0)
    own_n, other_n = arms.start_ln[first], arms.start_ln[second]
    for n, frame in enumerate(frame_n):
        start, end = own_n[n], own_n[n + 1]
        while end > start and v[end - 1, 3] >= reach:  # an atom's arms are sorted by length
            end -= 1
        for backwards in range(1 + (first == second)):
            m = (zero, zero, zero, zero, zero, zero, zero, zero, zero, zero)
            for a in range(other_n[n], other_n[n + 1] * (first != second)):
                m = _with_arm(m, get_row(pack.weights, a - other_n[0]), v[a])
            for k in range(end - start):
                a = end - 1 - k if backwards else start + k
                _meet(pack, powers, m, arms, a, a - own_n[0], frame)
                if first == second:
                    m = _with_arm(m, get_row(pack.weights, a - own_n[0]), v[a])


@kernel
def add_products(
    products: Ints,
    power_bk3: Floats,
    first: Side,
    second: Side,
    reach_b: Floats,
    arms: FullNeighborList,
    frame_n: Ints,
    pack: FunctionBatch,
    powers: Floats,
    out: Columns,
) -> None:
    """Add half the energy of Σ A·g·h over both arms, and its gradient by the first arm.

    Each row of ``products`` takes a lane. It has the column that it adds to, and those of A, g and
    h that it multiplies. ``power_bk3`` has the coefficients of A, and ``powers`` is room for eight.
    """
    size = len(reach_b) * len(products)
    for start in range(0, size, LANES):
        lanes, reach = min(LANES, size - start), 0.0
        for lane in range(lanes):
            b, k = divmod(start + lane, len(products))
            pack.owner_l2[lane, 0], pack.owner_l2[lane, 1] = b, products[k, 0]
            put_lane(powers, lane, power_bk3[b, products[k, 1]])
            put_lane(pack.values, lane, first.found_bka[b, 2 * products[k, 2]])
            put_lane(pack.slopes, lane, first.found_bka[b, 2 * products[k, 2] + 1])
            put_lane(pack.weights, lane, second.found_bka[b, 2 * products[k, 3]])
            reach = max(reach, reach_b[b])
        _sweep(pack, powers, arms, first.arms, second.arms, reach, frame_n)
        drain_sums(pack, lanes, out)
