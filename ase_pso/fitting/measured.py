"""Measured properties of a crystal, as a term of the loss."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, finite, positive, unknown
from ase_pso.potential.potential import Potential
from ase_pso.units import GPA

STRUCTURES = ("fcc", "bcc", "sc", "diamond", "rocksalt", "cesiumchloride", "zincblende", "fluorite")
UNITS = {"a": "Å", "cohesive_energy": "eV/atom", "c11": "GPa", "c12": "GPa", "c44": "GPa"}
_TOLERANCES = {"a": 0.002, "cohesive_energy": 0.01}  # shares of the value; 5% for the others
_STRAIN = 1e-4


@dataclass(frozen=True)
class Measured:
    """A cubic crystal at 0 K, for ``Objective(extra=[...])``.

    Args:
        formula, structure: As ``ase.build.bulk`` takes them: "Cu", "fcc" or "NaCl", "rocksalt".
        a: The lattice constant in Å.
        cohesive_energy: In eV per atom, positive for a bound crystal.
        c11, c12, c44: In GPa. The atoms relax inside the sheared cell.
        tolerances: By name, the error that adds 1 to the loss. By default 0.2% of ``a``, 1% of the
            cohesive energy and 5% of an elastic constant.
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
        found = self.predicted(potential)
        return np.array(
            [(found[n] - value) / self._tolerance(n) for n, value in self.values.items()]
        )

    def predicted(self, potential: Potential) -> dict[str, float]:
        """Return what the potential gives for each of ``values``, within 15% of ``a``."""
        calculator, crystal = potential.calculator(skin=0.2, warn=False), self.crystal()

        def strained(strain_33: Any, shift_n3: Any = 0.0) -> dict[str, Any]:
            atoms, matrix = crystal.copy(), scale * (np.eye(3) + strain_33)
            atoms.cell = crystal.cell @ matrix
            atoms.positions = crystal.positions @ matrix + shift_n3
            calculator.calculate(atoms)
            return calculator.results

        def slope(name: str, strain_33: Any, shift_n3: Any = 0.0) -> Floats:
            ahead, behind = (
                strained(h * strain_33, h * shift_n3)[name] for h in (_STRAIN, -_STRAIN)
            )
            return np.asarray((ahead - behind) / (2 * _STRAIN))

        scale = 1.0
        for _ in range(20):  # Newton's method on the pressure
            tension, stiffness = strained(0.0)["stress"][0], slope("stress", np.eye(3))[0]
            step = np.clip(-tension / max(stiffness, 1e-9), -0.03, 0.03)
            before, scale = scale, float(np.clip(scale * (1 + step), 0.85, 1.15))
            if abs(scale - before) < 1e-7:
                break
        alone = calculator.energy_by_number[crystal.numbers].mean()
        found = {
            "a": scale * self.a,
            "cohesive_energy": alone - strained(0.0)["energy"] / len(crystal),
        }
        if self.c11 is not None or self.c12 is not None:
            found["c11"], found["c12"] = slope("stress", np.diag([1.0, 0, 0]))[:2] / GPA
        if self.c44 is not None:
            shear = np.array([[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]])
            force_n3, shift_n3 = slope("forces", shear), np.zeros((len(crystal), 3))
            if abs(force_n3).max() > 1e-6:  # by symmetry, the atoms give way along these forces
                along = force_n3 / np.linalg.norm(force_n3)
                shift_n3 = force_n3 / -(slope("forces", 0.0, along) * along).sum()
            found["c44"] = slope("stress", shear, shift_n3)[5] / GPA
        return {name: float(found[name]) for name in self.values}
