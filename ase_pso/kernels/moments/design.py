"""The features of the many-body model, and their gradients, which make its design matrix.

All is for the atoms of one element as centres, in a batch of frames. Features are laid out in whole
SIMD vectors, and ``fold`` moves them to the columns of the design matrix:

=========  ==============================  =====================================================
Radial     (t, function)                   The pair basis, then each density once for each term
                                           of its embedding function
Angular    (t, n, t′, l, n′)               ½ Σ Rₙ(rⱼ)·Rₙ′(rₖ)·Pₗ(cos θ) over j of t and k ≠ j of t′
Embedded   (parameter, k)                  The derivatives of angular embedding k by its weights
                                           v and w (each by t and n), by g, and by its amplitudes
=========  ==============================  =====================================================

Here t is the element of a neighbour. Angular embedding k is a function Uₖ of the density
χₖ = Σⱼ ψₖ(rⱼ) + ½ Σⱼ≠ⱼ′ fₖ(rⱼ)·fₖ(rⱼ′)·Σₗ gₗₖ·Pₗ(cos θ), with ψₖ = Σₙ vₙₖ·Rₙ and fₖ = Σₙ wₙₖ·Rₙ.
"""

from typing import NamedTuple

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.moments.basis import (
    SLOPES,
    VALUES,
    Scratch,
    combined,
    harmonics,
    interpolated,
    project_moments,
    sum_moments,
    take_neighbors,
)
from ase_pso.kernels.runtime.jit import helper, kernel, variable
from ase_pso.kernels.runtime.records import by_reference
from ase_pso.kernels.runtime.simd import LANES, SimdVector, filled, flat, load, store

Vector = tuple[SimdVector, SimdVector, SimdVector]


@by_reference
class Neighbors(NamedTuple):
    """A full neighbour list of some central atoms, sorted by centre and then by element."""

    centre_i: Ints  # their indices among all atoms
    frame_i: Ints
    start_it: Ints  # where the neighbours of each element start, and where the last end
    j_a: Ints
    vector_a4: Floats  # the direction, then the length


@by_reference
class Gradients(NamedTuple):
    """The gradient of each feature, and its virial unless that array is empty."""

    gradient_n3w: Floats
    virial_f6w: Floats


@by_reference
class Embeddings(NamedTuple):
    """The angular embeddings of one element, and their derivatives at each central atom."""

    v_tnk: Floats
    w_tnk: Floats
    g_lk: Floats
    slope_ik: Floats  # U′
    # What the gradient of χ is multiplied by: U″·∂χ/∂θ, or the slope of a basis function of U. If
    # this has only the latter, the derivatives by v, w and g are left out.
    chain_iqk: Floats


@helper
def _deposit(
    out: Gradients, ends: tuple[int, int, int], vector: Floats, at: int, g: Vector
) -> None:
    """Add the gradient of eight features by a neighbour's position; ``ends`` is i, j and frame."""
    rows, width = out.gradient_n3w, out.gradient_n3w.shape[2]
    i, j = 3 * ends[0] * width + at, 3 * ends[1] * width + at
    _add(rows, j, g[0])
    _add(rows, j + width, g[1])
    _add(rows, j + 2 * width, g[2])
    store(rows, i, load(rows, i) - g[0])
    store(rows, i + width, load(rows, i + width) - g[1])
    store(rows, i + 2 * width, load(rows, i + 2 * width) - g[2])
    if len(out.virial_f6w):
        # The sum over an atom's neighbours is symmetric, so one triangle of it is enough.
        rows, at = out.virial_f6w, 6 * ends[2] * width + at
        x, y, z = vector[0] * vector[3], vector[1] * vector[3], vector[2] * vector[3]
        _add(rows, at, x * g[0])
        _add(rows, at + width, y * g[1])
        _add(rows, at + 2 * width, z * g[2])
        _add(rows, at + 3 * width, y * g[2])
        _add(rows, at + 4 * width, x * g[2])
        _add(rows, at + 5 * width, x * g[1])


@helper
def _add(array: Floats, at: int, values: SimdVector) -> None:
    store(array, at, load(array, at) + values)


@kernel
def radial_sums(near: Neighbors, table_t: Floats, end: float, sum_itw: Floats) -> None:
    """Sum the functions of each table over the neighbours of its element."""
    for i in range(len(near.centre_i)):
        for t in range(len(table_t)):
            for first in range(0, table_t.shape[3], LANES):
                total = filled(0.0)
                for a in range(near.start_it[i, t], near.start_it[i, t + 1]):
                    total = total + interpolated(table_t[t], end, near.vector_a4[a, 3], first)[0]
                store(sum_itw[i, t], first, total)


