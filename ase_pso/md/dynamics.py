"""The dynamics engine, which heats a structure, chooses a time step and explains failures."""

import math

import numpy as np
from ase import Atoms, units
from ase.data import covalent_radii

from ase_pso.arrays import Floats
from ase_pso.calculators.charge_equilibration import divergence
from ase_pso.errors import InputError
from ase_pso.kernels import dynamics as kernels
from ase_pso.kernels.forces.charges import TOLERANCE
from ase_pso.kernels.forces.evaluation import evaluate
from ase_pso.kernels.minimiser import displace, reduce_gradient
from ase_pso.kernels.runtime.jit import address_of
from ase_pso.md.box import Box, Vacuum, require_bulk
from ase_pso.potential.potential import Potential
from ase_pso.runtime.stopping import poll
from ase_pso.structure.neighbor_list import lengths, pairs_within
from ase_pso.structure.rigid_bodies import Bodies, give_shape

_DAMPING = 0.02  # the friction times the time step
_CHARGE_TOLERANCE = 1e-5  # eV; the error of a force is a thousand times below the thermal ones
_SPACING_IN_VACUUM = 2.2  # Å, as in a molecular liquid
_NOISE = 200_000  # normal numbers at a time


class UnstableError(InputError):
    """The error when a run has blown up, or its potential has collapsed."""


