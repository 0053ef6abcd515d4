"""Hessians and free energies, against finite differences and ASE."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.tip4p import TIP4P
from ase.thermochemistry import HarmonicThermo, IdealGasThermo
from ase.vibrations import Vibrations
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation
from systems import TABLE, reduced_lj, searched

from ase_pso import InputError, Thermodynamics, models, point_group, random_cluster
from ase_pso.hopping.landscape import CompiledLandscape
from ase_pso.hopping.preparation import prepare
from ase_pso.structure.rigid_bodies import Bodies
from ase_pso.structure.topology import Topology

THZ = 1e12 * units._hplanck * units.J  # in eV
IODIDE = models.published("iodide-water") + models.tip4p()


class Outside(Calculator):
    """One of our calculators in disguise, so that the search takes its general path."""

    implemented_properties = ("energy", "forces")

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms)
        self.results = {name: self.inner.get_property(name, atoms) for name in ("energy", "forces")}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in TABLE if "polarizable" not in name])
def test_the_compiled_hessian_of_every_model(name):
    """Second differences of the calculator's energy along random paths of the rigid bodies."""
    model, make = TABLE[name]
    atoms, calculator = make(1), model.calculator()
    topology = Topology.of(calculator.terms, atoms)
    atoms.positions, atoms.pbc = topology.positions, False
    bodies = Bodies(atoms, topology.rigid_groups)
    hessian = CompiledLandscape(bodies, atoms, calculator).hessian(atoms.positions, 1.0)

    def energy(step):
        moved = atoms.copy()
        moved.positions = bodies.moved(atoms.positions, step[: bodies.count], step[bodies.count :])
        return calculator.get_potential_energy(moved)

    for path in np.random.default_rng(0).normal(size=(4, bodies.size // 3, 3)):
        h = 1e-4
        expected = (energy(h * path) - 2 * energy(0 * path) + energy(-h * path)) / h**2
        assert path.ravel() @ hessian @ path.ravel() == pytest.approx(expected, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("formula", "potential", "modes"),
    [("Cu4Ag2", TABLE["sutton-chen alloy"][0].potential(), 12), ("I(H2O)2", IODIDE, 9)],
)
@pytest.mark.filterwarnings("ignore::ase_pso.SearchWarning")  # in disguise, it may lose a molecule
def test_both_paths_give_one_result(formula, potential, modes):
    search = searched(random_cluster(formula, potential.calculator(), 0), 200, 60)
    assert len(search.minima) > 1
    for minimum in search.minima[:2]:
        atoms = Atoms(minimum.atoms, calculator=Outside(potential.calculator()))
        atoms.translate([1, 2, 3])
        other = searched(atoms, 200, 1).best
        assert (other.modes, other.point_group) == (modes, minimum.point_group)
        assert other.energy == pytest.approx(minimum.energy, abs=1e-8)
        assert other.free_energy == pytest.approx(minimum.free_energy, abs=1e-4)


@pytest.mark.parametrize(("formula", "geometry"), [("Cu2", "linear"), ("Cu5Au2", "nonlinear")])
def test_emt_against_ases_thermochemistry(formula, geometry, tmp_path):
    search = searched(random_cluster(formula, EMT(), 0), 300, 4, quantum=True, rigid_rotor=True)
    atoms, best = search.atoms, search.best
    vibrations = Vibrations(atoms, name=tmp_path / "vib", delta=1e-3)
    vibrations.run()
    quanta = np.sort(vibrations.get_energies().real)[-best.modes :]
    assert best.frequencies * THZ == pytest.approx(quanta, rel=1e-4)
    assert best.mean_frequency * THZ == pytest.approx(np.exp(np.log(quanta).mean()), rel=1e-4)

    kT, group = 300 * units.kB, point_group(atoms)
    gas = IdealGasThermo(quanta, geometry, best.energy, atoms, group.symmetry_number, spin=0)
    gibbs = gas.get_gibbs_energy(300, 1e5, verbose=False)
    mass, joules = atoms.get_masses().sum() * units._amu, units._k * 300
    translation = (2 * np.pi * mass * joules / units._hplanck**2) ** 1.5 * joules / 1e5
    # ASE counts one of a chiral pair; we count both, and leave out a factor 2 for every structure.
    mirror = group.order / group.symmetry_number
    assert best.free_energy == pytest.approx(gibbs + kT * np.log(translation * mirror), abs=2e-5)

    solid = HarmonicThermo(quanta, best.energy).get_helmholtz_energy(300, verbose=False)
    own = search.thermodynamics(rigid_rotor=False).free_energies(300)[0]
    assert own == pytest.approx(solid + kT * np.log(group.order), abs=2e-5)


@pytest.mark.parametrize(("formula", "modes"), [("(H2O)3", 12), ("I(H2O)2", 9)])
def test_rigid_modes_are_the_limit_of_stiff_springs(formula, modes):
    """The mass metric, checked with nothing but Cartesian second derivatives of the energy."""
    search = searched(random_cluster(formula, IODIDE.calculator(), 0), 0, 20)
    atoms = search.atoms
    (i, j), x = atoms.constraints[0].pairs.T, atoms.get_positions()
    atoms.set_constraint()
    lengths, stiffness = np.linalg.norm(x[i] - x[j], axis=1), 1e5

    def gradient(y):
        atoms.positions = y
        total, r = -atoms.get_forces(), np.linalg.norm(y[i] - y[j], axis=1)
        pull = (stiffness * (r - lengths) / r)[:, None] * (y[i] - y[j])
        np.add.at(total, i, pull)
        np.add.at(total, j, -pull)
        return total.ravel()

    def hessian(y):
        steps = 1e-5 * np.eye(y.size).reshape(-1, *y.shape)
        rows = np.array([gradient(y + step) - gradient(y - step) for step in steps]) / 2e-5
        return (rows + rows.T) / 2

    rigid = [np.tile(axis, len(x)) for axis in np.eye(3)] + [
        np.cross(a, x).ravel() for a in np.eye(3)
    ]
    inner = null_space(np.array(rigid))
    for _ in range(3):  # the springs take up the forces of constraint
        x = x - (
            inner @ np.linalg.solve(inner.T @ hessian(x) @ inner, gradient(x) @ inner)
        ).reshape(-1, 3)
    root = np.repeat(atoms.get_masses(), 3) ** 0.5
    omega = np.sqrt(np.linalg.eigvalsh(hessian(x) / root / root[:, None])[6 : 6 + modes])
    assert search.best.frequencies == pytest.approx(omega * 1000 * units.fs / (2 * np.pi), rel=2e-3)


def test_rigid_linear_molecules_have_two_turns():
    calculator = models.lennard_jones("N", epsilon=0.003, sigma=3.3).calculator()
    best = searched(random_cluster("(N2)3", calculator, 0), 5, 30).best
    assert best.modes == 3 * 5 - 6 and best.frequencies.min() > 0.01


def test_tip4p_is_ases():
    atoms = random_cluster("(H2O)5", models.tip4p().calculator(), 0)
    atoms.set_constraint()
    other = Atoms(atoms.numbers, atoms.positions, cell=[100] * 3, calculator=TIP4P(rc=40))
    assert atoms.get_potential_energy() == pytest.approx(other.get_potential_energy(), abs=1e-9)
    # The two may share a molecule's force differently among its atoms.
    ours, theirs = (
        np.hstack([forces, np.cross(atoms.positions, forces)]).reshape(5, 3, 6).sum(axis=1)
        for forces in (atoms.get_forces(), other.get_forces())
    )
    assert ours == pytest.approx(theirs, abs=1e-8)


def test_a_sum_of_potentials_is_the_sum_of_their_energies():
    first, second = (TABLE[name][0].potential() for name in ("two ghosts", "ion-water"))
    atoms = TABLE["ion-water"][1](0)
    for parts in ((first, second), (first, first)):
        expected = sum(part.calculator().get_forces(atoms) for part in parts)
        assert (parts[0] + parts[1]).calculator().get_forces(atoms) == pytest.approx(expected)


@pytest.mark.slow
@given(st.integers(0, 1000))
def test_a_minimum_ignores_orientation_order_and_handedness(seed):
    rng = np.random.default_rng(seed)
    first = searched(random_cluster("I(H2O)3", IODIDE.calculator(), seed), 100, 1)
    atoms = first.best.atoms
    atoms.set_constraint()
    atoms = atoms[rng.permutation(len(atoms))]
    atoms.positions = 30 - Rotation.random(random_state=rng).apply(atoms.positions)
    atoms.calc = IODIDE.calculator()
    second = searched(atoms, 100, 1).best
    assert second.free_energy == pytest.approx(first.best.free_energy, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"quantum": True}, {"rigid_rotor": True}])
