"""The equations of motion of particle swarms: eqs 1 to 4 of Bhandari et al. (2018)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ase_pso.arrays import Floats


@dataclass
class Swarms:
    """A batch of independent particle swarms that move in step.

    The arrays have the axes (swarm, particle, coordinate).

    Attributes:
        x, v: Positions and velocities.
        y, f: The best position that each particle has seen, and the loss there.
    """

    x: Floats
    v: Floats
    y: Floats
    f: Floats

    @classmethod
    def scattered(
        cls, rng: np.random.Generator, count: int, size: int, low: Floats, high: Floats, v_max: Any
    ) -> Swarms:
        shape = (count, size, len(low))
        x = low + (high - low) * rng.random(shape)
        return cls(x, v_max * rng.uniform(-1, 1, shape), x.copy(), np.full(shape[:2], np.inf))

    def leaders(self) -> tuple[Floats, Floats]:
        """Return ŷ, the best position of each swarm, and its loss."""
        best = np.arange(len(self.f)), self.f.argmin(axis=1)
        return self.y[best], self.f[best]

    def move(
        self, omega: float, pull_own: Floats, pull_leader: Floats, v_max: Any, low: Any, high: Any
    ) -> None:
        """Take one step. The pulls are c₁·r₁ and c₂·r₂."""
        leader = self.leaders()[0][:, None]
        v = omega * self.v + pull_own * (self.y - self.x) + pull_leader * (leader - self.x)
        self.v = np.clip(v, -v_max, v_max)
        self.x = np.clip(self.x + self.v, low, high)

    def remember(self, f: Floats) -> None:
        """Take note of the losses at the present positions."""
        better = f < self.f
        self.y[better], self.f[better] = self.x[better], f[better]
