"""MPI: two ranks against one, the memory of sharded frames, killed jobs, and the cost model."""

import json
import math
import os
import pickle
import random
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from ase import units
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from common import data_file, main, spread, timed

from ase_pso import (
    FreeEnergyBasinHopping,
    Objective,
    ParticleSwarm,
    models,
    random_cluster,
    read_minima,
    read_potential,
    read_references,
)
from ase_pso.fitting.jacobian.partition import Partition
from ase_pso.hopping.replicas import Replicas
from ase_pso.hopping.walk import Walk
from ase_pso.runtime.ranks import ranks_of

SILICON, WALKERS, STEPS = "dft-crystals/Si_train.xyz", 32, 800
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1"}


def on_ranks(ranks: int, task: str, *arguments: Any) -> Any:
    """Return what one of the functions below gives on the first of so many ranks."""
    command = [MPIEXEC, "-n", str(ranks), sys.executable, __file__, "--task", task]
    return json.loads(subprocess.check_output([*command, *map(str, arguments)], env=ONE_THREAD))


def fit(path: str, starts: str = "4") -> tuple[float, float]:
    objective = Objective(models.tersoff("Si"), read_references(path))
    with tempfile.TemporaryDirectory() as folder:
        run = ParticleSwarm(
            objective, starts=int(starts), rng=1, logfile=None, restart=Path(folder, "r")
        )
        run._strategy.problem.compile()
        return timed(run.run)[0], run.loss


def search() -> tuple[float, float]:
    atoms = random_cluster("Ar75", models.lennard_jones("Ar", epsilon=1, sigma=1).calculator(), 1)
    with tempfile.TemporaryDirectory() as folder:
        options = {"walkers": WALKERS, "rng": 1, "logfile": None, "restart": Path(folder, "r")}
        run = FreeEnergyBasinHopping(atoms, 0.05 / units.kB, **options)
        run.run(1)
        return timed(run.run, STEPS - 1)[0], sum(minimum.free_energy for minimum in run.minima)


def copper_frames(count: int) -> list[Any]:
    frames, rng = [], np.random.default_rng(0)
    calculator = models.published("sutton-chen-copper").calculator()
    for k in range(count):
        atoms = bulk("Cu", cubic=True).repeat((3 + k % 3, 3, 3))
        atoms.rattle(0.1, rng=rng)
        results = {name: calculator.get_property(name, atoms) for name in ("energy", "forces")}
        atoms.calc = SinglePointCalculator(atoms, **results)
        frames.append(atoms)
    return frames


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def sharded() -> tuple[float, float, float, float]:
    """Return the growth of the peak memory in MB from the frames and from the fit, and its time."""
    model, ranks = models.gupta("Cu"), ranks_of(None)
    ParticleSwarm(Objective(model, copper_frames(6)), logfile=None).run()  # loads all the code
    empty, frames = peak(), copper_frames(3000)
    before = peak()
    run = ParticleSwarm(Objective(model, frames, spread="frames"), rng=1, logfile=None)
    seconds = timed(run.run)[0]
    return before - empty, max(ranks.gathered(peak() - before)), seconds, run.loss


