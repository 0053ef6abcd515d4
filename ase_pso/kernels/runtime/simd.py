"""SIMD vectors of eight numbers, for loops that the compiler would not vectorise by itself.

Each element of a SIMD vector is called a lane. A load or a store touches all its elements, and
indexes the array as if it were flat, whatever its shape. Nothing checks the bounds, so an array
needs padding after its data. A vector of four lanes holds x, y, z and a fourth number.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ase_pso.arrays import Floats

LANES = 8
SimdVector = Any  # for annotations


class _LanesType(types.Type):
    """The Numba type of a SIMD vector."""

    def __init__(self, lanes: int) -> None:
        super().__init__(f"SimdVector{lanes}")
        self.lanes = lanes

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType(), self.lanes)


_LANES, _FOUR = _LanesType(LANES), _LanesType(4)
_VECTOR = _LANES.vector
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _define(function: Any, instruction: str) -> None:
    """Define an arithmetic operator for SIMD vectors. Its first operand may be a scalar."""

    def result(a: Any, b: Any) -> Any:
        return b if isinstance(b, _LanesType) and a in (b, types.float64) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = arguments
        a = a if a.type == b.type else _spread(builder, a, b.type.count)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    type_callable(function)(lambda context: result)
    for first in (_LanesType, types.float64):
        lower_builtin(function, first, _LanesType)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _at(
    context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Any = _VECTOR
) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int], second: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(vector, vector if second is None else second, mask)


def _spread(builder: Any, number: Any, lanes: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, lanes), ir.Undefined)
    return _shuffled(builder, builder.insert_element(empty, number, ir.IntType(32)(0)), [0] * lanes)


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
def load_four(typing: Any, array: Any, index: Any) -> Any:
    """Return ``array.flat[index : index + 4]`` as a SIMD vector of four lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(
            _at(context, builder, array, arguments[0], arguments[1], _FOUR.vector), align=8
        )

    return (_FOUR(array, types.int64), generate) if array.layout == "C" else None


@intrinsic
def four_zeros(typing: Any) -> Any:
    """Return a SIMD vector of four lanes that are zero."""
    return _FOUR(), lambda *_: ir.Constant(_FOUR.vector, [0.0] * 4)


@intrinsic
def with_fourth(typing: Any, values: Any, number: Any) -> Any:
    """Return a SIMD vector of four with another number in its last lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.insert_element(*arguments, ir.IntType(32)(3))

    return _FOUR(_FOUR, types.float64), generate


@intrinsic
def transposed(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the first, the second and the third lanes of four SIMD vectors of four."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        even, odd = (
            [_shuffled(builder, arguments[k], order, arguments[k + 1]) for k in (0, 2)]
            for order in ([0, 4, 2, 6], [1, 5, 3, 7])
        )
        wanted = (even, [0, 1, 4, 5]), (odd, [0, 1, 4, 5]), (even, [2, 3, 6, 7])
        lanes = [_shuffled(builder, pair[0], order, pair[1]) for pair, order in wanted]
        return context.make_tuple(builder, signature.return_type, lanes)

    return types.UniTuple(_FOUR, 3)(_FOUR, _FOUR, _FOUR, _FOUR), generate


@intrinsic
def square_root(typing: Any, values: Any) -> Any:
    """Return the square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = (
            ir.FunctionType(values.vector, [values.vector]),
            f"llvm.sqrt.v{values.lanes}f64",
        )
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return values(values), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """Store a SIMD vector in ``array.flat``, from ``index`` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _at(context, builder, array, arguments[0], arguments[1], values.vector)
        builder.store(arguments[2], place, align=8)
        return context.get_dummy_value()

    return (types.void(array, types.int64, values), generate) if array.layout == "C" else None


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
        for distance in (4, 2, 1) if values.lanes == LANES else (2, 1):
            partners = _shuffled(builder, total, [k ^ distance for k in range(values.lanes)])
            total = builder.fadd(total, partners)
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(values), generate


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
