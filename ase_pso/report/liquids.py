"""The tables and plots of a refinement against the structure and pressure of a liquid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ase_pso.md.samples import Estimate
from ase_pso.md.state import State
from ase_pso.potential.potential import Potential
from ase_pso.refinement.optimizer import EnsembleRefinement
from ase_pso.report.figures import COLOURS, png
from ase_pso.report.tables import aligned, title_of

_CURVES = (("before", COLOURS[1], "--"), ("after", COLOURS[0], "-"))


def _shown(estimate: Estimate | None) -> str:
    if estimate is None:
        return ""
    if not estimate.error > 0:
        return f"{estimate.value:g}"
    digits = max(0, 1 - int(np.floor(np.log10(estimate.error))))
    return f"{estimate.value:.{digits}f} ± {estimate.error:.{digits}f}"


def refinement_tables(refinement: EnsembleRefinement, start: Potential) -> list[str]:
    """Return the parameters and the errors as Tables II and III of Dubois et al. have them."""
    values = refinement.potential.values
    parameters = [
        (name, f"{start.values[name]:.7g}", f"{values[name]:.7g}", start.parameters[name].unit)
        for name in refinement.names
    ]
    titles = ("Merit", "RDF error", "Pressure error")
    merits = zip(titles, refinement.errors(before=True), refinement.errors(), strict=True)
    errors = [
        (title, f"{before:.2f}", f"{after:.2f}")
        for title, before, after in merits
        if before or after
    ]
    results = (refinement.states, refinement.results(before=True), refinement.results())
    pressures = [
        (state.name, _shown(state.pressure), _shown(before[1]), _shown(after[1]))
        for state, before, after in zip(*results, strict=True)
    ]
    heats = [
        (state.name, f"{state.heat_of_vaporisation:g}", _shown(before), _shown(after))
        for state, before, after in zip(
            refinement.states, *map(refinement.heats_of_vaporisation, (True, False)), strict=True
        )
        if state.heat_of_vaporisation is not None
    ]
    heading = ("Heat of vaporisation (eV)", "target", "initial", "optimized")
    return [
        aligned([("Parameter", "initial", "optimized", ""), *parameters], right=[1, 2]),
        aligned([("%", "initial", "optimized"), *errors], right=[1, 2]),
        aligned(
            [("Pressure (GPa)", "target", "initial", "optimized"), *pressures], right=[1, 2, 3]
        ),
        *([aligned([heading, *heats], right=[1, 2, 3])] if heats else []),
    ]


def density_table(states: Sequence[State], densities: Sequence[Estimate]) -> str:
    """Return the densities that runs at constant pressure gave, beside their targets."""
    rows = [
        (state.name, f"{state.density:g}", _shown(found), f"{found.value / state.density - 1:+.1%}")
        for state, found in zip(states, densities, strict=True)
    ]
    return aligned([("Density (g/cm³)", "target", "at constant pressure", ""), *rows], [1, 2, 3])


def rdf_csv(refinement: EnsembleRefinement) -> str:
    lines = ["state,pair,r,target,before,after,error of after"]
    results = (refinement.states, refinement.results(before=True), refinement.results())
    for k, (state, before, after) in enumerate(zip(*results, strict=True), start=1):
        for pair, (g, error) in after[0].items():
            target = state.rdf[pair].value if pair in state.rdf else np.full(len(g), np.nan)
            for row in zip(state.r, target, before[0][pair].value, g, error, strict=True):
                lines.append(f"{k},{pair}," + ",".join(f"{x:.6g}".replace("nan", "") for x in row))
    return "\n".join(lines) + "\n"


def refinement_plot(refinement: EnsembleRefinement) -> bytes:
    """Draw a row of g(r) for each state point, and below them the pressures and the merit."""
    states, potential = refinement.states, refinement.potential
    results = (refinement.results(before=True), refinement.results())
    columns = max(len(result[0]) for result in results[0])
    across = len(states) if columns == 1 and len(states) <= 3 else columns
    rows = len(states) * columns // across
    figure = Figure(figsize=(max(3.9 * across, 9), 2.7 * rows + 3.4), layout="constrained")
    figure.suptitle(f"Refinement of {title_of(potential)}", parse_math=False)
    grid = figure.add_gridspec(2, height_ratios=[2.7 * rows, 3.1])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    panels = top.subplots(rows, across, squeeze=False).reshape(len(states), columns)
    for k, state in enumerate(states):
        shown = state.r >= state.shortest(potential.terms)
        for axis, pair in zip(panels[k], results[0][k][0], strict=False):
            if pair in state.rdf:
                axis.plot(state.r[shown], state.rdf[pair].value[shown], "k.", ms=3, label="target")
            for by_state, (label, colour, style) in zip(results, _CURVES, strict=True):
                g = by_state[k][0][pair].value
                axis.plot(state.r[shown], g[shown], style, c=colour, label=label)
            axis.set(xlabel="r (Å)", ylabel=f"g(r) of {pair.replace('-', '–')}", ylim=(0, None))
            axis.set_title(state.name, size=10, parse_math=False)
        for axis in panels[k, len(results[0][k][0]) :]:
            axis.set_axis_off()
    panels[0, 0].legend(frameon=False)
    left, right = bottom.subplots(1, 2)
    _draw_pressures(left, refinement)
    _draw_merit(right, refinement.history)
    return png(figure)


def _draw_pressures(axis: Any, refinement: EnsembleRefinement) -> None:
    states = refinement.states
    sets = [([state.pressure for state in states], "target", "k", "o")]
    for (label, colour, _), before, marker in zip(_CURVES, (True, False), "s^", strict=True):
        sets.append(([result[1] for result in refinement.results(before)], label, colour, marker))
    for pressures, label, colour, marker in sets:
        for temperature in sorted({state.temperature_K for state in states}):  # isotherms
            points = sorted(
                (state.density, *pressure)
                for state, pressure in zip(states, pressures, strict=True)
                if pressure is not None and state.temperature_K == temperature
            )
            if points:
                style = {"color": colour, "marker": marker, "mfc": "none", "lw": 0.8}
                axis.errorbar(*zip(*points, strict=True), label=label, **style)
                label = ""
    axis.set(xlabel="Density (g/cm³)", ylabel="Pressure (GPa)")
    axis.legend(frameon=False)


def _draw_merit(axis: Any, history: list[dict[str, Any]]) -> None:
    for outcomes, style in ((("sampled", "accepted"), "o-"), (("rejected",), "x")):
        points = [(row["step"], row["merit"]) for row in history if row["outcome"] in outcomes]
        if points:
            colour = COLOURS[style == "x"]
            axis.plot(*zip(*points, strict=True), style, c=colour, ms=4, label=outcomes[-1])
    axis.set(xlabel="Step", ylabel="Merit less its noise (%)", ylim=(0, None))
    axis.xaxis.get_major_locator().set_params(integer=True)
    axis.legend(frameon=False)
