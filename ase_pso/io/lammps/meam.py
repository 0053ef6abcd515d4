"""The files of LAMMPS's ``meam/spline``, in the old format for one element and in the new.

A fit can scale the tables: pairs by A, embeddings by B, densities by C and angular factors by G.
"""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, located
from ase_pso.io.lammps.labels import Species, chosen_labels, near
from ase_pso.io.text import count_of, number, worded_lines
from ase_pso.models.naming import suffix
from ase_pso.potential.formulas.tables import Table
from ase_pso.potential.model import Model
from ase_pso.potential.terms import AngularEmbedding, Cutoff, Pair, Term

_INTERVALS = 20_000
Lines = Iterator[tuple[int, list[str]]]


class _Spline(NamedTuple):
    """A cubic spline that goes straight on beyond its first and last knot."""

    start: float
    end: float
    cubic: Callable[..., Floats]

    def table(self, start: float, end: float) -> Table:
        """Return it from ``start`` on, with some points beyond ``end`` for the slopes there."""
        step = (end - start) / _INTERVALS
        x = start + step * np.arange(_INTERVALS + 4)
        inside = x.clip(self.start, self.end)
        return Table(
            step, tuple((self.cubic(inside) + self.cubic(inside, 1) * (x - inside)).tolist())
        )


def _numbers(lines: Lines, count: int, what: str) -> list[float]:
    line, words = next(lines, (0, []))
    if not line:
        raise InputError(f"the file is cut off where {what} should be")
    with located(f"line {line}"):
        if len(words) < count:
            raise InputError(f"expected {what}")
        values = list(map(number, words[:count]))
        if not np.isfinite(values).all():
            raise InputError(f"{what} must be finite")
    return values


def _spline(lines: Lines, is_new: bool) -> _Spline:
    from scipy.interpolate import CubicSpline

    line, words = next(lines, (0, [])) if is_new else (0, ["spline3eq"])
    if words and words != ["spline3eq"]:
        raise InputError(f"line {line}: expected spline3eq")
    line, words = next(lines, (0, []))
    if not words:
        raise InputError("the file is cut off where a spline should begin")
    with located(f"line {line}"):
        if (count := count_of(words[0], "a number of knots")) < 2:
            raise InputError("a spline needs two knots or more")
    slopes = _numbers(lines, 2, "the slopes at both ends of a spline")
    if not is_new:
        next(lines, None)  # flags that LAMMPS does not use
    x, y, _ = np.array([_numbers(lines, 3, "a knot's x, y and y″") for _ in range(count)]).T
    if not x[-1] > x[0] or abs(x - np.linspace(x[0], x[-1], count)).max() > 1e-8:
        raise InputError(f"line {line}: the knots of this spline must rise in equal steps")
    return _Spline(x[0], x[-1], CubicSpline(x, y, bc_type=[(1, slope) for slope in slopes]))


def read_meam_spline(text: str, species: Species) -> Model:
    """Read the file. The old format does not name its element, so ``species`` must."""
    body = text.partition("\n")[2]
    lines: Lines = ((line + 1, words) for line, words in worded_lines(body, "#"))
    if not body.strip():
        raise InputError("the file has no splines")
    if is_new := body.lstrip().startswith("meam/spline"):
        line, (_, *words) = next(lines)
        with located(f"line {line}"):
            if not words or count_of(words[0], "a number of elements") != len(words) - 1:
                raise InputError("the number of elements is not that of their names")
        offered = words[1:]
    elif not species or len(offered := list(species)) != 1:
        raise InputError("this old format is for one element, and does not say which: add @Si")
    groups = list(combinations_with_replacement(offered, 2))
    pairs = {group: _spline(lines, is_new) for group in groups}
    densities, embeddings, radial = ({s: _spline(lines, is_new) for s in offered} for _ in range(3))
    angles = {group: _spline(lines, is_new) for group in groups}
    for line, _ in lines:
        raise InputError(f"line {line}: more follows the last spline; is this meam/sw/spline?")
    radius = max(s.end for splines in (pairs, densities, radial) for s in splines.values())
    labels, cutoff = chosen_labels(offered, species), Cutoff(radius, "truncate")
    symbols, scales = list(labels), []
    terms: list[Term] = []
    angle_formulas, angle_tables = {}, {}
    for pair in combinations_with_replacement(symbols, 2):
        group = tuple(sorted((labels[symbol] for symbol in pair), key=offered.index))
        e, key = suffix(symbols, *pair), "-".join(pair)
        scales += [near(f"A{e}", 1.0), near(f"G{e}", 1.0)]
        terms.append(Pair(pair, f"A{e}*table(r)", cutoff, pairs[group].table(0, radius)))  # type: ignore[index]
        angle_formulas[key] = f"G{e}*table(cos_theta + 1.01)"
        angle_tables[key] = angles[group].table(-1.01, 1)  # type: ignore[index]
    for symbol, label in labels.items():
        e, embedding = suffix(symbols, symbol), embeddings[label]
        margin = 0.001 * (embedding.end - embedding.start)  # where it is straight already
        start = embedding.start - margin
        scales += [near(f"B{e}", 1.0), near(f"C{e}", 1.0), near(f"rho0{e}", start, fixed=True)]
        terms.append(
            AngularEmbedding(
                symbol,
                f"B{e}*table(rho - rho0{e})",
                {other: f"C{suffix(symbols, other)}*table(r)" for other in symbols},
                dict.fromkeys(symbols, "table(r)"),
                angle_formulas,
                cutoff,
                embedding.table(start, embedding.end + margin),
                {other: densities[name].table(0, radius) for other, name in labels.items()},
                {other: radial[name].table(0, radius) for other, name in labels.items()},
                angle_tables,
            )
        )
    return Model(terms, scales, name="meam-spline")
