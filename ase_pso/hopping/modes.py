"""Normal-mode analysis: the harmonic vibrations at a stationary point."""

import numpy as np
from scipy.linalg import block_diag, eigh, lapack

from ase_pso.arrays import Floats
from ase_pso.hopping.geometry import Geometry
from ase_pso.kernels.forces.hessian import lift_free_motions

# As fractions of the mean eigenvalue: a mode below the first is flat, and has no restoring force
# that a quench could follow. One below the second is soft, and may move freely when it is warm.
_FLAT, _SOFT = 1e-7, 0.05**2


def inertia_tensor(arm_n3: Floats, mass_n: Floats) -> Floats:
    second = arm_n3.T @ (mass_n[:, None] * arm_n3)
    return np.asarray(np.trace(second) * np.eye(3) - second)


class Modes:
    """A mass-weighted Hessian of the free coordinates, with the zero modes projected out.

    ``hessian`` holds the second derivatives with respect to the coordinates of the geometry, and
    is overwritten.

    Attributes:
        count: κ, the number of vibrations.
        stable: Whether every vibration has a real frequency that is not zero.
        soft_values, soft_steps: The eigenvalues of the soft, flat and unstable modes in ascending
            order, and the step that a unit of each takes.
        mean: The mean eigenvalue.
        log_product: Σ ln λ over the vibrations if they are stable, with λ = ω² in eV/(Å²·amu).
    """

    def __init__(self, geometry: Geometry, x_n3: Floats, hessian: Floats) -> None:
        bodies, is_free = geometry.bodies, geometry.is_free_q
        if hessian.shape != (len(is_free),) * 2:  # the kernel below checks no bounds
            raise ValueError(f"a Hessian of shape {hessian.shape} for {len(is_free)} coordinates")
        motions, mass_q = geometry.zero_modes(x_n3), np.repeat(bodies.masses, 3)
        if geometry.pressure is not None:  # any mass will do to see that the cell is stable
            mass_q = np.append(mass_q, np.full(6, bodies.masses.mean()))
        self._basis = None
        if bodies.molecules or not is_free.all():
            # A molecule turns about its principal axes, with I in the place of m.
            blocks, centres = [np.eye(len(mass_q))], bodies.centres(x_n3)
            for body, members in enumerate(bodies.molecules):
                tensor = inertia_tensor(x_n3[members] - centres[body], bodies.mass_n[members])
                moments, axes = np.linalg.eigh(tensor)
                real = moments > 1e-7 * moments[2]  # a linear molecule has only two
                blocks.append(axes[:, real])
                mass_q = np.append(mass_q, moments[real])
            basis = block_diag(*blocks)
            is_kept = ~basis[~is_free].any(axis=0)
            self._basis, mass_q = basis[:, is_kept], mass_q[is_kept]
            hessian, motions = self._basis.T @ hessian @ self._basis, motions @ self._basis
        self._scale, workspace = 1 / np.sqrt(mass_q), np.empty(len(hessian))
        motions = motions / self._scale
        free, self._trace = lift_free_motions(hessian, self._scale, motions, workspace)
        self._motions = motions[:free]  # which the kernel has made orthonormal
        self._matrix, self.count = hessian, len(hessian) - free
        # One Cholesky factorisation gives both the determinant and the proof of a minimum.
        self._factor, failure = lapack.dpotrf(hessian.T, lower=True, clean=False)
        self.mean = self._trace / max(self.count, 1)
        self.soft_values, vectors = np.zeros(0), np.zeros((len(hessian), 0))
        if failure or self._may_be_soft():
            self.soft_values, vectors = eigh(hessian, subset_by_value=[-np.inf, _SOFT * self.mean])
        self.soft_steps = self._as_steps(vectors.T)
        self.stable = not failure and bool((self.soft_values > _FLAT * self.mean).all())
        self.log_product = np.nan
        if self.stable:
            pivots = self._factor.diagonal()
            self.log_product = float(2 * np.log(pivots).sum() - free * np.log(self._trace))

    def _may_be_soft(self) -> bool:
        """Rule out soft modes by a few inverse iterations, which works for most minima."""
        vector = np.sin(np.arange(1.0, 1 + len(self._matrix)) ** 2)
        for _ in range(3):
            vector = lapack.dpotrs(self._factor, vector / np.sqrt(vector @ vector), lower=True)[0]
        return bool(np.sqrt(vector @ vector) * _SOFT * self.mean > 0.4)

    @property
    def flat_steps(self) -> Floats:
        """The steps of the modes that are flat, if none is clearly unstable."""
        is_flat = self.soft_values <= _FLAT * self.mean
        return self.soft_steps[is_flat & (self.soft_values.min(initial=0) > -_FLAT * self.mean)]

    def eigenvalues(self) -> Floats:
        """Return the eigenvalue λ of each vibration, in ascending order."""
        return np.linalg.eigvalsh(self._matrix)[: self.count].astype(float)

    def normal_modes(self) -> tuple[Floats, Floats]:
        """Return the eigenvalue of each vibration, and the step that a unit of it takes."""
        # A single vibration would have the same eigenvalue as the zero modes were given.
        lift = self._trace * self._motions.T @ self._motions
        values, vectors = np.linalg.eigh(self._matrix + lift)
        return values[: self.count], self._as_steps(vectors.T[: self.count])

    def _as_steps(self, vectors: Floats) -> Floats:
        return (
            vectors * self._scale if self._basis is None else vectors * self._scale @ self._basis.T
        )

    def newton_step(self, gradient: Floats) -> Floats:
        gradient = gradient if self._basis is None else gradient @ self._basis
        return -self._as_steps(lapack.dpotrs(self._factor, gradient * self._scale, lower=True)[0])
