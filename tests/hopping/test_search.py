"""The protocol of the search, and what it does when things go wrong."""

import io
import pickle
import shutil
import tracemalloc

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.cluster import Icosahedron
from ase.constraints import FixBondLengths, FixCom
from ase.io import read
from hypothesis import given
from hypothesis import strategies as st
from systems import SAMPLES, TABLE, reduced_lj, searched, summary

from ase_pso import (
    FreeEnergyBasinHopping,
    InputError,
    Model,
    Pair,
    Parameter,
    SearchWarning,
    Thermodynamics,
    models,
    moves,
    random_cluster,
    read_minima,
)
from ase_pso.hopping.moves import default_moves
from ase_pso.structure.rigid_bodies import Bodies, constrained_molecules

IODIDE = models.published("iodide-water") + models.tip4p()
ALLOY = TABLE["sutton-chen alloy"][0].potential()
CLUSTERS = {
    "atoms": lambda: reduced_lj(16),
    "alloy": lambda: random_cluster("Cu6Ag5", ALLOY.calculator(), 0),
    "molecules": lambda: random_cluster("I(H2O)4", IODIDE.calculator(), 0),
}


def test_ases_protocol(tmp_path):
    atoms, log, seen = reduced_lj(9), io.StringIO(), []
    atoms.positions += 50
    with FreeEnergyBasinHopping(
        atoms, 500, patience=99, logfile=log, trajectory=tmp_path / "t.traj"
    ) as search:
        search.attach(lambda: seen.append(atoms.get_potential_energy() - search.current.energy), 10)
        assert len(list(search.irun(30))) == 30
        search.run(steps=20)
    assert search.get_number_of_steps() == 50 and seen == pytest.approx([0] * 5, abs=1e-9)
    assert f"{search.best.free_energy:.6f}" in log.getvalue()
    assert atoms.get_potential_energy() == pytest.approx(search.minima[0].energy)
    assert atoms.positions.mean(axis=0) == pytest.approx([50] * 3, abs=1)
    frames = read(tmp_path / "t.traj", ":")
    assert len(frames) == 1 + search.counts["accepted"]
    assert frames[-1].get_potential_energy() == search.current.energy
    copy = pickle.loads(pickle.dumps(search.best))
    assert copy.atoms.info["point_group"] == search.best.point_group


@pytest.mark.parametrize("name", CLUSTERS)
def test_a_restart_goes_on_as_the_unbroken_run(name, tmp_path):
    options = {"max_minima": 3, "patience": 40}
    whole = searched(CLUSTERS[name](), 100, 400, trajectory=tmp_path / "whole.traj", **options)
    options |= {"restart": tmp_path / "r.json", "trajectory": tmp_path / "t.traj"}
    searched(CLUSTERS[name](), 100, 250, **options)
    # As after a kill, the trajectory runs ahead of the restart file.
    older = options["restart"].read_bytes()
    searched(CLUSTERS[name](), 100, 50, **options)
    options["restart"].write_bytes(older)
    assert summary(searched(CLUSTERS[name](), 100, 150, **options, rng=None)) == summary(whole)
    assert read(tmp_path / "t.traj", ":") == read(tmp_path / "whole.traj", ":")


class Flaky(LennardJones):
    """Calls ``trouble`` in place of some of its calculations."""

    def __init__(self, calls=(), trouble=None):
        super().__init__(rc=50)
        self.calls, self.bad_calls, self.trouble = 0, calls, trouble

    def calculate(self, *arguments):
        super().calculate(*arguments)
        self.calls += 1
        if self.calls in self.bad_calls:
            self.trouble(self.results)


def raising(error):
    def trouble(_):
        raise error

    return trouble


def five(calculator):
    return Atoms(reduced_lj(5), calculator=calculator)


def test_ctrl_c_inside_a_step_leaves_no_trace(tmp_path):
    path = tmp_path / "r.json"
    with pytest.raises(KeyboardInterrupt):
        searched(five(Flaky([80], raising(KeyboardInterrupt))), 100, 12, restart=path)
    search = searched(five(Flaky()), 100, 0, restart=path)
    assert 1 < search.nsteps < 12
    search.run(12 - search.nsteps)
    whole = searched(five(Flaky()), 100, 12)
    assert search.step_size == whole.step_size and search.counts["hessians"] == 1


@pytest.mark.parametrize(
    "trouble", [raising(RuntimeError("no SCF")), lambda results: results["forces"].fill(np.nan)]
)
def test_a_failing_calculator_costs_one_step(trouble):
    with pytest.warns(SearchWarning, match="the calculator failed") as caught:
        search = searched(five(Flaky([1, 200, 300], trouble)), 100, 15)
    assert (search.nsteps, search.counts["failed"], len(caught)) == (15, 3, 1)
    assert search.best.energy == pytest.approx(-9.103852)


