"""The quencher, which relaxes a trial structure to a verified minimum or says why it cannot."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import covalent_radii, vdw_radii

from ase_pso.arrays import Floats
from ase_pso.calculators.external import CalculatorError
from ase_pso.hopping.landscape import Landscape, Quenched
from ase_pso.hopping.minimum import Minimum
from ase_pso.hopping.modes import Modes
from ase_pso.kernels.shapes import contacts, separate
from ase_pso.runtime.threads import library_threads
from ase_pso.structure.symmetry import centred, congruent, find_group

CAUSES = ("failed", "collapsed", "fragmented", "unconverged", "saddle")
# In units of the distance between neighbours.
_MAX_STEP, _SAME_PLACE, _SETTLED = 0.25, 2e-3, 5e-4
_OVERLAP = 0.1  # Å
_NEAREST = 0.75  # a move may leave this fraction of the present minimum's shortest distance


class LostStepError(Exception):
    """The error raised when a trial structure leads to no minimum. ``cause`` is one of CAUSES."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


class Scales(NamedTuple):
    """The typical nearest-neighbour distances of a cluster, in Å.

    ``length`` is that between atoms of different bodies, and ``spacing`` that between the centres
    of whole bodies.
    """

    length: float
    spacing: float


def _nearest(x_n3: Floats, body_n: np.ndarray) -> float:
    squares = sum((x_n3[:, None, k] - x_n3[:, k]) ** 2 for k in range(3))
    nearest = np.where(body_n[:, None] == body_n, np.inf, squares).min(axis=1)
    return float(np.sqrt(np.median(nearest))) if np.isfinite(nearest).all() else 1.0


