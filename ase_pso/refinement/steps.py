"""Gauss–Newton steps within a trust region, with an estimate of their statistical noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.kernels.jacobian.least_squares import bounded_steps

# Changes that cancel to first order, as those of λ and α in λ·exp(−αr), count by this share of
# their own sizes. Otherwise nothing would hold a step along such a valley.
_CANCELLING = 0.003


class Step(NamedTuple):
    """A Gauss–Newton step: a change of the coordinates of the refined parameters.

    Attributes:
        square: The squared merit that the linear model predicts.
        signal: The squared length of the step, over that which noise alone would give it.
    """

    change_v: Floats
    square: float
    signal: float


class Linearised:
    """The least-squares problem, linearised around the present potential.

    These are eqs 10 to 13 of Dubois et al. (2007).

    Args:
        gram_bcc: AᵀA, where the columns of A are the residuals and their Jacobian. The first is
            from all samples, and each of the others leaves one block out.
        covariances: The covariance matrix of β·∂U/∂p at each state point.
        low_v, high_v: The changes that take each coordinate to its lower and upper bound.
    """

    def __init__(
        self, gram_bcc: Floats, covariances: Sequence[Floats], low_v: Floats, high_v: Floats
    ) -> None:
        self._gram_bcc, self._bounds = gram_bcc, (low_v, high_v)
        self._metrics = [
            matrix + _CANCELLING * np.diag(matrix.diagonal()) for matrix in covariances
        ]
        self._metric_vv = np.mean(self._metrics, axis=0)

    def _damped(self, damping: float, rows: slice) -> tuple[Floats, Floats]:
        gram_bcc = self._gram_bcc[rows].copy()
        gram_bcc[:, 1:, 1:] += damping * self._metric_vv
        low_bv, high_bv = (np.tile(end, (len(gram_bcc), 1)) for end in self._bounds)
        return bounded_steps(gram_bcc, low_bv, high_bv)[0], gram_bcc[0, 1:, 1:]

    def within(self, radius: float) -> Step:
        """Return the best step for which β·ΔU has at most this variance at every state point.

        Reweighting then keeps a share exp(−radius) of the samples, if ΔU is normal.
        """
        gram_cc = self._gram_bcc[0]
        low, high = np.log((gram_cc[0, 0] + 1e-300) * np.array([1e-9, 1e3 / min(radius, 1)]))
        for _ in range(40):
            middle = (low + high) / 2
            change_v = self._damped(np.exp(middle), slice(1))[0][0]
            if max(change_v @ metric @ change_v for metric in self._metrics) > radius:
                low = middle
            else:
                high = middle
        change_bv, curvature_vv = self._damped(np.exp(high), slice(None))
        change_v, scatter_bv = change_bv[0], change_bv[1:] - change_bv[1:].mean(axis=0)
        noise = np.einsum("bv,vw,bw->", scatter_bv, curvature_vv, scatter_bv)
        line_c = np.append(1.0, change_v)
        signal = change_v @ curvature_vv @ change_v / (noise + 1e-300)
        return Step(change_v, float(line_c @ gram_cc @ line_c), float(signal))


def effective_share(weight_s: Floats) -> float:
    """Return Kish's effective sample size, as a share of the samples."""
    return float(1 / (weight_s @ weight_s) / len(weight_s))
