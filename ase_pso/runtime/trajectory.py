"""A trajectory writer whose file can be read and continued, whenever its run was killed."""

import io
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.parallel import DummyMPI

from ase_pso.io.files import remove_leftovers, staged_name
from ase_pso.runtime.processes import delegated


def _opened(path: Path, mode: str) -> Any:
    from ase.io.trajectory import Trajectory

    # With its own communicator, ASE would write on one rank of the world and wait for all.
    return Trajectory(path, mode, comm=DummyMPI())


class Recorder:
    """A writer of frames to a path or to the user's open trajectory.

    Attributes:
        frames: How many the run has written. A file with more is cut back to that.
    """

    def __init__(self, target: Any) -> None:
        self.target, self.frames = target, 0
        self._writer: Any = None

    def write(self, atoms: Atoms) -> None:
        if not isinstance(self.target, str | os.PathLike):
            self.target.write(atoms)
        elif self._writer is not None:
            self._append(atoms)
        else:
            self._open(Path(self.target), atoms)
        self.frames += 1

    def _open(self, path: Path, atoms: Atoms) -> None:
        remove_leftovers(path)
        if not (self.frames and path.exists()):
            _replace(path, [atoms])
            self._writer = _opened(path, "a")
            return
        with _opened(path, "r") as reader:
            stored = len(reader)
        if stored > self.frames:  # what a killed run added after its last checkpoint
            _replace(path, _first_frames(path, self.frames))
        self._writer = _opened(path, "a")
        self._append(atoms)

    def _append(self, atoms: Atoms) -> None:
        try:
            self._writer.write(atoms)
        except OSError as error:
            writer, self._writer = self._writer, None
            with suppress(OSError):
                writer.backend.fd.close()  # ASE's own close would list the half frame
            raise OSError(error.errno, error.strerror or str(error), str(self.target)) from None

    def close(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            writer.close()


def _first_frames(path: Path, count: int) -> Iterator[Atoms]:
    """Yield the first ``count`` frames of a trajectory.

    The file is closed after the last frame, because Windows cannot replace one that is open.
    """
    with _opened(path, "r") as reader:
        yield from islice(reader, count)


def _replace(path: Path, frames: Iterable[Atoms]) -> None:
    """Replace a trajectory file with one that holds ``frames``.

    It is written under another name first, because ASE cannot read a file that has no frame yet.
    """
    staged = staged_name(path)
    try:
        with _opened(staged, "w") as writer:
            for atoms in frames:
                writer.write(atoms)
        staged.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        staged.unlink(missing_ok=True)


def xyz_text(frames: list[Atoms]) -> str:
    """Return frames as extended XYZ, for ``write_files``."""
    return delegated(_xyz_text, frames)


def _xyz_text(frames: list[Atoms]) -> str:
    from ase.io.extxyz import write_xyz  # which a plain run does not need

    text = io.StringIO()
    write_xyz(text, frames)
    return text.getvalue()
