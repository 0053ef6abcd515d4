"""The command ``ase-pso learn``, which fits a potential by active learning."""

import os
from argparse import Namespace
from pathlib import Path

from ase import Atoms

from ase_pso.active_learning.first_data import bodies_of, start_of
from ase_pso.active_learning.loop import ActiveLearning
from ase_pso.active_learning.record import minima_rows
from ase_pso.active_learning.starts import (
    FORCE_FIELD,
    MANY_BODY,
    default_model,
    flexible_start,
    start_in,
)
from ase_pso.cli.calculators import named_calculator, refuse_calculator_options
from ase_pso.cli.common import batch_options, names_a_file, needs_tip4p
from ase_pso.cli.console import OutOfTimeError
from ase_pso.cli.folders import output_folder
from ase_pso.cli.settings import model_job
from ase_pso.errors import InputError, located
from ase_pso.io.jobs.modelling import build_model, model_names
from ase_pso.io.readers.reading import read_structures
from ase_pso.models import tip4p
from ase_pso.potential.model import Model, require_model
from ase_pso.report.tables import aligned, parameter_table
from ase_pso.runtime.driver import OtherRunError
from ase_pso.runtime.inputs import same_files
from ase_pso.runtime.ranks import ranks_of


def read_start(name: str) -> Atoms:
    """Return the first frame of a file, or the atoms of a formula."""
    is_file = names_a_file(name)
    given = read_structures(name)[0][1] if is_file else name
    with located(name if is_file else f"the formula {name}"):
        return start_of(given)


def _read_flexible_start(name: str, model: str | None) -> Atoms:
    """Return the start for a model that takes a SMILES, a single molecule or a unit cell too."""
    is_file = os.path.isfile(name) or (names_a_file(name) and "=" not in name)
    given = start_in(Path(name)) if is_file else name
    with located(name):
        return flexible_start(given, model)


def _start_and_model(options: Namespace) -> tuple[Atoms, Model]:
    job = model_job(options)
    names = model_names(job.get("model")) if "model" in job.content else []
    if options.model is None:
        atoms = _read_flexible_start(options.start, None)
        with located(options.start):
            default = default_model(atoms)
        job.content["model"] = default.name
        job.content["options"] = default.options | job.get("options", {})
        print(f"The model is {default.name}, because {default.reason}.")
    elif flexible := {MANY_BODY, FORCE_FIELD}.intersection(names):
        atoms = _read_flexible_start(options.start, min(flexible))
    else:
        atoms = read_start(options.start)
    return atoms, build_model(job, [atoms])


def run(options: Namespace) -> None:
    with same_files(ranks_of(None)):
        atoms, model = _start_and_model(options)
    if needs_tip4p(model.terms, list(atoms.symbols)):
        model = require_model(model + Model.from_potential(tip4p()))
    calculator = None
    if options.offline:
        refuse_calculator_options(options.calculator_option)
    else:
        calculator = named_calculator(options.calculator, options.calculator_option)
    names = ("budget", "batch", "confirm", "fmax", "search_steps", "threads")
    settings = {name: value for name in names if (value := getattr(options, name)) is not None}
    settings |= {
        "patience": options.patience,
        "duration_ps": options.duration,
        "time_limit": batch_options(options)["time_limit"],
    }
    folder = output_folder(options.out)
    try:
        learning = ActiveLearning(
            atoms,
            model,
            calculator,
            options.temperature,
            folder=folder,
            rng=options.seed,
            **settings,
        )
    except OtherRunError as error:
        raise InputError(
            f"{folder}: holds a run with another {error.what}; choose another --out"
        ) from None
    going_on = f", from round {learning.nsteps + 1}" if learning.nsteps else ""
    name, formula = Path(options.start).name, atoms.get_chemical_formula()
    if not os.path.isfile(options.start):
        name = options.start + f" ({formula})" * (bodies_of(learning.atoms).count == 1)
    temperatures = " to ".join(f"{value:g}" for value in sorted(set(options.temperature)))
    print(f"Learning {model.name} for {name} at {temperatures} K, seed {learning.seed}{going_on}")
    learning.run()
    if learning.waiting:
        raise OutOfTimeError(learning.restart, f"waiting: {learning.waiting}")
    if learning.timed_out:
        raise OutOfTimeError(
            learning.restart, "stopped at the time limit; the same command goes on"
        )
    learning._ranks.from_leader(lambda: _report(learning, folder))


def _report(learning: ActiveLearning, folder: Path) -> None:
    potential, minima = learning.potential, learning.minima
    written = ["potential.json", "labels.xyz", *["minima.xyz"] * bool(minima)]
    terms = potential.terms
    print("" if terms.many_body or terms.has_valence else f"\n{parameter_table(potential, {})}\n")
    if minima:
        print(f"{aligned(minima_rows(minima), right=range(4))}\n")
        print("The harmonic part of F is the fit's. Under the reference, a saddle is possible.")
    print(*learning.verdict, sep="\n")
    paths = ", ".join(str(folder / name) for name in written)
    print(f"Wrote {paths}; every call is in {folder / 'labels.db'}")
    if not minima:
        print("`ase-pso validate --against` sets its properties beside those of the calculator.")
