"""Normal-mode analysis: the harmonic vibrations at a stationary point."""

import numpy as np
from scipy.linalg import block_diag, lapack

from ase_pso.arrays import Floats
from ase_pso.kernels.forces.hessian import lift_free_motions
from ase_pso.structure.rigid_bodies import Bodies

# A curvature below this fraction of the trace is rounding error, not a restoring force.
_FLAT = 1e-12
# The velocity that a turn about each axis gives to a point is arm @ _TURNS[axis].
_TURNS = np.cross(np.eye(3)[:, None], np.eye(3))


def inertia_tensor(arm_n3: Floats, mass_n: Floats) -> Floats:
    second = arm_n3.T @ (mass_n[:, None] * arm_n3)
    return np.asarray(np.trace(second) * np.eye(3) - second)


class Modes:
    """A mass-weighted Hessian with the cluster's translations and rotations projected out.

    ``hessian`` holds the second derivatives with respect to the coordinates of the rigid bodies,
    and is overwritten.

    Attributes:
        count: κ, the number of vibrations.
        stable: Whether every vibration has a real frequency.
        log_product: Σ ln λ over the vibrations if they are stable, with λ = ω² in eV/(Å²·amu).
    """

    def __init__(self, bodies: Bodies, x_n3: Floats, hessian: Floats) -> None:
        if hessian.shape != (bodies.size, bodies.size):  # the kernel below checks no bounds
            raise ValueError(f"a Hessian of shape {hessian.shape} for {bodies.size} coordinates")
        centres, root = bodies.centres(x_n3), np.sqrt(bodies.masses)[:, None]
        arms = centres - bodies.masses @ centres / bodies.masses.sum()
        motions = np.empty((6, bodies.count, 3))
        motions[:3], motions[3:] = np.eye(3)[:, None] * root, (arms * root) @ _TURNS
        flat, self._scale = motions.reshape(6, -1), np.repeat(1 / root, 3)
        self._basis = None
        if bodies.molecules:
            # A molecule turns about its principal axes, with √I in the place of √m.
            blocks = [np.eye(3 * bodies.count)]
            for body, members in enumerate(bodies.molecules):
                tensor = inertia_tensor(x_n3[members] - centres[body], bodies.mass_n[members])
                moments, axes = np.linalg.eigh(tensor)
                real = moments > 1e-7 * moments[2]  # a linear molecule has only two
                blocks.append(axes[:, real])
                turns = np.vstack([np.zeros((3, 3)), axes])[:, real] * np.sqrt(moments[real])
                flat = np.hstack([flat, turns])
                self._scale = np.append(self._scale, moments[real] ** -0.5)
            self._basis = block_diag(*blocks)
            hessian = self._basis.T @ hessian @ self._basis
        workspace = np.empty(len(hessian))
        free, level = lift_free_motions(hessian, self._scale, np.ascontiguousarray(flat), workspace)
        self._matrix, self.count = hessian, len(hessian) - free
        # One Cholesky factorisation gives both the determinant and the proof of a minimum.
        self._factor, failure = lapack.dpotrf(hessian.T, lower=True, clean=False)
        pivots = self._factor.diagonal()
        self.stable = failure == 0 and pivots.min() ** 2 > _FLAT * level
        self.log_product = np.nan
        if self.stable:
            self.log_product = float(2 * np.log(pivots).sum() - free * np.log(level))

    def eigenvalues(self) -> Floats:
        """Return the eigenvalue λ of each vibration, in ascending order."""
        return np.linalg.eigvalsh(self._matrix)[: self.count].astype(float)

    def remaining(self, gradient: Floats) -> float:
        """Return the largest change that a Newton step would still make to a coordinate."""
        gradient = gradient if self._basis is None else gradient @ self._basis
        step, _ = lapack.dpotrs(self._factor, gradient * self._scale, lower=True)
        return float(abs(step * self._scale).max())
