"""A unit or a cell that a file states in its own way is honoured or refused."""

from pathlib import Path

import numpy as np
import pytest
from ase.units import Bohr, GPa, Hartree, Ry, invcm, kB, kcal, mol

from ase_pso import InputError, read_references

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name, text, **options):
    Path(name).write_text(text)
    return read_references(name, **options)[0]


def xyz(comment):
    return read("a.xyz", f"2\n{comment}\nO 0 0 0\nH 0 0 2\n")


@pytest.mark.parametrize(
    ("comment", "energy", "length"),
    [
        ("Energy = -3 a.u.", Hartree, 1),
        ("energy=-3 Hartree step=1", Hartree, 1),
        ("energy=-3 (kcal/mol)", kcal / mol, 1),
        ('energy=-3 units="Ry bohr"', Ry, Bohr),
        ("energy=-3 e_unit=kcal/mol distance_unit=bohr", kcal / mol, Bohr),
        ("energy=-3 Au cluster from Hartree Fock", 1, 1),
        ("energy=-3 ha=2 units=metal", 1, 1),
    ],
)
def test_the_units_in_a_comment(comment, energy, length):
    atoms = xyz(comment)
    assert atoms.get_potential_energy() == pytest.approx(-3 * energy)
    assert atoms.get_distance(0, 1) == pytest.approx(2 * length)


def test_the_unit_of_a_pressure():
    atoms = xyz('energy=0 Lattice="5 0 0 0 5 0 0 0 5" stress="1 2 3 0 0 0" pressure_unit=GPa')
    assert atoms.get_stress()[:3] == pytest.approx([GPa, 2 * GPa, 3 * GPa])


@pytest.mark.parametrize("cell", ['cell="5 0 0 0 5 0 0 0 5"', "Cell_Vectors= 5 0 0 0 5 0 0 0 5"])
def test_a_cell_under_another_key_does_not_give_a_molecule(cell):
    with pytest.raises(InputError, match="has a cell under"):
        xyz(f"energy=-3 {cell}")


@pytest.mark.parametrize("key", ["cells", "box"])
def test_a_periodic_archive_does_not_give_a_molecule(key):
    np.savez("a.npz", z=[1, 1], R=[[[0, 0, 0], [0, 0, 1.0]]], E=[1.0], **{key: [np.eye(3)]})
    with pytest.raises(InputError, match="without a cell"):
        read_references("a.npz")


@pytest.mark.parametrize(
    ("head", "energy", "length"),
    [
        ("# units: Ha and bohr\nr,E", Hartree, Bohr),
        ("# atomic units\nr,E", Hartree, Bohr),
        ("# energies in Ry\nr,E", Ry, 1),
        ("# r in pm, E in K\nr,E", kB, 0.01),
        ("# Na and K, made at 3 pm\nr,E", 1, 1),
        ("r,E_mH", Hartree / 1000, 1),
        ("r,E_cm1", invcm, 1),
        ("r,E_kcal", kcal / mol, 1),
    ],
)
def test_the_units_of_a_table(head, energy, length):
    atoms = read("a.csv", f"{head}\n300,-1\n400,-2\n", species="Ar")
    assert atoms.get_potential_energy() == pytest.approx(-energy)
    assert atoms.get_distance(0, 1) == pytest.approx(300 * length)


@pytest.mark.parametrize("title", ["E/J", "E (10^-3 eV)"])
def test_a_unit_that_we_lack_is_asked_for(title):
    with pytest.raises(InputError, match="Say which unit it has"):
        read("a.csv", f"r,{title}\n3,-1\n4,-2\n", species="Ar")


def test_qbox_is_in_atomic_units():
    atom = (
        '<atom name="H" species="hydrogen"><position>0 0 {}</position>'
        "<velocity>0 0 0</velocity><force>0 0 0.5</force></atom>"
    )
    atoms = read(
        "run.r",
        '<fpmd:simulation xmlns:fpmd="x">\n<release>1.73.0 x</release>\n<species name="hydrogen">\n'
        "<symbol>H</symbol><atomic_number>1</atomic_number><mass>1</mass>\n</species>\n"
        '[qbox] <cmd>run 0</cmd>\n<iteration count="1">\n<etotal>-1.1</etotal>\n<atomset>\n'
        f'<unit_cell a="9 0 0" b="0 9 0" c="0 0 9"/>{atom.format(0)}{atom.format(1.4)}\n'
        "</atomset>\n</iteration>\n",
    )
    assert atoms.get_potential_energy() == pytest.approx(-1.1 * Hartree)
    assert atoms.get_distance(0, 1) == pytest.approx(1.4 * Bohr)
    assert atoms.get_forces()[0, 2] == pytest.approx(0.5 * Hartree / Bohr)


DUMP = (
    "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{}\nITEM: BOX BOUNDS {}\n0 5\n0 5\n0 5\n"
    "ITEM: ATOMS id type x y z c_pe\n1 Cu 0 0 0 -1\n2 Ag 2 0 0 -2\n"
)


def test_a_dump_with_type_labels():
    atoms = read("a.dump", DUMP.format(2, "pp pp ff"))
    assert str(atoms.symbols) == "CuAg" and list(atoms.pbc) == [True, True, False]
    with pytest.raises(InputError, match="has 2 rows for 1 atom"):
        read("a.dump", DUMP.format(1, "pp pp pp"))
    with pytest.raises(InputError, match="which directions are periodic"):
        read("a.dump", DUMP.format(2, ""))
