"""Energy, gradient and virial of one structure, for any sum of terms."""

import math

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.angular import Angular, Plan, list_neighbors, run_plan
from ase_pso.kernels.forces.charges import Charges, equilibrate
from ase_pso.kernels.forces.multipoles import add_multipoles
from ase_pso.kernels.forces.nonbonded import (
    VALUES,
    add_listed_pairs,
    add_near_pairs,
)
from ase_pso.kernels.forces.pair_vectors import (
    collect_gradient,
    measure,
    pad_positions,
    scatter_rows,
    scatter_runs,
    spread_rows,
)
from ase_pso.kernels.forces.sites import place_sites, spread_site_forces
from ase_pso.kernels.forces.system import Molecular, System
from ase_pso.kernels.forces.valence import add_valence
from ase_pso.kernels.forces.vectors import add_outer, add_vector, between
from ase_pso.kernels.moments.forces import add_expansions
from ase_pso.kernels.runtime.calling import BLOCK, NO_DENSITY, SLOPE, VALUE, call_formula
from ase_pso.kernels.runtime.jit import helper, kernel, variable


@kernel
def evaluate(system: System, want_virial: bool, want_energies: bool) -> float:
    """Return the energy at ``system.x_n3``, and store its gradient in ``system``.

    The virial and the energies of the atoms are stored too if they are asked for.
    """
    place_sites(system)
    clear(system, want_energies)
    sum_densities(system)
    energy = embed(system, want_energies) + add_interactions(system, want_virial, want_energies)
    spread_site_forces(system, want_energies)
    return energy


@helper
def clear(system: System, want_energies: bool) -> None:
    system.gradient_n3[:] = 0.0
    system.virial[:] = 0.0
    if want_energies:
        system.energy_n[:] = 0.0
    system.least_g[:] = math.inf
    pad_positions(system)


@helper
def add_interactions(system: System, want_virial: bool, want_energies: bool) -> float:
    """Add the whole gradient, and return the energy without the embedding energy."""
    energy = _add_charges(system, system.charges, want_energies)
    for group in range(len(system.groups)):
        last = system.groups[group, 1] if system.acts_g[group] else 0
        for start in range(system.groups[group, 0], last, BLOCK):
            count = min(BLOCK, system.groups[group, 1] - start)
            energy += _pair_block(system, group, start, count, want_virial, want_energies)
    energy += add_angular(system, system.angular, want_energies)
    energy += _add_molecular(system, system.molecular, want_virial, want_energies)
    collect_gradient(system)
    return energy


@helper
def _add_molecular(
    system: System, molecular: Molecular | None, want_virial: bool, want_energies: bool
) -> float:
    """Add what acts along the bonds of a force field."""
    if molecular is None:
        return 0.0
    x_n3, gradient_n3, virial = system.x_n3, system.gradient_n3, system.virial[: 6 * want_virial]
    energy_n = system.energy_n[: len(x_n3) * want_energies]
    formulas, chain_t4, work = molecular.formulas, molecular.chain_t4, molecular.work
    energy = add_valence(
        formulas, chain_t4, system.constants, work, x_n3, gradient_n3, virial, energy_n
    )
    return energy + add_near_pairs(molecular.pairs, x_n3, gradient_n3, virial, energy_n)


@helper
def _add_non_bonded(
    system: System,
    molecular: Molecular | None,
    group: int,
    start: int,
    count: int,
    want_energies: bool,
) -> float:
    if molecular is None:
        return 0.0
    if group != molecular.pairs.group:
        return 0.0
    i_p, j_p, value = system.i_p[start:], system.j_p[start:], molecular.pairs.work[VALUES]
    energy = add_listed_pairs(molecular.pairs, i_p, j_p, system.work[3], count, system.work[4])
    for t in range(count if want_energies else 0):
        system.energy_n[i_p[t]] += 0.5 * value[t]
        system.energy_n[j_p[t]] += 0.5 * value[t]
    return energy


