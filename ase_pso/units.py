"""Units that appear at the edge. Inside, everything is in eV and Å."""

import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress

from ase.units import Bohr, Debye, GPa, Hartree, Rydberg, invcm, kB, kcal, kJ, mol

from ase_pso.errors import InputError, unknown

KCAL_PER_MOL: float = kcal / mol
GPA: float = GPa
WALL = 2.0  # eV: a barrier that no run at a sane temperature climbs
NOBLE = (2, 10, 18, 36, 54, 86)  # the gases, which often stand in for atoms in reduced units
COULOMB: float = Hartree * Bohr  # eV·Å/e²

ENERGY_UNITS: dict[str, float] = {"eV": 1.0, "meV": 1e-3, "Hartree": Hartree, "Rydberg": Rydberg}
ENERGY_UNITS |= {"kcal/mol": KCAL_PER_MOL, "kJ/mol": kJ / mol}
ENERGY_UNITS |= {"mHa": Hartree / 1000, "cm⁻¹": invcm, "K": kB}
LENGTH_UNITS: dict[str, float] = {"Å": 1.0, "bohr": Bohr, "nm": 10.0, "pm": 0.01}
STRESS_UNITS: dict[str, float] = {"GPa": GPa, "MPa": GPa / 1e3, "Pa": GPa / 1e9}
STRESS_UNITS |= {"kbar": GPa / 10, "bar": GPa / 1e4, "atm": GPa * 1.01325e-4}
DIPOLE_UNITS: dict[str, float] = {"e·Å": 1.0, "D": Debye, "e·bohr": Bohr}
_SPELLINGS = {
    "e·Å": "ea eang eangstrom e*a e*å e*ang e*angstrom",
    "D": "debye",
    "e·bohr": "au ea0 e*bohr e*a0",
    "eV": "electronvolt",
    "kbar": "kb kilobar",
    "bar": "bars",
    "Hartree": "ha eh hartrees au",
    "Rydberg": "ry ryd",
    "kcal/mol": "kcal",
    "kJ/mol": "kj",
    "mHa": "mh meh mhartree",
    "cm⁻¹": "1cm cm1 wavenumber wavenumbers",
    "Å": "a aa ang angstrom angstroms ångström",
    "bohr": "a0 au bohrs",
}


def unit_name(text: object, known: Mapping[str, float]) -> str:
    """Return the name in ``known`` of a unit, however it is spelt."""

    def plain(name: object) -> str:
        return re.sub(
            r"[\s/_.·]|per|[-−^]+1$", "", unicodedata.normalize("NFKC", str(name)).lower()
        )

    for name in known:
        if plain(text) in (plain(name), *_SPELLINGS.get(name, "").split()):
            return name
    raise unknown("unit", text, known)


def known_unit(text: object, known: Mapping[str, float]) -> str | None:
    """Return the name in ``known`` of a unit, or None if the text is no such unit."""
    try:
        return unit_name(text, known)
    except InputError:
        return None


def force_unit(text: object) -> float:
    """Return the size in eV/Å of a unit such as Hartree/bohr or kcal/mol/Å."""
    return _per_length(text, 1, "force, such as eV/Å or Hartree/bohr")


def stress_unit(text: object) -> float:
    """Return the size in eV/Å³ of a unit such as GPa or Ry/bohr^3."""
    try:
        return STRESS_UNITS[unit_name(text, STRESS_UNITS)]
    except InputError:
        return _per_length(text, 3, f"stress, such as {', '.join(STRESS_UNITS)} or eV/Å^3")


def _per_length(text: object, power: int, what: str) -> float:
    spelt = unicodedata.normalize("NFKC", str(text)).strip().lower()
    if spelt.replace(".", "") == "au":
        return float(Hartree / Bohr**power)
    exponent = r"(?:\^|\*\*)?3" if power == 3 else ""
    if found := re.fullmatch(rf"(.+)(?:/|per)(.+?){exponent}", spelt):
        with suppress(InputError):
            energy, length = unit_name(found[1], ENERGY_UNITS), unit_name(found[2], LENGTH_UNITS)
            return ENERGY_UNITS[energy] / LENGTH_UNITS[length] ** power
    raise InputError(f"{str(text)[:40]!r} is not a unit of {what}")
