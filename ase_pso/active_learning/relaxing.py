"""Relaxation with the reference calculator, by BFGS that starts from the fitted Hessian."""

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.kernels.minimiser import reduce_gradient
from ase_pso.structure.rigid_bodies import Bodies

_LONGEST = 0.25  # Å or radians, for any coordinate in one step


class Relaxation:
    """A BFGS relaxation that takes one labelled structure at a time and proposes the next.

    Attributes:
        best: The structure with the lowest energy so far.
    """

    def __init__(self, bodies: Bodies, hessian: Floats, start: Atoms) -> None:
        values, vectors = np.linalg.eigh(hessian)
        # Free motions have no gradient, and a mode that the fit finds very soft may not be so.
        values = np.maximum(abs(values), 0.02 * np.median(abs(values[-max(len(values) - 6, 1) :])))
        self._hessian, self._bodies = (vectors * values) @ vectors.T, bodies
        self.best, self._gradient, self._shrink = start, self._gradient_of(start), 1.0
        self._step = np.zeros(bodies.size)

    def _gradient_of(self, atoms: Atoms) -> Floats:
        gradient = np.zeros(self._bodies.size)
        gradient_n3 = -atoms.calc.results["forces"]
        reduce_gradient(self._bodies.frame, atoms.get_positions(), gradient_n3, gradient)
        return gradient

    @property
    def energy(self) -> float:
        return float(self.best.calc.results["energy"])

    @property
    def force(self) -> float:
        """The largest force or torque on a body."""
        return float(np.linalg.norm(self._gradient.reshape(-1, 3), axis=1).max())

    @property
    def estimate(self) -> float:
        """The energy at which the relaxation will end, if the Hessian is right."""
        step = self._newton()
        return float(self.energy + step @ self._gradient + step @ self._hessian @ step / 2)

    def _newton(self) -> Floats:
        step = -np.linalg.solve(self._hessian, self._gradient)
        return np.asarray(step * min(1.0, self._shrink * _LONGEST / (abs(step).max() + 1e-300)))

    def proposal(self) -> Floats:
        self._step, count = self._newton(), self._bodies.count
        moves = self._step.reshape(-1, 3)
        return self._bodies.moved(self.best.get_positions(), moves[:count], moves[count:])

    def take(self, atoms: Atoms) -> None:
        gradient, s = self._gradient_of(atoms), self._step
        y, pushed = gradient - self._gradient, self._hessian @ s
        if s @ y < 0.2 * s @ pushed:  # Powell's damping keeps the Hessian positive
            y = pushed + (y - pushed) * 0.8 * (s @ pushed) / (s @ pushed - s @ y)
        self._hessian = (
            self._hessian + np.outer(y, y) / (s @ y) - np.outer(pushed, pushed) / (s @ pushed)
        )
        if atoms.calc.results["energy"] < self.energy + 1e-6:
            self.best, self._gradient, self._shrink = atoms, gradient, min(1.0, 2 * self._shrink)
        else:
            self._shrink = abs(s).max() / _LONGEST / 2
