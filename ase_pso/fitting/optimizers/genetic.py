"""The genetic algorithm as an ASE-style optimizer."""

from typing import Any, ClassVar

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.fitting.optimizers.multi_start import MultiStart
from ase_pso.fitting.optimizers.optimizer import Optimizer
from ase_pso.fitting.optimizers.populations import Populations
from ase_pso.fitting.optimizers.strategy import Strategy
from ase_pso.io.text import counted


class _Evolving(Strategy):
    """The base class of the genetic strategies, which holds one population for each job."""

    jobs: Populations | None = None

    def evolve(self, count: int, size: int, children: int) -> None:
        """Create ``count`` populations at iteration 0, and later breed ``children`` in each."""
        space = self.space
        if self.iteration == 0 or self.jobs is None:
            # Only the first jobs take immigrants, so that the others stay independent.
            known = np.where(bool(self.results), np.nan, space.start[space.searched])
            self.jobs = Populations.founded(self.rng, count, size, self.low, self.high, known)
            self.jobs.f = self.losses(self.jobs.x)
            return
        bounds = space.lower[space.searched], space.upper[space.searched]
        for _ in range(children):
            self.jobs.breed(self.rng, (self.low, self.high), bounds, self.losses)

    def state(self) -> dict[str, Any]:
        return super().state() | {"jobs": self.jobs and vars(self.jobs)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.jobs = None
        if state["jobs"] is not None:
            self.jobs = Populations(
                **{k: np.array(v, dtype=float) for k, v in state["jobs"].items()}
            )


class ProjectedGenes(_Evolving, MultiStart):
    """A multi-start genetic algorithm with variable projection.

    Each start evolves the nonlinear parameters for a few generations, while the linear ones are
    solved for.
    """

    def explore(self, count: int) -> None:
        self.evolve(count, self.particles, self.particles)

    def leaders(self) -> Floats:
        assert self.jobs is not None
        return self.jobs.leaders()[0]


class JavaGenes(_Evolving):
    """The JavaGenes genetic algorithm, with the sizes that were published.

    It runs 1001 independent jobs of 100 individuals, each for 200 generations of 2000 children.
    """

    remembered = ("particles", "iterations")
    default_particles, default_iterations, default_starts = 100, 200, 1001
    _AT_ONCE, _CHILDREN_A_STEP, _STEPS_A_GENERATION = 64, 100, 20

    def _count(self) -> int:
        return min(self._AT_ONCE, self.planned - len(self.results))

    def progress(self) -> float:
        share = self.iteration / (self.iterations * self._STEPS_A_GENERATION + 1)
        return (len(self.results) + self._count() * share) / self.planned

    def verdict(self) -> str:
        return f"{self.agreeing()} of {counted(len(self.results), 'job')} reached the best loss"

    def step(self) -> None:
        self.evolve(self._count(), self.particles, self._CHILDREN_A_STEP)
        self.iteration += 1
        if self.iteration > self.iterations * self._STEPS_A_GENERATION:
            assert self.jobs is not None
            self.results += self.jobs.leaders()[1].tolist()
            self.iteration, self.jobs = 0, None


class GeneticAlgorithm(Optimizer):
    """A steady-state genetic algorithm that fits the parameters of a potential.

    It takes the arguments of ParticleSwarm. ``algorithm="projection"`` uses the same variable
    projection and local minimisation as the swarm. ``"javagenes"`` runs as published, without them.
    ``particles`` is the size of a population, ``iterations`` the number of generations, and
    ``starts`` the number of independent jobs.

    Example:
        >>> from ase import Atoms
        >>> from ase.calculators.lj import LennardJones
        >>> from ase_pso import GeneticAlgorithm, Objective, models
        >>> dimers = [Atoms("Ar2", [(0, 0, 0), (0, 0, r)]) for r in (3.2, 3.5, 3.8, 4.2, 5.0)]
        >>> for atoms in dimers:
        ...     atoms.calc = LennardJones(sigma=3.4, epsilon=0.01, rc=100)
        >>> objective = Objective(models.lennard_jones("Ar"), dimers)
        >>> fit = GeneticAlgorithm(objective, rng=1, logfile=None)
        >>> converged = fit.run()
        >>> values = fit.potential.values
        >>> print(f"sigma = {values['sigma']:.2f} Å, epsilon = {values['epsilon']:.3f} eV")
        sigma = 3.40 Å, epsilon = 0.010 eV
    """

    algorithms: ClassVar = {"projection": ProjectedGenes, "javagenes": JavaGenes}
