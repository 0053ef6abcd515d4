"""Fits of force fields: to hidden ones, to xTB, and to public DFT data."""

import gzip
import json
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import write
from matplotlib.image import imread
from molecules import force_field, liquid, shaken, side_by_side
from rdkit import Chem
from systems import labelled

from ase_pso import (
    InputError,
    Model,
    Objective,
    Parameter,
    ParticleSwarm,
    Torsion,
    evaluate,
    models,
    read_potential,
    read_references,
    validate,
)
from ase_pso.cli.main import main

BOTH = ("energy", "forces")
FIT = ["fit", "methanol.xyz", "--model", "force-field", "--seed", "1"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fitted(model, frames, **options):
    fit = ParticleSwarm(Objective(model, frames, **options), rng=1, logfile=None)
    assert fit.run()
    return fit.potential


def twisted(seed):
    atoms = molecule("CH3OH")
    atoms.rotate_dihedral(2, 0, 1, 3, 37 * seed, indices=[3])
    return shaken(atoms, seed, 0.05, shuffle=True)


@pytest.fixture
def methanol():
    frames = labelled(map(twisted, range(60)), force_field("CH3OH").calculator(), BOTH, shift=-100)
    write("methanol.xyz", frames)
    return frames


def test_a_hidden_force_field_is_found_from_shuffled_frames(methanol):
    potential = fitted(models.force_field(methanol[:40]), methanol[:40])
    errors = evaluate(potential, methanol[40:])
    assert errors["force_rmse"] < 0.03 and errors["total_energy_rmse"] < 0.005
    before = evaluate(models.force_field(methanol).potential(), methanol[40:])
    assert before["force_rmse"] > 10 * errors["force_rmse"]


@pytest.mark.slow
def test_a_liquid_determines_the_charges_of_a_mixture():
    hidden = force_field("CH3OH", "H2O", cutoff=6, cross_terms=False)
    boxes = [liquid("(CH3OH)6(H2O)10", 0.85, seed) for seed in range(12)]
    frames = labelled(boxes, hidden.calculator(), (*BOTH, "stress"))
    model = models.force_field(frames, cutoff=6, cross_terms=False)
    potential = fitted(model, frames, targets=(*BOTH, "stress"))
    truth, start, found = (
        source.calculator().get_charges(boxes[0]) for source in (hidden, model, potential)
    )
    assert abs(found - truth).max() < 0.01 < abs(start - truth).max()
    assert potential.provenance["monomers"] == []


def test_one_frame_leaves_a_physical_force_field(methanol):
    values = fitted(models.force_field(methanol[0]), methanol[:1]).values
    assert all(value > 0 for name, value in values.items() if name.startswith(("k_", "sig", "eps")))
    assert -1 < values["q_O1"] < -0.3


def test_a_torsion_of_ones_own_is_fitted_by_the_swarm():
    scan = [molecule("H2O2") for _ in range(18)]
    for k, atoms in enumerate(scan):
        atoms.set_dihedral(2, 0, 1, 3, 20 * k, indices=[3])
        energy = 0.1 * np.exp(1.3 * np.cos(np.radians(20 * k)))
        atoms.calc = SinglePointCalculator(atoms, energy=energy)
    parameters = [Parameter("A"), Parameter("b", range=(0.2, 3))]
    model = Model([Torsion(("H", "O", "O", "H"), "A*exp(b*cos(phi))")], parameters)
    assert fitted(model, scan).values == pytest.approx({"A": 0.1, "b": 1.3}, 1e-4)


def test_threads_and_a_restart_change_nothing(methanol):
    def fit(threads, **files):
        objective = Objective(models.force_field(methanol), methanol, threads=threads)
        return ParticleSwarm(objective, rng=1, logfile=None, **files)

    whole = fit(1)
    whole.run()
    fit(2, restart="restart.json").run(1)
    resumed = fit(2, restart="restart.json")
    assert resumed.nsteps == 1 and resumed.run()
    assert resumed.potential.to_json() == whole.potential.to_json()


@pytest.mark.slow
def test_two_ranks_give_the_same_file(methanol, mpiexec):
    assert main([*FIT, "--out", "one", "--no-report"]) == 0
    command = mpiexec(2, "-m", "ase_pso", *FIT, "--out", "two", "--no-report")
    subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"}, timeout=300)
    one, two = (read_potential(f"{out}/potential.json") for out in ("one", "two"))
    assert one.values == two.values and one.ensemble[3].values == two.ensemble[3].values


@pytest.mark.slow
def test_the_command_its_report_and_its_job(methanol, capsys):
    assert main([*FIT, "--topology", "CO", "--folds", "3", "--out", "a"]) == 0
    printed, page = capsys.readouterr().out, Path("a/report.html").read_text("utf-8")
    assert "Monomer frames do not determine the forces between molecules" in printed
    assert "Monomer frames" in page and imread("a/molecules.png").std() > 0.03
    assert main(["fit", "a/job.toml", "--out", "b", "--no-report"]) == 0
    first, second = (read_potential(f"{out}/potential.json") for out in "ab")
    assert first.values == second.values
    assert main(["fit", "methanol.xyz", "--start", "a", "--out", "c", "--no-report"]) == 0
    assert read_potential("c/potential.json").provenance["loss"] == pytest.approx(
        first.provenance["loss"], 0.01
    )


def test_dimers_silence_the_note_on_monomers(capsys):
    dimers = [side_by_side("H2O", "H2O", seed=seed, gap=3.3) for seed in range(10)]
    write("dimers.xyz", labelled(dimers, force_field("H2O").calculator(), BOTH))
    assert main(["fit", "dimers.xyz", "--model", "force-field", "--no-report"]) == 0
    assert "Monomer" not in capsys.readouterr().out


def test_init_writes_a_job_that_runs(methanol):
    assert main(["init", "--model", "force-field", "methanol.xyz"]) == 0
    assert main(["fit", "job.toml", "--no-report", "--out", "a"]) == 0
    assert read_potential("a/potential.json").name == "force-field"


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["--zbl"], "takes no zbl"),
        (["--mixing", "geometric"], "takes no mixing"),
        (["--model", "force-field+morse"], "cannot be added"),
        (["--model", "morse", "--topology", "CO"], "a topology is for"),
        (["--topology", "CCO"], "methanol.xyz: frame 0"),
        (["--option", "cross_term=false"], "cross_terms"),
        (["--particles", "9"], "without particles"),
    ],
)
def test_options_that_are_refused(more, cause, methanol, capsys):
    assert main([*FIT, *more]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("cross_terms", "limit"), [(True, 0.125), (False, 0.30)])
