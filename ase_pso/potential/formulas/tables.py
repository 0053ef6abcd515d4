"""Tabulated functions, which a formula calls as ``table(x)``."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, finite, positive


@dataclass(frozen=True)
class Table:
    """Values at 0, step, 2·step and so on, joined by cubics and continued by straight lines.

    The slopes are five-point differences, so that this agrees with LAMMPS's ``eam`` to rounding.
    """

    step: float
    values: tuple[float, ...]

    def __post_init__(self) -> None:
        if not isinstance(self.values, tuple | list) or len(self.values) < 5:
            raise InputError("a table needs a list of at least five values")
        object.__setattr__(self, "step", positive(self.step, "the step of a table"))
        object.__setattr__(
            self, "values", tuple(finite(y, "a value of a table") for y in self.values)
        )

    @cached_property
    def packed(self) -> Floats:
        """For ``vector_math.lookup``: 1/step, the last index, then each value and its slope."""
        y = np.array(self.values)
        slopes = np.gradient(y)
        slopes[2:-2] = (y[:-4] - y[4:] + 8 * (y[3:-1] - y[1:-3])) / 12
        return np.concatenate([[1 / self.step, len(y) - 1], np.column_stack([y, slopes]).ravel()])

    def __call__(self, x: Any) -> Any:
        """Interpolate linearly, which is enough for a picture."""
        return np.interp(x, self.step * np.arange(len(self.values)), self.values)

    def todict(self) -> dict[str, Any]:
        return {"step": self.step, "values": self.values}


def as_table(table: Any) -> Table | None:
    if table is None or isinstance(table, Table):
        return table
    if not isinstance(table, dict) or table.keys() != {"step", "values"}:
        raise InputError("a table has a step and values")
    return Table(**table)
