"""An L-BFGS minimiser for atoms and rigid molecules.

The minimiser asks for one gradient at a time, so a compiled loop can feed it from our potentials
and a Python loop from any calculator, and both follow the same path.

Coordinates are increments: three translations for each body, then a rotation vector about the
centre of mass for each molecule. They start from zero at every step, so no orientation is singular.
"""

import math
from typing import NamedTuple

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.sites import place_sites
from ase_pso.kernels.forces.system import System
from ase_pso.kernels.forces.vectors import add_vector, cross, dot
from ase_pso.kernels.runtime.jit import call_kernel, helper, kernel, variable
from ase_pso.kernels.runtime.records import by_reference
from ase_pso.kernels.runtime.simd import LANES, aligned_zeros, filled, flat, load, store, summed
from ase_pso.kernels.shapes import row, squared_distance

RUNNING, CONVERGED, STUCK, TOO_HIGH, NEAR = range(5)
# The entries of Minimiser.numbers. A minimisation pauses with TOO_HIGH once it cannot be expected
# to end below CEILING, and with NEAR once its step is shorter than SHORT_STEP. DROP is by how much
# the energy may still fall.
ENERGY, TOLERANCE, MAX_STEP, CEILING, SHORT_STEP, DROP, CALLS = range(7)
_STORED, _SCALE, _RETREATS = range(7, 10)
NUMBERS = 10
_CAUTION = 10.0  # times the fall that the next step promises
# The rows of Minimiser.vectors: the gradient at the base and at x, and the step between them.
GRADIENT, _NEW, _STEP, _STIFFNESS, _SOFTNESS = range(5)
_MEMORY = 12


@by_reference
class Frame(NamedTuple):
    """The division of the atoms into rigid bodies.

    Molecules are the first bodies, and the others are single atoms.
    """

    body_n: Ints
    share_n: Floats  # each atom's fraction of its body's mass
    centre_m3: Floats  # workspace for the molecules' centres of mass
    size: int  # the number of coordinates


@by_reference
class Minimiser(NamedTuple):
    """The state of an L-BFGS minimisation. Vectors of coordinates are padded with zeros."""

    x_n3: Floats  # where the next gradient is wanted
    base_n3: Floats  # the lowest point so far
    vectors: Floats
    steps: Floats  # the last steps, in a ring buffer
    changes: Floats  # of the gradient over those steps
    weights: Floats  # (2, memory)
    numbers: Floats


def new_minimiser(x_n3: Floats, frame: Frame) -> Minimiser:
    """Return a minimiser that moves the atoms in ``x_n3``."""
    padded = frame.size + -frame.size % (2 * LANES)
    return Minimiser(
        x_n3,
        np.zeros((len(frame.body_n), 3)),
        aligned_zeros(5, padded),
        aligned_zeros(_MEMORY, padded),
        aligned_zeros(_MEMORY, padded),
        np.zeros((2, _MEMORY)),
        np.zeros(NUMBERS),
    )


@by_reference
class AllPairs(NamedTuple):
    """All pairs of a cluster, from which its neighbour list is selected as it moves."""

    groups: Ints
    i_p: Ints
    j_p: Ints
    radii: Floats  # for each group: its cutoff plus the skin
    skin: float  # infinite if the neighbour list never needs renewing
    listed_n3: Floats  # where the sites were when the neighbour list was last renewed


@helper
def _find_centres(frame: Frame, x_n3: Floats) -> None:
    frame.centre_m3[:] = 0.0
    for n, body in enumerate(frame.body_n):
        if body < len(frame.centre_m3):
            mass_fraction = frame.share_n[n]
            add_vector(
                frame.centre_m3,
                body,
                mass_fraction * x_n3[n, 0],
                mass_fraction * x_n3[n, 1],
                mass_fraction * x_n3[n, 2],
            )


@kernel
def displace(frame: Frame, base_n3: Floats, step: Floats, x_n3: Floats) -> None:
    """Put into ``x_n3`` the positions after a step from ``base_n3``."""
    molecules = len(frame.centre_m3)
    if not molecules:
        x, base = flat(x_n3), flat(base_n3)
        for k in range(len(step)):
            x[k] = base[k] + step[k]
        return
    _find_centres(frame, base_n3)
    for n, body in enumerate(frame.body_n):
        for k in range(3):
            x_n3[n, k] = base_n3[n, k] + step[3 * body + k]
        if body < molecules:
            at = len(step) - 3 * (molecules - body)
            turn, centre = (step[at], step[at + 1], step[at + 2]), row(frame.centre_m3, body)
            lever = (
                base_n3[n, 0] - centre[0],
                base_n3[n, 1] - centre[1],
                base_n3[n, 2] - centre[2],
            )
            # Rodrigues's formula, in half angles so that small turns lose no precision.
            half = 0.5 * math.sqrt(dot(turn, turn)) + 1e-150
            ratio = math.sin(half) / half
            first = cross(turn, lever)
            second = cross(turn, first)
            for k in range(3):
                x_n3[n, k] += ratio * (math.cos(half) * first[k] + 0.5 * ratio * second[k])


