"""The parameter space of a fit: its variables, bounds, search ranges and constraints."""

from collections.abc import Callable, Mapping

import numpy as np

from ase_pso.arrays import Bools, Floats
from ase_pso.errors import InputError
from ase_pso.fitting.jacobian.linearity import find_linear
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter, margin
from ase_pso.potential.terms.function import Function

SLACK = 1e-9  # by which a constraint may be missed through rounding


class Space:
    """The parameter space of a fit, which converts between parameter values and coordinates.

    The variables are in this order: the energy offsets, the other linear parameters, and then the
    parameters that are searched.

    A *point* has one coordinate for each variable: the value, or its logarithm on a log scale.
    Arrays of points are ``x_bv``. The attributes ``lower``, ``upper``, ``low`` and ``high`` are the
    hard bounds and the search range, as coordinates.

    Args:
        solve: Whether to solve for linear parameters. Offsets are always solved for.
        offsets: The elements that get an offset.
        scales_of: Gives r0 and e0 for the species of a function.
    """

    def __init__(
        self,
        model: Model,
        solve: bool,
        offsets: tuple[str, ...],
        scales_of: Callable[[Function], Mapping[str, float]],
    ) -> None:
        self.parameters = parameters = model.parameters
        self.offsets = offsets
        self.fixed = {n: p.value for n, p in parameters.items() if p.fixed and p.value is not None}
        untied = [(f, f.formula.substitute(parameters.ties)) for f in model.terms.functions]
        self.margins = [margin(text).substitute(parameters.ties) for text in parameters.constraints]
        radii = [(f, f.radius.substitute(parameters.ties)) for f, _ in untied if f.radius]
        # The neighbour lists end at each cutoff's limit.
        limits = {
            f"{f.cutoff.reach!r} >= {r}"
            for f, r in radii
            if f.cutoff and r.names - self.fixed.keys()
        }
        self.margins += map(margin, sorted(limits))
        first_use = {
            name: f
            for f, formula in reversed(untied + radii)
            for name in formula.names
            if name not in f.variables
        }
        self.penalties = []
        for text in parameters.penalties:
            formula, numbers = Formula(text).with_named_numbers()
            penalty = Function(f"penalty {text}", formula, (), (), is_energy=True)
            self.penalties.append(penalty._replace(constants=numbers))
        untied += [(f, f.formula.substitute(parameters.ties)) for f in self.penalties]
        free = [name for name, parameter in parameters.items() if parameter.free]
        for name in free:
            if name not in first_use:
                raise InputError(f"parameter {name} is free, but no formula depends on it")

        others = [*self.margins, *(formula for f, formula in untied if not f.is_energy)]
        barred = {name for formula in others for name in formula.names}
        barred |= {n for n in free if parameters[n].integer or parameters[n].prior}
        candidates = [n for n in free if solve and n not in barred]
        energies = [formula for function, formula in untied if function.is_energy]
        self.partners = find_linear(energies, candidates, parameters)
        searched = [name for name in free if name not in self.partners]
        self.names = [*(f"_{symbol}" for symbol in offsets), *self.partners, *searched]
        self.linear = len(self.names) - len(searched)
        self.searched = slice(self.linear, None)
        bound = {name for formula in self.margins for name in formula.names}
        self.constrained = [v for v, name in enumerate(self.names) if name in bound]

        variables = [parameters.get(name, Parameter("offset")) for name in self.names]
        self.log = np.array([p.log and p.name in searched for p in variables], dtype=bool)
        self.integer = np.array([p.integer for p in variables], dtype=bool)
        bounds = np.array([(p.lower, p.upper) for p in variables]).reshape(-1, 2).T
        self._least = np.where(self.integer, np.ceil(bounds[0]), bounds[0])
        self._most = np.where(self.integer, np.floor(bounds[1]), bounds[1])
        self.lower, self.upper = self.point(self._least), self.point(self._most)
        priors = [p.prior or (0.0, np.inf) for p in variables]
        self.prior_centre, self.prior_width = np.reshape(priors, (-1, 2)).T
        self.has_priors = any(p.prior for p in variables)
        self.low, self.high = np.full((2, len(variables)), np.nan)
        for v, parameter in enumerate(variables[self.searched], start=self.linear):
            ends = parameter.range or (parameter.lower, parameter.upper)
            if parameter.prior and not parameter.range:
                centre, width = parameter.prior
                ends = centre - width, centre + width
            if any(isinstance(end, str) for end in ends):
                scales = scales_of(first_use[parameter.name])
                ends = (float(Formula(ends[0])(scales)), float(Formula(ends[1])(scales)))
            self.low[v], self.high[v] = ends
        self._fit_range_into_bounds()
        self.start = self.point(
            np.array([np.nan if p.value is None else p.value for p in variables])
        )

    def _fit_range_into_bounds(self) -> None:
        low, high = self.point(self.low), self.point(self.high)
        for v in np.flatnonzero(low > high):
            raise InputError(
                f"parameter {self.names[v]}: the range {self.low[v]:g} to {self.high[v]:g} "
                "is reversed"
            )
        with np.errstate(invalid="ignore"):
            # A range that misses the bounds altogether slides inside them.
            width = high - low
            self.low = np.fmax(np.where(low >= self.upper, self.upper - width, low), self.lower)
            self.high = np.fmin(np.where(high <= self.lower, self.lower + width, high), self.upper)
            width = self.high - self.low
        self.width = np.where(np.isfinite(width) & (width > 0), width, 1.0)

    def require_ranges(self) -> None:
        for v in range(self.linear, len(self.names)):
            if not np.isfinite([self.low[v], self.high[v]]).all():
                kind = "a positive search range" if self.log[v] else "a search range"
                raise InputError(f"parameter {self.names[v]} needs {kind}, or finite bounds")

    def point(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.where(self.log, np.log(np.maximum(values, 0.0)), values)

    def values(self, x: Floats) -> Floats:
        """Return the values of the variables at one point or several."""
        if not self.log.any():
            return np.ascontiguousarray(x)
        values = x.copy()
        values[..., self.log] = np.exp(np.minimum(x[..., self.log], 700.0))
        # exp(log(v)) is not quite v, but bounds and whole numbers must come back exactly.
        for exact in (self._least, self._most, np.rint(values)):
            values = np.where(self.log & (x == self.point(exact)), exact, values)
        return values

    def completed(self, searched_bv: Floats) -> Floats:
        """Return whole points from their searched coordinates, with linear ones near zero."""
        x_bv = np.tile(np.clip(0.0, self.lower, self.upper), (len(searched_bv), 1))
        x_bv[:, self.searched] = searched_bv
        return x_bv

    def named(self, x_v: Floats) -> tuple[dict[str, float], dict[str, float]]:
        """Return the free parameters and the offsets at a point."""
        values = dict(zip(self.names, self.values(x_v).tolist(), strict=True))
        offsets = {symbol: values.pop(f"_{symbol}") for symbol in self.offsets}
        for name, partner in self.partners.items():
            if partner is not None and values[name] != 0:
                # The product counts even where the partner alone has gone to zero.
                values[partner] = max(values[partner], 1e-30)
                values[name] /= values[partner]
        return values, offsets

    def margin_values(self, x: Floats) -> Floats:
        """Return, on a new last axis, by how much each constraint holds."""
        values = dict(zip(self.names, np.moveaxis(self.values(x), -1, 0), strict=True))
        result = np.empty((*x.shape[:-1], len(self.margins)))
        for k, formula in enumerate(self.margins):
            result[..., k] = formula(values | self.fixed)
        return result

    def margin_slopes(self, x_bv: Floats) -> Floats:
        """Return the derivatives of the margins, with the axes (point, constraint, variable)."""
        used = self.constrained
        step = 1e-6 * self.width[used]
        shifts = np.eye(len(self.names))[used] * step[:, None]
        ahead, behind = self.margin_values(x_bv[:, None] + np.array([shifts, -shifts])[:, None])
        slopes = np.zeros((len(x_bv), len(self.margins), len(self.names)))
        slopes[:, :, used] = np.swapaxes(ahead - behind, 1, 2) / (2 * step)
        return np.nan_to_num(slopes)

    def feasible(self, x_bv: Floats) -> Bools:
        return np.asarray((self.margin_values(x_bv) >= -SLACK).all(axis=1))

    def repaired(self, x_bv: Floats, whole: bool = True) -> Floats:
        """Return nearby points that meet the constraints.

        With ``whole``, integer parameters are rounded as well. A point that cannot be repaired
        stays infeasible and gets an infinite loss.
        """
        x_bv = self._projected(x_bv, self.width)
        if whole and self.integer.any():
            rounded = self.point(
                np.clip(np.floor(self.values(x_bv) + 0.5), self._least, self._most)
            )
            x_bv = self._projected(
                np.where(self.integer, rounded, x_bv), self.width * ~self.integer
            )
        return x_bv

    def _projected(self, x_bv: Floats, mobility_v: Floats) -> Floats:
        """Take Newton steps onto the most violated constraint, sliding along the bounds."""
        if not self.margins:
            return x_bv
        x_bv = x_bv.copy()
        todo = np.arange(len(x_bv))
        for _ in range(8 * len(self.margins)):
            margins = self.margin_values(x_bv[todo])
            violated = margins.min(axis=1) < -SLACK / 2
            todo, margins = todo[violated], margins[violated]
            if not len(todo):
                break
            x = x_bv[todo]
            slope = self.margin_slopes(x)[np.arange(len(x)), margins.argmin(axis=1)]
            direction = slope * mobility_v**2 * np.where(slope > 0, x < self.upper, x > self.lower)
            rate = (slope * direction).sum(axis=1)
            length = np.divide(-margins.min(axis=1), rate, out=np.zeros(len(x)), where=rate > 0)
            x_bv[todo] = np.clip(x + length[:, None] * direction, self.lower, self.upper)
            todo = todo[rate > 0]
        return x_bv
