"""The merit function of Dubois, Bourasseau and Maillet, Mol. Phys. 105, 125 (2007), eqs 6 to 8."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.md.distribution import pair_names
from ase_pso.md.samples import Estimate
from ase_pso.md.state import State
from ase_pso.potential.terms.collection import Terms


class Errors(NamedTuple):
    """The merit and its parts from g(r) and pressure, in percent as in the paper's Table III."""

    merit: float
    rdf: float
    pressure: float


class Merit:
    """The merit function F = 100/Nₑ·√(Σ (1 − Xₚ)·F_RDF + Xₚ·F_P), written as a sum of squares.

    Its arrays run through the observables of every state point, one after another.

    Attributes:
        weight_o: The weight of each observable, such that F² = Σ (weight·(observable − target))².
    """

    def __init__(
        self, states: Sequence[State], terms: Terms, pressure_share: float, pressure_scale: float
    ) -> None:
        state_rows = [_rows(state, terms, pressure_scale) for state in states]
        self._states = states
        self.target_o, weight_o = np.hstack(state_rows)
        self._is_pressure_o = np.concatenate([np.arange(p.shape[1])[::-1] == 0 for p in state_rows])
        self._plain_o = 100 / len(states) * weight_o
        share_o = np.where(self._is_pressure_o, pressure_share, 1 - pressure_share)
        self.weight_o: Floats = self._plain_o * np.sqrt(share_o)
        if not self.weight_o.any():
            raise InputError("with this pressure_share, none of the targets counts")

    def errors(self, value_o: Floats) -> Errors:
        difference_o = value_o - self.target_o
        plain_o, chosen = self._plain_o * difference_o, self._is_pressure_o
        residuals = (self.weight_o * difference_o, plain_o[~chosen], plain_o[chosen])
        return Errors(*(float(np.linalg.norm(residual)) for residual in residuals))

    def split(self, observed_2o: Floats) -> list[tuple[dict[str, Estimate], Estimate]]:
        """Return values and errors as g(r) by pair and the pressure, for each state point."""
        blocks = np.split(observed_2o, np.flatnonzero(self._is_pressure_o)[:-1] + 1, axis=1)
        results = []
        for state, block in zip(self._states, blocks, strict=True):
            curves = map(Estimate, *block[:, :-1].reshape(2, -1, len(state.r)))
            rdf = dict(zip(pair_names(state.atoms), curves, strict=True))
            results.append((rdf, Estimate(*block[:, -1].tolist())))
        return results


def _rows(state: State, terms: Terms, pressure_scale: float) -> Floats:
    """Return the targets of one state point, and their weights."""
    if not state.rdf and state.pressure is None:
        raise InputError(f"{state.name}: has no target; give it rdf, trajectory or pressure")
    pairs, counts = pair_names(state.atoms), state.r >= state.shortest(terms)
    rows = np.zeros((2, len(pairs), len(state.r)))
    for pair, (g, _) in state.rdf.items():
        if not g[counts].any():
            raise InputError(f"{state.name}: the {pair} g(r) is zero from r_min on")
        weight = counts / np.sqrt(len(state.rdf) * (g[counts] ** 2).sum())
        rows[:, pairs.index(pair)] = g, weight
    last = (0.0, 0.0) if state.pressure is None else (state.pressure.value, 1 / pressure_scale)
    return np.column_stack([rows.reshape(2, -1), last]) * [[1], [np.sqrt(state.weight)]]
