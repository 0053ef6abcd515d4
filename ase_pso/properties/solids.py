"""The table and the curves of one crystal, beside its ensemble's and another calculator's."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from ase.calculators.calculator import CalculationFailed

from ase_pso.arrays import Floats
from ase_pso.calculators.calculator import energies_under
from ase_pso.properties.crystals import surfaces, table
from ase_pso.properties.crystals.crystal import (
    UNBOUND,
    UNSTABLE,
    WIDE,
    Crystal,
    Estimate,
    Sum,
    scanned,
)
from ase_pso.properties.crystals.elements import natural_structure
from ase_pso.properties.crystals.phases import Phase
from ase_pso.properties.crystals.phonons import dispersion
from ase_pso.properties.results import Curve, Results, Row
from ase_pso.properties.subjects import GUESS, Subject
from ase_pso.properties.wells import main_well
from ase_pso.runtime.progress import activity, tracked

OTHER_NAMES = ("structure", "space_group", "lowest", "volume", "phonons", "highest_frequency")
_EQUATION_OF_STATE = np.linspace(0.9, 1.1, 21)
_IMAGINARY = 0.01  # of the highest frequency


class Solid(Results):
    """The results for one crystal.

    Args:
        elements: The crystals of the elements that have been described, by symbol.
        molecules: The elements whose diatomic molecule the potential knows.

    Attributes:
        crystal: The crystal at rest, even if it is unstable; None if it is not bound.
        rivals: All structures of this formula that are bound, by name.
        scans: By structure, the nearest distance and the energy per atom over a wide range.
        instability: Why the crystal is unstable, or nothing if it is stable.
    """

    def __init__(
        self,
        subject: Subject,
        calculator: Any,
        label: str,
        elements: dict[str, Crystal],
        molecules: Sequence[str],
    ) -> None:
        super().__init__()
        self.subject, self.instability = subject, ""
        self.scans: dict[str, tuple[Floats, Floats]] = {}
        self.rivals: dict[str, Crystal] = {}
        self._estimates: dict[str, Estimate] = {}
        self._properties: dict[str, table.Property] = {}
        name, starts = subject.start.name, subject.rivals
        for rival, start in starts.items():
            self._relax(rival, start, calculator)
        self.lowest = min(self.rivals, key=lambda n: round(self.rivals[n].energy, 9), default=None)
        self.name = name = (self.lowest or name) if subject.origin == GUESS else name
        self.crystal = crystal = self.rivals.get(name)
        self.title = crystal.phase.title if crystal else starts[name].title
        self._row("structure", "Structure", "", crystal.phase.name if crystal else name)
        lowest = self.rivals[self.lowest].phase.name if self.lowest else UNBOUND
        if crystal is None:
            self._row("lowest", "Lowest structure", "", lowest)
            self._row("a", "Lattice constant", "Å", UNBOUND)
            return
        self._row("space_group", "Space group", "", crystal.phase.symbol)
        self._row("lowest", "Lowest structure", "", lowest)
        crystal.rivals, crystal.elements = dict(self.rivals), dict(elements)
        species = crystal.phase.species
        self._has_reservoirs = all(
            symbol in molecules
            or (symbol in elements and elements[symbol].phase.name == natural_structure(symbol))
            for symbol in species
        )
        self._describe(crystal, label)
        shown = {crystal.phase.name}  # a strained start may have relaxed into another rival
        for rival in (rival for rival in starts if rival != name):
            if rival not in self.rivals:
                self._row(rival, *table.of_rival(rival, crystal.phase)[:2], UNBOUND)
            elif (own := self.rivals[rival].phase.name) not in shown:
                shown.add(own)
                self._add(crystal, rival, table.of_rival(rival, crystal.phase))

    @property
    def is_stable(self) -> bool:
        return self.crystal is not None and not self.instability

    @property
    def values(self) -> dict[str, float | str]:
        return {row.name: row.value for row in self.rows}

    def _relax(self, name: str, start: Phase, calculator: Any) -> None:
        energy = scanned(start, calculator, WIDE)
        self.scans[name] = start.bond * WIDE, energy
        if (well := main_well(WIDE, energy, 1.0)) is None:
            return
        crystal = Crystal(start.scaled(WIDE[well]), calculator)
        if crystal.is_bound:
            phase = crystal.more_symmetric()
            self.rivals[name] = Crystal(phase, calculator) if phase else crystal

    def _row(self, name: str, label: str, unit: str, value: float | str) -> None:
        value = value if isinstance(value, str) else float(value)
        self.rows.append(Row(self.subject.key, name, label, unit, value))

    def _add(self, crystal: Crystal, name: str, of: table.Property, wanted: bool = True) -> None:
        with activity(f"{of.label} of {self.title}"):
            estimate = of.of(crystal) if wanted else Estimate(UNSTABLE)
        self._estimates[name], self._properties[name] = estimate, of
        self._row(name, ", ".join(filter(None, (of.label, estimate.kind))), of.unit, estimate.value)

    def _describe(self, crystal: Crystal, label: str) -> None:
        phase, known = crystal.phase, table.properties_of(crystal.phase)
        for name in table.lattice_names(phase):
            self._add(crystal, name, known[name])
        self._row("volume", "Volume", "Å³/atom", phase.volume)
        self._add(crystal, "cohesive_energy", known["cohesive_energy"])
        if "formation_energy" in known and self._has_reservoirs:
            self._add(crystal, "formation_energy", known["formation_energy"])
        self._draw_equation_of_state(crystal, label, "-")
        frequencies = self._draw_phonons(crystal, label, "-")
        if not crystal.is_stable:
            self.instability = f"{crystal.softest_modulus().kind} lowers its energy"
        elif frequencies.min() < -_IMAGINARY * frequencies.max():
            self.instability = f"it has imaginary phonons, down to {-frequencies.min():.2g}i THz"
        stable, scale = self.is_stable, abs(crystal.elastic_tensor).max()
        moduli = ("bulk_modulus", "bulk_modulus_slope", "shear_modulus")
        for name in (*moduli, *table.elastic_names(phase)):
            # Of a trigonal crystal, one constant vanishes if it has a mirror or a twofold axis.
            is_zero = name in ("c14", "c15") and (
                abs(crystal.elastic_tensor[0, int(name[2]) - 1]) < 1e-4 * scale
            )
            if not is_zero:
                self._add(crystal, name, known[name], stable)
        self._row("phonons", "Phonons", "", "stable" if stable else UNSTABLE)
        highest = frequencies.max() if stable else UNSTABLE
        self._row("highest_frequency", "Highest phonon", "THz", highest)
        for name, of in table.point_defects(phase, self._has_reservoirs):
            self._add(crystal, name, of, stable)
        if not stable:
            return
        for face in surfaces.low_faces(phase):
            self._add(crystal, f"surface_{face}", known[f"surface_{face}"])
        if surfaces.has_stable_fault(crystal):
            self._add(crystal, "stacking_fault", known["stacking_fault"])
        self._add(crystal, "unstable_stacking_fault", known["unstable_stacking_fault"])
        self._draw_fault(crystal, label, "-")

    def _draw_equation_of_state(self, crystal: Crystal, label: str, style: str) -> None:
        cells = crystal.compressed(_EQUATION_OF_STATE)
        volumes = np.array([atoms.cell.volume / len(atoms) for atoms in cells])
        energies = np.array([crystal.energy_of(atoms) / len(atoms) for atoms in cells])
        energies -= crystal.energy + float(crystal.cohesive_energy.value)
        axes = f"{self.title}: equation of state", "Volume (Å³/atom)", "Energy (eV/atom)"
        self.curves.append(Curve(*axes, label, volumes, energies, style))

    @activity("phonons")
    def _draw_phonons(self, crystal: Crystal, label: str, style: str) -> Floats:
        """Return the frequencies that are exact, and the highest along the path."""
        try:
            exact, path_q, along_qm, ticks = dispersion(crystal)
        except CalculationFailed:
            return np.zeros(1)
        axes = f"{self.title}: phonons", "Wave vector", "Frequency (THz)"
        self.curves.append(Curve(*axes, label, path_q, along_qm, style, ticks))
        return np.append(exact, along_qm.max())

    def _draw_fault(self, crystal: Crystal, label: str, style: str) -> None:
        energies = [estimate.value for estimate in crystal.fault_curve]
        if energies and not any(isinstance(energy, str) for energy in energies):
            vector = "partial" if surfaces.has_stable_fault(crystal) else "lattice"
            title = f"{self.title}: slip on ({surfaces.slip_plane(crystal)})"
            axes = title, f"Shift / shortest {vector} vector", "Fault energy (mJ/m²)"
            self.curves.append(
                Curve(*axes, label, surfaces.SHARES, np.array(energies), "." + style)
            )

    @activity("error bars")
    def add_error_bars(self, calculators: Sequence[Any], imposed: Collection[str]) -> None:
        """Add the spread over an ensemble, whose members are evaluated at the fit's geometries.

        What was ``imposed`` on all members, as a target or a prior, has no spread worth showing.
        """
        if self.crystal is None or len(calculators) < 2:
            return
        sums: dict[str, Sum] = {
            name: self.crystal.linearised(estimate)
            for name, estimate in self._estimates.items()
            if isinstance(estimate.value, float) and f"{name} of {self.title}" not in imposed
        }
        structures = {id(atoms): atoms for energies in sums.values() for _, atoms in energies}
        energy_m = {key: energies_under(calculators, atoms) for key, atoms in structures.items()}
        for row in (row for row in self.rows if sums.get(row.name)):
            with np.errstate(invalid="ignore"):
                value_m = sum(factor * energy_m[id(atoms)] for factor, atoms in sums[row.name])
            if np.isfinite(value_m).sum() > 1:
                row.error = float(np.std(np.extract(np.isfinite(value_m), value_m), ddof=1))

    @activity("with the other calculator")
    def add_other(
        self, calculator: Any, label: str, elements: dict[str, Crystal]
    ) -> Crystal | None:
        """Add another calculator's values, for the same kind of each defect; return its crystal."""
        if (ours := self.crystal) is None:
            return None
        theirs = ours.under(calculator)
        theirs.elements, rows = dict(elements), {row.name: row for row in self.rows}
        if not theirs.is_bound:
            rows["a"].other = UNBOUND
            return None
        theirs.rivals = {name: rival.under(calculator) for name, rival in self.rivals.items()}
        rows["structure"].other, rows["volume"].other = ours.phase.name, theirs.phase.volume
        bound = [rival for rival in theirs.rivals.values() if rival.is_bound]
        rows["lowest"].other = min(bound, key=lambda rival: round(rival.energy, 9)).phase.name
        self._draw_equation_of_state(theirs, label, "--")
        frequencies = self._draw_phonons(theirs, label, "--")
        is_stable = theirs.is_stable and frequencies.min() >= -_IMAGINARY * frequencies.max()
        rows["phonons"].other = "stable" if is_stable else UNSTABLE
        rows["highest_frequency"].other = float(frequencies.max()) if is_stable else UNSTABLE
        for name, of in tracked(self._properties.items()):
            needs_stability = of.unit in ("GPa", "eV", "J/m²", "mJ/m²") or name.endswith("slope")
            if needs_stability and not is_stable:
                rows[name].other = UNSTABLE
            elif rows[name].value != surfaces.POLAR:
                value = of.of(theirs).value
                rows[name].other = value if isinstance(value, str) else float(value)
        self._draw_fault(theirs, label, "--")
        return theirs
