"""Measured properties of a crystal, as a term of the loss."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.calculators.calculator import self_energy
from ase_pso.errors import InputError, finite, positive, unknown
from ase_pso.potential.potential import Potential
from ase_pso.properties.elasticity import elastic_column

STRUCTURES = ("fcc", "bcc", "sc", "diamond", "rocksalt", "cesiumchloride", "zincblende", "fluorite")
UNITS = {"a": "Å", "cohesive_energy": "eV/atom", "c11": "GPa", "c12": "GPa", "c44": "GPa"}
_TOLERANCES = {"a": 0.002, "cohesive_energy": 0.01}  # shares of the value; 5% for the others
_STRAIN = 1e-4


@dataclass(frozen=True)
class Measured:
    """Measured properties of a cubic crystal at 0 K, for ``Objective(extra=[...])``.

    Args:
        formula, structure: As ``ase.build.bulk`` takes them: "Cu", "fcc" or "NaCl", "rocksalt".
        a: The lattice constant in Å.
        cohesive_energy: In eV per atom, positive for a bound crystal.
        c11, c12, c44: In GPa. The atoms relax inside the sheared cell.
        tolerances: By name, the error that adds 1 to the loss. By default 0.2% of ``a``, 1% of the
            cohesive energy and 5% of an elastic constant.

    Example:
        >>> from ase_pso import Measured, models
        >>> copper = Measured("Cu", "fcc", a=3.61, cohesive_energy=3.5)
        >>> predicted = copper.predicted(models.published("sutton-chen-copper"))
        >>> round(predicted["a"], 1)
        3.6
    """

    formula: str
    structure: str
    _: KW_ONLY
    a: float
    cohesive_energy: float | None = None
    c11: float | None = None
    c12: float | None = None
    c44: float | None = None
    tolerances: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.structure not in STRUCTURES:
            raise unknown("cubic structure", self.structure, STRUCTURES)
        if not isinstance(self.tolerances, Mapping):
            raise InputError("tolerances must be numbers by name, such as {'c11': 10}")
        for name in self.tolerances.keys() - self.values.keys():
            raise unknown("property among the tolerances:", name, self.values)
        for name, value in self.values.items():
            (finite if name == "c12" else positive)(value, name)
            positive(self._tolerance(name), f"the tolerance of {name}")
        try:
            self.crystal()
        except (ValueError, KeyError, TypeError, AssertionError):
            raise InputError(
                f"{self.formula!r} cannot form the structure {self.structure}"
            ) from None

    @property
    def values(self) -> dict[str, float]:
        """The properties that were given."""
        return {name: getattr(self, name) for name in UNITS if getattr(self, name) is not None}

    def _tolerance(self, name: str) -> float:
        return self.tolerances.get(name, _TOLERANCES.get(name, 0.05) * abs(self.values[name]))

    def crystal(self) -> Atoms:
        from ase.build import bulk  # which loads much of SciPy

        return bulk(self.formula, self.structure, a=self.a)

    def __call__(self, potential: Potential) -> Floats:
        """Return the errors in units of their tolerances."""
        predicted = self.predicted(potential)
        return np.array(
            [(predicted[n] - value) / self._tolerance(n) for n, value in self.values.items()]
        )

    def predicted(self, potential: Potential) -> dict[str, float]:
        """Return what the potential gives for each of ``values``, within 15% of ``a``."""
        calculator, crystal = potential.calculator(skin=0.2, warn=False), self.crystal()

        def results(atoms: Atoms) -> dict[str, Any]:
            calculator.calculate(atoms)
            return calculator.results

        def scaled(scale: float) -> Atoms:
            atoms = crystal.copy()
            atoms.cell, atoms.positions = crystal.cell.array * scale, crystal.positions * scale
            return atoms

        scale = 1.0
        for _ in range(20):  # Newton's method on the pressure
            tension, ahead, behind = (
                results(scaled(scale * (1 + h)))["stress"][0] for h in (0.0, _STRAIN, -_STRAIN)
            )
            step = np.clip(-tension / max((ahead - behind) / (2 * _STRAIN), 1e-9), -0.03, 0.03)
            before, scale = scale, float(np.clip(scale * (1 + step), 0.85, 1.15))
            if abs(scale - before) < 1e-7:
                break
        relaxed, alone = scaled(scale), calculator.energy_by_number[crystal.numbers].mean()
        alone -= self_energy(calculator, crystal) / len(crystal)
        predicted = {
            "a": scale * self.a,
            "cohesive_energy": alone - results(relaxed)["energy"] / len(crystal),
        }
        if self.c11 is not None or self.c12 is not None:
            column = elastic_column(relaxed, results, 0, _STRAIN)
            predicted["c11"], predicted["c12"] = column.constants[:2]
        if self.c44 is not None:
            predicted["c44"] = elastic_column(relaxed, results, 5, _STRAIN).constants[5]
        return {name: float(predicted[name]) for name in self.values}
