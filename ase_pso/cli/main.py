"""The entry point of the command line.

It imports next to nothing, so that even the earliest Ctrl-C ends with a one-line message.
"""

import sys
import time
from collections.abc import Sequence

from ase_pso.runtime.failure import INTERRUPTED, end_job
from ase_pso.runtime.launch import is_shared


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``ase-pso`` and return its exit code."""
    started = time.monotonic()
    try:
        from ase_pso.cli.dispatch import dispatch

        return dispatch(arguments, started)
    except KeyboardInterrupt:
        if is_shared():
            end_job(_say_interrupted, INTERRUPTED)
        else:
            _say_interrupted()
        return INTERRUPTED


def _say_interrupted() -> None:
    print("ase-pso: interrupted", file=sys.stderr)
