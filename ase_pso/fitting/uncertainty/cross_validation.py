"""K-fold cross-validation, which measures the errors on frames that a fit has not seen."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ase_pso.errors import FitWarning, InputError, whole
from ase_pso.fitting.objective import Objective
from ase_pso.fitting.optimizers.optimizer import Optimizer
from ase_pso.fitting.optimizers.particle_swarm import ParticleSwarm
from ase_pso.potential.potential import Potential
from ase_pso.references.comparison import Comparison


def check_folds(objective: Objective, folds: int) -> None:
    if not 2 <= whole(folds, "the number of folds") <= len(objective._references):
        raise InputError(f"there can be 2 to {len(objective._references)} folds, not {folds}")


def held_out_comparison(
    objective: Objective, folds: int, seed: int, fitted: Callable[[Objective, int], Potential]
) -> Comparison:
    """Predict each frame by a fit from scratch that has left out its fold."""
    check_folds(objective, folds)
    frame_sets, rng = objective._parts, np.random.default_rng(seed)
    # Dealing the frames out set after set gives every fold its share of each.
    first = np.cumsum([0, *(len(frame_set.references) for frame_set in frame_sets)])
    fold_of = [
        (k + rng.permutation(len(p.references))) % folds
        for k, p in zip(first, frame_sets, strict=False)
    ]
    comparisons = []
    for fold in range(folds):
        training, tests = (
            [
                frame_set._replace(references=frames)
                for frame_set, fold_f in zip(frame_sets, fold_of, strict=True)
                if (
                    frames := [
                        frame_set.references[k] for k in np.flatnonzero((fold_f == fold) == held)
                    ]
                )
            ]
            for held in (False, True)
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # the fit to all frames says it once
            potential = fitted(objective._on(training), fold)
        comparisons += [
            Comparison(potential, frame_set.references, frame_set.anchor) for frame_set in tests
        ]
    return Comparison.joined(comparisons)


def cross_validate(
    objective: Objective,
    folds: int = 5,
    *,
    optimizer: type[Optimizer] = ParticleSwarm,
    rng: int = 0,
) -> dict[str, Any]:
    """Return the k-fold errors of an objective's model, with the keys of ``evaluate``."""
    seed = whole(rng, "the seed", least=0)

    def fitted(training: Objective, _: int) -> Potential:
        fit = optimizer(training, rng=seed, logfile=None)
        fit.run()
        return fit.potential

    return held_out_comparison(objective, folds, seed, fitted).errors()
