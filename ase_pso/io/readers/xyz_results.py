"""The metadata of an extended XYZ frame: the units of its results, and what wrote them."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from ase import Atoms

from ase_pso.errors import InputError, located
from ase_pso.io.readers.keys import KEYS, value_of
from ase_pso.io.readers.parsed import Parsed, ReadOptions
from ase_pso.io.readers.xyz import xyz_frames
from ase_pso.units import ENERGY_UNITS, LENGTH_UNITS, known_unit, unit_name

_QUANTITIES = dict.fromkeys(("length", "position", "pos", "distance", "coord", "r"), "length")
_QUANTITIES |= {"energy": "energy", "e": "energy", "force": "forces", "f": "forces"}
_QUANTITIES |= {"stress": "stress", "pressure": "stress", "virial": "virial", "dipole": "dipole"}
_UNIT_KEY = rf"({'|'.join(_QUANTITIES)})s?([-_]?)units?"
_UNIT_SYSTEMS = {"real": "kcal/mol", "atomic": "Hartree"}
_OTHER_CELL_KEY = r"(unit_?|super_?)?cell(_?vectors)?|box|lattice_?vectors"


def read_xyz(text: str, options: ReadOptions, is_wanted: Callable[[int], bool]) -> Iterator[Parsed]:
    for place, atoms in xyz_frames(text, is_wanted):
        with located(place):
            offered = atoms.info | atoms.arrays | getattr(atoms.calc, "results", {})
            _refuse_a_cell_that_is_not_read(atoms)
            units = _loose_units(atoms.info) | _stated_units(atoms.info, offered, options)
            if _has_gpumds_stress(offered):
                if options.stress_key and not options.stress_sign:
                    raise InputError(
                        "GPUMD's stress has the sign of a pressure, and includes the motion of "
                        "the atoms; leave --stress-key out to take its virial"
                    )
                if not options.stress_key:
                    del offered["stress"]
        yield Parsed(place, atoms, offered, "extended XYZ", units, names_keys=True)


def _refuse_a_cell_that_is_not_read(atoms: Atoms) -> None:
    for key, value in atoms.info.items() if atoms.cell.rank == 0 else ():
        is_vectors = "vectors" in key.lower() or np.size(value) in (3, 6, 9)
        if re.fullmatch(_OTHER_CELL_KEY, key.lower()) and is_vectors:
            raise InputError(
                f'has a cell under {key}; write its nine numbers as Lattice="…", or remove it '
                "if the frame is a molecule"
            )


def _loose_units(info: dict[str, Any]) -> dict[str, str | None]:
    """Take a key such as units=kcal/mol or units="Hartree bohr" out of a frame."""
    units: dict[str, str | None] = {}
    for key in [key for key in info if key.lower() in ("unit", "units")]:
        text = str(info[key])
        for word in re.split(r"[\s,;]+", _UNIT_SYSTEMS.get(text.lower(), text)):
            if energy := known_unit(word, ENERGY_UNITS):
                units["energy"] = energy
            elif length := known_unit(word, LENGTH_UNITS):
                units["length"] = length
        if units:
            del info[key]
    return units


def _stated_units(
    info: dict[str, Any], offered: dict[str, Any], options: ReadOptions
) -> dict[str, str | None]:
    """Take the keys such as energy_unit and force-unit out of a frame, and return their units."""
    units: dict[str, str | None] = {}
    is_hyphenated = False
    for key in list(info):
        if match := re.fullmatch(_UNIT_KEY, key.lower()):
            what = _QUANTITIES[match[1]]
            known = {"energy": ENERGY_UNITS, "length": LENGTH_UNITS}.get(what)
            units[what] = unit_name(info.pop(key), known) if known else str(info.pop(key))
            is_hyphenated |= match[2] == "-"
    keys = set(map(str.lower, offered))
    if {"i", "e"} <= keys and (options.energy_key or "").lower() == "e":  # as CP2K writes it
        units.setdefault("energy", options.energy_unit or "Hartree")
    # Our forces and stress follow the unit of energy. In dpdata's dialect they stay in eV.
    if is_hyphenated and units.get("energy", "eV") != "eV":
        for what, key in (("forces", "force-unit"), ("stress", "stress-unit")):
            is_open = what not in units and not (what == "stress" and options.stress_unit)
            if is_open and keys & {*KEYS[what], (getattr(options, f"{what}_key") or "").lower()}:
                raise InputError(f"states the unit of its energy, but not of its {what}; add {key}")
    return units


def _has_gpumds_stress(offered: dict[str, Any]) -> bool:
    if not {"Time", "stress", "virial"} <= offered.keys():
        return False
    stress, virial = (value_of(name, name, offered) for name in ("stress", "virial"))
    # In ASE's convention the two tensors point in exactly opposite directions.
    return bool(stress @ virial > -0.999999 * np.linalg.norm(stress) * np.linalg.norm(virial))
