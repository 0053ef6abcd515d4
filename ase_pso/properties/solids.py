"""The properties of a solid: its most stable structure, and the results for the one of interest."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, reference_states

from ase_pso.arrays import Floats
from ase_pso.calculators.calculator import self_energy
from ase_pso.properties.crystals import BINARY, ELEMENTAL, FACES, Crystal, Scan, energy_of, scanned
from ase_pso.properties.dimers import minima_of
from ase_pso.properties.results import Curve, Results, Row
from ase_pso.units import NOBLE, WALL

UNSTABLE, UNBOUND = "unstable", "not bound"
PROPERTIES = (
    *("structure", "lowest", "a", "c_over_a", "cohesive_energy", *ELEMENTAL, *BINARY),
    *("bulk_modulus", "bulk_modulus_slope", "c11", "c12", "c13", "c33", "c44"),
    *("phonons", "highest_frequency", "vacancy"),
    *sorted({f"surface_{face}" for faces in FACES.values() for face in faces}),
)
_WIDE, _NARROW = np.geomspace(0.6, 1.6, 50), np.geomspace(0.8, 1.3, 13)
_COHESION = 0.5, 12.0  # eV; caesium has 0.8, and tungsten 8.9
_TIE, _CLOSE = 5e-4, 5e-3  # eV between structures that count as equal, and as a matter of doubt


def natural_phase(formula: str) -> str | None:
    state = reference_states[atomic_numbers[formula]] if formula in atomic_numbers else None
    return str(state["symmetry"]) if state and state.get("symmetry") in ELEMENTAL else None


class Solid(Results):
    """The results for one element or 1:1 compound under one calculator.

    Args:
        bond: Roughly the nearest-neighbour distance.
        phase: The structure to describe. By default the element's own, or else the lowest.
        whole: Look for holes and phonons, and at defects too.

    Attributes:
        crystal: That structure at rest, if it is stable.
        bound: That structure even if it is unstable, or else the lowest.
        shear: Its mean shear modulus in GPa.
    """

    def __init__(
        self,
        formula: str,
        calculator: Any,
        name: str,
        bond: float,
        phase: str | None,
        whole: bool = True,
    ) -> None:
        super().__init__()
        self.formula, self.shear = formula, 0.0
        self.crystal: Crystal | None = None
        singles = [Atoms([symbol]) for symbol in Atoms(formula).symbols]
        free = [energy_of(atom, calculator) - self_energy(calculator, atom) for atom in singles]
        self._alone = float(np.mean(free))
        phases, shares = ELEMENTAL if len(singles) == 1 else BINARY, _WIDE if whole else _NARROW
        scans = {
            structure: scanned(formula, structure, calculator, bond, shares) for structure in phases
        }
        crystals = {
            structure: Crystal.at_rest(formula, structure, calculator, scans[structure], bond)
            for structure in phases
        }
        bound = {
            structure: c
            for structure, c in crystals.items()
            if c is not None and c.energy < self._alone
        }
        lowest = min(bound, key=lambda structure: round(bound[structure].energy, 9), default=None)
        self.phase = phase = phase or natural_phase(formula) or lowest or next(iter(phases))
        crystal = bound.get(phase)
        self.bound = crystal or (bound[lowest] if lowest else None)
        self._row("structure", "Structure", "", phase)
        self._row("lowest", "Lowest structure", "", lowest or UNBOUND)
        if crystal is None:
            self._row("a", "Lattice constant", "Å", UNBOUND)
            self.find("caution", f"{formula} is not bound as {phase}.")
        else:
            self._describe(crystal, name, whole)
            for structure in (structure for structure in phases if structure != phase):
                gap = (
                    1000 * (bound[structure].energy - crystal.energy)
                    if structure in bound
                    else UNBOUND
                )
                self._row(structure, f"{structure} above {phase}", "meV/atom", gap)
            if (gap := crystal.energy - bound[str(lowest)].energy) > _TIE:
                text = f"{formula} prefers {lowest} to {phase}, by {1000 * gap:.3g} meV/atom."
                self.find("caution" if gap > _CLOSE else "note", text)
        if whole:
            self._look_for_holes(scans, bound, bond)

    def _row(self, name: str, label: str, unit: str, value: float | str | None) -> None:
        if value is None:
            value = UNSTABLE
        elif not isinstance(value, str):
            value = float(value) if np.isfinite(value) else UNSTABLE
        self.rows.append(Row(self.formula, name, label, unit, value))

    def _describe(self, crystal: Crystal, name: str, whole: bool) -> None:
        self._row("a", "Lattice constant", "Å", crystal.a)
        if crystal.phase == "hcp":
            self._row("c_over_a", "c/a", "", crystal.ratio)
        self._row("cohesive_energy", "Cohesive energy", "eV/atom", self._alone - crystal.energy)
        if whole:
            self._look_at_the_scale(crystal)
        volumes, energies, slope = crystal.equation_of_state()
        title = f"{crystal.phase} {self.formula}: equation of state"
        axes = (title, "Volume (Å³/atom)", "Energy (eV/atom)")
        self.curves.append(Curve(*axes, name, volumes, energies - self._alone))
        matrix = crystal.elastic_constants()
        stable = matrix is not None and np.linalg.eigvalsh(matrix)[0] > 0
        cause = "" if stable else "a strain lowers its energy"
        if whole:
            frequencies = crystal.frequencies()
            if stable and frequencies.min() < -0.01 * frequencies.max():
                stable = False
                cause = f"it has imaginary phonons, down to {-frequencies.min():.2g}i THz"
        self._elastic(crystal.phase, matrix if stable else None, slope)
        if stable:
            self.crystal = crystal
        else:
            self.find("caution", f"{crystal.phase} {self.formula} is unstable: {cause}.")
        if whole:
            self._row("phonons", "Phonons", "", "stable" if stable else UNSTABLE)
            highest = frequencies.max() if stable else None
            self._row("highest_frequency", "Highest phonon", "THz", highest)
        if crystal.phase in ELEMENTAL:
            self._row("vacancy", "Vacancy", "eV", crystal.vacancy() if stable else None)
            for face, energy in crystal.surfaces() if stable else ():
                self._row(f"surface_{face}", f"Surface ({face})", "J/m²", energy)

    def _look_at_the_scale(self, crystal: Crystal) -> None:
        """Compare an element with what is known of it, which shows data in other units."""
        if crystal.phase != natural_phase(self.formula) or atomic_numbers[self.formula] in NOBLE:
            return
        state = reference_states[atomic_numbers[self.formula]]
        if abs(crystal.a / state["a"] - 1) > 0.1:
            self.find(
                "caution",
                f"The lattice constant of {self.formula} is {crystal.a:.3g} Å, where {state['a']} "
                "is measured. Were the lengths of the data in Å?",
            )
        if not _COHESION[0] < (cohesion := self._alone - crystal.energy) < _COHESION[1]:
            self.find(
                "caution",
                f"The cohesive energy of {self.formula} is {cohesion:.3g} eV. Were the energies of "
                "the data in eV? If so, an isolated atom among the frames would set it right.",
            )

    def _elastic(self, phase: str, matrix: Floats | None, slope: float) -> None:
        modulus = None if matrix is None else 1 / np.linalg.inv(matrix)[:3, :3].sum()
        self._row("bulk_modulus", "Bulk modulus", "GPa", modulus)
        self._row(
            "bulk_modulus_slope", "Its pressure derivative", "", None if matrix is None else slope
        )
        for name in ("11", "12", "13", "33", "44") if phase == "hcp" else ("11", "12", "44"):
            value = None if matrix is None else matrix[int(name[0]) - 1, int(name[1]) - 1]
            self._row(f"c{name}", f"C{name}", "GPa", value)
        if matrix is not None:  # Voigt's average
            normal, shear = matrix[:3, :3], matrix[3:, 3:]
            self.shear = float(1.5 * np.trace(normal) - normal.sum() / 2 + 3 * np.trace(shear)) / 15

    def _look_for_holes(
        self, scans: dict[str, Scan], bound: dict[str, Crystal], bond: float
    ) -> None:
        """Squeeze each structure, and see whether it gives way before it has met a wall."""
        for phase, (r, energy) in scans.items():
            rest = bound[phase].a / (ELEMENTAL | BINARY)[phase] if phase in bound else bond
            start = int(np.searchsorted(r, 0.97 * rest))
            level = bound[phase].energy if phase in bound else energy[start]
            falls = np.flatnonzero(energy[:start] < level - _CLOSE)
            if len(falls) and energy[falls[-1] : start + 1].max() < level + WALL:
                what = "collapses"
                if wells := [k for k in minima_of(energy) if k < start]:
                    what = f"has a deeper, false minimum at {r[wells[-1]]:.2f} Å"
                self.find("unsafe", f"When squeezed, {phase} {self.formula} {what}.")
                return
