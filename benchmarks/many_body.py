"""The many-body model: its errors, its stability, and its speed beside SNAP and the uf3 package."""

import json
import sys
import tempfile
import time
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from common import data_file, main, spread, timed
from peers.fits import HERE, printed
from peers.forces import Dynamics, heated
from peers.lammps_runs import Lammps, potential_file

from ase_pso import Objective, ParticleSwarm, Potential, evaluate, models, read_references
from ase_pso import read_potential as read
from ase_pso.md import dynamics
from ase_pso.structure.neighbor_list import lengths, pairs_within

SETS = {
    "Cu": ("dft-crystals/Cu_train.xyz.gz", "dft-crystals/Cu.xyz"),
    "Mo": ("dft-crystals/Mo_train.xyz.gz", "dft-crystals/Mo_test.xyz.gz"),
    "Si": ("dft-crystals/Si_train.xyz", "dft-crystals/Si_test.xyz"),
    "AgAu": ("compounds/AgAu_train.xyz.gz", "compounds/AgAu_test.xyz.gz"),
    "MgO": ("compounds/MgO_train.xyz.gz", "compounds/MgO_test.xyz.gz"),
    "water": ("water/water_train.xyz.gz", "water/water_test.xyz.gz"),
}
# The crystal, its lattice constant in Å, its melting point in K and a time step in fs.
CRYSTALS = {
    "Cu": ("fcc", 3.63, 1358, 2.0),
    "Mo": ("bcc", 3.17, 2896, 2.0),
    "Si": ("diamond", 5.47, 1687, 1.5),
    "AgAu": ("fcc", 4.15, 1300, 3.0),
    "MgO": ("rocksalt", 4.25, 3125, 1.0),
}


@cache
def fitted(path: Path, seed: int = 1, level: int = 3) -> tuple[Potential, float]:
    frames = read_references(path)
    model = models.many_body({symbol for atoms in frames for symbol in atoms.symbols}, level=level)
    start = time.perf_counter()
    swarm = ParticleSwarm(Objective(model, frames), rng=seed, logfile=None)
    swarm.run()
    return swarm.potential, time.perf_counter() - start


def errors_of(potential: Potential, path: Path) -> tuple[float, float]:
    found = evaluate(potential, read_references(path))
    return 1e3 * found["energy_rmse"], found["force_rmse"]


def crystal(name: str, at_least: int) -> Atoms:
    structure, a, *_ = CRYSTALS[name]
    atoms = bulk("Ag" if name == "AgAu" else name, structure, a=a, cubic=True)
    atoms = atoms.repeat(int(np.ceil((at_least / len(atoms)) ** (1 / 3) - 1e-9)))
    if name == "AgAu":
        atoms.symbols[np.random.default_rng(0).permutation(len(atoms))[::2]] = "Au"
    return atoms


