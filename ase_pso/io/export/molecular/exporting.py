"""The export of a potential with a structure to any of the three programs, and its check."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats, Ints
from ase_pso.errors import InputError
from ase_pso.io.export.lammps import lammps_files
from ase_pso.io.export.molecular import lammps
from ase_pso.io.export.molecular.gromacs import gromacs_files, gromacs_forces
from ase_pso.io.export.molecular.openmm import openmm_files, openmm_forces
from ase_pso.io.export.molecular.system import MolecularSystem, in_standard_form
from ase_pso.io.export.programs import run_program
from ase_pso.io.files import PathLike, write_files
from ase_pso.io.lammps.reading import FRAGMENT
from ase_pso.potential.model import Model, as_potential
from ase_pso.potential.potential import Potential
from ase_pso.properties.parts import charges_of
from ase_pso.runtime.progress import activity
from ase_pso.structure.internal import internal_coordinates
from ase_pso.structure.topology import Topology

PROGRAMS = {"openmm": "OpenMM", "gromacs": "GROMACS", "lammps": "LAMMPS"}
TOLERANCE = 1e-4  # eV/Å
_WRITERS = {"openmm": openmm_files, "gromacs": gromacs_files, "lammps": lammps.lammps_system_files}
_RATTLE = 0.03  # Å


def has_molecules(potential: Potential) -> bool:
    return bool(potential.terms.molecules or potential.terms.has_valence)


def system_files(potential: Potential, atoms: Atoms, to: str) -> dict[str, str]:
    """Return the text of each file, by its name."""
    if to != "lammps" or has_molecules(potential):
        return _WRITERS[to](MolecularSystem(potential, atoms, PROGRAMS[to]))
    files, atoms = lammps_files(potential), in_standard_form(atoms)
    Topology.of(potential.terms, atoms)  # refuses other elements
    title, charges = atoms.get_chemical_formula(), charges_of(potential)
    lines = [f"include {FRAGMENT}"]
    if charges and not atoms.pbc.all():
        raise InputError(
            "LAMMPS sums the charges of ewald only in a periodic cell; export --to openmm"
        )
    data = lammps.data_text(
        title, atoms, list(atoms.symbols), potential.species, [0] * len(atoms), charges
    )
    return files | {
        lammps.DATA: data,
        lammps.INPUT: lammps.input_text(title, atoms.pbc.all(), lines),
    }


def _forces(system: MolecularSystem, to: str, program: str) -> Floats:
    files = _WRITERS[to](system)
    if to == "openmm":
        return openmm_forces(system, files)
    if to == "gromacs":
        return gromacs_forces(system, files, program)
    return lammps.lammps_forces(files, program)


def _in_straight_angles(system: MolecularSystem) -> Ints:
    """Return the atoms whose forces LAMMPS rounds off, for it keeps sin θ from falling to zero."""
    angles = system.topology.angles
    return angles[np.sin(internal_coordinates(system.positions, angles)["theta"]) < 1.001e-3]


@activity("checking the files")
def force_difference(potential: Potential, atoms: Atoms, to: str, program: str) -> float:
    """Run the program, and return the most by which a force differs from ours, in eV/Å.

    The structure is checked as it is, and also rattled, because a symmetric one can hide an error.
    """
    calculator, worst = potential.calculator(warn=False), 0.0
    atoms = in_standard_form(atoms)
    topology = Topology.of(potential.terms, atoms)
    shift_n3 = np.random.default_rng(0).normal(0, _RATTLE, (len(atoms), 3))
    for group in topology.rigid_groups:
        shift_n3[group] = shift_n3[group[0]]
    rattled = topology.labelled(atoms)
    rattled.positions += shift_n3
    for trial in (atoms, rattled):
        if to == "lammps" and not has_molecules(potential):
            forces = lammps.lammps_forces(system_files(potential, trial, to), program)
            gap_n3 = forces - calculator.get_forces(trial)
        else:
            system = MolecularSystem(potential, trial, PROGRAMS[to], warn=False)
            gap_n3 = _forces(system, to, program) - calculator.get_forces(system.structure)
            if to == "lammps":
                gap_n3[_in_straight_angles(system)] = 0.0
        worst = float(np.maximum(worst, abs(gap_n3).max()))
    return worst  # which keeps a NaN


def is_of_mixed_precision(gromacs: str) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        return (
            "mixed" in run_program([gromacs, "--version"], folder).partition("Precision:")[2][:30]
        )


def _written(files: Mapping[str, str], folder: PathLike) -> list[Path]:
    Path(folder).mkdir(parents=True, exist_ok=True)
    contents = {Path(folder, name): text for name, text in files.items()}
    write_files(contents)
    return list(contents)


def export_lammps(
    potential: Potential | Model, folder: PathLike, structure: Atoms | None = None
) -> list[Path]:
    """Write ``potential.lmp`` and the files that it loads, and return their paths.

    The units are metal, and the types are the elements in alphabetical order. With a structure,
    there are also ``system.data`` and an input ``in.lammps``. A potential for molecules needs a
    structure, and is then wholly in those two.
    """
    chosen = as_potential(potential)
    files = lammps_files(chosen) if structure is None else system_files(chosen, structure, "lammps")
    return _written(files, folder)


def export_openmm(potential: Potential | Model, folder: PathLike, structure: Atoms) -> list[Path]:
    """Write ``system.xml``, ``structure.pdb`` and ``run.py`` for OpenMM, and return their paths.

    The particles are the atoms of the structure in their order, and then any virtual sites.
    """
    return _written(system_files(as_potential(potential), structure, "openmm"), folder)


def export_gromacs(potential: Potential | Model, folder: PathLike, structure: Atoms) -> list[Path]:
    """Write ``topol.top``, ``conf.gro`` and ``grompp.mdp`` for GROMACS, and return their paths.

    The atoms are sorted by molecule, and the molecules by their kind.
    """
    return _written(system_files(as_potential(potential), structure, "gromacs"), folder)
