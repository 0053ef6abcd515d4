"""When a search stops, and what it costs until then."""

import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.io import Trajectory, read
from systems import reduced_lj, searched, summary

from ase_pso import FreeEnergyBasinHopping, random_cluster
from ase_pso.cli.main import main


class Counting(EMT):
    calls = 0

    def calculate(self, *arguments):
        self.calls += 1
        super().calculate(*arguments)


def test_a_search_stops_when_its_walks_agree(tmp_path):
    search = searched(reduced_lj(19), 0, 0)
    assert not search.converge(budget=60) and search.nsteps == 60
    assert search.converge() and search.best.energy == pytest.approx(-72.659782)
    evidence, steps = search.evidence, search.nsteps
    assert evidence.walks == 10 and evidence.hits >= 5 and steps < search.budget
    assert (1 - evidence.unseen_share) ** 10 == pytest.approx(0.05)
    assert search.converge() and search.nsteps == steps
    searched(reduced_lj(19), 0, 200, restart=tmp_path / "r.json")
    resumed = searched(reduced_lj(19), 0, 0, restart=tmp_path / "r.json")
    assert resumed.converge() and summary(resumed) == summary(search)


def test_walkers_that_share_a_start_are_one_piece_of_evidence():
    search = searched(reduced_lj(7), 0, 1, walkers=6, patience=5, meet_every=10)
    search.run(9)
    assert search.counts["restarts"] >= 5 and search.evidence.walks <= 1


def test_the_command_stops_by_itself_or_says_that_it_is_unsure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    hop = ["hop", "Cu8", "--potential=sutton-chen-copper", "--temperature=300", "--seed=1"]
    assert main([*hop, "--budget=80"]) == 0
    assert "may well exist. Raise" in capsys.readouterr().out
    assert main([*hop, "--anharmonic=1", "--samples=16"]) == 0
    assert "of 10 independent walks met the best minimum. With 95%" in capsys.readouterr().out
    assert read("ase-pso-hop/minima.xyz", 0).info["anharmonic_error"] > 0


def test_an_outside_calculator_is_spared_and_every_call_is_counted(tmp_path):
    atoms = random_cluster("Cu7Au6", EMT(), 0)
    atoms.calc = Counting()
    search = FreeEnergyBasinHopping(atoms, 300, rng=0, logfile=None)
    with Trajectory(tmp_path / "t.traj", "w", atoms) as trajectory:
        search.attach(trajectory)
        search.run(10)
    assert atoms.calc.calls == search.counts["gradients"] < 750
    frames = read(tmp_path / "t.traj", ":")
    expected = [EMT().get_potential_energy(frame) for frame in frames]
    assert len(frames) == 10 and np.ptp(expected) > 0
    assert [frame.get_potential_energy() for frame in frames] == pytest.approx(expected)
