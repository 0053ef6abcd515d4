"""The experiments of the JavaGenes paper, and silicon from DFT."""

import numpy as np
import pytest
from matscipy.calculators.manybody import Manybody
from matscipy.calculators.manybody.explicit_forms.stillinger_weber import (
    Stillinger_Weber_PRB_31_5262_Si as PUBLISHED,
)
from matscipy.calculators.manybody.explicit_forms.stillinger_weber import StillingerWeber
from systems import TABLE, labelled, searched

from ase_pso import (
    GeneticAlgorithm,
    Objective,
    ParticleSwarm,
    cross_validate,
    evaluate,
    models,
    random_cluster,
    read_references,
)

pytestmark = pytest.mark.filterwarnings("ignore::ase_pso.FitWarning")
OTHER = {"sigma": 1.45, "a": 1.65, "A": 11.0, "B": 0.8, "p": 5.1, "lambda1": 33.0, "gamma": 0.9}


def clusters(hidden):
    calculator, rng = Manybody(**StillingerWeber(hidden)), np.random.default_rng(0)
    scale, structures = hidden["sigma"] / 2.0951, []
    ours = models.published("stillinger-weber-silicon").calculator()
    for k in range(100):
        atoms = random_cluster(f"Si{2 + k % 5}", ours, rng)
        atoms.positions = scale * (atoms.positions + rng.normal(0, 0.15, (len(atoms), 3)))
        atoms.center(vacuum=5)
        structures.append(atoms)
    return labelled(structures, calculator)


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [PUBLISHED, PUBLISHED | OTHER | {"costheta0": 0.1}])
@pytest.mark.parametrize("optimizer", [ParticleSwarm, GeneticAlgorithm])
def test_recovery_from_the_energies_of_small_clusters(hidden, optimizer):
    objective = Objective(models.stillinger_weber("Si"), clusters(hidden))
    expected = {name: hidden[name] for name in ("sigma", "a", "A", "B", "p", "gamma")}
    expected |= {"lam": hidden["lambda1"], "cos_theta0": -hidden["costheta0"]}
    for seed in range(3):
        fit = optimizer(objective, rng=seed, logfile=None)
        assert fit.run()
        assert {name: fit.potential.values[name] for name in expected} == pytest.approx(
            expected, 1e-4
        )


@pytest.mark.slow
def test_the_published_genetic_algorithm_gains_slowly_and_restarts_exactly(tmp_path):
    objective = Objective(models.stillinger_weber("Si"), clusters(PUBLISHED)[:25])
    options = {"algorithm": "javagenes", "starts": 4, "iterations": 1, "rng": 1, "logfile": None}
    whole = GeneticAlgorithm(objective, **options)
    whole.run(1)
    founders = whole.loss
    assert whole.run() and 1e-3 < whole.loss < 0.7 * founders
    GeneticAlgorithm(objective, restart=tmp_path / "r.json", **options).run(7)
    resumed = GeneticAlgorithm(objective, restart=tmp_path / "r.json", **options)
    assert resumed.nsteps == 7 and resumed.run() and resumed.loss == whole.loss


@pytest.mark.slow
def test_silicon_from_dft(public_data):
    training, test = (
        read_references(public_data / f"dft-crystals/Si_{n}.xyz") for n in ("train", "test")
    )
    published = evaluate(models.published("stillinger-weber-silicon"), test)
    assert published["force_rmse"] == pytest.approx(1.54, abs=0.01)
    fit = ParticleSwarm(Objective(models.stillinger_weber("Si"), training), rng=1, logfile=None)
    assert fit.run() and fit.loss <= 10.5
    errors = evaluate(fit.potential, test)
    assert (errors["energy_rmse"], errors["force_rmse"]) == pytest.approx((0.0257, 0.265), rel=0.01)


@pytest.mark.slow
def test_a_spline_eam_beats_sutton_chen_on_unseen_frames_and_has_no_hole(copper):
    spline, plain = (
        Objective(build("Cu"), copper) for build in (models.spline_eam, models.sutton_chen)
    )
    ours, theirs = cross_validate(spline, 3), cross_validate(plain, 3)
    assert all(ours[key] < 0.7 * theirs[key] for key in ("energy_rmse", "force_rmse"))
    fit = ParticleSwarm(spline, rng=1, logfile=None)
    fit.run()
    atoms, energies = copper[0][:2], []
    atoms.pbc, atoms.calc = False, fit.potential.calculator()
    for r in np.linspace(0.3, 2.0, 35):
        atoms.set_distance(0, 1, r)
        energies.append(atoms.get_potential_energy())
    assert (np.diff(energies) < 0).all()


@pytest.mark.slow
def test_angular_terms_and_flexible_molecules_hop():
    silicon = models.published("stillinger-weber-silicon").calculator()
    # Stillinger and Weber's pentamer is a flat ring, whose angles of 108° cost next to nothing.
    best = searched(random_cluster("Si5", silicon, 0), 0, 200).best
    assert (best.point_group, best.energy) == ("D5h", pytest.approx(-5 * 2.1683, abs=0.01))
    search = searched(random_cluster("(H2O)3", TABLE["flexible water"][0].calculator(), 0), 50, 40)
    assert search.best.modes == 21 and abs(search.atoms.get_forces()).max() < 1e-5
