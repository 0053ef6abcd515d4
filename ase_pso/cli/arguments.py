"""The argument parser of every command.

This module imports nothing heavy, so that --help answers at once.
"""

from argparse import ArgumentParser
from difflib import get_close_matches
from typing import Any, NoReturn

from ase_pso.cli.options import (
    add_batch,
    add_calculator_option,
    add_data,
    add_model_options,
    add_reading,
    add_run_options,
    add_show,
    duration,
    index_list,
    number_list,
)
from ase_pso.errors import InputError
from ase_pso.version import __version__

_START = "a structure file, or a formula: Cu13Ag25, 'I(H2O)6'"
_CALCULATOR = "one of ASE's such as emt, or tblite, or any module:Class"
_DATA = "files of reference frames"
_MODEL = "one that `ase-pso models` lists"
_POTENTIAL = "a file, or a published name"
_TAPER = "in Å: taper the potential off there instead"


class _Parser(ArgumentParser):
    """An argument parser that raises InputError, and suggests the nearest option for a typo."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse the arguments, and refuse unknown ones here, where their command is known."""
        options, rest = super().parse_known_args(args, namespace)
        for word in (word.partition("=")[0] for word in rest if word.startswith("--")):
            if near := get_close_matches(word, self._option_string_actions, n=1, cutoff=0.7):
                self.error(f"unknown option {word}; did you mean {near[0]}?")
        if rest:
            self.error(f"unrecognized arguments: {' '.join(rest)}")
        return options, rest


def parser() -> ArgumentParser:
    top = _Parser(
        prog="ase-pso",
        description="Fit classical potentials to ab initio data, with no starting guess, "
        "and search clusters for the structures that are stable at a temperature.",
        epilog="New here? Run: ase-pso demo",
    )
    top.add_argument("--version", action="version", version=f"ase-pso {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")

    for name, (summary, add_options) in _COMMANDS.items():
        description = summary[0].upper() + summary[1:] + "."
        # An abbreviation that works today would break when a later option shares its start.
        add_options(
            commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        )
    return top


def _demo(demo: ArgumentParser) -> None:
    add_run_options(demo, "demo")


def _fit(fit: ArgumentParser) -> None:
    fit.add_argument(
        "--model", metavar="NAME", help=f"{_MODEL}, or a sum: A+B (default: by the data)"
    )
    add_run_options(fit, "fit")
    add_show(fit)
    add_data(fit)

    group = fit.add_argument_group("model", "The options for parameters can be repeated.")
    add = group.add_argument
    add("--start", metavar="POTENTIAL", help="begin at the values of this file or published name")
    add(
        "--topology",
        action="append",
        metavar="MOLECULE",
        help="for force-field: a SMILES, PDB or SDF of a molecule (default: from the distances)",
    )
    add_model_options(add)

    add = fit.add_argument_group("search").add_argument
    add(
        "--method",
        help="swarm (default), genetic, or a paper's: bhandari, gonzalez-davis, javagenes",
    )
    add(
        "--starts",
        type=int,
        metavar="N",
        help="make this many starts, even if the first ones agree",
    )
    add(
        "--particles",
        type=int,
        metavar="N",
        help="the number of candidates in each swarm or population",
    )
    add(
        "--iterations",
        type=int,
        metavar="N",
        help="the number of iterations of each swarm, or of generations",
    )
    add(
        "--allow-holes",
        dest="repulsive",
        action="store_false",
        default=None,
        help="do not prefer fits that stay repulsive below the shortest distance of the data",
    )
    add(
        "--allow-unphysical",
        dest="physical",
        action="store_false",
        default=None,
        help="do not prefer fits with a stable crystal and a usual cohesive energy",
    )
    add(
        "--ensemble",
        type=int,
        metavar="N",
        help="the number of fits to resampled frames, for error bars (default: 32; 0 for none)",
    )
    add("--no-report", dest="report", action="store_false", help="write no pictures and no page")
    add_batch(fit)


def _compare(compare: ArgumentParser) -> None:
    add = compare.add_argument
    add("--models", required=True, metavar="LIST", help="such as morse,gupta,spline-eam")
    add("--cutoff", metavar="R", help="in Å, for every model")
    add("--json", action="store_true", help="print JSON, in eV, Å and GPa")
    add_run_options(compare, "compare")
    add_data(compare)
    compare.epilog = "Without --test or --test-fraction, this cross-validates with 5 folds."


def _init(init: ArgumentParser) -> None:
    add_reading(init)
    add = init.add_argument
    add("data", nargs="+", metavar="DATA", help=_DATA)
    add("--model", required=True, metavar="NAME", help=_MODEL)
    add("--out", default="job.toml", metavar="FILE", help="default: %(default)s")


def _refine(refine: ArgumentParser) -> None:
    add = refine.add_argument
    add("job", metavar="JOB.toml", help="the potential, and the state points")
    add("--steps", type=int, default=100, metavar="N", help="the most steps to take (default: 100)")
    add_run_options(refine, "refine")
    add_batch(refine)


