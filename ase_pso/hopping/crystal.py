"""The geometry of a crystal whose cell is variable."""

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats, Ints
from ase_pso.hopping.bonding import Bonding
from ase_pso.hopping.geometry import Symmetry
from ase_pso.hopping.supported import Supported
from ase_pso.properties.crystals.deformation import MANDEL, strain_matrix
from ase_pso.structure.rigid_bodies import Bodies


class Crystal(Supported):
    """The geometry of a crystal whose cell is variable, at a pressure in eV/Å³.

    The last six coordinates are the strain, as ``properties.crystals.deformation`` defines it.
    """

    def __init__(
        self, bodies: Bodies, parts: Bodies, bonding: Bonding | None, atoms: Atoms, pressure: float
    ) -> None:
        self.pressure = pressure
        super().__init__(bodies, parts, bonding, atoms, np.zeros(len(atoms), dtype=bool))
        self.is_free_q, self._is_bulk = np.ones(bodies.size + 6, dtype=bool), True

    def identity(self) -> list[object] | None:
        return [self.pressure]

    def structure_of(self, atoms: Atoms) -> Floats:
        return np.vstack([atoms.positions, atoms.cell.array])

    def cell_of(self, x_n3: Floats) -> Floats:
        return x_n3[self.count :]

    def volume(self, x_n3: Floats) -> float:
        return abs(float(np.linalg.det(x_n3[self.count :])))

    def displaced(self, x_n3: Floats, step: Floats) -> Floats:
        moved_n3 = x_n3 + np.append(step[:-6], np.zeros(9)).reshape(-1, 3)
        return moved_n3 @ strain_matrix(step[-6:] / self.volume(x_n3) ** (1 / 3))

    def gradient(self, x_n3: Floats, gradient_n3: Floats, stress: Floats | None = None) -> Floats:
        assert stress is not None and self.pressure is not None
        excess = MANDEL * (stress + self.pressure * np.array([1, 1, 1, 0, 0, 0]))
        return np.append(gradient_n3, self.volume(x_n3) ** (2 / 3) * excess)

    def zero_modes(self, x_n3: Floats) -> Floats:
        return np.pad(np.tile(np.eye(3), self.count), [(0, 0), (0, 6)])

    def placed(self, x_n3: Floats) -> Floats:
        """Choose the shortest cell vectors, and put every atom or molecule into that cell."""
        from ase.geometry import minkowski_reduce  # which a search of a cluster does not need

        cell = np.array(minkowski_reduce(self.cell_of(x_n3))[0])
        wraps = np.floor(self.parts.centres(x_n3[: self.count]) @ np.linalg.inv(cell))
        return np.vstack([x_n3[: self.count] - (wraps @ cell)[self.parts.body_n], cell])

    def _range(self, x_n3: Floats) -> float:
        return 3.2 * (self.volume(x_n3) / self.count) ** (1 / 3)

    def symmetry(self, x_n3: Floats, tolerance: float) -> Symmetry:
        """Return the symmetry. Its order adds nothing to the free energy of an infinite crystal."""
        return super().symmetry(x_n3, tolerance)._replace(order=1)

    def active(self, x_n3: Floats, spacing: float, rng: np.random.Generator) -> Ints:
        return self.mobile

    def in_cell(self, x_n3: Floats, cell: Floats) -> Floats:
        """Return the structure in another cell, where the parts keep their scaled positions."""
        centres = self.parts.centres(x_n3[: self.count])
        shifts = centres @ np.linalg.solve(self.cell_of(x_n3), cell) - centres
        return np.vstack([self.parts.moved(x_n3[: self.count], shifts), cell])

    def random_start(self, x_n3: Floats, spacing: float, rng: np.random.Generator) -> Floats:
        """Return the parts at random in a random cell, with about the volume of ``x_n3``."""
        parts, size = self.parts, (self.volume(x_n3) * rng.uniform(0.9, 1.5)) ** (1 / 3)
        strain = rng.normal(0, 0.25, 6)
        strain[:3] -= strain[:3].mean()
        cell, scaled = size * strain_matrix(strain), np.zeros((1, 3))
        while len(scaled) < parts.count:  # each goes to the freest of a few places
            tries = rng.random((12, 3))
            gaps = ((tries[:, None] - scaled + 0.5) % 1 - 0.5) @ cell
            scaled = np.vstack([scaled, tries[(gaps**2).sum(axis=2).min(axis=1).argmax()]])
        shifts = rng.permutation(scaled) @ cell - parts.centres(x_n3[: self.count])
        turns = rng.normal(0, 2.0, (len(parts.molecules), 3))
        return np.vstack([parts.moved(x_n3[: self.count], shifts, turns), cell])
