"""Local least-squares minimisation by bounded Levenberg–Marquardt with variable projection.

It works on a batch of points at once.
"""

from collections.abc import Callable

import numpy as np

from ase_pso.arrays import Bools, Floats
from ase_pso.fitting.problem import Problem, stepped
from ase_pso.kernels.jacobian.least_squares import bounded_steps
from ase_pso.runtime.ranks import ALONE
from ase_pso.runtime.threads import in_slices

# Told of every batch of valid points, so that an interrupted polish loses nothing.
Witness = Callable[[Floats, Floats], None]

_STIFFNESS = 1e4  # of an active constraint, relative to the curvature along its normal
_PLENTY = 16  # polishes on each rank, at which their lengths even out


def levenberg_marquardt(
    problem: Problem,
    x_bv: Floats,
    steps: int,
    tolerance: float,
    *,
    whole: bool = True,
    witness: Witness | None = None,
    damping: float = 1.0,
) -> tuple[Floats, Floats]:
    """Descend from each point until a step gains less than ``tolerance`` of the loss.

    With ``whole``, integers keep their values; without it they move as real numbers. Linear
    variables take undamped steps, which is Kaufman's form of variable projection, and are then
    solved for again. Returns the points and their losses.
    """
    space = problem.space
    x_bv, loss_b = problem.solve(x_bv)
    frozen_v = space.integer & whole
    active = np.flatnonzero(np.isfinite(loss_b))
    gram_bcc = np.zeros((len(x_bv), 1 + x_bv.shape[1], 1 + x_bv.shape[1]))
    gram_bcc[active] = problem.normal_equations(x_bv[active])
    loss_b[active] = gram_bcc[active, 0, 0]
    # The damping is what a step across a whole search range must gain, as a share of the loss.
    damping_b = np.full(len(x_bv), damping)
    for _ in range(steps):
        if not len(active):
            break
        x, loss = x_bv[active], loss_b[active]
        step, promised = damped_steps(
            problem, x, gram_bcc[active], damping_b[active] * loss, frozen_v
        )
        trial = stepped(x, step, space.lower, space.upper)
        trial, trial_loss = problem.solve(space.repaired(trial, whole))
        better = trial_loss < loss
        if better.any():
            # The normal equations give the loss without the cancellation of the linear solve.
            gram = problem.normal_equations(trial[better])
            trial_loss[better] = gram[:, 0, 0]
            gram = gram[gram[:, 0, 0] < loss[better]]
            better = trial_loss < loss
            won = active[better]
            x_bv[won], loss_b[won], gram_bcc[won] = trial[better], trial_loss[better], gram
            if witness is not None and (whole or not space.integer.any()):
                witness(x_bv[won], loss_b[won])
        gain, hoped = loss - loss_b[active], loss - promised
        stride = ((step / space.width)[:, space.searched] ** 2).sum(axis=1)
        # Gauss–Newton lacks the curvature that comes with large residuals. The next damping is
        # the one with which this step would have kept its promise exactly.
        last = damping_b[active]
        with np.errstate(all="ignore"):
            exact = last + (trial_loss - promised) / (stride * loss)
        exact = np.fmin(np.fmax(exact, np.where(better, 0.1, 2.0) * last), 30 * last)
        damping_b[active] = np.maximum(exact, 1e-9)
        going = (np.maximum(gain, hoped) > tolerance * loss) & ((stride > 1e-26) | better)
        active = active[going]
    return x_bv, loss_b


