"""The fit of the angular embeddings' weights, by variable projection and Levenberg–Marquardt."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ase_pso.arrays import Floats
from ase_pso.calculators.descriptors import Batch, Descriptors
from ase_pso.fitting.many_body.data import FOLDS, TrainingData
from ase_pso.fitting.many_body.equations import roughness, smoothness_prior, solved
from ase_pso.potential.terms.many_body_basis import Basis
from ase_pso.runtime.threads import library_threads

_SAMPLE = 1000  # atoms, for averages of the densities
# The prior that ties the weights to their start, as a share of the loss there.
_TIE = 2e-5
# What the roughness of a step counts, beside the mean square change of the density that it makes.
_ROUGH_STEP = 3e-3


def _slope_moments(basis: Basis, data: TrainingData) -> Floats:
    """Return ⟨∂χ/∂θ·∂χ/∂θ′⟩ for each element and embedding. The last θ is b, which gives 1."""
    descriptors, (count, size, embeddings) = Descriptors(basis), basis.weights.shape

    def of_batch(batch: Batch) -> Floats:
        sum_skqq = np.zeros((count, embeddings, size, size))
        for s, slope_iqk in descriptors.density_slopes(batch):
            sum_skqq[s] = slope_iqk.T @ slope_iqk.transpose(2, 0, 1)
        return sum_skqq

    sample = data.with_chunks([chunk for chunk in data.chunks if chunk.fold < FOLDS]).sample(
        _SAMPLE
    )
    sum_skqq = np.sum(sample.for_each_batch(of_batch), axis=0)
    return np.asarray(sum_skqq / sum_skqq[:, :, -1:, -1:].clip(1.0))


def first_weights(basis: Basis, count: int, data: TrainingData, rng: np.random.Generator) -> Floats:
    """Draw smooth functions for some embeddings, with densities that spread by about 1 around 0."""
    elements, size = len(basis.species), basis.radial_size
    channels, weights = elements * size, np.zeros((*basis.weights.shape[:2], count))
    for s, row in np.ndindex(elements, 2 * elements):  # ψ and then f, for each element
        t = row % elements
        r = np.linspace(basis.shortest[s, t], basis.angular_cutoff, 40)
        radial_rn, x = basis.radial_functions(s, t, r), np.linspace(0, 1, 40)[:, None]
        decay = np.exp(-rng.uniform(0, 4, count) * (r[:, None] / r[0] - 1))
        wave = 1 + 0.5 * np.cos(rng.uniform(0, 2 * np.pi, count) + 3 * x)
        sign = rng.normal(0.5, 1, count) if elements > 1 else 1.0
        shape_rk = radial_rn[:, :1] / radial_rn[0, 0] * decay * wave * sign
        weights[s, row * size : (row + 1) * size] = np.linalg.lstsq(radial_rn, shape_rk)[0]
    v, w, g = (
        weights[:, :channels],
        weights[:, channels : 2 * channels],
        weights[:, 2 * channels : -1],
    )
    g[:] = rng.normal(size=g.shape) / (1 + np.arange(basis.degree + 1)[:, None] / 2)
    g /= np.linalg.norm(g, axis=1, keepdims=True)
    moment_skqq = _slope_moments(replace(basis, weights=weights), data)
    weights[:, -1] = rng.normal(0, 0.7, (elements, count))
    # χ is linear in v and in g. The size of the angular part is then put into w.
    for linear, rows, scaled, power in (
        (v, slice(channels), v, 1),
        (g, slice(2 * channels, -1), w, 0.5),
    ):
        mean_sk = np.einsum("sqk,skq->sk", linear, moment_skqq[:, :, rows, -1])
        square_sk = np.einsum("sqk,skqp,spk->sk", linear, moment_skqq[:, :, rows, rows], linear)
        factor_sk = 1 / np.sqrt(square_sk - 0.9999 * mean_sk**2 + 1e-6)
        scaled *= factor_sk[:, None] ** power
        weights[:, -1] -= factor_sk * mean_sk
    return weights


class Linearised(NamedTuple):
    """The loss at some weights, with the best coefficients for them, and its quadratic model."""

    weights: Floats
    loss: float  # with the priors
    gram_cc: Floats
    metric_ww: Floats  # by which the length of a step is measured


class EmbeddingFit:
    """The problem of the weights, which start at those of ``basis``."""

    def __init__(self, basis: Basis, data: TrainingData, smoothing: float, scale: float) -> None:
        self._basis, self._data, self._scale = basis, data, scale
        self._prior_c = smoothing * smoothness_prior(basis)
        orders = [*range(basis.radial_size)] * 2 * len(basis.species) + [*range(basis.degree + 1)]
        rough_q = np.append(roughness(np.array(orders)) ** 2, 0.0)
        self._rough_w = np.broadcast_to(rough_q[:, None], basis.weights.shape).ravel()
        self._tie_w = _TIE * scale * self._rough_w
        plain = Descriptors(replace(basis, weights=basis.weights[:, :, :0]))
        self._plain_cc = data.normal_equations(plain).sum(axis=0)  # which no weight changes

    def _priors(self, x_c: Floats, weights: Floats) -> float:
        change_w = (weights - self._basis.weights).ravel()
        return float(self._prior_c @ x_c[: len(self._prior_c)] ** 2 + self._tie_w @ change_w**2)

    def at(self, weights: Floats) -> Linearised:
        basis, linear = replace(self._basis, weights=weights), len(self._prior_c)
        descriptors = Descriptors(basis)
        gram_cc = self._data.extended_equations(descriptors, self._plain_cc)
        moment_skqq = _slope_moments(basis, self._data)
        with library_threads():
            x_c = solved(gram_cc[:linear, :linear], self._prior_c)
            loss = float(x_c @ gram_cc[:linear, :linear] @ x_c) + self._priors(x_c, weights)
        amplitude_sk = x_c[[descriptors.first + places.amplitude_k for places in basis.places]]
        amplitude_w = np.broadcast_to(amplitude_sk[:, None], weights.shape).ravel()
        factor_c = np.append(np.ones(linear), amplitude_w)
        # The error of the quadratic model grows with the amplitude, and with the change of χ.
        blocks = np.einsum("skqp,kj->sqkpj", moment_skqq, np.eye(basis.embeddings))
        metric_ww = block_diag(*blocks.reshape(len(blocks), weights[0].size, -1))
        metric_ww += np.diag(_ROUGH_STEP * self._rough_w + 1e-9)
        share_w = np.sqrt(abs(amplitude_w) / (abs(amplitude_w).mean() + 1e-300) + 0.05)
        metric_ww *= self._scale * np.outer(share_w, share_w)
        return Linearised(weights, loss, gram_cc * np.outer(factor_c, factor_c), metric_ww)

    def step(self, here: Linearised, damping: float) -> tuple[Floats, float]:
        """Return the next weights, and the loss that the quadratic model promises there."""
        linear, damped_cc = len(self._prior_c), here.gram_cc.copy()
        damped_cc[linear:, linear:] += damping * here.metric_ww
        damped_cc[linear:, 0] += self._tie_w * (here.weights - self._basis.weights).ravel()
        with library_threads():
            x_c = solved(damped_cc, np.append(self._prior_c, self._tie_w))
            weights = here.weights + x_c[linear:].reshape(here.weights.shape)
            return weights, float(x_c @ here.gram_cc @ x_c) + self._priors(x_c, weights)
