"""The default fit to real DFT data: its test errors, its safety, and its export.

These are a metal, an oxide and a liquid. A tutorial checks molybdenum, and
``benchmarks/many_body.py`` fits all six sets.
"""

import numpy as np
import pytest
from ase import units
from ase.build import bulk

from ase_pso import read_potential, read_references
from ase_pso.cli.main import main
from ase_pso.md.dynamics import Dynamics

# The training and the test file, and the greatest test RMSE in meV/atom and eV/Å.
SETS = {
    "Cu": ("dft-crystals/Cu_train.xyz.gz", "dft-crystals/Cu.xyz", 0.45, 0.016),
    "MgO": ("compounds/MgO_train.xyz.gz", "compounds/MgO_test.xyz.gz", 0.15, 0.010),
    "water": ("water/water_train.xyz.gz", "water/water_test.xyz.gz", 0.45, 0.050),
}
# Each crystal with 1.5 times its melting point.
CRYSTALS = {
    "Cu": (bulk("Cu", "fcc", a=3.63, cubic=True).repeat(2), 2037),
    "MgO": (bulk("MgO", "rocksalt", a=4.25, cubic=True).repeat(2), 4690),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_accuracy_safety_and_export(name, public_data, start_lammps, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    training, test = (str(public_data / file) for file in SETS[name][:2])
    assert main(["fit", training, "--test", test, "--seed=1", "--no-report", "--out=."]) == 0
    potential = read_potential("potential.json")
    errors = potential.provenance["test_errors"]
    assert 1000 * errors["energy_rmse"] <= SETS[name][2] and errors["force_rmse"] <= SETS[name][3]

    atoms, temperature = CRYSTALS.get(name) or (read_references(test)[0].copy(), 350)
    squeezed = atoms.copy()
    squeezed.set_cell(0.7 ** (1 / 3) * atoms.cell, scale_atoms=True)
    assert -potential.calculator(warn=False).get_stress(squeezed)[:3].mean() > 10 * units.GPa
    step = (0.5 if name == "water" else 1.5) * units.fs
    run = Dynamics(potential, atoms, temperature, np.random.default_rng(0), step, true_masses=True)
    start = run.energy
    run.run(2000)
    assert -0.05 < (run.energy - start) / len(atoms) < 4 * units.kB * temperature

    if name == "water":
        assert main(["export", "potential.json", "--to", "lammps", "--check"]) == 0
