"""The active learning loop, from a calculator to a potential and its stable structures."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

import numpy as np
from ase import Atoms

from ase_pso.active_learning.exploring import Surface
from ase_pso.active_learning.first_data import bodies_of, start_of
from ase_pso.active_learning.labels import Labels
from ase_pso.active_learning.offline import Queue, WaitingError
from ase_pso.active_learning.record import LearntMinimum, Record, Well, unseen_errors
from ase_pso.active_learning.rounds import Plan, Round, default_steps
from ase_pso.active_learning.training import Trainer
from ase_pso.errors import InputError, SearchWarning, positive, whole
from ase_pso.hopping.landscape import calculator_identity
from ase_pso.hopping.minimum import checked_temperature
from ase_pso.io.files import PathLike
from ase_pso.io.text import counted, html_table
from ase_pso.potential.model import Model, require_model
from ase_pso.potential.potential import Potential, parse_json
from ase_pso.runtime.driver import Driver, digest
from ase_pso.runtime.threads import library_threads, thread_count
from ase_pso.structure.rigid_bodies import give_shape
from ase_pso.structure.symmetry import point_group
from ase_pso.structure.topology import Topology, refuse_atom_types


class ActiveLearning(Driver):
    """An active learning run: it fits a calculator and finds the minima of both, in few calls.

    A step is one round: search with the fit and its ensemble, label what is low, new or uncertain,
    and fit again. A periodic start is sampled by dynamics instead, and has no minima.

    Args:
        start: A formula such as "Cu38" or "I(H2O)", or a structure.
        model: The functional form to fit.
        calculator: The reference. With None, structures are written into ``folder`` for the user to
            compute, and ``run`` returns with ``waiting`` set.
        temperature_K: Of the free energies, or of the dynamics.
        budget: The most calls of the reference, failed ones included.
        folder: For the database ``labels.db`` and the checkpoint. A run goes on from those.
        batch: The labels of a round. Ranks divide them.
        confirm: How many minima to relax under the reference.
        fmax: The force in eV/Å below which one counts as relaxed.
        patience: Stop after so many rounds without a lower minimum; None spends the budget.
        search_steps: Of each search in a round. By default from the size of the cluster.
        repulsive, threads, logfile, rng, comm, time_limit: As in ParticleSwarm.

    Attributes:
        waiting: What the user must do before the run can go on, if anything.

    Example:
        A Lennard-Jones calculator stands in for the costly reference.

        >>> from ase_pso import ActiveLearning, models
        >>> reference = models.lennard_jones("Cu", epsilon=0.4, sigma=2.3).calculator()
        >>> model = models.lennard_jones("Cu")
        >>> learning = ActiveLearning("Cu7", model, reference, 10, budget=20, rng=0, logfile=None)
        >>> _ = learning.run()
        >>> learning.minima[0].point_group, round(learning.potential.values["sigma"], 2)
        ('D5h', 2.3)
    """

    restart_kind = "learning restart"

    def __init__(
        self,
        start: str | Atoms,
        model: Model,
        calculator: Any,
        temperature_K: float,
        *,
        budget: int = 300,
        folder: PathLike | None = None,
        batch: int = 6,
        confirm: int = 5,
        fmax: float = 0.005,
        patience: int | None = 6,
        search_steps: int | None = None,
        repulsive: bool = True,
        threads: int | None = None,
        logfile: IO[str] | PathLike | None = "-",
        rng: int | np.random.Generator | None = None,
        comm: Any = None,
        time_limit: float | None = None,
    ) -> None:
        place = None if folder is None else Path(folder)
        restart = place and place / "restart.json"
        super().__init__(logfile, None, restart, rng, comm, time_limit, checkpoint_every=0.0)
        self.model, self.temperature_K = require_model(model), checked_temperature(temperature_K)
        self.atoms = _prepared(start, self.model)
        self.budget, self.waiting = whole(budget, "the budget", least=10), ""
        if calculator is None and place is None:
            raise InputError("without a calculator, give a folder for the structures to compute")
        if calculator is not None and not hasattr(calculator, "get_potential_energy"):
            raise InputError(f"expected an ASE calculator, not {calculator!r:.40}")
        self._threads, ranks = thread_count(threads, self._ranks.neighbours()), self._ranks
        steps = default_steps(self.atoms) if search_steps is None else search_steps
        self._settings: dict[str, Any] = {
            "batch": whole(batch, "the batch"),
            "steps": whole(steps, "search_steps"),
            "confirm": whole(confirm, "confirm"),
            "fmax": positive(fmax, "fmax"),
            "patience": None if patience is None else whole(patience, "patience"),
        }
        self._trainer = Trainer(self.model, self.atoms, bool(repulsive), threads, ranks)
        if place is not None:
            ranks.from_leader(lambda: place.mkdir(parents=True, exist_ok=True))
        source = Queue(place) if calculator is None and place else calculator
        self.reference = "offline" if calculator is None else calculator_identity(calculator)
        self._labels = Labels(place and place / "labels.db", source, self.reference, ranks)
        self._now = Record()
        self._resume()

    @property
    def calls(self) -> int:
        """Of the reference, failed ones included."""
        return len(self._now.asked)

    @property
    def failures(self) -> list[str]:
        """Why each failed call did."""
        return [cause for key in self._now.asked if (cause := self._labels.known[key].failure)]

    @property
    def frames(self) -> list[Atoms]:
        """Every structure that the reference has computed, with its results."""
        labels = map(self._labels.known.__getitem__, self._now.asked)
        return [label.atoms for label in labels if not label.failure]

    @property
    def potential(self) -> Potential:
        """The fit to all labels so far, with its ensemble."""
        if not self._now.potential:
            raise RuntimeError("there is no potential yet: call run() first")
        learning = {"calls": self.calls, "seed": self.seed, "unseen_errors": self.unseen_errors}
        return parse_json(self._now.potential, self.restart).with_provenance(learning=learning)

    @property
    def history(self) -> list[dict[str, Any]]:
        """For each round: its ``calls`` and ``labels`` so far, the ``best`` F, and its errors."""
        shown = ("round", "calls", "labels", "best", "collapses")
        return [{n: row.get(n) for n in shown} | unseen_errors([row]) for row in self._now.history]

    @property
    def unseen_errors(self) -> dict[str, float | None]:
        """On the labels of the later half of the rounds, each taken before a fit had seen it."""
        return unseen_errors(self._now.history)

    @property
    def minima(self) -> list[LearntMinimum]:
        """The wells that the reference has seen, lowest free energy first."""
        record, known, learnt = self._now, self._labels.known, []
        if not record.wells:
            return []
        order = record.history[-1].get("distinct", range(len(record.wells)))
        with warnings.catch_warnings(), library_threads():
            warnings.simplefilter("ignore", SearchWarning)
            surface = Surface(self.potential, known[record.wells[0].last].atoms, self.temperature_K)
            for well in sorted((record.wells[k] for k in order), key=lambda w: w.free_energy):
                atoms = known[well.last].atoms
                fitted = surface.minimum(atoms.get_positions())
                energy = None if fitted is None else fitted.energy + self._trainer.zero(atoms)
                group = point_group(atoms, 0.05).symbol
                learnt.append(
                    LearntMinimum(
                        atoms, well.estimate, energy, well.free_energy, group, well.confirmed
                    )
                )
        return learnt

    @property
    def verdict(self) -> list[str]:
        """How the run ended, and how far its fit can be trusted, in sentences."""
        record, errors = self._now, self.unseen_errors
        said = []
        if record.ending:
            said.append(f"It ended after {self.calls} of {self.budget} calls: {record.ending}.")
        if failures := self.failures:
            said.append(
                f"Skipped {counted(len(failures), 'failed call')}; the first: {failures[0]}."
            )
        error, force, count = errors["total_energy_rmse"], errors["force_rmse"], errors["frames"]
        if error is None or count is None:
            return said
        forces = "" if force is None else f" and {force:.3g} eV/Å"
        said.append(
            f"On {counted(int(count), 'frame')} that it had not been trained on, the fit was off "
            f"by {error:.3g} eV ({1000 * error / len(self.atoms):.3g} meV/atom){forces}."
        )
        if count < 5 or error < 0.003 * len(self.atoms):
            return said
        labelled = (self._labels.known[key].atoms for key in record.training)
        same = [
            frame for frame in labelled if frame.info["config_type"] not in ("hole", "relaxing")
        ]
        rows = self._trainer.errors(self.potential, same[-int(count) :])
        left = unseen_errors([{"unseen": rows}])["total_energy_rmse"]
        if left is not None and left > max(error / 4, 0.003 * len(self.atoms)):
            risk = " It may rank a lower minimum too high to be tried." if record.wells else ""
            said.append(
                f"Trained on them, it is still off by {left:.2g} eV, so the form of "
                f"{self.model.name} is the limit.{risk}"
            )
        return said

    def _repr_html_(self) -> str:
        return html_table(minima_rows(self.minima), " ".join(self.verdict))

    def converged(self) -> bool:
        return self._finished() and not self.waiting

    def irun(self, steps: int | None = None) -> Iterator[bool]:
        self.waiting = ""
        try:
            yield from super().irun(steps)
        except WaitingError as error:
            self.waiting = str(error)

    def _finished(self) -> bool:
        return bool(self._now.ending)

    def _running(self) -> AbstractContextManager[Any]:
        if self._ranks.size == 1:
            return nullcontext()
        return library_threads(self._threads, everywhere=True)

    def _attempt(self, most: float) -> Record:
        if not self.nsteps:
            self._save()  # the seed, without which a run that is killed now would ask for others
        plan = Plan(
            self.atoms,
            self.temperature_K,
            self.budget,
            seed=self.seed,
            trainer=self._trainer,
            labels=self._labels,
            ranks=self._ranks,
            threads=self._threads,
            **self._settings,
        )
        return Round(plan, self._now).run()

    def _take(self, attempted: Record) -> int:
        self._now = attempted
        return 1

    def _report(self) -> None:
        row = self.history[-1]
        if self.nsteps == 1:
            self._log(
                f"{'':6} Round {'Time':>8} Calls {'Lowest F (eV)':>16} Unseen: eV {'eV/Å':>8}"
            )

        def shown(name: str, digits: int) -> str:
            return "" if row[name] is None else f"{row[name]:.{digits}f}"

        hole = "  found a hole" if row["collapses"] else ""
        head = f"Learn: {self.nsteps:5d} {time.strftime('%H:%M:%S')} {row['calls']:5d}"
        errors = f"{shown('total_energy_rmse', 4):>10} {shown('force_rmse', 4):>8}"
        self._log(f"{head} {shown('best', 5):>16} {errors}{hole}".rstrip())

    def _identity(self) -> dict[str, Any]:
        atoms = self.atoms
        return {
            "start": digest([atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc]),
            "model": digest(self.model._identity()),
            "temperature": self.temperature_K,
        }

    def _state(self) -> dict[str, Any]:
        return asdict(self._now) | {"zeros": self._trainer.zeros}

    def _restore(self, state: dict[str, Any], version: int) -> None:
        self._trainer.zeros = state.pop("zeros")
        state["wells"] = [Well(**well) for well in state["wells"]]
        record = Record(**state)
        if lost := set(record.asked) - self._labels.known.keys():
            raise InputError(f"labels.db lacks {len(lost)} of its labels")
        more_patient = (self._settings["patience"] or math.inf) > (record.patience or math.inf)
        if record.ending and (self.budget > record.budget or more_patient):
            record.ending, record.idle, record.barren = "", 0, 0
        self._now = record


def minima_rows(minima: list[LearntMinimum], most: int = 10) -> list[tuple[str, ...]]:
    rows = [("Frame", "F − F₀ (eV)", "Reference (eV)", "Fitted (eV)", "Group", "Reference energy")]
    for k, minimum in enumerate(minima[:most]):
        fitted = "no minimum" if minimum.fitted_energy is None else f"{minimum.fitted_energy:.4f}"
        gap = minimum.free_energy - minima[0].free_energy
        status = "confirmed" if minimum.confirmed else "estimated"
        rows.append(
            (str(k), f"{gap:.4f}", f"{minimum.energy:.4f}", fitted, minimum.point_group, status)
        )
    return list(rows)


def _prepared(start: str | Atoms, model: Model) -> Atoms:
    """Return the start, with the molecules that the model knows, in the shape that it needs."""
    refuse_atom_types(model.terms, "active learning")
    if model.terms.has_valence:
        raise InputError(
            "active learning cannot take force-field, or other terms along any bonds; fit it to "
            "frames of a short ab initio run"
        )
    atoms = start_of(start)
    if model.terms.molecules and "molecule" not in atoms.arrays:
        _require_molecules(atoms, model)
    topology = Topology.of(model.terms, atoms)
    atoms = topology.labelled(atoms)
    atoms.positions = topology.positions
    if "molecule" in atoms.arrays and not topology.members:
        raise InputError(f"the start has molecules, but {model.name} knows none")
    for molecule in model.terms.molecules:
        if molecule.shape is not None:
            give_shape(atoms.positions, topology.members[molecule.formula], *molecule.shape)
    if atoms.pbc.any() and not atoms.pbc.all():
        raise InputError(
            "a start must be periodic in all directions or in none; give a slab a vacuum"
        )
    if not atoms.pbc.any():
        atoms.positions = bodies_of(atoms).made_alike(atoms.positions)
    return atoms


def _require_molecules(atoms: Atoms, model: Model) -> None:
    """Refuse atoms that are not marked as molecules, unless they lie as those of the model do."""
    try:
        Topology.of(model.terms, atoms)
    except InputError as error:
        raise InputError(
            f"{model.name} is for molecules, but the start has loose atoms: {error}; in a formula, "
            "put each molecule in brackets, as in '(H2O)4'"
        ) from None
