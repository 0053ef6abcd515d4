"""Finding and running the MD programs that check an export."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from ase_pso.errors import InputError


def _find(variable: str, names: Sequence[str], advice: str) -> str:
    folders = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    chosen = os.environ.get(variable)
    for name in [chosen] if chosen else names:
        if executable := shutil.which(name, path=folders):
            return executable
    if chosen:
        raise InputError(f"{variable}: {chosen} is no program")
    raise InputError(f"--check needs {advice}, or set {variable} to it")


def find_lammps() -> str:
    names = ("lmp", "lmp_serial", "lmp_mpi", "lammps")
    return _find("ASE_PSO_LAMMPS", names, "LAMMPS: install the extra 'lammps'")


def find_gromacs() -> str:
    """Return a build of double precision if there is one, because it gives the sharper check."""
    return _find("ASE_PSO_GROMACS", ("gmx_d", "gmx"), "GROMACS: put gmx on the path")


def _environment(program: str) -> dict[str, str]:
    """The lammps wheel needs the library of the mpich wheel, and must not join a launcher's job."""
    foreign = ("PMI", "OMPI_", "OMP_NUM_THREADS")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(foreign)}
    if Path(program).parent == Path(sys.executable).parent:
        paths = [str(Path(sys.prefix, "lib")), environment.get("LD_LIBRARY_PATH")]
        environment["LD_LIBRARY_PATH"] = os.pathsep.join(filter(None, paths))
    return environment


def run_program(command: Sequence[str], folder: str, answer: str = "") -> str:
    """Run LAMMPS or GROMACS and return its output. If it fails, raise the cause that it gives."""
    environment = _environment(command[0])
    job = subprocess.run(
        command, cwd=folder, env=environment, input=answer, capture_output=True, text=True
    )
    output = job.stdout + job.stderr
    if job.returncode:
        stated = re.search(r"ERROR \d.*\n.*|ERROR.*|Fatal error:\n.*", output)
        cause = stated[0] if stated else (output.strip().splitlines() or ["no output"])[-1]
        raise InputError(f"{command[0]} failed: {' '.join(cause.split())}")
    return output
