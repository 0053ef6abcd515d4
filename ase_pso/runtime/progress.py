"""What the package is doing at the moment, for the command line to show if it takes long."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

Item = TypeVar("Item")


@dataclass(eq=False)
class Activity:
    """A step of some work. One without a label only counts the parts of the step around it."""

    label: str
    total: int
    done: int = 0
    started: float = field(default_factory=time.monotonic)


_activities: list[Activity] = []
on_idle: list[Callable[[], None]] = []  # called when the outermost activity has ended


@contextmanager
def activity(label: str = "", total: int = 0) -> Iterator[Activity]:
    """Name what a block or a function does. Only that of the main thread is shown."""
    own = Activity(label, total)
    if threading.current_thread() is not threading.main_thread():
        yield own
        return
    _activities.append(own)
    try:
        yield own
    finally:
        _activities.remove(own)
        for listener in () if _activities else on_idle:
            listener()


def tracked(items: Iterable[Item], label: str = "", total: int = 0) -> Iterator[Item]:
    """Yield the items, and count them as the parts of an activity."""
    with activity(label, len(items) if isinstance(items, Sized) else total) as own:
        for item in items:
            yield item
            own.done += 1


def status() -> tuple[str, float] | None:
    """Return the present activities in words, and the seconds since the first began."""
    words, stack = list[str](), list(_activities)
    for one in stack:
        count = f"{one.done} of {one.total}" if one.total > 1 else ""
        if one.label:
            words.append(f"{one.label} ({count})" if count else one.label)
        elif count and words and not words[-1].endswith(")"):
            words[-1] += f" ({count})"
    if not words:
        return None
    text = ", ".join(dict.fromkeys(words))
    return text[0].upper() + text[1:], time.monotonic() - stack[0].started
