"""Refinement finds a hidden potential again, survives bad steps, and reads its targets."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.io import write
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread
from systems import SAMPLES, argon, hydrogen_fluoride, labelled

from ase_pso import (
    Cutoff,
    EnsembleRefinement,
    FitWarning,
    InputError,
    Objective,
    State,
    liquid_box,
    models,
    read_potential,
    sample_states,
)
from ase_pso.cli.main import main
from ase_pso.io.readers.rdf import read_rdf
from ase_pso.md.dynamics import UnstableError
from ase_pso.refinement import trials
from ase_pso.refinement.merit import Merit
from ase_pso.units import GPA

BOX = liquid_box("Ar64", 1.2)
QUICK = {"sample_steps": 2000, "pressure_scale": 0.1, "logfile": None, "rng": 1}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_a_hidden_fluid_is_recovered_within_the_noise():
    points = [(BOX, 120), (liquid_box("Ar64", 0.9), 200)]
    truth = sample_states(argon(), [State(*point) for point in points], 60_000, rng=0)
    states = [
        State(*point, rdf={"r": own.r} | own.rdf, pressure=own.pressure.value)
        for point, own in zip(points, truth, strict=True)
    ]
    run = EnsembleRefinement(argon(0.0124, 3.0), states, **QUICK | {"sample_steps": 16_000})
    assert run.run() and run.errors(before=True).merit > 10 * run.errors().merit
    assert run.potential.values["sigma"] == pytest.approx(3.4, rel=0.004)
    assert run.potential.values["epsilon"] == pytest.approx(0.0103, rel=0.05)
    for own, (rdf, pressure) in zip(truth, run.results(), strict=True):
        assert pressure.value == pytest.approx(own.pressure.value, abs=4 * pressure.error)
        (g, error), hidden = rdf["Ar-Ar"], own.rdf["Ar-Ar"]
        scores = (g - hidden.value)[g > 0.1] / np.hypot(error, hidden.error)[g > 0.1]
        assert np.sqrt(np.mean(scores**2)) < 1.6
    steps = [row for row in run.history if "achieved" in row]
    assert all(
        (row["achieved"] >= 0) == (row["outcome"] == "accepted") for row in steps if row["achieved"]
    )
    assert min(row["effective_share"] for row in steps) >= 0.2
    gains = [sum(row[key] for row in steps[:8]) for key in ("predicted", "achieved")]
    assert gains[0] == pytest.approx(gains[1], rel=0.3)


def test_the_merit_is_the_papers():
    """Eqs 6 to 8, with g(r) from 1.1 Å on."""
    rng, r = np.random.default_rng(0), np.arange(0.025, 4, 0.05)
    box, terms = liquid_box("(HF)32", 1.3), models.polarizable_hf().terms
    theirs, ours = rng.random((2, 2, 3, len(r)))
    states = [
        State(box, 500, rdf={"r": r, "FF": g[0], "H-F": g[1], "H-H": g[2]}, pressure=pressure)
        for g, pressure in zip(theirs, (3, 8), strict=True)
    ]
    values = np.c_[ours.reshape(2, -1), [4, 6]].ravel()
    counts = r > 1.1
    rdf = ((ours - theirs)[..., counts] ** 2).sum(axis=2) / (theirs[..., counts] ** 2).sum(axis=2)
    parts = np.array([rdf.mean(axis=1).sum(), (10**2 + 20**2) / 25**2])
    expected = 100 / 2 * np.sqrt([parts @ [0.9, 0.1], *parts])
    assert Merit(states, terms, 0.1, 2.5).errors(values) == pytest.approx(expected)


@pytest.mark.parametrize("trouble", ["failed", "rejected"])
def test_a_bad_step_keeps_the_last_good_potential(trouble, monkeypatch):
    run = EnsembleRefinement(argon(), State(BOX, 120, pressure=0.2), **QUICK)
    run.run(1)
    radius, sample = run._now.radius, trials.run_state

    def spoilt(potential, *others):
        if trouble == "failed":
            raise UnstableError("the potential collapses")
        return sample(argon(sigma=3.2).potential(), *others)

    with monkeypatch.context() as patch:
        patch.setattr(trials, "run_state", spoilt)
        run.run(1)
    assert run.history[1]["outcome"] == trouble and run._now.radius < radius
    assert run.potential.values == argon().potential().values
    run.run(3)
    assert run.errors().merit < run.errors(before=True).merit


@pytest.mark.slow
def test_force_matching_holds_what_the_pressure_leaves_open():
    structures = [sample_states(argon(), State(BOX, 120), 200, rng=k)[0].atoms for k in range(3)]
    frames = labelled(structures, argon().calculator(), ("energy", "forces"), shift=-2)
    objective = Objective(argon(), frames, scales={"forces": 2e-5})
    state = State(
        BOX, 120, pressure=sample_states(argon(), State(BOX, 120), rng=5)[0].pressure.value
    )
    run = EnsembleRefinement(argon(0.013, 3.3), state, objective=objective, **QUICK)
    run.run(25)
    assert run.potential.values == pytest.approx({"epsilon": 0.0103, "sigma": 3.4}, rel=0.01)


@pytest.mark.slow
def test_the_command_on_ranks_and_in_pieces(mpiexec, capsys):
    argon(0.011, 3.35).potential().write("start.json")
    shutil.copy(SAMPLES / "refinement-job-v1.toml", "job.toml")
    (truth,) = sample_states(argon(), State(BOX, 120), 4000, rng=0)
    np.savetxt(
        "g.csv", np.c_[truth.r / 10, truth.rdf["Ar-Ar"].value], header="r (nm),g(r)", delimiter=","
    )
    hot = [sample_states(argon(), State(BOX, 300), 200, rng=k)[0].atoms for k in range(4)]
    write("hot.xyz", labelled(hot, argon().calculator(), ("energy", "forces", "stress")))
    refine = ["refine", "job.toml", "--steps", "4"]
    assert main([*refine, "--out", "whole"]) == 0
    out = capsys.readouterr().out
    assert "Predicted" in out and "RDF error" in out and "Force RRMS" in out
    assert main([*refine, "--time-limit", "0"]) == 75
    subprocess.run(mpiexec(3, "-m", "ase_pso", *refine, "--resume"), check=True, timeout=300)
    for name in ("potential.json", "rdf.csv"):
        assert Path("whole", name).read_text() == Path("ase-pso-refine", name).read_text()
    record = read_potential("whole/potential.json").provenance["refinement"]
    assert record["after"]["merit"] < record["before"]["merit"]
    assert imread("whole/refinement.png").std() > 0.05
    Path("job.toml").write_text(Path("job.toml").read_text().replace("120", "130"))
    assert (
        main([*refine, "--resume"]) == 2
        and "another set of state points" in capsys.readouterr().err
    )


def test_version_1_of_a_restart_still_opens():
    shutil.copy(SAMPLES / "refinement-restart-v1.json", "r.json")
    stored = json.loads(Path("r.json").read_text())["state"]["history"]
    state = State(liquid_box("Ar32", 0.5), 200, pressure=0.03, r_max=1)
    run = EnsembleRefinement(argon(), state, restart="r.json", **QUICK)
    run.run(1)
    assert run.history[:1] == stored and len(run.history) == 2


@pytest.mark.slow
def test_a_trajectory_gives_its_pressure_and_names_a_broken_molecule():
    potential = models.published("polarizable-hf-exp6-3n")
    frames = labelled([hydrogen_fluoride()] * 3, potential.calculator(), ("stress",))
    ideal = 8 * units.kB * 500 / frames[0].cell.volume
    expected = (ideal - frames[0].get_stress()[:3].mean()) / GPA
    assert State(None, 500, trajectory=frames).pressure.value == pytest.approx(expected)
    frames[1].positions[frames[1].symbols == "H"] += frames[1].cell[0] / 2
    write("broken.traj", frames)
    with pytest.raises(InputError, match=r"broken.traj: frame 1: molecule \d is broken"):
        EnsembleRefinement(potential, State(None, 500, trajectory="broken.traj"), parameters=["k"])


@given(
    st.sampled_from([" ", ",", ";", "\t"]),
    st.sampled_from(["F-H", "h-f", "HF", "g_FH", "g(H–F)", "g_F-H(r)"]),
    st.sampled_from([("r", 1), ("r(nm)", 10), ("distance/bohr", units.Bohr)]),
    st.booleans(),
)
def test_tables_of_g(separator, title, unit, comment):
    rows = [[unit[0], title, "error", "H-H"], ["1", "0.5", "0.1", "2"], ["2", "1.5", "0.1", "3"]]
    text = "Liquid HF\n" + "# " * comment + "\n".join(map(separator.join, rows))
    Path("g.txt").write_text(text, encoding="utf-8")
    found = {name: column.tolist() for name, column in read_rdf("g.txt").items()}
    assert found == {"r": [unit[1], 2 * unit[1]], "F-H": [0.5, 1.5], "H-H": [2, 3]}


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ('rdf = "far.txt"', r"line 2: .*far.txt: g.r. reaches 9.500 Å, beyond half the box .7.6"),
        ('rdf = "other.txt"', "unknown pair of this structure: 'Kr-Kr'"),
        ('rdf = "bad.txt"', "bad.txt: line 2: 'x1' is not a number"),
        ("", "has no target"),
        ("presure = 1", "line 6: unknown key 'presure'; did you mean 'pressure'"),
    ],
)
def test_bad_jobs(state, message, capsys):
    argon().potential().write("p.json")
    tables = {"far": "8 1\n9 1", "other": "r Kr-Kr\n1 1\n2 1", "bad": "1 1\n2 x1"}
    for name, text in tables.items():
        Path(f"{name}.txt").write_text(text)
    start = 'start = "p.json"\n[[states]]\nformula = "Ar64"\ndensity = 1.2\ntemperature_K = 100\n'
    Path("job.toml").write_text(start + state)
    assert main(["refine", "job.toml"]) == 2 and not Path("ase-pso-refine").exists()
    assert re.search(message, capsys.readouterr().err)


def test_a_jump_at_the_cutoff_is_refused():
    with pytest.raises(InputError, match="Ar–Ar pair jumps"):
        EnsembleRefinement(argon().with_cutoff(Cutoff(7, "truncate")), State(BOX, 100, pressure=0))


def test_a_target_out_of_reach_is_named():
    in_nm = {"r": np.arange(0.305, 0.7, 0.01), "Ar-Ar": np.ones(40)}
    start = models.lennard_jones("Ar", epsilon=0.0103, sigma=3.4, cutoff=7).potential()
    state = State(BOX, 120, rdf=in_nm)
    with pytest.warns(FitWarning, match="still 100% off its targets"):
        EnsembleRefinement(start, [state], parameters=["sigma"], **QUICK).run()
