"""Energies, forces and stress against matscipy, ASE and LAMMPS, for one species and for two."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.tersoff import Tersoff, TersoffParameters
from matscipy.calculators.manybody import Manybody
from matscipy.calculators.manybody.explicit_forms.stillinger_weber import (
    Stillinger_Weber_PRB_31_5262_Si,
    StillingerWeber,
)
from systems import TABLE, crystal, diamond, started, varied

from ase_pso import (
    Cutoff,
    DataWarning,
    InputError,
    Measured,
    evaluate,
    models,
    read_minima,
    read_potential,
    read_references,
)
from ase_pso.cli.main import main
from ase_pso.models.charges import COULOMB


def assert_same(ours, theirs, atoms, within=1e-8):
    for name in ("energy", "forces", "stress"):
        expected = theirs.get_property(name, atoms)
        assert abs(np.asarray(expected)).max() > 1e-3
        assert ours.get_property(name, atoms) == pytest.approx(expected, abs=within, rel=0), name


def named(values, *labels):
    """The values of one pair or atom, without their endings."""
    ending = "".join(f"_{label}" for label in labels)
    return {n.removesuffix(ending): v for n, v in values.items() if n.endswith(ending)}


@pytest.fixture
def lammps(start_lammps, tmp_path, monkeypatch):
    """Makes a LAMMPS calculator for sorted species, from commands and the text of a file "f"."""
    from ase.calculators.lammpslib import LAMMPSlib

    monkeypatch.chdir(tmp_path)

    def make(species, *commands, rows=()):
        Path("f").write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))
        types = {symbol: k + 1 for k, symbol in enumerate(species)}
        header = ["units metal", "atom_style charge", "atom_modify map array sort 0 0"]
        return LAMMPSlib(lmpcmds=list(commands), atom_types=types, lammps_header=header)

    return make


def same_as_lammps(model, theirs, atoms, within=1e-8):
    ours = model.calculator()
    for name in ("energy", "forces"):
        expected = theirs.get_property(name, atoms)
        assert ours.get_property(name, atoms) == pytest.approx(expected, abs=within, rel=0)
    # LAMMPS turns eV/Å³ into bar with a constant of eight digits.
    assert ours.get_stress(atoms) == pytest.approx(theirs.get_stress(atoms), rel=2e-7, abs=within)


def test_stillinger_weber_is_matscipys():
    theirs = Manybody(**StillingerWeber(Stillinger_Weber_PRB_31_5262_Si))
    assert_same(models.published("stillinger-weber-silicon").calculator(), theirs, diamond(a=5.2))


def test_silicons_elastic_constants():
    """Cowley, Phys. Rev. Lett. 60, 2379 (1988). Without the inner relaxation c44 would be 110."""
    given = {"a": 5.431, "cohesive_energy": 4.3366, "c11": 151.4, "c12": 76.4, "c44": 56.4}
    found = Measured("Si", "diamond", **given | {"a": 5.2}).predicted(
        models.published("stillinger-weber-silicon")
    )
    assert found == pytest.approx(given, rel=1e-3)


def test_the_extended_form_contains_the_usual_one():
    usual = models.published("stillinger-weber-silicon")
    extended = models.stillinger_weber("Si", extended=True, C=1, alpha=0, **usual.values)
    assert_same(extended.calculator(), usual.calculator(), diamond())


def tersoff_rows(model):
    values = model.potential().values
    for i, j, k in product(model.species, repeat=3):
        own, ij, ik = (
            named(values, i),
            named(values, *sorted((i, j))),
            named(values, *sorted((i, k))),
        )
        angle = [own[name] for name in ("lambda3", "c", "d", "h", "n", "beta")]
        yield (
            (i, j, k),
            [3, 1, *angle, ij["lambda2"], ij["B"], ik["R"], ik["D"], ij["lambda1"], ij["A"]],
        )


def test_tersoff_is_ases():
    """Tersoff's silicon of Phys. Rev. B 37, 6991 (1988), squeezed until its cutoff matters."""
    names = ("lambda3", "c", "d", "h", "n", "beta", "lambda2", "B", "R", "D", "lambda1", "A")
    row = (1.3258, 4.8381, 2.0417, 0.0, 22.956, 0.33675, 1.3258, 95.373, 3.0, 0.2, 3.2394, 3264.7)
    ours = models.tersoff("Si", **dict(zip(names, row, strict=True))).calculator()
    assert_same(ours, Tersoff({("Si",) * 3: TersoffParameters(3, 1, *row)}), diamond(a=4.6))


