"""Count the gradient calls and the time that a default search needs for published global minima.

It uses nothing that the first release lacks, so the same script measures that one too.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads

import time
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np
from ase import units
from common import main

from ase_pso import FreeEnergyBasinHopping, Model, Pair, models, random_cluster

MOST_CALLS = 1_000_000  # of one seed
# Wales and Doye, J. Phys. Chem. A 101, 5111 (1997); Leary and Doye, Phys. Rev. E 60, R6320 (1999).
HARD = {38: -173.928427, 75: -397.492331, 98: -543.665361}
OTHER_SIZES = {31: -133.586422, 48: -232.199529, 55: -279.248470, 65: -334.971532}
OTHER_SIZES |= {69: -359.882566, 77: -409.083517, 78: -414.794401, 90: -492.433908}
OTHER_SIZES |= {102: -569.363652, 104: -582.086642, 110: -621.788224}
ARGON = models.lennard_jones("Ar", epsilon=1, sigma=1).calculator()
# A, p, q, ξ and r₀ of Darby et al., J. Chem. Phys. 116, 1536 (2002).
GUPTA = {
    "Cu_Cu": (0.0855, 10.960, 2.278, 1.224, 2.556),
    "Au_Au": (0.2061, 10.229, 4.036, 1.790, 2.884),
    "Au_Cu": (0.1539, 11.05, 3.0475, 1.5605, 2.556),
}


def new_search(formula: str, calculator: Any, seed: int) -> FreeEnergyBasinHopping:
    atoms = random_cluster(formula, calculator, seed)
    return FreeEnergyBasinHopping(atoms, 0, rng=seed, logfile=None)


def first_hits(
    calculator: Any,
    cases: Iterable[tuple[str, float]],
    seeds: int,
    most: int = MOST_CALLS,
    within: float = 3e-5,
) -> None:
    """Print the cost of a hit. A seed that misses adds to the cost, and not to the hits."""
    for formula, energy in cases:
        new_search(formula, calculator, 0).run(30)
        began, calls, hessians, hits = time.perf_counter(), 0, 0, 0
        misses = []
        for seed in range(seeds):
            search = new_search(formula, calculator, seed)
            for _ in search.irun(10**7):
                is_hit = search.best.energy < energy + within
                if is_hit or (search.nsteps % 50 == 0 and search.counts["gradients"] > most):
                    break
            calls, hessians = (
                calls + search.counts["gradients"],
                hessians + search.counts["hessians"],
            )
            hits += is_hit
            misses += [] if is_hit else [f"{search.best.energy - energy:.3f}"]
        costs = np.array([calls, hessians, time.perf_counter() - began]) / max(hits, 1)
        print(
            f"{formula}: {hits} of {seeds} seeds; for each hit {'' if hits else 'over '}"
            f"{costs[0]:.0f} gradients, {costs[1]:.0f} Hessians, {costs[2]:.2f} s"
            + (f"; missed by {', '.join(misses)}" if misses else ""),
            flush=True,
        )


def hard(chosen: Namespace) -> None:
    first_hits(ARGON, [(f"Ar{size}", energy) for size, energy in HARD.items()], chosen.seeds)


def sizes(chosen: Namespace) -> None:
    first_hits(ARGON, [(f"Ar{size}", energy) for size, energy in OTHER_SIZES.items()], chosen.seeds)


def morse(chosen: Namespace) -> None:
    """Doye and Wales, J. Chem. Soc. Faraday Trans. 93, 4233 (1997), with ρ = 14."""
    calculator = models.morse("Ar", D=1.0, alpha=14.0, re=1.0).calculator()
    first_hits(calculator, [("Ar38", -144.321054), ("Ar55", -220.646208)], chosen.seeds)


def binary(chosen: Namespace) -> None:
    """Doye and Meyer, Phys. Rev. Lett. 95, 063401 (2005), with one atom 1.3 times the other."""
    sigmas = {("Ar", "Ar"): 1.0, ("Ar", "Kr"): 1.15, ("Kr", "Kr"): 1.3}
    terms = [Pair(pair, f"4*(({sigma}/r)**12 - ({sigma}/r)**6)") for pair, sigma in sigmas.items()]
    cases = [("Ar13Kr25", -191.184019), ("Ar19Kr36", -306.733764)]
    first_hits(Model(terms, []).calculator(), cases, chosen.seeds)


def alloy(chosen: Namespace) -> None:
    values = {
        f"{name}_{pair}": value
        for pair, row in GUPTA.items()
        for name, value in zip(("A", "p", "q", "xi", "r0"), row, strict=True)
    }
    calculator = models.gupta(["Au", "Cu"], cutoff=None, **values).calculator()
    first_hits(calculator, [("Cu19Au19", -122.991484), ("Cu27Au28", -182.931367)], chosen.seeds)


def water(chosen: Namespace) -> None:
    """Wales and Hodges, Chem. Phys. Lett. 286, 65 (1998), in kJ/mol."""
    energies = {10: -391.022684, 12: -492.908236, 20: -872.988754}
    cases = [(f"(H2O){n}", energy * units.kJ / units.mol) for n, energy in energies.items()]
    # Our TIP4P energies agree with the published ones to about four digits.
    first_hits(models.tip4p().calculator(), cases, chosen.seeds, most=300_000, within=4.5e-4)


def stopping(chosen: Namespace) -> None:
    """Count how often a search that stops by itself has the global minimum."""
    for size, energy in HARD.items():
        searches = [new_search(f"Ar{size}", ARGON, seed) for seed in range(chosen.seeds)]
        has_converged = np.array([search.converge() for search in searches])
        is_right = np.array([search.best.energy < energy + 1e-5 for search in searches])
        print(
            f"Ar{size}: {has_converged.sum()} of {chosen.seeds} converged, "
            f"{(has_converged & ~is_right).sum()} of them wrongly, in "
            f"{np.mean([search.nsteps for search in searches]):.0f} steps; hits in "
            f"{np.mean([s.evidence.hits / s.evidence.walks for s in searches]):.0%} of the walks",
            flush=True,
        )


if __name__ == "__main__":
    parts = (hard, sizes, morse, binary, alloy, water, stopping)
    main(__doc__, {part.__name__: part for part in parts})
