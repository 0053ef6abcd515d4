"""An option is honoured or refused, and a frame is right or left out with a warning."""

import gzip
import json
import pickle
import warnings
from pathlib import Path

import ase.db
import ase.io
import numpy as np
import pytest
from ase import units
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from systems import crystal, labelled

from ase_pso import DataWarning, InputError, read_references

FRAMES = labelled([crystal(seed=k) for k in range(2)], EMT(), ("energy", "forces", "stress"))
FIRST = FRAMES[0].calc.results
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def first(*paths, **options):
    return read_references(*paths, **options)[0].calc.results


def bare(**info):
    atoms = FRAMES[0].copy()
    atoms.info = info
    return atoms


@pytest.mark.parametrize(
    ("unit", "size"),
    [
        ("GPa", units.GPa),
        ("kbar", units.GPa / 10),
        ("atm", 101325 * units.Pascal),
        ("Ry/bohr**3", units.Ry / units.Bohr**3),
        ("eV/A^3", 1.0),
    ],
)
def test_the_unit_sign_and_order_of_a_stress(unit, size):
    pressure = -FIRST["stress"][[0, 1, 2, 5, 3, 4]] / size
    ase.io.write("a.xyz", bare(energy=1.0, P=pressure))
    options = {"stress_key": "P", "stress_unit": unit, "stress_sign": "compression"}
    found = first("a.xyz", stress_order="xx yy zz xy yz zx", **options)
    assert found["stress"] == pytest.approx(FIRST["stress"]) and found["energy"] == 1.0


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.traj", {"stress_unit": "GPa"}, "cannot be in GPa"),
        ("a.traj", {"stress_sign": "compression"}, "cannot have compression"),
        ("a.traj", {"energy_key": "E_dft"}, "unknown energy key 'E_dft'"),
        ("a.traj", {"weight_key": "w"}, "unknown weight key 'w'"),
        ("a.traj", {"species": "Ag"}, "the file itself names Cu"),
        ("a.xyz", {"stress_order": "xx,yy,zz,xy,yz,xz"}, "has nine components"),
        ("a.xyz", {"stress_unit": "furlong"}, "not a unit of stress"),
        ("virial.xyz", {"stress_unit": "GPa"}, "has a virial"),
        ("energy.xyz", {"stress_unit": "GPa"}, "no frame has a stress"),
    ],
)
def test_an_option_that_cannot_be_honoured(name, options, message):
    made = {"virial.xyz": bare(energy=1, virial=np.eye(3)), "energy.xyz": bare(energy=1)}
    ase.io.write(name, made.get(name, FRAMES))
    with pytest.raises(InputError, match=message):
        read_references(name, **options)


def test_keys_and_their_units_in_ases_own_formats():
    atoms = bare(E_dft=-2.0)
    atoms.arrays["F_dft"] = FIRST["forces"]
    ase.io.write("a.traj", atoms)
    ase.db.connect("a.db").write(atoms, E_dft=-2.0, data={"F_dft": FIRST["forces"]})
    found = first("a.db", energy_key="E_dft", forces_key="F_dft", energy_unit="Ry")
    assert found["energy"] == first("a.traj", energy_key="E_dft", energy_unit="Ry")["energy"]
    assert found["energy"] == pytest.approx(-2 * units.Ry)
    assert found["forces"] == pytest.approx(FIRST["forces"] * units.Ry)


@pytest.mark.parametrize("name", ["a.xyz", "a.traj"])
def test_frames_carry_no_constraints(name):
    (atoms,) = labelled([crystal()], EMT(), ("energy", "forces"))
    atoms.set_constraint(FixAtoms([0]))
    ase.io.write(name, atoms)
    (read,) = read_references(name)
    assert not read.constraints and read.get_forces() == pytest.approx(FIRST["forces"], abs=1e-7)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("stress-unit=GPa", units.GPa),
        ("energy-unit=Ha stress-unit=a.u.", units.Ha / units.Bohr**3),
        ("energy_unit=meV", 1e-3),
        ("energy-unit=Ha", "add stress-unit"),
    ],
)
def test_units_that_a_frame_states(keys, expected):
    comment = f'Lattice="5 0 0 0 5 0 0 0 5" energy=1 stress="1e-3 0 0 0 0 0" {keys}'
    Path("a.xyz").write_text(f"1\n{comment}\nH 0 0 0\n")
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_references("a.xyz")
    else:
        assert first("a.xyz")["stress"][0] == pytest.approx(1e-3 * expected)


