"""Lists that a kernel renews, on one thread or on several, against those that are made anew."""

import multiprocessing
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.calculator import CalculationFailed
from systems import TABLE

from ase_pso import CoverageWarning, InputError, Potential, models
from ase_pso.calculators.evaluators.moving import CellListEvaluator
from ase_pso.calculators.evaluators.plain import Evaluator
from ase_pso.calculators.evaluators.threaded import ThreadedEvaluator
from ase_pso.structure.topology import Topology

COPPER = models.published("sutton-chen-copper")


def large(name):
    atoms = TABLE[name][1](0)
    while len(atoms) <= 64:
        atoms = atoms.repeat([1 + (k == atoms.cell.lengths().argmin()) for k in range(3)])
    atoms.positions = Topology.of(TABLE[name][0].terms, atoms).positions
    return atoms


def copper(cells=3):
    atoms = bulk("Cu", cubic=True).repeat(cells)
    atoms.rattle(0.05)
    atoms.positions += 0.5
    return atoms


def assert_as_fresh(atoms, potential):
    fresh = potential.calculator(skin=0, warn=False)
    assert atoms.get_potential_energies() == pytest.approx(
        fresh.get_potential_energies(atoms), rel=1e-9, abs=1e-9
    )
    for name, value in fresh.results.items():
        assert atoms.calc.results[name] == pytest.approx(value, rel=1e-9, abs=1e-8), name


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("name", ["sutton-chen alloy", "two ghosts", "own angles"])
@pytest.mark.parametrize(
    ("pbc", "strain"), [(True, 0), (True, 0.004), ((True, False, True), 0.002), (False, 0)]
)
def test_renewed_lists_give_what_new_ones_do(name, threads, pbc, strain):
    potential, atoms, rng = TABLE[name][0], large(name), np.random.default_rng(0)
    atoms.pbc, atoms.calc = pbc, potential.calculator(skin=0.2, threads=threads)
    for _ in range(16):
        atoms.positions += rng.normal(0, 0.006, (len(atoms), 3)) + rng.normal(0.03, 0.01, 3)
        changed = atoms.cell @ (np.eye(3) + rng.normal(0, strain, (3, 3)))
        atoms.set_cell(changed, scale_atoms=True)
        assert_as_fresh(atoms, potential)
    assert type(atoms.calc._evaluator) is (CellListEvaluator if threads == 1 else ThreadedEvaluator)
    assert atoms.calc._evaluator.builds > 2 and atoms.calc.neighbor_list_builds < 16


@pytest.mark.parametrize("threads", [1, 2])
def test_atoms_that_jump_crowd_together_and_fly_off(threads):
    atoms = copper(4)
    atoms.calc = COPPER.calculator(threads=threads)

    def jump():
        atoms.positions += np.random.default_rng(0).integers(-9, 9, (len(atoms), 3)) @ atoms.cell

    def crowd():
        atoms.wrap()
        atoms.positions *= 0.6

    def shrink():
        atoms.set_cell(0.6 * atoms.cell)

    def open_up():
        atoms.pbc = False

    def fly_off():
        atoms.positions[0] += 1e4

    for change in (jump, jump, crowd, shrink, open_up, atoms.center, fly_off):
        change()
        assert_as_fresh(atoms, COPPER)
    assert type(atoms.calc._evaluator) is Evaluator


def test_molecules_that_trade_an_atom_are_found_anew():
    potential, atoms = TABLE["two ghosts"][0], large("two ghosts")
    atoms.calc = potential.calculator()
    hydrogens = np.flatnonzero(atoms.numbers == 1)[[0, -1]]
    for _ in range(3):
        atoms.positions[hydrogens] = atoms.positions[hydrogens[::-1]]
        assert_as_fresh(atoms, potential)


def test_threads_after_bad_input_a_pause_a_copy_and_a_fork():
    atoms = copper()
    atoms.calc = COPPER.calculator(threads=2)
    good, forces = atoms.positions.copy(), atoms.get_forces()
    for bad, error in ((good[1], CalculationFailed), (np.nan, InputError)):
        atoms.positions[0] = bad
        with pytest.raises(error):
            atoms.get_forces()
    atoms.positions = good
    assert atoms.get_forces() == pytest.approx(forces, abs=1e-10)

    time.sleep(0.05)  # the helper goes to sleep
    atoms.rattle(0.01)
    assert_as_fresh(atoms, COPPER)
    atoms.rattle(0.01, seed=1)
    assert_as_fresh(pickle.loads(pickle.dumps(atoms)), COPPER)
    child = multiprocessing.get_context("fork").Process(
        target=assert_as_fresh, args=(atoms, COPPER), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_in_the_middle_of_a_renewal(threads, monkeypatch):
    def interrupted(_):
        raise KeyboardInterrupt

    atoms = copper()
    atoms.calc = COPPER.calculator(threads=threads)
    for _ in range(2):
        atoms.positions += 1
        atoms.get_forces()
    atoms.set_cell(0.9 * atoms.cell, scale_atoms=True)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(CellListEvaluator, "relist", interrupted)
        atoms.get_forces()
    assert_as_fresh(atoms, COPPER)


@pytest.mark.slow
def test_python_threads_that_share_a_calculator_or_hold_the_gil():
    structures = [copper() for _ in range(12)]
    for k, atoms in enumerate(structures):
        atoms.rattle(0.2, seed=k)
    expected = list(map(COPPER.calculator().get_potential_energy, structures))
    calculator, done = COPPER.calculator(threads=6), threading.Event()

    def spin():
        while not done.is_set():
            sum(range(100))

    with ThreadPoolExecutor(5) as pool:
        for _ in range(3):
            pool.submit(spin)
        try:
            found = list(pool.map(calculator.get_potential_energy, structures, timeout=120))
        finally:
            done.set()
    assert found == pytest.approx(expected)


def test_molecules_in_a_cell_that_is_lower_than_a_bond():
    potential, atoms = TABLE["two ghosts"][0], large("two ghosts")
    atoms.cell = [[1, 0, 0], [60, 1, 0], [0, 0, 1]] @ atoms.cell.array
    atoms.calc = potential.calculator()
    for _ in range(2):
        atoms.positions += 1
        assert_as_fresh(atoms, potential)


def test_the_threads_end_with_their_calculator():
    def helpers():
        return {t for t in threading.enumerate() if t.name.startswith("ase-pso-forces")}

    before, calculator = helpers(), COPPER.calculator(threads=3)
    calculator.get_forces(copper())
    started = helpers() - before
    del calculator
    for thread in started:
        thread.join(30)
    assert len(started) == 2 and not helpers() & started


def test_a_pair_of_any_thread_is_watched():
    covered = {"shortest_distances": {"Cu-Cu": 2}}
    fitted = Potential("copper", COPPER.terms, COPPER.parameters, provenance=covered)
    for atom in (0, 50, 107):
        atoms = copper()
        atoms.positions[atom] += [0.7, 0.7, 0]
        with pytest.warns(CoverageWarning, match="Cu–Cu pair is 1."):
            fitted.calculator(threads=3).get_forces(atoms)