def polished_apart(
    problem: Problem, x_bv: Floats, polish: Callable[[Floats, bool], tuple[Floats, Floats]]
) -> tuple[Floats, Floats]:
    """Apply ``polish`` to the points, dividing them among the MPI ranks where that is faster.

    Ranks that polish separate points need no messages meanwhile, but some of them finish early. So
    with few points on large data, all ranks share every evaluation instead. The second argument of
    ``polish`` is true if the ranks work separately.
    """
    partition, size = problem.partition, len(x_bv)
    ranks, dataset = partition.ranks, partition.dataset
    is_light = len(dataset.blocks) == 1 or partition.calls_user or size >= _PLENTY * ranks.size
    if ranks.size == 1 or dataset.shards.size > 1 or not is_light:
        return polish(x_bv, False)
    results, chunk = np.zeros((size, x_bv.shape[1] + 1)), slice(ranks.rank, None, ranks.size)
    if ranks.rank < size:
        with problem.shared(ALONE, partition.threads):
            results[chunk, :-1], results[chunk, -1] = polish(x_bv[chunk].copy(), True)
    ranks.merged(results)
    return results[:, :-1].copy(), results[:, -1].copy()


def damped_steps(
    problem: Problem, x_bv: Floats, gram_bcc: Floats, damping_b: Floats, frozen_v: Bools
) -> tuple[Floats, Floats]:
    """Return the damped Gauss–Newton steps, and the losses that they promise."""
    space, size = problem.space, x_bv.shape[1]
    low_bv = np.where(frozen_v, 0.0, space.lower - x_bv)
    high_bv = np.where(frozen_v, 0.0, space.upper - x_bv)
    # A linear variable that is off its bounds follows the others freely. Its straight-line guess
    # may cross a bound that the exact solve never nears, as A does in A·exp(−B·r).
    inside = ((low_bv < 0) & (high_bv > 0))[:, : space.linear]
    low_bv[:, : space.linear][inside], high_bv[:, : space.linear][inside] = -np.inf, np.inf
    diagonal = 1 + np.arange(space.linear, size)
    with np.errstate(all="ignore"):
        gram_bcc[:, diagonal, diagonal] += damping_b[:, None] / space.width[space.searched] ** 2
        if not problem.squared:  # the model is not exact in the linear variables either
            linear_diagonal = 1 + np.arange(space.linear)
            gram_bcc[:, linear_diagonal, linear_diagonal] *= (
                1 + 1e-6 * (damping_b / gram_bcc[:, 0, 0])[:, None]
            )
        if any(not frozen_v[v] for v in space.constrained):
            gram_bcc, low_bv, high_bv = _with_constraints(problem, x_bv, gram_bcc, low_bv, high_bv)
    step_bv, loss_b = np.empty_like(low_bv), np.empty(len(x_bv))

    def work(chunk: slice) -> None:
        step_bv[chunk], loss_b[chunk] = bounded_steps(
            gram_bcc[chunk], low_bv[chunk], high_bv[chunk]
        )

    in_slices(work, len(x_bv), min(problem.partition.threads, 1 + len(x_bv) * size**3 // 400_000))
    return step_bv[:, :size], loss_b


def _with_constraints(
    problem: Problem, x_bv: Floats, gram_bcc: Floats, low_bv: Floats, high_bv: Floats
) -> tuple[Floats, Floats, Floats]:
    """Turn each constraint into a bound, on a new variable that a stiff spring ties to it."""
    space, size = problem.space, x_bv.shape[1]
    count = len(space.margins)
    slope_bkv = space.margin_slopes(x_bv)
    curvature_bv = np.diagonal(gram_bcc, axis1=1, axis2=2)[:, 1:] + 1e-300
    compliance_bk = (slope_bkv**2 / curvature_bv[:, None]).sum(axis=2)
    spring_bkc = np.zeros((len(x_bv), count, 1 + size + count))
    spring_bkc[:, :, 1 : 1 + size] = slope_bkv
    spring_bkc[:, :, 1 + size :] = -np.eye(count)
    spring_bkc *= np.sqrt(np.where(compliance_bk > 0, _STIFFNESS / compliance_bk, 0))[:, :, None]
    wider_bcc = np.swapaxes(spring_bkc, 1, 2) @ spring_bkc
    wider_bcc[:, : 1 + size, : 1 + size] += gram_bcc
    slack_bk = np.maximum(space.margin_values(x_bv), 0.0)
    high_bk = np.full_like(slack_bk, np.inf)
    return wider_bcc, np.hstack([low_bv, -slack_bk]), np.hstack([high_bv, high_bk])
