"""The energy landscape of a cluster, from a compiled potential or from any ASE calculator."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.calculators.calculator import PotentialCalculator
from ase_pso.calculators.charge_hessian import ChargeHessian
from ase_pso.calculators.evaluators.plain import Evaluator
from ase_pso.calculators.external import CalculatorError, computed, forget
from ase_pso.calculators.force_field import ForceField
from ase_pso.hopping.virtual_sites import on_real_atoms
from ase_pso.kernels import minimiser as lbfgs
from ase_pso.kernels.forces.angular_hessian import add_angular_hessian
from ase_pso.kernels.forces.evaluation import evaluate
from ase_pso.kernels.forces.hessian import site_hessian
from ase_pso.kernels.moments.hessian import add_expansion_hessian
from ase_pso.kernels.runtime.jit import direct
from ase_pso.runtime.driver import digest
from ase_pso.runtime.stopping import poll
from ase_pso.structure.rigid_bodies import Bodies
from ase_pso.structure.topology import Topology

_RUNAWAY_FORCE = 200.0  # eV/Å
_DELTA = 2e-5  # Å, at which central differences of exact gradients are good to nine digits


class Quenched(NamedTuple):
    """The result of a quench, which is a local minimisation of the energy."""

    converged: bool
    energy: float
    x_n3: Floats
    gradient: Floats  # by the coordinates of the bodies


class Landscape(ABC):
    """An energy landscape, which gives energies, quenches and Hessians in rigid-body coordinates.

    Attributes:
        parts: What a move shifts as one: the bodies, with flexible molecules kept whole.
        gradients, hessians: How many have been computed.
        place: The middle of the cluster as the user gave it.
        shortest: By pair of elements, the least distance that the potential was fitted to.
    """

    # Whether a Hessian is so dear that its eigenvalues should be kept, in case they are wanted.
    costly: bool

    def __init__(self, bodies: Bodies, x_n3: Floats) -> None:
        self.bodies = self.parts = bodies
        self.gradients = self.hessians = 0
        self.place = x_n3[: len(bodies.body_n)].mean(axis=0)
        self.shortest: dict[str, float] = {}
        self._most_calls = 1000 + 10 * bodies.size
        self._state = lbfgs.new_minimiser(x_n3, bodies.frame)

    def quench(self, x_n3: Floats, tolerance: float, max_step: float) -> Quenched:
        """Minimise until the RMS gradient is below ``tolerance``; return the lowest point seen."""
        state = self._state
        state.x_n3[: len(x_n3)] = state.base_n3[:] = x_n3
        state.numbers[:] = 0.0
        state.numbers[lbfgs.TOLERANCE], state.numbers[lbfgs.MAX_STEP] = tolerance, max_step
        converged = self._minimise() == lbfgs.CONVERGED
        energy = float(state.numbers[lbfgs.ENERGY])
        gradient = state.vectors[lbfgs.GRADIENT, : self.bodies.size]
        return Quenched(converged, energy, state.base_n3.copy(), gradient.copy())

    def twin(self) -> "Landscape":
        """Return a copy that another thread can use."""
        raise NotImplementedError

    def forget(self) -> None:  # noqa: B027
        """Make the next results independent of the earlier ones, which another walker asked for."""

    def _by_differences(
        self, x_n3: Floats, delta: float, gradient_at: Callable[[Floats], Floats]
    ) -> Floats:
        """Return the Hessian by central differences of the gradient."""
        frame, size = self.bodies.frame, self.bodies.size
        gradients, moved = np.empty((2, size, size)), np.empty_like(x_n3)
        for side, steps in enumerate((delta * np.eye(size), -delta * np.eye(size))):
            for step, gradient in zip(steps, gradients[side], strict=True):
                lbfgs.displace(frame, x_n3, step, moved)
                lbfgs.reduce_gradient(frame, moved, gradient_at(moved), gradient)
        difference = gradients[0] - gradients[1]
        return np.asarray((difference + difference.T) / (4 * delta))

    @abstractmethod
    def _minimise(self) -> int:
        """Drive the minimiser to its end, and return its status."""

    @abstractmethod
    def energy(self, x_n3: Floats) -> float:
        """Return the energy."""

    @abstractmethod
    def hessian(self, x_n3: Floats, length: float) -> Floats:
        """Return the Hessian at a stationary point; ``length`` is a typical distance."""

    @abstractmethod
    def identity(self) -> str:
        """Return what tells this potential from another."""


class CompiledLandscape(Landscape):
    """The energy landscape of one of our potentials, evaluated in compiled code."""

    costly = False

    def __init__(self, bodies: Bodies, atoms: Atoms, calculator: PotentialCalculator) -> None:
        self._calculator, self._atoms, terms = calculator, atoms, calculator.terms
        field = ForceField(terms, calculator.values)
        self._system = system = Evaluator(field, atoms, skin=np.inf).system
        super().__init__(bodies, system.x_n3)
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
        forms = ("pair_formulas", "density_formulas", "embeddings", "angular")
        self._second_order = system._replace(**{name: getattr(second, name) for name in forms})
        self._quench: Any = None
        self._charge_hessian = terms.charges and ChargeHessian(
            terms.charges, calculator.values, Topology.of(terms, atoms)
        )
        self._body_s = np.concatenate([bodies.body_n, bodies.body_n[system.site_rows[:, 1]]])
        self._has_flexible_sites = any(
            len(set(bodies.body_n[row[1 : 2 + row[0]]])) > 1 for row in system.site_rows
        )

    def twin(self) -> "CompiledLandscape":
        bodies = self.bodies.twin()
        other = CompiledLandscape(bodies, self._atoms, self._calculator)
        other.parts = bodies if self.parts is self.bodies else self.parts.twin()
        return other

    def identity(self) -> str:
        calculator = self._calculator
        if calculator.terms.charges is not None:  # as stored restart files have it
            return calculator_identity(calculator)
        return digest(
            [[term.todict() for term in calculator.terms], calculator.values, calculator.offsets]
        )

    def forget(self) -> None:
        if self._system.charges is not None:
            self._system.charges.q_n[:] = 0.0

    def _minimise(self) -> int:
        state = self._state
        arguments = self._system, self._pairs, state, self.bodies.frame, self._most_calls
        self._quench = self._quench or direct(lbfgs.quench, *arguments)
        status: int = self._quench(*arguments)
        self.gradients += int(state.numbers[lbfgs.CALLS])
        state.numbers[lbfgs.ENERGY] += self._offset
        return status

    def _place(self, x_n3: Floats) -> None:
        self._system.x_n3[: len(x_n3)] = x_n3
        if self._pairs.skin < np.inf:
            lbfgs.pick_pairs(self._system, self._pairs, True)

    def energy(self, x_n3: Floats) -> float:
        self._place(x_n3)
        self.gradients += 1
        return float(evaluate(self._system, False, False) + self._offset)

    def _gradient(self, x_n3: Floats) -> Floats:
        self._system.x_n3[:] = x_n3
        self.gradients += 1
        evaluate(self._system, False, False)
        return self._system.gradient_n3

    def hessian(self, x_n3: Floats, length: float) -> Floats:
        self._place(x_n3)
        self.hessians += 1
        if self._system.molecular is not None:  # its kernels have no second derivatives
            return self._by_differences(x_n3, _DELTA, self._gradient)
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

    def __init__(self, bodies: Bodies, atoms: Atoms, tolerance: float) -> None:
        super().__init__(bodies, atoms.get_positions())
        self._atoms, self._tolerance = atoms.copy(), tolerance
        self._atoms.set_constraint()
        self._calculator = atoms.calc

    def identity(self) -> str:
        return calculator_identity(self._calculator)

    def forget(self) -> None:
        forget(self._calculator)

    def _evaluate(self, x_n3: Floats) -> tuple[float, Floats]:
        poll()
        # A code that works in a box needs the cluster to stay where the user put it.
        self._atoms.positions = x_n3 + (self.place - x_n3.mean(axis=0))
        results = self._computed()
        # An SCF that starts from the last wave function may run away, and would then stay there.
        if abs(results["forces"]).max() > _RUNAWAY_FORCE:
            self.forget()
            results = self._computed()
        return results["energy"], -results["forces"]

    def _computed(self) -> dict[str, Any]:
        self.gradients += 1
        results = computed(self._calculator, self._atoms, ["forces"])
        if "forces" not in results:
            raise CalculatorError("it gives no forces")
        return results

    def _minimise(self) -> int:
        for _ in range(self._most_calls):
            status = lbfgs.advance(
                self._state, self.bodies.frame, *self._evaluate(self._state.x_n3)
            )
            if status != lbfgs.RUNNING:
                return status
        return lbfgs.STUCK

    def energy(self, x_n3: Floats) -> float:
        return self._evaluate(x_n3)[0]

    def hessian(self, x_n3: Floats, length: float) -> Floats:
        """Take central differences of the gradient. Noisier forces get a longer step."""
        self.hessians += 1
        delta = length * min(0.1 * np.sqrt(self._tolerance), 0.005)
        return self._by_differences(x_n3, delta, lambda moved: self._evaluate(moved)[1])


def calculator_identity(calculator: Any) -> str:
    """Return the class of a calculator and its plain settings."""
    settings: Any = calculator.todict() if hasattr(calculator, "todict") else {}
    plain = {k: v for k, v in settings.items() if isinstance(v, str | int | float)}
    return f"{type(calculator).__name__} {sorted(plain.items())}"
