"""Fits to the public data: against SciPy, LAMMPS and KLIFF, and against the best known result."""

import json
import pickle
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from common import data_file, spread, timed

from ase_pso import Objective, ParticleSwarm, models, read_potential, read_references
from ase_pso.units import KCAL_PER_MOL
from peers.lammps_runs import Lammps
from peers.rows import Row, require_same

COPPER, COPPER_LOSS = "dft-crystals/Cu.xyz", 3.94
SILICON, SILICON_LOSS = "dft-crystals/Si_train.xyz", 10.5
HERE = Path(__file__).parent


def printed(*line: Any, folder: str | None = None) -> str:
    done = subprocess.run(list(map(str, line)), capture_output=True, text=True, cwd=folder)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


def seconds_to_start(line: list[Any]) -> float:
    """Return the time until a fit says that it begins."""
    start = time.perf_counter()
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
        times = [time.perf_counter() for text in process.stdout if text.startswith("Fitting")]
    return times[0] - start


def to_target(objective: Objective, target: float, seed: int) -> ParticleSwarm:
    swarm = ParticleSwarm(objective, rng=seed, logfile=None)
    if not any(swarm.loss <= target for _ in swarm.irun()):
        raise SystemExit(f"seed {seed} ended at a loss of {swarm.loss}, above {target}")
    return swarm


def command(chosen: Namespace) -> Iterator[Row]:
    """Both are whole programs, from Python's start. The peer stops as it reaches the target."""
    path = data_file(chosen, COPPER).absolute()
    objective = Objective(models.sutton_chen("Cu"), read_references(path))
    to_target(objective, COPPER_LOSS, 0)
    turns = []
    with tempfile.TemporaryDirectory() as out:
        fit = [sys.executable, "-m", "ase_pso", "fit", path, "--model", "sutton-chen", "--out", out]
        printed(*fit)
        for seed in range(min(chosen.seeds, 5)):
            bare = timed(printed, *fit, "--seed", seed, "--ensemble", 0, "--no-report")[0]
            whole = timed(printed, *fit, "--seed", seed)[0]
            if read_potential(Path(out, "potential.json")).provenance["loss"] > COPPER_LOSS:
                raise SystemExit(f"the command missed the target with seed {seed}")
            on_two = timed(printed, *fit, "--seed", seed, "--threads", 2)[0]
            search = timed(to_target, objective, COPPER_LOSS, seed)[0]
            script = sys.executable, HERE / "scipy_copper.py", path, COPPER_LOSS, seed
            theirs, text = timed(printed, *script)
            their_search, loss, values = json.loads(text)
            named = dict(zip(("epsilon", "C", "n", "m"), values, strict=True))
            require_same("the losses", objective(named), loss, 1e-6)
            imports = timed(printed, sys.executable, "-c", "import ase, numba")[0]
            start = seconds_to_start([*fit, "--ensemble", "0", "--no-report"])
            turns.append((on_two, whole, bare, search, theirs, their_search, imports, start))
    on_two, whole, bare, search, theirs, their_search, imports, start = np.transpose(turns)
    peer, limit = "`differential_evolution`", f"Importing ASE and Numba: {np.median(imports):.2f} s"
    yield Row("Copper: until the fit starts", "Allowed", start, [1] * len(start), 1, limit)
    yield Row("Copper: the whole command", peer, whole, theirs, 10)
    yield Row("Copper: the whole command on two cores", peer, on_two, theirs, 10)
    yield Row("Copper: with no ensemble and no report", peer, bare, theirs)
    yield Row("Copper: the search alone", peer, search, their_search)


def loss_of(frames: list[Atoms], energies: Any, forces: Any) -> float:
    """Return the default loss of these predictions, with the best offset."""
    gaps = [(e - a.get_potential_energy()) / len(a) for a, e in zip(frames, energies, strict=True)]
    misses = np.concatenate(forces) - np.concatenate([atoms.get_forces() for atoms in frames])
    return float(np.var(gaps) / 0.01**2 + np.mean(misses**2) / 0.1**2)


