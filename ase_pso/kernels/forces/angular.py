"""Terms that are sums over triplets, for both the calculator and the Jacobian of a fit.

These terms use a full neighbour list, in which each entry is the vector from an atom to one of its
neighbours. Two entries of the same atom make a triplet. Triplets are generated as they are needed,
because a stored list would be far larger and could not follow a fitted cutoff.

A ``Plan`` lists the passes over the neighbour list. A three-body term is one TRIPLETS pass. A
bond-order term is CLEAR, a ZETA pass for each element, BOND, and a ZETA_SLOPES pass for each
element. An angular embedding has the same passes, but with one ζ for each atom in place of each
bond. The calculator asks for one column, the plain value. The columns that a fit asks for are
described in ``kernels.jacobian.columns``.
"""

import math
from typing import NamedTuple

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.multipoles import Multipoles
from ase_pso.kernels.moments.forces import Expansions
from ase_pso.kernels.runtime.calling import BLOCK, NO_DENSITY, call_formula, first_column
from ase_pso.kernels.runtime.jit import helper, variable
from ase_pso.kernels.runtime.records import by_reference
from ase_pso.kernels.runtime.simd import (
    SimdVector,
    flat,
    four_zeros,
    load_four,
    store,
    summed,
    with_fourth,
)

TRIPLETS, CLEAR, ZETA, BOND, ZETA_SLOPES = range(5)
# The entries of a pass. FIRST and SECOND are neighbour lists; COUNT is the number of columns.
KIND, ADDRESS, OFFSET, FIRST, SECOND, COUNT, BY_ATOM = range(7)
ALONE = -1  # as SECOND: the formula sees one neighbour only
# The output row at which the columns start, for a formula of a triplet and for one of r and ζ.
TRIPLET_ROW, BOND_ROW = first_column(3), first_column(2)


@by_reference
class FullNeighborList(NamedTuple):
    """Full neighbour lists, stored one after another and each sorted by the central atom."""

    start_ln: Ints  # for each list, where each atom's neighbours start, and where the last end
    i_a: Ints
    j_a: Ints
    vector_a4: Floats  # the direction, then the length


@by_reference
class Plan(NamedTuple):
    """The sequence of passes over the neighbour lists that evaluates the angular terms."""

    passes: Ints
    column_sk: Ints  # for each pass, where its columns belong
    # For ZETA_SLOPES: the column of z's formula for each of these, or 0 if it has none.
    place_sk: Ints


@by_reference
class Workspace(NamedTuple):
    """The workspace of the angular terms, with their results, which are accumulated."""

    energy_cn: Floats
    # The gradient on each neighbour vector: three components, of which only the part perpendicular
    # to that vector counts, and then dE/dr.
    pull_ca4: Floats
    zeta_ca: Floats  # ζ, then ∂F/∂ζ in its place
    slope_a: Floats  # ∂F/∂ζ of the whole energy
    cursor: Ints
    ends_3t: Ints  # of each triplet in a block: its two neighbour-list entries, and that of its ζ
    x: Floats  # (3, BLOCK): r₁, r₂ and cos θ of those triplets
    rows: Floats


@helper
def next_triplets(
    neighbours: FullNeighborList, step: Ints, cutoff: float, last: int, workspace: Workspace
) -> int:
    """Fill the workspace with the next block of triplets of a pass, and return how many there are.

    The first neighbour runs from ``workspace.cursor`` up to ``last``. Where both are from one list
    and belong to no bond, the second comes after the first, so that no triplet is counted twice.
    """
    v, x, start_n = neighbours.vector_a4, workspace.x, neighbours.start_ln[step[SECOND]]
    p, resume, count = workspace.cursor[0], workspace.cursor[1], variable(0)
    alone, ends = step[SECOND] == ALONE, workspace.ends_3t
    once = step[FIRST] == step[SECOND] and (step[KIND] == TRIPLETS or step[BY_ATOM] != 0)
    while p < last:
        if v[p, 3] < cutoff:
            n = neighbours.i_a[p]
            first = p if alone else p + 1 if once else start_n[n]
            owner = n if step[BY_ATOM] else p
            for q in range(max(resume, first), p + 1 if alone else start_n[n + 1]):
                if count == BLOCK:
                    workspace.cursor[0], workspace.cursor[1] = p, q
                    return count
                ends[0, count], ends[1, count], ends[2, count] = p, q, owner
                x[0, count], x[1, count] = v[p, 3], v[q, 3]
                x[2, count] = v[p, 0] * v[q, 0] + v[p, 1] * v[q, 1] + v[p, 2] * v[q, 2]
                count += (v[q, 3] < cutoff) & ((q != p) | alone)
        p, resume = p + 1, 0
    workspace.cursor[0], workspace.cursor[1] = p, 0
    return count


