"""What all kinds of term have in common."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

from ase.data import atomic_numbers

from ase_pso.errors import InputError, located, unknown
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.tables import Table
from ase_pso.potential.terms.cutoff import Cutoff, cut

# In front of an element, this labels the ligands of an atom's own molecule. It sorts last.
OWN = "~"


class Function(NamedTuple):
    """One formula of a term."""

    title: str
    formula: Formula
    variables: tuple[str, ...]  # none for a formula of parameters alone
    labels: tuple[str, ...]  # the elements or virtual sites that it acts on, the centre first
    cutoff: Cutoff | None = None
    is_energy: bool = False  # whether its values add straight to the energy
    table: Table | None = None

    @property
    def data(self) -> list[float]:
        """What its compiled form reads after the parameters."""
        return [] if self.table is None else self.table.packed.tolist()

    @property
    def arms(self) -> list[tuple[str, str]]:
        """The pairs of labels whose distances it needs."""
        return [(self.labels[0], other) for other in self.labels[1:]]

    def with_end(self, formula: Formula | None = None) -> tuple[Formula, dict[str, float]]:
        """Return its formula, or one in its place, as ``cutoff.cut`` ends it."""
        if len(self.variables) > 1 and self.cutoff and self.cutoff.style == "truncate":
            return (
                formula or self.formula,
                {},
            )  # the kernels stop there, and more terms share a form
        # In ζ only the other neighbour fades out. The bond itself does so in F.
        both = ("r1", "r2") if self.is_energy else ("r2",)
        distances = both if len(self.variables) == 3 else self.variables[:1]
        return cut(formula or self.formula, self.cutoff, distances)

    def check_names(self, parameters: Collection[str], with_cutoff: bool = True) -> None:
        own = {*self.variables, "theta"} if len(self.variables) == 3 else set(self.variables)
        in_cutoff = self.radius.names if self.radius and with_cutoff else ()
        with located(self.title):
            if self.formula.has_table and self.table is None:
                raise InputError("the formula calls table(), but the term has no table")
            for name in own & set(parameters):
                raise InputError(f"{name} is a variable here, so no parameter can have that name")
            for name in (*(n for n in self.formula.names if n not in own), *in_cutoff):
                if name not in parameters:
                    raise unknown("parameter", name, [*parameters, *sorted(own)])

    @property
    def radius(self) -> Formula | None:
        """The radius of its cutoff, if that is a formula."""
        radius = self.cutoff and self.cutoff.radius
        return Formula(radius) if isinstance(radius, str) else None


class Term(ABC):
    """A part of a potential."""

    kind: ClassVar[str]

    @abstractmethod
    def functions(self) -> list[Function]:
        """Return every formula of the term."""

    @abstractmethod
    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Term":
        """Return the term with some parameters and virtual sites under new names."""

    def groups(self) -> dict[tuple[str, str], float]:
        """Return the pairs of elements that it needs beside those of its functions, and how far."""
        return {}

    def labels(self) -> set[str]:
        """Return the elements and virtual sites that the term mentions."""
        return {label.lstrip(OWN) for function in self.functions() for label in function.labels}

    def todict(self) -> dict[str, Any]:
        """Return the kind and the arguments of the constructor, as plain data."""
        return {"kind": self.kind} | {
            key: _plain(value)
            for key, value in vars(self).items()
            if value is not None or key == "cutoff"
        }


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value.todict() if isinstance(value, Cutoff | Table) else value


def rewritten(formula: str | float, names: Mapping[str, str]) -> str:
    return str(Formula(formula).rename(names))


def check_elements(symbols: Iterable[Any]) -> None:
    for symbol in symbols:
        if not isinstance(symbol, str) or symbol not in atomic_numbers:
            raise unknown("element", symbol, atomic_numbers)


def element_tuple(species: Any, count: int, what: str) -> tuple[Any, ...]:
    if not isinstance(species, tuple | list) or len(species) != count:
        raise InputError(f"{what} needs a list of {count} elements, not {species!r:.40}")
    check_elements(species)
    return tuple(species)
