"""A check that all ranks have read the same input files, which hosts with their own disks may not.

The readers call ``note_file``, so the check also covers a file that only another one names.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING

from ase_pso.errors import InputError

if TYPE_CHECKING:
    from ase_pso.runtime.ranks import Ranks

SAME_FILES = "every host needs the same input files, so copy them or use a shared disk"
_noted: list[dict[str, bytes]] = []  # the hashes by path, for each ``same_files`` that is open


def note_file(path: str | os.PathLike[str]) -> None:
    """Remember the content of a file, or of all files in a folder, if it is to be compared."""
    if not _noted or (name := os.fspath(path)) in _noted[-1]:
        return
    with suppress(OSError):  # which the reader reports
        if os.path.isdir(name):
            for inner in filter(Path.is_file, sorted(Path(name).rglob("[!.]*"))):
                note_file(inner)
        elif os.path.isfile(name):  # a pipe can be read only once
            with open(name, "rb") as stream:
                content = hashlib.file_digest(stream, "sha256").digest()
            for files in _noted:
                files[name] = content


@contextmanager
def same_files(ranks: Ranks) -> Iterator[None]:
    """Raise InputError on all ranks if they read different files within this block.

    Only the contents and their order count, because the paths may differ from host to host.
    """
    if ranks.size == 1:
        yield
        return
    files: dict[str, bytes] = {}
    _noted.append(files)
    try:
        yield
    finally:
        _noted.pop()
    totals = ranks.gathered(hashlib.sha256(b"".join(files.values())).digest())
    if odd := next((rank for rank, total in enumerate(totals) if total != totals[0]), None):
        lists, names = ranks.gathered(files if ranks.rank in (0, odd) else {}), ranks.names()
        raise InputError(f"{_difference(lists[0], lists[odd], names[0], names[odd])}; {SAME_FILES}")


def _difference(ours: dict[str, bytes], theirs: dict[str, bytes], we: str, they: str) -> str:
    """Describe the first difference between the files of two ranks."""
    pairs = zip_longest(ours, theirs, fillvalue="")
    our, their = next(pair for pair in pairs if ours.get(pair[0]) != theirs.get(pair[1]))
    if our == their:
        return f"{our}: the copy of {they} differs from that of {we}"
    if our and our not in theirs and (not their or their in ours):
        return f"{our}: {we} reads this file, but {they} does not"
    if their and their not in ours and (not our or our in theirs):
        return f"{their}: {they} reads this file, but {we} does not"
    return f"{our}: {we} reads this file where {they} reads {their}, which differs"
