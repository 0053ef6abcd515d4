"""The basin-hopping steps of one walker: propose a move, quench, record, and accept or reject.

Most trial structures are rejected, and most of a quench is spent on its last digits. So a quench
goes in stages, and ends as soon as it is clear that its minimum is too high to matter, or known.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.hopping.database import MinimaDatabase
from ase_pso.hopping.landscape import Quenched
from ase_pso.hopping.minimum import Minimum, thermal_energy
from ase_pso.hopping.move import Move
from ase_pso.hopping.moves import MoveSet
from ase_pso.hopping.opening import first_minimum
from ase_pso.hopping.ordering import Ordering
from ase_pso.hopping.packing_moves import LatticeSearch, Reordering
from ase_pso.hopping.packings import contacts_in, is_close_packed, rearranged
from ase_pso.hopping.quencher import CAUSES, LostStepError, Quencher
from ase_pso.hopping.settings import Settings, Tuning, default_patience
from ase_pso.kernels.minimiser import NEAR, TOO_HIGH
from ase_pso.runtime.stopping import poll

COUNTS = ("accepted", "restarts", *CAUSES, "gradients", "hessians")
# The steps of the minimiser, in distances between neighbours, below which the packing of a
# structure is plain, and below which a known minimum can be recognised.
_ROUGH, _CLOSE = 0.03, 1e-3
_OFF_SADDLE = (0.1, 0.3, 0.3, 0.3, 0.3, 0.3)  # the pushes along an unstable mode, in the same unit
_POPULATED = 5.0  # kT above the best, within which a minimum matters to the occupations
_LATTICE_SEARCHES = 4  # at most, after one move
_MENDED = 0.7  # the most contacts that they gain, times N^(2/3)


@dataclass
class Progress:
    """The state of one walker: all that its next step depends on, except the minima database.

    A walk lasts from one random start to the next. It goes with its minimum in a replica exchange.

    Attributes:
        rng: The state of its generator.
        record, idle: Its lowest free energy since its last start, and the steps since then.
        fresh: The minima that it has found since the walkers last synchronised.
        lowest: The lowest free energy that its present walk has met, at the temperature of the
            ranking. None if the walk is not independent, because it shares another's start.
        walks: The same for each walk that it has ended.
    """

    rng: Any
    current: Minimum
    record: float
    idle: int = 0
    tuning: Tuning = field(default_factory=Tuning)
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(COUNTS, 0))
    fresh: list[Minimum] = field(default_factory=list)
    lowest: float | None = None
    walks: list[float] = field(default_factory=list)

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
        found: A minimum; a rough energy alone, if it is too high to matter; or None.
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

    def __init__(self, quencher: Quencher, settings: Settings, start: Floats) -> None:
        self.quencher, self._settings, self._rng = quencher, settings, np.random.default_rng(0)
        self._moves, self._start = MoveSet(settings.moves, quencher.geometry), start
        self._patience = settings.patience or default_patience(quencher.geometry)
        self._mends_surfaces = any(isinstance(move, LatticeSearch) for move in self._moves.moves)
        self._learns_ordering = any(isinstance(move, Reordering) for move in self._moves.moves)
        self._database = MinimaDatabase(1)
        self._fresh: list[Minimum] = []

    def open(self, rng: Any) -> tuple[Progress, WalkLog]:
        """Take the very first step, from the user's structure."""

        def visit(trial: Floats) -> Minimum:
            minimum = self._finish(self.quencher.quench(trial, calibrate=True), None, np.inf, 1)[0]
            assert isinstance(minimum, Minimum)
            return minimum

        self._begin(rng)
        first, errors = first_minimum(visit, self.quencher, self._moves, self._start, self._rng)
        walker, log = Progress(rng, first, first.free_energy, fresh=[first]), WalkLog([first], [])
        walker.lowest = first.free_energy
        self._note(0, walker, first)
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
        rng, quencher, settings, current = self._rng, self.quencher, self._settings, walker.current
        (length, spacing), x_n3 = quencher.scales, current._structure
        if walker.idle >= self._patience or not self._moves.moves:
            move, threshold = None, np.inf
            # A support or a crystal with a defect should not hand its damage on to the next walk.
            is_kept = not quencher.geometry.is_free_cluster and quencher.geometry.pressure is None
            trial = self._moves.random_start(self._start if is_kept else x_n3, spacing, rng)
        else:
            move, size = self._moves.draw(rng), settings.step_size_of(walker.tuning, spacing)
            trial = self._moves.make(move, x_n3, spacing, size, rng, walker.tuning.ordering)
            # Metropolis's test on the difference in F, the paper's eq 3. The random number is drawn
            # before the quench.
            allowance = settings.metropolis_kT_of(k, walker.tuning) * rng.standard_exponential()
            threshold = settings.free_energy(k, current) + allowance
        quencher.geometry.relieve(trial, x_n3, length)
        ceiling = self._ceiling(k, walker, threshold, step)
        try:
            if self._mends_surfaces and (move is None or move._leaves_rough_surface):
                end = self._mended(trial, ceiling, walker)
            else:
                end = quencher.quench(trial, ceiling=ceiling, short_step=_CLOSE)
            if self._learns_ordering and move is not None and move._exchanges_atoms:
                kind_n, rise = quencher.geometry.bodies.kind_n, end.energy - current.energy
                ordering = Ordering(np.asarray(walker.tuning.ordering))
                walker.tuning.ordering = ordering.taught(x_n3, trial, kind_n, spacing, rise).sums
            return Outcome(*self._finish(end, current, ceiling, step), threshold, move)
        except LostStepError as error:
            return Outcome(None, False, threshold, move, error)

    def _ceiling(self, k: int, walker: Progress, threshold: float, step: int) -> float:
        """Return the energy above which a minimum would be neither accepted nor worth keeping.

        A minimum is worth its Hessian if it is among the lowest so far, whose number grows with
        the steps, or if it is populated.
        """
        settings, levels, offsets = self._settings, walker.tuning.levels, walker.tuning.offsets
        wanted = 3 + step // 10 if self.quencher.landscape.costly else 10 + step // 4
        if len(levels) < min(wanted, settings.max_minima):
            return np.inf
        kT = float(thermal_energy(settings.temperatures_K[k]))
        bar = max(levels[min(wanted, settings.max_minima) - 1], levels[0] + _POPULATED * kT)
        bar = min(bar, levels[-1]) if len(levels) == settings.max_minima else bar
        # A new minimum may be softer and less symmetric than any so far, but not by any amount.
        margin = kT * (2 + math.sqrt(walker.current.modes) / 2) + (offsets[1] - offsets[0]) / 2
        return max(threshold, bar) - offsets[0] + margin

    def _mended(self, trial: Floats, ceiling: float, walker: Progress) -> Quenched:
        """Quench roughly, and rearrange the surface for as long as that promises enough."""
        quencher, tuning, spacing = self.quencher, walker.tuning, self.quencher.scales.spacing
        most_gain = _MENDED * tuning.contact_energy * len(trial) ** (2 / 3)
        end = quencher.quench(trial, ceiling=ceiling + most_gain, short_step=_ROUGH)
        gain = contacts_in(end.x_n3, spacing) - contacts_in(walker.current.positions, spacing)
        tuning.after_contacts(end.energy - walker.current.energy, gain)
        for _ in range(_LATTICE_SEARCHES):
            if end.status == TOO_HIGH or not is_close_packed(end.x_n3, spacing):
                break
            trial, gain = rearranged(end.x_n3, spacing, self._rng)
            if gain < 0.5 or end.energy - 2 * gain * tuning.contact_energy > ceiling:
                break
            other = quencher.quench(trial, ceiling=end.energy, short_step=_ROUGH)
            if other.energy >= end.energy:
                break
            end = other
        if end.energy - end.drop > ceiling:
            return end._replace(status=TOO_HIGH)
        return quencher.resumed(end, ceiling, _CLOSE)

    def _known(self, end: Quenched, current: Minimum | None) -> tuple[Minimum | None, bool]:
        """Return the known minimum that a quench has reached, and whether any has its energy."""
        drop = 0.0 if end.converged else end.drop
        middle, window = end.energy - drop / 2, self.quencher.window + drop / 2
        near = list(self._database.near(middle, window))
        near += [recent for recent in self._fresh if abs(recent.enthalpy - middle) <= window]
        candidates = [current, *near] if current else near
        return self.quencher.recognise(end.energy, end.x_n3, candidates, drop), bool(near)

    def _finish(
        self, end: Quenched, current: Minimum | None, ceiling: float, step: int
    ) -> tuple[Minimum | float, bool]:
        """Take a quench to its minimum, and return that and whether it is new.

        If the minimum is too high to matter, its rough energy is returned in its place.
        """
        quencher, sharpenings, pushes = self.quencher, [1e-4, 1e-2], list(_OFF_SADDLE[::-1])
        while True:
            if end.status == TOO_HIGH:
                return end.energy, False
            known, has_twin = self._known(end, current)
            if known is not None:
                return known, False
            if end.status == NEAR:
                end = quencher.resumed(end, ceiling, 0.0)
                continue
            if end.energy > ceiling:
                return end.energy, False
            # A loose quench may stop too far out to be recognised, or on a shoulder. Going on is
            # cheaper than a Hessian, if the noise of the forces allows it.
            is_loose = sharpenings and sharpenings[-1] * quencher.tolerance > 2e-8
            if is_loose and has_twin and (better := quencher.sharpened(end, sharpenings.pop())):
                end = better
                continue
            modes = quencher.modes(end.x_n3, end.gradient)
            if quencher.is_settled(end, modes):
                minimum, harmonic = quencher.as_minimum(end, modes, step), self._settings.harmonic
                minimum.free_energy = float(harmonic.free_energy(minimum, self._settings.kT))
                minimum.harmonic = harmonic
                return minimum, True
            if not modes.stable and pushes and len(modes.soft_values):
                end = quencher.quench(quencher.downhill(end, modes, pushes.pop()), ceiling=ceiling)
            elif (
                modes.stable
                and sharpenings
                and (better := quencher.sharpened(end, sharpenings.pop()))
            ):
                end = better
            else:
                raise LostStepError("saddle", "the quench ends on a saddle point or a plateau")

    def _note(self, k: int, walker: Progress, minimum: Minimum) -> float:
        """Let the walker learn from a minimum that it has met, and return its free energy."""
        free_energy = self._settings.free_energy(k, minimum)
        offset = free_energy - minimum.enthalpy
        walker.tuning.after_minimum(free_energy, offset, self._settings.max_minima)
        if walker.lowest is not None:
            walker.lowest = min(walker.lowest, minimum.free_energy)
        return free_energy

    def _take(self, k: int, walker: Progress, outcome: Outcome) -> None:
        candidate, move, current = outcome.found, outcome.move, walker.current
        walker.idle += 1
        if move is not None and move.uses_step_size:
            walker.tuning.after_displacement(escaped=candidate is not current)
        if candidate is None:
            # A fresh start may keep failing where steps from the present minimum do not.
            walker.idle = walker.idle if move is not None else self._patience // 2
            return
        if move is None:
            walker.counts["restarts"] += 1
            if walker.lowest is not None:
                walker.walks = [*walker.walks, walker.lowest]
            walker.record = walker.lowest = np.inf
        present = self._settings.free_energy(k, current)
        if isinstance(candidate, Minimum):
            free_energy = self._note(k, walker, candidate)
            accepted = bool(free_energy <= outcome.threshold)
            if outcome.is_new:
                walker.fresh.append(candidate)
            if accepted:
                walker.move_to(candidate, free_energy)
        else:
            free_energy, accepted = present + candidate - current.enthalpy, False
        if move is not None and candidate is not current:
            walker.counts["accepted"] += accepted
            if not move._starts_anew:
                walker.tuning.after_comparison(free_energy - present, accepted)


def _count(error: LostStepError, step: int, walker: Progress, log: WalkLog) -> None:
    if not walker.counts[error.cause]:
        log.errors.append((step, error.cause, str(error)))
    walker.counts[error.cause] += 1
