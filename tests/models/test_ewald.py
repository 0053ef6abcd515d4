"""The lattice sum against Madelung constants, NIST, LAMMPS and finite differences."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from hypothesis import given
from hypothesis import strategies as st
from systems import KCAL

from ase_pso import (
    CoverageWarning,
    Cutoff,
    Ewald,
    InputError,
    Model,
    Molecule,
    Pair,
    liquid_box,
    models,
    random_cluster,
    read_potential,
)
from ase_pso.calculators.definition import Definition
from ase_pso.calculators.ewald.reciprocal import ParticleMesh, PlainSum
from ase_pso.md.dynamics import Dynamics
from ase_pso.potential.terms.ewald import LatticeSum
from ase_pso.units import COULOMB


def melt(repeat=(2, 2, 2), seed=0):
    """Rock salt in a triclinic cell, with its ions shuffled and rattled."""
    atoms, rng = bulk("NaCl", "rocksalt", a=4.3).repeat(repeat), np.random.default_rng(seed)
    atoms.set_cell(atoms.cell @ (np.eye(3) + rng.normal(0, 0.04, (3, 3))), scale_atoms=True)
    atoms.numbers = rng.permutation(atoms.numbers)
    atoms.rattle(0.35, rng=rng)
    return atoms


def salt(**options):
    return models.ewald("NaCl", q_Na=1.0, **options).calculator(warn=False)


def check_derivatives(calculator, atoms, near=1e-5):
    rng, h = np.random.default_rng(0), 1e-5
    step_n3, strain = rng.normal(size=(len(atoms), 3)), rng.normal(size=(3, 3))
    strain += strain.T
    work = -np.vdot(calculator.get_forces(atoms), step_n3)
    stress = calculator.get_stress(atoms)
    work += atoms.cell.volume * stress @ (strain.flat[[0, 4, 8, 5, 2, 1]] * [1, 1, 1, 2, 2, 2])
    assert calculator.get_property("energies", atoms).sum() == pytest.approx(
        calculator.get_potential_energy(atoms)
    )

    def energy(t):
        moved = atoms.copy()
        moved.positions += t * step_n3
        moved.set_cell(moved.cell @ (np.eye(3) + t * strain), scale_atoms=True)
        return calculator.get_potential_energy(moved)

    assert (energy(h) - energy(-h)) / (2 * h) == pytest.approx(work, rel=near, abs=near)


@pytest.mark.parametrize("repeat", [1, 5])
@pytest.mark.parametrize("a", [4.2, 5.64, 6.3])
def test_madelung_constants(a, repeat):
    rocksalt = bulk("NaCl", "rocksalt", a=a).repeat(repeat)
    energy = salt().get_potential_energy(rocksalt) / repeat**3
    assert -energy * a / 2 / COULOMB == pytest.approx(1.7475645946, abs=1e-6)
    fluorite = bulk("CaF2", "fluorite", a=a).repeat(repeat)
    energy = models.ewald("CaF2", q_Ca=2).calculator().get_potential_energy(fluorite) / repeat**3
    assert -energy * a * 3**0.5 / 4 / COULOMB == pytest.approx(5.0387848798, rel=1e-6)


@pytest.mark.parametrize("side", [4.0, 30.0])
def test_a_charged_cell_gets_a_background_and_one_warning(side, recwarn):
    ion, calculator = (
        Atoms("Na", cell=[side] * 3, pbc=True),
        models.ewald("Na", q_Na=1).calculator(),
    )
    with pytest.warns(CoverageWarning, match="net charge of size 1 e"):
        energy = calculator.get_potential_energy(ion)
    assert -2 * side * energy / COULOMB == pytest.approx(2.8372974795, rel=1e-6)
    check_derivatives(calculator, ion.repeat((1, 1, 2)))
    assert not recwarn


def test_a_cluster_has_plain_coulomb():
    calculator, far = salt(), Atoms("NaCl", [(0, 0, 0), (0, 0, 80)])
    calculator.get_potential_energy(melt())
    assert calculator.get_potential_energy(far) == pytest.approx(-COULOMB / 80, rel=1e-14)
    assert calculator.get_potential_energy(Atoms("Cl")) == 0
    assert calculator.get_dipole_moment(far) == pytest.approx([0, 0, -80])
    assert calculator.get_charges(far) == pytest.approx([1, -1])
    with pytest.raises(PropertyNotImplementedError, match="only if all its charges"):
        calculator.get_dipole_moment(melt())


@pytest.mark.parametrize("repeat", [(2, 2, 3), (4, 5, 6)])
@pytest.mark.parametrize(("accuracy", "cutoff"), [(1e-3, 10), (1e-5, 7), (1e-7, 10), (1e-9, 12)])
def test_the_accuracy_is_met_and_not_wasted(accuracy, cutoff, repeat):
    atoms = melt(repeat)
    exact = salt(accuracy=1e-12).get_forces(atoms)
    calculator = salt(accuracy=accuracy, cutoff=cutoff)
    error = np.sqrt(3 * np.mean((calculator.get_forces(atoms) - exact) ** 2)) / COULOMB
    assert accuracy / 10 < error < 1.3 * accuracy
    (long_range,) = calculator._evaluator._long_ranges.values()
    assert isinstance(long_range._reciprocal, ParticleMesh) == (len(atoms) > 100)


@pytest.mark.parametrize("pbc", [(1, 1, 1), (1, 0, 1)])
@pytest.mark.parametrize("repeat", [(2, 1, 2), (4, 4, 4)])
@pytest.mark.parametrize("lost", [0, 1])
def test_forces_and_stress_are_derivatives(repeat, pbc, lost):
    atoms = melt(repeat)[lost:]
    atoms.pbc = pbc
    check_derivatives(salt(accuracy=1e-11), atoms)


@given(st.integers(0, 1000), st.integers(-2, 2))
def test_the_choice_of_cell_and_origin_plays_no_part(seed, shear):
    atoms, calculator = melt((1, 2, 1), seed), salt()
    expected = calculator.get_potential_energy(atoms), calculator.get_forces(atoms)
    atoms.cell[0] += shear * atoms.cell[1]
    atoms.cell[2] *= -1
    atoms.positions += seed
    assert calculator.get_potential_energy(atoms) == pytest.approx(expected[0], abs=1e-4)
    assert calculator.get_forces(atoms) == pytest.approx(expected[1], abs=1e-5)


def test_slabs():
    square = Atoms("NaCl", [(0, 0, 0), (2, 0, 0)], cell=[(2, 2, 0), (2, -2, 0), (0, 0, 0)])
    square.pbc = True, True, False
    assert -salt().get_potential_energy(square) * 2 / COULOMB == pytest.approx(1.6155426267, 1e-6)
    # Two charged planes are a capacitor, whose force does not fall with the distance.
    square.positions[1, 2] = 60
    assert salt().get_forces(square)[0, 2] == pytest.approx(2 * np.pi * COULOMB / 8, rel=1e-6)
    # So is the field of a slab with a net charge.
    square.symbols[1] = "Na"
    assert salt().get_forces(square)[0, 2] == pytest.approx(-2 * np.pi * COULOMB / 8, rel=1e-6)
    energies = [salt(cutoff=cutoff).get_potential_energy(square) for cutoff in (8, 14)]
    assert energies[0] == pytest.approx(energies[1], rel=1e-6)


@pytest.mark.parametrize(
    ("number", "dispersion", "tail", "total"),
    [(1, 9.95387e4, -8.23715e2, -4.88604e5), (4, 4.48593e5, -1.37286e4, -3.20501e6)],
)
def test_nists_water(public_data, number, dispersion, tail, total, monkeypatch):
    lines = (public_data / "nist-spce" / f"spce-{number}.xyz").read_text().splitlines()
    rows = np.array([line.split() for line in lines[2:] if line.strip()])
    cell = list(map(float, lines[1].split()[1:]))
    atoms = Atoms(rows[:, 0], rows[:, 1:].astype(float), cell=cell, pbc=True)
    # NIST cuts the Lennard-Jones term off sharply, and adds its tail.
    model = Model.from_potential(models.published("spce")).with_cutoff(Cutoff(10, "truncate"))
    calculator = model.calculator()
    uncharged = model.with_parameters(q_H=0).calculator().get_potential_energy(atoms) / units.kB
    assert uncharged == pytest.approx(dispersion, rel=2e-6)
    theirs = np.loadtxt(public_data / "nist-spce" / f"forces-10-{number}.xyz", skiprows=2)[:, 1:]
    assert calculator.get_forces(atoms) / KCAL == pytest.approx(theirs, abs=0.05)
    # NIST's α = 5.6/L leaves the sum in real space unconverged, by 3% in the larger cell.
    monkeypatch.setattr(LatticeSum, "alpha", 5.6 / cell[0])
    waves = PlainSum(atoms.cell.array, 5.6 / cell[0], [11] * 3)
    waves._green *= sum(m**2 for m in np.ix_(*waves._indices)) < 27
    monkeypatch.setattr("ase_pso.calculators.ewald.long_range.reciprocal_for", lambda *_: waves)
    energy = Model.from_potential(model.potential()).calculator().get_potential_energy(atoms)
    assert energy / units.kB + tail == pytest.approx(total, rel=2e-5)


def iodide_in_water():
    values = {"q": 0.6, "z": 0.25, "A_H": 100, "A_O": 2000, "A_G": 0, "E_H": 0, "E_O": 50, "s": 2}
    values |= dict.fromkeys(("B_H", "B_O", "B_G"), 3)
    return models.ion_water_coulomb("I", D_H=0, D_O=30, **values).potential()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the cell has a net charge", "ignore:the potential is for")
@pytest.mark.parametrize(
    ("water", "formula"), [("tip4p", "I(H2O)7"), ("spce", "I2(H2O)40"), ("spc-fw", "(H2O)9")]
)
def test_molecules_and_virtual_sites(water, formula, tmp_path):
    (iodide_in_water() + models.published(water)).write(tmp_path / "a.json")
    potential, atoms = read_potential(tmp_path / "a.json"), liquid_box(formula, 1.1)
    atoms.wrap()
    calculator, expected = (
        potential.calculator(),
        Definition(potential.terms, potential.values, atoms),
    )
    assert calculator.get_potential_energy(atoms) == pytest.approx(expected.energy, abs=1e-3)
    check_derivatives(calculator, atoms, 2e-3)

    # In a large cell, a neutral cluster is on its own.
    atoms = liquid_box("(H2O)6", 0.8)
    atoms.cell, atoms.pbc = [70, 70, 70], False
    alone = calculator.get_potential_energy(atoms)
    atoms.pbc = True
    assert calculator.get_potential_energy(atoms) == pytest.approx(alone, abs=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the potential is for")
@pytest.mark.parametrize("water", ["tip4p", "spc-fw", "polarizable"])
def test_dynamics_conserves_the_energy(water):
    is_published, rng = water != "polarizable", np.random.default_rng(0)
    potential = models.published(water) if is_published else polarizable_water().potential()
    run = Dynamics(potential, liquid_box("(H2O)40", 1.0), 300, rng, 0.4 * units.fs)
    run.settle()
    totals, energies = [], []
    for _ in range(20):
        run.run(10, damping=0)
        totals.append(run.energy + run.kinetic_energy)
        energies.append(run.energy)
    assert np.ptp(totals) < 0.03 * np.ptp(energies)
    last, pressure = run.box.atoms.copy(), run.box.pressure(run.box.system, 300)
    last.positions = run.box.x_n3
    assert run.energy == pytest.approx(potential.calculator().get_potential_energy(last))
    assert run.box.measure(run.box.system, 300) == pytest.approx((run.energy, pressure), abs=1e-4)


def polarizable_water(**options):
    pairs = {"lam": 0, "alpha": 4, "C6": 0}
    values = {f"{name}_{pair}": x for name, x in pairs.items() for pair in ("H_H", "H_O", "O_O")}
    values |= {"lam_O_O": 4000, "k": 45, "re": 0.96, "k_theta": 4, "theta0": 1.82, "dchi": 5}
    return models.polarizable("H2O", ewald=True, **options).with_parameters(**values)


@pytest.mark.parametrize(("shielded", "count"), [(True, 8), (True, 40), (False, 8)])
def test_equilibrated_charges_with_a_lattice_sum(shielded, count):
    atoms, options = liquid_box(f"(H2O){count}", 0.9), {"shielded": shielded, "accuracy": 1e-9}
    calculator = polarizable_water(**options).calculator()
    check_derivatives(calculator, atoms, 1e-4)
    # The charges do not depend on where real space ends, as tapered ones do.
    further = polarizable_water(cutoff=14, **options).calculator()
    assert further.get_charges(atoms) == pytest.approx(calculator.get_charges(atoms), abs=1e-5)

    atoms = liquid_box("(H2O)4", 0.8)
    atoms.cell, atoms.pbc = [60, 60, 60], False
    alone = calculator.get_potential_energy(atoms)
    atoms.pbc = True
    assert calculator.get_potential_energy(atoms) == pytest.approx(alone, abs=1e-3)


def test_the_charges_of_two_parts_act_on_each_other():
    both = models.published("spce") + models.ewald("NaCl", q_Na=1).potential()
    atoms = Atoms("OH2Na", [(0, 0, 0), (0.8, 0, 0.6), (-0.8, 0, 0.6), (0, 0, -300)])
    dipole = 2 * 0.4238 * 0.6
    energy = both.calculator().get_potential_energy(atoms)
    assert energy == pytest.approx(-COULOMB * dipole / 300**2, rel=0.01)


WIRE = Atoms("NaCl", [(0, 0, 0), (2, 0, 0)], cell=[4, 0, 0], pbc=[1, 0, 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: salt().get_potential_energy(WIRE), "not wires"),
        (lambda: salt().get_potential_energy(Atoms("Na", cell=[3e3] * 3, pbc=1)), "wave vectors"),
        (lambda: salt(accuracy=1), "from 1e-12 to 0.01"),
        (lambda: salt(cutoff=1), "at least 3"),
        (lambda: Ewald({"Na": "1/r"}), "charge of Na: a fixed charge cannot depend on r"),
        (lambda: Ewald([1, -1]), "by species"),
        (lambda: Model([Ewald({"Na": 1}), Ewald({"Cl": -1})], []), "in one ewald term"),
        (lambda: models.ewald("NaCl") + models.ewald("KCl"), "both parts give Cl a charge"),
        (lambda: models.tip4p() + models.ewald("NaCl", q_Na=1), "would not act on those of H, M"),
        (lambda: models.polarizable("HF") + models.ewald("NaCl"), "would not act on each other"),
        (
            lambda: (
                (models.published("iodide-water") + models.tip4p())
                .calculator()
                .get_potential_energy(liquid_box("I(H2O)8", 1))
            ),
            "H–I pair has no cutoff and is still .* for clusters only",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_cutoff_spares_the_charges_of_molecules():
    terms = [Molecule("O", "H", 2), Pair(("H", "I"), "-6/r"), Pair(("O", "I"), "12/r")]
    model = Model([*terms, Pair(("O", "I"), "exp(-r)")], []).with_cutoff(9)
    assert [f.cutoff for f in model.terms.functions] == [None, None, Cutoff(9)]


@pytest.mark.filterwarnings("error")
def test_a_random_cluster_has_the_shape_of_its_water_model():
    atoms = random_cluster("(H2O)3", models.published("spce").calculator(), 0)
    oxygen, first, second = np.argsort(-atoms.numbers[:3])
    assert atoms.get_distances(oxygen, [first, second]) == pytest.approx([1, 1])
    assert atoms.get_angle(first, oxygen, second) == pytest.approx(109.47)
