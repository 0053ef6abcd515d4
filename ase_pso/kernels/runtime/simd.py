"""SIMD vectors of eight numbers, for loops that the compiler would not vectorise by itself.

Each element of a SIMD vector is called a lane. A load or a store touches all eight elements, and
indexes the array as if it were flat, whatever its shape. Nothing checks the bounds, so an array
needs padding after its data.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ase_pso.arrays import Floats

LANES = 8
SimdVector = Any  # for annotations
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    """The Numba type of a SIMD vector."""

    pass


_LANES = _LanesType("SimdVector")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(function: Any, instruction: str) -> None:
    """Define an arithmetic operator for SIMD vectors. Its first operand may be a scalar."""

    def result(a: Any, b: Any) -> Any:
        return _LANES if b == _LANES and a in (_LANES, types.float64) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (x if x.type == _VECTOR else _spread(builder, x) for x in arguments)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    type_callable(function)(lambda context: result)
    for first in (_LANES, types.float64):
        lower_builtin(function, first, _LANES)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), order)
    return builder.shuffle_vector(vector, vector, mask)


def _spread(builder: Any, number: Any) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, LANES), ir.Undefined)
    return _shuffled(builder, builder.insert_element(empty, number, ir.IntType(32)(0)), [0] * LANES)


@intrinsic
def filled(typing: Any, number: Any) -> Any:
    """Return a SIMD vector with the number in every lane."""
    return _LANES(types.float64), lambda _, builder, __, arguments: _spread(builder, arguments[0])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return ``array.flat[index : index + 8]`` as a SIMD vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_at(context, builder, array, *arguments), align=8)

    return (_LANES(array, types.int64), generate) if array.layout == "C" else None


@intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """Store a SIMD vector in ``array.flat[index : index + 8]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _at(context, builder, array, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return (types.void(array, types.int64, _LANES), generate) if array.layout == "C" else None


@intrinsic
def leading(typing: Any, values: Any, count: Any) -> Any:
    """Return a copy of a SIMD vector in which all but the first ``count`` lanes are zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = ir.Constant(ir.VectorType(ir.IntType(64), LANES), list(range(LANES)))
        wanted = builder.icmp_signed("<", lanes, _spread(builder, arguments[1]))
        return builder.select(wanted, arguments[0], ir.Constant(_VECTOR, [0.0] * LANES))

    return _LANES(_LANES, types.int64), generate


@intrinsic
def below(typing: Any, values: Any, limit: Any) -> Any:
    """Return an integer whose bit k says whether lane k is less than the limit."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        less = builder.fcmp_ordered("<", arguments[0], _spread(builder, arguments[1]))
        return builder.zext(builder.bitcast(less, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(_LANES, types.float64), generate


@intrinsic
def summed(typing: Any, values: Any) -> Any:
    """Return the sum of the lanes of a SIMD vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (total,) = arguments
        for distance in (4, 2, 1):
            partners = _shuffled(builder, total, [k ^ distance for k in range(LANES)])
            total = builder.fadd(total, partners)
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(_LANES), generate


@intrinsic
def flat(typing: Any, array: Any) -> Any:
    """Return a pointer to the numbers of a contiguous array, so that one loop can run over all."""
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


def aligned_zeros(rows: int, length: int) -> Floats:
    """Return an array that starts on a cache line, like its rows if LANES divides ``length``."""
    buffer = np.zeros(rows * length + LANES)
    first = -(buffer.__array_interface__["data"][0] // 8) % LANES
    return buffer[first : first + rows * length].reshape(rows, length)
