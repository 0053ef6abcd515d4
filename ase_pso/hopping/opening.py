"""The first quench of a search, whose start may be a saddle point, a gas or overlapping atoms."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.hopping.minimum import Minimum
from ase_pso.hopping.moves import Displacement, Walker
from ase_pso.hopping.quencher import LostStepError, Quencher
from ase_pso.hopping.starts import heaped_up, natural_spacing

_TRIES = 24


def first_minimum(
    visit: Callable[[Floats], Minimum], quencher: Quencher, start: Floats, rng: np.random.Generator
) -> tuple[Minimum, list[LostStepError]]:
    """Quench the user's structure or, failing that, rattled copies and then random clusters.

    Returns the minimum, and the errors of the attempts that failed before it.
    """
    trial, spacing, errors = start, None, list[LostStepError]()
    for attempt in range(_TRIES):
        quencher.calibrate(quencher.measure(trial))
        try:
            return visit(trial), errors
        except LostStepError as error:
            errors.append(error)
        if attempt < 2 and errors[-1].cause in ("saddle", "failed"):
            length, gap = quencher.scales
            trial = Displacement()(Walker(start, quencher.bodies, gap, 0.05 * length, rng))
            continue
        spacing = spacing or natural_spacing(quencher.landscape, start, rng)
        if spacing is None and attempt >= 2 and errors[-1].cause == "failed":
            break
        # A repulsive wall that is too low to be detected may still hold a loose cluster apart.
        guess = spacing or quencher.measure(start).spacing * 1.2 ** (attempt % 12)
        trial = heaped_up(quencher.bodies, start, guess, rng)
    causes = Counter(error.cause for error in errors)
    worst = "collapsed" if causes["collapsed"] else causes.most_common(1)[0][0]
    example = next(error for error in errors if error.cause == worst)
    hint = "; if the forces are noisy, raise the tolerance" if worst == "unconverged" else ""
    raise InputError(f"no minimum in {len(errors)} tries: {example}{hint}") from example
