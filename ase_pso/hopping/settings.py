"""The settings of a search: those that the user gives, and those that tune themselves."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

from ase_pso.hopping.geometry import Geometry
from ase_pso.hopping.minimum import Harmonic, Minimum, thermal_energy
from ase_pso.hopping.move import Move

# A displacement should usually find another minimum, and the walk should follow it now and then.
ESCAPES, ACCEPTED = 0.75, 0.3
_RATE = 0.03


@dataclass(frozen=True)
class Settings:
    """The user's arguments to a search, after checking. None means that the search chooses.

    Attributes:
        temperatures_K, metropolis_kTs: One value for each walker. Minima are ranked at the first
            temperature.
        least_step: The least size to which a displacement adapts, in spacings.
    """

    temperatures_K: list[float]
    harmonic: Harmonic
    moves: list[Move] | None
    step_size: float | None
    metropolis_kTs: list[float] | None
    patience: int | None
    tolerance: float
    max_minima: int
    meet_every: int
    allow: frozenset[str] = frozenset()
    least_step: float = 0.0

    @cached_property
    def walkers(self) -> int:
        return len(self.temperatures_K)

    @cached_property
    def kT(self) -> float:
        return float(thermal_energy(self.temperatures_K[0]))

    @cached_property
    def neighbours(self) -> list[tuple[int, int]]:
        """The pairs of walkers at adjacent temperatures, which try replica exchange."""
        rungs: dict[tuple[float, float], list[int]] = {}
        for k, temperature in enumerate(self.temperatures_K):
            metropolis = self.metropolis_kTs[k] if self.metropolis_kTs else 0.0
            rungs.setdefault((temperature, metropolis), []).append(k)
        steps = list(pairwise(rungs[key] for key in sorted(rungs)))
        widest = max(map(len, rungs.values()))
        return [(a[n % len(a)], b[n % len(b)]) for n in range(widest) for a, b in steps]

    def free_energy(self, walker: int, minimum: Minimum) -> float:
        """Return the free energy of a minimum at the temperature of one walker."""
        temperature = self.temperatures_K[walker]
        if temperature == self.temperatures_K[0]:
            return minimum.free_energy
        return float(self.harmonic.free_energy(minimum, thermal_energy(temperature)))

    def other_free_energies(self) -> list[Callable[[Minimum], float]]:
        """Return a function that gives the free energy, for each temperature but the first."""
        firsts = map(self.temperatures_K.index, dict.fromkeys(self.temperatures_K))
        return [partial(self.free_energy, walker) for walker in firsts if walker]

    def metropolis_kT_of(self, walker: int, tuning: Tuning) -> float:
        return tuning.kT if self.metropolis_kTs is None else self.metropolis_kTs[walker]

    def step_size_of(self, tuning: Tuning, spacing: float) -> float:
        return self.step_size or max(tuning.step, self.least_step) * spacing

    def identity(self) -> dict[str, Any]:
        """Return the settings that a restart file must match.

        Our defaults are left out, because a release may change them.
        """

        def short(values: list[float] | None) -> Any:
            return values[0] if values and len(set(values)) == 1 else values

        return {
            "temperature": short(self.temperatures_K),
            "free energy": [self.harmonic.quantum, self.harmonic.rigid_rotor],
            "set of moves": self.moves and [[type(m).__name__, m.weight] for m in self.moves],
            "search setting": [self.step_size, short(self.metropolis_kTs), self.patience],
            "choice of what may change": sorted(self.allow) or None,
            "tolerance": self.tolerance,
            "max_minima": self.max_minima,
            "number of walkers": self.walkers if self.walkers > 1 else None,
            "meeting interval": self.meet_every if self.walkers > 1 else None,
        }


def default_patience(geometry: Geometry) -> int:
    """Return the number of steps without improvement after which a walker starts afresh.

    An alloy gets more, because its chemical ordering must be found too.
    """
    parts, bonding, mobile = geometry.parts, geometry.bonding, geometry.mobile
    rotors = sum(not (bonding and bonding.is_top(rotor)) for rotor in parts.rotors)
    if geometry.pressure is not None:  # where a random start is itself a good move
        return 5 + parts.count + 5 * rotors
    # In a crystal with a defect, only a dozen atoms or so take part.
    count = (
        len(mobile) if geometry.is_free_cluster or geometry.has_adsorbates else min(len(mobile), 12)
    )
    molecules = min(int((mobile < len(parts.molecules)).sum()), count)
    is_mixed = len(set(parts.types[mobile])) > 1
    return (10 + 2 * (count + 4 * molecules)) * (3 if is_mixed else 1) + 10 * rotors


@dataclass
class Tuning:
    """The adaptive step size and Metropolis temperature of one walker.

    The step size is in units of the spacing, and the temperature is an energy. It starts from the
    first differences in free energy that the search meets, so no energy scale of the potential
    needs to be known.

    Attributes:
        offsets: The least and the greatest F − V of the minima that the walker has met.
        levels: The lowest free energies that it has met, in order.
        contact_sums: Σ ΔV·Δc and Σ Δc² over its steps, where c counts the contacts of a cluster.
        ordering: The sums of an ``Ordering``, for an alloy cluster.
    """

    step: float = 0.35
    kT: float = 0.0
    comparisons: int = 0
    offsets: Sequence[float] = ()
    levels: Sequence[float] = ()
    contact_sums: Sequence[float] = (0.0, 0.0)
    ordering: Any = ()

    @property
    def contact_energy(self) -> float:
        """By how much one more contact has lowered the energy, on average."""
        return max(-self.contact_sums[0] / (self.contact_sums[1] + 1.0), 0.0)

    def after_contacts(self, rise: float, gain: float) -> None:
        gain_sum, square_sum = self.contact_sums
        self.contact_sums = (0.99 * gain_sum + rise * gain, 0.99 * square_sum + gain * gain)

    def after_minimum(self, free_energy: float, offset: float, most: int) -> None:
        """Note a minimum that the walker has met. At ``most`` so many levels are kept."""
        self.offsets = (min([offset, *self.offsets]), max([offset, *self.offsets]))
        place, levels = bisect.bisect_left(self.levels, free_energy), self.levels
        if place < most and free_energy not in levels[place : place + 1]:
            self.levels = [*levels[:place], free_energy, *levels[place : most - 1]]

    def after_displacement(self, escaped: bool) -> None:
        self.step = min(max(self.step * math.exp(_RATE * (ESCAPES - escaped)), 0.05), 0.8)

    def after_comparison(self, rise: float, accepted: bool) -> None:
        """Adapt the Metropolis temperature after a test between two different minima."""
        self.comparisons += 1
        if self.comparisons <= 10:
            self.kT += (0.5 * abs(rise) - self.kT) / self.comparisons
        elif rise > 0 or accepted:
            rate = max(_RATE, 3 / self.comparisons)
            self.kT = max(self.kT * math.exp(rate * (ACCEPTED - accepted)), 1e-3 * abs(rise))
