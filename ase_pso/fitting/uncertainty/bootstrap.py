"""The bootstrap ensemble of a fit: potentials refitted to frames resampled with replacement.

A member starts from the solution of its linearised problem, for which the normal equations of the
frames need only be weighted. The first few members are then refitted. If that hardly moves them,
the problem is nearly linear, and the others stay where they start.
"""

from typing import Any, NamedTuple

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.fitting.objective import Objective
from ase_pso.fitting.optimizers.polish import damped_steps, levenberg_marquardt
from ase_pso.fitting.problem import Problem, stepped
from ase_pso.runtime.ranks import ALONE, Ranks, side_by_side

# On large data a member lies so near the fit that two steps reach it.
_STEPS, _FEW_STEPS, _MANY_FRAMES = 12, 2, 200
_TOLERANCE = _DAMPING = 1e-3  # as shares of the loss
_PROBES, _HARDLY = 6, 0.1  # the latter is a share of each variable's distance from the fit
_SHORTFALL = 0.25  # of the predicted gain, beyond which a member is refitted in any case
_MOST_STORED = 2e7  # numbers in the normal equations of all frames


class _Step(NamedTuple):
    """The point after a Gauss–Newton step, with the losses before, as predicted and as found."""

    x_v: Floats
    before: float
    predicted: float
    loss: float

    @classmethod
    def of(cls, problem: Problem, x_v: Floats, gram_cc: Floats) -> "_Step":
        space, x_bv, before = problem.space, x_v[None], float(gram_cc[0, 0])
        damping_b = np.array([_DAMPING * before])
        step_bv, loss_b = damped_steps(problem, x_bv, gram_cc[None], damping_b, space.integer)
        trial_bv = space.repaired(stepped(x_bv, step_bv, space.lower, space.upper))
        (trial_v,), (loss,) = problem.solve(trial_bv)
        return cls(trial_v, before, float(loss_b[0]), float(loss))

    @property
    def is_as_predicted(self) -> bool:
        allowed = _SHORTFALL * (self.before - self.predicted) + _TOLERANCE * self.before
        return abs(self.loss - self.predicted) <= allowed


class _Linearised:
    """The normal equations of a fit at its best point, frame by frame."""

    def __init__(self, problem: Problem, x_v: Floats) -> None:
        dataset, self._x_v = problem.partition.dataset, x_v
        own_f = np.concatenate([np.zeros(0, int), *(block.index_f for block in dataset.blocks)])
        self._index_f = np.concatenate(dataset.shards.gathered(own_f))
        self._gram_fcc = problem.frame_equations(x_v)
        self._whole_cc = problem.normal_equations(x_v[None])[0]

    def step(self, resampled: Problem, count_f: Ints) -> _Step:
        extra_cc = np.einsum("f,fcd->cd", count_f[self._index_f] - 1.0, self._gram_fcc)
        return _Step.of(resampled, self._x_v, self._whole_cc + extra_cc)


def _refitted(problem: Problem, x_v: Floats, first: _Step | None, steps: int) -> Floats:
    """Return the best point of a member, given the step of its linearised problem if it has one."""
    if first is not None and steps == _FEW_STEPS and first.loss < np.inf:
        second = _Step.of(problem, first.x_v, problem.normal_equations(first.x_v[None])[0])
        if second.loss <= min(first.loss, first.before):
            return second.x_v
    start_v = first.x_v if first is not None and first.loss <= first.before else x_v
    x_bv, loss_b = levenberg_marquardt(problem, start_v[None], steps, _TOLERANCE, damping=_DAMPING)
    return x_bv[0] if np.isfinite(loss_b[0]) else x_v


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
    dataset = problem.partition.dataset
    sizes = [len(frame_set.references) for frame_set in objective._parts]
    steps = _STEPS if sum(sizes) < _MANY_FRAMES else _FEW_STEPS
    together = dataset.shards.size > 1
    is_worthwhile = problem.squared and sum(sizes) * len(x_v) ** 2 < _MOST_STORED
    linearised = _Linearised(problem, x_v) if is_worthwhile else None

    def member(k: int, is_linear: bool) -> tuple[Floats, Floats]:
        """Return where a member starts, and where it ends."""
        rng = np.random.default_rng([seed, 1, k])
        count_f = np.concatenate([rng.multinomial(size, np.full(size, 1 / size)) for size in sizes])
        resampled = problem.on(dataset.resampled(count_f), threads if together else 1)
        first = linearised.step(resampled, count_f) if linearised else None
        if first is not None and is_linear and first.is_as_predicted:
            return first.x_v, first.x_v
        return x_v if first is None else first.x_v, _refitted(resampled, x_v, first, steps)

    def fitted(numbers: range, is_linear: bool) -> Floats:
        # A user's function need not be safe in threads.
        count = 1 if together or problem.partition.calls_user else threads
        sharing = ALONE if together else ranks
        found = side_by_side(lambda k: member(numbers[k], is_linear), len(numbers), sharing, count)
        return np.reshape(found, (-1, 2, len(x_v)))

    start_bv, end_bv = fitted(range(min(_PROBES, members)), False).swapaxes(0, 1)
    moved_v, distance_v = (np.linalg.norm(end_bv - other, axis=0) for other in (start_bv, x_v))
    is_linear = bool((moved_v <= _HARDLY * distance_v).all())
    points = [*end_bv, *fitted(range(_PROBES, members), is_linear)[:, 1]]
    named = (objective._named(problem, point) for point in points)
    return [{"values": values, "offsets": offsets} for values, offsets in named]
