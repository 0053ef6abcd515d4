"""The command ``ase-pso export``, which writes a potential for LAMMPS or as tables."""

from argparse import Namespace

from ase_pso.cli.common import with_cutoff
from ase_pso.cli.folders import output_folder
from ase_pso.errors import InputError, located
from ase_pso.io.export.checking import differences, find_lammps, tolerances_of
from ase_pso.io.export.csv_tables import csv_tables
from ase_pso.io.export.lammps import lammps_files
from ase_pso.io.files import write_files
from ase_pso.io.lammps.reading import FRAGMENT
from ase_pso.models.loading import load_potential
from ase_pso.report.tables import aligned

_UNITS = {"energy": "eV/atom", "forces": "eV/Å", "stress": "GPa"}


def run(options: Namespace) -> None:
    if options.check and options.to != "lammps":
        raise InputError("--check is for --to lammps")
    program = find_lammps() if options.check else None
    potential = with_cutoff(load_potential(options.potential), options.cutoff)
    with located(options.potential):
        files = lammps_files(potential) if options.to == "lammps" else csv_tables(potential)
    folder = output_folder(options.out, comm=False)  # only the first rank runs this command
    write_files({folder / name: text for name, text in files.items()})
    if options.to == "lammps":
        print(files[FRAGMENT])
    elif others := sorted({term.kind for term in potential.terms} - {"pair", "embedding", "ewald"}):
        kinds = ["the angular part of many-body" if k == "many-body" else k for k in others]
        print(f"The tables lack the terms of these kinds: {', '.join(kinds)}.")
    print(f"Wrote {', '.join(str(folder / name) for name in files)}")
    if program:
        deviations, allowed = differences(potential, files, program), tolerances_of(files)
        rows = [
            (n, f"{deviations[n]:.1e}", f"{allowed[n]:.1e}", unit) for n, unit in _UNITS.items()
        ]
        print(f"\n{aligned([('LAMMPS', 'differs by', 'allowed', ''), *rows], right=[1, 2])}")
        if wrong := [name for name in deviations if not deviations[name] <= allowed[name]]:
            raise InputError(
                f"{folder}: LAMMPS does not reproduce the {wrong[0]}; do not use these files"
            )
