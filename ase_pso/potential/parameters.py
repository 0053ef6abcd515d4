"""Parameters of a potential, and the ties and constraints between them."""

from __future__ import annotations

import graphlib
import keyword
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from itertools import count
from typing import Any

from ase_pso.errors import InputError, finite, located, positive, unknown, whole
from ase_pso.potential.formulas.formula import RESERVED, Formula

VARIABLES = ("r", "rho")
DATA_SCALES = ("r0", "e0")
MAX_VECTOR = 1000


def component_names(name: str, size: int) -> list[str]:
    """Return the names of the parameters that make up a vector."""
    return [f"{name}_{k}" for k in range(size)]


@dataclass(frozen=True)
class Parameter:
    """A named number in a formula.

    Args:
        value: Its value. For a free parameter, a place that the search tries as well.
        unit: For display; values are always in eV and Å.
        range: Where the search starts. An end may be a formula of the data's nearest-neighbour
            distance ``r0`` and energy scale ``e0``. The result may lie outside. A parameter that
            enters linearly needs no range, nor does one with finite bounds.
        bounds: What the value never leaves. None stands for no limit.
        fixed: Keep the value.
        tie: A formula of other parameters that gives the value.
        integer: Allow whole numbers only.
        log: Search the logarithm.
        prior: What is expected of it before any data: a value, and a standard deviation. The more
            data a fit has, the less this counts. It also serves as the range.

    Example:
        >>> from ase_pso import Parameter
        >>> depth = Parameter("D", unit="eV", bounds=(0, None))
        >>> depth.free, depth.updated(0.3).free
        (True, False)
    """

    name: str
    value: float | None = None
    _: KW_ONLY
    unit: str = ""
    range: tuple[float | str, float | str] | None = None
    bounds: tuple[float | None, float | None] = (None, None)
    fixed: bool = False
    tie: str | None = None
    integer: bool = False
    log: bool = False
    prior: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        name = self.name
        if not (
            isinstance(name, str)
            and name.isidentifier()
            and name == unicodedata.normalize("NFKC", name)
            and not (keyword.iskeyword(name) or name.startswith("_"))
            and name not in (*RESERVED, *VARIABLES)
        ):
            raise InputError(f"{name!r} cannot be the name of a parameter")
        with located(f"parameter {name}"):
            for flag in ("fixed", "integer", "log"):
                if not isinstance(getattr(self, flag), bool):
                    raise InputError(f"{flag} must be true or false")
            if not isinstance(self.unit, str):
                raise InputError("the unit must be text")
            self._check_bounds()
            self._check_range()
            self._check_value()
            if self.prior is not None:
                if not isinstance(self.prior, tuple | list) or len(self.prior) != 2:
                    raise InputError("the prior must be a value and a standard deviation")
                prior = finite(self.prior[0], "the prior"), positive(self.prior[1], "its width")
                object.__setattr__(self, "prior", prior)

    @classmethod
    def vector(cls, name: str, size: int, **settings: Any) -> list[Parameter]:
        """Return the components ``name_0``, ``name_1`` and so on, all with the same settings.

        ``Model.with_parameters`` takes one setting for the whole vector, or a list of them.
        """
        size = whole(size, "the size of a vector", most=MAX_VECTOR)
        return [cls(component, **settings) for component in component_names(name, size)]

    def _check_bounds(self) -> None:
        ends = zip(_two(self.bounds, "bounds"), (-math.inf, math.inf), strict=True)
        bounds = tuple(None if end in (None, far) else finite(end, "a bound") for end, far in ends)
        object.__setattr__(self, "bounds", bounds)
        if self.lower > self.upper:
            raise InputError(f"the bounds {self.lower:g} to {self.upper:g} are reversed")
        if self.integer and None not in bounds and math.ceil(self.lower) > self.upper:
            raise InputError("no whole number lies within the bounds")

    def _check_range(self) -> None:
        if self.range is None:
            return
        ends = tuple(
            end if isinstance(end, str) else finite(end, "an end of the range")
            for end in _two(self.range, "range")
        )
        object.__setattr__(self, "range", ends)
        for name in (name for end in ends for name in Formula(end).names):
            if name not in DATA_SCALES:
                raise unknown("data scale", name, DATA_SCALES)
        low, high = ends
        if isinstance(low, float) and isinstance(high, float):
            if low >= high:
                raise InputError(f"the range {low:g} to {high:g} is reversed or empty")
            if self.log and low <= 0:
                raise InputError("the range of a log scale must be positive")

    def _check_value(self) -> None:
        if self.tie is not None:
            Formula(self.tie)
            if self.fixed:
                raise InputError("cannot be both fixed and tied")
        if self.value is None:
            if self.fixed:
                raise InputError("is fixed, but has no value")
            return
        value = finite(self.value, "the value")
        object.__setattr__(self, "value", value)
        if self.integer and self.tie is None and value != round(value):
            raise InputError(f"must be a whole number, not {value:g}")
        if self.free and not self.lower <= value <= self.upper:
            raise InputError(f"{value:g} is outside the bounds {self.lower:g} to {self.upper:g}")

    @property
    def lower(self) -> float:
        return -math.inf if self.bounds[0] is None else self.bounds[0]

    @property
    def upper(self) -> float:
        return math.inf if self.bounds[1] is None else self.bounds[1]

    @property
    def free(self) -> bool:
        return not self.fixed and self.tie is None

    def updated(self, setting: Any) -> Parameter:
        """Apply a setting: a number fixes, a formula ties, and a dict changes single fields."""
        if isinstance(setting, str):
            return replace(self, tie=setting, value=None, fixed=False)
        if not isinstance(setting, Mapping):
            return replace(self, value=setting, fixed=True, tie=None, integer=False)
        known = [field.name for field in fields(self) if field.name != "name"]
        for key in setting:
            if key not in known:
                raise unknown(f"setting of {self.name}", key, known)
        freed: dict[str, Any] = {"tie": None} if setting.get("fixed") is False else {}
        return replace(self, **freed | dict(setting))

    def todict(self) -> dict[str, Any]:
        """Return the fields that differ from their defaults, without the name."""
        return {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if field.name != "name" and getattr(self, field.name) != field.default
        }


