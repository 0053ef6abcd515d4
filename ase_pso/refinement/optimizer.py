"""Refinement on g(r) and pressure: Dubois, Bourasseau and Maillet, Mol. Phys. 105, 125 (2007)."""

import math
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import FitWarning, InputError, finite, positive
from ase_pso.fitting.net_charges import require_constant_charges
from ase_pso.fitting.objective import Objective
from ase_pso.fitting.optimizers.optimizable import image
from ase_pso.io.files import PathLike
from ase_pso.md.running import checked_steps
from ase_pso.md.samples import Estimate
from ase_pso.md.state import State, states_of
from ase_pso.potential.model import Model, as_potential
from ase_pso.potential.potential import Potential
from ase_pso.refinement.merit import Errors, Merit
from ase_pso.refinement.trials import Progress, Trials
from ase_pso.refinement.variables import Variables
from ase_pso.runtime.driver import Driver, digest
from ase_pso.runtime.threads import thread_count
from ase_pso.version import __version__

_FAR = 30.0  # percent, of g(r) or of the pressure scale
_MOST_STEPS = 100


class EnsembleRefinement(Driver):
    """An optimiser that adjusts a potential until its liquid meets the targets of some states.

    These are g(r), the pressure, the density and the heat of vaporisation.

    A step samples every state point once. Gauss–Newton then proposes the next potential, from
    derivatives given by fluctuation formulas. It stays close enough to the present potential for
    reweighting of the samples to be reliable.

    Args:
        potential: The potential to start from, such as the result of force matching.
        states: The state points, with their targets.
        parameters: The names of the parameters to refine. By default these are all that are not
            fixed or tied; of a force field, only its charges and Lennard-Jones terms.
        sample_steps: The length of the last and longest runs, which sets the noise floor.
        pressure_share: Xₚ, the weight of the pressures against g(r).
        pressure_scale: The error in a pressure, in GPa, that counts as 100%.
        objective, objective_weight: Force matching on the same terms. Its loss times the weight is
            added to the squared merit.
        effective_share: The share of the samples that reweighting to the next potential must keep.
        threads, logfile, trajectory, restart, rng, comm, time_limit, checkpoint_every: As in
            ParticleSwarm. Threads and ranks divide the state points.

    Example:
        The g(r) of liquid argon with σ = 3.4 Å corrects a potential that starts from 3.3 Å.

        >>> from ase_pso import EnsembleRefinement, State, liquid_box, models, sample_states
        >>> def argon(sigma):
        ...     return models.lennard_jones("Ar", epsilon=0.01, sigma=sigma, cutoff=7)
        >>> box = liquid_box("Ar64", density=1.3)
        >>> (target,) = sample_states(argon(3.4), State(box, 120), steps=2000, rng=0)
        >>> state = State(box, 120, rdf={"r": target.r} | target.rdf)
        >>> refinement = EnsembleRefinement(
        ...     argon(3.3), state, parameters=["sigma"], sample_steps=2000, rng=0, logfile=None
        ... )
        >>> _ = refinement.run()
        >>> round(refinement.potential.values["sigma"], 1)
        3.4
    """

    restart_kind = "refinement restart"

    def __init__(
        self,
        potential: Potential | Model,
        states: State | Iterable[State],
        *,
        parameters: Iterable[str] | None = None,
        sample_steps: int = 40_000,
        pressure_share: float = 0.1,
        pressure_scale: float = 2.5,
        objective: Objective | None = None,
        objective_weight: float = 1.0,
        effective_share: float = 0.25,
        threads: int | None = None,
        logfile: IO[str] | PathLike | None = "-",
        trajectory: Any = None,
        restart: PathLike | None = None,
        rng: int | np.random.Generator | None = None,
        comm: Any = None,
        time_limit: float | None = None,
        checkpoint_every: float | None = None,
    ) -> None:
        super().__init__(logfile, trajectory, restart, rng, comm, time_limit, checkpoint_every)
        self._start = as_potential(potential)
        self.states, longest = states_of(states), checked_steps(sample_steps)
        if not 0 <= finite(pressure_share, "pressure_share") <= 1:
            raise InputError(f"pressure_share must be from 0 to 1, not {pressure_share:g}")
        if not 0 < finite(effective_share, "effective_share") < 1:
            raise InputError(f"effective_share must be between 0 and 1, not {effective_share:g}")
        weight = positive(objective_weight, "objective_weight")
        self._variables = Variables(self._start, parameters, objective, weight)
        self.names, terms = self._variables.names, self._start.terms
        require_constant_charges(terms, self._start.parameters, self.names)
        for state in self.states:
            state.check(terms)
        scale = positive(pressure_scale, "pressure_scale")
        self._merit = Merit(self.states, terms, pressure_share, scale)
        self._trials = Trials(
            self.states,
            self._variables,
            self._merit,
            longest,
            effective_share,
            self._ranks,
            thread_count(threads, self._ranks.neighbours()),
        )
        self._now = self._trials.first()
        self._resume()

    @property
    def potential(self) -> Potential:
        """The last potential that was accepted."""
        now = self._now
        record = {"program": f"ase-pso {__version__}", "seed": self.seed, "steps": self.nsteps}
        record |= {"parameters": self.names, "states": [state.name for state in self.states]}
        if now.after:
            record["before"] = self.errors(before=True)._asdict()
            record["after"] = self.errors()._asdict()
        potential = self._variables.potential(np.array(now.x))
        provenance = {
            "shortest_distances": self._start.provenance.get("shortest_distances", {}),
            "refinement": record,
            "start": self._start.provenance,
        }
        return potential.with_provenance(**provenance)

    @property
    def history(self) -> list[dict[str, Any]]:
        """A row for each step: its outcome, the merit, and the predicted and achieved gain."""
        return [dict(row) for row in self._now.history]

    @property
    def verdict(self) -> str:
        """The reason why the refinement has stopped, or an empty string if it has not."""
        return self._now.verdict

    def _observed(self, before: bool) -> Floats:
        if not self._now.after:
            raise RuntimeError("nothing has been sampled yet: call run() first")
        return np.array(self._now.before if before else self._now.after)

    def errors(self, before: bool = False) -> Errors:
        """Return the ``merit``, and its parts ``rdf`` and ``pressure``, now or at the start."""
        return self._merit.errors(self._observed(before)[0])

    def results(self, before: bool = False) -> list[tuple[dict[str, Estimate], Estimate]]:
        """Return g(r) by pair and the pressure of each state point, now or at the start."""
        return self._merit.split(self._observed(before))

    def heats_of_vaporisation(self, before: bool = False) -> list[Estimate | None]:
        """Return that of each state point which has it as a target, now or at the start."""
        return self._merit.heats(self._observed(before))

    def irun(self, steps: int | None = _MOST_STEPS) -> Iterator[bool]:
        return super().irun(steps)

    def run(self, steps: int | None = _MOST_STEPS) -> bool:
        """Run to the noise floor, or for ``steps`` more; return whether the floor was reached."""
        return super().run(steps)

    def converged(self) -> bool:
        return self.verdict.startswith("at the noise floor")

    def _finished(self) -> bool:
        return bool(self.verdict)

    def _attempt(self, most: float) -> Progress:
        return self._trials.after(self._now, self.seed, self.nsteps)

    def _take(self, attempted: Progress) -> int:
        self._now = attempted
        return 1

    def _report(self) -> None:
        row, now = self._now.history[-1], self._now
        if row["outcome"] in ("sampled", "accepted"):
            self._record(lambda: image(self._variables.space, np.array(now.x), row["merit"]))
        titles = ("Merit", "Predicted", "Achieved", "ESS share")
        if self.nsteps == 1:
            self._log(f"{'':7} Step {'Time':>8} MD steps {' '.join(f'{t:>9}' for t in titles)}")
        keys = ("merit", "predicted", "achieved", "effective_share")
        numbers = " ".join(f"{row[key]:9.3f}" if key in row else " " * 9 for key in keys)
        cause = f": {row['cause']}" if "cause" in row else ""
        self._log(
            f"Refine: {self.nsteps:4d} {time.strftime('%H:%M:%S')} {row['sample_steps']:8d} "
            f"{numbers}  {row['outcome']}{cause}"
        )
        self._save()  # a step is expensive, and the file is small
        if self.verdict:
            self._log(f"Refine: {self.verdict}")
            if not self.converged() and self._ranks.leads:
                warnings.warn(f"the refinement is {self.verdict}", FitWarning, stacklevel=5)
            self._warn_of_misfit()

    def _warn_of_misfit(self) -> None:
        errors = self.errors()
        worst = max(errors.rdf, errors.pressure) * math.sqrt(len(self.states))
        for state, heat in zip(self.states, self.heats_of_vaporisation(), strict=True):
            target = state.heat_of_vaporisation
            if heat and target and abs(heat.value / target - 1) > 0.03 and self._ranks.leads:
                message = (
                    f"{state.name}: the heat of vaporisation is {heat.value:.3f} eV, not {target:g}"
                )
                warnings.warn(message, FitWarning, stacklevel=6)
        if worst > _FAR and self._ranks.leads:
            message = (
                f"a typical state is still {worst:.0f}% off its targets; if those are in the "
                "right units and the runs were long enough, these parameters cannot meet them"
            )
            warnings.warn(message, FitWarning, stacklevel=6)

    def _identity(self) -> dict[str, Any]:
        start, merit = self._start, self._merit
        points = [
            (s.temperature_K, s.timestep_fs, s.atoms.numbers, s.atoms.cell[:]) for s in self.states
        ]
        return {
            "potential": digest([[term.todict() for term in start.terms], start.values], 9),
            "set of state points": digest([points, merit.target_o], 9),
            "merit function": digest([merit.weight_o, self._variables.identity()], 9),
            "choice of parameters": list(self.names),
            "sampling": [self._trials.longest, self._trials.share],
        }

    def _state(self) -> dict[str, Any]:
        return vars(self._now)

    def _restore(self, state: dict[str, Any], version: int) -> None:
        self._now = Progress(**state)