@kernel
def radial_gradients(
    near: Neighbors, table_t: Floats, end: float, factor_iw: Floats, out: Gradients
) -> None:
    """Add the gradients of those sums, each multiplied by a factor of its central atom."""
    width = table_t.shape[3]
    for i in range(len(near.centre_i)):
        for t in range(len(table_t)):
            for a in range(near.start_it[i, t], near.start_it[i, t + 1]):
                u, ends = near.vector_a4[a], (near.centre_i[i], near.j_a[a], near.frame_i[i])
                for first in range(0, width, LANES):
                    slope = interpolated(table_t[t], end, u[3], first)[1] * load(
                        factor_iw[i], first
                    )
                    g = u[0] * slope, u[1] * slope, u[2] * slope
                    _deposit(out, ends, u, t * width + first, g)


@kernel
def angular_features(
    near: Neighbors,
    table_t: Floats,
    end: float,
    scratch: Scratch,
    moment_itmn: Floats,
    feature_itntln: Floats,
) -> None:
    """Compute the moments and the angular features of each central atom."""
    elements, size, _, degrees = feature_itntln.shape[1:5]
    squares = moment_itmn.shape[2] - LANES
    for i in range(len(near.centre_i)):
        moments, out, at = moment_itmn[i], feature_itntln[i], 0
        for t in range(elements):
            vector_a4 = near.vector_a4[near.start_it[i, t] : near.start_it[i, t + 1]]
            sum_moments(vector_a4, table_t[t], end, degrees - 1, scratch, moments[t])
        for t in range(elements):
            for n in range(size):
                for other in range(elements):
                    alone = (1.0 if other == t else 0.0) * load(moments[t], (squares + n) * LANES)
                    for degree in range(degrees):
                        total = filled(0.0)
                        for lm in range(degree**2, (degree + 1) ** 2):
                            total = total + moments[t, lm, n] * load(moments[other], lm * LANES)
                        store(out, at, 0.5 * (total - alone))
                        at += LANES


@kernel
def angular_gradients(
    near: Neighbors,
    table_t: Floats,
    end: float,
    size: int,
    scratch: Scratch,
    moment_itmn: Floats,
    embeddings: Embeddings,
    field_tl4n: Floats,
    out: Gradients,
) -> None:
    """Add the gradients of the angular and the embedded features.

    ``field_tl4n`` is workspace, for Σₖ Rₙ(rₖ)·Pₗ(cos θ) over the other neighbours of each element,
    and its gradient by the position of the neighbour at hand.
    """
    elements, degrees, rows = len(table_t), field_tl4n.shape[1], scratch.rows
    has_embeddings = embeddings.chain_iqk.shape[1] > 0
    for i in range(len(near.centre_i)):
        moments = moment_itmn[i]
        if has_embeddings:
            project_moments(moments, embeddings.w_tnk, size, degrees - 1)
        for t in range(elements):
            first, last = near.start_it[i, t], near.start_it[i, t + 1]
            for a in range(first, last):
                lane, u = (a - first) % LANES, near.vector_a4[a]
                if lane == 0:
                    take_neighbors(near.vector_a4[a:last], table_t[t], end, rows)
                    harmonics(scratch, degrees - 1, variable(True))
                ends = near.centre_i[i], near.j_a[a], near.frame_i[i]
                values, slopes = rows[VALUES + lane], rows[SLOPES + lane]
                for other in range(elements + has_embeddings):
                    alone = (1.0 if other == t else 0.0) * load(values, 0)
                    if other == elements:
                        alone = combined(values, embeddings.w_tnk[t], size)
                    _field(scratch.harmonics, lane, u, moments[other], alone, field_tl4n[other])
                at = t * size * elements * degrees * LANES
                for n in range(size):
                    for k in range(0, elements * degrees * 4 * LANES, 4 * LANES):
                        _deposit(out, ends, u, at, _product(values[n], slopes[n], u, field_tl4n, k))
                        at += LANES
                if has_embeddings:
                    _embedded(embeddings, i, t, size, values, slopes, u, field_tl4n, ends, out)


