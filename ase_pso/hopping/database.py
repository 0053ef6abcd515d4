"""The distinct minima that a search has met, in bounded memory."""

import bisect
import copy
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.hopping.minimum import Minimum


class MinimaDatabase:
    """Keeps the ``capacity`` minima of lowest free energy, and among them those of lowest energy.

    The latter rule the colder temperatures, so up to a fifth of the places go to them.

    Args:
        others: The free energies at further temperatures, which get equal shares of the places.

    Attributes:
        best: The lowest free energy.
        ceiling: An energy above which nothing survived the last clearing.
        bars: For the energy and each free energy, the most that could still win a place then.
    """

    def __init__(self, capacity: int, others: Sequence[Callable[[Minimum], float]] = ()) -> None:
        self.capacity, self.ceiling = capacity, np.inf
        self.entries: list[Minimum] = []  # by energy
        self.best: Minimum | None = None
        self.bars: list[float] = []
        self._energies: list[float] = []
        self._measures: list[Callable[[Minimum], float]] = [attrgetter("energy")]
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
        place = bisect.bisect_right(self._energies, minimum.energy)
        self.entries.insert(place, minimum)
        self._energies.insert(place, minimum.energy)
        if self.best is None or minimum.free_energy < self.best.free_energy:
            self.best = minimum
        # Clearing in batches is cheap, and lets the search recognise more than it will report.
        if len(self.entries) > 2 * self.capacity + 100:
            levels = self._levels()
            self.bars = np.sort(levels)[:, self.capacity - 1].tolist()
            self.bars[0] = self._energies[self.capacity // 5]
            self.fill([self.entries[k] for k in sorted(self._kept(levels))])
            self.ceiling = self._energies[-1]

    def fill(self, entries: list[Minimum]) -> None:
        """Replace the content with minima that are ordered by energy."""
        self.entries, self._energies = entries, [minimum.energy for minimum in entries]

    def _levels(self) -> Floats:
        return np.array([list(map(measure, self.entries)) for measure in self._measures])

    def _kept(self, levels: Floats) -> list[int]:
        """Return the indices of the minima to keep, by free energy."""
        places = levels[1:].argsort(kind="stable").argsort()
        order = np.lexsort([places[0], places.min(axis=0)])
        order = order[np.argsort([self.entries[k] is not self.best for k in order], kind="stable")]
        coldest = self.capacity // 5
        spare = np.cumsum(order >= coldest) <= self.capacity - coldest
        return sorted(order[(order < coldest) | spare], key=places[0].__getitem__)

    def ranked(self) -> list[Minimum]:
        return [self.entries[k] for k in self._kept(self._levels())] if self.entries else []
