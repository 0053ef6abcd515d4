"""The same frames in every format. Where a tool can write its own format, it does."""

import bz2
import gzip
import lzma
import re
import shutil
from pathlib import Path

import ase.io
import dpdata
import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.emt import EMT
from hypothesis import given
from hypothesis import strategies as st
from systems import KCAL, crystal, labelled

from ase_pso import DataWarning, InputError, Objective, models, read_references
from ase_pso.io.text import cells, number

ALL = ("energy", "forces", "stress")
FRAMES = labelled([crystal("CuAg", 3.8, seed) for seed in range(3)], EMT(), ALL)
ASE_DATA = Path(ase.__file__).parent / "test" / "testdata"
pytestmark = pytest.mark.filterwarnings("ignore::ase_pso.FitWarning")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def row(values, separator=" "):
    return separator.join(f"{value:.12e}" for value in np.ravel(values))


def assert_same(found, expected=FRAMES, names=ALL):
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.numbers.tolist() == theirs.numbers.tolist() and (ours.pbc == theirs.pbc).all()
        assert ours.positions == pytest.approx(theirs.positions, abs=1e-7)
        assert ours.cell.array == pytest.approx(theirs.cell.array, abs=1e-7)
        for name in names:
            assert ours.calc.results[name] == pytest.approx(theirs.calc.results[name], abs=1e-7)


def virial(atoms):
    return -atoms.get_stress(voigt=False) * atoms.get_volume()


def xyz(energy="energy", forces="forces", third="stress", six=False, e=1.0, r=1.0, more=""):
    text = ""
    for atoms in FRAMES:
        tensor = virial(atoms) / e if "irial" in third else atoms.get_stress(voigt=False) * r**3 / e
        tensor = tensor.ravel()[[0, 4, 8, 5, 2, 1]] if six else tensor
        text += (
            f'{len(atoms)}\nLattice="{row(atoms.cell / r)}" '
            f"Properties=species:S:1:pos:R:3:{forces}:R:3 "
            f'{energy}={row(atoms.get_potential_energy() / e)} {third}="{row(tensor)}" {more}\n'
        )
        for atom, force in zip(atoms, atoms.get_forces(), strict=True):
            text += f"{atom.symbol} {row(atom.position / r)} {row(force * r / e)}\n"
    return text


def potfit():
    text = ""
    for atoms in FRAMES:
        text += f"#N {len(atoms)} 1\n#C Cu Ag\n## a comment\n"
        text += "".join(f"#{axis} {row(v)}\n" for axis, v in zip("XYZ", atoms.cell, strict=True))
        pressure = (virial(atoms) / atoms.get_volume()).ravel()[[0, 4, 8, 1, 5, 2]]
        text += (
            f"#W 2\n#E {row(atoms.get_potential_energy() / len(atoms))}\n#S {row(pressure)}\n#F\n"
        )
        for atom, force in zip(atoms, atoms.get_forces(), strict=True):
            text += f"{int(atom.symbol == 'Ag')} {row(atom.position)} {row(force)}\n"
    return text


def mlip():
    text = ""
    for atoms in FRAMES:
        text += f"BEGIN_CFG\n Size\n {len(atoms)}\n Supercell\n"
        text += "".join(f" {row(vector)}\n" for vector in atoms.cell)
        text += " AtomData:  id type cartes_x cartes_y cartes_z fx fy fz\n"
        for atom, force in zip(atoms, atoms.get_forces(), strict=True):
            text += (
                f" {atom.index + 1} {int(atom.symbol == 'Ag')} {row(atom.position)} {row(force)}\n"
            )
        text += f" Energy\n {row(atoms.get_potential_energy())}\n PlusStress:  xx yy zz yz xz xy\n"
        text += (
            f" {row(virial(atoms).ravel()[[0, 4, 8, 5, 2, 1]])}\n Feature EFS_by VASP\nEND_CFG\n\n"
        )
    return text


HABITS = {
    "as written": lambda text: text.encode(),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blank lines": lambda text: ("\n" + text + "\n \n").encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "Fortran": lambda text: re.sub(r"(\d)e([-+])", r"\1D\2", text).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize(
    ("name", "make"), [("a.xyz", xyz), ("configs", potfit), ("train.cfg", mlip)]
)
def test_text_formats_however_they_were_saved(name, make, habit):
    path = Path(f"mes données [1] {name}")
    path.write_bytes(HABITS[habit](make()))
    assert_same(read_references(path, species="Cu,Ag" if make is mlip else None))


