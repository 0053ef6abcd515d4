"""Anharmonic free energies of minima, from sampling within their basins of attraction.

The partition function of a basin is its harmonic one at 0 K. It is followed from there to the
temperature by sequential Monte Carlo (Del Moral, Doucet and Jasra, J. R. Stat. Soc. B 68, 411
(2006)). The normal coordinates are measured in units of their thermal amplitudes, so that only the
anharmonic part of the energy enters the weights. A structure belongs to the basin if a quench leads
it back to the minimum, with every atom in its own place.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.calculators.external import CalculatorError
from ase_pso.hopping.minimum import Minimum
from ase_pso.hopping.quencher import LostStepError, Quencher
from ase_pso.runtime.ranks import Ranks, side_by_side
from ase_pso.runtime.stopping import poll
from ase_pso.structure.symmetry import best_rotations, centred

POPULATIONS = 8  # which are independent, and so give the error
_RUNGS = 32  # temperatures, evenly spaced in √T
_HOME = 0.15  # distances between neighbours, within which a quench has come back
_FLIGHT, _MOST_LEAPS = 1.3, 30  # a quarter of a harmonic period, π/2, would give a new sample


class Anharmonic(NamedTuple):
    """The free energy of a minimum's whole basin, as ``search.anharmonic`` returns it.

    Attributes:
        free_energy: In eV, with the correction.
        correction: What the sampling adds to the harmonic free energy.
        error: The standard error of both. It is infinite if the sampling lost the basin.

    Example:
        The basin of a Lennard-Jones tetrahedron is wider than its harmonic well.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> argon = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).calculator()
        >>> atoms = random_cluster("Ar4", argon, rng=0)
        >>> search = FreeEnergyBasinHopping(atoms, 10, rng=0, logfile=None)
        >>> _ = search.run(1)
        >>> (result,) = search.anharmonic(samples=32)
        >>> result.correction < 0
        True
    """

    minimum: Minimum
    free_energy: float
    correction: float
    error: float


class _Sample(NamedTuple):
    u_k: Floats  # the normal coordinates, in thermal amplitudes
    action: float  # −ln of its weight
    slope_k: Floats  # the derivative of V/kT


class Basin:
    """The basin of attraction of one minimum, at temperatures up to ``kT``."""

    def __init__(self, quencher: Quencher, minimum: Minimum, kT: float) -> None:
        self._quencher, self._x_n3, self._kT = quencher, minimum.positions, kT
        geometry, landscape = quencher.geometry, quencher.landscape
        self._energy, gradient = landscape.energy_and_gradient(self._x_n3)
        values, step_kq = quencher.modes(self._x_n3, gradient).normal_modes()
        self._amplitude_kq = np.sqrt(kT / values)[:, None] * step_kq
        # The normal coordinates leave out the rotations, whose volume changes with the structure.
        # That is the determinant of the Eckart conditions.
        self._mass_q = np.repeat(geometry.bodies.masses, 3)
        motions = geometry.zero_modes(self._x_n3) if geometry.is_free_cluster else np.zeros((0, 0))
        self._turn_jq, self._mix_j3 = np.zeros((0, self._x_n3.size)), np.zeros((0, 3))
        if len(motions):
            moments, axes = np.linalg.eigh(motions[3:] * self._mass_q @ motions[3:].T)
            is_real = moments > 1e-7 * moments[2] + 1e-16
            self._mix_j3 = axes.T[is_real] / np.sqrt(moments[is_real])[:, None]
            self._turn_jq = self._mix_j3 @ motions[3:] * self._mass_q

    def _structure(self, u_k: Floats, scale: float) -> Floats:
        return self._x_n3 + (scale * u_k @ self._amplitude_kq).reshape(-1, 3)

    def _sample(self, u_k: Floats, scale: float, is_weighed: bool = True) -> _Sample:
        """Evaluate a point at the temperature ``scale``² times the full one."""
        x_n3, action, slope_k = self._structure(u_k, scale), math.inf, np.zeros(len(u_k))
        with suppress(CalculatorError):
            energy, gradient = self._quencher.landscape.energy_and_gradient(x_n3)
            action = (energy - self._energy) / (scale**2 * self._kT)
            slope_k = self._amplitude_kq @ gradient / (scale * self._kT)
        if is_weighed and len(self._turn_jq):
            turns = self._mix_j3 @ self._quencher.geometry.zero_modes(x_n3)[3:]
            volume = np.linalg.det(self._turn_jq @ turns.T)
            action += -math.log(volume) if volume > 0 else math.inf
        return _Sample(u_k, action if np.isfinite(action) else math.inf, slope_k)

    def _holds(self, u_k: Floats, scale: float) -> bool:
        """Tell whether a quench from this point leads back to the minimum."""
        quencher, geometry = self._quencher, self._quencher.geometry

        def is_home(x_n3: Floats) -> bool:
            if geometry.is_free_cluster:
                x_n3 = centred(x_n3)
                x_n3 = x_n3 @ best_rotations(self._x_n3, x_n3[None], np.ones(1))[0]
            elif geometry.is_free_q.all():
                x_n3 = x_n3 + (self._x_n3 - x_n3).mean(axis=0)
            return bool(abs(x_n3 - self._x_n3).max() < _HOME * quencher.scales.length)

        with suppress(LostStepError):
            end = quencher.quench(self._structure(u_k, scale), short_step=0.03)
            return is_home(end.x_n3) or is_home(quencher.resumed(end, np.inf, 1e-3).x_n3)
        return False

    def _hybrid_step(
        self, old: _Sample, scale: float, dt: float, rng: np.random.Generator
    ) -> tuple[_Sample, bool]:
        """Take a step of hybrid Monte Carlo, and say whether the energy allowed it."""
        p_k, new = rng.standard_normal(len(old.u_k)), old
        most = old.action + p_k @ p_k / 2 + rng.standard_exponential()
        leaps, dt = min(math.ceil(_FLIGHT / dt), _MOST_LEAPS), dt * rng.uniform(0.7, 1.0)
        for leap in range(leaps):
            p_k = p_k - dt / 2 * new.slope_k
            new = self._sample(new.u_k + dt * p_k, scale, is_weighed=leap == leaps - 1)
            p_k = p_k - dt / 2 * new.slope_k
            if new.action > most + 1000:  # the trajectory has blown up
                return old, False
        if not new.action + p_k @ p_k / 2 < most:
            return old, False
        return (new if self._holds(new.u_k, scale) else old), True

    def ratio(self, size: int, rng: np.random.Generator) -> float:
        """Estimate the partition function over the harmonic one, from ``size`` samples."""
        starts = rng.standard_normal((size, len(self._amplitude_kq)))
        samples, log_ratio, dt = [_Sample(u_k, u_k @ u_k / 2, u_k) for u_k in starts], 0.0, 0.5
        for scale in np.arange(1, _RUNGS + 1) / _RUNGS:
            poll()
            warmer = [self._sample(old.u_k, scale) for old in samples]
            log_s = np.array(
                [
                    old.action - new.action if self._holds(new.u_k, scale) else -np.inf
                    for old, new in zip(samples, warmer, strict=True)
                ]
            )
            if log_s.max() == -np.inf:
                return 0.0
            weight_s = np.exp(log_s - log_s.max())
            log_ratio += log_s.max() + math.log(weight_s.mean())
            if scale == 1:
                break
            places = (np.arange(size) + rng.random()) / size * weight_s.sum()
            chosen = np.searchsorted(np.cumsum(weight_s), places).clip(max=size - 1)
            steps = [self._hybrid_step(warmer[k], scale, dt, rng) for k in chosen]
            samples = [sample for sample, _ in steps]
            dt = min(dt * math.exp(1.5 * (np.mean([passed for _, passed in steps]) - 0.75)), 0.6)
        return math.exp(min(log_ratio, 700.0))


def sampled(
    quencher: Quencher, minimum: Minimum, kT: float, samples: int, seed: list[int], ranks: Ranks
) -> tuple[Anharmonic, int]:
    """Return the free energy of a minimum's basin, and the gradients that it took on all ranks."""
    landscape = quencher.landscape
    landscape.gradients = 0
    landscape.forget()
    basin, calls = Basin(quencher, minimum, kT), landscape.gradients

    def population(k: int) -> tuple[float, int]:
        landscape.gradients = 0
        landscape.forget()
        ratio = basin.ratio(math.ceil(samples / POPULATIONS), np.random.default_rng([*seed, k]))
        return ratio, landscape.gradients

    ratios, more = np.transpose(side_by_side(population, POPULATIONS, ranks, 1))
    return _corrected(minimum, kT, ratios), calls + int(more.sum())


def _corrected(minimum: Minimum, kT: float, ratios: Floats) -> Anharmonic:
    """Return the free energy of a basin, from independent estimates by ``Basin.ratio``."""
    harmonic = float(minimum.harmonic.free_energy(minimum, kT))
    if np.count_nonzero(ratios) < 2:
        return Anharmonic(minimum, harmonic, 0.0, math.inf)
    # The sampling is measured against harmonic modes, so the cap on the soft ones is taken back.
    cap = sum(math.log(max(kT / soft_kT, 1.0)) / 2 for soft_kT in minimum.soft_kTs)
    correction = -kT * (math.log(ratios.mean()) + cap)
    error = kT * ratios.std(ddof=1) / math.sqrt(len(ratios)) / ratios.mean()
    return Anharmonic(minimum, harmonic + correction, correction, float(error))
