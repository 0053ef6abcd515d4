"""Summaries of a search, as sentences and table rows for the terminal, a report or a notebook."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np
from ase import Atoms, units

from ase_pso.hopping.anharmonic import Anharmonic
from ase_pso.hopping.bonding import CHANGES
from ase_pso.hopping.geometry import Geometry
from ase_pso.hopping.minimum import Minimum
from ase_pso.hopping.supported import Supported
from ase_pso.hopping.thermodynamics import Thermodynamics, Transition
from ase_pso.io.text import counted
from ase_pso.units import ENERGY_UNITS

_LISTED = 10
_UNSURE = 0.4  # kT; a larger error comes from one population, and says little
_KEPT = dict(
    zip(
        CHANGES,
        ("bonds", "chirality", "cis or trans double bonds", "cis or trans amides"),
        strict=True,
    )
)
_LOST = {
    "failed": "where the calculator failed",
    "collapsed": "where the potential collapsed",
    "fragmented": "where the cluster fell apart",
    "unconverged": "where the quench did not converge",
    "saddle": "that ended on a saddle point",
    "reacted": "where a bond of a molecule broke or formed",
    "isomerised": "where the chirality or a cis or trans bond changed",
}


def what_is_searched(geometry: Geometry, atoms: Atoms, allow: Collection[str]) -> Iterator[str]:
    """Say what the search has made of a structure, unless that is a plain cluster."""

    def formula(indices: Iterable[int]) -> str:
        return str(atoms.symbols[list(indices)].get_chemical_formula())

    if (bonding := geometry.bonding) is not None:
        names = ", ".join(dict.fromkeys(map(formula, bonding.molecules)))
        kept = ", ".join(text for change, text in _KEPT.items() if change not in allow)
        turning = counted(len(geometry.parts.rotors), "group")
        yield f"Flexible molecules: {names}, with {turning} to turn. Kept: {kept}."
    elif "bonds" not in allow and {1, 6} <= set(
        atoms.numbers[geometry.parts.body_n >= len(geometry.parts.molecules)]
    ):
        yield "The carbon and hydrogen form no sound molecule, so their bonds are free to change."
    if geometry.pressure is not None:
        yield f"The cell is variable, at {geometry.pressure / units.GPa:g} GPa."
    elif isinstance(geometry, Supported):
        is_mobile, is_fixed = np.isin(geometry.parts.body_n, geometry.mobile), geometry.is_fixed
        hop = "All free atoms may hop, and those near a defect do most"
        if geometry.has_adsorbates:
            relaxing = counted(int((~is_mobile & ~is_fixed).sum()), "other atom")
            names = formula(np.flatnonzero(is_mobile))
            hop = f"The atoms that hop are {names}, with {relaxing} to relax"
        fixed = [counted(int(is_fixed.sum()), "atom")] * bool(is_fixed.any())
        yield f"{hop}. Fixed: {' and '.join(fixed + ['the cell'] * bool(atoms.pbc.any()))}."


def minima_rows(
    thermodynamics: Thermodynamics, temperature_K: float, unit: str
) -> list[tuple[str, ...]]:
    """Return a table of the lowest minima, numbered as the frames of ``minima.xyz`` are."""
    minima, occupations = thermodynamics.minima, thermodynamics.occupations(temperature_K)
    is_crystal = minima[0].pressure is not None
    energy, size = ("Enthalpy", "Å³/atom") if is_crystal else ("Energy", "Order")
    rows: list[tuple[str, ...]] = [
        ("Frame", f"F − F₀ ({unit})", f"{energy} ({unit})", "Group", size, "ν̄ (THz)", "Occupation")
    ]
    rows += [
        (
            str(k),
            f"{(minimum.free_energy - minima[0].free_energy) / ENERGY_UNITS[unit]:.6f}",
            f"{minimum.enthalpy / ENERGY_UNITS[unit]:.6f}",
            minimum.group,
            f"{minimum.atoms.cell.volume / len(minimum.positions):.3f}"
            if is_crystal
            else str(minimum.point_group_order),
            f"{minimum.mean_frequency:#.4g}",
            f"{occupations[k]:.4f}",
        )
        for k, minimum in enumerate(minima[:_LISTED])
    ]
    # Crystals do not share a population: the one of lowest free energy takes it all.
    return [row[:-1] for row in rows] if is_crystal else rows


def anharmonic_rows(
    results: Sequence[Anharmonic], minima: list[Minimum], temperature_K: float, unit: str
) -> list[tuple[str, ...]]:
    """Return a table of corrected free energies, with occupations among just these minima."""
    excess = np.array([result.free_energy - results[0].free_energy for result in results])
    weights, size = np.exp(-excess / (units.kB * temperature_K)), ENERGY_UNITS[unit]
    head = f"Correction ({unit})", f"Error ({unit})", f"Anharmonic F − F₀ ({unit})"
    rows: list[tuple[str, ...]] = [("Frame", "Group", *head, "Occupation")]
    for result, above, share in zip(results, excess, weights / weights.sum(), strict=True):
        numbers = (f"{value / size:.6f}" for value in (result.correction, result.error, above))
        rows.append(
            (str(minima.index(result.minimum)), result.minimum.group, *numbers, f"{share:.4f}")
        )
    return rows


def unsure_corrections(
    results: Sequence[Anharmonic], minima: list[Minimum], temperature_K: float
) -> Iterator[str]:
    for result in results:
        if result.error > _UNSURE * units.kB * temperature_K:
            yield (
                f"The sampling of minimum {minima.index(result.minimum)} has not converged, so "
                "neither its correction nor that error can be trusted; take more samples."
            )


def highest_temperature(thermodynamics: Thermodynamics, temperature_K: float) -> float:
    """Return the highest temperature that a summary covers.

    It is twice the temperature of the search or, for a search at 0 K, a temperature at which other
    minima become populated.
    """
    free = np.sort(thermodynamics.free_energies(0.0))[:5]
    return 2 * temperature_K or float(np.ptp(free) / (3 * units.kB)) or 300.0


def _changes(thermodynamics: Thermodynamics, temperature_K: float) -> list[Transition]:
    highest = highest_temperature(thermodynamics, temperature_K)
    # Two minima of the same energy cross at once, which is no transition.
    return [one for one in thermodynamics.transitions(highest) if one[0] > 1e-6 * highest]


def _named(thermodynamics: Thermodynamics, minimum: Minimum) -> str:
    return f"{thermodynamics.minima.index(minimum)} ({minimum.group})"


def transition_lines(thermodynamics: Thermodynamics, temperature_K: float) -> Iterator[str]:
    for at, *ends in _changes(thermodynamics, temperature_K):
        below, above = (_named(thermodynamics, minimum) for minimum in ends)
        yield f"At {at:.4g} K the lowest free energy passes from {below} to {above}."


def nearly_free_modes(thermodynamics: Thermodynamics, temperature_K: float) -> Iterator[str]:
    """Name the leading minima whose free energy rests on the cap of a soft mode."""
    leading = [(temperature_K, m) for m in thermodynamics.minima[:3]]
    leading += [(at, m) for at, *ends in _changes(thermodynamics, temperature_K) for m in ends]
    for minimum in dict.fromkeys(m for at, m in leading if is_floppy(m, at)):
        yield (
            f"Minimum {_named(thermodynamics, minimum)} has a nearly free mode of "
            f"{minimum.frequencies[0]:.2g} THz. It counts as a free motion across the well, so the "
            "entropy is good to about one k."
        )


def is_floppy(minimum: Minimum, temperature_K: float) -> bool:
    """Tell whether the cap on a soft mode changes the free energy by more than kT/3."""
    return min(minimum.soft_kTs, default=np.inf) < 0.5 * units.kB * temperature_K


def dropped_steps(counts: Mapping[str, int]) -> Iterator[str]:
    if lost := [f"{counts[cause]} {text}" for cause, text in _LOST.items() if counts[cause]]:
        yield f"Dropped steps: {', '.join(lost)}."