def test_a_potential_that_collapses_is_named():
    no_wall = models.buckingham("Ar", A=1.0, b=0.55, C=95.0).calculator()
    with pytest.raises(InputError, match="collapses: a Ar–Ar pair"):
        searched(Atoms(reduced_lj(6), calculator=no_wall), 10, 5)

    # A Morse well at 1 Å, with a hole that opens at 0.8 Å.
    holed = Pair(("H", "H"), "exp(6*(1 - r)) - 2*exp(3*(1 - r)) - C/r**20")
    calculator = Model([holed], [Parameter("C", 0.004)]).calculator()
    with pytest.warns(SearchWarning, match="collapses"):
        search = searched(random_cluster("H8", calculator, 0), 10, 300)
    assert search.counts["collapsed"] > 3
    for minimum in search.minima:
        assert (minimum.atoms.get_all_distances() + np.eye(8)).min() > 0.8


@pytest.mark.parametrize(
    "positions",
    [
        [[0, 0, 0], [1.1, 0, 0], [2.2, 0, 0], [3.3, 0, 0]],  # a saddle
        [[0, 0, 0], [1.1, 0, 0], [1.1, 1.1, 0], [0, 1.1, 0]],  # another
        [[0, 0, 0], [1.1, 0, 0], [90, 0, 0], [90, 1.1, 0]],  # two fragments
        [[0, 0, 0], [0.6, 0.9, 0], [1.1, 0, 0], [300, 0, 0]],  # an evaporated atom
        np.zeros((4, 3)),
    ],
)
def test_a_bad_start_is_never_reported(positions):
    atoms = reduced_lj(4)
    atoms.positions = positions
    search = searched(atoms, 100, 60, step_size=3.0)
    assert [(m.energy, m.point_group) for m in search.minima] == [(pytest.approx(-6), "Td")]


@pytest.mark.slow
def test_memory_stays_flat_and_the_best_are_kept():
    search = searched(reduced_lj(30), 2000, 100, max_minima=10)
    tracemalloc.start()
    search.run(1500)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert search.counts["hessians"] > 350 and held < 250_000  # all of them would take 500 kB
    assert len(search.minima) == 10 and search.minima[0] is search.best


@given(st.sampled_from(list(CLUSTERS)), st.integers(0, 10**6))
def test_moves_keep_molecules_rigid_and_change_the_cluster(name, seed):
    atoms, rng = CLUSTERS[name](), np.random.default_rng(seed)
    bodies, moved = Bodies(atoms, constrained_molecules(atoms)), atoms.copy()
    inside = bodies.body_n[:, None] == bodies.body_n
    for move in (move for move in default_moves() if move.applies(bodies)):
        moved.positions = move(moves.Walker(atoms.get_positions(), bodies, 2.0, 0.8, rng))
        change = abs(moved.get_all_distances() - atoms.get_all_distances())
        assert change[inside].max() < 1e-12 and change.max() > 1e-3


def test_a_move_of_ones_own():
    class Squash(moves.Move):
        def __call__(self, walker):
            return walker.positions * walker.rng.uniform(0.5, 1.5, 3)

    assert len(searched(reduced_lj(9), 0, 50, moves=[Squash()]).minima) > 1


def test_swaps_order_an_alloy():
    """The small atom belongs in the middle of the icosahedron."""
    atoms = Icosahedron("Au", 2)
    atoms.symbols[5], atoms.calc = "Cu", EMT()
    search = searched(atoms, 0, 1, moves=[moves.Swap()])
    assert search.best.point_group == "C5v"
    assert any(search.best.point_group == "Ih" for _ in search.irun(80))


def test_tip4p_gets_its_own_shape():
    atoms = molecule("H2O") + molecule("H2O")
    atoms.positions[3:] += (0.4, 0.3, 3)
    atoms.calc = models.tip4p().calculator()
    with pytest.warns(SearchWarning, match="0.9572 Å and 104.52°"):
        assert searched(atoms, 0, 20).best.energy == pytest.approx(-0.270379, abs=1e-5)


def test_a_loose_tolerance_repeats_no_hessians():
    tight, loose = (searched(CLUSTERS["molecules"](), 200, 500, tolerance=t) for t in (1e-6, 1e-3))
    assert loose.counts["hessians"] < 3 * len(loose.minima) and loose.counts["saddle"] < 10
    assert loose.best.free_energy == pytest.approx(tight.best.free_energy, abs=1e-3)