@helper
def run_plan(
    plan: Plan,
    parameters: Floats,
    cutoff_s: Floats,
    neighbours: FullNeighborList,
    workspace: Workspace,
    slopes: bool,
) -> None:
    """Evaluate the angular terms by running each pass of the plan.

    The energies are added to ``workspace.energy_cn``. With ``slopes``, the gradient is added to
    ``workspace.pull_ca4``.
    """
    for s, step in enumerate(plan.passes):
        first, last = neighbours.start_ln[step[FIRST], 0], neighbours.start_ln[step[FIRST], -1]
        kind, columns = step[KIND], plan.column_sk[s, : step[COUNT]]
        if step[BY_ATOM] and kind in (CLEAR, BOND):
            first, last = 0, workspace.energy_cn.shape[1]
        if kind == CLEAR:
            for c in columns:
                workspace.zeta_ca[c, first:last] = 0.0
            workspace.zeta_ca[0, first:last] = 0.0
        elif kind == BOND:
            entries = first, last
            _bonds(step, entries, parameters, columns, cutoff_s[s], neighbours, workspace, slopes)
        elif slopes or kind != ZETA_SLOPES:
            workspace.cursor[0], workspace.cursor[1] = first, 0
            while workspace.cursor[0] < last:
                count = next_triplets(neighbours, step, cutoff_s[s], last, workspace)
                call_formula(
                    step[ADDRESS], workspace.x, count, parameters[step[OFFSET] :], workspace.rows
                )
                for k, c in enumerate(columns):
                    _add_triplets(
                        kind, k, c, plan.place_sk[s, k], count, neighbours, workspace, slopes
                    )


@helper
def _add_triplets(
    kind: int,
    k: int,
    c: int,
    formula_column: int,
    count: int,
    neighbours: FullNeighborList,
    workspace: Workspace,
    slopes: bool,
) -> None:
    """Add column k of a block of triplets to column c of the results."""
    rows, v, ends = workspace.rows, neighbours.vector_a4, workspace.ends_3t
    p_t, q_t, owner_t = flat(ends[0]), flat(ends[1]), flat(ends[2])
    row, gradient_a4 = TRIPLET_ROW + 4 * k, workspace.pull_ca4[c]
    if kind != ZETA_SLOPES:
        total, run = workspace.zeta_ca[c] if kind == ZETA else workspace.energy_cn[c], 0.0
        for t in range(count):
            run += rows[row, t]
            if t + 1 == count or p_t[t + 1] != p_t[t]:
                total[owner_t[t] if kind == ZETA else neighbours.i_a[p_t[t]]] += run
                run = 0.0
        if kind == ZETA or not slopes:
            return
    # For a bond order, the slopes of this column are (∂F/∂ζ)_c·∇z + ∂F/∂ζ·∇z_c.
    plain = flat(rows[TRIPLET_ROW if kind == ZETA_SLOPES else row])
    changed, t = flat(rows[TRIPLET_ROW + 4 * formula_column]), 0
    while t < count:
        p, own, along, a, b = p_t[t], four_zeros(), 0.0, 1.0, 0.0
        if kind == ZETA_SLOPES:
            a = workspace.zeta_ca[c, owner_t[t]]
            b = workspace.slope_a[owner_t[t]] if formula_column else 0.0
        first = load_four(v, 4 * p)
        while t < count and p_t[t] == p:
            by_r1, by_r2 = a * plain[BLOCK + t], a * plain[2 * BLOCK + t]
            bend, at = a * plain[3 * BLOCK + t], 4 * q_t[t]
            if b != 0.0:
                by_r1, by_r2 = by_r1 + b * changed[BLOCK + t], by_r2 + b * changed[2 * BLOCK + t]
                bend += b * changed[3 * BLOCK + t]
            store(gradient_a4, at, load_four(gradient_a4, at) + with_fourth(bend * first, by_r2))
            own, along, t = own + bend * load_four(v, at), along + by_r1, t + 1
        store(gradient_a4, 4 * p, load_four(gradient_a4, 4 * p) + with_fourth(own, along))


@helper
def _bonds(
    step: Ints,
    entries: tuple[int, int],
    parameters: Floats,
    columns: Ints,
    cutoff: float,
    neighbours: FullNeighborList,
    workspace: Workspace,
    slopes: bool,
) -> None:
    """Add the energies F(r, ζ), and overwrite the columns of ζ with those of ∂F/∂ζ.

    The entries are bonds, or else atoms, which have no r and no energy unless they have a ζ.
    """
    rows, x, a_t, by_atom = workspace.rows, workspace.x, workspace.ends_3t[0], step[BY_ATOM] != 0
    a, last = entries
    while a < last:
        count = variable(0)
        while a < last and count < BLOCK:
            zeta, r = workspace.zeta_ca[0, a], 1.0 if by_atom else neighbours.vector_a4[a, 3]
            a_t[count], x[0, count], x[1, count] = a, r, zeta if zeta != 0.0 else NO_DENSITY
            count, a = count + (zeta != 0.0 if by_atom else r < cutoff), a + 1
        call_formula(step[ADDRESS], x, count, parameters[step[OFFSET] :], rows)
        # Rows 0 to 4 hold the derivatives of F by r, ζ, rr, rζ and ζζ.
        for k, c in enumerate(columns):
            row = BOND_ROW + 3 * k
            for t in range(count):
                entry = a_t[t]
                energy, by_r, by_zeta = rows[row, t], rows[row + 1, t], rows[row + 2, t]
                change = workspace.zeta_ca[c, entry] if c else 0.0
                if change != 0.0:
                    energy += rows[1, t] * change
                    by_r, by_zeta = by_r + rows[3, t] * change, by_zeta + rows[4, t] * change
                workspace.energy_cn[c, entry if by_atom else neighbours.i_a[entry]] += energy
                if slopes:
                    if not by_atom:
                        workspace.pull_ca4[c, entry, 3] += by_r
                    workspace.zeta_ca[c, entry], workspace.slope_a[entry] = by_zeta, rows[1, t]


