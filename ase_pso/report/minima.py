"""The picture of the minima that a basin-hopping search has found."""

import numpy as np
from ase import Atoms, units

from ase_pso.arrays import Floats
from ase_pso.hopping.minimum import Minimum
from ase_pso.hopping.slabs import surface_normal
from ase_pso.hopping.summary import highest_temperature
from ase_pso.hopping.thermodynamics import Thermodynamics
from ase_pso.io.text import counted
from ase_pso.properties.crystals.deformation import spacing_of
from ase_pso.properties.crystals.phases import TOLERANCE, standard_cell
from ase_pso.report.figures import COLOURS, drawn
from ase_pso.report.structures import Portrait, Stability, minima_figure
from ase_pso.structure.rigid_bodies import fixed_atoms

_SMALL_CELL = 32  # atoms


def minima_plot(thermodynamics: Thermodynamics, temperature_K: float, title: str) -> bytes:
    """Draw the leading minima, with their occupation and the heat capacity against temperature."""
    grid = np.linspace(0, highest_temperature(thermodynamics, temperature_K), 301)
    occupations, minima = thermodynamics.occupations(grid), thermodynamics.minima
    # The best three here, then those that matter most at any temperature.
    importance = occupations.max(axis=0)
    importance[:3] = 2.0
    shown = np.sort(np.argsort(-importance, kind="stable")[: len(COLOURS)])
    excesses = np.array([minimum.free_energy - minima[0].free_energy for minimum in minima])
    portraits = []
    for k in shown:
        atoms = _what_to_draw(minima[k]).copy()
        name, is_fixed = f"{k}: {minima[k].group}", fixed_atoms(atoms)
        portraits.append(Portrait(k, name, excesses[k], atoms, is_fixed, _top(atoms)))
    if minima[0].pressure is not None:  # the lowest free energy then takes all of the occupation
        size = len(minima[0].positions)
        free = thermodynamics.free_energies(grid) / size
        volumes = np.array([minimum.atoms.cell.volume for minimum in minima])
        points = np.array([volumes, excesses]) / size
        stability = Stability(grid, free[:, shown] - free[:, :1], "", points, True)
    else:
        others = counted(len(minima) - len(shown), "other") if len(shown) < len(minima) else ""
        points = np.array([grid, thermodynamics.heat_capacity(grid) / units.kB])
        stability = Stability(grid, occupations[:, shown], others, points, False)
    return drawn(minima_figure, title, temperature_K, portraits, stability)


def _top(atoms: Atoms) -> Floats | None:
    """Return the normal of a support or a slab, on the side of its free atoms."""
    is_fixed = fixed_atoms(atoms)
    if not (atoms.pbc.any() or is_fixed.any()) or (normal := surface_normal(atoms)) is None:
        return None
    x_n3 = atoms.positions - atoms.positions.mean(axis=0)
    return np.asarray(np.sign((x_n3[~is_fixed] @ normal).mean() + 1e-9) * normal)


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
