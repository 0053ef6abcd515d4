"""A phase: a crystal structure with its symmetry, from the name of a prototype or from atoms."""

import math
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import spglib
from ase import Atoms
from ase.cell import Cell
from ase.data import covalent_radii
from ase.formula import Formula

from ase_pso import limits
from ase_pso.arrays import Floats, Ints
from ase_pso.errors import InputError, unknown
from ase_pso.properties.crystals.elements import NON_METALS, are_metals, is_noble
from ase_pso.structure.neighbor_list import lengths, pairs_within, periodic_cell

TOLERANCE = 0.01  # Å, by which an atom may miss its symmetric place
_IN_BOHR = 1.5  # times the sum of the covalent radii
VACUUM = 5.5  # Å between two planes of atoms; those of graphite are 3.35 Å apart


class Prototype(NamedTuple):
    """A structure type, with the vectors of its primitive cell in units of a, and c for the last.

    Attributes:
        sites: For each element in turn, its positions as fractions of those vectors.
        ratio: The ideal c/a.
    """

    group: int
    vectors: Any
    sites: list[Any]
    ratio: float | None = None


_P, _F, _I = np.eye(3), (1 - np.eye(3)) / 2, 0.5 - np.eye(3)
_H, _CLOSE_PACKED = np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1]]), (8 / 3) ** 0.5
_CORNER, _CENTRE, _QUARTER = [(0, 0, 0)], [(0.5, 0.5, 0.5)], [(0.25, 0.25, 0.25)]
_FACES, _STACKED = list(_F), np.array([(1 / 3, 2 / 3, 0.25), (2 / 3, 1 / 3, 0.75)])
_RUTILE = [(0.305, 0.305, 0), (0.695, 0.695, 0), (0.195, 0.805, 0.5), (0.805, 0.195, 0.5)]
PROTOTYPES = {
    "fcc": Prototype(225, _F, [_CORNER]),
    "bcc": Prototype(229, _I, [_CORNER]),
    "hcp": Prototype(194, _H, [_STACKED], _CLOSE_PACKED),
    "diamond": Prototype(227, _F, [_CORNER + _QUARTER]),
    "sc": Prototype(221, _P, [_CORNER]),
    "rocksalt": Prototype(225, _F, [_CORNER, _CENTRE]),
    "cesiumchloride": Prototype(221, _P, [_CORNER, _CENTRE]),
    "zincblende": Prototype(216, _F, [_CORNER, _QUARTER]),
    "wurtzite": Prototype(186, _H, [_STACKED, _STACKED + np.array([0, 0, 3 / 8])], _CLOSE_PACKED),
    "L10": Prototype(123, _P, [_CORNER, _CENTRE], 2**0.5),
    "L12": Prototype(221, _P, [_CORNER, _FACES]),
    "fluorite": Prototype(225, _F, [_CORNER, [*_QUARTER, (0.75, 0.75, 0.75)]]),
    "rutile": Prototype(136, _P, [_CORNER + _CENTRE, _RUTILE], 0.644),
    "perovskite": Prototype(221, _P, [_CORNER, _CENTRE, _FACES]),
}


def counts_of(formula: str) -> dict[str, int]:
    """Return the atoms of each element in a formula such as "Ni3Al"."""
    try:
        counts = dict(Formula(formula, strict=True).count())
    except (ValueError, TypeError):
        counts = {}
    if not counts or not all(counts.values()):
        raise InputError(f"{formula!r:.40} is not a chemical formula")
    return counts


