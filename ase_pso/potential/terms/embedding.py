"""Embedded-atom terms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ase_pso.errors import InputError
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.tables import Table, as_table, tables_by_name
from ase_pso.potential.terms.cutoff import Cutoff, as_cutoff, renamed_cutoff
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.term import Sums, Term, check_elements, rewritten


@dataclass(frozen=True)
class Embedding(Term):
    """An embedded-atom term: E = Σᵢ F(ρᵢ) over the atoms of one element, with ρᵢ = Σⱼ ψ(rᵢⱼ).

    Args:
        species: The element of the atoms i.
        formula: F, in ``rho`` and parameters.
        densities: ψ, in ``r`` and parameters, for each element of the neighbours j.
        cutoff: Of ψ; see Pair.
        table, density_tables: For F, and by element for ψ; see Pair.

    Example:
        >>> from ase import Atoms
        >>> from ase_pso import Embedding, Model
        >>> model = Model([Embedding("Cu", "-sqrt(rho)", {"Cu": "1/r**2"})], [])
        >>> atoms = Atoms("Cu2", [(0, 0, 0), (0, 0, 2)])
        >>> round(model.calculator().get_potential_energy(atoms), 6)
        -1.0
    """

    kind = "embedding"
    species: str
    formula: str
    densities: Mapping[str, str]
    cutoff: Cutoff | float | None = None
    table: Table | None = None
    density_tables: Mapping[str, Table] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.densities, Mapping) or not self.densities:
            raise InputError("an embedding needs densities by element, such as {'Cu': 'exp(-r)'}")
        check_elements([self.species, *self.densities])
        object.__setattr__(self, "densities", dict(self.densities))
        object.__setattr__(self, "cutoff", as_cutoff(self.cutoff))
        object.__setattr__(self, "table", as_table(self.table))
        tables = tables_by_name(self.density_tables, self.densities, "density_tables")
        object.__setattr__(self, "density_tables", tables)
        self.functions()

    def add_to(self, sums: Sums) -> None:
        centre, cutoff, tables = self.species, as_cutoff(self.cutoff), self.density_tables or {}
        densities = []
        for other, psi in self.densities.items():
            title, labels = f"{other} density at {centre}", (centre, other)
            densities.append(
                Function(title, Formula(psi), ("r",), labels, cutoff, False, tables.get(other))
            )
        title, formula = f"{centre} embedding", Formula(self.formula)
        sums.embedding(
            Function(title, formula, ("rho",), (centre,), None, True, self.table), densities
        )

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Embedding":
        return replace(
            self,
            formula=rewritten(self.formula, parameters),
            densities={other: rewritten(psi, parameters) for other, psi in self.densities.items()},
            cutoff=renamed_cutoff(self.cutoff, parameters),
        )