def test_molecules_stay_rigid_through_a_file(tmp_path):
    first = searched(random_cluster("Cu2(CO)", EMT(), 0), 10, 1)
    first.write_minima(tmp_path / "m.xyz")
    atoms = read(tmp_path / "m.xyz")
    atoms.calc = EMT()
    assert searched(atoms, 10, 1).best.modes == first.best.modes


def test_a_restart_notices_a_calculator_that_only_looks_the_same(tmp_path):
    searched(five(SumCalculator([Flaky()])), 10, 1, restart=tmp_path / "r.json")
    with pytest.raises(InputError, match="another potential"):
        searched(five(SumCalculator([Flaky(), Flaky()])), 10, 1, restart=tmp_path / "r.json")


def changed(**attributes):
    atoms = reduced_lj(4)
    for name, value in attributes.items():
        setattr(atoms, name, value)
    return atoms


@pytest.mark.parametrize(
    ("atoms", "options", "message"),
    [
        (changed(calc=None), {}, "no calculator"),
        (changed(), {"temperature_K": -1}, "must not be negative"),
        (changed(), {"temperature_K": np.nan}, "finite"),
        (changed(constraints=FixCom()), {}, "cannot honour FixCom"),
        (changed(constraints=FixBondLengths([(0, 1), (1, 2)])), {}, "partly flexible"),
        (changed(symbols="Ar3Kr"), {}, "no terms for Kr"),
        (changed(calc=EMT()), {}, "No EMT-potential for Ar"),
        (changed(), {"rigid": [[0, 9]]}, "indices below 4"),
        (changed(), {"moves": ["swap"]}, "not a Move"),
        (changed(), {"moves": [moves.Swap()]}, "none of the moves applies"),
        (
            Atoms(
                CLUSTERS["molecules"](), calculator=models.published("iodide-water").calculator()
            ),
            {},
            "tip4p",
        ),
    ],
)
def test_refusals(atoms, options, message):
    with pytest.raises(InputError, match=message):
        searched(atoms, **{"temperature_K": 10, "steps": 1} | options)


@given(st.text("CuAgIHO()0123₂x ", max_size=8))
def test_any_formula_is_read_or_refused(text):
    from ase.formula import Formula

    from ase_pso.models.monomers import parts_of

    try:
        parts = parts_of(text)
    except InputError:
        return
    expected = Formula(text.strip().replace("₂", "2"))
    assert sorted(symbol for part in parts for symbol in part.symbols) == sorted(expected)


def test_a_molecule_is_known_by_its_composition():
    from ase_pso.models.monomers import parts_of

    assert parts_of("(H2S)2(H3N)") == parts_of("(SH2)2(NH3)")
    for formula, message in (
        ("(HBr)", "give a structure file"),
        ("(C2H6O)", "CH3CH2OH or CH3OCH3"),
    ):
        with pytest.raises(InputError, match=message):
            parts_of(formula)


def test_a_restart_file_of_another_search_is_refused(tmp_path):
    path = tmp_path / "r.json"
    searched(reduced_lj(7), 100, 2, restart=path)
    for atoms, temperature, cause in (
        (reduced_lj(8), 100, "cluster"),
        (reduced_lj(7), 200, "temperature"),
        (Atoms(reduced_lj(7), calculator=Flaky()), 100, "potential"),
    ):
        with pytest.raises(InputError, match=f"r.json: written for another {cause}"):
            searched(atoms, temperature, 1, restart=path)


def test_minima_survive_their_file(tmp_path):
    search = searched(CLUSTERS["molecules"](), 150, 100, quantum=True)
    search.minima[1].point_group = "T"  # which is also the format's word for true
    search.write_minima(tmp_path / "m.xyz")
    stored = read_minima(tmp_path / "m.xyz")
    assert [m.point_group for m in stored] == [m.point_group for m in search.minima]
    assert read(tmp_path / "m.xyz", 1).info["point_group"] == "T"
    for options in ({}, {"quantum": False, "rigid_rotor": True}):
        expected = search.thermodynamics(**options).free_energies(300)
        assert Thermodynamics(stored, **options).free_energies(300) == pytest.approx(expected)


def test_version_1_files_still_open(tmp_path):
    groups = ["D5h", "C3v", "C3v", "C2"]
    minima = read_minima(SAMPLES / "minima-v1.xyz")
    assert [m.point_group for m in minima] == groups
    assert minima[0].log_eigenvalue_sum == pytest.approx(69.947643)
    shutil.copy(SAMPLES / "hopping-restart-v1.json", tmp_path / "r.json")
    search = searched(reduced_lj(7), 100, 5, restart=tmp_path / "r.json")
    assert search.nsteps == 205 and [m.point_group for m in search.minima] == groups
