import shutil
import warnings

import ase.io
import numpy as np
import pytest
from ase.calculators.lj import LennardJones
from ase.cluster import Icosahedron
from scipy.optimize import minimize
from systems import SAMPLES, crystal, labelled

from ase_pso import (
    FitWarning,
    InputError,
    Model,
    Objective,
    Pair,
    Parameter,
    ParticleSwarm,
    models,
    read_references,
)

TRUTH = {"epsilon": 0.0124, "a": 3.61, "n": 8.7, "m": 5.8, "C": 39.4}
SMALL = {
    "projection": {},
    "bhandari": {"particles": 30, "iterations": 60, "starts": 4},
    "gonzalez-davis": {"particles": 30, "iterations": 20, "starts": 2},
}


@pytest.fixture(scope="module")
def metal():
    structures = [crystal(a=3.4 + 0.04 * k, seed=k) for k in range(10)]
    calculator = models.sutton_chen("Cu", **TRUTH).calculator()
    return labelled(structures, calculator, ("energy", "forces"))


@pytest.fixture(scope="module")
def argon():
    """Dimer energies, 4ε[(σ/r)¹² − (σ/r)⁶] with ε = 0.0103048 eV and σ = 3.41 Å."""
    return read_references(SAMPLES / "argon.xyz")


def swarm_of(model, frames, **options):
    return ParticleSwarm(Objective(model, frames), **{"rng": 1, "logfile": None} | options)


def fitted(model, frames, **options):
    swarm = swarm_of(model, frames, **options)
    swarm.run()
    return swarm


def test_the_protocol_of_ases_optimizers(metal, tmp_path):
    log, trajectory = tmp_path / "log", tmp_path / "fit.traj"
    every_second, once = [], []
    with swarm_of(models.sutton_chen("Cu"), metal, logfile=log, trajectory=trajectory) as swarm:
        swarm.attach(lambda: every_second.append(swarm.nsteps), 2)
        swarm.attach(lambda tag: once.append((tag, swarm.nsteps)), -3, "third")
        assert swarm.run(steps=2) is False and swarm.nsteps == 2
        early = swarm.potential
        *before, last = swarm.irun()
    assert last and not any(before) and swarm.run()
    assert every_second == list(range(2, swarm.nsteps + 1, 2)) and once == [("third", 3)]
    assert swarm.potential.values == pytest.approx(TRUTH)
    assert early.provenance["converged"] is False and swarm.potential.provenance["seed"] == 1
    assert f"{swarm.agreeing_starts} of {swarm.starts} independent starts agree" in log.read_text()
    images = ase.io.read(trajectory, ":")
    assert len(images) == swarm.nsteps and images[-1].get_potential_energy() == swarm.loss
    assert images[-1].info["parameters"]["n"] == swarm.potential.values["n"]


@pytest.mark.parametrize("algorithm", SMALL)
def test_every_algorithm_finds_argon(algorithm, argon):
    potential = fitted(models.lennard_jones("Ar"), argon, algorithm=algorithm, **SMALL[algorithm])
    assert potential.potential.values == pytest.approx({"epsilon": 0.0103048, "sigma": 3.41}, 1e-4)


@pytest.mark.filterwarnings("ignore:ended on a bound")  # the exponential wall may vanish exactly
def test_the_generic_form_becomes_lennard_jones():
    """González and Davis's fit of it to 20 such energies ended at 0.08 meV/atom."""
    frames = [Icosahedron("Ar", 2, latticeconstant=5.3) for _ in range(20)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.25, seed=seed)
    argon = LennardJones(epsilon=0.0103048, sigma=3.41, rc=1000)
    found = fitted(models.moldy_generic("Ar"), labelled(frames, argon, ("energy",))).potential
    assert found.provenance["training_errors"]["energy_rmse"] < 1e-12
    expected = 4 * 0.0103048 * 3.41 ** np.array([12, 6])
    assert [found.values["C"], found.values["E"]] == pytest.approx(expected, rel=1e-8)


def test_bhandaris_domain_grows_and_that_of_gonzalez_does_not(argon):
    model = models.lennard_jones("Ar", sigma={"range": (2.5, 3.0)})
    grown, kept = (
        fitted(model, argon, algorithm=name, **SMALL[name]).potential.values["sigma"]
        for name in ("bhandari", "gonzalez-davis")
    )
    assert grown == pytest.approx(3.41, rel=1e-3) and kept <= 3.0


