"""Compute the references for liquid HF: periodic GFN1-xTB dynamics, with tblite.

    python scripts/make_hf.py WORK

GFN1-xTB (Grimme, Bannwarth and Shushkov, J. Chem. Theory Comput. 13, 1989 (2017)) is a
semi-empirical tight-binding method, not DFT. 32 molecules run at 500 K and two of the densities
of Dubois et al., under a Langevin thermostat. Each takes most of an hour on one core. The
trajectories stay in WORK, and the small files that follow from them are written beside this script.
"""

import sys
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import Trajectory, read, write
from ase.md.langevin import Langevin

from ase_pso.md.state import State

DATA = Path(__file__).parents[1] / "ase_pso" / "data"
DENSITIES = (1.861, 1.300)  # g/cm³
TEMPERATURE_K, MOLECULES = 500.0, 32
# Structure and pressure do not depend on the masses, and equal ones allow twice the time step.
MASS, STEP_FS, SETTLING, STEPS = 10.0, 2.0, 500, 2500
FRAMES = 12  # to keep, with their forces


def lattice(density: float, rng: np.random.Generator) -> Atoms:
    """Return molecules on an fcc lattice, in random orientations."""
    side = (MOLECULES * Atoms("FH").get_masses().sum() * units._amu * 1e27 / density) ** (1 / 3)
    sites = np.array([site for site in np.ndindex(4, 4, 4) if sum(site) % 2 == 0]) * side / 4
    bonds = rng.normal(size=sites.shape)
    bonds *= 0.47 / np.linalg.norm(bonds, axis=1)[:, None]
    positions = np.stack([sites - bonds, sites + bonds], axis=1).reshape(-1, 3)
    return Atoms("FH" * MOLECULES, positions, cell=[side] * 3, pbc=True)


def simulate(density: float, path: Path) -> None:
    from tblite.ase import TBLite

    rng = np.random.default_rng(round(1000 * density))
    atoms = lattice(density, rng)
    atoms.set_masses([MASS] * len(atoms))
    atoms.set_momenta(rng.normal(0, np.sqrt(MASS * units.kB * TEMPERATURE_K), (len(atoms), 3)))
    atoms.calc = TBLite(method="GFN1-xTB", verbosity=0)
    options = {"temperature_K": TEMPERATURE_K, "rng": rng, "fixcm": False}
    Langevin(atoms, STEP_FS * units.fs, friction=0.02 / units.fs, **options).run(SETTLING)
    dynamics = Langevin(atoms, STEP_FS * units.fs, friction=0.004 / units.fs, **options)
    with Trajectory(path, "w", atoms, properties=["energy", "forces", "stress"]) as trajectory:
        dynamics.attach(trajectory)
        dynamics.run(STEPS)


def derive(density: float, path: Path) -> None:
    """Write a few frames with their forces, and the mean g(r) and pressure of all."""
    frames, stem = read(path, ":"), DATA / f"hf_{density:.3f}"
    kept = []
    for atoms in frames[STEPS // FRAMES :: STEPS // FRAMES]:
        bare = Atoms(
            atoms.numbers, atoms.get_positions(wrap=True).round(5), cell=atoms.cell, pbc=True
        )
        results = {
            "energy": round(atoms.get_potential_energy(), 5),
            "stress": atoms.get_stress().round(7),
        }
        bare.calc = SinglePointCalculator(bare, forces=atoms.get_forces().round(4), **results)
        kept.append(bare)
    write(f"{stem}.xyz", kept)
    state = State(None, TEMPERATURE_K, trajectory=frames)
    assert state.pressure is not None
    header = (
        f"Liquid HF by GFN1-xTB: {MOLECULES} molecules, {density:.3f} g/cm3, {TEMPERATURE_K:g} K\n"
        f"Pressure: {state.pressure.value:.3f} +- {state.pressure.error:.3f} GPa\n"
        f"r {' '.join(state.rdf)}"
    )
    columns = [state.r, *(own.value for own in state.rdf.values())]
    np.savetxt(f"{stem}_rdf.txt", np.transpose(columns), "%.4f", header=header)


if __name__ == "__main__":
    work = Path(sys.argv[1])
    work.mkdir(exist_ok=True)
    for density in DENSITIES:
        path = work / f"hf_{density:.3f}.traj"
        if not path.exists():
            simulate(density, path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
        derive(density, path)