class Dynamics:
    """A Langevin dynamics run in a box or in vacuum. Molecules without bond terms are rigid.

    Args:
        true_masses: Otherwise all atoms get the mean mass. That changes no average, and lets the
            step be as long as the heavy atoms allow.

    Attributes:
        timestep: In ASE's unit. ``settle`` chooses it unless it is given.
    """

    def __init__(
        self,
        potential: Potential,
        atoms: Atoms,
        temperature_K: float,
        rng: np.random.Generator,
        timestep: float | None = None,
        true_masses: bool = False,
    ) -> None:
        self.temperature_K, self._rng, self._given_step = temperature_K, rng, timestep
        self.box: Box
        if atoms.pbc.any():
            require_bulk(atoms)
            self._spacing = (atoms.cell.volume / len(atoms)) ** (1 / 3)
            reach = max(potential.terms.periodic.at(potential.values).reach.values())
            self.box = Box(potential, atoms, max(0.1 * reach, 0.25 * min(self._spacing, 4.0)))
        else:
            self._spacing, self.box = _SPACING_IN_VACUUM, Vacuum(potential, atoms)
        box = self.box
        rigid = box.topology.rigid_groups
        for molecule in box.terms.molecules:
            if molecule.shape is not None and not box.terms.bends(molecule):
                give_shape(box.x_n3, box.topology.members[molecule.formula], *molecule.shape)
        if not true_masses:
            box.atoms.set_masses(np.full(len(atoms), atoms.get_masses().mean()))
        self.bodies = bodies = Bodies(box.atoms, rigid)
        radius_n = lengths(box.x_n3 - bodies.centres(box.x_n3)[bodies.body_n])
        inertia = 2 / 3 * np.bincount(bodies.body_n, bodies.mass_n * radius_n**2)[: len(rigid)]
        self.mass_k: Floats = np.concatenate([bodies.masses, inertia], dtype=float).repeat(3)
        velocity, gradient, kick, step = np.zeros((4, bodies.size))
        self.motion = kernels.Motion(
            velocity,
            gradient,
            1 / self.mass_k,
            kick,
            step,
            box.x_n3.copy(),
            box.system.x_n3.copy(),
            np.zeros((3, len(atoms))),
            np.zeros(7),
        )
        self.timestep = timestep or 0.0
        self.heat(temperature_K)
        self._refresh()
        self.timestep = timestep or self._longest_step()

    @property
    def energy(self) -> float:
        """The potential energy, without the offsets."""
        return float(self.motion.numbers[kernels.ENERGY])

    @property
    def kinetic_energy(self) -> float:
        return float(self.mass_k @ self.motion.velocity**2 / 2)

    @property
    def temperature(self) -> float:
        """That of the velocities, in a run that has no drift."""
        return 2 * self.kinetic_energy / (max(len(self.mass_k) - 3, 3) * units.kB)

    def heat(self, temperature_K: float) -> None:
        """Draw new velocities, with no drift and exactly the kinetic energy of this temperature."""
        v, count = self.motion.velocity, self.bodies.count
        v[:] = self._rng.standard_normal(len(v)) / np.sqrt(self.mass_k)
        if count > 1:
            moving = v.reshape(-1, 3)[:count]
            moving -= np.average(moving, axis=0, weights=self.bodies.masses)
        v *= math.sqrt(temperature_K / self.temperature)

    def set_temperature(self, temperature_K: float) -> None:
        """Go on at another temperature, with scaled velocities and, if hotter, a shorter step."""
        self.motion.velocity[:] *= math.sqrt(temperature_K / self.temperature_K)
        self.temperature_K = temperature_K
        self.timestep = self._given_step or min(self.timestep, self._longest_step())

    def _longest_step(self) -> float:
        """A thermal velocity covers a hundredth of the spacing in it, and a vibration little."""
        speed = math.sqrt(units.kB * self.temperature_K / self.bodies.masses.min())
        box, gradient = self.box, self.motion.gradient.copy()
        nudge = 1e-3 * self._rng.standard_normal(len(gradient)) / np.sqrt(self.mass_k)
        changes = []
        for step in (nudge, -nudge):  # there and back
            displace(self.bodies.frame, box.x_n3.copy(), step, box.x_n3)
            self._refresh()
            changes.append((self.motion.gradient - gradient) / np.sqrt(self.mass_k))
        frequency = (np.mean(changes[0] ** 2) / 1e-6) ** 0.25
        return min(0.01 * min(self._spacing, 4.0) / speed, 0.4 / (frequency + 1e-300))

    def _refresh(self) -> None:
        """List the pairs and find the gradient, after the positions were set from outside."""
        box, motion = self.box, self.motion
        box.relist()
        system, motion.numbers[kernels.SKIN] = box.system, box.skin
        motion.listed_s3[:] = system.x_n3
        motion.numbers[kernels.ENERGY] = box.energy(system)
        if not math.isfinite(self.energy):
            raise self._failure()
        reduce_gradient(self.bodies.frame, system.x_n3, system.gradient_n3, motion.gradient)
        if system.charges is not None:
            system.charges.numbers[TOLERANCE] = _CHARGE_TOLERANCE
            motion.charges_3n[:] = system.charges.q_n

    def scale(self, factor: float) -> None:
        """Scale the box, and the centres of the molecules with it."""
        self.box.scale(factor)
        self._refresh()

    def settle(self) -> None:
        """Take the heat out of a rough start, with short and capped steps, and choose the step."""
        for share, steps in ((0.05, 40), (0.2, 60), (0.5, 100)):
            self.run(steps, share * self.timestep, damping=0.2, cap=0.005 * min(self._spacing, 4.0))
            self.timestep = self._given_step or min(self._longest_step(), self._stable_step())
        if self._given_step is None:
            stable_steps = []
            for _ in range(10):
                self.run(10, damping=0.1)
                stable_steps.append(self._stable_step())
            self.timestep = min(self._longest_step(), float(np.median(stable_steps)))

    def _stable_step(self) -> float:
        """At equilibrium ⟨F²⟩ = m·ω²·kT. The fourth moment leans towards the hard collisions."""
        squares = self.motion.gradient**2 / self.mass_k
        stiffness = (squares @ squares) / (3 * squares.sum() + 1e-300)
        return 0.25 * math.sqrt(units.kB * self.temperature_K / (stiffness + 1e-300))

    def run(
        self,
        steps: int,
        timestep: float | None = None,
        damping: float = _DAMPING,
        cap: float = math.inf,
    ) -> None:
        """Take steps; without ``damping`` they conserve the energy. The last one has the virial."""
        motion, numbers, kept = self.motion, self.motion.numbers, math.exp(-damping)
        timestep = timestep or self.timestep
        numbers[[kernels.STEP, kernels.KEPT, kernels.CAP]] = timestep, kept, cap
        numbers[kernels.WILD] = 0.25 * min(self._spacing, 4.0)
        motion.kick[:] = np.sqrt((1 - kept**2) * units.kB * self.temperature_K / self.mass_k)
        has_lattice_sum = self.box.evaluator.field.lattice is not None
        at_once = 1 if has_lattice_sum else 1 + _NOISE // len(self.mass_k)
        forces = address_of(evaluate, self.box.system, True, True)
        while steps > 0:
            poll()
            shape = min(steps, at_once), len(self.mass_k)
            noise = self._rng.standard_normal(shape) if damping else np.zeros(shape)
            box, before = self.box, numbers[kernels.TAKEN]
            status = kernels.advance(forces, box.system, box.grid, self.bodies.frame, motion, noise)
            steps -= int(numbers[kernels.TAKEN] - before)
            if status == kernels.UNSTABLE:
                raise self._failure()
            if status == kernels.FULL:
                self._refresh()
                motion.velocity[:] -= timestep / 2 * motion.gradient / self.mass_k
            elif has_lattice_sum:
                self._add_long_range(timestep, want_virial=steps == 0)

    def _add_long_range(self, timestep: float, want_virial: bool) -> None:
        """Give the step that the kernel has just taken the forces that it could not compute."""
        motion, system, evaluator = self.motion, self.box.system, self.box.evaluator
        energy = evaluator.completed(evaluator.field, system, self.energy, want_virial, False)
        if not math.isfinite(energy):
            raise self._failure()
        motion.numbers[kernels.ENERGY], before = energy, motion.gradient.copy()
        reduce_gradient(self.bodies.frame, system.x_n3, system.gradient_n3, motion.gradient)
        motion.velocity[:] -= timestep / 2 * (motion.gradient - before) / self.mass_k

    def _failure(self) -> UnstableError:
        box, when = self.box, f"after {self.motion.numbers[kernels.TAKEN]:.0f} steps"
        if cause := divergence(box.system.charges, box.evaluator.topology):
            return UnstableError(f"{when}, {cause}")
        return UnstableError(f"{when}, {self._collapse() or self._explosion()}")

    def _collapse(self) -> str | None:
        """Describe the pair of atoms that pull hardest on each other, if that is what went wild."""
        box, gradient_n3 = self.box, np.nan_to_num(self.box.system.gradient_n3, nan=0.0)
        atoms, x_n3 = box.atoms, box.x_n3
        pairs = pairs_within(x_n3, atoms.cell.array, 1.5 * self._spacing)
        vector_p3: Floats = pairs.vectors(x_n3, atoms.cell.array)
        r_p, n = lengths(vector_p3), lengths(gradient_n3[: len(atoms)]).argmax()
        apart = box.part_n[pairs.i_p] != box.part_n[pairs.j_p]
        near = np.flatnonzero(apart & ((pairs.i_p == n) | (pairs.j_p == n)))
        if not len(near):
            return None
        p = near[r_p[near].argmin()]
        ends = sorted([pairs.i_p[p], pairs.j_p[p]], key=atoms.symbols.__getitem__)
        pull = (gradient_n3[pairs.j_p[p]] - gradient_n3[pairs.i_p[p]]) @ vector_p3[p]
        if pull <= 0 or r_p[p] > max(
            0.8 * self._spacing, covalent_radii[atoms.numbers[ends]].sum()
        ):
            return None
        return (
            f"the potential collapses at short range: a {'–'.join(atoms.symbols[ends])} pair is "
            f"pulled together at {r_p[p]:.2f} Å. It needs a firmer wall"
        )

    def _explosion(self) -> str:
        return (
            f"the run blew up at {self.temperature_K:g} K: the forces are too large for a "
            f"time step of {self.timestep / units.fs:.3g} fs, or are not finite"
        )
