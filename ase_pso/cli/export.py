"""The command ``ase-pso export``, which writes a potential for an MD code or as tables."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

from ase import Atoms

from ase_pso.cli.common import needs_tip4p, with_cutoff
from ase_pso.cli.console import notify
from ase_pso.cli.folders import output_folder
from ase_pso.errors import InputError, located
from ase_pso.io.export.checking import differences, tolerances_of
from ase_pso.io.export.csv_tables import csv_tables
from ase_pso.io.export.lammps import lammps_files
from ase_pso.io.export.molecular import exporting
from ase_pso.io.export.programs import find_gromacs, find_lammps
from ase_pso.io.files import write_files
from ase_pso.io.lammps.reading import FRAGMENT
from ase_pso.io.readers.reading import read_structures
from ase_pso.models import tip4p
from ase_pso.models.loading import load_potential
from ase_pso.potential.potential import Potential
from ase_pso.report.tables import aligned

_UNITS = {"energy": "eV/atom", "forces": "eV/Å", "stress": "GPa"}
_HOW_TO_RUN = {"openmm": "python run.py", "gromacs": "gmx grompp && gmx mdrun"}
_HOW_TO_RUN["lammps"] = "lmp -in in.lammps"
_OF_SINGLE_PRECISION = 2e-3  # eV/Å: a stiff bond, times the rounding of a position in a large box


def run(options: Namespace) -> None:
    to, program = options.to, ""
    if to == "csv" and (options.check or options.structure):
        raise InputError(f"{'--check' if options.check else '--structure'} is not for --to csv")
    if to in ("openmm", "gromacs") and options.structure is None:
        raise InputError(f"--to {to} needs the atoms to simulate; give them with --structure FILE")
    if options.check and to != "openmm":
        program = find_lammps() if to == "lammps" else find_gromacs()
    potential = with_cutoff(load_potential(options.potential), options.cutoff)
    if options.structure is not None:
        _with_a_structure(options, potential, program)
        return
    with located(options.potential):
        files = lammps_files(potential) if to == "lammps" else csv_tables(potential)
    if to == "lammps":
        print(files[FRAGMENT])
    elif others := sorted({term.kind for term in potential.terms} - {"pair", "embedding", "ewald"}):
        kinds = ["the angular part of many-body" if k == "many-body" else k for k in others]
        print(f"The tables lack the terms of these kinds: {', '.join(kinds)}.")
    folder = _write(files, options.out)
    if program:
        _judge("LAMMPS", differences(potential, files, program), tolerances_of(files), folder)


def _with_a_structure(options: Namespace, potential: Potential, program: str) -> None:
    to, atoms = options.to, _structure(options.structure)
    if needs_tip4p(potential.terms, list(atoms.symbols)):
        potential += tip4p()
    with located(f"{options.potential} for {options.structure}"):
        files = exporting.system_files(potential, atoms, to)
    folder = _write(files, options.out)
    print(f"To start a short run, go there and type: {_HOW_TO_RUN[to]}")
    if options.check:
        allowed = tolerances_of(files)["forces"] if FRAGMENT in files else exporting.TOLERANCE
        if to == "gromacs" and exporting.is_of_mixed_precision(program):
            notify("This GROMACS has single precision, so the check is looser than with gmx_d.")
            allowed = _OF_SINGLE_PRECISION
        deviation = exporting.force_difference(potential, atoms, to, program)
        _judge(exporting.PROGRAMS[to], {"forces": deviation}, {"forces": allowed}, folder)


def _structure(path: str) -> Atoms:
    frames = read_structures(path)
    if len(frames) > 1:
        notify(f"Taking the first of the {len(frames)} frames in {path}.")
    return frames[0][1]


def _write(files: Mapping[str, str], out: str) -> Path:
    folder = output_folder(out, comm=False)  # only the first rank runs this command
    write_files({folder / name: text for name, text in files.items()})
    print(f"Wrote {', '.join(str(folder / name) for name in files)}")
    return folder


def _judge(
    program: str, deviations: Mapping[str, float], allowed: Mapping[str, float], folder: Path
) -> None:
    rows = [(n, f"{gap:.1e}", f"{allowed[n]:.1e}", _UNITS[n]) for n, gap in deviations.items()]
    print(f"\n{aligned([(program, 'differs by', 'allowed', ''), *rows], right=[1, 2])}")
    if wrong := [name for name in deviations if not deviations[name] <= allowed[name]]:
        raise InputError(
            f"{folder}: {program} does not reproduce the {wrong[0]}; do not use these files"
        )
