"""The reader of LAMMPS text dumps. ASE parses each frame, once it is known to be complete."""

import io
import re
from collections.abc import Iterator
from typing import Any

from ase import Atoms
from ase.data import atomic_numbers

from ase_pso.errors import InputError, located
from ase_pso.io.readers.ase_files import ase_frames
from ase_pso.io.readers.parsed import LeftOut, Parsed, ReadOptions
from ase_pso.io.readers.species import symbols_of
from ase_pso.io.text import count_of, counted, number, plain_numbers

_ENERGY_COLUMN = r"[cv]_(pe|eng|energy|pe_?atom|pe_?[0-9])"
_MAY_NOT_BE_CARBON = (
    "every atom is called C, as LAMMPS does without dump_modify element; "
    "name the element of each type with --species, even if it is carbon"
)


def read_dump(text: str, options: ReadOptions) -> Iterator[Parsed | LeftOut]:
    """Read a LAMMPS text dump. The energy is the sum of a column such as ``c_pe``, if any."""
    styles = set(re.findall(r"ITEM: UNITS\s+(\w+)", text))
    if len(styles) > 1 or styles - {"metal", "real"}:
        raise InputError(
            f"the units must be metal or real throughout, not {', '.join(sorted(styles))}"
        )
    units = {"energy": "eV" if "metal" in styles else "kcal/mol", "length": "Å"} if styles else {}
    _, *pieces = text.split("ITEM: TIMESTEP")
    for index, piece in enumerate(pieces):
        with located(f"frame {index}"):
            frame = plain_numbers(re.split(r"ITEM: (?:TIME|UNITS)\b", piece)[0])
            lines = [line for line in frame.split("\n") if line.strip()]
            size = count_of(lines[2].strip(), "a number of atoms") if len(lines) > 8 else 1
            if len(lines) < 8 + size or not piece.endswith("\n"):
                if index == 0 or index + 1 < len(pieces):
                    raise InputError(f"cut off before the last of its {size} atoms")
                yield LeftOut("the run is unfinished")
                return
            if len(lines) > 8 + size:
                raise InputError(f"has {len(lines) - 8} rows for {counted(size, 'atom')}")
            if not re.search(r"( [pfsm]{2}){3}\s*$", lines[3]):
                raise InputError(
                    "BOX BOUNDS does not say which directions are periodic; add the three "
                    "flags, such as pp pp pp"
                )
            atoms, results, columns = _frame(lines, options)
        is_doubtful = not options.species and atoms.symbols.species() == {"C"}
        source = f"LAMMPS dump with {', '.join(columns)}"
        remarks = (_MAY_NOT_BE_CARBON,) if is_doubtful else ()
        yield Parsed(f"frame {index}", atoms, results, source, units, remarks)


def _frame(lines: list[str], options: ReadOptions) -> tuple[Atoms, dict[str, Any], list[str]]:
    columns, rows = lines[7].split()[2:], [line.split() for line in lines[8:]]
    for k, row in enumerate(rows):
        if len(row) != len(columns):
            raise InputError(f"row {k} has {counted(len(row), 'value')} for {len(columns)} columns")
    values = dict(zip(columns, zip(*rows, strict=True), strict=True))
    values["element"] = tuple(_elements(values, options))
    values.pop("type", None)  # which may be labels
    values.pop("mass", None)  # or ASE would guess the elements from it
    body = [" ".join(row) for row in zip(*values.values(), strict=True)]
    frame = ["ITEM: TIMESTEP", *lines[:7], f"ITEM: ATOMS {' '.join(values)}", *body, ""]
    (atoms,) = ase_frames(io.StringIO("\n".join(frame)), "lammps-dump-text")
    results = {"forces": atoms.calc.results["forces"]} if "fx" in values and atoms.calc else {}
    wanted = re.escape(options.energy_key or "") or _ENERGY_COLUMN
    keys = [key for key in columns if re.fullmatch(wanted, key, re.I)]
    if len(keys) > 1 or (options.energy_key and not keys):
        raise InputError(f"choose the energy among {', '.join(keys or columns)} with --energy-key")
    used = [*keys, *results]
    if keys:
        results[options.energy_key or "energy"] = sum(map(number, values[keys[0]]))
    return atoms, results, used


def _elements(values: dict[str, tuple[str, ...]], options: ReadOptions) -> list[str]:
    """Return the elements of the dump, unless they are LAMMPS's default, C, or only labels."""
    named = list(values.get("element", ()))
    if "type" in values and all(map(atomic_numbers.get, values["type"])):  # they are type labels
        return list(values["type"])
    are_elements = named and all(map(atomic_numbers.get, named))
    if are_elements and not (options.species and set(named) == {"C"}):
        return named
    if "type" in values:
        types = [count_of(word, "a type") for word in values["type"]]
        return symbols_of(types, options, first=1)
    if named and len(options.species or ()) == len(set(named)) == 1:
        return list(options.species or ()) * len(named)
    raise InputError("the atoms have neither an element nor a type")
