"""The terms along the bonds, and the non-bonded one, beside sums that are written out here."""

from itertools import combinations

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.fd import calculate_numerical_forces
from ase.md.verlet import VelocityVerlet
from hypothesis import given
from hypothesis import strategies as st
from molecules import force_field, liquid, scattered, shaken, side_by_side
from scipy.sparse.csgraph import shortest_path
from systems import SAMPLES

from ase_pso import Improper, InputError, Model, Topology, Torsion, models, read_potential
from ase_pso.calculators.definition import Definition


@given(st.floats(-179, 179))
def test_the_dihedral_has_the_sign_of_ases(degrees):
    atoms = molecule("H2O2")
    atoms.set_dihedral(2, 0, 1, 3, degrees, indices=[3])
    model = Model([Torsion(("H", "O", "O", "H"), "sin(phi) + 0.1*phi**2")], [])
    phi = np.radians(degrees)
    energy = model.calculator().get_potential_energy(atoms)
    assert energy == pytest.approx(np.sin(phi) + 0.1 * phi**2, abs=1e-9)


def test_a_torsion_may_use_its_bonds_and_angles():
    atoms = shaken(molecule("CH3OH"))
    formula = "r1*cos(phi) + r2**2*sin(phi) + r3*theta1 + theta2**2"
    atoms.calc = Model([Torsion(("H", "C", "O", "H"), formula)], []).calculator()
    expected = 0.0
    for n in (2, 4, 5):
        chain = n, 0, 1, 3
        r1, r2, r3 = (atoms.get_distance(*chain[k : k + 2]) for k in range(3))
        theta1, theta2 = (np.radians(atoms.get_angle(*chain[k : k + 3])) for k in range(2))
        phi = np.radians(atoms.get_dihedral(*chain))
        expected += r1 * np.cos(phi) + r2**2 * np.sin(phi) + r3 * theta1 + theta2**2
    assert atoms.get_potential_energy() == pytest.approx(expected)
    assert atoms.get_forces() == pytest.approx(calculate_numerical_forces(atoms, 1e-5), abs=1e-7)


@given(st.permutations(range(4)))
def test_an_improper_does_not_depend_on_the_order_of_the_neighbours(order):
    atoms = shaken(molecule("H2CO"), size=0.08)
    calculator = Model([Improper(("C", "O", "H", "H"), "1 + cos(phi)")], []).calculator()
    energy = calculator.get_potential_energy(atoms)
    assert energy > 1e-4
    assert calculator.get_potential_energy(atoms[list(order)]) == pytest.approx(energy)


@pytest.mark.parametrize("names", [("CH3CH2OH", "H2O"), ("cyclobutane", "C4H4O"), ("C6H6",)])
def test_exclusions_and_the_scaling_of_the_1_4_pairs(names):
    model = force_field(*names, coulomb_14=0.8, lennard_jones_14=0.3, cross_terms=False)
    atoms, term, values = (
        side_by_side(*names, gap=6),
        model.terms.non_bonded,
        model.potential().values,
    )
    topology = Topology.of(model.terms, atoms)
    row_of = dict(zip(term.types, term.table(values), strict=True))
    bond_nn = np.zeros((len(atoms), len(atoms)))
    bond_nn[tuple(topology.bonds.T)] = 1
    apart_nn, expected = shortest_path(bond_nn, directed=False), 0.0
    for i, j in combinations(range(len(atoms)), 2):
        (qi, si, ei), (qj, sj, ej) = row_of[topology.types[i]], row_of[topology.types[j]]
        r = atoms.get_distance(i, j)
        sixth = ((si + sj) / (2 * r)) ** 6
        parts = units.Hartree * units.Bohr * qi * qj / r, 4 * (ei * ej) ** 0.5 * (sixth**2 - sixth)
        expected += np.dot(parts, {1: (0, 0), 2: (0, 0), 3: (0.8, 0.3)}.get(apart_nn[i, j], (1, 1)))
    off = {n: 0 for n in values if n.startswith(("k_", "V"))}
    bare = model.with_parameters(**{n: {"value": 0, "bounds": (None, None)} for n in off})
    assert bare.calculator().get_potential_energy(atoms) == pytest.approx(expected, 1e-7)


@pytest.mark.parametrize("name", ["CH3CN", "CO2", "NH3", "C3H6_D3h", "CH3CONH2", "HCl"])
def test_forces_are_the_slope_of_the_definition(name):
    potential, atoms = force_field(name).potential(), side_by_side(name, name, gap=6)
    atoms.calc = potential.calculator()
    expected = Definition(potential.terms, potential.values, atoms).energy
    assert atoms.get_potential_energy() == pytest.approx(expected)
    assert atoms.get_forces() == pytest.approx(calculate_numerical_forces(atoms, 1e-5), abs=1e-6)


def test_a_straight_molecule_has_finite_forces_and_resists_bending():
    atoms = molecule("CO2")
    atoms.calc = force_field("CO2").calculator()
    assert abs(atoms.get_forces()[:, :2]).max() < 1e-9
    atoms.positions[0, 0] += 0.01
    assert atoms.get_forces()[0, 0] < -0.01


@given(st.integers(0, 100))
def test_no_draw_from_the_priors_lets_a_bond_fall_apart(seed):
    atoms = molecule("HCl")
    atoms.calc = scattered(models.force_field(atoms), seed, share=3).calculator()
    pulls = []
    for r in np.linspace(1.5, 1.95, 10):  # in small steps, as in dynamics, so that the bond is kept
        atoms.set_distance(0, 1, r)
        pulls.append(atoms.get_forces()[0] @ atoms.get_distance(0, 1, vector=True) / r)
    assert pulls[0] > 0 and (np.diff(pulls) > 0).all()


@pytest.mark.parametrize("threads", [1, 2])
def test_dynamics_of_a_liquid_in_ase_conserve_the_energy(threads):
    model = force_field("CH3OH", "H2O", cutoff=6)
    atoms = liquid("(CH3OH)16(H2O)16", 0.7)
    atoms.calc, totals = model.calculator(threads=threads, skin=0.3), []
    with VelocityVerlet(atoms, 0.2 * units.fs) as dynamics:
        dynamics.attach(lambda: totals.append(atoms.get_total_energy()), 10)
        dynamics.run(300)
    assert np.ptp(totals) < 0.005 * atoms.get_kinetic_energy()
    assert atoms.calc.neighbor_list_builds > 2
    assert atoms.get_forces() == pytest.approx(model.calculator().get_forces(atoms), abs=1e-6)


def test_a_stored_force_field_opens_and_gives_the_same_forces():
    potential = read_potential(SAMPLES / "potential-v1-force-field.json")
    atoms = molecule("HCOOH")
    assert potential.calculator().get_potential_energy(atoms) == pytest.approx(-0.626555280)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Torsion(("H", "C", "C"), "phi"), "needs 4"),
        (lambda: Model([Torsion(("H", "C", "C", "H"), "k*phi")], []), "k"),
        (lambda: Model([Torsion(("H", "Q", "C", "H"), "phi")], []), "Q"),
        (lambda: force_field("H2O").calculator().get_forces(Atoms("Cu")), "Cu"),
    ],
)
def test_what_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
