"""A periodic simulation box, whose molecules keep their identity while the atoms move."""

from collections.abc import Iterable, Mapping

import numpy as np
from ase import Atoms, units

from ase_pso.arrays import Floats
from ase_pso.calculators.evaluators.grids import make_grid
from ase_pso.calculators.evaluators.moving import SPARE, CellListEvaluator, holds_molecules
from ase_pso.calculators.evaluators.plain import Evaluator, listing_radius
from ase_pso.calculators.force_field import ForceField
from ase_pso.errors import InputError
from ase_pso.kernels.forces.system import System
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms import Term
from ase_pso.structure.topology import Topology
from ase_pso.units import GPA

_NUDGE = 1e-5


def require_bulk(atoms: Atoms) -> None:
    if not isinstance(atoms, Atoms) or not len(atoms):
        raise InputError(f"expected Atoms, not {atoms!r:.60}")
    if not atoms.pbc.all() or atoms.cell.rank < 3:
        raise InputError("the structure must be periodic in all three directions")


class Box:
    """A simulation box that gives energies and pressures, on neighbour lists that a kernel renews.

    Attributes:
        atoms: With an array that keeps the molecules, whatever their bonds do.
        skin: How far two atoms may approach before the pairs must be listed again.
        part_n: The molecule of each atom, where a lone atom counts as one.
    """

    def __init__(self, potential: Potential, atoms: Atoms, skin: float) -> None:
        require_bulk(atoms)
        if (terms := potential.terms.in_a_cell(potential.values)) is not potential.terms:
            potential = Potential(potential.name, terms, potential.parameters)
        self.potential, self.skin = potential, skin
        self.terms = potential.terms.at(potential.values)
        if self.terms.has_valence and not self.terms.templates:
            raise InputError(
                "compiled dynamics needs the molecule templates of force-field; use ASE's"
            )
        if not holds_molecules(self.terms, atoms.cell.array):
            raise InputError("the cell is too thin or too skewed for its molecules; repeat it")
        self._take(atoms)
        self._spare, self._listed_skin = SPARE, skin
        self._lay_out(atoms.positions, np.zeros((len(atoms), 3)))
        if long_range := self.evaluator.long_range(self._field):
            long_range.warn_if_charged()

    def _take(self, atoms: Atoms) -> None:
        self.topology = topology = Topology.of(self.terms, atoms)
        self.atoms = topology.labelled(atoms)
        self.part_n = np.unique(topology.owners, return_inverse=True)[1]
        self.parts, self._volume = int(self.part_n.max()) + 1, atoms.cell.volume
        self._field = ForceField(self.terms, self.potential.values)

    def _lay_out(self, positions: Floats, drift_n3: Floats) -> None:
        self.atoms.positions = positions
        self.skin = skin = self._listed_skin
        self.evaluator = CellListEvaluator(
            self._field, self.atoms, skin, self._spare, self.topology
        )
        self.grid, self.system = self.evaluator.grid, self.evaluator.system
        self.grid.drift_s3[: len(positions)] += drift_n3
        self._variants = {self._field: self.system}

    @property
    def x_n3(self) -> Floats:
        """The positions, with whole molecules. Call ``relist`` after changing them."""
        return self.system.x_n3[: len(self.atoms)]

    @property
    def unwrapped(self) -> Floats:
        return self.x_n3 + self.grid.drift_s3[: len(self.atoms)]

    def relist(self) -> None:
        if not self.evaluator.relist():
            self._spare *= 1.5
            self._lay_out(self.x_n3.copy(), self.grid.drift_s3[: len(self.atoms)])

    def scale(self, factor: float) -> None:
        """Scale the cell and the centres of the molecules. Call ``relist`` after this."""
        self.x_n3[:] += (factor - 1) * self._centres()
        self.atoms.cell, self._volume = factor * self.atoms.cell.array, factor**3 * self._volume
        self.evaluator.scale(factor)
        # The bins of the grid shrink with the cell, and what they lose is taken from the skin.
        shrunk = 1 - (self._volume / abs(np.linalg.det(self.evaluator.topology.cell))) ** (1 / 3)
        lost = shrunk * listing_radius(self.terms, self._listed_skin)
        self.skin = self._listed_skin - max(lost, 0.0)
        if abs(lost) > self._listed_skin / 4:
            self._lay_out(self.x_n3.copy(), self.grid.drift_s3[: len(self.atoms)])

    def _centres(self) -> Floats:
        """Return for each atom the middle of its molecule."""
        sum_3m = np.array([np.bincount(self.part_n, x_n) for x_n in self.x_n3.T])
        return np.asarray((sum_3m / np.bincount(self.part_n)).T[self.part_n])

    def nudged(self, name: str) -> tuple[float, ForceField, ForceField]:
        """Return a finite-difference step for a parameter, and two force fields.

        They hold the terms that depend on the parameter, at one step above and one step below its
        value.
        """
        potential, values = self.potential, self.potential.values
        step, ties = _NUDGE * (abs(values[name]) or 1.0), potential.parameters.ties
        only, fields = potential.terms.depending_on([name], potential.parameters), []
        for sign in (1, -1):
            moved = values | {name: values[name] + sign * step}
            fields.append(
                self.field(moved | {n: float(tie(moved)) for n, tie in ties.items()}, only)
            )
        return step, fields[0], fields[1]

    def field(self, values: Mapping[str, float], only: Iterable[Term]) -> ForceField:
        """Return some of the potential's terms, at values so near its own that the lists serve."""
        everything = self.potential.terms
        terms = everything.at(values)
        chosen = [new for old, new in zip(everything, terms, strict=True) if old in only]
        return ForceField(terms, values, only=chosen)

    def under(self, field: ForceField) -> System:
        """Return the system of a field from ``field``, which must outlive the box."""
        if field not in self._variants:
            self._variants[field] = self.evaluator.system_of(field)
        return self._variants[field]

    def energy(self, system: System) -> float:
        """Return the energy, and leave the gradient and the virial in ``system``."""
        field = next(field for field, own in self._variants.items() if own is system)
        return self.evaluator.evaluate_under(field, system)

    def measure(self, system: System, temperature_K: float) -> tuple[float, float]:
        """Return the energy and the pressure."""
        return self.energy(system), self.pressure(system, temperature_K)

    def pressure(self, system: System, temperature_K: float) -> float:
        """Return the pressure in GPa at the last evaluation, by the virial of whole molecules.

        That holds for rigid ones too, and lacks the noise of vibrating bonds.
        """
        virial = system.virial[:3].sum()
        if self.parts < len(self.atoms):
            virial -= np.vdot(system.gradient_n3[: len(self.atoms)], self.x_n3 - self._centres())
        return float((self.parts * units.kB * temperature_K - virial / 3) / self._volume / GPA)


class Vacuum(Box):
    """A molecule or a small cluster on its own. All its pairs are listed, once and for all."""

    def __init__(self, potential: Potential, atoms: Atoms) -> None:
        self.potential, self.skin = potential, np.inf
        self.terms = potential.terms.at(potential.values)
        self._take(atoms)
        self.evaluator = Evaluator(self._field, self.atoms, np.inf)  # type: ignore[assignment]
        self.system = self.evaluator.system
        self._variants = {self._field: self.system}
        sites = np.arange(len(self.system.x_n3))  # the kernel takes a grid, but never uses this one
        self.grid = make_grid(np.eye(3), 0 * sites, sites, [], np.zeros(0))

    def relist(self) -> None:
        """There is nothing to renew."""
