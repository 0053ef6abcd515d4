"""The files of LAMMPS's ``meam/spline``, for angular embeddings.

One file has an embedding function for each element, but only one set of the functions within it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legval

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.io.export.tabulating import inner_distance, is_smooth, usual_distance
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms.collection import group_of
from ase_pso.potential.terms.expansion import AngularDensity, Expansion
from ase_pso.potential.terms.function import Function
from ase_pso.references.coverage import curve

_POINTS, _ANGLE_POINTS, _DENSITY_POINTS = 2000, 500, 20_000
# With more elements than this, LAMMPS mixes up the functions of their pairs, unless all are alike.
_MOST_UNLIKE = 2
Curve = Callable[[Floats], Floats]


class Spline(NamedTuple):
    """Values at equal steps, with the slopes at both ends, beyond which LAMMPS goes straight on."""

    x: Floats
    y: Floats
    slopes: tuple[float, float]

    @classmethod
    def of(cls, function: Curve, start: float, end: float, points: int) -> "Spline":
        x, h = np.linspace(start, end, points), 1e-6 * (end - start)
        # At a cutoff, the function has its value from the inside.
        near = function(
            np.array([start, start + h, start + 2 * h, end - 2 * h, end - h, end - 1e-12])
        )
        slopes = float(near[:3] @ [-1.5, 2, -0.5] / h), float(near[3:] @ [0.5, -2, 1.5] / h)
        return cls(x, np.append(function(x[:-1]), near[-1]), slopes)

    def lines(self) -> list[str]:
        rows = (f"{x:.15g} {y:.13g} 0" for x, y in zip(self.x, self.y, strict=True))
        return [
            "spline3eq",
            str(len(self.x)),
            f"{self.slopes[0]:.13g} {self.slopes[1]:.13g}",
            *rows,
        ]


_ZERO = Spline(np.array([0.0, 0.1]), np.zeros(2), (0.0, 0.0))


class Meam(NamedTuple):
    """The splines of one file. What is missing is zero."""

    embeddings: dict[str, Spline]
    densities: Mapping[str, Spline]
    radial: Mapping[str, Spline]
    angles: Mapping[tuple[str, str], Spline]

    def shares_the_density_of(self, other: "Meam") -> bool:
        both: list[tuple[Mapping[Any, Spline], Mapping[Any, Spline]]] = [
            (self.densities, other.densities),
            (self.radial, other.radial),
            (self.angles, other.angles),
        ]
        return self.cutoff == other.cutoff and all(
            ours.keys() == theirs.keys()
            and all(np.array_equal(ours[key].y, theirs[key].y) for key in ours)
            for ours, theirs in both
        )

    @property
    def cutoff(self) -> float:
        return float(max(spline.x[-1] for spline in self.radial.values()))

    def choose_pairs(self, potential: Potential, pairs: Sequence[Function]) -> list[Function]:
        """Return the pair terms that the file can take: all, if no function ends abruptly."""
        radial = [*self.densities.values(), *self.radial.values()]
        is_smooth_inside = all(max(abs(s.y[-1]), abs(s.slopes[1])) < 1e-8 for s in radial)
        end = max([self.cutoff, *(f.cutoff.reach for f in pairs if f.cutoff)])
        fits = (is_smooth_inside or end == self.cutoff) and all(
            is_smooth(f, potential.values) or (f.cutoff and f.cutoff.reach == end) for f in pairs
        )
        return list(pairs) if fits and len(potential.species) <= _MOST_UNLIKE else []

    def text(self, potential: Potential, pairs: Sequence[Function], header: str) -> str:
        symbols = potential.species
        groups = list(combinations_with_replacement(symbols, 2))
        splines = []
        for group in groups:
            if functions := [f for f in pairs if group_of(f.labels) == group]:
                curves = [partial(curve, function, potential.values) for function in functions]
                end = max(function.cutoff.reach for function in functions if function.cutoff)
                total = partial(
                    lambda r, terms: np.sum([term(r) for term in terms], axis=0), terms=curves
                )
                splines.append(Spline.of(total, inner_distance(potential), end, 5 * _POINTS))
            else:
                splines.append(_ZERO)
        for by_element in (self.densities, self.embeddings, self.radial):
            splines += [by_element.get(symbol, _ZERO) for symbol in symbols]
        splines += [self.angles.get(group, _ZERO) for group in groups]
        lines = [header, f"meam/spline {len(symbols)} {' '.join(symbols)}"]
        return "\n".join([*lines, *(line for spline in splines for line in spline.lines())]) + "\n"


def _embedding(energy: Curve, inner: Meam, potential: Potential, title: str) -> Spline:
    """Tabulate F over the densities that atoms can have, or over less if it is straight beyond."""
    r = 0.7 * usual_distance(potential) * np.sqrt([1, 2, 3, 4, 5, 6])
    counts = np.array([12, 6, 24, 12, 24, 8])  # of a close packing

    def greatest_sum(splines: Mapping[str, Spline]) -> float:
        return max(counts @ abs(np.interp(r, s.x, s.y, right=0)) for s in splines.values())

    angular = greatest_sum(inner.radial) ** 2 * max(abs(g.y).max() for g in inner.angles.values())
    most, ends = max(greatest_sum(inner.densities) + angular / 2, 1e-6), []
    for side in (-1, 1):
        rho = side * most * np.geomspace(1, 1e-6, 300)
        slope = (energy(1.0001 * rho) - energy(rho)) / (0.0001 * rho)
        if not np.isfinite(slope).all():
            raise InputError(
                f"the {title} is not finite at the density {rho[~np.isfinite(slope)][-1]:.3g}"
            )
        is_straight = abs(slope - slope[0]) <= 1e-5 * abs(slope).max()
        ends.append(rho[np.logical_and.accumulate(is_straight)][-1])
    return Spline.of(energy, ends[0], ends[1], _DENSITY_POINTS)


def _of_density(density: AngularDensity, potential: Potential) -> Meam:
    values, start = potential.values, inner_distance(potential)

    def of_distance(function: Function) -> Spline:
        assert function.cutoff is not None
        return Spline.of(
            partial(curve, function, values), start, function.cutoff.reach, 5 * _POINTS
        )

    inner = Meam(
        {},
        {symbol: of_distance(psi) for symbol, psi in density.densities.items()},
        {symbol: of_distance(f) for symbol, f in density.radial.items()},
        {
            ends: Spline.of(partial(curve, g, values), -1, 1, 5 * _POINTS)
            for ends, g in density.angles.items()
        },
    )
    first, *others = inner.angles.values()
    alike = len(density.radial) == len(potential.species) and all(
        np.array_equal(first.y, g.y) for g in others
    )
    if len(potential.species) > _MOST_UNLIKE and not alike:
        raise InputError(
            "with three elements or more, LAMMPS's meam/spline mixes up the angular factors of "
            f"the {density.energy.title}, unless they are all the same"
        )
    energy = partial(curve, density.energy, values)
    embedding = _embedding(energy, inner, potential, density.energy.title)
    return inner._replace(embeddings={density.energy.labels[0]: embedding})


def _of_expansion(expansion: Expansion, k: int, potential: Potential) -> Meam:
    def by_element(weight_tnk: Floats) -> dict[str, Spline]:
        return {
            symbol: Spline.of(
                lambda r, t=t: expansion.radial(t, r) @ weight_tnk[t, :, k],  # type: ignore[misc]
                inner_distance(potential),
                expansion.cutoff,
                _POINTS,
            )
            for t, symbol in enumerate(expansion.elements)
        }

    angle = Spline.of(
        lambda cos: np.asarray(legval(cos, expansion.g_lk[:, k])), -1, 1, _ANGLE_POINTS
    )
    angles = dict.fromkeys(combinations_with_replacement(expansion.elements, 2), angle)
    # Beyond 300, the slope of √(1 + χ²) is 1 to five digits.
    bias, amplitude = expansion.bias_k[k], expansion.amplitude_k[k]
    energy = Spline.of(
        lambda rho: amplitude * np.hypot(1, rho + bias), -300 - bias, 300 - bias, _DENSITY_POINTS
    )
    splines = by_element(expansion.v_tnk), by_element(expansion.w_tnk), angles
    return Meam({expansion.centre: energy}, *splines)


def meam_files(
    densities: Sequence[AngularDensity], expansions: Sequence[Expansion], potential: Potential
) -> Iterator[Meam]:
    """Yield as few files as hold the angular embeddings."""
    files: list[Meam] = []
    for new in (_of_density(density, potential) for density in densities):
        for old in files:
            if old.embeddings.keys().isdisjoint(new.embeddings) and old.shares_the_density_of(new):
                old.embeddings.update(new.embeddings)
                break
        else:
            files.append(new)
    yield from files
    for expansion in expansions:
        yield from (_of_expansion(expansion, k, potential) for k in range(len(expansion.bias_k)))
