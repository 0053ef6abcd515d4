import re

import numpy as np
import pytest
from ase import units
from ase.calculators.emt import EMT
from ase.optimize import BFGS, FIRE
from systems import TABLE, cluster, crystal, labelled

from ase_pso import FitWarning, InputError, Model, Objective, Pair, Parameter, evaluate, models
from ase_pso.fitting.priors import without_priors

ALL = ("energy", "forces", "stress")
ARGON = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4, cutoff=8)
pytestmark = pytest.mark.filterwarnings("ignore::ase_pso.FitWarning")


def noisy_frames(name, count=3):
    model, structure = TABLE[name]
    frames = labelled(map(structure, range(count)), model.calculator(), ALL)
    rng = np.random.default_rng(0)
    for atoms in frames:
        for target, size in zip(ALL, (0.1, 0.1, 0.01), strict=True):
            value = atoms.calc.results[target]
            atoms.calc.results[target] = value + rng.normal(0, size, np.shape(value))
    return frames


def start(objective):
    return np.array([objective.model.parameters[name].value for name in objective.names])


# Energies alone have forms of their own to compile, so one model stands for each kind of term.
KINDS = ["morse", "own embedding", "two ghosts", "stillinger-weber", "own angles", "polarizable"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "targets"),
    [(name, ALL) for name in TABLE if name != "many-body"]
    + [(name, ("energy",)) for name in KINDS],
)
def test_loss_is_the_calculators_and_its_gradient_is_exact(name, targets):
    frames = noisy_frames(name)
    objective = Objective(TABLE[name][0], frames, targets)
    errors = evaluate(objective.potential(start(objective)), frames)
    shares = (errors["energy_rmse"] / 0.01, errors["force_rmse"] / 0.1, errors["stress_rmse"])
    plain = Objective(without_priors(objective.model, objective.names), frames, targets)
    assert plain(start(objective)) == pytest.approx(np.sum(np.square(shares[: len(targets)])))

    problem = objective._problem(solve=True)
    space = problem.space
    x = np.nan_to_num(space.start)
    for name, partner in space.partners.items():
        if partner:
            x[space.names.index(name)] *= space.parameters[partner].value
    steps = np.diag(1e-6 * np.maximum(abs(x), 0.01))
    ahead, behind = (problem.normal_equations(x + sign * steps)[:, 0, 0] for sign in (1, -1))
    exact = 2 * problem.normal_equations(x[None])[0, 0, 1:] * steps.diagonal()
    assert exact == pytest.approx((ahead - behind) / 2, rel=1e-5, abs=1e-8 * abs(exact).max())


def test_a_batch_is_its_members_on_any_number_of_threads():
    model = TABLE["sutton-chen alloy"][0]
    frames = labelled([crystal("CuAg", 3.8, k, (4, 4, 4)) for k in range(18)], EMT(), ALL)
    one, three = (Objective(model, frames, ALL, threads=threads) for threads in (1, 3))
    assert len(one._dataset.blocks) > 1
    batch = start(one) * np.random.default_rng(0).uniform(0.9, 1.1, (7, len(one.names)))
    assert three(batch).tolist() == one(batch).tolist() == [three(row) for row in batch]
    assert one(dict(zip(one.names, batch[0], strict=True))) == one(batch[0])


def test_a_weight_counts_a_frame_that_many_times():
    model, frames = TABLE["morse"][0], noisy_frames("morse", 4)
    repeated = Objective(model, [frames[0], frames[0], frames[0], frames[1], frames[3]], ALL)
    expected = pytest.approx(repeated(start(repeated)))
    assert Objective(model, frames, ALL, weights=[3, 1, 0, 1])(start(repeated)) == expected
    for atoms, weight in zip(frames, [6, 2, 0, 2], strict=True):
        atoms.info["weight"] = weight
    assert Objective(model, frames, ALL)(start(repeated)) == expected


def test_frames_count_for_what_they_have_and_scales_can_be_set():
    model, frames = TABLE["morse"][0], noisy_frames("morse", 4)
    del frames[0].calc.results["forces"], frames[1].calc.results["energy"]
    objective = Objective(model, frames, ALL, scales={"forces": 0.5, "stress": 2})
    potential = objective.potential(start(objective))
    errors = evaluate(potential, frames)
    stress = [potential.calculator().get_stress(a) - a.get_stress() for a in frames]
    expected = (errors["energy_rmse"] / 0.01) ** 2 + (errors["force_rmse"] / 0.5) ** 2
    assert objective(start(objective)) == pytest.approx(
        expected + np.mean(np.square(stress)) / (2 * units.GPa) ** 2
    )


