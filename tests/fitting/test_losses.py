"""Each kind of loss against its definition, written out with the calculator."""

from itertools import combinations

import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from systems import TABLE, cluster, crystal, labelled

from ase_pso import (
    FrameSet,
    GeneticAlgorithm,
    InputError,
    Measured,
    Model,
    Objective,
    ParticleSwarm,
    cross_validate,
    evaluate,
    models,
    train_test_split,
    widest_spread,
)

pytestmark = pytest.mark.filterwarnings("ignore::ase_pso.FitWarning")
TRUTH, OFF = {"D": 0.3, "alpha": 1.4, "re": 2.8}, {"D": 0.31, "alpha": 1.38, "re": 2.81}
MORSE = models.morse("Cu").with_offsets(False)


def frames(count=12, shift=0.0):
    structures = [cluster("Cu", 3.7, k)[: 13 - k % 3] for k in range(count)]
    return labelled(
        structures, models.morse("Cu", **TRUTH).calculator(), ("energy", "forces"), shift
    )


def compared(data, name="energy"):
    calculator = models.morse("Cu", **OFF).calculator()
    size = [len(atoms) if name == "energy" else 1 for atoms in data]
    return (
        np.hstack(
            [
                np.ravel((own or a.calc).get_property(name, a)) / n
                for a, n in zip(data, size, strict=True)
            ]
        )
        for own in (calculator, None)
    )


def fitted(objective, optimizer=ParticleSwarm):
    fit = optimizer(objective, rng=1, logfile=None)
    fit.run()
    return fit


@pytest.mark.parametrize(
    ("loss", "definition"),
    [
        ("squared", lambda a, b, s: ((a - b) / s) ** 2),
        ("absolute", lambda a, b, s: abs(a - b) / s),
        (
            "huber",
            lambda a, b, s: np.where(abs(a - b) < s, ((a - b) / s) ** 2, 2 * abs(a - b) / s - 1),
        ),
        ("relative", lambda a, b, s: ((a - b) / (abs(a) + abs(b)) / s) ** 2),
    ],
)
def test_a_loss_is_its_definition_and_a_fit_finds_its_minimum(loss, definition):
    data, scales = frames(), {"energy": 0.002, "forces": 0.02}
    objective = Objective(MORSE, data, loss=loss, scales=scales)
    expected = sum(definition(*compared(data, name), s).mean() for name, s in scales.items())
    assert objective(OFF) == pytest.approx(expected, abs=0.011 if loss == "absolute" else 1e-4)

    rng = np.random.default_rng(0)
    for atoms in data:
        atoms.calc.results["energy"] *= rng.normal(1, 0.01)
    objective = Objective(MORSE, data, "energy", loss=loss)
    best = minimize(objective, list(TRUTH.values()), method="Nelder-Mead", options={"fatol": 1e-9})
    assert fitted(objective).loss <= best.fun * 1.002


@pytest.mark.parametrize(
    ("loss", "low", "high"), [("squared", 0.1, 99), ("huber", 0, 0.03), ("absolute", 0, 1e-3)]
)
def test_robust_losses_shrug_off_an_outlier(loss, low, high):
    data = frames(30, shift=-3.0)
    data[4].calc.results["energy"] += 20
    potential = fitted(Objective(models.morse("Cu"), data, loss=loss), GeneticAlgorithm).potential
    assert low <= abs(potential.values["D"] / 0.3 - 1) + abs(potential.offsets["Cu"] + 3) < high


def test_sets_are_averaged_apart_and_weighted():
    first, second = frames(12)[:9], frames(12)[9:]
    sets = [
        FrameSet(first, "many"),
        FrameSet(second, "few", weight=5, targets="energy", loss="huber"),
    ]
    objective = Objective(MORSE, sets)
    expected = Objective(MORSE, first)(OFF) + 5 * Objective(MORSE, second, "energy", loss="huber")(
        OFF
    )
    assert objective(OFF) == pytest.approx(expected)
    potential = objective.potential(OFF)
    assert potential.provenance["set_errors"]["few"] == evaluate(potential, second)


@pytest.mark.slow
def test_thinning_keeps_every_combination_of_elements():
    truth = TABLE["gupta"][0].potential()
    kinds = ["Cu", "Ag"] * 75 + ["Cu", "CuAg"]
    structures = [crystal(kind, 3.8, seed, (4, 4, 4)) for seed, kind in enumerate(kinds)]
    objective = Objective(
        models.gupta("CuAg"), labelled(structures, truth.calculator(), ("energy", "forces"))
    )
    problem = objective._problem(solve=True)
    assert problem.coarse.work < 0.6 * problem.work
    blocks = problem.coarse.partition.dataset.blocks
    assert any(len(block.pairs["Ag", "Cu"].r_p) for block in blocks)
    assert fitted(objective).potential.values == pytest.approx(truth.values, rel=1e-5)


