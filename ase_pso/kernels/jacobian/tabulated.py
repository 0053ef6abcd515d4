"""Jacobian columns of pair and embedding terms, interpolated from tables eight at a time.

The distances in a fit never change, so any formula can be evaluated on a few hundred nodes and
interpolated. The interpolant is a cubic in ln r through the four Chebyshev points of each interval.
The values and slopes of a batch are first those at the nodes, and are then overwritten with the
coefficients of the cubics. Each kernel here replaces the one of the same name in
``kernels.jacobian.columns``.
"""

from typing import NamedTuple

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.jacobian.columns import Call, Columns, Pairs
from ase_pso.kernels.runtime.batches import (
    FunctionBatch,
    add_to_atom,
    add_to_row,
    drain,
    drain_sums,
    get_row,
    put_lane,
)
from ase_pso.kernels.runtime.calling import BLOCK, FIRST_COLUMN, call_formula
from ase_pso.kernels.runtime.jit import helper, kernel, variable
from ase_pso.kernels.runtime.records import by_reference
from ase_pso.kernels.runtime.simd import LANES, SimdVector, filled, flat, load, store

_INTERVALS = BLOCK // 4
_POINTS = (1 - np.cos(np.pi * np.arange(1, 8, 2) / 8)) / 2
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True))
_ROW = 4 * LANES  # the coefficients of one interval


@by_reference
class Mesh(NamedTuple):
    """An interpolation mesh: its nodes, and where the distance of each pair lies among them."""

    nodes: Floats
    interval_p: Ints
    share_p: Floats  # the fraction of the way through that interval
    # For each frame and interval, the sums of those fractions to the powers 0 to 3, which give the
    # sum of any table over the frame. It is empty if a frame has fewer pairs than it would have
    # sums.
    moments_fk: Floats


def mesh_for(pairs: Pairs, least: float, most: float) -> Mesh:
    """Return the mesh of distances that lie from ``least`` to ``most``."""
    width = max(np.log(most / least), 1e-9) / _INTERVALS
    nodes = least * np.exp(width * (np.arange(_INTERVALS)[:, None] + _POINTS).ravel())
    place_p = np.log(pairs.r_p / least) / width
    interval_p = np.minimum(place_p, _INTERVALS - 1).astype(np.uint8)
    fraction_p, frames = place_p - interval_p, int(pairs.frame_p.max(initial=0)) + 1
    moments_fk = np.zeros((0, BLOCK))
    if len(fraction_p) > frames * BLOCK:
        bin_p, size = pairs.frame_p * _INTERVALS + interval_p, frames * _INTERVALS
        sums = [np.bincount(bin_p, fraction_p**power, size) for power in range(4)]
        moments_fk = np.stack(sums, axis=1, dtype=float).reshape(frames, BLOCK)
    return Mesh(nodes, interval_p, fraction_p.astype(np.float32), moments_fk)


@helper
def _to_powers(table: Floats) -> None:
    for at in range(0, _INTERVALS * _ROW, _ROW):
        a, b = load(table, at), load(table, at + LANES)
        c, d = load(table, at + 2 * LANES), load(table, at + 3 * LANES)
        for power in range(4):
            w = _TO_POWERS[power]
            store(table, at + power * LANES, w[0] * a + w[1] * b + w[2] * c + w[3] * d)


@helper
def _look_up(table: Floats, mesh: Mesh, p: int) -> SimdVector:
    at, t = _ROW * flat(mesh.interval_p)[p], np.float64(flat(mesh.share_p)[p])
    inner = load(table, at + 2 * LANES) + t * load(table, at + 3 * LANES)
    return load(table, at) + t * (load(table, at + LANES) + t * inner)


@helper
def _sum_values(table: Floats, mesh: Mesh, first_p: Ints, second_p: Ints, total_nl: Floats) -> None:
    """Add each pair's interpolated value to the rows named in ``first_p`` and ``second_p``.

    If ``second_p`` is empty, only ``first_p`` is used.
    """
    first, second, size, p = flat(first_p), flat(second_p), len(first_p), 0
    while p < size:
        n, run = first[p], filled(0.0)
        while p < size and first[p] == n:
            value = _look_up(table, mesh, p)
            if len(second_p):
                add_to_row(total_nl, second[p], value)
            run, p = run + value, p + 1
        add_to_row(total_nl, n, run)


@helper
def _sum_energies(batch: FunctionBatch, pairs: Pairs, mesh: Mesh) -> None:
    if not len(mesh.moments_fk):
        _sum_values(batch.values, mesh, pairs.frame_p, pairs.frame_p[:0], batch.energy_fl)
    for f in range(len(mesh.moments_fk)):
        even = odd = filled(0.0)
        for k in range(0, BLOCK, 2):
            even = even + mesh.moments_fk[f, k] * get_row(batch.values, k)
            odd = odd + mesh.moments_fk[f, k + 1] * get_row(batch.values, k + 1)
        add_to_row(batch.energy_fl, f, even + odd)


@helper
def _slope(
    batch: FunctionBatch, mesh: Mesh, p: int, weight_i: SimdVector, j: int, weighted: bool
) -> SimdVector:
    slope = _look_up(batch.slopes, mesh, p)
    return (weight_i + get_row(batch.weights, j)) * slope if weighted else slope


