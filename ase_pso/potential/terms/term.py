"""The base class of the terms, and the sums over atoms that every term is reduced to."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

from ase.data import atomic_numbers

from ase_pso.errors import InputError, unknown
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.tables import Table
from ase_pso.potential.terms.cutoff import Cutoff, as_cutoff
from ase_pso.potential.terms.expansion import AngularDensity, Expansion
from ase_pso.potential.terms.function import BONDED, Function
from ase_pso.potential.terms.valence import Valence

if TYPE_CHECKING:
    from ase_pso.potential.terms.charges import ChargeEquilibration
    from ase_pso.potential.terms.ewald import Ewald, LatticeSum
    from ase_pso.potential.terms.many_body import ManyBody
    from ase_pso.potential.terms.molecule import AtomType, Molecule
    from ase_pso.potential.terms.nonbonded import NonBonded
    from ase_pso.potential.terms.template import Template

# Each kind of term by the name that it has in files. Defining a subclass of Term enters it.
KINDS: dict[str, type[Term]] = {}


class Sums:
    """The sums over atoms that terms are made of.

    A term says what it is by calling these methods in its ``add_to``. The calculator, the Jacobian
    of a fit and the NumPy definition are subclasses. A sum that one of them does not override is
    refused by name, so that no term can give zero in silence.
    """

    purpose: ClassVar[str]  # for the message, as in "a fit cannot take …"
    _kind = ""

    def add(self, terms: Iterable[Term]) -> None:
        for term in terms:
            self._kind = term.kind
            term.add_to(self)

    def refuse(self) -> NoReturn:
        raise InputError(f"{self.purpose} cannot take a term of the kind {self._kind}")

    def atoms(self, energy: Function) -> None:
        """Add Σᵢ E over the atoms of one element."""
        self.refuse()

    def pairs(self, energy: Function) -> None:
        """Add Σ φ(r) over the pairs of two labels."""
        self.refuse()

    def embedding(self, energy: Function, densities: Sequence[Function]) -> None:
        """Add Σᵢ F(ρᵢ), where ρᵢ = Σⱼ ψ(rᵢⱼ) has one ψ for each label of j."""
        self.refuse()

    def triplets(self, energy: Function, factors: Callable[[], list[Function] | None]) -> None:
        """Add Σ f(r₁, r₂, cos θ). ``factors`` may give f as a product, which is faster to fit."""
        self.refuse()

    def bond_order(self, energy: Function, zetas: Sequence[Function]) -> None:
        """Add Σᵢⱼ F(rᵢⱼ, ζᵢⱼ), where ζᵢⱼ = Σₖ z(rᵢⱼ, rᵢₖ, cos θ) has one z for each label of k."""
        self.refuse()

    def angular_embedding(self, density: AngularDensity) -> None:
        """Add Σᵢ F(ρᵢ) − F(0), where ρᵢ is a sum over neighbours and over pairs of them."""
        self.refuse()

    def multipole(self, degree: int, weights: Sequence[Function]) -> None:
        """Add the squared dipole or quadrupole of the neighbours, with a weight for each label."""
        self.refuse()

    def expansion(self, expansion: Expansion) -> None:
        """Add an angular expansion, which has numbers in place of parameters."""
        self.refuse()

    def many_body(self, term: ManyBody) -> None:
        """Add the sums of a fitted many-body model."""
        term.add_fitted_sums(self)

    def charges(self, term: ChargeEquilibration) -> None:
        """Add the energy of charges that minimise it."""
        self.refuse()

    def point_charges(self, term: Ewald) -> None:
        """Add Coulomb's law between fixed charges, as it holds in a cluster."""
        for function in term.pair_functions():
            self.pairs(function)

    def lattice_sum(self, term: LatticeSum) -> None:
        """Add Σ c/r over the pairs and all their periodic images."""
        self.refuse()

    def valence(self, valence: Valence) -> None:
        """Add Σ f over the bonds, angles, torsions or impropers that have some labels."""
        self.refuse()

    def non_bonded(self, term: NonBonded) -> None:
        """Add Lennard-Jones and Coulomb between all atoms, with exclusions and 1–4 scaling."""
        self.refuse()

    def template(self, term: Template) -> None:
        """Take note of a molecule template."""

    def molecule(self, term: Molecule) -> None:
        """Take note of a kind of molecule, which has no energy."""

    def atom_type(self, term: AtomType) -> None:
        """Take note of an atom type, which has no energy."""


