"""Topologies that are perceived or given, and the molecules and types that terms act on."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.geometry.analysis import Analysis
from ase.io import write
from hypothesis import given
from hypothesis import strategies as st
from systems import labelled, mixture, mixture_model

from ase_pso import (
    Angle,
    AtomType,
    Bond,
    ChargeEquilibration,
    FreeEnergyBasinHopping,
    InputError,
    Model,
    Molecule,
    Objective,
    Pair,
    Parameter,
    ParticleSwarm,
    Topology,
    export_lammps,
    random_cluster,
    read_potential,
    validate,
    write_report,
)
from ase_pso.calculators.definition import Definition
from ase_pso.cli.main import main

WATER, NITROGEN = Molecule("O", "H", 2), Molecule("N", "N", 1)


def scrambled(atoms, seed):
    """Return the atoms in another order, moved across the edges of their cell, and that order."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(atoms))
    atoms = atoms[order]
    atoms.translate(rng.uniform(0, 10, 3))
    atoms.wrap()
    return atoms, order


@pytest.mark.parametrize("name", ["CH3CH2OH", "C6H6", "CH3CONH2", "N2", "cyclobutane"])
@given(seed=st.integers(0, 10**6))
def test_perception_in_any_order_and_across_the_cell(name, seed):
    whole = molecule(name)
    theirs = Analysis(whole, self_interaction=False, bothways=True, skin=0.15)
    boxed = Atoms(whole, cell=[[11, 0, 0], [3, 10, 0], [1, 2, 12]], pbc=True)
    atoms, order = scrambled(boxed, seed)
    topology = Topology(atoms)
    bonds = {(i, j) for i, others in enumerate(theirs.all_bonds[0]) for j in others if i < j}
    assert {tuple(sorted(bond)) for bond in order[topology.bonds].tolist()} == bonds
    degree = np.bincount(np.ravel(list(bonds)))
    assert len(topology.angles) == sum(degree * (degree - 1) // 2)
    assert len(topology.torsions) == sum((degree[i] - 1) * (degree[j] - 1) for i, j in bonds)
    assert len(topology.impropers) == sum(degree == 3)
    assert topology.molecules == [list(range(len(atoms)))]
    joined = Atoms(atoms.numbers, topology.positions).get_all_distances()
    assert joined == pytest.approx(whole[order].get_all_distances())


def test_a_given_topology():
    topology = Topology(Atoms("C4"), [(1, 0), (1, 2), (2, 3)], ["a", "b", "b", "a"], [[0, 1]])
    assert topology.torsions.tolist() == [[0, 1, 2, 3]] and topology.rigid_groups == [[0, 1]]
    assert topology.exclusions.tolist() == [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3]]
    assert list(topology.labelled(Atoms("C4")).arrays["atom_type"]) == topology.types
    with pytest.raises(InputError, match="pairs of atom indices below 4"):
        Topology(Atoms("C4"), [(0, 4)])


@pytest.mark.parametrize("repeat", [1, 3])
def test_a_network_has_no_molecules(repeat):
    with pytest.raises(InputError, match="run on through the cell"):
        Topology(bulk("Si").repeat(repeat))


def test_nitrogen_by_hand():
    terms = [NITROGEN, Bond(("N", "N"), "r**2"), Pair(("N", "N"), "1/r")]
    atoms = Atoms("N4", [(0, 0, 0), (0, 0, 5), (0, 0, 1), (0, 0, 6.2)])
    expected = 1 + 1.2**2 + 1 / 5 + 1 / 6.2 + 1 / 4 + 1 / 5.2
    assert Model(terms, []).calculator().get_potential_energy(atoms) == pytest.approx(expected)


def test_water_beside_an_oxide_by_hand():
    terms = [
        Molecule("O", "H", 2, types=("OW", "HW")),
        Bond(("OW", "HW"), "r"),
        Pair(("OW", "O"), "1/r"),
        Pair(("Mg", "O"), "r**2"),
    ]
    atoms = Atoms("HOMgOH", [(1, 0, 0), (0, 0, 4), (0, 0, 6), (0, 0, 0), (0, 0.9, 0)])
    assert Model(terms, []).calculator().get_potential_energy(atoms) == pytest.approx(6.15)


@pytest.mark.slow
@given(seed=st.integers(0, 10**6))
def test_a_mixture_in_any_order_and_across_the_cell(seed):
    atoms, calculator = mixture(), mixture_model().calculator()
    other, order = scrambled(atoms, seed)
    assert calculator.get_forces(other) == pytest.approx(calculator.get_forces(atoms)[order])


