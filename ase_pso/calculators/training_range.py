"""The training range of a fit, and the warning when a structure lies outside it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, finite
from ase_pso.kernels.forces.system import System
from ase_pso.potential.terms.collection import Terms

# A run at the conditions of the data goes a little beyond them, so it is allowed these shares.
_NEARER, _DENSER = 0.05, 0.2


class TrainingRange(NamedTuple):
    """The shortest distances and the range of embedding densities in the training data."""

    shortest: dict[str, float]  # by pair of elements
    densities: list[Any]  # for each embedding, the least and the greatest ρ, or None

    @classmethod
    def recorded(cls, provenance: Mapping[str, Any], terms: Terms) -> "TrainingRange":
        shortest, count = provenance.get("shortest_distances", {}), len(terms.sums.embeddings)
        if not isinstance(shortest, dict):
            raise InputError("shortest_distances must be distances by pair of elements")
        ranges = provenance.get("densities", [None] * count)
        if not isinstance(ranges, list) or any(
            ends is not None and not (isinstance(ends, list) and len(ends) == 2) for ends in ranges
        ):
            raise InputError("densities must be a least and a greatest value for each embedding")
        ranges = ranges if len(ranges) == count else [None] * count  # the terms were edited
        return cls(
            {pair: finite(r, f"the shortest {pair} distance") for pair, r in shortest.items()},
            [ends and [finite(rho, "a density") for rho in ends] for ends in ranges],
        )

    def floors(self, terms: Terms) -> Floats:
        return np.array([(1 - _NEARER) * self.shortest.get("-".join(g), 0.0) for g in terms.reach])

    def complaint(self, terms: Terms, system: System) -> str | None:
        """Say how the last evaluation has left the data, if it has."""
        for group, r in zip(terms.reach, system.least_g.tolist(), strict=True):
            if r < np.inf:
                return (
                    f"a {'–'.join(group)} pair is {r:.2f} Å apart, but none in the data of the fit "
                    f"was closer than {self.shortest['-'.join(group)]:.2f} Å"
                )
        for k, (ends, seen) in enumerate(
            zip(self.densities, system.extremes_k2.tolist(), strict=True)
        ):
            if ends and seen[0] <= seen[1]:
                low, high = ends[0] - _DENSER * abs(ends[0]), ends[1] + _DENSER * abs(ends[1])
                if seen[0] < low - 1e-9 or seen[1] > high:
                    rho = seen[1] if seen[1] > high else round(seen[0], 50)
                    (element,) = terms.sums.embeddings[k][0].labels
                    return (
                        f"a {element} atom has the density {rho:.3g}, but "
                        f"the data of the fit had only {ends[0]:.3g} to {ends[1]:.3g}"
                    )
        return None
