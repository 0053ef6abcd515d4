"""Steps that several commands share."""

import os
import time
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields
from itertools import count
from pathlib import Path
from typing import Any

from ase_pso.cli.console import notify
from ase_pso.errors import InputError, located, positive
from ase_pso.io.readers.parsed import ReadOptions
from ase_pso.potential.model import Model
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms.collection import Terms
from ase_pso.units import ENERGY_UNITS, unit_name


def read_options(options: Namespace) -> dict[str, Any]:
    """Return the keywords of ``read_references`` that were given."""
    given = {field.name: getattr(options, field.name, None) for field in fields(ReadOptions)}
    return {name: value for name, value in given.items() if value is not None}


def shown_unit(options: Namespace) -> str | None:
    with located("--show"):
        return None if options.show is None else unit_name(options.show, ENERGY_UNITS)


def batch_options(options: Namespace) -> dict[str, float | None]:
    """Return the keywords of a run that starts now: its time limit, and its checkpoints."""
    limit, spent = options.time_limit, time.monotonic() - options.started
    left = None if limit is None else max(limit - spent, 0.0)
    return {"time_limit": left, "checkpoint_every": options.checkpoint_every}


def names_a_file(start: str) -> bool:
    """Tell a START that is meant as a file, even a missing one, from a formula."""
    return os.path.isfile(start) or any(sign in start for sign in "./\\")


def require_new(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path}: exists already; choose another name with --out")


def needs_tip4p(terms: Terms, symbols: Sequence[str]) -> bool:
    """Tell whether these atoms make several waters, with no term between them; if so, say it."""
    waters = (m for m in terms.molecules if (m.centre, m.ligand, m.count) == ("O", "H", 2))
    needs = symbols.count("O") > 1 and any(not terms.joins(water) for water in waters)
    if needs:
        notify("The potential has no term between two waters; adding TIP4P.")
    return needs


def set_aside(path: Path) -> Path:
    """Give a file the first free name of restart.1.json, restart.2.json and so on."""
    older = (path.with_suffix(f".{k}.json") for k in count(1))
    return path.replace(next(name for name in older if not name.exists()))


def with_cutoff(potential: Potential, radius: float | None) -> Potential:
    """Apply ``--cutoff``. The errors of the fit then no longer hold, so they are left out."""
    if radius is None:
        return potential
    model = Model.from_potential(potential).with_cutoff(positive(radius, "--cutoff"))
    from ase_pso.properties.false_wells import refuse_false_wells  # which few commands need

    potential = Potential(potential.name, model.terms, model.parameters, potential.offsets)
    with located("--cutoff"):
        refuse_false_wells(potential)
    return potential
