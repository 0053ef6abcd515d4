"""L-BFGS with a model Hessian as its preconditioner, for calculators whose calls are costly.

The model knows only the geometry: springs between neighbours, as in Packwood et al., J. Chem. Phys.
144, 164109 (2016), and within molecules also the angles and torsions, as in Mones, Ortner and
Csányi, Sci. Rep. 8, 13991 (2018). It need not be accurate, for the minimum does not depend on it.
"""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lapack

from ase_pso.arrays import Floats, Ints
from ase_pso.hopping.geometry import Geometry
from ase_pso.kernels import minimiser as lbfgs
from ase_pso.structure.neighbor_list import lengths, pairs_within

# Force constants in eV and Å: of a bond, the two ends of an angle, a contact of two atoms that are
# in no molecule and of two that are, a torsion that is flat and one that is not, and every atom.
_BOND, _ANGLE, _CONTACT, _WEAK, _FLAT, _TORSION, _ANY = 25.0, 4.0, 2.0, 0.2, 0.6, 0.03, 0.02
_SHEAR = 0.05  # of a contact's force constant, across the contact
_MEMORY = 20
_RENEW = 0.4  # of the longest step: how far an atom may move before the model is built anew


def _add(hessian: Floats, atom_tk: Ints, block_t: Floats) -> None:
    """Add to a Cartesian Hessian a block for each term, which acts on a row of atoms."""
    index_tc = (3 * atom_tk[:, :, None] + np.arange(3)).reshape(len(atom_tk), 3 * atom_tk.shape[1])
    place = index_tc[:, :, None] * len(hessian) + index_tc[:, None]
    hessian += np.bincount(place.ravel(), block_t.ravel(), hessian.size).reshape(hessian.shape)


def _add_springs(
    hessian: Floats, end_p2: Ints, vector_p3: Floats, k_p: Floats, shear: float
) -> None:
    unit_p3 = vector_p3 / np.maximum(lengths(vector_p3), 1e-9)[:, None]
    block_p33 = k_p[:, None, None] * (unit_p3[:, :, None] * unit_p3[:, None] + shear * np.eye(3))
    sign_22 = np.array([[1.0, -1], [-1, 1]])
    _add(hessian, end_p2, sign_22[:, None, :, None] * block_p33[:, None, :, None])


def _add_torsions(hessian: Floats, x_n3: Floats, chain_t4: Ints, k: float) -> None:
    """Add k·∇φ∇φᵀ for each dihedral angle. A nearly straight chain is damped."""
    a, b, c = np.diff(x_n3[chain_t4.T], axis=0)
    m, n, square = np.cross(a, b), np.cross(b, c), (b * b).sum(axis=1, keepdims=True)
    first = -np.sqrt(square) * m / ((m * m).sum(axis=1, keepdims=True) + 0.1)
    last = np.sqrt(square) * n / ((n * n).sum(axis=1, keepdims=True) + 0.1)
    middle = ((a * b).sum(axis=1)[:, None] * first - (c * b).sum(axis=1)[:, None] * last) / square
    slope_tc = np.hstack([first, -first - middle, middle - last, last])
    _add(hessian, chain_t4, k * slope_tc[:, :, None] * slope_tc[:, None])


def model_hessian(geometry: Geometry, x_n3: Floats, length: float) -> Floats:
    """Return a positive definite guess of the Hessian, in the coordinates of the geometry."""
    count, cell, bonding = geometry.count, geometry.cell_of(x_n3), geometry.bonding
    body_n, hessian = geometry.parts.body_n, np.zeros((3 * count, 3 * count))
    is_molecular = body_n < len(geometry.parts.molecules)
    radius = max(1.7 * length, 3.6 * is_molecular.any())
    pairs = pairs_within(x_n3[:count], cell, radius)
    end_p2, vector_p3 = np.column_stack(pairs[:2]), pairs.vectors(x_n3, cell)
    r_p, is_weak = lengths(vector_p3), is_molecular[end_p2].all(axis=1)
    k_p = _CONTACT * np.exp(-5 * np.maximum(r_p / length - 1, -0.3))
    k_p[is_weak] = _WEAK * np.exp(-2 * np.maximum(r_p[is_weak] - 2.3, -1.0))
    is_used = r_p < radius
    if bonding is not None:
        is_used &= ~np.isin(np.sort(end_p2) @ [count, 1], bonding.near_keys)
        graph = bonding.graph
        for rows, k in ((graph.bonds, _BOND), (graph.angles[:, ::2], _ANGLE)):
            _add_springs(
                hessian, rows, x_n3[rows[:, 1]] - x_n3[rows[:, 0]], np.full(len(rows), k), 0
            )
        _add_torsions(hessian, x_n3, graph.torsions, _TORSION)
        _add_torsions(hessian, x_n3, bonding.flat_t4, _FLAT)
    shear = _SHEAR * (not is_molecular.all())
    _add_springs(hessian, end_p2[is_used], vector_p3[is_used], k_p[is_used], shear)
    if geometry.bodies.molecules:
        size = geometry.bodies.size
        steps = [geometry.displaced(x_n3, 1e-6 * step) - x_n3 for step in np.eye(size)]
        jacobian = 1e6 * np.reshape(steps, (size, -1))
        hessian = jacobian @ hessian @ jacobian.T
    if geometry.pressure is not None:
        hessian, size = np.pad(hessian, (0, 6)), abs(np.linalg.det(cell)) ** (1 / 3)
        hessian[-6:, -6:] = np.eye(6) * (k_p * r_p**2)[is_used].sum() / (6 * size**2)
    return hessian + _ANY * np.eye(len(hessian))


