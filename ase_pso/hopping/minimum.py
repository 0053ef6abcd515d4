"""A local minimum, and its harmonic free energy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, finite
from ase_pso.hopping.modes import inertia_tensor
from ase_pso.structure.rigid_bodies import fixed_atoms

HBAR: float = units._hbar * units.J * units.s  # in eV × ASE's unit of time
THZ: float = 2 * math.pi / (1000 * units.fs)  # ω in ASE's units for ν = 1 THz


def checked_temperature(temperature_K: Any) -> float:
    temperature = finite(temperature_K, "the temperature")
    if temperature < 0:
        raise InputError(f"the temperature must not be negative: {temperature:g} K")
    return temperature


class Minimum:
    """A local minimum of the energy: a structure whose vibrational frequencies are all real.

    It stands for its mirror image too, unless it is that of a chiral molecule.

    Attributes:
        energy: The potential energy V in eV.
        free_energy: F in eV, at the temperature and with the options of the search. With a
            variable cell it includes pV, and so is the Gibbs energy.
        harmonic: The options of the search, ``quantum`` and ``rigid_rotor``.
        point_group: The Schoenflies symbol of the point group.
        point_group_order: The order o of the point group, improper operations included. In a
            fixed cell it counts the translations too, and with a variable cell it is 1.
        space_group: The international symbol of a bulk crystal's space group, and otherwise None.
        pressure: In eV/Å³ if the search had a variable cell, and otherwise None.
        soft_kTs: For each soft mode, the kT in eV above which it counts as a free motion.
        modes: κ, the number of vibrations.
        log_eigenvalue_sum: Σ ln ω² over the vibrations, with ω² in eV/(Å²·amu).
        step: The step of the search that first found it.

    Example:
        Four Lennard-Jones atoms form a tetrahedron with six bonds and six vibrations.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> argon = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).calculator()
        >>> atoms = random_cluster("Ar4", argon, rng=0)
        >>> search = FreeEnergyBasinHopping(atoms, temperature_K=10, rng=0, logfile=None)
        >>> _ = search.run(10)
        >>> minimum = search.best
        >>> round(minimum.energy, 4), minimum.point_group, len(minimum.frequencies)
        (-0.06, 'Td', 6)
    """

    def __init__(
        self,
        template: Atoms,
        positions: Floats,
        energy: float,
        symmetry: tuple[str, int],
        modes: int,
        log_eigenvalue_sum: float,
        eigenvalues: Floats | Callable[[Floats], Floats] | None,
        step: int = 0,
    ) -> None:
        self._template, self.positions, self._eigenvalues = template, positions, eigenvalues
        self.energy = self.free_energy = energy
        self.point_group, self.point_group_order = symmetry
        self.modes, self.log_eigenvalue_sum, self.step = modes, log_eigenvalue_sum, step
        self.harmonic = Harmonic()
        self.space_group: str | None = None
        self.pressure: float | None = None
        self.soft_kTs: tuple[float, ...] = ()
        self._cell: Floats | None = None  # if it is not that of the template

    def __repr__(self) -> str:
        return f"<Minimum {self.group}: V = {self.energy:.6f}, F = {self.free_energy:.6f} eV>"

    def __getstate__(self) -> dict[str, Any]:
        # The function that computes the eigenvalues on demand holds addresses of compiled code.
        return vars(self) | {"_eigenvalues": self.known_eigenvalues}

    @property
    def group(self) -> str:
        """The space group of a bulk crystal, and the point group of anything else."""
        return self.space_group or self.point_group

    @property
    def enthalpy(self) -> float:
        """V + pV in eV if the search had a variable cell, and otherwise the energy."""
        if not self.pressure or self._cell is None:
            return self.energy
        return self.energy + self.pressure * abs(float(self._cell[0] @ np.cross(*self._cell[1:])))

    @property
    def _structure(self) -> Floats:
        """The positions as the geometry of the search takes them."""
        return self.positions if self._cell is None else np.vstack([self.positions, self._cell])

    @property
    def known_eigenvalues(self) -> Floats | None:
        """The eigenvalues ω² of the mass-weighted Hessian, or None if not computed yet."""
        return None if callable(self._eigenvalues) else self._eigenvalues

    @property
    def mean_frequency(self) -> float:
        """ν̄, the geometric mean of the frequencies, in THz."""
        return math.exp(self.log_eigenvalue_sum / (2 * self.modes)) / THZ if self.modes else 0.0

    @property
    def frequencies(self) -> Floats:
        """Every frequency in THz, in ascending order."""
        if callable(self._eigenvalues):
            self._eigenvalues = self._eigenvalues(self.positions)
        if self._eigenvalues is None:
            raise InputError("this minimum was stored with its mean frequency only")
        return np.asarray(np.sqrt(self._eigenvalues) / THZ)

    @property
    def atoms(self) -> Atoms:
        """A new copy of the structure, with its energy, and the other results in ``info``."""
        atoms = self._template.copy()
        atoms.positions += self.positions
        atoms.info.update(
            harmonic_free_energy=self.free_energy,
            point_group=self.point_group,
            point_group_order=self.point_group_order,
            mean_frequency=self.mean_frequency,
        )
        if self._cell is not None:
            atoms.cell = self._cell
            atoms.info["pressure_GPa"] = (self.pressure or 0.0) / units.GPa
        if self.space_group is not None:
            atoms.info["space_group"] = self.space_group
        atoms.calc = SinglePointCalculator(atoms, energy=self.energy)
        return atoms

    def moments_of_inertia(self) -> Floats:
        """Return the principal moments of inertia that are not zero, in amu·Å².

        There are three in general, two for a linear structure, and none for an atom.
        """
        if self._template.pbc.any() or fixed_atoms(self._template).any():
            raise InputError("a structure that is periodic or has fixed atoms is no rigid rotor")
        mass_n = self._template.get_masses()
        arm_n3 = self.positions - mass_n @ self.positions / mass_n.sum()
        moments = np.linalg.eigvalsh(inertia_tensor(arm_n3, mass_n))
        return moments[moments > 1e-7 * moments[2] + 1e-16]


@dataclass(frozen=True)
class Harmonic:
    """The harmonic superposition approximation of Sutherland-Cash, Wales and Chakrabarti (2015).

    Classically F = V + kT·ln(o·(hν̄/kT)^κ), their eqs 2 and 3, up to a constant of the composition.

    A mode whose frequency is nearly zero would have a boundless entropy. But its atoms can go only
    so far within one well, so its partition function is capped at that of a particle in a box of
    that length. This is the classical limit of a hindered rotor, from harmonic to free.
    """

    quantum: bool = False
    rigid_rotor: bool = False

    def free_energy(self, minimum: Minimum, kT: Any) -> Any:
        """Return the free energy F of a minimum at one value of kT, or at an array of them.

        For 0 K, pass a tiny kT instead of zero: F has a limit there.
        """
        if self.quantum:
            quanta = HBAR * THZ * minimum.frequencies
            thermal = np.log(-np.expm1(-np.divide.outer(quanta, kT))).sum(axis=0)
            vibration = quanta.sum() / 2 + kT * thermal
        else:
            vibration = kT * (minimum.log_eigenvalue_sum / 2 + minimum.modes * np.log(HBAR / kT))
        total = minimum.enthalpy + vibration + kT * math.log(minimum.point_group_order)
        for soft_kT in minimum.soft_kTs:
            total = total + kT * np.log(np.maximum(kT / soft_kT, 1.0)) / 2
        if self.rigid_rotor:
            # Without the symmetry number, which the order of the group already holds.
            moments = minimum.moments_of_inertia()
            constant = np.log(2 * moments / HBAR**2).sum() + math.log(math.pi) * (len(moments) == 3)
            total = total - kT * (constant + len(moments) * np.log(kT)) / 2
        return total

    def energy_and_capacity(self, minimum: Minimum, kT: Floats) -> tuple[Floats, Floats]:
        """Return the mean energy within the well, and its derivative with respect to kT."""
        classical = np.zeros(np.shape(kT))
        classical += len(minimum.moments_of_inertia()) / 2 if self.rigid_rotor else 0.0
        classical -= sum(kT > soft_kT for soft_kT in minimum.soft_kTs) / 2
        if not self.quantum:
            classical += minimum.modes
            return minimum.enthalpy + classical * kT, classical
        x = np.minimum(np.divide.outer(HBAR * THZ * minimum.frequencies, kT), 700.0)
        quanta = 1 / np.expm1(x)
        zero_point = HBAR * THZ * minimum.frequencies.sum() / 2
        energy = minimum.enthalpy + zero_point + kT * (classical + (x * quanta).sum(axis=0))
        return energy, classical + (x**2 * quanta * (quanta + 1)).sum(axis=0)


def thermal_energy(temperature_K: Any) -> Any:
    """Return the thermal energy kT in eV.

    At 0 K it is a positive value so small that the free energy equals its limit to the last digit.
    """
    return np.maximum(units.kB * temperature_K, 1e-100)