@helper
def add_angular(system: System, angular: Angular | None, want_energies: bool) -> float:
    if angular is None:
        return 0.0
    ends, workspace, energy = (system.i_p, system.j_p), angular.workspace, 0.0
    list_neighbors(angular, ends, system.image_p, system.image_k4, system.x_n4)
    workspace.energy_cn[:] = 0.0
    _add_triplets(system, angular, angular.plan)
    start_ln, vector_a4 = angular.neighbors.start_ln, angular.neighbors.vector_a4
    energy_n, pull_a4 = workspace.energy_cn[0], workspace.pull_ca4[0]
    add_expansions(angular.expansions, start_ln, vector_a4, energy_n, pull_a4)
    add_multipoles(angular.multipoles, system.constants, start_ln, vector_a4, energy_n, pull_a4)
    spread_rows(system, angular.neighbors, pull_a4)
    for n, atom_energy in enumerate(workspace.energy_cn[0]):
        energy += atom_energy
        system.energy_n[n] += atom_energy if want_energies else 0.0
    return energy


@helper
def _add_triplets(system: System, angular: Angular, plan: Plan | None) -> None:
    if plan is None:
        return
    neighbors, workspace = angular.neighbors, angular.workspace
    run_plan(plan, system.constants, angular.reach_s, neighbors, workspace, variable(True))


@helper
def _add_charges(system: System, charges: Charges | None, want_energies: bool) -> float:
    """Equilibrate the charges, add their intramolecular gradient, and return their energy."""
    if charges is None:
        return 0.0
    x_n3, r, out, intramolecular_2p = system.x_n3, system.work[3], system.out, charges.own_2p
    for group, formula in enumerate(charges.forms):
        for start in range(
            system.groups[group, 0], system.groups[group, 1] * (formula[0] != 0), BLOCK
        ):
            count = min(BLOCK, system.groups[group, 1] - start)
            measure(system, start, count)
            call_formula(formula[0], r, count, system.constants[formula[1] :], out)
            _copy(charges.pairs_2p[0, start:], out[VALUE], count)
            _copy(charges.pairs_2p[1, start:], out[SLOPE], count)
    for row in charges.own_forms:
        for start in range(row[2], row[3], BLOCK):
            count = min(BLOCK, row[3] - start)
            for t in range(count):
                d = between(x_n3, charges.inside_i[start + t], charges.inside_j[start + t])
                r[t] = math.sqrt(d[0] * d[0] + d[1] * d[1] + d[2] * d[2])
            call_formula(row[0], r, count, system.constants[row[1] :], out)
            for t in range(count):
                intramolecular_2p[0, start + t], intramolecular_2p[1, start + t] = (
                    out[VALUE, t],
                    out[SLOPE, t] / r[t],
                )
    energy = equilibrate(charges, system.groups, system.i_p, system.j_p)
    # The energy is stationary in the charges, so their change adds nothing to the gradient.
    for p in range(len(charges.inside_i)):
        i, j = charges.inside_i[p], charges.inside_j[p]
        d, pull = between(x_n3, i, j), charges.q_n[i] * charges.q_n[j] * intramolecular_2p[1, p]
        add_vector(system.gradient_n3, j, pull * d[0], pull * d[1], pull * d[2])
        add_vector(system.gradient_n3, i, -pull * d[0], -pull * d[1], -pull * d[2])
        add_outer(system.virial, d, (pull * d[0], pull * d[1], pull * d[2]))
    for n in range(len(charges.q_n) if want_energies else 0):
        system.energy_n[n] += charges.work_2n[0, n]
    return energy


@helper
def _add_charge_slopes(
    system: System, charges: Charges | None, group: int, start: int, count: int
) -> None:
    if charges is None:
        return
    if charges.forms[group, 0]:
        slope, coupling_slope, q_n = system.work[4], charges.pairs_2p[1, start:], charges.q_n
        i_p, j_p = system.i_p[start:], system.j_p[start:]
        for t in range(count):
            slope[t] += q_n[i_p[t]] * q_n[j_p[t]] * coupling_slope[t]


@helper
def _copy(target: Floats, source: Floats, count: int) -> None:
    for t in range(count):
        target[t] = source[t]