@helper
def _sum_gradient(batch: FunctionBatch, pairs: Pairs, mesh: Mesh, weighted: bool) -> None:
    i_p, j_p, size, p = flat(pairs.i_p), flat(pairs.j_p), len(pairs.i_p), 0
    ux, uy, uz = flat(pairs.unit_3p[0]), flat(pairs.unit_3p[1]), flat(pairs.unit_3p[2])
    while p < size:
        i = i_p[p]
        x = y = z = filled(0.0)
        weight_i = get_row(batch.weights, i) if weighted else x
        while p < size and i_p[p] == i:
            j, a, b, c = j_p[p], ux[p], uy[p], uz[p]
            slope = _slope(batch, mesh, p, weight_i, j, weighted)
            add_to_atom(batch, j, a * slope, b * slope, c * slope)
            x, y, z, p = x - a * slope, y - b * slope, z - c * slope, p + 1
        add_to_atom(batch, i, x, y, z)


@helper
def _sum_virial(batch: FunctionBatch, pairs: Pairs, mesh: Mesh, weighted: bool) -> None:
    u, p = pairs.unit_3p, 0
    while p < len(pairs.r_p):
        f = pairs.frame_p[p]
        xx = yy = zz = yz = xz = xy = filled(0.0)
        while p < len(pairs.r_p) and pairs.frame_p[p] == f:
            weight_i = get_row(batch.weights, pairs.i_p[p]) if weighted else filled(0.0)
            slope = pairs.r_p[p] * _slope(batch, mesh, p, weight_i, pairs.j_p[p], weighted)
            x, y, z = u[0, p] * slope, u[1, p] * slope, u[2, p] * slope
            xx, yy, zz = xx + u[0, p] * x, yy + u[1, p] * y, zz + u[2, p] * z
            yz, xz, xy, p = yz + u[1, p] * z, xz + u[0, p] * z, xy + u[0, p] * y, p + 1
        for k, component in enumerate((xx, yy, zz, yz, xz, xy)):
            add_to_row(batch.virial_fl, 6 * f + k, component)


@helper
def _add_slopes(
    batch: FunctionBatch, lanes: int, pairs: Pairs, mesh: Mesh, weighted: bool, out: Columns
) -> None:
    """Add the gradient and virial that follow from dE/dr of each pair.

    dE/dr is the tabulated slope. With ``weighted``, it is multiplied by the sum of the weights of
    the two atoms.
    """
    _to_powers(batch.slopes)
    if len(batch.gradient_nl):
        _sum_gradient(batch, pairs, mesh, weighted)
    if len(batch.virial_fl):
        _sum_virial(batch, pairs, mesh, weighted)
    drain_sums(batch, lanes, out)


@helper
def _fill(batch: FunctionBatch, formula: Call, mesh: Mesh, first: int) -> int:
    """Fill the batch with the tables of the next columns, and return how many there are.

    The columns of all candidates are numbered consecutively, and the batch starts at ``first``.
    """
    width = len(formula.columns)
    lanes = min(LANES, len(formula.parameters_bk) * width - first)
    for lane in range(lanes):
        b, k = divmod(first + lane, width)
        if k == 0:
            call_formula(formula.address, mesh.nodes, BLOCK, formula.parameters_bk[b], formula.rows)
        put_lane(batch.values, lane, formula.rows[FIRST_COLUMN + 2 * k])
        put_lane(batch.slopes, lane, formula.rows[FIRST_COLUMN + 2 * k + 1])
        batch.owner_l2[lane, 0], batch.owner_l2[lane, 1] = b, formula.columns[k]
    _to_powers(batch.values)
    return lanes


@kernel
def add_pairs(formula: Call, pairs: Pairs, mesh: Mesh, batch: FunctionBatch, out: Columns) -> None:
    for first in range(0, len(formula.parameters_bk) * len(formula.columns), LANES):
        lanes = _fill(batch, formula, mesh, first)
        _sum_energies(batch, pairs, mesh)
        _add_slopes(batch, lanes, pairs, mesh, variable(False), out)


@kernel
def add_densities(
    formula: Call,
    pairs: Pairs,
    mesh: Mesh,
    ends: tuple[bool, bool],
    batch: FunctionBatch,
    rho_bcn: Floats,
) -> None:
    first_p = pairs.i_p if ends[0] else pairs.j_p
    second_p = pairs.j_p[: len(first_p) * (ends[0] and ends[1])]
    for first in range(0, len(formula.parameters_bk) * len(formula.columns), LANES):
        lanes = _fill(batch, formula, mesh, first)
        _sum_values(batch.values, mesh, first_p, second_p, batch.weights)
        drain(batch.weights, batch, lanes, rho_bcn)


@kernel
def add_density_slopes(
    formula: Call,
    columns: Ints,
    psi_columns: Ints,
    pairs: Pairs,
    mesh: Mesh,
    weights: tuple[Floats, Floats],
    batch: FunctionBatch,
    out: Columns,
) -> None:
    """Add the gradient and virial columns of an embedding term.

    ``formula`` is that of ψ, and ``weights`` holds the columns of F′ and then F′ itself. A column
    on which ψ depends has two summands by the product rule, and takes a SIMD lane for each.
    """
    lane, left = variable(0), 0
    for psi_column in psi_columns:
        left += len(formula.parameters_bk) * (2 if psi_column else 1)
    for b in range(len(formula.parameters_bk)):
        call_formula(formula.address, mesh.nodes, BLOCK, formula.parameters_bk[b], formula.rows)
        for k, c in enumerate(columns):
            for summand in range(2 if psi_columns[k] else 1):
                put_lane(
                    batch.slopes,
                    lane,
                    formula.rows[FIRST_COLUMN + 2 * summand * psi_columns[k] + 1],
                )
                put_lane(batch.weights, lane, weights[1][b] if summand else weights[0][b, c])
                batch.owner_l2[lane, 0], batch.owner_l2[lane, 1], lane = b, c, lane + 1
                left -= 1
                if lane == LANES or not left:
                    _add_slopes(batch, lane, pairs, mesh, variable(True), out)
                    lane = variable(0)
