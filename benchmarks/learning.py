"""The calls of EMT that reach the lowest minimum of a cluster, by learning and by ASE."""

import contextlib
import itertools
import statistics
import tempfile
import time
from argparse import Namespace
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT, beta
from ase.data import chemical_symbols
from ase.optimize import LBFGS
from ase.optimize.basin import BasinHopping
from ase.optimize.minimahopping import MinimaHopping
from common import main, spread

from ase_pso import (
    ActiveLearning,
    Cutoff,
    Embedding,
    FreeEnergyBasinHopping,
    Model,
    Objective,
    Pair,
    ParticleSwarm,
    first_frames,
    models,
    random_cluster,
)
from ase_pso.active_learning.exploring import Surface
from ase_pso.active_learning.relaxing import Relaxation

CLUSTERS = ("Cu38", "Pt23", "Ag12Cu7")
SEEDS = range(1, 6)
BUDGET, MOST_CALLS = 300, 10_000
CLOSE = 2e-3  # eV above the lowest known minimum, at which a call has reached it


def compiled_emt(formula: str) -> Model:
    """Return ASE's EMT as an embedded-atom model, so that many thousand calls take little time."""
    atoms, emt = first_frames(formula, 1, 0)[0], EMT()
    emt.get_potential_energy(atoms)
    table = {
        chemical_symbols[int(z)]: {name: float(column[k]) for name, column in emt.par.items()}
        for k, z in enumerate(emt.par["Z"])
    }
    fade, end = f"(1 + exp({emt.acut}*(r - {emt.rc})))", Cutoff(emt.rc_list, "truncate")
    terms: list[Any] = []
    for symbol, p in table.items():
        densities = {
            other: f"{p['inv12gamma1'] * q['n0'] / p['n0']}"
            f"*exp(-{q['eta2']}*(r - {beta * q['s0']}))/{fade}"
            for other, q in table.items()
        }
        s = f"(-log(rho + 1e-30)/{beta * p['eta2']})"
        cohesion = f"{p['E0']}*((1 + {p['lambda']}*{s})*exp(-{p['lambda']}*{s}) - 1)"
        formula = f"{cohesion} + {6 * p['V0']}*exp(-{p['kappa']}*{s})"
        terms.append(Embedding(symbol, formula, densities, end))
    for pair in itertools.combinations_with_replacement(table, 2):
        halves = (
            f"{p['neghalfv0overgamma2'] * q['n0'] / p['n0']}"
            f"*exp(-{q['kappa']}*(r/{beta} - {q['s0']}))"
            for p, q in itertools.permutations(map(table.get, pair))
        )
        terms.append(Pair(pair, f"({' + '.join(halves)})/{fade}", end))
    model = Model(terms, [])
    assert abs(model.calculator().get_potential_energy(atoms) - emt.results["energy"]) < 1e-8
    assert abs(model.calculator().get_forces(atoms) - emt.results["forces"]).max() < 1e-8
    return model


class EnoughError(BaseException):
    """Passes through the handlers of every search."""


class Counter(Calculator):
    """Counts the calls, and ends the search at the first one that gets down to the goal."""

    implemented_properties = ("energy", "free_energy", "forces")

    def __init__(self, emt: Model, goal: float, most: int) -> None:
        super().__init__()
        self.inner, self.goal, self.most = emt.calculator(), goal, most
        self.calls, self.lowest = 0, np.inf

    def calculate(self, atoms: Atoms, *arguments: Any) -> None:
        super().calculate(atoms, *arguments)
        energy = self.inner.get_potential_energy(atoms)
        self.results = {"energy": energy, "free_energy": energy}
        self.results["forces"] = self.inner.get_forces(atoms)
        self.calls += 1
        if len(atoms) > 2:  # not one of the first dimers
            self.lowest = min(self.lowest, energy)
        if self.lowest < self.goal + CLOSE or self.calls >= self.most:
            raise EnoughError


def gupta(formula: str) -> Model:
    return models.gupta(sorted(Atoms(formula).symbols.species()))


def learning(formula: str, counter: Counter, seed: int) -> None:
    ActiveLearning(formula, gupta(formula), counter, 0, budget=BUDGET, rng=seed, logfile=None).run()


