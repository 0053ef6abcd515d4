"""The command ``ase-pso init``, which writes a job file to start from."""

import os
from argparse import Namespace
from pathlib import Path

from ase_pso.cli.common import read_options, require_new
from ase_pso.errors import InputError
from ase_pso.io.files import write_files
from ase_pso.io.jobs.job import Job
from ase_pso.io.jobs.modelling import build_model, model_names
from ase_pso.io.jobs.template import template
from ase_pso.io.readers.reading import read_references


def run(options: Namespace) -> None:
    path = Path(options.out)
    model_names(options.model)
    if path.suffix.lower() != ".toml":
        raise InputError(f"{path}: the name of a job file must end in .toml")
    require_new(path)
    reading = read_options(options)
    model = build_model(Job({"model": options.model}), read_references(options.data, **reading))
    folder = path.resolve().parent
    files = [os.path.relpath(os.path.realpath(name), folder) for name in options.data]
    write_files({path: template(options.model, model, files, reading).encode(errors="replace")})
    print(f"Wrote {path}. Edit it, and then run: ase-pso fit {path}")
