import copy
import pickle
import subprocess
import sys

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import CalculationFailed, PropertyNotImplementedError
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.calculators.lj import LennardJones
from ase.calculators.morse import MorsePotential
from ase.filters import FrechetCellFilter
from ase.md.verlet import VelocityVerlet
from ase.neighborlist import neighbor_list
from ase.optimize import BFGS
from ase.vibrations import Vibrations
from hypothesis import given
from hypothesis import strategies as st
from matscipy.calculators.pair_potential import PairPotential
from matscipy.calculators.pair_potential.calculator import LennardJonesCut
from scipy.spatial.transform import Rotation
from systems import TABLE, WATER, cluster, crystal, solution

from ase_pso import Cutoff, InputError, models
from ase_pso.models.catalogue import MODELS

every_model = pytest.mark.parametrize("name", TABLE)
periodicities = st.tuples(st.booleans(), st.booleans(), st.booleans())


def with_calculator(name, seed=0):
    model, structure = TABLE[name]
    atoms = structure(seed)
    atoms.calc = model.calculator()
    return atoms


def test_the_table_has_every_model():
    # Its lattice sum has no option for the accuracy that these tests need, and is tested apart.
    assert set(MODELS) - {"ion-water-coulomb"} <= set(TABLE)


@every_model
def test_forces_and_stress_are_derivatives_of_the_energy(name):
    atoms = with_calculator(name)
    assert atoms.get_forces() == pytest.approx(calculate_numerical_forces(atoms, 1e-5), abs=2e-7)
    assert atoms.get_stress() == pytest.approx(calculate_numerical_stress(atoms, 1e-6), abs=2e-8)
    assert atoms.get_potential_energies().sum() == pytest.approx(atoms.get_potential_energy())
    assert atoms.get_potential_energy(force_consistent=True) == atoms.get_potential_energy()


@given(st.sampled_from(list(TABLE)), st.integers(0, 1000))
def test_rotation_translation_order_and_repetition_change_nothing(name, seed):
    atoms, rng = with_calculator(name, seed), np.random.default_rng(seed)
    energy, forces = atoms.get_potential_energy(), atoms.get_forces()
    order, turn = rng.permutation(len(atoms)), Rotation.random(random_state=rng)
    other = atoms[order]
    other.positions += rng.integers(-3, 4, (len(atoms), 3)) @ atoms.cell + rng.normal(0, 5, 3)
    other.positions, other.cell = turn.apply(other.positions), turn.apply(atoms.cell.array)
    other = other.repeat((1, 2, 1))
    other.calc = atoms.calc
    assert other.get_potential_energy() == pytest.approx(2 * energy, rel=1e-10)
    assert other.get_forces()[: len(atoms)] == pytest.approx(turn.apply(forces[order]), abs=1e-9)


@given(periodicities, st.integers(0, 1000), st.booleans())
def test_lennard_jones_is_ases_in_any_cell(pbc, seed, bare):
    ours = crystal(seed=seed, pbc=pbc, repeat=(3, 2, 1))
    if bare:  # no cell vectors along the open directions
        ours.cell = ours.cell.array * ours.pbc[:, None]
    theirs = ours.copy()
    ours.calc = models.lennard_jones(
        "Cu", epsilon=0.2, sigma=2.3, cutoff=Cutoff(7, "shift")
    ).calculator()
    theirs.calc = LennardJones(epsilon=0.2, sigma=2.3, rc=7)
    assert ours.get_potential_energies() == pytest.approx(theirs.get_potential_energies())
    assert ours.get_forces() == pytest.approx(theirs.get_forces(), abs=1e-10)
    if ours.cell.rank == 3:
        assert ours.get_stress() == pytest.approx(theirs.get_stress(), abs=1e-12)


def test_a_large_cluster_without_a_cell_is_ases():
    atoms = crystal(repeat=(5, 5, 5), pbc=False)
    atoms.cell = np.zeros((3, 3))
    ours = models.lennard_jones("Cu", epsilon=0.2, sigma=2.3, cutoff=Cutoff(5, "shift"))
    theirs = LennardJones(epsilon=0.2, sigma=2.3, rc=5)
    assert ours.calculator().get_forces(atoms) == pytest.approx(theirs.get_forces(atoms))


def test_morse_is_ases():
    atoms = cluster("Cu", 3.6)
    ours = models.morse("Cu", D=0.3, alpha=1.5, re=2.8).calculator()
    theirs = MorsePotential(epsilon=0.3, rho0=1.5 * 2.8, r0=2.8, rcut1=10, rcut2=11)
    assert ours.get_potential_energy(atoms) == pytest.approx(theirs.get_potential_energy(atoms))


