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
from ase_pso.hopping.minimum import Minimum
from ase_pso.hopping.slabs import surface_normal
from ase_pso.hopping.summary import highest_temperature
from ase_pso.hopping.thermodynamics import Thermodynamics
from ase_pso.io.text import counted
from ase_pso.properties.crystals.deformation import spacing_of
from ase_pso.properties.crystals.phases import TOLERANCE, standard_cell
from ase_pso.report.plots import COLOURS, png
from ase_pso.structure.rigid_bodies import fixed_atoms

_SMALL_CELL = 32  # atoms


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
    is_crystal = first.pressure is not None
    panels = top.subplots(1, len(shown), squeeze=False, sharex=True, sharey=True)[0]
    for k, axis, colour in zip(shown, panels, COLOURS, strict=False):
        minimum = thermodynamics.minima[k]
        name, excess = f"{k}: {minimum.group}", minimum.free_energy - first.free_energy
        _draw(axis, _what_to_draw(minimum))
        axis.set_title(f"{name}\nF − F₀ = {excess:.3g} eV", color=colour, size=10, parse_math=False)
        left.plot(grid, occupations[:, k], color=colour, label=name)
    if is_crystal:  # where the lowest free energy takes all, and so no occupations are drawn
        left.clear()
        free = thermodynamics.free_energies(grid) / len(first.positions)
        for k, colour in zip(shown, COLOURS, strict=False):
            minimum = thermodynamics.minima[k]
            left.plot(grid, free[:, k] - free[:, 0], color=colour, label=f"{k}: {minimum.group}")
        left.set(ylabel="F − F₀ (eV/atom)")
    elif len(shown) < len(importance):
        rest = 1 - occupations[:, shown].sum(axis=1)
        left.plot(
            grid, rest, "--", color="0.5", label=counted(len(importance) - len(shown), "other")
        )
    left.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    if is_crystal:
        minima, size = thermodynamics.minima, len(first.positions)
        volumes = [minimum.atoms.cell.volume / size for minimum in minima]
        colours = dict(zip(shown, COLOURS, strict=False))
        excesses = [(minimum.free_energy - first.free_energy) / size for minimum in minima]
        right.scatter(volumes, excesses, c=[colours.get(k, "0.7") for k in range(len(minima))])
        right.set(xlabel="Volume (Å³/atom)", ylabel="F − F₀ (eV/atom)")
        right.locator_params(axis="x", nbins=4)
    else:
        left.set(ylabel="Occupation", ylim=(-0.02, 1.02))
        right.plot(grid, thermodynamics.heat_capacity(grid) / units.kB, color="0.2")
        right.set(ylabel="Heat capacity ($k_B$)")
        right.ticklabel_format(useOffset=False)
    for axis in (left,) if is_crystal else (left, right):
        axis.axvline(temperature_K, color="0.4", linewidth=0.8, linestyle=":", zorder=0)
        axis.set(xlabel="Temperature (K)", xlim=(0, grid[-1]))
    return png(figure)


def _view(atoms: Atoms) -> Floats:
    """Return the rotation to look along the thinnest direction, tilted so that little is hidden.

    A support is seen from the side of its free atoms, and a slab from straight above.
    """
    x_n3 = atoms.positions - atoms.positions.mean(axis=0)
    axes, tilt = np.linalg.eigh(x_n3.T @ x_n3)[1][:, ::-1], [24, 13]
    if (atoms.pbc.any() or fixed_atoms(atoms).any()) and (
        normal := surface_normal(atoms)
    ) is not None:
        side = np.sign((x_n3[~fixed_atoms(atoms)] @ normal).mean() + 1e-9)
        return np.asarray(Rotation.align_vectors([0, 0, 1], side * normal)[0].as_matrix().T)
    if atoms.pbc.any():
        axes = np.eye(3)
    elif np.linalg.det(axes) < 0:  # a mirror would show the other enantiomer
        axes[:, 2] *= -1
    return np.asarray(axes @ Rotation.from_euler("xy", tilt, degrees=True).as_matrix())


def _conventional_cell(crystal: Atoms) -> Atoms:
    """Return a conventional cell with the atoms on its faces, or a few if it is very small."""
    atoms = standard_cell(crystal, TOLERANCE) or crystal
    repeats = np.ceil(1.7 * spacing_of(atoms) / atoms.cell.lengths()).astype(int)
    block = atoms.repeat(repeats + 1)
    block.cell = atoms.cell  # or what is cut away would look like the vacuum of a slab
    scaled = atoms.cell.scaled_positions(block.positions)
    return block[(scaled < repeats + 1e-3).all(axis=1)]


def _what_to_draw(minimum: Minimum) -> Atoms:
    """Return the cell of a crystal, and of a large one the atoms around its defects."""
    atoms = minimum.atoms
    if minimum.space_group is None:
        return atoms
    if len(atoms) <= _SMALL_CELL:
        return _conventional_cell(atoms)
    distance_nn = np.sort(atoms.get_all_distances(mic=True), axis=1)[:, 1:15]
    oddness_n = abs(distance_nn - np.median(distance_nn, axis=0)).max(axis=1)
    oddness_n += np.bincount(atoms.numbers)[atoms.numbers] < 0.1 * len(atoms)
    atoms.set_constraint()
    middle = atoms.get_scaled_positions()[oddness_n.argmax()]
    atoms.set_scaled_positions((atoms.get_scaled_positions() - middle + 0.5) % 1)
    return atoms[oddness_n >= 0.4 * min(oddness_n.max(), 1.0)]


def _draw(axis: Any, atoms: Atoms) -> None:
    """Paint balls and sticks from the back to the front; a hydrogen bond is a thin stick."""
    x_n3, numbers = (atoms.positions - atoms.positions.mean(axis=0)) @ _view(atoms), atoms.numbers
    is_pale = fixed_atoms(atoms) | (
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
    patches: list[tuple[float, Patch]] = []
    for x, ball, number, pale in zip(x_n3, ball_n, numbers, is_pale, strict=True):
        base_colour = jmol_colors[min(number, len(jmol_colors) - 1)]
        base_colour = base_colour + max(0, 0.55 - base_colour.mean()) * (
            1 - base_colour
        )  # a dark one would hide the outlines
        colour = (0.6 + 0.4 * (x[2] - back) / depth) * base_colour
        colour, edge = (0.65 + 0.35 * colour, "0.6") if pale else (colour, "k")
        patches.append((x[2], Circle(x[:2], ball, facecolor=colour, edgecolor=edge, lw=0.5)))
    for i, j in np.argwhere(np.triu(bonded | bridged) & ~(is_pale[:, None] | is_pale)):
        along = (x_n3[j] - x_n3[i]) / distance[i, j]
        ends = np.array([x_n3[i] + ball_n[i] * along, x_n3[j] - ball_n[j] * along])
        style = {"color": "0.3", "lw": 1.5} if bonded[i, j] else {"color": "0.6", "lw": 0.8}
        patches.append((ends[:, 2].mean(), Polygon(ends[:, :2], closed=False, **style)))
    patches.sort(key=lambda entry: entry[0])
    axis.add_collection(PatchCollection([patch for _, patch in patches], match_original=True))
    axis.autoscale_view()
    axis.set_aspect("equal")
    axis.set_axis_off()
