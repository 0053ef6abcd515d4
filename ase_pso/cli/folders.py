"""The output folder of a command, which no other command may use at the same time."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from ase_pso.errors import InputError

LOCK = ".ase-pso.lock"
_held: dict[Path, ExitStack] = {}


def output_folder(name: str, comm: Any = None) -> Path:
    """Make the folder and lock it now, so that a long run does not end in finding it unusable."""
    from ase_pso.runtime.ranks import ranks_of

    return ranks_of(comm).from_leader(lambda: _claimed(Path(name)))


@contextmanager
def releasing_folders() -> Iterator[None]:
    try:
        yield
    finally:
        while _held:
            _held.popitem()[1].close()


def _claimed(folder: Path) -> Path:
    import filelock

    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"{folder}: cannot write results there: {cause}") from None
    path = folder.resolve() / LOCK
    if path in _held:
        return folder
    # The system releases this lock when its process ends, so a killed run does not block the next.
    with ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(path, timeout=0, fallback_to_soft=False))
        except filelock.Timeout:
            raise InputError(
                f"{folder}: another run of ase-pso is using this folder; wait for it to end, or "
                "choose another --out"
            ) from None
        except (OSError, NotImplementedError):
            from ase_pso.cli.console import notify

            notify(f"warning: {folder} cannot be locked; see that no other run writes there")
        stack.callback(_remove, path)
        _held[path] = stack.pop_all()
    return folder


def _remove(path: Path) -> None:
    with suppress(OSError):  # Windows cannot delete a file that is open
        path.unlink()
