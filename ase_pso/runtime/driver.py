"""The base class of the searches, which follows the interface of ASE's optimizers.

Unlike those, it does not assume that the coordinates are the positions of atoms.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import IO, Any, ClassVar, Literal, Self

import numpy as np
from ase import Atoms

from ase_pso.errors import InputError, finite, whole
from ase_pso.io.files import PathLike, read_versioned, remove_leftovers, write_files
from ase_pso.runtime import stopping
from ase_pso.runtime.hosts import check_hosts
from ase_pso.runtime.ranks import ranks_of
from ase_pso.runtime.stopping import TIME_LIMIT, Stop
from ase_pso.runtime.trajectory import Recorder

# By default the restart file is written every so many seconds, but writing it takes at most this
# fraction of the time.
_SAVE_EVERY, _SAVING_SHARE = 2.0, 0.05


class OtherRunError(InputError):
    """The error for a restart file that is valid but belongs to a run with other input."""

    def __init__(self, path: Path | None, differences: list[str]) -> None:
        self.what = " and ".join(differences)
        super().__init__(
            f"{path}: written for another {self.what}; delete it, or choose another name"
        )


class Driver(ABC):
    """A search that goes step by step, with a log, observers, a trajectory and a restart file.

    A subclass sets itself up and then calls ``_resume``. A step has two parts: ``_attempt`` does
    the work and may be broken off anywhere, and ``_take`` commits it and is never interrupted.
    So the state after the last whole step can always be stored. Under MPI every rank has that
    state, and the first one logs and writes.

    Attributes:
        timed_out: Whether the last run ended at the time limit.
    """

    restart_kind: ClassVar[str]
    restart_version: ClassVar[int] = 1

    def __init__(
        self,
        logfile: IO[str] | PathLike | None,
        trajectory: Any,
        restart: PathLike | None,
        rng: int | np.random.Generator | None,
        comm: Any,
        time_limit: float | None,
        checkpoint_every: float | None,
    ) -> None:
        self.nsteps, self.timed_out = 0, False
        self.restart = None if restart is None else Path(restart)
        self.observers: list[tuple[Callable[..., Any], int, tuple[Any, ...], dict[str, Any]]] = []
        self._ranks = ranks_of(comm)
        check_hosts(self._ranks)
        self._logfile, self._recorder = logfile, Recorder(trajectory)
        self._phase: Literal["attempt", "take", "idle"] = "idle"
        self._saved_step = 0
        self._save_every = _seconds(checkpoint_every, "checkpoint_every")
        limit = _seconds(time_limit, "time_limit")
        self._deadline = time.monotonic() + (math.inf if limit is None else limit)
        self._plan_saving(time.monotonic())
        self._seed_given = rng is not None
        if rng is None or isinstance(rng, np.random.Generator | np.random.RandomState):
            source = np.random.default_rng() if rng is None else rng
            rng = self._ranks.gathered(int.from_bytes(source.bytes(4), "little"))[0]
        self.seed = whole(rng, "the seed", least=0)
        self._rng = np.random.default_rng(self.seed)

    @abstractmethod
    def _attempt(self, most: float) -> Any:
        """Do the work of one step, or of up to ``most`` steps, and return the result."""

    @abstractmethod
    def _take(self, attempted: Any) -> int:
        """Commit the result of ``_attempt`` to the state, and return the number of steps."""

    @abstractmethod
    def _finished(self) -> bool:
        """Tell whether the search has stopped by itself."""

    @abstractmethod
    def converged(self) -> bool:
        """Tell whether the search has met its own criterion."""

    @abstractmethod
    def _report(self) -> None:
        """Write the last step to the log and the trajectory."""

    @abstractmethod
    def _identity(self) -> dict[str, Any]:
        """Return the input that must be unchanged for a restart file to apply.

        The keys are the names that an error message uses.
        """

    @abstractmethod
    def _state(self) -> dict[str, Any]:
        """Return all that the next step depends on, as numbers, lists and arrays."""

    @abstractmethod
    def _restore(self, state: dict[str, Any], version: int) -> None:
        """Restore what ``_state`` returned in this or an earlier version.

        Arrays come back as lists.
        """

    def _checkpoint(self) -> dict[str, Any]:
        """Return the part of a restart file that changes, as it was after the last whole step."""
        rng = self._rng.bit_generator.state
        return {"finished": self._finished(), "rng": rng, "state": self._state()}

    def _running(self) -> AbstractContextManager[Any]:
        """Return a context that lasts for a run."""
        return nullcontext()

    def attach(self, function: Any, interval: int = 1, *args: Any, **kwargs: Any) -> None:
        """Call ``function(*args, **kwargs)`` every ``interval`` steps.

        As in ASE, an interval of −n means once, after step n.
        """
        self.observers.append(
            (function if callable(function) else function.write, interval, args, kwargs)
        )

    def get_number_of_steps(self) -> int:
        return self.nsteps

    def irun(self, steps: int | None = None) -> Iterator[bool]:
        """Take up to ``steps`` more steps, and yield ``converged()`` after each."""
        last = np.inf if steps is None else self.nsteps + whole(steps, "steps", least=0)
        self.timed_out, first, cause = False, self.nsteps, 0

        def react(number: int) -> None:
            # Ranks must stop at the same place, so they only ever poll.
            if self._ranks.size == 1 and self._phase == "attempt":
                self._phase = "take"
                raise Stop(number)
            if self._ranks.size == 1 and self._phase == "idle":
                self.close()
                release(number)

        with stopping.signals_held(react) as release, self._running():
            try:
                while not self._finished() and self.nsteps < last:
                    before = self.nsteps
                    # The first step has no deadline, so that a chain of short jobs makes progress.
                    self._step(last - before, self._deadline if before > first else math.inf)
                    for function, interval, args, kwargs in self.observers:
                        if _is_due(interval, before, self.nsteps):
                            function(*args, **kwargs)
                    yield self.converged()
            except Stop as stop:
                cause = stop.cause
            finally:
                self.close()
            if cause:
                self._ranks.barrier()  # a launcher may kill the writer once another has ended
                self.timed_out = cause == TIME_LIMIT
                if not self.timed_out:
                    release(cause)
                stopping.poll()  # for a run that this one is a part of

    def _step(self, most: float, deadline: float) -> None:
        outer = stopping.deadline()
        try:
            try:
                stopping.set_deadline(deadline if outer is None else min(deadline, outer))
                self._phase = "attempt"
                stopping.poll()
                attempted = self._attempt(most)
            except Stop as stop:
                if not stop.agreed:
                    self._ranks.barrier(stop.cause)
                raise
            finally:
                self._phase = "take"
                stopping.set_deadline(None)
            self._ranks.barrier()
            self.nsteps += self._take(attempted)
            self._report()
            if time.monotonic() >= self._save_due:
                self._save()
        finally:
            self._phase = "idle"
            stopping.set_deadline(outer)

    def run(self, steps: int | None = None) -> bool:
        """Run until the search stops by itself, or for ``steps`` more; return if it converged."""
        for _ in self.irun(steps):
            pass
        return self.converged()

    def close(self) -> None:
        """Bring the restart file up to date, and close the trajectory."""
        self._phase = "take"
        try:
            self._recorder.close()
            if self.nsteps != self._saved_step:
                self._save()
        finally:
            self._phase = "idle"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _log(self, line: str) -> None:
        if not self._ranks.leads:
            return
        target = sys.stdout if self._logfile == "-" else self._logfile
        if isinstance(target, str | os.PathLike):
            with open(target, "a", encoding="utf-8") as stream:
                print(line, file=stream)
        elif target is not None:
            target.write(line + "\n")
            getattr(target, "flush", lambda: None)()  # a batch job's output is a file

    def _record(self, make_image: Callable[[], Atoms]) -> None:
        """Add a frame to the trajectory. The first frame of a search starts the file anew."""
        if self._recorder.target is not None and self._ranks.leads:
            self._recorder.write(make_image())

    def _save(self) -> None:
        began = time.monotonic()
        self._saved_step = self.nsteps  # what fails now would fail again on closing
        if self.restart is not None and self._ranks.leads:
            content = {
                "format": f"ase-pso {self.restart_kind}",
                "version": self.restart_version,
                "identity": self._identity(),
                "seed": self.seed,
                "steps": self.nsteps,
                "frames": self._recorder.frames,
                **self._checkpoint(),
            }
            write_files({self.restart: json.dumps(content, default=lambda array: array.tolist())})
        self._plan_saving(began)

    @property
    def _save_interval(self) -> float:
        return _SAVE_EVERY if self._save_every is None else self._save_every

    def _plan_saving(self, began: float) -> None:
        usual = max(_SAVE_EVERY, (time.monotonic() - began) / _SAVING_SHARE)
        self._save_due = began + (usual if self._save_every is None else self._save_every)

    def _stored(self) -> dict[str, Any] | None:
        if self.restart is None:
            return None
        if not self.restart.absolute().parent.is_dir():
            raise InputError(f"{self.restart}: the folder does not exist")
        remove_leftovers(self.restart)
        if not self.restart.exists():
            return None
        return read_versioned(self.restart, self.restart_kind, self.restart_version)

    def _resume(self) -> None:
        """Check that all ranks are in the same run, and go on from the restart file, if any."""
        if self._ranks.size > 1:
            self._ranks.require_same(self._identity() | {"seed": self.seed})
        content = self._ranks.from_leader(self._stored)
        if content is None:
            return
        try:
            stored = content["identity"] | {"seed": content["seed"]}
            current = self._identity() | ({"seed": self.seed} if self._seed_given else {})
            other = [name for name, value in current.items() if stored.get(name) != value]
            if not other:
                self.seed = int(content["seed"])
                self.nsteps = self._saved_step = int(content["steps"])
                self._recorder.frames = int(content["frames"])
                self._rng.bit_generator.state = content["rng"]
                self._restore(content["state"], content["version"])
        except OtherRunError:
            raise
        except (LookupError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{self.restart}: the file is damaged ({error!r})") from None
        if other:
            raise OtherRunError(self.restart, other)


def digest(content: Any, decimals: int | None = None) -> str:
    """Return the hash by which a restart file recognises plain data; arrays may be rounded first.

    Stored files carry these hashes, so the text that is hashed must never change.
    """

    def listed(array: Any) -> Any:
        return (array if decimals is None else array.round(decimals)).tolist()

    return hashlib.sha256(json.dumps(content, default=listed).encode()).hexdigest()


def _seconds(value: float | None, what: str) -> float | None:
    if value is not None and finite(value, what) < 0:
        raise InputError(f"{what} must not be negative: {value:g}")
    return value


def _is_due(interval: int, before: int, after: int) -> bool:
    """Tell whether an observer's turn came in the steps after ``before``, up to ``after``."""
    return after // interval > before // interval if interval > 0 else before < -interval <= after
