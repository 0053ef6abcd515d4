"""Processes that take work off a command, on a core that it leaves idle.

Importing Matplotlib and ASE's writers takes as long as a small fit, and Python's threads cannot do
it meanwhile. A command therefore starts a second process that imports them, and later draws its
pictures. If that process fails, the command does the work itself.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import IO, Any, TypeVar

Result = TypeVar("Result")
_pipes: list[tuple[IO[bytes], IO[bytes]]] = []


@contextmanager
def child(module: str, *arguments: str) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Run one of our modules until the end of the block, and yield its input and output.

    The module must end when its input does, so that it cannot outlive a command that is killed.
    """
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert process.stdin is not None and process.stdout is not None
    try:
        yield process.stdin, process.stdout
    finally:
        process.kill()
        with suppress(OSError), process:  # which closes the pipes, and waits
            pass


@contextmanager
def second_process(*modules: str) -> Iterator[None]:
    """Start the process that ``delegated`` uses, and let it import these modules."""
    with ExitStack() as stack:
        stack.callback(_pipes.clear)
        with suppress(OSError):
            _pipes.append(stack.enter_context(child(__name__, *modules)))
        yield


def delegated(function: Callable[..., Result], *arguments: Any) -> Result:
    """Return ``function(*arguments)``, from the second process if there is one."""
    if _pipes:
        requests, answers = pipes = _pipes.pop()  # after any failure, they are not used again
        with suppress(Exception):  # pickling may raise anything
            requests.write(pickle.dumps((function, arguments)))
            requests.flush()
            result: Result = pickle.load(answers)
            _pipes.append(pipes)
            return result
    return function(*arguments)


def _serve(modules: list[str]) -> None:
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    gc.disable()
    for name in modules:
        getattr(import_module(name), "warm_up", lambda: None)()
    gc.freeze()
    gc.enable()
    while True:
        function, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(function(*arguments), answers)
        answers.flush()


if __name__ == "__main__":
    _serve(sys.argv[1:])