def test_a_mixture_is_what_its_definition_says():
    atoms, potential = mixture(), mixture_model().potential()
    expected = Definition(potential.terms, potential.values, atoms).energy
    assert potential.calculator().get_potential_energy(atoms) == pytest.approx(expected)


def test_a_change_of_types_is_noticed():
    calculator = Model([AtomType("X1", "Fe"), Pair(("X1", "Fe"), "1/r")], []).calculator()
    atoms = Atoms("Fe2", [(0, 0, 0), (0, 0, 2)])
    assert calculator.get_potential_energy(atoms) == 0
    atoms.arrays["atom_type"] = np.array(["X1", "Fe"])
    assert calculator.get_potential_energy(atoms) == pytest.approx(0.5)
    atoms.arrays["atom_type"][0] = "X2"
    with pytest.raises(InputError, match="unknown atom type 'X2'"):
        calculator.get_potential_energy(atoms)


@pytest.mark.parametrize(
    ("terms", "atoms", "message"),
    [
        ([WATER, Molecule("C", "H", 4), Pair(("O", "C"), "r")], "CH3", "part of CH3, but"),
        ([NITROGEN, Pair(("N", "N"), "r")], "N", "part of N, but"),
        ([AtomType("X1", "N"), Pair(("X1", "X1"), "r")], "N2", "has no type in an array"),
        ([Molecule("O", "H", 2, types=("OW", "HW")), Pair(("O", "O"), "r")], "H2O", "only their"),
        ([NITROGEN, Angle(("N", "H"), "r1")], "N2", "no molecule with the centre N"),
        ([WATER, NITROGEN, ChargeEquilibration({"O": 1}, {"O": 1})], "N2", "takes neither"),
    ],
)
def test_what_cannot_be_meant_is_refused(terms, atoms, message):
    with pytest.raises(InputError, match=message):
        Model(terms, []).calculator().get_potential_energy(molecule(atoms))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ase_pso.FitWarning")
def test_a_mixture_from_its_fit_to_its_minima(tmp_path):
    hidden = mixture_model()
    frames = labelled(
        [mixture(seed) for seed in range(4)], hidden.calculator(), ("energy", "forces")
    )
    free = hidden.with_parameters(**{name: {"fixed": False, "value": None} for name in ("k", "e")})
    swarm = ParticleSwarm(Objective(free, frames), rng=0, logfile=None)
    swarm.run()
    assert swarm.potential.values == pytest.approx(hidden.potential().values)
    write_report(swarm, tmp_path / "report.html")
    swarm.potential.write(tmp_path / "a.json")
    potential = read_potential(tmp_path / "a.json")
    cluster = random_cluster("(H2O)2(CH4)(N2)", potential.calculator(warn=False), rng=0)
    search = FreeEnergyBasinHopping(cluster, 10, rng=0, logfile=None)
    search.run(5)
    assert sorted(map(len, Topology(search.minima[0].atoms).molecules)) == [2, 3, 3, 5]
    assert "N2" in validate(potential).to_json()


@pytest.mark.slow
def test_types_from_a_file_are_fitted_and_refused_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pairs = [
        Pair(pair, f"{a}*exp(-r)", 5.0) for pair, a in ((("T", "Cu"), "a"), (("Cu", "Cu"), "b"))
    ]
    model = Model([AtomType("T", "Cu"), *pairs], [Parameter("a", 2.0), Parameter("b", 3.0)])
    frames = [bulk("Cu", cubic=True) for _ in range(3)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.1, seed=seed)
        atoms.arrays["atom_type"] = np.array(["T", "Cu", "Cu", "Cu"])
    write("a.xyz", labelled(frames, model.calculator(), ("energy", "forces")))
    entry = (
        '[[terms]]\nkind = "pair"\nspecies = ["{}", "Cu"]\nformula = "{}*exp(-r)"\ncutoff = 5.0\n'
    )
    (tmp_path / "job.toml").write_text(
        '[[data]]\nfiles = ["a.xyz"]\n[[terms]]\nkind = "atom-type"\nname = "T"\nelement = "Cu"\n'
        f"{entry.format('T', 'a')}{entry.format('Cu', 'b')}[parameters]\na = {{}}\nb = {{}}\n"
    )
    assert main(["fit", "job.toml", "--out", "out"]) == 0
    potential = read_potential("out/potential.json")
    assert potential.values == pytest.approx({"a": 2, "b": 3}, rel=1e-5)
    with pytest.raises(InputError, match="AtomType"):
        export_lammps(potential, "lammps")
    with pytest.raises(InputError, match="AtomType"):
        random_cluster("Cu4", potential.calculator())
    with pytest.raises(InputError, match="AtomType"):
        validate(potential)
