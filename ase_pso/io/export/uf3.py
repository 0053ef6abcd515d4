"""The file of LAMMPS's ``uf3``, in which a three-body term is a spline of three distances."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import DataWarning, InputError
from ase_pso.io.export.tabulating import closest_approach
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms.expansion import Expansion
from ase_pso.potential.terms.function import Function

# The most by which the forces of LAMMPS may differ, in eV/Å.
FORCE_TOLERANCE = 2e-3
_LONGEST_LINE = 1020  # LAMMPS reads no longer one from this file
# The most knots for r₁ or r₂, and for r₃. More knots leave the numbers of a line fewer digits, so
# these are tried in turn until rounding no longer rules the error.
_MOST_KNOTS = (120, 140), (100, 110), (80, 90)
_SLOPE_ERROR = 3e-6  # eV/Å that a triplet should be off at most; some thousand add to a force
_SUPPORT = slice(None, -4), slice(4, None)  # the first and the last knot of each B-spline


class Triplet(NamedTuple):
    """A three-body energy of r₁, r₂ and cos θ, with the elements of its centre and neighbours."""

    labels: tuple[str, ...]
    cutoff: float
    energy: Callable[[Floats, Floats, Floats], Floats]


def triplets_of(
    functions: Sequence[Function], expansions: Sequence[Expansion], potential: Potential
) -> Iterator[Triplet]:
    def of_formula(function: Function, r1: Floats, r2: Floats, cos: Floats) -> Floats:
        formula, constants = function.with_end()
        return formula({**potential.values, **constants, "r1": r1, "r2": r2, "cos_theta": cos})

    for function in functions:
        assert function.cutoff is not None
        yield Triplet(function.labels, function.cutoff.reach, partial(of_formula, function))
    for one in expansions:
        for (t, j), (u, k) in combinations_with_replacement(enumerate(one.elements), 2):
            yield Triplet((one.centre, j, k), one.cutoff, partial(one.triplet_energy, t, u))


def _energy(triplets: Sequence[Triplet], first: str, r1: Floats, r2: Floats, cos: Floats) -> Floats:
    """Return the sum of the terms, where the neighbour at r₁ is of the element ``first``."""
    total = np.zeros(cos.shape)
    for labels, cutoff, energy in triplets:
        arms = (r1, r2) if labels[1] == first else (r2, r1)
        inside = np.minimum(arms[0], cutoff - 1e-9), np.minimum(arms[1], cutoff - 1e-9)
        total += np.where(np.maximum(r1, r2) <= cutoff, energy(*inside, cos), 0.0)
    return total


def _of_distances(energy: Callable[..., Floats], r1: Floats, r2: Floats, r3: Floats) -> Floats:
    """Return the energy, continued smoothly to the distances that make no triangle."""
    cos = (r1**2 + r2**2 - r3**2) / (2 * r1 * r2)
    values, side, spacing = energy(r1, r2, cos.clip(-1, 1)), np.sign(cos), 0.02
    # A quartic through the last five points, whose argument levels off well beyond them.
    excess = (abs(cos) - 1).clip(0)
    x = excess / (1 + (excess / 0.4) ** 4) ** 0.25 / spacing
    beyond = np.zeros(cos.shape)
    for k in range(5):
        weight = np.prod([(x + m) / (m - k) for m in range(5) if m != k], axis=0)
        ends = [energy(r1, r2, np.full(cos[..., :1].shape, s * (1 - k * spacing))) for s in (1, -1)]
        beyond += weight * np.where(side > 0, *ends)
    return np.where(excess > 0, beyond, values)


def _triangles(shortest: Sequence[float], cutoff: float) -> Floats:
    """Return the sides of random triangles. Short sides are favoured, for bonds are short."""
    rng, count = np.random.default_rng(0), 12_000
    ends = [np.log([min(r, cutoff / 2), cutoff - 1e-4]) for r in shortest[:2]]
    r1, r2 = (np.exp(rng.uniform(low, high, count)) for low, high in ends)
    r3 = np.sqrt(r1**2 + r2**2 - 2 * r1 * r2 * rng.uniform(-0.9999, 0.9999, count))
    return np.column_stack([r1, r2, r3])[r3 > min(shortest[2], cutoff)]


def _points(
    energy: Callable[..., Floats], side_p3: Floats, axes: Sequence[int], end: float, most: int
) -> Floats:
    """Return the distances to interpolate at, closest where the fourth derivative is largest."""
    h = 0.01
    side_p3 = side_p3[side_p3[:, :2].max(axis=1) < side_p3[:, :2].max() - 2 * h]
    edges = np.linspace(side_p3[:, axes].min(), end, 25)
    square_k = np.zeros(len(edges) - 1)
    for axis in axes:
        moved = (side_p3 + k * h * np.eye(3)[axis] for k in range(-2, 3))
        fourth_p = np.diff([_of_distances(energy, *r.T[..., None])[:, 0] for r in moved], 4, axis=0)
        square_k += np.histogram(side_p3[:, axis], edges, weights=(fourth_p[0] / h**4) ** 2)[0]
    # A cubic's slope is off by about h³·f⁗/180. The sum of the squares is least for this density.
    square_k = np.nan_to_num(square_k / len(side_p3) / 180**2) + 1e-30
    square_k = np.maximum(square_k, np.convolve(square_k, [0.3, 0.4, 0.3], "same"))
    density_k = square_k ** (1 / 7)
    density_k *= (np.sum(square_k / density_k**6) / _SLOPE_ERROR**2) ** (1 / 6)
    # Atoms may come nearer than these triangles, though seldom.
    edges = np.insert(edges, 0, [0.0, 0.7 * edges[0]])
    density_k = np.insert(density_k, 0, [0.0, 0.6 * density_k[:3].max()]).clip(3)
    count_k = np.append(0, np.cumsum(density_k * np.diff(edges)))
    points = np.interp(
        np.linspace(0, count_k[-1], int(np.clip(count_k[-1], 16, most - 6))), count_k, edges
    )
    # The last interval of a spline is the least accurate, so it is made short.
    last = points[-1] - points[-2]
    return np.append(
        np.append(points[:-1].clip(0.1 * points[1]), end - np.array([0.5, 0.2]) * last).round(3),
        end,
    )


def _shortest(whole: int, decimals: int) -> str:
    """Write whole × 10⁻ᵈᵉᶜⁱᵐᵃˡˢ as 12e-7 or as .123456, whichever takes fewer characters."""
    sign, digits = "-" * (whole < 0), str(abs(whole))
    if len(digits) + 2 < decimals:
        return f"{whole}e-{decimals}"
    point = len(digits := digits.zfill(decimals)) - decimals
    return f"{sign}{digits[:point]}.{digits[point:].rstrip('0')}"


def _row(values: Floats) -> str:
    """Write numbers with as many decimals as a line has room for."""
    for decimals in range(9, -1, -1):
        whole = np.rint(values * 10.0**decimals).astype(np.int64).tolist()
        line = " ".join(_shortest(n, decimals) if n else "0" for n in whole)
        if len(line) <= _LONGEST_LINE:
            return line
    raise InputError("a three-body term is too large at short distances for LAMMPS's uf3")


class _Block(NamedTuple):
    """A spline as it is written, and its errors in slope, with and without rounding."""

    lines: list[str]
    errors: Floats
    unrounded_errors: Floats


def _block(triplets: Sequence[Triplet], labels: tuple[str, ...], potential: Potential) -> list[str]:
    (i, j, k), cutoff = labels, max(triplet.cutoff for triplet in triplets)
    shortest = [closest_approach(potential, *pair) for pair in ((i, j), (i, k), (j, k))]
    energy, side_p3 = partial(_energy, triplets, j), _triangles(shortest, cutoff)
    title, blocks = f"{j}–{i}–{k}", list[_Block]()
    for most in _MOST_KNOTS:
        blocks.append(block := _spline(energy, side_p3, cutoff, most, title))
        if block.errors.mean() < max(1.3 * block.unrounded_errors.mean(), _SLOPE_ERROR):
            break
    best = min(blocks, key=lambda block: float(block.errors.mean()))
    if (worst := np.quantile(best.errors, 0.9995)) > FORCE_TOLERANCE:
        warnings.warn(
            f"a spline follows the forces of the {title} angle only to {worst:.1g} eV/Å; "
            "see with --check whether that matters",
            DataWarning,
            stacklevel=2,
        )
    return best.lines


def _spline(
    energy: Callable[..., Floats], side_p3: Floats, cutoff: float, most: tuple[int, int], title: str
) -> _Block:
    from scipy.interpolate import NdBSpline, make_interp_spline

    arm = _points(energy, side_p3, (0, 1), cutoff, most[0])
    far = _points(energy, side_p3, (2,), 2 * cutoff, most[1])
    # LAMMPS makes room for the knots of all three distances by the number of the last.
    while len(far) < len(arm):
        widest = np.diff(far).argmax()
        far = np.insert(far, widest + 1, far[widest : widest + 2].mean().round(3))
    coefficients = _of_distances(energy, *np.ix_(arm, arm, far))
    if not np.isfinite(coefficients).all():
        raise InputError(f"the {title} angle is not finite at some distances and angles")
    knots = []
    for x in (arm, arm, far):  # each axis in turn comes first, and is then moved to the end
        spline = make_interp_spline(x, coefficients)
        coefficients = np.moveaxis(spline.c, 0, -1)
        knots.append(spline.t)
    # The coefficients whose splines cover no triangle are never used.
    (low1, low2, low3), (high1, high2, high3) = (np.ix_(*(t[s] for t in knots)) for s in _SUPPORT)
    coefficients *= (low3 < high1 + high2) & (low1 < high2 + high3) & (low2 < high1 + high3)
    rows = [_row(row) for row in coefficients.reshape(-1, len(far))]
    written = np.array([row.split() for row in rows], dtype=float).reshape(coefficients.shape)
    errors, unrounded_errors = (
        _slope_errors(NdBSpline(tuple(knots), c, 3), energy, side_p3)
        for c in (written, coefficients)
    )
    for t in knots:  # LAMMPS finds no interval for a distance that is on the last knot
        t[-4:] += 1e-9
    lines = [
        f"{2 * cutoff!r} {cutoff!r} {cutoff!r} {' '.join(str(len(t)) for t in knots[::-1])}",
        *(" ".join(f"{x:.12g}" for x in t) for t in knots[::-1]),
        " ".join(map(str, coefficients.shape)),
        *rows,
    ]
    return _Block(lines, errors, unrounded_errors)


def _slope_errors(
    spline: Callable[..., Floats], energy: Callable[..., Floats], r_p3: Floats
) -> Floats:
    """Return how far the spline's slopes are from the term's, at these triangles."""
    h = 1e-5

    def error(r_p3: Floats) -> Floats:
        r1, r2, r3 = r_p3.T
        return spline(r_p3) - energy(r1, r2, (r1**2 + r2**2 - r3**2) / (2 * r1 * r2))

    changes = [error(r_p3 + step) - error(r_p3 - step) for step in h * np.eye(3)]
    return np.asarray(np.abs(changes) / (2 * h))


def uf3_text(triplets: Sequence[Triplet], potential: Potential, header: str) -> str:
    """Return the file. Its pair blocks are zero, and so are those of elements without a term."""
    symbols, cutoff, lines = potential.species, max(t.cutoff for t in triplets), list[str]()

    def add(kind: str, labels: Sequence[str], body: Sequence[str]) -> None:
        lines.extend([f"#UF3 POT {header[2:]}", f"{kind} {' '.join(labels)} 0 3 nk", *body, "#"])

    def one_interval(end: float) -> str:
        return " ".join(["0"] * 4 + [repr(end + 1e-9)] * 4)

    for pair in combinations_with_replacement(symbols, 2):
        add("2B", pair, [f"{cutoff!r} 8", one_interval(cutoff), "4", "0 0 0 0"])
    for i, (j, k) in product(symbols, combinations_with_replacement(symbols, 2)):
        chosen = [t for t in triplets if t.labels in ((i, j, k), (i, k, j))]
        nothing = [
            "0.2 0.1 0.1 8 8 8",
            *map(one_interval, (0.2, 0.1, 0.1)),
            "4 4 4",
            *["0 0 0 0"] * 16,
        ]
        add("3B", (i, j, k), _block(chosen, (i, j, k), potential) if chosen else nothing)
    return "\n".join(lines) + "\n"
