"""The options that are passed to a file parser, and the records that it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ase import Atoms

from ase_pso.errors import InputError, unknown
from ase_pso.potential.terms.term import check_elements
from ase_pso.units import ENERGY_UNITS, LENGTH_UNITS, stress_unit, unit_name

VOIGT = ("xx", "yy", "zz", "yz", "xz", "xy")
IN_EV_AND_ANGSTROM = {"energy": "eV", "length": "Å", "forces": "eV/Å", "stress": "eV/Å³"}
IN_EV_AND_ANGSTROM |= {"stress_sign": "tension", "stress_order": ",".join(VOIGT)}


@dataclass(frozen=True)
class ReadOptions:
    """The user's options for reading a file, which supply what the file may not state itself.

    They are described in ``read_references``.
    """

    energy_key: str | None = None
    forces_key: str | None = None
    stress_key: str | None = None
    virial_key: str | None = None
    weight_key: str | None = None
    energy_unit: str | None = None
    length_unit: str | None = None
    species: str | Sequence[str] | None = None
    stress_unit: str | None = None
    stress_sign: str | None = None
    stress_order: str | None = None

    def __post_init__(self) -> None:
        for name, known in (("energy_unit", ENERGY_UNITS), ("length_unit", LENGTH_UNITS)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, unit_name(getattr(self, name), known))
        if self.stress_key and self.virial_key:
            raise InputError("name a key for the stress or one for the virial, not both")
        if self.species is not None:
            given = self.species
            words = given.replace(",", " ").split() if isinstance(given, str) else given
            object.__setattr__(self, "species", tuple(str(word).capitalize() for word in words))
            check_elements(self.species)
        if self.stress_unit is not None:
            stress_unit(self.stress_unit)
        if self.stress_sign not in (None, "tension", "compression"):
            raise unknown("stress_sign", self.stress_sign, ("tension", "compression"))
        if self.stress_order is not None:
            words = str(self.stress_order).lower().replace(",", " ").split()
            order = ["".join(sorted(word)) for word in words]
            if sorted(order) != sorted(VOIGT):
                raise InputError(
                    f"stress_order must list the six components, as in {','.join(VOIGT)}"
                )
            object.__setattr__(self, "stress_order", ",".join(order))


class Parsed(NamedTuple):
    """A parsed frame, whose numbers are still in the units and conventions of its file.

    Attributes:
        results: Whatever may be an energy, forces, a stress or a virial, by the file's keys.
        source: The format, for the summary of what was read.
        units: Those that the file or its format settles: of the "energy", "length", "forces",
            "stress" and "virial", and the "stress_sign" and "stress_order".
        remarks: What the user is to be warned of.
        names_keys: Whether the format leaves the names of the results to its user.
    """

    place: str
    atoms: Atoms
    results: dict[str, Any]
    source: str
    units: Mapping[str, str | None] = {}
    remarks: tuple[str, ...] = ()
    names_keys: bool = False


class LeftOut(NamedTuple):
    """The record of a frame in a file that cannot be used."""

    cause: str
