"""The reader of extended XYZ files.

A file is split into frames here. ASE parses each frame, unless it is simple enough for
``plain_xyz.py``.

ASE's own loop over frames stops in silence at a blank line, accepts a last number that was cut
short, and does not say where an error is.
"""

import io
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from ase import Atoms

from ase_pso.errors import InputError
from ase_pso.io.readers.plain_xyz import plain_frame
from ase_pso.io.text import counted, plain_numbers

# ASE insists on nine numbers under these two keys, so they pass it under another name.
_HIDDEN = "hidden_"
_SPELLING = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}
_SPELLING |= {"stress": f"{_HIDDEN}stress", "virial": f"{_HIDDEN}virial"}
_FIXED = re.compile(rf"(?<!\S)({'|'.join(_SPELLING)})(?=\s*=)", re.I)
_UNIT_AFTER_ENERGY = re.compile(
    r"energy\s*=\s*[-+.\de]+\s+[(\[]?(hartrees?|ha|eh|a\.u\.|(?-i:au)|ry|rydberg|mev|k(?:cal|j)/mol)"
    r"[)\]]?(?!\S)(?!\s*=)",
    re.I,
)


def _lines(text: str) -> Iterator[str]:
    """Yield the lines up to the last that is not blank. A list would take thrice the memory."""
    start, end = 0, len(text)
    while end and text[end - 1].isspace():
        end -= 1
    while start < end:
        stop = text.find("\n", min(start + 1_000_000, end))
        stop = len(text) if stop < 0 else stop
        yield from text[start:stop].split("\n")
        start = stop + 1


def xyz_frames(
    text: str, is_wanted: Callable[[int], bool] = lambda _: True
) -> Iterator[tuple[str, Atoms]]:
    """Yield the place of each frame, and the frame. One that is not wanted is left empty."""
    lines, start, index, unread = _lines(text), 0, 0, Atoms()
    following = next(lines, None)
    while following is not None:
        if not (header := following.strip()):
            start, following = start + 1, next(lines, None)
            continue
        place = f"frame {index} (line {start + 1})"
        if not re.fullmatch("[0-9]{1,12}", header):
            raise InputError(f"line {start + 1}: expected a number of atoms, found {header[:40]!r}")
        comment, rows = next(lines, None), list(islice(lines, int(header)))
        if comment is None or len(rows) < int(header):
            raise InputError(f"{place}: the file is cut off after {len(rows)} of {header} atoms")
        end, following, vectors = start + 2 + len(rows), next(lines, None), []
        if following is None and not text.endswith("\n") and _cut_short(rows):
            raise InputError(f"{place}: the file is cut off in the middle of line {end}")
        while following is not None and following.lstrip().startswith("VEC"):
            vectors.append(following)
            following = next(lines, None)
        atoms = unread
        if is_wanted(index):
            try:
                body = "\n".join(rows + vectors)
                atoms = plain_frame(comment, body, len(rows)) or any_frame(comment, body, len(rows))
            except Exception as error:  # ASE raises many kinds
                raise InputError(f"{place}: {_cause(error, rows, start + 3)}") from None
        yield place, atoms
        start, index = end + len(vectors), index + 1


def any_frame(comment: str, body: str, count: int) -> Atoms:
    from ase.io.extxyz import read_xyz

    frame = io.StringIO(f"{count}\n{comment}\n{plain_numbers(body)}\n")
    atoms: Atoms = next(read_xyz(frame, 0, properties_parser=_comment))
    for key in [key for key in atoms.info if key.startswith(_HIDDEN)]:
        atoms.info[key.removeprefix(_HIDDEN)] = atoms.info.pop(key)
    return atoms


def _comment(line: str) -> dict[str, Any]:
    """Parse the second line, whatever the case of its fixed keys."""
    from ase.io.extxyz import key_val_str_to_dict

    line = _FIXED.sub(lambda key: _SPELLING[key[0].lower()], plain_numbers(line))
    if not re.search(r"=\s*'", line):  # ASE would take an apostrophe to open a quotation
        line = re.sub(r"(?<!\\)'", r"\\'", line)
    info: dict[str, Any] = key_val_str_to_dict(line)
    if stated := _UNIT_AFTER_ENERGY.search(line):
        info.setdefault("energy_unit", stated[1])
    if isinstance(info.get("Properties"), str):
        words = info["Properties"].split(":")
        words[::3] = [
            word.lower() if word.lower() in ("species", "pos") else word for word in words[::3]
        ]
        words[1::3] = [word.upper() for word in words[1::3]]
        info["Properties"] = ":".join(words)
    if isinstance(info.get("pbc"), str):
        info["pbc"] = [{"t": True, "f": False}[word[0].lower()] for word in info["pbc"].split()]
    return info


def _cut_short(rows: list[str]) -> bool:
    """Tell whether the last of these rows, which a program aligned, lacks its end."""
    widths = {len(row) for row in rows[:-1]}
    decimals = {len(row.rpartition(".")[2]) for row in rows[:-1]}
    if len(widths) != 1 or len(decimals) != 1 or len(rows[-1]) >= widths.pop():
        return False
    # Numbers that someone typed are short and may differ in length.
    return decimals.pop() >= 6


def _cause(error: Exception, rows: list[str], first_line: int) -> str:
    counts = [len(row.split()) for row in rows]
    for line, count in enumerate(counts, start=first_line):
        if count < max(counts):
            return f"line {line} has {counted(count, 'column')}, where others have {max(counts)}"
    if isinstance(error, KeyError):
        return f"unknown element or column {error}"
    message = " ".join(str(error).split())[:200]
    if "could not assign tuple" in message:
        return "the atoms have fewer columns than Properties lists"
    return message or "the frame is not extended XYZ"
