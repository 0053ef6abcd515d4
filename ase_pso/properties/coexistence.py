"""The melting point at zero pressure, from a crystal in contact with its melt.

A small crystal is heated at zero pressure until it flows, which gives the superheating limit. Then
a long cell is filled half with crystal and half with liquid, and runs at constant enthalpy. If it
is too hot, crystal melts and cools it; if too cold, liquid freezes and warms it. Two such runs
start above and below the likely melting point. The method is that of Morris et al., Phys. Rev. B
49, 3109 (1994).
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from ase import Atoms, units

from ase_pso.arrays import Floats
from ase_pso.md.dynamics import Dynamics
from ase_pso.potential.potential import Potential
from ase_pso.properties.crystals.crystal import Crystal
from ase_pso.properties.crystals.defects import pushed_apart
from ase_pso.properties.crystals.deformation import spacing_of
from ase_pso.properties.heat import FLOWS, PS
from ase_pso.properties.results import Curve, Results, Row
from ase_pso.runtime.progress import activity
from ase_pso.units import GPA

_SAMPLES, _BETWEEN_SAMPLES = 4, 25  # of the stress, before the cell is changed
_GAIN = 0.5  # the share of the stress that such a change removes from the cold crystal
_HEATING, _HOTTEST = 1.05, 12.0
_BELOW_THE_LIMIT = (1.15, 1.33)
_LENGTH = 3  # of each half of the long cell, in small crystals
_ATTEMPTS, _MOST_PERIODS, _SETTLED, _APART = 4, 6, 0.008, 0.04
_BOILED = 3.0  # times the volume of the cold crystal
_ALL_AXES, _ALONG_Z = np.ones(3), np.eye(3)[2]


class _BoilsError(Exception):
    """The crystal or its melt has turned into a gas."""


class _Run:
    """Dynamics whose cell follows the stress along each axis, in the manner of Berendsen."""

    def __init__(
        self,
        potential: Potential,
        crystal: Crystal,
        atoms: Atoms,
        kelvin: float,
        rng: np.random.Generator,
    ) -> None:
        self._potential, self._crystal, self._rng = potential, crystal, rng
        self._dynamics = Dynamics(potential, atoms, kelvin, rng)
        self._dynamics.settle()
        self.time = 0.0
        self._travelled_n3 = np.zeros((len(atoms), 3))

    @property
    def atoms(self) -> Atoms:
        box = self._dynamics.box
        return Atoms(box.atoms.numbers, box.x_n3, cell=box.atoms.cell, pbc=True)

    @property
    def flows(self) -> bool:
        """Whether even the slowest element has left its sites."""
        atoms, square_n = self.atoms, (self._travelled_n3**2).sum(axis=1)
        least = min(np.median(square_n[atoms.numbers == z]) for z in set(atoms.numbers))
        return bool(least > FLOWS * spacing_of(atoms) ** 2)

    def advance(self, turns: int, axes: Floats, has_thermostat: bool = True) -> Floats:
        """Return the mean temperature, and the mean pressure in GPa."""
        means = []
        for _ in range(turns):
            dynamics, samples = self._dynamics, []
            box, before_n3 = dynamics.box, dynamics.box.unwrapped
            volume, count = box.atoms.cell.volume, len(box.atoms)
            if volume > _BOILED * count * self._crystal.phase.volume:
                raise _BoilsError
            for _ in range(_SAMPLES):
                dynamics.run(_BETWEEN_SAMPLES, damping=0.02 * has_thermostat)
                kelvin = dynamics.temperature
                stress_3 = (box.system.virial[:3] - count * units.kB * kelvin) / volume / GPA
                samples.append([kelvin, *stress_3])
            kelvin, *stress_3 = np.mean(samples, axis=0)
            means.append([kelvin, -np.mean(stress_3)])
            step_n3 = box.unwrapped - before_n3
            self._travelled_n3 += step_n3 - step_n3.mean(axis=0)
            self.time += _SAMPLES * _BETWEEN_SAMPLES * dynamics.timestep / PS
            stiffness = self._crystal.elastic_tensor[:3, :3].sum(axis=1).max()
            self._strain(axes * np.clip(-2 * _GAIN * np.array(stress_3) / stiffness, -0.01, 0.01))
        return np.asarray(np.mean(means, axis=0))

    def _strain(self, strain_3: Floats) -> None:
        old, atoms = self._dynamics, self.atoms
        atoms.set_cell(atoms.cell.array * (1 + strain_3), scale_atoms=True)
        new = Dynamics(self._potential, atoms, old.temperature_K, self._rng, old.timestep)
        new.motion.velocity[:] = old.motion.velocity
        self._dynamics = new


class Outcome(NamedTuple):
    """A run of coexisting phases: its temperature against time, and the means of its end."""

    times: Floats
    temperatures: Floats
    kelvin: float
    pressure: float
    noise: float  # the scatter of the temperature between the quarters of that end
    has_settled: bool


def _in_plane_order(solid: Atoms) -> Callable[[Atoms], float]:
    """Return a function for the share of crystal, by its strongest reflection across the cell."""
    most = np.ceil(1.6 * solid.cell.lengths()[:2] / spacing_of(solid)).astype(int)
    waves = np.array(list(product(range(most[0] + 1), range(-most[1], most[1] + 1))))
    waves, number = waves[waves.any(axis=1)], solid.numbers.max()

    def amplitudes(atoms: Atoms, waves_w2: Floats) -> Floats:
        plane = atoms.positions[atoms.numbers == number, :2] @ np.linalg.inv(atoms.cell[:2, :2])
        return np.asarray(abs(np.exp(2j * np.pi * plane @ waves_w2.T).mean(axis=0)))

    perfect_w = amplitudes(solid, waves)
    strongest = waves[[perfect_w.argmax()]]
    return lambda atoms: float(amplitudes(atoms, strongest)[0] / perfect_w.max())


class Coexistence:
    """The runs that find the melting point of one crystal.

    Attributes:
        limit_K: The temperature at which the small crystal began to flow, or None if it never did.
    """

    def __init__(
        self, potential: Potential, crystal: Crystal, piece: Atoms, guess_K: float, seed: int
    ) -> None:
        self._potential, self._crystal, self._seed = potential, crystal, seed
        self._solids: dict[float, Atoms] = {}
        self.limit_K: float | None = None
        kelvin, rng = 0.3 * guess_K, np.random.default_rng(seed)
        try:
            while kelvin < _HOTTEST * guess_K:
                run = _Run(potential, crystal, piece, kelvin, rng)
                run.advance(5, _ALL_AXES)
                if run.flows:
                    self.limit_K = kelvin if self._solids else None
                    return
                piece = self._solids[kelvin] = run.atoms
                kelvin *= _HEATING
        except _BoilsError:
            self.limit_K = kelvin if self._solids else None

    def _two_phases(self, kelvin: float, rng: np.random.Generator) -> tuple[Atoms, Atoms]:
        """Return the long cell, and the crystal that fills half of it."""
        assert self.limit_K is not None

        def equilibrated(atoms: Atoms, kelvin: float, axes: Floats, turns: int) -> _Run:
            run = _Run(self._potential, self._crystal, atoms, kelvin, rng)
            run.advance(turns, axes)
            return run

        nearest = min(self._solids, key=lambda known: abs(known - kelvin))
        solid = equilibrated(
            self._solids[nearest].repeat((1, 1, _LENGTH)), kelvin, _ALL_AXES, 6
        ).atoms
        hot = equilibrated(solid, 1.25 * self.limit_K, _ALONG_Z, 6)
        for _ in range(10):
            if not hot.flows or _in_plane_order(solid)(hot.atoms) > 0.15:
                hot = equilibrated(hot.atoms, 1.4 * self.limit_K, _ALONG_Z, 6)
        halves = [solid.copy(), equilibrated(hot.atoms, kelvin, _ALONG_Z, 8).atoms]
        gap_3, top_3 = np.array([0, 0, 0.25 * self._crystal.phase.bond]), np.zeros(3)
        for half in halves:
            half.wrap()
            half.positions += top_3
            top_3 = top_3 + half.cell[2] + gap_3
        both = halves[0] + halves[1]
        both.cell[2] = top_3
        return pushed_apart(both, self._crystal.phase), solid

    def run(self, k: int, ps: float) -> Outcome | None:
        """Return one of the runs; None if the two phases would not stay together."""
        assert self.limit_K is not None
        rng, kelvin = np.random.default_rng([self._seed, k]), self.limit_K / _BELOW_THE_LIMIT[k]
        for _ in range(_ATTEMPTS):
            try:
                both, solid = self._two_phases(kelvin, rng)
                run = _Run(self._potential, self._crystal, both, kelvin, rng)
                run.advance(5, _ALL_AXES)
                outcome, share = _followed(run, _in_plane_order(solid), ps)
            except _BoilsError:
                return None
            if outcome is not None:
                return outcome
            kelvin *= 0.87 if share < 0.5 else 1.12
        return None


def _followed(
    run: _Run, order: Callable[[Atoms], float], ps: float
) -> tuple[Outcome | None, float]:
    """Run until the temperature has settled, or one phase is gone; return the share of crystal."""
    run.time, rows, shares = 0.0, [], []
    for period in range(2, _MOST_PERIODS + 1):
        while run.time < period * ps:
            rows.append([run.time, *run.advance(2, _ALL_AXES, has_thermostat=False)])
            shares.append(order(run.atoms))
            if len(shares) > 4 and not 0.1 < np.mean(shares[-4:]) < 0.88:
                return None, shares[-1]
        times, temperatures, pressures = np.transpose(rows)
        last = len(rows) - max(len(rows) // period, 2)
        earlier, later = (half.mean() for half in np.array_split(temperatures[last:], 2))
        if has_settled := bool(abs(later / earlier - 1) < _SETTLED):
            break
    means = float(temperatures[last:].mean()), float(pressures[last:].mean())
    quarters = np.array_split(temperatures[last:], min(4, len(rows) - last))
    noise = float(np.std([quarter.mean() for quarter in quarters]))
    return Outcome(times, temperatures, *means, noise, has_settled), shares[-1]


@activity("the melting point")
def melting(
    subject: str,
    runs: Coexistence,
    ps: float,
    side_by_side: Callable[[Callable[[int], Outcome | None], int], Sequence[Outcome | None]],
) -> Results:
    results = Results()

    def add(
        name: str, label: str, unit: str, value: float | str, error: float | None = None
    ) -> None:
        results.rows.append(Row(subject, name, label, unit, value, error))

    add("superheating_limit", "Superheating limit", "K", runs.limit_K or "never melts")
    outcomes = side_by_side(lambda k: runs.run(k, ps), 2) if runs.limit_K else []
    if not (ends := [outcome for outcome in outcomes if outcome is not None]):
        why = "no coexistence" if runs.limit_K else "never melts"
        add("melting_point", "Melting point", "K", why)
        results.find("caution", f"{subject} has no melting point at zero pressure: {why}.")
        return results
    kelvins = [outcome.kelvin for outcome in ends]
    mean = float(np.mean(kelvins))
    error = max(float(np.ptp(kelvins)) / 2, *(outcome.noise for outcome in ends))
    add("melting_point", "Melting point", "K", mean, error)
    add("melting_pressure", "Pressure there", "GPa", float(np.mean([o.pressure for o in ends])))
    if len(ends) < 2 or np.ptp(kelvins) > _APART * mean or not all(o.has_settled for o in ends):
        listed = " and ".join(f"{kelvin:.0f}" for kelvin in kelvins)
        results.find(
            "caution",
            f"The melting point of {subject} has not converged: its runs end at {listed} K. "
            "Raise --duration or --atoms.",
        )
    axes = f"{subject}: crystal and melt together", "Time (ps)", "Temperature (K)"
    for k, outcome in enumerate(ends, start=1):
        results.curves.append(Curve(*axes, f"run {k}", outcome.times, outcome.temperatures))
    return results
