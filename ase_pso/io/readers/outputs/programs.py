"""The table of electronic-structure programs that can be read, and how each is recognised."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from ase_pso.io.files import read_text
from ase_pso.io.readers.outputs import aims, castep, cp2k, espresso, gaussian, orca, vasp
from ase_pso.io.readers.outputs.steps import StepReader, frames_of
from ase_pso.io.readers.parsed import LeftOut, Parsed, ReadOptions


class Program(NamedTuple):
    """An electronic-structure program: how its output is recognised, and the reader for it."""

    name: str
    sign: str  # a pattern in the first lines
    ending: str  # what a finished run prints near its end
    steps: Callable[[str], Iterator[StepReader]]


PROGRAMS = {
    "orca-output": Program("ORCA", r"\* O   R   C   A \*", "TERMINATED NORMALLY", orca.steps),
    "gaussian-out": Program(
        "Gaussian", "Entering Gaussian|Entering Link 1 ", "Normal termination", gaussian.steps
    ),
    "espresso-out": Program("Quantum ESPRESSO", "Program PWSCF", "JOB DONE", espresso.steps),
    "vasp-xml": Program("VASP", "<modeling>", "</modeling>", vasp.vasprun_steps),
    "vasp-out": Program("VASP", r"vasp\.\d.*\s+executed on", "General timing", vasp.outcar_steps),
    "castep-castep": Program("CASTEP", "CCC   AA    SSS", "Total time", castep.steps),
    "aims-output": Program("FHI-aims", "Invoking FHI-aims", "Have a nice day", aims.steps),
    "cp2k-output": Program("CP2K", cp2k.SIGN, "PROGRAM ENDED AT", cp2k.output_steps),
}


def program_of(head: str) -> str | None:
    """Return the format of a program's output from its first lines, whatever the file's name."""
    return next((name for name, entry in PROGRAMS.items() if re.search(entry.sign, head)), None)


def read_output(path: str, format: str, options: ReadOptions) -> Iterator[Parsed | LeftOut]:
    if format == "cp2k-output" and (trajectory := cp2k.trajectory_of(Path(path))):
        return read_cp2k_trajectory(str(trajectory), options)
    program, text = PROGRAMS[format], read_text(path, named=False)
    # Several runs may follow each other, and it is the last that may be unfinished.
    finished = program.ending in text and not re.search(
        program.sign, text.rpartition(program.ending)[2]
    )
    whole_lines = text if finished else text[: text.rfind("\n") + 1]
    return frames_of(program.steps(whole_lines), f"{program.name} output", finished)


def read_cp2k_trajectory(path: str, options: ReadOptions) -> Iterator[Parsed | LeftOut]:
    may_lack_cell = (options.energy_key or "").lower() == "e"
    return frames_of(cp2k.trajectory_steps(Path(path), may_lack_cell), "CP2K trajectory", True)
