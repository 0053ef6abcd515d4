"""Bonds, angles, torsions and impropers, which act along the bonds of molecules.

A potential that declares a Molecule has bonds from its centre to its ligands. In any other, the
bonds are those of its molecule templates or, without templates, those that Topology perceives.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ase_pso.errors import InputError
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms.angular import TRIPLET, triplet_formula
from ase_pso.potential.terms.function import BONDED, Function
from ase_pso.potential.terms.term import Sums, Term, rewritten, two_labels
from ase_pso.potential.terms.valence import chain_labels, valence


@dataclass(frozen=True)
class Bond(Term):
    """A bond term: E = Σ φ(r) over the bonds between two atom types or elements.

    Args:
        species: The two ends. In a Molecule, its centre comes first.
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

    def among(self, has_centres: bool) -> Term:
        kind = Bond if has_centres else _AnyBond
        return self if type(self) is kind else kind(self.species, self.formula)

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Bond":
        return replace(self, formula=rewritten(self.formula, parameters))


class _AnyBond(Bond):
    """A bond term of a potential that has no Molecule."""

    def add_to(self, sums: Sums) -> None:
        sums.valence(valence("bond", self.species, str(self.formula)))


@dataclass(frozen=True)
class Angle(Term):
    """An angle term: E = Σ f(r₁, r₂, θ) over each two bonds that meet at an atom.

    Args:
        species: Three atom types or elements, with the vertex in the middle. Two stand for a
            centre and its like ligands.
        formula: f, in the variables of ThreeBody. ``r1`` is the bond to the first atom. If the
            outer atoms are alike, f is averaged over their order.

    Example:
        >>> from ase import Atoms
        >>> from ase_pso import Angle, Model
        >>> model = Model([Angle(("H", "O", "H"), "(cos_theta + 0.25)**2")], [])
        >>> atoms = Atoms("OH2", [(0, 0, 0), (1, 0, 0), (0, 1, 0)])
        >>> round(model.calculator().get_potential_energy(atoms), 6)
        0.0625
    """

    kind = "angle"

    species: tuple[str, ...]
    formula: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "species", chain_labels(self.species, (2, 3), "an angle"))
        self.functions()

    @property
    def chain(self) -> tuple[str, ...]:
        """The three labels, with the vertex in the middle."""
        return self.species if len(self.species) == 3 else (self.species[1], *self.species)

    def add_to(self, sums: Sums) -> None:
        first, centre, last = self.chain
        if first != last:
            sums.valence(valence("angle", self.chain, str(self.formula)))
            return
        title, labels = f"{first}–{centre}–{last} angle", (centre, BONDED + first, BONDED + last)
        formula = triplet_formula(self.formula, True)
        energy = Function(title, formula, TRIPLET, labels, is_energy=True, is_angular=True)
        sums.triplets(energy, lambda: None)

    def among(self, has_centres: bool) -> Term:
        kind = Angle if has_centres else _AnyAngle
        return self if type(self) is kind else kind(self.species, self.formula)

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Angle":
        return replace(self, formula=rewritten(self.formula, parameters))


class _AnyAngle(Angle):
    """An angle term of a potential that has no Molecule."""

    def add_to(self, sums: Sums) -> None:
        sums.valence(valence("angle", self.chain, str(self.formula)))


@dataclass(frozen=True)
class Torsion(Term):
    """A torsion term: E = Σ f(φ) over each chain of three bonds.

    Args:
        species: The atom types or elements of the four atoms, in the order of the chain. An
            element stands for all of its types.
        formula: f, in ``phi`` and parameters. The dihedral is in radians, and is zero for cis. To
            couple it with the rest of the chain, f may also use the bonds ``r1``, ``r2`` and ``r3``
            and the angles ``theta1`` and ``theta2``.

    Example:
        The nine H–C–C–H torsions of ethane add up to its barrier.

        >>> from ase.build import molecule
        >>> from ase_pso import Model, Torsion
        >>> model = Model([Torsion(("H", "C", "C", "H"), "0.007*(1 + cos(3*phi))")], [])
        >>> ethane = molecule("C2H6")
        >>> ethane.set_dihedral(2, 0, 1, 5, 0, indices=[5, 6, 7])
        >>> round(model.calculator().get_potential_energy(ethane), 3)
        0.126
    """

    kind = "torsion"

    species: tuple[str, ...]
    formula: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "species", chain_labels(self.species, (4,), f"the {self.kind}"))
        if isinstance(self.formula, bool) or not isinstance(self.formula, str | int | float):
            raise InputError(f"a formula must be text, not {self.formula!r:.40}")
        self.functions()

    def add_to(self, sums: Sums) -> None:
        sums.valence(valence(self.kind, self.species, str(self.formula)))

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Torsion":
        return replace(self, formula=rewritten(self.formula, parameters))


class Improper(Torsion):
    """An improper torsion, which keeps an atom in the plane of its three neighbours.

    The energy is the mean of f(φ) over the three dihedrals about the atom's bonds, so the order of
    the neighbours does not matter. In the plane, φ is 180°.

    Args:
        species: The atom types or elements of the central atom, and then of its neighbours.
        formula: f, in ``phi`` and parameters. It is averaged with f(−φ).

    Example:
        >>> from ase.build import molecule
        >>> from ase_pso import Improper, Model
        >>> model = Model([Improper(("C", "O", "H", "H"), "1 - cos(2*phi)")], [])
        >>> round(model.calculator().get_potential_energy(molecule("H2CO")), 9)
        0.0
    """

    kind = "improper"
