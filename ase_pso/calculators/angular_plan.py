"""The evaluation plan of the sums over triplets, for ``kernels.forces.angular``."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ase_pso.arrays import Ints
from ase_pso.kernels.forces.angular import (
    ALONE,
    BOND,
    CLEAR,
    TRIPLET_ROW,
    TRIPLETS,
    ZETA,
    ZETA_SLOPES,
    Plan,
    Workspace,
)
from ase_pso.kernels.runtime.calling import BLOCK
from ase_pso.potential.terms.collection import Terms
from ase_pso.potential.terms.function import Function


class Compiled(NamedTuple):
    """A compiled formula of an angular term, with the offset of its parameters and its columns."""

    address: int
    offset: int  # of its parameters
    columns: Sequence[int]


def plan_for(
    terms: Terms,
    bind: Callable[[Function, Sequence[Function], bool], Compiled],
    sums: Iterable[tuple[Function, Sequence[Function]]],
) -> tuple[Plan, list[Function]]:
    """Return the plan for some angular sums, and the function of each pass.

    Each sum is its energy, with the functions that add up to ζ if it is a bond order, or to
    the density if it is an angular embedding.
    ``bind`` compiles a function, given the others that its argument is a sum of, and whether its
    slopes are needed.
    """
    passes: list[tuple[int, Function, Compiled, Sequence[int]]] = []
    by_atom: list[bool] = []
    for outer, inner in sums:
        form = bind(outer, inner, True)
        if not inner:
            passes.append((TRIPLETS, outer, form, form.columns))
            by_atom.append(False)
            continue
        passes.append((CLEAR, outer, form, form.columns))
        values = [(function, bind(function, (), False)) for function in inner]
        passes += [(ZETA, function, z, z.columns) for function, z in values]
        passes.append((BOND, outer, form, form.columns))
        passes += [(ZETA_SLOPES, z, bind(z, (), True), form.columns) for z in inner]
        by_atom += [not outer.neighbors] * (len(passes) - len(by_atom))

    lists = list(terms.angular_reach)
    column_sk, place_sk = np.zeros((2, len(passes), max(len(p[3]) for p in passes)), dtype=np.int64)
    rows = []
    for s, (kind, function, form, columns) in enumerate(passes):
        ends = [lists.index(neighbor) for neighbor in function.neighbors]
        first, second = (*ends, ALONE, ALONE)[:2]
        rows.append([kind, form.address, form.offset, first, second, len(columns), by_atom[s]])
        place = {column: k for k, column in enumerate(form.columns)}
        column_sk[s, : len(columns)] = columns
        place_sk[s, : len(columns)] = [place.get(column, 0) for column in columns]
    return Plan(np.array(rows, dtype=np.int64), column_sk, place_sk), [p[1] for p in passes]


def workspace_for(
    plan: Plan | None, columns: int, atoms: int, arms: int, slopes: bool
) -> Workspace:
    has_zetas = plan is not None and (plan.passes[:, 0] == BOND).any()
    zetas = max(arms, atoms) if has_zetas else 0
    ends_3t: Ints = np.zeros((3, BLOCK), dtype=np.int64)
    return Workspace(
        np.zeros((columns, atoms)),
        np.zeros((columns, arms * slopes, 4)),
        np.zeros((columns, zetas)),
        np.zeros(zetas),
        np.zeros(2, dtype=np.int64),
        ends_3t,
        np.zeros((3, BLOCK)),
        np.zeros((TRIPLET_ROW + 4 * (plan.column_sk.shape[1] if plan else 0), BLOCK)),
    )