@pytest.mark.parametrize(
    "keys",
    [
        ("Energy", "force", "virial"),
        ("REF_energy", "REF_forces", "REF_stress", True),
        ("dft_energy", "dft_force", "dft_virial"),
        ("free_energy", "forces", "stress", True),
        ("energy", "forces", "Virial", True),
    ],
)
def test_the_keys_of_other_tools(keys):
    Path("a.xyz").write_text(xyz(*keys, more="config_weight=3 Config_type=hot"))
    frames = read_references("a.xyz")
    assert_same(frames)
    assert (frames[0].info["weight"], frames[0].info["config_type"]) == (3, "hot")


def test_two_keys_are_refused_until_one_is_chosen():
    Path("a.xyz").write_text(xyz("dft_energy", more='energy=5 virial="1 0 0 0 1 0 0 0 1"'))
    with pytest.raises(InputError, match=r"line 1\): the energy could be dft_energy or energy"):
        read_references("a.xyz")
    with pytest.raises(InputError, match="stress and virial disagree"):
        read_references("a.xyz", energy_key="dft_energy")
    with pytest.raises(InputError, match="did you mean 'dft_energy'"):
        read_references("a.xyz", energy_key="dft_enrgy", stress_key="stress")
    assert_same(read_references("a.xyz", energy_key="dft_energy", stress_key="stress"))


@pytest.mark.parametrize("third", ["stress", "virial"])
@pytest.mark.parametrize(
    ("energy", "e", "length", "r"),
    [
        ("Ha", 27.211386024, "bohr", 0.529177210564),
        ("ry", units.Ry, "Å", 1),
        ("kJ mol-1", KCAL / 4.184, "nm", 10),
    ],
)
def test_units(energy, e, length, r, third):
    Path("a.xyz").write_text(xyz(third=third, e=e, r=r))
    assert_same(read_references("a.xyz", energy_unit=energy, length_unit=length))


@pytest.mark.parametrize("form", ["deepmd/npy", "deepmd/raw"])
def test_a_deepmd_system_as_dpdata_writes_it(form):
    system = dpdata.LabeledSystem(FRAMES[0], fmt="ase/structure")
    for atoms in FRAMES[1:]:
        system.append(dpdata.LabeledSystem(atoms, fmt="ase/structure"))
    system.to(form, "data/CuAg", **({"set_size": 2, "prec": np.float64} if "npy" in form else {}))
    assert_same(read_references("data"))


@pytest.mark.parametrize("name", ["a.traj", "a.db"])
def test_ases_own_files(name):
    ase.io.write(name, FRAMES)
    assert_same(read_references(name))
    with pytest.raises(InputError, match="cannot be in Hartree"):
        read_references(name, energy_unit="hartree")


def test_folders_globs_and_slices():
    for k in (10, 2, 1):
        Path(f"runs/{k}").mkdir(parents=True)
        ase.io.write(f"runs/{k}/a.xyz.gz", FRAMES[min(k - 1, 2)])
        Path(f"runs/{k}/notes.txt").write_text("1 2\n")
    assert_same(read_references("runs"))
    assert_same(read_references("runs/*/a.xyz.gz"))
    Path("a.xyz").write_text(xyz())
    assert_same(read_references("a.xyz@::2", "a.xyz@-1"), [FRAMES[0], FRAMES[2], FRAMES[2]])


def test_vasp_gives_the_free_energy_and_drops_an_unfinished_frame():
    text = (ASE_DATA / "vasp/OUTCAR_example_1").read_text()
    Path("run.log").write_text(text)
    (atoms,) = read_references("run.log")
    assert atoms.get_potential_energy() == float(
        re.findall(r"free  energy +TOTEN += +(\S+)", text)[-1]
    )
    assert (
        atoms.get_potential_energy()
        != ase.io.read("run.log", format="vasp-out").get_potential_energy()
    )
    first, end = re.search(r"-+ Iteration +1\( +1\)", text).start(), text.index("General timing")
    Path("OUTCAR").write_text(text[:end] + text[first : text.index("TOTAL-FORCE") + 400])
    with pytest.warns(DataWarning, match="OUTCAR: .* frame 1 is left out"):
        assert_same(read_references("OUTCAR"), [atoms])
    Path("OUTCAR").write_text(text[: first + 500])
    with pytest.raises(InputError, match="OUTCAR: "):
        read_references("OUTCAR")
    shutil.copy(ASE_DATA / "vasp/vasprun_pstress.xml", "vasprun.xml")
    assert set(read_references("vasprun.xml")[0].calc.results) == set(ALL)