@pytest.mark.parametrize("algorithm", SMALL)
@pytest.mark.filterwarnings("ignore::ase_pso.FitWarning")
def test_a_restart_after_every_few_steps_changes_nothing(algorithm, argon, tmp_path):
    model = models.moldy_generic("Ar", B={"integer": True}, D=0, F=0).with_constraints("C <= 1e5*B")
    options = {"algorithm": algorithm, "particles": 6, "iterations": 5, "starts": 2}
    whole = fitted(model, argon, **options)
    swarm = swarm_of(model, argon, restart=tmp_path / "r.json", **options)
    while swarm.nsteps < whole.nsteps:
        swarm.run(steps=1 + swarm.nsteps // 3)
        swarm = swarm_of(model, argon, restart=tmp_path / "r.json", **options, rng=None)
    assert swarm.potential.to_json() == whole.potential.to_json()


def test_a_version_1_restart_file_still_opens(argon, tmp_path):
    shutil.copy(SAMPLES / "fit-restart-v1.json", tmp_path / "r.json")
    swarm = swarm_of(models.lennard_jones("Ar"), argon, restart=tmp_path / "r.json")
    assert swarm.nsteps == 2 and swarm.run()
    assert swarm.potential.values["sigma"] == pytest.approx(3.41)


def test_a_restart_file_of_another_fit_is_refused(argon, tmp_path):
    path, model = tmp_path / "r.json", models.lennard_jones("Ar")
    swarm_of(model, argon, restart=path).run(steps=1)
    for other, arguments, options in (
        ("data set", (model, argon[1:]), {}),
        ("model", (models.morse("Ar"), argon), {}),
        ("algorithm", (model, argon), {"algorithm": "bhandari"}),
        ("seed", (model, argon), {"rng": 2}),
    ):
        with pytest.raises(InputError, match=f"r.json: written for another {other}"):
            swarm_of(*arguments, restart=path, **options)


def test_a_seed_repeats_a_run_on_any_threads_and_a_drawn_one_is_recorded(metal):
    def run(threads, rng):
        objective = Objective(models.morse("Cu"), metal * 4, threads=threads)
        swarm = ParticleSwarm(objective, rng=rng, logfile=None)
        swarm.run()
        return swarm.potential

    first = run(1, np.random.default_rng(5))
    assert run(2, first.provenance["seed"]).to_json() == first.to_json()


@pytest.mark.slow
def test_fixed_tied_and_integer_parameters(metal):
    tied = fitted(models.sutton_chen("Cu", epsilon=0.0124, n="1.5*m"), metal).potential.values
    assert tied == pytest.approx(TRUTH) and tied["epsilon"] == 0.0124

    model = models.sutton_chen("Cu", n={"integer": True}, m={"integer": True, "log": True})
    found = fitted(model, metal).potential.values
    grid = [(n, m) for n in range(7, 11) for m in range(4, 8)]
    best = min(grid, key=lambda p: fitted(models.sutton_chen("Cu", n=p[0], m=p[1]), metal).loss)
    assert (found["n"], found["m"]) == best


@pytest.mark.parametrize(
    ("constraint", "margin"),
    [("n >= m + 4", lambda n, m: n - m - 4), ("n*m <= 40", lambda n, m: 40 - n * m)],
)
def test_an_active_constraint_gives_scipys_optimum(constraint, margin, metal):
    swarm = fitted(models.sutton_chen("Cu").with_constraints(constraint), metal)
    values = swarm.potential.values
    assert margin(values["n"], values["m"]) == pytest.approx(0, abs=1e-6)

    problem = Objective(models.sutton_chen("Cu"), metal)._problem(solve=True)
    theirs = minimize(
        lambda x: problem.solve(problem.space.completed(x[None]))[1][0],
        [9, 4],
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: margin(*x)},
        options={"ftol": 1e-10, "eps": 1e-5},
    )
    assert swarm.loss == pytest.approx(theirs.fun, rel=1e-4)


def test_a_range_can_be_left_but_a_bound_cannot(metal):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        beyond = fitted(models.sutton_chen("Cu", n={"range": (10, 12)}), metal)
    assert beyond.potential.values["n"] == pytest.approx(8.7)
    for name, bounds, end in (
        ("n", (20, None), 20),
        ("epsilon", (0, 0.01), 0.01),
        ("C", (1, 30), 30),
    ):
        with pytest.warns(FitWarning, match=f"ended on a bound: .*{name} = {end}"):
            held = fitted(models.sutton_chen("Cu", **{name: {"bounds": bounds}}), metal)
        assert held.potential.values[name] == end


def test_a_model_with_nothing_to_search_is_solved(argon):
    model = Model([Pair(("Ar", "Ar"), "A/r**12 - B/r**6")], [Parameter("A"), Parameter("B")])
    values = fitted(model, argon).potential.values
    assert (values["A"] / values["B"]) ** (1 / 6) == pytest.approx(3.41)


def test_starts_that_disagree_are_reported(argon):
    model = Model(
        [Pair(("Ar", "Ar"), "A*sin(k*r)")], [Parameter("A"), Parameter("k", range=(5, 60))]
    )
    swarm = swarm_of(model, argon, starts=3, particles=1, iterations=1)
    with pytest.warns(FitWarning, match="only 1 of 3 independent starts agree"):
        assert swarm.run() is False


def test_refusals(argon):
    def own(formula, **settings):
        return Model([Pair(("Ar", "Ar"), formula)], [Parameter("k", **settings)])

    with pytest.raises(InputError, match="k needs a search range"):
        swarm_of(own("exp(-k*r)"), argon)
    with pytest.raises(InputError, match="finite loss"):
        fitted(own("sqrt(k - r)", range=(0, 1)), argon)
    with pytest.raises(InputError, match="meet the constraints"):
        fitted(own("exp(-k*r)", bounds=(0, 1)).with_constraints("k >= 2"), argon)
    with pytest.raises(InputError, match="did you mean 'bhandari'"):
        swarm_of(models.morse("Ar"), argon, algorithm="bandari")
    with pytest.raises(RuntimeError, match="run"):
        _ = swarm_of(models.morse("Ar"), argon).potential
