"""The MPI ranks of a run, and the collective operations between them.

All ranks run the same program on the same state, and partition only the expensive loops. Every
exchange starts with a barrier, ``Ranks.barrier``, at which any rank can report that it is
stopping or has exited, and at which all check that they are about to make the same exchange. So no
rank is left waiting for another, or takes one message for another.
"""

import atexit
import logging
import os
import pickle
import secrets
import socket
import time
import zlib
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.runtime.failure import guard_job
from ase_pso.runtime.inputs import SAME_FILES
from ase_pso.runtime.launch import OutOfStepError, connect, is_shared, launch, running_mpi
from ase_pso.runtime.progress import activity
from ase_pso.runtime.stopping import Stop, note_agreement, ranks_agreed
from ase_pso.runtime.threads import cores, in_slices, library_threads

Result = TypeVar("Result")

_ALONE_HINT = "every rank must do the same; for separate jobs, set ASE_PSO_MPI=0 or pass comm=False"
_TAGS = 2**32
_known: list["Ranks"] = []


class Ranks:
    """A wrapper of an MPI communicator, or of this process alone if that is None.

    Get one from ``ranks_of``.
    """

    def __init__(self, comm: Any = None) -> None:
        self.given = comm
        self.size: int = 1 if comm is None else comm.Get_size()
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.leads = self.rank == 0
        self._process, self._closed = os.getpid(), False

    @property
    def in_step(self) -> bool:
        """Whether the ranks can still work together after a stop."""
        return self.size == 1 or ranks_agreed()

    def __reduce__(self) -> tuple[Any, ...]:
        if self.size > 1:
            raise TypeError("an object that is shared among MPI ranks cannot be copied")
        return Ranks, ()

    @cached_property
    def _comm(self) -> Any:
        """A private copy of the communicator, which keeps our messages apart from all others.

        The user and ASE may send messages of their own on the original.
        """
        comm, request = self.given.Idup()
        self._wait(request, f"Rank {self.rank} has waited a minute for the others: {_ALONE_HINT}.")
        atexit.unregister(_leave)
        atexit.register(_leave)
        return comm

    def _wait(self, request: Any, notice: str | None = None) -> None:
        # MPI's own wait spins, which starves the others where ranks share a core.
        began = time.monotonic()
        while not request.Test():
            waited = time.monotonic() - began
            if waited > 2e-3:
                time.sleep(min(waited / 50, 0.01))
            elif hasattr(os, "sched_yield"):
                os.sched_yield()
            if notice and waited > 60:
                logging.getLogger("ase_pso").warning(notice)
                notice = None

    def _start_barrier(self, cause: int, gone: bool, tag: int = 0) -> tuple[Any, Any]:
        """Start a barrier, which leaves the maxima of two numbers in the array that is returned.

        A cause to stop and a rank that has gone are positive. Without them, the two numbers are
        negative, and give the lowest and the highest tag.
        """
        own = [cause or -1 - tag, self.rank + 1 if gone else tag - _TAGS]
        mpi, answers = running_mpi(), np.array(own, dtype=np.int64)
        return self._comm.Iallreduce(mpi.IN_PLACE, answers, mpi.MAX), answers

    def barrier(self, cause: int = 0, before: str = "") -> None:
        """Wait at a barrier for all ranks. If any gives a cause to stop, all raise Stop.

        ``before`` describes the exchange that follows, which must be the same on all ranks.
        """
        gone = 0
        if self.size > 1:
            request, answers = self._start_barrier(cause, False, zlib.crc32(before.encode()))
            self._wait(request)
            cause, gone = answers.tolist()
        if gone > 0:
            self._closed = True
            raise RuntimeError(f"rank {gone - 1} has ended while others need it: {_ALONE_HINT}")
        if cause > 0:
            note_agreement()
            raise Stop(cause, agreed=True)
        if self.size > 1 and cause == 0:  # which is what versions without tags send
            raise OutOfStepError(
                "some ranks run an older version of ase-pso than this one; install the same "
                "version on every host"
            )
        if self.size > 1 and -1 - cause != gone + _TAGS:
            raise OutOfStepError(
                "the ranks are no longer doing the same calculation. Every host needs the same "
                "input and the same kind of processor; in a script, every rank must make the "
                "same calls"
            )

    def merged(self, array: Floats, what: str = "merge") -> Floats:
        """Fill in, bit for bit, the elements that this rank left at zero and another has set."""
        if self.size > 1:
            self.barrier(before=f"{what} {array.shape}")
            mpi = running_mpi()
            self._wait(self._comm.Iallreduce(mpi.IN_PLACE, array.view(np.int64), mpi.BOR))
        return array

    def summed(self, array: Floats) -> Floats:
        """Return the sum over the ranks. One rank adds, so that all get the same rounding."""
        if self.size == 1:
            return array
        self.barrier(before=f"sum {array.shape}")
        total = np.empty_like(array)
        self._wait(self._comm.Ireduce(array, total if self.leads else None))
        self._wait(self._comm.Ibcast(total))
        return total

    def gathered(self, value: Result) -> list[Result]:
        """Return a list of the values that the ranks pass in, in the order of the ranks."""
        if self.size == 1:
            return [value]
        message, sizes = pickle.dumps(value), np.zeros(self.size)
        sizes[self.rank] = len(message)
        counts = self.merged(sizes, "gather").astype(int).tolist()
        whole = bytearray(sum(counts))
        self._wait(self._comm.Iallgatherv(message, [whole, counts]))
        ends = np.cumsum(counts).tolist()
        return [
            value if rank == self.rank else pickle.loads(whole[end - count : end])
            for rank, (end, count) in enumerate(zip(ends, counts, strict=True))
        ]

    def sent_to_leader(self, value: Result) -> list[Result]:
        """Return on the first rank the values of all the others, and on those an empty list."""
        if self.size == 1:
            return []
        self.barrier(before="send")
        if self.leads:
            return [self._comm.recv(source=rank) for rank in range(1, self.size)]
        self._wait(self._comm.isend(value, dest=0))
        return []

    def results(self, function: Callable[[], Result]) -> list[Result]:
        """Return what ``function`` gives on each rank. Bad input on any is raised on all."""
        try:
            outcome: tuple[Any, Exception | None] = function(), None
        except (InputError, OSError) as error:
            outcome = None, error
        outcomes = self.gathered(outcome)
        for _, failure in outcomes:
            if failure is not None:
                raise failure
        return [result for result, _ in outcomes]

    def own_result(self, function: Callable[[], Result]) -> Result:
        """Return what ``function`` gives on this rank. Bad input on any is raised on all."""
        kept: list[Result] = []
        self.results(lambda: kept.append(function()))
        return kept[0]

    def from_leader(self, function: Callable[[], Result]) -> Result:
        """Call ``function`` on the first rank, and return its result on all."""
        return self.results(function if self.leads else lambda: None)[0]  # type: ignore[return-value]

    def require_same(self, identity: Mapping[str, Any]) -> None:
        """Raise InputError if the ranks were given different input."""
        first = self.from_leader(lambda: identity)
        differing = [
            name for name in {**first, **identity} if first.get(name) != identity.get(name)
        ]
        for rank, what in enumerate(self.gathered(differing)):
            if what:
                names = self.names()
                hint = _ALONE_HINT if names[0] == "rank 0" else f"{SAME_FILES}; {_ALONE_HINT}"
                raise InputError(
                    f"{names[rank]} has another {' and '.join(what)} than {names[0]}: {hint}"
                )

    def names(self) -> list[str]:
        """Return what a message calls each rank: with its host, if there are several hosts."""
        hosts = self.gathered(socket.gethostname())
        has_several = len(set(hosts)) > 1
        return [f"rank {rank}" + f" on {host}" * has_several for rank, host in enumerate(hosts)]

    def neighbours(self) -> int:
        """Return how many processes of the job may run on the cores of this one."""
        host, local_cores = socket.gethostname(), cores()
        near = [other for name, other in self.gathered((host, local_cores)) if name == host]
        strangers = max(0, launch().on_node - len(near))  # in other communicators
        return strangers + sum(bool(local_cores & other) for other in near)


