"""The long-range part of a charge equilibration with a lattice sum."""

import math

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.calculators.ewald.long_range import LongRange
from ase_pso.kernels.forces.charges import CULPRIT, TOLERANCE
from ase_pso.kernels.forces.evaluation import evaluate
from ase_pso.kernels.forces.system import System
from ase_pso.units import COULOMB

_MOST_ITERATIONS = 60


class EquilibratedLongRange(LongRange):
    """The long-range potential of charges that respond to it.

    The force kernel equilibrates the charges over the neighbour list, with that potential added to
    their electronegativities. Anderson mixing then makes the two consistent. The last potential
    stays in the system, as the start for the next structure.
    """

    _applied_c: Floats | float = 0.0

    def warn_if_charged(self) -> bool:
        return False  # every molecule is neutral

    def complete(
        self, system: System, cell: Floats, energy: float, want_virial: bool, want_energies: bool
    ) -> float:
        charges, x_c3 = system.charges, system.x_n3.take(self._site_c, axis=0)
        assert charges is not None
        tried, misses = list[Floats](), list[Floats]()
        while math.isfinite(energy) and len(x_c3):
            q_c = charges.q_n[self._site_c]
            potential_c, slope_c3, virial_33 = self.field(x_c3, cell, q_c, want_virial)
            tried.append(COULOMB * potential_c)
            misses.append(miss_c := tried[-1] - self._applied_c)
            if np.sqrt(np.mean(miss_c**2)) < 30 * charges.numbers[TOLERANCE]:
                # The kernel has counted the applied potential in full, and half of it is due.
                energy_c = q_c * (tried[-1] / 2 - self._applied_c)
                gradient_c3 = COULOMB * q_c[:, None] * slope_c3
                results = energy_c, gradient_c3, COULOMB * virial_33
                return energy + self._add(system, *results, want_energies)
            if len(tried) == _MOST_ITERATIONS:
                charges.numbers[CULPRIT], energy = self._site_c[abs(miss_c).argmax()], math.nan
                break
            weights = np.linalg.lstsq(np.diff(misses, axis=0).T, miss_c, rcond=None)[0]
            # A whole first step would overshoot where the liquid is very polarizable.
            damping_c = 0.3 * (miss_c - weights @ np.diff(misses, axis=0))
            self._apply(system, tried[-1] - weights @ np.diff(tried, axis=0) - damping_c)
            energy = evaluate(system, want_virial, want_energies)
        self._apply(system, 0.0)
        return energy

    def _apply(self, system: System, potential_c: Floats | float) -> None:
        assert system.charges is not None
        system.charges.chi_n[self._site_c] += potential_c - self._applied_c
        self._applied_c = potential_c
