"""The bootstrap ensemble of a fit: potentials refitted to frames resampled with replacement.

A member starts from the solution of its linearised problem, for which the normal equations of the
frames need only be weighted. It is refitted only if its true loss belies that solution.
"""

from typing import Any

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.fitting.objective import Objective
from ase_pso.fitting.optimizers.polish import damped_steps, levenberg_marquardt
from ase_pso.fitting.problem import Problem, stepped
from ase_pso.runtime.ranks import ALONE, Ranks, side_by_side

# On large data a member lies so near the fit that two steps reach it.
_STEPS, _FEW_STEPS, _MANY_FRAMES = 12, 2, 200
_TOLERANCE = _DAMPING = 1e-3  # as shares of the loss
_SHORTFALL = 0.25  # of what the linearised step was to gain
_MOST_STORED = 2e7  # numbers in the normal equations of all frames


class _Linearised:
    """The normal equations of a fit at its best point, frame by frame."""

    def __init__(self, problem: Problem, x_v: Floats) -> None:
        dataset, self._x_v = problem.partition.dataset, x_v
        own_f = np.concatenate([np.zeros(0, int), *(block.index_f for block in dataset.blocks)])
        self._index_f = np.concatenate(dataset.shards.gathered(own_f))
        self._gram_fcc = problem.frame_equations(x_v)
        self._whole_cc = problem.normal_equations(x_v[None])[0]

    def refitted(self, resampled: Problem, count_f: Ints) -> tuple[Floats, bool]:
        """Return a point for these counts of the frames, and whether it is their best one."""
        extra_f = count_f[self._index_f] - 1.0
        gram_cc = self._whole_cc + np.einsum("f,fcd->cd", extra_f, self._gram_fcc)
        before = gram_cc[0, 0]
        x_v, loss, promised = _stepped(resampled, self._x_v, gram_cc)
        allowed = _SHORTFALL * (before - promised) + _TOLERANCE * before
        if abs(loss - promised) > allowed and loss < np.inf:
            # The valley of the loss is curved, and one more step leads back to its floor.
            x_v, loss, promised = _stepped(resampled, x_v, resampled.normal_equations(x_v[None])[0])
        if not loss <= before:
            return self._x_v, False
        return x_v, bool(abs(loss - promised) <= allowed)


def _stepped(problem: Problem, x_v: Floats, gram_cc: Floats) -> tuple[Floats, float, float]:
    """Return the point after a Gauss–Newton step, its loss, and the loss that was promised."""
    space, damping_b = problem.space, np.array([_DAMPING * gram_cc[0, 0]])
    step_bv, promised_b = damped_steps(problem, x_v[None], gram_cc[None], damping_b, space.integer)
    trial_bv = space.repaired(stepped(x_v[None], step_bv, space.lower, space.upper))
    trial_bv, loss_b = problem.solve(trial_bv)
    return trial_bv[0], float(loss_b[0]), float(promised_b[0])


def bootstrap(
    objective: Objective,
    x_v: Floats,
    problem: Problem,
    members: int,
    seed: int,
    ranks: Ranks,
    threads: int,
) -> list[dict[str, Any]]:
    """Return the values and offsets of each member. Each set of frames is resampled separately."""
    problem = problem.on(problem.partition.dataset, threads)
    problem.tabulate(x_v[None])
    dataset, sizes = (
        problem.partition.dataset,
        [len(frame_set.references) for frame_set in objective._parts],
    )
    steps = _STEPS if sum(sizes) < _MANY_FRAMES else _FEW_STEPS
    together = dataset.shards.size > 1

    is_worthwhile = problem.squared and sum(sizes) * len(x_v) ** 2 < _MOST_STORED
    linearised = _Linearised(problem, x_v) if is_worthwhile else None

    def member(k: int) -> dict[str, Any]:
        rng = np.random.default_rng([seed, 1, k])
        count_f = np.concatenate([rng.multinomial(size, np.full(size, 1 / size)) for size in sizes])
        resampled = problem.on(dataset.resampled(count_f), threads if together else 1)
        start_v, holds = linearised.refitted(resampled, count_f) if linearised else (x_v, False)
        x_bv, loss_b = start_v[None], np.zeros(1)
        if not holds:
            x_bv, loss_b = levenberg_marquardt(resampled, x_bv, steps, _TOLERANCE, damping=_DAMPING)
        values, offsets = objective._named(problem, x_bv[0] if np.isfinite(loss_b[0]) else x_v)
        return {"values": values, "offsets": offsets}

    alone = (
        together or problem.partition.calls_user
    )  # a user's function need not be safe in threads
    return side_by_side(member, members, ALONE if together else ranks, 1 if alone else threads)
