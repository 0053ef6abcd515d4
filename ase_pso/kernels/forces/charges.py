"""Charge equilibration: the charges that minimise χ·q + ½ q·J·q while each molecule stays neutral.

The unknowns are the charges of the ligands; a centre carries minus their sum. Conjugate gradients
find them, starting from whatever ``q_n`` holds.
"""

import math
from typing import NamedTuple

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.runtime.jit import helper
from ase_pso.kernels.runtime.records import by_reference

# The entries of Charges.numbers. CULPRIT is the atom where a solve diverged, or −1.
TOLERANCE, ITERATIONS, CULPRIT = range(3)
_MOST_ITERATIONS, _MOST_CHARGE = 500, 5.0


@by_reference
class Charges(NamedTuple):
    """The arrays for charge equilibration, as a part of ``forces.System``.

    J is the Coulomb coupling of two atoms, and J′ is its derivative by their distance.
    """

    forms: Ints  # for each group of pairs, (address, offset) of J; address 0 if it has none
    own_forms: Ints  # rows (address, offset, first, last), which index the pairs within molecules
    inside_i: Ints  # these start with the centre of each ligand
    inside_j: Ints  # and these with the ligands
    chi_n: Floats
    hardness_n: Floats
    pairs_2p: Floats  # J and J′
    own_2p: Floats  # J and J′/r
    dense_nn: Floats  # in a small cell, J summed over the images; otherwise empty
    q_n: Floats
    work_2n: Floats  # a trial charge, and the potential J·q
    work_4l: Floats
    numbers: Floats


@helper
def _apply(charges: Charges, groups: Ints, i_p: Ints, j_p: Ints, q_n: Floats) -> None:
    """Compute the electrostatic potential J·q, and store it in ``work_2n[1]``."""
    phi_n, coupling = charges.work_2n[1], charges.pairs_2p[0]
    for n in range(len(q_n)):
        phi_n[n] = charges.hardness_n[n] * q_n[n]
    for p in range(len(charges.inside_i)):
        i, j = charges.inside_i[p], charges.inside_j[p]
        phi_n[i] += charges.own_2p[0, p] * q_n[j]
        phi_n[j] += charges.own_2p[0, p] * q_n[i]
    for n, row in enumerate(charges.dense_nn):
        total = 0.0
        for m in range(len(row)):
            total += row[m] * q_n[m]
        phi_n[n] += total
    for group in range(0 if len(charges.dense_nn) else len(groups)):
        first, last = groups[group, 0], groups[group, 1]
        if charges.forms[group, 0] and last > first:
            group_i, group_j, coupling_p = i_p[first:last], j_p[first:last], coupling[first:last]
            i, total = group_i[0], 0.0
            q_i = q_n[i]
            for t in range(len(coupling_p)):
                if group_i[t] != i:
                    phi_n[i] += total
                    i, total = group_i[t], 0.0
                    q_i = q_n[i]
                total += coupling_p[t] * q_n[group_j[t]]
                phi_n[group_j[t]] += coupling_p[t] * q_i
            phi_n[i] += total


@helper
def _spread(charges: Charges, y_l: Floats, q_n: Floats) -> None:
    q_n[:] = 0.0
    for k in range(len(y_l)):
        q_n[charges.inside_j[k]] = y_l[k]
        q_n[charges.inside_i[k]] -= y_l[k]


@helper
def _fold_images(charges: Charges, groups: Ints, i_p: Ints, j_p: Ints) -> None:
    dense_nn = charges.dense_nn
    dense_nn[:] = 0.0
    for group in range(len(groups) if len(dense_nn) else 0):
        for p in range(groups[group, 0], groups[group, 1] if charges.forms[group, 0] else 0):
            dense_nn[i_p[p], j_p[p]] += charges.pairs_2p[0, p]
    for n in range(len(dense_nn)):
        for m in range(n + 1):
            dense_nn[n, m] = dense_nn[m, n] = dense_nn[n, m] + dense_nn[m, n]


@helper
def equilibrate(charges: Charges, groups: Ints, i_p: Ints, j_p: Ints) -> float:
    """Solve for the charges ``q_n``, given J. Return the energy, or NaN on divergence.

    ``work_2n[0]`` is left with the energy of each atom.
    """
    _fold_images(charges, groups, i_p, j_p)
    q_n, trial_n, phi_n = charges.q_n, charges.work_2n[0], charges.work_2n[1]
    work, centres, ligands = charges.work_4l, charges.inside_i, charges.inside_j
    y, residual, direction, softness = work[0], work[1], work[2], work[3]
    for k in range(len(y)):
        y[k], direction[k] = q_n[ligands[k]], 0.0
        hardness = charges.hardness_n[ligands[k]] + charges.hardness_n[centres[k]]
        softness[k] = 1.0 / (hardness - 2.0 * charges.own_2p[0, k])
    _spread(charges, y, q_n)
    _apply(charges, groups, i_p, j_p, q_n)
    for k in range(len(y)):
        i, j = centres[k], ligands[k]
        residual[k] = charges.chi_n[i] + phi_n[i] - charges.chi_n[j] - phi_n[j]
    before, converged = 1.0, False
    for iteration in range(_MOST_ITERATIONS):
        square = product = 0.0
        for k in range(len(y)):
            square += residual[k] ** 2
            product += residual[k] ** 2 * softness[k]
        charges.numbers[ITERATIONS] = iteration
        converged = square <= len(y) * charges.numbers[TOLERANCE] ** 2
        if converged:
            break
        for k in range(len(y)):
            direction[k] = softness[k] * residual[k] + product / before * direction[k]
        _spread(charges, direction, trial_n)
        _apply(charges, groups, i_p, j_p, trial_n)
        curvature, before = 0.0, product
        for k in range(len(y)):
            curvature += direction[k] * (phi_n[ligands[k]] - phi_n[centres[k]])
        if not curvature > 0.0:  # the energy has no minimum, but falls along this direction
            for k in range(len(y)):
                y[k] = direction[k]
            break
        for k in range(len(y)):
            y[k] += product / curvature * direction[k]
            residual[k] -= product / curvature * (phi_n[ligands[k]] - phi_n[centres[k]])

    # The energy is χ·q/2 at the minimum. The residual term makes it correct to second order near
    # the minimum.
    _spread(charges, y, q_n)
    trial_n[:] = 0.0
    energy, largest, culprit = 0.0, 0.0, 0
    for k in range(len(y)):
        i, j = centres[k], ligands[k]
        atom_energy = 0.25 * y[k] * (charges.chi_n[j] - charges.chi_n[i] - residual[k])
        trial_n[i], trial_n[j], energy = (
            trial_n[i] + atom_energy,
            atom_energy,
            energy + 2.0 * atom_energy,
        )
        if abs(y[k]) > largest:
            largest, culprit = abs(y[k]), int(j)
    if converged and largest < _MOST_CHARGE:
        charges.numbers[CULPRIT] = -1.0
        return energy
    charges.numbers[CULPRIT] = culprit
    q_n[:] = 0.0
    return math.nan
