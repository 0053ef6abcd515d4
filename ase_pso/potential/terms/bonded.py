"""Bonds and angles within a Molecule, which make it flexible."""

from collections.abc import Mapping
from dataclasses import dataclass

from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms.angular import TRIPLET, triplet_formula
from ase_pso.potential.terms.function import BONDED, Function
from ase_pso.potential.terms.term import Sums, Term, rewritten, two_labels


@dataclass(frozen=True)
class Bond(Term):
    """A bond term: E = Σ φ(r) over the bonds from the centre of each molecule to its ligands.

    Args:
        species: The centre and the ligand of a Molecule, or their types if it has any.
        formula: φ, in ``r`` and parameters.

    Example:
        >>> from ase import Atoms
        >>> from ase_pso import Bond, Model, Molecule
        >>> model = Model([Molecule("N", "N", 1), Bond(("N", "N"), "70*(r - 1.1)**2")], [])
        >>> atoms = Atoms("N2", [(0, 0, 0), (0, 0, 1.2)])
        >>> round(model.calculator().get_potential_energy(atoms), 6)
        0.7
    """

    kind = "bond"
    species: tuple[str, str]
    formula: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "species", two_labels(self.species, "a bond"))
        self.functions()

    def add_to(self, sums: Sums) -> None:
        centre, ligand = self.species
        title, labels = f"{centre}–{ligand} bond", (centre, BONDED + ligand)
        sums.pairs(Function(title, Formula(self.formula), ("r",), labels, is_energy=True))

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Bond":
        return Bond(self.species, rewritten(self.formula, parameters))


@dataclass(frozen=True)
class Angle(Term):
    """An angle term: E = Σ f(r₁, r₂, θ) over each two bonds of a molecule.

    Args:
        species: The centre and the ligand of a Molecule, or their types if it has any.
        formula: f, in the variables of ThreeBody.

    Example:
        >>> from ase import Atoms
        >>> from ase_pso import Angle, Model, Molecule
        >>> model = Model([Molecule("O", "H", 2), Angle(("O", "H"), "(cos_theta + 0.25)**2")], [])
        >>> atoms = Atoms("OH2", [(0, 0, 0), (1, 0, 0), (0, 1, 0)])
        >>> round(model.calculator().get_potential_energy(atoms), 6)
        0.0625
    """

    kind = "angle"
    species: tuple[str, str]
    formula: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "species", two_labels(self.species, "an angle"))
        self.functions()

    def add_to(self, sums: Sums) -> None:
        centre, ligand = self.species
        title, labels = (
            f"{ligand}–{centre}–{ligand} angle",
            (centre, BONDED + ligand, BONDED + ligand),
        )
        formula = triplet_formula(self.formula, True)
        energy = Function(title, formula, TRIPLET, labels, is_energy=True, is_angular=True)
        sums.triplets(energy, lambda: None)

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Angle":
        return Angle(self.species, rewritten(self.formula, parameters))
