"""The radial distribution function g(r) of one frame."""

import math
from itertools import combinations_with_replacement

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.calculators.evaluators.grids import heights, make_grid
from ase_pso.errors import InputError
from ase_pso.kernels.forces.cell_list import count_distances, renew_lists


def pair_names(atoms: Atoms) -> list[str]:
    pairs = combinations_with_replacement(sorted(atoms.symbols.species()), 2)
    return ["-".join(pair) for pair in pairs]


def check_reach(atoms: Atoms, reach: float) -> None:
    half = heights(atoms.cell.array).min() / 2
    if reach > half * (1 + 1e-9):
        needed = math.ceil(len(atoms) * (reach / half) ** 3)
        raise InputError(
            f"g(r) reaches {reach:.3f} Å, beyond half the box ({half:.3f} Å); "
            f"lower r_max, or take a box of at least {needed} atoms"
        )


class Distribution:
    """A histogram that gives the radial distribution function g(r) of one frame at a time.

    There is one g(r) for each of ``pair_names``, with the given bin edges.

    It counts the pairs within molecules too, and tends to 1 − 1/N for N like atoms in a gas.
    """

    def __init__(self, atoms: Atoms, edges: Floats) -> None:
        self._edges, self._cell = edges, atoms.cell.array.copy()
        self._label_n = np.unique(list(atoms.symbols), return_inverse=True)[1]
        count = np.bincount(self._label_n)
        self._pairs = list(combinations_with_replacement(range(len(count)), 2))
        density = [count[a] * count[b] / (1 + (a == b)) / atoms.cell.volume for a, b in self._pairs]
        self._ideal_gk = np.outer(density, 4 * np.pi / 3 * np.diff(edges**3))
        self._room = (1.2 * 4 * np.pi / 3 * edges[-1] ** 3 * np.array(density)).astype(int) + 2000
        steps = np.linspace(0, edges[-1], 2 * len(edges), endpoint=False) * (1 - 1e-12)
        self._guesses = np.maximum(np.searchsorted(edges, steps, "right") - 1, 0)
        self._make_room()

    def _make_room(self) -> None:
        ends = np.cumsum(self._room)
        lists = [(k, *pair, ends[k]) for k, pair in enumerate(self._pairs)]
        radii, alone_n = np.full(len(lists), self._edges[-1]), np.arange(len(self._label_n))
        self._grid = make_grid(self._cell, self._label_n, alone_n, lists, radii)
        self._groups = np.column_stack([ends - self._room, ends])
        self._lists = tuple(np.zeros((3, ends[-1]), dtype=np.uint32))

    def __call__(self, positions: Floats) -> Floats:
        x_n3, counts_gk = positions.copy(), np.zeros(self._ideal_gk.shape)
        while not renew_lists(self._grid, x_n3, self._groups, *self._lists):
            self._room *= 2
            self._make_room()
        count_distances(
            x_n3,
            self._grid.images,
            self._groups,
            self._lists,
            self._edges,
            self._guesses,
            counts_gk,
        )
        return np.asarray(counts_gk / self._ideal_gk)
