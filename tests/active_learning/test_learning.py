"""The loop, with cheap references whose answers are known."""

import shutil
import subprocess
from collections import Counter
from pathlib import Path

import ase.db
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import CalculationFailed
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.cluster import Icosahedron
from ase.io import read
from ase.optimize import BFGS
from hypothesis import given
from hypothesis import strategies as st
from stand_ins import KilledError, Watched, answer
from systems import SAMPLES

from ase_pso import (
    ActiveLearning,
    FreeEnergyBasinHopping,
    InputError,
    Model,
    Pair,
    Parameter,
    first_frames,
    models,
    random_cluster,
    read_potential,
)
from ase_pso.active_learning.labels import key_of
from ase_pso.active_learning.offline import Queue
from ase_pso.cli.main import main

LEARN = ["learn", "Cu7", "--model", "gupta", "--temperature", "300", "--seed", "1"]
LEARN += ["--budget", "30", "--search-steps", "20"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def learnt(calculator, start="Cu7", model=None, **options):
    options = {"budget": 30, "rng": 1, "search_steps": 20, "logfile": None} | options
    learning = ActiveLearning(start, model or models.gupta("Cu"), calculator, 300, **options)
    learning.run()
    return learning


@pytest.mark.slow
def test_the_icosahedron_is_found_and_confirmed():
    reference = Watched()
    learning = learnt(reference, "Cu13", budget=80, search_steps=None, folder="run")
    truth = Icosahedron("Cu", 2)
    truth.calc = EMT()
    BFGS(truth, logfile=None).run(1e-4)
    best = learning.minima[0]
    assert (best.point_group, best.confirmed) == ("Ih", True)
    assert best.energy == pytest.approx(truth.get_potential_energy(), abs=1e-4)
    assert best.fitted_energy == pytest.approx(best.energy, abs=0.2)
    for minimum in learning.minima:
        largest = np.linalg.norm(EMT().get_forces(minimum.atoms), axis=1).max()
        assert largest < 0.005 or not minimum.confirmed
    assert len(reference.seen) == len(set(reference.seen)) == learning.calls <= 80
    rows = list(ase.db.connect("run/labels.db").select())
    assert [row.structure for row in rows] == reference.seen
    assert rows[-1].energy == pytest.approx(EMT().get_potential_energy(rows[-1].toatoms()))
    assert 0 < learning.unseen_errors["force_rmse"] < 0.2 and learning.potential.ensemble


def test_unseen_errors_are_those_of_the_fit_before():
    learning = ActiveLearning("Cu7", models.gupta("Cu"), EMT(), 300, rng=1, logfile=None)
    learning.run(1)
    before, known = learning.potential.calculator(warn=False), learning.calls
    learning.run(1)
    new = [own for own in learning.frames[known:] if own.info["config_type"] != "relaxing"]
    gaps = [before.get_potential_energy(own) - own.get_potential_energy() for own in new]
    rmse = np.sqrt(np.mean(np.square(gaps)))
    assert learning.unseen_errors["total_energy_rmse"] == pytest.approx(rmse)


@pytest.mark.parametrize("budget", [10, 23])
def test_failures_are_recorded_and_the_budget_holds(budget):
    def trouble(number, results):
        if number % 5 == 0:
            raise CalculationFailed("no convergence")
        results["energy"] *= np.nan if number == 8 else 1
        if number == 9:
            results.update(energy=-5000.0, forces=results["forces"] + 500)

    reference = Watched(trouble=trouble)
    learning = learnt(reference, budget=budget, patience=None, folder="run")
    assert len(set(reference.seen)) == len(reference.seen) == learning.calls <= budget
    assert len(learning.failures) == learning.calls // 5 + 2
    assert ase.db.connect("run/labels.db").count(failed=True) == len(learning.failures)
    assert "no convergence" in " ".join(learning.verdict)


@pytest.mark.slow
def test_a_run_that_is_killed_again_and_again_ends_as_an_unbroken_one():
    def trouble(number, _):
        if number == 8:
            raise KilledError

    unbroken, computed = learnt(Watched()), []
    while True:
        reference = Watched(trouble=trouble)
        try:
            learning = learnt(reference, folder="run", rng=None if computed else 1)
            break
        except KilledError:
            computed += reference.seen[:-1]
    assert computed + reference.seen == list(map(key_of, unbroken.frames)) and len(computed) > 10
    assert dict(learning.potential.values) == dict(unbroken.potential.values)


@pytest.mark.slow
def test_offline(capsys):
    command, stops = [*LEARN, "--offline", "--out", "run"], 0
    assert main(command) == main(command) == 75 and "run/todo" in capsys.readouterr().err
    Path("run/done", min(Path("run/todo").iterdir()).stem + ".failed").touch()
    while (status := main(command)) == 75:
        answer("run")
        stops += 1
    assert status == 0 and stops > 2 and not list(Path("run/todo").iterdir())
    assert "Skipped 1 failed call;" in capsys.readouterr().out
    for atoms in read("run/labels.xyz", ":"):
        assert atoms.get_forces() == pytest.approx(EMT().get_forces(atoms.copy()), abs=1e-5)
    best = read("run/minima.xyz", 0)
    assert best.info["confirmed"] and abs(EMT().get_forces(best.copy())).max() < 0.005


@pytest.mark.parametrize("periodic", [False, True])
@given(seed=st.integers(0, 1000))
def test_outputs_may_be_turned_and_sorted(periodic, seed):
    rng, queue = np.random.default_rng(seed), Queue(Path())
    ours = bulk("Cu", cubic=True)
    ours.symbols[rng.permutation(4)[:2]], ours.pbc = "Ag", periodic
    ours.rattle(0.1, rng=rng)
    theirs = ours[np.argsort(-ours.numbers, kind="stable")]
    theirs.rotate(rng.uniform(0, 360), rng.normal(size=3), rotate_cell=True)
    theirs.translate(rng.normal(size=3))
    theirs.wrap()
    theirs.calc = EMT()
    theirs.get_forces()
    queue.done.mkdir(exist_ok=True)
    theirs.write("done/name.traj")
    results, ours.calc = queue.collect({"name": ours})["name"], EMT()
    assert results["forces"] == pytest.approx(ours.get_forces(), abs=1e-8)
    assert not periodic or results["stress"] == pytest.approx(ours.get_stress(), abs=1e-8)


def test_the_output_of_another_structure_is_refused(capsys):
    command = [*LEARN, "--offline", "--out", "run"]
    main(command)
    path = next(path for path in Path("run/todo").iterdir() if len(read(path)) == 7)
    atoms = read(path)
    atoms.rattle(0.1)
    atoms.calc = SinglePointCalculator(atoms, energy=1.0)
    atoms.write(f"run/done/{path.name}")
    assert main(command) not in (0, 75)
    assert f"{path.name}: its atoms are up to" in capsys.readouterr().err
    assert len(list(Path("run/todo").iterdir())) == 9


@pytest.mark.slow
def test_ranks_leave_no_trace(mpiexec):
    assert main([*LEARN, "--calculator", "emt", "--out", "one"]) == 0
    command = mpiexec(2, "-m", "ase_pso", *LEARN, "--calculator", "emt", "--out", "two")
    subprocess.run(command, check=True, timeout=300)
    one, two = (read_potential(f"{name}/potential.json") for name in ("one", "two"))
    assert dict(one.values) == dict(two.values)
    assert Path("one/labels.xyz").read_text() == Path("two/labels.xyz").read_text()


@pytest.mark.slow
def test_a_planted_hole_is_found_and_closed():
    """A pit at 1.3 Å, which the first data cannot see, and which a weak prior holds open."""
    values = {"D": 0.35, "alpha": 1.36, "re": 2.6}
    morse = "D*(exp(-2*alpha*(r - re)) - 2*exp(-alpha*(r - re)))"
    parameters = [Parameter(n, bounds=(0.5 * value, 2 * value)) for n, value in values.items()]
    pit = Pair(("Cu", "Cu"), f"{morse} - depth*max(1.95 - r, 0)**3")
    model = Model([pit], [*parameters, Parameter("depth", bounds=(0, 300))])
    model = model.with_penalties("1e-8*(depth - 300)")
    reference = models.morse("Cu", cutoff=20, **values).calculator()
    options = {"repulsive": False, "rng": 1, "logfile": None}
    learning = ActiveLearning("Cu13", model, reference, 300, **options)
    close, pair = [], Atoms("Cu2", [(0, 0, 0), (0, 0, 1.3)])
    for _ in learning.irun(5):
        close.append(learning.potential.calculator(warn=False).get_potential_energy(pair))
    assert close[0] < -10 and any(row["collapses"] for row in learning.history)
    assert close[-1] == pytest.approx(reference.get_potential_energy(pair), rel=0.1)
    # A member of the ensemble that has not drawn the close frame may still have the pit.
    cluster = random_cluster("Cu13", learning.potential.calculator(warn=False), rng=1)
    search = FreeEnergyBasinHopping(cluster, 300, rng=1, logfile=None)
    search.run(100)
    assert not search.counts["collapsed"]


@pytest.mark.slow
def test_a_form_that_is_the_limit_is_named():
    assert "is the limit" in learnt(EMT(), "Au13", models.morse("Au"), budget=60).verdict[-1]
    exact = models.morse("Cu", D=0.35, alpha=1.36, re=2.6).calculator()
    assert "is the limit" not in learnt(exact, "Cu13", models.morse("Cu"), budget=60).verdict[-1]


@pytest.mark.slow
def test_more_patience_goes_on():
    first = learnt(EMT(), "Cu10", budget=60, patience=1, folder="run").calls
    assert learnt(EMT(), "Cu10", budget=60, patience=1, folder="run").calls == first
    assert learnt(EMT(), "Cu10", budget=60, patience=None, folder="run").calls > first


@pytest.mark.slow
def test_a_periodic_start_is_sampled_by_dynamics():
    with pytest.raises(InputError, match="give a supercell"):
        learnt(EMT(), bulk("Cu"))
    start = bulk("Cu", cubic=True) * 2
    learning = learnt(EMT(), start, budget=21)
    assert Counter(own.info["config_type"] for own in learning.frames)["dynamics"] > 10
    start.rattle(0.08, seed=5)
    gap = learning.potential.calculator(warn=False).get_forces(start) - EMT().get_forces(start)
    assert np.sqrt(np.mean(gap**2)) < 0.05 and not learning.minima


@pytest.mark.slow
def test_rigid_molecules():
    truth = models.published("iodide-water-3site").calculator()
    learning = learnt(truth, "I(H2O)", models.ion_water_3site("I"), budget=50)
    fitted = learning.potential.calculator(warn=False)
    for atoms in first_frames(learning.atoms, 6, 7):
        expected = truth.get_potential_energy(atoms)
        assert fitted.get_potential_energy(atoms) == pytest.approx(expected, abs=0.01)
    assert learning.minima[0].confirmed


def test_a_stored_run_goes_on(capsys):
    shutil.copytree(SAMPLES / "learning-v1", "run")
    stored = [row.structure for row in ase.db.connect("run/labels.db").select()]
    assert main([*LEARN, "--calculator", "emt", "--out", "run"]) == 0
    keys = [row.structure for row in ase.db.connect("run/labels.db").select()]
    assert "from round 3" in capsys.readouterr().out
    assert keys[: len(stored)] == stored and len(stored) < len(set(keys)) == len(keys) <= 30


def test_bad_input(capsys):
    assert main([*LEARN, "--calculator", "emt", "--out", "run", "--budget", "10"]) == 0
    for changes, message in [
        (["--calculator", "lj"], "holds the results of another calculator"),
        (["--calculator", "emt", "--model", "morse"], "holds a run with another model"),
        (["--calculator", "emt", "--budget", "3"], "the budget"),
    ]:
        assert main([*LEARN, "--out", "run", *changes]) != 0 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("Cu7", "polarizable is for molecules AXₙ of one kind, such as HF or H2O, not for Cu"),
        ("H4O2", "put each molecule in brackets"),
    ],
)
def test_a_model_of_molecules_refuses_loose_atoms(start, message, capsys):
    command = ["learn", start, "--model", "polarizable", "--temperature", "300", "--offline"]
    assert main(command) == 2 and message in capsys.readouterr().err


def test_a_folder_serves_again_once_the_calculator_is_mended():
    def trouble(*_):
        raise FileNotFoundError("no such program")

    with pytest.raises(InputError, match=r"failed on the first structures.*no such program"):
        learnt(Watched(trouble=trouble), folder="run")
    assert not learnt(Watched(), folder="run", budget=10).failures


@pytest.mark.parametrize("start", ["Ag5Cu4", "Na(H2O)2", "crystal.traj"])
def test_sample(start, capsys):
    (bulk("Si") * 2).write("crystal.traj")
    command = ["sample", start, "--count", "12", "--seed", "1", "--out", "first.xyz"]
    assert main(command) == 0
    frames = read("first.xyz", ":")
    assert len(set(map(key_of, frames))) == 12
    for atoms in frames:
        assert np.sort(atoms.get_all_distances(mic=True), axis=1)[:, 1].min() > 0.9
    assert main(command) != 0 and "exists already" in capsys.readouterr().err
