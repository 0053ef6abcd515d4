import contextlib
import copy
import json
import os
import pty
import signal
import subprocess
import sys
import termios

import pytest
from matplotlib.image import imread
from systems import KCAL, SAMPLES

from ase_pso import evaluate, models, read_minima, read_potential, read_references
from ase_pso.cli.main import main
from ase_pso.models.catalogue import MODELS
from ase_pso.models.literature import SETS
from ase_pso.references.comparison import Comparison
from ase_pso.references.frames import as_references

ARGON = str(SAMPLES / "argon.xyz")
FIT = ["fit", ARGON, "--model", "lennard-jones"]
COMMAND = [sys.executable, "-m", "ase_pso"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_fit_then_evaluate(public_data, copper, tmp_path, capsys):
    data = str(public_data / "dft-crystals" / "Cu.xyz")
    assert main(["fit", data, "--model", "sutton-chen", "--test", data, "--out", "a/b"]) == 0
    shown = capsys.readouterr().out
    assert "12.44   12.44  meV/atom" in shown and "starts agree" in shown and "\r" not in shown
    potential = read_potential("a/b/potential.json")
    assert potential.provenance["loss"] <= 3.94 and potential.provenance["data_files"] == ["Cu.xyz"]
    for picture in ("parity.png", "functions.png"):
        assert imread(tmp_path / "a" / "b" / picture).std() > 0.05

    assert main(["evaluate", "a/b/potential.json", data, "--json"]) == 0
    errors = json.loads(capsys.readouterr().out)
    assert errors == evaluate(potential, copper) == potential.provenance["test_errors"]
    assert (errors["energy_rmse"], errors["force_rmse"]) == pytest.approx((0.01244, 0.1546), 1e-3)


def test_a_fit_with_no_report_leaves_no_older_one(tmp_path):
    assert main(FIT) == 0 and (tmp_path / "ase-pso-fit/report.html").exists()
    assert main([*FIT, "--no-report"]) == 0
    assert sorted(os.listdir("ase-pso-fit")) == ["fit-restart.json", "job.toml", "potential.json"]


def test_a_folder_stands_for_its_potential_and_a_slip_gets_a_hint(capsys):
    assert main([*FIT, "--no-report", "--ensemble", "0", "--out", "argon"]) == 0
    assert main(["evaluate", "argon", ARGON]) == 0
    assert main(["fit", ARGON, "--modle=morse"]) == 2
    assert "did you mean --model? (see ase-pso fit --help)" in capsys.readouterr().err


def test_errors_by_type_are_those_of_its_frames(copper):
    frames, potential = copy.deepcopy(copper), models.published("sutton-chen-copper")
    del frames[0].calc.results["energy"], frames[5].calc.results["forces"]
    by_type = Comparison(potential, as_references(frames)).errors_by_type()
    assert len(by_type) == 4
    for name, errors in by_type.items():
        own = [atoms for atoms in frames if atoms.info["config_type"] == name]
        assert errors == pytest.approx(evaluate(potential, own))


@pytest.mark.slow
def test_demo(capsys):
    assert main(["demo"]) == 0
    provenance = read_potential("ase-pso-demo/potential.json").provenance
    rmse = provenance["test_errors"]["total_energy_rmse"] / KCAL
    assert rmse < 0.12 and f"{rmse:.2f} kcal/mol, and 0." in capsys.readouterr().out
    assert read_minima("ase-pso-demo/minima.xyz")[0].point_group == "C4"


def test_the_demos_data_agree_with_the_papers(iodide):
    """Two DFT codes and basis sets: a fit to ours should predict the published wells."""
    wells = [atoms for atoms in iodide if atoms.get_potential_energy() < 0]
    potential = read_potential(SAMPLES / "potential-v1-iodide.json")
    assert evaluate(potential, wells)["total_energy_rmse"] / KCAL < 0.6


@pytest.mark.slow
def test_options_reach_the_model(capsys):
    options = (
        "--model sutton-chen --cutoff 9 --fix epsilon=0.01 --free a --tie n=2*m --integer m "
        "--range m=4:8 --bounds C=:50 --constraint a>=3 --no-offsets --scale energy=0.001 "
        "--starts 5 --seed 3 --threads 1"
    )
    assert main(["fit", ARGON, *options.split()]) == 0
    potential = read_potential("ase-pso-fit/potential.json")
    values, provenance = potential.values, potential.provenance
    assert values["epsilon"] == 0.01 and values["n"] == 2 * values["m"] == 2 * round(values["m"])
    assert values["C"] <= 50 and 3 <= values["a"] != 5.26 and not potential.offsets
    assert (provenance["starts"], provenance["seed"], provenance["scales"]["energy"]) == (
        5,
        3,
        1e-3,
    )
    assert "tapered from 8 to 9 Å" in capsys.readouterr().out


@pytest.mark.parametrize("name", [None, *MODELS, *SETS])
def test_models(name, capsys):
    assert main(["models", *filter(None, [name])]) == 0
    shown = capsys.readouterr().out
    assert "Parameter" in shown if name else all(known in shown for known in [*MODELS, *SETS])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["fit", "none.xyz", "--model", "morse"], "none.xyz: No such file"),
        (["fit", ARGON, "--model", "sutton_chen"], "did you mean 'sutton-chen'"),
        (["fit", ARGON, "--model", "ion-water", "--test", "cu.xyz"], "no terms for Cu"),
        ([*FIT, "--test", "cu.xyz"], "cu.xyz: frame 0 (line 1): the potential has no terms for Cu"),
        ([*FIT, "--fix", "sigam=1"], "did you mean 'sigma'"),
        ([*FIT, "--fix", "sigma"], "NAME="),
        ([*FIT, "--bounds", "sigma=4:3"], "reversed"),
        ([*FIT, "--tie", "sigma=exit()"], "unknown function"),
        ([*FIT, "--targets", "forces"], "has no forces"),
        ([*FIT, "--cutoff", "-1"], "positive"),
        ([*FIT, "--seed", "-1"], "seed"),
        ([*FIT, "--out", "cu.xyz"], "it is a file"),
        (["evaluate", "cu.xyz", ARGON], "cu.xyz: neither a potential.json nor"),
        (["evaluate", "sutton-chen-copper", ARGON], "no terms for Ar"),
        (["models", "mors"], "did you mean 'morse'"),
    ],
)
def test_bad_input_gets_one_line(arguments, cause, tmp_path, capsys):
    (tmp_path / "cu.xyz").write_text("1\nenergy=1\nCu 0 0 0\n")
    assert main(arguments) == 2
    *warnings, line = capsys.readouterr().err.splitlines()
    assert cause in line and all(other.startswith(("warning", "Compiling")) for other in warnings)
    assert [path.name for path in tmp_path.iterdir()] == ["cu.xyz"]


