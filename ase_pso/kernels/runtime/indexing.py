"""A shorter translation of array indexing into LLVM code, which means the same as Numba's own.

Indexing is most of what a kernel does. Numba's general code for it takes several times as many
instructions as a contiguous array needs, and writing and then removing those is slow.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.lowering import Lower

# The positions of these members in Numba's structure of an array.
_ITEMS, _DATA, _SHAPE, _STRIDES = 2, 4, 5, 6
_INDEX = ir.IntType(64)


def _is_plain(array: Any, indices: tuple[Any, ...]) -> bool:
    """Say whether a contiguous array is indexed by integers, and perhaps a last slice."""
    return (
        isinstance(array, types.Array)
        and array.layout == "C"
        and isinstance(array.dtype, types.Float | types.Integer)
        and bool(indices)
        and all(isinstance(index, types.Integer) for index in indices[:-1])
        and (isinstance(indices[-1], types.Integer) or indices[-1] == types.slice2_type)
    )


def _members(index: Any) -> tuple[Any, ...]:
    return tuple(index) if isinstance(index, types.BaseTuple) else (index,)


class LeanLower(Lower):
    """Numba's translation into LLVM code, with shortcuts for functions that count no references."""

    def delvar(self, name: str) -> None:
        if self.context.enable_nrt:
            super().delvar(name)

    def alloca_lltype(self, name: str, lltype: Any, datamodel: Any = None) -> Any:
        return cgutils.alloca_once(self.builder, lltype, name=name)  # with nothing for a debugger

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        kind, indices = self.typeof(value.name), _members(self.typeof(index.name))
        if not self._has_a_shortcut(kind, indices):
            return super().lower_getitem(resty, expr, value, index, signature)
        builder, array = self.builder, self.loadvar(value.name)
        pointer, shape = self._located(array, kind, index)
        result = self._view(array, kind, pointer, shape) if shape else builder.load(pointer)
        return self.context.cast(builder, result, signature.return_type, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        kind, indices = self.typeof(target.name), _members(self.typeof(index.name))
        given = self.typeof(value.name)
        is_one = self._has_a_shortcut(kind, indices) and len(indices) == kind.ndim
        if not (is_one and indices[-1] != types.slice2_type and isinstance(given, types.Number)):
            return super().lower_setitem(target, index, value, signature)
        pointer, _ = self._located(self.loadvar(target.name), kind, index)
        number = self.context.cast(self.builder, self.loadvar(value.name), given, kind.dtype)
        return self.builder.store(number, pointer)

    def _has_a_shortcut(self, kind: Any, indices: tuple[Any, ...]) -> bool:
        is_checked = self.context.enable_nrt or self.context.enable_boundscheck
        return not is_checked and _is_plain(kind, indices)

    def _located(self, array: Any, kind: Any, index: Any) -> tuple[Any, list[Any]]:
        """Return the address of the first element that an index selects, and the shape left."""
        builder, given, kinds = self.builder, self.loadvar(index.name), self.typeof(index.name)
        is_tuple, offset, shape = isinstance(kinds, types.BaseTuple), None, []
        for axis in range(kind.ndim):
            size = builder.extract_value(array, [_SHAPE, axis])
            offset = offset and builder.mul(offset, size, flags=["nsw"])
            if axis >= len(_members(kinds)):
                shape.append(size)
                continue
            member = _members(kinds)[axis]
            at = builder.extract_value(given, axis) if is_tuple else given
            if member == types.slice2_type:
                at, end = (self._clipped(builder.extract_value(at, k), size) for k in (0, 1))
                shape.append(builder.sub(self._larger(end, at), at))
            else:
                at = self.context.cast(builder, at, member, types.int64)
                at = self._wrapped(at, size) if member.signed else at
            offset = builder.add(offset, at, flags=["nsw"]) if offset else at
        return builder.gep(builder.extract_value(array, _DATA), [offset]), shape

    def _view(self, array: Any, kind: Any, pointer: Any, shape: list[Any]) -> Any:
        builder, dropped = self.builder, kind.ndim - len(shape)
        view = ir.Constant(self.context.get_value_type(kind.copy(ndim=len(shape))), None)
        items = ir.Constant(_INDEX, 1)
        for axis, size in enumerate(shape):
            stride = builder.extract_value(array, [_STRIDES, dropped + axis])
            view = builder.insert_value(view, size, [_SHAPE, axis])
            view = builder.insert_value(view, stride, [_STRIDES, axis])
            items = builder.mul(items, size, flags=["nsw"])
        view = builder.insert_value(view, items, _ITEMS)
        view = builder.insert_value(view, builder.extract_value(array, _ITEMS + 1), _ITEMS + 1)
        return builder.insert_value(view, pointer, _DATA)

    def _wrapped(self, at: Any, size: Any) -> Any:
        """Count a negative index from the end."""
        is_negative = self.builder.icmp_signed("<", at, ir.Constant(_INDEX, 0))
        return self.builder.select(is_negative, self.builder.add(at, size), at)

    def _clipped(self, at: Any, size: Any) -> Any:
        at = self._larger(self._wrapped(at, size), ir.Constant(_INDEX, 0))
        return self.builder.select(self.builder.icmp_signed("<", at, size), at, size)

    def _larger(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.icmp_signed(">", a, b), a, b)
