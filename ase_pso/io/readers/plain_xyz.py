"""A fast parser for ordinary frames of extended XYZ, which converts whole columns at once.

All other frames are left to ASE.

Importing ``ase.io`` takes longer than a small fit, and its reader converts one number at a time.
The result is the one that ``xyz.py`` gets from ASE.
"""

import re
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import all_properties
from ase.calculators.singlepoint import SinglePointCalculator
from ase.data import atomic_numbers

from ase_pso.io.text import plain_numbers

_ENTRY = re.compile(r"""([A-Za-z]\w*)=(?:"([^"'\\,]+)"|([^\s"'\\,={}\[\]]+))(?:\s+|\Z)""", re.A)
_PROPERTIES = re.compile(r"species:S:1:pos:R:3((?::[A-Za-z]\w*:[RI]:[1-9])*)", re.A)
_TRUTHS = {"T": True, "F": False}
_RESULTS = {"energy", "free_energy", "forces"}
# Names that mean something to ASE, in lower case.
_SPECIAL = {*all_properties, "lattice", "properties", "pbc", "uid", "virial", "z", "charge"}
_SPECIAL |= {"species", "pos", "symbols", "numbers", "positions", "move_mask", "initial_charges"}
_KNOWN_KEYS = {"Lattice", "Properties", "pbc", "energy", "free_energy", "stress", "virial"}


def plain_frame(comment: str, body: str, count: int) -> Atoms | None:
    """Return the frame of ``count`` atoms, or None if anything in it is unusual or wrong."""
    try:
        info = _info(plain_numbers(comment).strip())
        numbers, arrays = _columns(info.pop("Properties"), body, count)
        cell = info.pop("Lattice").reshape(3, 3) if "Lattice" in info else None
        pbc = info.pop("pbc", cell is not None)
        atoms = Atoms(numbers, arrays.pop("pos"), cell=cell, pbc=pbc)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
        return None
    results = {
        name: fields.pop(name)
        for fields in (arrays, info)
        for name in [*fields]
        if name in _RESULTS
    }
    atoms.info = info
    atoms.arrays.update(arrays)
    if results:
        atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


def _info(line: str) -> dict[str, Any]:
    info, at = {}, 0
    while at < len(line):
        entry = _ENTRY.match(line, at)
        if entry is None or (entry[1].lower() in _SPECIAL and entry[1] not in _KNOWN_KEYS):
            raise ValueError
        info[entry[1]], at = _value(entry[2] or entry[3]), entry.end()
    if not all(isinstance(info.get(name, 0.0), float) for name in _RESULTS):
        raise ValueError
    if not isinstance(info.get("pbc", []), list):
        raise ValueError
    return info


def _value(text: str) -> Any:
    words = text.split()
    for kind in (int, float):
        try:
            numbers = np.array(words, dtype=kind)
        except (ValueError, OverflowError):
            continue
        return numbers[0] if len(numbers) == 1 else numbers
    if set(words) <= _TRUTHS.keys():
        return _TRUTHS[words[0]] if len(words) == 1 else [_TRUTHS[word] for word in words]
    if re.search("true|false|_json|=", text, re.I):
        raise ValueError
    return text


def _columns(properties: str, body: str, count: int) -> tuple[list[int], dict[str, Any]]:
    layout = _PROPERTIES.fullmatch(properties)
    if layout is None:
        raise ValueError
    fields = f"pos:R:3{layout[1]}".split(":")
    names, widths = fields[::3], [int(width) for width in fields[2::3]]
    rows = [row.split() for row in body.split("\n")]
    special = [name for name in names[1:] if name.lower() in _SPECIAL and name != "forces"]
    if special or len(set(names)) < len(names):
        raise ValueError
    if len(rows) != count or set(map(len, rows)) != {1 + sum(widths)}:
        raise ValueError
    symbols, *columns = zip(*rows, strict=True)
    arrays = {}
    for name, kind, width in zip(names, fields[1::3], widths, strict=True):
        convert, dtype = (float, np.float64) if kind == "R" else (int, np.int32)
        values = np.array([list(map(convert, column)) for column in columns[:width]], dtype=dtype)
        arrays[name], columns = values[0] if width == 1 else values.T.copy(), columns[width:]
    return [atomic_numbers[symbol] for symbol in symbols], arrays
