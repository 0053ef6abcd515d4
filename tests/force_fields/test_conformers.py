"""The search of a molecule's conformers, its validation, and minima that keep rigid molecules."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.constraints import FixInternals
from ase.io import read
from ase.optimize import BFGS, FIRE, LBFGS
from ase.vibrations import Vibrations
from molecules import force_field
from tblite.ase import TBLite

from ase_pso import (
    FreeEnergyBasinHopping,
    Topology,
    models,
    random_cluster,
    read_minima,
    validate,
)
from ase_pso.cli.main import main


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_search_finds_trans_and_gauche_butane():
    atoms = molecule("trans-butane")
    atoms.calc = models.force_field(atoms, cross_terms=False).calculator()
    search = FreeEnergyBasinHopping(atoms, 300, rng=1, logfile=None)
    search.run(40)
    found = {minimum.point_group: minimum.atoms for minimum in search.minima}
    assert len(search.minima) == 2 and set(found) == {"C2h", "C2"}
    assert 55 < 180 - abs(found["C2"].get_dihedral(0, 1, 2, 3) - 180) < 80


def test_the_command_searches_a_cluster_of_flexible_molecules():
    models.force_field("(CH3OH)(H2O)", cross_terms=False).potential().write("p.json")
    words = ["--potential", "p.json", "--temperature", "100", "--steps", "30", "--seed", "1"]
    assert main(["hop", "(CH4O)2(H2O)", *words, "--out", "out"]) == 0
    for atoms in read("out/minima.xyz", ":"):
        perceived = Topology(Atoms(atoms.numbers, atoms.positions))
        assert sorted(map(len, perceived.molecules)) == [3, 6, 6]


def test_frequencies_and_the_barrier_are_those_of_ases_tools():
    potential, atoms = force_field("CH3OH").potential(), molecule("CH3OH")
    values = validate(potential, duration_ps=1).values
    atoms.calc = potential.calculator()
    BFGS(atoms, logfile=None).run(1e-4)
    vibrations, energies = Vibrations(atoms, delta=0.002), [atoms.get_potential_energy()]
    vibrations.run()
    wavenumbers = vibrations.get_frequencies().real
    assert values["CH4O.lowest_wavenumber"] == pytest.approx(wavenumbers[6], abs=1)
    assert values["CH4O.highest_wavenumber"] == pytest.approx(wavenumbers[-1], abs=1)
    atoms.set_dihedral(2, 0, 1, 3, 120, indices=[3])
    atoms.set_constraint(FixInternals(dihedrals_deg=[[120, [2, 0, 1, 3]]]))
    BFGS(atoms, logfile=None).run(1e-3)
    barrier = atoms.get_potential_energy() - energies[0]
    assert values["CH4O.barrier_1"] == pytest.approx(barrier, 0.05)


def test_a_wrong_torsion_and_a_wrong_bond_are_named_beside_a_reference():
    right = force_field("CH3OH", cross_terms=False)
    same = validate(right.potential(), against=right.calculator(), duration_ps=1)
    assert same.level == "passed" and same.values["CH4O.wavenumber_error"] < 1
    wrong = right.with_parameters(V3_H1_C1_O1_H2=0.1, k_H2_O1=25).potential()
    validation = validate(wrong, against=right.calculator(), duration_ps=1)
    findings = " ".join(finding.text for finding in validation.findings)
    assert validation.level == "caution"
    assert "torsion profile of CH4O is off" in findings and "frequencies of CH4O" in findings


@pytest.mark.slow
def test_an_ion_beside_xtb():
    potential = models.force_field("C[NH3+]").potential()
    xtb = TBLite(method="GFN2-xTB", verbosity=0, accuracy=0.01)
    values = validate(potential, against=xtb, duration_ps=1).values
    assert values["CH6N.wavenumber_error"] < 300 and values["CH6N.torsion_error_1"] < 0.03


@pytest.mark.parametrize("optimizer", [BFGS, LBFGS, FIRE])
@pytest.mark.parametrize("reader", [lambda p: read_minima(p)[0].atoms, lambda p: read(p, 0)])
def test_rigid_waters_from_a_file_of_minima_stay_whole(reader, optimizer):
    calculator = models.tip4p().calculator()
    search = FreeEnergyBasinHopping(random_cluster("(H2O)3", calculator, rng=1), 0, logfile=None)
    search.run(3)
    search.write_minima("minima.xyz")
    atoms = reader("minima.xyz")
    atoms.positions[:3] += 0.2
    atoms.calc = calculator
    assert optimizer(atoms, logfile=None).run(0.01, 2000)
    assert atoms.get_potential_energy() == pytest.approx(search.minima[0].energy, abs=0.03)
    distances = np.sort(atoms.get_all_distances()[atoms.numbers == 8], axis=1)[:, 1:3]
    assert distances == pytest.approx(0.9572, abs=1e-4)