class Minimisation:
    """A minimisation that can pause, with the settings and results of ``kernels.minimiser``.

    Args:
        evaluate: Gives the energy of a structure and its gradient by the coordinates.
        numbers: As in a ``Minimiser``, whose DROP and ENERGY are kept up to date.
        length: A typical distance between neighbours, or None to do without a preconditioner.

    Attributes:
        x_n3, gradient: At the lowest point so far.
    """

    def __init__(
        self,
        geometry: Geometry,
        evaluate: Callable[[Floats], tuple[float, Floats]],
        x_n3: Floats,
        numbers: Floats,
        length: float | None,
    ) -> None:
        self._geometry, self._evaluate, self._numbers = geometry, evaluate, numbers
        self.x_n3, self._length, self._free = (
            x_n3.copy(),
            length,
            np.flatnonzero(geometry.is_free_q),
        )
        self.gradient = np.zeros(len(geometry.is_free_q))
        self._memory: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
        self._factor: Floats | None = None
        self._modelled_n3 = x_n3 + np.inf

    def _solved(self, vector: Floats) -> Floats:
        if self._length is None:
            return vector
        if abs(self.x_n3 - self._modelled_n3).max() > _RENEW * self._numbers[lbfgs.MAX_STEP]:
            hessian = model_hessian(self._geometry, self.x_n3, self._length)
            self._factor = lapack.dpotrf(hessian[np.ix_(self._free, self._free)], lower=True)[0]
            self._modelled_n3 = self.x_n3
        return np.asarray(lapack.dpotrs(self._factor, vector, lower=True)[0])

    def _step(self) -> Floats:
        """Return the next step of the free coordinates, by Nocedal's two-loop recursion."""
        step, alphas, longest = -self.gradient[self._free], [], self._numbers[lbfgs.MAX_STEP]
        for s, y, weight in reversed(self._memory):
            alphas.append(weight * (s @ step))
            step = step - alphas[-1] * y
        step = self._solved(step)
        if self._memory:
            _, y, weight = self._memory[-1]
            step /= weight * (y @ self._solved(y))
        for (s, y, weight), alpha in zip(self._memory, reversed(alphas), strict=True):
            step += (alpha - weight * (y @ step)) * s
        return np.asarray(step * min(1.0, longest / (abs(step).max() + 1e-300)))

    def statuses(self, most: int) -> Iterator[int]:
        """Minimise with about ``most`` calls at most. Yield at each pause, and at the end."""
        numbers, free, geometry = self._numbers, self._free, self._geometry
        numbers[lbfgs.ENERGY], self.gradient = self._evaluate(self.x_n3)
        whole_step, calls, stretch = np.zeros(len(self.gradient)), 1, 1.0
        while self.gradient @ self.gradient > len(free) * numbers[lbfgs.TOLERANCE] ** 2:
            step = self._step()
            if not self._memory:  # after a concave stretch, the model's step is too short
                step *= min(stretch, numbers[lbfgs.MAX_STEP] / abs(step).max())
            slope = -float(self.gradient[free] @ step)
            if status := lbfgs.outlook(
                numbers, slope, float(step @ step), float(len(self._memory))
            ):
                yield status
            # Near the minimum the energy changes by less than its own rounding or noise.
            noise = 1e-13 * abs(numbers[lbfgs.ENERGY]) + 1e-3 * numbers[lbfgs.TOLERANCE]
            for retreat in range(12):
                whole_step[free], calls = step, calls + 1
                trial_n3 = geometry.displaced(self.x_n3, whole_step)
                energy, gradient = self._evaluate(trial_n3)
                if energy <= numbers[lbfgs.ENERGY] + noise or calls > most:
                    break
                if retreat == 5 and self._memory:  # the memory misleads: go straight downhill
                    self._memory.clear()
                    step = self._step()
                step = 0.25 * step
            if calls > most or not energy <= numbers[lbfgs.ENERGY] + noise:
                yield lbfgs.STUCK
                return
            change = (gradient - self.gradient)[free]
            if (curvature := float(step @ change)) > 0:
                self._memory.append((step, change, 1 / curvature))
                stretch = 1.0
            else:
                self._memory.clear()
                stretch *= 4.0
            self.x_n3, numbers[lbfgs.ENERGY], self.gradient = trial_n3, energy, gradient
        yield lbfgs.CONVERGED
