"""A thread pool for kernels that release the GIL, and the limits on threads and memory.

Numba's own parallel layer breaks after ``fork`` and oversubscribes MPI ranks, so the kernels are
serial and a plain pool runs several at once.
"""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from ase_pso import limits
from ase_pso.errors import whole
from ase_pso.runtime.launch import launch
from ase_pso.runtime.stopping import deadline, set_deadline


def cores() -> set[int]:
    """Return the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def thread_count(requested: int | None, neighbours: int | None = None) -> int:
    """Return the number of threads to use.

    This is ``requested``, or else OMP_NUM_THREADS, or else the number of cores that this process
    may use. Under a launcher it is at most a fair share of those cores among the ``neighbours``,
    the processes that run on them.
    """
    neighbours = neighbours or launch().on_node
    fair_share, setting = max(1, len(cores()) // neighbours), os.environ.get("OMP_NUM_THREADS", "")
    if requested is not None:
        wanted = whole(requested, "threads", most=limits.THREADS)
    else:
        wanted = (int(setting) if setting.isdecimal() else 0) or fair_share
    return min(wanted, fair_share) if max(neighbours, launch().size) > 1 else wanted


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    # The search takes milliseconds, and finds nothing new until another module has been imported.
    return ThreadpoolController()


_limits: list[ExitStack] = []


@contextmanager
def library_threads(count: int = 1, everywhere: bool = False) -> Iterator[None]:
    """Limit the threads of BLAS, which compete with ours and change the rounding.

    ``everywhere`` adds OpenMP, and the programs that a calculator starts. Where such blocks
    overlap, as those of two generators do, the first limit holds until the last has ended.
    """
    stack = _limits[0] if _limits else ExitStack()
    _limits.append(stack)
    try:
        if len(_limits) == 1:
            libraries = _libraries(len(sys.modules))
            stack.enter_context(
                libraries.limit(limits=count, user_api=None if everywhere else "blas")
            )
            if everywhere:
                before = os.environ.get("OMP_NUM_THREADS")
                stack.callback(
                    os.environ.update, {} if before is None else {"OMP_NUM_THREADS": before}
                )
                stack.callback(os.environ.pop, "OMP_NUM_THREADS", None)
                os.environ["OMP_NUM_THREADS"] = str(count)
        yield
    finally:
        _limits.pop()
        if not _limits:
            stack.close()


@cache
def memory_limit() -> float:
    """Return the bytes that this process may use, as far as the system tells."""
    try:
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        whole_machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (ImportError, ValueError, OSError):
        return float("inf")
    return min(
        address_space if address_space > 0 else whole_machine, whole_machine, *_group_limits()
    )


def _group_limits() -> Iterator[int]:
    """Yield the memory limits of Linux's control groups, which batch systems use."""
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kinds, place = line.split(":", 2)
            top, name = ("memory", "memory.limit_in_bytes") if kinds else ("", "memory.max")
            group = Path(place.lstrip("/"))
            for folder in (group, *group.parents) if kinds in ("", "memory") else ():
                with suppress(OSError, ValueError):
                    yield int(Path("/sys/fs/cgroup", top, folder, name).read_text())


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    # The process id is in the key because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(workers, thread_name_prefix="ase-pso")


def in_slices(work: Callable[[slice], None], size: int, threads: int) -> None:
    """Cut ``range(size)`` into at most ``threads`` slices and call ``work`` on them at once."""
    chunks = max(1, min(threads, size))
    first, *rest = (
        slice(*ends) for ends in pairwise(size * k // chunks for k in range(chunks + 1))
    )
    if not rest:
        return work(first)

    def helped(chunk: slice, until: float | None) -> None:
        set_deadline(until)
        work(chunk)

    others = [_pool(os.getpid(), threads - 1).submit(helped, chunk, deadline()) for chunk in rest]
    try:
        work(first)
    finally:
        wait(others)  # they must not go on writing once the caller has moved on
    for other in others:
        other.result()


def mapped(function: Callable[[Any], Any], items: Sequence[Any], threads: int) -> Iterable[Any]:
    """Apply ``function`` to the items on several threads, and return the results in order."""
    if threads == 1:
        return map(function, items)
    results: list[Any] = [None] * len(items)

    def work(chunk: slice) -> None:
        results[chunk] = list(map(function, items[chunk]))

    in_slices(work, len(items), threads)
    return results
