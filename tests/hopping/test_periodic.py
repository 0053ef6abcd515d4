"""Searches on supports, around defects, and among crystals."""

import shutil

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import add_adsorbate, bulk, fcc111, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLengths
from ase.filters import FrechetCellFilter
from ase.phonons import Phonons
from ase.vibrations import Vibrations
from hypothesis import given
from hypothesis import strategies as st
from systems import SAMPLES, searched, summary

from ase_pso import Cutoff, InputError, Thermodynamics, models, random_crystal, read_minima
from ase_pso.cli.main import main
from ase_pso.hopping.preparation import prepare

COPPER = models.published("sutton-chen-copper").calculator()
SILICON = models.published("stillinger-weber-silicon").calculator()
THZ = 1e12 * units._hplanck * units.J  # in eV


def island(count, size=4, symbol="Cu", calculator=COPPER):
    slab = fcc111("Cu", (size, size, 2), vacuum=8.0)
    slab.set_constraint(FixAtoms(mask=slab.get_tags() == 2))
    for k in range(count):
        add_adsorbate(slab, symbol, 2.2, "ontop", offset=(2 * (k % 2), 2 * (k // 2)))
    slab.calc, slab.info = calculator, {}
    return slab


def test_an_adatom_has_two_sites_and_the_frequencies_that_ase_finds(tmp_path):
    slab = island(1, 2, "Ag", EMT())
    start = slab.get_positions()
    search = searched(slab, 300, 10)
    assert [(m.point_group, m.modes) for m in search.minima] == [("C3v", 15)] * 2
    assert all((m.atoms.positions[:4] == start[:4]).all() for m in search.minima)
    vibrations = Vibrations(slab, indices=range(4, 9), name=tmp_path / "vib", delta=1e-3)
    vibrations.run()
    assert search.best.frequencies * THZ == pytest.approx(vibrations.get_energies().real, rel=3e-3)


@pytest.mark.parametrize("shift", [-9, 7])
def test_a_slab_across_the_edge_of_its_cell_keeps_its_sides(shift):
    slab = island(1, 3)
    slab.pbc, slab.positions[:, 2] = True, slab.positions[:, 2] + shift
    slab.wrap()
    expected = [minimum.energy for minimum in searched(island(1, 3), 0, 15).minima]
    mask = [False] * 18 + [True]
    assert [m.energy for m in searched(slab, 0, 15, mobile=mask).minima] == pytest.approx(expected)


def test_no_minimum_has_an_atom_beneath_the_fixed_layer():
    slab = island(1, 3)
    slab.positions[-1, 2] = slab.positions[0, 2] - 2.2
    geometry = prepare(island(1, 3), None, 1e-6)[0].geometry
    limits = np.ones((1, 1)), np.full((1, 1), 25.0)
    assert geometry.contacts(island(1, 3).positions, *limits)[3]
    assert not geometry.contacts(slab.positions, *limits)[3]


def test_an_island_gathers_and_survives_its_files(tmp_path):
    whole = searched(island(3), 300, 24)
    distances = whole.best.atoms[-3:].get_all_distances(mic=True)
    assert whole.best.point_group == "C3v" and distances.max() < 2.6
    searched(island(3), 300, 10, restart=tmp_path / "r.json")
    assert summary(searched(island(3), 300, 14, restart=tmp_path / "r.json")) == summary(whole)
    with pytest.raises(InputError, match="another support or pressure"):
        searched(island(3), 300, 1, restart=tmp_path / "r.json", mobile=[34])
    whole.write_minima(tmp_path / "m.xyz")
    assert read_minima(tmp_path / "m.xyz")[0].atoms.constraints[0].index.tolist() == list(range(16))


@pytest.mark.parametrize("is_rigid", [False, True])
def test_an_adsorbed_molecule_stays_whole(is_rigid):
    slab = fcc111("Cu", (2, 2, 1), vacuum=8.0)
    add_adsorbate(slab, molecule("CO"), 2.0, "ontop", mol_index=1)
    slab.set_tags(0)
    slab.set_constraint([FixAtoms(range(4)), *[FixBondLengths([(4, 5)])] * is_rigid])
    slab.calc = EMT()
    search = searched(slab, 300, 4, tolerance=1e-5)
    assert search.best.modes == 6 - is_rigid
    assert all(minimum.atoms.get_distance(4, 5) < 2 for minimum in search.minima)


def test_two_vacancies_pair_up_with_the_weight_of_their_orientations():
    atoms = bulk("Cu", cubic=True).repeat(3)
    del atoms[[0, 53]]
    atoms.calc = COPPER
    best = searched(atoms, 0, 15, max_minima=1).best
    assert (best.point_group, best.modes) == ("D2h", 3 * 106 - 3)
    # The cell has 48·108 operations, and 108·12/2 pairs of nearest neighbours.
    assert 48 * 108 / best.point_group_order == 108 * 12 / 2


@given(st.integers(0, 10**6))
def test_a_crystal_is_the_same_in_any_cell_and_order(seed):
    rng = np.random.default_rng(seed)
    atoms = Atoms("Si4", cell=5 * np.eye(3) + rng.normal(0, 0.3, (3, 3)), pbc=True)
    atoms.set_scaled_positions(rng.random((4, 3)))
    atoms.calc = EMT()
    geometry = prepare(atoms, None, 1e-6, pressure=0.0)[0].geometry
    other = atoms[rng.permutation(4)]
    other.cell = np.array([[1, 1, 0], [0, 1, 0], [1, 0, 1]]) @ other.cell
    other.translate(rng.normal(size=3))
    other.rotate(rng.uniform(0, 360), rng.normal(size=3), rotate_cell=True)
    first, second = (geometry.placed(geometry.structure_of(one)) for one in (atoms, other))
    assert geometry.is_same(first, second, 1e-6)
    second[0] += 0.2
    assert not geometry.is_same(first, second, 5e-3)


@pytest.mark.slow
def test_diamond_from_random_silicon():
    search = searched(random_crystal("Si8", SILICON, 0), 0, 1, pressure_GPa=0, rng=0)
    assert any(any(m.space_group == "Fd-3m" for m in search.minima) for _ in search.irun(400))
    assert search.best.energy / 8 == pytest.approx(-4.3366, abs=1e-4)


@pytest.mark.slow
def test_rocksalt_from_random_magnesia():
    """The parameters of Lewis and Catlow, J. Phys. C 18, 1149 (1985), give a = 4.20 Å."""
    values = {"A_Mg_O": 1428.5, "b_Mg_O": 0.2945, "A_O_O": 22764, "b_O_O": 0.149, "C_O_O": 27.88}
    values |= {"A_Mg_Mg": 0, "b_Mg_Mg": 0.3, "C_Mg_Mg": 0, "C_Mg_O": 0}
    model = models.buckingham("MgO", cutoff=Cutoff(6, "shift"), **values)
    atoms = random_crystal("Mg4O4", (model + models.ewald("MgO", q_Mg=2)).calculator(), 0)
    search = searched(atoms, 0, 1, pressure_GPa=0)
    assert any(search.best.space_group == "Fm-3m" for _ in search.irun(200))
    assert search.best.atoms.cell.volume ** (1 / 3) == pytest.approx(4.20, abs=0.02)


def test_a_crystal_under_pressure_against_ases_phonons(tmp_path):
    atoms = bulk("Si", a=5.5)
    atoms.calc = SILICON
    search = searched(FrechetCellFilter(atoms, scalar_pressure=3 * units.GPa), 300, 1)
    assert atoms.get_stress() / units.GPa == pytest.approx([-3, -3, -3, 0, 0, 0], abs=1e-4)
    enthalpy = atoms.get_potential_energy() + 3 * units.GPa * atoms.get_volume()
    assert search.best.enthalpy == pytest.approx(enthalpy)
    phonons = Phonons(atoms, SILICON, supercell=(4, 4, 4), name=tmp_path / "phonons")
    phonons.run()
    phonons.read()
    quanta = phonons.band_structure((np.indices((8, 8, 8)).reshape(3, -1).T + 0.5) / 8)
    kT = 300 * units.kB
    expected = enthalpy + kT * np.log(quanta / kT).sum(axis=1).mean()
    assert search.best.free_energy == pytest.approx(expected, abs=2e-3)
    search.write_minima(tmp_path / "m.xyz")
    stored = Thermodynamics(read_minima(tmp_path / "m.xyz"))
    assert stored.free_energies(300)[0] == pytest.approx(search.best.free_energy)


def test_a_crystal_that_is_stable_only_in_its_own_cell_is_left():
    atoms = bulk("Cu", "sc", a=2.4)
    atoms.calc = COPPER
    assert searched(atoms, 0, 1, pressure_GPa=0).best.space_group == "Fm-3m"


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    island(2).write("POSCAR")
    hop = ["hop", "POSCAR", "--potential=sutton-chen-copper", "--temperature=300", "--steps=2"]
    assert main([*hop, "--mobile", "32-33"]) == 0
    assert "hop are Cu2, with 16 other atoms to relax. Fixed: 16 atoms" in capsys.readouterr().out
    assert main([*hop, "--mobile", "3"]) == main([*hop, "--pressure", "1"]) == 2


def test_the_formats_of_this_version_still_open(tmp_path):
    (best, *_) = read_minima(SAMPLES / "minima-v2.xyz")
    assert (best.space_group, best.pressure / units.GPa) == ("Fd-3m", pytest.approx(1))
    shutil.copy(SAMPLES / "hopping-restart-v3.json", tmp_path / "r.json")
    atoms = Atoms(bulk("Si"), calculator=SILICON)
    search = searched(atoms, 300, 1, pressure_GPa=1, restart=tmp_path / "r.json")
    assert search.nsteps == 13 and search.evidence.walks >= 1
    assert search.best.free_energy == pytest.approx(best.free_energy)


@pytest.mark.parametrize(
    ("atoms", "options", "message"),
    [
        (island(1), {"rigid_rotor": True}, "no rigid rotor"),
        (island(1), {"mobile": [99]}, "a mobile atom"),
        (island(1), {"mobile": [0]}, "both mobile and fixed"),
        (island(1), {"pressure_GPa": 0}, "periodic in all three"),
        (Atoms("Cu2", [(0, 0, 0), (2, 0, 0)], calculator=COPPER), {"mobile": [0]}, "only beside"),
        (Atoms("Cu", cell=[20] * 3, pbc=True, calculator=COPPER), {}, "cluster in a periodic box"),
        (Atoms("Cu", constraint=FixAtoms([0]), calculator=COPPER), {}, "every atom is fixed"),
        (
            FrechetCellFilter(Atoms(bulk("Cu"), calculator=COPPER), hydrostatic_strain=True),
            {},
            "holds part of the cell",
        ),
    ],
)
def test_refusals(atoms, options, message):
    with pytest.raises(InputError, match=message):
        searched(atoms, 10, 1, **options)
