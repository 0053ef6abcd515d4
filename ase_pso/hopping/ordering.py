"""The chemical ordering of an alloy cluster: which element sits on which site.

A walker fits a small cluster expansion to the exchanges of atoms that it has tried, as Kozlov et
al., Chem. Sci. 6, 3868 (2015) fit their topological energy. Its terms are the coordination of each
element, and the unlike pairs in three shells. Annealing that costs no call of the calculator.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.packing import anneal_ordering

_SHELLS = np.array([1.265, 1.57, 1.87])  # their outer radii, in spacings
_MEMORY = 0.997  # by which each exchange weakens the earlier ones, which had other shapes
_SWEEPS = 60
MOST_ELEMENTS = 6


def _terms(x_n3: Floats, spacing: float) -> tuple[Floats, Floats]:
    """Return three functions of each site's coordination, and each pair's weight in each shell."""
    ratio_nn = cdist(x_n3, x_n3, "sqeuclidean") / spacing**2 + 100 * np.eye(len(x_n3))
    cube_snn = (ratio_nn * ratio_nn * ratio_nn)[None] / _SHELLS[:, None, None] ** 6
    within_snn = 1 / (1 + (cube_snn * cube_snn) ** 2)
    z_n = within_snn[0].sum(axis=1) - 9
    return np.array([z_n, z_n**2 / 3, z_n**3 / 9]), np.diff(within_snn, axis=0, prepend=0)


@dataclass(frozen=True)
class Ordering:
    """A cluster expansion, as the sums of the normal equations of its fit.

    Attributes:
        sums: Σ v·vᵀ, where v holds the changes of the terms in one exchange, then that of the
            energy, and last a 1. It is empty at first.
    """

    sums: Floats

    def taught(
        self, x_n3: Floats, trial_n3: Floats, type_n: Ints, spacing: float, rise: float
    ) -> "Ordering":
        """Return the expansion after an exchange of atoms that cost ``rise`` in energy."""
        site_fn, pair_snn = _terms(x_n3, spacing)
        kinds, changes = type_n.max() + 1, []
        for types in (type_n, type_n[cdist(x_n3, trial_n3).argmin(axis=1)]):
            is_nt = np.eye(kinds)[types]
            pair_stt = is_nt.T @ pair_snn @ is_nt
            changes.append(
                np.append(site_fn @ is_nt[:, 1:], pair_stt[:, *np.triu_indices(kinds, 1)])
            )
        row = np.append(changes[1] - changes[0], [rise, 1.0])
        return Ordering(np.outer(row, row) + (_MEMORY * self.sums if len(self.sums) else 0.0))

    def annealed(
        self, x_n3: Floats, type_n: Ints, spacing: float, rng: np.random.Generator
    ) -> Floats | None:
        """Return the atoms in a low ordering on the same sites, or None if too little is known."""
        sums, kinds, count = self.sums, type_n.max() + 1, len(x_n3)
        if not len(sums) or sums[-1, -1] < min(2 * len(sums), 100):
            return None
        # The last column takes up what every exchange costs, for it starts from a good ordering.
        terms = [*range(len(sums) - 2), -1]
        fitted = np.linalg.solve(sums[np.ix_(terms, terms)] + np.eye(len(terms)), sums[terms, -2])
        site_fn, pair_snn = _terms(x_n3, spacing)
        of_sites, of_pairs = np.split(fitted[:-1], [3 * (kinds - 1)])
        site_nt, pair_stt = np.zeros((count, kinds)), np.zeros((3, kinds, kinds))
        site_nt[:, 1:] = site_fn.T @ of_sites.reshape(3, -1)
        pair_stt[:, *np.triu_indices(kinds, 1)] = of_pairs.reshape(3, -1)
        pair_nntt = np.tensordot(pair_snn, pair_stt + pair_stt.swapaxes(1, 2), (0, 0))
        # kT starts at the cost of a typical exchange, or far below it to stay near this ordering.
        hottest, trials = (
            np.sqrt(sums[-2, -2] / sums[-1, -1]) * 0.05 ** rng.random(),
            _SWEEPS * count,
        )
        allowance_k = np.linspace(hottest, 0.0, trials) * rng.standard_exponential(trials)
        new_n = type_n.copy()
        anneal_ordering(
            site_nt, pair_nntt, new_n, rng.integers(count, size=(trials, 2)), allowance_k
        )
        trial_n3 = np.empty_like(x_n3)
        trial_n3[type_n.argsort(kind="stable")] = x_n3[new_n.argsort(kind="stable")]
        return None if (new_n == type_n).all() else trial_n3
