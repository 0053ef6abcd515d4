"""Random starting structures for a search."""

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.structure.rigid_bodies import Bodies


def packing(count: int, rng: np.random.Generator) -> Floats:
    """Return a compact random packing of spheres of diameter 1, in random order."""
    points = np.zeros((1, 3))
    while len(points) < count:
        steps = rng.normal(size=(24, 3))
        steps /= np.linalg.norm(steps, axis=1)[:, None]
        # Older spheres are mostly buried, so only the newer ones are built on.
        tries = points[-1 - rng.integers(min(len(points), 40 + count // 3), size=24)] + steps
        tries = tries[((tries[:, None] - points) ** 2).sum(axis=2).min(axis=1) > 0.85]
        if len(tries):
            nearest = ((tries - points.mean(axis=0)) ** 2).sum(axis=1).argmin()
            points = np.vstack([points, tries[nearest]])
    return np.asarray(rng.permutation(points))


def heaped_up(bodies: Bodies, x_n3: Floats, spacing: float, rng: np.random.Generator) -> Floats:
    """Return the bodies of ``x_n3`` in a new random packing, with random orientations."""
    turns = rng.normal(0, 2.0, (len(bodies.molecules), 3))
    return bodies.moved(x_n3, spacing * packing(bodies.count, rng) - bodies.centres(x_n3), turns)
