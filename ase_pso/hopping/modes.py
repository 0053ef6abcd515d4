"""Normal-mode analysis: the harmonic vibrations at a stationary point."""

import numpy as np
from scipy.linalg import block_diag, eigh, lapack

from ase_pso.arrays import Floats
from ase_pso.hopping.geometry import Geometry
from ase_pso.kernels.forces.hessian import lift_free_motions

# A curvature below this fraction of the trace is rounding error, not a restoring force.
_FLAT = 1e-12
_SOFT = 0.05  # of the root mean square frequency: only slower modes can be free to move


def inertia_tensor(arm_n3: Floats, mass_n: Floats) -> Floats:
    second = arm_n3.T @ (mass_n[:, None] * arm_n3)
    return np.asarray(np.trace(second) * np.eye(3) - second)


class Modes:
    """A mass-weighted Hessian of the free coordinates, with the zero modes projected out.

    ``hessian`` holds the second derivatives with respect to the coordinates of the geometry, and
    is overwritten.

    Attributes:
        count: κ, the number of vibrations.
        stable: Whether every vibration has a real frequency.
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
        self._scale, workspace = mass_q**-0.5, np.empty(len(hessian))
        free, self._trace = lift_free_motions(
            hessian, self._scale, motions / self._scale, workspace
        )
        self._matrix, self.count = hessian, len(hessian) - free
        # One Cholesky factorisation gives both the determinant and the proof of a minimum.
        self._factor, failure = lapack.dpotrf(hessian.T, lower=True, clean=False)
        pivots = self._factor.diagonal()
        self.stable = failure == 0 and pivots.min() ** 2 > _FLAT * self._trace
        self.log_product = np.nan
        if self.stable:
            self.log_product = float(2 * np.log(pivots).sum() - free * np.log(self._trace))

    def eigenvalues(self) -> Floats:
        """Return the eigenvalue λ of each vibration, in ascending order."""
        return np.linalg.eigvalsh(self._matrix)[: self.count].astype(float)

    def lowest(self, count: int) -> tuple[Floats, Floats]:
        """Return the lowest eigenvalues, and the step that a unit of each normal mode takes."""
        values, vectors = eigh(self._matrix, subset_by_index=[0, count - 1], check_finite=False)
        return values, self._as_steps(vectors.T)

    def _as_steps(self, vectors: Floats) -> Floats:
        return (
            vectors * self._scale if self._basis is None else vectors * self._scale @ self._basis.T
        )

    def newton_step(self, gradient: Floats) -> Floats:
        gradient = gradient if self._basis is None else gradient @ self._basis
        return -self._as_steps(lapack.dpotrs(self._factor, gradient * self._scale, lower=True)[0])

    @property
    def soft_limit(self) -> float:
        """The eigenvalue below which a mode counts as soft."""
        return _SOFT**2 * self._trace / max(self.count, 1)

    def soft(self) -> tuple[Floats, Floats]:
        """Return the eigenvalues and the steps of the soft modes, as ``lowest`` does."""
        if self.stable:  # a few inverse iterations rule them out for most minima
            vector = np.sin(np.arange(1.0, 1 + len(self._matrix)) ** 2)
            for _ in range(3):
                vector = lapack.dpotrs(self._factor, vector / np.sqrt(vector @ vector), lower=True)[
                    0
                ]
            if np.sqrt(vector @ vector) * self.soft_limit < 0.2:
                return np.zeros(0), self._as_steps(np.zeros((0, len(vector))))
        values, vectors = eigh(self._matrix, subset_by_value=[-np.inf, self.soft_limit])
        return values, self._as_steps(vectors.T)
