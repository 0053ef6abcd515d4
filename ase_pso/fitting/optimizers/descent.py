"""The fit of a force field, which descends from its priors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ase_pso.arrays import Bools, Floats
from ase_pso.errors import InputError
from ase_pso.fitting.objective import Objective
from ase_pso.fitting.optimizers.strategy import Strategy
from ase_pso.fitting.problem import Problem, stepped
from ase_pso.fitting.uncertainty.posterior import Posterior
from ase_pso.io.text import counted
from ase_pso.potential.potential import Potential
from ase_pso.runtime.ranks import Ranks
from ase_pso.runtime.threads import library_threads

_MOST_STEPS, _TOLERANCE = 60, 3e-4  # a start ends when a step promises less of the loss than this
_FIRST_DAMPING = 1e-3


class Descent(Strategy):
    """Levenberg–Marquardt from the priors, for hundreds of parameters that are nearly linear.

    Its geometry tells where each bond and angle is at rest, so a force field has no other basin to
    search for. Further starts, if they are asked for, are drawn from the ranges.
    """

    solves_linear = True
    remembered = ("x_v", "damping", "is_settled")

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        starts: int | None = None,
        particles: int | None = None,
        iterations: int | None = None,
    ) -> None:
        if particles is not None:
            raise InputError(
                "a force field is fitted by descent from its priors, without particles"
            )
        super().__init__(problem, rng, starts, 1, iterations or _MOST_STEPS)
        self.x_v, self.damping, self.is_settled = self.best_x.copy(), _FIRST_DAMPING, True
        self._known: tuple[bytes, Floats] | None = None
        self._posterior: Posterior | None = None

    def progress(self) -> float:
        return (len(self.results) + 1 - 0.8**self.iteration) / self.planned

    def converged(self) -> bool:
        return self.finished() and self.is_settled

    def verdict(self) -> str:
        if not self.is_settled:
            return f"after {counted(self.iterations, 'step')} the loss was still falling"
        return (
            super().verdict() if self.planned > 1 else "the descent from the priors has converged"
        )

    def advice(self) -> str:
        return f"{self.verdict()}; more iterations may find a better fit"

    def _equations(self, x_v: Floats) -> Floats:
        if self._known is None or self._known[0] != x_v.tobytes():
            self._known = x_v.tobytes(), self.problem.normal_equations(x_v[None])[0]
        return self._known[1]

    def _start(self) -> Floats:
        space = self.space
        with np.errstate(invalid="ignore"):  # a linear parameter may have no range
            given = np.where(np.isnan(space.start), (space.low + space.high) / 2, space.start)
        searched = self.rng.uniform(self.low, self.high) if self.results else given[space.searched]
        return np.asarray(self.problem.solve(self._points(searched[None]))[0][0])

    def step(self) -> None:
        space = self.space
        if not self.iteration:
            self.x_v, self.damping = self._start(), _FIRST_DAMPING
        gram_cc, x_v = self._equations(self.x_v), self.x_v
        if not np.isfinite(gram_cc).all():
            self.end_start(np.inf)
            return
        self.offer(x_v[None], gram_cc[0, :1])
        with library_threads():
            step_v = self._damped_step(gram_cc, x_v)
        line_c = np.append(1.0, step_v)
        loss, promised = gram_cc[0, 0], gram_cc[0, 0] - line_c @ gram_cc @ line_c
        self.iteration += 1
        is_small = promised < _TOLERANCE * loss and (
            self.damping <= _FIRST_DAMPING or promised < 1e-9 * loss
        )
        if is_small or self.iteration > self.iterations:
            if loss <= self.best_loss:
                self.is_settled = bool(is_small)
            self.end_start(loss)
            return
        trial_bv = space.repaired(stepped(x_v, step_v, space.lower, space.upper)[None])
        known, new_loss = self._known, self._equations(trial_bv[0])[0, 0]
        if new_loss < loss and space.feasible(trial_bv)[0]:
            self.x_v = trial_bv[0]
            self.damping *= 0.1 if loss - new_loss > promised / 2 else 2.0
            self.offer(trial_bv, np.array([new_loss]))
        else:
            self._known, self.damping = known, max(10 * self.damping, 1e-6)

    def _damped_step(self, gram_cc: Floats, x_v: Floats) -> Floats:
        """Return the step, with each variable that would cross a bound held on it."""
        space, slope_v = self.space, gram_cc[0, 1:]
        low_v, high_v = space.lower - x_v, space.upper - x_v
        # The damping is what a step across a whole range must gain, as a share of the loss.
        damping_v = self.damping * gram_cc[0, 0] / space.width**2
        damping_v[: space.linear] = 0.0
        matrix_vv = gram_cc[1:, 1:] + np.diag(damping_v + 1e-12 * gram_cc.diagonal()[1:] + 1e-200)
        is_held = space.integer | np.where(slope_v > 0, low_v >= 0, high_v <= 0)
        step_v = np.zeros(len(x_v))
        for _ in range(len(x_v) + 1):
            free = np.flatnonzero(~is_held)
            pull = slope_v[free] + matrix_vv[np.ix_(free, is_held)] @ step_v[is_held]
            step_v[free] = -np.linalg.solve(matrix_vv[np.ix_(free, free)], pull)
            if not (crosses := (step_v < low_v) | (step_v > high_v)).any():
                break
            step_v, is_held = step_v.clip(low_v, high_v), is_held | crosses
        return step_v

    def _around_the_best(self) -> Posterior:
        if self._posterior is None or not np.array_equal(self._posterior.x_v, self.best_x):
            with library_threads():
                self._posterior = Posterior(self.problem, self.best_x, self._equations(self.best_x))
        return self._posterior

    def _potential(
        self, objective: Objective, provenance: Mapping[str, Any], ended: bool
    ) -> Potential:
        provenance = {**provenance, "method": "Levenberg–Marquardt from the priors"}
        provenance["monomers"] = objective._monomers
        if ended:
            provenance["uncertainty"] = self._around_the_best().record()
        return objective._potential(self.problem, self.best_x, self.best_loss, provenance)

    def _ensemble(
        self, objective: Objective, count: int, seed: int, ranks: Ranks, threads: int
    ) -> tuple[dict[str, float], list[dict[str, Any]]]:
        with library_threads():
            x_bv = self._around_the_best().drawn(count, np.random.default_rng([seed, 1]))
        named = (objective._named(self.problem, x_v) for x_v in x_bv)
        members = [{"values": values, "offsets": offsets} for values, offsets in named]
        return objective._named(self.problem, self.best_x)[1], members

    def _idle(self) -> Bools:
        of_data_v = self._equations(self.best_x).diagonal()[1:] - self.problem.prior_stiffness_v
        return np.asarray(of_data_v <= 1e-9 * self.problem.prior_stiffness_v)
