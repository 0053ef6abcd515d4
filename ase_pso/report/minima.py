"""The table and the picture of the minima that a basin-hopping search has found."""

from typing import Any

import numpy as np
from ase import Atoms, units
from ase.data import covalent_radii, vdw_radii
from ase.data.colors import jmol_colors
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Patch, Polygon
from scipy.spatial.transform import Rotation

from ase_pso.arrays import Floats
from ase_pso.hopping.summary import highest_temperature
from ase_pso.hopping.thermodynamics import Thermodynamics
from ase_pso.io.text import counted
from ase_pso.report.plots import COLOURS, png


def minima_plot(thermodynamics: Thermodynamics, temperature_K: float, title: str) -> bytes:
    """Draw the leading minima, with their occupation and the heat capacity against temperature."""
    grid = np.linspace(0, highest_temperature(thermodynamics, temperature_K), 301)
    occupations = thermodynamics.occupations(grid)
    # The best three here, then those that matter most at any temperature.
    importance = occupations.max(axis=0)
    importance[:3] = 2.0
    shown = np.sort(np.argsort(-importance, kind="stable")[: len(COLOURS)])

    figure = Figure(figsize=(11, 6.6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    rows = figure.add_gridspec(2, height_ratios=[2, 3])
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    left, right = bottom.subplots(1, 2)
    first = thermodynamics.minima[0]
    panels = top.subplots(1, len(shown), squeeze=False, sharex=True, sharey=True)[0]
    for k, axis, colour in zip(shown, panels, COLOURS, strict=False):
        minimum = thermodynamics.minima[k]
        name, excess = f"{k}: {minimum.point_group}", minimum.free_energy - first.free_energy
        _draw(axis, minimum.atoms)
        axis.set_title(f"{name}\nF − F₀ = {excess:.3g} eV", color=colour, size=10, parse_math=False)
        left.plot(grid, occupations[:, k], color=colour, label=name)
    if len(shown) < len(importance):
        rest = 1 - occupations[:, shown].sum(axis=1)
        left.plot(
            grid, rest, "--", color="0.5", label=counted(len(importance) - len(shown), "other")
        )
    left.set(ylabel="Occupation", ylim=(-0.02, 1.02))
    left.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    right.plot(grid, thermodynamics.heat_capacity(grid) / units.kB, color="0.2")
    right.set(ylabel="Heat capacity ($k_B$)")
    right.ticklabel_format(useOffset=False)
    for axis in (left, right):
        axis.axvline(temperature_K, color="0.4", linewidth=0.8, linestyle=":", zorder=0)
        axis.set(xlabel="Temperature (K)", xlim=(0, grid[-1]))
    return png(figure)


def _view(x_n3: Floats) -> Floats:
    """Look along the thinnest direction, tilted so that atoms do not hide each other."""
    x_n3 = x_n3 - x_n3.mean(axis=0)
    axes = np.linalg.eigh(x_n3.T @ x_n3)[1][:, ::-1]
    return np.asarray(x_n3 @ axes @ Rotation.from_euler("xy", [24, 13], degrees=True).as_matrix())


def _draw(axis: Any, atoms: Atoms) -> None:
    """Paint balls and sticks from the back to the front; a hydrogen bond is a thin stick."""
    x_n3, numbers = _view(atoms.positions), atoms.numbers
    distance = atoms.get_all_distances() + np.diag(np.full(len(atoms), np.inf))
    radius_n = covalent_radii[numbers]
    if len(atoms) > 1:  # a potential in reduced units, or a noble gas, has other lengths
        radius_n = radius_n * np.median((distance / (radius_n[:, None] + radius_n)).min(axis=1))
    bonded = distance < 1.2 * (radius_n[:, None] + radius_n)
    reach_n, hydrogen = vdw_radii[np.minimum(numbers, len(vdw_radii) - 1)], numbers == 1
    bridged = (hydrogen[:, None] != hydrogen) & (distance < 0.92 * (reach_n[:, None] + reach_n))
    ball_n = (0.75 if len(atoms) > 20 and not hydrogen.any() else 0.55) * radius_n + 0.08 * hydrogen
    back, depth = x_n3[:, 2].min(), np.ptp(x_n3[:, 2]) + 1e-9
    patches: list[tuple[float, Patch]] = []
    for x, ball, number in zip(x_n3, ball_n, numbers, strict=True):
        base_colour = jmol_colors[min(number, len(jmol_colors) - 1)]
        base_colour = base_colour + max(0, 0.55 - base_colour.mean()) * (
            1 - base_colour
        )  # a dark one would hide the outlines
        colour = (0.6 + 0.4 * (x[2] - back) / depth) * base_colour
        patches.append((x[2], Circle(x[:2], ball, facecolor=colour, edgecolor="k", lw=0.5)))
    for i, j in np.argwhere(np.triu(bonded | bridged)):
        along = (x_n3[j] - x_n3[i]) / distance[i, j]
        ends = np.array([x_n3[i] + ball_n[i] * along, x_n3[j] - ball_n[j] * along])
        style = {"color": "0.3", "lw": 1.5} if bonded[i, j] else {"color": "0.6", "lw": 0.8}
        patches.append((ends[:, 2].mean(), Polygon(ends[:, :2], closed=False, **style)))
    patches.sort(key=lambda entry: entry[0])
    axis.add_collection(PatchCollection([patch for _, patch in patches], match_original=True))
    axis.autoscale_view()
    axis.set_aspect("equal")
    axis.set_axis_off()
