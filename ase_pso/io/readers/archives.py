"""The reader of NumPy archives in the layouts of MD17 (sGDML) and revised MD17.

Each archive holds the frames of one molecule.
"""

import io
import zipfile
import zlib
from collections.abc import Iterator

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_pso.errors import InputError, described
from ase_pso.io.files import read_bytes, unpacked_limit
from ase_pso.io.readers.parsed import Parsed, ReadOptions
from ase_pso.units import ENERGY_UNITS, LENGTH_UNITS, unit_name

# The names of the atomic numbers, positions, energies and forces.
_REVISED, _SGDML = ("nuclear_charges", "coords", "energies", "forces"), ("z", "R", "E", "F")
_CELLS = {"lattice", "lattices", "cell", "cells", "box", "boxes"}
_ASSUMED = "the file states no unit, so kcal/mol is assumed as in MD17; say so with --energy-unit"


def is_md17(path: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            names = {name.removesuffix(".npy") for name in archive.namelist()}
    except (OSError, zipfile.BadZipFile):
        return False
    return any(set(layout[:2]) <= names for layout in (_REVISED, _SGDML))


def _arrays(path: str) -> dict[str, np.ndarray]:
    wanted = {*_REVISED, *_SGDML, "e_unit", "r_unit", *_CELLS}
    raw = read_bytes(path, named=False)
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > unpacked_limit(path):
            raise ValueError(f"it unpacks to {size // 10**6} MB; save it without compression")
        with np.load(io.BytesIO(raw), allow_pickle=False) as arrays:
            return {name: arrays[name] for name in arrays if name in wanted}
    except (
        ValueError,
        EOFError,
        MemoryError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"not an archive of plain arrays ({described(error)})") from None


def read_md17(path: str, options: ReadOptions) -> Iterator[Parsed]:
    arrays = _arrays(path)
    layout = next((names for names in (_REVISED, _SGDML) if set(names[:2]) <= arrays.keys()), None)
    if layout is None or arrays.keys() & _CELLS:
        raise InputError(
            f"an archive must hold a molecule without a cell, as {', '.join(_REVISED)} or as "
            f"{', '.join(_SGDML)}; convert any other to extended XYZ"
        )
    numbers, positions = arrays[layout[0]], arrays[layout[1]]
    if numbers.ndim != 1 or not np.isin(numbers, range(1, len(chemical_symbols))).all():
        raise InputError(f"{layout[0]} must be one list of atomic numbers")
    if positions.shape[1:] != (len(numbers), 3) or positions.dtype.kind not in "fiu":
        raise InputError(f"{layout[1]} must have three numbers for each atom of each frame")
    results = {
        name: arrays[key]
        for name, key in zip(("energy", "forces"), layout[2:], strict=True)
        if key in arrays
    }
    for name, values in results.items():
        if values.shape[:1] != positions.shape[:1]:
            raise InputError(f"there are {len(positions)} frames, but not as many of the {name}")
    units = {"energy": options.energy_unit or "kcal/mol"}
    for what, key, known in (
        ("energy", "e_unit", ENERGY_UNITS),
        ("length", "r_unit", LENGTH_UNITS),
    ):
        if key in arrays:
            units[what] = unit_name(" ".join(arrays[key].astype(str).flat), known)
    chosen = {*layout[2:]} & arrays.keys() & {options.energy_key or "", options.forces_key or ""}
    is_assumed = layout is _SGDML and "e_unit" not in arrays and not options.energy_unit
    for index in range(len(positions)):
        frame = {name: values[index] for name, values in results.items()}
        # The arrays may also be chosen by their own names.
        frame |= {key: arrays[key][index] for key in chosen}
        atoms = Atoms(numbers.astype(int), positions[index])
        yield Parsed(f"frame {index}", atoms, frame, "MD17 arrays", units, (_ASSUMED,) * is_assumed)