def accuracy(chosen: Namespace) -> None:
    """Fit each set with the defaults, and measure the errors on its test frames."""
    for name, (train, test) in SETS.items():
        seeds = chosen.seeds if len(name) == 2 else max(1, chosen.seeds // 4)  # compounds are slow
        fits = [fitted(data_file(chosen, train), seed) for seed in range(1, seeds + 1)]
        energy, force = np.transpose([errors_of(p, data_file(chosen, test)) for p, _ in fits])
        seconds = spread([s for _, s in fits], 2)
        print(f"{name}: {spread(energy)} meV/atom, {spread(force)} eV/Å, {seconds} s", flush=True)


def stability(chosen: Namespace) -> None:
    """Run 100 ps at 1.5 times the melting point, or water at 350 K, and squeeze the crystals."""

    def run(name: str) -> str:
        potential, said = potentials[name], name
        if name == "water":
            atoms = read_references(data_file(chosen, SETS[name][1]))[0]
            temperature, step = 350.0, 1.0
        else:
            atoms, temperature, step = crystal(name, 64), 1.5 * CRYSTALS[name][2], CRYSTALS[name][3]
            calculator, pressures = potential.calculator(warn=False), []
            for volume in np.arange(0.95, 0.69, -0.05):
                squeezed = atoms.copy()
                squeezed.set_cell(atoms.cell * volume ** (1 / 3), scale_atoms=True)
                pressures.append(-calculator.get_stress(squeezed)[:3].mean() / units.GPa)
            said += f", GPa down to 70% of the volume: {np.round(pressures).tolist()}"
        md = dynamics.Dynamics(
            potential,
            atoms,
            temperature,
            np.random.default_rng(0),
            timestep=step * units.fs,
            true_masses=True,
        )
        first, cell, rises, shortest = md.energy, atoms.cell.array, [], []
        for _ in range(200):
            md.run(round(500 / step))
            rises.append((md.energy - first) / len(atoms))
            x = md.box.x_n3
            shortest.append(lengths(pairs_within(x, cell, 3.5).vectors(x, cell)).min())
        return (
            f"{said}; 100 ps at {temperature:.0f} K: the energy rose by {min(rises):.2f} to "
            f"{max(rises):.2f} eV/atom, and the closest pair was {min(shortest):.2f} Å apart"
        )

    potentials = {name: fitted(data_file(chosen, train), 1)[0] for name, (train, _) in SETS.items()}
    with ThreadPoolExecutor(2) as pool:
        for line in pool.map(run, reversed(SETS)):
            print(line, flush=True)


def snap(chosen: Namespace) -> None:
    """Time the forces on one core, beside the linear SNAP of Zuo et al. that LAMMPS ships."""
    for name, level in (("Cu", 3), ("Si", 3), *(("Mo", level) for level in (1, 2, 3, 4))):
        train, test = (data_file(chosen, path) for path in SETS[name])
        potential = (fitted(train, 1) if level == 3 else fitted(train, 1, level))[0]
        step, stem = CRYSTALS[name][3], potential_file(f"{name}_Zuo_JPCA2020")
        atoms = heated(crystal(name, 1000), potential, 1200, step)
        style = f"pair_style snap\npair_coeff * * {stem}.snapcoeff {stem}.snapparam {name}"
        engine = Lammps(atoms, None, 0.5, style)
        engine.command(f"timestep {step / 1000}\nfix 1 all nve\nrun 2")
        one, two = (Dynamics(atoms, potential.calculator(threads=n), step) for n in (1, 2))
        turns = [
            (one.seconds_a_step(40), two.seconds_a_step(40), timed(engine.run, 4)[0] / 4)
            for _ in range(8)
        ]
        ours, on_two, theirs = np.transpose(turns[1:]) * 1e6 / len(atoms)
        print(
            "{}, level {} ({:.2f} meV/atom, {:.4f} eV/Å)".format(
                name, level, *errors_of(potential, test)
            ),
            f"takes {spread(ours)} µs an atom, and SNAP {spread(theirs / ours)} times as long;",
            f"two threads gain {spread(ours / on_two, 2)}",
            flush=True,
        )


def command(chosen: Namespace) -> None:
    """Time whole programs on copper, from Python's start. Both have two cores."""
    train, test = (data_file(chosen, path).absolute() for path in SETS["Cu"])
    with tempfile.TemporaryDirectory() as out:
        fit = [sys.executable, "-m", "ase_pso", "fit", train, "--model", "many-body", "--out", out]
        for seed in range(1, min(chosen.seeds, 3) + 1):
            ours = timed(printed, *fit, "--seed", seed)[0]
            errors = errors_of(read(Path(out, "potential.json")), test)
            print(
                "ase-pso: {:.1f} s, {:.2f} meV/atom, {:.4f} eV/Å".format(ours, *errors), flush=True
            )
            if chosen.uf3:
                start, text = time.time(), printed(chosen.uf3, HERE / "uf3_fit.py", train, test)
                done, energy, force = json.loads(text.splitlines()[-1])
                print(
                    f"uf3: {done - start:.1f} s, {1e3 * energy:.2f} meV/atom, {force:.4f} eV/Å;",
                    f"{(done - start) / ours:.1f} times as long",
                    flush=True,
                )


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (accuracy, stability, snap, command)})
