"""Embedded-atom terms whose density depends on angles, as in the spline form of MEAM."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

from ase_pso.errors import InputError
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.tables import Table, as_table, tables_by_name
from ase_pso.potential.terms.cutoff import Cutoff, as_cutoff, renamed_cutoff
from ase_pso.potential.terms.expansion import AngularDensity
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.term import Sums, Term, check_elements, rewritten

_TABLES = {"densities": "density_tables", "radial": "radial_tables", "angles": "angle_tables"}


@dataclass(frozen=True)
class AngularEmbedding(Term):
    """A MEAM term: E = Σᵢ F(ρᵢ) − F(0), with ρᵢ = Σⱼ ψ(rᵢⱼ) + Σⱼ<ₖ f(rᵢⱼ)·f(rᵢₖ)·g(cos θⱼᵢₖ).

    This is the form of Lenosky et al., Modelling Simul. Mater. Sci. Eng. 8, 825 (2000).

    Args:
        species: The element of the atoms i.
        formula: F, in ``rho`` and parameters. The density may be negative.
        densities, radial: ψ and f, in ``r`` and parameters, for each element of the neighbours.
        angles: g, in ``cos_theta`` and parameters, for each two of those, as in "O-Ti".
        cutoff: Of ψ and f; see Pair.
        table, density_tables, radial_tables, angle_tables: For each of these functions; see Pair.

    Example:
        >>> from ase import Atoms
        >>> from ase_pso import AngularEmbedding, Cutoff, Model
        >>> functions = {"Si": "1"}, {"Si": "2/r"}, {"Si-Si": "1 + cos_theta"}
        >>> meam = AngularEmbedding("Si", "rho**2", *functions, Cutoff(2.5, "truncate"))
        >>> atoms = Atoms("Si3", [(0, 0, 0), (2, 0, 0), (0, 2, 0)])
        >>> round(Model([meam], []).calculator().get_potential_energy(atoms), 6)
        11.0
    """

    kind = "angular-embedding"
    species: str
    formula: str
    densities: Mapping[str, str]
    radial: Mapping[str, str]
    angles: Mapping[str, str]
    cutoff: Cutoff | float | None = None
    table: Table | None = None
    density_tables: Mapping[str, Table] | None = None
    radial_tables: Mapping[str, Table] | None = None
    angle_tables: Mapping[str, Table] | None = None

    def __post_init__(self) -> None:
        for name, tables in _TABLES.items():
            if not isinstance(formulas := getattr(self, name), Mapping) or not formulas:
                raise InputError(f"{name} must be formulas by element, such as {{'Si': 'exp(-r)'}}")
            object.__setattr__(self, name, dict(formulas))
            checked = tables_by_name(getattr(self, tables), formulas, tables)
            object.__setattr__(self, tables, checked)
        check_elements([self.species, *self.densities, *self.radial])
        keys = ["-".join(pair) for pair in combinations_with_replacement(sorted(self.radial), 2)]
        if self.angles.keys() != set(keys):
            raise InputError(f"angles must have a formula for each of {', '.join(keys)}")
        object.__setattr__(self, "cutoff", as_cutoff(self.cutoff))
        object.__setattr__(self, "table", as_table(self.table))
        self.functions()

    def add_to(self, sums: Sums) -> None:
        centre = self.species

        def of_distance(name: str, title: str) -> dict[str, Function]:
            return {
                other: Function(
                    f"{other} {title} at {centre}",
                    Formula(formula),
                    ("r",),
                    (centre, other),
                    as_cutoff(self.cutoff),
                    table=(getattr(self, _TABLES[name]) or {}).get(other),
                    is_angular=True,
                )
                for other, formula in getattr(self, name).items()
            }

        angles = {}
        for key, formula in self.angles.items():
            (j, k), table = key.split("-"), (self.angle_tables or {}).get(key)
            title = f"{j}–{centre}–{k} angular factor"
            angles[j, k] = Function(title, Formula(formula), ("cos_theta",), (centre,), table=table)
        title, outer = f"{centre} angular embedding", Formula(self.formula)
        energy = Function(title, outer, ("rho",), (centre,), None, True, self.table)
        densities, radial = of_distance("densities", "density"), of_distance("radial", "factor")
        sums.angular_embedding(AngularDensity(energy, densities, radial, angles))

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> Term:
        densities, radial, angles = (
            {key: rewritten(formula, parameters) for key, formula in getattr(self, name).items()}
            for name in _TABLES
        )
        return replace(
            self,
            formula=rewritten(self.formula, parameters),
            densities=densities,
            radial=radial,
            angles=angles,
            cutoff=renamed_cutoff(self.cutoff, parameters),
        )
