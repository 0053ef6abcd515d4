"""The particle swarm optimization of Bhandari et al.

It follows J. Chem. Theory Comput. 14, 1321 (2018), sections 2.2 to 4.1.
"""

import numpy as np

from ase_pso.fitting.optimizers.strategy import Strategy
from ase_pso.io.text import counted

CLAMP = 0.1  # a: the largest velocity, as a share of the domain
PATIENCE = 100  # T: iterations without a significant gain that end a run
_SIGNIFICANT = 1e-6
_BRENT_WINDOW = 0.05  # of the domain, on each side; the paper says only that it is small
_BRENT_CYCLES = 5


class Bhandari(Strategy):
    """A particle swarm with clamped velocities that is restarted many times.

    Each run draws ω, c₁ and c₂ at random, and inherits the best point of the runs before it.

    Between runs, cyclic line searches refine that point, and the domain grows where it lies on
    an edge. All parameters are searched, the linear ones too.
    """

    remembered = ("learning", "stalled", "particles", "iterations")
    default_particles, default_iterations, default_starts = 500, 500, 100

    def verdict(self) -> str:
        starts = counted(len(self.results), "start")
        return f"{starts} made, each from the best point of the one before"

    def step(self) -> None:
        v_max = CLAMP * (self.high - self.low)
        if self.swarms is None:
            self.learning = self.rng.uniform([0.4, 1.4, 1.4], [1.0, 2.0, 2.0])
            self.swarms, self.stalled = self.scatter(1, self.particles, v_max), 0
            if self.results:
                self.swarms.x[0, 0] = self.best_x[self.space.searched]
        else:
            omega, c1, c2 = self.learning
            r1, r2 = self.rng.random((2, 1, self.particles, 1))
            self.swarms.move(omega, c1 * r1, c2 * r2, v_max, self.low, self.high)
        before = self.best_loss
        self.swarms.remember(self.losses(self.swarms.x))
        self.stalled = 0 if self.best_loss < before * (1 - _SIGNIFICANT) else self.stalled + 1
        self.iteration += 1
        if self.iteration > self.iterations or self.stalled >= PATIENCE:
            if self.best_loss < np.inf:
                self._cyclic_brent()
                self._grow_domain()
            self.end_start(self.best_loss)

    def _cyclic_brent(self) -> None:
        from scipy.optimize import minimize_scalar

        def loss_along(coordinate: float, k: int) -> float:
            searched = self.best_x[self.space.searched].copy()
            searched[k] = coordinate
            return min(float(self.losses(searched)), 1e150)

        for _ in range(_BRENT_CYCLES):
            before = self.best_loss
            for k in np.flatnonzero(~self.space.integer[self.space.searched]):
                centre = self.best_x[self.space.searched][k]
                reach = _BRENT_WINDOW * (self.high[k] - self.low[k])
                window = np.clip([centre - reach, centre + reach], self.low[k], self.high[k])
                options = {"xatol": 1e-6 * reach}
                minimize_scalar(loss_along, bounds=window, args=(k,), options=options)
            if self.best_loss >= before * (1 - _SIGNIFICANT):
                return

    def _grow_domain(self) -> None:
        space, width = self.space, self.high - self.low
        best, edge = self.best_x[space.searched], 1e-3 * width
        self.low = np.where(best <= self.low + edge, self.low - width, self.low)
        self.high = np.where(best >= self.high - edge, self.high + width, self.high)
        self.low = np.maximum(self.low, space.lower[space.searched])
        self.high = np.minimum(self.high, space.upper[space.searched])
