"""Processes that compile kernels into the cache, on the cores that a command leaves idle.

Numba compiles on one thread. A worker and the command meet only in the cache, so a worker that
fails costs time and nothing else.
"""

import gc
import os
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from ase_pso.kernels.runtime.cache import is_being_compiled, is_kept
from ase_pso.kernels.runtime.signatures import Signature, signatures
from ase_pso.runtime.processes import child

COMMANDS = ("fit", "validate", "hop")
_MOST_WORKERS = 7  # each takes a quarter of a gigabyte, and more would find no kernel left


@contextmanager
def workers(count: int, order: Sequence[Signature]) -> Iterator[None]:
    """Let up to ``count`` processes compile these kernels, until the end of the block."""
    every = signatures()
    numbers = [str(every.index(signature)) for signature in order]
    with ExitStack() as stack:
        for _ in range(min(count, _MOST_WORKERS) if is_kept() else 0):
            with suppress(OSError):
                stack.enter_context(child(__name__, *numbers))
        yield


def needed_after(command: str) -> list[Signature]:
    """Return what a command and those that usually follow it need, in the order for a worker.

    The command compiles its own kernels from the first on, so the worker starts with the last.
    """
    first = COMMANDS.index(command) if command in COMMANDS else 0
    own, *later = ([s for s in signatures() if s.first_used_by == c] for c in COMMANDS[first:])
    if command == "hop":  # which needs most of what `validate` does
        return needed_after("validate")
    return [*reversed(own), *(signature for group in later for signature in group)]


def compile_in_turn(order: Iterable[Signature]) -> Iterator[Signature]:
    """Compile the kernels and yield each. Those that another process has in hand come last."""
    left = list(order)
    while left:
        signature = next((s for s in left if not is_being_compiled(s.kernel)), left[0])
        signature.compile()
        left.remove(signature)
        yield signature


def _work(numbers: Sequence[str]) -> None:
    def end_with_the_command() -> None:
        os.read(0, 1)  # this returns once the command has ended, even if it was killed
        os._exit(0)

    threading.Thread(target=end_with_the_command, daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(10)
    gc.set_threshold(1_000_000)
    every = signatures()
    for _ in compile_in_turn(every[int(number)] for number in numbers):
        pass


if __name__ == "__main__":
    _work(sys.argv[1:])
