"""The leverage of an atom's environment, from which its extrapolation grade follows."""

import numpy as np
from scipy.linalg import solve_triangular

from ase_pso.arrays import Floats
from ase_pso.calculators.descriptors import Batch, Descriptors
from ase_pso.fitting.many_body.data import Chunk, TrainingData
from ase_pso.fitting.many_body.equations import factorised
from ase_pso.potential.terms.many_body import feature_count
from ase_pso.runtime.stopping import poll
from ase_pso.runtime.threads import library_threads

# The leverage is estimated along so many random directions, which gives a grade to about 15%.
_DIRECTIONS = 24
_RIDGE = 1e-10  # of the diagonal; features that vary less than this are taken as constant


def leverage_of(descriptors: Descriptors, data: TrainingData) -> Floats:
    """Return for each element a matrix W, with which |b·W|² estimates the leverage b·(BᵀB)⁻¹·b.

    The rows of B are the features of the training atoms. W is scaled to give the worst of those 1.
    """
    count, size = len(data.species), feature_count(descriptors.basis)

    def gram(stack: list[Chunk]) -> tuple[int, Floats]:
        poll()
        gram_sbb = np.zeros((count, size, size))
        for chunk in stack:
            for s, _, feature_ib in descriptors.site_features(data.batch(chunk)):
                gram_sbb[s] += feature_ib.T @ feature_ib
        return 0, gram_sbb

    normal_bk, matrices = np.random.default_rng(0).standard_normal((size, _DIRECTIONS)), []
    for gram_bb in data.summed(gram, np.zeros((1, count, size, size)))[0]:
        with library_threads():
            scale_b, lower = factorised(gram_bb + np.diag(_RIDGE * gram_bb.diagonal() + 1e-8))
            matrices.append(scale_b[:, None] * solve_triangular(lower, normal_bk, "T", lower=True))

    def greatest(batch: Batch) -> Floats:
        most_s = np.zeros(count)
        for s, _, feature_ib in descriptors.site_features(batch):
            most_s[s] = max(most_s[s], np.linalg.norm(feature_ib @ matrices[s], axis=1).max())
        return most_s

    most_s = np.max(data.for_each_batch(greatest), axis=0)
    return np.asarray(np.array(matrices) / np.where(most_s > 0, most_s, 1.0)[:, None, None])
