"""The dispatcher, which runs a command and turns any error into a one-line message."""

import atexit
import gc
import io
import logging
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stdout
from errno import ENOENT
from functools import partial
from importlib import import_module

from ase_pso.cli.arguments import parser
from ase_pso.cli.console import ConsoleHandler, OutOfTimeError, notify, shown_activities
from ase_pso.cli.folders import output_folder, releasing_folders
from ase_pso.errors import CoverageWarning, DataWarning, FitWarning, InputError, SearchWarning
from ase_pso.runtime.compiling import before_compiling
from ase_pso.runtime.failure import INTERRUPTED, end_job, end_unconnected_job
from ase_pso.runtime.inputs import SAME_FILES
from ase_pso.runtime.launch import LaunchError, OutOfStepError, connect, is_shared, launch, leads
from ase_pso.runtime.stopping import ranks_agreed

BAD_INPUT, OUT_OF_TIME = 2, 75
_ON_ALL_RANKS = ("fit", "compare", "hop", "refine", "validate", "learn", "demo")
_WRITE_A_FOLDER = ("fit", "compare", "hop", "refine", "validate", "learn", "demo", "export")
_DRAWING = {
    "fit": ("ase_pso.report.plots", "ase.io.extxyz"),
    "validate": ("ase_pso.report.plots",),
    "hop": ("ase_pso.report.structures", "ase.io.extxyz", "ase_pso.runtime.trajectory"),
}


def dispatch(arguments: Sequence[str] | None, started: float) -> int:
    """Run a command and return its exit code. Its time limit counts from ``started``."""
    atexit.register(gc.freeze)  # or Python spends half a second on garbage as it exits
    with _rare_collections(), _console(), releasing_folders(), ExitStack() as stack:
        try:
            top = parser()
            if is_shared():
                # Each rank's BLAS would start a thread on every core as soon as it loads.
                os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
                connect()
            options = top.parse_args(arguments)
            options.started = started
            if options.command is None:
                top.print_help()
            elif options.command in _ON_ALL_RANKS or leads():
                if options.command in _WRITE_A_FOLDER:
                    _prepare(options.out, None if options.command in _ON_ALL_RANKS else False)
                if options.command in _ON_ALL_RANKS and not is_shared():
                    before_compiling.append(partial(_start_workers, options, stack))
                    stack.callback(before_compiling.clear)
                    _start_drawing(options, stack)
                stack.enter_context(shown_activities())
                import_module(f"ase_pso.cli.{options.command}").run(options)
            sys.stdout.flush()
        except OutOfTimeError as error:
            notify(f"ase-pso: {error}")
            return OUT_OF_TIME
        except LaunchError as error:
            end_unconnected_job(partial(notify, f"ase-pso: error: {error}"))
            return BAD_INPUT
        except BrokenPipeError:  # as after `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _failed("", 1)
        except (InputError, OutOfStepError) as error:
            return _failed(f"error: {error}", BAD_INPUT)
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            return _failed(f"error: {place}{error.strerror or error}", BAD_INPUT)
        except MemoryError:
            return _failed("error: out of memory; use fewer frames, or a shorter cutoff", BAD_INPUT)
        except KeyboardInterrupt:
            if ranks_agreed():  # no rank is left waiting, so all can simply end
                notify("ase-pso: interrupted")
                return INTERRUPTED
            return _failed("interrupted", INTERRUPTED)
    return 0


def _start_drawing(options: Namespace, stack: ExitStack) -> None:
    """Let a second core import what the pictures need, while this one computes."""
    from ase_pso.runtime.processes import second_process

    modules = _DRAWING.get(options.command)
    is_wanted = getattr(options, "report", True) and "matplotlib" not in sys.modules
    if modules and is_wanted and _idle_cores(options):
        stack.enter_context(second_process("ase_pso.report.figures", *modules))


def _idle_cores(options: Namespace) -> int:
    from ase_pso.runtime.threads import thread_count

    return thread_count(getattr(options, "threads", None)) - 1


def _start_workers(options: Namespace, stack: ExitStack) -> None:
    """Let the other cores compile what this command will need, for as long as it runs."""
    from ase_pso.kernels.runtime.workers import needed_after, workers

    stack.enter_context(workers(_idle_cores(options), needed_after(options.command)))


def _prepare(out: str, comm: bool | None) -> None:
    """Compare the hosts, and lock an existing output folder, before anything is read or done."""
    from ase_pso.runtime.hosts import check_hosts
    from ase_pso.runtime.ranks import ranks_of

    ranks = ranks_of(comm)
    check_hosts(ranks)
    if ranks.from_leader(lambda: os.path.isdir(out)):  # other hosts need not have it
        output_folder(out, ranks)


def _failed(message: str, code: int) -> int:
    def say() -> None:
        if message:
            # Other hosts may well have a file that this one lacks.
            is_missing = is_shared() and launch().spans_hosts and os.strerror(ENOENT) in message
            place = f"{launch().name}: " if is_missing or not leads() else ""
            hint = f"; {SAME_FILES}" if is_missing and not leads() else ""
            notify(f"ase-pso: {place}{message}{hint}", on_any_rank=True)

    if is_shared():
        end_job(say, code)
    else:
        say()
    return code


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Look for cyclic garbage less often, for that takes a fifth of importing and of compiling."""
    before = gc.get_threshold()
    gc.set_threshold(50_000, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)


@contextmanager
def _console() -> Iterator[None]:
    """Show warnings and notices as single lines, and let a batch system's SIGTERM act as Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace", line_buffering=True)
    handler, logger = ConsoleHandler(), logging.getLogger("ase_pso")
    logger.addHandler(handler)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with (
            warnings.catch_warnings(),
            nullcontext() if leads() else redirect_stdout(io.StringIO()),
        ):
            for category in (CoverageWarning, DataWarning, FitWarning, SearchWarning):
                warnings.simplefilter("always", category)
            warnings.showwarning = lambda message, *_, **__: notify(f"warning: {message}")
            yield
    finally:
        signal.signal(signal.SIGTERM, previous)
        logger.removeHandler(handler)
