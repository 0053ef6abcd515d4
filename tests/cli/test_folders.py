"""Runs that meet in one folder."""

import subprocess
import sys
from pathlib import Path

import pytest
from ase.calculators.emt import EMT
from ase.io import write
from systems import crystal, labelled

from ase_pso.cli.main import main
from ase_pso.errors import InputError

HOP = ["hop", "Cu7", "--potential=sutton-chen-copper", "--temperature=300", "--out=out"]
OTHERS = [
    [*HOP, "--steps=5", "--fresh"],
    ["fit", "Cu.xyz", "--model=morse", "--out=out"],
    ["refine", "absent.toml", "--out=out"],
    ["learn", "Cu4", "--calculator=emt", "--model=morse", "--temperature=300", "--out=./out/"],
    ["validate", "sutton-chen-copper", "--out=out"],
    ["export", "sutton-chen-copper", "--to=csv", "--out=out"],
    ["demo", "--out=out"],
]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_a_second_run_is_refused_until_the_first_is_killed(capsys):
    write("Cu.xyz", labelled([crystal(seed=k) for k in range(3)], EMT()))
    command = [sys.executable, "-m", "ase_pso", *HOP, "--steps=100000000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as first:
        try:
            assert first.stdout.readline().startswith("Searching")
            for other in OTHERS:
                assert main(other) == 2
                assert "another run of ase-pso is using this folder" in capsys.readouterr().err
            assert first.poll() is None
        finally:
            first.kill()
    assert main(OTHERS[0]) == 0
    assert not list(Path("out").glob(".*lock"))


def test_a_resume_that_fails_keeps_the_pictures(monkeypatch):
    assert main([*HOP, "--steps=5"]) == 0
    before = {path: path.read_bytes() for path in Path("out").glob("minima.*")}

    def fail(*arguments):
        raise InputError("the disk has gone")

    monkeypatch.setattr("ase_pso.hopping.replicas.Replicas.attempt", fail)
    assert main([*HOP, "--steps=10"]) == 2
    assert len(before) == 3 and all(path.read_bytes() == old for path, old in before.items())
