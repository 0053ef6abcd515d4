"""Run ase-pso and its peers on the same work, check that they agree, and print the ratios."""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads

import statistics
import warnings

from common import options, spread
from peers.clusters import clusters
from peers.fits import candidate, command, iodide, silicon
from peers.forces import families, forces
from peers.growth import growth
from peers.rows import Row

from ase_pso import FitWarning

_PARTS = command, candidate, silicon, iodide, forces, families, clusters, growth
PARTS = {part.__name__: part for part in _PARTS}


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{1e3 * seconds:.3g} ms"


def line(row: Row) -> str:
    times = [duration(statistics.median(own)) for own in (row.ours, row.theirs)]
    met = row.goal is None or statistics.median(row.ratios) >= row.goal
    goal = "" if row.goal is None else f"{row.goal:g}, {'met' if met else 'missed'}"
    cells = row.work, times[0], f"{row.peer}: {times[1]}", spread(row.ratios), goal, row.note
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    chosen = options(__doc__, PARTS)
    warnings.simplefilter("ignore", FitWarning)
    print("| Work | Ours | Peer | Ratio | Goal | Note |\n|---|---|---|---|---|---|")
    for name in chosen.parts or PARTS:
        for row in PARTS[name](chosen):
            print(line(row), flush=True)
