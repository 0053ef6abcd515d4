"""The Jacobian of the energies, gradients and virials of many frames, for a batch of candidates.

Each kernel adds the contribution of one term to the columns. Column 0 is the part of the prediction
that no linear variable multiplies. Column 1 + v is the derivative by variable v, which for a linear
variable is its basis function, as in a design matrix.
"""

import math
from typing import NamedTuple

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.angular import FullNeighborList, Plan, Workspace, run_plan, spread
from ase_pso.kernels.forces.evaluation import add_runs
from ase_pso.kernels.forces.sites import turn_axis
from ase_pso.kernels.forces.vectors import Vector, add_outer, add_vector
from ase_pso.kernels.runtime.calling import (
    BLOCK,
    CURVATURE,
    FIRST_COLUMN,
    NO_DENSITY,
    SLOPE,
    call_formula,
)
from ase_pso.kernels.runtime.jit import helper, kernel
from ase_pso.kernels.runtime.records import by_reference


@by_reference
class Call(NamedTuple):
    """A compiled formula, with its parameters for each candidate and its workspace."""

    address: int
    parameters_bk: Floats
    columns: Ints  # where each column of the formula belongs
    rows: Floats  # for the formula's output; zero where it writes none


@by_reference
class Pairs(NamedTuple):
    """The pairs of one group in some consecutive frames, ordered by frame."""

    i_p: Ints
    j_p: Ints
    frame_p: Ints
    r_p: Floats
    unit_3p: Floats


@by_reference
class Axes(NamedTuple):
    """The molecules that carry one virtual site. There are none for an end that is a real atom."""

    molecule_n: Ints  # of each centre atom
    members: Ints  # rows (number of ligands, centre, ligands...)
    unit_m3: Floats  # along the sum of the bonds
    length_m: Floats  # of that sum


@by_reference
class Columns(NamedTuple):
    """The Jacobian columns that the kernels add to. Arrays that the fit does not need are empty."""

    energy_bcf: Floats
    gradient_bcn3: Floats
    virial_bcf6: Floats
    work: Floats  # (5, BLOCK)


@helper
def multiply(out: Floats, a: Floats, b: Floats, count: int) -> None:
    """Multiply two arrays element by element.

    Each product has a loop of its own, because with more arrays LLVM gives up checking for overlap
    and does not vectorise.
    """
    for t in range(count):
        out[t] = a[t] * b[t]


@helper
def scatter(
    total_n3: Floats, i_p: Ints, j_p: Ints, gx: Floats, gy: Floats, gz: Floats, count: int
) -> None:
    """Add each pair's vector g to its atom j, and take it from its atom i."""
    i, x, y, z = i_p[0], 0.0, 0.0, 0.0
    for t in range(count):
        if i_p[t] != i:
            add_vector(total_n3, i, -x, -y, -z)
            i, x, y, z = i_p[t], 0.0, 0.0, 0.0
        a, b, c = gx[t], gy[t], gz[t]
        x, y, z = x + a, y + b, z + c
        add_vector(total_n3, j_p[t], a, b, c)
    add_vector(total_n3, i, -x, -y, -z)


@helper
def add_virial(
    total: Floats, dx: Floats, dy: Floats, dz: Floats, gx: Floats, gy: Floats, gz: Floats, n: int
) -> None:
    """Add the virial Σ d ⊗ g of n pairs whose gradient g is parallel to their vector d."""
    xx = yy = zz = yz = xz = xy = 0.0
    for t in range(n):
        xx, yy, zz = xx + dx[t] * gx[t], yy + dy[t] * gy[t], zz + dz[t] * gz[t]
        yz, xz, xy = yz + dy[t] * gz[t], xz + dx[t] * gz[t], xy + dx[t] * gy[t]
    for k, component in enumerate((xx, yy, zz, yz, xz, xy)):
        total[k] += component


