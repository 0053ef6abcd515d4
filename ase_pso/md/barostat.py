"""Constant pressure by stochastic cell rescaling.

The method is that of Bernetti and Bussi, J. Chem. Phys. 153, 114107 (2020).
"""

import math

import numpy as np
from ase import units

from ase_pso.md.dynamics import Dynamics, UnstableError
from ase_pso.units import GPA

# The change of ln V for one GPa. A liquid with a bulk modulus of 2 GPa then relaxes in 50 turns.
# The distribution of the volume does not depend on this, as long as a single change is small.
_RESPONSE = 0.01
_LARGEST_CHANGE = 0.01
_BOILED = 4.0  # times the first volume


class Barostat:
    """A barostat that scales a box, and with it the centres of its molecules."""

    def __init__(self, dynamics: Dynamics, pressure: float, rng: np.random.Generator) -> None:
        self._dynamics, self._pressure, self._rng = dynamics, pressure, rng
        self._first_volume = dynamics.box.atoms.cell.volume

    def act(self) -> None:
        """Change the volume once, by the pressure that the last step of the dynamics has left."""
        dynamics, box = self._dynamics, self._dynamics.box
        volume, temperature_K = box.atoms.cell.volume, dynamics.temperature_K
        if volume > _BOILED * self._first_volume:
            raise UnstableError(
                f"the liquid boils at {temperature_K:g} K and {self._pressure:g} GPa"
            )
        change = _RESPONSE * (box.pressure(box.system, temperature_K) - self._pressure)
        scatter = math.sqrt(2 * units.kB * temperature_K * _RESPONSE / (GPA * volume))
        change += scatter * self._rng.standard_normal()
        dynamics.scale(math.exp(min(max(change, -_LARGEST_CHANGE), _LARGEST_CHANGE) / 3))