def test_boltzmann_weights():
    data = frames()
    a, b = compared(data)
    expected = np.average(((a - b) / 0.01) ** 2, weights=np.exp(-b / (units.kB * 900)))
    assert Objective(MORSE, data, "energy", boltzmann_K=900)(OFF) == pytest.approx(expected)


def test_energies_relative_to_a_frame():
    a, b = compared(frames())
    data = frames(shift=-1000.0)
    objective = Objective(MORSE, FrameSet(data, reference=3), "energy")
    assert objective(OFF) == pytest.approx(np.mean(((a - a[3] - b + b[3]) / 0.01) ** 2))
    potential = fitted(
        Objective(models.morse("Cu"), FrameSet(data, reference=3), "energy")
    ).potential
    assert potential.values == pytest.approx(TRUTH, 1e-5)
    assert potential.offsets["Cu"] == pytest.approx(-1000)


def test_priors_penalties_and_functions_add_their_squares():
    data, plain = frames(), Objective(MORSE, frames())
    objectives = [
        Objective(MORSE, data, priors={"D": (0.4, 0.001), "re": (2.7, 0.01)}),
        Objective(MORSE.with_penalties("1000*(D - 0.4)", "100*(re - 2.7)"), data),
        Objective(
            MORSE,
            data,
            extra=[lambda p: [1000 * (p.values["D"] - 0.4), 100 * (p.values["re"] - 2.7)]],
        ),
    ]
    best = minimize(
        objectives[0], list(OFF.values()), method="Nelder-Mead", options={"fatol": 1e-9}
    )
    for objective in objectives:
        assert objective(OFF) == pytest.approx(plain(OFF) + 90**2 + 11**2)
        assert fitted(objective).loss == pytest.approx(best.fun, 1e-4)


@pytest.mark.slow
def test_measured_properties_pull_a_fit_to_them():
    data = labelled([crystal(seed=k) for k in range(6)], EMT(), ("energy", "forces"))
    measured = Measured("Cu", "fcc", a=3.615, cohesive_energy=3.49, c11=176, c12=125, c44=82)
    free, pulled = (
        fitted(Objective(models.gupta("Cu"), data, extra=e)).potential for e in ([], [measured])
    )
    assert abs(measured(free)).max() > 3 and abs(measured(pulled)).max() < 1.5


def test_a_fit_from_a_potential_ends_no_worse():
    data = frames()
    first = fitted(Objective(models.mie("Cu"), data))
    again = ParticleSwarm(
        Objective(Model.from_potential(first.potential), data),
        starts=1,
        particles=1,
        iterations=1,
        logfile=None,
    )
    again.run()
    assert again.loss <= first.loss * (1 + 1e-9)


def test_cross_validation_predicts_each_frame_from_the_others():
    data = frames(5)
    errors = []
    for k, atoms in enumerate(data):
        fit = fitted(Objective(models.lennard_jones("Cu"), data[:k] + data[k + 1 :]))
        errors.append(evaluate(fit.potential, atoms)["energy_rmse"])
    found = cross_validate(Objective(models.lennard_jones("Cu"), data), 5)
    assert found["energy_rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))), 1e-4)


@given(st.lists(st.floats(-5, 5), min_size=3, max_size=8), st.integers(2, 3))
def test_no_subset_has_a_wider_spread(energies, count):
    data = [Atoms("H") for _ in energies]
    for atoms, energy in zip(data, energies, strict=True):
        atoms.calc = SinglePointCalculator(atoms, energy=energy)
    chosen = [atoms.get_potential_energy() for atoms in widest_spread(data, count)]
    assert len(chosen) == count
    assert np.std(chosen) == pytest.approx(
        max(map(np.std, combinations(energies, count))), abs=1e-6
    )
    training, test = train_test_split(data, 0.3, count)
    assert test and training and sorted(map(id, training + test)) == sorted(map(id, data))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "hubert"}, "did you mean 'huber'"),
        ({"priors": {"alfa": (1, 1)}}, "did you mean 'alpha'"),
        ({"priors": {"D": (1, 0)}}, "the width must be positive"),
        ({"boltzmann_K": -1}, "must be positive"),
        ({"extra": [3]}, "must be a function"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        Objective(MORSE, frames(3), **options)