def _two(ends: Any, what: str) -> tuple[Any, Any]:
    if isinstance(ends, str) or not isinstance(ends, Sequence) or len(ends) != 2:
        raise InputError(f"the {what} must be two values, low and high")
    return ends[0], ends[1]


def margin(constraint: str) -> Formula:
    """Return the formula that is ≥ 0 where ``constraint``, such as ``n >= m + 3``, holds."""
    pieces = re.split("(>=|<=|≥|≤)", constraint) if isinstance(constraint, str) else []
    if len(pieces) != 3:
        raise InputError(f"constraint {constraint!r}: write it with one >= or <=, as in n >= m + 3")
    larger, smaller = (pieces[0], pieces[2]) if pieces[1] in (">=", "≥") else (pieces[2], pieces[0])
    return Formula("a - b").substitute({"a": Formula(larger), "b": Formula(smaller)})


class Parameters(Mapping[str, Parameter]):
    """Parameters by name, with their ties resolved and their constraints and penalties checked."""

    def __init__(
        self,
        parameters: Iterable[Parameter],
        constraints: Iterable[str] = (),
        penalties: Iterable[str] = (),
    ) -> None:
        self._by_name: dict[str, Parameter] = {}
        for parameter in parameters:
            if parameter.name in self._by_name:
                raise InputError(f"parameter {parameter.name} is defined twice")
            self._by_name[parameter.name] = parameter
        self.constraints = (constraints,) if isinstance(constraints, str) else tuple(constraints)
        self.ties = self._resolve_ties()
        for constraint in self.constraints:
            formula = margin(constraint)
            with located(f"constraint {constraint!r}"):
                self.check_names(formula.names)
        self.penalties = (penalties,) if isinstance(penalties, str) else tuple(penalties)
        for penalty in self.penalties:
            formula = Formula(penalty)
            with located(f"penalty {penalty!r}"):
                self.check_names(formula.names)

    def __getitem__(self, name: str) -> Parameter:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def check_names(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self:
                raise unknown("parameter", name, self)

    def _resolve_ties(self) -> dict[str, Formula]:
        """Return each tie as a formula of parameters that are not tied themselves."""
        ties = {name: Formula(p.tie) for name, p in self.items() if p.tie is not None}
        for name, tie in ties.items():
            with located(f"tie of {name}"):
                self.check_names(tie.names)
        try:
            graph = graphlib.TopologicalSorter({name: tie.names for name, tie in ties.items()})
            order = list(graph.static_order())
        except graphlib.CycleError as error:
            raise InputError(f"the ties form a cycle: {' → '.join(error.args[1])}") from None
        for name in filter(ties.__contains__, order):
            # Parsing again applies the limits on size, which nested ties could otherwise dodge.
            with located(f"tie of {name}"):
                ties[name] = Formula(str(ties[name].substitute(ties)))
        return ties

    def updated(self, settings: Mapping[str, Any]) -> Parameters:
        """Return a copy with ``Parameter.updated`` applied to the named parameters."""
        settings = self._by_component(settings)
        self.check_names(settings)
        return Parameters(
            (p.updated(settings[name]) if name in settings else p for name, p in self.items()),
            self.constraints,
            self.penalties,
        )

    def _by_component(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Give each component of a vector the setting of the whole, or its own from a list."""
        spread: dict[str, Any] = {}
        for name, setting in settings.items():
            size = 0 if name in self else next(k for k in count() if f"{name}_{k}" not in self)
            is_list = not isinstance(setting, str | Mapping) and hasattr(setting, "__len__")
            if size and is_list and len(setting) != size:
                raise InputError(f"{name} has {size} components, but {len(setting)} are given")
            each = setting if size and is_list else [setting] * size
            spread |= dict(zip(component_names(name, size), each, strict=True)) or {name: setting}
        return spread

    def extended(
        self,
        parameters: Iterable[Parameter] = (),
        constraints: Iterable[str] = (),
        penalties: Iterable[str] = (),
    ) -> Parameters:
        return Parameters(
            [*self.values(), *parameters],
            [*self.constraints, *constraints],
            [*self.penalties, *penalties],
        )

    def numbers(self) -> dict[str, float]:
        """Return every value, with the tied ones computed."""
        values = {name: p.value for name, p in self.items() if p.value is not None}
        missing = [name for name in self if name not in values and name not in self.ties]
        if missing:
            raise InputError(f"no value for {', '.join(missing)}; give one, or fit the model first")
        for name, tie in self.ties.items():
            values[name] = finite(float(tie(values)), f"the tie of {name}")
        return {name: values[name] for name in self}
