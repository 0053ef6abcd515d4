import signal
import subprocess
import sys
from pathlib import Path

import pytest
from ase.build import bulk
from ase.cluster import Icosahedron
from ase.io import read
from matplotlib.image import imread
from systems import SAMPLES

from ase_pso import models, read_minima
from ase_pso.cli.main import main

COPPER = ["--potential", "sutton-chen-copper", "--temperature", "300"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_from_a_formula(capsys):
    assert main(["hop", "Cu13", *COPPER, "--steps", "100", "--seed", "1"]) == 0
    frames = read("ase-pso-hop/minima.xyz", ":")
    free = [atoms.info["harmonic_free_energy"] for atoms in frames]
    assert len(frames) > 3 and free == sorted(free)
    assert sum(atoms.info["occupation"] for atoms in frames) == pytest.approx(1)
    best, calculator = frames[0], models.published("sutton-chen-copper").calculator()
    assert (best.info["point_group"], best.info["point_group_order"]) == ("Ih", 120)
    assert best.get_potential_energy() == pytest.approx(calculator.get_potential_energy(best))
    assert 3 < best.info["mean_frequency"] < 6
    assert f"{best.get_potential_energy():.6f}  Ih" in capsys.readouterr().out
    assert imread("ase-pso-hop/minima.png").std() > 0.05


def test_from_a_file_with_emt():
    Icosahedron("Au", 2).write("start.traj")
    assert main(["hop", "start.traj", "--calculator", "emt", "--temperature=0", "--steps=2"]) == 0
    assert read_minima("ase-pso-hop/minima.xyz")[0].point_group == "Ih"


def test_waters_get_tip4p(capsys):
    potential = str(SAMPLES / "potential-v1-iodide.json")
    assert main(["hop", "I⁻(H₂O)₃", "--potential", potential, "--temperature=50", "--seed=1"]) == 0
    assert "adding TIP4P" in capsys.readouterr().err
    best = read_minima("ase-pso-hop/minima.xyz")[0]
    assert (best.point_group, best.modes) == ("C3", 15)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_search_goes_on_as_if_unbroken(stop):
    hop = ["hop", "Cu24", *COPPER, "--seed", "3", "--max-minima", "20"]
    endless = [sys.executable, "-m", "ase_pso", *hop, "--steps", "100000000"]
    with subprocess.Popen(
        endless, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        logged = (line for line in run.stdout if line.startswith("FEBH:"))
        next(line for line in logged if int(line.split()[1]) > 2)
        run.send_signal(stop)
        assert "Traceback" not in run.communicate(timeout=200)[1]
    assert run.returncode == (130 if stop == signal.SIGINT else -stop)
    assert read_minima("ase-pso-hop/minima.xyz") and Path("ase-pso-hop/restart.json").exists()
    assert main([*hop, "--steps", "500"]) == main([*hop, "--steps", "500", "--out", "whole"]) == 0
    assert Path("ase-pso-hop/minima.xyz").read_text() == Path("whole/minima.xyz").read_text()


@pytest.mark.slow
def test_only_the_same_command_goes_on(capsys):
    hop, restart = ["hop", "Cu6", *COPPER, "--steps", "5"], Path("ase-pso-hop/restart.json")
    assert main(hop) == main([*hop, "--steps", "9"]) == 0
    assert "holds 5 steps. Going on" in capsys.readouterr().err
    older = restart.read_text()
    assert main([*hop, "--temperature", "10"]) == 0
    assert "had another temperature" in capsys.readouterr().err
    assert restart.with_suffix(".1.json").read_text() == older != restart.read_text()
    restart.write_text(older[:100])
    assert main(hop) == 2 and "--fresh" in capsys.readouterr().err
    assert main([*hop, "--fresh"]) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.xyz", *COPPER], "missing.xyz: No such file"),
        (["bulk.xyz", *COPPER], "bulk.xyz: the atoms are a cluster in a periodic box"),
        (["cu13", *COPPER], "not a formula"),
        (["Qq13", *COPPER], "unknown element 'Qq'"),
        (["Cu0", *COPPER], "no atoms"),
        (["Cu99999999", *COPPER], "at most 3000"),
        (["Cu3Ag3", *COPPER], "no terms for Ag"),
        (["Cu3", *COPPER, "--temperature", "-1"], "must not be negative"),
        (["Cu3", *COPPER, "--steps", "0"], "--steps"),
        (["Cu3", *COPPER, "--steps", "5", "--budget", "9"], "not allowed with"),
        (["Cu3", *COPPER, "--mobile", "1-x"], "not a list of atoms"),
        (["Cu3", *COPPER, "--anharmonic", "--pressure", "0"], "with a variable cell"),
        (["Cu3", "--temperature", "1"], "--potential --calculator"),
        (["Cu3", "--calculator", "emp", "--temperature", "1"], "did you mean 'emt'"),
        (["Ar3", "--calculator", "emt", "--temperature", "1"], "No EMT-potential for Ar"),
        (["I2(H2O)2", "--potential", "iodide-water", "--temperature", "1"], "between I and I"),
        (["IH4O2", "--potential", "iodide-water", "--temperature", "1"], "in brackets"),
    ],
)
def test_bad_input(arguments, message, capsys):
    bulk("Cu", a=30).write("bulk.xyz")
    assert main(["hop", *arguments]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not Path("ase-pso-hop/minima.xyz").exists()
