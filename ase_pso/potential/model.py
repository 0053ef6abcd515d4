"""A model: a functional form whose parameters are still to be fitted."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ase_pso.calculators.calculator import PotentialCalculator
from ase_pso.errors import InputError
from ase_pso.potential.parameters import Parameter, Parameters
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms import Cutoff, Term
from ase_pso.potential.terms.addition import added
from ase_pso.potential.terms.collection import Terms
from ase_pso.potential.terms.cutoff import as_cutoff


class Model:
    """A set of terms and their parameters. It is immutable: ``with_`` methods return copies.

    Args:
        terms: Pair, Embedding, ThreeBody and the like.
        parameters: One Parameter for each name in the formulas.
        constraints: Inequalities between parameters, such as ``"n >= m + 3"``.
        offsets: Whether a fit adds one energy offset for each element. Turn it off for
            interaction energies, where zero is zero.

    Where terms have no cutoff and the data are periodic, a fit chooses one from the data.

    Example:
        >>> from ase_pso import Model, Pair, Parameter
        >>> pair = Pair(("Ar", "Ar"), "A/r**12 - C/r**6")
        >>> model = Model([pair], [Parameter("A"), Parameter("C")])
        >>> model.with_parameters(A=1e5, C=64).potential()
        <Potential custom for Ar: A=100000, C=64>
    """

    def __init__(
        self,
        terms: Iterable[Term],
        parameters: Iterable[Parameter],
        constraints: Iterable[str] = (),
        *,
        name: str = "custom",
        offsets: bool = True,
    ) -> None:
        self.name, self.offsets = name, offsets
        self.terms = Terms(terms)
        self.parameters = Parameters(parameters, constraints)
        self.terms.check_names(self.parameters)

    @property
    def species(self) -> tuple[str, ...]:
        return self.terms.species

    def __repr__(self) -> str:
        return f"<Model {self.name} for {', '.join(self.species)}: {', '.join(self.parameters)}>"

    def __add__(self, other: Model | Potential) -> Model | Potential:
        """Add two models; or this one, if it has all its values, and a potential."""
        if isinstance(other, Potential):
            return self.potential() + other
        if not isinstance(other, Model):
            return NotImplemented
        terms, parameters = added((self.terms, self.parameters), (other.terms, other.parameters))
        name, offsets = f"{self.name} + {other.name}", self.offsets or other.offsets
        return self._with(terms=terms, parameters=parameters, name=name, offsets=offsets)

    def __radd__(self, other: Potential) -> Potential:
        return other + self.potential() if isinstance(other, Potential) else NotImplemented

    def _with(self, **attributes: Any) -> Model:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def with_parameters(self, /, **settings: Any) -> Model:
        """Return a copy: ``n=9`` fixes, ``n="m + 3"`` ties, ``n={"log": True}`` sets fields.

        The fields are those of Parameter. ``{"value": 9, "fixed": False}`` gives a place to start.
        """
        return self._with(parameters=self.parameters.updated(settings))

    def with_constraints(self, *constraints: str) -> Model:
        """Add inequalities between parameters."""
        return self._with(parameters=self.parameters.extended(constraints=constraints))

    def with_penalties(self, *penalties: str) -> Model:
        """Add formulas of parameters, whose squares a fit adds to its loss."""
        return self._with(parameters=self.parameters.extended(penalties=penalties))

    def with_cutoff(self, cutoff: Cutoff | float | None, *, keep: bool = False) -> Model:
        """Give every term this cutoff; with ``keep``, only the terms that have none.

        A term that ends by its own formula keeps that. If it is a fixed parameter, that gets the
        radius as its value; if it is fitted, the radius becomes its limit.
        """
        new, values = as_cutoff(cutoff), {}

        def change(_: Term, old: Cutoff | None) -> Cutoff | None:
            if keep and old:
                return old
            if old is None or not isinstance(old.radius, str):
                return new
            if new and old.radius in self.parameters and self.parameters[old.radius].fixed:
                values[old.radius] = new.reach
            return replace(old, limit=new.reach if new else None)

        return self._with(terms=self.terms.with_cutoffs(change)).with_parameters(**values)

    def starting_from(self, potential: Potential) -> Model:
        """Return a copy whose parameters have the values of their namesakes in ``potential``.

        Free ones stay free, and the search starts there too. Bounds give way to a value.
        """
        # In a model of several elements, the names of a single one have its symbol behind them.
        alone = f"_{potential.species[0]}" if len(potential.species) == 1 else ""
        offered = {name + alone * k: v for name, v in potential.values.items() for k in range(4)}
        shared = {name: value for name, value in offered.items() if name in self.parameters}
        if not shared:
            raise InputError(f"{potential.name} and {self.name} have no parameter in common")
        settings = {
            name: {
                "value": value,
                "bounds": (min(parameter.lower, value), max(parameter.upper, value)),
            }
            for name, value in shared.items()
            if (parameter := self.parameters[name]).tie is None
        }
        return self.with_parameters(**settings)

    @classmethod
    def from_potential(cls, potential: Potential) -> Model:
        """Return the model that a potential came from, ready to be fitted again from there."""
        fitted = potential.parameters
        model = cls(
            potential.terms, fitted.values(), name=potential.name, offsets=bool(potential.offsets)
        )
        return model._with(parameters=fitted)

    def _identity(self) -> list[Any]:
        """Return the plain data by which a restart file recognises its own model."""
        return [
            [term.todict() for term in self.terms],
            {name: parameter.todict() for name, parameter in self.parameters.items()},
            self.parameters.constraints,
            self.parameters.penalties,
            self.offsets,
        ]

    def with_offsets(self, offsets: bool) -> Model:
        """Choose whether a fit adds one energy offset for each element."""
        return self._with(offsets=offsets)

    def potential(self) -> Potential:
        """Return the potential, if every parameter has a value."""
        return Potential(self.name, self.terms, self.parameters)

    def calculator(self, **options: Any) -> PotentialCalculator:
        """Return an ASE calculator, if every parameter has a value."""
        return self.potential().calculator(**options)


def require_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, such as models.morse('Cu'), not {model!r:.60}")
    return model


def as_potential(given: object) -> Potential:
    """Return a potential as it is, or that of a model which has all its values."""
    if isinstance(given, Model):
        return given.potential()
    if not isinstance(given, Potential):
        raise InputError(f"expected a Potential, not {given!r:.60}")
    return given