def test_tersoff_of_two_species_is_lammpss(lammps):
    model, structure = TABLE["tersoff"]
    rows = [(*key, *row) for key, row in tersoff_rows(model)]
    theirs = lammps(model.species, "pair_style tersoff", "pair_coeff * * f Ge Si", rows=rows)
    same_as_lammps(model, theirs, structure(0))


def test_stillinger_weber_of_two_species_is_lammpss(lammps):
    model, structure = TABLE["stillinger-weber"]
    values, rows = model.potential().values, []
    for i, j, k in product(model.species, repeat=3):
        p, t = named(values, *sorted((i, j))), named(values, i, *sorted((j, k)))
        row = [p["epsilon"], p["sigma"], p["a"], t["lam"], p["gamma"], t["cos_theta0"]]
        rows.append([i, j, k, *row, p["A"], p["B"], p["p"], p["q"], 0])
    theirs = lammps(model.species, "pair_style sw", "pair_coeff * * f Ge Si", rows=rows)
    same_as_lammps(model, theirs, structure(0))


def test_vashishta_is_lammpss(lammps):
    model, structure = TABLE["vashishta"]
    values, rows = model.potential().values, []
    for i, j, k in product(model.species, repeat=3):
        p, t = named(values, *sorted((i, j))), named(values, i, *sorted((j, k)))
        charges = [values[f"Z_{s}"] * (COULOMB / 14.399645) ** 0.5 for s in (i, j)]  # its constant
        row = [p["H"], p["eta"], *charges, values["lambda1"], p["D"], values["lambda4"], p["W"]]
        rows.append(
            [i, j, k, *row, values["rc"], t["B"], p["gamma"], p["r3"], t["C"], t["cos_theta0"]]
        )
    theirs = lammps(model.species, "pair_style vashishta", "pair_coeff * * f C Si", rows=rows)
    same_as_lammps(model, theirs, structure(0))


@pytest.mark.parametrize(
    ("build", "typical", "style", "order"),
    [
        (
            models.mie,
            {"epsilon": 0.2, "sigma": 2.3, "n": 11, "m": 5.5},
            "mie/cut",
            "epsilon sigma n m",
        ),
        (
            models.born_mayer_huggins,
            {"A": 0.3, "b": 0.3, "C": 90, "D": -40},
            "born",
            "A b sigma C D",
        ),
    ],
)
def test_pairs_of_two_species_are_lammpss(lammps, build, typical, style, order):
    model = varied(build("AgCu", cutoff=Cutoff(6, "truncate")), **typical)
    commands = [f"pair_style {style} 6"]
    for types, pair in {"1 1": ("Ag", "Ag"), "1 2": ("Ag", "Cu"), "2 2": ("Cu", "Cu")}.items():
        own = named(model.potential().values, *pair)
        commands.append(
            f"pair_coeff {types} " + " ".join(repr(own[name]) for name in order.split())
        )
    same_as_lammps(model, lammps(model.species, *commands), crystal("AgCu", 3.8))


def test_charges_are_lammpss_damped_shifted_force(lammps):
    """LAMMPS approximates erfc to seven digits."""
    model, structure = TABLE["fixed-charges"]
    commands = [
        "pair_style coul/dsf 0.2 7",
        "pair_coeff * *",
        "set type 1 charge -0.7",
        "set type 2 charge 1.4",
    ]
    same_as_lammps(model, lammps(model.species, *commands), structure(0), within=2e-4)


def test_the_madelung_constant_of_rock_salt():
    atoms = bulk("NaCl", "rocksalt", a=5.64)
    energy = (
        models.fixed_charges("NaCl", q_Na=1, cutoff=16).calculator().get_potential_energy(atoms)
    )
    assert -energy * 2.82 / COULOMB == pytest.approx(1.747565, abs=1e-4)


def test_a_zbl_core_is_lammpss_and_fills_the_hole(lammps):
    holed = models.buckingham("Cu", A=6000, b=0.26, C=140)
    cored = models.with_zbl(holed).calculator()
    theirs = lammps(["Cu"], "pair_style zbl 20 21", "pair_coeff 1 1 29 29")

    def energy(calculator, r):
        return calculator.get_potential_energy(
            Atoms("Cu2", [(0, 0, 0), (0, 0, r)], cell=[50] * 3, pbc=calculator is theirs)
        )

    assert energy(holed.calculator(), 0.3) < -1e5
    assert energy(cored, 0.3) == pytest.approx(energy(theirs, 0.3), rel=1e-7)
    assert energy(cored, 1.9) == pytest.approx(energy(holed.calculator(), 1.9), rel=1e-12)


