"""The extrapolation grade, which says how far each atom's environment is from the training data."""

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.calculators.descriptors import Batch, Descriptors
from ase_pso.potential.terms import ManyBody

# The most unusual training atom has the grade 1. Frames like the training frames stay below this.
GRADE_LIMIT = 2.0
# A run is checked at its first steps, and then at ever longer intervals, up to so many steps.
_LONGEST_INTERVAL = 256


class Grader:
    """The extrapolation grades of a many-body term."""

    def __init__(self, term: ManyBody) -> None:
        self._term, self._descriptors = term, list[Descriptors]()
        self._calls, self._due = 0, 1

    def grades(self, atoms: Atoms) -> Floats:
        basis, leverage = self._term.basis, self._term.leverage
        assert basis is not None and leverage is not None
        self._descriptors = self._descriptors or [Descriptors(basis)]
        grade_n = np.zeros(len(atoms))
        if len(atoms):
            batch = Batch([atoms], basis.species, max(basis.pair_cutoff, basis.angular_cutoff))
            for s, index_i, feature_ib in self._descriptors[0].site_features(batch):
                grade_n[index_i] = np.linalg.norm(feature_ib @ leverage[s], axis=1)
        return grade_n

    def is_due(self) -> bool:
        """Count a step of a run, and say whether to check it."""
        self._calls += 1
        if is_due := self._calls >= self._due:
            self._due += min(self._due, _LONGEST_INTERVAL)
        return is_due

    def complaint(self, atoms: Atoms) -> str | None:
        grade_n = self.grades(atoms)
        if grade_n.max(initial=0.0) <= GRADE_LIMIT:
            return None
        n = int(grade_n.argmax())
        return (
            f"atom {n} ({atoms.symbols[n]}) has the extrapolation grade {grade_n[n]:.3g}, but no "
            "atom in the data of the fit had more than 1"
        )
