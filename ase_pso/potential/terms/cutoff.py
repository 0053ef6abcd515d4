"""Cutoffs, which end an interaction at a finite distance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from ase_pso.errors import InputError, positive, unknown
from ase_pso.potential.formulas.formula import Formula

STYLES = ("taper", "shift", "truncate")


@dataclass(frozen=True)
class Cutoff:
    """A cutoff: the distance in Å at which an interaction ends, and how it goes to zero.

    Args:
        radius: A number, or a formula of parameters, such as "a*sigma".
        style: ``taper`` multiplies by 1 − t³(10 − 15t + 6t²) as t goes from 0 to 1 over the last
            ``width``, so that energy, forces and curvature are continuous. ``shift`` subtracts the
            value at the radius, as ASE's ``LennardJones`` does. ``truncate`` just stops.
        width: Of the taper: 1 Å by default, or a third of the radius if that is less.
        limit: For a formula, the most that a fit may make of it. By default twice the
            nearest-neighbour distance in the data.

    Example:
        >>> from ase import Atoms
        >>> from ase_pso import Cutoff, Model, Pair
        >>> model = Model([Pair(("Ar", "Ar"), "1/r", Cutoff(4, "shift"))], [])
        >>> atoms = Atoms("Ar2", [(0, 0, 0), (0, 0, 2)])
        >>> round(model.calculator().get_potential_energy(atoms), 6)
        0.25
    """

    radius: float | str
    style: str = "taper"
    width: float | None = None
    limit: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.radius, str) and not Formula(self.radius).names:
            object.__setattr__(self, "radius", float(Formula(self.radius)({})))
        if not isinstance(self.radius, str):
            object.__setattr__(self, "radius", positive(self.radius, "the cutoff"))
            if self.limit is not None:
                raise InputError("only a cutoff that is a formula has a limit")
        elif self.limit is not None:
            object.__setattr__(self, "limit", positive(self.limit, "the limit of the cutoff"))
        if self.style not in STYLES:
            raise unknown("cutoff style", self.style, STYLES)
        if self.style != "taper":
            if self.width is not None:
                raise InputError("only a tapered cutoff has a width")
            return
        width = min(1.0, self.reach / 3) if self.width is None else self.width
        object.__setattr__(self, "width", positive(width, "the width of the taper"))
        if width > self.reach:
            raise InputError("the taper is wider than the cutoff")

    @property
    def reach(self) -> float:
        """How far neighbours must be listed; infinite while a formula has no limit."""
        return (self.limit or float("inf")) if isinstance(self.radius, str) else self.radius

    def at(self, values: Mapping[str, float]) -> Cutoff:
        """Return the cutoff with a number for its radius."""
        radius = float(Formula(self.radius)(values))
        return replace(self, radius=radius, limit=None) if isinstance(self.radius, str) else self

    def __str__(self) -> str:
        if isinstance(self.radius, str):
            return f"cutoff up to {self.limit:g} Å" if self.limit else "cutoff from its parameters"
        if self.width is not None:
            return f"tapered from {self.radius - self.width:g} to {self.radius:g} Å"
        return f"{'shifted to zero' if self.style == 'shift' else 'truncated'} at {self.radius:g} Å"

    def todict(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value is not None}


def as_cutoff(cutoff: Any) -> Cutoff | None:
    """Accept None, a radius, a Cutoff or the dict of one."""
    if cutoff is None or isinstance(cutoff, Cutoff):
        return cutoff
    if cutoff == "none":
        return None
    if not isinstance(cutoff, dict):
        return Cutoff(cutoff)
    for key in cutoff.keys() - Cutoff.__annotations__:
        raise unknown("key of a cutoff", key, Cutoff.__annotations__)
    if "radius" not in cutoff:
        raise InputError("a cutoff needs a radius")
    return Cutoff(**cutoff)


def renamed_cutoff(cutoff: Any, names: Mapping[str, str]) -> Cutoff | None:
    original = as_cutoff(cutoff)
    if original is None or not isinstance(original.radius, str):
        return original
    return replace(original, radius=str(Formula(original.radius).rename(names)))


@lru_cache(maxsize=4096)  # so that the calculators of an ensemble get the very same formula
def cut(
    formula: Formula, cutoff: Cutoff | None, distances: tuple[str, ...] = ("r",)
) -> tuple[Formula, Mapping[str, float]]:
    """Return ``formula`` as the cutoff ends each distance, and the values of the names this adds.

    The radius is a name, not a number, so that another cutoff needs no new compilation.
    """
    if cutoff is None:
        return formula, {}
    constants: dict[str, float] = {}
    if isinstance(cutoff.radius, str):
        end = Formula(cutoff.radius)
    else:
        end, constants["_end"] = Formula("end").rename({"end": "_end"}), cutoff.radius
    for distance in distances:
        substitutions = {"f": formula, "end": end, "r": Formula(distance)}
        if cutoff.width is not None:
            # In s = 1 − t the same polynomial cannot round below zero, which √ρ would not forgive.
            constants["_width"] = cutoff.width
            s = Formula("min(max((end - r) / width, 0), 1)").rename({"width": "_width"})
            text, substitutions["s"] = (
                "f * (s**3 * (10 + s*(6*s - 15)))",
                s.substitute(substitutions),
            )
        else:
            substitutions["last"] = formula.substitute({distance: end})
            text = "(f - last) * step(end - r)" if cutoff.style == "shift" else "f * step(end - r)"
        formula = Formula(text).substitute(substitutions)
    return formula, constants
