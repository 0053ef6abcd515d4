"""The setup of a fit, which turns a job into an optimizer that is ready to run."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import numpy as np

from ase_pso import limits
from ase_pso.errors import InputError, located, unknown, whole
from ase_pso.fitting.objective import Objective, prior_formula
from ase_pso.fitting.optimizers.genetic import GeneticAlgorithm
from ase_pso.fitting.optimizers.optimizer import Optimizer, checked_size
from ase_pso.fitting.optimizers.particle_swarm import ParticleSwarm
from ase_pso.fitting.targets.measured import Measured, require_a_crystal_of
from ase_pso.fitting.uncertainty.cross_validation import check_folds
from ase_pso.io.jobs.choosing import chosen_model
from ase_pso.io.jobs.job import Job, names_a_structure_file
from ase_pso.io.jobs.modelling import build_model, model_names, start_of
from ase_pso.io.jobs.sets import Sets
from ase_pso.io.readers.reading import read_crystal
from ase_pso.potential.model import Model
from ase_pso.potential.terms.collection import term_from_dict
from ase_pso.runtime.inputs import same_files
from ase_pso.runtime.ranks import ALONE, Ranks, new_seed, ranks_of
from ase_pso.structure.neighbor_list import NeighborList
from ase_pso.structure.topology import Topology

METHODS: dict[str, tuple[type[Optimizer], str]] = {
    "swarm": (ParticleSwarm, "projection"),
    "genetic": (GeneticAlgorithm, "projection"),
    "bhandari": (ParticleSwarm, "bhandari"),
    "gonzalez-davis": (ParticleSwarm, "gonzalez-davis"),
    "javagenes": (GeneticAlgorithm, "javagenes"),
}


class Setup:
    """A job with its data read and its objective built. A job without a seed is given one.

    Attributes:
        tests: By name, the frames that are held out, and the frame that they are relative to.
        start: The potential that the fit starts from, as it was before the fit could replace it.
        choice: If the job named no model, a sentence on the one that was chosen.
    """

    def __init__(
        self, job: Job, threads: int | None = None, spread: str = "auto", readers: Ranks = ALONE
    ) -> None:
        """``readers`` are ranks that divide the frames as they read them, for a many-body fit."""
        self.job = job
        self._options = dict(job.content.setdefault("optimizer", {}))
        self.seed = job.content["optimizer"].setdefault("seed", new_seed())
        with job.at("optimizer", "method"):
            method = self._options.pop("method", "swarm")
            if method not in METHODS:
                raise unknown("method", method, METHODS)
            self._method = METHODS[method]
        for name in self._options.keys() - {"repulsive", "physical"}:
            with job.at("optimizer", name):
                if name == "seed":
                    whole(self._options[name], name, least=0)
                else:
                    checked_size(self._options[name], name)
        self.members = job.get("uncertainty", {}).get("ensemble", 32)
        with job.at("uncertainty", "ensemble"):
            if self.members:
                whole(self.members, "the size of the ensemble", 2, limits.ENSEMBLE)
        self._options.pop("seed", None)
        is_open = not (job.content.keys() & {"model", "start"} or job.get("terms"))
        with job.at("model"):
            names = model_names(job.get("model")) if "model" in job.content else []

        ranks = ranks_of(None)
        with same_files(ranks):
            data = Sets(job, self.seed, readers if is_open or "many-body" in names else ALONE)
        sets, self.tests = data.training, data.tests
        if not sets:
            with job.at("data"):
                raise InputError("there are no data to fit; name their files under [[data]]")
        frames = [atoms for frame_set in sets for atoms in frame_set.frames]
        self.choice = None
        if is_open:
            job.content["model"], reason = chosen_model(job, frames)
            self.choice = f"No model was named, so this fits {job.get('model')}: {reason}."
        with same_files(ranks):
            model, self.start = build_model(job, frames), start_of(job, frames)
        with job.at("priors"):
            for name, entry in job.get("priors", {}).items():
                prior_formula(model, name, entry)
        with same_files(ranks):
            measured = [
                self._measured(k, entry, model) for k, entry in enumerate(job.get("measured", []))
            ]
        with self._blame():
            self.objective = Objective(
                model,
                sets,
                **job.get("objective", {}),
                priors=job.get("priors"),
                extra=measured,
                threads=threads,
                spread=spread,
            )
        self.folds = job.get("validation", {}).get("folds")
        if self.folds is not None:
            with job.at("validation", "folds"):
                check_folds(self.objective, self.folds)
        terms = self.objective.model.terms
        for test in (test for frames, _ in self.tests.values() for test in frames):
            with located(test.place):  # a frame that the result could not handle should fail now
                NeighborList(terms, Topology.of(terms, test.atoms))

    def _measured(self, index: int, entry: dict[str, Any], model: Model) -> Measured:
        with self.job.at("measured", index):
            entry, known = dict(entry), {field.name for field in fields(Measured)} - {"others"}
            if "structure" not in entry:
                raise InputError("structure is missing")
            if names_a_structure_file(entry["structure"]):
                entry["structure"] = atoms = read_crystal(entry["structure"])
                entry.setdefault("formula", atoms.get_chemical_formula())
            if "formula" not in entry:
                raise InputError("formula is missing")
            others = {key: entry.pop(key) for key in list(entry) if key not in known}
            measured = Measured(**entry, others=others)
            if np.inf not in model.terms.reach.values():  # or the data will set a cutoff
                require_a_crystal_of(model.terms, measured)
            return measured

    @contextmanager
    def _blame(self) -> Iterator[None]:
        """Find the line of the term or the parameter that a later error starts with."""
        try:
            yield
        except InputError as error:
            for index, entry in enumerate(self.job.get("terms", [])):
                if any(
                    str(error).startswith(f"{f.title}:") for f in term_from_dict(entry).functions()
                ):
                    with self.job.at("terms", index, "formula"):
                        raise
            if str(error).startswith("parameter "):
                with self.job.at("parameters"):
                    raise
            raise

    def optimizer(self, objective: Objective | None = None, **options: Any) -> Optimizer:
        kind, algorithm = self._method
        with self._blame():
            made = kind(
                objective or self.objective,
                algorithm=algorithm,
                rng=self.seed,
                **self._options,
                **options,
            )
            made._strategy.problem.compile()
        return made
