"""A calculator that says how far an ensemble of potentials disagrees."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from ase_pso.calculators.calculator import PotentialCalculator
from ase_pso.calculators.frozen import Frozen


class EnsembleCalculator(BaseCalculator):
    """A calculator of a potential's results and their standard deviations in its ensemble.

    Those are the properties ``energy_std``, ``forces_std`` and ``stress_std``. They cost one
    calculation for each member, and only when they are asked for.
    """

    parameters = Frozen()

    def __init__(self, best: PotentialCalculator, members: Sequence[PotentialCalculator]) -> None:
        super().__init__(best.todict())
        self._best, self._members = best, list(members)
        spreads = ("energy_std", "forces_std", "stress_std")
        self.implemented_properties = (*best.implemented_properties, *spreads)

    def _get_name(self) -> str:
        return "ase-pso"

    def todict(self) -> dict[str, Any]:
        return dict(self.parameters)

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        return self._best.check_state(atoms)

    def calculate(self, atoms: Atoms, properties: Sequence[str], system_changes: Any) -> None:
        for name in properties:
            plain = name.removesuffix("_std")
            self._best.get_property(plain, atoms)
            if plain != name:
                predictions = [member.get_property(plain, atoms) for member in self._members]
                self.results[name] = np.std(predictions, axis=0, ddof=1)
        self.results |= self._best.results