def candidate(chosen: Namespace) -> Iterator[Row]:
    """Ours also gives the loss, and the best linear parameters. Both keep their neighbour lists.

    LAMMPS has an instance for each frame, with no skin, and its tables cost it nothing.
    """
    frames = read_references(data_file(chosen, COPPER))
    objective = Objective(models.sutton_chen("Cu"), frames)
    exact = objective._problem(solve=True)
    tabulated, space = exact.on(objective._dataset, 1), exact.space
    tabulated.tabulate()
    drawn_bv = space.low + space.width * np.random.default_rng(0).random((32, len(space.names)))
    x_bv = space.completed(drawn_bv[:, space.searched])

    solved_bv, loss_b = tabulated.solve(x_bv)
    potential = objective._bare(exact, solved_bv[loss_b.argmin()])
    engines = [Lammps(atoms, potential, 0.0) for atoms in frames]
    theirs = loss_of(frames, [e.energy for e in engines], [e.forces for e in engines])
    require_same("the losses", loss_b.min() / theirs, 1, 1e-3)
    for engine in engines:
        engine.command("neigh_modify once yes\nthermo 1\nrun 0")

    def turn() -> tuple[float, ...]:
        ours = (timed(problem.solve, x_bv)[0] / len(x_bv) for problem in (tabulated, exact))
        return *ours, sum(timed(engine.run, len(x_bv))[0] for engine in engines) / len(x_bv)

    from_tables, from_formulas, lammps = np.transpose([turn() for _ in range(16)][1:])
    yield Row("A candidate of a swarm of 32, on all frames", "LAMMPS", from_tables, lammps, 20)
    yield Row("The same without tables, as in the last polish", "LAMMPS", from_formulas, lammps)


def by_kliff(python: str, frames: list[Atoms]) -> float:
    plain = [
        {
            "cell": atoms.cell.array.tolist(),
            "species": list(atoms.symbols),
            "coords": atoms.get_positions(wrap=True).tolist(),
            "PBC": atoms.pbc.tolist(),
            "energy": float(atoms.get_potential_energy()),
            "forces": atoms.get_forces().tolist(),
        }
        for atoms in frames
    ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "frames").write_bytes(pickle.dumps(plain))
        text = printed(python, HERE / "kliff_silicon.py", "frames", SILICON_LOSS, folder=folder)
    seconds, loss, _, _ = json.loads(text.splitlines()[-1])
    require_same("the losses", loss, SILICON_LOSS, 0.01)
    return float(seconds)


def silicon(chosen: Namespace) -> Iterator[Row]:
    """From frames in memory to the target, with the neighbour lists. We get no guess."""
    if chosen.kliff is None:
        print("The silicon fit needs --kliff; see docs/benchmarks.md", file=sys.stderr)
        return
    frames, model = read_references(data_file(chosen, SILICON)), models.stillinger_weber("Si")

    def ours(seed: int) -> None:
        to_target(Objective(model, frames), SILICON_LOSS, seed)

    ours(0)
    turns = [(timed(ours, seed)[0], by_kliff(chosen.kliff, frames)) for seed in range(3)]
    yield Row(f"Stillinger–Weber to a loss of {SILICON_LOSS}", "KLIFF", *np.transpose(turns), 20)


def iodide(chosen: Namespace) -> Iterator[Row]:
    frames = read_references(data_file(chosen, "iodide-water/curves.xyz"))

    def rmse(seed: int) -> float:
        swarm = ParticleSwarm(Objective(models.ion_water("I"), frames), rng=seed, logfile=None)
        swarm.run()
        return swarm.potential.provenance["training_errors"]["total_energy_rmse"] / KCAL_PER_MOL

    rmse(0)
    times, errors = np.transpose([timed(rmse, seed) for seed in range(chosen.seeds)])
    note = f"{sum(errors <= 0.15)} of {len(errors)} seeds reach 0.150 kcal/mol: {spread(errors, 4)}"
    yield Row("Iodide and water, by default", "Allowed", times, [60] * len(times), 1, note)
