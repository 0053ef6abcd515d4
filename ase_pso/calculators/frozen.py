"""Read-only containers for a calculator's parameters, which are compiled in and cannot change."""

from collections.abc import Mapping
from typing import Any, NoReturn

from ase_pso.errors import InputError


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "the parameters of a calculator cannot be changed; make a new one, as in "
        "Model.from_potential(potential).with_parameters(name=value).calculator()"
    )


class FrozenDict(dict[str, Any]):
    """A dict that refuses every edit. Its ``copy`` is an ordinary one."""

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


class Frozen:
    """A descriptor for an attribute that is set once, to a FrozenDict."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else vars(instance)[self._name]

    def __set__(self, instance: Any, value: Mapping[str, Any]) -> None:
        if vars(instance).setdefault(self._name, FrozenDict(value)) != value:
            _refuse()