def test_published_metals_have_their_measured_properties():
    """Both were fitted to these: Finnis and Sinclair's tungsten, and Cleri and Rosato's copper."""
    pairs = {"c": 3.25, "c0": 47.1346499, "c1": -33.7665655, "c2": 6.2541999}
    tungsten = models.finnis_sinclair("W", d=4.400224, A=1.896373, **pairs).potential()
    given = {"a": 3.1652, "cohesive_energy": 8.90, "c11": 522.4, "c12": 204.4, "c44": 160.6}
    assert Measured("W", "bcc", **given).predicted(tungsten) == pytest.approx(given, rel=1e-3)
    copper = models.gupta(
        "Cu", A=0.0855, xi=1.224, p=10.960, q=2.278, r0=2.556, cutoff=7
    ).potential()
    given = {"a": 3.615, "cohesive_energy": 3.544, "c11": 177, "c12": 125, "c44": 81}
    assert Measured("Cu", "fcc", **given).predicted(copper) == pytest.approx(given, rel=0.03)


def test_lorentz_berthelot_mixing():
    like = {"epsilon_Ar_Ar": 0.01, "epsilon_Kr_Kr": 0.04, "sigma_Ar_Ar": 2.0, "sigma_Kr_Kr": 8.0}
    for rule, sigma in (("arithmetic", 5), ("geometric", 4)):
        values = (
            started(models.mixed(models.lennard_jones("ArKr"), rule), **like).potential().values
        )
        assert (values["epsilon_Ar_Kr"], values["sigma_Ar_Kr"]) == pytest.approx((0.02, sigma))


def shipped(name):
    """A potential file from the LAMMPS distribution."""
    import lammps

    return Path(lammps.__file__).parent / "share" / "lammps" / "potentials" / name


@pytest.mark.parametrize(
    ("name", "style", "atoms"),
    [
        ("GaN.sw", "sw", diamond("GaNGa", 4.6)),
        ("SiC_Erhart-Albe.tersoff", "tersoff", diamond("SiCSi", 4.4)),
        ("SiC_1990.tersoff", "tersoff", diamond("Si", 5.0)),
        ("SiCGe.tersoff", "tersoff", diamond("Ge", 5.0)),
        ("CuNi.eam.alloy", "eam/alloy", crystal("CuNi", 3.5)),
        ("Cu_mishin1.eam.alloy", "eam/alloy", crystal("Cu", 3.3)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_lammpss_own_files(lammps, name, style, atoms):
    species = sorted(atoms.symbols.species())
    theirs = lammps(
        species, f"pair_style {style}", f"pair_coeff * * {shipped(name)} {' '.join(species)}"
    )
    read_potential(shipped(name), species).write("stored.json")
    same_as_lammps(read_potential("stored.json"), theirs, atoms)


@pytest.mark.slow
def test_a_lammps_file_is_evaluated_searched_with_and_fitted_from(lammps, public_data, capsys):
    data, table = str(public_data / "dft-crystals/Cu.xyz"), str(shipped("CuNi.eam.alloy"))
    assert main(["evaluate", table, data, "--json"]) == 0
    before = json.loads(capsys.readouterr().out)["force_rmse"]
    assert main(["fit", data, "--start", table, "--targets", "forces"]) == 0
    fitted = read_potential("ase-pso-fit/potential.json")
    assert fitted.species == ("Cu",) and fitted.provenance["training_errors"]["force_rmse"] < before
    assert (
        main(["hop", "Cu13", "--potential", table, "--temperature=100", "--steps=60", "--seed=1"])
        == 0
    )
    assert read_minima("ase-pso-hop/minima.xyz")[0].point_group == "Ih"


def test_a_dump_that_lammps_wrote(lammps):
    atoms, table = crystal("CuNi", 3.5, repeat=(3, 2, 2)), shipped("CuNi.eam.alloy")
    dump = "dump 1 all custom 1 run.dump id type mass x y z fx fy fz c_pe"
    commands = ["compute pe all pe/atom", dump, "dump_modify 1 format float %.12e"]
    theirs = lammps(
        ["Cu", "Ni"], "pair_style eam/alloy", f"pair_coeff * * {table} Cu Ni", *commands
    )
    energy = theirs.get_potential_energy(atoms)
    text = Path("run.dump").read_text()
    Path("cut.dump").write_text("ITEM: UNITS\nmetal\n".join(["", text, text[:500]]))
    with pytest.warns(DataWarning, match="frame 1"):
        (frame,) = read_references("cut.dump", species="Cu,Ni")
    errors = evaluate(read_potential(table), frame)
    assert frame.get_potential_energy() == pytest.approx(energy) and errors["force_rmse"] < 1e-8
    with pytest.raises(InputError, match="--species"):
        read_references("run.dump")
