"""Energy, gradient and virial of one structure, for any sum of terms."""

import math
from typing import NamedTuple

from ase_pso.arrays import Bools, Floats, Ints
from ase_pso.kernels.forces.angular import Angular, FullNeighborList, Plan, list_neighbors, run_plan
from ase_pso.kernels.forces.charges import Charges, equilibrate
from ase_pso.kernels.forces.multipoles import add_multipoles
from ase_pso.kernels.forces.nonbonded import (
    VALUES,
    NonBondedPairs,
    add_listed_pairs,
    add_near_pairs,
)
from ase_pso.kernels.forces.valence import add_valence
from ase_pso.kernels.forces.vectors import Vector, add_outer, add_vector, between
from ase_pso.kernels.moments.forces import add_expansions
from ase_pso.kernels.runtime.calling import BLOCK, NO_DENSITY, SLOPE, VALUE, call_formula
from ase_pso.kernels.runtime.jit import helper, kernel, variable
from ase_pso.kernels.runtime.records import by_reference
from ase_pso.kernels.runtime.simd import (
    LANES,
    SimdVector,
    filled,
    flat,
    four_zeros,
    leading,
    load,
    load_four,
    square_root,
    store,
    summed,
    transposed,
    with_fourth,
)


@by_reference
class Molecular(NamedTuple):
    """The valence sums and the non-bonded term of a force field, for one structure."""

    formulas: Ints  # as ``add_valence`` takes them
    chain_t4: Ints
    work: Floats
    pairs: NonBondedPairs


@by_reference
class System(NamedTuple):
    """A potential and a neighbour list as flat arrays, with the workspace to evaluate them.

    Virtual sites follow the real atoms in ``x_n3``, ``gradient_n3`` and ``energy_n``. In the
    tables, ``address`` is that of a compiled formula, whose parameters start at
    ``constants[offset]``. The formula acts on the pairs from ``first`` up to ``last``.
    """

    constants: Floats
    groups: Ints  # rows (first, last)
    acts_g: Bools  # whether any function of one distance acts on a group
    pair_formulas: Ints  # rows (address, offset, group)
    # rows (address, offset, group, embedding, adds to i, adds to j, where it starts in `slopes`)
    density_formulas: Ints
    embeddings: Ints  # rows (address, offset, first, last), which index `embedded`
    embedded: Ints  # atoms
    site_rows: Ints  # rows (number of ligands, centre, ligands...)
    site_distances: Floats
    i_p: Ints
    j_p: Ints
    image_p: Ints  # rows of `images`
    images: Floats  # lattice vectors
    # In the complete list of a small cluster, j counts up while i stays. This array says for how
    # many more pairs that holds, so that such runs can use SIMD vectors. It is empty for other
    # lists.
    run_p: Ints
    columns: Floats  # for the runs: x, y and z of the positions, then of the gradient
    # The positions, the lattice vectors and the gradient, with a fourth number
    # that lets one instruction move a whole row.
    x_n4: Floats
    image_k4: Floats
    gradient_n4: Floats
    vector_t4: Floats  # those of a block of pairs
    x_n3: Floats
    gradient_n3: Floats
    energy_n: Floats
    virial: Floats  # ∂E/∂strain, in Voigt order
    densities: Floats  # ρ for each embedding and atom, then F′(ρ) in its place
    slopes: Floats  # ψ′ of each pair
    floor_g: Floats  # distances below this are recorded in `least_g`; 0 turns that check off
    least_g: Floats
    extremes_k2: Floats  # the least and the greatest ρ of each embedding
    work: Floats  # (6, BLOCK + LANES)
    out: Floats  # (VALUE + 1, BLOCK)
    angular: Angular | None  # with None, Numba compiles none of that code
    charges: Charges | None
    molecular: Molecular | None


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
def pad_positions(system: System) -> None:
    """Copy the positions to where ``measure`` reads them, and zero the gradient beside them."""
    x_n3, columns = system.x_n3, system.columns
    if len(system.run_p):
        for k in range(3):
            for n in range(len(x_n3)):
                columns[k, n], columns[3 + k, n] = x_n3[n, k], 0.0
    _pad(system.x_n4, x_n3)
    _pad(system.image_k4, system.images)
    for n in range(len(x_n3)):
        store(system.gradient_n4, 4 * n, four_zeros())