def test_a_mixture_is_matscipys():
    atoms = crystal("ArKrKr", 5.4, repeat=(2, 2, 2))
    rows = {(18, 18): (0.010, 3.4), (18, 36): (0.012, 3.5), (36, 36): (0.014, 3.6)}
    values = {}
    for ending, (epsilon, sigma) in zip(("Ar_Ar", "Ar_Kr", "Kr_Kr"), rows.values(), strict=True):
        values |= {f"epsilon_{ending}": epsilon, f"sigma_{ending}": sigma}
    ours = models.lennard_jones(["Kr", "Ar"], cutoff=Cutoff(9, "shift"), **values).calculator()
    theirs = PairPotential({pair: LennardJonesCut(*row, 9) for pair, row in rows.items()})
    for name in ("energy", "forces", "stress"):
        assert ours.get_property(name, atoms) == pytest.approx(theirs.get_property(name, atoms))


def test_sutton_chen_is_the_papers_sum():
    atoms = crystal()
    i, r = neighbor_list("id", atoms, 6.0)
    t = np.clip(r - 5, 0, 1)
    taper = 1 - t**3 * (10 - 15 * t + 6 * t**2)
    pair, rho = (np.bincount(i, taper * (3.61 / r) ** power) for power in (9, 6))
    atoms.calc = models.published("sutton-chen-copper").calculator()
    assert atoms.get_potential_energies() == pytest.approx(
        0.012382 * (pair / 2 - 39.432 * rho**0.5)
    )


def test_lone_atoms_and_no_atoms():
    calculator = models.published("sutton-chen-copper").calculator()
    for atoms in (Atoms(), Atoms("Cu"), Atoms("Cu2", [[0, 0, 0], [0, 0, 6 - 1e-9]])):
        assert calculator.get_potential_energy(atoms) == pytest.approx(0, abs=1e-12)
        assert calculator.get_forces(atoms) == pytest.approx(np.zeros((len(atoms), 3)), abs=1e-4)


@pytest.mark.parametrize("name", ["sutton-chen alloy", "two ghosts"])
def test_a_reused_neighbour_list_gives_what_a_new_one_does(name):
    atoms, rng = with_calculator(name), np.random.default_rng(0)
    for _ in range(60):
        atoms.positions += rng.normal(0, 0.008, (len(atoms), 3)) + 0.01
        strain = np.diag(rng.uniform(0.995, 1.002, 3)) + rng.normal(0, 0.002, (3, 3))
        atoms.set_cell(atoms.cell @ strain, scale_atoms=True)
        fresh = TABLE[name][0].calculator(skin=0)
        assert atoms.get_forces() == pytest.approx(fresh.get_forces(atoms), rel=1e-9, abs=1e-9)
    assert 1 < atoms.calc.neighbor_list_builds < 20


def test_changes_of_species_and_periodicity_are_noticed():
    atoms = with_calculator("sutton-chen alloy")
    atoms.get_potential_energy()
    for name, value in (("numbers", atoms.numbers[::-1].copy()), ("pbc", [True, False, True])):
        setattr(atoms, name, value)
        fresh = TABLE["sutton-chen alloy"][0].calculator()
        assert atoms.get_potential_energy() == pytest.approx(fresh.get_potential_energy(atoms))


def test_md_conserves_energy_and_its_trajectory_opens(tmp_path):
    atoms = bulk("Cu", cubic=True).repeat(3)
    atoms.calc = models.published("sutton-chen-copper").calculator()
    atoms.set_velocities(np.random.default_rng(0).normal(0, 0.05, (len(atoms), 3)))
    totals = []
    with VelocityVerlet(
        atoms, units.fs, trajectory=str(tmp_path / "md.traj"), loginterval=100
    ) as md:
        md.attach(lambda: totals.append(atoms.get_total_energy() / len(atoms)), 10)
        md.run(500)
    assert np.ptp(totals) < 1e-4
    assert 1 < atoms.calc.neighbor_list_builds < 100
    last = ase.io.read(tmp_path / "md.traj")
    assert last.get_forces() == pytest.approx(atoms.get_forces())
    command = [sys.executable, "-m", "ase", "gui", "-t", "-g", "i,epot", str(tmp_path / "md.traj")]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert float(shown.split()[-1]) == pytest.approx(atoms.get_potential_energy())
    with ase.db.connect(tmp_path / "md.db") as database:
        assert database.get(database.write(atoms)).calculator_parameters["n"] == 9


