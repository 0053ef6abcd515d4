"""Terms of single atoms."""

from collections.abc import Mapping
from dataclasses import dataclass

from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms.term import Function, Term, check_elements, rewritten


@dataclass(frozen=True)
class OneBody(Term):
    """An energy for each atom of an element, such as the self energy of a charge.

    Args:
        formula: In parameters alone.
    """

    kind = "one-body"
    species: str
    formula: str

    def __post_init__(self) -> None:
        check_elements([self.species])
        self.functions()

    def functions(self) -> list[Function]:
        title = f"{self.species} atom"
        return [Function(title, Formula(self.formula), (), (self.species,), is_energy=True)]

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "OneBody":
        return OneBody(self.species, rewritten(self.formula, parameters))
