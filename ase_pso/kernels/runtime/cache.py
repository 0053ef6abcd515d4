"""The disk cache of compiled code.

A problem with its folder may cost time, but never causes a failure.
"""

import atexit
import hashlib
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

# These are called with the name of a kernel and its types whenever it is loaded or compiled.
on_loading: list[Callable[[str, Any], object]] = []


@cache
def shared_folder() -> Path | None:
    """Return the folder that belongs to this version of the kernels and the generator.

    Numba notices a change in a function's own file only. A folder named by a hash of all the
    sources cannot go stale, and works for a read-only install.
    """
    package = Path(__file__).parents[2]
    digest = hashlib.sha256(f"{numba.__version__} {sys.version}".encode())
    sources = [*package.glob("kernels/**/*.py"), *package.glob("potential/formulas/*.py")]
    for path in sorted(sources):
        digest.update(path.read_bytes())
    try:
        root = os.environ.get("ASE_PSO_CACHE") or (
            Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ase-pso"
        )
    except RuntimeError:  # there is no home
        return None
    return Path(root).absolute() / digest.hexdigest()[:16]


@cache
def cache_folder() -> Path | None:
    """Return a folder to write to: the shared one, or else a copy of it that lasts for this run."""
    shared = shared_folder()
    if shared is not None:
        with suppress(OSError):
            shared.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=shared).close()
            return shared
    try:
        folder = Path(tempfile.mkdtemp(prefix="ase-pso-"))
    except OSError:
        return None
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    # Numba does not read from a folder that it cannot write to.
    with suppress(OSError):
        for path in shared.glob("*/*.nb[ic]") if shared else ():
            (folder / path.parent.name).mkdir(exist_ok=True)
            shutil.copyfile(path, folder / path.parent.name / path.name)
    return folder


def is_kept() -> bool:
    """Say whether compiled code is stored for later runs."""
    return cache_folder() is not None and cache_folder() == shared_folder()


def code_folder() -> Path | None:
    """Return the folder of the machine code. Its files hold no paths, so it may be moved."""
    return (folder := cache_folder()) and folder / "code"


@cache
def warn_of_unsaved_code() -> None:
    logging.getLogger("ase_pso").warning(
        f"Compiled code cannot be saved in {cache_folder()}, so the next run compiles it again. "
        "Make room there, or set ASE_PSO_CACHE to another folder."
    )


@contextmanager
def cache_lock(name: str) -> Iterator[None]:
    """Hold a file lock that keeps other processes from compiling this function at the same time.

    Without it, each would spend the time and memory, and they would give the same number to the
    files of different signatures.
    """
    import filelock

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # some network disks have no locks
            if folder := cache_folder():
                stack.enter_context(
                    filelock.FileLock(folder / f"{name}.lock", fallback_to_soft=False)
                )
        yield


def is_being_compiled(name: str) -> bool:
    """Say whether another process holds the lock of this function."""
    import filelock

    with suppress(OSError, NotImplementedError):
        if folder := cache_folder():
            try:
                with filelock.FileLock(folder / f"{name}.lock", 0, fallback_to_soft=False):
                    return False
            except filelock.Timeout:
                return True
    return False
