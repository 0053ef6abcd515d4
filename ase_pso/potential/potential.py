"""A potential with all its values, and its file format."""

from __future__ import annotations

import copy
import json
import math
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ase_pso.calculators.calculator import PotentialCalculator
from ase_pso.calculators.committee import EnsembleCalculator
from ase_pso.calculators.training_range import TrainingRange
from ase_pso.errors import InputError, finite, located, unknown
from ase_pso.io.files import PathLike, parse_versioned, read_text, write_once
from ase_pso.io.text import html_table
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.parameters import Parameter, Parameters
from ase_pso.potential.terms.addition import added
from ase_pso.potential.terms.collection import Terms, term_from_dict

FORMAT_VERSION = 1
UNITS = {"energy": "eV", "length": "Å"}
_SECTIONS = {
    "format": str,
    "version": int,
    "model": str,
    "units": dict,
    "terms": list,
    "parameters": dict,
    "constraints": list,
    "penalties": list,
    "offsets": dict,
    "provenance": dict,
}


class Potential:
    """An immutable potential with values, from a fit, a Model or ``read_potential``.

    Example:
        >>> from ase_pso import models, read_potential
        >>> potential = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).potential()
        >>> potential.write("argon.json")
        >>> read_potential("argon.json").values["sigma"]
        3.4
    """

    def __init__(
        self,
        name: str,
        terms: Terms,
        parameters: Parameters,
        offsets: Mapping[str, float] | None = None,
        provenance: Mapping[str, Any] | None = None,
    ) -> None:
        terms.check_names(parameters)
        self.name, self.terms, self.parameters = name, terms, parameters
        self._values = parameters.numbers()
        terms.at(self._values)  # refuses a cutoff that is not positive
        for term in terms:
            term.check_values(self._values)
        self._offsets = {}
        for symbol, offset in (offsets or {}).items():
            if symbol not in terms.species:
                raise unknown("element among the offsets:", symbol, terms.species)
            self._offsets[symbol] = finite(offset, f"the offset of {symbol}")
        self._provenance = copy.deepcopy(dict(provenance or {}))
        self._training_range = TrainingRange.recorded(self._provenance, terms)
        for site, host in terms.hosts.items():
            distance = Formula(host.sites[site])(self._values)
            if not abs(distance) <= host.radius:
                raise InputError(
                    f"site {site} lies {distance:g} Å from {host.centre}, "
                    f"beyond the molecule's radius of {host.radius:g} Å"
                )

    @property
    def species(self) -> tuple[str, ...]:
        return self.terms.species

    @property
    def values(self) -> dict[str, float]:
        """Every parameter's value, in eV and Å."""
        return dict(self._values)

    @property
    def offsets(self) -> dict[str, float]:
        """The energy in eV that each atom of an element adds."""
        return dict(self._offsets)

    @property
    def provenance(self) -> dict[str, Any]:
        """Where the values came from: for a fit, the data's hash, the seed and the errors."""
        return copy.deepcopy(self._provenance)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.6g}" for name, value in self._values.items())
        return f"<Potential {self.name} for {', '.join(self.species)}: {values}>"

    def _repr_html_(self) -> str:
        errors = self.standard_errors
        rows = [("Parameter", "Value", "Standard error", "Unit")]
        for name, value in self._values.items():
            error = f"{errors[name]:.2g}" if name in errors else ""
            rows.append((name, f"{value:.7g}", error, self.parameters[name].unit))
        rows += [
            (f"offset of {s}", f"{offset:.7g}", "", "eV") for s, offset in self._offsets.items()
        ]
        return html_table(rows, f"{self.name} for {', '.join(self.species)}")

    def _recorded(self, key: str, read: Callable[[Any], Any], default: Any) -> Any:
        try:
            return read(self._provenance[key]) if key in self._provenance else default
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the {key} in the provenance is damaged ({error})") from None

    @property
    def standard_errors(self) -> dict[str, float]:
        """From a fit: of each parameter that its data determine, and that is off its bounds."""
        errors: dict[str, float] = self._recorded(
            "uncertainty",
            lambda record: {n: float(e) for n, e in record["standard_errors"].items()},
            {},
        )
        return errors

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """Return the confidence interval of a fitted parameter, by Student's t."""
        from scipy.special import stdtrit

        if name not in self.standard_errors:
            raise unknown("parameter with a standard error:", name, self.standard_errors)
        if not 0 < finite(level, "the level") < 1:
            raise InputError(f"the level must be between 0 and 1, not {level:g}")
        frames = self._recorded("uncertainty", lambda record: int(record["frames"]), 0)
        half = float(stdtrit(frames - 1, (1 + level) / 2)) * self.standard_errors[name]
        return self._values[name] - half, self._values[name] + half

    @property
    def ensemble(self) -> list[Potential]:
        """Potentials that the data allow as well; see ``bootstrap`` of the optimizers."""

        def member(entry: Mapping[str, Any]) -> Potential:
            moved = self.parameters.updated({n: {"value": v} for n, v in entry["values"].items()})
            terms, many_body = self.terms, self.terms.many_body
            if many_body is not None:
                other = many_body.with_coefficients(entry["coefficients"])
                terms = Terms(other if term is many_body else term for term in terms)
            return Potential(self.name, terms, moved, entry["offsets"])

        return list(self._recorded("ensemble", lambda records: list(map(member, records)), []))

    def _members(self) -> list[Potential]:
        if len(members := self.ensemble) < 2:
            raise InputError("the potential has no ensemble; get one from the fit's bootstrap()")
        return members

    def error_bar(self, function: Callable[[Potential], Any]) -> tuple[Any, Any]:
        """Return ``function`` of this potential, and its standard deviation over the ensemble."""
        return function(self), np.std(
            [function(member) for member in self._members()], axis=0, ddof=1
        )

    def ensemble_calculator(self, *, skin: float = 0.5) -> EnsembleCalculator:
        """Return a calculator that also gives ``energy_std``, ``forces_std`` and ``stress_std``."""
        members = [member.calculator(skin=skin) for member in self._members()]
        return EnsembleCalculator(self.calculator(skin=skin), members)

    def __add__(self, other: Potential) -> Potential:
        """Return the potential whose energy is the sum. Clashing names get the ending ``_2``."""
        if not isinstance(other, Potential):
            return NotImplemented
        terms, parameters = added((self.terms, self.parameters), (other.terms, other.parameters))
        offsets = self._offsets | other._offsets
        offsets = {s: self._offsets.get(s, 0.0) + other._offsets.get(s, 0.0) for s in offsets}
        provenance: dict[str, Any] = {
            "parts": [self._provenance, other._provenance],
            "shortest_distances": self._training_range.shortest | other._training_range.shortest,
        }
        if any(densities := self._training_range.densities + other._training_range.densities):
            provenance["densities"] = densities
        return Potential(f"{self.name} + {other.name}", terms, parameters, offsets, provenance)

    def with_provenance(self, **entries: Any) -> Potential:
        """Return a copy with more entries in its provenance."""
        provenance = self._provenance | entries
        return Potential(self.name, self.terms, self.parameters, self._offsets, provenance)

    def calculator(
        self, *, skin: float = 0.5, warn: bool = True, threads: int = 1
    ) -> PotentialCalculator:
        """Return an ASE calculator.

        Args:
            skin: Its neighbour list lasts until two atoms may have come this much nearer, in Å.
            warn: Say once when a structure lies outside what the data of the fit covered.
            threads: Share the forces of a large structure among so many threads.
        """
        return PotentialCalculator(
            self.terms,
            self._values,
            self._offsets,
            self._training_range,
            self.name,
            skin,
            threads,
            warn,
        )

    def to_json(self) -> str:
        """Return the text that ``write`` stores."""
        content = {
            "format": "ase-pso potential",
            "version": FORMAT_VERSION,
            "model": self.name,
            "units": UNITS,
            "terms": [term.todict() for term in self.terms],
            "parameters": {
                # A tied parameter may still hold the value that it had in an earlier file.
                name: {"value": self._values[name]}
                | (parameter.updated(parameter.tie) if parameter.tie else parameter).todict()
                for name, parameter in self.parameters.items()
            },
            "constraints": self.parameters.constraints,
            **({"penalties": self.parameters.penalties} if self.parameters.penalties else {}),
            "offsets": self._offsets,
            "provenance": self._provenance,
        }
        return _one_entry_a_line(content)

    def write(self, path: PathLike) -> None:
        """Store the potential as JSON. An older file is replaced whole or not at all."""
        write_once(path, self.to_json())


