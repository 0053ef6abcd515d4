"""Fits of charges: lattice sums, neutrality, dipoles, and an ion's tail."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from systems import KCAL, WATER, labelled

from ase_pso import (
    Cutoff,
    DataWarning,
    Ewald,
    FitWarning,
    InputError,
    Measured,
    Model,
    Molecule,
    Objective,
    Pair,
    Parameter,
    ParticleSwarm,
    evaluate,
    liquid_box,
    models,
    read_potential,
    read_references,
    validate,
)
from ase_pso.calculators.evaluators.plain import Evaluator
from ase_pso.cli.main import main
from ase_pso.io.jobs.compositions import composition
from ase_pso.io.jobs.job import Job
from ase_pso.io.jobs.modelling import build_model
from ase_pso.md.dynamics import Dynamics
from ase_pso.properties.false_wells import false_well

pytestmark = pytest.mark.filterwarnings("ignore::ase_pso.FitWarning", "ignore:the cell has a net")

BOTH = "energy", "forces"
# Lewis and Catlow, J. Phys. C 18, 1149 (1985).
MAGNESIA = {"A_Mg_O": 821.6, "b_Mg_O": 0.3242, "A_O_O": 22764, "b_O_O": 0.149, "C_O_O": 27.88}
NO_CATIONS = {"A_Mg_Mg": 0, "b_Mg_Mg": 0.3, "C_Mg_Mg": 0, "C_Mg_O": 0}
REPULSION = models.buckingham("MgO", cutoff=Cutoff(6, "shift"), **NO_CATIONS)


def fit(model, frames, targets=None, **options):
    swarm = ParticleSwarm(Objective(model, frames, targets, **options), rng=0, logfile=None)
    swarm.run()
    return swarm.potential


def magnesia(count, lost=()):
    crystals = []
    for seed in range(count):
        atoms = bulk("MgO", "rocksalt", a=4.0 + 0.04 * seed).repeat((2, 2, 3))
        atoms.rattle(0.12, seed=seed)
        del atoms[list(lost)]
        crystals.append(atoms)
    return crystals


def test_charges_come_back_from_crystals_slabs_and_clusters(monkeypatch):
    structures = magnesia(9)
    structures[0].pbc, structures[1].pbc = False, (True, True, False)
    truth = REPULSION.with_parameters(**MAGNESIA) + models.ewald("MgO", q_Mg=1.7)
    frames = labelled(structures, truth.calculator(), ("energy", "forces", "stress"))
    sums, once = [], Evaluator.evaluate_under
    monkeypatch.setattr(Evaluator, "evaluate_under", lambda *a: sums.append(1) or once(*a))
    model = REPULSION.with_parameters(A_O_O=22764, b_O_O=0.149) + models.ewald("MgO")
    potential = fit(model, frames, "energy,forces,stress")
    assert potential.values == pytest.approx(truth.potential().values, rel=1e-4)
    assert evaluate(potential, frames)["stress_rmse"] < 1e-3
    assert len(sums) == 3 * len(frames)  # for each two elements


def test_frames_off_stoichiometry_leave_the_charges_alone():
    """Their labels are those of neutral cells, in which the net charge is spread over the atoms."""
    truth = REPULSION.with_parameters(**MAGNESIA)
    frames = labelled(magnesia(6), (truth + models.ewald("MgO", q_Mg=1.7)).calculator(), BOTH)
    neutral = truth + Model([Ewald({"Mg": 1.7 - 1.7 / 23, "O": -1.7 - 1.7 / 23})], [])
    frames += labelled(magnesia(8, lost=[1]), neutral.calculator(), BOTH)
    frames += labelled([bulk("Mg").repeat(2)], truth.calculator(), BOTH)
    with pytest.warns(FitWarning, match="forces of 8 frames are fitted and the fit leaves out 1 "):
        potential = fit(truth + models.ewald("MgO"), frames)
    assert potential.values["q_Mg"] == pytest.approx(1.7, abs=0.02)


@pytest.mark.parametrize(
    ("formulas", "neutral"),
    [
        (["Hf16O33"] * 3 + ["Hf16O32"], {"Hf": 1, "O": 2}),
        (["Hf16O33", "Hf16O31", "Hf4"], {"Hf": 1, "O": 2}),
        (["Ti8O14"], {"Ti": 4, "O": 7}),
        (["Fe2O3", "Fe2O3", "FeO"], {"Fe": 2, "O": 3}),
        (["Sr8Ti8O23"], {"Sr": 1, "Ti": 1, "O": 3}),
    ],
)
def test_the_neutral_formula(formulas, neutral):
    assert composition(list(map(Atoms, formulas)), charged=True) == neutral


@pytest.mark.parametrize(
    ("formulas", "given", "free", "charges"),
    [
        (["Na3KCl4", "NaKCl2", "KCl"], {}, 1, {"Na": 1, "K": 1, "Cl": -1}),
        (["NaCl", "NaBr"], {}, 1, {"Na": 1, "Br": -1, "Cl": -1}),
        (["SrTiO3", "SrO"], {}, 1, {"Sr": 2, "Ti": 4, "O": -2}),
        (["SrTiO3", "Sr8Ti8O23", "Sr7Ti8O24", "Ti"], {}, 2, {"Sr": 1, "Ti": 5, "O": -2}),
        (["SrTiO3"] * 20 + ["Sr9Ti7O24"], {}, 2, {"Sr": 1, "Ti": 5, "O": -2}),
        (["CaF2"], {"q_F": -1}, 0, {"Ca": 2, "F": -1}),
        (["SrTiO3", "SrO"], {"q_O": -2}, 0, {"Sr": 2, "Ti": 4, "O": -2}),
        (["Na3KCl4", "KCl"], {"q_K": "q_Na"}, 1, {"Na": 1, "K": 1, "Cl": -1}),
    ],
)
def test_the_ties_keep_the_compositions_neutral(formulas, given, free, charges):
    model = build_model(Job({"model": "ewald", "parameters": given}), list(map(Atoms, formulas)))
    charges = {f"q_{symbol}": charge for symbol, charge in charges.items()}
    chosen = {name: charges[name] for name, p in model.parameters.items() if p.free}
    assert len(chosen) == free
    assert model.with_parameters(**chosen).potential().values == pytest.approx(charges)
    assert all(model.parameters[name].bounds[0] == 0 for name in chosen)  # which sets the signs


def test_charges_that_leave_every_cell_charged_give_a_warning():
    truth = REPULSION.with_parameters(**MAGNESIA)
    frames = labelled(magnesia(3), (truth + models.ewald("MgO", q_Mg=1.7)).calculator(), BOTH)
    with pytest.warns(FitWarning, match="not tied so that any periodic frame is neutral"):
        Objective(truth + models.ewald("MgO", q_O=-2), frames)


@pytest.mark.slow
def test_validation_tests_no_charged_crystal():
    walls = [Pair(("Ca", "F"), "1272*exp(-r/0.29)", 8), Pair(("F", "F"), "1127*exp(-r/0.275)", 8)]
    found = validate(Model(walls, []) + models.ewald("CaF2", q_Ca=1.8))
    texts = " ".join(finding.text for finding in found.findings)
    assert "CaF.a" not in found.values and found.verdict.startswith("Use with care")
    assert "No crystal was tested" in texts and "Ca10F20" in texts


@pytest.mark.parametrize("charges", [models.ewald, models.fixed_charges])
def test_the_cohesive_energy_is_against_free_ions(charges):
    potential = (REPULSION.with_parameters(**MAGNESIA) + charges("MgO", q_Mg=2)).potential()
    found = Measured("MgO", "rocksalt", a=4.2, cohesive_energy=20).predicted(potential)
    crystal, rest = bulk("MgO", "rocksalt", a=found["a"]), REPULSION.with_parameters(**MAGNESIA)
    madelung = 1.7475645946 * 4 * 14.399645 / (found["a"] / 2)
    expected = (madelung - rest.calculator().get_potential_energy(crystal)) / 2
    assert found["cohesive_energy"] == pytest.approx(expected, rel=5e-3)


@pytest.mark.slow
def test_many_body_takes_its_charges_from_a_rigid_ion_fit():
    truth = REPULSION.with_parameters(**MAGNESIA) + models.ewald("MgO", q_Mg=1.7)
    frames = labelled(magnesia(12), truth.calculator(), BOTH)
    model = models.many_body("MgO", level=1, cutoff=5.0, exponent=3) + models.ewald("MgO")
    potential = fit(model, frames[:3] + frames[4:])
    assert potential.values["q_Mg"] == pytest.approx(1.7, abs=0.02)
    assert evaluate(potential, frames[3:4])["force_rmse"] < 0.02


def waters_with_dipoles(calculator, count=6):
    frames = []
    for seed in range(count):
        atoms = liquid_box("(H2O)3", 0.6, seed)
        atoms.pbc = False
        atoms.rattle(0.02, seed=seed)
        results = {name: calculator.get_property(name, atoms) for name in ("energy", "dipole")}
        atoms.calc = SinglePointCalculator(atoms, **results)
        frames.append(atoms)
    return frames


def four_sites(**values):
    terms = [Molecule("O", "H", 2, {"M": "z"}), Ewald({"H": "q", "M": "-2*q"})]
    parameters = [Parameter("q", bounds=(0, 1)), Parameter("z", bounds=(0, 0.4))]
    return Model(terms, parameters, offsets=False).with_parameters(**values)


def polarizable(**values):
    others = models.polarizable("H2O").parameters.keys() - {"zeta_H", "zeta_O", "dchi"}
    return models.polarizable("H2O", **dict.fromkeys(others, 1.0), **values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth", "other"),
    [
        (four_sites, {"q": 0.52, "z": 0.15}, {"q": 0.4, "z": 0.05}),
        (polarizable, {"dchi": 4}, {"dchi": 3}),
    ],
)
def test_the_loss_has_the_errors_of_the_dipoles(model, truth, other):
    frames = waters_with_dipoles(model(**truth).calculator())
    by_default, without = Objective(model(), frames), Objective(model(), frames, "energy")
    assert (by_default.targets, without.targets) == (("energy", "dipole"), ("energy",))
    rmse = evaluate(model(**other).potential(), frames)["dipole_rmse"]
    assert by_default(other) - without(other) == pytest.approx((rmse / 0.02) ** 2) and rmse > 0.01
    stricter = Objective(model(), frames, "dipole,energy", scales={"dipole": 0.01})
    assert stricter(other) - without(other) == pytest.approx((rmse / 0.01) ** 2)


def test_refusals():
    frames = waters_with_dipoles(four_sites(q=0.5, z=0.1).calculator(), 2)
    with pytest.raises(InputError, match="no free charges"):
        Objective(models.morse("H2O"), frames, "energy,dipole")
    with pytest.raises(InputError, match="add energy or forces"):
        Objective(four_sites(), frames, "dipole")
    liquid = labelled([liquid_box("(H2O)8", 1)], four_sites(q=0.5, z=0.1).calculator())
    with pytest.raises(InputError, match="has no dipole"):
        Objective(four_sites(z=0.1), liquid, "energy,dipole")
    with pytest.raises(InputError, match="z moves the charged site M"):
        Objective(four_sites(), liquid)
    assert fit(four_sites(z=0.1), liquid).values["q"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("comment", "size"),
    [
        ('dipole="0 0 2"', 2),
        ('REF_dipole="0 0 2" dipole_unit=Debye', 2 * units.Debye),
        ('dipole="0 0 2" length_unit=bohr', 2 * units.Bohr),
    ],
)
def test_dipoles_are_read_in_their_units(comment, size, tmp_path):
    (path := tmp_path / "a.xyz").write_text(f"2\nenergy=1 {comment}\nH 0 0 0\nF 0 0 1.7\n")
    assert read_references(path)[0].get_dipole_moment() == pytest.approx([0, 0, size])
    path.write_text("2\nenergy=1 dipole_moment=1.8\nH 0 0 0\nF 0 0 1\n")
    with pytest.warns(DataWarning, match="dipole_moment is not three numbers"):
        assert "dipole" not in read_references(path)[0].calc.results


@pytest.mark.slow
def test_dipoles_give_a_bound_water(tmp_path):
    from tblite.ase import TBLite

    frames = []
    for seed in range(60):
        atoms = liquid_box(f"(H2O){2 + seed % 5}", 0.7 + 0.05 * (seed % 7), seed)
        atoms.pbc, atoms.calc = False, TBLite(verbosity=0)
        for _ in range(4 * (seed % 4)):  # part of the way down to hydrogen bonds
            atoms.positions += (0.02 * atoms.get_forces()).clip(-0.1, 0.1)
        atoms.rattle(0.03, seed=seed)
        results = {n: atoms.calc.get_property(n, atoms) for n in (*BOTH, "dipole")}
        atoms.calc = SinglePointCalculator(atoms, **results)
        frames.append(atoms)
    ase.io.write(tmp_path / "a.xyz", frames)
    potential = fit(models.polarizable("H2O"), read_references(tmp_path / "a.xyz"))
    calculator, monomer = potential.calculator(warn=False), Atoms("OH2", WATER)
    ours, theirs = (c.get_dipole_moment(monomer) for c in (calculator, TBLite(verbosity=0)))
    assert ours == pytest.approx(theirs, abs=0.15 * np.linalg.norm(theirs))

    run = Dynamics(potential, liquid_box("(H2O)32", 1.0), 300, np.random.default_rng(0))
    run.settle()
    run.run(3000)
    gas = calculator.get_potential_energy(monomer) - calculator.energy_by_number[[8, 1, 1]].sum()
    assert run.energy / 32 - gas - 1.5 * units.kB * 300 < -0.2


@pytest.mark.slow
def test_iodide_with_the_right_tail(iodide):
    potential = fit(models.ion_water_coulomb("I"), iodide)
    assert evaluate(potential, iodide)["total_energy_rmse"] / KCAL <= 0.11
    values, axis = potential.values, WATER[1:].mean(axis=0) - WATER[0]
    dipole = 2 * values["q"] * (np.linalg.norm(axis) - values["z"])
    assert 1.7 < dipole / units.Debye < 2.2 and max(values.values()) < 1e5
    for side in (1, -1):
        atoms = Atoms("OH2I", [*WATER, WATER[0] + 50 * side * axis / np.linalg.norm(axis)])
        energy = potential.calculator().get_potential_energy(atoms)
        assert energy == pytest.approx(-side * 14.4 * dipole / 50**2, rel=0.03)
    assert false_well(Model.from_potential(potential).with_cutoff(9).potential()) is None


def test_an_ion_without_a_usual_charge_needs_one():
    with pytest.raises(InputError, match="needs the option charge"):
        models.ion_water_coulomb("Fe")
    assert models.ion_water_coulomb("Fe", charge=3).parameters["q_ion"].value == 3


@pytest.mark.slow
def test_a_false_well_is_refused(cases, public_data, tmp_path, capsys):
    out, path = ["--out", str(tmp_path)], cases / "potentials" / "iodide-cut-at-9.json"
    curves = str(public_data / "iodide-water" / "curves.xyz")
    for words in (
        ["export", "iodide-water", "--to=csv", "--cutoff=9"],
        ["export", str(path), "--to=csv"],
        ["fit", curves, "--model=ion-water-3site", "--cutoff=7", "--seed=0", "--starts=2"],
    ):
        assert main([*words, *out]) == 2
        assert "the cutoff makes a false" in capsys.readouterr().err
    assert not [*tmp_path.glob("*.csv"), *tmp_path.glob("potential.json")]
    findings = validate(read_potential(path)).findings
    assert any(level == "unsafe" and "makes a false" in text for level, text in findings)
    harmless = [Molecule("O", "H", 2), Pair(("O", "I"), "1e5/r**12 - 300/r**6", 5)]
    assert false_well(Model(harmless, []).potential()) is None
