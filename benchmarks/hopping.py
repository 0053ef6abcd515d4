"""Time basin-hopping against pele, SciPy and ASE, and count the steps that it needs."""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads

import resource
import statistics
from argparse import Namespace
from typing import Any

import numba
import numpy as np
from ase import Atoms, units
from ase.calculators.lj import LennardJones
from ase.optimize import LBFGS
from ase.optimize.basin import BasinHopping
from common import main, spread, timed
from scipy.optimize import basinhopping

from ase_pso import FreeEnergyBasinHopping, models, random_cluster

CALCULATOR = models.lennard_jones("Ar", epsilon=1, sigma=1).calculator()


def new_search(size: int, kT: float, seed: int, **options: Any) -> FreeEnergyBasinHopping:
    atoms = random_cluster(f"Ar{size}", CALCULATOR, seed)
    return FreeEnergyBasinHopping(atoms, kT / units.kB, rng=seed, logfile=None, **options)


@numba.njit(fastmath=True)
def lennard_jones(x: Any) -> Any:
    energy, gradient = 0.0, np.zeros_like(x)
    for i in range(0, len(x), 3):
        for j in range(0, i, 3):
            a, b, c = x[i] - x[j], x[i + 1] - x[j + 1], x[i + 2] - x[j + 2]
            inverse = 1 / (a * a + b * b + c * c)
            sixth = inverse * inverse * inverse
            energy += 4 * sixth * (sixth - 1)
            slope = -24 * sixth * (2 * sixth - 1) * inverse
            for k, part in enumerate((slope * a, slope * b, slope * c)):
                gradient[i + k] += part
                gradient[j + k] -= part
    return energy, gradient


class LimitedLBFGS(LBFGS):
    """ASE's basin-hopping would wait for ever on a quench that has blown the cluster apart."""

    def run(self, fmax: float) -> bool:
        return super().run(fmax, steps=1000)


def speed(_: Namespace) -> None:
    """LJ38 to an RMS gradient of 1e-6. The programs take turns, so that a busy spell hits all."""
    from pele.systems import LJCluster

    plain, free = new_search(38, 0, 1), new_search(38, 0.1, 1)
    start = new_search(38, 0, 2)
    start.run(1)
    system = LJCluster(38)
    system.params.structural_quench_params.tol = 1e-6
    pele = system.get_basinhopping(outstream=None, add_minimum=lambda *_: None)

    def scipy(steps: int) -> None:
        # It tests the largest component, which is about three times the RMS.
        quench = {"method": "L-BFGS-B", "jac": True, "options": {"gtol": 3e-6, "ftol": 0}}
        x = start.atoms.positions.ravel()
        basinhopping(lennard_jones, x, steps - 1, 0.8, 0.4, minimizer_kwargs=quench)

    atoms = Atoms(start.atoms, calculator=LennardJones(rc=10))
    silent = dict.fromkeys(
        ("trajectory", "local_minima_trajectory", "logfile", "optimizer_logfile")
    )
    # It tests the largest force on an atom, which is about four times the RMS component.
    ase = BasinHopping(atoms, 0.8, LimitedLBFGS, fmax=4e-6, dr=0.4, **silent)

    runs = {
        "ours at 0 K": (plain.run, 1000),
        "ours with free energies": (free.run, 1000),
        "pele": (pele.run, 1000),
        "SciPy with Numba": (scipy, 100),
        "ASE": (ase.run, 2),
    }
    for run, _steps in runs.values():
        run(2)
    rounds = np.array([[timed(run, n)[0] / n for run, n in runs.values()] for _ in range(9)])
    for name, times in zip(runs, rounds.T, strict=True):
        ratios = spread(list(times / rounds[:, 0]))
        print(f"{name}: {spread(list(1e3 * times))} ms a step; ratio {ratios}")
    print(f"gradients a step: {plain.counts['gradients'] / plain.nsteps:.0f}")


def steps_to(search: FreeEnergyBasinHopping, energy: float, most: int) -> int | None:
    """Return the step that first meets the minimum of this energy, accepted or not."""
    for _ in range(0, most, 50):
        search.run(50)
        for minimum in search.minima:
            if abs(minimum.energy - energy) < 2e-6:
                return minimum.step
    return None


def claim(chosen: Namespace) -> None:
    """Steps to the lowest free energy, when F steers the walk and when V does.

    The latter is credited with every minimum that it meets, as ranking afterwards would find it.
    """
    seeds, most = range(chosen.seeds), 2000
    for size, kT in ((19, 0.3), (31, 0.05), (31, 0.2), (38, 0.1), (38, 0.25)):
        surveys = [new_search(size, kT, 1000 + seed) for seed in range(3)]
        for survey in surveys:
            survey.run(most)
        target = min((survey.best for survey in surveys), key=lambda m: m.free_energy)
        line = f"LJ{size} at kT = {kT}, {target.point_group} {target.energy:.6f}:"
        for name, steering in (("F", kT), ("V", 0)):
            searches = (new_search(size, steering, seed, max_minima=most) for seed in seeds)
            found = [steps_to(search, target.energy, most) for search in searches]
            costs = [count or most for count in found]
            hits = max(len(found) - found.count(None), 1)
            error = statistics.stdev(costs) * len(costs) ** 0.5 / hits
            line += f" by {name} {sum(costs) / hits:.0f} ± {error:.0f} ({found.count(None)} missed)"
        print(line, flush=True)


def memory(_: Namespace) -> None:
    search = new_search(38, 0.1, 1)
    for steps in (10_000, 40_000, 50_000):
        search.run(steps)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"after {search.nsteps} steps: {peak:.0f} MB")
    for kT in (0, 0.1):
        large = new_search(500, kT, 1)
        print(f"LJ500 at kT = {kT}: {timed(large.run, 50)[0] / 50:.2f} s a step")


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (memory, speed, claim)})
