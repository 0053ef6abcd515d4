"""File input and output: tolerant reading of text, and atomic writing.

Text is read in the various forms in which people save it. Files are written so that a crash leaves
the old ones whole.
"""

import bz2
import codecs
import glob
import gzip
import json
import lzma
import os
import re
import signal
import threading
import time
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ase_pso.errors import InputError, located
from ase_pso.runtime.inputs import note_file
from ase_pso.runtime.launch import leads

PathLike = str | os.PathLike[str]


_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7z": lzma}
# A compressed file may grow to the larger of this size and this multiple of its own.
_UNPACKED_BYTES, _UNPACKED_RATIO = 200_000_000, 100
_PATIENCE = 3.0  # seconds


def unpacked_limit(path: PathLike) -> int:
    """Return the number of bytes that a compressed file may grow to."""
    return max(_UNPACKED_BYTES, _UNPACKED_RATIO * os.path.getsize(path))


def _unpacked_bytes(path: PathLike, most: int | None) -> bytes:
    with open(path, "rb") as stream:
        start = stream.peek(3)
        packer = next(
            (candidate for magic, candidate in _PACKERS.items() if start.startswith(magic)), None
        )
        if packer is None:
            return stream.read(most)
        limit = unpacked_limit(path)
        with packer.open(stream) as unpacked:
            raw = bytearray()
            while len(raw) < (most or limit) and (piece := unpacked.read(most or 1 << 20)):
                raw += piece
    if len(raw) >= limit:
        raise OSError(0, f"it unpacks to over {limit // 10**6} MB; unpack it first")
    return bytes(raw)


def unpacked_name(name: str) -> str:
    """Return the name of a file without an ending such as .gz."""
    return re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)


def read_bytes(path: PathLike, *, most: int | None = None, named: bool = True) -> bytes:
    """Return the bytes of a file, unpacked if it is compressed.

    ``most`` limits the bytes. Without ``named``, the caller puts the path into an error.
    """
    if most is None:  # or it is only a look at the format
        note_file(path)
    try:
        return _unpacked_bytes(path, most)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"damaged or cut off ({error})"
        raise InputError(f"{path}: {cause}" if named else cause) from None


def read_text(path: PathLike, *, most: int | None = None, named: bool = True) -> str:
    """Return the text of a file, whatever its compression, byte-order mark and line ends."""
    raw = read_bytes(path, most=most, named=named)
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_versioned(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """Return the content of one of our JSON files, after checking its kind and version."""
    return parse_versioned(read_text(path), path, kind, newest)


def parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_refuse_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: not valid JSON, or cut off ({error.msg})") from None
    except (ValueError, KeyError, RecursionError) as error:
        raise InputError(error.args[0]) from None


def parse_versioned(text: str, path: object, kind: str, newest: int) -> dict[str, Any]:
    with located(path):
        content = parse_json(text)
    if not isinstance(content, dict) or content.get("format") != f"ase-pso {kind}":
        raise InputError(f"{path}: not an ase-pso {kind} file")
    version = content.get("version")
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path}: the format version must be a whole number, not {version!r}")
    if version > newest:
        raise InputError(
            f"{path}: format version {version} comes from a newer ase-pso "
            f"(this one reads up to {newest}); please upgrade"
        )
    return content


def _refuse_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise KeyError(f"the key {key!r} appears twice")
        content[key] = value
    return content


def write_files(contents: Mapping[Path, str | bytes]) -> None:
    """Replace several files as one: none is touched until all are safely on the disk."""
    staged = {path: staged_name(path) for path in contents}
    try:
        for path, content in contents.items():
            if path.is_dir():
                raise IsADirectoryError(21, "Is a directory")
            with staged[path].open("wb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
        with uninterrupted():
            for path, temporary in staged.items():
                temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        for temporary in staged.values():
            if temporary.exists():
                temporary.unlink()


def write_once(path: PathLike, text: str) -> None:
    """Write a file that every rank of a job may be asking for.

    The other ranks wait for the first one's file, and write only if it does not come. So the call
    may be made on all ranks or on some, and the file is there when it returns.
    """
    content, until = text.encode(), time.monotonic() + _PATIENCE
    while not leads() and time.monotonic() < until:
        with suppress(OSError):
            if Path(path).read_bytes() == content:
                return
        time.sleep(0.02)
    write_files({Path(path): content})


def remove_leftovers(path: Path) -> None:
    """Delete the pieces that killed runs left behind while they were writing ``path``."""
    for piece in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}"):
        with suppress(OSError):
            piece.unlink()


def staged_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the block ends."""
    held: list[int] = []
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is not None:
                previous[number] = signal.signal(number, lambda caught, _: held.append(caught))
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        for caught in held:
            signal.raise_signal(caught)