@helper
def _field(
    harmonics: Floats, lane: int, u: Floats, moments: Floats, alone: SimdVector, out_l4n: Floats
) -> None:
    y, inverse = flat(harmonics), 1.0 / u[3]
    for degree in range(len(out_l4n)):
        value = gx = gy = gz = filled(0.0)
        for lm in range(degree**2, (degree + 1) ** 2):
            k, moment = 4 * LANES * lm + lane, load(moments, lm * LANES)
            value, gx = value + y[k] * moment, gx + y[k + LANES] * moment
            gy, gz = gy + y[k + 2 * LANES] * moment, gz + y[k + 3 * LANES] * moment
        along, at = u[0] * gx + u[1] * gy + u[2] * gz, 4 * LANES * degree
        store(out_l4n, at, value - alone)
        store(out_l4n, at + LANES, inverse * (gx - u[0] * along))
        store(out_l4n, at + 2 * LANES, inverse * (gy - u[1] * along))
        store(out_l4n, at + 3 * LANES, inverse * (gz - u[2] * along))


@helper
def _product(value: SimdVector, slope: SimdVector, u: Floats, field: Floats, at: int) -> Vector:
    """Return the gradient of a radial function times an entry of the field."""
    radial = slope * load(field, at)
    return (
        u[0] * radial + value * load(field, at + LANES),
        u[1] * radial + value * load(field, at + 2 * LANES),
        u[2] * radial + value * load(field, at + 3 * LANES),
    )


@helper
def _sum(a: SimdVector, first: Vector, b: SimdVector, second: Vector) -> Vector:
    return a * first[0] + b * second[0], a * first[1] + b * second[1], a * first[2] + b * second[2]


@helper
def _embedded(
    embeddings: Embeddings,
    i: int,
    t: int,
    size: int,
    values: Floats,
    slopes: Floats,
    u: Floats,
    field_tl4n: Floats,
    ends: tuple[int, int, int],
    out: Gradients,
) -> None:
    """Add the gradients of the embedded features by the position of one neighbour."""
    v_tnk, w_tnk, g_lk = embeddings.v_tnk, embeddings.w_tnk, embeddings.g_lk
    slope_ik, chain_iqk = embeddings.slope_ik, embeddings.chain_iqk
    elements, degrees, chain_qk, field = len(v_tnk), len(g_lk), chain_iqk[i], field_tl4n[-1]
    f, f_slope = combined(values, w_tnk[t], size), combined(slopes, w_tnk[t], size)
    direction, zero = (filled(u[0]), filled(u[1]), filled(u[2])), filled(0.0)
    # The field of the other neighbours, summed over the degrees, and its gradient.
    total, turn = zero, (zero, zero, zero)
    for degree in range(degrees):
        g, at = load(g_lk, degree * LANES), 4 * LANES * degree
        total = total + g * load(field, at)
        turn = _sum(filled(1.0), turn, g, _product(filled(1.0), zero, u, field, at))
    chi = _sum(combined(slopes, v_tnk[t], size) + f_slope * total, direction, f, turn)
    first, slope = out.gradient_n3w.shape[2] - chain_qk.size, load(slope_ik, i * LANES)
    channels = elements * size
    inner = 2 * channels + degrees if len(chain_qk) > 2 * channels + degrees else 0
    for q in range(len(chain_qk)):
        # The gradient of ∂χ/∂θ.
        other, n = divmod(q % channels, size)
        own_value, own_slope = values[n] * (other == t), slopes[n] * (other == t)
        if q >= inner:
            change = zero, zero, zero
        elif q < channels:
            change = _sum(filled(own_slope), direction, zero, turn)
        elif q < 2 * channels:
            radial, x, y, z = zero, zero, zero, zero
            for degree in range(degrees):
                g, entry = load(g_lk, degree * LANES), field_tl4n[other, degree]
                radial, x = radial + entry[0, n] * g, x + entry[1, n] * g
                y, z = y + entry[2, n] * g, z + entry[3, n] * g
            change = _sum(f_slope * radial + own_slope * total, direction, f, (x, y, z))
            change = _sum(filled(1.0), change, filled(own_value), turn)
        else:
            change = _product(f, f_slope, u, field, 4 * LANES * (q - 2 * channels))
        gradient = _sum(load(chain_qk, q * LANES), chi, slope, change)
        _deposit(out, ends, u, first + q * LANES, gradient)


@kernel
def fold(padded_rw: Floats, source_k: Ints, column_k: Ints, matrix_rc: Floats) -> None:
    """Add features to their columns of the design matrix, and leave zeros in their place."""
    for r in range(len(padded_rw)):
        padded, row = flat(padded_rw[r]), flat(matrix_rc[r])
        for k in range(len(source_k)):
            row[column_k[k]] += padded[source_k[k]]
        for w in range(padded_rw.shape[1]):
            padded[w] = 0.0