def _hop(hop: ArgumentParser) -> None:
    hop.epilog = "The same command again, with the same --out, goes on where the search stopped."
    add = hop.add_argument
    add("start", metavar="START", help=_START)
    source = hop.add_mutually_exclusive_group(required=True).add_argument
    source(
        "--potential",
        action="append",
        metavar="FILE",
        help=f"{_POTENTIAL}; repeat it to add potentials",
    )
    source("--calculator", metavar="NAME", help=f"instead: {_CALCULATOR}")
    add_calculator_option(hop)
    add(
        "--temperature",
        type=number_list,
        required=True,
        metavar="K",
        help="0 searches by energy alone; of several, as in 300,500, the first ranks the minima",
    )
    length = hop.add_mutually_exclusive_group().add_argument
    length(
        "--steps",
        type=int,
        metavar="N",
        help="the total number of steps of each walker (default: until independent walks agree "
        "on the best minimum)",
    )
    length(
        "--budget",
        type=int,
        metavar="N",
        help="the step at which to give up if the walks do not agree (default: by the number of "
        "atoms)",
    )
    add_run_options(hop, "hop")
    add_show(hop)
    add("--fresh", action="store_true", help="ignore an earlier search in --out")
    add("--quantum", action="store_true", help="use quantum oscillators, with zero-point energy")
    add("--rigid-rotor", action="store_true", help="add the rotation of the whole cluster")
    add(
        "--anharmonic",
        type=int,
        nargs="?",
        const=5,
        metavar="N",
        help="correct the free energies of the best N minima by sampling (default: 5)",
    )
    add(
        "--samples",
        type=int,
        metavar="N",
        help="the samples for each of those minima (default: 256 for a free cluster with a "
        "potential, otherwise 64)",
    )
    add(
        "--max-minima",
        type=int,
        default=500,
        metavar="N",
        help="the most minima to keep (default: %(default)s)",
    )
    add(
        "--tolerance",
        type=float,
        default=1e-6,
        metavar="G",
        help="the RMS gradient in eV/Å that ends a quench (default: %(default)s)",
    )
    about = "Fixed atoms and a periodic cell are taken from the structure file."
    add = hop.add_argument_group("molecules, surfaces and crystals", about).add_argument
    add(
        "--allow",
        type=lambda text: text.split(","),
        default=[],
        metavar="CHANGES",
        help="the changes that a molecule may undergo: any of "
        "bonds,chirality,double-bonds,amides (default: none)",
    )
    add(
        "--mobile",
        type=index_list,
        metavar="ATOMS",
        help="the atoms that moves act on, counted from 0, as in 27,30-35 (default: adsorbates, "
        "or atoms near a defect)",
    )
    add("--pressure", type=float, metavar="GPA", help="search crystals, with a variable cell")
    about = "Threads and MPI ranks divide the walkers. Those at different temperatures exchange."
    add = hop.add_argument_group("walkers", about).add_argument
    add("--walkers", type=int, metavar="N", help="default: one for each temperature")
    add(
        "--metropolis",
        type=number_list,
        metavar="K",
        help="the temperature of the acceptance test (default: it adapts)",
    )
    add(
        "--meet-every",
        type=int,
        metavar="N",
        help="the steps after which walkers share their minima (default: 100 for a free cluster "
        "with a potential, otherwise 5)",
    )
    add_batch(hop)


def _learn(learn: ArgumentParser) -> None:
    learn.epilog = "The same command again goes on where the run stopped, or to a larger --budget."
    add = learn.add_argument
    add("start", metavar="START", help=f"{_START}; or the SMILES of a molecule")
    source = learn.add_mutually_exclusive_group(required=True).add_argument
    source("--calculator", metavar="NAME", help=_CALCULATOR)
    source("--offline", action="store_true", help="write structures to compute, and exit with 75")
    add_calculator_option(learn)
    add("--model", metavar="NAME", help=f"{_MODEL}, or a JOB.toml (default: by the start)")
    add(
        "--temperature",
        type=number_list,
        required=True,
        metavar="K",
        help="the temperature of free energies or dynamics; a periodic start also takes a range, "
        "as in 300,1500",
    )
    add("--budget", type=int, metavar="N", help="the most calls of the calculator (default: 300)")
    add_run_options(learn, "learn")
    add("--batch", type=int, metavar="N", help="the labels of a round (default: 6)")
    add("--confirm", type=int, metavar="N", help="minima to relax by the calculator (default: 5)")
    add(
        "--fmax",
        type=float,
        metavar="F",
        help="the largest force in eV/Å at which a minimum counts as relaxed (default: 0.005)",
    )
    add(
        "--patience",
        type=int,
        default=6,
        metavar="N",
        help="stop after so many rounds without gain; 0 spends the budget (default: 6)",
    )
    add(
        "--duration",
        type=float,
        metavar="PS",
        help="the length of a material's long run (default: 100)",
    )
    add(
        "--search-steps",
        type=int,
        metavar="N",
        help="the steps of each search (default: by the number of atoms)",
    )
    add(
        "--time-limit",
        type=duration,
        metavar="TIME",
        help="stop after this time, with exit status 75",
    )
    learn.set_defaults(checkpoint_every=None)
    add_model_options(learn.add_argument_group("model").add_argument)