@helper
def _pad(target_n4: Floats, source_n3: Floats) -> None:
    target, source = flat(target_n4), flat(source_n3)
    for n in range(len(source_n3)):
        target[4 * n], target[4 * n + 1] = source[3 * n], source[3 * n + 1]
        target[4 * n + 2] = source[3 * n + 2]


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
def collect_gradient(system: System) -> None:
    """Add to ``system.gradient_n3`` what the SIMD loops have summed in their own arrays."""
    columns, padded_n4 = system.columns, system.gradient_n4
    for n in range(len(system.x_n3)):
        x, y, z = padded_n4[n, 0], padded_n4[n, 1], padded_n4[n, 2]
        if len(system.run_p):
            x, y, z = x + columns[3, n], y + columns[4, n], z + columns[5, n]
        add_vector(system.gradient_n3, n, x, y, z)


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
    _spread_rows(system, angular.neighbors, pull_a4)
    for n, atom_energy in enumerate(workspace.energy_cn[0]):
        energy += atom_energy
        system.energy_n[n] += atom_energy if want_energies else 0.0
    return energy


@helper
def _spread_rows(system: System, neighbors: FullNeighborList, pull_a4: Floats) -> None:
    """Do what ``angular.spread`` does, for one structure and into the padded gradient."""
    v, total_n4, j_a = flat(neighbors.vector_a4), system.gradient_n4, flat(neighbors.j_a)
    by_x = by_y = by_z = four_zeros()  # the rows of the virial
    for start_n in neighbors.start_ln:
        for n in range(len(start_n) - 1):
            own = four_zeros()
            for a in range(start_n[n], start_n[n + 1]):
                unit, r = with_fourth(load_four(neighbors.vector_a4, 4 * a), 0.0), v[4 * a + 3]
                pull, along = load_four(pull_a4, 4 * a), flat(pull_a4)[4 * a + 3]
                store(pull_a4, 4 * a, four_zeros())
                times_r = pull + (r * along - summed(pull * unit)) * unit
                gradient, at = (1.0 / r) * times_r, 4 * j_a[a]
                store(total_n4, at, load_four(total_n4, at) + gradient)
                own, by_x = own + gradient, by_x + v[4 * a] * times_r
                by_y, by_z = by_y + v[4 * a + 1] * times_r, by_z + v[4 * a + 2] * times_r
            store(total_n4, 4 * n, load_four(total_n4, 4 * n) - own)
    rows = system.vector_t4
    store(rows, 0, by_x)
    store(rows, 4, by_y)
    store(rows, 8, by_z)
    for k in range(3):
        b, c = (k + 1) % 3, (k + 2) % 3
        system.virial[k] += rows[k, k]
        system.virial[3 + k] += 0.5 * (rows[b, c] + rows[c, b])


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
def measure(system: System, start: int, count: int) -> None:
    """Put the vectors of a block of pairs into work[0:3], and their lengths into work[3]."""
    x, work = system.x_n3, system.work
    i_p, j_p = system.i_p[start:], system.j_p[start:]
    dx, dy, dz, r = work[0], work[1], work[2], work[3]
    if len(system.run_p):
        t = 0
        while t < count:
            i, j, end = i_p[t], j_p[t] - t, t + system.run_p[start + t]
            end = end if end < count else count
            for at in range(t, end, LANES):
                store(dx, at, load(system.columns[0], j + at) - filled(x[i, 0]))
                store(dy, at, load(system.columns[1], j + at) - filled(x[i, 1]))
                store(dz, at, load(system.columns[2], j + at) - filled(x[i, 2]))
            t = end
        for t in range(0, count, LANES):
            a, b, c = load(dx, t), load(dy, t), load(dz, t)
            store(r, t, square_root(a * a + b * b + c * c))
        return
    last = start + count - 1
    for t in range(0, count, 4):
        p = start + t
        u, v, w = transposed(
            _vector(system, p, t),
            _vector(system, p + 1 if p + 1 < last else last, t + 1),
            _vector(system, p + 2 if p + 2 < last else last, t + 2),
            _vector(system, p + 3 if p + 3 < last else last, t + 3),
        )
        store(dx, t, u)
        store(dy, t, v)
        store(dz, t, w)
        store(r, t, square_root(u * u + v * v + w * w))


@helper
def _vector(system: System, p: int, t: int) -> SimdVector:
    """Return the vector of pair p, and keep it as that of place t in its block."""
    x_n4, i, j = system.x_n4, flat(system.i_p)[p], flat(system.j_p)[p]
    image = load_four(system.image_k4, 4 * flat(system.image_p)[p])
    vector = load_four(x_n4, 4 * j) - load_four(x_n4, 4 * i) + image
    store(system.vector_t4, 4 * t, vector)
    return vector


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
        _scatter_runs(system, start, count)
    else:
        _scatter_rows(system, start, count)
    if want_virial:
        xx = yy = zz = yz = xz = xy = 0.0
        for t in range(count):
            x, y = slope[t] * dx[t], slope[t] * dy[t]
            xx, yy, zz = xx + x * dx[t], yy + y * dy[t], zz + slope[t] * dz[t] * dz[t]
            yz, xz, xy = yz + y * dz[t], xz + x * dz[t], xy + x * dy[t]
        for k, component in enumerate((xx, yy, zz, yz, xz, xy)):
            system.virial[k] += component
    return energy


