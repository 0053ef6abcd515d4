"""The size of a many-body basis and the ranges of its cutoffs, which follow from the data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ase_pso.fitting.scales import bond_lengths
from ase_pso.references.frames import Reference


class Sizes(NamedTuple):
    """The numbers of pair and radial functions, the highest degree, and the angular embeddings."""

    pairs: int
    radial: int
    degree: int
    embeddings: int


# Radial functions and degree, from the smallest expansion up.
_LADDER = ((1, 2), (2, 2), (2, 3), (3, 3), (3, 4), (4, 4), (4, 5), (5, 5), (6, 5), (6, 6), (7, 7))
_LADDER += ((8, 8), (8, 9))  # type: ignore[assignment]
# By level: the largest sizes, and for one to four elements the most angular coefficients.
_MOST = {
    1: (Sizes(12, 4, 4, 0), (100, 250, 400, 600)),
    2: (Sizes(16, 6, 5, 0), (200, 500, 700, 1300)),
    3: (Sizes(16, 7, 7, 8), (300, 700, 1500, 1600)),
    4: (Sizes(20, 8, 9, 8), (400, 1700, 2900, 3300)),
}
# Each element has its own angular embeddings, and LAMMPS goes through the triplets for each.
_EMBEDDINGS = (8, 6, 4, 4)
# The data that each coefficient, and each weight of an angular embedding, must have.
_DATA_A_COEFFICIENT, _DATA_A_WEIGHT = 20, 40


def sizes_for(level: int, elements: int, data: int) -> Sizes:
    """Return the largest basis of a level that so many energies, forces and stresses support."""
    most, budgets = _MOST[level]
    budget = min(budgets[elements - 1], data // _DATA_A_COEFFICIENT)
    radial, degree = _LADDER[0]
    for size, order in _LADDER:
        channels = elements * size
        count = elements * channels * (channels + 1) // 2 * (order + 1)
        if size <= most.radial and order <= most.degree and count <= budget:
            radial, degree = size, order
    weights = elements * (2 * elements * radial + degree + 2)
    embeddings = min(most.embeddings, _EMBEDDINGS[elements - 1], data // (_DATA_A_WEIGHT * weights))
    pairs = int(np.clip(data // (5 * elements * (elements + 1)), 8, most.pairs))
    return Sizes(pairs, radial, degree, embeddings)


def spacing_of(references: Sequence[Reference]) -> float:
    """Return the length in which the cutoffs are searched: the cube root of an atom's volume.

    Slabs, clusters and molecules have no such volume, so their bonds limit it.
    """
    bonds = bond_lengths(references)
    elements = {symbol for pair in bonds for symbol in pair}
    # An element's own size is its shortest bond: two cations of a salt are no neighbours.
    size = max((min(r for pair, r in bonds.items() if s in pair) for s in elements), default=3.0)
    volumes = [r.atoms.cell.volume / len(r.atoms) for r in references if r.atoms.pbc.all()]
    spacing = float(np.quantile(volumes, 0.25)) ** (1 / 3) if volumes else np.inf
    return spacing if spacing < max(1.5 * size, 2.5) else max(size, 2.2)
