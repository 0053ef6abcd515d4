"""One step of a refinement: sample the trial potential, judge it, and choose the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import located
from ase_pso.md.dynamics import UnstableError
from ase_pso.md.running import remeasured, run_state
from ase_pso.md.samples import Averages, Samples, jackknife
from ase_pso.md.state import State
from ase_pso.refinement.merit import Merit
from ase_pso.refinement.steps import Linearised, effective_share
from ase_pso.refinement.variables import Variables
from ase_pso.runtime.progress import activity
from ase_pso.runtime.ranks import Ranks, side_by_side

_SIGNAL = 2.5  # below this, a step is mostly noise
_SHORTEST_RUN, _MOST_FAILURES = 2000, 4


@dataclass
class Progress:
    """The state of a refinement. It is plain data, so that the restart file can hold it.

    Attributes:
        x, trial: The coordinates of the last good potential, and of the one to sample next.
        square, noise: The squared merit at x less what noise adds to it, and its standard error.
        predicted: The gain in it that the trial promises.
        radius: The trust region: the variance of β·ΔU.
        before, after: The observables and their errors, at the start and at x.
        history: The rows of the log.
    """

    x: list[float]
    run_steps: int
    radius: float
    trial: list[float] | None = None
    square: float = math.inf
    noise: float = 0.0
    predicted: float = 0.0
    share: float = 1.0
    failures: int = 0
    verdict: str = ""
    before: list[list[float]] = field(default_factory=list)
    after: list[list[float]] = field(default_factory=list)
    positions: list[Any] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Trials:
    """The sampling and judging of trial potentials, with the settings that all steps share.

    A step returns a new Progress, and leaves the old one as it was.

    Attributes:
        longest: The number of MD steps in the last and longest runs.
        share: The fraction of the samples that reweighting to the next trial must keep.
    """

    states: list[State]
    variables: Variables
    merit: Merit
    longest: int
    share: float
    ranks: Ranks
    threads: int

    def first(self) -> Progress:
        run_steps = min(self.longest, max(self.longest // 8, _SHORTEST_RUN))
        return Progress(self.variables.start.tolist(), run_steps, -math.log(self.share))

    def after(self, old: Progress, seed: int, taken: int) -> Progress:
        """Return the state after one more step, when ``taken`` steps have led to ``old``."""
        kept: dict[int, Samples] = {}
        x_v = np.array(old.x if old.trial is None else old.trial)
        row: dict[str, Any] = {"step": taken + 1, "sample_steps": old.run_steps}
        if old.trial is not None:
            row |= {"effective_share": old.share, "predicted": _gain(old.square, old.predicted)}
        try:
            state_averages = self._sampled(old, x_v, [seed, taken], kept)
        except UnstableError as error:
            if not old.after:
                raise
            row |= {"outcome": "failed", "cause": str(error)}
            return self._retreated(replace(old, history=[*old.history, row]), failed=True)

        value_bo, gram_bcc, square, noise = self._modelled(x_v, state_averages)
        row["merit"] = math.sqrt(max(square, 0.0))
        if old.trial is not None:
            row["achieved"] = _gain(old.square, old.square - square)
            if square > old.square:
                clear = square - old.square > 2 * math.hypot(noise, old.noise)
                new = replace(old, history=[*old.history, row | {"outcome": "rejected"}])
                return self._retreated(new, failed=clear)
        row["outcome"] = "sampled" if old.trial is None else "accepted"
        observed = [value_bo[0].tolist(), jackknife(value_bo[1:]).tolist()]
        new = replace(
            old,
            x=x_v.tolist(),
            square=square,
            noise=noise,
            before=old.before or observed,
            after=observed,
            positions=[averages.atoms.positions.tolist() for averages in state_averages],
            history=[*old.history, row],
        )
        if old.trial is not None:
            new.failures = 0
            if old.square - square > old.predicted / 2:
                new.radius = min(2 * old.radius, -math.log(self.share))
        return self._planned(new, gram_bcc, state_averages, kept)

    @activity("sampling the liquid")
    def _side_by_side(self, work: Callable[[int], Any]) -> list[Any]:
        return side_by_side(work, len(self.states), self.ranks, self.threads)

    def _sampled(
        self, now: Progress, x_v: Floats, seed: list[int], kept: dict[int, Samples]
    ) -> list[Averages]:
        """Run every state point. The samples stay on the rank that made them."""
        potential, names = self.variables.potential(x_v), self.variables.names

        def work(k: int) -> Averages:
            state, atoms = self.states[k], self.states[k].atoms
            if now.positions:
                atoms = state.labelled(potential.terms)
                atoms.positions = now.positions[k]
            rng = np.random.default_rng([*seed, k])
            with located(state.name):
                averages, kept[k] = run_state(
                    potential, state, atoms, now.run_steps, names, rng, True
                )
            return averages

        return self._side_by_side(work)

    def _modelled(
        self, x_v: Floats, state_averages: list[Averages]
    ) -> tuple[Floats, Floats, float, float]:
        """Return the observables and normal equations by block, the squared merit and its error."""
        merit, chain_v = self.merit, self.variables.chain(x_v)
        value_bo = np.hstack([averages._values_bo for averages in state_averages])
        slope_bov = np.hstack([averages._slopes_bov for averages in state_averages]) * chain_v
        design_boc = np.dstack([value_bo - merit.target_o, slope_bov]) * merit.weight_o[:, None]
        gram_bcc = np.einsum("boc,bod->bcd", design_boc, design_boc)
        gram_bcc += self.variables.normal_equations(x_v)
        # Noise adds its variance to every square, the more so in a short run.
        bias = ((merit.weight_o * jackknife(value_bo[1:])) ** 2).sum()
        noise = float(jackknife(gram_bcc[1:, 0, 0]))
        return value_bo, gram_bcc, float(gram_bcc[0, 0, 0] - bias), noise

    def _planned(
        self,
        new: Progress,
        gram_bcc: Floats,
        state_averages: list[Averages],
        kept: dict[int, Samples],
    ) -> Progress:
        """Choose the next trial. If that would be mostly noise, sample longer, or stop."""
        x_v, variables = np.array(new.x), self.variables
        chain_v = variables.chain(x_v)
        covariances = [
            averages._covariance_vv * np.outer(chain_v, chain_v) for averages in state_averages
        ]
        model, radius = Linearised(gram_bcc, covariances, *variables.room(x_v)), new.radius
        for _ in range(8):
            step = model.within(radius)
            if step.signal < _SIGNAL:
                return self._at_floor(replace(new, trial=None))
            trial_v = variables.moved(x_v, step.change_v)
            share = self._reweighted_share(trial_v, state_averages, kept)
            if share >= 0.8 * math.exp(-new.radius):
                predicted = float(gram_bcc[0, 0, 0] - step.square)
                # A gain that the next runs could not show needs longer ones.
                if predicted < 3 * new.noise:
                    new.run_steps = min(2 * new.run_steps, self.longest)
                return replace(new, trial=trial_v.tolist(), predicted=predicted, share=share)
            radius /= 2 if share > 0.1 * self.share else 6
        return replace(new, trial=None, verdict="stuck: no step stays within reach of reweighting")

    def _reweighted_share(
        self, x_v: Floats, state_averages: list[Averages], kept: dict[int, Samples]
    ) -> float:
        """Return the smallest effective sample fraction of any state point, from exact energies."""
        if not self.variables.allows(x_v):
            return 0.0
        potential = self.variables.potential(x_v)

        def work(k: int) -> float:
            energy_s = remeasured(potential, state_averages[k].atoms, kept[k])[0]
            if not np.isfinite(energy_s).all():
                return 0.0
            return effective_share(kept[k].weights(energy_s))

        return float(min(self._side_by_side(work)))

    def _at_floor(self, new: Progress) -> Progress:
        if new.history[-1]["sample_steps"] < self.longest:
            return replace(new, run_steps=min(2 * new.run_steps, self.longest))
        return replace(
            new, verdict="at the noise floor; only longer runs could tell a better potential"
        )

    def _retreated(self, new: Progress, failed: bool) -> Progress:
        """Go back to the last good potential, after a clear failure or a loss within the noise."""
        new.trial = None
        if not failed:
            return self._at_floor(new)
        new.radius, new.failures = new.radius / 4, new.failures + 1
        if new.failures >= _MOST_FAILURES:
            new.verdict = f"stuck: {new.failures} steps in a row have lost or failed"
        return new


def _gain(square: float, drop: float) -> float:
    """Return by how much the merit falls when its square falls by ``drop``."""
    return math.sqrt(max(square, 0.0)) - math.sqrt(max(square - drop, 0.0))