@kernel
def reduce_gradient(frame: Frame, x_n3: Floats, gradient_n3: Floats, gradient: Floats) -> None:
    """Convert the gradient on atoms into that on rigid bodies: minus the forces and torques."""
    molecules = len(frame.centre_m3)
    if not molecules:
        source = flat(gradient_n3)
        for k in range(len(gradient)):
            gradient[k] = source[k]
        return
    _find_centres(frame, x_n3)
    gradient[:] = 0.0
    for n, body in enumerate(frame.body_n):
        for k in range(3):
            gradient[3 * body + k] += gradient_n3[n, k]
        if body < molecules:
            centre = row(frame.centre_m3, body)
            lever = (x_n3[n, 0] - centre[0], x_n3[n, 1] - centre[1], x_n3[n, 2] - centre[2])
            torque = cross(lever, row(gradient_n3, n))
            for k in range(3):
                gradient[len(gradient) - 3 * (molecules - body) + k] += torque[k]


@helper
def inner(a: Floats, b: Floats) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@helper
def _add_then_inner(total: Floats, factor: float, vector: Floats, other: Floats) -> float:
    """Add ``factor`` times ``vector`` to ``total``, and return the dot product total · other.

    The length must be a multiple of 16.
    """
    even = odd = filled(0.0)  # two sums, so that each addition need not wait for the one before
    for at in range(0, len(total), 2 * LANES):
        a = load(total, at) + factor * load(vector, at)
        b = load(total, at + LANES) + factor * load(vector, at + LANES)
        store(total, at, a)
        store(total, at + LANES, b)
        even, odd = even + a * load(other, at), odd + b * load(other, at + LANES)
    return float(summed(even + odd))


@helper
def _copy_rows(target_n3: Floats, source_n3: Floats, count: int) -> None:
    target, source = flat(target_n3), flat(source_n3)
    for k in range(3 * count):
        target[k] = source[k]


@kernel
def advance(state: Minimiser, frame: Frame, energy: float, gradient_n3: Floats) -> int:
    """Take one L-BFGS step from the energy and gradient at ``state.x_n3``.

    That array is then moved to the next point to try.

    Before the first call, set TOLERANCE, MAX_STEP, CEILING and SHORT_STEP in ``state.numbers``,
    and zero the rest. After a pause, the minimisation can simply be continued.
    """
    numbers, size, status = state.numbers, frame.size, RUNNING
    gradient, base, step = state.vectors[_NEW], state.vectors[GRADIENT], state.vectors[_STEP]
    reduce_gradient(frame, state.x_n3, gradient_n3, gradient[:size])
    square, first = inner(gradient, gradient), numbers[CALLS] == 0
    numbers[CALLS] += 1
    # Near the minimum the energy changes by less than its own rounding or noise.
    ceiling = numbers[ENERGY] + 1e-13 * abs(numbers[ENERGY]) + 1e-3 * numbers[TOLERANCE]
    if not (square < math.inf and abs(energy) < math.inf and (first or energy <= ceiling)):
        numbers[_RETREATS] += 1
        if first or numbers[_RETREATS] > 24:
            return STUCK
        if numbers[_RETREATS] == 8:  # the memory misleads: go straight downhill
            numbers[_STORED] = 0
            _choose_step(state)
        for k in range(len(step)):
            step[k] *= 0.25
    else:
        if not first:
            _remember(state)
        numbers[ENERGY], numbers[_RETREATS] = energy, 0
        for k in range(len(base)):
            base[k] = gradient[k]
        _copy_rows(state.base_n3, state.x_n3, len(state.base_n3))
        if square <= size * numbers[TOLERANCE] ** 2:
            return CONVERGED
        _choose_step(state)
        status = outlook(numbers, -inner(base, step), inner(step, step), numbers[_STORED])
    displace(frame, state.base_n3, step[:size], state.x_n3)
    return status


@kernel
def outlook(numbers: Floats, slope: float, square: float, remembered: float) -> int:
    """Say whether a minimisation should pause, given its next step.

    ``slope`` is the fall of the energy along that step to first order, and ``square`` its squared
    length. Neither says much until a few steps have shown the curvature.
    """
    numbers[DROP] = max(_CAUTION * slope, 0.5 * numbers[DROP])
    if remembered < 3:
        return RUNNING
    if numbers[ENERGY] - numbers[DROP] > numbers[CEILING]:
        return TOO_HIGH
    return NEAR if square < numbers[SHORT_STEP] ** 2 else RUNNING


