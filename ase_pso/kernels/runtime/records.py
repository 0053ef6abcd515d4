"""Named tuples that kernels pass to each other by reference.

Numba passes a tuple as all of its parts, which are seven or more for each array. A ``System`` would
be hundreds of arguments to every helper, and compiling those takes longer than the helper's loops.
"""

from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

Record = TypeVar("Record", bound=type)


class Reference(types.Type):
    """The Numba type of a pointer to a named tuple."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference({target})")

    @property
    def mangling_args(self) -> Any:
        return "reference", (self.target,)


register_model(Reference)(models.OpaqueModel)


def by_reference(record: Record) -> Record:
    """Let kernels take this named tuple by reference. They can then only read its attributes."""

    @typeof_impl.register(record)
    def type_of(value: Any, context: Any) -> Any:
        members = [typeof_impl(member, context) for member in value]
        return None if None in members else Reference(types.NamedTuple(members, record))

    return record


@unbox(Reference)
def _unbox(kind: Any, value: Any, c: Any) -> Any:
    native = c.unbox(kind.target, value)
    pointer = c.builder.bitcast(
        cgutils.alloca_once_value(c.builder, native.value), cgutils.voidptr_t
    )
    return NativeValue(pointer, is_error=native.is_error, cleanup=native.cleanup)


@infer_getattr
class _Attributes(AttributeTemplate):
    """The types of the attributes of a record."""

    key = Reference

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return dict(zip(kind.target.fields, kind.target.types, strict=True)).get(name)


@lower_getattr_generic(Reference)
def _attribute(context: Any, builder: Any, kind: Any, pointer: Any, name: str) -> Any:
    record = builder.bitcast(pointer, context.get_value_type(kind.target).as_pointer())
    index = kind.target.fields.index(name)
    return _constant_at(builder, cgutils.gep_inbounds(builder, record, 0, index))


def _constant_at(builder: Any, pointer: Any) -> Any:
    """Load a value part by part, telling LLVM that no store changes it, so that loops vectorise."""
    kind = pointer.type.pointee
    if not isinstance(kind, ir.Aggregate):
        value = builder.load(pointer)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = ir.Constant(kind, ir.Undefined)
    for k in range(len(kind.elements)):
        part = _constant_at(builder, cgutils.gep_inbounds(builder, pointer, 0, k))
        value = builder.insert_value(value, part, k)
    return value
