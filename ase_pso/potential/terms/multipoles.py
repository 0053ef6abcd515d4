"""The dipole and quadrupole terms of the angular-dependent potential (ADP)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ase_pso.errors import InputError
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.tables import Table, tables_by_name
from ase_pso.potential.terms.cutoff import Cutoff, as_cutoff, renamed_cutoff
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.term import Sums, Term, check_elements, rewritten


@dataclass(frozen=True)
class Multipole(Term):
    """The energy of the dipole or the quadrupole of an atom's neighbours, as in an ADP.

    A dipole gives ½·μ² with μ = Σⱼ u(r)·**r**. A quadrupole gives ½·Σ λ² − (tr λ)²/6 with
    λ = Σⱼ w(r)·**r** ⊗ **r**. See Mishin et al., Acta Mater. 53, 4029 (2005).

    Args:
        species: The element of the central atoms.
        degree: 1 for the dipole, or 2 for the quadrupole.
        weights: u or w, in ``r`` and parameters, for each element of the neighbours.
        cutoff, tables: Of those functions, with the tables by element; see Pair.

    Example:
        >>> from ase import Atoms
        >>> from ase_pso import Model, Multipole
        >>> model = Model([Multipole("Fe", 1, {"Fe": "1/r**2"}, 5.0)], [])
        >>> atoms = Atoms("Fe2", [(0, 0, 0), (0, 0, 2)])
        >>> round(model.calculator().get_potential_energy(atoms), 6)
        0.25
    """

    kind = "multipole"
    species: str
    degree: int
    weights: Mapping[str, str]
    cutoff: Cutoff | float | None = None
    tables: Mapping[str, Table] | None = None

    def __post_init__(self) -> None:
        if type(self.degree) is not int or self.degree not in (1, 2):
            raise InputError("the degree must be 1 for a dipole, or 2 for a quadrupole")
        if not isinstance(self.weights, Mapping) or not self.weights:
            raise InputError("a multipole needs weights by element, such as {'Fe': 'exp(-r)'}")
        check_elements([self.species, *self.weights])
        object.__setattr__(self, "weights", dict(self.weights))
        object.__setattr__(self, "cutoff", as_cutoff(self.cutoff))
        object.__setattr__(self, "tables", tables_by_name(self.tables, self.weights, "tables"))
        self.functions()

    def add_to(self, sums: Sums) -> None:
        name, tables = ("dipole", "quadrupole")[self.degree - 1], self.tables or {}
        weights = [
            Function(
                f"{name} weight of {other} at {self.species}",
                Formula(formula),
                ("r",),
                (self.species, other),
                as_cutoff(self.cutoff),
                table=tables.get(other),
                is_angular=True,
            )
            for other, formula in self.weights.items()
        ]
        sums.multipole(self.degree, weights)

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Multipole":
        weights = {other: rewritten(u, parameters) for other, u in self.weights.items()}
        return replace(self, weights=weights, cutoff=renamed_cutoff(self.cutoff, parameters))


def radial_factor(degree: int, weight: Function) -> Function:
    """Return f, with which the energy is ½ Σⱼₖ f(rⱼ)·f(rₖ)·Pₗ(cos θ), j = k included."""
    formula, constants = weight._replace(is_angular=False).with_end()
    power = "u*r" if degree == 1 else "sqrt(2/3)*u*r**2"
    return weight._replace(
        formula=Formula(power).substitute({"u": formula}),
        cutoff=weight.cutoff and replace(weight.cutoff, style="truncate", width=None),
        constants=constants,
        is_angular=False,
    )
