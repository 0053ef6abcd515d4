"""One round of active learning: fit, explore, select, label, and confirm the best minimum."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from ase import Atoms

from ase_pso.active_learning import exploring
from ase_pso.active_learning.exploring import Surface, is_same, predictions
from ase_pso.active_learning.first_data import at, bodies_of, first_frames
from ase_pso.active_learning.labels import Labels, key_of
from ase_pso.active_learning.record import Record, Well, unseen_errors
from ase_pso.active_learning.relaxing import Relaxation
from ase_pso.active_learning.training import Trainer
from ase_pso.errors import InputError
from ase_pso.hopping.minimum import Minimum
from ase_pso.io.text import counted
from ase_pso.potential.potential import Potential, parse_json
from ase_pso.runtime.ranks import Ranks

_MEMBERS, _SEARCHES, _LAST_MEMBERS = 6, 3, 32
_RELAXING, _LONGEST_RELAXING = 6, 25  # the calls that a relaxation usually takes, and at most
_CLOSE = 2e-3  # eV; what an estimate must promise beyond the best to be worth confirming


@dataclass(frozen=True)
class Plan:
    """The user's settings for active learning, and the objects that all rounds share."""

    start: Atoms
    temperature_K: float
    budget: int
    batch: int
    steps: int
    confirm: int
    fmax: float
    patience: int | None
    seed: int
    trainer: Trainer
    labels: Labels
    ranks: Ranks
    threads: int

    @property
    def reserve(self) -> int:
        """The number of reference calls that are reserved for the final relaxations."""
        return 0 if self.start.pbc.any() else min(_RELAXING * self.confirm, self.budget // 4)


class Round:
    """One round of active learning.

    It works on a copy of the record. Labels are stored independently of that, so an interrupted
    round wastes no reference call.
    """

    def __init__(self, plan: Plan, record: Record) -> None:
        self.plan, self.record = plan, copy.deepcopy(record)
        self.number = len(record.history) + 1
        self._rng = np.random.default_rng([plan.seed, self.number])
        self._row: dict[str, Any] = {"round": self.number}
        self._flexible = not plan.trainer.rigid

    @property
    def _left(self) -> int:
        return self.plan.budget - len(self.record.asked)

    def _atoms(self, key: str) -> Atoms:
        return self.plan.labels.known[key].atoms

    def _label(self, structures: Sequence[Atoms], forces: bool = False) -> list[Atoms | None]:
        """Return each structure with its results, or None if it failed or exceeds the budget."""
        plan, asked, chosen = self.plan, self.record.asked, []
        for atoms in structures:
            key = key_of(atoms)
            if key not in asked and self._left > 0:
                asked.append(key)
            if key in asked:
                chosen.append(atoms)
        properties = (*plan.trainer.properties, "forces") if forces else plan.trainer.properties
        answers = plan.labels.get(chosen, properties, self.number)
        labels = dict(zip(map(key_of, chosen), answers, strict=True))
        matches = (labels.get(key_of(atoms)) for atoms in structures)
        return [None if label is None or label.failure else label.atoms for label in matches]

    def _train_on(self, labelled: Sequence[Atoms | None]) -> None:
        keys = (key_of(atoms) for atoms in labelled if atoms is not None)
        self.record.training = list(dict.fromkeys([*self.record.training, *keys]))

    def _fit(self, members: int) -> Potential:
        record = self.record
        last = parse_json(record.potential, "the checkpoint") if record.potential else None
        labelled = list(map(self._atoms, record.training))
        # A fresh search now and then, because early data may have led into the wrong valley.
        is_power_of_two = self.number.bit_count() == 1
        anew = is_power_of_two or members == _LAST_MEMBERS
        seed = self.plan.seed + self.number
        potential = self.plan.trainer.fit(labelled, last, members, seed, anew)
        record.potential = potential.to_json()
        return potential

    def run(self) -> Record:
        plan, record = self.plan, self.record
        self._set_zeros()
        if not record.training:
            self._begin()
        elif ending := self._reason_to_end():
            self._end(ending)
        else:
            potential = parse_json(record.potential, "the checkpoint")
            if plan.start.pbc.any():
                self._learn_bulk(potential)
            else:
                self._learn_cluster(potential)
            self._fit(_MEMBERS)
        best = min(record.wells, key=lambda well: well.free_energy, default=None)
        self._row |= {"calls": len(record.asked), "labels": len(record.training)}
        self._row["best"] = best and best.free_energy
        record.history.append(self._row)
        return record

    def _set_zeros(self) -> None:
        trainer = self.plan.trainer
        for asked, atoms in zip(trainer.fragments, self._label(trainer.fragments), strict=True):
            if atoms is None:
                cause = self.plan.labels.known[key_of(asked)].failure
                self.plan.labels.forget_failures()
                raise InputError(
                    f"the model needs the energy of {asked.symbols} alone, which failed: {cause}"
                )
            trainer.zeros[atoms.get_chemical_formula()] = atoms.calc.results["energy"]

    def _begin(self) -> None:
        plan = self.plan
        unknowns = sum(parameter.free for parameter in plan.trainer.model.parameters.values())
        wanted = max(9, unknowns) if plan.trainer.rigid else 9  # without forces, one number a call
        count = min(wanted, max(self._left // 3, 3))
        labelled = self._label(first_frames(plan.start, count, self._rng, flexible=self._flexible))

        def are_too_few() -> bool:
            return sum(a is not None and len(a) == len(plan.start) for a in labelled) < 2

        # An SCF may fail on a random structure. If the calculator works at all, try others.
        for _ in range(self._left):
            if are_too_few() and any(labelled):
                others = first_frames(plan.start, 1, self._rng, flexible=self._flexible)
                labelled += self._label(others)
        if are_too_few():
            causes = (plan.labels.known[key].failure for key in reversed(self.record.asked))
            cause = next(filter(None, causes), "")
            plan.labels.forget_failures()
            raise InputError(f"the calculator failed on the first structures: {cause}")
        self._train_on(labelled)
        self._fit(_MEMBERS)

    def _reason_to_end(self) -> str:
        plan, record = self.plan, self.record
        if self._left <= plan.reserve:
            return "the budget allows no further round"
        if len(record.history) > 3 and record.history[-3]["calls"] == len(record.asked):
            return "the search finds nothing new"
        if plan.patience is None or not record.wells or plan.trainer.rigid:
            return ""
        if record.barren >= max(plan.patience // 2, 1):
            return f"{counted(record.barren, 'round')} found no minimum that could be lower"
        if record.idle >= plan.patience:
            return f"{counted(record.idle, 'round')} found no lower minimum"
        return ""

    def _measured(self, potential: Potential, labelled: Sequence[Atoms | None]) -> None:
        """Record the errors on new labels before any fit has seen them, then train on them."""
        new = [
            atoms for atoms in filter(None, labelled) if key_of(atoms) not in self.record.training
        ]
        fair = [atoms for atoms in new if atoms.info["config_type"] != "hole"]
        self._row["unseen"] = self.plan.trainer.errors(potential, fair)
        self._train_on(labelled)

    def _most_uncertain(
        self, potentials: Sequence[Potential], frames: list[Atoms], count: int
    ) -> list[Atoms]:
        energy_kf, spread_f = predictions(potentials, frames)
        score_f = np.nan_to_num(energy_kf.std(axis=0)) if self.plan.trainer.rigid else spread_f
        # Take the most uncertain of each block, because the most uncertain of all are much alike.
        stretches = np.array_split(np.arange(len(frames)), count) if count and frames else []
        return [frames[indices[score_f[indices].argmax()]] for indices in stretches if len(indices)]

    def _probes(self, potential: Potential, atoms: Atoms, troubles: int) -> list[Atoms]:
        self._row["collapses"] = troubles
        probes = exploring.squeezed(atoms, potential._training_range.shortest, self._rng)
        return list(islice(probes, self.plan.batch // 2 + 1)) if troubles else []

    def _learn_bulk(self, potential: Potential) -> None:
        plan, members = self.plan, potential.ensemble
        frames, failures = exploring.sampled(potential, plan.start, plan.temperature_K, self._rng)
        chosen = self._probes(potential, plan.start, failures)
        frames = frames or first_frames(plan.start, 12, self._rng, flexible=self._flexible)
        chosen += self._most_uncertain([potential, *members], frames, plan.batch)
        self._measured(potential, self._label(chosen))

    def _starts(self) -> list[Atoms]:
        """Return the searches' starts: first the best minimum, then random training frames."""
        record = self.record
        wells = sorted(record.wells, key=lambda well: well.free_energy)[:1]
        whole = [key for key in record.training if len(self._atoms(key)) == len(self.plan.start)]
        whole = [key for key in whole if self._atoms(key).info["config_type"] != "hole"]
        keys = [*(well.last for well in wells), *self._rng.choice(whole, _SEARCHES)]
        return [self._atoms(key).copy() for key in keys[:_SEARCHES]]

    def _is_new(self, minimum: Minimum) -> bool:
        seen = (self._atoms(key) for well in self.record.wells for key in {well.first, well.last})
        return not any(is_same(minimum.positions, atoms.positions, atoms) for atoms in seen)

    def _learn_cluster(self, potential: Potential) -> None:
        plan, record, starts = self.plan, self.record, self._starts()
        potentials, seed = [potential, *potential.ensemble], (plan.seed, self.number)
        explored = exploring.hopped(
            potentials[:_SEARCHES],
            starts,
            plan.temperature_K,
            plan.steps,
            seed,
            plan.ranks,
            plan.threads,
        )
        minima = self._promising(potentials, explored.minima)[: max(plan.batch - 1, 1)]
        if plan.trainer.rigid:  # a few molecules have few minima, and each call gives one number
            minima = minima[: max(plan.batch // 3, 1)]
        places = [minimum.positions for minimum in explored.minima[:10]] or [starts[0].positions]
        extra = max(plan.batch - len(minima), 0) if plan.trainer.rigid or not record.wells else 1
        nearby = exploring.surroundings(plan.start, places, self._flexible, self._rng)
        around = list(islice(nearby, 6 * extra))
        others = self._probes(potential, starts[0], explored.collapses)
        others += self._most_uncertain(potentials, around, extra)
        calls_left = self._left - plan.reserve
        minima = minima[:calls_left]
        structures = [at(plan.start, minimum.positions, "minimum") for minimum in minima]
        labelled = self._label(structures, forces=True)
        self._measured(potential, [*labelled, *self._label(others[: calls_left - len(minima)])])
        self._add_wells(Surface(potential, starts[0], plan.temperature_K), minima, labelled)

    def _add_wells(
        self, surface: Surface, minima: list[Minimum], labelled: list[Atoms | None]
    ) -> None:
        """Estimate each minimum's reference energy, and confirm one that becomes the lowest."""
        plan, record, before = self.plan, self.record, self._best_confirmed()
        for minimum, atoms in zip(minima, labelled, strict=True):
            if atoms is not None and "forces" in atoms.calc.results:
                estimate, key = self._relaxation(surface, atoms).estimate, key_of(atoms)
                record.wells.append(Well(key, key, estimate, minimum.free_energy - minimum.energy))
        leader = min(record.wells, key=lambda well: well.free_energy, default=None)
        if (
            leader is not None
            and not leader.tried
            and leader.free_energy < before - _CLOSE
            and not plan.trainer.rigid
        ):
            self._confirm(surface, [leader])
        record.idle = 0 if self._best_confirmed() < before - _CLOSE else record.idle + 1

    def _best_confirmed(self) -> float:
        return min(
            (well.free_energy for well in self.record.wells if well.confirmed), default=np.inf
        )

    def _promising(self, potentials: Sequence[Potential], minima: list[Minimum]) -> list[Minimum]:
        """Return the new minima that may be the lowest, in order of their optimistic free energy.

        That is the lowest value which the uncertainty of the fit allows.
        """
        if not minima:
            return []
        record, start = self.record, self.plan.start
        energy_kf = predictions(
            potentials, [at(start, minimum.positions, "") for minimum in minima]
        )[0]
        spread_f = np.nan_to_num((energy_kf - energy_kf[:, :1]).std(axis=0))
        hope_f = np.array([minimum.free_energy for minimum in minima]) - 2 * spread_f
        error = unseen_errors(record.history, 3)["total_energy_rmse"]
        limit = np.inf if error is None else minima[0].free_energy + 2 * error + _CLOSE
        order = (k for k in np.argsort(hope_f, kind="stable") if hope_f[k] <= limit)
        new = list(islice(filter(self._is_new, map(minima.__getitem__, order)), self.plan.batch))
        record.barren = 0 if new else record.barren + 1
        return new

    def _relaxation(self, surface: Surface, atoms: Atoms) -> Relaxation:
        return Relaxation(surface.landscape.bodies, surface.hessian(atoms.get_positions()), atoms)

    def _confirm(self, surface: Surface, wells: Sequence[Well]) -> None:
        """Relax these wells with the reference calculator, side by side."""
        plan = self.plan
        going = [(well, self._relaxation(surface, self._atoms(well.last))) for well in wells]
        for step in range(_LONGEST_RELAXING + 1):
            for well, run in going:
                well.confirmed, well.calls = run.force < plan.fmax, len(self.record.asked)
                well.last = key_of(run.best)
                well.estimate = run.energy if well.confirmed else run.estimate
            going = [(well, run) for well, run in going if not well.confirmed]
            if not going or step == _LONGEST_RELAXING or self._left <= 0:
                break
            proposals = [at(plan.start, run.proposal(), "relaxing") for _, run in going]
            labelled = self._label(proposals, forces=True)
            for (_, run), atoms in zip(going, labelled, strict=True):
                if atoms is not None:
                    run.take(atoms)
            going = [
                relaxing
                for relaxing, atoms in zip(going, labelled, strict=True)
                if atoms is not None
            ]
        for well in wells:
            well.tried = well.confirmed or self._left > 0
            if well.confirmed:
                self._train_on([self._atoms(well.last)])

    def _distinct(self) -> list[Well]:
        """Return the wells by free energy, without those that have relaxed into an earlier one."""
        kept: list[Well] = []
        for well in sorted(
            self.record.wells, key=lambda entry: (not entry.confirmed, entry.free_energy)
        ):
            atoms = self._atoms(well.last)
            twins = (self._atoms(k.last) for k in kept if abs(k.estimate - well.estimate) < 0.02)
            if not any(is_same(atoms.positions, twin.positions, atoms) for twin in twins):
                kept.append(well)
        return sorted(kept, key=lambda entry: entry.free_energy)

    def _end(self, ending: str) -> None:
        plan, record = self.plan, self.record
        if record.wells:
            potential = parse_json(record.potential, "the checkpoint")
            surface = Surface(potential, self._atoms(record.wells[0].last), plan.temperature_K)
            # As many at once as the budget is likely to finish, the best first.
            while self._left > 0:
                due = [well for well in self._distinct()[: plan.confirm] if not well.tried]
                if not due:
                    break
                self._confirm(surface, due[: max(self._left // (2 * _RELAXING), 1)])
        self._row["distinct"] = [record.wells.index(well) for well in self._distinct()]
        self._fit(_LAST_MEMBERS)
        record.ending, record.budget, record.patience = ending, plan.budget, plan.patience


def default_steps(start: Atoms) -> int:
    """Return the number of steps of each search. A mixture needs more, to find its ordering."""
    bodies = bodies_of(start)
    return min(20 + 8 * bodies.count, 400) * (3 if bodies.types.any() and bodies.count > 4 else 1)
