"""Variants of programs' outputs, made by editing the files whose values are known."""

import re
import shutil
import warnings
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units
from hypothesis import given
from hypothesis import strategies as st

from ase_pso import DataWarning, InputError, read_references

ASE_DATA = Path(ase.__file__).parent / "test" / "testdata"
OUTPUTS = [
    "aims-unfinished/aims.out",
    "castep-damped-md/relax.castep",
    "castep-dispersion/cell.castep",
    "cp2k-output/cp2k.out",
    "gaussian-correlated/energy.log",
    "gaussian-link1/jobs.log",
    "orca-scan/scan.out",
    "qe-last-scf-failed/relax.out",
    "vasp-mlff/OUTCAR",
    "vasp-unconverged/OUTCAR",
    "vasp4/OUTCAR",
]
SETS = ["vasp-mlab/ML_AB", "fitsnap-json/config.json", "n2p2-ev-angstrom/input.data"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def text_of(cases):
    return lambda name: (cases / "readers" / name).read_text()


def read(text, name="output"):
    Path(name).write_text(text)
    return read_references(name)


def quietly(text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return read(text)


def energies(frames):
    return [atoms.get_potential_energy() for atoms in frames]


@pytest.mark.parametrize("name", OUTPUTS)
def test_an_output_cut_anywhere_gives_only_right_frames(name, text_of):
    text = text_of(name)
    whole = quietly(text)
    for end in range(0, len(text), 37):
        try:
            frames = quietly(text[:end])
        except InputError:
            continue
        for atoms, expected in zip(frames, whole[: len(frames)], strict=True):
            assert atoms == expected
            for key, value in atoms.calc.results.items():
                assert np.all(value == expected.calc.results[key]), (end, key)


@pytest.mark.parametrize("name", OUTPUTS + SETS)
@given(st.integers(0, 10**6), st.sampled_from(["", "x", "\n", "*******", "NaN", "-1 ", "9" * 30]))
def test_a_damaged_file_is_read_or_refused_by_name(name, text_of, seed, filling):
    text = text_of(name)
    start = seed % len(text)
    try:
        assert quietly(text[:start] + filling + text[start + seed % 53 :])
    except InputError as error:
        assert str(error).startswith("output: ") and "\n" not in str(error)


@pytest.mark.parametrize("name", OUTPUTS)
def test_runs_that_follow_each_other_in_one_file(name, text_of):
    text = text_of(name) + "\n"
    assert energies(quietly(2 * text)) == 2 * energies(quietly(text))


def test_the_last_energy_of_a_hybrid_functional_in_pw_x(text_of):
    text = text_of("qe5-spin/pw.out")
    (line,) = re.findall("!.*", text)
    first = "!    total energy = -2.5 Ry\n convergence has been achieved in 3 iterations\n"
    first += " EXX: now go back to refine exchange calculation\n"
    assert energies(read(text.replace(line, f"{first}!{line}"))) == energies(read(text))
    with pytest.raises(InputError, match="unfinished"):
        read(text[: text.index(line)] + first)


def test_the_occupations_of_dft_plus_u_do_not_disturb(text_of):
    text, end = text_of("qe5-spin/pw.out"), "End of self-consistent calculation\n"
    table = "\n ==== HUBBARD OCCUPATIONS ====\n Tr[ns(  1)] =   9.5\n eigenvalues:\n 0.9  0.9\n"
    assert energies(read(text.replace(end, end + table))) == energies(read(text))


@pytest.mark.parametrize(
    ("name", "old", "new", "lost"),
    [
        ("orca-scan/scan.out", "Number of", "* SCF NOT CONVERGED AFTER 9 CYCLES *\nNumber of", 0),
        ("castep-damped-md/relax.castep", "Final energy", "Current total energy", 0),
        ("aims-unfinished/aims.out", "Self-consistency cycle converged.", "", 0),
        ("vasp-mlff/OUTCAR", "-0.671118", "*********", 1),
        ("vasp-mlff/OUTCAR", ":-1.0000000E-07", ":-1.0000000E-02 (1.0) EDIFF was not reached", 0),
    ],
)
def test_a_bad_step_is_left_out_by_name(name, old, new, lost, text_of):
    expected = energies(quietly(text_of(name)))
    del expected[lost]
    with pytest.warns(DataWarning) as caught:
        assert energies(read(text_of(name).replace(old, new, 1))) == expected
    assert any(f"frame {lost} is left out" in str(warning.message) for warning in caught)


def test_one_failed_run_in_a_folder_is_left_out(text_of):
    text = text_of("cp2k-output/cp2k.out")
    Path("a.out").write_text(text)
    Path("b.out").write_text(text.replace("run converged", "run NOT converged"))
    with pytest.warns(DataWarning, match="b.out: the SCF did not converge, so frame 0 is left out"):
        assert len(read_references(".")) == 1
    with pytest.raises(InputError, match="no frame can be used: the SCF did not converge"):
        read_references("b.out")


def test_vasprun_has_the_checks_of_the_outcar():
    text = (ASE_DATA / "vasp/vasprun_pstress.xml").read_text()
    theirs = ase.io.read(ASE_DATA / "vasp/vasprun_pstress.xml")
    (ours,) = read(text)
    assert ours == theirs and ours.get_potential_energy() == theirs.calc.results["free_energy"]
    assert (ours.get_stress() == theirs.get_stress()).all()
    hasty = re.sub('(name="NELM">).*<', r"\1 2<", re.sub('(name="EDIFF">).*<', r"\1 1E-30<", text))
    hasty = re.sub(r"(?s)(</scstep>\s*<scstep>.*?</scstep>).*</scstep>", r"\1", hasty)
    with pytest.raises(InputError, match="the SCF did not converge"):
        read(hasty)
    with pytest.raises(InputError, match="not self-consistent"):
        read(re.sub('(name="ICHARG">).*<', r"\1 11<", text))


def test_gaussians_forces_are_not_paired_with_rotated_positions(text_of):
    text = text_of("gaussian-standard-orientation/force.log")
    with pytest.warns(DataWarning, match="forces are left out.*PrintInputOrient"):
        (atoms,) = read(text.replace(" O                    0.41867", " O                    0.5"))
    assert set(atoms.calc.results) == {"energy"}


@pytest.mark.parametrize(
    "line",
    [
        " E2(B2PLYP) =    -0.5D-01 E(B2PLYP) =    -0.7650000000D+02",
        " CCSD(T)= -0.76500000000D+02",
        " Counterpoise corrected energy =     -76.500000000000",
    ],
)
def test_the_energy_that_a_gaussian_job_was_run_for(line, text_of):
    text = text_of("gaussian-windows/job.out").replace(" ***** Axes", f"{line}\n ***** Axes")
    assert energies(read(text)) == pytest.approx([-76.5 * units.Hartree])


def test_jobs_at_different_levels_are_pointed_out(text_of):
    with pytest.warns(DataWarning, match="levels of theory differ") as caught:
        read(text_of("gaussian-link1/jobs.log").replace("RB3LYP", "RHF", 1))
    assert str(caught[-1].message).endswith("B3LYP (frames 1–2)")


def test_a_cp2k_trajectory_takes_its_cell_and_its_verdicts_from_the_output(cases, text_of):
    shutil.copyfile(cases / "readers/cp2k-md/run-pos-1.xyz", "sample-pos-1.xyz")
    with pytest.raises(InputError, match="the cell is unknown"):
        read_references("sample-pos-1.xyz")
    header = text_of("cp2k-output/cp2k.out").replace("ENERGY_FORCE", "MD").partition("  *** SCF")[0]
    printed = re.findall(r"E = +(\S+)", Path("sample-pos-1.xyz").read_text())
    steps = [
        f" *** SCF run {verdict}\n ENERGY| Total FORCE_EVAL ( QS ) energy [a.u.]: {energy}12\n"
        for verdict, energy in zip(
            ("converged", "NOT converged", "converged"), printed, strict=True
        )
    ]
    Path("md.out").write_text(header + "".join(steps))
    for name in ("md.out", "sample-pos-1.xyz", "."):
        with pytest.warns(DataWarning, match="did not converge, so frame 1 is left out"):
            frames = read_references(name)
        assert energies(frames) == pytest.approx([-14.445425, -14.53246])
        assert frames[1].cell.lengths() == pytest.approx(3.56) and frames[1].pbc.all()


def test_each_step_of_a_long_cp2k_run_gets_its_own_forces(text_of):
    """Among thousands of steps, some agree in their energy to six decimals, and two do in all."""
    text = text_of("cp2k-output/cp2k.out")
    output = text[: text.index("  *** SCF run")].replace("ENERGY_FORCE", "MD")
    totals, positions = np.random.default_rng(0).normal(-192.3, 1e-4, 1000), ""
    totals[500] = totals[3]
    for k, energy in enumerate(totals):
        output += f" ENERGY| Total FORCE_EVAL ( QS ) energy [a.u.]: {energy:.15f}\n\n"
        output += " ATOMIC FORCES in [a.u.]\n\n" + f" 1 1 Cu {k * 1e-5:.8f} 0.0 0.0\n" * 2
        positions += (
            f" 2\n i = {k}, time = 0.0, E = {energy:.10f}\n Cu 0.0 0.0 0.0\n Cu 0.0 0.0 2.0\n"
        )
    Path("sample-pos-1.xyz").write_text(positions)
    forces = [atoms.get_forces()[0, 0] for atoms in read(output + " PROGRAM ENDED AT\n")]
    assert forces == pytest.approx(np.arange(1000) * 1e-5 * units.Hartree / units.Bohr)


def test_gaussians_dipole_turns_with_the_atoms(text_of):
    text = text_of("gaussian-standard-orientation/force.log")
    along_a_bond = (
        " Charge=             -0.0000 electrons\n Dipole moment (field-independent basis, Debye):\n"
        "    X=   -0.9593    Y=    0.1777    Z=   -0.0745  Tot=    0.9785\n ***** Axes"
    )
    (atoms,) = read(text := text.replace(" ***** Axes", along_a_bond))
    bond = atoms.positions[1] - atoms.positions[0]
    assert atoms.get_dipole_moment() == pytest.approx(bond * units.Debye, abs=1e-4)
    for old, new in [("-0.0000 el", "-1.0000 el"), (" Charge= ", " Excited State 1:\n Charge= ")]:
        assert "dipole" not in read(text.replace(old, new))[0].calc.results


def test_orcas_dipole_is_read_for_neutral_molecules(text_of):
    line = r"\1\nTotal Dipole Moment    :      0.00000       0.50000      -1.00000"
    text = re.sub("(FINAL SINGLE POINT ENERGY.*)", line, text_of("orca-scan/scan.out"))
    assert read(text)[-1].get_dipole_moment() == pytest.approx(np.array([0, 0.5, -1]) * units.Bohr)
    ion = text.replace("FINAL", " Total Charge           Charge          ....   -1\nFINAL", 1)
    assert "dipole" not in read(ion)[-1].calc.results


def test_an_excited_state_of_orca_is_pointed_out(text_of):
    text = text_of("orca-scan/scan.out")
    with pytest.warns(DataWarning, match="excited"):
        read(text.replace("FINAL SINGLE", "RHF EOM-CCSD CALCULATION\nFINAL SINGLE"))


def test_what_else_lies_in_a_runs_folder_costs_no_frame(text_of):
    text = text_of("vasp4/OUTCAR")
    expected = energies(read(text))
    files = {"a/OUTCAR": text, "a/vasprun.xml": "", "a/start.xyz": "1\n\nCu 0 0 0\n"}
    files |= {"b/OUTCAR": "".join(text.splitlines(keepends=True)[:3])}
    for name, content in files.items():
        Path("runs", name).parent.mkdir(parents=True, exist_ok=True)
        Path("runs", name).write_text(content)
    with pytest.warns(DataWarning, match="b/OUTCAR: .* left out"):
        assert energies(read_references("runs")) == expected
