"""The first quench of a search, whose start may be a saddle point, a gas or overlapping atoms."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.calculators.external import CalculatorError
from ase_pso.errors import InputError
from ase_pso.hopping.body_moves import Displacement
from ase_pso.hopping.crystal import Crystal
from ase_pso.hopping.landscape import Landscape
from ase_pso.hopping.minimum import Minimum
from ase_pso.hopping.moves import MoveSet
from ase_pso.hopping.quencher import LostStepError, Quencher
from ase_pso.hopping.starts import packing

_TRIES = 24
_FAR = 6.0  # Å, at which two atoms hardly interact
_STEEP = 1.25  # from one rise to the next, in a scan in which that of 1/r grows by 1.11
_FEW_TRIES = 4  # where another start is unlikely to help


def first_minimum(
    visit: Callable[[Floats], Minimum],
    quencher: Quencher,
    moves: MoveSet,
    start: Floats,
    rng: np.random.Generator,
) -> tuple[Minimum, list[LostStepError]]:
    """Quench the user's structure or, failing that, rattled copies and then random ones.

    Returns the minimum, and the errors of the attempts that failed before it.
    """
    geometry, trial, spacing, errors = quencher.geometry, start, None, list[LostStepError]()
    for attempt in range(_TRIES):
        quencher.calibrate(geometry.scales(trial))
        try:
            return visit(trial), errors
        except LostStepError as error:
            errors.append(error)
        cause, (length, gap) = errors[-1].cause, geometry.scales(start)
        if attempt < 2 and cause in ("saddle", "failed"):
            trial = moves.make(Displacement(), start, gap, 0.05 * length, rng)
            continue
        is_cluster = geometry.is_free_cluster and geometry.parts.count > 1
        if is_cluster:
            spacing = spacing or natural_spacing(quencher.landscape, start, rng)
            # A repulsive wall that is too low to be detected may still hold a loose cluster apart.
            gap = spacing or gap * 1.2 ** (attempt % 12)
        is_hopeless = cause in ("failed", "reacted", "isomerised") and spacing is None
        if attempt >= _FEW_TRIES - 1 and (
            is_hopeless or (cause == "unconverged" and not is_cluster)
        ):
            break
        trial = moves.random_start(start, gap, rng)
    causes = Counter(error.cause for error in errors)
    worst = "collapsed" if causes["collapsed"] else causes.most_common(1)[0][0]
    example = next(error for error in errors if error.cause == worst)
    hint = "; if the forces are noisy, raise the tolerance" if worst == "unconverged" else ""
    if (geometry.pressure or 0.0) < 0 and worst in ("unconverged", "fragmented"):
        hint = "; so strong a tension may tear the crystal apart"
    raise InputError(f"no minimum in {len(errors)} tries: {example}{hint}") from example


def natural_spacing(landscape: Landscape, x_n3: Floats, rng: np.random.Generator) -> float | None:
    """Return the spacing between bodies that the potential prefers.

    A random packing is compressed from far apart until it meets the repulsive wall, and the best
    spacing up to there is returned. For a crystal it is the cube root of the volume for each body.

    Coming from outside, the scan never sees an unphysical hole behind the wall. None means that no
    energy could be computed, or that nothing resists the compression.
    """
    geometry, bodies = landscape.geometry, landscape.geometry.parts
    if isinstance(geometry, Crystal):
        crystal_n3 = geometry.random_start(x_n3, 0.0, rng)
        cell = geometry.cell_of(crystal_n3) * (bodies.count / geometry.volume(crystal_n3)) ** (
            1 / 3
        )
        spacings = np.geomspace(6, 0.2, 33)
        trials = (geometry.in_cell(crystal_n3, spacing * cell) for spacing in spacings)
    else:
        heap, turns = packing(bodies.count, rng), rng.normal(0, 2.0, (len(bodies.molecules), 3))
        gathered, spacings = (
            bodies.moved(x_n3, -bodies.centres(x_n3), turns),
            np.geomspace(20, 0.2, 45),
        )
        if landscape.costly:  # an SCF is slow, or fails, for atoms that are far apart
            spacings = spacings[spacings < _FAR + 2 * abs(gathered).max()]
        trials = (bodies.moved(gathered, spacing * heap) for spacing in spacings)
    seen: dict[float, float] = {}
    for spacing, trial in zip(spacings, trials, strict=True):
        try:
            energy = landscape.energy(trial)
        except CalculatorError:
            continue
        if np.isfinite(energy):
            seen[float(spacing)] = energy
            apart, lowest = next(iter(seen.values())), min(seen.values())
            # A shallow bump, as between two dipoles that point the wrong way, is no wall.
            # Nor is the slow rise of like charges, in a mixture that may bind once it is ordered.
            rises = np.diff(list(seen.values())[-3:])
            is_steep = len(rises) == 2 and rises[1] > max(_STEEP * rises[0], 0.0)
            is_wall = is_steep or bodies.count < 3 or not bodies.types.any()
            if is_wall and energy - apart > max(apart - lowest, 0.02 * bodies.count):
                best = min(seen, key=seen.__getitem__)
                return min(best, 1.4 * float(spacing))
    return None