def test_ethanol_from_dft(cross_terms, limit, public_data):
    training, test = (
        read_references(public_data / f"molecules/ethanol_{part}.xyz.gz")
        for part in ("train", "test")
    )
    potential = fitted(models.force_field(training, cross_terms=cross_terms), training)
    assert evaluate(potential, test)["force_rmse"] < limit
    validation = validate(potential, duration_ps=20)
    assert validation.level == "passed"
    # PBE has trans and gauche within 10 meV of each other, and the O–H stretch near 3,720 cm⁻¹.
    values = validation.values
    assert values["C2H6O.conformers"] == 2 and values["C2H6O.conformer_2"] < 0.03
    margin = 60 if cross_terms else 120  # a harmonic bond takes the mean stiffness at 500 K
    assert values["C2H6O.highest_wavenumber"] == pytest.approx(3720, abs=margin)


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, 29, 58])
def test_a_torsion_scan_without_forces(index, public_data):
    packed = (public_data / "molecules/torsion_scans.json.gz").read_bytes()
    scan, frames = list(json.loads(gzip.decompress(packed)).values())[index], []
    mapped = Chem.MolFromSmiles(scan["metadata"]["mapped_smiles"], sanitize=False).GetAtoms()
    numbers = [atom.GetAtomicNum() for atom in sorted(mapped, key=Chem.Atom.GetAtomMapNum)]
    for positions, energy in zip(scan["final_geometries"], scan["final_energies"], strict=True):
        frames.append(atoms := Atoms(numbers, units.Bohr * np.array(positions)))
        atoms.info["charge"] = scan["metadata"]["mol_charge"]
        atoms.calc = SinglePointCalculator(atoms, energy=units.Hartree * energy)
    potential = fitted(models.force_field(frames[::2]), frames[::2])
    spread = np.std([atoms.get_potential_energy() for atoms in frames])
    assert evaluate(potential, frames[1::2])["total_energy_rmse"] < 0.25 * spread


def test_the_note_on_monomers_names_the_molecules_without_contacts(methanol, capsys):
    dimers = [side_by_side("H2O", "H2O", seed=seed, gap=3.3) for seed in range(10)]
    write("dimers.xyz", labelled(dimers, force_field("H2O").calculator(), BOTH))
    assert main(["fit", "dimers.xyz", "methanol.xyz", "--model", "force-field", "--no-report"]) == 0
    assert "Lennard-Jones terms of CH4O are mostly their priors" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["q_C1", "q_H1", "q_H2", "q_O1"])
def test_a_fixed_charge_leaves_the_molecule_neutral(name, methanol):
    assert main([*FIT, "--fix", f"{name}=0.1", "--out", "a", "--no-report"]) == 0
    potential = read_potential("a/potential.json")
    assert potential.values[name] == 0.1
    assert potential.calculator().get_charges(methanol[0]).sum() == pytest.approx(0, abs=1e-9)


def test_a_net_charge_cannot_drift_and_is_told_if_it_is_fixed(methanol, capsys):
    with pytest.raises(InputError, match="would change the net charge of CH4O"):
        Objective(models.force_field(methanol).with_parameters(q_H1=0.1), methanol)
    fixed = [f"--fix=q_{name}=0.1" for name in ("C1", "H1", "H2", "O1")]
    assert main([*FIT, *fixed, "--no-report"]) == 0
    assert "The net charge is +0.6 for CH4O" in capsys.readouterr().out


def test_the_fit_names_far_charges_and_dihedrals_that_it_has_not_seen(capsys):
    hidden = models.force_field(molecule("HCOOH"), q_H1=0.1).calculator()
    frames = [side_by_side("HCOOH", "HCOOH", seed=seed, gap=4.2) for seed in range(30)]
    write("acid.xyz", labelled(frames, hidden, BOTH))
    assert main(["fit", "acid.xyz", "--model", "force-field", "--no-report"]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"far from the usual ones: .*q_H1 = \+0\.\d+ \(expected \+0\.4", printed)
    assert re.search(r"no \S+ dihedral between \d+° and 180°", printed)
