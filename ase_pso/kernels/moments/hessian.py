"""Second derivatives of the angular terms that are expanded in moments.

They are central differences of the exact gradient of one atom's energy, as each of its neighbours
is moved. That is good to about eight digits, and its cost is in proportion to the number of atoms.
"""

import math

from ase_pso.arrays import Floats
from ase_pso.kernels.forces.angular import FullNeighborList
from ase_pso.kernels.forces.angular_hessian import add_between
from ase_pso.kernels.moments.forces import Expansions, site_energy
from ase_pso.kernels.runtime.jit import helper, kernel

_STEP = 1e-5  # Å


@kernel
def add_expansion_hessian(
    expansions: Expansions, neighbors: FullNeighborList, pull_a4: Floats, hessian: Floats
) -> None:
    """Add to the Hessian. ``pull_a4`` is workspace, which is zero before and after."""
    start_ln, v = neighbors.start_ln, neighbors.vector_a4
    for e in range(len(expansions.end_e)):
        lists = expansions.list_et[e, : expansions.sizes_e4[e, 0]]
        for k in lists:
            for p in range(start_ln[k, 0], start_ln[k, -1]):
                n, x, y, z, r = neighbors.i_a[p], v[p, 0], v[p, 1], v[p, 2], v[p, 3]
                for move in range(6 * (r < expansions.end_e[e])):
                    a, step = move // 2, _STEP if move % 2 else -_STEP
                    v[p, 0], v[p, 1], v[p, 2] = r * x, r * y, r * z
                    v[p, a] += step
                    v[p, 3] = math.sqrt(v[p, 0] ** 2 + v[p, 1] ** 2 + v[p, 2] ** 2)
                    for b in range(3):
                        v[p, b] /= v[p, 3]
                    site_energy(expansions, e, n + 0, start_ln, v, pull_a4)
                    for other in lists:
                        for q in range(start_ln[other, n], start_ln[other, n + 1]):
                            _add_change(neighbors, p, a, q, 0.5 / step, pull_a4[q], hessian)
                v[p, 0], v[p, 1], v[p, 2], v[p, 3] = x, y, z, r


@helper
def _add_change(
    neighbors: FullNeighborList,
    p: int,
    a: int,
    q: int,
    weight: float,
    pull: Floats,
    hessian: Floats,
) -> None:
    """Add the gradient on neighbour q, half to each side of the diagonal, and then clear it."""
    u = neighbors.vector_a4[q]
    along = pull[3] - (pull[0] * u[0] + pull[1] * u[1] + pull[2] * u[2]) / u[3]
    for b in range(3):
        half = 0.5 * weight * (pull[b] / u[3] + along * u[b])
        add_between(hessian, neighbors, p, a, q, b, half)
        add_between(hessian, neighbors, q, b, p, a, half)
    pull[:] = 0.0
