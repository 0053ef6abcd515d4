"""Molecular potentials in OpenMM, GROMACS and LAMMPS, which are really run."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmm
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.io import read, write
from molecules import force_field, liquid, shaken, side_by_side
from openmm import app, unit

from ase_pso import (
    Angle,
    Bond,
    CoverageWarning,
    InputError,
    Model,
    Torsion,
    export_gromacs,
    export_lammps,
    export_openmm,
    liquid_box,
    models,
    random_cluster,
)
from ase_pso.cli.main import main
from ase_pso.io.export.molecular import exporting
from ase_pso.io.export.programs import find_lammps, run_program

ALL = ("openmm", "gromacs", "lammps")
WRITERS = dict(zip(ALL, (export_openmm, export_gromacs, export_lammps), strict=True))
MIXTURE = ("CH3CONH2", "CH3CN", "C3H6_D3h", "H2O")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def program(to, request):
    if to == "lammps":
        request.getfixturevalue("start_lammps")
        return find_lammps()
    return request.getfixturevalue("gromacs") if to == "gromacs" else ""


def forces_in_openmm(folder):
    """Read the two files as a user does, with the coordinates that the PDB has."""
    system = openmm.XmlSerializer.deserialize(Path(folder, "system.xml").read_text())
    pdb = app.PDBFile(f"{folder}/structure.pdb")
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    context.setPositions(pdb.positions)
    context.computeVirtualSites()
    forces = context.getState(getForces=True).getForces(asNumpy=True)
    return forces.value_in_unit(unit.kilojoule_per_mole / unit.angstrom) / 96.485332, system


def rounded(atoms):
    atoms.positions = atoms.positions.round(3)
    return atoms


@pytest.mark.parametrize(
    ("to", "cross_terms"), [*((to, False) for to in ALL), ("openmm", True), ("lammps", True)]
)
def test_the_forces_on_a_cluster_of_several_molecules(to, cross_terms, program):
    potential = force_field(*MIXTURE, cross_terms=cross_terms, coulomb_14=0.8333).potential()
    atoms = shaken(side_by_side(*MIXTURE, "H2O", gap=5.5), shuffle=True)
    assert exporting.force_difference(potential, atoms, to, program) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("to", ALL)
def test_the_forces_in_a_skewed_box_of_a_mixture(to, program):
    potential = force_field("CH3OH", "H2O", cross_terms=to != "gromacs", cutoff=7).potential()
    atoms = liquid("(CH3OH)50(H2O)60", 0.8, skew=0.15)
    assert exporting.force_difference(potential, atoms, to, program) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("to", "name"), [*((to, "spce") for to in ALL), ("openmm", "tip4p"), ("gromacs", "tip4p")]
)
def test_the_command_checks_rigid_water(to, name, program, capsys):
    write("box.xyz", liquid_box("(H2O)400", 0.99, rng=1))
    assert main(["export", name, "--to", to, "--structure", "box.xyz", "--check"]) == 0
    assert "differs by" in capsys.readouterr().out


def test_the_standard_form_has_only_native_forces():
    potential, atoms = force_field("CH3CONH2", cross_terms=False), rounded(molecule("CH3CONH2"))
    export_openmm(potential, "out", atoms)
    forces, system = forces_in_openmm("out")
    assert forces == pytest.approx(potential.calculator().get_forces(atoms), abs=1e-5)
    kinds = {type(force).__name__.removesuffix("Force") for force in system.getForces()}
    assert kinds == {"HarmonicBond", "HarmonicAngle", "PeriodicTorsion", "Nonbonded"}


def test_formulas_of_ones_own_become_custom_forces():
    terms = [
        Bond(("H", "O"), "4*(1 - exp(-2.2*(r - 0.96)))**2"),
        Angle(("H", "O", "O"), "tanh(theta - 1.7)**2 + r1*cos_theta/9"),
        Torsion(("H", "O", "O", "H"), "exp(sin(phi))/9"),
    ]
    model, atoms = Model(terms, []), rounded(shaken(molecule("H2O2")))
    export_openmm(model, "out", atoms)
    assert forces_in_openmm("out")[0] == pytest.approx(
        model.calculator().get_forces(atoms), abs=1e-6
    )
    with pytest.raises(InputError, match=r"GROMACS cannot express the H–O bond.*--to openmm"):
        export_gromacs(model, "other", atoms)
    assert not Path("other").exists()


def test_iodide_with_its_virtual_sites_runs_in_openmm(capsys):
    potential = models.published("iodide-water") + models.tip4p()
    write("cluster.xyz", random_cluster("I(H2O)4", potential.calculator(), rng=1))
    words = ["--to", "openmm", "--structure", "cluster.xyz", "--check", "--out", "out"]
    assert main(["export", "iodide-water", *words]) == 0
    system = forces_in_openmm("out")[1]
    assert sum(map(system.isVirtualSite, range(system.getNumParticles()))) == 8
    assert system.getNumConstraints() == 12
    printed = subprocess.check_output([sys.executable, "out/run.py", "200"], text=True)
    assert 30 < float(printed.splitlines()[-1].split(",")[2]) < 900


@pytest.mark.slow
@pytest.mark.parametrize("to", ALL)
def test_the_files_run_as_they_stand(to, program):
    potential = force_field("CH3OH", cross_terms=False, cutoff=6, accuracy=1e-4)
    WRITERS[to](potential, ".", liquid_box("(CH3OH)45", 0.75, rng=1))
    if to == "openmm":
        environment = os.environ | {"OPENMM_CPU_THREADS": "1"}
        last = subprocess.check_output([sys.executable, "run.py"], text=True, env=environment)
        kelvin = last.splitlines()[-1].split(",")[2]
    elif to == "gromacs":
        run_program([program, "grompp"], ".")  # which fails at any warning
        run_program([program, "mdrun", "-nt", "1"], ".")
        run_program([program, "energy", "-xvg", "none"], ".", "Temperature\n")
        kelvin = np.loadtxt("energy.xvg")[-1, 1]
    else:
        lines = run_program([program, "-in", "in.lammps"], ".").splitlines()
        kelvin = next(line for line in lines if line.split()[:1] == ["1000"]).split()[1]
    assert 150 < float(kelvin) < 700


def test_a_crystal_gets_a_data_file_too(start_lammps):
    write("Cu.xyz", atoms := shaken(bulk("Cu", cubic=True).repeat(2)))
    words = ["--to", "lammps", "--structure", "Cu.xyz", "--check", "--out", "out"]
    assert main(["export", "sutton-chen-copper", *words]) == 0
    stored = read("out/system.data", format="lammps-data")
    assert stored.positions == pytest.approx(atoms.positions, abs=1e-7)


def test_the_check_fails_for_a_wrong_file(gromacs, monkeypatch, capsys):
    force_field("CH3OH", cross_terms=False).potential().write("p.json")
    write("one.xyz", molecule("CH3OH"))
    right = exporting.gromacs_files

    def wrong(system):
        files = right(system)
        return files | {"topol.top": files["topol.top"].replace("yes 0.5 0.5", "yes 0.5 0.6")}

    monkeypatch.setitem(exporting._WRITERS, "gromacs", wrong)
    assert main(["export", "p.json", "--to", "gromacs", "--structure", "one.xyz", "--check"]) == 2
    assert "GROMACS does not reproduce the forces" in capsys.readouterr().err


def test_a_name_stays_text_in_every_file():
    model = force_field("H2O", cross_terms=False)
    named = Model(model.terms, model.parameters.values(), name='a"""\nshell rm ${x}\n#include')
    for to in ALL:
        for path in WRITERS[to](named, to, molecule("H2O")):
            assert not any(bad in path.read_text() for bad in ("\nshell", "${", "#include", 'a"'))


