"""Check the anharmonic free energies of LJ7 against parallel tempering that shares no code."""

from argparse import Namespace
from typing import Any

import numba
import numpy as np
from ase import units
from common import main, timed
from hopping import lennard_jones, new_search

ENERGIES = np.array([-16.505384, -15.935043, -15.593211, -15.533060])  # D5h, C3v, C3v and C2
KTS = np.array([0.10, 0.125, 0.15, 0.175, 0.20, 0.24, 0.29])
WALL = 2.5  # the radius of the container, about the centre of mass


@numba.njit
def steepest_descent(x: Any) -> float:
    for _ in range(20_000):
        energy, gradient = lennard_jones(x)
        if np.abs(gradient).max() < 1e-2:
            break
        x = x - gradient * min(2e-3, 0.01 / np.abs(gradient).max())
    return float(energy)


@numba.njit
def tempering(start: Any, sweeps: int, seed: int) -> Any:
    """Return how often each replica was in the basin of each minimum."""
    np.random.seed(seed)
    x = np.outer(np.ones(len(KTS)), start)
    energy, counts = np.full(len(KTS), lennard_jones(start)[0]), np.zeros((len(KTS), 4))
    for sweep in range(sweeps):
        for k, kT in enumerate(KTS):
            for n in range(0, 21, 3):
                trial = x[k].copy()
                trial[n : n + 3] += 0.25 * np.sqrt(kT) * np.random.uniform(-1, 1, 3)
                arms = trial.reshape(7, 3) - trial.reshape(7, 3).sum(axis=0) / 7
                new = lennard_jones(trial)[0]
                is_inside = (arms**2).sum(axis=1).max() < WALL**2
                if is_inside and new - energy[k] < kT * np.random.exponential():
                    x[k], energy[k] = trial, new
        k = sweep % (len(KTS) - 1)
        gain = (1 / KTS[k] - 1 / KTS[k + 1]) * (energy[k] - energy[k + 1])
        if -gain < np.random.exponential():
            x[k], x[k + 1] = x[k + 1].copy(), x[k].copy()
            energy[k], energy[k + 1] = energy[k + 1], energy[k]
        if sweep > sweeps // 20 and sweep % 50 == 0:
            for k in range(5):
                counts[k, np.abs(ENERGIES - steepest_descent(x[k])).argmin()] += 1
    return counts


def lj7(chosen: Namespace) -> None:
    """Print (F − F₀)/kT of the three higher minima by each method."""
    search = new_search(7, 0.15, 0, rigid_rotor=True)
    search.run(200)
    start = search.best.positions.ravel()
    counts = np.array([tempering(start, 300_000, seed) for seed in range(chosen.seeds)])
    for k in (0, 2, 4):
        temperature, kT = KTS[k] / units.kB, KTS[k]
        by_energy = np.argsort([minimum.energy for minimum in search.minima])
        harmonic = search.thermodynamics().free_energies(temperature)[by_energy] / kT
        seconds, results = timed(
            lambda at=temperature: search.anharmonic(4, temperature_K=at, samples=256)
        )
        results.sort(key=lambda result: result.minimum.energy)
        each = np.log(counts[:, k, :1] / counts[:, k, 1:])
        print(f"kT = {kT}, sampled in {seconds:.0f} s")
        for m, result in enumerate(results[1:]):
            error = each[:, m].std(ddof=1) / np.sqrt(len(each))
            print(
                f"  {result.minimum.point_group:4} harmonic {harmonic[m + 1] - harmonic[0]:.2f}, "
                f"sampled {(result.free_energy - results[0].free_energy) / kT:.2f} ± "
                f"{np.hypot(result.error, results[0].error) / kT:.2f}, "
                f"tempering {each[:, m].mean():.2f} ± {error:.2f}"
            )


if __name__ == "__main__":
    main(__doc__, {"lj7": lj7})