@helper
def sum_densities(system: System) -> None:
    system.densities[:] = 0.0
    psi, psi_slope = system.out[VALUE], system.out[SLOPE]
    for formula in system.density_formulas:
        first, last = system.groups[formula[2], 0], system.groups[formula[2], 1]
        rho_n = system.densities[formula[3]]
        for start in range(first, last, BLOCK):
            count = min(BLOCK, last - start)
            measure(system, start, count)
            call_formula(
                formula[0], system.work[3], count, system.constants[formula[1] :], system.out
            )
            _copy(system.slopes[formula[6] + start - first :], psi_slope, count)
            if formula[4]:
                add_runs(rho_n, system.i_p[start:], psi, count)
            if formula[5]:
                j_p = system.j_p[start:]
                for t in range(count):
                    rho_n[j_p[t]] += psi[t]


@helper
def add_runs(total: Floats, index: Ints, values: Floats, count: int) -> None:
    """Add ``values`` to ``total[index]``. This is fast where equal indices are consecutive."""
    current, run = index[0], 0.0
    for t in range(count):
        if index[t] != current:
            total[current] += run
            current, run = index[t], 0.0
        run += values[t]
    total[current] += run


@helper
def embed(system: System, want_energies: bool) -> float:
    energy = 0.0
    rho, out = system.work[3], system.out
    for k in range(len(system.embeddings)):
        formula, rho_n, least, most = system.embeddings[k], system.densities[k], math.inf, -math.inf
        for start in range(formula[2], formula[3], BLOCK):
            count = min(BLOCK, formula[3] - start)
            atoms = system.embedded[start:]
            for t in range(count):
                rho[t] = rho_n[atoms[t]] if rho_n[atoms[t]] != 0.0 else NO_DENSITY
                least, most = min(least, rho[t]), max(most, rho[t])
            call_formula(formula[0], rho, count, system.constants[formula[1] :], out)
            for t in range(count):
                energy += out[VALUE, t]
                rho_n[atoms[t]] = out[SLOPE, t]
                if want_energies:
                    system.energy_n[atoms[t]] += out[VALUE, t]
        system.extremes_k2[k, 0], system.extremes_k2[k, 1] = least, most
    return energy


@helper
def _pair_block(
    system: System, group: int, start: int, count: int, want_virial: bool, want_energies: bool
) -> float:
    """Add the gradient from a block of pairs, and return their pair energy."""
    measure(system, start, count)
    work, value, value_slope = system.work, system.out[VALUE], system.out[SLOPE]
    dx, dy, dz, r, slope = work[0], work[1], work[2], work[3], work[4]
    i_p, j_p = system.i_p[start:], system.j_p[start:]
    energy, floor, below = 0.0, system.floor_g[group], 0
    for t in range(count if floor else 0):
        below += r[t] < floor
    for t in range(count if below else 0):
        system.least_g[group] = min(system.least_g[group], r[t])
    for t in range(count):
        slope[t] = 0.0
    for formula in system.pair_formulas:
        if formula[2] == group:
            call_formula(formula[0], r, count, system.constants[formula[1] :], system.out)
            for t in range(count):
                energy += value[t]
                slope[t] += value_slope[t]
            if want_energies:
                for t in range(count):
                    system.energy_n[i_p[t]] += 0.5 * value[t]
                    system.energy_n[j_p[t]] += 0.5 * value[t]
    for formula in system.density_formulas:
        if formula[2] == group:
            # F′ is zero on atoms that this embedding leaves out, so both ends can be added.
            embedding_slope_n = system.densities[formula[3]]
            psi_slope = system.slopes[formula[6] + start - system.groups[group, 0] :]
            for t in range(count):
                slope[t] += psi_slope[t] * (embedding_slope_n[i_p[t]] + embedding_slope_n[j_p[t]])
    _add_charge_slopes(system, system.charges, group, start, count)
    energy += _add_non_bonded(system, system.molecular, group, start, count, want_energies)
    for t in range(count):
        slope[t] /= r[t]
    if len(system.run_p):
        scatter_runs(system, start, count)
    else:
        scatter_rows(system, start, count)
    if want_virial:
        xx = yy = zz = yz = xz = xy = 0.0
        for t in range(count):
            x, y = slope[t] * dx[t], slope[t] * dy[t]
            xx, yy, zz = xx + x * dx[t], yy + y * dy[t], zz + slope[t] * dz[t] * dz[t]
            yz, xz, xy = yz + y * dz[t], xz + x * dz[t], xy + x * dy[t]
        for k, component in enumerate((xx, yy, zz, yz, xz, xy)):
            system.virial[k] += component
    return energy
