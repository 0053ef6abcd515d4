"""Time limits, signals, full disks, and the files of other runs."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import runs
from ase.io import write
from systems import SAMPLES

from ase_pso import ParticleSwarm
from ase_pso.cli.main import main
from ase_pso.runtime import stopping

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIT = ["fit", str(SAMPLES / "argon.xyz"), "--model", "morse"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["integers", "genetic", "ladder"])
def test_steps_that_are_broken_off_leave_no_trace(name, monkeypatch):
    make, steps = runs.prepared(name, threads=2)
    whole, ticks = runs.ended(make(), steps), iter(range(10**9))
    # A clock that runs with the polls, so that the limit falls inside steps.
    monkeypatch.setattr(stopping, "time", type("Clock", (), {"monotonic": lambda: next(ticks)}))
    for limit in range(3, 10**6, 17):
        run = make(restart="r.json")
        run._deadline = next(ticks) + limit
        run.run(steps - run.nsteps)
        if not run.timed_out:
            break
        last = run
    assert limit > 3 and runs.ended(run, steps) == whole
    last._deadline = float("inf")
    assert runs.ended(last, steps) == whole  # the same object goes on just as well


@pytest.mark.slow
def test_a_chain_of_jobs_ends_as_one(capsys):
    fit, calls = [*FIT, "--folds", "2", "--starts", "2", "--iterations", "2"], 0
    while (status := main([*fit, "--resume", "--time-limit", "0"])) == 75:
        calls += 1
    assert status == 0 and calls > 4 and "--resume goes on" in capsys.readouterr().err
    chained = Path("ase-pso-fit/potential.json").read_text()
    seed = str(json.loads(chained)["provenance"]["seed"])
    assert main([*fit, "--seed", seed, "--out", "whole"]) == 0
    assert Path("whole/potential.json").read_text() == chained


@pytest.mark.slow
def test_the_checkpoint_of_another_run_is_refused_or_kept(capsys):
    assert main([*FIT, "--time-limit", "0"]) == 75
    stored = Path("ase-pso-fit/fit-restart.json").read_text()
    write("other.xyz", runs.read(FIT[1], "1:"))
    for arguments, what in (
        (["fit", "other.xyz", *FIT[2:]], "data set"),
        ([*FIT[:3], "lennard-jones"], "model"),
        ([*FIT, "--seed", "5"], "seed"),
    ):
        assert main([*arguments, "--resume"]) == 2
        assert f"fit-restart.json: written for another {what}" in capsys.readouterr().err
    assert main(FIT) == main(FIT) == 0
    assert [path.read_text() for path in Path("ase-pso-fit").glob("*restart.?.json")] == [stored]

    hop = ["hop", "Cu6", "--potential", "sutton-chen-copper", "--temperature", "300", "--resume"]
    assert main([*hop, "--time-limit", "0"]) == 75
    assert main([*hop, "--walkers", "2"]) == 2
    assert "restart.json: written for another number of walkers" in capsys.readouterr().err


@pytest.mark.slow
def test_sigterm_stores_the_last_step_of_a_script():
    code = f"""
import os, signal
from ase_pso import *
objective = Objective(models.morse("Ar"), read_references({FIT[1]!r}))
fit = ParticleSwarm(objective, restart="r.json", checkpoint_every=3600)
fit.attach(os.kill, -3, os.getpid(), signal.SIGTERM)
fit.run()
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGTERM
    assert json.loads(Path("r.json").read_text())["steps"] == 3


def test_a_run_gives_the_signals_back():
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    objective = runs.two_frames()
    both = [ParticleSwarm(objective, logfile=None, starts=n).irun() for n in (1, 2)]
    assert [next(run) for run in both] == [False, False]
    assert all(list(run) for run in both)  # the first to start is the first to end
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == before


@pytest.mark.slow
def test_a_full_disk_keeps_the_last_checkpoint():
    """A limit on the size of files makes the real writes fail half-way, as a full disk does."""
    pytest.importorskip("resource")
    hop = ["hop", "Cu20", "--potential", "sutton-chen-copper", "--temperature", "300", "--seed=1"]
    assert main([*hop, "--steps", "5"]) == 0
    code = f"""
import resource, sys
from ase_pso.cli.main import main
resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))
sys.exit(main({[*hop, "--steps", "400", "--checkpoint-every", "0"]}))
"""
    job = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert job.returncode == 2 and job.stderr.endswith("restart.json: File too large\n")
    assert 5 < json.loads(Path("ase-pso-hop/restart.json").read_text())["steps"] < 400
    assert not list(Path("ase-pso-hop").glob(".*"))
    assert main([*hop, "--steps", "400"]) == main([*hop, "--steps", "400", "--out", "whole"]) == 0
    assert Path("ase-pso-hop/minima.xyz").read_text() == Path("whole/minima.xyz").read_text()
