"""A seed gives one result, whoever does the work and however often it is killed. MPI is real."""

import json
import os
import pickle
import signal
import subprocess
import sys

import pytest
import runs


def results(command, task, path, ranks, threads):
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
    subprocess.run([*command, task, path, str(threads)], check=True, env=environment, timeout=800)
    return [pickle.loads(path.with_suffix(f".{rank}").read_bytes()) for rank in range(ranks)]


@pytest.mark.slow
def test_ranks_and_threads_leave_no_trace(mpiexec, tmp_path):
    (alone,) = results([sys.executable, runs.__file__], "all", tmp_path / "alone", 1, 1)
    (threaded,) = results(mpiexec(1, runs.__file__), "main", tmp_path / "threads", 1, 2)
    assert len(threaded) > len(runs.MAIN) and threaded.items() <= alone.items()
    for ranks, task, names in ((2, "main", runs.MAIN), (3, "all", (*runs.FITS, *runs.SEARCHES))):
        found = results(mpiexec(ranks, runs.__file__), task, tmp_path / f"ranks{ranks}", ranks, 1)
        for name in names:
            assert [own[name] for own in found] == [alone[name]] * ranks, name
        for name in set(runs.SHARDED) & set(names):
            ends, shares = zip(*(own[name, "sharded"] for own in found), strict=True)
            assert ends == (ends[0],) * ranks
            ours, theirs = json.loads(ends[0][0]), json.loads(alone[name][0])
            assert ours["provenance"]["loss"] == pytest.approx(theirs["provenance"]["loss"], 1e-9)
            for key, parameter in theirs["parameters"].items():
                assert ours["parameters"][key]["value"] == pytest.approx(parameter["value"], 1e-5)
            if name == "swarm":
                assert shares == pytest.approx([1 / ranks] * ranks, rel=0.03)
            if name == "one particle":  # of two frames
                assert sum(share > 0 for share in shares) == 2


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("name", ["swarm", "walkers"])
def test_twenty_kills(name, tmp_path):
    subprocess.run([sys.executable, runs.__file__, "kill", name, tmp_path], check=True, timeout=600)
    whole, resumed, reached = pickle.loads((tmp_path / "result").read_bytes())
    assert resumed == whole and len(reached) == 20 and len(set(reached)) > 2
    assert not list(tmp_path.glob(".restart*"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("name", "stops"), [("swarm", (2, 3)), ("walkers", (100, 200))])
def test_a_killed_job_goes_on_with_other_ranks(name, stops, mpiexec, tmp_path):
    for ranks, number, step in zip((2, 3), (signal.SIGKILL, signal.SIGTERM), stops, strict=True):
        environment = os.environ | {"SIGNAL": str(int(number)), "STEP": str(step)}
        command = mpiexec(ranks, runs.__file__, "one", name, tmp_path)
        assert subprocess.run(command, env=environment, timeout=300).returncode
    make, steps = runs.prepared(name)
    resumed = runs.with_files(make, tmp_path)
    assert resumed.nsteps == step and runs.ended(resumed, steps) == runs.ended(make(), steps)
