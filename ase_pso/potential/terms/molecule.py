"""Declarations of molecules, their virtual sites, and atom types."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ase.data import atomic_numbers, covalent_radii

from ase_pso.errors import InputError, positive, whole
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.term import Sums, Term, check_elements, rewritten, two_labels


@dataclass(frozen=True)
class Molecule(Term):
    """A kind of molecule AXₙ, such as N₂, HF, H₂O or CH₄.

    It has no energy of its own. Bond and Angle terms give it a shape, or ASE's constraints do.
    Other terms skip the pairs inside a molecule, and Pair terms can act on its virtual sites.

    Args:
        centre, ligand, count: ``"O", "H", 2`` for water, and ``"N", "N", 1`` for nitrogen. The
            molecules are found from the distances, whatever the atom order, unless the atoms have
            an array ``molecule`` or ``mol-id``. Several kinds may have an element in common.
        sites: Virtual sites by name, each a formula for its distance from the centre, towards the
            mean position of the ligands. A site passes its force on to the real atoms.
        radius: No bond is longer, and no site further from the centre. By default 1.35 times the
            sum of the covalent radii.
        shape: For a rigid AX₂ that the other terms were made for, its bond in Å and its angle in
            degrees. A search gives each molecule that shape.
        types: The atom types of the centre and the ligands, such as ``("OW", "HW")``, which other
            terms then name in place of the elements. Without types, every atom of these elements
            must be in a molecule.

    Example:
        >>> from ase import Atoms
        >>> from ase_pso import Model, Molecule, Pair
        >>> water = Molecule("O", "H", 2, types=("OW", "HW"))
        >>> model = Model([water, Pair(("HW", "Ar"), "1/r")], [])
        >>> atoms = Atoms("OH2Ar", [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 3)])
        >>> round(model.calculator().get_potential_energy(atoms), 6)
        0.632456
    """

    kind = "molecule"
    centre: str
    ligand: str
    count: int
    sites: Mapping[str, str | float] = field(default_factory=dict)
    radius: float = 0.0
    shape: tuple[float, float] | None = None
    types: tuple[str, str] | None = None

    def __post_init__(self) -> None:
        check_elements([self.centre, self.ligand])
        object.__setattr__(self, "count", whole(self.count, "the number of ligands"))
        if self.types is not None:
            object.__setattr__(self, "types", two_labels(self.types, "types"))
            for name, element in zip(self.types, (self.centre, self.ligand), strict=True):
                if name != element:
                    _check_name(name, "an atom type")
        if self.centre == self.ligand and (self.count > 1 or self.sites or len({*self.ends}) > 1):
            raise InputError(
                "the centre and the ligands of a molecule must be different elements, unless it is "
                "a diatomic with one atom type and no virtual site"
            )
        bond = sum(covalent_radii[atomic_numbers[s]] for s in (self.centre, self.ligand))
        radius = positive(self.radius or round(1.35 * bond, 2), "the radius of a molecule")
        object.__setattr__(self, "radius", radius)
        if self.shape is not None:
            if self.count != 2 or not isinstance(self.shape, tuple | list) or len(self.shape) != 2:
                raise InputError("a shape is a bond and an angle, of a molecule with two ligands")
            object.__setattr__(self, "shape", tuple(positive(x, "the shape") for x in self.shape))
        if not isinstance(self.sites, Mapping):
            raise InputError("sites must be distances by name, such as {'G': 'z'}")
        object.__setattr__(self, "sites", dict(self.sites))
        for name in self.sites:
            _check_name(name, "a virtual site")
        self.functions()

    @property
    def formula(self) -> str:
        """The centre and then the ligands, as in OH2. No two kinds of molecule have the same."""
        is_diatomic = self.centre == self.ligand
        return f"{self.centre}2" if is_diatomic else f"{self.centre}{self.ligand}{self.count}"

    @property
    def elements(self) -> list[str]:
        """The element of each atom, the centre first."""
        return [self.centre] + [self.ligand] * self.count

    @property
    def ends(self) -> tuple[str, str]:
        """The atom types of the centre and the ligands. An element is the default type."""
        return self.types or (self.centre, self.ligand)

    @property
    def longest_bond(self) -> float:
        """A bond may stretch this far once its molecule is known."""
        return 2 * self.radius

    def add_to(self, sums: Sums) -> None:
        sums.molecule(self)

    def functions(self) -> list[Function]:
        return [
            Function(f"site {name}", Formula(distance), (), (name,))
            for name, distance in self.sites.items()
        ]

    def labels(self) -> set[str]:
        return {*self.ends, *self.sites}

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Molecule":
        distances = {
            sites.get(name, name): rewritten(z, parameters) for name, z in self.sites.items()
        }
        return replace(self, sites=distances)


@dataclass(frozen=True)
class AtomType(Term):
    """An atom type that a structure gives some atoms of an element, in its ``atom_type`` array.

    Pair terms can name it. Other atoms of the element keep that as their type, and terms that name
    the element act on those alone.

    Example:
        >>> import numpy as np
        >>> from ase import Atoms
        >>> from ase_pso import AtomType, Model, Pair
        >>> model = Model([AtomType("Fe3", "Fe"), Pair(("Fe3", "Fe"), "1/r")], [])
        >>> atoms = Atoms("Fe3", [(0, 0, 0), (0, 0, 2), (0, 0, 4)])
        >>> atoms.arrays["atom_type"] = np.array(["Fe3", "Fe", "Fe"])
        >>> round(model.calculator().get_potential_energy(atoms), 9)
        0.75
    """

    kind = "atom-type"
    name: str
    element: str

    def __post_init__(self) -> None:
        _check_name(self.name, "an atom type")
        check_elements([self.element])

    def add_to(self, sums: Sums) -> None:
        sums.atom_type(self)

    def labels(self) -> set[str]:
        return {self.name}

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "AtomType":
        return self


def _check_name(name: object, what: str) -> None:
    if not isinstance(name, str) or not name.isidentifier() or name in atomic_numbers:
        raise InputError(f"{name!r} cannot name {what}; use a word that is no element")