def test_published_copper_relaxes_to_its_lattice_constant_and_cohesion():
    atoms = bulk("Cu", a=3.5)
    values = models.published("sutton-chen-copper").values
    atoms.calc = models.sutton_chen("Cu", cutoff=25, **values).calculator()
    assert BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=1e-5)
    # Sutton and Chen fitted their parameters to a = 3.61 Å and 3.50 eV.
    assert atoms.cell.lengths() * 2**0.5 == pytest.approx(3.61, abs=0.003)
    assert atoms.get_potential_energy() == pytest.approx(-3.50, abs=0.01)


def test_a_dimer_vibrates_at_its_analytic_frequency(tmp_path):
    atoms = Atoms("Cu2", [[0, 0, 0], [0, 0, 2.2]])
    atoms.calc = models.morse("Cu", D=2.0, alpha=1.5, re=2.2).calculator()
    vibrations = Vibrations(atoms, name=str(tmp_path / "vib"), delta=1e-3)
    vibrations.run()
    omega = np.sqrt(2 * 2.0 * 1.5**2 / (atoms.get_masses()[0] / 2))
    quantum = units._hbar * units.J * units.s * omega
    assert vibrations.get_energies()[-1].real == pytest.approx(quantum, rel=1e-5)


def test_it_pickles_into_another_process_and_copies():
    atoms = with_calculator("ion-water")
    atoms.get_potential_energy()
    atoms.positions[0] += 0.01
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).get_potential_energy())"
    command = [sys.executable, "-c", script]
    result = subprocess.run(command, input=pickle.dumps(atoms), capture_output=True, check=True)
    assert float(result.stdout) == pytest.approx(atoms.get_potential_energy())
    assert copy.deepcopy(atoms).get_forces() == pytest.approx(atoms.get_forces())


def test_waters_are_found_anew_when_only_the_order_changes():
    calculator = models.published("iodide-water").calculator()
    atoms = solution(pbc=False)
    energy = calculator.get_potential_energy(atoms)
    hydrogens = np.flatnonzero(atoms.numbers == 1)
    atoms.positions[hydrogens] = atoms.positions[np.roll(hydrogens, 1)]
    assert calculator.get_potential_energy(atoms) == pytest.approx(energy)


@pytest.mark.parametrize(
    ("potential", "atoms", "cause"),
    [
        ("sutton-chen-copper", bulk("Ag"), "no terms for Ag"),
        ("sutton-chen-copper", Atoms("Cu", pbc=True), "cell is missing"),
        ("sutton-chen-copper", Atoms("Cu", [[0, np.nan, 0]]), "NaN"),
        ("sutton-chen-copper", Atoms("Cu", cell=[0.01] * 3, pbc=True), "limit"),
        ("iodide-water", solution(), "cutoff"),
        ("iodide-water", Atoms("OHI", [*WATER[:2], [0, 0, 4]]), r"atom 0 \(O\) has 1 H"),
        ("iodide-water", Atoms("OH3", [*WATER, [0, 0, 4]]), r"atom 3 \(H\) has 0 O"),
    ],
)
def test_structures_that_are_refused(potential, atoms, cause):
    with pytest.raises(InputError, match=cause):
        models.published(potential).calculator().get_potential_energy(atoms)


def test_overlap_and_stress_without_a_cell():
    calculator = models.published("sutton-chen-copper").calculator()
    with pytest.raises(CalculationFailed, match="overlap"):
        calculator.get_potential_energy(Atoms("Cu2"))
    with pytest.raises(PropertyNotImplementedError, match="cell"):
        calculator.get_stress(Atoms("Cu"))


@pytest.mark.parametrize("name", ["parameters", "values", "offsets"])
def test_edits_to_a_calculators_parameters_are_refused(name):
    calculator = TABLE["morse"][0].calculator()
    before, entries = calculator.todict(), getattr(calculator, name)
    for edit in (
        lambda: entries.__setitem__("D", 1.0),
        lambda: entries.update(D=1.0),
        lambda: setattr(calculator, name, {"D": 1.0}),
    ):
        with pytest.raises(InputError, match="make a new one"):
            edit()
    assert calculator.todict() == before == pickle.loads(pickle.dumps(calculator)).todict()


def test_absurd_positions_leave_the_calculator_sound():
    """An optimizer that has fallen into a hole may try any positions at all."""
    atoms, calculator = (
        crystal(repeat=(6, 6, 6)),
        models.published("sutton-chen-copper").calculator(),
    )
    expected, wild = calculator.get_potential_energy(atoms), atoms.copy()
    wild.rattle(1e18, seed=0)
    with pytest.raises(CalculationFailed, match="from the origin"):
        calculator.get_potential_energy(wild)
    assert calculator.get_potential_energy(atoms) == pytest.approx(expected)
