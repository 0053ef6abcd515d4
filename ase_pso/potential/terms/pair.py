"""Pair terms."""

from collections.abc import Mapping
from dataclasses import dataclass

from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.tables import Table, as_table
from ase_pso.potential.terms.cutoff import Cutoff, as_cutoff, renamed_cutoff
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.term import Sums, Term, rewritten, two_labels


@dataclass(frozen=True)
class Pair(Term):
    """A pair term: E = Σ φ(r), once for each pair of the two species.

    Args:
        species: Two elements, atom types or virtual sites. Pairs within a Molecule do not count,
            and nor do those up to three bonds apart in any other molecule.
        formula: φ, in ``r`` and parameters.
        cutoff: A radius or a Cutoff. With None all pairs count, which rules out periodic cells.
        table: What the formula calls as ``table(r)``: ``{"step": ..., "values": [...]}``.

    Example:
        >>> from ase import Atoms
        >>> from ase_pso import Model, Pair
        >>> model = Model([Pair(("Ar", "Ar"), "1/r")], [])
        >>> atoms = Atoms("Ar2", [(0, 0, 0), (0, 0, 2)])
        >>> round(model.calculator().get_potential_energy(atoms), 6)
        0.5
    """

    kind = "pair"
    species: tuple[str, str]
    formula: str
    cutoff: Cutoff | float | None = None
    table: Table | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "species", two_labels(self.species, "a pair"))
        object.__setattr__(self, "cutoff", as_cutoff(self.cutoff))
        object.__setattr__(self, "table", as_table(self.table))
        Formula(self.formula)

    def add_to(self, sums: Sums) -> None:
        title, cutoff = "–".join(self.species) + " pair", as_cutoff(self.cutoff)
        formula = Formula(self.formula)
        sums.pairs(Function(title, formula, ("r",), self.species, cutoff, True, self.table))

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Pair":
        first, second = (sites.get(label, label) for label in self.species)
        return Pair(
            (first, second),
            rewritten(self.formula, parameters),
            renamed_cutoff(self.cutoff, parameters),
            self.table,
        )