@helper
def _add_slopes(
    pairs: Pairs, start: int, count: int, slope: Floats, out: Columns, b: int, c: int
) -> None:
    """Add the gradient and virial of a block of pairs, given dE/dr of each."""
    ux, uy, uz = pairs.unit_3p[0, start:], pairs.unit_3p[1, start:], pairs.unit_3p[2, start:]
    gx, gy, gz = out.work[0], out.work[1], out.work[2]
    for k in range(3):
        multiply(out.work[k], slope, pairs.unit_3p[k, start:], count)
    if out.gradient_bcn3.shape[2]:
        scatter(out.gradient_bcn3[b, c], pairs.i_p[start:], pairs.j_p[start:], gx, gy, gz, count)
    if out.virial_bcf6.shape[2]:
        r, frame_p = pairs.r_p[start:], pairs.frame_p[start:]
        for t in range(count):
            gx[t], gy[t], gz[t] = r[t] * gx[t], r[t] * gy[t], r[t] * gz[t]
        k = 0
        for t in range(1, count + 1):
            if t == count or frame_p[t] != frame_p[k]:
                total = out.virial_bcf6[b, c, frame_p[k]]
                add_virial(total, ux[k:], uy[k:], uz[k:], gx[k:], gy[k:], gz[k:], t - k)
                k = t


@helper
def _wants_slopes(out: Columns) -> bool:
    return bool(out.gradient_bcn3.shape[2] + out.virial_bcf6.shape[2] > 0)


@kernel
def add_pairs(formula: Call, pairs: Pairs, out: Columns) -> None:
    """Add a pair term whose distances are fixed."""
    rows = formula.rows
    for b in range(len(formula.parameters_bk)):
        parameters = formula.parameters_bk[b]
        for start in range(0, len(pairs.r_p), BLOCK):
            count = min(BLOCK, len(pairs.r_p) - start)
            call_formula(formula.address, pairs.r_p[start:], count, parameters, rows)
            for k, c in enumerate(formula.columns):
                row = FIRST_COLUMN + 2 * k
                add_runs(out.energy_bcf[b, c], pairs.frame_p[start:], rows[row], count)
                if _wants_slopes(out):
                    _add_slopes(pairs, start, count, rows[row + 1], out, b, c)


@kernel
def add_densities(
    formula: Call,
    pairs: Pairs,
    ends: tuple[bool, bool],
    rho_bcn: Floats,
    slope_bkp: Floats,
) -> None:
    """Add the density function ψ and its derivatives to the atoms at the chosen ends of each pair.

    Column 0 of ``rho_bcn`` receives ψ, and the others its derivatives. Unless it is empty,
    ``slope_bkp`` keeps the derivative by r of each column of the formula.
    """
    rows = formula.rows
    for b in range(len(formula.parameters_bk)):
        parameters = formula.parameters_bk[b]
        for start in range(0, len(pairs.r_p), BLOCK):
            count = min(BLOCK, len(pairs.r_p) - start)
            call_formula(formula.address, pairs.r_p[start:], count, parameters, rows)
            for k, c in enumerate(formula.columns):
                psi, rho_n, j_p = rows[FIRST_COLUMN + 2 * k], rho_bcn[b, c], pairs.j_p[start:]
                if ends[0]:
                    add_runs(rho_n, pairs.i_p[start:], psi, count)
                if ends[1]:
                    for t in range(count):
                        rho_n[j_p[t]] += psi[t]
                if slope_bkp.shape[2]:
                    kept, slope = slope_bkp[b, k, start:], rows[FIRST_COLUMN + 2 * k + 1]
                    for t in range(count):
                        kept[t] = slope[t]


@kernel
def add_embedding(
    formula: Call,
    atoms: Ints,
    frames: Ints,
    rho_bcn: Floats,
    slope_bn: Floats,
    out: Columns,
) -> None:
    """Add the energy columns of F(ρ), for ``atoms``, which lie in ``frames``.

    Afterwards ``slope_bn`` holds F′, and ``rho_bcn`` the columns of F′ in place of those of ρ.
    """
    rows = formula.rows
    rho, energy = out.work[0], out.work[1]
    for b in range(len(formula.parameters_bk)):
        parameters = formula.parameters_bk[b]
        for start in range(0, len(atoms), BLOCK):
            count = min(BLOCK, len(atoms) - start)
            for t in range(count):
                density = rho_bcn[b, 0, atoms[start + t]]
                rho[t] = density if density != 0.0 else NO_DENSITY
            call_formula(formula.address, rho, count, parameters, rows)
            atom_t, slope, curvature = atoms[start:], rows[SLOPE], rows[CURVATURE]
            for t in range(count):
                slope_bn[b, atom_t[t]] = slope[t]
            for k, c in enumerate(formula.columns):
                value, value_slope = rows[FIRST_COLUMN + 2 * k], rows[FIRST_COLUMN + 2 * k + 1]
                rho_n = rho_bcn[b, c]
                for t in range(count):
                    change = rho_n[atom_t[t]] if c else 0.0
                    energy[t] = value[t] + slope[t] * change
                    rho_n[atom_t[t]] = value_slope[t] + curvature[t] * change
                add_runs(out.energy_bcf[b, c], frames[start:], energy, count)