class Quencher:
    """A quencher, which relaxes structures of one cluster to local minima and verifies them.

    Args:
        tolerance: The RMS gradient at which a quench ends.
        spectra: Whether every minimum needs all its frequencies at once.
    """

    def __init__(self, landscape: Landscape, atoms: Atoms, tolerance: float, spectra: bool) -> None:
        self.landscape, self.bodies, self.tolerance = landscape, landscape.parts, tolerance
        self._spectra = spectra or landscape.costly
        # Minima are kept around the origin, and shown where the user's cluster was.
        self.template = atoms.copy()
        self.template.positions[:] = atoms.positions.mean(axis=0)
        self.template.info = {}
        self.template.set_momenta(None)
        self._queue = np.empty(len(atoms), dtype=np.int64)
        self.calibrate(self.measure(atoms.positions))

    def measure(self, x_n3: Floats) -> Scales:
        bodies = self.bodies
        spacing = _nearest(bodies.centres(x_n3), np.arange(bodies.count))
        return Scales(max(_nearest(x_n3, bodies.body_n), _OVERLAP), max(spacing, _OVERLAP))

    def calibrate(self, scales: Scales) -> None:
        """Set the distances at which atoms count as collapsed onto each other, or as separated."""
        self.scales = scales
        first = np.unique(self.bodies.kind_n, return_index=True)[1]
        numbers, symbols = self.template.numbers[first], self.template.symbols[first]
        # The lesser of two guesses, because a potential in reduced units ignores real radii.
        bonds = covalent_radii[numbers, None] + covalent_radii[numbers]
        floor = np.maximum(0.5 * np.minimum(bonds, scales.length), _OVERLAP)
        shortest = self.landscape.shortest
        fitted = [[shortest.get("-".join(sorted((a, b))), 0.0) for a in symbols] for b in symbols]
        self._floor = np.maximum(floor, np.minimum(0.7 * np.array(fitted), 0.8 * bonds)) ** 2
        reach = np.fmax(vdw_radii[np.minimum(numbers, len(vdw_radii) - 1)], scales.length)
        self._link = (reach[:, None] + reach) ** 2
        # Two quenches into one well differ in energy by about gradient × remaining distance.
        self.window = self.tolerance * scales.length * max(1.0, _SAME_PLACE * self.bodies.size)

    def relieve(self, trial_n3: Floats, before_n3: Floats) -> None:
        """Separate the atoms that a move has put on top of each other.

        Such a structure breaks an SCF, lies behind the wall of a fitted potential, and is slow to
        quench.
        """
        gap = np.full(self._floor.shape, self.scales.length**2)
        separate(trial_n3, before_n3, self.bodies.body_n, self.bodies.kind_n, gap, _NEAREST)

    def quench(self, x_n3: Floats, sharper: float = 1.0, calibrate: bool = False) -> Quenched:
        """Relax a structure to a connected, stationary cluster that is centred on the origin.

        Raises LostStepError if that fails.
        """
        try:
            end = self.landscape.quench(
                x_n3, sharper * self.tolerance, _MAX_STEP * self.scales.length
            )
        except CalculatorError as error:
            raise LostStepError("failed", f"the calculator failed ({error})") from error
        if calibrate and end.converged:
            self.calibrate(self.measure(end.x_n3))
        bodies = self.bodies
        i, j, whole = contacts(
            end.x_n3, bodies.body_n, bodies.kind_n, self._floor, self._link, self._queue
        )
        # Atoms that a move put on top of each other, and that never moved, are no collapse.
        if i >= 0 and (end.converged or not np.array_equal(end.x_n3, x_n3)):
            pair = "–".join(self.template.symbols[[i, j]])
            distance = np.linalg.norm(end.x_n3[i] - end.x_n3[j])
            raise LostStepError(
                "collapsed", f"the potential collapses: a {pair} pair fell to {distance:.2f} Å"
            )
        if not end.converged:
            raise LostStepError(
                "unconverged", f"the RMS gradient did not fall to {self.tolerance:g} eV/Å"
            )
        if not whole:
            raise LostStepError("fragmented", "the cluster falls apart")
        return Quenched(True, end.energy, centred(end.x_n3), end.gradient)

    def sharpened(self, end: Quenched, sharper: float) -> Quenched | None:
        """Continue a quench to a tighter tolerance; return None if that cannot be reached."""
        try:
            return self.quench(end.x_n3, sharper)
        except LostStepError as error:
            if error.cause != "unconverged":
                raise
            return None

    def recognise(
        self, energy: float, x_n3: Floats, candidates: Iterable[Minimum]
    ) -> Minimum | None:
        """Return the candidate that is this structure or its mirror image."""
        tolerance = _SAME_PLACE * self.scales.length
        for minimum in candidates:
            if abs(minimum.energy - energy) <= self.window and congruent(
                x_n3, minimum.positions, self.bodies.kind_n, tolerance
            ):
                return minimum
        return None

    def _modes(self, x_n3: Floats) -> Modes:
        return Modes(self.landscape.bodies, x_n3, self.landscape.hessian(x_n3, self.scales.length))

    def eigenvalues(self, x_n3: Floats) -> Floats:
        with library_threads():
            return self._modes(x_n3).eigenvalues()

    def examine(self, end: Quenched, step: int) -> Minimum | None:
        """Check a quenched structure by its Hessian, and return it as a Minimum.

        Returns None if the quench stopped short of the minimum in a flat well.
        """
        try:
            modes = self._modes(end.x_n3)
        except CalculatorError as error:
            raise LostStepError("failed", f"the calculator failed ({error})") from error
        if not modes.stable:
            raise LostStepError("saddle", "the quench ends on a saddle point or a plateau")
        length = self.scales.length
        if modes.remaining(end.gradient) > _SETTLED * length:
            return None
        group = find_group(end.x_n3, self.bodies.kind_n, _SAME_PLACE * length)
        return Minimum(
            self.template,
            end.x_n3,
            end.energy,
            (group.symbol, group.order),
            modes.count,
            modes.log_product,
            modes.eigenvalues() if self._spectra else self.eigenvalues,
            step,
        )
