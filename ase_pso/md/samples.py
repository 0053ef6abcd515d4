"""The samples of a molecular dynamics run, and the ensemble averages that follow from them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from ase_pso.arrays import Floats

BLOCKS = 20
_SEEMING = 5  # the independent samples that a random walk seems to hold


class Estimate(NamedTuple):
    """A mean, or an array of them, and its standard error from the scatter of blocks."""

    value: Any
    error: Any


def jackknife(leaving_out: Floats) -> Floats:
    """Return the standard error from results that each leave one block out, on the first axis."""
    return np.asarray(np.sqrt((len(leaving_out) - 1) * leaving_out.var(axis=0)))


def blocked(series: Floats) -> Floats:
    """Return the means of BLOCKS blocks of a series, or the single samples if it is short."""
    return np.array(
        [block.mean(axis=0) for block in np.array_split(series, min(BLOCKS, len(series)))]
    )


def averaged(series: Floats) -> Estimate:
    blocks = blocked(series)
    error = blocks.std(axis=0, ddof=1) / np.sqrt(len(blocks)) if len(blocks) > 1 else 0 * blocks[0]
    return Estimate(series.mean(axis=0), error)


def slowly_averaged(series: Floats) -> Estimate:
    """Return the mean of a series that may remember for longer than a block, as a density does.

    The autocorrelation, up to its first zero, gives the number of independent samples. A short
    series hides its slowest part, and then seems to hold several even if it holds only one.
    """
    from scipy.signal import correlate

    centred = series - series.mean()
    covariance = correlate(centred, centred)[len(series) - 1 :] / len(series)
    if covariance[0] == 0:
        return Estimate(series.mean(), 0.0)
    inefficiency = 2 * covariance[: np.argmax(covariance <= 0)].sum() / covariance[0] - 1
    independent = max(len(series) / inefficiency - _SEEMING, 1.0)
    return Estimate(series.mean(), np.sqrt(covariance[0] / independent))


@dataclass(frozen=True)
class Averages:
    """The ensemble averages of one state point.

    The observables are g(r), pair after pair, then the heat of vaporisation if it was asked for,
    and last the pressure in GPa.

    Attributes:
        r: The middles of the bins, in Å.
        pairs: The pairs of elements, such as "F-H".
        names: The parameters with respect to which there are derivatives.
        atoms: The last structure.
        timestep_fs: The time step, which goes with the masses that the run used.
        dipole: The mean size of a molecule's dipole in e·Å, if the charges move.
        energy: The mean potential energy of an atom in eV, without the offsets.
        density: In g/cm³. It has an error only at constant pressure.
    """

    r: Floats
    pairs: list[str]
    names: tuple[str, ...]
    atoms: Atoms
    timestep_fs: float
    dipole: Estimate | None
    energy: Estimate
    # Row 0 is from all blocks, and each other row leaves one out.
    _values_bo: Floats
    _slopes_bov: Floats
    _covariance_vv: Floats  # of β·∂U/∂p
    density: Estimate

    def _estimate(self, rows: Floats, pick: Callable[[Floats], Any]) -> Estimate:
        return Estimate(pick(rows[0]), pick(jackknife(rows[1:])))

    def _by_pair(self, rows: Floats) -> dict[str, Estimate]:
        size = len(self.r)
        return {
            pair: self._estimate(rows[:, k * size : (k + 1) * size], np.asarray)
            for k, pair in enumerate(self.pairs)
        }

    @property
    def pressure(self) -> Estimate:
        """The mean pressure in GPa."""
        return self._estimate(self._values_bo[:, -1], float)

    @property
    def heat_of_vaporisation(self) -> Estimate | None:
        """The enthalpy of the ideal gas less that of the liquid, in eV for each molecule."""
        has_it = self._values_bo.shape[1] > len(self.pairs) * len(self.r) + 1
        return self._estimate(self._values_bo[:, -2], float) if has_it else None

    @property
    def rdf(self) -> dict[str, Estimate]:
        """The radial distribution function g(r) of each pair of elements."""
        return self._by_pair(self._values_bo)

    def pressure_slope(self, name: str) -> Estimate:
        """Return the derivative of the pressure with respect to a parameter."""
        return self._estimate(self._slopes_bov[:, -1, self.names.index(name)], float)

    def rdf_slope(self, name: str) -> dict[str, Estimate]:
        """Return the derivative of each g(r) with respect to a parameter."""
        return self._by_pair(self._slopes_bov[:, :, self.names.index(name)])


class Samples(NamedTuple):
    """The time series of one run, with one row for each sample."""

    temperature_K: float
    energy_s: Floats
    observables_so: Floats
    energy_slopes_sv: Floats
    pressure_slopes_sv: Floats
    dipole_s: Floats
    positions: list[Floats]  # if they were kept
    heat_slopes_sv: Floats | None = None

    @property
    def beta(self) -> float:
        return float(1 / (units.kB * self.temperature_K))

    def moments(self) -> tuple[Floats, Floats, Floats]:
        """Return the averages, their derivatives and the covariance of β·∂U/∂p, for Averages.

        ∂⟨A⟩/∂p = ⟨∂A/∂p⟩ − β(⟨A·∂U/∂p⟩ − ⟨A⟩⟨∂U/∂p⟩), where g(r) lacks the first term.
        """
        centre_o = self.observables_so.mean(axis=0)
        a_so = self.observables_so - centre_o
        u_sv = self.beta * (self.energy_slopes_sv - self.energy_slopes_sv.mean(axis=0))
        blocks = np.array_split(np.arange(len(a_so)), min(BLOCKS, len(a_so)))
        size_b = np.array([len(block) for block in blocks])

        def means(of: Callable[[Any], Floats]) -> Floats:
            sums = np.array([np.zeros_like(of(blocks[0])), *map(of, blocks)])
            return np.asarray(((sums.sum(axis=0) - sums).T / (len(a_so) - np.append(0, size_b))).T)

        a_bo, u_bv, explicit_bv = (
            means(lambda block, series=series: series[block].sum(axis=0))  # type: ignore[misc]
            for series in (a_so, u_sv, self.pressure_slopes_sv)
        )
        slopes_bov = a_bo[:, :, None] * u_bv[:, None] - means(
            lambda block: a_so[block].T @ u_sv[block]
        )
        slopes_bov[:, -1] += explicit_bv
        if (heat_sv := self.heat_slopes_sv) is not None:
            slopes_bov[:, -2] += means(lambda block: heat_sv[block].sum(axis=0))
        return a_bo + centre_o, slopes_bov, u_sv.T @ u_sv / len(u_sv)

    def weights(self, energy_s: Floats) -> Floats:
        """Return the weights that reweight the samples to a potential with these energies."""
        exponent_s = -self.beta * (energy_s - self.energy_s)
        weight_s = np.exp(exponent_s - exponent_s.max())
        return np.asarray(weight_s / weight_s.sum())
