"""Rigid molecules and their virtual sites."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ase.data import atomic_numbers, covalent_radii

from ase_pso.errors import InputError, positive, whole
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms.term import Function, Term, check_elements, rewritten


@dataclass(frozen=True)
class Molecule(Term):
    """Declares that two elements form molecules AXₙ, such as HF, H₂O or NH₃.

    It has no energy of its own. Bond and Angle terms give it a shape, or ASE's constraints do.
    Other terms skip the pairs inside a molecule, and Pair terms can act on its virtual sites.

    Args:
        centre, ligand, count: ``"O", "H", 2`` for water. Every atom of these elements must belong
            to such a molecule. Each ligand goes to the nearest centre, whatever the atom order,
            unless the atoms have an array ``molecule`` or ``mol-id``.
        sites: Virtual sites by name, each a formula for its distance from the centre, towards the
            mean position of the ligands. A ghost passes its force on to the real atoms.
        radius: No bond is longer, and no ghost further from the centre. By default 1.35 times the
            sum of the covalent radii.
        shape: For a rigid AX₂ that the other terms were made for, its bond in Å and its angle in
            degrees. A search gives each molecule that shape.
    """

    kind = "molecule"
    centre: str
    ligand: str
    count: int
    sites: Mapping[str, str | float] = field(default_factory=dict)
    radius: float = 0.0
    shape: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_elements([self.centre, self.ligand])
        if self.centre == self.ligand:
            raise InputError("the centre and the ligands of a molecule must be different elements")
        object.__setattr__(self, "count", whole(self.count, "the number of ligands"))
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
            if not isinstance(name, str) or not name.isidentifier() or name in atomic_numbers:
                raise InputError(
                    f"{name!r} cannot name a virtual site; use a word that is no element"
                )
        self.functions()

    @property
    def longest_bond(self) -> float:
        """A bond may stretch this far once its molecule is known."""
        return 2 * self.radius

    def functions(self) -> list[Function]:
        return [
            Function(f"site {name}", Formula(distance), (), (name,))
            for name, distance in self.sites.items()
        ]

    def labels(self) -> set[str]:
        return {self.centre, self.ligand, *self.sites}

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Molecule":
        own = {sites.get(name, name): rewritten(z, parameters) for name, z in self.sites.items()}
        return replace(self, sites=own)
