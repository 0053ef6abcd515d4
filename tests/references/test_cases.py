"""Small files with the structure of real programs' output, beside their right values."""

import json
import warnings

import ase.io
import numpy as np
import pytest
from folders import CASES

from ase_pso import DataWarning, read_potential, read_references

KINDS = sorted(path.parent.name for path in CASES.glob("readers/*/expect.json"))
# FitSNAP's XYZ does not state its unit, and is refused without these.
OPTIONS = {"fitsnap-xyz": {"stress_unit": "bar", "stress_sign": "compression"}}
WARNINGS = {
    "aims-unfinished": "unfinished, so frame 2 is left out",
    "cp2k-md": "whether the SCF converged",
    "gaussian-unconverged": "did not converge, so frame 1 is left out",
    "mlip-old-stress": r"Stress of old MLIP versions is left out.*\(frames 0–1\)",
    "qe-last-scf-failed": "did not converge, so frame 2 is left out",
    "vasp-nwrite0": "no positions.* so frame 1 is left out",
    "vasp-unconverged": "did not converge, so frame 0 is left out",
}


@pytest.mark.parametrize("kind", KINDS or ["absent"])
def test_a_file_has_its_right_values(kind, cases):
    folder = cases / "readers" / kind
    expected = json.loads((folder / "expect.json").read_text(encoding="utf-8"))
    options = expected.get("options", {}) | OPTIONS.get(kind, {})
    if expected.get("potential"):
        frames = [ase.io.read(folder / expected["structure"])]
        frames[0].calc = read_potential(folder / expected["file"]).calculator()
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            if kind in WARNINGS:
                with pytest.warns(DataWarning, match=WARNINGS[kind]):
                    frames = read_references(folder / expected["file"], **options)
            else:
                frames = read_references(folder / expected["file"], **options)
    energies = [atoms.get_potential_energy() for atoms in frames]
    assert energies == pytest.approx(expected["energy_eV"], rel=2e-7)
    first = frames[0]
    for name, key in (("forces", "first_force_eV_per_A"), ("stress", "stress_eV_per_A3")):
        if expected[key] is None:
            assert name not in first.calc.results
        else:
            found = np.ravel(first.calc.get_property(name, first))[: len(expected[key])]
            assert found == pytest.approx(expected[key], abs=1e-5)
    if "first_position_A" in expected:
        assert first.positions[0] == pytest.approx(expected["first_position_A"], abs=1e-5)
    assert first.pbc.all() == (len(first) == 4)  # the crystals have four atoms, the molecules three


def test_fitsnaps_xyz_is_refused_until_its_stress_is_explained(cases):
    path = cases / "readers/fitsnap-xyz/group.xyz"
    with pytest.raises(ValueError, match="not to be in eV/Å³; give its --stress-unit and"):
        read_references(path)
    with pytest.warns(DataWarning, match="say which with --stress-sign"):
        read_references(path, stress_unit="bar")


def test_the_files_of_a_cp2k_run_give_each_frame_once(cases):
    folder = cases / "readers/cp2k-md"
    with pytest.warns(DataWarning):
        assert len(read_references(folder)) == len(read_references(folder / "*.xyz")) == 3
    with pytest.raises(ValueError, match="holds forces; name the -pos- file"):
        read_references(folder / "run-frc-1.xyz")