def test_an_undefined_loss_is_the_worst():
    model = Model([Pair(("Cu", "Cu"), "sqrt(r - s)", 5)], [Parameter("s")])
    losses = Objective(model, noisy_frames("morse"))([[1.0], [3.0], [np.nan]])
    assert np.isfinite(losses[0]) and losses[1:].tolist() == [np.inf, np.inf]


@pytest.mark.parametrize(
    ("model", "linear"),
    [
        (models.sutton_chen("Cu"), {"epsilon": None, "C": "epsilon"}),
        (models.sutton_chen("Cu", epsilon=0.01), {"C": None}),
        (models.sutton_chen("Cu", C={"bounds": (10, 50)}), {"epsilon": None}),
        (models.buckingham("Cu", cutoff=6, C="A/40"), {"A": None}),
        (models.buckingham("Cu", cutoff=6, b="1/log(A)"), {"C": None}),
        (models.buckingham("Cu", cutoff=6).with_constraints("A >= 100*b"), {"C": None}),
    ],
)
def test_linear_parameters_are_found_from_the_formula(model, linear):
    assert Objective(model, noisy_frames("morse"))._problem(solve=True).space.partners == linear


def test_periodic_data_get_a_cutoff_to_their_scale():
    for a, radius in ((3.0, 6.0), (5.5, 9.5)):
        frames = labelled([crystal("Ar", a, k) for k in range(4)], ARGON.calculator())
        assert Objective(models.morse("Ar"), frames).model.terms.reach["Ar", "Ar"] == pytest.approx(
            radius, abs=0.5
        )


def test_a_live_calculator_shared_by_all_frames_is_asked():
    frames, calculator = [crystal(seed=k) for k in range(3)], EMT()
    for atoms in frames:
        atoms.calc = calculator
    live, stored = (
        Objective(TABLE["morse"][0], data) for data in (frames, labelled(frames, EMT(), ALL))
    )
    assert live(start(live)) == pytest.approx(stored(start(live)))


@pytest.mark.parametrize("optimizer", [BFGS, FIRE])
def test_ases_optimizers_run_on_an_objective(optimizer, tmp_path):
    truth = {"D": 0.3, "alpha": 1.4, "re": 2.8}
    structures = [cluster("Cu", 3.7, k) for k in range(8)]
    frames = labelled(structures, models.morse("Cu", **truth).calculator(), ALL[:2])
    objective = Objective(models.morse("Cu"), frames, scales={"energy": 0.1, "forces": 1})
    with optimizer(objective, logfile=None, trajectory=str(tmp_path / "t.traj")) as opt:
        assert opt.run(fmax=1e-6, steps=2000)
    assert opt.optimizable.potential.values == pytest.approx(truth, rel=1e-4)


def test_bfgs_respects_bounds():
    frames = labelled([cluster(seed=k) for k in range(8)], ARGON.calculator(), ALL[:2])
    model = models.lennard_jones("Ar", cutoff=8, sigma={"bounds": (3.3, 3.38)})
    vector = Objective(model, frames).optimizable(sigma=3.31)
    assert BFGS(vector, logfile=None).run(fmax=1e-6, steps=200)
    assert vector.potential.values["sigma"] == pytest.approx(3.38)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (models.sutton_chen("Cu"), r"fewer data \(3\) than parameters \(5"),
        (models.sutton_chen("Cu", cutoff=2.8, n=9, m=6), "barely reaches"),
        (models.morse("CuAg", cutoff=6), "no Ag–Cu pair"),
        (models.morse("Cu", D=1, alpha=1, re=3), "every parameter is fixed"),
    ],
)
def test_warnings(model, message):
    with pytest.warns(FitWarning) as caught:
        Objective(model, noisy_frames("morse"), "energy")
    assert any(re.search(message, str(warning.message)) for warning in caught)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"targets": ["force"]}, "did you mean 'forces'"),
        ({"targets": "energy,stress"}, "has no stress"),
        ({"weights": [1, 1]}, "2 weights for 3 frames"),
        ({"weights": [1, -1, 1]}, "negative"),
        ({"weights": [0, 0, 0]}, "zero"),
        ({"scales": {"energy": 0}}, "positive"),
        ({"threads": 0}, "threads"),
        ({"frames": []}, "no frames"),
        ({"frames": "Cu.xyz"}, "read_references"),
        ({"frames": [crystal()]}, "frame 0: has no energy"),
        ({"model": models.morse("Ag")}, "frame 0: the potential has no terms for Cu"),
        ({"model": Model([Pair(("Cu", "Cu"), "1/r")], [Parameter("A")])}, "no formula depends"),
    ],
)
def test_refusals(options, cause):
    frames = labelled([crystal(seed=k) for k in range(3)], TABLE["morse"][0].calculator())
    with pytest.raises(InputError, match=cause):
        Objective(**{"model": models.morse("Cu"), "frames": frames} | options)
