"""What a structure with a surface is made of: its vacuum, its normal and its adsorbates."""

import numpy as np
from ase import Atoms

from ase_pso.arrays import Bools, Floats
from ase_pso.hopping.bonding import molecular_bonds
from ase_pso.properties.crystals.phases import VACUUM
from ase_pso.structure.neighbor_list import (
    lengths,
    open_directions,
    periodic_cell,
)
from ase_pso.structure.perception import components


def _widest_gaps(atoms: Atoms) -> tuple[Floats, Floats]:
    """Return the widest gap along each cell vector in Å, and its middle as a scaled position."""
    dual_33 = np.asarray(np.linalg.pinv(periodic_cell(atoms)), dtype=float)
    height_n3 = np.sort(atoms.positions @ dual_33 % 1, axis=0)
    gap_n3 = np.diff(height_n3, axis=0, append=height_n3[:1] + 1)
    middle_3 = (height_n3 + gap_n3 / 2)[gap_n3.argmax(axis=0), range(3)]
    return atoms.pbc * gap_n3.max(axis=0) / (lengths(dual_33.T) + 1e-300), middle_3


def filled_cell(atoms: Atoms) -> Floats:
    """Return the periodic cell, with zeros for the directions in which there is a vacuum."""
    return periodic_cell(atoms) * (_widest_gaps(atoms)[0] <= VACUUM)[:, None]


def join_across_vacuum(atoms: Atoms) -> None:
    """Move atoms by whole cells, so that no edge of the cell cuts through a slab or a wire."""
    cell, (gap_3, middle_3) = periodic_cell(atoms), _widest_gaps(atoms)
    wrap_n3 = np.floor(atoms.positions @ np.linalg.pinv(cell) - middle_3) * (gap_3 > VACUUM)
    atoms.positions -= (wrap_n3 - np.rint(np.median(wrap_n3, axis=0))) @ cell


def surface_normal(atoms: Atoms) -> Floats | None:
    """Return the direction in which a slab is finite, or None for anything but a slab."""
    cell = filled_cell(atoms)
    if not cell.any() and len(atoms) > 2:  # a patch of a surface, if it is much wider than thick
        spread, axes = np.linalg.eigh(np.cov(atoms.positions.T, ddof=0))
        return np.asarray(axes[:, 0]) if spread[0] < 0.3 * spread[1] else None
    return np.asarray(open_directions(cell)[0]) if cell.any(axis=1).sum() == 2 else None


def adsorbates(atoms: Atoms, is_fixed: Bools) -> Bools:
    """Tell which atoms sit on a support. Where none can be told from the support, all are False.

    ASE's builders of surfaces tag the layers from 1, and leave 0 to what is added. Without tags,
    adsorbates are the elements that the fixed atoms lack, unless those are buried in a slab.
    """
    tags = atoms.get_tags()
    is_layered = tags.any() and tags[is_fixed].all() and surface_normal(atoms) is not None
    if is_layered and 0 < (tags == 0).sum() <= (tags > 0).sum():
        return np.asarray(tags == 0)
    is_foreign = ~np.isin(atoms.numbers, atoms.numbers[is_fixed]) & is_fixed.any()
    if is_foreign.any():  # a molecule may hold an element of the support too, as CO does on MgO
        owner_n = components(len(atoms), molecular_bonds(atoms, np.ones_like(is_fixed)))
        if np.isin(owner_n[is_fixed], owner_n[is_foreign]).any():  # it is the molecule that is held
            return np.zeros_like(is_fixed)
        is_foreign = np.isin(owner_n, owner_n[is_foreign])
    if is_foreign.any() and (normal := surface_normal(atoms)) is not None:
        height_n = atoms.positions @ normal
        low, high = height_n[~is_foreign].min() - 0.5, height_n[~is_foreign].max() + 0.5
        is_foreign &= ((height_n < low) | (height_n > high))[is_foreign].any()
    return np.asarray(is_foreign)
