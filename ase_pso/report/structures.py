"""The figure of a search: its leading minima as balls and sticks, and their stability."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import covalent_radii, vdw_radii
from ase.data.colors import jmol_colors

from ase_pso.arrays import Bools, Floats
from ase_pso.report.figures import COLOURS, axes_at, panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH, _HEIGHT, _LOWER, _LEGEND = 11.0, 6.6, 3.9, 1.4  # inches


class Portrait(NamedTuple):
    """A minimum to draw, with its rank and its free energy above the best.

    Attributes:
        top: The direction to look from, if there is a surface.
    """

    rank: int
    name: str
    excess: float
    atoms: Atoms
    is_fixed: Bools
    top: Floats | None


class Stability(NamedTuple):
    """The two lower panels.

    Attributes:
        curves_tm: The occupation of each portrait by temperature; for crystals, its free energy.
        others: The name of all other minima together, if they are to be drawn.
        points_2k: The heat capacity by temperature; for crystals, the free energy by volume.
    """

    temperature_t: Floats
    curves_tm: Floats
    others: str
    points_2k: Floats
    is_crystal: bool


def minima_figure(
    title: str, temperature_K: float, portraits: Sequence[Portrait], stability: Stability
) -> "Figure":
    from matplotlib.figure import Figure

    figure, width = Figure(figsize=(_WIDTH, _HEIGHT)), _WIDTH / len(portraits)
    figure.suptitle(title, parse_math=False, y=0.99)
    half = (_WIDTH - _LEGEND) / 2
    left, right = (panel(figure, x, 0, half, _LOWER) for x in (0, _WIDTH - half))
    grid, curves_tm, others, points_2k, is_crystal = stability
    first = None
    for k, (portrait, colour) in enumerate(zip(portraits, COLOURS, strict=False)):
        place = k * width + 0.05, _LOWER - 0.2, width - 0.1, _HEIGHT - _LOWER - 0.65
        axis = axes_at(figure, *place, sharex=first, sharey=first)
        first = first or axis
        _draw(axis, portrait)
        heading = f"{portrait.name}\nF − F₀ = {portrait.excess:.3g} eV"
        axis.set_title(heading, color=colour, size=10, parse_math=False)
        left.plot(grid, curves_tm[:, k], color=colour, label=portrait.name)
    if others:
        left.plot(grid, 1 - curves_tm.sum(axis=1), "--", color="0.5", label=others)
    left.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    if is_crystal:
        left.set(ylabel="F − F₀ (eV/atom)")
        colours = {p.rank: colour for p, colour in zip(portraits, COLOURS, strict=False)}
        right.scatter(*points_2k, c=[colours.get(k, "0.7") for k in range(points_2k.shape[1])])
        right.set(xlabel="Volume (Å³/atom)", ylabel="F − F₀ (eV/atom)")
        right.locator_params(axis="x", nbins=4)
    else:
        left.set(ylabel="Occupation", ylim=(-0.02, 1.02))
        right.plot(*points_2k, color="0.2")
        right.set(ylabel="Heat capacity (Boltzmann constants)")
        right.ticklabel_format(useOffset=False)
    for axis in (left,) if is_crystal else (left, right):
        axis.axvline(temperature_K, color="0.4", linewidth=0.8, linestyle=":", zorder=0)
        axis.set(xlabel="Temperature (K)", xlim=(0, grid[-1]))
    return figure


def _view(atoms: Atoms, top: Floats | None) -> Floats:
    """Return the rotation to look from the top, or else along the thinnest direction.

    The latter is tilted, so that little is hidden.
    """
    from scipy.spatial.transform import Rotation  # only the process that draws needs it

    if top is not None:
        return np.asarray(Rotation.align_vectors([0, 0, 1], top)[0].as_matrix().T)
    x_n3 = atoms.positions - atoms.positions.mean(axis=0)
    axes, tilt = np.linalg.eigh(x_n3.T @ x_n3)[1][:, ::-1], [24, 13]
    if atoms.pbc.any():
        axes = np.eye(3)
    elif np.linalg.det(axes) < 0:  # a mirror would show the other enantiomer
        axes[:, 2] *= -1
    return np.asarray(axes @ Rotation.from_euler("xy", tilt, degrees=True).as_matrix())


def _draw(axis: Any, portrait: Portrait) -> None:
    """Paint balls and sticks from the back to the front; a hydrogen bond is a thin stick."""
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path

    atoms, numbers = portrait.atoms, portrait.atoms.numbers
    x_n3 = (atoms.positions - atoms.positions.mean(axis=0)) @ _view(atoms, portrait.top)
    is_pale = portrait.is_fixed | (
        (atoms.get_tags() > 0) & atoms.pbc.any() & (0 in atoms.get_tags())
    )
    distance = atoms.get_all_distances() + np.diag(np.full(len(atoms), np.inf))
    radius_n = covalent_radii[numbers]
    if len(atoms) > 1:  # a potential in reduced units, or a noble gas, has other lengths
        radius_n = radius_n * np.median((distance / (radius_n[:, None] + radius_n)).min(axis=1))
    bonded = distance < 1.2 * (radius_n[:, None] + radius_n)
    if atoms.pbc.all() and not is_pale.any():  # the cations of a crystal are not bonded
        nearest_n = distance.min(axis=1)
        bonded &= distance < 1.25 * np.maximum.outer(nearest_n, nearest_n)
        radius_n = 0.55 * radius_n
    reach_n, hydrogen = vdw_radii[np.minimum(numbers, len(vdw_radii) - 1)], numbers == 1
    bridged = (hydrogen[:, None] != hydrogen) & (distance < 0.92 * (reach_n[:, None] + reach_n))
    bridged &= ~(bonded @ bonded) & (numbers != 6) & (numbers[:, None] != 6)
    ball_n = (0.75 if len(atoms) > 20 and not hydrogen.any() else 0.55) * radius_n + 0.08 * hydrogen
    back, depth = x_n3[:, 2].min(), np.ptp(x_n3[:, 2]) + 1e-9
    # One collection of paths, because a patch for each of the many sticks is slow to make.
    shapes: list[tuple[Any, ...]] = []
    for x, ball, number, pale in zip(x_n3, ball_n, numbers, is_pale, strict=True):
        base_colour = jmol_colors[min(number, len(jmol_colors) - 1)]
        # A dark colour would hide the outlines.
        base_colour = base_colour + max(0, 0.55 - base_colour.mean()) * (1 - base_colour)
        colour = (0.6 + 0.4 * (x[2] - back) / depth) * base_colour
        colour, edge = (0.65 + 0.35 * colour, "0.6") if pale else (colour, "k")
        shapes.append((x[2], Path.circle(x[:2], ball), tuple(colour), edge, 0.5))
    for i, j in np.argwhere(np.triu(bonded | bridged) & ~(is_pale[:, None] | is_pale)):
        along = (x_n3[j] - x_n3[i]) / distance[i, j]
        ends = np.array([x_n3[i] + ball_n[i] * along, x_n3[j] - ball_n[j] * along])
        edge, width = ("0.3", 1.5) if bonded[i, j] else ("0.6", 0.8)
        shapes.append((ends[:, 2].mean(), Path(ends[:, :2]), "none", edge, width))
    _, paths, faces, edges, widths = zip(*sorted(shapes, key=lambda shape: shape[0]), strict=True)
    collection = PathCollection(paths, facecolors=faces, edgecolors=edges, linewidths=widths)
    axis.add_collection(collection, autolim=False)
    axis.update_datalim(
        [x_n3[:, :2].min(axis=0) - ball_n.max(), x_n3[:, :2].max(axis=0) + ball_n.max()]
    )
    axis.autoscale_view()
    axis.set_aspect("equal")
    axis.set_axis_off()
