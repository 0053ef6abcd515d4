"""Langevin dynamics of atoms and rigid molecules: BAOAB, of Leimkuhler and Matthews (2013).

The coordinates are those of ``kernels.minimiser``. A rigid molecule turns as a spherical top, which
keeps its angular velocity in free flight. Averages do not depend on that choice.
"""

import math
from typing import NamedTuple

from ase_pso.arrays import Floats
from ase_pso.kernels.forces.cell_list import Grid, approach, renew_lists
from ase_pso.kernels.forces.charges import Charges
from ase_pso.kernels.forces.sites import place_sites
from ase_pso.kernels.forces.system import System
from ase_pso.kernels.minimiser import Frame, displace, reduce_gradient
from ase_pso.kernels.runtime.jit import call_kernel, helper, kernel, variable
from ase_pso.kernels.runtime.records import by_reference
from ase_pso.kernels.runtime.simd import flat

DONE, FULL, UNSTABLE = range(3)
# The entries of Motion.numbers. KEPT is the fraction of a velocity that remains after the friction
# of one step. A coordinate moves by at most CAP in a step, and a step of more than WILD ends the
# run.
STEP, KEPT, CAP, WILD, SKIN, ENERGY, TAKEN = range(7)


@by_reference
class Motion(NamedTuple):
    """The state of a Langevin dynamics run, with its workspace."""

    velocity: Floats
    gradient: Floats
    lightness: Floats  # one over the mass
    kick: Floats  # the standard deviation of the velocity that the thermostat adds in a step
    step: Floats
    base_n3: Floats
    listed_s3: Floats  # where the sites were when the pairs were listed
    charges_3n: Floats  # at the last three steps
    numbers: Floats


@helper
def _predict_charges(charges: Charges | None, past_3n: Floats) -> None:
    """Predict the charges by quadratic extrapolation from the last three steps.

    The prediction is the starting guess of the charge equilibration.
    """
    if charges is None:
        return
    q_n = charges.q_n
    for n in range(len(q_n)):
        past_3n[0, n], past_3n[1, n], past_3n[2, n] = q_n[n], past_3n[0, n], past_3n[1, n]
        q_n[n] = 3.0 * (past_3n[0, n] - past_3n[1, n]) + past_3n[2, n]


@kernel
def advance(
    evaluate: int, system: System, grid: Grid, frame: Frame, motion: Motion, noise_tk: Floats
) -> int:
    """Take one BAOAB step for each row of normally distributed numbers in ``noise_tk``.

    ``evaluate`` is the address of the force kernel.
    The first step uses the gradient that ``motion`` holds. The status FULL means that the neighbour
    list overflowed. The last step is then half done: it lacks its new gradient and its second
    velocity update. After UNSTABLE, the positions are those at which the forces diverged.
    """
    v, g, numbers, step = motion.velocity, motion.gradient, motion.numbers, motion.step
    half, kept, cap, x_s3 = 0.5 * numbers[STEP], numbers[KEPT], numbers[CAP], system.x_n3
    for t in range(len(noise_tk)):
        noise, too_long = noise_tk[t], 0
        for k in range(len(v)):
            before = min(max(v[k] - half * g[k] * motion.lightness[k], -cap / half), cap / half)
            v[k] = kept * before + motion.kick[k] * noise[k]
            step[k] = half * (before + v[k])
        for k in range(len(v)):
            too_long += abs(step[k]) > numbers[WILD]
        if too_long:
            return UNSTABLE
        _copy(motion.base_n3, x_s3)
        displace(frame, motion.base_n3, step, x_s3)
        numbers[TAKEN] += 1
        place_sites(system)
        if approach(x_s3, motion.listed_s3) > numbers[SKIN]:
            if not renew_lists(grid, x_s3, system.groups, system.i_p, system.j_p, system.image_p):
                return FULL
            _copy(motion.listed_s3, x_s3)
        _predict_charges(system.charges, motion.charges_3n)
        numbers[ENERGY] = call_kernel(evaluate, (system, t + 1 == len(noise_tk), variable(False)))
        if not abs(numbers[ENERGY]) < math.inf:
            return UNSTABLE
        reduce_gradient(frame, x_s3, system.gradient_n3, g)
        for k in range(len(v)):
            v[k] -= half * g[k] * motion.lightness[k]
    return DONE


@helper
def _copy(target_n3: Floats, source_n3: Floats) -> None:
    target, source = flat(target_n3), flat(source_n3)
    for k in range(target_n3.size):
        target[k] = source[k]
