"""Lennard-Jones and Coulomb between the atoms of a force field, whatever their types.

The parameters are gathered for each pair, so all pairs are in one list, and the cost does not grow
with the number of types.
"""

import math
from typing import NamedTuple

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.vectors import add_outer, add_vector, between, dot, scaled
from ase_pso.kernels.runtime.calling import BLOCK
from ase_pso.kernels.runtime.jit import helper
from ase_pso.kernels.runtime.records import by_reference
from ase_pso.kernels.runtime.simd import LANES, filled, flat, load, store

# The rows of NonBondedPairs.work. DIRECT multiplies 1/r, and PRODUCT the smooth part of that.
_PRODUCT, _DIRECT, _SIGMA, _DEPTH, _SMOOTH, _SMOOTH_SLOPE, _R, _SLOPE, VALUES, WORK_ROWS = range(10)
CUTOFF, TAPER, COULOMB_14, LENNARD_JONES_14 = range(4)


@by_reference
class NonBondedPairs(NamedTuple):
    """The parameters of a non-bonded term, and its pairs that the neighbour list lacks."""

    group: int  # that of the neighbour list; −1 if the potential has no such term
    atom_n3: Floats  # q·√k, σ/2 and 2·√ε
    numbers: Floats
    smooth: Floats  # erf(αr)/r as a polynomial in 2·(r/cutoff)² − 1, from the highest power down
    near_p3: Ints  # two atoms, and 1 for a 1–4 pair or 0 for an exclusion
    work: Floats


@helper
def _gather(pairs: NonBondedPairs, t: int, i: int, j: int, coulomb: float, lj: float) -> None:
    atom_n3, work = pairs.atom_n3, pairs.work
    work[_PRODUCT, t] = product = atom_n3[i, 0] * atom_n3[j, 0]
    work[_DIRECT, t] = coulomb * product
    work[_SIGMA, t] = atom_n3[i, 1] + atom_n3[j, 1]
    work[_DEPTH, t] = lj * atom_n3[i, 2] * atom_n3[j, 2]


@helper
def _smooth_part(pairs: NonBondedPairs, r: Floats, count: int) -> None:
    """Evaluate the polynomial and its slope by Horner's rule, which needs no table."""
    scale, work = 2.0 / pairs.numbers[CUTOFF] ** 2, pairs.work
    for at in range(0, count if len(pairs.smooth) else 0, LANES):
        x = load(r, at)
        u, value, slope = scale * x * x - filled(1.0), filled(0.0), filled(0.0)
        for coefficient in pairs.smooth:
            slope, value = slope * u + value, value * u + filled(coefficient)
        store(work[_SMOOTH], at, value)
        store(work[_SMOOTH_SLOPE], at, (2.0 * scale) * x * slope)


@helper
def _interact(pairs: NonBondedPairs, r: Floats, count: int) -> float:
    """Put the energies and slopes of the gathered pairs into their rows, and return their sum."""
    _smooth_part(pairs, r, count)
    work, cutoff, width = pairs.work, pairs.numbers[CUTOFF], pairs.numbers[TAPER]
    # With a constant stride, LLVM knows that the rows do not overlap, and vectorises the loop.
    rows, stride, energy = flat(work), BLOCK + LANES, 0.0
    for t in range(count):
        inverse = 1.0 / r[t]
        s = min(max((cutoff - r[t]) / width, 0.0), 1.0)
        taper = s * s * s * (10.0 + s * (6.0 * s - 15.0))
        taper_slope = -30.0 / width * (s * (1.0 - s)) ** 2
        power = (rows[_SIGMA * stride + t] * inverse) ** 6
        depth, product = rows[_DEPTH * stride + t] * power, rows[_PRODUCT * stride + t]
        well, direct = depth * (power - 1.0), rows[_DIRECT * stride + t] * inverse
        value = well * taper + direct - product * rows[_SMOOTH * stride + t]
        slope = (depth * (6.0 - 12.0 * power) * taper - direct) * inverse + well * taper_slope
        slope -= product * rows[_SMOOTH_SLOPE * stride + t]
        is_beyond = r[t] >= cutoff
        rows[VALUES * stride + t] = value = 0.0 if is_beyond else value
        rows[_SLOPE * stride + t] = 0.0 if is_beyond else slope
        energy += value
    return energy


@helper
def add_listed_pairs(
    pairs: NonBondedPairs, i_p: Ints, j_p: Ints, r: Floats, count: int, slope: Floats
) -> float:
    """Add dE/dr of a block of the neighbour list to ``slope``, and return its energy."""
    for t in range(count):
        _gather(pairs, t, i_p[t], j_p[t], 1.0, 1.0)
    energy, own = _interact(pairs, r, count), pairs.work[_SLOPE]
    for t in range(count):
        slope[t] += own[t]
    return energy


@helper
def add_near_pairs(
    pairs: NonBondedPairs, x_n3: Floats, gradient_n3: Floats, virial: Floats, energy_n: Floats
) -> float:
    """Add the scaled 1–4 pairs, and take off what a lattice sum has too much of the near pairs."""
    energy, work, numbers = 0.0, pairs.work, pairs.numbers
    for start in range(0, len(pairs.near_p3), BLOCK):
        near_p3 = pairs.near_p3[start : start + BLOCK]
        for t, (i, j, counts) in enumerate(near_p3):
            _gather(
                pairs, t, i, j, counts * numbers[COULOMB_14], counts * numbers[LENNARD_JONES_14]
            )
            work[_R, t] = math.sqrt(dot(between(x_n3, i, j), between(x_n3, i, j)))
        energy += _interact(pairs, work[_R], len(near_p3))
        for t, (i, j, _) in enumerate(near_p3):
            d = between(x_n3, i, j)
            g = scaled(work[_SLOPE, t] / work[_R, t], d)
            add_vector(gradient_n3, j, g[0], g[1], g[2])
            add_vector(gradient_n3, i, -g[0], -g[1], -g[2])
            if len(virial):
                add_outer(virial, d, g)
            if len(energy_n):
                energy_n[i] += 0.5 * work[VALUES, t]
                energy_n[j] += 0.5 * work[VALUES, t]
    return energy