@pytest.mark.parametrize("module", ["argparse", "logging", "numpy"])
def test_an_interrupt_during_the_imports_gets_one_line(module):
    code = f"""
import sys
class Keyboard:
    def find_spec(name, *_):
        if name == {module!r}:
            raise KeyboardInterrupt
sys.meta_path.insert(0, Keyboard)
from ase_pso.cli.main import main
sys.exit(main(["models"]))
"""
    job = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (job.returncode, job.stderr) == (130, "ase-pso: interrupted\n")


def test_one_of_a_kind_is_singular(tmp_path, capsys):
    (tmp_path / "one.xyz").write_text("1\nenergy=1\nCu 0 0 0\n")
    assert main(["inspect", "one.xyz"]) == 0
    hop = ["hop", "Cu2", "--potential", "sutton-chen-copper", "--temperature", "0", "--steps", "1"]
    assert main(hop) == 0
    shown = capsys.readouterr().out
    assert "Read 1 frame of 1 atom (Cu)" in shown and "energy in 1 frame:" in shown
    assert "for 1 step," in shown and "Kept 1 minimum of 1 step (" in shown


def test_too_few_data_warn(tmp_path, capsys):
    (tmp_path / "two.xyz").write_text(
        "".join(f"2\nenergy={-r}\nAr 0 0 0\nAr 0 0 {r}\n" for r in (3, 4))
    )
    assert main(["fit", "two.xyz", "--model", "morse"]) == 0
    assert "warning: fewer data (2) than parameters (4" in capsys.readouterr().err


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_keeps_the_best_so_far(stop):
    endless = [*COMMAND, *FIT, "--starts", "1000000"]
    with subprocess.Popen(
        endless, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        next(line for line in run.stdout if line.startswith("ParticleSwarm:"))
        run.send_signal(stop)
        _, messages = run.communicate(timeout=200)
    assert run.returncode == 130 and "Traceback" not in messages
    potential = read_potential("ase-pso-fit/potential.json")
    assert potential.provenance["converged"] is False
    assert evaluate(potential, read_references(ARGON))["energy_rmse"] < 0.01


@pytest.mark.slow
def test_a_terminal_gets_a_bar_and_no_log():
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    shown = b""
    with subprocess.Popen([*COMMAND, *FIT], stdout=theirs, stderr=theirs) as run:
        os.close(theirs)
        with contextlib.suppress(OSError):  # how Linux reports the end of a terminal
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert run.returncode == 0 and b"%|" in shown and b"ParticleSwarm:" not in shown
