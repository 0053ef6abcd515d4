"""Checking of a parsed frame and its conversion to eV and Å, for every file format."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.io.readers.keys import DIPOLE_KEYS, agree, keys_of, target_weights, value_of
from ase_pso.io.readers.parsed import VOIGT, Parsed, ReadOptions
from ase_pso.io.readers.species import check_species
from ase_pso.references.frames import FileResults, Origin, checked_frame
from ase_pso.units import (
    DIPOLE_UNITS,
    ENERGY_UNITS,
    LENGTH_UNITS,
    STRESS_UNITS,
    force_unit,
    known_unit,
    stress_unit,
    unit_name,
)

_SIGN_IS_OPEN = (
    "the stress is taken as positive for tension, though most programs that write {} mean "
    "compression; say which with --stress-sign"
)


def converted(frame: Parsed, path: str, options: ReadOptions) -> tuple[Atoms, list[str]]:
    """Return a frame with its results attached, and what the user is to be warned of."""
    atoms, remarks = frame.atoms, list(frame.remarks)
    atoms.set_constraint()  # or ASE would hide the forces on fixed atoms
    check_species(atoms, options)
    keys = keys_of(frame, options)
    results = {name: value_of(name, key, frame.results) for name, key in keys.items()}
    _tidy_entries(atoms, results, keys, remarks)

    energy_unit = _settled(frame, "energy", options.energy_unit) or "eV"
    length_unit = _settled(frame, "length", options.length_unit) or "Å"
    energy, length = ENERGY_UNITS[energy_unit], LENGTH_UNITS[length_unit]
    factors = {"energy": energy, "forces": energy / length, "stress": energy / length**3}
    if stated := frame.units.get("forces"):
        factors["forces"] = force_unit(stated)

    from_virial = None
    if (virial := results.pop("virial", None)) is not None and atoms.cell.rank == 3:
        if stated := frame.units.get("virial"):
            factors["stress"] = ENERGY_UNITS[unit_name(stated, ENERGY_UNITS)] / length**3
        from_virial = -virial / atoms.cell.volume
    if "stress" in results:
        virial_factor = factors["stress"]
        results["stress"] = _in_voigt_order(frame, keys["stress"], results["stress"], options)
        factors["stress"] = _stress_factor(frame, options, remarks) or energy / length**3
        factors["stress"] *= (
            -1 if _settled(frame, "stress_sign", options.stress_sign) == "compression" else 1
        )
        scale = atoms.cell.volume * length**3
        if from_virial is not None and not agree(
            from_virial * virial_factor * scale, results["stress"] * factors["stress"] * scale, 1e-3
        ):
            raise InputError(
                f"{keys['stress']} and {keys['virial']} disagree, for a virial is "
                "−stress × volume; choose with --stress-key or --virial-key"
            )
    elif from_virial is not None:
        if options.stress_unit or options.stress_sign or options.stress_order:
            raise InputError(
                "has a virial, which is an energy with a fixed sign, so the options for a "
                "stress do not apply"
            )
        results["stress"] = from_virial

    atoms.positions, atoms.cell = atoms.positions * length, atoms.cell.array * length
    flat = checked_frame(atoms, results)
    scaled: dict[str, Any] = {name: values * factors[name] for name, values in flat.items()}
    if "energy" in scaled:
        scaled["energy"] = float(scaled["energy"][0])
    if "forces" in scaled:
        scaled["forces"] = scaled["forces"].reshape(-1, 3)
    if (dipole := _dipole(frame, length, remarks)) is not None:
        scaled["dipole"] = dipole
    source = frame.source
    if frame.names_keys:
        source += f" with {', '.join(keys.values()) or 'no results'}"
    elif keys.get("energy") == "free_energy":
        source += " with the free energy"
    origin = Origin(path, source, energy_unit, length_unit)
    atoms.calc = FileResults(atoms, f"{path}: {frame.place}", origin, **scaled)
    return atoms, remarks


def _dipole(frame: Parsed, length: float, remarks: list[str]) -> Floats | None:
    """Return the dipole in e·Å. Unless the file says otherwise, it has e times its length unit."""
    keys = [key for key in frame.results if str(key).lower() in DIPOLE_KEYS]
    if not keys:
        return None
    dipole, stated = np.ravel(frame.results[keys[0]]), frame.units.get("dipole")
    unit = stated and known_unit(stated, DIPOLE_UNITS)
    if dipole.shape != (3,) or dipole.dtype.kind not in "fiu" or not np.isfinite(dipole).all():
        remarks.append(f"{keys[0]} is not three numbers, so it is left out")
    elif stated and not unit:
        remarks.append(f"{keys[0]} is left out, for its unit is none of {', '.join(DIPOLE_UNITS)}")
    else:
        frame.atoms.info.pop(keys[0], None)
        return np.asarray(dipole * (DIPOLE_UNITS[unit] if unit else length))
    return None


def _tidy_entries(
    atoms: Atoms, results: dict[str, Any], keys: dict[str, str], remarks: list[str]
) -> None:
    """Leave the weight and the type of a frame in its info, and no copy of its results."""
    for key in {*keys.values(), "energy", "free_energy", "forces", "stress"}:
        atoms.info.pop(key, None)  # or a copy in other units would go along with the frame
        atoms.arrays.pop(key, None)
    if "weight" in results:
        atoms.info["weight"] = results.pop("weight")
    for key in [key for key in atoms.info if str(key).lower() == "config_type"]:
        atoms.info["config_type"] = str(atoms.info.pop(key))
    for key, target, weight in target_weights(atoms.info):
        if np.all(weight == 0):
            for name in ("stress", "virial") if target in ("stress", "virial") else (target,):
                results.pop(name, None)
        elif np.any(weight != 1):
            remarks.append(f"{key} is ignored unless it is 0; weigh targets by their scales")


def _settled(
    frame: Parsed,
    what: str,
    asked: str | None,
    same: Callable[[str, str], bool] = str.__eq__,
) -> str | None:
    """Return a unit or a convention, from the file or from an option; they must not disagree."""
    stated = frame.units.get(what)
    if stated and asked and not same(stated, asked):
        if what in ("stress_sign", "stress_order"):
            raise InputError(f"{frame.source} has the {what} {stated}, so it cannot have {asked}")
        raise InputError(f"{frame.source} is read in {stated} here, so it cannot be in {asked}")
    return stated or asked


def _stress_factor(frame: Parsed, options: ReadOptions, remarks: list[str]) -> float | None:
    unit = _settled(
        frame,
        "stress",
        options.stress_unit,
        lambda a, b: math.isclose(stress_unit(a), stress_unit(b)),
    )
    if unit is None:
        return None
    is_pressure = stress_unit(unit) in [STRESS_UNITS[name] for name in ("kbar", "bar", "atm")]
    if is_pressure and not (options.stress_sign or frame.units.get("stress_sign")):
        remarks.append(_SIGN_IS_OPEN.format(unit))
    return stress_unit(unit)


def _in_voigt_order(frame: Parsed, key: str, stress: Floats, options: ReadOptions) -> Floats:
    order = _settled(frame, "stress_order", options.stress_order)
    if order is None:
        return stress
    if options.stress_order and np.size(frame.results[key]) == 9:
        raise InputError(f"{key} has nine components, so --stress-order does not apply")
    return stress[[order.split(",").index(component) for component in VOIGT]]