def espresso(count):
    text = (
        "     Program PWSCF v.7.2 starts\n     lattice parameter (alat)  =      10.0000  a.u.\n"
        "     number of atoms/cell      =            2\n"
        "     number of atomic types    =            1\n"
        "     celldm(1)=  10.000000  celldm(2)=   0.000000  celldm(3)=   0.000000\n"
        "     crystal axes: (cart. coord. in units of alat)\n"
        "        a(1) = (   1.0   0.0   0.0 )\n        a(2) = (   0.0   1.0   0.0 )\n"
        "        a(3) = (   0.0   0.0   1.0 )\n"
        "     site n.     atom                  positions (alat units)\n"
        "         1           H   tau(   1) = (   0.0000000   0.0000000   0.0000000  )\n"
        "         2           H   tau(   2) = (   0.1500000   0.0000000   0.0000000  )\n\n"
    )
    for k in range(count):
        text += f"ATOMIC_POSITIONS (angstrom)\nH 0 0 0\nH 0.7{k} 0 0\n\n" * bool(k)
        text += f"!    total energy              =      -2.{k} Ry\n\n"
        text += "     Forces acting on atoms (cartesian axes, Ry/au):\n\n"
        text += "".join(
            f"     atom    {n} type  1   force =  {f}  0.0  0.0\n" for n, f in ((1, 0.1), (2, -0.1))
        )
    return text + "\n   JOB DONE.\n"


@given(st.integers(1, 330))
def test_espresso_cut_anywhere_in_its_last_frame(lost):
    Path("pw.out").write_text(espresso(3))
    whole = read_references("pw.out")
    assert whole[2].get_potential_energy() == pytest.approx(-2.2 * units.Ry, 1e-6)
    assert whole[2].get_forces()[0, 0] == pytest.approx(0.1 * units.Ry / units.Bohr, 1e-6)
    Path("pw.out").write_text(espresso(3)[: -14 - lost])
    with pytest.warns(DataWarning, match="unfinished"):
        frames = read_references("pw.out")
    assert frames and len(frames) < 3
    assert_same(frames, whole[: len(frames)], ALL[:2])


GAUSSIAN = """ Entering Gaussian System, Link 0=g16
                          Input orientation:
 ---------------------------------------------------------------------
 Center     Atomic      Atomic             Coordinates (Angstroms)
 Number     Number       Type             X           Y           Z
 ---------------------------------------------------------------------
      1          1           0        0.000000    0.000000    0.000000
      2          1           0        0.800000    0.000000    0.000000
 ---------------------------------------------------------------------
 SCF Done:  E(RB3LYP) =  -1.17500000     A.U. after    5 cycles
 Center     Atomic                   Forces (Hartrees/Bohr)
 Number     Number              X              Y              Z
 -------------------------------------------------------------------
      1        1           0.030000000    0.000000000    0.000000000
      2        1          -0.030000000    0.000000000    0.000000000
 -------------------------------------------------------------------
 Normal termination of Gaussian 16
"""
ORCA = """                                 * O   R   C   A *
---------------------------------
CARTESIAN COORDINATES (ANGSTROEM)
---------------------------------
  H      0.000000    0.000000    0.000000
  H      0.800000    0.000000    0.000000

Number of atoms                             ...      2
FINAL SINGLE POINT ENERGY        -1.175000000000
------------------
CARTESIAN GRADIENT
------------------

   1   H   :   -0.030000000    0.000000000    0.000000000
   2   H   :    0.030000000    0.000000000    0.000000000

                             ****ORCA TERMINATED NORMALLY****
"""


@pytest.mark.parametrize("text", [GAUSSIAN, ORCA], ids=["Gaussian", "ORCA"])
def test_molecular_codes(text):
    Path("h2.out").write_text(text)
    (atoms,) = read_references("h2.out")
    assert atoms.get_potential_energy() == pytest.approx(-1.175 * units.Hartree)
    assert atoms.get_forces()[0, 0] == pytest.approx(0.03 * units.Hartree / units.Bohr)


def test_the_iodide_tables_are_the_curves(public_data, iodide):
    folder = public_data / "iodide-water"
    for names in (["geom.txt", "energy.txt"], ["energy.txt", "geom.txt"], ["geom.txt"]):
        frames = read_references([folder / name for name in names], species="O,H,H,I")
        assert_same(frames, iodide, ["energy"])
    sliced = read_references(folder / "geom.txt", folder / "energy.txt@::10", species="O,H,H,I")
    assert_same(sliced, iodide[::10], ["energy"])
    for name in ("geom.txt", "energy.txt"):
        Path(name).write_text("My table\n" + (folder / name).read_text().replace(".", ","))
    assert_same(read_references(".", species="O,H,H,I"), iodide, ["energy"])
    with pytest.raises(InputError, match="has 4 rows for each energy"):
        read_references("geom.txt", species="O,H,I")


