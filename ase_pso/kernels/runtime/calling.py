"""The calling convention between kernels and compiled formulas.

A compiled formula is the C function ``formula(x, count, parameters, out)``. For up to BLOCK values
of its variable it fills those of these rows of ``out`` that it was compiled for:

==========================  ==================================================
``SLOPE``                   f′
``CURVATURE``               f″
``FIRST_COLUMN + 2*k``      column k: f itself, or ∂f/∂θ for one parameter θ
``FIRST_COLUMN + 2*k + 1``  the derivative of column k by the variable
==========================  ==================================================

A formula of n variables reads them from rows of ``x``, BLOCK apart. It has n slopes, then the upper
triangle of the curvatures, and from ``first_column(n)`` on, 1 + n rows for each column.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

# Small enough for the rows to stay in the first-level cache. Not a power of two, which would map
# them all to the same cache sets.
BLOCK = 288
SLOPE, CURVATURE, FIRST_COLUMN = 0, 1, 2
VALUE = FIRST_COLUMN
# Stands in for the density of an atom with no neighbours, where √ρ has no finite slope.
NO_DENSITY = 1e-100

_POINTER = types.CPointer(types.float64)
FORM_SIGNATURE = types.void(_POINTER, types.int64, _POINTER, _POINTER)


def first_column(variables: int) -> int:
    return variables * (variables + 3) // 2


@intrinsic
def call_formula(typing: Any, address: Any, x: Any, count: Any, parameters: Any, out: Any) -> Any:
    """Call the compiled formula at ``address`` on contiguous arrays.

    The address is an ordinary argument, so a kernel that calls formulas can be cached on disk.
    """
    if any(array.layout != "C" for array in (x, parameters, out)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = [
            context.make_array(signature.args[k])(context, builder, arguments[k]).data
            for k in (1, 3, 4)
        ]
        operands = [data[0], arguments[2], data[1], data[2]]
        kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), operands)
        return context.get_dummy_value()

    return types.void(types.int64, x, types.int64, parameters, out), generate
