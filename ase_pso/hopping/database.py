"""The minima database: the distinct minima that a search has found, kept in bounded memory."""

import bisect
import copy
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.hopping.minimum import Minimum


class MinimaDatabase:
    """A database that keeps the ``capacity`` minima of lowest free energy.

    The minima of lowest potential energy dominate at lower temperatures, so up to a fifth of the
    places are reserved for them.

    Args:
        others: Functions that give the free energy at further temperatures. Each temperature gets
            an equal share of the places.

    Attributes:
        best: The minimum with the lowest free energy.
        bars: For the energy and each free energy, the highest value with which a minimum could
            still be kept when the database was last pruned.
    """

    def __init__(self, capacity: int, others: Sequence[Callable[[Minimum], float]] = ()) -> None:
        self.capacity = capacity
        self.entries: list[Minimum] = []  # by energy
        self.best: Minimum | None = None
        self.bars: list[float] = []
        self._energies: list[float] = []
        self._measures: list[Callable[[Minimum], float]] = [attrgetter("enthalpy")]
        self._measures += [attrgetter("free_energy"), *others]

    def copy(self) -> "MinimaDatabase":
        other = copy.copy(self)
        other.fill(list(self.entries))
        return other

    def admits(self, minimum: Minimum) -> bool:
        """Tell whether a minimum has any chance to be kept."""
        known = zip(self._measures, self.bars, strict=False)
        return not self.bars or any(measure(minimum) <= bar for measure, bar in known)

    def near(self, energy: float, window: float) -> Iterator[Minimum]:
        first = bisect.bisect_left(self._energies, energy - window)
        return iter(self.entries[first : bisect.bisect_right(self._energies, energy + window)])

    def add(self, minimum: Minimum) -> None:
        place = bisect.bisect_right(self._energies, minimum.enthalpy)
        self.entries.insert(place, minimum)
        self._energies.insert(place, minimum.enthalpy)
        if self.best is None or minimum.free_energy < self.best.free_energy:
            self.best = minimum
        # Pruning in batches is cheap, and lets the search recognise more than it will report.
        if len(self.entries) > 2 * self.capacity + 100:
            levels = self._levels()
            self.bars = np.sort(levels)[:, self.capacity - 1].tolist()
            self.bars[0] = self._energies[self.capacity // 5]
            self.fill([self.entries[k] for k in sorted(self._kept(levels))])

    def fill(self, entries: list[Minimum]) -> None:
        """Replace the content with minima that are ordered by energy."""
        self.entries, self._energies = entries, [minimum.enthalpy for minimum in entries]

    def _levels(self) -> Floats:
        return np.array([list(map(measure, self.entries)) for measure in self._measures])

    def _kept(self, levels: Floats) -> list[int]:
        """Return the indices of the minima to keep, in order of free energy."""
        places = levels[1:].argsort(kind="stable").argsort()
        order = np.lexsort([places[0], places.min(axis=0)])
        order = order[np.argsort([self.entries[k] is not self.best for k in order], kind="stable")]
        coldest = self.capacity // 5
        spare = np.cumsum(order >= coldest) <= self.capacity - coldest
        return sorted(order[(order < coldest) | spare], key=places[0].__getitem__)

    def ranked(self) -> list[Minimum]:
        return [self.entries[k] for k in self._kept(self._levels())] if self.entries else []
