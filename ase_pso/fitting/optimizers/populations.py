"""The selection, crossover and mutation of a steady-state genetic algorithm.

They follow Table 1 of the paper on JavaGenes by Globus, Menon and Srivastava.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ase_pso.arrays import Floats, Ints


@dataclass
class Populations:
    """The populations of a genetic algorithm, one for each independent job.

    They evolve in step, and each has its own settings, which are drawn at random.

    Attributes:
        x, f: Individuals, with the axes (job, individual, coordinate), and their losses.
        tournament: Its size: 2, or 1 for a parent chosen blindly.
        crossover: The share of the children that have two parents.
        growth: The factor on the interval between two parents.
        roams: Whether a crossover may leave the search range.
        frequency, deviation: The chance that a mutation changes a coordinate, and by what share of
            its range.
    """

    x: Floats
    f: Floats
    tournament: Floats
    crossover: Floats
    growth: Floats
    roams: Floats
    frequency: Floats
    deviation: Floats

    @classmethod
    def founded(
        cls,
        rng: np.random.Generator,
        jobs: int,
        size: int,
        low: Floats,
        high: Floats,
        known: Floats,
    ) -> Populations:
        """Return random populations, some of which are seeded with known values.

        ``known`` has the coordinates of these immigrants, and NaN for those still to be found.
        Immigrants fill a quarter of the jobs, and half of the places in another quarter.
        """
        x = low + (high - low) * rng.random((jobs, size, len(low)))
        for immigrants in (x[::4, : -(-size // 2)], x[1::4]):
            immigrants[:] = np.where(np.isfinite(known), known, immigrants)
        crossovers, mutations = rng.integers(0, 6, jobs), rng.integers(1, 31, jobs)
        return cls(
            x,
            np.full((jobs, size), np.inf),
            np.where(rng.random(jobs) < 0.75, 2.0, 1.0),
            crossovers / (crossovers + mutations),
            rng.uniform(0.3, 3, jobs),
            np.where(rng.random(jobs) < 0.5, 1.0, 0.0),
            rng.uniform(0.1, 0.9, jobs),
            rng.uniform(0.1, 0.9, jobs),
        )

    def leaders(self) -> tuple[Floats, Floats]:
        best = np.arange(len(self.f)), self.f.argmin(axis=1)
        return self.x[best], self.f[best]

    def _duel(self, rng: np.random.Generator) -> tuple[Ints, Ints, Ints]:
        """Draw two individuals of each job; return the first, the fitter and the other."""
        jobs, size = self.f.shape
        first = np.asarray(rng.integers(size, size=jobs))
        second = (first + 1 + rng.integers(max(size - 1, 1), size=jobs)) % size
        wins = self.f[np.arange(jobs), first] <= self.f[np.arange(jobs), second]
        return first, np.where(wins, first, second), np.where(wins, second, first)

    def _parent(self, rng: np.random.Generator) -> Floats:
        first, fitter, _ = self._duel(rng)
        return self.x[np.arange(len(self.x)), np.where(self.tournament > 1, fitter, first)]

    def breed(
        self,
        rng: np.random.Generator,
        limits: tuple[Floats, Floats],
        bounds: tuple[Floats, Floats],
        losses: Callable[[Floats], Floats],
    ) -> None:
        """Give each job one child, in the place of the loser of an anti-tournament."""
        mother, father = self._parent(rng), self._parent(rng)
        shape, (low, high) = mother.shape, limits
        spread = self.growth[:, None] * (father - mother) * rng.uniform(-0.5, 0.5, shape)
        crossed = (mother + father) / 2 + spread
        crossed = np.where(
            self.roams[:, None], np.clip(crossed, *bounds), np.clip(crossed, *limits)
        )
        changed = mother + self.deviation[:, None] * (high - low) * rng.normal(size=shape)
        # Folding back into the range, where clipping would heap the children up on its ends.
        width = np.maximum(high - low, 1e-300)
        changed = high - abs((changed - low) % (2 * width) - width)
        mutated = np.where(rng.random(shape) < self.frequency[:, None], changed, mother)
        child = np.where((rng.random(len(mother)) < self.crossover)[:, None], crossed, mutated)
        place = np.arange(len(child)), self._duel(rng)[2]
        self.x[place], self.f[place] = child, losses(child)