def reduced_formula(counts: dict[str, int], is_a_key: bool = True) -> str:
    """Return the simplest formula with the anions last. In a key, a 1:1 formula is alphabetical."""
    common, symbols = math.gcd(*counts.values()), sorted(counts)
    if not is_a_key or len(counts) > 2 or max(counts.values()) > common:
        symbols.sort(key=lambda s: NON_METALS.index(s) if s in NON_METALS else -1)
    return "".join(s + str(counts[s] // common) * (counts[s] > common) for s in symbols)


def formula_of(symbols: Iterable[str]) -> str:
    return reduced_formula(Counter(symbols))


def _asked(function: Callable[..., Any], atoms: Atoms, tolerance: float, **options: Any) -> Any:
    """Return what spglib gives, or None where it fails."""
    arrays = atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers.astype(np.int64)
    return _answer(function, *(array.tobytes() for array in arrays), tolerance, **options)


@lru_cache(maxsize=256)  # one fit after another asks about the same frames
def _answer(
    function: Any, cell: bytes, scaled: bytes, numbers: bytes, tolerance: float, **options: Any
) -> Any:
    os.environ.setdefault("SPGLIB_WARNING", "OFF")  # or its library prints each failed attempt
    vectors = (np.frombuffer(data).reshape(-1, 3) for data in (cell, scaled))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of how it will report a failure
        try:
            return function(
                (*vectors, np.frombuffer(numbers, np.int64)), symprec=tolerance, **options
            )
        except spglib.SpglibError:
            return None


def symmetry_of(atoms: Atoms, tolerance: float) -> Any:
    return _asked(spglib.get_symmetry_dataset, atoms, tolerance)


def schoenflies_symbol(symmetry: Any) -> str:
    """Return the point group of what ``symmetry_of`` has found."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of how it will report a failure
        kind: Any = spglib.get_spacegroup_type(symmetry.hall_number)
    return str(kind.pointgroup_schoenflies).replace("C3i", "S6")


def standard_cell(atoms: Atoms, tolerance: float, **options: bool) -> Atoms | None:
    cell = _asked(spglib.standardize_cell, atoms, tolerance, **options)
    return cell and Atoms(cell[2], scaled_positions=cell[1], cell=cell[0], pbc=True)


def widths(atoms: Atoms) -> Floats:
    """Return the distance between each two opposite faces of the cell."""
    return np.asarray(1 / lengths(atoms.cell.reciprocal().array))


def has_vacuum(atoms: Atoms) -> bool:
    height_n3 = np.sort(atoms.get_scaled_positions(), axis=0)
    gap_n3 = np.diff(height_n3, axis=0, append=height_n3[:1] + 1)
    spacing = (atoms.cell.volume / len(atoms)) ** (1 / 3)
    return bool((gap_n3 * widths(atoms)).max() > max(VACUUM, 1.3 * spacing))


def shortest_bond(atoms: Atoms) -> float:
    radius = 1.2 * (atoms.cell.volume / len(atoms)) ** (1 / 3)  # which no packing exceeds
    pairs = pairs_within(atoms.positions, atoms.cell.array, radius)
    return float(lengths(pairs.vectors(atoms.positions, atoms.cell.array)).min())


@dataclass(frozen=True, eq=False)
class Phase:
    """A crystal structure, as its primitive cell in the standard orientation of its space group.

    Attributes:
        name: That of its prototype, or else the symbol of its space group.
        to_conventional: The vectors of the conventional cell, in terms of the primitive ones.
        turns, images: For each symmetry operation, its Cartesian matrix and where each atom goes.
        sites: One atom of each set that the operations map onto itself.
    """

    atoms: Atoms
    name: str
    group: int
    symbol: str
    to_conventional: Ints
    turns: Floats
    images: Ints
    sites: Ints

    @classmethod
    def of(cls, atoms: Atoms, tolerance: float = TOLERANCE) -> "Phase":
        """Find the symmetry of a periodic structure, and idealise the structure to it."""
        if not isinstance(atoms, Atoms) or not len(atoms):
            raise InputError(f"expected the atoms of a crystal, not {atoms!r:.60}")
        if not atoms.pbc.all():
            raise InputError("a crystal must be periodic in all three directions")
        periodic_cell(atoms)
        if len(atoms) > limits.SUPERCELL_ATOMS:
            raise InputError(f"it has more than {limits.SUPERCELL_ATOMS:,} atoms; give a unit cell")
        if has_vacuum(atoms):
            raise InputError("the cell holds a vacuum, so it is no bulk crystal")
        if (bond := shortest_bond(atoms)) < 0.5:
            raise InputError(f"two atoms are only {bond:.2g} Å apart")
        primitive = standard_cell(atoms, tolerance, to_primitive=True)
        conventional = standard_cell(atoms, tolerance)
        if not primitive or not conventional or not (found := symmetry_of(primitive, 1e-5)):
            raise InputError("its symmetry cannot be determined")
        if len(primitive) > limits.PRIMITIVE_ATOMS:
            raise InputError(
                f"its primitive cell has {len(primitive)} atoms, more than the limit of "
                f"{limits.PRIMITIVE_ATOMS}; give the crystal without defects or thermal motion"
            )
        cell, x_n3 = primitive.cell.array, primitive.get_scaled_positions()
        matrix = np.rint(conventional.cell.array @ np.linalg.inv(cell))
        moved_sn3 = x_n3 @ found.rotations.swapaxes(1, 2) + found.translations[:, None]
        gap_snn3 = moved_sn3[:, :, None] - x_n3
        return cls(
            primitive,
            _prototype_of(primitive, found.number) or found.international,
            int(found.number),
            found.international,
            matrix.astype(int),
            cell.T @ found.rotations @ np.linalg.inv(cell.T),
            abs(gap_snn3 - np.rint(gap_snn3)).sum(axis=3).argmin(axis=2),
            np.unique(found.equivalent_atoms),
        )

    @classmethod
    def given(cls, atoms: Atoms) -> "Phase":
        """Return the phase of a user's structure, with their axes if those are conventional."""
        phase = cls.of(atoms)
        _refuse_long_bonds(phase)
        change = symmetry_of(atoms, TOLERANCE).transformation_matrix.T
        is_right_3 = abs(atoms.cell.angles() - 90) < 0.5
        needed = {"triclinic": [], "monoclinic": [0, 2], "orthorhombic": [0, 1, 2]}
        is_a_setting = abs(change - np.rint(change)).max() < 1e-3
        is_a_setting &= round(abs(np.linalg.det(change))) == 1
        if not (phase.system in needed and is_a_setting and is_right_3[needed[phase.system]].all()):
            return phase
        matrix = np.rint(change).astype(int) @ phase.to_conventional
        cell = Cell(matrix @ phase.atoms.cell.array)
        turn, turned = np.linalg.solve(cell, Cell.new(cell.cellpar())), phase.atoms.copy()
        turned.set_cell(turned.cell.array @ turn, scale_atoms=True)
        turns = turn.T @ phase.turns @ turn
        return replace(phase, atoms=turned, to_conventional=matrix, turns=turns)

    @classmethod
    def named(cls, formula: str, name: str, a: float, ratio: float | None = None) -> "Phase":
        """Build a prototype with the lattice constant a, and with this c/a if it has one."""
        if name not in PROTOTYPES:
            raise unknown("crystal structure", name, PROTOTYPES)
        if not can_form(formula, name):
            raise InputError(f"{formula!r} cannot form the structure {name}")
        counts, prototype = counts_of(formula), PROTOTYPES[name]
        symbols = zip(sorted(counts, key=counts.__getitem__), prototype.sites, strict=True)
        cell = prototype.vectors * np.array([1, 1, ratio or prototype.ratio or 1])
        atoms = Atoms([symbol for symbol, sites in symbols for _ in sites], cell=cell, pbc=True)
        atoms.set_scaled_positions(np.concatenate(prototype.sites))
        atoms.set_cell(4 * cell, scale_atoms=True)  # of a usual size, whatever the units
        return replace(cls.of(atoms, 1e-5), name=name).scaled(a / 4)

    @cached_property
    def formula(self) -> str:
        return formula_of(self.atoms.symbols)

    @property
    def title(self) -> str:
        return f"{self.name} {reduced_formula(counts_of(self.formula), is_a_key=False)}"

    @property
    def species(self) -> list[str]:
        return sorted(self.atoms.symbols.species())

    @property
    def system(self) -> str:
        ends = {2: "triclinic", 15: "monoclinic", 74: "orthorhombic", 142: "tetragonal"}
        ends |= {167: "trigonal", 194: "hexagonal", 230: "cubic"}
        return next(name for last, name in ends.items() if self.group <= last)

    @property
    def volume(self) -> float:
        """Of one atom."""
        return float(self.atoms.cell.volume / len(self.atoms))

    @cached_property
    def bond(self) -> float:
        return shortest_bond(self.atoms)

    def at(self, atoms: Atoms) -> "Phase":
        """Return the phase with another geometry of the same symmetry."""
        return replace(self, atoms=atoms)

    def scaled(self, factor: float) -> "Phase":
        atoms = self.atoms.copy()
        atoms.set_cell(factor * atoms.cell.array, scale_atoms=True)
        return self.at(atoms)

    def with_volume(self, volume: float) -> "Phase":
        """Return the phase scaled to this volume of one atom."""
        return self.scaled((volume / self.volume) ** (1 / 3))

    def supercell(self, matrix: Ints) -> Atoms:
        """Return the cell whose vectors are these sums of the primitive ones."""
        from ase.build import make_supercell  # which loads much of SciPy

        return make_supercell(self.atoms, matrix)

    def block(self, atoms: int, least: int = 1) -> Atoms:
        """Return about so many atoms, as a nearly cubic stack of conventional cells."""
        unit = self.supercell(self.to_conventional)
        repeats = np.rint((atoms * self.volume) ** (1 / 3) / widths(unit))
        return unit.repeat(np.maximum(repeats, least).astype(int))

    def rival(self, name: str) -> "Phase":
        """Return the same formula in a prototype, at about the size that it would have."""
        other = Phase.named(self.formula, name, 4.0)
        packings = [phase.bond**3 / phase.volume for phase in (self, other)]
        if min(packings) > 1.2:  # close-packed structures keep their volume, open ones their bonds
            return other.with_volume(self.volume)
        return other.scaled(self.bond / other.bond)


def _refuse_long_bonds(phase: Phase) -> None:
    longest = 2 * covalent_radii[phase.atoms.numbers].max()
    if phase.bond > _IN_BOHR * longest and not any(map(is_noble, phase.species)):
        raise InputError(
            f"its nearest atoms are {phase.bond:.2f} Å apart; are its lengths in bohr?"
        )


def can_form(formula: str, name: str) -> bool:
    counts, sizes = sorted(counts_of(formula).values()), list(map(len, PROTOTYPES[name].sites))
    return len(counts) == len(sizes) and all(
        count * sizes[0] == size * counts[0] for count, size in zip(counts, sizes, strict=True)
    )


def _prototype_of(primitive: Atoms, group: int) -> str | None:
    counts = Counter(primitive.symbols)
    for name, prototype in PROTOTYPES.items():
        is_like = sorted(counts.values()) == list(map(len, prototype.sites))
        # ReO₃ has the space group and the formula of L1₂, with the corners empty.
        if prototype.group == group and is_like and (name[0] != "L" or are_metals(counts)):
            return name
    return None
