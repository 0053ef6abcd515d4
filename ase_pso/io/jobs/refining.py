"""The setup of a refinement from a job file."""

import os
from typing import Any

from ase_pso.errors import InputError
from ase_pso.fitting.objective import Objective
from ase_pso.io.files import PathLike
from ase_pso.io.jobs.job import DATA, LOSS, NUMBER, read_job
from ase_pso.io.jobs.sets import Sets
from ase_pso.io.readers.reading import read_structures
from ase_pso.md.building import liquid_box, named_molecules
from ase_pso.md.state import State
from ase_pso.models.force_fields.cheminformatics import is_a_file
from ase_pso.models.loading import load_potential
from ase_pso.potential.model import Model
from ase_pso.refinement.optimizer import EnsembleRefinement

_OPTIONS = ("pressure_share", "pressure_scale", "objective_weight", "effective_share")
SCHEMA: dict[str, Any] = {
    "version": int,
    "start": str,
    "parameters": list,
    "molecules": dict,
    "states": [
        dict.fromkeys(("name", "structure", "formula", "rdf", "trajectory"), str)
        | dict.fromkeys(("temperature_K", "density", "pressure", "weight"), NUMBER)
        | dict.fromkeys(("r_min", "r_max", "timestep_fs"), NUMBER)
        | dict.fromkeys(("target_density", "heat_of_vaporisation"), NUMBER)
    ],
    "refinement": dict.fromkeys(_OPTIONS, NUMBER) | dict.fromkeys(("sample_steps", "seed"), int),
    "data": [{key: kind for key, kind in DATA.items() if key != "test"}],
    "objective": LOSS,
}


class RefiningSetup:
    """A refinement job whose potential, state points and data have been read."""

    def __init__(self, path: PathLike, threads: int | None = None) -> None:
        self.job = job = read_job(path, SCHEMA)
        self._folder, self._threads = os.path.dirname(path), threads
        with job.at():
            if "start" not in job.content or not job.get("states"):
                raise InputError("a refinement needs a potential as start, and [[states]]")
        with job.at("start"):
            self.start = load_potential(job.get("start"))
        with job.at("molecules"):
            given = {
                name: os.path.join(self._folder, s) if isinstance(s, str) and is_a_file(s) else s
                for name, s in job.get("molecules", {}).items()
            }
            self._molecules = named_molecules(self.start) | named_molecules(given)
        self.states = [self._state(k, dict(entry)) for k, entry in enumerate(job.get("states"))]
        self.objective = None
        if job.get("data"):
            names = job.get("parameters") or [n for n, p in self.start.parameters.items() if p.free]
            with job.at("parameters"):
                settings: dict[str, Any] = {name: {"fixed": False} for name in map(str, names)}
                model = Model.from_potential(self.start).with_parameters(**settings)
            sets = Sets(job, 0).training
            self.objective = Objective(model, sets, **job.get("objective", {}), threads=threads)

    def _state(self, k: int, entry: dict[str, Any]) -> State:
        for key in entry.keys() & {"structure", "rdf", "trajectory"}:
            entry[key] = os.path.join(self._folder, entry[key])
        with self.job.at("states", k):
            if "temperature_K" not in entry:
                raise InputError("a state needs its temperature_K")
            if "formula" in entry and "target_density" in entry:
                entry.setdefault("density", entry["target_density"])
            given = entry.keys() & {"structure", "formula", "density"}
            starts_at_last_frame = not given and "trajectory" in entry
            if given not in ({"structure"}, {"density", "formula"}) and not starts_at_last_frame:
                raise InputError(
                    "a state needs a structure, or a formula and a density, or a trajectory"
                )
            atoms = read_structures(entry.pop("structure"))[-1][1] if "structure" in entry else None
            if "formula" in entry:
                atoms = liquid_box(
                    entry.pop("formula"), entry.pop("density"), molecules=self._molecules
                )
            state = State(atoms, **entry)
            state.check(self.start.terms)
        return state

    def refinement(self, **keywords: Any) -> EnsembleRefinement:
        options = dict(self.job.get("refinement", {}))
        seed = options.pop("seed", None)
        keywords["rng"] = seed if keywords.get("rng") is None else keywords["rng"]
        return EnsembleRefinement(
            self.start,
            self.states,
            parameters=self.job.get("parameters") and list(map(str, self.job.get("parameters"))),
            objective=self.objective,
            threads=self._threads,
            **options,
            **keywords,
        )
