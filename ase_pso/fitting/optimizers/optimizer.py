"""The base class of the optimizers, which runs any search algorithm on an objective."""

import pickle
import time
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import IO, Any, ClassVar

import numpy as np

from ase_pso import limits
from ase_pso.errors import FitWarning, InputError, unknown, whole
from ase_pso.fitting.objective import Objective, require_objective
from ase_pso.fitting.optimizers.conclusion import Polish
from ase_pso.fitting.optimizers.descent import Descent
from ase_pso.fitting.optimizers.optimizable import image
from ase_pso.fitting.optimizers.projection import Projection
from ase_pso.fitting.optimizers.strategy import NEGLIGIBLE_LOSS, Strategy
from ase_pso.fitting.priors import is_near_its_solution
from ase_pso.fitting.repulsion_check import RepulsionCheck, holes_of, pushed_together
from ase_pso.io.files import PathLike
from ase_pso.io.text import html_table
from ase_pso.potential.potential import Potential
from ase_pso.runtime.driver import Driver
from ase_pso.runtime.progress import activity
from ase_pso.runtime.threads import library_threads, thread_count


class Optimizer(Driver):
    """The base class of the optimizers that fit a potential.

    It runs a search algorithm (a Strategy) on an Objective, and turns the best point into a
    Potential.

    It takes the arguments of ParticleSwarm. A subclass only has to name its ``algorithms``.

    Attributes:
        algorithms: Subclasses of Strategy, by name. The first is the default.

    Example:
        >>> from ase import Atoms
        >>> from ase.calculators.lj import LennardJones
        >>> from ase_pso import GeneticAlgorithm, Objective, Optimizer, ParticleSwarm, models
        >>> dimers = [Atoms("Ar2", [(0, 0, 0), (0, 0, r)]) for r in (3.2, 3.5, 3.8, 4.2, 5.0)]
        >>> for atoms in dimers:
        ...     atoms.calc = LennardJones(sigma=3.4, epsilon=0.01, rc=100)
        >>> class SwarmOrGenes(Optimizer):
        ...     algorithms = {
        ...         "swarm": ParticleSwarm.algorithms["projection"],
        ...         "genes": GeneticAlgorithm.algorithms["projection"],
        ...     }
        >>> objective = Objective(models.lennard_jones("Ar"), dimers)
        >>> fit = SwarmOrGenes(objective, rng=1, logfile=None)
        >>> converged = fit.run()
        >>> values = fit.potential.values
        >>> print(f"sigma = {values['sigma']:.2f} Å, epsilon = {values['epsilon']:.3f} eV")
        sigma = 3.40 Å, epsilon = 0.010 eV
        >>> fit.algorithm
        'swarm'
    """

    restart_kind = "fit restart"
    algorithms: ClassVar[Mapping[str, type[Strategy]]] = {}

    def __init__(
        self,
        objective: Objective,
        *,
        algorithm: str | None = None,
        particles: int | None = None,
        iterations: int | None = None,
        starts: int | None = None,
        repulsive: bool = True,
        physical: bool = True,
        logfile: IO[str] | PathLike | None = "-",
        trajectory: Any = None,
        restart: PathLike | None = None,
        rng: int | np.random.Generator | None = None,
        comm: Any = None,
        time_limit: float | None = None,
        checkpoint_every: float | None = None,
    ) -> None:
        require_objective(objective)
        if not self.algorithms:
            raise InputError(f"{type(self).__name__} has no algorithms; use ParticleSwarm")
        algorithm = next(iter(self.algorithms)) if algorithm is None else algorithm
        comm = objective._ranks if comm is None else comm
        super().__init__(logfile, trajectory, restart, rng, comm, time_limit, checkpoint_every)
        if objective.spread == "frames" and self._ranks is not objective._ranks:
            raise InputError("the frames are spread over other ranks; give comm= to the Objective")
        self._threads = thread_count(objective._wanted_threads, self._ranks.neighbours())
        self._before: bytes | None = None  # the checkpoint, while a step is under way
        self.objective, self.algorithm = objective, algorithm
        self._repulsive, self._physical = bool(repulsive), bool(physical)
        self._found: list[Any] | None = None  # the best point and its loss, as the search left them
        self._conclusion: dict[str, Any] = {}  # for the provenance
        self._history: list[list[float]] = []  # the step and the loss, wherever that has fallen
        self._logged: tuple[float, int] | None = None
        self._cached: tuple[Any, Potential] | None = None
        if algorithm not in self.algorithms:
            raise unknown("algorithm", algorithm, self.algorithms)
        sizes = {"particles": particles, "iterations": iterations, "starts": starts}
        self._given_sizes = {
            n: checked_size(size, n) for n, size in sizes.items() if size is not None
        }
        kind, given = self.algorithms[algorithm], {n: self._given_sizes.get(n) for n in sizes}
        self._strategy: Strategy
        self._closest_frames = None
        if is_near_its_solution(objective.model):
            if kind is not Projection:
                raise InputError(
                    f"a force field is fitted by descent from its priors, which is the default, "
                    f"and not by {type(self).__name__} ({algorithm})"
                )
            self._strategy = Descent(objective._problem(True), self._rng, **given)
        elif not objective.model.terms.many_body:
            self._strategy = kind(objective._problem(kind.solves_linear), self._rng, **given)
        elif kind is Projection:
            # These need SciPy's linear algebra, whose import takes longer than a small fit.
            from ase_pso.fitting.many_body.objective import ManyBodyObjective
            from ase_pso.fitting.optimizers.many_body import ManyBodySearch

            assert isinstance(objective, ManyBodyObjective)
            self._closest_frames = objective.closest_frames
            self._strategy = ManyBodySearch(objective, self._rng, self._repulsive, **given)
        else:
            raise InputError(
                f"many-body is fitted by the default swarm, not by {type(self).__name__} "
                f"({algorithm})"
            )
        self._searched = self._strategy.problem
        self._resume()

    @property
    def loss(self) -> float:
        """The lowest loss so far."""
        return self._strategy.best_loss

    @property
    def starts(self) -> int:
        """How many starts have finished."""
        return len(self._strategy.results)

    @property
    def agreeing_starts(self) -> int:
        """How many of them ended within 1% of the best loss."""
        return self._strategy.agreeing()

    @property
    def progress(self) -> float:
        """The share of its longest possible run that the search has behind it."""
        return self._strategy.progress()

    @property
    def verdict(self) -> str:
        """How the starts compare, in words."""
        return self._strategy.verdict()

    @property
    def potential(self) -> Potential:
        """The best potential so far, with its errors on the training data."""
        strategy = self._strategy
        if self.loss == np.inf:
            raise RuntimeError("there is no potential yet: call run() first")
        provenance = {
            "method": f"{type(self).__name__} ({self.algorithm})",
            "seed": self.seed,
            "steps": self.nsteps,
            "starts": self.starts,
            "agreeing_starts": self.agreeing_starts,
            "converged": self.converged(),
        }
        provenance |= self._conclusion if self._finished() else {}
        key = (strategy.best_x.tobytes(), provenance)
        if self._cached is None or self._cached[0] != key:
            self._cached = key, strategy._potential(self.objective, provenance, self._finished())
        return self._cached[1]

    @activity("fitting the ensemble")
    def bootstrap(self, members: int = 32) -> Potential:
        """Return ``potential`` with an ensemble: fits to frames drawn again, with replacement."""
        potential, count = (
            self.potential,
            whole(members, "the size of the ensemble", 2, limits.ENSEMBLE),
        )
        offsets, ensemble = self._strategy._ensemble(
            self.objective, count, self.seed, self._ranks, self._threads
        )
        # A reference frame may have set the zero of the energy since.
        for symbol, plain in offsets.items():
            for member in ensemble:
                member["offsets"][symbol] += potential.offsets[symbol] - plain
        return potential.with_provenance(ensemble=ensemble)

    @property
    def _prefers_walls(self) -> bool:
        return self._repulsive and self._strategy.solves_linear  # the papers' stay as published

    @cached_property
    def _repulsion_check(self) -> RepulsionCheck:
        return RepulsionCheck(self.objective)

    def holes(self) -> list[str]:
        """Return the pairs of elements that do not stay repulsive below their shortest distance."""
        if self._closest_frames is not None:
            paths = pushed_together(self.potential.terms, self._closest_frames)
            return list(holes_of(self.potential, dict(paths)))
        return list(self._repulsion_check.holes(self._strategy.problem, self._strategy.best_x))

    def _repr_html_(self) -> str:
        if self.loss == np.inf:
            return html_table([["Steps"], [str(self.nsteps)]], type(self).__name__)
        rows = [("Loss", "Steps", "Starts"), (f"{self.loss:.6g}", str(self.nsteps), self.verdict)]
        return html_table(rows, type(self).__name__) + self.potential._repr_html_()

    def remarks(self) -> dict[str, str]:
        """Return, by name, the free parameters that have no effect or that lie on a bound."""
        strategy, space = self._strategy, self._strategy.space
        values = space.named(strategy.best_x)[0]
        idle_v = strategy._idle()
        remarks = {}
        for name in self.objective.names:
            parameter, v = space.parameters[name], space.names.index(name)
            if idle_v[v]:
                remarks[name] = "no effect"
            elif values[name] == parameter.lower or strategy.best_x[v] <= space.lower[v]:
                remarks[name] = "on its lower bound"
            elif values[name] == parameter.upper or strategy.best_x[v] >= space.upper[v]:
                remarks[name] = "on its upper bound"
        return remarks

    def converged(self) -> bool:
        return self._before is None and self._strategy.converged()

    def _finished(self) -> bool:
        return self._before is None and self._strategy.finished()

    def _running(self) -> AbstractContextManager[Any]:
        return library_threads(everywhere=True) if self._ranks.size > 1 else nullcontext()

    def _checkpoint(self) -> dict[str, Any]:
        if self._before is not None:
            return dict(pickle.loads(self._before))
        return super()._checkpoint()

    def _take(self, attempted: None) -> int:
        self._before = None
        if self.loss < (0.999 * self._history[-1][1] if self._history else np.inf):
            self._history.append([self.nsteps + 1, self.loss])
        return 1

    def _attempt(self, most: float) -> None:
        before = self._checkpoint()
        # What a broken-off step found is kept for ``potential``, until the run goes on.
        if self._before is not None:
            self._rng.bit_generator.state = before["rng"]
            self._strategy.restore(before["state"])
        self._before = pickle.dumps(before)
        strategy = self._strategy
        strategy.problem, self._found = self._searched, None
        with strategy.problem.shared(self._ranks, self._threads):
            strategy.step()
        if strategy.finished() and self.loss < np.inf:
            self._conclude()
        if self.starts and self.loss == np.inf:
            raise InputError(
                "no parameters in the search ranges give a finite loss and meet the constraints; "
                "check the formulas, ranges and constraints"
            )

    @activity("checking crystals and repulsion")
    def _conclude(self) -> None:
        """Relax the measured crystals, and prefer a fit that is physical and repulsive."""
        strategy, objective, problem = self._strategy, self.objective, self._searched
        x_v, loss = strategy.best_x, strategy.best_loss
        has_crystals = bool(objective._targets or objective._own_phases)
        self._found = [x_v.tolist(), loss] if has_crystals else None
        with problem.shared(self._ranks, self._threads):
            if has_crystals:
                firmed = self._repulsion_check.firmed if self._prefers_walls else None
                self._conclusion, rows = strategy._conclude(objective, self._physical, firmed)
            elif self._prefers_walls:
                strategy.best_x, strategy.best_loss = self._repulsion_check.firmed(
                    problem, x_v, loss
                )
        if has_crystals and rows:  # the error bars are those of the problem that was solved last
            strategy.problem = Polish(objective, problem, x_v).problem(rows)

    def _report(self) -> None:
        strategy, name = self._strategy, type(self).__name__
        if self.loss < np.inf:
            self._record(lambda: image(strategy.space, strategy.best_x, self.loss))
        if self._logged is None:
            self._log(f"{'':{len(name) + 1}} {'Step':>6} {'Time':>8} {'Loss':>13}  Starts")
        # A swarm takes thousands of steps, so those that change nothing to speak of are left out.
        if (
            self._logged is None
            or self.loss < 0.99 * self._logged[0]
            or self.starts > self._logged[1]
        ):
            clock = time.strftime("%H:%M:%S")
            self._log(f"{name}: {self.nsteps:6d} {clock} {self.loss:13.6g}  {self.starts:6d}")
            self._logged = self.loss, self.starts
        if self._finished():
            self._log(f"{name}: {self.verdict}")
            is_higher = self.loss > 1.001 * min(strategy.results, default=np.inf) + NEGLIGIBLE_LOSS
            if self.objective._targets and strategy.solves_linear:
                self._log(f"{name}: the loss is {self.loss:.6g} with the measured crystals relaxed")
            elif is_higher and strategy.solves_linear:
                aim = "physical" if self._conclusion.get("priors") else "repulsive at short range"
                self._log(f"{name}: gave up some of that loss, to stay {aim}")
            self._warn()

    def _warn(self) -> None:
        values = self._strategy.space.named(self._strategy.best_x)[0]
        bound = [
            f"{name} = {values[name]:.6g}"
            for name, remark in self.remarks().items()
            # The bounds beside a prior are there to be met: they keep a force field physical.
            if "bound" in remark and not self.objective.model.parameters[name].prior
        ]
        if not self._ranks.leads:
            return
        if bound:
            warnings.warn(f"ended on a bound: {', '.join(bound)}", FitWarning, stacklevel=6)
        if self._prefers_walls and (holes := self.holes()):
            message = (
                f"the fit is not repulsive below the shortest {' and '.join(holes)} distance of "
                "its data; add closer frames, or a ZBL core"
            )
            warnings.warn(message, FitWarning, stacklevel=6)
        for level, text in self._conclusion.get("remarks", ()):
            if level == "caution":
                warnings.warn(text, FitWarning, stacklevel=6)
        if not self.converged():
            warnings.warn(self._strategy.advice(), FitWarning, stacklevel=6)

    def _identity(self) -> dict[str, Any]:
        algorithm = {"optimizer": type(self).__name__, "name": self.algorithm, **self._given_sizes}
        algorithm |= {} if self._repulsive else {"repulsive": False}
        algorithm |= {} if self._physical else {"physical": False}
        return self.objective._identity() | {"algorithm": algorithm}

    def _state(self) -> dict[str, Any]:
        found = {"found": self._found} if self._found and self._finished() else {}
        return self._strategy.state() | {"history": self._history} | found

    def _restore(self, state: dict[str, Any], version: int) -> None:
        self._history = state.get("history", [])
        self._strategy.restore(state)
        if "found" in state:  # the conclusion follows from this, and is made again
            x_v, self._strategy.best_loss = state["found"]
            self._strategy.best_x = np.array(x_v, dtype=float)
            self._conclude()


def checked_size(size: object, name: str) -> int:
    """Return the number of particles, starts or iterations, if it is within its limit."""
    most = {"particles": limits.PARTICLES, "starts": limits.STARTS}.get(name, np.inf)
    return whole(size, name, most=most)
