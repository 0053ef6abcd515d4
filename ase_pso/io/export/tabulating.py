"""The values and slopes of a potential's functions of one variable."""

import ctypes
from collections.abc import Mapping, Sequence

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.kernels.runtime.calling import BLOCK, NO_DENSITY, SLOPE, VALUE
from ase_pso.models.naming import bond_length
from ase_pso.potential.formulas.forms import compile_formula
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms.function import Function

_FORM = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)


def tabulated(function: Function, values: Mapping[str, float], x: Floats) -> Floats:
    """Return f and f′ from the calculator's code. At its cutoff, f has its value from inside."""
    formula, constants = function.with_end()
    form = compile_formula(formula, function.variables, order=1)
    known = {**values, **constants, **form.numbers}
    parameters = np.array([*(known[name] for name in form.parameters), *function.data, 0.0])
    x = np.where(x == 0, NO_DENSITY, x)
    if function.cutoff is not None:
        end = function.cutoff.reach
        x = np.where(abs(x - end) < 1e-9, end - 1e-11, x)
    rows, result_2x, call = np.zeros((VALUE + 1, BLOCK)), np.zeros((2, len(x))), _FORM(form.address)
    for start in range(0, len(x), BLOCK):
        block_x = x[start : start + BLOCK].copy()
        call(block_x.ctypes.data, len(block_x), parameters.ctypes.data, rows.ctypes.data)
        result_2x[:, start : start + BLOCK] = rows[[VALUE, SLOPE], : len(block_x)]
    for k in np.flatnonzero(~np.isfinite(result_2x[0])):
        raise InputError(
            f"the {function.title} is not finite at {function.variables[0]} = {x[k]:.4g}"
        )
    return result_2x


def is_smooth(function: Function, values: Mapping[str, float]) -> bool:
    """Tell whether a function of distance comes to zero at its cutoff, with its slope."""
    assert function.cutoff is not None
    return bool(abs(tabulated(function, values, np.array([function.cutoff.reach]))).max() < 1e-8)


def usual_distance(potential: Potential) -> float:
    """Return roughly the shortest bond: by the elements, unless the data or the cutoff say less."""
    terms, shortest = (
        potential.terms.at(potential.values),
        potential._training_range.shortest.values(),
    )
    bonds = (bond_length(symbol, symbol) for symbol in potential.species)
    return min(*bonds, 0.75 * max(terms.reach.values()), *(1.15 * r for r in shortest))


def closest_approach(potential: Potential, first: str, second: str) -> float:
    """Return about how near two elements come: as in the data, or as their usual bond allows."""
    usual = min(0.8 * bond_length(first, second), usual_distance(potential))
    return potential._training_range.shortest.get("-".join(sorted((first, second))), usual)


def inner_distance(potential: Potential) -> float:
    """Return where the tables start."""
    return round(0.25 * usual_distance(potential), 2)


def greatest_density(potential: Potential, functions: Sequence[Function]) -> float:
    """Return more than any atom can have: that of a close packing at 0.6 of the usual distance."""
    shells, counts = np.sqrt([1, 2, 3, 4, 5, 6, 7, 8]), np.array([12, 6, 24, 12, 24, 8, 48, 60])
    r = 0.6 * usual_distance(potential) * shells
    most = max(counts @ abs(tabulated(function, potential.values, r)[0]) for function in functions)
    seen = [2 * ends[1] for ends in potential._training_range.densities if ends]
    return float(max(most, 1e-12, *seen))
