"""The list of kernels with the types of their arguments, by which they are compiled ahead of use.

``scripts/list_kernels.py`` writes the list. A kernel that it lacks is compiled when it is called.
"""

import json
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from numba import types

from ase_pso.kernels.runtime.records import Reference

PATH = Path(__file__).with_name("signatures.json")
_PACKAGE = "ase_pso.kernels."


class Signature(NamedTuple):
    """A kernel and the types of its arguments, as they stand in the list.

    Attributes:
        first_used_by: The first of ``fit``, ``validate`` and ``hop`` that needs it for a metal, or
            an empty text if none does.
    """

    kernel: str
    arguments: list[Any]
    first_used_by: str

    @property
    def types(self) -> tuple[Any, ...]:
        return tuple(map(_decoded, self.arguments))

    def compile(self) -> None:
        """Compile the kernel, or load it if it is in the cache."""
        _member(self.kernel).compile(self.types)


def name_of(member: Any) -> str:
    return f"{member.__module__}.{member.__name__}".removeprefix(_PACKAGE)


def _member(name: str) -> Any:
    module, _, member = name.rpartition(".")
    return getattr(import_module(_PACKAGE + module), member)


@cache
def _stored() -> dict[str, Any]:
    return dict(json.loads(PATH.read_text(encoding="utf-8")))


def signatures() -> list[Signature]:
    return [Signature(*entry) for entry in _stored()["kernels"]]


def encoded(kind: Any, records: dict[str, list[Any]]) -> Any:
    """Return a Numba type as it stands in the list, and add its named tuples to ``records``."""
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}{' readonly' * (not kind.mutable)}"
    if isinstance(kind, Reference):
        members = [encoded(member, records) for member in kind.target]
        stem = name_of(kind.target.instance_class)
        alike = [name for name in records if name.startswith(f"{stem}:")]
        name = next((name for name in alike if records[name] == members), f"{stem}:{len(alike)}")
        records[name] = members
        return name
    if isinstance(kind, types.BaseTuple):
        return [encoded(member, records) for member in kind]
    return str(kind)


def _decoded(entry: Any) -> Any:
    if isinstance(entry, list):
        return types.Tuple(list(map(_decoded, entry)))
    if ":" in entry:
        members = list(map(_decoded, _stored()["records"][entry]))
        return Reference(types.NamedTuple(members, _member(entry.partition(":")[0])))
    if " " in entry:
        dtype, axes, layout, *readonly = entry.split()
        return types.Array(_decoded(dtype), int(axes), layout, readonly=bool(readonly))
    return types.boolean if entry == "bool" else getattr(types, entry)
