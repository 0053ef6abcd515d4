"""Thermodynamics from a set of minima, at any temperature and with no new search."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from ase import units
from numpy.typing import ArrayLike

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.hopping.minimum import Harmonic, Minimum, checked_temperature, thermal_energy


class Transition(NamedTuple):
    """A temperature at which another minimum becomes the one of lowest free energy."""

    temperature_K: float
    below: Minimum
    above: Minimum


class Thermodynamics:
    """The thermodynamics of a set of minima, in the harmonic superposition approximation.

    Each method takes one temperature or an array. Results for each minimum have the minima on
    their last axis, in the order given. The options are by default those of their search.

    Args:
        quantum: Use quantum oscillators, zero-point energy included.
        rigid_rotor: Add the free rotation of the whole cluster.

    Example:
        Six Lennard-Jones atoms have two minima. The octahedron has the lower energy, but the less
        symmetric one has the higher entropy and takes over on heating.

        >>> from ase_pso import FreeEnergyBasinHopping, Thermodynamics, models, random_cluster
        >>> argon = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).calculator()
        >>> atoms = random_cluster("Ar6", argon, rng=0)
        >>> search = FreeEnergyBasinHopping(atoms, temperature_K=0, rng=0, logfile=None)
        >>> _ = search.run(100)
        >>> (change,) = Thermodynamics(search.minima).transitions(highest_K=40)
        >>> change.below.point_group, change.above.point_group
        ('Oh', 'C2v')
    """

    def __init__(
        self,
        minima: Iterable[Minimum],
        *,
        quantum: bool | None = None,
        rigid_rotor: bool | None = None,
    ) -> None:
        self.minima = list(minima)
        if not self.minima:
            raise InputError("there are no minima")
        defaults = self.minima[0].harmonic
        self._harmonic = Harmonic(
            defaults.quantum if quantum is None else quantum,
            defaults.rigid_rotor if rigid_rotor is None else rigid_rotor,
        )

    @staticmethod
    def _kT(temperature_K: ArrayLike) -> Any:
        temperatures = np.asarray(temperature_K, dtype=float)
        for extreme in (temperatures.min(), temperatures.max()):
            checked_temperature(float(extreme))
        return thermal_energy(temperatures)

    def free_energies(self, temperature_K: ArrayLike) -> Floats:
        """Return the free energy of each minimum in eV."""
        kT = self._kT(temperature_K)
        return np.stack([self._harmonic.free_energy(m, kT) for m in self.minima], axis=-1)

    def occupations(self, temperature_K: ArrayLike) -> Floats:
        """Return the equilibrium probability of each minimum, normalised over the given minima."""
        free = self.free_energies(temperature_K)
        weights = np.exp((free.min(axis=-1)[..., None] - free) / self._kT(temperature_K)[..., None])
        return np.asarray(weights / weights.sum(axis=-1)[..., None])

    def heat_capacity(self, temperature_K: ArrayLike) -> Any:
        """Return the heat capacity in eV/K, without the translation of the whole cluster."""
        kT, p = self._kT(temperature_K), self.occupations(temperature_K)
        wells = np.array([self._harmonic.energy_and_capacity(m, kT) for m in self.minima])
        energy, capacity = np.moveaxis(wells, 0, -1)
        excess = (energy - (p * energy).sum(axis=-1)[..., None]) / kT[..., None]
        return units.kB * (p * (capacity + excess**2)).sum(axis=-1)

    def transitions(self, highest_K: float) -> list[Transition]:
        """Return, in order, each change of the most stable minimum from 0 K to ``highest_K``."""
        from scipy.optimize import brentq

        def gap(temperature: float, first: int, second: int) -> float:
            kT, free = thermal_energy(temperature), self._harmonic.free_energy
            return float(free(self.minima[first], kT) - free(self.minima[second], kT))

        def between(low: float, first: int, high: float, second: int) -> list[Transition]:
            crossing = float(brentq(gap, low, high, args=(first, second), xtol=1e-12 * high))
            free = self.free_energies(crossing)
            third = int(free.argmin())
            if free[third] < min(free[first], free[second]) - 1e-12:  # a third is lowest in between
                return between(low, first, crossing, third) + between(crossing, third, high, second)
            return [Transition(crossing, self.minima[first], self.minima[second])]

        grid = np.linspace(0, checked_temperature(highest_K), 201)
        lowest = self.free_energies(grid).argmin(axis=1)
        return [
            transition
            for k in np.flatnonzero(np.diff(lowest))
            for transition in between(grid[k], lowest[k], grid[k + 1], lowest[k + 1])
        ]
