"""Terminal output: messages and progress bars that do not write over each other."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ase_pso.runtime.launch import leads
from ase_pso.runtime.progress import on_idle, status

# In seconds: before an activity is shown on a terminal, and between the lines of a log.
_PATIENCE, _BETWEEN_LINES = 1.5, 30.0


class OutOfTimeError(Exception):
    """The signal that a command has stopped early and can be resumed.

    The command has either reached its time limit or is waiting for frames to be labelled.
    """

    def __init__(self, checkpoint: object, why: str | None = None) -> None:
        super().__init__(why or f"stopped at the time limit; --resume goes on from {checkpoint}")


def notify(message: str, on_any_rank: bool = False) -> None:
    """Print one line on standard error, above any progress bar. Only the first rank does."""
    if not (on_any_rank or leads()):
        return
    line = " ".join(message.splitlines())
    if "tqdm" in sys.modules:
        from tqdm import tqdm  # which waits, if another thread is still importing it

        tqdm.write(line, file=sys.stderr)
    else:
        print(line, file=sys.stderr)


class ConsoleHandler(logging.Handler):
    """A logging handler that prints messages without disturbing a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        notify(record.getMessage())


def on_terminal() -> bool:
    return sys.stdout.isatty() and sys.stderr.isatty()


def progress_bar(label: str) -> Any:
    """Return a bar whose ``n`` runs from 0 to 1. It shows on a terminal only."""
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar:24}| {elapsed}{postfix}"
    return tqdm(desc=label, total=1.0, bar_format=layout, leave=False, disable=not on_terminal())


def advance(bar: Any, share: float, text: str) -> None:
    bar.n = share
    bar.set_postfix_str(text, refresh=False)
    bar.miniters = 0
    bar.update(0)


@contextmanager
def shown_activities() -> Iterator[None]:
    """Show any long activity: on a terminal in one line that changes, and in a log now and then."""
    ended, lock, lines = threading.Event(), threading.Lock(), list[Any]()

    def clear() -> None:
        with lock:
            while lines:
                lines.pop().close()

    def show(text: str) -> None:
        from tqdm import tqdm

        if not lines:
            lines.append(tqdm(bar_format="{desc}", leave=False))
        lines[0].set_description_str(text)

    def watch() -> None:
        is_live = on_terminal()
        while not ended.wait(0.5 if is_live else _BETWEEN_LINES):
            with lock:
                text, seconds = status() or ("", 0.0)
                if seconds > (_PATIENCE if is_live else _BETWEEN_LINES / 2):
                    (show if is_live else notify)(f"{text}: {seconds:.0f} s so far")

    on_idle.append(clear)
    if leads():
        threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        on_idle.remove(clear)
        clear()
