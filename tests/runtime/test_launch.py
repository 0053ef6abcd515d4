"""Reading the launcher, and sharing out cores and frames."""

import argparse

import numpy as np
import pytest
import runs
from hypothesis import given
from hypothesis import strategies as st

from ase_pso import InputError, ParticleSwarm, models
from ase_pso.cli.options import duration
from ase_pso.fitting.jacobian import shards
from ase_pso.references.frames import as_references
from ase_pso.runtime import threads
from ase_pso.runtime.launch import is_shared, launch
from ase_pso.runtime.ranks import ALONE, Ranks

STEP = {"SLURM_STEP_NUM_TASKS": 11, "SLURM_PROCID": 9, "SLURM_STEP_TASKS_PER_NODE": "4(x2),3"}


@pytest.fixture
def environment(monkeypatch):
    return lambda values: [monkeypatch.setenv(name, str(value)) for name, value in values.items()]


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_NTASKS": 64, "SLURM_PROCID": 0}, (1, 0, 1)),  # the batch script itself
        (STEP, (11, 9, 4)),
        (STEP | {"PMI_SIZE": 11, "PMI_RANK": 9}, (11, 9, 4)),
        (STEP | {"PMI_SIZE": 1, "PMI_RANK": 0, "MPI_LOCALNRANKS": 1}, (1, 0, 1)),
        ({"OMPI_COMM_WORLD_SIZE": 8, "OMPI_COMM_WORLD_RANK": 3}, (8, 3, 8)),
    ],
)
def test_launchers(variables, expected, environment):
    environment(variables)
    assert launch() == expected and is_shared() == (expected[0] > 1)
    environment({"ASE_PSO_MPI": 0})
    assert not is_shared()


def test_threads_never_outnumber_the_cores_of_a_rank(environment, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: set(range(16)))
    environment({"OMP_NUM_THREADS": 32})
    assert threads.thread_count(None) == 32
    environment(STEP)
    assert [threads.thread_count(wanted) for wanted in (None, 99, 3)] == [4, 4, 3]
    assert threads.thread_count(None, neighbours=1) == 16  # it is bound to cores of its own
    assert threads.thread_count(None, neighbours=40) == 1


def test_frames_are_spread_when_memory_is_short(environment, monkeypatch):
    terms, references = models.gupta("Cu").terms, as_references(runs.metal(1, ((5, 5, 5),)) * 400)
    size, ranks = shards.list_size(terms, references)[1], Ranks()
    ranks.size, ranks.gathered = 11, lambda own: [own]
    environment(STEP)
    for memory, expected in ((17 * size, ALONE), (15 * size, ranks), (size / 2, ranks)):
        monkeypatch.setattr(shards, "memory_limit", lambda memory=memory: memory)
        assert shards.choose_shards(terms, references, "auto", ranks) is expected
    with pytest.raises(InputError, match="spread the frames over more nodes"):
        shards.choose_shards(terms, references, "particles", ranks)


@given(st.lists(st.integers(1, 10**6), min_size=1), st.integers(1, 9))
def test_no_hand_is_ahead_by_more_than_a_frame(sizes, hands):
    loads = np.bincount(shards.dealt(sizes, hands), sizes, hands)
    assert np.ptp(loads) <= max(sizes) and loads.sum() == sum(sizes)


@given(st.integers(0, 9), st.integers(0, 23), st.integers(0, 59), st.integers(0, 59))
def test_times(days, hours, minutes, seconds):
    parts = (f"{days}d", f"{hours}h", f"{minutes}m", f"{seconds}")
    assert duration(f"{days}-{hours}:{minutes:02}:{seconds:02}") == sum(map(duration, parts))
    assert duration("1:00:01") == 3601
    with pytest.raises(argparse.ArgumentTypeError):
        duration(f"{hours}:{minutes:02}")  # minutes and seconds to Slurm, but not to a person


def test_comm_must_be_a_communicator():
    with pytest.raises(InputError, match="communicator"):
        ParticleSwarm(runs.two_frames(), comm="world")
