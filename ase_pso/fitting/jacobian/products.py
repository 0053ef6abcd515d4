"""A three-body term A(cos θ)·g(r₁)·h(r₂), bound to ``kernels.jacobian.separable``."""

from collections.abc import Callable, Sequence

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.fitting.jacobian.bound import Adder, BoundFormula
from ase_pso.fitting.jacobian.dataset import Block
from ase_pso.kernels.jacobian.columns import Columns
from ase_pso.kernels.jacobian.separable import Side, add_products, neighbor_columns
from ase_pso.kernels.runtime.batches import batch_for
from ase_pso.kernels.runtime.simd import LANES

_COSINES = np.array([-1.0, 0.0, 1.0])


def product_adder(
    forms: Sequence[BoundFormula],
    lists: Sequence[int],
    reach: Callable[[Floats], Floats],
    linear: int,
) -> Adder:
    """Bind A, g and h. The latter act on these neighbour lists, and have no linear variable."""
    angle, *radial = forms
    is_symmetric = lists[0] == lists[1] and all(map(np.array_equal, *radial))
    # Within one list, the sum over both neighbours has each triplet twice.
    weight = 0.5 if lists[0] == lists[1] and not is_symmetric else 1.0
    turns = [(0, 0)] if is_symmetric else [(0, 1), (1, 0)]
    products = [_products(angle, radial[first], radial[second]) for first, second in turns]

    def add(block: Block, values_bv: Floats, out: Columns) -> None:
        neighbors, reach_b, sides = block.full_list, reach(values_bv), []
        for formula, list_index in zip(radial[: len(turns)], lists, strict=False):
            r_a = neighbors.vector_a4[
                neighbors.start_ln[list_index, 0] : neighbors.start_ln[list_index, -1], 3
            ].copy()
            sides.append(Side(list_index, _evaluated(formula, values_bv, r_a, reach_b)))
        power_bk3 = _powers(angle, values_bv, linear, weight)
        for rows, turn in zip(products, turns, strict=True):
            first, second = (sides[k] for k in turn)
            pack = batch_for(out, first.found_bka.shape[2], second.found_bka.shape[2])
            workspace = np.zeros((3, LANES))
            add_products(
                rows,
                power_bk3,
                first,
                second,
                reach_b,
                neighbors,
                block.frame_n,
                pack,
                workspace,
                out,
            )

    return add


def _products(angle: BoundFormula, first: BoundFormula, second: BoundFormula) -> Ints:
    """Return the product rule, as ``add_products`` takes it. A's last column is its plain value."""
    rows = [(c, k, 0, 0) for k, c in enumerate(angle.columns)]
    rows += [(c, -1, k, 0) for k, c in enumerate(first.columns) if k]
    rows += [(c, -1, 0, k) for k, c in enumerate(second.columns) if k]
    return np.array(rows, dtype=np.int64)


def _evaluated(form: BoundFormula, values_bv: Floats, x_a: Floats, reach_b: Floats) -> Floats:
    result_bka = np.empty((len(values_bv), 2 * len(form.columns), len(x_a)))
    neighbor_columns(form(values_bv), x_a, reach_b, result_bka)
    return result_bka


def _powers(angle: BoundFormula, values_bv: Floats, linear: int, weight: float) -> Floats:
    """Return the coefficients of each column of A, and then those of A itself."""
    sampled_bk3 = _evaluated(angle, values_bv, _COSINES, np.full(len(values_bv), np.inf))[:, ::2]
    whole_b13 = np.zeros((len(values_bv), 1, 3))
    with np.errstate(all="ignore"):
        for k, c in enumerate(angle.columns):
            if c <= linear:
                whole_b13[:, 0] += sampled_bk3[:, k] * (values_bv[:, c - 1, None] if c else 1.0)
        left, middle, right = (weight * np.concatenate([sampled_bk3, whole_b13], axis=1)).T
        return np.array([middle, (right - left) / 2, (right + left) / 2 - middle]).T.copy()
