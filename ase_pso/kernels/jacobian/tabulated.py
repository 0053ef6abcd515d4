"""The columns of pair and embedding terms from tables, eight at a time.

A fit's distances never change, so any formula can be evaluated on a few hundred nodes and
interpolated: by a cubic in ln r, through the four Chebyshev points of each interval. A pack's
values and slopes are those at the nodes, and then the coefficients in their place. Each kernel here
stands in for its namesake in ``kernels.jacobian.columns``.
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
from ase_pso.kernels.runtime.calling import BLOCK, FIRST_COLUMN, call_form
from ase_pso.kernels.runtime.jit import helper, kernel, variable
from ase_pso.kernels.runtime.simd import LANES, SimdVector, filled, flat, load, store

_INTERVALS = BLOCK // 4
_POINTS = (1 - np.cos(np.pi * np.arange(1, 8, 2) / 8)) / 2
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True))
_ROW = 4 * LANES  # the coefficients of one interval


class Mesh(NamedTuple):
    """The nodes, and where each of some pairs lies among them."""

    nodes: Floats
    interval_p: Ints
    share_p: Floats  # of the way through that interval
    # For each frame and interval, the sums of the shares to the powers 0 to 3, which give the sum
    # of any table over the frame. It is empty if the pairs of a frame are fewer than these.
    moments_fk: Floats


def mesh_for(pairs: Pairs, least: float, most: float) -> Mesh:
    """Return the mesh of distances that lie from ``least`` to ``most``."""
    width = max(np.log(most / least), 1e-9) / _INTERVALS
    nodes = least * np.exp(width * (np.arange(_INTERVALS)[:, None] + _POINTS).ravel())
    place_p = np.log(pairs.r_p / least) / width
    interval_p = np.minimum(place_p, _INTERVALS - 1).astype(np.uint8)
    share_p, frames = place_p - interval_p, int(pairs.frame_p.max(initial=0)) + 1
    moments_fk = np.zeros((0, BLOCK))
    if len(share_p) > frames * BLOCK:
        bin_p, size = pairs.frame_p * _INTERVALS + interval_p, frames * _INTERVALS
        sums = [np.bincount(bin_p, share_p**power, size) for power in range(4)]
        moments_fk = np.stack(sums, axis=1, dtype=float).reshape(frames, BLOCK)
    return Mesh(nodes, interval_p, share_p.astype(np.float32), moments_fk)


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
    """Add each pair's value to the rows that the lists name, unless the second is empty."""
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
def _sum_energies(pack: FunctionBatch, pairs: Pairs, mesh: Mesh) -> None:
    if not len(mesh.moments_fk):
        _sum_values(pack.values, mesh, pairs.frame_p, pairs.frame_p[:0], pack.energy_fl)
    for f in range(len(mesh.moments_fk)):
        even = odd = filled(0.0)
        for k in range(0, BLOCK, 2):
            even = even + mesh.moments_fk[f, k] * get_row(pack.values, k)
            odd = odd + mesh.moments_fk[f, k + 1] * get_row(pack.values, k + 1)
        add_to_row(pack.energy_fl, f, even + odd)


@helper
def _slope(
    pack: FunctionBatch, mesh: Mesh, p: int, own: SimdVector, j: int, weighted: bool
) -> SimdVector:
    slope = _look_up(pack.slopes, mesh, p)
    return (own + get_row(pack.weights, j)) * slope if weighted else slope


@helper
def _sum_gradient(pack: FunctionBatch, pairs: Pairs, mesh: Mesh, weighted: bool) -> None:
    i_p, j_p, size, p = flat(pairs.i_p), flat(pairs.j_p), len(pairs.i_p), 0
    ux, uy, uz = flat(pairs.unit_3p[0]), flat(pairs.unit_3p[1]), flat(pairs.unit_3p[2])
    while p < size:
        i = i_p[p]
        x = y = z = filled(0.0)
        own = get_row(pack.weights, i) if weighted else x
        while p < size and i_p[p] == i:
            j, a, b, c = j_p[p], ux[p], uy[p], uz[p]
            slope = _slope(pack, mesh, p, own, j, weighted)
            add_to_atom(pack, j, a * slope, b * slope, c * slope)
            x, y, z, p = x - a * slope, y - b * slope, z - c * slope, p + 1
        add_to_atom(pack, i, x, y, z)


