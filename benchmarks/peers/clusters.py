"""Lennard-Jones clusters: the mean time from a random start to the global minimum, against pele."""

import io
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import redirect_stdout

import numpy as np
from common import timed
from global_minima import HARD
from hopping import new_search

from peers.rows import Row, require_same

PATIENCE = 60  # seconds for each search of pele's


def ours(size: int, seed: int) -> None:
    search = new_search(size, 0, seed)
    if not any(search.best.energy < HARD[size] + 1e-5 for _ in search.irun(100_000)):
        raise SystemExit(f"seed {seed} missed the minimum of LJ{size}")


def theirs(size: int, seed: int) -> bool:
    """Search with pele's defaults, and say whether it met the minimum, accepted or not."""
    from pele.systems import LJCluster

    np.random.seed(seed)
    energy, met, until = HARD[size], [np.inf], time.perf_counter() + PATIENCE
    with redirect_stdout(io.StringIO()):
        search = LJCluster(size).get_basinhopping(outstream=None, add_minimum=lambda *_: None)
    while min(met) > energy + 1e-3 and time.perf_counter() < until:
        search.run(1)
        met = [min(*met, search.trial_energy)]
    if found := min(met) <= energy + 1e-3:
        require_same("the lowest energies", min(met), energy, 1e-5)
    return found


def clusters(chosen: Namespace) -> Iterator[Row]:
    """A mean is the whole time over the successes. The spread is from drawing the seeds again."""
    new_search(38, 0, 0).run(100)
    for size, seeds in ((38, 4 * chosen.seeds), (75, chosen.seeds)):
        runs = np.array([(timed(ours, size, k)[0], *timed(theirs, size, k)) for k in range(seeds)])
        sums = runs[np.random.default_rng(0).integers(seeds, size=(19, seeds))].sum(axis=1)
        hits, note = int(runs[:, 2].sum()), f"{seeds} seeds"
        if hits < seeds:
            note = f"pele found it with {hits} of {note}, in {PATIENCE} s each"
        note += "" if hits else ", so the ratio is a lower bound"
        means = sums[:, 0] / seeds, sums[:, 1] / np.maximum(sums[:, 2], 1)
        yield Row(f"LJ{size}: to the global minimum", "pele", *means, 5, note)
