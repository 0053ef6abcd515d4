"""A context that turns off ASE's own parallelism, for jobs whose ranks do different things."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ase import parallel

# ASE's communicator belongs to the whole process, so the last thread to leave puts it back.
_lock, _replaced = threading.Lock(), list[Any]()


@contextmanager
def serial_ase() -> Iterator[bool]:
    """Make ASE treat this process as the only one, and yield whether that succeeded.

    Once mpi4py is loaded, ASE reads and writes files on the first rank, and sends what it read to
    all. A calculator that works through files would then give every rank the first one's results.
    """
    world = parallel.world
    if type(world).__name__ != "MPI":  # which is ASE's wrapper, unless a hook has replaced it
        yield world.size == 1
        return
    with _lock:
        _replaced.append(world.comm)
        world.comm = parallel.DummyMPI()
    try:
        yield True
    finally:
        with _lock:
            world.comm = _replaced.pop()
