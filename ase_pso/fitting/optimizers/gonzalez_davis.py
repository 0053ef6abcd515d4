"""The particle swarm optimization of González and Davis.

It follows Comput. Phys. Commun. 185, 3090 (2014), sections 3 and 4.
"""

import numpy as np

from ase_pso.fitting.optimizers.strategy import Strategy
from ase_pso.fitting.problem import Problem
from ase_pso.io.text import counted

OMEGA, C1, C2 = 0.7, 1.4, 1.4
_SIGNIFICANT = 1e-6


class GonzalezDavis(Strategy):
    """A single particle swarm with fixed ω, c₁ and c₂, which is scattered when it stalls.

    The particles get new random positions whenever the loss has not improved for 50·d steps, where
    d is the number of searched parameters. In the paper the search is stopped by hand; here it ends
    once it has stalled ``starts`` times. All parameters are searched, the linear ones too.

    Args:
        iterations: The steps without gain after which it is scattered.
    """

    remembered = ("particles", "patience")
    default_particles, default_starts = 500, 5

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        iterations: int | None,
        **sizes: int | None,
    ) -> None:
        super().__init__(problem, rng, **sizes)
        self.patience = iterations or 50 * len(self.low)

    def verdict(self) -> str:
        return (
            f"{counted(len(self.results), 'start')} made, by particles that keep their best points"
        )

    def step(self) -> None:
        if self.swarms is None:
            self.swarms = self.scatter(1, self.particles, 0.0)
        elif self.iteration >= self.patience:
            # Only the positions are drawn anew: the particles remember where they have been.
            self.swarms.x, self.iteration = self.scatter(1, self.particles, 0.0).x, 0
        else:
            r1, r2 = self.rng.random((2, 1, self.particles, 1))
            self.swarms.move(OMEGA, C1 * r1, C2 * r2, np.inf, self.low, self.high)
        before = self.best_loss
        self.swarms.remember(self.losses(self.swarms.x))
        self.iteration = 0 if self.best_loss < before * (1 - _SIGNIFICANT) else self.iteration + 1
        if self.iteration >= self.patience:
            self.results.append(self.best_loss)
