"""The quencher, which relaxes a trial structure to a verified minimum or says why it cannot."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
from ase import Atoms
from ase.data import covalent_radii, vdw_radii

from ase_pso.arrays import Floats
from ase_pso.calculators.external import CalculatorError
from ase_pso.hopping.geometry import OVERLAP, Scales, Symmetry
from ase_pso.hopping.landscape import CalculatorLandscape, CollapseError, Landscape, Quenched
from ase_pso.hopping.lattice_dynamics import phonon_eigenvalues
from ase_pso.hopping.minimum import Minimum
from ase_pso.hopping.modes import Modes
from ase_pso.kernels.minimiser import NEAR, STUCK, TOO_HIGH
from ase_pso.runtime.threads import library_threads
from ase_pso.structure.neighbor_list import lengths
from ase_pso.structure.symmetry import find_group, symmetrised

CAUSES = ("failed", "collapsed", "fragmented", "unconverged", "saddle", "reacted", "isomerised")
# In units of the distance between neighbours.
_MAX_STEP, _SAME_PLACE, _SETTLED, _TWISTED = 0.25, 2e-3, 5e-4, 0.15
# As fractions of the mean curvature: that of a floppy mode, and that of a barrier in its middle
# which no temperature would notice.
_FLOPPY, _FLAT_TOP = 1e-4, 1e-7
# A force field may tell two hydrogens of one group apart by the order of its improper torsions. Two
# conformers are the same within so many eV and Å.
_SAME_CONFORMER = 5e-4, 0.02
_MOLECULAR_STEP, _METHYL_ARC = 0.25, 2.1  # Å; the latter takes a methyl group to its next well


class LostStepError(Exception):
    """The error raised when a trial structure leads to no minimum. ``cause`` is one of CAUSES."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


@contextmanager
def _losing_the_step() -> Iterator[None]:
    try:
        yield
    except CollapseError as error:
        raise LostStepError("collapsed", str(error)) from error
    except CalculatorError as error:
        raise LostStepError("failed", f"the calculator failed ({error})") from error


