"""Terms that depend on the angles at an atom."""

from collections.abc import Mapping
from dataclasses import dataclass

from ase_pso.errors import InputError
from ase_pso.potential.formulas.factors import degree, separated
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms.cutoff import Cutoff, as_cutoff, renamed_cutoff
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.term import Sums, Term, element_tuple, rewritten
from ase_pso.potential.terms.valence import ANGLE, THETA

TRIPLET = ANGLE


def triplet_formula(text: str, symmetric: bool) -> Formula:
    """Return a formula in TRIPLET. The order of two like neighbours must not count."""
    formula = Formula(text).substitute({"theta": THETA})
    if not symmetric:
        return formula
    swapped = formula.rename({"r1": "r2", "r2": "r1"})
    return Formula("a/2 + b/2").substitute({"a": formula, "b": swapped})


@dataclass(frozen=True)
class ThreeBody(Term):
    """A three-body term: E = Σ f(rᵢⱼ, rᵢₖ, θⱼᵢₖ), once for each atom i and two neighbours.

    Args:
        species: The elements of i, j and k. If j and k are alike, f is averaged over their order.
        formula: f, in ``r1``, ``r2``, ``cos_theta`` or ``theta`` (radians), and parameters.
        cutoff: Of both distances; see Pair.

    Example:
        >>> from ase import Atoms
        >>> from ase_pso import Cutoff, Model, ThreeBody
        >>> bend = ThreeBody(("Si",) * 3, "(1 + cos_theta)**2", Cutoff(2.5, "truncate"))
        >>> model = Model([bend], [])
        >>> atoms = Atoms("Si3", [(0, 0, 0), (2, 0, 0), (0, 2, 0)])
        >>> round(model.calculator().get_potential_energy(atoms), 6)
        1.0
    """

    kind = "three-body"
    species: tuple[str, str, str]
    formula: str
    cutoff: Cutoff | float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "species", element_tuple(self.species, 3, "a three-body term"))
        object.__setattr__(self, "cutoff", as_cutoff(self.cutoff))
        self.functions()

    def add_to(self, sums: Sums) -> None:
        i, j, k = self.species
        formula, cutoff = triplet_formula(self.formula, j == k), as_cutoff(self.cutoff)
        title = f"{j}–{i}–{k} angle"
        energy = Function(title, formula, TRIPLET, self.species, cutoff, True, is_angular=True)
        sums.triplets(energy, self.factors)

    def factors(self) -> list[Function] | None:
        """Return A, g and h if f is A(cos θ)·g(r₁)·h(r₂) and A a parabola, as Stillinger's is."""
        (whole,) = self.functions()
        separate_factors = separated(triplet_formula(self.formula, False), TRIPLET)
        if separate_factors is None or degree(separate_factors[2], "cos_theta") > 2:
            return None
        whole = whole._replace(is_angular=False)
        radial = whole._replace(is_energy=False)
        return [
            whole._replace(formula=separate_factors[2], variables=TRIPLET[2:], cutoff=None),
            radial._replace(
                formula=separate_factors[0], variables=TRIPLET[:1], labels=whole.neighbors[0]
            ),
            radial._replace(
                formula=separate_factors[1], variables=TRIPLET[1:2], labels=whole.neighbors[1]
            ),
        ]

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "ThreeBody":
        cutoff = renamed_cutoff(self.cutoff, parameters)
        return ThreeBody(self.species, rewritten(self.formula, parameters), cutoff)


@dataclass(frozen=True)
class BondOrder(Term):
    """A bond-order term: E = Σᵢ Σⱼ F(rᵢⱼ, ζᵢⱼ), with ζᵢⱼ = Σₖ z(rᵢⱼ, rᵢₖ, θⱼᵢₖ).

    k runs over the other neighbours of i. A bond between like atoms counts in both directions.

    Args:
        species: The elements of i and j.
        formula: F, in ``r``, ``zeta`` and parameters.
        zetas: z, in the variables of ThreeBody, for each element of k.
        cutoff: Of both distances; see Pair.

    Example:
        >>> from ase import Atoms
        >>> from ase_pso import BondOrder, Cutoff, Model
        >>> end = Cutoff(2.5, "truncate")
        >>> bond = BondOrder(("Si", "Si"), "-1/(1 + zeta)", {"Si": "2/r2"}, end)
        >>> model = Model([bond], [])
        >>> atoms = Atoms("Si3", [(0, 0, 0), (2, 0, 0), (0, 2, 0)])
        >>> round(model.calculator().get_potential_energy(atoms), 6)
        -3.0
    """

    kind = "bond-order"
    species: tuple[str, str]
    formula: str
    zetas: Mapping[str, str]
    cutoff: Cutoff | float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.zetas, Mapping) or not self.zetas:
            raise InputError("a bond order needs zetas by element, such as {'Si': 'exp(-r2)'}")
        element_tuple(list(self.zetas), len(self.zetas), "zetas")
        object.__setattr__(self, "species", element_tuple(self.species, 2, "a bond order"))
        object.__setattr__(self, "zetas", dict(self.zetas))
        object.__setattr__(self, "cutoff", as_cutoff(self.cutoff))
        self.functions()

    def add_to(self, sums: Sums) -> None:
        (i, j), cutoff = self.species, as_cutoff(self.cutoff)
        zetas = []
        for k, z in self.zetas.items():
            title, formula = f"ζ of {i}–{j} from {k}", triplet_formula(z, False)
            zetas.append(Function(title, formula, TRIPLET, (i, j, k), cutoff, is_angular=True))
        bond = Function(f"{i}–{j} bond", Formula(self.formula), ("r", "zeta"), (i, j), cutoff, True)
        sums.bond_order(bond._replace(is_angular=True), zetas)

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "BondOrder":
        zetas = {other: rewritten(z, parameters) for other, z in self.zetas.items()}
        cutoff = renamed_cutoff(self.cutoff, parameters)
        return BondOrder(self.species, rewritten(self.formula, parameters), zetas, cutoff)
