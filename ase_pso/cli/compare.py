"""The command ``ase-pso compare``, which fits several models to the same data and ranks them."""

import copy
import json
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms

from ase_pso.cli.console import notify
from ase_pso.cli.fit import cross_validated, search
from ase_pso.cli.folders import output_folder
from ase_pso.cli.settings import job_from
from ase_pso.errors import FitWarning, InputError
from ase_pso.io.files import write_files
from ase_pso.io.jobs.modelling import model_names
from ase_pso.io.jobs.setting_up import Setup
from ase_pso.io.text import counted
from ase_pso.potential.potential import Potential
from ase_pso.references.comparison import Comparison
from ase_pso.references.frames import Reference
from ase_pso.report.plots import cost_plot
from ase_pso.report.tables import ranking_table
from ase_pso.runtime.ranks import new_seed, ranks_of

_KEYS = {"energy": "energy_rmse", "forces": "force_rmse", "stress": "stress_rmse"}
_TIMED_ATOMS = 500


def run(options: Namespace) -> None:
    names = list(dict.fromkeys(name.strip() for name in options.models.split(",")))
    for name in names:
        model_names(name)
    job = job_from(options)
    seed = job.content.setdefault("optimizer", {}).setdefault("seed", new_seed())
    validation = job.content.setdefault("validation", {})
    has_tests = any(entry.get("test") for entry in job.get("data"))
    if not validation and not has_tests:
        validation["folds"] = 5
    if "folds" in validation and (len(validation) > 1 or has_tests):
        raise InputError("rank by folds or by test frames, not by both")
    setups, rows = {}, []
    for name in names:  # all first, so that bad input is refused before any fit has run
        model_job = copy.deepcopy(job)
        model_job.content["model"], model_job.places["model",] = name, name
        setups[name] = Setup(model_job, options.threads, options.spread)
    folds = validation.get("folds")
    how = f"{folds}-fold cross-validation" if folds else "the test frames"
    notify(f"Comparing {counted(len(names), 'model')} by {how}, seed {seed}")
    try:
        for name in names:
            rows.append({"model": name} | _scored(name, setups.pop(name)))
    finally:  # after Ctrl-C, those that are done
        rows.sort(key=lambda row: row["loss"])
        if rows:
            print(json.dumps(rows, indent=2) if options.json else ranking_table(rows))
    path = output_folder(options.out) / "compare.png"
    ranks_of(None).from_leader(lambda: write_files({path: cost_plot(rows)}))
    notify(f"Wrote {path}")


def _scored(name: str, setup: Setup) -> dict[str, Any]:
    started = time.perf_counter()
    if setup.folds:
        held_out, potential = cross_validated(setup, f"{name}, fold")
    else:
        optimizer = setup.optimizer(logfile=None)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            search(optimizer, name)
        potential = optimizer.potential
        held_out = Comparison.joined(
            Comparison(potential, *tests) for tests in setup.tests.values()
        )
    errors, scales = held_out.errors(), setup.objective.scales
    shares = [
        errors[_KEYS[target]] / scales[target]
        for target in scales
        if errors[_KEYS[target]] is not None
    ]
    if not shares:
        raise InputError(f"the test frames have no {' or '.join(scales)}")
    loss, seconds = sum(share**2 for share in shares), time.perf_counter() - started
    notify(f"{name}: held-out loss {loss:.4g}")
    row = {"loss": loss, "parameters": len(setup.objective.names), "seconds": seconds}
    if (term := potential.terms.many_body) is not None and term.basis is not None:
        row["parameters"] = term.basis.size + term.basis.weights.size
    return row | {"microseconds_per_atom": 1e6 * _cost(potential, held_out.references)} | errors


def _cost(potential: Potential, references: Sequence[Reference]) -> float:
    """Return the seconds that the forces take for an atom, in the largest of the frames."""
    structures = sorted((r.atoms for r in references), key=lambda a: (a.pbc.all(), len(a)))
    last = structures[-1]  # without its arrays, whose molecule numbers could not be repeated
    atoms = Atoms(last.numbers, last.positions, cell=last.cell, pbc=last.pbc)
    while atoms.pbc.all() and len(atoms) < _TIMED_ATOMS:
        atoms = atoms.repeat(1 + (np.arange(3) == atoms.cell.lengths().argmin()))
    calculator, times = potential.calculator(warn=False), []
    for _ in range(12):
        began = time.perf_counter()
        calculator.calculate(atoms)
        times.append(time.perf_counter() - began)
    return min(times) / len(atoms)