@kernel
def add_density_slopes(
    columns: Ints,
    psi_columns: Ints,
    pairs: Pairs,
    slope_bkp: Floats,
    column_bcn: Floats,
    slope_bn: Floats,
    out: Columns,
) -> None:
    """Add the gradient and virial columns of an embedding term, whose dE/dr is (F′ᵢ + F′ⱼ)·ψ′.

    This uses the results of ``add_densities`` and ``add_embedding``. For each of ``columns``,
    ``psi_columns`` has the matching column of ψ's formula, or 0 if ψ does not depend on it.
    """
    slope = out.work[3]
    for b in range(len(slope_bkp)):
        for start in range(0, len(pairs.r_p), BLOCK):
            count = min(BLOCK, len(pairs.r_p) - start)
            i_p, j_p = pairs.i_p[start:], pairs.j_p[start:]
            for k, c in enumerate(columns):
                weight_n, psi = column_bcn[b, c], slope_bkp[b, 0, start:]
                for t in range(count):
                    slope[t] = (weight_n[i_p[t]] + weight_n[j_p[t]]) * psi[t]
                if psi_columns[k]:
                    weight_n, psi = slope_bn[b], slope_bkp[b, psi_columns[k], start:]
                    for t in range(count):
                        slope[t] += (weight_n[i_p[t]] + weight_n[j_p[t]]) * psi[t]
                _add_slopes(pairs, start, count, slope, out, b, c)


@kernel
def add_angular_terms(
    plan: Plan,
    parameters_bk: Floats,
    cutoff_bs: Floats,
    used: Ints,
    neighbours: FullNeighborList,
    frame_n: Ints,
    workspace: Workspace,
    out: Columns,
) -> None:
    """Add all three-body and bond-order terms, which feed the columns ``used``."""
    slopes = _wants_slopes(out)
    for b in range(len(parameters_bk)):
        run_plan(plan, parameters_bk[b], cutoff_bs[b], neighbours, workspace, slopes)
        for c in used:
            add_runs(out.energy_bcf[b, c], frame_n, workspace.energy_cn[c], len(frame_n))
            workspace.energy_cn[c, :] = 0.0
            if slopes:
                gradient_a4 = workspace.pull_ca4[c]
                spread(
                    neighbours, gradient_a4, out.gradient_bcn3[b, c], frame_n, out.virial_bcf6[b, c]
                )


@kernel
def constant_columns(formula: Call, limit: float, z_bc: Floats) -> None:
    """Store in ``z_bc`` the columns of a formula that depends on parameters alone.

    An example is the distance of a virtual site from its centre atom.
    """
    rows = formula.rows
    for b in range(len(formula.parameters_bk)):
        parameters = formula.parameters_bk[b]
        call_formula(formula.address, parameters, 1, parameters, rows)
        for k, c in enumerate(formula.columns):
            z_bc[b, c] = rows[FIRST_COLUMN + 2 * k, 0]
        if abs(z_bc[b, 0]) > limit:  # the neighbour lists cover no virtual site beyond this limit
            z_bc[b, 0] = math.nan