def test_the_heat_capacity_is_the_curvature_of_the_total_free_energy(options):
    minima = searched(reduced_lj(8), 0, 300).minima
    thermodynamics, T = Thermodynamics(minima, **options), np.array([1999.0, 2000.0, 2001.0])
    weights = np.exp(-thermodynamics.free_energies(T) / (units.kB * T[:, None]))
    total = -units.kB * T * np.log(weights.sum(axis=1))
    assert thermodynamics.heat_capacity(2000) == pytest.approx(
        -2000 * np.diff(total, 2)[0], rel=1e-3
    )
    assert thermodynamics.occupations(2000) == pytest.approx(weights[1] / weights[1].sum())
    assert thermodynamics.occupations(0).max() == 1
    with pytest.raises(InputError, match="negative"):
        thermodynamics.occupations([10, -1])


def test_the_hessian_of_a_search_lets_the_charges_move():
    calculator = models.published("polarizable-hf-exp6-3n").calculator()
    atoms = random_cluster("(HF)2", calculator, rng=1)
    landscape, rng = prepare(atoms, None, 1e-6)[0], np.random.default_rng(0)
    hessian, path, pushed = landscape.hessian(atoms.positions, 1.0), rng.normal(size=12), []
    for h in (-1e-5, 1e-5):
        moved = atoms.copy()
        moved.positions += h * path.reshape(4, 3)
        pushed.append(calculator.get_forces(moved).ravel())
    assert hessian @ path == pytest.approx((pushed[0] - pushed[1]) / 2e-5, rel=1e-4, abs=1e-3)


def test_the_angular_hessian_of_a_cluster_whose_far_pairs_are_left_out():
    atoms = bulk("Si", cubic=True).repeat(2)
    atoms.pbc, atoms.cell = False, None
    atoms.rattle(0.1, seed=1)
    atoms.calc = models.published("stillinger-weber-silicon").calculator(warn=False)
    landscape, start = prepare(atoms, None, 1e-6)
    assert landscape._pairs.skin < np.inf
    direction_n3 = np.random.default_rng(0).normal(size=(len(atoms), 3))
    product = landscape.hessian(start.positions, 2.35) @ direction_n3.ravel()
    forces = []
    for step in (-1e-5, 1e-5):
        atoms.positions = start.positions + step * direction_n3
        forces.append(atoms.get_forces().ravel())
    assert product == pytest.approx((forces[0] - forces[1]) / 2e-5, abs=1e-4)
