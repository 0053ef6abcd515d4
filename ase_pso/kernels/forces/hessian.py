"""The Hessian of a cluster's energy, and the projection that removes its rigid motions."""

import math

from ase_pso.arrays import Floats
from ase_pso.kernels.forces.evaluation import sum_densities
from ase_pso.kernels.forces.pair_vectors import measure, pad_positions
from ase_pso.kernels.forces.sites import place_sites
from ase_pso.kernels.forces.system import System
from ase_pso.kernels.forces.vectors import add_vector
from ase_pso.kernels.minimiser import inner
from ase_pso.kernels.runtime.calling import BLOCK, CURVATURE, NO_DENSITY, SLOPE, call_formula
from ase_pso.kernels.runtime.jit import helper, kernel


@kernel
def site_hessian(
    system: System, hessian: Floats, rho_slope_kns: Floats, embedding_curvature_kn: Floats
) -> None:
    """Add the Hessian over all sites, treating virtual sites as if they moved independently.

    The formulas must have been compiled to second order. ``system.gradient_n3`` receives the
    gradient on the sites. The embedding contribution Σ F″·∇ρ ⊗ ∇ρ is left to the caller as a matrix
    product, for which this kernel fills in ∇ρ and F″ for each embedding and atom.
    """
    system.gradient_n3[:] = 0.0
    place_sites(system)
    pad_positions(system)
    work, out = system.work, system.out
    r, slope, curvature = work[3], work[4], work[5]
    if len(system.embeddings):
        sum_densities(system)
    for k, formula in enumerate(system.embeddings):
        for atom in system.embedded[formula[2] : formula[3]]:
            r[0] = system.densities[k, atom] if system.densities[k, atom] != 0.0 else NO_DENSITY
            call_formula(formula[0], r, 1, system.constants[formula[1] :], out)
            system.densities[k, atom] = out[SLOPE, 0]
            embedding_curvature_kn[k, atom] = out[CURVATURE, 0]
    for group in range(len(system.groups)):
        for start in range(system.groups[group, 0], system.groups[group, 1], BLOCK):
            count = min(BLOCK, system.groups[group, 1] - start)
            measure(system, start, count)
            slope[:] = 0.0
            curvature[:] = 0.0
            for formula in system.pair_formulas:
                if formula[2] == group:
                    call_formula(formula[0], r, count, system.constants[formula[1] :], out)
                    for t in range(count):
                        slope[t] += out[SLOPE, t]
                        curvature[t] += out[CURVATURE, t]
            for formula in system.density_formulas:
                if formula[2] == group:
                    call_formula(formula[0], r, count, system.constants[formula[1] :], out)
                    _add_density(system, formula[3], start, count, rho_slope_kns[formula[3]])
            _add_pair_blocks(system, start, count, hessian)


@helper
def _add_density(
    system: System, embedding: int, start: int, count: int, rho_slope_ns: Floats
) -> None:
    """Add the derivatives of one density function for a block of pairs.

    An atom that the embedding leaves out has F′ = F″ = 0, so both atoms of a pair can be treated
    alike.
    """
    work, out = system.work, system.out
    for t in range(count):
        i, j = system.i_p[start + t], system.j_p[start + t]
        weight = system.densities[embedding, i] + system.densities[embedding, j]
        work[4, t] += weight * out[SLOPE, t]
        work[5, t] += weight * out[CURVATURE, t]
        for k in range(3):
            derivative = out[SLOPE, t] * work[k, t] / work[3, t]
            for atom in (i, j):
                rho_slope_ns[atom, 3 * j + k] += derivative
                rho_slope_ns[atom, 3 * i + k] -= derivative


@helper
def _add_pair_blocks(system: System, start: int, count: int, hessian: Floats) -> None:
    work = system.work
    for t in range(count):
        i, j = system.i_p[start + t], system.j_p[start + t]
        across = work[4, t] / work[3, t]
        along = (work[5, t] - across) / work[3, t] ** 2
        x, y, z = across * work[0, t], across * work[1, t], across * work[2, t]
        add_vector(system.gradient_n3, j, x, y, z)
        add_vector(system.gradient_n3, i, -x, -y, -z)
        for a in range(3):
            for b in range(3):
                derivative = along * work[a, t] * work[b, t] + (across if a == b else 0.0)
                hessian[3 * i + a, 3 * i + b] += derivative
                hessian[3 * j + a, 3 * j + b] += derivative
                hessian[3 * i + a, 3 * j + b] -= derivative
                hessian[3 * j + a, 3 * i + b] -= derivative


@kernel
def lift_free_motions(
    hessian: Floats, scale: Floats, motions: Floats, work: Floats
) -> tuple[int, float]:
    """Project the rigid motions out of the Hessian, and give them a large eigenvalue.

    H becomes P·S·H·S·P + c·(1 − P), where S = diag(scale) and P projects ``motions`` out. The rows
    of ``motions`` may be linearly dependent, as the rotations of a linear cluster are. Returns the
    number of independent rows, and c. That is the trace of S·H·S, which at a minimum is above every
    true eigenvalue.
    """
    size, level, count = len(hessian), 0.0, 0
    for a in range(size):
        for b in range(size):
            hessian[a, b] *= scale[a] * scale[b]
        level += abs(hessian[a, a])
    level = level if level > 0.0 else 1.0
    longest = 0.0
    for k in range(len(motions)):
        longest += inner(motions[k], motions[k]) if k >= 3 else 0.0
    for k in range(len(motions)):
        for m in range(count):
            overlap = inner(motions[m], motions[k])
            for a in range(size):
                motions[k, a] -= overlap * motions[m, a]
        square = inner(motions[k], motions[k])
        if k < 3 or square > 1e-7 * longest + 1e-16:
            for a in range(size):
                motions[count, a] = motions[k, a] / math.sqrt(square)
            count += 1
    for m in range(count):  # H ← H − v·uᵀ − u·vᵀ, with u = H·v − ½·(vᵀ·H·v + c)·v
        v = motions[m]
        for a in range(size):
            work[a] = inner(hessian[a], v)
        half = 0.5 * (inner(work, v) + level)
        for a in range(size):
            work[a] -= half * v[a]
        for a in range(size):
            line, v_a, u_a = hessian[a], v[a], work[a]
            for b in range(size):
                line[b] -= v_a * work[b] + u_a * v[b]
    return count, level
