"""Interruption of a run in the middle of a step, on a signal or at its time limit.

Signals belong to the whole process, and so does the request to stop. Long loops call ``poll``, on
any thread, and the run loop catches the Stop that it raises.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

TIME_LIMIT = 1  # as a cause; the others are the numbers of SIGINT and SIGTERM, which outrank it


class Stop(BaseException):
    """The exception that abandons a step.

    ``agreed`` says that every rank is raising it at the same place.
    """

    def __init__(self, cause: int, agreed: bool = False) -> None:
        self.cause, self.agreed = cause, agreed


@dataclass
class _Request:
    """The pending request to stop: its signal, and whether all ranks have stopped together."""

    signal: int = 0
    met: bool = False


_request = _Request()
_own = threading.local()  # runs on different threads have limits of their own


def note_agreement() -> None:
    _request.met = True


def ranks_agreed() -> bool:
    """Tell whether all ranks stopped together, and so can still work together."""
    return _request.met


def deadline() -> float | None:
    """Return the time on the monotonic clock at which this thread's work is to stop.

    None means that the work must not be interrupted.
    """
    return getattr(_own, "deadline", None)


def set_deadline(at: float | None) -> None:
    _own.deadline = at


def poll() -> None:
    """Raise Stop if a signal has come or the time is up, and this thread's work may be stopped."""
    if (at := deadline()) is not None:
        if _request.signal:
            raise Stop(_request.signal)
        if time.monotonic() > at:
            raise Stop(TIME_LIMIT)


@contextmanager
def signals_held(react: Callable[[int], None]) -> Iterator[Callable[[int], None]]:
    """Turn Ctrl-C and SIGTERM into a request to stop, and a call of ``react``.

    Yields a function that lets a signal do what it would have done. That happens at the end, too,
    if one is still pending. Handlers of the user's own stay as they are.
    """
    previous: dict[int, Any] = {}

    def hold(number: int, _: object) -> None:
        _request.signal = number
        react(number)

    def release(number: int) -> None:
        if not previous or threading.current_thread() is not threading.main_thread():
            return
        while previous:
            signal.signal(*previous.popitem())
        _request.signal = 0
        if number:
            signal.raise_signal(number)

    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                previous[number] = signal.signal(number, hold)
    try:
        yield release
    finally:
        release(_request.signal)
