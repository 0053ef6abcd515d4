"""Second derivatives of a cluster's energy, and the removal of its free motions."""

import math

from ase_pso.arrays import Floats
from ase_pso.kernels.forces.evaluation import (
    System,
    add_vector,
    measure,
    place_sites,
    sum_densities,
)
from ase_pso.kernels.minimiser import inner
from ase_pso.kernels.runtime.calling import BLOCK, CURVATURE, NO_DENSITY, SLOPE, call_form
from ase_pso.kernels.runtime.jit import helper, kernel


@kernel
def site_hessian(
    system: System, hessian: Floats, rho_slope_kns: Floats, embedding_curvature_kn: Floats
) -> None:
    """Add the Hessian over all sites, ghosts too, as if each moved on its own.

    The forms must have been compiled to second order. ``system.gradient_n3`` gets the gradient on
    the sites. The part Σ F″·∇ρ ⊗ ∇ρ of the embeddings is left to the caller as a matrix product:
    this fills in ∇ρ and F″ for each embedding and atom.
    """
    system.gradient_n3[:] = 0.0
    place_sites(system)
    work, out = system.work, system.out
    r, slope, curvature = work[3], work[4], work[5]
    if len(system.embeddings):
        sum_densities(system)
    for k, form in enumerate(system.embeddings):
        for atom in system.embedded[form[2] : form[3]]:
            r[0] = system.densities[k, atom] if system.densities[k, atom] != 0.0 else NO_DENSITY
            call_form(form[0], r, 1, system.constants[form[1] :], out)
            system.densities[k, atom] = out[SLOPE, 0]
            embedding_curvature_kn[k, atom] = out[CURVATURE, 0]
    for group in range(len(system.groups)):
        for start in range(system.groups[group, 0], system.groups[group, 1], BLOCK):
            count = min(BLOCK, system.groups[group, 1] - start)
            measure(system, start, count)
            slope[:] = 0.0
            curvature[:] = 0.0
            for form in system.pair_forms:
                if form[2] == group:
                    call_form(form[0], r, count, system.constants[form[1] :], out)
                    for t in range(count):
                        slope[t] += out[SLOPE, t]
                        curvature[t] += out[CURVATURE, t]
            for form in system.density_forms:
                if form[2] == group:
                    call_form(form[0], r, count, system.constants[form[1] :], out)
                    _add_density(system, form[3], start, count, rho_slope_kns[form[3]])
            _add_pair_blocks(system, start, count, hessian)


@helper
def _add_density(
    system: System, embedding: int, start: int, count: int, rho_slope_ns: Floats
) -> None:
    """An atom that the embedding leaves out has F′ = F″ = 0, so both ends can be treated alike."""
    work, out = system.work, system.out
    for t in range(count):
        i, j = system.i_p[start + t], system.j_p[start + t]
        weight = system.densities[embedding, i] + system.densities[embedding, j]
        work[4, t] += weight * out[SLOPE, t]
        work[5, t] += weight * out[CURVATURE, t]
        for k in range(3):
            part = out[SLOPE, t] * work[k, t] / work[3, t]
            for atom in (i, j):
                rho_slope_ns[atom, 3 * j + k] += part
                rho_slope_ns[atom, 3 * i + k] -= part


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
                part = along * work[a, t] * work[b, t] + (across if a == b else 0.0)
                hessian[3 * i + a, 3 * i + b] += part
                hessian[3 * j + a, 3 * j + b] += part
                hessian[3 * i + a, 3 * j + b] -= part
                hessian[3 * j + a, 3 * i + b] -= part


@kernel
def lift_free_motions(
    hessian: Floats, scale: Floats, motions: Floats, work: Floats
) -> tuple[int, float]:
    """Turn H into P·S·H·S·P + c·(1 − P), where S = diag(scale) and P projects ``motions`` out.

    The rows of ``motions`` may depend on each other, as a linear cluster's rotations do. Returns
    how many do not, and c, which is the trace of S·H·S: above every true eigenvalue at a minimum.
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
