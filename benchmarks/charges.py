"""The Ewald sum beside LAMMPS's pppm, and the density and structure of water."""

from argparse import Namespace

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from common import main, spread, timed
from peers.forces import Dynamics, heated
from peers.lammps_runs import Lammps

from ase_pso import Cutoff, Potential, State, liquid_box, models, sample_states
from ase_pso.units import COULOMB

_STEP = 2.0  # fs


def salt(accuracy: float, cutoff: float) -> Potential:
    """Lennard-Jones ions, for which LAMMPS has an optimised style."""
    sizes = {"sigma_Na_Na": 2.35, "sigma_Cl_Na": 3.0, "sigma_Cl_Cl": 4.2}
    depths = {name.replace("sigma", "epsilon"): 0.005 for name in sizes}
    ions = models.lennard_jones("NaCl", cutoff=Cutoff(cutoff, "shift"), **sizes, **depths)
    return (ions + models.ewald("NaCl", q_Na=1, accuracy=accuracy, cutoff=cutoff)).potential()


def _error(forces: np.ndarray, exact: np.ndarray) -> float:
    return float(np.sqrt(3 * np.mean((forces - exact) ** 2)) / COULOMB)


def _race(atoms: Atoms, cutoff: float) -> None:
    exact = salt(1e-9, cutoff).calculator().get_forces(atoms)
    engine = Lammps(atoms, salt(1e-5, cutoff), 1.0)
    their_error = _error(engine.forces, exact)
    for accuracy in their_error * np.array([2.0, 1.6, 1.3, 1.0, 0.7]):
        calculator = salt(accuracy, cutoff).calculator(skin=1.0)
        if (our_error := _error(calculator.get_forces(atoms), exact)) <= their_error:
            break
    engine.command(f"timestep {_STEP / 1000}\nfix 1 all nve\nrun 2")
    run, steps = Dynamics(atoms, calculator, _STEP), max(12, 100_000 // len(atoms))
    run.seconds_a_step(25)  # until it has its cell list
    turns = [(run.seconds_a_step(steps), timed(engine.run, steps)[0] / steps) for _ in range(4)]
    ours, theirs = np.transpose(turns)
    print(
        f"{len(atoms)} ions, real space to {cutoff:g} Å:",
        f"errors {our_error:.1e} and {their_error:.1e}; {spread(1e3 * ours)} ms a step,",
        f"pppm {spread(1e3 * theirs)}: {spread(theirs / ours)} times",
        flush=True,
    )


def pppm(chosen: Namespace) -> None:
    """Time steps of dynamics on one core, at the same measured error of the forces."""
    atoms = bulk("NaCl", "rocksalt", a=6.0, cubic=True).repeat(2)
    atoms.rattle(0.25, seed=0)
    for repeat in ((4, 4, 4), (8, 9, 9)):
        large = atoms.repeat(repeat)
        large.rattle(0.08, seed=1)
        large = heated(large, salt(1e-4, 8), 1100, _STEP)
        for cutoff in (8, 10):
            _race(large, cutoff)


def water(chosen: Namespace) -> None:
    """Find the density of SPC/E at 298 K and 1 bar from the pressures at two, and its g(r)."""
    potential, densities = models.published("spce"), np.array([0.98, 1.02])
    boxes = [liquid_box("(H2O)216", density) for density in densities]
    states = [State(box, 298.15, timestep_fs=3.0) for box in boxes]
    runs = sample_states(potential, states, 30_000, rng=1)
    # The published values include the pressure of the Lennard-Jones term beyond its cutoff.
    values, number = potential.values, 216 / np.array([box.cell.volume for box in boxes])
    tail = -16 / 3 * np.pi * number**2 * values["epsilon"] * values["sigma"] ** 6 / 10**3
    low, high = [run.pressure.value for run in runs] + tail / units.GPa
    share, slope = (1e-4 - low) / (high - low), np.ptp(densities) / (high - low)
    error = slope * np.hypot((1 - share) * runs[0].pressure.error, share * runs[1].pressure.error)
    print(f"density {densities[0] + share * np.ptp(densities):.4f} ± {error:.4f} g/cm³")
    r = runs[1].r
    thin, dense = (np.interp(r, run.r, run.rdf["O-O"].value) for run in runs)
    g = (1 - share) * thin + share * dense
    dip = np.where((r > 3) & (r < 4), g, np.inf).argmin()
    print(f"g(O–O) peaks at {r[g.argmax()]:.2f} Å with {g.max():.2f}, and dips to {g[dip]:.2f}")
    energy = 3 * ((1 - share) * runs[0].energy.value + share * runs[1].energy.value)
    print(f"energy without the tail {energy / (units.kJ / units.mol):.2f} kJ/mol")


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (pppm, water)})