@helper
def _remember(state: Minimiser) -> None:
    """Store the step s and the gradient's change y, and update the diagonal Hessian estimate.

    The latter is the diagonal update of Gilbert and Lemaréchal, Math. Program. 45, 407 (1989). It
    saves a fifth of the gradients where a surface atom is softer than a buried one.
    """
    numbers, slot = state.numbers, int(state.numbers[_STORED]) % len(state.steps)
    new, base, step = state.vectors[_NEW], state.vectors[GRADIENT], state.vectors[_STEP]
    s, y, softness = state.steps[slot], state.changes[slot], state.vectors[_SOFTNESS]
    for k in range(len(y)):
        y[k] = new[k] - base[k]
    for k in range(len(s)):
        s[k] = step[k]
    sy = inner(s, y)
    if not sy > 0.0:  # on a concave stretch, old curvatures would keep the steps short
        numbers[_STORED] = 0
        return
    stiffness = state.vectors[_STIFFNESS]
    if not numbers[_STORED]:
        stiffness[:] = 1.0
        softness[:] = 1.0
    scale, along = _weighted_square(y, softness) / sy, 1.0 / _weighted_square(s, stiffness)
    weight = 1.0 / sy
    for k in range(len(s)):
        old = scale * stiffness[k]
        updated = old + weight * y[k] * y[k] - old * stiffness[k] * s[k] * s[k] * along
        stiffness[k] = updated if updated > 0.3 * old else 0.3 * old
    for k in range(len(s)):
        softness[k] = 1.0 / stiffness[k]
    state.weights[0, slot], numbers[_SCALE] = weight, sy / _weighted_square(y, softness)
    numbers[_STORED] += 1


@helper
def _weighted_square(vector: Floats, weights: Floats) -> float:
    total = 0.0
    for k in range(len(vector)):
        total += weights[k] * vector[k] * vector[k]
    return total


@helper
def _choose_step(state: Minimiser) -> None:
    """Choose the step by Nocedal's two-loop recursion, and cap its largest component."""
    numbers, step, memory = state.numbers, state.vectors[_STEP], len(state.steps)
    s, y, rho, alpha = state.steps, state.changes, state.weights[0], state.weights[1]
    stored = int(numbers[_STORED])
    count, slot = min(stored, memory), (stored - 1) % memory
    # Each pass adds one vector to the step, and takes the product that the next pass needs.
    step[:] = 0.0
    product = _add_then_inner(step, -1.0, state.vectors[GRADIENT], s[slot])
    for _ in range(count):
        alpha[slot], older = rho[slot] * product, slot - 1 if slot else memory - 1
        product, slot = _add_then_inner(step, -alpha[slot], y[slot], s[older]), older
    if count:
        softness, scale = state.vectors[_SOFTNESS], numbers[_SCALE]
        for k in range(len(step)):
            step[k] *= scale * softness[k]
        slot = (stored - count) % memory
        product = inner(y[slot], step)
        for _ in range(count):
            factor, newer = alpha[slot] - rho[slot] * product, slot + 1 if slot + 1 < memory else 0
            product, slot = _add_then_inner(step, factor, s[slot], y[newer]), newer
    if count and inner(step, step) < numbers[MAX_STEP] ** 2:
        return
    largest = 1e-300
    for k in range(len(step)):
        largest = abs(step[k]) if abs(step[k]) > largest else largest
    # Without a memory there is no curvature to go by, and the step is a fixed fraction of the cap.
    scale = numbers[MAX_STEP] / largest * (1.0 if count else 0.5)
    if scale < 1.0 or not count:
        for k in range(len(step)):
            step[k] *= scale


@kernel
def pick_pairs(system: System, pairs: AllPairs, always: bool) -> None:
    """Renew the system's neighbour list if a site has moved by half the skin, or ``always``."""
    if pairs.skin == math.inf:
        return
    place_sites(system)
    x_n3 = system.x_n3
    for n in range(len(x_n3)):
        always |= squared_distance(row(x_n3, n), row(pairs.listed_n3, n)) > (pairs.skin / 2) ** 2
    if not always:
        return
    _copy_rows(pairs.listed_n3, x_n3, len(x_n3))
    for group in range(len(pairs.groups)):
        end = pairs.groups[group, 0]
        for p in range(pairs.groups[group, 0], pairs.groups[group, 1]):
            i, j = pairs.i_p[p], pairs.j_p[p]
            system.i_p[end], system.j_p[end] = i, j
            end += squared_distance(row(x_n3, i), row(x_n3, j)) < pairs.radii[group] ** 2
        system.groups[group, 1] = end


@kernel
def quench(
    evaluate: int, system: System, pairs: AllPairs, state: Minimiser, frame: Frame, most: int
) -> int:
    """Minimise one of our potentials with at most ``most`` gradients.

    ``evaluate`` is the address of the force kernel, and ``state.x_n3`` must be ``system.x_n3``.
    """
    off = variable(False)
    for call in range(most):
        pick_pairs(system, pairs, call == 0)
        energy = call_kernel(evaluate, (system, off, off))
        status = advance(state, frame, energy, system.gradient_n3)
        if status != RUNNING:
            return status
    return STUCK
