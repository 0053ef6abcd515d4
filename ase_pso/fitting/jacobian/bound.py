"""A compiled formula that reads its parameters from the candidates of a fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.fitting.jacobian.dataset import Block
from ase_pso.kernels.jacobian.columns import Call, Columns
from ase_pso.kernels.runtime.calling import BLOCK, FIRST_COLUMN

# Adds a term's columns on a block, for the candidates ``values_bv``.
Adder = Callable[[Block, Floats, Columns], None]


class BoundFormula(NamedTuple):
    """A compiled formula, and where its parameters come from."""

    address: int
    constants: Floats
    varied: Ints  # the places among the constants that `variables` take
    variables: Ints
    columns: Ints

    def parameters(self, values_bv: Floats) -> Floats:
        parameters_bk = np.empty((len(values_bv), len(self.constants)))
        parameters_bk[:] = self.constants
        parameters_bk[:, self.varied] = values_bv[:, self.variables]
        return parameters_bk

    def __call__(self, values_bv: Floats) -> Call:
        rows = np.zeros((FIRST_COLUMN + 2 * len(self.columns), BLOCK))
        return Call(self.address, self.parameters(values_bv), self.columns, rows)
