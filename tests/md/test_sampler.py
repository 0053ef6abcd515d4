"""The sampler against ASE, LAMMPS, exact integrals and itself."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.neighborlist import neighbor_list
from hypothesis import given
from hypothesis import strategies as st
from systems import TABLE, argon, crystal

from ase_pso import (
    InputError,
    Model,
    Molecule,
    Pair,
    Parameter,
    State,
    liquid_box,
    models,
    sample_states,
)
from ase_pso.calculators.evaluators.grids import heights
from ase_pso.md.box import Box
from ase_pso.md.distribution import Distribution
from ase_pso.md.dynamics import Dynamics
from ase_pso.md.running import remeasured, run_state
from ase_pso.units import GPA


@given(st.sampled_from(list(TABLE)), st.integers(0, 1000), st.sampled_from([1, (3, 1, 2)]))
def test_the_compiled_lists_give_the_calculators_results(name, seed, repeat):
    model, structure = TABLE[name]
    atoms, potential = structure(seed).repeat(repeat), model.potential()
    box, calculator = Box(potential, atoms, 0.4), potential.calculator()
    box.x_n3[:] += np.random.default_rng(seed).normal(0, 9, 3)
    box.relist()
    energy, _ = box.measure(box.system, 0.0)
    energy += calculator.energy_by_number[atoms.numbers].sum()
    assert energy == pytest.approx(calculator.get_potential_energy(atoms), rel=1e-9)
    forces = -box.system.gradient_n3[: len(atoms)]
    assert forces == pytest.approx(calculator.get_forces(atoms), abs=1e-8)


@given(st.integers(0, 1000))
def test_g_of_r_counts_ases_pairs(seed):
    atoms, rng = crystal("CuAgCu", 3.8, seed, (5, 4, 4)), np.random.default_rng(seed)
    edges = np.sort(rng.uniform(0, heights(atoms.cell.array).min() / 2, 12))
    i_p, j_p, r_p = neighbor_list("ijd", atoms, edges[-1])
    found, shells = Distribution(atoms, edges)(atoms.positions), 4 * np.pi / 3 * np.diff(edges**3)
    for g, (a, b) in zip(found, [(47, 47), (47, 29), (29, 29)], strict=True):
        counts = np.histogram(r_p[(atoms.numbers[i_p] == a) & (atoms.numbers[j_p] == b)], edges)[0]
        pairs = (atoms.numbers == a).sum() * (atoms.numbers == b).sum()
        assert g == pytest.approx(counts / shells / pairs * atoms.cell.volume)


def test_the_lists_grow_as_a_gas_condenses():
    atoms, potential = liquid_box("Ar400", 0.1), argon(0.05).potential()
    dynamics = Dynamics(potential, atoms, 150, np.random.default_rng(0))
    room = len(dynamics.box.system.i_p)
    dynamics.settle()
    dynamics.run(5000)
    atoms.positions = dynamics.box.unwrapped
    assert len(dynamics.box.system.i_p) > room
    assert dynamics.energy == pytest.approx(potential.calculator().get_potential_energy(atoms))


@pytest.mark.parametrize("name", ["polarizable-hf", "two ghosts"])
def test_without_friction_the_energy_stays(name):
    model, structure = TABLE[name]
    potential = model.potential()
    if name == "two ghosts":  # which have no walls of their own
        pairs = [("O", "O"), ("I", "O"), ("I", "I")]
        potential += Model([Molecule("O", "H", 2), *(Pair(p, "(3/r)**12", 5) for p in pairs)], [])
    dynamics = Dynamics(potential, structure(1).repeat(2), 400, np.random.default_rng(0))
    dynamics.settle()
    totals = []
    for _ in range(30):
        dynamics.run(20, dynamics.timestep / 4, damping=0)
        totals.append(dynamics.energy + dynamics.kinetic_energy)
    assert np.ptp(totals) < 0.003 * dynamics.kinetic_energy


@pytest.mark.slow
def test_pressure_and_g_of_r_are_lammpss(start_lammps):
    atoms = liquid_box("Ar256", 1.35)
    (ours,) = sample_states(argon(), State(atoms, 120, r_max=8), 40_000, rng=1)
    lammps = start_lammps()
    side = atoms.cell[0, 0]
    lammps.commands_string(f"""
        units metal
        lattice fcc {side / 4}
        region box block 0 4 0 4 0 4
        create_box 1 box
        create_atoms 1 box
        mass 1 39.948
        pair_style lj/cut 8.0
        pair_coeff 1 1 0.0103 3.4
        neighbor 1.0 bin
        neigh_modify every 1 delay 0
        velocity all create 600 1
        timestep 0.01
        fix 1 all nve
        fix 2 all langevin 400 120 1.0 7
        run 3000
        fix 2 all langevin 120 120 1.0 8
        run 1000
        reset_timestep 0
        compute g all rdf 160
        fix g all ave/time 20 1500 30000 c_g[2] mode vector
        compute virial all pressure NULL virial
        fix p all ave/time 10 3000 30000 c_virial
        run 30000
    """)
    pressure = lammps.extract_fix("p", 0, 0) / 1e4 + 256 * units.kB * 120 / side**3 / GPA
    g = np.array([lammps.extract_fix("g", 0, 1, k) for k in range(160)]) * 255 / 256
    assert ours.pressure.value == pytest.approx(pressure, abs=5 * ours.pressure.error)
    assert ours.pressure.error < 0.01 * pressure
    assert ours.rdf["Ar-Ar"].value == pytest.approx(g, abs=0.035)


@pytest.mark.slow
def test_rigid_molecules_have_their_exact_pressure():
    """Two dumbbells in a box: their configurational integral is done by plain Monte Carlo."""
    terms = [Molecule("F", "H", 1), Pair(("F", "F"), "0.3*exp(-r**2/4)", 3.0)]
    model = Model(
        [*terms, Pair(("F", "H"), "-0.15*exp(-r**2/3)", 3.0), Pair(("H", "H"), "0.1", 3.0)], []
    )
    atoms = Atoms("FHFH", [[0, 0, 0], [1, 0, 0], [3, 3, 3], [3, 3, 4]], cell=[6.2] * 3, pbc=True)
    (found,) = sample_states(model, State(atoms, 400), 100_000, rng=0)
    rng, kT = np.random.default_rng(0), 400 * units.kB
    a, b = (v / np.linalg.norm(v, axis=1)[:, None] / 2 for v in rng.normal(size=(2, 400_000, 3)))
    shares = rng.random((400_000, 3))

    def log_integral(side):
        def tapered(vector, shape):
            r = np.linalg.norm(vector - side * np.rint(vector / side), axis=1)
            t = np.clip(r - 2, 0, 1)
            return shape(r) * (1 - t**3 * (10 - 15 * t + 6 * t**2))

        d = side * shares
        energy = tapered(d - b + a, lambda r: 0.3 * np.exp(-(r**2) / 4))
        energy += sum(
            tapered(d + s * (a + b), lambda r: -0.15 * np.exp(-(r**2) / 3)) for s in (1, -1)
        )
        energy += tapered(d + b - a, lambda r: 0.1)
        return np.log(side**6 * np.exp(-energy / kT).mean())

    exact = kT * (log_integral(6.21) - log_integral(6.19)) / (6.21**3 - 6.19**3) / GPA
    ideal = 2 * kT / 6.2**3 / GPA
    assert found.pressure.value == pytest.approx(
        exact, abs=4 * found.pressure.error + 0.005 * ideal
    )
    assert abs(exact - ideal) > 8 * found.pressure.error
    assert found.atoms.get_distance(2, 3) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("polarizable-hf", ["dchi", "zeta_H", "alpha_H_H", "k"]),
        ("stillinger-weber", ["sigma_Si_Si", "lam_Si_Ge_Si"]),
        ("gupta", ["q_Ag_Cu", "A_Cu_Cu"]),
    ],
)
def test_derivatives_are_those_of_reweighted_averages(name, parameters):
    model, structure = TABLE[name]
    potential, state = model.potential(), State(structure(0).repeat((2, 2, 3)), 500)
    found, samples = run_state(
        potential, state, state.atoms.copy(), 400, parameters, np.random.default_rng(0), True
    )
    samples = samples._replace(energy_s=remeasured(potential, found.atoms, samples)[0])
    for parameter in parameters:
        step, ends = 1e-6 * potential.values[parameter], []
        for value in potential.values[parameter] + step * np.array([1, -1]):
            moved = model.with_parameters(**{parameter: value}).potential()
            energy_s, pressure_s = remeasured(moved, found.atoms, samples)
            ends.append(
                samples.weights(energy_s) @ np.c_[samples.observables_so[:, :-1], pressure_s]
            )
        expected = (ends[0] - ends[1]) / (2 * step)
        assert found.pressure_slope(parameter).value == pytest.approx(expected[-1], rel=2e-3)
        curves = np.concatenate([own.value for own in found.rdf_slope(parameter).values()])
        assert curves == pytest.approx(expected[:-1], abs=1e-3 * abs(expected[:-1]).max())


@pytest.mark.slow
def test_derivatives_are_those_between_independent_runs():
    states = [State(liquid_box("Ar108", 1.1), 200, r_max=6)] * 2
    middle = sample_states(argon(), states, 30_000, derivatives=["sigma"], rng=0)
    above, below = (
        sample_states(argon(sigma=s), states[0], 30_000, rng=k)[0]
        for k, s in ((1, 3.46), (2, 3.34))
    )
    for found in middle:
        for slope, *ends in (
            (found.pressure_slope("sigma"), above.pressure, below.pressure),
            (found.rdf_slope("sigma")["Ar-Ar"], above.rdf["Ar-Ar"], below.rdf["Ar-Ar"]),
        ):
            error = np.hypot(slope.error, np.hypot(ends[0].error, ends[1].error) / 0.12) + 1e-9
            score = (slope.value - (ends[0].value - ends[1].value) / 0.12) / error
            assert np.median(abs(score)) < 3 and np.max(abs(slope.value) / error) > 6
    assert abs(middle[0].pressure.value - middle[1].pressure.value) < 6 * middle[0].pressure.error


def test_failures_are_named():
    box = liquid_box("Ar64", 1.4)
    hole = Model([Pair(("Ar", "Ar"), "A*exp(-3*r) - 60/r**6", 7)], [Parameter("A", 420)])
    with pytest.raises(InputError, match=r"900 K, 1.4 g/cm³: .*collapses at short range: a Ar–Ar"):
        sample_states(hole, State(box, 900), 2000, rng=0)
    with pytest.raises(InputError, match=r"blew up .* 400 fs"):
        sample_states(argon(), State(box, 300, timestep_fs=400), 2000, rng=0)
    soft = models.polarizable_hf(shielded=False, sphere=True, A_F_H=0.0)
    soft = soft.starting_from(models.published("polarizable-hf-exp6-3n"))
    with pytest.raises(InputError, match=r"charge solve diverges|collapses"):
        sample_states(soft, State(liquid_box("(HF)16", 2.0), 500), 2000, rng=0)
