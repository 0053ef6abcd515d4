"""Molecular dynamics runs that sample state points in parallel, on threads and ranks."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from ase import Atoms, units

from ase_pso import limits
from ase_pso.arrays import Floats
from ase_pso.errors import InputError, located, whole
from ase_pso.md.barostat import Barostat
from ase_pso.md.box import Box
from ase_pso.md.distribution import Distribution, pair_names
from ase_pso.md.dynamics import Dynamics
from ase_pso.md.samples import BLOCKS, Averages, Estimate, Samples, averaged, slowly_averaged
from ase_pso.md.state import ATMOSPHERE, State, density_of, states_of
from ase_pso.md.vapour import vapour_of
from ase_pso.potential.model import Model, as_potential
from ase_pso.potential.potential import Potential
from ase_pso.runtime.ranks import ranks_of, side_by_side
from ase_pso.runtime.stopping import poll
from ase_pso.runtime.threads import thread_count
from ase_pso.structure.neighbor_list import lengths

EVERY = 10  # steps between samples
_SETTLING = 0.2  # the equilibration steps, as a fraction of the production steps
_FOR_THE_VOLUME = 5000  # the fewest of them under a barostat


def run_state(
    potential: Potential,
    state: State,
    atoms: Atoms,
    steps: int,
    names: Sequence[str],
    rng: np.random.Generator,
    keep: bool = False,
    vapour: bool = False,
    constant_pressure: bool = False,
) -> tuple[Averages, Samples]:
    """Sample one state point from ``atoms``; with ``keep``, the samples hold their positions."""
    timestep = state.timestep_fs and state.timestep_fs * units.fs
    dynamics = Dynamics(potential, atoms, state.temperature_K, rng, timestep)
    box, distribution = dynamics.box, Distribution(atoms, state.edges)
    nudges, temperature = [box.nudged(name) for name in names], state.temperature_K
    dynamics.settle()
    settling = max(round(_SETTLING * steps), 300 if atoms is not state.atoms else 2000)
    dynamics.run(min(settling, 1000) if constant_pressure else settling)
    if constant_pressure:
        barostat = Barostat(dynamics, state.pressure.value if state.pressure else ATMOSPHERE, rng)
        for _ in range(max(settling, _FOR_THE_VOLUME) // EVERY):
            dynamics.run(EVERY)
            barostat.act()
    count, size = steps // EVERY, len(pair_names(atoms)) * (len(state.edges) - 1) + 1
    samples = Samples(
        temperature,
        energy_s=np.zeros(count),
        observables_so=np.zeros((count, size)),
        energy_slopes_sv=np.zeros((count, len(names))),
        pressure_slopes_sv=np.zeros((count, len(names))),
        dipole_s=np.zeros(count),
        positions=[],
    )
    density_s = np.full(count, state.density)
    for s in range(count):
        dynamics.run(EVERY)
        samples.energy_s[s] = dynamics.energy
        pressure = box.pressure(box.system, temperature)
        if constant_pressure:
            density_s[s], distribution = density_of(box.atoms), Distribution(box.atoms, state.edges)
        samples.observables_so[s] = np.append(distribution(box.x_n3), pressure)
        if box.system.charges is not None:
            samples.dipole_s[s] = _mean_dipole(box, box.system.charges.q_n)
        for v, (step, *fields) in enumerate(nudges):
            above, below = (box.measure(box.under(field), temperature) for field in fields)
            samples.energy_slopes_sv[s, v] = (above[0] - below[0]) / (2 * step)
            samples.pressure_slopes_sv[s, v] = (above[1] - below[1]) / (2 * step)
        if keep:
            samples.positions.append(box.x_n3.copy())
        if constant_pressure:
            barostat.act()
    if vapour or state.heat_of_vaporisation is not None:
        gas = vapour_of(potential, box, temperature, count, names, rng)
        heat_s = gas.energy_s - samples.energy_s / box.parts + units.kB * temperature
        samples = samples._replace(
            observables_so=np.insert(samples.observables_so, -1, heat_s, axis=1),
            heat_slopes_sv=gas.slope_v - samples.energy_slopes_sv / box.parts,
        )
    last = box.evaluator.topology.labelled(atoms)
    last.positions, last.cell = box.x_n3, box.atoms.cell
    dipole = averaged(samples.dipole_s) if box.terms.charges else None
    energy, fs = averaged(samples.energy_s / len(atoms)), dynamics.timestep / units.fs
    density = slowly_averaged(density_s) if constant_pressure else Estimate(state.density, 0.0)
    averages = Averages(
        state.r,
        pair_names(atoms),
        tuple(names),
        last,
        fs,
        dipole,
        energy,
        *samples.moments(),
        density,
    )
    return averages, samples


def _mean_dipole(box: Box, q_n: Floats) -> float:
    moment_3n = q_n * box.x_n3.T
    size_m = lengths(np.transpose([np.bincount(box.part_n, moment_n) for moment_n in moment_3n]))
    return float(size_m[np.bincount(box.part_n) > 1].mean())


def remeasured(potential: Potential, atoms: Atoms, samples: Samples) -> tuple[Floats, Floats]:
    """Return the energy and the pressure of each sample under another potential."""
    box, measurements = Box(potential, atoms, 0.0), []
    for positions in samples.positions:
        poll()
        box.x_n3[:] = positions
        box.relist()
        measurements.append(box.measure(box.system, samples.temperature_K))
    energy_s, pressure_s = np.transpose(measurements)
    return energy_s, pressure_s


def checked_steps(steps: int) -> int:
    return whole(steps, "the number of steps", EVERY * BLOCKS, limits.SAMPLER_STEPS)


def sample_states(
    potential: Potential | Model,
    states: State | Iterable[State],
    steps: int = 20_000,
    *,
    derivatives: Iterable[str] = (),
    constant_pressure: bool = False,
    vapour: bool = False,
    threads: int | None = None,
    comm: Any = None,
    rng: int | np.random.Generator | None = None,
) -> list[Averages]:
    """Run dynamics at each state point, and return g(r) and the pressure with their errors.

    Args:
        steps: The number of production steps. A fifth as many, and at least 2,000, come before them
            for equilibration.
        derivatives: The parameters with respect to which the averages are differentiated.
        constant_pressure: Let the volume follow the state's pressure, or else one atmosphere, and
            so find the density. Otherwise the volume is fixed.
        vapour: Also run one molecule of each kind on its own, for the heat of vaporisation. A state
            that has that as a target always does.
        threads, comm, rng: As in ParticleSwarm. The state points are divided.
    """
    chosen = as_potential(potential)
    points, names, ranks = states_of(states), tuple(derivatives), ranks_of(comm)
    chosen.parameters.check_names(names)
    for name in set(names) & chosen.parameters.ties.keys():
        raise InputError(f"{name} is tied, so it has no derivative of its own")
    if names and constant_pressure:
        raise InputError("derivatives are taken at constant volume, not with constant_pressure")
    checked_steps(steps)
    seed = ranks.gathered(int(np.random.default_rng(rng).integers(2**62)))[0]

    def work(k: int) -> Averages:
        with located(points[k].name):
            stream = np.random.default_rng([seed, k])
            run = chosen, points[k], points[k].atoms, steps, names, stream
            return run_state(*run, vapour=vapour, constant_pressure=constant_pressure)[0]

    return side_by_side(work, len(points), ranks, thread_count(threads, ranks.neighbours()))
