"""The command ``ase-pso validate``, which gives what a potential predicts, and a verdict."""

from argparse import Namespace
from pathlib import Path

from ase_pso.cli.calculators import named_calculator, names_a_class, refuse_calculator_options
from ase_pso.cli.common import with_cutoff
from ase_pso.cli.folders import output_folder
from ase_pso.cli.settings import assignment, option_number
from ase_pso.errors import located
from ase_pso.io.files import write_files
from ase_pso.io.readers.reading import read_crystal
from ase_pso.models.literature import SETS
from ase_pso.models.loading import load_potential
from ase_pso.properties.subjects import given_phases
from ase_pso.properties.validation import validate
from ase_pso.report.tables import aligned, title_of
from ase_pso.runtime.inputs import same_files
from ase_pso.runtime.launch import leads
from ase_pso.runtime.ranks import ranks_of


def run(options: Namespace) -> None:
    species = options.species and options.species.replace(",", " ").split()
    with same_files(ranks := ranks_of(None)):
        potential = with_cutoff(load_potential(options.potential, species), options.cutoff)
    references = {}
    for text in (entry for given in options.reference for entry in given.split(",")):
        with located(f"--reference {text}"):
            name, value = assignment(text)
            references[name] = option_number(value)
    against = options.against
    is_a_file = against and not names_a_class(against) and Path(against).suffix
    if against is None or is_a_file or against in SETS or Path(against).exists():
        refuse_calculator_options(options.calculator_option)
        with same_files(ranks):
            against = against and load_potential(against, potential.species)
    else:
        against = named_calculator(against, options.calculator_option)
    structures = []
    for path in options.structure:
        with same_files(ranks):
            structures.append(read_crystal(path))
        with located(path):
            given_phases(potential, structures[-1:])
    folder = output_folder(options.out)
    print(f"Validating {title_of(potential)}")
    validation = validate(
        potential,
        structure=structures,
        crystal=options.crystal,
        references=references,
        against=against,
        liquid_K=options.liquid,
        melting=options.melting,
        atoms=options.atoms,
        lattice_constant=options.lattice_constant,
        duration_ps=options.duration,
        threads=options.threads,
        rng=options.seed or 0,
    )
    if not leads():
        return
    write_files({folder / "validation.json": validation.to_json()})
    for rows in validation.tables().values():
        print(f"\n{aligned(rows, right=range(1, len(rows[0]) - 2))}")
    print(
        f"\n{validation.verdict}",
        *(f"{level}: {text}" for level, text in validation.findings),
        sep="\n  ",
    )

    from ase_pso.report.validation_page import validation_page

    write_files({folder / "report.html": validation_page(validation)})
    print(f"\nWrote {folder / 'validation.json'}, {folder / 'report.html'}")