ALONE = Ranks()


def ranks_of(comm: Any) -> Ranks:
    """Return the ranks for a ``comm=`` argument: None detects the launch, and False is no MPI."""
    if isinstance(comm, Ranks):
        return comm
    if comm is False or (comm is None and not is_shared()):
        return ALONE
    comm = connect() if comm is None else comm
    while not hasattr(comm, "Idup"):  # ASE wraps mpi4py's, and has a stand-in for one process
        if getattr(comm, "size", None) == 1:
            return ALONE
        if getattr(comm, "comm", None) is None:
            raise InputError(f"comm must be a communicator of mpi4py, or False, not {comm!r:.40}")
        comm = comm.comm
    if not comm or comm.Is_inter():
        raise InputError("comm must be a communicator that this process is a member of")
    if comm.Get_size() == 1:
        return ALONE
    guard_job()
    for ranks in _known:
        if ranks.given is comm:
            return ranks
    _known.append(Ranks(comm))
    return _known[-1]


def side_by_side(
    work: Callable[[int], Result], count: int, ranks: Ranks, threads: int
) -> list[Result]:
    """Return ``work(k)`` for each k, computed in parallel over the ranks and threads.

    Every rank gets all the results. An item is always assigned to the same rank.
    """
    indices, outcomes = range(ranks.rank, count, ranks.size), {}
    queue = iter(indices)

    def take(_: slice) -> None:
        for k in queue:
            try:
                outcomes[k] = work(k), None
            except InputError as error:
                outcomes[k] = None, error  # type: ignore[assignment]
            counted.done = len(outcomes)

    with library_threads(), activity(total=len(indices)) as counted:
        in_slices(take, min(threads, len(indices)), threads)
    every = {
        k: result
        for rank_outcomes in ranks.gathered(outcomes)
        for k, result in rank_outcomes.items()
    }
    for k in range(count):
        if (failure := every[k][1]) is not None:
            raise failure
    return [every[k][0] for k in range(count)]


def new_seed() -> int:
    """Draw a seed, the same on all ranks of the job."""
    return ranks_of(None).from_leader(lambda: secrets.randbits(32))


def _leave() -> None:
    """Enter the next barrier of every communicator, to tell the other ranks that this one exits."""
    if running_mpi() is None:
        return
    used = [r for r in _known if "_comm" in vars(r) and not r._closed and r._process == os.getpid()]
    calls = [(ranks, ranks._start_barrier(0, True)) for ranks in used]
    for ranks, (request, _) in calls:
        ranks._wait(request)
