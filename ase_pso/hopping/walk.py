"""The basin-hopping steps of one walker: propose a move, quench, record, and accept or reject."""

import bisect
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.hopping.database import MinimaDatabase
from ase_pso.hopping.minimum import Minimum
from ase_pso.hopping.moves import Move, Walker, usable
from ase_pso.hopping.opening import first_minimum
from ase_pso.hopping.quencher import CAUSES, LostStepError, Quencher
from ase_pso.hopping.settings import Settings, Tuning, default_patience
from ase_pso.hopping.starts import heaped_up
from ase_pso.runtime.stopping import poll

COUNTS = ("accepted", "restarts", *CAUSES, "gradients", "hessians")


@dataclass
class Progress:
    """The state of one walker: all that its next step depends on, except the minima database.

    Attributes:
        rng: The state of its generator.
        record, idle: Its lowest free energy since its last start, and the steps since then.
        fresh: The minima that it has found since the walkers last synchronised.
    """

    rng: Any
    current: Minimum
    record: float
    idle: int = 0
    tuning: Tuning = field(default_factory=Tuning)
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(COUNTS, 0))
    fresh: list[Minimum] = field(default_factory=list)

    def move_to(self, minimum: Minimum, free_energy: float) -> None:
        self.current = minimum
        if free_energy < self.record:
            self.record, self.idle = free_energy, 0


class WalkLog(NamedTuple):
    """The log of a batch of steps: the minima that a walker visited, and the errors that it met."""

    path: list[Minimum]  # where the walker went
    errors: list[tuple[int, str, str]]  # the step, cause and text of the first of each kind


@dataclass(frozen=True)
class Outcome:
    """The result of one step, before it has been applied to the walker.

    Attributes:
        found: A minimum; its energy alone, if it is too high to matter; or None.
        threshold: The highest free energy at which the walker accepts the minimum.
        move: The move that was made, or None for a fresh start.
    """

    found: Minimum | float | None
    is_new: bool
    threshold: float
    move: Move | None
    error: LostStepError | None = None