def messages() -> list[float]:
    """Return the seconds for an exchange, and for each of its bytes."""
    ranks, sizes = ranks_of(None), [8, 4_000, 32_000, 256_000, 1_000_000]
    times = [
        np.median([timed(ranks.merged, np.zeros(size // 8))[0] for _ in range(300)])
        for size in sizes
    ]
    return list(np.polyfit(sizes, times, 1, w=1 / np.array(times))[::-1])


def spied(kind: type, name: str, note: Any) -> list[Any]:
    """Return a list that gains ``note(seconds, result, *arguments)`` at each call of a method."""
    method, notes = getattr(kind, name), []

    def spy(*arguments: Any) -> Any:
        seconds, result = timed(method, *arguments)
        notes.append(note(seconds, result, *arguments))
        return result

    setattr(kind, name, spy)
    return notes


def traced_fit(path: str) -> tuple[float, list[Any]]:
    """Return the seconds of a fit, and each batch's seconds, candidates, blocks and bytes."""

    def note(seconds: float, rows: Any, sharing: Partition, *_: Any) -> Any:
        return seconds, len(rows), len(sharing.dataset.blocks), 8 * rows[:1].size

    batches = spied(Partition, "rows", note)
    return fit(path)[0], batches


def traced_search() -> tuple[float, list[float], float]:
    """Return the seconds of a meeting for each walker, those of each batch, and the bytes sent."""
    stints = spied(Walk, "run", lambda seconds, *_: seconds)

    def sent(_: float, batch: Any, team: Replicas, *__: Any) -> tuple[float, int]:
        message = pickle.dumps(list(map(team._packed, batch.walkers)))
        return timed(lambda: list(map(team._unpacked, pickle.loads(message))))[0], len(message)

    letters, meetings = (
        spied(Replicas, "attempt", sent),
        spied(Replicas, "take", lambda seconds, *_: seconds),
    )
    search()
    late = slice(len(meetings) // 2, None)  # once the store is full
    reading, size = np.mean(letters[late], axis=0)
    return (np.mean(meetings[late]) + reading) / WALKERS, stints, size / WALKERS


def speed(chosen: Namespace) -> None:
    silicon = data_file(chosen, SILICON)
    for task in (["fit", silicon, 4], ["fit", silicon, 8], ["search"]):
        turns = [[on_ranks(ranks, *task) for ranks in (1, 2)] for _ in range(min(chosen.seeds, 3))]
        assert all(one[1] == two[1] for one, two in turns), "the results differ"
        one, two = ([turn[k][0] for turn in turns] for k in (0, 1))
        ratios = [a / b for a, b in zip(one, two, strict=True)]
        name = " ".join(map(str, task[::2]))
        print(f"{name}: {spread(one)} s on one rank, {spread(two)} s on two: {spread(ratios)}")


def ceiling(_: Namespace) -> None:
    """Two jobs that never talk show what the second core is worth on this machine."""
    with ThreadPoolExecutor(2) as pool:
        alone, both = on_ranks(1, "search")[0], pool.map(on_ranks, (1, 1), ("search",) * 2)
        print(f"Two searches side by side: {2 * alone / max(own[0] for own in both):.2f}")


def memory(_: Namespace) -> None:
    for ranks in (1, 2):
        frames, lists, seconds, loss = on_ranks(ranks, "sharded")
        print(
            f"{ranks}: frames {frames:.0f} MB, fit {lists:.0f} MB, {seconds:.1f} s, loss {loss!r}"
        )


def model(chosen: Namespace) -> None:
    """Replay the batches and stints of a run on one rank, as if there were more."""
    latency, per_byte = on_ranks(2, "messages")
    print(f"An exchange takes {1e6 * latency:.1f} µs, and {1e9 * per_byte:.2f} ns for each byte")

    def exchange(ranks: int, size: float) -> float:
        return latency * math.log2(ranks) + 2 * per_byte * size * (1 - 1 / ranks)

    total, batches = on_ranks(1, "traced_fit", data_file(chosen, SILICON))
    alone = total - sum(batch[0] for batch in batches)
    print(f"Fit: {total:.1f} s, {len(batches)} batches, {alone:.2f} s outside them")
    for ranks in (2, 64, 1024):
        work = talk = 0.0
        for seconds, size, blocks, row in (batch for batch in batches if batch[1]):
            work += seconds * math.ceil(size * blocks / ranks) / (size * blocks)
            talk += exchange(ranks, row * (size + size % ranks * blocks))
        print(f"  {ranks}: {total / (alone + work + talk):.2f} times; messages {talk:.2f} s")

    meeting, stints, size = on_ranks(1, "traced_search")
    mean, rng = np.mean(stints), np.random.default_rng(0)
    print(
        f"Search: a batch {1e3 * mean:.0f} ± {1e3 * np.std(stints):.0f} ms; for each walker, "
        f"a meeting takes {1e6 * meeting:.0f} µs and {size:.0f} bytes"
    )
    for ranks, each in ((2, WALKERS // 2), (64, 1), (1024, 1)):
        slowest = rng.choice(stints, (500, ranks, each)).sum(axis=2).max(axis=1).mean()
        talk = 2 * exchange(ranks, ranks * each * size)
        seconds = slowest + talk + ranks * each * meeting
        gain = ranks * each * (mean + meeting) / seconds
        print(f"  {ranks}: {gain:.2f} times; messages {talk / seconds:.1%}")


def kills(chosen: Namespace) -> None:
    """Kill whole commands at 20 random moments, and resume them on 1 to 3 ranks."""
    chance, silicon = random.Random(1), str(data_file(chosen, SILICON).resolve())
    copper = ["--potential", "sutton-chen-copper", "--temperature", "300,600", "--walkers", "6"]
    for name, read, arguments in (
        ("potential.json", read_potential, ["fit", silicon, "--model", "stillinger-weber"]),
        ("minima.xyz", read_minima, ["hop", "Cu38", *copper, "--steps", "8000"]),
    ):
        more = ["--starts", "96"] * (arguments[0] == "fit")
        command = [sys.executable, "-m", "ase_pso", *arguments, *more, "--seed", "1", "--resume"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with tempfile.TemporaryDirectory() as folder:
            whole, broken, reached = Path(folder, "whole"), Path(folder, "broken"), []
            subprocess.run([*command, "--out", whole], check=True, **quiet)
            command += ["--out", str(broken), "--checkpoint-every", "0.1"]
            for _ in range(20):
                with subprocess.Popen(
                    [MPIEXEC, "-n", str(chance.randint(1, 3)), *command], **quiet
                ) as job:
                    time.sleep(chance.uniform(2, 5))
                    for process in descendants(job.pid)[::-1]:
                        os.kill(process, signal.SIGKILL)
                stored = [json.loads(path.read_text()) for path in broken.glob("*restart.json")]
                reached += [content["steps"] for content in stored]
                assert not (broken / name).exists() or read(broken / name)
            subprocess.run([MPIEXEC, "-n", "2", *command], check=True, **quiet)
            same = (broken / name).read_bytes() == (whole / name).read_bytes()
            print(f"{arguments[0]}: killed at steps {reached}; the same {name}: {same}")


def descendants(process: int) -> list[int]:
    children = Path(f"/proc/{process}/task/{process}/children").read_text().split()
    return [process, *(own for child in children for own in descendants(int(child)))]


if __name__ == "__main__" and sys.argv[1:2] == ["--task"]:
    warnings.simplefilter("ignore")
    found = globals()[sys.argv[2]](*sys.argv[3:])
    if ranks_of(None).leads:
        print(json.dumps(found))
elif __name__ == "__main__":
    main(
        __doc__,
        {"speed": speed, "ceiling": ceiling, "memory": memory, "model": model, "kills": kills},
    )
