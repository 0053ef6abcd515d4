"""The energy landscape of a structure, from a compiled potential or from any ASE calculator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculationFailed
from scipy.linalg import null_space

from ase_pso.arrays import Floats
from ase_pso.calculators.calculator import PotentialCalculator
from ase_pso.calculators.charge_hessian import ChargeHessian
from ase_pso.calculators.evaluators.plain import Evaluator
from ase_pso.calculators.external import CalculatorError, computed, forget
from ase_pso.calculators.force_field import ForceField
from ase_pso.errors import InputError
from ase_pso.hopping.geometry import Geometry
from ase_pso.hopping.preconditioned import Minimisation
from ase_pso.hopping.virtual_sites import on_real_atoms
from ase_pso.kernels import minimiser as lbfgs
from ase_pso.kernels.forces.angular_hessian import add_angular_hessian
from ase_pso.kernels.forces.evaluation import evaluate
from ase_pso.kernels.forces.hessian import site_hessian
from ase_pso.kernels.moments.hessian import add_expansion_hessian
from ase_pso.kernels.runtime.jit import address_of, direct
from ase_pso.runtime.driver import digest
from ase_pso.runtime.stopping import poll
from ase_pso.structure.rigid_bodies import Bodies
from ase_pso.structure.topology import Topology

_RUNAWAY_FORCE = 200.0  # eV/Å
_DELTA = 2e-5  # Å, at which central differences of exact gradients are good to nine digits
_FORWARD_ERROR = 0.01  # of the lowest eigenvalue
_FEW = 10  # directions, below which the asymmetry of a Hessian says too little of its error
_PRECONDITIONED = 600  # coordinates, beyond which the model costs more than our potentials do


class CollapseError(CalculatorError):
    """The error raised when a variable cell shrinks until its neighbours could not be listed."""


class Quenched(NamedTuple):
    """The result of a quench, which is a local minimisation of the energy, or its state at a pause.

    Attributes:
        status: As in ``kernels.minimiser``.
        energy: With a variable cell, the enthalpy.
        drop: By how much the energy may still fall.
    """

    status: int
    energy: float
    x_n3: Floats
    gradient: Floats  # by the coordinates of the geometry
    drop: float = 0.0

    @property
    def converged(self) -> bool:
        return self.status == lbfgs.CONVERGED


class Landscape(ABC):
    """An energy landscape, which gives energies, quenches and Hessians.

    Attributes:
        gradients, hessians: How many have been computed.
        place: The middle of a free cluster as the user gave it.
        shortest: By pair of elements, the least distance that the potential was fitted to.
        length: A typical distance between neighbours, once that is known.
    """

    # Whether the calls are made from Python, so that each is worth saving.
    costly: bool

    def __init__(self, geometry: Geometry, x_n3: Floats, numbers: Floats) -> None:
        self.geometry, self.bodies, self._numbers = geometry, geometry.bodies, numbers
        self.gradients = self.hessians = 0
        self.place = x_n3[: geometry.count].mean(axis=0) * geometry.is_free_cluster
        self.shortest: dict[str, float] = {}
        self.length: float | None = None
        # The curved valley of a floppy cluster takes thousands of calls, if they are cheap.
        self._most_calls = (1000 if self.costly else 4000) + 10 * self.bodies.size

    def quench(
        self,
        x_n3: Floats,
        tolerance: float,
        max_step: float,
        ceiling: float = np.inf,
        short_step: float = 0.0,
    ) -> Quenched:
        """Minimise until the RMS gradient is below ``tolerance``; return the lowest point seen.

        The quench pauses once it cannot be expected to end below ``ceiling``, or once its step is
        shorter than ``short_step``.
        """
        self._numbers[:] = 0.0
        self._numbers[lbfgs.TOLERANCE], self._numbers[lbfgs.MAX_STEP] = tolerance, max_step
        self._begin(x_n3)
        return self.resume(ceiling, short_step)

    def resume(self, ceiling: float, short_step: float) -> Quenched:
        """Go on with the last quench, which has paused."""
        self._numbers[lbfgs.CEILING], self._numbers[lbfgs.SHORT_STEP] = ceiling, short_step
        return self._minimise()

    def twin(self) -> "Landscape":
        """Return a copy that another thread can use."""
        raise NotImplementedError

    def forget(self) -> None:  # noqa: B027
        """Make the next results independent of the earlier ones, which another walker asked for."""

    def _differences(
        self, x_n3: Floats, steps: Floats, gradient_at: Callable[[Floats], Floats]
    ) -> Floats:
        """Return the gradient after each of the steps."""
        return np.array([gradient_at(self.geometry.displaced(x_n3, step)) for step in steps])

    @abstractmethod
    def _begin(self, x_n3: Floats) -> None:
        """Put the minimiser at its start."""

    @abstractmethod
    def _minimise(self) -> Quenched:
        """Drive the minimiser to its end or its next pause."""

    @abstractmethod
    def energy_and_gradient(self, x_n3: Floats) -> tuple[float, Floats]:
        """Return the energy, and its gradient by the coordinates of the geometry."""

    def energy(self, x_n3: Floats) -> float:
        return self.energy_and_gradient(x_n3)[0]

    @abstractmethod
    def hessian(self, x_n3: Floats, length: float, gradient: Floats | None = None) -> Floats:
        """Return the Hessian at a stationary point; ``length`` is a typical distance.

        Giving the gradient at that point may save calls.
        """

    @abstractmethod
    def identity(self) -> str:
        """Return what tells this potential from another."""


class CompiledLandscape(Landscape):
    """The energy landscape of one of our potentials, evaluated in compiled code."""

    costly = False

    def __init__(
        self,
        bodies: Bodies,
        atoms: Atoms,
        calculator: PotentialCalculator,
        geometry: Geometry | None = None,
    ) -> None:
        self._calculator, self._atoms, terms = calculator, atoms, calculator.terms
        field = ForceField(terms, calculator.values)
        self._system = system = Evaluator(field, atoms, skin=np.inf).system
        self._state = lbfgs.new_minimiser(system.x_n3, bodies.frame)
        super().__init__(geometry or Geometry(bodies), system.x_n3, self._state.numbers)
        self.shortest = calculator.shortest
        self._offset = calculator.energy_by_number[atoms.numbers].sum()
        reach = np.array([terms.reach[group] for group in field.groups])
        skin = reach.min() / 5 if bodies.count > 60 else np.inf  # a small cluster has few far pairs
        if skin < np.inf:  # picking breaks up the runs
            self._system = system = system._replace(run_p=system.run_p[:0])
        self._pairs = lbfgs.AllPairs(
            system.groups.copy(),
            system.i_p.copy(),
            system.j_p.copy(),
            reach + skin,
            float(skin),
            system.x_n3.copy(),
        )
        order = 1 if terms.has_valence else 2
        second = Evaluator(ForceField(terms, calculator.values, order), atoms, skin=np.inf).system
        if second.angular is not None:  # it must list the pairs that the quench has picked
            angular = second.angular._replace(groups_tg2=system.groups[None])
            second = second._replace(angular=angular)
        forms = ("pair_formulas", "density_formulas", "embeddings", "angular")
        self._second_order = system._replace(**{name: getattr(second, name) for name in forms})
        self._quench: Any = None
        self._evaluate: Any = None
        self._address = 0
        self._charge_hessian = terms.charges and ChargeHessian(
            terms.charges, calculator.values, Topology.of(terms, atoms)
        )
        self._body_s = np.concatenate([bodies.body_n, bodies.body_n[system.site_rows[:, 1]]])
        self._has_flexible_sites = any(
            len(set(bodies.body_n[row[1 : 2 + row[0]]])) > 1 for row in system.site_rows
        )

    def twin(self) -> "CompiledLandscape":
        geometry = self.geometry.twin()
        return CompiledLandscape(geometry.bodies, self._atoms, self._calculator, geometry)

    def identity(self) -> str:
        return _potential_identity(self._calculator)

    def forget(self) -> None:
        if self._system.charges is not None:
            self._system.charges.q_n[:] = 0.0

    def _begin(self, x_n3: Floats) -> None:
        self._state.x_n3[: len(x_n3)] = self._state.base_n3[:] = x_n3

    def _minimise(self) -> Quenched:
        state, numbers = self._state, self._numbers
        calls = int(numbers[lbfgs.CALLS])
        self._address = self._address or address_of(evaluate, self._system, False, False)
        left = self._most_calls - calls
        arguments = self._address, self._system, self._pairs, state, self.bodies.frame, left
        self._quench = self._quench or direct(lbfgs.quench, *arguments)
        numbers[lbfgs.CEILING] -= self._offset
        status = self._quench(*arguments)
        self.gradients += int(numbers[lbfgs.CALLS]) - calls
        energy, drop = float(numbers[lbfgs.ENERGY] + self._offset), float(numbers[lbfgs.DROP])
        gradient = state.vectors[lbfgs.GRADIENT, : self.bodies.size].copy()
        return Quenched(status, energy, state.base_n3.copy(), gradient, drop)

    def _place(self, x_n3: Floats) -> None:
        self._system.x_n3[: len(x_n3)] = x_n3
        if self._pairs.skin < np.inf:
            lbfgs.pick_pairs(self._system, self._pairs, True)

    def energy_and_gradient(self, x_n3: Floats) -> tuple[float, Floats]:
        self._place(x_n3)
        self.gradients += 1
        self._evaluate = self._evaluate or direct(evaluate, self._system, False, False)
        energy = float(self._evaluate(self._system, False, False) + self._offset)
        return energy, self.geometry.gradient(x_n3, self._system.gradient_n3)

    def hessian(self, x_n3: Floats, length: float, gradient: Floats | None = None) -> Floats:
        self.hessians += 1
        if self._system.molecular is not None:  # its kernels have no second derivatives
            ahead, behind = (
                self._differences(x_n3, steps, lambda moved: self.energy_and_gradient(moved)[1])
                for steps in (_DELTA * np.eye(self.bodies.size), -_DELTA * np.eye(self.bodies.size))
            )
            return np.asarray((ahead - behind + (ahead - behind).T) / (4 * _DELTA))
        self._place(x_n3)
        system = self._second_order
        size = system.x_n3.size
        if system.charges is not None:
            evaluate(self._system, False, False)  # equilibrates them
        hessian = np.zeros((size, size))
        curvature_kn = np.zeros(system.densities.shape)
        rho_slope_kns = np.zeros((*curvature_kn.shape, size))
        site_hessian(system, hessian, rho_slope_kns, curvature_kn)
        if (angular := system.angular) is not None:
            add_angular_hessian(system, angular, angular.plan, hessian, np.zeros((4, size + 6)))
            if angular.expansions is not None:
                pull_a4 = angular.workspace.pull_ca4[0]
                add_expansion_hessian(angular.expansions, angular.neighbors, pull_a4, hessian)
        if curvature_kn.size:
            slopes = rho_slope_kns.reshape(-1, size)
            hessian += slopes.T @ (curvature_kn.reshape(-1, 1) * slopes)
        if self._charge_hessian and system.charges is not None:
            q_n = system.charges.q_n
            of_charges, gradient_n3 = self._charge_hessian(system.x_n3[: len(q_n)], q_n)
            hessian[: gradient_n3.size, : gradient_n3.size] += of_charges
            system.gradient_n3[: len(q_n)] += gradient_n3
        gradient_s3 = system.gradient_n3
        if self._has_flexible_sites:
            hessian, gradient_s3 = on_real_atoms(system, hessian)
        return self._on_bodies(hessian, gradient_s3) if self.bodies.molecules else hessian

    def _on_bodies(self, hessian: Floats, gradient_s3: Floats) -> Floats:
        """Return JᵀHJ, plus the work of the forces along the curved paths of turning sites."""
        bodies, sites = self.bodies, len(gradient_s3)
        body_s, x_s3 = self._body_s[:sites], self._system.x_n3[:sites]
        offset_s3 = x_s3 - bodies.centres(x_s3[: len(bodies.body_n)])[body_s]
        turning = np.flatnonzero(body_s < len(bodies.molecules))
        turn_of = bodies.count + body_s[turning]
        jacobian = np.zeros((len(x_s3), 3, bodies.size // 3, 3))
        jacobian[np.arange(len(x_s3)), :, body_s] = np.eye(3)
        jacobian[turning, :, turn_of] = np.cross(offset_s3[turning, None], np.eye(3))
        flat = jacobian.reshape(x_s3.size, bodies.size)
        reduced = flat.T @ hessian @ flat
        work = offset_s3[turning, :, None] * gradient_s3[turning, None]
        work = (work + np.swapaxes(work, 1, 2)) / 2 - np.einsum("saa,bc->sbc", work, np.eye(3))
        for first, block in zip(3 * turn_of, work, strict=True):
            reduced[first : first + 3, first : first + 3] += block
        return np.asarray(reduced)


class CalculatorLandscape(Landscape):
    """The energy landscape of any ASE calculator, for which Hessians are costly."""

    costly = True

    def __init__(
        self, bodies: Bodies, atoms: Atoms, tolerance: float, geometry: Geometry | None = None
    ) -> None:
        super().__init__(geometry or Geometry(bodies), atoms.positions, np.zeros(lbfgs.NUMBERS))
        self._atoms, self._tolerance = atoms.copy(), tolerance
        self._atoms.set_constraint()
        self._calculator, self._is_ours = atoms.calc, type(atoms.calc) is PotentialCalculator
        self._statuses: Iterator[int] = iter(())
        if self._is_ours:  # trial structures are no reason to warn
            self.shortest, self._calculator = atoms.calc.shortest, atoms.calc.quiet()
            self._atoms.info = {}  # which each call would copy

    def identity(self) -> str:
        if self._is_ours:
            return _potential_identity(self._calculator)
        return calculator_identity(self._calculator)

    def forget(self) -> None:
        forget(self._calculator)

    def atoms_at(self, x_n3: Floats) -> Atoms:
        """Return the structure as atoms, which the next call overwrites."""
        geometry, atoms = self.geometry, self._atoms
        atoms.positions = x_n3[: geometry.count]
        if geometry.is_free_cluster:  # a code that works in a box needs it where the user put it
            atoms.positions += self.place - x_n3.mean(axis=0)
        if geometry.pressure is not None:
            atoms.cell = geometry.cell_of(x_n3)
        return atoms

    def energy_and_gradient(self, x_n3: Floats) -> tuple[float, Floats]:
        atoms, pressure = self.atoms_at(x_n3), self.geometry.pressure
        if (
            pressure is not None
            and atoms.cell.volume < len(atoms) * (0.3 * (self.length or 0)) ** 3
        ):
            raise CollapseError("the potential collapses: the cell shrinks without end")
        results = self._computed(atoms)
        # An SCF that starts from the last wave function may run away, and would then stay there.
        if not self._is_ours and abs(results["forces"]).max() > _RUNAWAY_FORCE:
            self.forget()
            results = self._computed(atoms)
        if pressure is not None and "stress" not in results:
            raise CalculatorError("it gives no stress, which a variable cell needs")
        gradient = self.geometry.gradient(x_n3, -results["forces"], results.get("stress"))
        return results["energy"] + (pressure * atoms.cell.volume if pressure else 0.0), gradient

    def gradient_of(self, atoms: Atoms) -> Floats:
        """Return the gradient on any atoms, such as those of a supercell."""
        return np.asarray(-self._computed(atoms)["forces"])

    def _computed(self, atoms: Atoms) -> dict[str, Any]:
        poll()
        self.gradients += 1
        if self._is_ours:  # which needs none of the checks
            try:
                self._calculator.calculate(atoms)
            except (CalculationFailed, InputError) as error:
                raise CalculatorError(str(error)) from error
            return dict(self._calculator.results)
        wanted = ["forces"] if self.geometry.pressure is None else ["forces", "stress"]
        results = computed(self._calculator, atoms, wanted)
        if "forces" not in results:
            raise CalculatorError("it gives no forces")
        return results

    def _begin(self, x_n3: Floats) -> None:
        if self._is_ours:  # so that no rounding depends on an earlier neighbour list
            self._calculator._drop_evaluator()
        is_worth_it = not self._is_ours or self.geometry.is_free_q.sum() <= _PRECONDITIONED
        length = (self.length or self.geometry.scales(x_n3).length) if is_worth_it else None
        self._minimisation = Minimisation(
            self.geometry, self.energy_and_gradient, x_n3, self._numbers, length
        )
        self._statuses = self._minimisation.statuses(self._most_calls)

    def _minimise(self) -> Quenched:
        status, now, numbers = next(self._statuses), self._minimisation, self._numbers
        energy, drop = float(numbers[lbfgs.ENERGY]), float(numbers[lbfgs.DROP])
        return Quenched(status, energy, now.x_n3, now.gradient, drop)

    def difference_step(self, length: float) -> float:
        """Return the step of a finite difference. Noisier forces get a longer one."""
        return float(length * min(0.1 * np.sqrt(self._tolerance), 0.005))

    def hessian(self, x_n3: Floats, length: float, gradient: Floats | None = None) -> Floats:
        """Take differences of the gradient along all free directions but the zero modes.

        Forward differences cost half as much as central ones. They are kept if their error, which
        shows as the asymmetry of the matrix, is small beside its lowest eigenvalue.
        """
        self.hessians += 1
        delta, is_free = self.difference_step(length), self.geometry.is_free_q
        direction_kq = np.eye(len(is_free))[is_free]
        if gradient is not None and len(motions := self.geometry.zero_modes(x_n3)):
            direction_kq = null_space(motions[:, is_free], rcond=3e-4).T @ direction_kq
        if not len(direction_kq):
            return np.zeros((len(is_free),) * 2)

        def slopes(step: float) -> Floats:
            steps = step * direction_kq
            ends = self._differences(x_n3, steps, lambda moved: self.energy_and_gradient(moved)[1])
            return np.asarray(
                (ends - (0.0 if gradient is None else gradient)) @ direction_kq.T / step
            )

        matrix = slopes(delta)
        error = np.linalg.norm(matrix - matrix.T, 2) / 2
        lowest = np.linalg.eigvalsh(matrix + matrix.T)[0] / 2
        if gradient is None or len(matrix) < _FEW or error > _FORWARD_ERROR * lowest:
            matrix = (matrix + slopes(-delta)) / 2
        return np.asarray(direction_kq.T @ (matrix + matrix.T) @ direction_kq / 2)


def _potential_identity(calculator: PotentialCalculator) -> str:
    if calculator.terms.charges is not None:  # as stored restart files have it
        return calculator_identity(calculator)
    return digest(
        [[term.todict() for term in calculator.terms], calculator.values, calculator.offsets]
    )


def calculator_identity(calculator: Any) -> str:
    """Return the class of a calculator and its plain settings."""
    settings: Any = calculator.todict() if hasattr(calculator, "todict") else {}
    plain = {k: v for k, v in settings.items() if isinstance(v, str | int | float)}
    return f"{type(calculator).__name__} {sorted(plain.items())}"
