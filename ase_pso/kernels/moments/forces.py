"""The energy and the gradient of angular terms that are expanded in moments.

An atom has the energy ½ Σⱼₖ Σₙₙ′ₗ Cₙₙ′ₗ·Rₙ(rⱼ)·Rₙ′(rₖ)·Pₗ(cos θⱼₖ), and for each of up to eight
angular densities χ the energy a·(√(1 + χ²) − √(1 + b²)). Such a density is b plus the sums that
``kernels.moments.design`` defines.
"""

import math
from typing import NamedTuple

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.moments.basis import (
    SLOPES,
    SLOPES_T,
    VALUES,
    VALUES_T,
    Scratch,
    combined,
    harmonics,
    project_moments,
    sum_moments,
    take_neighbors,
)
from ase_pso.kernels.runtime.jit import helper, variable
from ase_pso.kernels.runtime.records import by_reference
from ase_pso.kernels.runtime.simd import LANES, SimdVector, filled, load, store, summed


@by_reference
class Expansions(NamedTuple):
    """Some expansions e, each for one central element, padded to the same shape.

    t and u are elements of the neighbours, and n and m their radial functions.
    """

    sizes_e4: Ints  # elements, radial functions, the highest degree, and angular embeddings
    list_et: Ints  # the full neighbour list of each element
    end_e: Floats
    table_et: Floats
    coefficient_eltunm: Floats
    self_etnm: Floats  # the coefficients of the terms with j = k that are to be taken off again
    v_etnk: Floats
    w_etnk: Floats
    v_etkn: Floats
    w_etkn: Floats
    g_elk: Floats
    bias_ek: Floats
    amplitude_ek: Floats
    scratch: Scratch
    adjoint_tmn: Floats  # the derivative of the energy by each entry of ``scratch.moments``
    work_k: Floats


@helper
def add_expansions(
    expansions: Expansions | None, start_ln: Ints, vector_a4: Floats, energy_n: Floats, pull: Floats
) -> None:
    """Add the energy of each atom, and the gradient on each neighbour vector."""
    if expansions is None:
        return
    for e in range(len(expansions.end_e)):
        for n in range(len(energy_n)):
            energy_n[n] += site_energy(expansions, e, n, start_ln, vector_a4, pull)


@helper
def site_energy(
    expansions: Expansions, e: int, n: int, start_ln: Ints, vector_a4: Floats, pull_a4: Floats
) -> float:
    """Return the energy of atom n in expansion e, and add its gradient to ``pull_a4``."""
    elements, size, degree, embeddings = expansions.sizes_e4[e]
    scratch, lists, end = expansions.scratch, expansions.list_et[e, :elements], expansions.end_e[e]
    neighbors = 0
    for k in lists:
        neighbors += start_ln[k, n + 1] - start_ln[k, n]
    if neighbors == 0:  # as for every atom of another element
        return 0.0
    for t, k in enumerate(lists):
        vectors = vector_a4[start_ln[k, n] : start_ln[k, n + 1]]
        sum_moments(vectors, expansions.table_et[e, t], end, degree, scratch, scratch.moments[t])
    energy = _quadratic(expansions, e, elements, size, degree)
    if embeddings:
        energy += _embedded(expansions, e, elements, size, degree)
    for t, k in enumerate(lists):
        last = start_ln[k, n + 1]
        for a in range(start_ln[k, n], last, LANES):
            take_neighbors(vector_a4[a:last], expansions.table_et[e, t], end, scratch.rows)
            _pull(scratch, expansions.adjoint_tmn[t], size, degree, pull_a4[a:last])
    return energy


@helper
def _quadratic(expansions: Expansions, e: int, elements: int, size: int, degree: int) -> float:
    """Return the three-body energy, and set the adjoint to its derivatives."""
    moments, adjoint, total = expansions.scratch.moments, expansions.adjoint_tmn, filled(0.0)
    squares = moments.shape[1] - LANES
    for t in range(elements):
        for order in range(degree + 1):
            coefficient_unm = expansions.coefficient_eltunm[e, order, t]
            for lm in range(order**2, (order + 1) ** 2):
                slope = filled(0.0)
                for u in range(elements):
                    slope = slope + combined(moments[u, lm], coefficient_unm[u], size)
                store(adjoint[t], lm * LANES, slope)
                total = total + slope * load(moments[t], lm * LANES)
        for n in range(size):
            own = load(expansions.self_etnm[e, t], n * LANES)
            store(adjoint[t], (squares + n) * LANES, own)
            total = total - own * load(moments[t], (squares + n) * LANES)
    return 0.5 * summed(total)


