"""Summaries of a search, as sentences and table rows for the terminal, a report or a notebook."""

from collections.abc import Iterator, Mapping

import numpy as np
from ase import units

from ase_pso.hopping.minimum import Minimum
from ase_pso.hopping.thermodynamics import Thermodynamics, Transition
from ase_pso.units import ENERGY_UNITS

_LISTED = 10
_NEARLY_FREE = 0.03  # of the mean frequency
_LOST = {
    "failed": "where the calculator failed",
    "collapsed": "where the potential collapsed",
    "fragmented": "where the cluster fell apart",
    "unconverged": "where the quench did not converge",
    "saddle": "that ended on a saddle point",
}

NO_PROOF = "No search proves that there is no better one: see whether another seed agrees."


def minima_rows(
    thermodynamics: Thermodynamics, temperature_K: float, unit: str
) -> list[tuple[str, ...]]:
    """Return a table of the lowest minima, numbered as the frames of ``minima.xyz`` are."""
    minima, occupations = thermodynamics.minima, thermodynamics.occupations(temperature_K)
    rows: list[tuple[str, ...]] = [
        ("Frame", f"F − F₀ ({unit})", f"Energy ({unit})", "Group", "Order", "ν̄ (THz)", "Occupation")
    ]
    rows += [
        (
            str(k),
            f"{(minimum.free_energy - minima[0].free_energy) / ENERGY_UNITS[unit]:.6f}",
            f"{minimum.energy / ENERGY_UNITS[unit]:.6f}",
            minimum.point_group,
            str(minimum.point_group_order),
            f"{minimum.mean_frequency:#.4g}",
            f"{occupations[k]:.4f}",
        )
        for k, minimum in enumerate(minima[:_LISTED])
    ]
    return rows


def highest_temperature(thermodynamics: Thermodynamics, temperature_K: float) -> float:
    """Return the highest temperature that a summary covers.

    It is twice the temperature of the search or, for a search at 0 K, a temperature at which other
    minima become populated.
    """
    free = np.sort(thermodynamics.free_energies(0.0))[:5]
    return 2 * temperature_K or float(np.ptp(free) / (3 * units.kB)) or 300.0


def _changes(thermodynamics: Thermodynamics, temperature_K: float) -> list[Transition]:
    return thermodynamics.transitions(highest_temperature(thermodynamics, temperature_K))


def _named(thermodynamics: Thermodynamics, minimum: Minimum) -> str:
    return f"{thermodynamics.minima.index(minimum)} ({minimum.point_group})"


def transition_lines(thermodynamics: Thermodynamics, temperature_K: float) -> Iterator[str]:
    for at, *ends in _changes(thermodynamics, temperature_K):
        below, above = (_named(thermodynamics, minimum) for minimum in ends)
        yield f"At {at:.4g} K the lowest free energy passes from {below} to {above}."


def nearly_free_modes(thermodynamics: Thermodynamics, temperature_K: float) -> Iterator[str]:
    leading = (m for change in _changes(thermodynamics, temperature_K) for m in change[1:])
    for minimum in dict.fromkeys([thermodynamics.minima[0], *leading]):
        if minimum.modes and minimum.frequencies[0] < _NEARLY_FREE * minimum.mean_frequency:
            yield (
                f"Minimum {_named(thermodynamics, minimum)} has a nearly free mode of "
                f"{minimum.frequencies[0]:.2g} THz, so its harmonic entropy is too high."
            )


def dropped_steps(counts: Mapping[str, int]) -> Iterator[str]:
    if lost := [f"{counts[cause]} {text}" for cause, text in _LOST.items() if counts[cause]]:
        yield f"Dropped steps: {', '.join(lost)}."
