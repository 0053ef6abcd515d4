"""One-body terms, which give each atom an energy that is independent of its neighbours."""

from collections.abc import Mapping
from dataclasses import dataclass

from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.term import Sums, Term, check_elements, rewritten


@dataclass(frozen=True)
class OneBody(Term):
    """An energy for each atom of an element, such as the self energy of a charge.

    Args:
        formula: In parameters alone.

    Example:
        >>> from ase import Atoms
        >>> from ase_pso import Model, OneBody, Pair
        >>> model = Model([OneBody("Ar", "-3"), Pair(("Ar", "Ar"), "1/r")], [])
        >>> atoms = Atoms("Ar2", [(0, 0, 0), (0, 0, 2)])
        >>> round(model.calculator().get_potential_energy(atoms), 6)
        -5.5
    """

    kind = "one-body"
    species: str
    formula: str

    def __post_init__(self) -> None:
        check_elements([self.species])
        self.functions()

    def add_to(self, sums: Sums) -> None:
        title = f"{self.species} atom"
        sums.atoms(Function(title, Formula(self.formula), (), (self.species,), is_energy=True))

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "OneBody":
        return OneBody(self.species, rewritten(self.formula, parameters))