def random_labels(formula: str, counter: Counter, seed: int, calls: int) -> None:
    """The same calls on random frames; then one fit, a long search, and five relaxations."""
    frames = first_frames(formula, calls, seed)
    for atoms in frames:
        atoms.calc = EMT()
        atoms.get_forces()
    counter.calls = calls
    whole = [atoms for atoms in frames if len(atoms) > 2]
    objective = Objective(gupta(formula), whole, "energy,forces", scales={"energy": 0.003})
    fit = ParticleSwarm(objective, rng=seed, logfile=None)
    fit.run()
    atoms = random_cluster(formula, fit.potential.calculator(warn=False), rng=seed)
    search = FreeEnergyBasinHopping(atoms, 0, rng=seed, logfile=None)
    search.run(3000)
    surface = Surface(fit.potential, atoms, 0)

    def label(positions: np.ndarray) -> Atoms:
        frame = Atoms(atoms.numbers, positions, calculator=EMT())
        frame.get_forces()
        counter.get_forces(frame)
        return frame

    for minimum in search.minima[:5]:
        hessian = surface.hessian(minimum.positions)
        run = Relaxation(surface.landscape.bodies, hessian, label(minimum.positions))
        for _ in itertools.takewhile(lambda _, run=run: run.force > 0.005, range(25)):
            run.take(label(run.proposal()))


def heap(formula: str, counter: Counter, seed: int) -> Atoms:
    atoms = random_cluster(formula, counter.inner, rng=seed)
    atoms.calc = counter
    np.random.seed(seed)  # ASE's searches draw from here
    return atoms


def basin_hopping(formula: str, counter: Counter, seed: int) -> None:
    silent = dict.fromkeys(
        ("logfile", "optimizer_logfile", "trajectory", "local_minima_trajectory")
    )
    atoms = heap(formula, counter, seed)
    BasinHopping(atoms, 1000 * units.kB, LBFGS, fmax=0.02, dr=0.8, **silent).run(MOST_CALLS)


class KnowingByEnergy(MinimaHopping):
    """ASE compares positions, which is slow, and takes a turned cluster for a new one."""

    def _unique_minimum_position(self) -> tuple[bool, float]:
        energy = self._atoms.get_potential_energy()
        gap = min((abs(own.get_potential_energy() - energy) for own in self._minima), default=1.0)
        return gap > 1e-3, gap


def minima_hopping(formula: str, counter: Counter, seed: int) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        KnowingByEnergy(heap(formula, counter, seed), optimizer=LBFGS, fmax=0.02, timestep=4.0)()


def lowest_known(formula: str, emt: Model) -> float:
    """Return the best of three long searches on EMT itself."""
    found = []
    for seed in range(3):
        atoms = random_cluster(formula, emt.calculator(), rng=seed)
        search = FreeEnergyBasinHopping(atoms, 0, rng=seed, logfile=None)
        search.run(2000)
        found.append(search.minima[0].energy)
    print(f"{formula}: the searches on EMT end at {np.round(found, 4)} eV", flush=True)
    return min(found)


def calls(_: Namespace) -> None:
    for formula in CLUSTERS:
        emt = compiled_emt(formula)
        goal, spent = lowest_known(formula, emt), {}
        for method in (learning, random_labels, basin_hopping, minima_hopping):
            cells, start = [], time.perf_counter()
            for seed in SEEDS:
                counter = Counter(emt, goal, MOST_CALLS)
                same = [spent[seed]] if method is random_labels else []
                with contextlib.suppress(EnoughError):
                    method(formula, counter, seed, *same)
                spent.setdefault(seed, counter.calls)
                above = counter.lowest - goal
                missed = f" ({above:+.3f} eV)" * bool(abs(above) >= CLOSE)
                cells.append((counter.calls, missed))
            median = statistics.median(np.inf if missed else n for n, missed in cells)
            texts = ", ".join(f"{n}{missed}" for n, missed in cells)
            seconds = time.perf_counter() - start
            print(f"  {method.__name__}: median {median} of {texts}; {seconds:.0f} s", flush=True)


def rounds(_: Namespace) -> None:
    """The loop's own time; EMT's is next to nothing."""
    for formula in CLUSTERS:
        run = ActiveLearning(formula, gupta(formula), EMT(), 300, rng=1, logfile=None)
        marks = [time.perf_counter() for _ in run.irun()]
        print(f"{formula}: {spread(list(np.diff(marks)), 2)} s a round; {run.verdict[0]}")


if __name__ == "__main__":
    main(__doc__, {"calls": calls, "rounds": rounds})
