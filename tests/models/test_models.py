"""Every model fits with no guess: published data, and hidden parameters of other elements."""

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.lj import LennardJones
from ase.calculators.singlepoint import SinglePointCalculator
from systems import KCAL, WATER, cluster, crystal, labelled

from ase_pso import Cutoff, Objective, ParticleSwarm, evaluate, models

pytestmark = pytest.mark.filterwarnings("ignore::ase_pso.FitWarning")


def fit(model, frames, targets=None, seed=0):
    swarm = ParticleSwarm(Objective(model, frames, targets), rng=seed, logfile=None)
    swarm.run()
    return swarm.potential


@pytest.mark.parametrize(
    ("name", "rmse"),
    [("iodide-water", 0.2194), ("iodide-water-short", 0.3745), ("iodide-water-3site", 1.3700)],
)
def test_published_iodide_sets(name, rmse, iodide):
    errors = evaluate(models.published(name), iodide)
    assert errors["total_energy_rmse"] / KCAL == pytest.approx(rmse, abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("model", "limit"), [(models.ion_water, 0.17), (models.ion_water_3site, 1.345)]
)
def test_iodide_beats_the_paper(model, limit, seed, iodide):
    potential = fit(model("I"), iodide, seed=seed)
    assert evaluate(potential, iodide)["total_energy_rmse"] / KCAL <= limit
    values = potential.values
    assert not potential.offsets and values["C_H"] <= 0 <= values["C_O"]
    for site in "HO":
        m, n = values[f"m_{site}"], values[f"n_{site}"]
        assert m.is_integer() and n.is_integer() and n >= m + 3


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("targets", "n", "m", "energy", "force", "loss"),
    [("energy", 8.228, 5.122, 4.845, 0.267, 0.2347), (None, 7.457, 4.609, 12.44, 0.1546, 3.9367)],
)
def test_copper_reaches_the_known_optimum(targets, n, m, energy, force, loss, seed, copper):
    """The values come from an independent fit of the same form."""
    potential = fit(models.sutton_chen("Cu"), copper, targets, seed)
    errors = evaluate(potential, copper)
    found = (potential.values["n"], potential.values["m"], 1000 * errors["energy_rmse"])
    assert found == pytest.approx((n, m, energy), rel=3e-4)
    assert errors["force_rmse"] == pytest.approx(force, rel=2e-3)
    assert potential.provenance["loss"] == pytest.approx(loss, abs=5e-5)


@pytest.mark.parametrize("periodic", [False, True])
def test_argon_from_ases_energies(periodic):
    truth = {"epsilon": 0.0103048, "sigma": 3.41}
    structures = [crystal("Ar", 5.3, k) if periodic else cluster(seed=k) for k in range(20)]
    frames = labelled(structures, LennardJones(rc=10 if periodic else 1e3, **truth))
    model = models.lennard_jones("Ar", cutoff=Cutoff(10, "shift") if periodic else None)
    assert fit(model, frames).values == pytest.approx(truth, rel=1e-8)


HIDDEN = [
    (models.sutton_chen, "Cu", 3.6, {"epsilon": 0.012382, "n": 9, "m": 6, "C": 39.432}),
    (models.sutton_chen, "Ir", 3.8, {"epsilon": 0.0024489, "n": 14, "m": 6, "C": 334.94}),
    (models.sutton_chen, "Al", 4.0, {"epsilon": 0.033147, "n": 7, "m": 6, "C": 16.399}),
    (models.sutton_chen, "Pb", 4.9, {"epsilon": 0.0055765, "n": 10, "m": 7, "C": 45.778}),
    (models.lennard_jones, "He", 1.6, {"epsilon": 1.0, "sigma": 1.0}),
    (models.lennard_jones, "Xe", 6.2, {"epsilon": 0.02, "sigma": 4.0}),
    (models.morse, "K", 6.5, {"D": 0.054, "alpha": 0.5, "re": 6.4}),
    (models.morse, "H", 1.1, {"D": 4.7, "alpha": 1.9, "re": 0.74}),
    (models.morse, "C", 14.0, {"D": 0.3, "alpha": 1.37, "re": 10.0}),
    (models.buckingham, "Ne", 4.4, {"A": 1500.0, "b": 0.21, "C": 5.3}),
    (models.moldy_generic, "Ar", 5.2, {"A": 9e3, "B": 3.6, "C": 2e4, "D": 1, "E": 40, "F": 300}),
]


@pytest.mark.parametrize(("build", "symbol", "a", "truth"), HIDDEN)
def test_hidden_parameters_come_back_from_energies_alone(build, symbol, a, truth):
    model = build(symbol, cutoff=1.7 * a)
    structures = [crystal(symbol, a * (0.9 + 0.01 * k), k) for k in range(24)]
    frames = labelled(structures, model.with_parameters(**truth).calculator(), shift=-1234.5)
    potential = fit(model, frames)
    assert {name: potential.values[name] for name in truth} == pytest.approx(truth, rel=1e-4)
    assert potential.offsets[symbol] == pytest.approx(-1234.5, abs=1e-4)
    assert evaluate(potential, frames)["energy_rmse"] < 1e-8


def test_a_cation_turns_the_signs():
    """The reference is a sodium ion among the charges and oxygen core of a TIP3P-like water."""
    rng = np.random.default_rng(0)
    frames = []
    for _ in range(150):
        direction = rng.normal(size=3)
        ion = direction / np.linalg.norm(direction) * np.exp(rng.uniform(np.log(2.3), np.log(7)))
        r = np.linalg.norm(WATER - ion, axis=1)
        atoms = Atoms("OH2Na", [*WATER, ion])
        energy = 14.4 * np.dot([-0.834, 0.417, 0.417], 1 / r) + 4000 / r[0] ** 12
        atoms.calc = SinglePointCalculator(atoms, energy=energy)
        frames.append(atoms)
    potential = fit(models.ion_water_3site("Na"), frames[:100])
    spread = np.std([atoms.get_potential_energy() for atoms in frames])
    assert evaluate(potential, frames[100:])["total_energy_rmse"] < 0.01 * spread