def _one_entry_a_line(content: Mapping[str, Any]) -> str:
    def dump(value: Any) -> str:
        return json.dumps(value, ensure_ascii=False, allow_nan=False)

    def section(value: Any) -> str:
        if isinstance(value, dict) and value:
            entries, ends = [f"{dump(key)}: {dump(item)}" for key, item in value.items()], "{}"
        elif isinstance(value, list | tuple) and value:
            entries, ends = [dump(item) for item in value], "[]"
        else:
            return dump(value)
        return f"{ends[0]}\n    " + ",\n    ".join(entries) + f"\n  {ends[1]}"

    return "{\n" + ",\n".join(f"  {dump(k)}: {section(v)}" for k, v in content.items()) + "\n}\n"


def read_json(path: PathLike) -> Potential:
    """Read a file that ``Potential.write`` or ``ase-pso fit`` stored."""
    return parse_json(read_text(path), path)


def parse_json(text: str, path: object) -> Potential:
    content = parse_versioned(text, path, "potential", FORMAT_VERSION)
    with located(path):
        for key, value in content.items():
            if key not in _SECTIONS:
                raise unknown("key", key, _SECTIONS)
            if not isinstance(value, _SECTIONS[key]):
                raise InputError(f"{key!r} must be a {_SECTIONS[key].__name__}")
        for key in ("terms", "parameters"):
            if key not in content:
                raise InputError(f"{key!r} is missing")
        units = content.get("units", UNITS)
        if {name: unicodedata.normalize("NFC", str(unit)) for name, unit in units.items()} != UNITS:
            raise InputError(f"the units must be eV and Å, not {content['units']}")
        terms = []
        for number, entry in enumerate(content["terms"], start=1):
            with located(f"term {number}"):
                try:
                    terms.append(term_from_dict(entry))
                except (TypeError, ValueError) as error:
                    raise InputError(str(error).rpartition("__init__() ")[2]) from None
        parameters = Parameters(
            (Parameter(name).updated(entry) for name, entry in content["parameters"].items()),
            content.get("constraints", ()),
            content.get("penalties", ()),
        )
        potential = Potential(
            content.get("model", "custom"),
            Terms(terms),
            parameters,
            content.get("offsets"),
            content.get("provenance"),
        )
        for name in parameters.ties:
            stored, tied = parameters[name].value, potential.values[name]
            if stored is not None and not math.isclose(stored, tied, rel_tol=1e-9):
                raise InputError(
                    f"parameter {name} is {stored:g}, but its tie gives {tied:g}; remove one"
                )
    return potential
