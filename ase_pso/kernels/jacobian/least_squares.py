"""Normal equations and their solution within bounds, for a batch of candidates."""

import math

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.runtime.jit import helper, kernel, variable

# Added to the unit diagonal, so that collinear columns share their weight. It damps the step and
# not the solution, so repeated steps remove its bias.
RIDGE = 1e-13
_ROWS = 512  # the rows processed at a time, so that they stay in the fastest caches


@kernel
def add_normal_equations(
    column_bcr: Floats,
    values_bv: Floats,
    linear: int,
    target_r: Floats,
    weight_r: Floats,
    gram_bcc: Floats,
) -> None:
    """Add AᵀA, where A holds the weighted residual and then the columns of the Jacobian.

    The first ``linear`` variables are the linear ones. ``column_bcr`` is overwritten with A.
    """
    size = column_bcr.shape[1]
    for b in range(len(column_bcr)):
        for start in range(0, len(target_r), _ROWS):
            piece = slice(start, start + _ROWS)
            residual, target, weight = column_bcr[b, 0, piece], target_r[piece], weight_r[piece]
            rows = len(target)
            for c in range(1, size):
                column = column_bcr[b, c, piece]
                if c <= linear:
                    value = values_bv[b, c - 1]
                    for r in range(rows):
                        residual[r] += value * column[r]
                for r in range(rows):
                    column[r] *= weight[r]
            for r in range(rows):
                residual[r] = (residual[r] - target[r]) * weight[r]
            for c in range(size):
                for d in range(c + 1):
                    first, second, total = column_bcr[b, c, piece], column_bcr[b, d, piece], 0.0
                    for r in range(rows):
                        total += first[r] * second[r]
                    gram_bcc[b, c, d] += total
                    gram_bcc[b, d, c] = gram_bcc[b, c, d]


def bounded_steps(gram_bcc: Floats, low_bv: Floats, high_bv: Floats) -> tuple[Floats, Floats]:
    """Return the steps that minimise |residual + J·step|² for low ≤ step ≤ high, and the minima.

    This is an active-set method on columns scaled to unit length; low ≤ 0 ≤ high. Where the
    equations are not finite, the step is zero and the minimum infinite.
    """
    size = low_bv.shape[1]
    step_bv, loss_b = np.zeros(low_bv.shape), np.full(len(low_bv), np.inf)
    workspace = (
        np.empty((2, size, size)),
        np.empty((6, size)),
        np.empty((2, size), dtype=np.int64),
    )
    gram_bcc, low_bv, high_bv = map(np.ascontiguousarray, (gram_bcc, low_bv, high_bv))
    _bounded_steps(gram_bcc, low_bv, high_bv, step_bv, loss_b, workspace)
    return step_bv, loss_b


@kernel
def _bounded_steps(
    gram_bcc: Floats,
    low_bv: Floats,
    high_bv: Floats,
    step_bv: Floats,
    loss_b: Floats,
    workspace: tuple[Floats, Floats, Ints],
) -> None:
    hessian, factor, work, free, index = (
        workspace[0][0],
        workspace[0][1],
        workspace[1],
        workspace[2][0],
        workspace[2][1],
    )
    norm, low, high, step, gradient = work[0], work[1], work[2], work[3], work[4]
    size = len(norm)
    for b in range(len(gram_bcc)):
        gram = gram_bcc[b]
        trace = gram[0, 0]
        for v in range(size):
            trace += gram[v + 1, v + 1]
        if not trace < 1e300:
            continue
        for v in range(size):
            matters = gram[v + 1, v + 1] > 1e-200
            norm[v] = math.sqrt(gram[v + 1, v + 1]) if matters else 1.0
            low[v] = low_bv[b, v] * norm[v] if matters else 0.0
            high[v] = high_bv[b, v] * norm[v] if matters else 0.0
            step[v], gradient[v] = 0.0, gram[0, v + 1] / norm[v]
            free[v] = low[v] < 0.0 < high[v]
        for v in range(size):
            for w in range(size):
                hessian[v, w] = gram[v + 1, w + 1] / (norm[v] * norm[w])
            hessian[v, v] = 1.0 + RIDGE
        _active_set(hessian, factor, work, free, index, 1e-13 * math.sqrt(gram[0, 0]))
        loss = gram[0, 0]
        for v in range(size):
            loss += step[v] * (gradient[v] + gram[0, v + 1] / norm[v])
            step_bv[b, v] = step[v] / norm[v]
            if step[v] != 0.0 and (step[v] == low[v] or step[v] == high[v]):
                step_bv[b, v] = low_bv[b, v] if step[v] == low[v] else high_bv[b, v]
        loss_b[b] = loss if loss > 0.0 else 0.0


@helper
def _active_set(
    hessian: Floats, factor: Floats, work: Floats, free: Ints, index: Ints, tolerance: float
) -> None:
    low, high, step, gradient, newton = work[1], work[2], work[3], work[4], work[5]
    size = len(free)
    for _ in range(4 * size + 4):
        count = variable(0)
        for v in range(size):
            if free[v]:
                index[count] = v
                count += 1
        _newton(hessian, gradient, index, count, factor, newton)
        fraction, blocked = 1.0, -1
        for k in range(count):
            v = index[k]
            to_bound = (high[v] if newton[k] > 0.0 else low[v]) - step[v]
            if abs(newton[k]) * fraction > abs(to_bound):
                fraction, blocked = abs(to_bound / newton[k]), k
        for k in range(count):
            v, change = index[k], fraction * newton[k]
            step[v] += change
            for w in range(size):
                gradient[w] += hessian[v, w] * change
        if blocked >= 0:
            v = index[blocked]
            step[v], free[v] = (high[v] if newton[blocked] > 0.0 else low[v]), False
            continue
        strongest, released = tolerance, -1
        for v in range(size):
            can_follow = step[v] < high[v] if gradient[v] < 0.0 else step[v] > low[v]
            if not free[v] and can_follow and abs(gradient[v]) > strongest:
                strongest, released = abs(gradient[v]), v
        if released < 0:
            return
        free[released] = True


@helper
def _newton(
    hessian: Floats, gradient: Floats, index: Ints, count: int, factor: Floats, newton: Floats
) -> None:
    """Solve H·newton = −gradient on the variables in ``index``, by Cholesky's method.

    The diagonal of ``factor`` holds the inverse pivots.
    """
    for k in range(count):
        for m in range(k + 1):
            total = hessian[index[k], index[m]]
            for n in range(m):
                total -= factor[k, n] * factor[m, n]
            if m < k:
                factor[k, m] = total * factor[m, m]
            else:
                factor[k, k] = 1 / math.sqrt(total if total > RIDGE else RIDGE)
        total = -gradient[index[k]]
        for n in range(k):
            total -= factor[k, n] * newton[n]
        newton[k] = total * factor[k, k]
    for k in range(count - 1, -1, -1):
        newton[k] *= factor[k, k]
        for n in range(k):
            newton[n] -= factor[k, n] * newton[k]