@helper
def _sum_virial(pack: FunctionBatch, pairs: Pairs, mesh: Mesh, weighted: bool) -> None:
    u, p = pairs.unit_3p, 0
    while p < len(pairs.r_p):
        f = pairs.frame_p[p]
        xx = yy = zz = yz = xz = xy = filled(0.0)
        while p < len(pairs.r_p) and pairs.frame_p[p] == f:
            own = get_row(pack.weights, pairs.i_p[p]) if weighted else filled(0.0)
            slope = pairs.r_p[p] * _slope(pack, mesh, p, own, pairs.j_p[p], weighted)
            x, y, z = u[0, p] * slope, u[1, p] * slope, u[2, p] * slope
            xx, yy, zz = xx + u[0, p] * x, yy + u[1, p] * y, zz + u[2, p] * z
            yz, xz, xy, p = yz + u[1, p] * z, xz + u[0, p] * z, xy + u[0, p] * y, p + 1
        for k, part in enumerate((xx, yy, zz, yz, xz, xy)):
            add_to_row(pack.virial_fl, 6 * f + k, part)


@helper
def _add_slopes(
    pack: FunctionBatch, lanes: int, pairs: Pairs, mesh: Mesh, weighted: bool, out: Columns
) -> None:
    """Add the gradient and virial of dE/dr: the slope, times the weights of both atoms if asked."""
    _to_powers(pack.slopes)
    if len(pack.gradient_nl):
        _sum_gradient(pack, pairs, mesh, weighted)
    if len(pack.virial_fl):
        _sum_virial(pack, pairs, mesh, weighted)
    drain_sums(pack, lanes, out)


@helper
def _fill(pack: FunctionBatch, form: Call, mesh: Mesh, first: int) -> int:
    """Take the next columns of the candidates, counted through. Return how many there were."""
    width = len(form.columns)
    lanes = min(LANES, len(form.parameters_bk) * width - first)
    for lane in range(lanes):
        b, k = divmod(first + lane, width)
        if k == 0:
            call_form(form.address, mesh.nodes, BLOCK, form.parameters_bk[b], form.rows)
        put_lane(pack.values, lane, form.rows[FIRST_COLUMN + 2 * k])
        put_lane(pack.slopes, lane, form.rows[FIRST_COLUMN + 2 * k + 1])
        pack.owner_l2[lane, 0], pack.owner_l2[lane, 1] = b, form.columns[k]
    _to_powers(pack.values)
    return lanes


@kernel
def add_pairs(form: Call, pairs: Pairs, mesh: Mesh, pack: FunctionBatch, out: Columns) -> None:
    for first in range(0, len(form.parameters_bk) * len(form.columns), LANES):
        lanes = _fill(pack, form, mesh, first)
        _sum_energies(pack, pairs, mesh)
        _add_slopes(pack, lanes, pairs, mesh, variable(False), out)


@kernel
def add_densities(
    form: Call,
    pairs: Pairs,
    mesh: Mesh,
    ends: tuple[bool, bool],
    pack: FunctionBatch,
    rho_bcn: Floats,
) -> None:
    first_p = pairs.i_p if ends[0] else pairs.j_p
    second_p = pairs.j_p[: len(first_p) * (ends[0] and ends[1])]
    for first in range(0, len(form.parameters_bk) * len(form.columns), LANES):
        lanes = _fill(pack, form, mesh, first)
        _sum_values(pack.values, mesh, first_p, second_p, pack.weights)
        drain(pack.weights, pack, lanes, rho_bcn)


@kernel
def add_density_slopes(
    form: Call,
    columns: Ints,
    own: Ints,
    pairs: Pairs,
    mesh: Mesh,
    weights: tuple[Floats, Floats],
    pack: FunctionBatch,
    out: Columns,
) -> None:
    """``form`` is that of ψ, and ``weights`` are the columns of F′, and F′ itself.

    A column on which ψ depends has two parts, and takes a lane for each.
    """
    lane = variable(0)
    for b in range(len(form.parameters_bk)):
        call_form(form.address, mesh.nodes, BLOCK, form.parameters_bk[b], form.rows)
        for k, c in enumerate(columns):
            for part in range(2 if own[k] else 1):
                put_lane(pack.slopes, lane, form.rows[FIRST_COLUMN + 2 * part * own[k] + 1])
                put_lane(pack.weights, lane, weights[1][b] if part else weights[0][b, c])
                pack.owner_l2[lane, 0], pack.owner_l2[lane, 1], lane = b, c, lane + 1
                if lane == LANES:
                    _add_slopes(pack, lane, pairs, mesh, variable(True), out)
                    lane -= LANES
    if lane:
        _add_slopes(pack, lane, pairs, mesh, variable(True), out)
