"""The packing of rigid molecules into a periodic box, by pushing soft atoms apart."""

import numpy as np
from ase import Atoms
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.structure.neighbor_list import lengths, pairs_within

_HYDROGEN, _HEAVY = 1.05, 1.5  # Å, the radii within which atoms push each other
# The molecules grow to their size in these stages, so that no chain is threaded through a ring.
_STAGES = ((0.3, 10), (0.5, 10), (0.7, 15), (0.85, 20), (1.0, 30), (1.0, 30), (1.0, 60))
_APART, _OVERLAP = 0.85, 0.55  # of the two radii: far enough to stop, and too near to accept
_SKIN = 1.0  # Å


class _SoftMolecules:
    """The overlap of soft spheres, as a function of a shift and a small turn of each molecule."""

    def __init__(self, atoms: Atoms, centre_m3: Floats, arm_n3: Floats, radius_n: Floats) -> None:
        self._cell, self._molecule_n = atoms.cell.array, atoms.arrays["molecule"] - 1
        self._centre_m3, self._arm_n3, self._radius_n = centre_m3, arm_n3, radius_n
        size_m = np.bincount(self._molecule_n)
        # A turn is scaled so that it moves the atoms about as far as a shift of the same size.
        self._lever_m1 = np.sqrt(self._summed(arm_n3**2).sum(axis=1) / size_m + 0.1)[:, None]
        self._list(centre_m3[self._molecule_n] + arm_n3)

    def _summed(self, vector_n3: Floats) -> Floats:
        return np.transpose([np.bincount(self._molecule_n, v_n) for v_n in vector_n3.T])

    def _list(self, x_n3: Floats) -> None:
        pairs = pairs_within(x_n3, self._cell, 2 * self._radius_n.max() + _SKIN)
        i_p, j_p, shift_p3 = pairs
        reach_p = self._radius_n[i_p] + self._radius_n[j_p]
        apart = (self._molecule_n[i_p] != self._molecule_n[j_p]) | shift_p3.any(axis=1)
        apart &= lengths(pairs.vectors(x_n3, self._cell)) < reach_p + _SKIN
        self._pairs = i_p[apart], j_p[apart], shift_p3[apart] @ self._cell, reach_p[apart]
        self._listed_n3, self.nearest = x_n3, 1.0

    def moved(self, step: Floats) -> tuple[Floats, Floats]:
        shift_m3, turn_m3 = step.reshape(2, -1, 3)
        matrix_m33 = Rotation.from_rotvec(turn_m3 / self._lever_m1).as_matrix()
        arm_n3 = np.einsum("nab,nb->na", matrix_m33[self._molecule_n], self._arm_n3)
        return self._centre_m3 + shift_m3, arm_n3

    def __call__(self, step: Floats) -> tuple[float, Floats]:
        centre_m3, arm_n3 = self.moved(step)
        x_n3 = centre_m3[self._molecule_n] + arm_n3
        if 2 * lengths(x_n3 - self._listed_n3).max() > _SKIN:
            self._list(x_n3)
        i_p, j_p, image_p3, reach_p = self._pairs
        vector_p3 = x_n3.take(j_p, 0) - x_n3.take(i_p, 0) + image_p3
        r_p = lengths(vector_p3) + 1e-9
        overlap_p, self.nearest = (reach_p - r_p).clip(0), float((r_p / reach_p).min(initial=1))
        gradient_n3 = np.transpose(
            [
                np.bincount(i_p, push_p, len(x_n3)) - np.bincount(j_p, push_p, len(x_n3))
                for push_p in vector_p3.T * (overlap_p**2 / r_p)
            ]
        )
        torque_m3 = self._summed(np.cross(arm_n3, gradient_n3)) / self._lever_m1
        return float((overlap_p**3).sum() / 3), np.append(self._summed(gradient_n3), torque_m3)


def pack(atoms: Atoms) -> None:
    """Shift and turn the molecules of the array ``molecule`` until no two of them overlap."""
    molecule_n, x_n3 = atoms.arrays["molecule"] - 1, atoms.positions
    centre_m3 = np.transpose([np.bincount(molecule_n, x) / np.bincount(molecule_n) for x in x_n3.T])
    arm_n3, radius_n = x_n3 - centre_m3[molecule_n], np.where(atoms.numbers == 1, _HYDROGEN, _HEAVY)
    for size, steps in _STAGES:
        soft = _SoftMolecules(atoms, centre_m3, size * arm_n3, radius_n)
        start, options = np.zeros(2 * centre_m3.size), {"maxfun": steps}
        step = minimize(soft, start, jac=True, method="L-BFGS-B", options=options).x
        soft(step)
        centre_m3, arm_n3 = soft.moved(step)
        arm_n3 /= size
        if size == 1 and soft.nearest > _APART:
            break
    if soft.nearest < _OVERLAP:
        raise InputError(
            "these molecules overlap in a box of this density; take more of them, or build the "
            "box less dense and compress it in a run"
        )
    atoms.positions = (centre_m3 % atoms.cell.lengths())[molecule_n] + arm_n3
