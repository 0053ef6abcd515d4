"""A periodic simulation box, whose molecules keep their identity while the atoms move."""

from collections.abc import Iterable, Mapping

import numpy as np
from ase import Atoms, units

from ase_pso.arrays import Floats
from ase_pso.calculators.evaluators.moving import SPARE, CellListEvaluator, holds_molecules
from ase_pso.calculators.force_field import ForceField
from ase_pso.errors import InputError
from ase_pso.kernels.forces.evaluation import System
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms import Term
from ase_pso.structure.topology import Topology
from ase_pso.units import GPA


def require_bulk(atoms: Atoms) -> None:
    if not isinstance(atoms, Atoms) or not len(atoms):
        raise InputError(f"expected Atoms, not {atoms!r:.60}")
    if not atoms.pbc.all() or atoms.cell.rank < 3:
        raise InputError("the structure must be periodic in all three directions")


class Box:
    """A simulation box that gives energies and pressures, on neighbour lists that a kernel renews.

    Attributes:
        atoms: With an array that keeps the molecules, whatever their bonds do.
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
        topology = Topology.of(self.terms, atoms)
        self.atoms, self.topology = topology.labelled(atoms), topology
        self.part_n = np.unique(topology.owners, return_inverse=True)[1]
        self._parts, self._volume = self.part_n.max() + 1, atoms.cell.volume
        self._field, self._spare = ForceField(self.terms, potential.values), SPARE
        self._lay_out(atoms.positions, np.zeros((len(atoms), 3)))
        if long_range := self.evaluator.long_range(self._field):
            long_range.warn_if_charged()

    def _lay_out(self, positions: Floats, drift_n3: Floats) -> None:
        self.atoms.positions = positions
        self.evaluator = CellListEvaluator(
            self._field, self.atoms, self.skin, self._spare, self.topology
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
        if self._parts < len(self.atoms):
            x_n3, size_m = self.x_n3, np.bincount(self.part_n)
            centre_3m = np.array([np.bincount(self.part_n, x_n) for x_n in x_n3.T]) / size_m
            virial -= np.vdot(system.gradient_n3[: len(x_n3)], x_n3 - centre_3m.T[self.part_n])
        return float((self._parts * units.kB * temperature_K - virial / 3) / self._volume / GPA)
