"""Radial functions and spherical harmonics, and the moments that they give for one atom.

By the addition theorem, Pₗ(cos θⱼₖ) = Σₘ Yₗₘ(uⱼ)·Yₗₘ(uₖ) for Schmidt's real harmonics. A sum of
Rₙ(rⱼ)·Rₙ′(rₖ)·Pₗ(cos θ) over the pairs of neighbours is therefore a product of the moments
Aₙₗₘ = Σⱼ Rₙ(rⱼ)·Yₗₘ(uⱼ), less the terms with j = k. Its cost grows with the number of neighbours,
and not with its square.

Neighbours are taken eight at a time, and an element has up to eight radial functions, so that
either can fill a SIMD vector.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.kernels.runtime.jit import helper, variable
from ase_pso.kernels.runtime.records import by_reference
from ase_pso.kernels.runtime.simd import LANES, SimdVector, aligned_zeros, filled, flat, load, store

# The rows of Scratch.rows: the directions of eight neighbours; for each of these its radial
# functions and their slopes; and the same two by function.
X, Y, Z = range(3)
VALUES, SLOPES, VALUES_T, SLOPES_T, _ROWS = range(3, 3 + 5 * LANES, LANES)


@by_reference
class Scratch(NamedTuple):
    """The workspace for the moments of one atom."""

    recurrence: Floats  # by m and l, the two factors of the recurrence of the Legendre functions
    rows: Floats
    harmonics: Floats  # by lm, Y and its slopes in x, y and z, each for eight neighbours
    # For each element of the neighbours, A by lm, and then Σⱼ Rₙ·Rₙ′ by n. The last entry has the
    # same for the radial functions of the angular embeddings.
    moments: Floats


@cache
def _recurrence(degree: int) -> Floats:
    recurrence = np.zeros((degree + 1, degree + 2, 2))
    for m in range(degree + 1):
        orders = np.arange(2, m + 1)
        recurrence[m, m, 0] = np.prod(np.sqrt(1 - 0.5 / orders))
        for n in range(m + 1, degree + 2):
            recurrence[m, n] = 2 * n - 1, np.sqrt((n - 1) ** 2 - m**2)
            recurrence[m, n] /= np.sqrt(n**2 - m**2)
    return recurrence


def scratch_for(elements: int, degree: int) -> Scratch:
    size = (degree + 1) ** 2
    return Scratch(
        _recurrence(degree),
        aligned_zeros(_ROWS, LANES),
        aligned_zeros(size + 1, 4 * LANES),
        aligned_zeros(elements + 1, (size + LANES) * LANES).reshape(elements + 1, -1, LANES),
    )


@helper
def interpolated(table: Floats, end: float, r: float, first: int) -> tuple[SimdVector, SimdVector]:
    """Return eight of the functions in a table at r, and their slopes.

    The table has the axes (point, value or slope times the step, function). Its points are equally
    spaced from 0 to ``end``, beyond which the functions are zero.
    """
    if not r < end:
        return filled(0.0), filled(0.0)
    width, scale = table.shape[2], (len(table) - 1) / end
    point = min(int(r * scale), len(table) - 2)
    t, at = r * scale - point, 2 * width * point + first
    value, slope = load(table, at), load(table, at + width)
    rise, next_slope = load(table, at + 2 * width) - value, load(table, at + 3 * width)
    cubic = slope + next_slope - 2.0 * rise
    square = rise - slope - cubic
    return (
        value + t * (slope + t * (square + t * cubic)),
        scale * (slope + t * (2.0 * square + 3.0 * t * cubic)),
    )


@helper
def take_neighbors(vector_a4: Floats, table: Floats, end: float, rows: Floats) -> None:
    """Put the first eight neighbours into ``rows``. Missing ones get radial functions of zero."""
    for a in range(LANES):
        value = slope = filled(0.0)
        if a < len(vector_a4):
            rows[X, a], rows[Y, a], rows[Z, a] = vector_a4[a, 0], vector_a4[a, 1], vector_a4[a, 2]
            value, slope = interpolated(table, end, vector_a4[a, 3], variable(0))
        else:
            rows[X, a] = rows[Y, a] = rows[Z, a] = 0.0
        store(rows, (VALUES + a) * LANES, value)
        store(rows, (SLOPES + a) * LANES, slope)


@helper
def harmonics(scratch: Scratch, degree: int, with_slopes: bool) -> None:
    """Compute the harmonics of the eight directions. Those of degree l start at index l².

    Each is a polynomial q(z) times the real or the imaginary part of (x + iy)ᵐ. Of its slope, only
    the part perpendicular to the direction has a meaning.
    """
    rows, out, recurrence = scratch.rows, scratch.harmonics, scratch.recurrence
    x, y, z = load(rows, X * LANES), load(rows, Y * LANES), load(rows, Z * LANES)
    cos, sin, cos_x, sin_x = filled(1.0), filled(0.0), filled(0.0), filled(0.0)
    for m in range(degree + 1):
        q = filled(recurrence[m, m, 0])
        q_before = q_z = q_z_before = filled(0.0)
        for n in range(m, degree + 1):
            at = (n * n + 2 * m) * 4 * LANES
            store(out, at, q * cos)
            if m:
                store(out, at - 4 * LANES, q * sin)
            a, b = recurrence[m, n + 1, 0], recurrence[m, n + 1, 1]
            if with_slopes:
                store(out, at + LANES, q * cos_x)
                store(out, at + 2 * LANES, -1.0 * (q * sin_x))
                store(out, at + 3 * LANES, q_z * cos)
                if m:
                    store(out, at - 3 * LANES, q * sin_x)
                    store(out, at - 2 * LANES, q * cos_x)
                    store(out, at - LANES, q_z * sin)
                q_z, q_z_before = a * (q + z * q_z) - b * q_z_before, q_z
            q, q_before = (a * z) * q - b * q_before, q
        cos_x, sin_x = (m + 1.0) * cos, (m + 1.0) * sin
        cos, sin = x * cos - y * sin, x * sin + y * cos


@helper
def sum_moments(
    vector_a4: Floats, table: Floats, end: float, degree: int, scratch: Scratch, out: Floats
) -> None:
    """Put the moments of some neighbours of one element into an entry of ``Scratch.moments``."""
    rows, y, radial = scratch.rows, flat(scratch.harmonics), flat(scratch.rows[VALUES:])
    squares = len(out) - LANES
    for k in range(len(out)):
        store(out, k * LANES, filled(0.0))
    for first in range(0, len(vector_a4), LANES):
        take_neighbors(vector_a4[first:], table, end, rows)
        harmonics(scratch, degree, variable(False))
        # Four neighbours at a time leave room in the registers.
        for a in range(0, min(len(vector_a4) - first, LANES), 4):
            at = (VALUES + a) * LANES
            r0, r1 = load(rows, at), load(rows, at + LANES)
            r2, r3 = load(rows, at + 2 * LANES), load(rows, at + 3 * LANES)
            for lm in range((degree + 1) ** 2):
                k = 4 * LANES * lm + a
                total = load(out, lm * LANES) + y[k] * r0 + y[k + 1] * r1
                store(out, lm * LANES, total + y[k + 2] * r2 + y[k + 3] * r3)
            for n in range(LANES):
                k, to = a * LANES + n, (squares + n) * LANES
                total = load(out, to) + radial[k] * r0 + radial[k + LANES] * r1
                store(out, to, total + radial[k + 2 * LANES] * r2 + radial[k + 3 * LANES] * r3)


@helper
def combined(factors: Floats, vectors: Floats, count: int) -> SimdVector:
    """Return the sum of the first ``count`` rows of ``vectors``, each times its factor."""
    total = filled(0.0)
    for n in range(count):
        total = total + factors[n] * load(vectors, n * LANES)
    return total


@helper
def project_moments(moments: Floats, weight_tnk: Floats, size: int, degree: int) -> None:
    """Fill the last entry of ``moments`` with those of the functions fₖ = Σₙ wₙₖ·Rₙ."""
    for lm in range((degree + 1) ** 2):
        total = filled(0.0)
        for t in range(len(weight_tnk)):
            total = total + combined(moments[t, lm], weight_tnk[t], size)
        store(moments[-1], lm * LANES, total)
