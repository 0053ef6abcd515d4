"""The ASE calculator of a potential."""

import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import (
    BaseCalculator,
    CalculationFailed,
    PropertyNotImplementedError,
    all_changes,
)
from ase.data import atomic_numbers

from ase_pso.arrays import Floats
from ase_pso.calculators.charge_equilibration import divergence
from ase_pso.calculators.evaluators.moving import CellListEvaluator, suits_a_grid
from ase_pso.calculators.evaluators.plain import Evaluator
from ase_pso.calculators.evaluators.threaded import ThreadedEvaluator, can_be_threaded
from ase_pso.calculators.extrapolation import Grader
from ase_pso.calculators.force_field import ForceField
from ase_pso.calculators.frozen import Frozen
from ase_pso.calculators.training_range import TrainingRange
from ase_pso.errors import CoverageWarning, positive
from ase_pso.kernels.forces.system import System
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms.collection import Terms
from ase_pso.runtime.threads import thread_count
from ase_pso.structure.perception import given_topology
from ase_pso.structure.rigid_bodies import restore_constraints

_FARTHEST = 1e12  # Å; rounding would spoil the neighbour list, for later structures too
_NEEDS = {
    "stress": "stress needs a cell with a volume",
    "dipole": "a periodic cell has a dipole only if all its charges are in molecules",
}