class Walk:
    """The basin-hopping loop of one thread, which advances any walker with its own quencher.

    It works on a copy of the walker, so steps that are broken off leave no trace.
    """

    def __init__(self, quencher: Quencher, settings: Settings) -> None:
        self.quencher, self._settings, self._rng = quencher, settings, np.random.default_rng(0)
        self._moves = usable(settings.moves, quencher.bodies)
        self._odds = list(accumulate(move.weight for move in self._moves))
        self._patience = settings.patience or default_patience(quencher.bodies)
        self._database = MinimaDatabase(1)
        self._fresh: list[Minimum] = []

    def open(self, start: Floats, rng: Any) -> tuple[Progress, WalkLog]:
        """Take the very first step, from the user's structure."""

        def visit(trial: Floats) -> Minimum:
            minimum = self._visit(trial, None, np.inf, 1)[0]
            assert isinstance(minimum, Minimum)
            return minimum

        self._begin(rng)
        first, errors = first_minimum(visit, self.quencher, start, self._rng)
        walker, log = Progress(rng, first, first.free_energy, fresh=[first]), WalkLog([first], [])
        for error in errors:
            _count(error, 1, walker, log)
        return self._end(walker), log

    def run(
        self, k: int, before: Progress, database: MinimaDatabase, steps: range
    ) -> tuple[Progress, WalkLog]:
        """Return the state of walker ``k`` after these steps, and their log."""
        self._begin(before.rng)
        self._database, self._fresh, log = database, list(before.fresh), WalkLog([], [])
        tuning, counts = Tuning(**vars(before.tuning)), dict(before.counts)
        walker = replace(before, tuning=tuning, counts=counts, fresh=self._fresh)
        for step in steps:
            poll()
            if self._settings.walkers > 1:
                self.quencher.landscape.forget()
            current, outcome = walker.current, self._hop(k, walker, step)
            if outcome.error is not None:
                _count(outcome.error, step, walker, log)
            self._take(k, walker, outcome)
            if walker.current is not current:
                log.path.append(walker.current)
        return self._end(walker), log

    def _begin(self, rng: Any) -> None:
        self._rng.bit_generator.state = rng
        self.quencher.landscape.gradients = self.quencher.landscape.hessians = 0

    def _end(self, walker: Progress) -> Progress:
        walker.rng = self._rng.bit_generator.state
        walker.counts["gradients"] += self.quencher.landscape.gradients
        walker.counts["hessians"] += self.quencher.landscape.hessians
        return walker

    def _hop(self, k: int, walker: Progress, step: int) -> Outcome:
        rng, bodies, spacing = self._rng, self.quencher.bodies, self.quencher.scales.spacing
        settings, current = self._settings, walker.current
        if walker.idle >= self._patience or not self._moves:
            move, threshold = None, np.inf
            trial = heaped_up(bodies, current.positions, spacing, rng)
        else:
            move = self._moves[bisect.bisect(self._odds, self._odds[-1] * rng.random())]
            size = settings.step_size_of(walker.tuning, spacing)
            trial = move(Walker(current.positions.copy(), bodies, spacing, size, rng))
            trial = np.array(trial, dtype=float, order="C")
            if trial.shape != current.positions.shape:
                raise InputError(f"{type(move).__name__} must return the position of every atom")
            # Metropolis's test on the difference in F, the paper's eq 3. The random number is drawn
            # before the quench.
            allowance = settings.metropolis_kT_of(k, walker.tuning) * rng.standard_exponential()
            threshold = settings.free_energy(k, current) + allowance
        self.quencher.relieve(trial, current.positions)
        try:
            return Outcome(*self._visit(trial, current, threshold, step), threshold, move)
        except LostStepError as error:
            return Outcome(None, False, threshold, move, error)

    def _visit(
        self, trial: Floats, current: Minimum | None, threshold: float, step: int
    ) -> tuple[Minimum | float, bool]:
        """Quench ``trial``, and return the minimum and whether it is new.

        If the minimum is too high to matter, its energy alone is returned in its place.
        """
        quencher, harmonic = self.quencher, self._settings.harmonic
        plain = not any(self._settings.temperatures_K) and not harmonic.quantum
        end = quencher.quench(trial, calibrate=current is None)
        for sharper in (1e-2, 1e-4, None):
            near = list(self._database.near(end.energy, quencher.window))
            near += [
                recent
                for recent in self._fresh
                if abs(recent.energy - end.energy) <= quencher.window
            ]
            known = quencher.recognise(end.energy, end.x_n3, [current, *near] if current else near)
            if known is not None:
                return known, False
            # Where F equals V, a minimum that is too high to accept or to keep needs no Hessian.
            if plain and end.energy > max(threshold, self._database.ceiling):
                return end.energy, False
            # A loose quench may stop too far out to be recognised, or on a shoulder. Going on is
            # cheaper than a Hessian, if the noise of the forces allows it.
            loose = sharper is not None and sharper * quencher.tolerance > 2e-8
            if sharper and loose and near and (better := quencher.sharpened(end, sharper)):
                end = better
                continue
            try:
                minimum = quencher.examine(end, step)
            except LostStepError as error:
                if not (loose and error.cause == "saddle"):
                    raise
                minimum = None
            if minimum is not None:
                minimum.free_energy = float(harmonic.free_energy(minimum, self._settings.kT))
                minimum.harmonic = harmonic
                return minimum, True
            if sharper is None or (better := quencher.sharpened(end, sharper)) is None:
                break
            end = better
        raise LostStepError("saddle", "the quench ends on a saddle point or a plateau")

    def _take(self, k: int, walker: Progress, outcome: Outcome) -> None:
        candidate, move, current, settings = (
            outcome.found,
            outcome.move,
            walker.current,
            self._settings,
        )
        walker.idle += 1
        if move is not None and move.uses_step_size:
            walker.tuning.after_displacement(escaped=candidate is not current)
        if candidate is None:
            # A fresh start may keep failing where steps from the present minimum do not.
            walker.idle = walker.idle if move is not None else self._patience // 2
            return
        free_energy = (
            settings.free_energy(k, candidate) if isinstance(candidate, Minimum) else candidate
        )
        accepted = bool(free_energy <= outcome.threshold)
        if move is None:
            walker.counts["restarts"] += 1
            walker.record = np.inf
        elif candidate is not current:
            walker.tuning.after_comparison(free_energy - settings.free_energy(k, current), accepted)
            walker.counts["accepted"] += accepted
        if isinstance(candidate, Minimum):
            if outcome.is_new:
                walker.fresh.append(candidate)
            if accepted:
                walker.move_to(candidate, free_energy)


def _count(error: LostStepError, step: int, walker: Progress, log: WalkLog) -> None:
    if not walker.counts[error.cause]:
        log.errors.append((step, error.cause, str(error)))
    walker.counts[error.cause] += 1