@pytest.mark.parametrize(
    "text",
    [
        "3.5,-0.25\n4,-1.25e-1\n",
        "Argon, 2 atoms\n\nr;E\n3,5;-0,25\n;\n4;-1,25D-1\n",
        ",r,,E\n,3.5,,-0.25\n,4,,-0.125\n",
        "Energies in meV\nr,V(r)\n3.5,-250\n4,-125\n",
        "r,E\npm,meV\n350,-250\n400,-125\n",
        "r/nm,E/K\n" + f"0.35,{-0.25 / units.kB}\n0.4,{-0.125 / units.kB}\n",
        "# r E\n3.5\t-0.25\n4.0\t−0.125  # far\n",
        'point,"Energy (meV)",Distance [nm]\n1,-250,0.35\n2,"-125,0",0.4\n',
        "r (pm)  E (eV)\n350  -0,25\n400  -0,125\n",
        "r/A, energy_kcal_mol\n" + f"3.5, {-0.25 / KCAL}\n4, {-0.125 / KCAL}\n",
    ],
)
def test_a_dimer_scan(text):
    Path("scan.csv").write_text(text, encoding="utf-8")
    frames = read_references("scan.csv", species="Ar,Kr")
    found = [(atoms.get_distance(0, 1), atoms.get_potential_energy()) for atoms in frames]
    assert np.array(found) == pytest.approx(np.array([(3.5, -0.25), (4, -0.125)]))


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=5),
    st.sampled_from(["; ", "\t", " ", ","]),
    st.booleans(),
)
def test_a_row_of_numbers_in_any_dialect(values, separator, commas):
    words = [f"{value:.17e}".replace("e", "D") for value in values]
    words = [word.replace(".", ",") for word in words] if commas and separator != "," else words
    assert list(map(number, cells(separator.join(words)))) == values


@given(
    st.sampled_from([xyz, potfit, mlip]),
    st.integers(0, 10**6),
    st.sampled_from(["", "x", "\n", "1 ", "#"]),
)
def test_a_damaged_file_is_read_or_refused_by_name(make, seed, filling):
    text, path = make(), Path("damaged.xyz" if make is xyz else "damaged")
    start = seed % len(text)
    path.write_text(text[:start] + filling + text[start + seed % 97 :])
    try:
        assert read_references(path, species="Cu,Ag")
    except InputError as error:
        assert str(error).startswith("damaged") and "\n" not in str(error)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.cfg", mlip(), "name their elements with --species"),
        ("a.cfg", "BEGIN_CFG\nSize\n1000000000\nAtomData: id type\n1 0\n", "cut off after 1 of"),
        ("a", potfit().replace("#N 4", "#N 1000000000"), "line 15: expected 7 numbers"),
        ("a", potfit().replace("#E", "##"), "frame 0 .* #E is missing"),
        ("a.csv", "r,E\n#DIV/0!,1\n3,2\n", "line 2: a spreadsheet left"),
        ("a.csv", "r,E1,E2\n3,1,2\n", "needs its two elements"),
        (
            "a.xyz",
            '1\nenergy=1 Lattice="1e-3 0 0 0 1e-3 0 0 0 1e-3"\nH 0 0 0\n',
            "check the cutoff and the cell",
        ),
    ],
    ids=range(7),
)
def test_refusals(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=f"^{name}: .*{message}"):
        read_references(name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("r,E\n3.0 A,1 eV\n4,2\n", "line 2: '3.0 A' is not"),
        ("r,E (erg)\n3,1\n", "in 'erg'"),
        ("kcal or kJ\n3,1\n", "kJ/mol or kcal"),
    ],
)
def test_a_scan_is_not_guessed_at(text, message):
    Path("a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_references("a.csv", species="Ar")


@pytest.mark.parametrize(
    ("comment", "key"),
    [("i = 0, time = 0.0, E = -2.0", "E"), ("note=Bob's TotEnergy=-2 energy_unit=Ha", None)],
)
def test_a_frame_that_states_its_unit(comment, key):
    Path("a.xyz").write_text(f"1\n{comment}\nH 0 0 0\n")
    (atoms,) = read_references("a.xyz", energy_key=key)
    assert atoms.get_potential_energy() == pytest.approx(-2 * units.Hartree)


def test_a_files_own_elements_and_zero_weights_count():
    Path("configs").write_text(potfit())
    assert_same(read_references("configs", species="Ag,Cu"))
    Path("a.xyz").write_text(xyz(more="config_forces_weight=0"))
    assert set(read_references("a.xyz")[0].calc.results) == {"energy", "stress"}


@pytest.mark.slow
def test_an_isolated_atom_fixes_the_offset():
    frames = labelled([Atoms("Cu"), *(crystal(seed=k) for k in range(3))], EMT())
    potential = Objective(models.morse("Cu"), frames).potential({"D": 0.3, "alpha": 1.4, "re": 2.8})
    assert potential.offsets == {"Cu": pytest.approx(3.51)}
    assert potential.provenance["training_errors"]["frames"] == 3
