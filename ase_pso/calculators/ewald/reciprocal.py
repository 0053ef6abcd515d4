"""The Ewald sum over wave vectors, term by term for few charges and on a mesh for many."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.polynomial import Polynomial

from ase_pso import limits
from ase_pso.arrays import Floats, Ints
from ase_pso.errors import InputError
from ase_pso.kernels.forces.mesh import interpolate, spread_charges
from ase_pso.kernels.runtime.simd import LANES as ORDER
from ase_pso.potential.terms.ewald import DENSITY, LatticeSum

_FEW_CHARGES = 100  # up to which no mesh is faster
_AT_ONCE = 200_000  # complex numbers in the plain sum


class Reciprocal(ABC):
    """The sum E = ½ Σₖ G(k)·|S(k)|², with G = 4π·exp(−k²/4α²)/(V·k²) and the structure factor S.

    Args:
        indices: For each axis, the wave vectors' multiples of its reciprocal vector. The last axis
            has no negative ones, for they are the mirror images of the positive.
    """

    def __init__(self, cell: Floats, alpha: float, indices: Sequence[Ints]) -> None:
        if math.prod(map(len, indices)) > limits.WAVE_VECTORS:
            raise InputError(
                f"the Ewald sum of this cell needs over {limits.WAVE_VECTORS:.0e} wave vectors; "
                "give it a longer cutoff or a lower accuracy, or set pbc to False for a cluster"
            )
        self.cell, self._alpha, self._indices = cell.copy(), alpha, indices
        self._inverse, self.volume = np.linalg.inv(cell), abs(np.linalg.det(cell))
        metric, m = 4 * np.pi**2 * self._inverse.T @ self._inverse, np.ix_(*indices)
        square = metric[0, 0] * m[0] ** 2 + m[1] * (2 * metric[0, 1] * m[0] + metric[1, 1] * m[1])
        square = square + m[2] * (
            2 * (metric[0, 2] * m[0] + metric[1, 2] * m[1]) + metric[2, 2] * m[2]
        )
        self._square = np.where(square > 0, square, np.inf)
        self._green = np.exp(self._square / (-4 * alpha**2)) / self._square
        self._green *= 4 * np.pi / self.volume
        self._count_c = np.where(indices[2] > 0, 2.0, 1.0)

    def __call__(self, x_n3: Floats, q_n: Floats, want_virial: bool) -> tuple[Floats, ...]:
        """Return the potential at each charge, its gradient there, and ∂E/∂strain."""
        structure, out_n4 = self._solve(x_n3 @ self._inverse, q_n)
        virial_33 = np.zeros((3, 3))
        if want_virial:
            virial_33 = self._stiffening(structure) - np.eye(3) * (q_n @ out_n4[:, 0]) / 2
        return out_n4[:, 0], out_n4[:, 1:] @ self._inverse.T, virial_33

    @abstractmethod
    def _solve(self, fraction_n3: Floats, q_n: Floats) -> tuple[np.ndarray, Floats]:
        """Return S, and the potential beside its derivatives by the fractional coordinates."""

    @cached_property
    def _green_slope(self) -> Floats:
        return np.asarray(self._green * self._count_c * (1 / self._square + 0.25 / self._alpha**2))

    def _stiffening(self, structure: np.ndarray) -> Floats:
        """Return the part of the virial that comes from the change of the wave vectors."""
        weight, m = self._green_slope * (structure.real**2 + structure.imag**2), self._indices
        moment_33 = np.zeros((3, 3))
        for a, b, c in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            plane = weight.sum(axis=c) if a < b else weight.sum(axis=c).T
            moment_33[a, b] = moment_33[b, a] = m[a] @ plane @ m[b]
            moment_33[a, a] = m[a] ** 2 @ plane.sum(axis=1)
        return np.asarray(4 * np.pi**2 * self._inverse @ moment_33 @ self._inverse.T)


class PlainSum(Reciprocal):
    """The sum as Ewald wrote it. Each phase is a product of one factor for each axis."""

    def __init__(self, cell: Floats, alpha: float, sizes: Sequence[int]) -> None:
        a, b, c = (size // 2 for size in sizes)
        super().__init__(
            cell, alpha, [np.arange(-a, a + 1), np.arange(-b, b + 1), np.arange(c + 1)]
        )

    def _solve(self, fraction_n3: Floats, q_n: Floats) -> tuple[np.ndarray, Floats]:
        m, (rows, columns, depth) = self._indices, self._green.shape
        a_na, b_nb, c_nc = (
            np.exp(2j * np.pi * np.outer(fraction_n3[:, k], m[k])) for k in range(3)
        )
        step = 1 + _AT_ONCE // (columns * depth)
        chunks = [slice(first, first + step) for first in range(0, len(q_n), step)]

        def phases(n: slice) -> np.ndarray:
            return np.reshape(b_nb[n, :, None] * c_nc[n, None], (-1, columns * depth))

        structure = np.sum([(q_n[n] * a_na[n].T) @ phases(n) for n in chunks], axis=0)
        structure = structure.reshape(self._green.shape)
        wave = (self._green * self._count_c * structure.conj()).reshape(rows, -1)
        index_k2 = np.column_stack([m[1].repeat(depth), np.tile(m[2], columns)])
        out_n4 = np.zeros((len(q_n), 4))
        for n in chunks:
            phase_nk = phases(n)
            term_nk = (a_na[n] @ wave) * phase_nk
            out_n4[n, 0] = term_nk.real.sum(axis=1)
            out_n4[n, 1] = -2 * np.pi * (((a_na[n] * m[0]) @ wave) * phase_nk).imag.sum(axis=1)
            out_n4[n, 2:] = -2 * np.pi * term_nk.imag @ index_k2
        return structure, out_n4


@cache
def _splines() -> Floats:
    """Return the weights of eight successive mesh points, as polynomials in the offset t."""
    t, pieces = Polynomial([0, 1]), [Polynomial([1.0])]
    for order in range(2, ORDER + 1):  # the recursion of Cox and de Boor
        ends = zip([0 * t, *pieces], [*pieces, 0 * t], strict=True)
        pieces = [
            ((t + order - 1 - k) * left + (k + 1 - t) * right) / (order - 1)
            for k, (left, right) in enumerate(ends)
        ]
    return np.ascontiguousarray(np.transpose([piece.coef[::-1] for piece in pieces]))


class ParticleMesh(Reciprocal):
    """The smooth particle-mesh Ewald sum of Essmann et al., J. Chem. Phys. 103, 8577 (1995)."""

    def __init__(self, cell: Floats, alpha: float, sizes: Sequence[int]) -> None:
        indices = [(np.arange(size) + size // 2) % size - size // 2 for size in sizes[:2]]
        super().__init__(cell, alpha, [*indices, np.arange(sizes[2] // 2 + 1)])
        for m, size in zip(np.ix_(*self._indices), sizes, strict=True):
            phases = np.exp(2j * np.pi * m[..., None] * np.arange(ORDER) / size)
            self._green /= abs(phases @ _splines()[-1]) ** 2
        if sizes[2] % 2 == 0:
            self._count_c[-1] = 1.0
        self._sizes, self._work = tuple(sizes), np.zeros((3, 2, ORDER))
        self._mesh = np.zeros((*sizes[:2], sizes[2] + ORDER))

    def _solve(self, fraction_n3: Floats, q_n: Floats) -> tuple[np.ndarray, Floats]:
        from scipy import fft

        mesh, out_n4 = self._mesh, np.empty((len(q_n), 4))
        mesh[:] = 0.0
        spread_charges(fraction_n3, q_n, _splines(), self._work, mesh)
        mesh[..., :ORDER] += mesh[..., -ORDER:]
        structure = fft.rfftn(mesh[..., :-ORDER])
        potential = fft.irfftn(
            self._green * structure, self._sizes, norm="forward", overwrite_x=True
        )
        mesh[..., :-ORDER], mesh[..., -ORDER:] = potential, potential[..., :ORDER]
        interpolate(fraction_n3, _splines(), self._work, mesh, out_n4)
        return structure, out_n4


@lru_cache(maxsize=16)
def _mesh_spacing(alpha: float, accuracy: float) -> float:
    """Return the spacing at which aliasing gives half of the variance that the forces may have.

    A wave with the component k along an axis has an alias at 2π/h − k, which is weaker by the
    ratio of the two to the order of the splines.
    """
    k, cosine = np.ix_(np.linspace(0.05, 14, 280) * alpha, (np.arange(20) + 0.5) / 20)
    field = 4 * np.pi * np.exp(-(k**2) / (4 * alpha**2)) / k**2
    for spacing in np.geomspace(1.0, 0.02, 200) / alpha:
        along = np.minimum(k * cosine, np.pi / spacing)
        alias = 2 * np.pi / spacing - along
        square = 3 * (field * (along / alias) ** ORDER) ** 2 * (alias**2 + 2 * k**2)
        variance = DENSITY * (k**2 * square).mean(axis=1).sum() * k[0, 0] / (2 * np.pi**2)
        if variance < accuracy**2 / 2:
            break
    return float(spacing)


def reciprocal_for(term: LatticeSum, cell: Floats, charges: int) -> Reciprocal:
    """Return the faster way to the term's accuracy, for so many charges in this cell."""
    from scipy.fft import next_fast_len

    sides = np.linalg.norm(cell, axis=1)
    sizes = np.ceil(sides * 2 * term.alpha * term.decay / np.pi).astype(int) + 1
    if charges <= _FEW_CHARGES:
        return PlainSum(cell, term.alpha, sizes.tolist())
    sizes = np.maximum(sizes, np.ceil(sides / _mesh_spacing(term.alpha, term.accuracy)))
    return ParticleMesh(cell, term.alpha, [next_fast_len(max(int(n), ORDER), True) for n in sizes])
