"""The expansion of the paths that a user gives into the list of files to read."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from ase_pso.errors import InputError
from ase_pso.io.files import PathLike, read_bytes, read_text, unpacked_name
from ase_pso.io.readers.archives import is_md17
from ase_pso.io.readers.outputs import cp2k
from ase_pso.io.readers.outputs.programs import program_of

_SLICE = re.compile(r"(.+)@(-?\d{1,12}|(?:-?\d{0,12})?:(?:-?\d{1,12})?(?::(?:-?\d{1,12})?)?)")
_BY_SUFFIX = {".xyz": "xyz", ".extxyz": "xyz", ".traj": "ase", ".db": "ase"}
_BY_SUFFIX |= dict.fromkeys((".csv", ".tsv"), "table") | {".npz": "npz"}
_BY_SUFFIX |= dict.fromkeys((".pkl", ".pckl", ".pickle"), "pickle")
_HEAD = 50_000  # bytes
_SIGNS = {
    "dump": r"^[ \t]*ITEM: TIMESTEP",
    "mlip": r"^[ \t]*BEGIN_CFG",
    "potfit": r"^[ \t]*#N\s+\d",
    "n2p2": r"^[ \t]*begin\b.*(\n.*){0,20}?\n[ \t]*atom[ \t]+[-+.\d]",
    "ml_ab": r"^[ \t]*The number of configurations",
    "fitsnap": r'\A(#.*\n|\s)*\{\s*"Dataset"',
    "pymatgen": r'\A\s*[\[{][\s\S]*"(@module": *"pymatgen|lattice": *\{\s*"matrix")',
}
# In a folder, a file is passed over if one of these lies beside it, for they hold the same frames.
_REPEATS = {"outcar": {"vasprun.xml"}, "ml_abn": {"vasprun.xml", "outcar"}}
_REPEATS["ml_ab"] = {"ml_abn", *_REPEATS["ml_abn"]}


def suffix_of(path: PathLike) -> str:
    return Path(unpacked_name(os.fspath(path))).suffix.lower()


def format_of(path: str) -> str | None:
    """Tell the format by the name where that is certain, and else by the first lines."""
    if os.path.isdir(path):
        return "deepmd" if os.path.exists(os.path.join(path, "type.raw")) else None
    if suffix_of(path) in _BY_SUFFIX and not cp2k.TRAJECTORY.fullmatch(Path(path).name):
        return _BY_SUFFIX[suffix_of(path)]
    if re.match(rb"\x80[\x02-\x05]", read_bytes(path, most=2)):
        return "pickle"
    head = read_text(path, most=_HEAD)
    if trajectory := cp2k.TRAJECTORY.fullmatch(Path(path).name):
        return f"cp2k-{trajectory[2]}" if re.match(r"\s*\d+\s+i = ", head) else "xyz"
    if re.match(r"\s*\d+[ \t]*\n.*(properties|energy)\s*=", head, re.I):
        return "xyz"
    if program := program_of(head):
        return program
    for name, sign in _SIGNS.items():
        if re.search(sign, head, re.I | re.M):
            return name
    return "table" if suffix_of(path) in (".txt", ".dat") else None


def expanded(paths: Iterable[PathLike | Iterable[PathLike]]) -> Iterator[tuple[str, slice]]:
    """Yield each file or DeePMD system, and which of its frames are wanted."""
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            yield from expanded(path)
            continue
        name, wanted = os.path.expanduser(path), slice(None)
        if not os.path.exists(name) and (sliced := _SLICE.fullmatch(name)):
            name = sliced[1]
            ends = [int(end) if end.strip("-") else None for end in sliced[2].split(":")]
            if ends[2:] == [0]:
                raise InputError(f"{path}: the step of a slice cannot be 0")
            wanted = slice(*ends) if len(ends) > 1 else slice(ends[0], (ends[0] or 0) + 1 or None)
        matches = (
            [name]
            if os.path.exists(name)
            else sorted(glob.glob(name, recursive=True), key=_natural)
        )
        if not matches:
            raise InputError(f"{name}: No such file or directory")
        for match in matches:
            files = list(_within(match)) if os.path.isdir(match) else [match]
            if not files:
                raise InputError(f"{match}: the folder holds no data in a format that we know")
            yield from ((file, wanted) for file in files)


def each_run_once(files: list[tuple[str, slice]]) -> list[tuple[str, slice]]:
    """Drop the files of a CP2K run that are read anyway, along with its positions."""
    names = {os.path.abspath(name) for name, _ in files}
    if not any(cp2k.TRAJECTORY.fullmatch(Path(name).name) for name in names):
        return files

    def positions_of(name: str) -> str | None:
        format = format_of(name)
        if format == "cp2k-output":
            return os.path.abspath(cp2k.trajectory_of(Path(name)) or os.devnull)
        if format in ("cp2k-frc", "cp2k-vel"):
            return re.sub(r"-(frc|vel)-(?=[^-]*$)", "-pos-", os.path.abspath(name))
        return None

    return [(name, wanted) for name, wanted in files if positions_of(name) not in names]


def _natural(name: str) -> list[tuple[int, str]]:
    """Return a key for natural sorting, which puts run2 before run10."""
    return [
        (len(token), token) if token.isdecimal() else (0, token)
        for token in re.split(r"(\d+)", name)
    ]


def _within(folder: str) -> Iterator[str]:
    if format_of(folder) == "deepmd":
        yield folder
        return
    names = sorted((name for name in os.listdir(folder) if name[0] != "."), key=_natural)
    paths = [os.path.join(folder, name) for name in names]
    formats = {path: format_of(path) for path in paths if os.path.isfile(path)}
    plain = [unpacked_name(name).lower() for name in names]
    readable = {name for path, name in zip(paths, plain, strict=True) if formats.get(path)}
    for path, name in zip(paths, plain, strict=True):
        if os.path.isdir(path) and not os.path.islink(path):
            yield from _within(path)
        elif formats.get(path) == "table":  # which any text may pass for
            if name in ("geom.txt", "energy.txt") or suffix_of(name) in _BY_SUFFIX:
                yield path
        elif formats.get(path) == "npz":  # which may hold anything
            if is_md17(path):
                yield path
        elif formats.get(path) == "xyz":
            if not _is_only_a_structure(path):
                yield path
        elif formats.get(path) not in (None, "pickle") and readable.isdisjoint(
            _REPEATS.get(name, ())
        ):
            yield path


def _is_only_a_structure(path: str) -> bool:
    """Tell whether an XYZ file is the input of a run: one frame that has no room for results."""
    lines = read_text(path, most=_HEAD).strip().split("\n")
    if len(lines) < 3 or lines[0].strip() != str(len(lines) - 2):
        return False
    keys = {key.lower() for key in re.findall(r"(\w+)\s*=", lines[1])}
    return keys <= {"lattice", "properties", "pbc"} and len(lines[2].split()) == 4
