"""Tables and moments, against the kernels that go through every pair and every triplet."""

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from systems import TABLE, crystal, diamond, labelled

from ase_pso import (
    Cutoff,
    Embedding,
    Model,
    Objective,
    Pair,
    Parameter,
    ParticleSwarm,
    ThreeBody,
    models,
)
from ase_pso.fitting.jacobian.assembly import Jacobian

ALL = ("energy", "forces", "stress")
pytestmark = pytest.mark.filterwarnings("ignore::ase_pso.FitWarning")


def points(space, count):
    drawn = np.random.default_rng(1).random((count, len(space.names)))
    x_bv = space.completed((space.low + drawn * space.width)[:, space.searched])
    x_bv[:, : space.linear] = 0.1 * drawn[:, : space.linear]
    return x_bv


def assert_same_equations(found_bcc, expected_bcc, tolerance):
    norm_bc = np.sqrt(np.diagonal(expected_bcc, axis1=1, axis2=2))
    assert np.isfinite(norm_bc).all() and norm_bc.any(axis=0).all()
    limit_bcc = tolerance * norm_bc[:, :, None] * norm_bc[:, None]
    assert (abs(found_bcc - expected_bcc) <= limit_bcc).all()


def with_tables(objective):
    exact = objective._problem(solve=True)
    tabulated = exact.on(objective._dataset, 1)
    tabulated.tabulate()
    return exact, tabulated


@pytest.mark.slow
@pytest.mark.parametrize("targets", [("energy",), ALL])
@pytest.mark.parametrize(("repeat", "count"), [((4, 4, 4), 10), ((2, 1, 1), 300)])
@pytest.mark.parametrize("name", ["sutton-chen alloy", "own embedding"])
def test_tables_give_the_same_equations(name, targets, repeat, count):
    frames = labelled([crystal("CuAg", 3.8, k, repeat) for k in range(count)], EMT(), ALL)
    exact, tabulated = with_tables(Objective(TABLE[name][0], frames, targets))
    assert all(block.meshes for block in tabulated.partition.dataset.blocks)
    x_bv = points(exact.space, 11)
    found_bcc = tabulated.normal_equations(x_bv)
    assert_same_equations(found_bcc, exact.normal_equations(x_bv), 1e-3)
    assert (found_bcc != exact.normal_equations(x_bv)).any()
    # A candidate does not feel the others in its pack.
    assert found_bcc[9].tolist() == tabulated.normal_equations(x_bv[9:10])[0].tolist()
    assert tabulated.solve(x_bv)[1][3] == tabulated.solve(x_bv[3:4])[1][0]


def test_a_function_that_tables_would_blur_gets_none():
    wavy = Pair(("Cu", "Cu"), "A*cos(k*r)", 6.0)
    model = Model([wavy], [Parameter("A", range=(0, 1)), Parameter("k", range=(150, 200))])
    frames = labelled([crystal(seed=k, repeat=(4, 4, 4)) for k in range(4)], EMT(), ALL)
    objective = Objective(model, frames)
    assert objective._dataset.spans
    assert not any(block.meshes for block in with_tables(objective)[1].partition.dataset.blocks)


def test_a_table_that_goes_below_zero_is_not_trusted():
    """Just beyond d, the cubic for (d − r)² is negative, and a dimer has no other density."""
    model = Model(
        [Embedding("Cu", "-A*sqrt(rho)", {"Cu": "max(d - r, 0)**2"}, 6.0)],
        [Parameter("A", 1.0, range=(0, 2)), Parameter("d", 4.4, range=(4, 5))],
    )
    dimers = [Atoms("Cu2", [[0, 0, 0], [0, 0, r]]) for r in np.arange(2.2, 5.4, 0.05)]
    structures = [crystal(seed=k, repeat=(4, 4, 4)) for k in range(4)] + dimers
    exact, tabulated = with_tables(Objective(model, labelled(structures, model.calculator())))
    assert tabulated.partition.dataset.blocks[0].meshes
    x_bv = points(exact.space, 100)
    assert tabulated.solve(x_bv)[1] == pytest.approx(exact.solve(x_bv)[1], rel=0.01, abs=0.01)


def test_the_result_of_a_fit_owes_nothing_to_tables():
    truth = models.published("sutton-chen-copper")
    structures = [crystal("Cu", 3.4 + 0.05 * k, k, (4, 4, 4)) for k in range(8)]
    objective = Objective(models.sutton_chen("Cu"), labelled(structures, truth.calculator(), ALL))
    swarm = ParticleSwarm(objective, rng=0, logfile=None)
    swarm.run()
    assert objective._problem(solve=True).coarse.partition.dataset.blocks[0].meshes
    assert swarm.potential.values == pytest.approx(truth.values, rel=1e-8)


def products():
    """Unlike factors on like arms, unlike arms, and a cutoff that is fitted."""
    terms = [
        ThreeBody(("Si", "C", "C"), "A*(cos_theta - c)**2*exp(-p*r1)/r2", Cutoff("2*R", width=1)),
        ThreeBody(("C", "Si", "C"), "-B*exp(-p*r1)*exp(-q*r2)*(1 + c*cos_theta)", 4.0),
    ]
    values = {"A": 2.0, "B": 1.0, "c": 0.3, "p": 1.3, "q": 0.7, "R": 1.7}
    return Model(terms, [Parameter(n, v, range=(0.8 * v, 1.2 * v)) for n, v in values.items()])


@pytest.mark.slow
def test_moments_give_what_triplets_do(monkeypatch):
    structures = [diamond("SiC", 4.6, seed) for seed in range(3)]
    structures.append(Atoms("SiC", [[0, 0, 0], [0, 0, 1.9]], cell=[12, 12, 12], pbc=True))
    frames = labelled(structures, products().calculator(), ALL)
    problem = Objective(products(), frames, ALL)._problem(solve=True)
    x_bv = points(problem.space, 5)
    monkeypatch.setattr(Jacobian, "_angular", None)  # which must not be needed
    found_bcc = problem.normal_equations(x_bv)
    assert found_bcc[4].tolist() == problem.normal_equations(x_bv[4:])[0].tolist()

    monkeypatch.undo()
    monkeypatch.setattr(ThreeBody, "factors", lambda _: None)
    by_triplets = Objective(products(), frames, ALL)._problem(solve=True)
    assert_same_equations(found_bcc, by_triplets.normal_equations(x_bv), 1e-11)


def test_dimers_have_exactly_no_three_body_part():
    dimers = [Atoms("Si2", [[0, 0, 0], [0.3, 0.4, r]]) for r in np.linspace(1.9, 3.2, 12)]
    frames = labelled(dimers, models.published("stillinger-weber-silicon").calculator())
    problem = Objective(models.stillinger_weber("Si"), frames)._problem(solve=True)
    gram_bcc = problem.normal_equations(points(problem.space, 3))
    column = 1 + problem.space.names.index("lam")
    assert gram_bcc[:, 0, 0].all() and not gram_bcc[:, column].any()
