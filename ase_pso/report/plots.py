"""Plots of a fit, as PNG bytes."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms.function import Function
from ase_pso.properties.results import Curve
from ase_pso.references.comparison import Comparison
from ase_pso.references.coverage import bond_angles, coverage, curve
from ase_pso.references.frames import TARGETS, Reference
from ase_pso.report.figures import COLOURS, drawn, panels, png
from ase_pso.report.tables import title_of
from ase_pso.runtime.progress import activity
from ase_pso.units import GPA

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 20_000


def _legend(axis: Any, **options: Any) -> None:
    for text in axis.legend(frameon=False, **options).get_texts():
        text.set_parse_math(False)  # a user's name may hold a dollar sign


class _Points(NamedTuple):
    """The reference and fitted values of one set, and its place among the sets."""

    number: int
    legend: str
    x: Floats
    y: Floats


def parity_plot(potential: Potential, sets: Mapping[str, Comparison]) -> bytes:
    """Draw fitted against reference values, with one panel for each kind of data."""
    labels = {
        "energy": "energy (eV/atom)" if potential.offsets else "energy (eV)",
        "forces": "force component (eV/Å)",
        "stress": "stress component (GPa)",
    }
    points: dict[str, list[_Points]] = {}
    for name in TARGETS:
        for k, (label, comparison) in enumerate(sets.items()):
            if name in comparison.values:
                per_atom = comparison.sizes if potential.offsets else 1.0
                divisor = {"energy": per_atom, "forces": 1.0, "stress": GPA}[name]
                x, y = comparison.values[name] / divisor
                legend = f" {label:.40}, RMSE {np.sqrt(np.mean((y - x) ** 2)):.3g}"
                # Thinning keeps the worst points, which are the ones worth seeing.
                order = np.argsort(-abs(y - x))
                shown = np.union1d(order[:500], order[:: math.ceil(len(x) / _MOST_POINTS)])
                entry = _Points(k, legend, x[shown], y[shown])
                points.setdefault(labels[name], []).append(entry)
    return drawn(_parity, title_of(potential), points)


def _parity(title: str, points: Mapping[str, Sequence[_Points]]) -> "Figure":
    figure, axes = panels(len(points), title, height=4.2)
    for (label, sets), axis in zip(points.items(), axes, strict=True):
        for k, legend, x, y in sets:
            style = {"markersize": 4 if len(x) < 2000 else 1.5, "alpha": 0.6, "mew": 0}
            colour = COLOURS[k % len(COLOURS)]
            axis.plot(x, y, "o^sDv"[k % 5], color=colour, label=legend, **style)
        ends = (*axis.get_xlim(), *axis.get_ylim())
        limits = (min(ends), max(ends))
        axis.plot(limits, limits, color="0.4", linewidth=0.8, zorder=0)
        axis.set(xlim=limits, ylim=limits, aspect="equal")
        axis.set(xlabel=f"Reference {label}", ylabel=f"Fitted {label}")
        if label.startswith("energy"):  # whose numbers are long
            axis.locator_params(nbins=4)
        _legend(axis, loc="upper left")
    return figure


class _Sampled(NamedTuple):
    """A function with those that are added to it, and the arguments and angles of the data."""

    function: Function
    summands: list[Function]
    sample: Floats
    angles: Floats


@activity("drawing the functions")
def functions_plot(potential: Potential, references: Sequence[Reference]) -> bytes:
    """Draw each fitted function, and shade the arguments that the data never had."""
    by_curve: dict[Any, list[tuple[Function, Floats]]] = {}
    for k, entry in enumerate(coverage(potential, references)):
        # The pair terms between two species make one curve.
        is_pair = entry[0].is_energy and entry[0].variables == ("r",)
        by_curve.setdefault(frozenset(entry[0].labels) if is_pair else k, []).append(entry)
    title = f"{title_of(potential)}\n(bars: what the data sampled; grey: what they never had)"
    curves = []
    for entries in by_curve.values():
        function, sample = max(entries, key=lambda e: e[0].cutoff.reach if e[0].cutoff else np.inf)
        has_angles = function.sees_an_angle and function.variables != ("cos_theta",)
        angles = bond_angles(potential, references, function) if has_angles else np.zeros(0)
        curves.append(_Sampled(function, [summand for summand, _ in entries], sample, angles))
    return drawn(_functions, title, potential.values, curves)


def _functions(title: str, values: Mapping[str, float], curves: Sequence[_Sampled]) -> "Figure":
    figure, axes = panels(len(curves), title)
    for (function, summands, sample, angles), axis in zip(curves, axes, strict=True):
        if function.variables == ("cos_theta",):
            degrees = np.linspace(0, 180, 181)
            axis.plot(
                degrees,
                curve(function, values, np.cos(np.radians(degrees))),
                color=COLOURS[0],
            )
            _draw_sample(axis, sample, 0, 180)
            axis.set(xlim=(0, 180), title=function.title, xlabel="Angle (°)", ylabel="Factor g")
        elif function.sees_an_angle:
            _draw_angle(axis, function, values, 1.1 * sample.min())
            if len(angles):
                _draw_sample(axis, angles, *axis.get_xlim())
        else:
            _draw_sum(axis, summands, function, values, sample)
    return figure


def _draw_sum(
    axis: Any,
    summands: list[Function],
    longest: Function,
    values: Mapping[str, float],
    sample: Floats,
) -> None:
    least, most = sample.min(), sample.max()
    if longest.neighbors:
        end = longest.cutoff.reach if longest.cutoff else min(1.05 * most, 4 * least)
        x = np.linspace(0.85 * least, max(end, 1.1 * least), 400)
    else:
        x = np.linspace(min(0.0, 1.1 * least), max(1.1 * most, 1e-12), 400)
    title = longest.title
    if len(summands) > 1:
        title = title.replace(" charges", " pair, with its charges")
    if "zeta" in longest.variables:
        values = {**values, "zeta": 0.0}
        title += " at ζ = 0"
    y = np.sum([curve(summand, values, x) for summand in summands], axis=0)
    axis.plot(x, y, color=COLOURS[0])
    axis.axhline(0, color="0.4", linewidth=0.8, zorder=0)
    _draw_sample(axis, sample, x[0], x[-1])
    inside = y[(x >= least) & np.isfinite(y)]
    if longest.neighbors and len(inside) and np.ptp(inside) > 0:
        # A wall may be a thousand times as high as the well is deep.
        low, high = min(inside.min(), 0), max(inside.max(), 0)
        if low < -0.002 * high:
            high = min(max(high, -0.5 * low), -6 * low)
        axis.set_ylim(low - 0.1 * (high - low), high + 0.25 * (high - low))
    axis.set(
        xlim=(x[0], x[-1]),
        title=title,
        xlabel="r (Å)" if longest.neighbors else "Density ρ",
        ylabel="Energy (eV)"
        if longest.is_energy
        else "Value"
        if longest.is_angular
        else "Density ψ",
    )


def _draw_sample(axis: Any, sample: Floats, left: float, right: float) -> None:
    counts, edges = np.histogram(sample, 60, (left, right))
    heights, on_floor = 0.35 * counts / max(counts.max(), 1), axis.get_xaxis_transform()
    axis.stairs(heights, edges, fill=True, color=COLOURS[4], alpha=0.35, transform=on_floor)
    for start, end in ((left, sample.min()), (sample.max(), right)):
        if end - start > 0.01 * (right - left):
            axis.axvspan(start, end, color="0.9", zorder=-1)


def _draw_angle(axis: Any, function: Function, known: Mapping[str, float], distance: float) -> None:
    degrees = np.linspace(30, 180, 151)
    values = {**known, "r2": distance, "cos_theta": np.cos(np.radians(degrees))}
    axis.plot(degrees, curve(function, values, np.full(151, distance)), color=COLOURS[0])
    axis.set(
        xlim=(30, 180),
        title=f"{function.title} at {distance:.2f} Å",
        xlabel="Angle (°)",
        ylabel="Energy (eV)" if function.is_energy else "Part of ζ",
    )


def convergence_plot(
    history: Sequence[Sequence[float]], steps: int, ends: Sequence[float] | None
) -> bytes:
    """Draw the best loss by step, and the losses at which the starts ended, if there were any."""
    return drawn(_convergence, history, steps, ends)


def _convergence(
    history: Sequence[Sequence[float]], steps: int, ends: Sequence[float] | None
) -> "Figure":
    figure, axes = panels(1 if ends is None else 2, "")
    left, right = axes[0], axes[-1]
    points = np.array([*history, [steps, history[-1][1]]] if history else np.zeros((0, 2)))
    left.step(
        points[:, 0], np.maximum(points[:, 1], 1e-30), "o-", where="post", color=COLOURS[0], ms=3
    )
    left.set(xlabel="Step", ylabel="Best loss", yscale="log")
    if ends is not None:
        finite = np.maximum(sorted(end for end in ends if np.isfinite(end)), 1e-30)
        right.plot(1 + np.arange(len(finite)), finite, "o", color=COLOURS[0], ms=4)
        right.set(xlabel="Start, from the best", ylabel="Its last loss", yscale="log")
        if len(finite):
            right.set_ylim(finite[0] / 1.5, 1.5 * finite[-1])
    for axis in axes:
        axis.xaxis.get_major_locator().set_params(integer=True)
        if (shown := axis.get_ylim())[1] < 10 * shown[0]:  # which has no powers of ten to mark
            axis.set_yscale("linear")
    return figure


def cost_plot(results: Sequence[Mapping[str, Any]]) -> bytes:
    """Draw the held-out errors of some models against the time that their forces take."""
    errors = {
        "energy_rmse": ("Energy RMSE (meV/atom)", 1000),
        "force_rmse": ("Force RMSE (eV/Å)", 1),
    }
    keys = [key for key in errors if results[0][key]]
    figure, axes = panels(len(keys), "Held-out error against cost", is_measured=True)
    for key, axis in zip(keys, axes, strict=True):
        label, factor = errors[key]
        for result, colour in zip(results, cycle(COLOURS)):
            point = result["microseconds_per_atom"], factor * result[key]
            axis.loglog(*point, "o", color=colour)
            axis.annotate(result["model"], point, (0, 6), textcoords="offset points", ha="center")
        axis.margins(0.25)
        axis.set(xlabel="Time for the forces (µs/atom)", ylabel=label)
        for ticks in (axis.xaxis, axis.yaxis):
            ticks.get_major_locator().set_params(subs=(1, 2, 5))
            ticks.set(major_formatter="{x:g}", minor_formatter="")
    return png(figure)


def curves_plot(curves: Sequence[Curve]) -> bytes:
    return drawn(_curves, curves)


def _curves(curves: Sequence[Curve]) -> "Figure":
    titles = list(dict.fromkeys(line.title for line in curves))
    figure, axes = panels(len(titles), "")
    for title, axis in zip(titles, axes, strict=True):
        lines = [line for line in curves if line.title == title]
        for line, colour in zip(lines, cycle(COLOURS)):
            first, *_ = axis.plot(line.x, line.y, line.style, color=colour, ms=4)
            first.set_label(f" {line.label:.40}")
        if lines[0].ticks:
            axis.set_xticks(*zip(*lines[0].ticks, strict=True))
            axis.set_xlim(0, lines[0].x[-1])
            axis.grid(axis="x")
        if title.endswith(("phonons", "enthalpy")):
            axis.axhline(0, color="0.4", linewidth=0.8, zorder=0)
        axis.set_title(title, size=11, parse_math=False)
        axis.set(xlabel=lines[0].x_label, ylabel=lines[0].y_label)
        if title.endswith("dimer"):  # a wall may be a million times as high as the well is deep
            x = lines[0].x
            outer = [line.y[np.isfinite(line.y) & (line.x > 0.15 * x[-1])] for line in lines]
            depth = -np.concatenate(outer).min(initial=-1e-3)
            depth = min(depth, 20.0) if depth > 1e-3 else 0.1
            depth = max(depth, 2 * np.concatenate(outer).min(initial=10.0))  # like ions
            axis.set(ylim=(-1.3 * depth, 2.5 * depth), xlim=(0, x[-1]))
            axis.axhline(0, color="0.4", linewidth=0.8, zorder=0)
        # These fill their panel, so the legend needs room above.
        if title.endswith("torsion") or (title.endswith("phonons") and len(lines) > 1):
            axis.set_ylim(top=1.25 * axis.get_ylim()[1])
        if len(lines) > 1:
            _legend(axis)
    return figure
