"""Options that several commands share, and the types of their values."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from typing import Any


def duration(text: str) -> float:
    """Return the seconds of 90, 90s, 15m, 1.5h, 2d, or of a clock as Slurm has it: [D-]H:MM:SS."""
    if match := re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+) ?(s|m|min|h|d|)", text.strip().lower()):
        return float(match[1]) * {"m": 60, "h": 3600, "d": 86400}.get(match[2][:1], 1)
    if match := re.fullmatch(r"(?:([0-9]+)-)?([0-9]+):([0-5][0-9]):([0-5][0-9])", text.strip()):
        days, hours, minutes, seconds = (float(field or 0) for field in match.groups())
        return ((24 * days + hours) * 60 + minutes) * 60 + seconds
    raise ArgumentTypeError(f"{text!r} is not a time such as 90s, 15m, 2h or 23:50:00")


def number_list(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number or a list: 300,500") from None


def index_list(text: str) -> list[int]:
    ranges = [word.strip().split("-") for word in text.split(",")]
    if not all(
        len(ends) <= 2 and all(e.isdecimal() and len(e) < 7 for e in ends) for ends in ranges
    ):
        raise ArgumentTypeError(f"{text!r} is not a list of atoms such as 27,30-35")
    return [n for ends in ranges for n in range(min(map(int, ends)), max(map(int, ends)) + 1)]


def add_batch(command: ArgumentParser) -> None:
    about = "A checkpoint is written into --out as the run goes, and on SIGTERM."
    add = command.add_argument_group("batch jobs", about).add_argument
    add("--resume", action="store_true", help="go on from the checkpoint; refuse another run's")
    add(
        "--time-limit",
        type=duration,
        metavar="TIME",
        help="stop after this time, with exit status 75: 90s, 15m, 2h or 23:50:00",
    )
    add(
        "--checkpoint-every",
        type=duration,
        metavar="TIME",
        help="the time between checkpoints (default: 2s, or more if they are slow to write)",
    )


def add_run_options(command: ArgumentParser, name: str) -> None:
    add = command.add_argument
    add(
        "--out",
        default=f"ase-pso-{name}",
        metavar="DIR",
        help="the output folder (default: %(default)s)",
    )
    add("--seed", type=int, metavar="N", help="repeat a run exactly")
    add("--threads", type=int, metavar="N", help="default: OMP_NUM_THREADS, or all cores")


def add_calculator_option(command: ArgumentParser) -> None:
    command.add_argument(
        "--calculator-option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a keyword of the calculator, as in method=GFN2-xTB or kpts=[4,4,4]; can be repeated",
    )


def add_show(command: ArgumentParser) -> None:
    command.add_argument("--show", metavar="UNIT", help="print energies in this, such as kJ/mol")


def add_reading(command: ArgumentParser) -> None:
    about = (
        "DATA may be files, folders or globs, compressed or not, with a slice as in OUTCAR@::10."
    )
    add = command.add_argument_group("reading", about).add_argument
    add("--energy-unit", metavar="UNIT", help="eV, meV, Hartree, Rydberg, kcal/mol or kJ/mol")
    add("--length-unit", metavar="UNIT", help="Å (or A), bohr, nm or pm")
    add("--stress-unit", metavar="UNIT", help="GPa, kbar, bar, atm, eV/A^3, Ry/bohr^3 and the like")
    add(
        "--stress-sign",
        choices=("tension", "compression"),
        help="what a positive stress means in the file (default: tension, as in ASE)",
    )
    add(
        "--stress-order",
        metavar="LIST",
        help="the order of the six components (default: xx,yy,zz,yz,xz,xy)",
    )
    add("--species", metavar="LIST", help="the elements of numbered types or of a table: O,H,H,I")
    for name in ("energy", "forces", "stress", "virial", "weight"):
        add(f"--{name}-key", metavar="KEY", help=f"where the file has the {name}")


def add_data(command: ArgumentParser) -> None:
    """Add the options that the commands ``fit`` and ``compare`` share."""
    add = command.add_argument
    add("data", nargs="+", metavar="DATA", help="files of frames, or one JOB.toml")
    add(
        "--spread",
        default="auto",
        choices=("auto", "particles", "frames"),
        help="what MPI ranks divide (default: the frames if memory is short)",
    )
    add_reading(command)
    add = command.add_argument_group("frames").add_argument
    add("--test", action="append", metavar="FILE", help="frames to report on, but not to fit")
    add("--test-fraction", type=float, metavar="F", help="hold out this share of DATA at random")
    add("--folds", type=int, metavar="K", help="cross-validate, which takes K more fits")
    add("--select", type=int, metavar="N", help="use the N frames of widest spread in energy")

    add = command.add_argument_group("loss").add_argument
    add(
        "--targets",
        metavar="LIST",
        help="what to fit, of energy,forces,stress,dipole (default: all but stress, where the "
        "data have them)",
    )
    add("--loss", metavar="KIND", help="squared (default), absolute, huber, relative or rrms")
    add("--boltzmann", type=float, metavar="K", help="weigh frames by their energy per atom")
    add(
        "--scale",
        action="append",
        default=[],
        metavar="TARGET=ERROR",
        help="the RMSE that adds 1 (default: energy=0.01 eV/atom, forces=0.1 eV/Å, stress=1 GPa, "
        "dipole=0.02 e·Å)",
    )
    add("--no-offsets", action="store_true", help="fit no energy offset for each element")


def add_model_options(add: Callable[..., Any]) -> None:
    add("--mixing", metavar="RULE", help="tie unlike pairs to like ones: arithmetic or geometric")
    add("--zbl", action="store_true", default=None, help="join a nuclear core to the model")
    add("--cutoff", metavar="R", help="the cutoff in Å, or 'none'")
    add("--cutoff-style", metavar="STYLE", help="taper (default), shift or truncate")
    for flag, form, text in (
        ("--option", "NAME=VALUE", "an option of the model, as in 'level=2' or 'knots=16'"),
        ("--prior", "NAME=VALUE:WIDTH", "pull a parameter towards a value"),
        ("--fix", "NAME=VALUE", "keep a parameter at a value"),
        ("--free", "NAME", "fit a parameter that the model fixes"),
        ("--tie", "NAME=FORMULA", "compute it from others, as in 'n=2*m'"),
        ("--range", "NAME=LOW:HIGH", "the range in which the search starts"),
        ("--bounds", "NAME=LOW:HIGH", "the limits of a parameter; an empty end is no limit"),
        ("--integer", "NAME", "allow whole numbers only"),
        ("--constraint", "INEQUALITY", "such as 'n >= m + 3'"),
    ):
        add(flag, action="append", default=[], metavar=form, help=text)