class PotentialCalculator(BaseCalculator):
    """An ASE calculator of the energy, per-atom energies, forces and stress of a potential.

    Get one from ``Potential.calculator()``.

    With charges, fixed or equilibrated, it also gives the charges and the dipole moment. A
    many-body fit gives each atom's ``extrapolation_grade``, at most 1 in its training data.
    """

    implemented_properties: tuple[str, ...] = (
        "energy",
        "free_energy",
        "energies",
        "forces",
        "stress",
    )
    parameters, values, offsets = Frozen(), Frozen(), Frozen()

    def __init__(
        self,
        terms: Terms,
        values: Mapping[str, float],
        offsets: Mapping[str, float],
        covered: TrainingRange,
        model: str,
        skin: float,
        threads: int,
        warn: bool,
    ) -> None:
        super().__init__({"model": model, **values})
        self.terms, self.values, self.offsets = terms.at(values), dict(values), dict(offsets)
        self.shortest, self._training_range = covered.shortest, covered
        self._checks_range = warn and bool(covered.shortest or any(covered.densities))
        self._arguments = (terms, self.values, self.offsets, covered, model, skin, threads, warn)
        self._skin = 0.0 if skin == 0 else positive(skin, "the skin")
        self._field, self._warns_of_charge = ForceField(self.terms, values), warn
        self._threads = thread_count(threads)
        self._lock = threading.RLock()  # the kernels release the GIL, and write to the evaluator
        self._evaluator: Evaluator | None = None
        self._builds = 0  # of the evaluators before this one
        self.energy_by_number = np.zeros(len(atomic_numbers))  # of an atom on its own
        alone = [(f.labels[0], f.formula({**values, **f.constants})) for f in terms.sums.of_atoms]
        for symbol, energy in (*offsets.items(), *alone):
            self.energy_by_number[atomic_numbers[symbol]] += energy
        # The damped sum of charges gives each ion a self energy, which is part of the Madelung
        # energy of a crystal. An ion that is really free has none.
        self._self_energy_by_number = np.zeros(len(atomic_numbers))
        for function, (symbol, energy) in zip(terms.sums.of_atoms, alone, strict=True):
            if "erfc(" in str(function.formula):
                self._self_energy_by_number[atomic_numbers[symbol]] += energy
        if terms.charges or terms.fixed_charges:
            self.implemented_properties = (*self.implemented_properties, "charges", "dipole")
        self._grader = None
        if terms.many_body is not None and terms.many_body.leverage is not None:
            self._grader = Grader(terms.many_body)
            self.implemented_properties = (*self.implemented_properties, "extrapolation_grade")

    def __reduce__(self) -> tuple[Any, ...]:
        # The addresses of compiled code mean nothing in another process.
        return type(self), self._arguments, {"atoms": self.atoms, "results": self.results}

    def _get_name(self) -> str:
        return "ase-pso"

    def todict(self) -> dict[str, Any]:
        return dict(self.parameters)

    def set_atoms(self, atoms: Atoms) -> None:
        """ASE calls this on ``atoms.calc = ...``. Minima from a file then get their constraints.

        A file cannot hold those, and an optimizer would tear rigid molecules apart without them.
        """
        restore_constraints(atoms)

    def reset(self) -> None:
        """Forget the last structure and its results."""
        self._clear()
        if self.terms.charges is not None:
            self._drop_evaluator()  # with the charges that the next solve would start from

    def _clear(self) -> None:
        self.atoms: Atoms | None = None
        self.results: dict[str, Any] = {}

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        return list(self._changes(atoms))

    def _changes(self, atoms: Atoms) -> Iterator[str]:
        # Exact comparison of just these is several times faster than ASE's, with its tolerances.
        if self.atoms is None:
            yield from all_changes
            return
        for name in ("positions", "numbers", "cell", "pbc"):
            if not np.array_equal(getattr(atoms, name)[:], getattr(self.atoms, name)[:]):
                yield name
        if given_topology(self.terms, atoms) != given_topology(self.terms, self.atoms):
            yield "molecule"

    def get_property(
        self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True
    ) -> Any:
        # One copy of the atoms serves all properties; ASE's base class makes one for each.
        if name not in self.implemented_properties:
            raise PropertyNotImplementedError(f"{name} property not implemented")
        with self._lock:
            if atoms is not None and any(self._changes(atoms)):
                self._clear()
            if name not in self.results:
                if not allow_calculation:
                    return None
                self.calculate(atoms, [name])
            if name not in self.results:
                raise PropertyNotImplementedError(_NEEDS[name])
            result = self.results[name]
        return result.copy() if isinstance(result, np.ndarray) else result

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = (),
    ) -> None:
        atoms = self.atoms if atoms is None else atoms
        if atoms is None:
            raise CalculationFailed("the calculator has not been given any atoms")
        with self._lock:
            self._calculate(atoms, "energies" in properties)
            if self.terms.fixed_charges and {"charges", "dipole"} & set(properties):
                self._add_fixed_charges()
            if self._grader is not None and "extrapolation_grade" in properties:
                self.results["extrapolation_grade"] = self._grader.grades(atoms)

    def _calculate(self, atoms: Atoms, want_energies: bool) -> None:
        self._clear()
        if _FARTHEST < abs(atoms.positions).max(initial=0.0) < np.inf:
            raise CalculationFailed(f"an atom is more than {_FARTHEST:g} Å from the origin")
        try:
            evaluator = self._evaluator_of(atoms)
            system, volume = evaluator.system, abs(float(np.linalg.det(atoms.cell.array)))
            energy = evaluator.evaluate(volume > 0, want_energies) + self._offset
        except BaseException:
            self._drop_evaluator()  # Ctrl-C may have left it half renewed
            raise
        forces = -system.gradient_n3[: len(atoms)]
        if not np.isfinite(energy + forces.sum()):
            raise CalculationFailed(
                divergence(system.charges, evaluator.topology)
                or "the energy or a force is not finite: atoms overlap, or a formula is undefined"
            )
        if self._checks_range and (complaint := self._complaint(atoms, system, always=False)):
            self._checks_range, system.floor_g[:] = False, 0.0
            message = f"{complaint}; the potential is guessing there. This is said only once"
            warnings.warn(message, CoverageWarning, stacklevel=5)
        self.atoms = atoms.copy()
        self.results = {"energy": energy, "free_energy": energy, "forces": forces}
        if volume > 0:
            self.results["stress"] = system.virial / volume
        if want_energies:
            offset_n = self.energy_by_number[atoms.numbers]
            self.results["energies"] = system.energy_n[: len(atoms)] + offset_n
        if system.charges is not None:
            # The molecules are whole here and neutral, so the origin and the cell play no part.
            q_n = self.results["charges"] = self._charges().copy()
            self.results["dipole"] = q_n @ system.x_n3[: len(atoms)]

    def _add_fixed_charges(self) -> None:
        """A virtual site's charge counts as that of its molecule's centre."""
        evaluator = self._evaluator
        assert evaluator is not None
        topology, dipole = evaluator.topology, np.zeros(3)
        q_n = self.results["charges"] = np.zeros(len(topology.numbers))
        for label, formula in self.terms.fixed_charges.items():
            charge, n = float(Formula(formula)(self.values)), np.flatnonzero(topology.has(label))
            sites = evaluator.sites[label][n] if label in evaluator.sites else n
            q_n[n] += charge
            dipole += charge * evaluator.system.x_n3[sites].sum(axis=0)
        if not topology.cell.any() or np.allclose(np.bincount(topology.owners, q_n), 0):
            self.results["dipole"] = dipole

    @cached_property
    def _periodic_field(self) -> ForceField:
        terms = self.terms.in_a_cell(self.values)
        return self._field if terms is self.terms else ForceField(terms, self.values)

    def _field_for(self, atoms: Atoms) -> ForceField:
        return self._periodic_field if atoms.pbc.any() else self._field

    def _evaluator_of(self, atoms: Atoms) -> Evaluator:
        if self._evaluator is not None and self._evaluator.follow(atoms):
            return self._evaluator
        is_moving = self._evaluator is not None and self._evaluator.has_the_atoms(atoms)
        last = self._charges() if self._evaluator and self.terms.charges else None
        earlier = self._evaluator.topology if self._evaluator and is_moving else None
        self._drop_evaluator()  # which frees the old lists before the new ones are made
        field, skin = self._field_for(atoms), self._skin
        if self._threads > 1 and can_be_threaded(field, atoms, skin):
            self._evaluator = ThreadedEvaluator(field, atoms, skin, self._threads, earlier)
        elif is_moving and suits_a_grid(field, atoms, skin):
            self._evaluator = CellListEvaluator(field, atoms, skin, earlier=earlier)
        else:
            self._evaluator = Evaluator(field, atoms, skin, earlier=earlier)
        self._offset = float(self.energy_by_number[atoms.numbers].sum())
        if self._checks_range:
            self._evaluator.system.floor_g[:] = self._training_range.floors(field.terms)
        if self._warns_of_charge and (long_range := self._evaluator.long_range(field)):
            self._warns_of_charge = not long_range.warn_if_charged()
        if last is not None and len(last) == len(atoms):
            self._charges()[:] = last
        return self._evaluator

    def _drop_evaluator(self) -> None:
        evaluator, self._evaluator = self._evaluator, None
        self._builds += evaluator.builds if evaluator else 0

    @property
    def neighbor_list_builds(self) -> int:
        """How often the neighbours have been listed."""
        return self._builds + (self._evaluator.builds if self._evaluator else 0)

    def quiet(self) -> "PotentialCalculator":
        """Return a new calculator like this one that never warns."""
        return type(self)(*self._arguments[:-1], False)

    def outside(self, atoms: Atoms) -> str | None:
        """Say how a structure lies outside what the data of the fit covered, if it does."""
        evaluator = Evaluator(self._field_for(atoms), atoms, 0.0)
        evaluator.system.floor_g[:] = self._training_range.floors(evaluator.terms)
        evaluator.evaluate(False, False)
        return self._complaint(atoms, evaluator.system, always=True)

    def _complaint(self, atoms: Atoms, system: System, always: bool) -> str | None:
        complaint = self._training_range.complaint(self._field_for(atoms).terms, system)
        grader = self._grader
        if complaint is None and grader is not None and (always or grader.is_due()):
            return grader.complaint(atoms)
        return complaint

    @property
    def densities(self) -> Floats:
        """The least and the greatest ρ of each embedding, in the last structure."""
        assert self._evaluator is not None
        return self._evaluator.system.extremes_k2.copy()

    def _charges(self) -> Floats:
        assert self._evaluator is not None and self._evaluator.system.charges is not None
        return self._evaluator.system.charges.q_n


def energies_under(calculators: Sequence[PotentialCalculator], atoms: Atoms) -> Floats:
    """Return the energy of a structure under each member of an ensemble, or NaN if it has none.

    Members with the cutoffs of the first share its neighbour list.
    """
    fields = [calculator._field_for(atoms) for calculator in calculators]
    shared, energies = Evaluator(fields[0], atoms, 0.0), []
    for calculator, field in zip(calculators, fields, strict=True):
        is_alike = field.terms.reach == shared.terms.reach and not field.terms.hosts
        evaluator = shared if is_alike else Evaluator(field, atoms, 0.0)
        energy = evaluator.evaluate_under(field, evaluator.system_of(field))
        energies.append(energy + calculator.energy_by_number[atoms.numbers].sum())
    return np.array(energies)


def self_energy(calculator: Any, atoms: Atoms) -> float:
    """Return what a damped sum of charges gives these ions on their own, where zero is right."""
    is_ours = isinstance(calculator, PotentialCalculator)
    return float(calculator._self_energy_by_number[atoms.numbers].sum()) if is_ours else 0.0
