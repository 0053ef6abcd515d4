"""Trial structures for close-packed clusters, which are built from geometry alone.

The dynamic lattice search is that of Shao, Cheng and Cai, J. Comput. Chem. 25, 1693 (2004), with a
count of contacts in the place of the energy. So it costs no call of the calculator.
"""

from functools import cache

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.packing import add_hollows, anneal, grow
from ase_pso.kernels.shapes import coordination
from ase_pso.structure.symmetry import rotations_about

_HOPS = 80
_IDENTITY = np.eye(3)[None].copy()


def coordination_numbers(x_n3: Floats, spacing: float) -> Floats:
    """Return the smooth coordination number of each atom, or −1 for one that overlaps another."""
    number_n = np.empty(len(x_n3))
    coordination(x_n3, x_n3, spacing, number_n)
    return number_n


def contacts_in(x_n3: Floats, spacing: float) -> float:
    return float(coordination_numbers(x_n3, spacing).sum() / 2)


def is_close_packed(x_n3: Floats, spacing: float) -> bool:
    """Tell whether a cluster has nearly the 3N − 6 contacts of a rigid packing of spheres."""
    return contacts_in(x_n3, spacing) > 0.85 * (3 * len(x_n3) - 6)


def rearranged(x_n3: Floats, spacing: float, rng: np.random.Generator) -> tuple[Floats, float]:
    """Move surface atoms to the vacant sites where they have the most contacts.

    Returns another arrangement, and the contacts that it gains, which may be fewer than none.
    """
    count = len(x_n3)
    order = np.argsort(-coordination_numbers(x_n3, spacing) - rng.random(count))
    site_s3, near = np.empty((8 * count, 3)), np.empty(count, dtype=np.int64)
    site_s3[:count], sites = x_n3[order] / spacing, count
    # Without its loosest atoms, the cluster also shows the sites of another stacking.
    for kept in (count, count - int(rng.integers(1, 2 + count // 5))):
        sites = add_hollows(site_s3, kept, 0, kept, site_s3, sites, near)
    best_n, bias_s = np.arange(count), 0.1 * rng.standard_normal(sites)
    noise = rng.standard_exponential(sites + 200)
    gain = anneal(site_s3[:sites].T.copy(), bias_s, np.arange(sites), best_n, noise, _HOPS)
    has_moved = np.ones(count, dtype=bool)
    has_moved[best_n[best_n < count]] = False
    trial_n3 = x_n3.copy()
    trial_n3[order[has_moved]] = spacing * site_s3[best_n[best_n >= count]]
    return trial_n3, gain


def _generated(*generators: Floats) -> Floats:
    group = np.eye(3)[None]
    while True:
        products = np.concatenate([group, *(group @ generator for generator in generators)])
        keys = np.rint(1e3 * products).astype(int).reshape(-1, 9)
        first = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        if len(first) == len(group):
            return group
        group = products[first]


@cache
def _point_groups() -> list[Floats]:
    """Return the matrices of Cs, of Cn, Cnv, Cnh and Dn up to n = 6, and of the cubic groups and I.

    Any other group with no more than a sixfold axis has one of these as a large subgroup.
    """

    def axis(direction: tuple[float, float, float], n: int) -> Floats:
        unit = np.array(direction) / np.linalg.norm(direction)
        return np.asarray(rotations_about(unit, np.array([2 * np.pi / n]))[0])

    z, horizontal, vertical = (0.0, 0.0, 1.0), np.diag([1.0, 1, -1]), np.diag([1.0, -1, 1])
    others = (np.eye(3), vertical, horizontal, horizontal @ vertical)
    axial = [(axis(z, n), other) for n in range(2, 7) for other in others]
    tetrahedral = axis(z, 2), axis((1, 1, 1), 3)
    further = (np.eye(3), np.eye(3)[[1, 0, 2]], axis(z, 4), axis((0, 1, (1 + 5**0.5) / 2), 5))
    # A random growth meets the conditions of a polyhedral group less often, so each counts twice.
    polyhedral = 2 * [_generated(*tetrahedral, other) for other in further]
    return [_generated(horizontal), *(_generated(*pair) for pair in axial), *polyhedral]


def grown(count: int, rng: np.random.Generator) -> Floats | None:
    """Return a compact packing of spheres of diameter 1, grown in a random point group.

    The rules of the growth are drawn at random too, because no one set leads to every kind of
    packing. The spheres that complete no orbit go where they have the most contacts.
    """
    groups = _point_groups()
    group, draws = groups[rng.integers(len(groups))], rng.random(7)
    style = np.array([0.4 * 8 ** draws[0], 0.04 + 0.08 * draws[1], draws[2] ** 2, 0.0])
    style[3] = max(2 * draws[3] - 1, 0.0)
    noise = 0.04 * 8 ** draws[4] * rng.standard_exponential(499)
    x_n3, placed = np.zeros((count, 3)), int(draws[5] < 0.25)  # perhaps with a sphere at the centre
    direction_k3 = rng.normal(0, 0.6, (61, 3))
    work = np.empty((12 * count, 3)), np.empty(count, dtype=np.int64)
    for matrices in (group, _IDENTITY):
        placed = grow(x_n3, placed, matrices, style, noise, direction_k3, *work)
    return x_n3 if placed == count else None


def by_burial(x_n3: Floats, spacing: float) -> Ints:
    """Return the atoms in order, from the most buried to the most exposed."""
    centred_n3 = (x_n3 - x_n3.mean(axis=0)) / spacing
    return np.argsort(np.sqrt((centred_n3**2).sum(axis=1)) - coordination_numbers(x_n3, spacing))
