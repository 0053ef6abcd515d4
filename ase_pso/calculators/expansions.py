"""Angular expansions as the tables and arrays that ``kernels.moments`` reads."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.kernels.moments.basis import scratch_for
from ase_pso.kernels.moments.forces import Expansions
from ase_pso.kernels.runtime.simd import LANES, aligned_zeros
from ase_pso.potential.terms.collection import Terms
from ase_pso.potential.terms.expansion import Expansion
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.multipoles import radial_factor

# The intervals of a table. Polynomials need few, but a user's formula may have any feature.
INTERVALS, _MANY_INTERVALS = 600, 10_000


def padded(array: Floats, *shape: int) -> Floats:
    """Return the array with zeros added to its last axes, until those have this shape."""
    whole = (*array.shape[: array.ndim - len(shape)], *shape)
    result = aligned_zeros(1, int(np.prod(whole))).reshape(whole)
    result[tuple(map(slice, array.shape))] = array
    return result


def radial_table(functions: Callable[[Floats], Floats], end: float, intervals: int) -> Floats:
    """Tabulate some functions of distance, for ``kernels.moments.basis.interpolated``."""
    h, step = 1e-5, end / intervals
    # The functions are never asked for at zero or at the cutoff, where they may have no value.
    r = np.clip(step * np.arange(intervals + 1), 0.01 * end, end - 1.5 * h)
    values, slopes = functions(r), (functions(r + h) - functions(r - h)) / (2 * h)
    values[-1] += 1.5 * h * slopes[-1]
    table = np.stack([values, step * slopes], axis=1)
    return padded(table, -(-table.shape[2] // LANES) * LANES)


def multipole_expansion(
    degree: int, weights: Sequence[Function], values: Mapping[str, float]
) -> Expansion:
    """Return a multipole as an expansion with one radial function for each element."""
    cutoff = weights[0].cutoff
    assert cutoff is not None
    factors, count = [radial_factor(degree, weight) for weight in weights], len(weights)

    def radial(t: int, r: Floats) -> Floats:
        factor = factors[t]
        return factor.formula({**values, **factor.constants, "table": factor.table, "r": r})[
            :, None
        ]

    coefficients = np.zeros((count, 1, count, 1, degree + 1))
    coefficients[..., degree] = 1.0
    elements, none = tuple(weight.labels[1] for weight in weights), np.zeros((count, 1, 0))
    no_embeddings = none, none, np.zeros((degree + 1, 0)), np.zeros(0), np.zeros(0)
    centre = weights[0].labels[0]
    return Expansion(centre, elements, cutoff.reach, radial, coefficients, *no_embeddings, True)


def packed(expansions: Sequence[Expansion], terms: Terms) -> Expansions:
    """Return the expansions of a potential for the kernels."""
    count = max(len(expansion.elements) for expansion in expansions)
    degrees = 1 + max(expansion.degree for expansion in expansions)
    intervals = _MANY_INTERVALS if terms.sums.multipoles else INTERVALS
    lists, rows = list(terms.angular_reach), []
    for one in expansions:
        elements, size = one.coefficient_tnuml.shape[:2]
        tables = [
            radial_table(partial(one.radial, t), one.cutoff, intervals) for t in range(elements)
        ]
        self_tnm = np.einsum("tntml->tnm", one.coefficient_tnuml) * (not one.with_self)
        weights = [one.v_tnk, one.w_tnk, one.v_tnk.swapaxes(1, 2), one.w_tnk.swapaxes(1, 2)]
        indices = [lists.index((one.centre, other)) for other in one.elements]
        by_degree = one.coefficient_tnuml.transpose(4, 0, 2, 3, 1)
        rows.append(
            (
                np.array([elements, size, one.degree, len(one.bias_k)]),
                np.array(indices + [0] * (count - elements)),
                np.array(one.cutoff),
                padded(np.array(tables), count, *tables[0].shape),
                padded(by_degree, degrees, count, count, LANES, LANES),
                *(padded(array, count, LANES, LANES) for array in (self_tnm, *weights)),
                padded(one.g_lk, degrees, LANES),
                padded(one.bias_k, LANES),
                padded(one.amplitude_k, LANES),
            )
        )
    arrays = [np.array(column) for column in zip(*rows, strict=True)]
    arrays[3:] = map(padded, arrays[3:])  # which aligns them
    return Expansions(*arrays, *_workspace(count, degrees - 1))  # type: ignore[arg-type]


def with_own_workspace(expansions: Expansions) -> Expansions:
    """Return a copy that can be evaluated at the same time as the original."""
    count, degrees = expansions.list_et.shape[1], expansions.g_elk.shape[1]
    return Expansions(*expansions[:-3], *_workspace(count, degrees - 1))  # type: ignore[arg-type]


def _workspace(elements: int, degree: int) -> tuple[object, ...]:
    scratch = scratch_for(elements, degree)
    return scratch, padded(scratch.moments[:-1]), np.zeros(LANES)