def test_a_dump_whose_elements_are_lammpss_default():
    box = "ITEM: BOX BOUNDS pp pp pp\n" + "0 5\n" * 3
    head = f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\n{box}"
    rows = "ITEM: ATOMS id type element x y z fx fy fz\n2 2 C 2 0 0 -1 0 0\n1 1 C 0 0 0 1 0 0\n"
    Path("a.dump").write_text(head + rows)
    (atoms,) = read_references("a.dump", species="Cu,Ag")
    assert list(atoms.symbols) == ["Cu", "Ag"] and atoms.get_forces()[0, 0] == 1
    with pytest.warns(DataWarning, match="every atom is called C"):
        read_references("a.dump")
    Path("a.dump").write_text(head + rows.replace(" C ", " Ni "))
    with pytest.raises(InputError, match="the file itself names Ni"):
        read_references("a.dump", species="Cu,Ag")


def test_the_json_of_the_mlearn_sets():
    def entry(atoms):
        sites = [
            {"species": [{"element": atom.symbol, "occu": 1}], "xyz": atom.position.tolist()}
            for atom in atoms
        ]
        structure = {"@module": "pymatgen.core.structure", "sites": sites}
        kbar = -atoms.get_stress()[[0, 1, 2, 5, 3, 4]] / units.GPa * 10
        outputs = {"energy": atoms.get_potential_energy(), "forces": atoms.get_forces().tolist()}
        return {
            "structure": structure | {"lattice": {"matrix": atoms.cell.tolist()}},
            "outputs": outputs | {"virial_stress": kbar.tolist()},
            "group": "Elastic",
        }

    Path("test.json").write_text(json.dumps(list(map(entry, FRAMES))))
    with pytest.warns(DataWarning, match="virial_stress is left out.*--stress-order"):
        frames = read_references("test.json")
    assert frames == FRAMES and frames[1].info["config_type"] == "Elastic"
    assert set(frames[0].calc.results) == {"energy", "forces"}
    found = first("test.json", stress_order="xx,yy,zz,xy,yz,xz")
    assert all(found[name] == pytest.approx(FIRST[name]) for name in FIRST)


@pytest.mark.parametrize("name", ["set.pckl.gzip", "set.pkl", "set"])
def test_a_pickle_is_never_opened(name):
    class Trap:
        def __reduce__(self):
            return Path.touch, (Path("opened"),)

    raw = pickle.dumps(Trap())
    Path(name).write_bytes(gzip.compress(raw) if name.endswith("gzip") else raw)
    with pytest.raises(InputError, match=r"a pickle can run any code.*ase\.io\.write"):
        read_references(name)
    assert not Path("opened").exists()


def test_n2p2_in_angstrom_is_not_taken_for_bohr():
    rows = "atom 0 0 0 Cu 0 0 0.1 0 0\natom {} 0 0 Cu 0 0 -0.1 0 0"
    Path("input.data").write_text(f"begin\n{rows.format(4.5)}\nenergy -1\nend\n")
    with pytest.warns(DataWarning, match="Hartree and bohr are assumed"):
        assert first("input.data")["forces"][0, 0] == pytest.approx(0.1 * units.Ha / units.Bohr)
    Path("input.data").write_text(f"begin\n{rows.format(2.4)}\nenergy -1\nend\n")
    for options in ({}, {"energy_unit": "eV"}):
        with pytest.raises(InputError, match="give both --energy-unit and --length-unit"):
            read_references("input.data", **options)


@pytest.mark.parametrize(
    "text",
    [
        "r (pm),E (meV),\n350,-250,\n400,-125,\n",
        "r (pm),E (meV),note\n350,-250,\n400,-125,\n",
        "r (pm),E (meV),note\n350,-250\n400,-125\n",
        "r (pm);E (meV);note\n350;-250;\n400;-125;far\n",
        'r (pm),,"E (meV)",\n350,,"-250",\n400,,"-125",\n',
        "r (pm)\t\tE (meV)\tnote\n350\t\t-250\t\n400\t\t-125\t\n",
        "Scan of argon,,\nr (pm),note,E (meV)\n350,,-250\n400,,-125\n",
    ],
)
def test_a_scan_with_an_empty_column(text):
    Path("scan.csv").write_text(text)
    frames = read_references("scan.csv", species="Ar")
    found = [(atoms.get_distance(0, 1), atoms.get_potential_energy()) for atoms in frames]
    assert np.array(found) == pytest.approx(np.array([(3.5, -0.25), (4, -0.125)]))


def test_what_ase_raises_and_warns_of_stays_behind(monkeypatch):
    Path("a.traj").write_bytes(b"- of UlmASE-Trajectory  " + bytes(40))
    Path("notes").write_text("Nothing to read\n")
    for name in ("a.traj", "notes"):
        with pytest.raises(InputError, match=f"^{name}: "):
            read_references(name)

    def noisy(*arguments, **keywords):
        warnings.warn("this reader is going away", FutureWarning, stacklevel=1)
        return FRAMES

    monkeypatch.setattr("ase.io.formats.read", noisy)
    assert len(read_references("a.traj")) == 2
