"""Pair terms."""

from collections.abc import Mapping
from dataclasses import dataclass

from ase_pso.errors import InputError
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.tables import Table, as_table
from ase_pso.potential.terms.cutoff import Cutoff, as_cutoff, renamed_cutoff
from ase_pso.potential.terms.term import Function, Term, rewritten


@dataclass(frozen=True)
class Pair(Term):
    """E = Σ φ(r), once for each pair of the two species.

    Args:
        species: Two elements or virtual sites. Pairs inside one Molecule do not count.
        formula: φ, in ``r`` and parameters.
        cutoff: A radius or a Cutoff. With None all pairs count, which rules out periodic cells.
        table: What the formula calls as ``table(r)``: ``{"step": ..., "values": [...]}``.
    """

    kind = "pair"
    species: tuple[str, str]
    formula: str
    cutoff: Cutoff | float | None = None
    table: Table | None = None

    def __post_init__(self) -> None:
        labels = self.species if isinstance(self.species, tuple | list) else ()
        if len(labels) != 2 or not all(
            isinstance(label, str) and label.isidentifier() for label in labels
        ):
            raise InputError(f"a pair needs two species, such as ('Cu', 'Ag'): {self.species!r}")
        object.__setattr__(self, "species", tuple(labels))
        object.__setattr__(self, "cutoff", as_cutoff(self.cutoff))
        object.__setattr__(self, "table", as_table(self.table))
        Formula(self.formula)

    def functions(self) -> list[Function]:
        title = "–".join(self.species) + " pair"
        cutoff = as_cutoff(self.cutoff)
        return [
            Function(title, Formula(self.formula), ("r",), self.species, cutoff, True, self.table)
        ]

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Pair":
        first, second = (sites.get(label, label) for label in self.species)
        return Pair(
            (first, second),
            rewritten(self.formula, parameters),
            renamed_cutoff(self.cutoff, parameters),
            self.table,
        )
