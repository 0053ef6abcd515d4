"""The parameters that a refinement varies, and the force matching that may accompany it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.fitting.objective import Objective, require_objective
from ase_pso.fitting.problem import stepped
from ase_pso.fitting.space import Space
from ase_pso.potential.model import Model
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms.many_body import HYPERPARAMETERS
from ase_pso.references.coverage import jump_at_cutoff

_LONGEST_LOG_STEP = 1.0
_JUMP = 1e-5  # eV


def default_names(potential: Potential) -> list[str]:
    """Return the free parameters; of a force field, those of the forces between molecules."""
    names = [name for name, p in potential.parameters.items() if p.free and not p.integer]
    if (term := potential.terms.non_bonded) is None:
        return names
    formulas = (f.formula.substitute(potential.parameters.ties) for f in term.functions())
    between = {name for formula in formulas for name in formula.names}
    return [name for name in names if name in between]


class Variables:
    """The coordinates of the refined parameters.

    Each is the parameter's value, or its logarithm where a fit uses that.
    """

    def __init__(
        self,
        potential: Potential,
        names: Iterable[str] | None,
        objective: Objective | None,
        weight: float,
    ) -> None:
        self._potential, self._objective, self._weight = potential, objective, weight
        parameters, values = potential.parameters, potential.values
        if names is None:
            names = default_names(potential)
        names = [names] if isinstance(names, str) else list(names)
        if not names:
            raise InputError(f"name the parameters to refine, of {', '.join(parameters)}")
        parameters.check_names(names)
        if potential.terms.many_body and set(names) & set(HYPERPARAMETERS):
            raise InputError(
                "many-body cannot be refined, because its parameters are only the settings of its "
                "fit; refine a physical form instead"
            )
        for name in names:
            if parameters[name].tie is not None or parameters[name].integer:
                raise InputError(f"{name} is tied or a whole number, so it cannot be refined")
        settings: dict[str, Any] = {n: values[n] for n in parameters if parameters[n].tie is None}
        for name in names:
            bounds = (
                min(parameters[name].lower, values[name]),
                max(parameters[name].upper, values[name]),
            )
            is_log = parameters[name].log and values[name] > 0
            settings[name] = {"fixed": False, "range": None, "bounds": bounds, "log": is_log}
        self._freed = {n: {k: settings[n][k] for k in ("fixed", "bounds")} for n in names}
        model = Model.from_potential(potential).with_parameters(**settings)
        self.space = Space(model, False, (), lambda _: {})
        self.names, self.start = tuple(self.space.names), self.space.start
        for term in potential.terms.depending_on(self.names, parameters):
            for function in term.functions():
                if abs(jump := jump_at_cutoff(function, values)) > _JUMP:
                    raise InputError(
                        f"the {function.title} jumps by {jump:.2g} eV at its cutoff, which "
                        "dynamics does not feel but reweighting does; taper or shift it"
                    )
        if objective is not None:
            self._check_objective(require_objective(objective))

    def _check_objective(self, objective: Objective) -> None:
        theirs, ours = (
            [function.formula.names for function in source.terms.functions]
            for source in (objective.model, self._potential)
        )
        if theirs != ours:
            raise InputError("the objective has other terms; build it on Model.from_potential")
        for name in set(self.names) - set(objective.names):
            raise InputError(f"{name} is to be refined, but is not free in the objective")

    def identity(self) -> Any:
        return self._objective and [self._objective._identity(), self._weight]

    def _values(self, x_v: Floats) -> dict[str, float]:
        if np.array_equal(x_v, self.start):  # which a logarithm would not give back exactly
            return {name: self._potential.values[name] for name in self.names}
        return self.space.named(x_v)[0]

    def potential(self, x_v: Floats) -> Potential:
        start = self._potential
        moved = {n: self._freed[n] | {"value": value} for n, value in self._values(x_v).items()}
        return Potential(start.name, start.terms, start.parameters.updated(moved), start.offsets)

    def allows(self, x_v: Floats) -> bool:
        try:
            self.potential(x_v)
        except InputError:  # such as a tie that is undefined here
            return False
        return bool(self.space.feasible(x_v[None])[0])

    def chain(self, x_v: Floats) -> Floats:
        """Return the derivative of each parameter's value with respect to its coordinate."""
        return np.where(self.space.log, self.space.values(x_v), 1.0)

    def room(self, x_v: Floats) -> tuple[Floats, Floats]:
        most = np.where(self.space.log, _LONGEST_LOG_STEP, np.inf)
        return np.maximum(self.space.lower - x_v, -most), np.minimum(self.space.upper - x_v, most)

    def moved(self, x_v: Floats, change_v: Floats) -> Floats:
        space = self.space
        return np.asarray(space.repaired(stepped(x_v, change_v, space.lower, space.upper)[None])[0])

    def normal_equations(self, x_v: Floats) -> Floats:
        """Return the force-matching normal equations in these coordinates, at the best offsets."""
        objective, size = self._objective, 1 + len(self.names)
        if objective is None:
            return np.zeros((size, size))
        problem, values = objective._problem(solve=False), self.potential(x_v).values
        space = problem.space
        point_bv = objective._solved(np.array([[values[name] for name in objective.names]]))[0]
        gram_cc = problem.normal_equations(point_bv)[0]
        ours = [0, *(1 + space.names.index(name) for name in self.names)]
        offsets = slice(1, 1 + space.linear)
        across = gram_cc[offsets][:, ours]
        absorbed_cc = across.T @ np.linalg.pinv(gram_cc[offsets, offsets]) @ across
        reduced_cc = gram_cc[np.ix_(ours, ours)] - absorbed_cc
        objective_chain_v = np.where(space.log, space.values(point_bv[0]), 1.0)[
            np.array(ours[1:]) - 1
        ]
        chain_c = np.append(1.0, self.chain(x_v) / objective_chain_v)
        return np.asarray(self._weight * reduced_cc * np.outer(chain_c, chain_c))
