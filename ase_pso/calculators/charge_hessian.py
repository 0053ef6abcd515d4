"""The Hessian of the energy of equilibrated charges, in a cluster."""

from collections.abc import Mapping
from itertools import combinations_with_replacement, product

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.potential.terms import ChargeEquilibration
from ase_pso.structure.topology import Topology

_STEP = 2e-3  # Å, for the derivatives of the tabulated Coulomb integrals


class ChargeHessian:
    """The Hessian at fixed charges, less what the charges gain by following the atoms.

    With the potential φ = J·q, the second part is (∂φ/∂x)ᵀ·R·(∂φ/∂x). R is the inverse of J among
    the charges that keep each molecule neutral.
    """

    def __init__(
        self, term: ChargeEquilibration, values: Mapping[str, float], topology: Topology
    ) -> None:
        owner_n, self._couplings = topology.owners, []
        is_inside_nn = owner_n[:, None] == owner_n
        pairs = combinations_with_replacement(term.exponents, 2)
        for pair, within in product(pairs, (False, True)):
            is_pair_nn = np.outer(*map(topology.has, pair))
            chosen = np.nonzero((is_pair_nn | is_pair_nn.T) & (is_inside_nn == within))
            self._couplings.append((chosen, *term.coupling(pair, values, within)))
        is_charged_n = np.any([topology.has(symbol) for symbol in term.exponents], axis=0)
        ligands = np.flatnonzero(is_charged_n & (owner_n != np.arange(len(owner_n))))
        self._transfer_nl = (
            np.eye(len(owner_n))[:, ligands] - np.eye(len(owner_n))[:, owner_n[ligands]]
        )

    def __call__(self, x_n3: Floats, q_n: Floats) -> tuple[Floats, Floats]:
        """Return the Hessian and the gradient, given the equilibrated charges."""
        vector_nn3, n = x_n3 - x_n3[:, None], np.arange(len(x_n3))
        r_nn, samples_3nn = np.linalg.norm(vector_nn3, axis=2), np.zeros((3, len(n), len(n)))
        for (i_p, j_p), function, constants in self._couplings:
            r = abs(r_nn[i_p, j_p] + _STEP * np.arange(-1, 2)[:, None])
            samples_3nn[:, i_p, j_p] = function.formula(
                {"r": r, "table": function.table, **constants}
            )
        before, coupling_nn, after = samples_3nn
        r_nn[n, n] = np.inf
        slope_nn, unit_nn3 = (after - before) / (2 * _STEP), vector_nn3 / r_nn[..., None]
        along_nn = (after + before - 2 * coupling_nn) / _STEP**2 - slope_nn / r_nn

        block_nn33 = along_nn[..., None, None] * unit_nn3[..., None] * unit_nn3[:, :, None]
        block_nn33 += (slope_nn / r_nn)[..., None, None] * np.eye(3)
        block_nn33 *= -np.outer(q_n, q_n)[..., None, None]
        block_nn33[n, n] = -block_nn33.sum(axis=1)
        change_nn3 = (q_n * slope_nn)[..., None] * unit_nn3  # of φ at each atom, by each position
        change_nn3[n, n] = -change_nn3.sum(axis=1)

        transfer_nl = self._transfer_nl
        change_lk = transfer_nl.T @ change_nn3.reshape(len(n), -1)
        response_lk = np.linalg.solve(transfer_nl.T @ coupling_nn @ transfer_nl, change_lk)
        hessian = block_nn33.swapaxes(1, 2).reshape(x_n3.size, -1) - change_lk.T @ response_lk
        return hessian, q_n[:, None] * change_nn3[n, n]