@pytest.mark.parametrize(
    ("name", "to", "atoms", "cause"),
    [
        ("p.json", "gromacs", molecule("CH3OH"), "--option cross_terms=false"),
        ("p.json", "openmm", molecule("CH3CH2OH"), "knows only CH4O"),
        ("p.json", "openmm", molecule("CH3OH", vacuum=4, pbc=True), "at least 20 Å"),
        ("p.json", "openmm", molecule("CH3OH", vacuum=12, pbc=[1, 1, 0]), "some directions"),
        ("p.json", "openmm", None, "--structure FILE"),
        ("p.json", "lammps", None, "--structure"),
        ("p.json", "csv", molecule("CH3OH"), "not for --to csv"),
        ("tip4p", "lammps", molecule("H2O"), "virtual site"),
        ("sutton-chen-copper", "openmm", Atoms("Cu2", [(0, 0, 0), (0, 0, 2.3)]), "--to lammps"),
    ],
)
def test_what_is_refused(name, to, atoms, cause, capsys):
    force_field("CH3OH").potential().write("p.json")
    if atoms:
        write("a.xyz", atoms)
    words = ["export", name, "--to", to, "--out", "out", *["--structure", "a.xyz"] * bool(atoms)]
    assert main(words) == 2
    assert cause in capsys.readouterr().err and not Path("out").exists()


def test_a_charged_cell_is_exported_with_a_warning(tmp_path):
    model = models.force_field("C[NH3+]", cross_terms=False, cutoff=6)
    atoms = liquid_box("(CH6N)8", 0.1, molecules=model.potential())
    with pytest.warns(CoverageWarning, match="net charge of size 8 e, which LAMMPS"):
        export_lammps(model, tmp_path, atoms)