@kernel
def add_site_pairs(
    formula: Call,
    pairs: Pairs,
    axes: tuple[Axes, Axes],
    axis_23p: Floats,
    z_2bc: Floats,
    out: Columns,
) -> None:
    """Add a pair term with a virtual site at one or both ends, which moves with the parameters.

    ``pairs`` holds the vectors between the centre atoms. The vector between the sites is that plus
    Σ z·axis over both ends. The molecule's axis is negated at the first end, and is zero for a real
    atom.
    """
    rows = formula.rows
    work = out.work
    ux, uy, uz, r, total = work[0], work[1], work[2], work[3], work[4]
    for b in range(len(formula.parameters_bk)):
        parameters = formula.parameters_bk[b]
        for start in range(0, len(pairs.r_p), BLOCK):
            count = min(BLOCK, len(pairs.r_p) - start)
            _place_sites(pairs, axis_23p, z_2bc[0, b, 0], z_2bc[1, b, 0], start, count, work)
            call_formula(formula.address, r, count, parameters, rows)
            for k, c in enumerate(formula.columns):
                row = FIRST_COLUMN + 2 * k
                moves = (z_2bc[0, b, c], z_2bc[1, b, c]) if c else (0.0, 0.0)
                if moves[0] == 0.0 and moves[1] == 0.0 and not _wants_slopes(out):
                    add_runs(out.energy_bcf[b, c], pairs.frame_p[start:], rows[row], count)
                    continue
                for t in range(count):
                    p = start + t
                    u = (ux[t], uy[t], uz[t])
                    move = _mix(moves[0], _at(axis_23p[0], p), moves[1], _at(axis_23p[1], p))
                    along = u[0] * move[0] + u[1] * move[1] + u[2] * move[2]
                    total[t] = rows[row, t] + rows[SLOPE, t] * along
                    if _wants_slopes(out):
                        turning = rows[SLOPE, t] / r[t]
                        stretching = rows[row + 1, t] + (rows[CURVATURE, t] - turning) * along
                        g = _mix(stretching, u, turning, move)
                        whole = _mix(rows[SLOPE, t], u, 0.0, u)
                        _spread(pairs, p, axes, z_2bc, moves, g, whole, out, b, c)
                add_runs(out.energy_bcf[b, c], pairs.frame_p[start:], total, count)


@helper
def _at(array_3p: Floats, p: int) -> Vector:
    return array_3p[0, p], array_3p[1, p], array_3p[2, p]


@helper
def _mix(a: float, u: Vector, b: float, v: Vector) -> Vector:
    return a * u[0] + b * v[0], a * u[1] + b * v[1], a * u[2] + b * v[2]


@helper
def _place_sites(
    pairs: Pairs, axis_23p: Floats, z0: float, z1: float, start: int, count: int, work: Floats
) -> None:
    """Put the directions between sites into work[0:3], and their distances into work[3]."""
    centres = pairs.r_p[start:]
    for k in range(3):
        d, unit = work[k], pairs.unit_3p[k, start:]
        first, second = axis_23p[0, k, start:], axis_23p[1, k, start:]
        for t in range(count):
            d[t] = centres[t] * unit[t] + z0 * first[t] + z1 * second[t]
    dx, dy, dz, r = work[0], work[1], work[2], work[3]
    for t in range(count):
        r[t] = math.sqrt(dx[t] * dx[t] + dy[t] * dy[t] + dz[t] * dz[t])
        inverse = 1.0 / r[t]
        dx[t], dy[t], dz[t] = dx[t] * inverse, dy[t] * inverse, dz[t] * inverse


@helper
def _spread(
    pairs: Pairs,
    p: int,
    axes: tuple[Axes, Axes],
    z_2bc: Floats,
    moves: tuple[float, float],
    g: Vector,
    whole: Vector,
    out: Columns,
    b: int,
    c: int,
) -> None:
    """Transfer one column of the gradient on a pair's vector to the real atoms.

    ``whole`` is that gradient, and ``g`` is the column.
    """
    gradient_n3, atoms = out.gradient_bcn3[b, c], (pairs.i_p[p], pairs.j_p[p])
    for end in range(2):
        sign, end_axes = 2.0 * end - 1.0, axes[end]
        add_vector(gradient_n3, atoms[end], sign * g[0], sign * g[1], sign * g[2])
        if len(end_axes.members):
            m = end_axes.molecule_n[atoms[end]]
            u, length = _at(end_axes.unit_m3.T, m), end_axes.length_m[m]
            on_axis = _mix(z_2bc[end, b, 0], g, moves[end], whole)
            on_bonds = turn_axis(gradient_n3, end_axes.members[m], u, sign / length, on_axis)
            if out.virial_bcf6.shape[2]:
                bonds = _mix(length, u, 0.0, u)
                add_outer(out.virial_bcf6[b, c, pairs.frame_p[p]], bonds, on_bonds)
    if out.virial_bcf6.shape[2]:
        unit = _at(pairs.unit_3p, p)
        add_outer(out.virial_bcf6[b, c, pairs.frame_p[p]], _mix(pairs.r_p[p], unit, 0.0, unit), g)
