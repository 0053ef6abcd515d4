"""The phonons of a crystal that a search has found, from finite differences in a supercell."""

from collections.abc import Callable

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.properties.crystals.phases import widths
from ase_pso.structure.neighbor_list import lengths

_WIDTH = 3.5  # the least width of the supercell, in distances between neighbours
# The wave vector, in steps of a cubic mesh, with which Γ makes the sum of ln q equal its integral.
_AROUND_GAMMA = 0.33


def phonon_eigenvalues(
    atoms: Atoms, gradient_of: Callable[[Atoms], Floats], length: float, delta: float
) -> Floats | None:
    """Return 3N values of ω² that stand for the phonons of one cell, or None if any is imaginary.

    The phonons are those at every wave vector that fits the supercell. They are sorted and divided
    into 3N equal bands, and each band gives its geometric mean. That leaves the classical free
    energy as it is.
    """
    repeats = np.ceil(_WIDTH * length / widths(atoms)).astype(int)
    repeats[widths(atoms).argmin()] += (repeats == 1).all()
    supercell, size = atoms.repeat(repeats), 3 * len(atoms)
    x_n3, constants = supercell.get_positions(), np.zeros((size, 3 * len(supercell)))
    for k in range(size):
        for step in (delta, -delta):
            supercell.positions = x_n3
            supercell.positions[k // 3, k % 3] += step
            constants[k] += gradient_of(supercell).ravel() / (2 * step)
    root = np.sqrt(np.repeat(atoms.get_masses(), 3))
    weighted = np.moveaxis(constants.reshape(size, *repeats, size), 0, -2) / np.outer(root, root)
    matrix_qkk = np.fft.fftn(weighted, axes=(0, 1, 2)).reshape(-1, size, size)
    value_qk = np.linalg.eigvalsh((matrix_qkk + matrix_qkk.conj().swapaxes(1, 2)) / 2)
    # The three translations at Γ stand for the acoustic waves around it, whose speeds are taken
    # from the shortest wave vectors.
    index_q3 = np.indices(repeats.tolist()).reshape(3, -1).T
    reciprocal = supercell.cell.reciprocal().array
    size_q = lengths(((index_q3 + repeats // 2) % repeats - repeats // 2) @ reciprocal)
    shortest = np.argsort(size_q, kind="stable")[1:7]
    values = np.delete(value_qk, np.argsort(abs(value_qk[0]))[:3])
    if values.min() <= 1e-6 * values.max():
        return None
    speeds = np.exp(np.log(value_qk[shortest, :3] / size_q[shortest, None] ** 2).mean(axis=0))
    values = np.sort(
        np.append(values, speeds * _AROUND_GAMMA**2 / supercell.cell.volume ** (2 / 3))
    )
    running = np.append(0.0, np.cumsum(np.log(values)))
    edges = np.linspace(0, len(values), size + 1)
    return np.exp(np.diff(np.interp(edges, np.arange(len(running)), running)) / np.diff(edges))
