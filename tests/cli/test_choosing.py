"""The model that ``fit`` takes when none is named."""

import ase.io
import pytest
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from systems import crystal, labelled

from ase_pso.cli.main import main
from ase_pso.io.jobs.choosing import chosen_model
from ase_pso.io.jobs.job import Job


def frames_of(symbols, count, calculator=None):
    structures = [crystal(symbols, 3.7, k, (3, 3, 2)) for k in range(count)]
    return labelled(structures, calculator or LennardJones(rc=3), ("energy", "forces"))


@pytest.mark.parametrize(
    ("symbols", "count", "content", "model", "reason"),
    [
        ("CuAg", 30, {}, "many-body", "1,650 energies and forces"),
        ("Cu", 10, {}, "gupta", "more than 550"),
        ("Ar", 3, {}, "lennard-jones", "more than 3 frames"),
        ("SiC", 30, {"objective": {"targets": "energy"}}, "stillinger-weber", "more than 30 en"),
        (
            "MgO",
            30,
            {"objective": {"loss": "huber"}},
            "born-mayer-huggins+ewald",
            "squared",
        ),
        ("AgAuCuNiPd", 30, {}, "gupta", "at most 4 elements"),
        ("CH", 10, {}, "morse", "roughly"),
    ],
)
def test_the_choice(symbols, count, content, model, reason):
    name, why = chosen_model(Job({"data": [], **content}), frames_of(symbols, count))
    assert name == model and reason in why


def test_an_ion_with_water(iodide):
    assert chosen_model(Job({"data": []}), iodide)[0] == "ion-water-coulomb"


@pytest.mark.slow
def test_the_command_says_why_and_draws_every_curve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("a.xyz", frames_of("Cu", 40, EMT()))
    assert main(["fit", "a.xyz", "--particles=2", "--iterations=1", "--out=."]) == 0
    assert "this fits many-body: it is the most accurate" in capsys.readouterr().out
    assert 'model = "many-body"' in (tmp_path / "job.toml").read_text()
    assert (tmp_path / "angular.png").stat().st_size > 10_000
    assert "angular embeddings" in (tmp_path / "report.html").read_text(encoding="utf-8")