def _sample(sample: ArgumentParser) -> None:
    add = sample.add_argument
    add("start", metavar="START", help=_START)
    add("--count", type=int, default=30, metavar="N", help="default: %(default)s")
    add("--flexible", action="store_true", help="rattle the atoms of molecules too")
    add("--seed", type=int, metavar="N", help="repeat a run exactly")
    add("--out", default="first-frames.xyz", metavar="FILE", help="default: %(default)s")


def _evaluate(evaluate: ArgumentParser) -> None:
    add = evaluate.add_argument
    add("potential", metavar="POTENTIAL", help=_POTENTIAL)
    add("data", nargs="+", metavar="DATA", help=_DATA)
    add("--json", action="store_true", help="print JSON, in eV, Å and GPa")
    add_show(evaluate)
    add_reading(evaluate)


def _validate(validate: ArgumentParser) -> None:
    add = validate.add_argument
    add("potential", metavar="POTENTIAL", help=_POTENTIAL)
    add_run_options(validate, "validate")
    add("--species", metavar="LIST", help="take only these elements from a LAMMPS file")
    add("--cutoff", type=float, metavar="R", help=_TAPER)
    add(
        "--structure",
        action="append",
        default=[],
        metavar="FILE",
        help="a crystal to describe, in any format of ASE (default: those of the training data)",
    )
    add("--crystal", metavar="NAME", help="a structure by its name, such as bcc or fluorite")
    add("--against", metavar="OTHER", help=f"a second potential, or a calculator: {_CALCULATOR}")
    add_calculator_option(validate)
    add(
        "--reference",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a value to compare ours with, as in a=3.615,c11=176",
    )
    add = validate.add_argument_group("dynamics", "These take up to minutes.").add_argument
    add(
        "--liquid",
        type=float,
        metavar="K",
        help="g(r) and diffusion at this temperature; for a force field, the density",
    )
    add("--melting", action="store_true", help="the melting point at zero pressure")
    add(
        "--atoms",
        type=int,
        default=256,
        metavar="N",
        help="the number of atoms in these runs (default: 256)",
    )
    add(
        "--lattice-constant",
        type=float,
        metavar="A",
        help="in Å, for the liquid; it makes --melting the Z method at this volume",
    )
    add(
        "--duration",
        type=float,
        default=60.0,
        metavar="PS",
        help="the length of each run (default: 60)",
    )


def _export(export: ArgumentParser) -> None:
    add = export.add_argument
    add("potential", metavar="POTENTIAL", help=_POTENTIAL)
    formats = ("lammps", "openmm", "gromacs", "csv")
    add("--to", required=True, choices=formats, type=str.lower, help="the format")
    add("--structure", metavar="FILE", help="the atoms to simulate; molecules need this")
    add("--out", default="ase-pso-export", metavar="DIR", help="default: %(default)s")
    add("--check", action="store_true", help="run the program on the files, beside our calculator")
    add("--cutoff", type=float, metavar="R", help=_TAPER)


def _inspect(inspect: ArgumentParser) -> None:
    inspect.add_argument("data", nargs="+", metavar="DATA", help=_DATA)
    add_reading(inspect)


def _models(models: ArgumentParser) -> None:
    models.add_argument("name", nargs="?", metavar="NAME", help="show its formulas and parameters")


def _compile(compiling: ArgumentParser) -> None:
    compiling.epilog = (
        "Other commands compile what they need when they first run. This one spares them that, in "
        "a container or before a batch job. The code suits only this kind of processor."
    )
    compiling.add_argument(
        "--threads", type=int, metavar="N", help="default: OMP_NUM_THREADS, or all cores"
    )


# Each is run by the module of its name.
_COMMANDS = {
    "demo": ("fit our DFT data for iodide and water, then search I(H2O)4", _demo),
    "fit": ("fit a model to reference data", _fit),
    "compare": ("fit several models, and rank them by their held-out errors", _compare),
    "init": ("write a commented job file to start from", _init),
    "refine": (
        "refine a potential on the g(r), pressure, density and heat of vaporisation of a liquid",
        _refine,
    ),
    "hop": ("search a cluster, molecule, surface or crystal for its stable structures", _hop),
    "learn": ("fit a potential to a calculator, and find the minima of both", _learn),
    "sample": ("make structures for a first training set", _sample),
    "evaluate": ("give the errors of a potential on reference data", _evaluate),
    "validate": ("give what a potential predicts, and a verdict on it", _validate),
    "export": ("write a potential for LAMMPS, OpenMM or GROMACS, or as tables", _export),
    "inspect": ("show what reference data hold, and what looks wrong in them", _inspect),
    "models": ("list the models and the published potentials, or show one", _models),
    "compile": ("compile all kernels and the formulas of the models into the cache", _compile),
}
