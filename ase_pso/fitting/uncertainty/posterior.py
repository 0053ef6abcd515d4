"""The uncertainty of a fit with priors, in the Gaussian approximation around its best point.

A whole frame counts as one observation, as in the jackknife of other fits. The covariance is the
sandwich H⁻¹·(Σ g·gᵀ + P)·H⁻¹, where g is a frame's gradient and P the scatter of the priors. So a
parameter that the data leave open keeps the width of its prior.
"""

from typing import Any

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.fitting.problem import Problem

_FLAT = 1e-11  # an eigenvalue of the normal equations, scaled to a unit diagonal, that is rounding
_OPEN = 0.7  # of the width of its prior, beyond which the data have said little of a parameter


class Posterior:
    """The distribution of the variables around ``x_v``, where the normal equations are given."""

    def __init__(self, problem: Problem, x_v: Floats, gram_cc: Floats) -> None:
        self.x_v, self._space = x_v.copy(), problem.space
        space, diagonal_v = problem.space, gram_cc.diagonal()[1:]
        inside = (x_v > space.lower) & (x_v < space.upper) & ~space.integer & (diagonal_v > 0)
        self._moved = moved = np.flatnonzero(inside)
        gradient_fv = problem.frame_equations(x_v, slice(1))[:, 0, 1 + moved]
        self._frames, gradient_fv = len(gradient_fv), gradient_fv - gradient_fv.mean(axis=0)
        chain_v = np.where(space.log, space.values(x_v), 1.0)[moved]
        stiffness_v, width_v = problem.prior_stiffness_v[moved], space.prior_width[moved]
        pull_v = chain_v * stiffness_v * np.where(stiffness_v > 0, width_v, 0.0)
        scale_v = diagonal_v[moved] ** -0.5
        sizes, vectors = np.linalg.eigh(
            gram_cc[np.ix_(1 + moved, 1 + moved)] * np.outer(*2 * [scale_v])
        )
        basis_vk = scale_v[:, None] * vectors[:, sizes > _FLAT] / np.sqrt(sizes[sizes > _FLAT])
        # Each row is the shift of the fit under one independent source of error.
        self._shift_sv = np.vstack([gradient_fv, np.diag(pull_v)]) @ basis_vk @ basis_vk.T
        self._error_v = chain_v * np.linalg.norm(self._shift_sv, axis=0)

    def record(self) -> dict[str, Any]:
        """Return the entry ``uncertainty`` of a potential's provenance."""
        space, errors, undetermined = self._space, {}, []
        for v, error in zip(self._moved, self._error_v.tolist(), strict=True):
            if v >= len(space.offsets) and not space.partners.get(space.names[v]):
                errors[space.names[v]] = error
                if error > _OPEN * space.prior_width[v]:
                    undetermined.append(space.names[v])
        notes = []
        if undetermined:
            notes.append(
                f"The data say little of {len(undetermined)} of the "
                f"{len(space.names) - len(space.offsets)} parameters, which stay near their priors."
            )
        record = {"frames": self._frames, "standard_errors": errors}
        return record | {"undetermined": undetermined, "notes": notes}

    def drawn(self, count: int, rng: np.random.Generator) -> Floats:
        """Return points that the data allow as well, within the bounds."""
        x_bv, space = np.tile(self.x_v, (count, 1)), self._space
        x_bv[:, self._moved] += rng.normal(size=(count, len(self._shift_sv))) @ self._shift_sv
        return space.repaired(x_bv.clip(space.lower, space.upper))