class SumList(Sums):
    """The sums of some terms, sorted into lists."""

    purpose = "a potential"

    def __init__(self, terms: Iterable[Term]) -> None:
        self.of_atoms: list[Function] = []
        self.of_pairs: list[Function] = []
        self.embeddings: list[tuple[Function, Sequence[Function]]] = []
        self.angular: list[tuple[Function, Sequence[Function]]] = []
        self.angular_embeddings: list[AngularDensity] = []
        self.multipoles: list[tuple[int, Sequence[Function]]] = []
        self.expansions: list[Expansion] = []
        self.many_body_terms: list[ManyBody] = []
        self.equilibrations: list[ChargeEquilibration] = []
        self.ewald_terms: list[Ewald] = []
        self.lattice_sums: list[LatticeSum] = []
        self.valence_sums: list[Valence] = []
        self.non_bonded_terms: list[NonBonded] = []
        self.templates: list[Template] = []
        self.molecules: list[Molecule] = []
        self.atom_types: list[AtomType] = []
        self.functions: list[Function] = []
        self.add(terms)

    def atoms(self, energy: Function) -> None:
        self.of_atoms.append(energy)
        self.functions.append(energy)

    def pairs(self, energy: Function) -> None:
        self.of_pairs.append(energy)
        self.functions.append(energy)

    def embedding(self, energy: Function, densities: Sequence[Function]) -> None:
        self.embeddings.append((energy, densities))
        self.functions += [energy, *densities]

    def triplets(self, energy: Function, factors: Callable[[], list[Function] | None]) -> None:
        self.bond_order(energy, ())

    def bond_order(self, energy: Function, zetas: Sequence[Function]) -> None:
        self.angular.append((energy, zetas))
        self.functions += [energy, *zetas]

    def angular_embedding(self, density: AngularDensity) -> None:
        self.angular_embeddings.append(density)
        self.functions += density.functions

    def multipole(self, degree: int, weights: Sequence[Function]) -> None:
        self.multipoles.append((degree, weights))
        self.functions += weights

    def expansion(self, expansion: Expansion) -> None:
        self.expansions.append(expansion)

    def many_body(self, term: ManyBody) -> None:
        self.many_body_terms.append(term)
        self.functions += term.functions_of_parameters()
        if term.basis is not None:
            term.add_fitted_sums(self)

    def charges(self, term: ChargeEquilibration) -> None:
        self.equilibrations.append(term)
        self.functions += term.functions()

    def point_charges(self, term: Ewald) -> None:
        self.ewald_terms.append(term)
        super().point_charges(term)

    def lattice_sum(self, term: LatticeSum) -> None:
        self.lattice_sums.append(term)
        self.functions += term.pair_functions()

    def valence(self, valence: Valence) -> None:
        self.valence_sums.append(valence)
        self.functions.append(valence.function)

    def non_bonded(self, term: NonBonded) -> None:
        self.non_bonded_terms.append(term)
        self.functions += term.functions()

    def template(self, term: Template) -> None:
        self.templates.append(term)

    def molecule(self, term: Molecule) -> None:
        self.molecules.append(term)
        self.functions += term.functions()

    def atom_type(self, term: AtomType) -> None:
        self.atom_types.append(term)


class Term(ABC):
    """A part of a potential. Each kind is a frozen dataclass whose fields are plain data."""

    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    def add_to(self, sums: Sums) -> None:
        """Call the methods of ``sums`` for the sums that make up this term."""
        sums.refuse()

    @abstractmethod
    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> Term:
        """Return the term with some parameters and virtual sites under new names."""

    def functions(self) -> list[Function]:
        """Return every formula of the term."""
        return SumList([self]).functions

    def with_cutoff(self, change: Callable[[Term, Cutoff | None], Cutoff | None]) -> Term:
        """Return the term with ``change`` applied to its cutoff, if it can have one."""
        if "cutoff" not in vars(self):
            return self
        cutoff = change(self, as_cutoff(vars(self)["cutoff"]))
        return replace(self, cutoff=cutoff)  # type: ignore[type-var]

    def among(self, has_centres: bool) -> Term:
        """Return the term as it acts in a potential that has a Molecule, or in one without."""
        return self

    def groups(self) -> dict[tuple[str, str], float]:
        """Return the pairs of elements that it needs beside those of its functions, and how far."""
        return {}

    def check_values(self, values: Mapping[str, float]) -> None:  # noqa: B027
        """Refuse values of the parameters for which the term does not hold."""

    def labels(self) -> set[str]:
        """Return the elements, atom types and virtual sites that the term mentions."""
        return {label.lstrip(BONDED) for function in self.functions() for label in function.labels}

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


def two_labels(species: Any, what: str) -> tuple[str, str]:
    """Return two elements, atom types or virtual sites. Only a whole potential can check them."""
    labels = species if isinstance(species, tuple | list) else ()
    if len(labels) != 2 or not all(isinstance(s, str) and s.isidentifier() for s in labels):
        raise InputError(f"{what} needs two species, such as ('Cu', 'Ag'): {species!r}")
    return labels[0], labels[1]
