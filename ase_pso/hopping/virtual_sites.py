"""The Hessian of flexible molecules whose virtual sites follow their atoms."""

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.kernels.forces.system import System


def on_real_atoms(system: System, hessian: Floats) -> tuple[Floats, Floats]:
    """Transform a Hessian over all sites to the real atoms, and return it with their gradient.

    A site lies at G = centre + z·u, where u = s/|s| and s is the sum of the bonds. By the chain
    rule the Hessian is JᵀHJ, plus the gradient on each site times the second derivative of G.
    """
    x_s3, gradient_s3 = system.x_n3, system.gradient_n3
    atoms = len(x_s3) - len(system.site_rows)
    jacobian, curvature = np.eye(x_s3.size, 3 * atoms), np.zeros((3 * atoms, 3 * atoms))
    for site, (row, z) in enumerate(
        zip(system.site_rows, system.site_distances, strict=True), atoms
    ):
        members = row[1 : 2 + row[0]]  # the centre, then the ligands
        weights = np.append(-row[0], np.ones(row[0]))  # of their positions in s
        s, g = weights @ x_s3[members], gradient_s3[site]
        length = np.linalg.norm(s)
        u = s / length
        across = np.eye(3) - np.outer(u, u)
        columns = (3 * members[:, None] + np.arange(3)).ravel()
        slopes = np.kron(weights, z / length * across)
        slopes[:, :3] += np.eye(3)
        jacobian[3 * site : 3 * site + 3, columns] = slopes
        bend = np.outer(across @ g, u) + np.outer(u, across @ g) + (g @ u) * across
        curvature[np.ix_(columns, columns)] -= np.kron(
            np.outer(weights, weights), z / length**2 * bend
        )
    return jacobian.T @ hessian @ jacobian + curvature, (gradient_s3.ravel() @ jacobian).reshape(
        -1, 3
    )
