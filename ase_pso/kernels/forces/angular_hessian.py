"""Second derivatives of the terms that are sums over triplets."""

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.angular import (
    ADDRESS,
    BOND,
    BY_ATOM,
    FIRST,
    KIND,
    OFFSET,
    TRIPLETS,
    ZETA_SLOPES,
    Angular,
    FullNeighborList,
    Plan,
    next_triplets,
)
from ase_pso.kernels.forces.evaluation import add_angular
from ase_pso.kernels.forces.pair_vectors import collect_gradient
from ase_pso.kernels.forces.system import System
from ase_pso.kernels.runtime.calling import NO_DENSITY, call_formula, first_column
from ase_pso.kernels.runtime.jit import helper, kernel, variable

_VALUE = first_column(3)


@kernel
def add_angular_hessian(
    system: System, angular: Angular, plan: Plan | None, hessian: Floats, work: Floats
) -> None:
    """Add all angular terms to the gradient, and those of ``angular.plan`` to the Hessian.

    The workspace ``work`` has four rows, each 6 elements longer than a row of the Hessian.

    The formulas must have been compiled to second order, with their value as the only column.
    """
    add_angular(system, angular, variable(False))
    collect_gradient(system)
    if plan is None:
        return
    neighbours, workspace, passes = angular.neighbors, angular.workspace, plan.passes
    x, rows, v = workspace.x, workspace.rows, neighbours.vector_a4
    for s, step in enumerate(passes):
        first, last = neighbours.start_ln[step[FIRST], 0], neighbours.start_ln[step[FIRST], -1]
        if step[KIND] == TRIPLETS:
            _triplets(system, angular, passes, s, first, last, 1.0, hessian, work)
        if step[KIND] != BOND:
            continue
        by_atom = step[BY_ATOM] != 0
        for p in range(0 if by_atom else first, workspace.energy_cn.shape[1] if by_atom else last):
            if not (by_atom or v[p, 3] < angular.reach_s[s]):
                continue
            # The first iteration has zero weight, and only finds ζ and the derivatives of F. The
            # second adds F_ζ·∇∇ζ.
            by_r = by_zeta = by_rr = by_both = by_zetas = 0.0
            for _ in range(2):
                zeta, later = 0.0, s + 1
                work[0, :] = 0.0
                while later < len(passes) and passes[later, KIND] == ZETA_SLOPES:
                    start_n = neighbours.start_ln[passes[later, FIRST]]
                    low, high = (start_n[p], start_n[p + 1]) if by_atom else (p, p + 1)
                    zeta += _triplets(
                        system, angular, passes, later, low, high, by_zeta, hessian, work
                    )
                    later += 1
                x[0, 0], x[1, 0] = 1.0 if by_atom else v[p, 3], zeta if zeta != 0.0 else NO_DENSITY
                call_formula(step[ADDRESS], x, variable(1), system.constants[step[OFFSET] :], rows)
                by_r, by_zeta = rows[0, 0], rows[1, 0]
                by_rr, by_both, by_zetas = rows[2, 0], rows[3, 0], rows[4, 0]
            along_bond = 0 if by_atom else 3
            for a in range(along_bond):
                for b in range(3):
                    derivative = v[p, a] * v[p, b]
                    derivative = by_rr * derivative + by_r * ((a == b) - derivative) / v[p, 3]
                    add_between(hessian, neighbours, p, a, p, b, derivative)
            slope = work[0]
            for m in range(len(hessian)):
                if slope[m] != 0.0:
                    for n in range(len(hessian)):
                        hessian[m, n] += by_zetas * slope[m] * slope[n]
                    for a in range(along_bond):
                        i, j = 3 * neighbours.i_a[p], 3 * neighbours.j_a[p]
                        derivative = by_both * slope[m] * v[p, a]
                        for n, sign in ((j + a, 1.0), (i + a, -1.0)):
                            hessian[m, n] += sign * derivative
                            hessian[n, m] += sign * derivative


@helper
def add_between(
    hessian: Floats, neighbours: FullNeighborList, p: int, a: int, q: int, b: int, derivative: float
) -> None:
    """Add the second derivative by component a of neighbour vector p and component b of q."""
    i, j, k = 3 * neighbours.i_a[p], 3 * neighbours.j_a[p], 3 * neighbours.j_a[q]
    hessian[j + a, k + b] += derivative
    hessian[i + a, i + b] += derivative
    hessian[j + a, i + b] -= derivative
    hessian[i + a, k + b] -= derivative


@helper
def _triplets(
    system: System,
    angular: Angular,
    passes: Ints,
    s: int,
    first: int,
    last: int,
    weight: float,
    hessian: Floats,
    work: Floats,
) -> float:
    """Add ``weight`` times the Hessian of pass s, and return the sum of the pass's values.

    Only triplets whose first neighbour-list entry lies from ``first`` up to ``last`` are included.
    Their gradient is added to ``work[0]``.
    """
    neighbours, workspace, step = angular.neighbors, angular.workspace, passes[s]
    rows, v, total = workspace.rows, neighbours.vector_a4, 0.0
    workspace.cursor[0], workspace.cursor[1] = first, 0
    while workspace.cursor[0] < last:
        count = next_triplets(neighbours, step, angular.reach_s[s], last, workspace)
        call_formula(step[ADDRESS], workspace.x, count, system.constants[step[OFFSET] :], rows)
        for t in range(count):
            total += rows[_VALUE, t]
            ends, cos = (workspace.ends_3t[0, t], workspace.ends_3t[1, t]), workspace.x[2, t]
            # Rows 1 to 3 of `work` get ∇r₁, ∇r₂ and ∇cos θ, by the six components of the two
            # neighbour vectors.
            for m in range(6):
                end, a = m // 3, m % 3
                this, other = ends[end], ends[1 - end]
                work[1 + end, m], work[2 - end, m] = v[this, a], 0.0
                work[3, m] = (v[other, a] - cos * v[this, a]) / v[this, 3]
                slope = rows[end, t] * v[this, a] + rows[2, t] * work[3, m]
                work[0, 3 * neighbours.j_a[this] + a] += slope
                work[0, 3 * neighbours.i_a[this] + a] -= slope
            for m in range(6 if weight != 0.0 else 0):
                for n in range(6):
                    derivative = _second(rows, t, work, v, ends, cos, m, n)
                    add_between(
                        hessian,
                        neighbours,
                        ends[m // 3],
                        m % 3,
                        ends[n // 3],
                        n % 3,
                        weight * derivative,
                    )
    return total


@helper
def _second(
    rows: Floats, t: int, work: Floats, v: Floats, ends: tuple[int, int], cos: float, m: int, n: int
) -> float:
    """Return a triplet's second derivative by components m and n of its neighbour vectors."""
    derivative, row = 0.0, 3
    for k in range(1, 4):
        for other in range(k, 4):
            both = work[k, m] * work[other, n] + work[other, m] * work[k, n]
            derivative += rows[row, t] * both * (0.5 if k == other else 1.0)
            row += 1
    p, a, q, b = ends[m // 3], m % 3, ends[n // 3], n % 3
    across = (a == b) - v[p, a] * v[p, b]
    if m // 3 == n // 3:  # not p == q, which also holds for a formula of one neighbour
        bend = v[p, a] * work[3, n] + work[3, m] * v[p, b] + cos * across / v[p, 3]
        return derivative + (rows[m // 3, t] * across - rows[2, t] * bend) / v[p, 3]
    bend = across - v[q, a] * v[q, b] + cos * v[p, a] * v[q, b]
    return derivative + rows[2, t] * bend / (v[p, 3] * v[q, 3])