@helper
def spread(
    neighbours: FullNeighborList,
    gradient_a4: Floats,
    gradient_n3: Floats,
    frame_n: Ints,
    virial_f6: Floats,
) -> None:
    """Convert the gradient on the neighbour vectors into the gradient on the atoms.

    The virial is added too, unless ``virial_f6`` is empty.
    """
    v = neighbours.vector_a4
    for a in range(neighbours.start_ln[-1, -1]):
        x, y, z, along = gradient_a4[a, 0], gradient_a4[a, 1], gradient_a4[a, 2], gradient_a4[a, 3]
        if x == 0.0 and y == 0.0 and z == 0.0 and along == 0.0:
            continue
        gradient_a4[a, 0] = gradient_a4[a, 1] = gradient_a4[a, 2] = gradient_a4[a, 3] = 0.0
        r, i, j = v[a, 3], neighbours.i_a[a], neighbours.j_a[a]
        inverse = 1.0 / r
        along -= inverse * (x * v[a, 0] + y * v[a, 1] + z * v[a, 2])
        g = (
            inverse * x + along * v[a, 0],
            inverse * y + along * v[a, 1],
            inverse * z + along * v[a, 2],
        )
        for k in range(3):
            gradient_n3[j, k] += g[k]
            gradient_n3[i, k] -= g[k]
        if len(virial_f6):
            total = virial_f6[frame_n[i]]
            for k in range(3):
                b, c = (k + 1) % 3, (k + 2) % 3
                total[k] += r * v[a, k] * g[k]
                total[3 + k] += 0.5 * r * (v[a, b] * g[c] + v[a, c] * g[b])


@by_reference
class Angular(NamedTuple):
    """The angular terms of one structure, as a part of ``forces.System``."""

    plan: Plan | None
    reach_s: Floats
    lists: Ints  # rows (group of pairs, whether i is a central atom, whether j is one)
    reach_l: Floats
    groups_tg2: Ints  # the groups of pairs, as each thread has listed them
    centres: Ints  # (first, last) of the central atoms that these lists cover
    found_p: Ints  # workspace for the pairs within the cutoff
    neighbors: FullNeighborList
    workspace: Workspace
    expansions: Expansions | None
    multipoles: Multipoles | None


@helper
def list_neighbors(
    angular: Angular, ends: tuple[Ints, Ints], image_p: Ints, image_k4: Floats, x_n4: Floats
) -> None:
    """Build the full neighbour lists from the pairs within the cutoff, by a counting sort."""
    neighbours, near_p, total = angular.neighbors, angular.found_p, variable(0)
    low, high = angular.centres[0], angular.centres[1]
    for list_index, (group, from_i, from_j) in enumerate(angular.lists):
        start_n, limit, count = (
            neighbours.start_ln[list_index],
            angular.reach_l[list_index] ** 2,
            variable(0),
        )
        for groups in angular.groups_tg2:
            for p in range(groups[group, 0], groups[group, 1]):
                i, j = ends[0][p], ends[1][p]
                if (low <= i < high) | (low <= j < high):
                    d = _vector(x_n4, i, j, image_k4, image_p[p])
                    near_p[count] = p
                    count += summed(d * d) < limit
        start_n[:] = 0
        for p in near_p[:count]:
            i, j = ends[0][p], ends[1][p]
            start_n[i] += from_i * (low <= i < high)
            start_n[j] += from_j * (low <= j < high)
        for n in range(len(start_n)):  # each count becomes an end index, to fill backwards
            total += start_n[n]
            start_n[n] = total
        for p in near_p[:count]:
            i, j = ends[0][p], ends[1][p]
            d = _vector(x_n4, i, j, image_k4, image_p[p])
            r = math.sqrt(summed(d * d))
            unit = (1.0 / r) * d
            if from_i and low <= i < high:
                start_n[i] -= 1
                _put_arm(neighbours, start_n[i], i, j, with_fourth(unit, r))
            if from_j and low <= j < high:
                start_n[j] -= 1
                _put_arm(neighbours, start_n[j], j, i, with_fourth(-1.0 * unit, r))


@helper
def _vector(x_n4: Floats, i: int, j: int, image_k4: Floats, image: int) -> SimdVector:
    return load_four(x_n4, 4 * j) - load_four(x_n4, 4 * i) + load_four(image_k4, 4 * image)


@helper
def _put_arm(neighbours: FullNeighborList, a: int, i: int, j: int, vector: SimdVector) -> None:
    flat(neighbours.i_a)[a], flat(neighbours.j_a)[a] = i, j
    store(neighbours.vector_a4, 4 * a, vector)
