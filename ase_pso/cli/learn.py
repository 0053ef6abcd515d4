"""The command ``ase-pso learn``, which fits a potential by active learning."""

from argparse import Namespace
from pathlib import Path

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_pso.active_learning.first_data import start_of
from ase_pso.active_learning.loop import ActiveLearning, minima_rows
from ase_pso.active_learning.record import LearntMinimum
from ase_pso.cli.calculators import named_calculator, refuse_calculator_options
from ase_pso.cli.common import batch_options, names_a_file, needs_tip4p
from ase_pso.cli.console import OutOfTimeError
from ase_pso.cli.folders import output_folder
from ase_pso.cli.settings import model_job
from ase_pso.errors import InputError, located
from ase_pso.io.files import write_files
from ase_pso.io.jobs.modelling import build_model
from ase_pso.io.readers.reading import read_structures
from ase_pso.models import tip4p
from ase_pso.potential.model import Model, require_model
from ase_pso.report.tables import aligned, parameter_table
from ase_pso.runtime.driver import OtherRunError
from ase_pso.runtime.trajectory import xyz_text


def read_start(name: str) -> Atoms:
    """Return the first frame of a file, or the atoms of a formula."""
    is_file = names_a_file(name)
    given = read_structures(name)[0][1] if is_file else name
    with located(name if is_file else f"the formula {name}"):
        return start_of(given)


def run(options: Namespace) -> None:
    atoms = read_start(options.start)
    model = build_model(model_job(options), [atoms])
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
        "patience": options.patience or None,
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
    print(
        f"Learning {model.name} for {Path(options.start).name} at {options.temperature:g} K, seed "
        f"{learning.seed}{going_on}"
    )
    for _ in learning.irun():
        if learning._ranks.leads:
            learning.potential.write(folder / "potential.json")
    if learning.waiting:
        raise OutOfTimeError(learning.restart, f"waiting: {learning.waiting}")
    if learning.timed_out:
        raise OutOfTimeError(
            learning.restart, "stopped at the time limit; the same command goes on"
        )
    learning._ranks.from_leader(lambda: _report(learning, folder))


def _report(learning: ActiveLearning, folder: Path) -> None:
    potential, minima = learning.potential, learning.minima
    contents: dict[Path, str | bytes] = {folder / "potential.json": potential.to_json()}
    contents[folder / "labels.xyz"] = xyz_text(learning.frames)
    print(f"\n{parameter_table(potential, {})}\n")
    if minima:
        contents[folder / "minima.xyz"] = xyz_text(list(map(_as_frame, minima)))
        print(f"{aligned(minima_rows(minima), right=range(4))}\n")
        print("The harmonic part of F is the fit's. Under the reference, a saddle is possible.")
    write_files(contents)
    print(*learning.verdict, sep="\n")
    print(f"Wrote {', '.join(map(str, contents))}; every call is in {folder / 'labels.db'}")


def _as_frame(minimum: LearntMinimum) -> Atoms:
    atoms = minimum.atoms.copy()
    atoms.calc = SinglePointCalculator(atoms, **minimum.atoms.calc.results)
    atoms.info = {
        "harmonic_free_energy": minimum.free_energy,
        "relaxed_energy": minimum.energy,
        "confirmed": minimum.confirmed,
    }
    if minimum.fitted_energy is not None:
        atoms.info["fitted_energy"] = minimum.fitted_energy
    return atoms
