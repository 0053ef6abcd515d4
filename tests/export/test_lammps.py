"""Exported files in real LAMMPS, through ASE's own interface and through --check."""

from pathlib import Path

import numpy as np
import pytest
from ase.units import GPa
from systems import TABLE, crystal, diamond, random_many_body, started, varied

from ase_pso import (
    Cutoff,
    DataWarning,
    Embedding,
    Ewald,
    InputError,
    Model,
    Multipole,
    Pair,
    Potential,
    ThreeBody,
    export_lammps,
    models,
    read_potential,
)
from ase_pso.cli.main import main
from ase_pso.io.export import lammps as exporting
from ase_pso.models.catalogue import MODELS

REFUSED = {
    "ion-water": "virtual site G",
    "ion-water-3site": "with --structure",
    "polarizable": "charge equilibration",
    "polarizable-hf": "charge equilibration",
    "own angles": "no style for the C–Si bond",
    "flexible water": "with --structure",
    "two ghosts": "virtual site M",
}
ELSEWHERE = "many-body", "ewald", "ion-water-coulomb", "flexible-water", "force-field"
STYLES = {
    "stillinger-weber": "sw",
    "tersoff": "tersoff",
    "vashishta": "vashishta",
    "morse": "table",
    "adp": "adp",
    "spline-meam": "meam/spline",
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def agrees(start_lammps):
    from ase.calculators.lammpslib import LAMMPSlib

    def check(potential, atoms):
        export_lammps(potential, ".")
        fragment = Path("potential.lmp").read_text()
        stated = [line.split()[1:] for line in fragment.splitlines() if line[1:6].strip().isdigit()]
        header = ["units metal", "atom_style atomic", "atom_modify map array sort 0 0"]
        types = {symbol: int(number) for number, symbol, _, _ in stated}
        theirs = LAMMPSlib(
            lmpcmds=["include potential.lmp"], atom_types=types, lammps_header=header
        )
        offset = sum(float(row[3]) * atoms.symbols.count(row[1]) for row in stated)
        ours, energy = potential.calculator(), theirs.get_potential_energy(atoms) + offset
        assert energy == pytest.approx(ours.get_potential_energy(atoms), abs=1e-5 * len(atoms))
        assert theirs.get_forces(atoms) == pytest.approx(ours.get_forces(atoms), abs=1e-4)
        assert theirs.get_stress(atoms) == pytest.approx(ours.get_stress(atoms), abs=1e-3 * GPa)
        again = read_potential("potential.lmp").calculator()
        for name, within in (("energy", 1e-5 * len(atoms)), ("forces", 1e-4), ("stress", 1e-5)):
            expected = ours.get_property(name, atoms)
            assert again.get_property(name, atoms) == pytest.approx(expected, abs=within)
        return next(line for line in fragment.splitlines() if line.startswith("pair_style"))

    return check


def for_species(name, species):
    """The model of the table, with its typical values, for other elements."""
    values, own = TABLE[name][0].potential().values, TABLE[name][0]
    typical = {}
    for key, value in sorted(values.items(), reverse=True):
        typical.setdefault("_".join(p for p in key.split("_") if p not in own.species), value)
    options = {"knots": 4} if name in ("spline-eam", "adp", "spline-meam") else {}
    model = MODELS[name].build(species, **options)
    has_none = np.inf in model.terms.reach.values() and not any(
        f.radius for f in model.terms.functions
    )
    return varied(model.with_cutoff(6) if has_none else model, **typical)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("name", sorted(set(MODELS) - {*REFUSED, *ELSEWHERE}))
def test_every_model_with_one_species_and_two(name, count, agrees):
    if name == "fixed-charges":  # one element cannot be neutral
        model, atoms = TABLE[name][0], TABLE[name][1](count)
    elif name in ("stillinger-weber", "tersoff", "vashishta"):
        species = ["Si", "C" if name == "vashishta" else "Ge"][:count]
        model, atoms = (
            for_species(name, species),
            diamond("".join(species), 4.4 if name == "vashishta" else 5.3),
        )
    else:
        species = ["Cu", "Ag"][:count]
        model, atoms = for_species(name, species), crystal("".join(species), 3.8)
    offsets = {symbol: -1.5 - k for k, symbol in enumerate(model.species)}
    style = agrees(Potential(name, model.terms, model.parameters, offsets), atoms).split()[1]
    if name in ("sutton-chen", "gupta", "finnis-sinclair", "spline-eam"):
        assert style == ("eam/alloy" if count == 1 or name == "spline-eam" else "eam/fs")
    assert style == STYLES.get(name, style)


@pytest.mark.slow
def test_sums_cores_and_unlike_cutoffs(agrees):
    silicon = TABLE["stillinger-weber"][0]
    assert "overlay sw table" in agrees(
        models.with_zbl(silicon, 1.6, 2.6).potential(), diamond("SiGe", 5.3)
    )
    shifted = started(models.morse("Cu", cutoff=Cutoff(4.1, "shift")), D=0.3, alpha=1.4, re=2.8)
    metal = TABLE["sutton-chen"][0] + TABLE["zbl"][0] + shifted
    assert "eam/alloy eam/alloy table" in agrees(metal.potential(), crystal())
    assert agrees((TABLE["lennard-jones"][0] + shifted).potential(), crystal()).count("table") == 2
    one_way = Model(
        [Embedding("Cu", "-rho**0.7", {"Ag": "exp(-r)"}, 5), Pair(("Ag", "Ag"), "1/r", 6)], []
    )
    assert "eam/fs" in agrees(one_way.potential(), crystal("CuAg", 3.8))


@pytest.mark.parametrize(
    ("name", "atoms"),
    [
        ("GaN.sw", diamond("GaNGa", 4.6)),
        ("SiC_Erhart-Albe.tersoff", diamond("SiCSi", 4.4)),
        ("SiC_1990.tersoff", diamond("SiC", 4.4)),
        ("CuNi.eam.alloy", crystal("CuNi", 3.5)),
        ("SiC.tersoff.zbl", diamond("SiCSi", 4.4)),
        ("InP.vashishta", diamond("InPIn", 5.8)),
        ("AlFe_mm.eam.fs", crystal("AlFe", 3.7)),
        ("AlCu.adp", crystal("AlCu", 3.8)),
        ("TiO.meam.spline", crystal("TiTiTiO", 4.0)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_lammpss_own_files_go_back(name, atoms, agrees):
    import lammps

    agrees(read_potential(Path(lammps.__file__).parent / "share/lammps/potentials" / name), atoms)


def own_triplets():
    terms = [
        ThreeBody(("Si", "C", "Si"), "20*exp(-r1 - r2/2)*(cos_theta + 1/3)**2", 3.8),
        ThreeBody(("C", "Si", "Si"), "cos(3*theta)/(r1 + 2*r2)", 3.4),
    ]
    return Model(terms, []) + started(models.morse("SiC", cutoff=5), **MORSE)


MORSE = {
    f"{n}_{pair}": v
    for n, v in {"D": 1, "alpha": 1.5, "re": 2}.items()
    for pair in ("C_C", "C_Si", "Si_Si")
}
EXTENDED = {"extended": True, "C": 1.1, "alpha": 0.9}


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        own_triplets,
        lambda: models.stillinger_weber(
            "Si", **EXTENDED, **models.published("stillinger-weber-silicon").values
        ),
        lambda: random_many_body(("Ag", "Au", "Cu"), 2.1, embeddings=2),
    ],
    ids=["own formulas", "extended Stillinger-Weber", "three elements"],
)
def test_three_body_terms_become_splines(make, start_lammps, capsys):
    make().potential().write("p.json")
    assert main(["export", "p.json", "--to", "lammps", "--check"]) == 0
    assert " uf3 3" in capsys.readouterr().out
    with pytest.raises(InputError, match="uf3 spline is not read back"):
        read_potential("ase-pso-export/potential.lmp")


def test_a_spline_that_cannot_follow_a_cusp_says_so():
    bend = ThreeBody(("Si",) * 3, "50*exp(-r1 - r2)*abs(cos_theta)", 3.5)
    with pytest.warns(DataWarning, match="Si–Si–Si angle only to"):
        export_lammps(Model([bend], []), ".")


@pytest.mark.slow
def test_spline_meam_with_three_elements(agrees):
    model = for_species("spline-meam", ["Ag", "Au", "Cu"])
    assert "meam/spline table" in agrees(
        model.potential(), crystal("AgAuCu", 3.9, repeat=(3, 2, 1))
    )


@pytest.mark.parametrize(("name", "message"), REFUSED.items())
def test_what_lammps_cannot_express_is_named(name, message):
    with pytest.raises(InputError, match=message):
        export_lammps(TABLE[name][0], "out")
    assert not Path("out").exists()


def test_further_refusals():
    silicon = models.published("stillinger-weber-silicon").values
    for model, message in (
        (Model([Multipole("Cu", 1, {"Ag": "1/r**2"}, 5)], []), "same weight of Ag at Cu"),
        (models.stillinger_weber("Si", **silicon | {"q": -1}), "negative q"),
        (models.lennard_jones("Ar", epsilon=1, sigma=1), "has no cutoff"),
        (models.published("spc-fw"), "with --structure"),
        (Model([Ewald({"Na": 1}), Pair(("Na", "Na"), "2/r")], []), "no pair term c/r beside"),
        (Model([Embedding("Cu", "rho**2", {"Cu": "cos(r)"}, 5)], []), "negative densities"),
    ):
        with pytest.raises(InputError, match=message):
            export_lammps(model, "out")


@pytest.mark.slow
def test_check_passes_and_can_fail(start_lammps, capsys, monkeypatch):
    model = TABLE["gupta"][0]
    name = 'x\nshell touch broken & ${y} """ UNITS: real'
    Potential(name, model.terms, model.parameters, {"Cu": 2.0}).write("p.json")
    export = ["export", "p.json", "--to", "lammps", "--check"]
    assert main(export) == main(["export", "stillinger-weber-silicon", *export[2:]]) == 0
    assert main(export) == 0 and "differs by" in capsys.readouterr().out
    lines = Path("ase-pso-export/potential.lmp").read_text().splitlines()
    assert all(line.startswith(("#", "pair_")) and not set(line) & set("&$\"'") for line in lines)
    other = model.with_parameters(A_Ag_Cu=0.1).potential()
    monkeypatch.setattr("ase_pso.cli.export.lammps_files", lambda _: exporting.lammps_files(other))
    assert main(export) == 2 and "does not reproduce the energy" in capsys.readouterr().err


@pytest.mark.slow
def test_one_file_of_several_is_read_with_a_warning():
    export_lammps(models.with_zbl(TABLE["stillinger-weber"][0]), ".")
    with pytest.warns(DataWarning, match="only a part of the potential"):
        read_potential("GeSi.sw")


def test_pair_tables_as_csv():
    models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).potential().write("p.json")
    assert main(["export", "p.json", "--to", "csv", "--out", "."]) == 0
    r, energy, force = np.loadtxt("pair_Ar-Ar.csv", delimiter=",", skiprows=1, encoding="utf-8").T
    x = (3.4 / r) ** 6
    assert energy == pytest.approx(0.04 * (x * x - x)) and force == pytest.approx(
        0.24 * (2 * x * x - x) / r, rel=1e-9
    )
    assert main(["export", "sutton-chen-copper", "--to", "csv"]) == 0
    assert len(list(Path("ase-pso-export").glob("*.csv"))) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "style"),
    [
        (
            varied(models.buckingham("SiO2", cutoff=Cutoff(7, "shift")), A=900, b=0.3, C=9),
            "buck/coul/long 7 10",
        ),
        (
            varied(
                models.born_mayer_huggins("SiO2", cutoff=Cutoff(7, "truncate")),
                A=0.2,
                b=0.3,
                C=9,
                D=4,
            ),
            "born/coul/long 7 10",
        ),
        (varied(models.lennard_jones("SiO2"), epsilon=0.1, sigma=1.7), "lj/cut/coul/long 10 10"),
        (
            varied(models.buckingham("SiO2", cutoff=6), A=900, b=0.3, C=9),
            "hybrid/overlay table spline 10000 coul/long 10",
        ),
        (random_many_body(("O", "Si"), 1.4, (4.5, 3.5), size=0.002), "coul/long 10"),
    ],
)
def test_charges_in_lammpss_own_styles(other, style, start_lammps, capsys):
    (other + models.ewald("SiO2", q_Si=2.4)).potential().write("p.json")
    assert main(["export", "p.json", "--to", "lammps", "--check"]) == 0
    output = capsys.readouterr().out
    assert f" {style}\n" in output and "set type 1 charge -1.2\n" in output
    assert "kspace_style pppm 1e-07" in output
    with pytest.raises(InputError, match="charges are not read back"):
        read_potential("ase-pso-export/potential.lmp")
