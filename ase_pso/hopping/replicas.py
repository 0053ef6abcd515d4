"""The replicas (walkers) of a search, their shared minima database, and replica exchange.

Walkers hop independently, on any thread or rank, and synchronise at fixed steps. Only then do their
new minima enter the database, in the order of the walkers, and only then is replica exchange tried.
So no result depends on which thread or rank computed what, or on where a run was stopped.
"""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.hopping.database import MinimaDatabase
from ase_pso.hopping.geometry import Scales
from ase_pso.hopping.minima_files import pack, unpack
from ase_pso.hopping.minimum import Minimum
from ase_pso.hopping.quencher import Quencher
from ase_pso.hopping.settings import Settings, Tuning
from ase_pso.hopping.walk import COUNTS, Progress, Walk, WalkLog
from ase_pso.runtime.ranks import Ranks
from ase_pso.runtime.threads import in_slices


class StepBatch(NamedTuple):
    """A batch of steps of all walkers, which has not been applied to the replicas yet."""

    steps: int
    walkers: list[Progress]
    walk_log: WalkLog  # the first walker's path, on the first rank; and the errors of all
    scales: Scales
    seconds: float


class Replicas:
    """The replicas of a search and their minima database. Every rank holds a complete copy.

    Args:
        new_quencher: A function that makes a quencher for another thread.
    """

    def __init__(
        self,
        quencher: Quencher,
        new_quencher: Callable[[], Quencher],
        start: Floats,
        settings: Settings,
        ranks: Ranks,
        threads: int,
    ) -> None:
        self.quencher, self._settings, self._ranks = quencher, settings, ranks
        self._own = range(ranks.rank, settings.walkers, ranks.size)
        others = [new_quencher() for _ in range(1, min(threads, len(self._own)))]
        self._walks = [Walk(one, settings, start) for one in (quencher, *others)]
        self.database = MinimaDatabase(settings.max_minima, settings.other_free_energies())
        self.walkers: list[Progress] = []
        self.exchanges = Counter[str](exchanges=0, exchanges_tried=0)
        self._scales, self._step_seconds = quencher.scales, math.inf
        self._seen: MinimaDatabase | None = None

    @property
    def seen(self) -> MinimaDatabase:
        """The minima database as it would be if the walkers synchronised now."""
        if self._seen is None:
            waiting = any(walker.fresh for walker in self.walkers)
            self._seen = self._filled(self.database.copy()) if waiting else self.database
        return self._seen

    def attempt(self, done: int, most: float, seconds: float, seed: int) -> StepBatch:
        """Compute the batch of steps that follows step ``done``, without applying it.

        The batch ends at the next synchronisation, after ``most`` steps, or after about
        ``seconds``.
        """
        if not self.walkers:
            return self._open(seed)
        every = self._settings.meet_every
        steps = int(max(1, min(every - done % every, most, seconds / self._step_seconds)))
        began, queue = time.monotonic(), iter(self._own)
        results: dict[int, tuple[Progress, WalkLog]] = {}

        def work(thread_slice: slice) -> None:
            walk = self._walks[thread_slice.start]
            if walk.quencher.scales != self._scales:
                walk.quencher.calibrate(self._scales)
            for k in queue:  # whichever thread is free takes the next walker
                results[k] = walk.run(
                    k, self.walkers[k], self.database, range(done + 1, done + steps + 1)
                )

        in_slices(work, len(self._walks), len(self._walks))
        if self._settings.walkers > 1 and (done + steps) % every == 0:
            # Most new minima would soon be pruned, so the other walkers need not receive them.
            for walker, _ in results.values():
                walker.fresh = list(filter(self.database.admits, walker.fresh))
        return self._shared(steps, results, time.monotonic() - began)

    def _open(self, seed: int) -> StepBatch:
        """Take the first step: the first walker quenches the start, and all begin from there."""
        results = {}
        if self._ranks.leads:
            results[0] = self._walks[0].open(_stream(seed).bit_generator.state)
        batch = self._shared(1, results, math.inf)
        first = batch.walkers[0]
        for k in range(1, self._settings.walkers):
            record = self._settings.free_energy(k, first.current)
            batch.walkers.append(
                Progress(_stream(seed, k).bit_generator.state, first.current, record)
            )
        return batch

    def _shared(
        self, steps: int, results: dict[int, tuple[Progress, WalkLog]], seconds: float
    ) -> StepBatch:
        walkers = {k: walker for k, (walker, _) in results.items()}
        errors = {k: log.errors for k, (_, log) in results.items()}
        scales = self.quencher.scales
        if self._ranks.size > 1:
            packed_walkers = {k: self._packed(walker) for k, walker in walkers.items()}
            messages = self._ranks.gathered((packed_walkers, errors, scales, seconds))
            scales, seconds = messages[0][2], max(message[3] for message in messages)
            for packed, rank_errors, *_ in messages:
                walkers |= {k: self._unpacked(packed[k]) for k in packed.keys() - results.keys()}
                errors |= rank_errors
        path = results[0][1].path if 0 in results else []
        log = WalkLog(path, [error for k in sorted(errors) for error in errors[k]])
        return StepBatch(steps, [walkers[k] for k in sorted(walkers)], log, scales, seconds)

    def take(self, batch: StepBatch, done: int, seed: int) -> None:
        """Apply a batch of steps to the replicas. ``done`` is the number of its last step."""
        self.walkers, self._scales, self._seen = batch.walkers, batch.scales, None
        self._step_seconds = max(batch.seconds / batch.steps, 1e-9)
        if self.quencher.scales != self._scales:
            self.quencher.calibrate(self._scales)
        exchange_number, late = divmod(done, self._settings.meet_every)
        if not late or done == 1:
            self._filled(self.database)
            for walker in self.walkers:
                walker.fresh = []
        if not late and self._settings.neighbours:
            self._exchange(exchange_number, _stream(seed, 0, exchange_number), batch.walk_log)

    def _filled(self, database: MinimaDatabase) -> MinimaDatabase:
        """Add the walkers' new minima to a database, except those an earlier walker also found."""
        quencher = self.quencher
        for k, walker in enumerate(self.walkers):
            for minimum in walker.fresh:
                near = database.near(minimum.enthalpy, quencher.window)
                if not (k and quencher.recognise(minimum.enthalpy, minimum._structure, near)):
                    database.add(minimum)
        return database

    def _exchange(self, exchange_number: int, rng: np.random.Generator, log: WalkLog) -> None:
        """Try replica exchange between walkers at adjacent temperatures, by Metropolis's rule.

        With β the inverse Metropolis temperature, and F at each walker's physical temperature, the
        probability is exp(−Σ β·ΔF), summed over the two. Even and odd pairs take turns.
        """
        settings, pairs = self._settings, self._settings.neighbours
        for pair in pairs[exchange_number % 2 :: 2] if len(pairs) > 1 else pairs:
            ends = [self.walkers[k] for k in pair]
            offers = [walker.current for walker in ends[::-1]]
            cost = sum(
                (settings.free_energy(k, offer) - settings.free_energy(k, walker.current))
                / max(settings.metropolis_kT_of(k, walker.tuning), 1e-100)
                for k, walker, offer in zip(pair, ends, offers, strict=True)
            )
            self.exchanges["exchanges_tried"] += 1
            if cost < rng.standard_exponential():
                self.exchanges["exchanges"] += 1
                ends[0].lowest, ends[1].lowest = ends[1].lowest, ends[0].lowest
                for k, walker, offer in zip(pair, ends, offers, strict=True):
                    if k == 0 and offer.energy != walker.current.energy:
                        log.path.append(offer)
                    walker.move_to(offer, settings.free_energy(k, offer))

    def _packed(self, walker: Progress) -> dict[str, Any]:
        return vars(walker) | {
            "current": pack(walker.current),
            "fresh": list(map(pack, walker.fresh)),
            "tuning": vars(walker.tuning),
        }

    def _minimum(self, packed: dict[str, Any]) -> Minimum:
        minimum = unpack(packed, self.quencher.template, self.quencher.eigenvalues)
        minimum.harmonic = self._settings.harmonic
        return minimum

    def _unpacked(self, packed: dict[str, Any]) -> Progress:
        walker = Progress(**packed)
        return replace(
            walker,
            current=self._minimum(packed["current"]),
            fresh=list(map(self._minimum, packed["fresh"])),
            tuning=Tuning(**packed["tuning"]),
            counts=dict.fromkeys(COUNTS, 0) | walker.counts,
        )

    def state(self) -> dict[str, Any]:
        database = self.database
        assert database.best is not None
        return {
            "minima": list(map(pack, database.entries)),
            "best": database.entries.index(database.best),
            "bars": database.bars,
            "place": self.quencher.template.positions[0],
            "scales": self._scales,
            "walkers": list(map(self._packed, self.walkers)),
            "exchanges": self.exchanges,
        }

    def restore(self, state: dict[str, Any]) -> None:
        database, self._scales = self.database, Scales(*state["scales"])
        for quencher in (walk.quencher for walk in self._walks):
            quencher.template.positions[:] = quencher.landscape.place = np.array(state["place"])
            quencher.calibrate(self._scales)
        database.fill(list(map(self._minimum, state["minima"])))
        database.best = database.entries[state["best"]]
        database.bars = [float(bar) for bar in state["bars"]]
        self.walkers = list(map(self._unpacked, state["walkers"]))
        if len(self.walkers) != self._settings.walkers:
            raise ValueError(f"it has {len(self.walkers)} walkers")
        for walker in self.walkers:  # a damaged state should fail now
            _stream(0).bit_generator.state = walker.rng
        self.exchanges.update(state["exchanges"])


def from_version_1(state: dict[str, Any], rng: Any) -> dict[str, Any]:
    """Convert a restart state of version 1, which had one walker and the run's generator."""
    work = dict(zip(("gradients", "hessians"), state["work"], strict=True))
    walker = {name: state[name] for name in ("tuning", "record", "idle")}
    walker |= {"rng": rng, "current": state["minima"][state["current"]], "fresh": []}
    return state | {
        "minima": state["minima"][: state["stored"]],
        "bars": [],
        "walkers": [walker | {"counts": state["counts"] | work}],
        "exchanges": {},
    }


def _stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
