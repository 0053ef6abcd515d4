"""The command ``ase-pso evaluate``, which measures a potential's errors on reference data."""

import json
from argparse import Namespace

from ase_pso.cli.common import read_options, shown_unit
from ase_pso.io.readers.reading import read_references
from ase_pso.models.loading import load_potential
from ase_pso.references.comparison import Comparison
from ase_pso.references.frames import as_references
from ase_pso.references.survey import summary
from ase_pso.report.tables import error_table, type_table


def run(options: Namespace) -> None:
    unit, frames = shown_unit(options), read_references(options.data, **read_options(options))
    species = {symbol for atoms in frames for symbol in atoms.symbols.species()}
    potential = load_potential(options.potential, species)
    references = as_references(frames)
    comparison = Comparison(potential, references)
    errors = comparison.errors()
    if options.json:
        print(json.dumps(errors, indent=2))
        return
    molecular = not any(atoms.pbc.any() for atoms in frames)
    print(f"{summary(references)}\n\n{error_table({'value': errors}, molecular, unit)}")
    if by_type := comparison.errors_by_type():
        print(f"\n{type_table(by_type, unit)}")
