"""Constant pressure by stochastic cell rescaling.

The method is that of Bernetti and Bussi, J. Chem. Phys. 153, 114107 (2020).
"""

import math

import numpy as np
from ase import units

from ase_pso.md.dynamics import Dynamics, UnstableError
from ase_pso.units import GPA

# The change of ln V for one GPa. A liquid with a bulk modulus of 2 GPa then relaxes in 25 turns.
# The distribution of the volume does not depend on this, as long as a single change is small.
_RESPONSE = 0.02
_LARGEST_SHARE = 0.4  # of an excess of pressure that one turn may remove from a stiff material
_STRAIN = 1e-3
_LARGEST_CHANGE = 0.01
_BOILED = 4.0  # times the first volume


class Barostat:
    """A barostat that scales a box, and with it the centres of its molecules."""

    def __init__(self, dynamics: Dynamics, pressure: float, rng: np.random.Generator) -> None:
        self._dynamics, self._pressure, self._rng = dynamics, pressure, rng
        self._first_volume = dynamics.box.atoms.cell.volume
        self._response = _LARGEST_SHARE / max(self._modulus(), _LARGEST_SHARE / _RESPONSE)

    def _modulus(self) -> float:
        """Return the bulk modulus in GPa that the box has before its molecules can rearrange."""
        dynamics, pressures = self._dynamics, []
        for strain in (_STRAIN, -_STRAIN):  # there and back
            dynamics.scale(math.exp(strain / 3))
            pressures.append(dynamics.box.measure(dynamics.box.system, dynamics.temperature_K)[1])
        return (pressures[1] - pressures[0]) / _STRAIN

    def act(self) -> None:
        """Change the volume once, by the pressure that the last step of the dynamics has left."""
        dynamics, box = self._dynamics, self._dynamics.box
        volume, temperature_K = box.atoms.cell.volume, dynamics.temperature_K
        if volume > _BOILED * self._first_volume:
            raise UnstableError(
                f"the liquid boils at {temperature_K:g} K and {self._pressure:g} GPa"
            )
        change = self._response * (box.pressure(box.system, temperature_K) - self._pressure)
        scatter = math.sqrt(2 * units.kB * temperature_K * self._response / (GPA * volume))
        change += scatter * self._rng.standard_normal()
        dynamics.scale(math.exp(min(max(change, -_LARGEST_CHANGE), _LARGEST_CHANGE) / 3))
