"""Error bars against known truths, the preference for walls, and the warning beyond the data."""

import warnings

import numpy as np
import pytest
from ase import Atoms
from systems import TABLE, cluster, crystal, labelled

from ase_pso import (
    CoverageWarning,
    FitWarning,
    InputError,
    Model,
    Objective,
    Pair,
    Parameter,
    ParticleSwarm,
    models,
    read_potential,
)
from ase_pso.fitting.uncertainty import bootstrap

MORSE, METAL = TABLE["morse"][0].potential(), TABLE["sutton-chen"][0].potential()
BOTH = ("energy", "forces")


def fitted(model, frames, **options):
    fit = ParticleSwarm(
        Objective(model, frames, threads=1), **{"rng": 1, "logfile": None} | options
    )
    fit.run()
    return fit


def noisy(clean, rng):
    """All forces of a frame share one error, as when its electrons have not converged."""
    frames = []
    for atoms in clean:
        own, energy, forces = atoms.copy(), atoms.get_potential_energy(), atoms.get_forces()
        forces = forces * rng.normal(1, 0.05) + rng.normal(0, 0.02, forces.shape)
        own.calc = type(atoms.calc)(own, energy=energy + rng.normal(0, 0.02), forces=forces)
        frames.append(own)
    return frames


@pytest.mark.slow
def test_the_intervals_cover_the_truth():
    structures = [crystal(a=3.45 + 0.01 * seed, seed=seed) for seed in range(30)]
    clean, rng = labelled(structures, MORSE.calculator(), BOTH, shift=-3), np.random.default_rng(0)
    hits = dict.fromkeys(MORSE.values, 0)
    for _ in range(200):
        options = {"starts": 1, "repulsive": False, "physical": False}
        potential = fitted(TABLE["morse"][0], noisy(clean, rng), **options).potential
        for name, truth in MORSE.values.items():
            low, high = potential.interval(name)
            hits[name] += low <= truth <= high
    assert all(180 <= count <= 198 for count in hits.values()), hits


@pytest.mark.slow
def test_the_ensemble_scatters_as_repeated_experiments_do(tmp_path):
    structures = [crystal(a=3.4 + 0.01 * seed, seed=seed) for seed in range(40)]
    clean, rng = labelled(structures, METAL.calculator(), BOTH), np.random.default_rng(1)
    model, probe = TABLE["sutton-chen"][0], crystal(seed=99)

    def energy(potential):
        return potential.calculator(warn=False).get_potential_energy(probe)

    fits = [fitted(model, noisy(clean, rng), starts=1) for _ in range(30)]
    fits[0].bootstrap(60).write(tmp_path / "p.json")
    stored = read_potential(tmp_path / "p.json")
    for function in (energy, lambda own: own.values["n"], lambda own: own.values["C"]):
        scatter = np.std([function(fit.potential) for fit in fits], ddof=1)
        assert 0.6 < stored.error_bar(function)[1] / scatter < 1.6
    errors = [fit.potential.standard_errors["C"] for fit in fits]  # a ratio of two variables
    assert np.median(errors) == pytest.approx(scatter, rel=0.4)

    probe.calc = calculator = stored.ensemble_calculator()
    assert probe.get_potential_energy() == energy(stored)
    assert calculator.get_property("energy_std", probe) == pytest.approx(
        stored.error_bar(energy)[1]
    )
    near = calculator.get_property("forces_std", probe).max()
    probe.positions[0] += 0.6
    with pytest.warns(CoverageWarning):
        assert calculator.get_property("forces_std", probe).max() > 3 * near
    with pytest.raises(InputError, match="no ensemble"):
        METAL.ensemble_calculator()


def test_what_the_data_cannot_tell_apart_is_said_in_words():
    frames = labelled(
        [crystal(a=3.4 + 0.04 * s, seed=s) for s in range(10)], METAL.calculator(), BOTH
    )
    potential = fitted(models.sutton_chen("Cu", a={"fixed": False}), frames).potential
    found = potential.provenance["uncertainty"]
    assert "only epsilon·a^n and epsilon·C·a^(m/2) are determined" in found["notes"][0]
    assert found["undetermined"] == ["epsilon", "a", "C"] and set(potential.standard_errors) == {
        "n",
        "m",
    }


def test_the_calculator_warns_once_beyond_the_data():
    frames = labelled([crystal(seed=seed) for seed in range(8)], METAL.calculator(), BOTH)
    potential = fitted(models.sutton_chen("Cu"), frames).potential
    shortest = potential.provenance["shortest_distances"]["Cu-Cu"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        calculator = potential.calculator()
        assert all(calculator.get_forces(atoms).any() for atoms in frames)
        close = frames[0].repeat(2)
        close.set_distance(0, 1, 0.9 * shortest)
        with pytest.raises(CoverageWarning, match=f"closer than {shortest:.2f} Å"):
            calculator.get_forces(close)
        assert calculator.get_forces(close).any()
        with pytest.raises(CoverageWarning, match="Cu atom has the density"):
            potential.calculator().get_forces(cluster("Cu", 3.7))


def test_a_fit_prefers_a_wall():
    """Noise alone decides the sign of a term that only matters below the data."""
    model = Model(
        [Pair(("Cu", "Cu"), "A*exp(-2.8*(r - 2.85)) - B*exp(-1.4*(r - 2.85)) + H*(2.2/r)**24", 6)],
        [Parameter(name) for name in "ABH"],
    )
    truth, rng = model.with_parameters(A=0.3, B=0.6, H=-0.002), np.random.default_rng(0)
    dimers = [Atoms("Cu2", [(0, 0, 0), (0, 0, r)]) for r in np.linspace(2.3, 5, 40)]
    exact, repaired = labelled(dimers, truth.calculator(), BOTH), 0
    for _ in range(6):
        frames = noisy(exact, rng)
        plain, firm = (fitted(model, frames, repulsive=own) for own in (False, True))
        assert not firm.holes() and plain.loss <= firm.loss < 1.1 * plain.loss
        assert (firm.loss > plain.loss) == (plain.holes() == ["Cu–Cu"])
        repaired += firm.loss > plain.loss
    assert repaired
    holed = labelled(dimers, truth.with_parameters(H=-0.05).calculator(), BOTH)
    with pytest.warns(FitWarning, match="not repulsive below the shortest Cu–Cu"):
        assert fitted(model, holed).potential.values["H"] == pytest.approx(-0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ase_pso.FitWarning")
@pytest.mark.parametrize(
    "model", [models.ion_water("I"), models.ion_water_3site("I")], ids=["4", "3"]
)
def test_the_iodide_fits_are_repulsive(model, iodide):
    fit = fitted(model, iodide)
    assert not fit.holes() and fit.bootstrap(8).error_bar(lambda own: own.values["B_H"])[1] > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gupta", "finnis_sinclair"])
def test_the_linearised_ensemble_has_the_spread_of_full_refits(name, copper, monkeypatch):
    def members():
        ensemble = fit.bootstrap(32).provenance["ensemble"]
        return np.array([list(member["values"].values()) for member in ensemble])

    fit = ParticleSwarm(Objective(getattr(models, name)("Cu"), copper), rng=1, logfile=None)
    fit.run()
    quick = members()
    monkeypatch.setattr(bootstrap, "_MOST_STORED", 0)
    refitted = members()
    assert not np.array_equal(quick, refitted)
    assert quick.std(axis=0) == pytest.approx(refitted.std(axis=0), rel=0.15, abs=1e-9)
