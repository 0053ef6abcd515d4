"""LAMMPS as a library, on one structure and one of our potentials."""

import ctypes
import sys
import tempfile
from contextlib import chdir
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.lammps import Prism

from ase_pso import Potential, export_lammps


def silent_lammps(*options: str) -> Any:
    for library in Path(sys.prefix).glob("lib/libmpi.so.12"):  # where the mpich wheel has it
        ctypes.CDLL(library, ctypes.RTLD_GLOBAL)
    from lammps import lammps

    return lammps(cmdargs=["-log", "none", "-screen", "none", *options])


def potential_file(name: str) -> Path:
    """Return one of the potential files that come with LAMMPS."""
    spec = find_spec("lammps")
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent / "share/lammps/potentials" / name


class Lammps:
    """It takes the styles of its OPT package where it has them, which are its fastest on one core.

    Args:
        style: Commands in place of the exported potential.
    """

    def __init__(
        self, atoms: Atoms, potential: Potential | None, skin: float, style: str = ""
    ) -> None:
        self._prism, self._lammps = Prism(atoms.cell.array), silent_lammps("-suffix", "opt")
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            if potential is not None:
                export_lammps(potential, ".")
            kind = "charge" if potential is not None and potential.terms.ewald else "atomic"
            ase.io.write(
                "data", atoms, "lammps-data", masses=True, velocities=True, atom_style=kind
            )
            self._lammps.commands_string(f"""
                units metal
                atom_style {kind}
                atom_modify map array
                read_data data
                {style or "include potential.lmp"}
                neighbor {skin} bin
                neigh_modify every 1 delay 0 check yes
                thermo_style custom pe
                run 0
            """)
        self.command = self._lammps.commands_string

    def run(self, steps: int) -> None:
        self._lammps.command(f"run {steps} pre no post no")

    @property
    def energy(self) -> float:
        return float(self._lammps.get_thermo("pe"))

    @property
    def forces(self) -> Any:
        return self._prism.vector_to_ase(np.reshape(self._lammps.gather_atoms("f", 1, 3), (-1, 3)))
