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

# The errors that count as 100%. Liquids have bulk moduli of 1 to 2 GPa, so that pressure in GPa
# changes their density by 5 to 10%.
_PRESSURE_OF_A_DENSITY, _SHARE_OF_A_HEAT = 0.1, 0.1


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
        from_last = [np.arange(rows.shape[1])[::-1] for rows in state_rows]
        self._is_pressure_o = np.concatenate(from_last) == 0
        has_heat = [state.heat_of_vaporisation is not None for state in states]
        self._is_heat_o = (
            np.concatenate([k * has for k, has in zip(from_last, has_heat, strict=True)]) == 1
        )
        self._plain_o = 100 / len(states) * weight_o
        share_o = np.where(
            self._is_pressure_o | self._is_heat_o, pressure_share, 1 - pressure_share
        )
        self.weight_o: Floats = self._plain_o * np.sqrt(share_o)
        if not self.weight_o.any():
            raise InputError("with this pressure_share, none of the targets counts")

    def errors(self, value_o: Floats) -> Errors:
        difference_o = value_o - self.target_o
        plain_o, chosen = self._plain_o * difference_o, self._is_pressure_o
        residuals = (
            self.weight_o * difference_o,
            plain_o[~(chosen | self._is_heat_o)],
            plain_o[chosen],
        )
        return Errors(*(float(np.linalg.norm(residual)) for residual in residuals))

    def split(self, observed_2o: Floats) -> list[tuple[dict[str, Estimate], Estimate]]:
        """Return values and errors as g(r) by pair and the pressure, for each state point."""
        blocks = np.split(observed_2o, np.flatnonzero(self._is_pressure_o)[:-1] + 1, axis=1)
        results = []
        for state, block in zip(self._states, blocks, strict=True):
            end = len(pair_names(state.atoms)) * len(state.r)
            curves = map(Estimate, *block[:, :end].reshape(2, -1, len(state.r)))
            rdf = dict(zip(pair_names(state.atoms), curves, strict=True))
            results.append((rdf, Estimate(*block[:, -1].tolist())))
        return results

    def heats(self, observed_2o: Floats) -> list[Estimate | None]:
        """Return the heat of vaporisation of each state point that has it as a target."""
        found = iter(observed_2o[:, self._is_heat_o].T.tolist())
        return [
            None if s.heat_of_vaporisation is None else Estimate(*next(found)) for s in self._states
        ]


def _rows(state: State, terms: Terms, pressure_scale: float) -> Floats:
    """Return the targets of one state point, and their weights."""
    if not state.rdf and state.pressure is None and state.heat_of_vaporisation is None:
        raise InputError(
            f"{state.name}: has no target; give it rdf, trajectory or pressure, or a "
            "target_density or heat_of_vaporisation"
        )
    pairs, counts = pair_names(state.atoms), state.r >= state.shortest(terms)
    rows = np.zeros((2, len(pairs), len(state.r)))
    for pair, (g, _) in state.rdf.items():
        if not g[counts].any():
            raise InputError(f"{state.name}: the {pair} g(r) is zero from r_min on")
        weight = counts / np.sqrt(len(state.rdf) * (g[counts] ** 2).sum())
        rows[:, pairs.index(pair)] = g, weight
    scale = pressure_scale if state.target_density is None else _PRESSURE_OF_A_DENSITY
    last = [(0.0, 0.0) if state.pressure is None else (state.pressure.value, 1 / scale)]
    if (heat := state.heat_of_vaporisation) is not None:
        last.insert(0, (heat, 1 / (_SHARE_OF_A_HEAT * heat)))
    return np.column_stack([rows.reshape(2, -1), *last]) * [[1], [np.sqrt(state.weight)]]
