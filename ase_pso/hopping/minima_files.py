"""Files of minima: extended XYZ for people to read, and an exact encoding for restart files."""

import base64
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from ase import Atoms, units

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, finite, located, positive, whole
from ase_pso.hopping.minimum import THZ, Harmonic, Minimum
from ase_pso.hopping.thermodynamics import Thermodynamics
from ase_pso.io.files import PathLike, write_once
from ase_pso.io.readers.reading import read_structures
from ase_pso.runtime.trajectory import xyz_text
from ase_pso.structure.rigid_bodies import fixes_atoms, restore_constraints

FORMAT_VERSION = 2
_VERSION_KEY = "ase_pso_minima"


def minima_text(
    thermodynamics: Thermodynamics,
    temperature_K: float,
    corrections: Mapping[Minimum, tuple[float, float]] | None = None,
) -> str:
    """Return the minima as extended XYZ, each with its anharmonic correction if it has one."""
    frames, corrections = [], corrections or {}
    occupations = thermodynamics.occupations(temperature_K)
    for minimum, occupation in zip(thermodynamics.minima, occupations, strict=True):
        atoms = minimum.atoms
        # The format cannot hold FixBondLengths.
        atoms.set_constraint(list(filter(fixes_atoms, atoms.constraints)))
        atoms.info.update(
            {_VERSION_KEY: FORMAT_VERSION},
            occupation=float(occupation),
            temperature_K=temperature_K,
            modes=minimum.modes,
            step=minimum.step,
            **vars(minimum.harmonic),
        )
        if minimum.point_group == "T":  # which ASE would read back as True
            atoms.info["point_group"] = '_JSON "T"'
        if minimum.known_eigenvalues is not None and minimum.modes:
            atoms.info["frequencies"] = minimum.frequencies
        if minimum.soft_kTs:
            atoms.info["free_above_K"] = np.array(minimum.soft_kTs) / units.kB
        if (correction := corrections.get(minimum)) is not None:
            atoms.info["anharmonic_correction"], atoms.info["anharmonic_error"] = correction
        frames.append(atoms)
    return xyz_text(frames)


def write_minima(path: PathLike, thermodynamics: Thermodynamics, temperature_K: float) -> None:
    write_once(path, minima_text(thermodynamics, temperature_K))


def read_minima(path: PathLike) -> list[Minimum]:
    """Read the minima from the ``minima.xyz`` of a search, to pass to ``Thermodynamics``."""
    minima = []
    for place, atoms in read_structures(path):
        with located(f"{path}: {place}"):
            try:
                minima.append(_from_atoms(atoms))
            except KeyError as error:
                raise InputError(f"not a minimum from a search: it has no {error}") from None
    return minima


def _from_atoms(atoms: Atoms) -> Minimum:
    info = atoms.info
    if whole(info[_VERSION_KEY], "the format version") > FORMAT_VERSION:
        raise InputError(f"format version {info[_VERSION_KEY]} comes from a newer ase-pso")
    modes, eigenvalues = whole(info["modes"], "modes", least=0), None
    log_sum = (
        2 * modes * math.log(THZ * positive(info["mean_frequency"], "mean_frequency"))
        if modes
        else 0.0
    )
    if "frequencies" in info or not modes:
        frequencies = [
            positive(f, "a frequency") for f in np.atleast_1d(info.get("frequencies", []))
        ]
        eigenvalues = (THZ * np.array(frequencies)) ** 2
    template = atoms.copy()
    restore_constraints(template)
    template.positions[:], template.info = 0.0, {}
    minimum = Minimum(
        template,
        atoms.get_positions(),
        finite(getattr(atoms.calc, "results", {})["energy"], "the energy"),
        (str(info["point_group"]), whole(info["point_group_order"], "point_group_order")),
        modes,
        log_sum,
        eigenvalues,
        whole(info["step"], "step", least=0),
    )
    minimum.free_energy = finite(info["harmonic_free_energy"], "harmonic_free_energy")
    minimum.harmonic = Harmonic(bool(info["quantum"]), bool(info["rigid_rotor"]))
    soft = np.atleast_1d(info.get("free_above_K", []))
    minimum.soft_kTs = tuple(units.kB * positive(value, "free_above_K") for value in soft)
    minimum.space_group = str(info["space_group"]) if "space_group" in info else None
    if "pressure_GPa" in info:
        minimum.pressure = finite(info["pressure_GPa"], "pressure_GPa") * units.GPa
        minimum._cell = atoms.cell.array.copy()
    return minimum


def _encoded(array: Floats | None) -> str | None:
    return None if array is None else base64.b64encode(array.astype("<f8").tobytes()).decode()


def _decoded(text: str) -> Floats:
    return np.frombuffer(base64.b64decode(text), "<f8").astype(float)


def pack(minimum: Minimum) -> dict[str, Any]:
    return {
        "positions": _encoded(minimum.positions),
        "energy": minimum.energy,
        "free_energy": minimum.free_energy,
        "symmetry": [minimum.point_group, minimum.point_group_order],
        "modes": minimum.modes,
        "log_eigenvalue_sum": minimum.log_eigenvalue_sum,
        "eigenvalues": _encoded(minimum.known_eigenvalues),
        "step": minimum.step,
        "soft": minimum.soft_kTs,
        "crystal": [minimum.space_group, minimum.pressure, _encoded(minimum._cell)],
    }


def unpack(entry: dict[str, Any], template: Atoms, compute: Callable[[Floats], Floats]) -> Minimum:
    """Rebuild a minimum from the result of ``pack``.

    ``compute`` gives the eigenvalues of the Hessian if they were not stored.
    """
    minimum = Minimum(
        template,
        _decoded(entry["positions"]).reshape(len(template), 3),
        entry["energy"],
        tuple(entry["symmetry"]),
        entry["modes"],
        entry["log_eigenvalue_sum"],
        compute if entry["eigenvalues"] is None else _decoded(entry["eigenvalues"]),
        entry["step"],
    )
    minimum.free_energy, minimum.soft_kTs = entry["free_energy"], tuple(entry.get("soft", ()))
    minimum.space_group, minimum.pressure, cell = entry.get("crystal", [None] * 3)
    minimum._cell = None if cell is None else _decoded(cell).reshape(3, 3)
    return minimum
