"""Error handling that ends a whole MPI job, with one message, when any of its processes fails.

The others may be busy for an hour, or waiting for the one that failed, so only MPI's abort ends
them in time. Often many fail in the same way, and then the one of lowest rank prints the message.
"""

import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ase_pso.runtime.launch import LaunchError, connect, is_shared, launch, leads, running_mpi

INTERRUPTED = 130  # the exit status after Ctrl-C
_TAG = 32_749  # below the least upper bound that MPI allows
_GRACE = 1.0  # seconds in which a lower rank may fail too
_CONNECTING = 4.0  # seconds to wait for processes that have not started MPI yet


def end_job(say: Callable[[], None], code: int) -> None:
    """Call ``say`` on one of the processes that fail, and end all with the exit status ``code``.

    This returns only if there is no MPI to end them with.
    """
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    if running_mpi() is None and not _connected(say):
        say()
        return
    world = running_mpi().COMM_WORLD
    time.sleep(_GRACE if world.rank else 0)
    for higher in range(world.rank + 1, world.size):
        world.isend(None, higher, _TAG)
    for _ in range(10 if world.rank else 0):
        time.sleep(_GRACE / 20)
        if world.Iprobe(tag=_TAG):
            time.sleep(30 * _GRACE)
            break
    _flushed(say)
    time.sleep(0.1)  # for the launcher to pass the message on
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own
    world.Abort(code)


def end_unconnected_job(say: Callable[[], None]) -> None:
    """Call ``say`` on the first process alone, after a LaunchError."""
    if leads():
        say()
    else:  # some launchers kill the rest as soon as one has ended
        time.sleep(_GRACE)


def _flushed(say: Callable[[], None]) -> None:
    with suppress(OSError, ValueError):
        sys.stdout.flush()
    with suppress(OSError, ValueError):
        say()
        sys.stderr.flush()


def _connected(say: Callable[[], None]) -> bool:
    """Start MPI, and return whether that succeeded.

    This is needed because MPICH's launcher overlooks a process that exits without having started
    MPI. Starting blocks until all processes have done so. If they take too long, a child process
    prints the message and kills this process, which no launcher overlooks.
    """
    sys.stdout.flush()
    parent, child = os.getpid(), os.fork() if hasattr(os, "fork") else None
    if child == 0:
        time.sleep(_CONNECTING + 0.3 * min(launch().rank, 10))
        _flushed(say)
        os.kill(parent, signal.SIGKILL)
        os._exit(0)
    try:
        connect()
    except LaunchError:
        return False
    finally:
        if child:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    return True


def guard_job() -> None:
    """In a shared job, let an exception that nothing catches end all processes."""
    usual = sys.excepthook
    if not is_shared() or usual.__module__ == __name__:
        return

    def hook(kind: type[BaseException], error: BaseException, traceback: Any) -> None:
        def say() -> None:
            usual(kind, error, traceback)

        if isinstance(error, LaunchError):
            end_unconnected_job(say)
        elif is_shared():
            if launch().spans_hosts:
                error.add_note(f"This happened in {launch().name}.")
            end_job(say, INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1)
        else:
            say()

    sys.excepthook = hook
