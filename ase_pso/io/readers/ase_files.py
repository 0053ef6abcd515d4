"""The reader of the file formats that are handed to ``ase.io.read``."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ase import Atoms

from ase_pso.errors import InputError, described
from ase_pso.io.files import read_text
from ase_pso.io.readers.keys import has_results
from ase_pso.io.readers.outputs.steps import UNFINISHED
from ase_pso.io.readers.parsed import IN_EV_AND_ANGSTROM, LeftOut, Parsed, ReadOptions
from ase_pso.runtime.ase_world import serial_ase


@contextmanager
def calling_ase() -> Iterator[None]:
    """Turn whatever a reader of ASE raises into an InputError, and keep its warnings back."""
    try:
        with serial_ase(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"ASE cannot read this ({described(error)})") from None


def ase_frames(source: Any, format: str | None = None, **options: Any) -> list[Atoms]:
    from ase.io.formats import read  # which loads much of SciPy

    format = format or _format(source)
    with calling_ase():
        return read(source, ":", format, parallel=False, do_not_split_by_at_sign=True, **options)


def _format(path: str) -> str:
    from ase.io.formats import filetype, ioformats

    try:
        with calling_ase():
            format: str = filetype(path)
    except InputError:
        format = ""
    if format not in ioformats or not ioformats[format].can_read:
        raise InputError(
            "the file is empty, or in no format that we or ASE know; convert it to extended XYZ"
        )
    return format


def _database_frames(path: str, format: str) -> list[Atoms]:
    """Return the rows of an ASE database, each with its keys and data in its ``info``."""
    from ase.db import connect

    images = []
    with calling_ase():
        for row in connect(path, type=format, serial=True).select():
            images.append(row.toatoms())
            images[-1].info |= row.key_value_pairs | dict(row.data)
    return images


def read_with_ase(path: str, options: ReadOptions) -> Iterator[Parsed | LeftOut]:
    format = _format(path)
    images = (_database_frames if format in ("db", "json") else ase_frames)(path, format)
    frames = [_parsed(f"frame {index}", atoms, options) for index, atoms in enumerate(images)]
    if format == "qbox":
        frames = list(map(_in_atomic_units, frames))
    # After a relaxation, some programs print the last structure again without its results.
    are_labelled = [has_results(frame, options) for frame in frames]
    for frame, is_labelled in zip(frames, are_labelled, strict=True):
        yield (
            frame if is_labelled or not any(are_labelled) else LeftOut("a structure has no results")
        )
    # ASE drops the last step of these files unless a blank line closes it.
    if format in ("castep-geom", "castep-md") and not re.search(r"\n\s*\n\s*\Z", read_text(path)):
        yield LeftOut(UNFINISHED)


def _in_atomic_units(frame: Parsed) -> Parsed:
    """Return a frame of Qbox, whose numbers ASE passes on without converting them."""
    results = {name: frame.results[name] for name in ("energy", "forces")}
    remark = "the stress of Qbox is not read"
    remarks = (remark,) if "stress" in frame.results else ()
    atoms = Atoms(frame.atoms.numbers, frame.atoms.positions, cell=frame.atoms.cell, pbc=True)
    units = {"energy": "Hartree", "length": "bohr"}
    return Parsed(frame.place, atoms, results, "Qbox output", units, remarks)


def _parsed(place: str, atoms: Atoms, options: ReadOptions) -> Parsed:
    stored = getattr(atoms.calc, "results", {})
    names = ("energy", "free_energy", "forces", "stress")
    results = {name: stored[name] for name in names if stored.get(name) is not None}
    if "free_energy" in results:
        results.setdefault("energy", results["free_energy"])
    # A calculator's results are in ASE's units. Other entries are in whatever their user chose.
    units = dict(IN_EV_AND_ANGSTROM)
    for name in ("energy", "forces", "stress"):
        if (getattr(options, f"{name}_key") or name).lower() not in results:
            units = {what: unit for what, unit in units.items() if not what.startswith(name)}
    offered = atoms.info | atoms.arrays | results
    return Parsed(place, atoms, offered, "an ASE format", units, names_keys=True)