class Quencher:
    """A quencher, which relaxes structures of one system to local minima and verifies them.

    Args:
        tolerance: The RMS gradient at which a quench ends.
        spectra: Whether every minimum needs all its frequencies at once.

    Attributes:
        window: By how much the energies of two quenches into one well may differ.
    """

    def __init__(self, landscape: Landscape, atoms: Atoms, tolerance: float, spectra: bool) -> None:
        self.landscape, self.geometry, self.tolerance = landscape, landscape.geometry, tolerance
        self._spectra = spectra or landscape.costly
        # The minima of a free cluster are kept around the origin, and shown where the user's was.
        self.template = atoms.copy()
        self.template.positions[:] = atoms.positions.mean(axis=0) * self.geometry.is_free_cluster
        self.template.info = {}
        self.template.set_momenta(None)
        self._paused: Quenched | None = None
        self.calibrate(self.geometry.scales(self.geometry.structure_of(atoms)))

    def calibrate(self, scales: Scales) -> None:
        """Set the distances at which atoms count as collapsed onto each other, or as separated."""
        self.scales, self.landscape.length, parts = scales, scales.length, self.geometry.parts
        first = np.unique(parts.kind_n, return_index=True)[1]
        numbers, symbols = self.template.numbers[first], self.template.symbols[first]
        # The lesser of two guesses, because a potential in reduced units ignores real radii.
        bonds = covalent_radii[numbers, None] + covalent_radii[numbers]
        floor = np.maximum(0.5 * np.minimum(bonds, scales.length), OVERLAP)
        shortest = self.landscape.shortest
        fitted = [[shortest.get("-".join(sorted((a, b))), 0.0) for a in symbols] for b in symbols]
        self._floor = np.maximum(floor, np.minimum(0.7 * np.array(fitted), 0.8 * bonds)) ** 2
        reach = np.fmax(vdw_radii[np.minimum(numbers, len(vdw_radii) - 1)], scales.length)
        self._link = (reach[:, None] + reach) ** 2
        # Two quenches into one well differ in energy by about gradient × remaining distance.
        self.window = self.tolerance * scales.length * max(1.0, _SAME_PLACE * parts.size)
        self._same_place, self._max_step = _SAME_PLACE * scales.length, _MAX_STEP * scales.length
        if self.geometry.bonding is not None:
            self.window = max(self.window, _SAME_CONFORMER[0])
            self._same_place = _SAME_CONFORMER[1]
            self._max_step = _MOLECULAR_STEP

    def quench(
        self,
        x_n3: Floats,
        sharper: float = 1.0,
        calibrate: bool = False,
        ceiling: float = np.inf,
        short_step: float = 0.0,
    ) -> Quenched:
        """Relax a structure to a valid stationary point, placed as a minimum stores it.

        The quench pauses if it will not end below ``ceiling``, or if its step has become shorter
        than ``short_step`` distances between neighbours. Raises LostStepError if it fails.
        """
        tolerance, short_step = sharper * self.tolerance, short_step * self.scales.length
        with _losing_the_step():
            end = self.landscape.quench(x_n3, tolerance, self._max_step, ceiling, short_step)
        if calibrate and end.converged:
            self.calibrate(self.geometry.scales(end.x_n3))
        return self._checked(end, has_moved=not np.array_equal(end.x_n3, x_n3))

    def resumed(self, end: Quenched, ceiling: float, short_step: float) -> Quenched:
        """Go on with a quench that has paused, if it has."""
        if end.converged:
            return end
        if end is not self._paused:  # the minimiser has been used for another since
            return self.quench(end.x_n3, ceiling=ceiling, short_step=short_step)
        with _losing_the_step():
            return self._checked(self.landscape.resume(ceiling, short_step * self.scales.length))

    def _checked(self, end: Quenched, has_moved: bool = True) -> Quenched:
        geometry = self.geometry
        if end.status in (TOO_HIGH, NEAR):
            self._paused = end
            return end
        i, j, distance, whole = geometry.contacts(end.x_n3, self._floor, self._link)
        # Atoms that a move put on top of each other, and that never moved, are no collapse.
        if i >= 0 and (end.converged or has_moved):
            pair = "–".join(self.template.symbols[[i, j]])
            raise LostStepError(
                "collapsed", f"the potential collapses: a {pair} pair fell to {distance:.2f} Å"
            )
        if end.status == STUCK:
            raise LostStepError(
                "unconverged", f"the RMS gradient did not fall to {self.tolerance:g} eV/Å"
            )
        bonding = geometry.bonding
        if bonding and (change := bonding.change(end.x_n3, geometry.cell_of(end.x_n3))):
            cause = "reacted" if change[0] == "bonds" else "isomerised"
            raise LostStepError(cause, f"{change[1]}; allow {change[0]} to change if that is meant")
        if not whole:
            raise LostStepError("fragmented", "the structure falls apart")
        return end._replace(x_n3=geometry.placed(end.x_n3))

    def sharpened(self, end: Quenched, sharper: float) -> Quenched | None:
        """Continue a quench to a tighter tolerance; return None if that cannot be reached."""
        try:
            return self.quench(end.x_n3, sharper)
        except LostStepError as error:
            if error.cause != "unconverged":
                raise
            return None

    def recognise(
        self, energy: float, x_n3: Floats, candidates: Iterable[Minimum], drop: float = 0.0
    ) -> Minimum | None:
        """Return the candidate that is this structure or its mirror image.

        The structure may be that of a paused quench, whose energy may still fall by ``drop``.
        """
        tolerance, placed_n3 = self._same_place * (2 if drop else 1), None if drop else x_n3
        for minimum in candidates:
            if -self.window <= energy - minimum.enthalpy <= self.window + drop:
                placed_n3 = self.geometry.placed(x_n3) if placed_n3 is None else placed_n3
                if self.geometry.is_same(placed_n3, minimum._structure, tolerance):
                    return minimum
        return None

    def modes(self, x_n3: Floats, gradient: Floats | None = None) -> Modes:
        with _losing_the_step():
            hessian = self.landscape.hessian(x_n3, self.scales.length, gradient)
        return Modes(self.geometry, x_n3, hessian)

    def eigenvalues(self, x_n3: Floats) -> Floats:
        with library_threads():
            return self.modes(x_n3).eigenvalues()

    def examine(self, end: Quenched, step: int) -> Minimum | None:
        """Check a quenched structure by its Hessian, and return it as a Minimum.

        Returns None if it is a saddle point, or if the quench stopped short in a flat well.
        """
        modes = self.modes(end.x_n3, end.gradient)
        return self.as_minimum(end, modes, step) if self.is_settled(end, modes) else None

    def is_settled(self, end: Quenched, modes: Modes) -> bool:
        if not modes.stable:
            return False
        return bool(abs(modes.newton_step(end.gradient)).max() <= _SETTLED * self.scales.length)

    def downhill(self, end: Quenched, modes: Modes, size: float) -> Floats:
        """Return a structure that is ``size`` distances between neighbours off a saddle point.

        On a plateau the gradient shows no way, so the structure is folded towards its centre.
        """
        direction = modes.soft_steps[0] * (-1.0 if modes.soft_steps[0] @ end.gradient > 0 else 1.0)
        if len(flat_kq := modes.flat_steps) and self.geometry.is_free_cluster:
            centres = self.geometry.bodies.centres(end.x_n3).ravel()
            direction = 1e-6 * direction - flat_kq[:, : len(centres)] @ centres @ flat_kq
        step = size * self.scales.length * direction / abs(direction).max()
        return self.geometry.displaced(end.x_n3, step)

    def as_minimum(self, end: Quenched, modes: Modes, step: int) -> Minimum:
        geometry, x_n3, length = self.geometry, end.x_n3, self.scales.length
        symmetry = geometry.symmetry(x_n3, max(_SAME_PLACE * length, self._same_place / 4))
        if (modes.soft_values < _FLOPPY * modes.mean).any() and geometry.is_free_cluster:
            symmetry = self._mean_symmetry(end, modes) or symmetry
        if geometry.pressure is not None:
            minimum = self._as_crystal(end, symmetry[:2], step)
        else:
            spectrum = modes.eigenvalues() if self._spectra else self.eigenvalues
            vibrations = modes.count, modes.log_product, spectrum
            minimum = Minimum(self.template, x_n3, end.energy, symmetry[:2], *vibrations, step)
            minimum.soft_kTs = self._soft_kTs(x_n3, modes)
        minimum.space_group = symmetry.space_group
        return minimum

    def _soft_kTs(self, x_n3: Floats, modes: Modes) -> tuple[float, ...]:
        """Return for each soft mode the kT at which √(2πkT/λ) equals the length of its well."""
        if not len(modes.soft_values):
            return ()
        width = max(self.geometry.scales(x_n3).length, _METHYL_ARC * bool(self.geometry.bonding))
        farthest_k = np.array([lengths(step.reshape(-1, 3)).max() for step in modes.soft_steps])
        return tuple((modes.soft_values * (width / farthest_k) ** 2 / (2 * np.pi)).tolist())

    def _mean_symmetry(self, end: Quenched, modes: Modes) -> Symmetry | None:
        """Return the symmetry of the structure that a floppy minimum swings about, if it is higher.

        The far tail of a potential may twist a cluster along a floppy mode, for a gain in energy
        far below any kT. The twisted minima are then one well, with the symmetry of its middle.
        """
        geometry, length = self.geometry, self.scales.length
        group = find_group(end.x_n3, geometry.bodies.kind_n, _TWISTED * length)
        if group.order == 1 or "inf" in group.symbol or geometry.bodies.molecules:
            return None
        signs = np.sign(np.linalg.det(group.operations))
        with suppress(LostStepError):
            middle = self.quench(symmetrised(end.x_n3, group.permutations, signs)[0])
            negligible = _FLAT_TOP * modes.mean * geometry.bodies.mass_n.mean() * length**2
            if abs(middle.energy - end.energy) < negligible:
                return geometry.symmetry(middle.x_n3, 5 * _SAME_PLACE * length)
        return None

    def _as_crystal(self, end: Quenched, symmetry: tuple[str, int], step: int) -> Minimum:
        landscape, length, pressure = self.landscape, self.scales.length, self.geometry.pressure
        assert isinstance(landscape, CalculatorLandscape) and pressure is not None
        atoms = landscape.atoms_at(end.x_n3).copy()
        with _losing_the_step():
            delta = landscape.difference_step(length)
            values = phonon_eigenvalues(atoms, landscape.gradient_of, length, delta)
        if values is None:
            raise LostStepError("saddle", "the crystal has an imaginary phonon in a larger cell")
        energy = float(end.energy - pressure * atoms.cell.volume)
        vibrations = len(values), float(np.log(values).sum()), values
        minimum = Minimum(self.template, atoms.positions, energy, symmetry, *vibrations, step)
        minimum.pressure, minimum._cell = pressure, atoms.cell.array
        return minimum
