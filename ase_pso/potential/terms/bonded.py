"""Bonds and angles within a Molecule, which make it flexible."""

from collections.abc import Mapping
from dataclasses import dataclass

from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms.angular import TRIPLET, triplet_formula
from ase_pso.potential.terms.term import OWN, Function, Term, element_tuple, rewritten


@dataclass(frozen=True)
class Bond(Term):
    """E = Σ φ(r) over the bonds from the centre of each molecule to its own ligands.

    Args:
        species: The centre and the ligand of a Molecule.
        formula: φ, in ``r`` and parameters.
    """

    kind = "bond"
    species: tuple[str, str]
    formula: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "species", element_tuple(self.species, 2, "a bond"))
        self.functions()

    def functions(self) -> list[Function]:
        centre, ligand = self.species
        title, labels = f"{centre}–{ligand} bond", (centre, OWN + ligand)
        return [Function(title, Formula(self.formula), ("r",), labels, is_energy=True)]

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Bond":
        return Bond(self.species, rewritten(self.formula, parameters))


@dataclass(frozen=True)
class Angle(Term):
    """E = Σ f(r₁, r₂, θ) over each two bonds of a molecule.

    Args:
        species: The centre and the ligand of a Molecule.
        formula: f, in the variables of ThreeBody.
    """

    kind = "angle"
    species: tuple[str, str]
    formula: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "species", element_tuple(self.species, 2, "an angle"))
        self.functions()

    def functions(self) -> list[Function]:
        centre, ligand = self.species
        title, labels = f"{ligand}–{centre}–{ligand} angle", (centre, OWN + ligand, OWN + ligand)
        return [Function(title, triplet_formula(self.formula, True), TRIPLET, labels, None, True)]

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Angle":
        return Angle(self.species, rewritten(self.formula, parameters))
