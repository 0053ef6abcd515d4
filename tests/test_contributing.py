"""The form, the move, the optimizer and the term of docs/contributing.md do what the page says."""

import contextlib
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.fd import calculate_numerical_forces

from ase_pso import (
    Embedding,
    FreeEnergyBasinHopping,
    InputError,
    Model,
    Optimizer,
    Pair,
    export_lammps,
    random_cluster,
    read_potential,
    write_report,
)

PAGE = Path(__file__).parent.parent / "docs" / "contributing.md"


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """The names that the page's code defines, and the folder that it ran in."""
    names = {"folder": tmp_path_factory.mktemp("page")}
    with contextlib.chdir(names["folder"]):
        for code in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
            exec(code, names)
    return SimpleNamespace(**names)


@pytest.mark.slow
def test_the_form_is_fitted_and_gives_forces(page):
    potential = page.swarm.potential
    assert page.swarm.converged() and potential.provenance["training_errors"]["force_rmse"] < 0.1
    depth, a, re = (potential.values[name] for name in ("D", "a", "re"))
    dimer = Atoms("Cu2", [(0, 0, 0), (0, 0, 2.4)], calculator=page.calculator)
    expected = -depth * (1 + a * (2.4 - re)) * np.exp(-a * (2.4 - re))
    assert dimer.get_potential_energy() == pytest.approx(expected + 2 * potential.offsets["Cu"])
    assert dimer.get_forces() == pytest.approx(calculate_numerical_forces(dimer, 1e-5), abs=1e-6)


def test_the_move_finds_minima(page):
    assert page.search.minima[0].point_group == "Ih"
    start = random_cluster("Cu13", page.calculator, rng=2)
    alone = FreeEnergyBasinHopping(start, 300, moves=[page.Stretch()], rng=1, logfile=None)
    alone.run(100)
    assert len(alone.minima) > 3


def test_the_optimizer_meets_the_swarm(page):
    evolution = page.evolution
    assert evolution.loss == pytest.approx(page.swarm.loss, rel=1e-4)
    assert evolution.verdict == "2 of 2 starts reached the best loss"
    stored = read_potential(page.folder / "Cu.json")
    assert stored.values == pytest.approx(page.swarm.potential.values, rel=0.01)
    assert stored.standard_errors.keys() == {"D", "a", "re"}
    assert evolution.verdict in (page.folder / "evolution.log").read_text()


def test_the_optimizer_resumes_as_if_unbroken(page):
    whole = page.DifferentialEvolution(page.objective, rng=1, logfile=None)
    whole.run()
    assert whole.nsteps == 120 and whole.potential.to_json() == page.evolution.potential.to_json()


def test_its_report_names_it_and_cites_no_swarm(page, tmp_path):
    write_report(page.evolution, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "DifferentialEvolution (rand/1/bin) searched" in text and "Bhandari" not in text


def test_the_base_class_has_nothing_to_run(page):
    with pytest.raises(InputError, match="Optimizer has no algorithms"):
        Optimizer(page.objective)


def test_the_new_kind_of_term_is_guptas_everywhere(page, tmp_path):
    potential = read_potential(page.folder / "second-moment.json")
    assert page.fit.loss < page.swarm.loss / 2  # EMT is no pair potential
    by_hand = Model(
        [
            Pair(("Cu", "Cu"), page.term.repulsion, 6.0),
            Embedding("Cu", "-sqrt(rho)", {"Cu": f"({page.term.hopping})**2"}, 6.0),
        ],
        potential.parameters.values(),
    )
    forces = potential.calculator().get_forces(page.frames[0])
    assert forces == pytest.approx(by_hand.calculator().get_forces(page.frames[0]))
    start = random_cluster("Cu13", potential.calculator(warn=False), rng=1)
    search = FreeEnergyBasinHopping(start, 300, rng=1, logfile=None)
    search.run(50)
    assert search.minima[0].point_group == "Ih"
    export_lammps(potential, tmp_path)
    exported = read_potential(tmp_path / "potential.lmp").calculator()
    assert exported.get_forces(page.frames[0]) == pytest.approx(forces, abs=1e-4)
