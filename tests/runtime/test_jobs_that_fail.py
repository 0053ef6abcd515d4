"""What a job of several processes prints and writes, and how it ends when one of them fails."""

import os
import shutil
import subprocess
import sys
import textwrap

import pytest
from systems import SAMPLES

from ase_pso import read_minima, read_potential
from ase_pso.cli.main import main

FIT = ["fit", str(SAMPLES / "argon.xyz"), "--model", "lennard-jones"]
HOP = ["hop", "Cu9", "--potential", "sutton-chen-copper", "--temperature", "300,600"]
SCRIPT = f"""
import os, sys, time
from ase_pso import *
rank = int(os.environ.get("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"])
frames, model = read_references({FIT[1]!r}), models.lennard_jones("Ar")
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, **environment):
    # The limit is far below the hour for which the healthy ranks of some tests would sleep.
    return subprocess.run(
        command, capture_output=True, text=True, timeout=300, env=os.environ | environment
    )


@pytest.fixture
def script(mpiexec):
    return lambda ranks, code: run(mpiexec(ranks, "-c", SCRIPT + textwrap.dedent(code)))


@pytest.mark.slow
def test_commands_print_and_write_once(mpiexec, tmp_path):
    job = run(mpiexec(2, "-m", "ase_pso", *FIT, "--folds", "2", "--spread", "frames"))
    assert job.returncode == 0 and job.stdout.count("Wrote") == job.stdout.count("Fitting") == 1
    assert "2 ranks share the frames" in job.stdout
    hop = [*HOP, "--steps", "150", "--seed", "1"]
    job = run(mpiexec(3, "-m", "ase_pso", *hop))
    assert job.returncode == 0 and job.stdout.count("Wrote") == 1
    assert job.stderr.count("1 of 3 ranks have no walker") == 1
    assert main([*hop, "--out", "alone"]) == 0 and len(read_minima("alone/minima.xyz")) > 3
    texts = [(tmp_path / name / "minima.xyz").read_text() for name in ("alone", "ase-pso-hop")]
    assert texts[0] == texts[1]


@pytest.mark.slow
def test_a_script_needs_no_change(script, tmp_path):
    job = script(
        2,
        """
        with ParticleSwarm(Objective(model, frames), trajectory="fit.traj") as fit:
            fit.run()
        fit.potential.write("Ar.json")
        assert read_potential("Ar.json").provenance["seed"] == fit.seed
        if rank == 1:  # what follows a run needs no other rank
            assert fit.objective(fit.potential.values) >= 0 and fit.remarks() == {}
        start = random_cluster("Ar6", fit.potential.calculator())
        FreeEnergyBasinHopping(start, 10, walkers=2, trajectory="hops.traj").run(20)
        """,
    )
    assert job.returncode == 0, job.stderr
    assert job.stdout.count("independent starts agree") == 1 and job.stdout.count("Group") == 1
    assert {path.name for path in tmp_path.iterdir()} == {"Ar.json", "fit.traj", "hops.traj"}


@pytest.mark.slow
def test_each_communicator_has_a_fit_of_its_own(script):
    job = script(
        3,
        """
        from mpi4py import MPI
        group = MPI.COMM_WORLD.Split(min(rank, 1))
        objective = Objective(model, frames[min(rank, 1) :])
        fit = ParticleSwarm(objective, comm=group, rng=min(rank, 1), restart=f"{min(rank, 1)}.r")
        fit.run()
        fit.potential.write(f"{min(rank, 1)}.json")
        """,
    )
    assert job.returncode == 0, job.stderr
    assert job.stdout.count("independent starts agree") == 2 and os.path.exists("1.r")
    assert [read_potential(f"{k}.json").provenance["seed"] for k in (0, 1)] == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "message"),
    [
        (
            """
            fit = ParticleSwarm(Objective(model, frames))
            fit.attach(lambda: 1 / 0 if rank else time.sleep(3600))
            fit.run()
            """,
            "ZeroDivisionError",
        ),
        ("read_references('lost.xyz') if rank == 2 else time.sleep(3600)", "lost.xyz: No such"),
        ("ParticleSwarm(Objective(model, frames[rank // 2 :]))", "rank 2 has another data set"),
        (
            """
            fit = ParticleSwarm(Objective(model, frames))
            sys.exit() if rank == 1 else fit.run()
            """,
            "rank 1 has ended while others need it",
        ),
        (
            """
            from ase_pso.runtime.ranks import np, ranks_of
            ranks_of(None).merged(np.zeros(4 + rank // 2))
            """,
            "no longer doing the same calculation",
        ),
    ],
    ids=["exception", "before MPI", "other data", "exit", "out of step"],
)
def test_a_failure_ends_the_job_with_one_message(script, code, message):
    job = script(3, code)
    assert job.returncode and job.stderr.count("Traceback") == 1 and message in job.stderr


@pytest.mark.slow
def test_bad_input_on_one_rank_or_on_all(mpiexec, tmp_path):
    job = run(mpiexec(3, "-m", "ase_pso", "fit", "lost.xyz", "--model", "morse"))
    assert job.returncode == 2 and job.stderr.count("\n") == 1 and "lost.xyz" in job.stderr
    # As on a node that lacks the file.
    shutil.copy(FIT[1], "here.xyz")
    (tmp_path / "empty").mkdir()
    first = mpiexec(1, "-m", "ase_pso", "fit", "here.xyz", "--model", "morse")
    job = run([*first, ":", "-wdir", str(tmp_path / "empty"), *first[1:]])
    assert job.returncode == 2
    assert job.stderr == "ase-pso: rank 1: error: here.xyz: No such file or directory\n"


def test_without_mpi4py(mpiexec, tmp_path):
    hidden = "import sys; sys.modules['mpi4py'] = None; from ase_pso.cli.main import main"
    job = run(mpiexec(2, "-c", f"{hidden}; sys.exit(main({FIT}))"))
    assert job.returncode and job.stderr.count("\n") == 1 and "pip install mpi4py" in job.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"},  # srun without an MPI plugin
        {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0", "PMIX_RANK": "0"},
    ],
)
def test_under_the_launcher_of_another_mpi(mpiexec, tmp_path, variables):
    job = run([sys.executable, "-m", "ase_pso", *FIT], **variables)
    assert job.returncode == 2 and "is not the launcher's" in job.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_ranks_compile_into_one_cold_cache(mpiexec, tmp_path):
    code = """
from ase_pso import Objective, models, read_references
from ase_pso.potential.formulas import forms
from ase_pso.kernels.jacobian.columns import add_pairs
import sys
loss = Objective(models.morse("Ar"), read_references(sys.argv[1]))([0.01, 1.5, 3.8])
form_misses = sum(not form.cache_hits for form in forms._loaded.values())
sys.stdout.write(f"{loss!r} {len(add_pairs.stats.cache_misses)} {form_misses}\\n")
"""
    job = run(mpiexec(3, "-c", code, FIT[1]), ASE_PSO_CACHE=str(tmp_path))
    losses, kernels, forms = zip(*map(str.split, job.stdout.splitlines()), strict=True)
    assert len(losses) == 3 and len(set(losses)) == 1
    assert job.stderr.count("Compiling the kernels for fitting") == 1
    assert sorted(kernels) == sorted(forms) == ["0", "0", "1"]  # one compiled, and two loaded