@helper
def _scatter_rows(system: System, start: int, count: int) -> None:
    """Add ``work[4]`` times each pair's vector to its atom j, and take it from its atom i."""
    i_p, j_p = flat(system.i_p[start:]), flat(system.j_p[start:])
    total_n4, factor, t = system.gradient_n4, flat(system.work[4]), 0
    while t < count:
        i, own = i_p[t], four_zeros()
        while t < count and i_p[t] == i:
            gradient, at = factor[t] * load_four(system.vector_t4, 4 * t), 4 * j_p[t]
            store(total_n4, at, load_four(total_n4, at) + gradient)
            own, t = own + gradient, t + 1
        store(total_n4, 4 * i, load_four(total_n4, 4 * i) - own)


@helper
def _scatter_runs(system: System, start: int, count: int) -> None:
    """Do what ``_scatter_rows`` does, for runs. The gradient on atom j goes to ``columns``."""
    columns, work, t = system.columns, system.work, 0
    while t < count:
        j, end = system.j_p[start + t] - t, t + system.run_p[start + t]
        end = end if end < count else count
        x = y = z = filled(0.0)
        for at in range(t, end, LANES):
            factor = load(work[4], at)
            x = x - _add_leading(columns[3], j + at, factor * load(work[0], at), end - at)
            y = y - _add_leading(columns[4], j + at, factor * load(work[1], at), end - at)
            z = z - _add_leading(columns[5], j + at, factor * load(work[2], at), end - at)
        add_vector(system.gradient_n3, system.i_p[start + t], summed(x), summed(y), summed(z))
        t = end


@helper
def _add_leading(total: Floats, at: int, values: SimdVector, count: int) -> SimdVector:
    """Add the first ``count`` elements of a SIMD vector to ``total[at:]``, and return them."""
    values = leading(values, count)
    store(total, at, load(total, at) + values)
    return values


@helper
def _axis(x_n3: Floats, site: Ints) -> tuple[Vector, float]:
    """Return the direction u and the length of s, the sum of a molecule's bonds."""
    x = y = z = 0.0
    for ligand in site[2 : 2 + site[0]]:
        x += x_n3[ligand, 0] - x_n3[site[1], 0]
        y += x_n3[ligand, 1] - x_n3[site[1], 1]
        z += x_n3[ligand, 2] - x_n3[site[1], 2]
    length = math.sqrt(x * x + y * y + z * z)
    return (x / length, y / length, z / length), length


@kernel
def put_sites(system: System) -> None:
    """Place the virtual sites. Unlike ``place_sites``, this can be called from Python."""
    place_sites(system)


@helper
def place_sites(system: System) -> None:
    """Place the virtual sites."""
    x_n3, real = system.x_n3, len(system.x_n3) - len(system.site_rows)
    for g, site in enumerate(system.site_rows):
        u, _ = _axis(x_n3, site)
        for k in range(3):
            x_n3[real + g, k] = x_n3[site[1], k] + system.site_distances[g] * u[k]


@helper
def spread_site_forces(system: System, want_energies: bool) -> None:
    """Transfer the gradient on each virtual site to the atoms that define its position.

    That position is G = centre + z·s/|s|, where s is the sum of the molecule's bond vectors.
    """
    total_n3, real = system.gradient_n3, len(system.x_n3) - len(system.site_rows)
    for g, site in enumerate(system.site_rows):
        u, length = _axis(system.x_n3, site)
        z = system.site_distances[g]
        x, y, w = total_n3[real + g, 0], total_n3[real + g, 1], total_n3[real + g, 2]
        along = x * u[0] + y * u[1] + w * u[2]
        add_vector(total_n3, site[1], x, y, w)
        turn_axis(total_n3, site, u, z / length, (x, y, w))
        # The pair virial assumed that the offset z·u stretches with the cell, but its length is
        # fixed.
        add_outer(system.virial, u, (-z * along * u[0], -z * along * u[1], -z * along * u[2]))
        if want_energies:
            system.energy_n[site[1]] += system.energy_n[real + g]


@helper
def turn_axis(total_n3: Floats, site: Ints, u: Vector, scale: float, g: Vector) -> Vector:
    """Add the gradient that comes from turning a molecule's axis u.

    Each ligand gets ``scale`` times the component of g perpendicular to u, and the centre gets the
    opposite.
    """
    along = g[0] * u[0] + g[1] * u[1] + g[2] * u[2]
    x, y = scale * (g[0] - along * u[0]), scale * (g[1] - along * u[1])
    z = scale * (g[2] - along * u[2])
    for ligand in site[2 : 2 + site[0]]:
        add_vector(total_n3, ligand, x, y, z)
        add_vector(total_n3, site[1], -x, -y, -z)
    return x, y, z