@helper
def _embedded(expansions: Expansions, e: int, elements: int, size: int, degree: int) -> float:
    """Return the energy of the angular embeddings, and add its derivatives to the adjoint."""
    moments, adjoint, work = expansions.scratch.moments, expansions.adjoint_tmn, expansions.work_k
    w_tnk, g_lk, squares = expansions.w_etnk[e], expansions.g_elk[e], moments.shape[1] - LANES
    project_moments(moments, w_tnk[:elements], size, degree)
    chi, twice, g_sum = load(expansions.bias_ek[e], 0), filled(0.0), filled(0.0)
    for order in range(degree + 1):
        g = load(g_lk, order * LANES)
        g_sum = g_sum + g
        for lm in range(order**2, (order + 1) ** 2):
            moment = load(moments[-1], lm * LANES)
            twice = twice + g * moment * moment
    for t in range(elements):
        chi = chi + combined(moments[t, 0], expansions.v_etnk[e, t], size)
        for n in range(size):
            square = load(w_tnk[t], n * LANES) * combined(moments[t, squares + n], w_tnk[t], size)
            twice = twice - g_sum * square
    store(work, 0, chi + 0.5 * twice)
    energy, bias, amplitude = 0.0, expansions.bias_ek[e], expansions.amplitude_ek[e]
    for k in range(LANES):
        root = math.sqrt(1.0 + work[k] * work[k])
        energy += amplitude[k] * (root - math.sqrt(1.0 + bias[k] * bias[k]))
        work[k] *= amplitude[k] / root
    slope = load(work, 0)
    for t in range(elements):
        w_kn = expansions.w_etkn[e, t]
        store(work, 0, slope)
        _add_combined(adjoint[t], variable(0), work, expansions.v_etkn[e, t])
        for order in range(degree + 1):
            factor = slope * load(g_lk, order * LANES)
            for lm in range(order**2, (order + 1) ** 2):
                store(work, 0, factor * load(moments[-1], lm * LANES))
                _add_combined(adjoint[t], lm, work, w_kn)
        for n in range(size):
            store(work, 0, slope * g_sum * load(w_tnk[t], n * LANES))
            _add_combined(adjoint[t], squares + n, work, w_kn)
    return energy


@helper
def _add_combined(rows: Floats, row: int, factors: Floats, vectors: Floats) -> None:
    store(rows, row * LANES, load(rows, row * LANES) + combined(factors, vectors, LANES))


@helper
def _pull(scratch: Scratch, adjoint: Floats, size: int, degree: int, pull_a4: Floats) -> None:
    """Add the gradient on the eight neighbours in the scratch, which here fill the SIMD lanes."""
    rows, y, squares = scratch.rows, scratch.harmonics, len(adjoint) - LANES
    harmonics(scratch, degree, variable(True))
    for n in range(size):
        for a in range(LANES):
            rows[VALUES_T + n, a], rows[SLOPES_T + n, a] = rows[VALUES + a, n], rows[SLOPES + a, n]
    gx = gy = gz = along = filled(0.0)
    for lm in range((degree + 1) ** 2):
        value, slope = _both(adjoint[lm], rows, size)
        at = 4 * LANES * lm
        along, gx = along + slope * load(y, at), gx + value * load(y, at + LANES)
        gy, gz = gy + value * load(y, at + 2 * LANES), gz + value * load(y, at + 3 * LANES)
    for n in range(size):
        slope = load(rows, (SLOPES_T + n) * LANES)
        along = along - slope * combined(adjoint[squares + n], rows[VALUES_T:], size)
    store(rows, 0, gx)
    store(rows, LANES, gy)
    store(rows, 2 * LANES, gz)
    store(rows, 3 * LANES, along)
    for a in range(min(len(pull_a4), LANES)):
        for k in range(4):
            pull_a4[a, k] += rows[k, a]


@helper
def _both(factors: Floats, rows: Floats, size: int) -> tuple[SimdVector, SimdVector]:
    value = slope = filled(0.0)
    for n in range(size):
        value = value + factors[n] * load(rows, (VALUES_T + n) * LANES)
        slope = slope + factors[n] * load(rows, (SLOPES_T + n) * LANES)
    return value, slope
