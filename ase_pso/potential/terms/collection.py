"""A sum of terms, checked as a whole."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import MISSING, fields, replace
from typing import Any

from ase_pso.errors import InputError, unknown
from ase_pso.potential.parameters import Parameters
from ase_pso.potential.terms import (
    Angle,
    Bond,
    BondOrder,
    ChargeEquilibration,
    Embedding,
    Molecule,
    OneBody,
    Pair,
    ThreeBody,
)
from ase_pso.potential.terms.cutoff import Cutoff, as_cutoff
from ase_pso.potential.terms.term import OWN, Function, Term, check_elements

KINDS: dict[str, type[Term]] = {
    kind.kind: kind
    for kind in (
        Pair,
        Embedding,
        ThreeBody,
        BondOrder,
        Molecule,
        Bond,
        Angle,
        OneBody,
        ChargeEquilibration,
    )
}

Group = tuple[str, str]


def group_of(labels: tuple[str, ...]) -> Group:
    """Return the key under which the pairs between two labels are listed."""
    return min(labels), max(labels)


def term_from_dict(content: dict[str, Any]) -> Term:
    arguments = dict(content)
    kind = arguments.pop("kind", None)
    kind = kind.lower() if isinstance(kind, str) else kind
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown("kind of term", kind, KINDS)
    own = {field.name: field for field in fields(KINDS[kind])}  # type: ignore[arg-type]
    for key in arguments:
        if key not in own:
            raise unknown(f"key of a {kind} term", key, own)
    for key, field in own.items():
        if key not in arguments and field.default is MISSING and field.default_factory is MISSING:
            raise InputError(f"a {kind} term needs {key!r}")
    return KINDS[kind](**arguments)


class Terms:
    """Terms, and what follows from them together.

    Attributes:
        species: The elements.
        hosts: The molecule of each virtual site.
        reach: For each group of pairs that a term needs, the longest cutoff (inf for none).
        arms: The same for each centre and neighbour that an angular term needs.
        charges: The charge equilibration, if there is one.
    """

    def __init__(self, terms: Iterable[Term]) -> None:
        self._terms = tuple(terms)
        for term in self._terms:
            if not isinstance(term, Term):
                raise InputError(f"{term!r:.40} is not a term")
        self.functions = [function for term in self for function in term.functions()]
        self.molecules = [term for term in self if isinstance(term, Molecule)]
        claimed = [label for molecule in self.molecules for label in molecule.labels()]
        for label in claimed:
            if claimed.count(label) > 1:
                raise InputError(f"{label} belongs to two kinds of molecule")
        self.hosts = {site: molecule for molecule in self.molecules for site in molecule.sites}
        labels = {label for term in self for label in term.labels()}
        self.species = tuple(sorted(labels - set(self.hosts)))
        check_elements(self.species)
        self.reach: dict[Group, float] = {}
        self.arms: dict[Group, float] = {}
        for function in self.functions:
            for arm in function.arms:
                radius = self._reach_of(function)
                self.reach[group_of(arm)] = max(radius, self.reach.get(group_of(arm), 0.0))
                if len(function.variables) > 1:
                    self.arms[arm] = max(radius, self.arms.get(arm, 0.0))
        for group, radius in (entry for term in self for entry in term.groups().items()):
            self.reach[group] = max(radius, self.reach.get(group, 0.0))
        self.charges = self._charges()
        if not self.reach:
            raise InputError("a potential needs at least one term between atoms")

    def _charges(self) -> ChargeEquilibration | None:
        found = [term for term in self if isinstance(term, ChargeEquilibration)]
        if len(found) > 1:
            raise InputError("all charges interact, so they must be in one charge equilibration")
        for term in found:
            whole = [m for m in self.molecules if {m.centre, m.ligand} <= term.exponents.keys()]
            for symbol in sorted(term.exponents.keys() - {s for m in whole for s in m.labels()}):
                raise InputError(
                    f"charges are neutral by molecule, but {symbol} is in no Molecule "
                    "whose two elements both have charges"
                )
        return found[0] if found else None

    def depending_on(self, names: Collection[str], parameters: Parameters) -> list[Term]:
        """Return the terms whose energy changes with any of these parameters."""

        def uses(function: Function) -> bool:
            formulas = (own for own in (function.formula, function.radius) if own is not None)
            return any(n in names for f in formulas for n in f.substitute(parameters.ties).names)

        moved = {f.labels[0] for m in self.molecules for f in m.functions() if uses(f)}
        return [t for t in self if any(uses(f) or moved & set(f.labels) for f in t.functions())]

    def _reach_of(self, function: Function) -> float:
        centre, other = function.labels[:2]
        if not other.startswith(OWN):
            return function.cutoff.reach if function.cutoff else float("inf")
        for molecule in self.molecules:
            if (molecule.centre, OWN + molecule.ligand) == (centre, other):
                return molecule.longest_bond
        raise InputError(
            f"{function.title}: there is no molecule with the centre {centre} "
            f"and the ligand {self.element(other)}"
        )

    def __iter__(self) -> Iterator[Term]:
        return iter(self._terms)

    def element(self, label: str) -> str:
        """Return the element itself, or for a virtual site the centre that it hangs on."""
        return self.hosts[label].centre if label in self.hosts else label.lstrip(OWN)

    def joins(self, molecule: Molecule) -> bool:
        """Tell whether any term acts between two such molecules."""
        return any(set(group) <= molecule.labels() for group in self.reach)

    def bends(self, molecule: Molecule) -> bool:
        """Tell whether any term acts within such a molecule."""
        return (molecule.centre, OWN + molecule.ligand) in self.reach

    def with_cutoffs(self, change: Callable[[Term, Cutoff | None], Cutoff | None]) -> "Terms":
        """Return the terms, with ``change`` applied to each that can have a cutoff."""
        return Terms(
            replace(term, cutoff=change(term, as_cutoff(term.cutoff)))
            if isinstance(term, Pair | Embedding | ThreeBody | BondOrder)
            else term
            for term in self
        )

    def at(self, values: Mapping[str, float]) -> "Terms":
        """Return the terms with numbers for their cutoffs."""
        if not any(function.radius for function in self.functions):
            return self
        return self.with_cutoffs(lambda _, cutoff: cutoff and cutoff.at(values))

    def check_names(self, parameters: Parameters) -> None:
        for function in self.functions:
            function.check_names(parameters)
