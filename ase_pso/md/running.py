"""Molecular dynamics runs that sample state points in parallel, on threads and ranks."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from ase import Atoms, units

from ase_pso import limits
from ase_pso.arrays import Floats
from ase_pso.calculators.force_field import ForceField
from ase_pso.errors import InputError, located, whole
from ase_pso.md.box import Box
from ase_pso.md.distribution import Distribution, pair_names
from ase_pso.md.dynamics import Dynamics
from ase_pso.md.samples import BLOCKS, Averages, Samples, averaged
from ase_pso.md.state import State, states_of
from ase_pso.potential.model import Model, as_potential
from ase_pso.potential.potential import Potential
from ase_pso.runtime.ranks import ranks_of, side_by_side
from ase_pso.runtime.stopping import poll
from ase_pso.runtime.threads import thread_count
from ase_pso.structure.neighbor_list import lengths

EVERY = 10  # steps between samples
_SETTLING = 0.2  # the equilibration steps, as a fraction of the production steps
_NUDGE = 1e-5


def _nudged(box: Box, name: str) -> tuple[float, list[ForceField]]:
    """Return a finite-difference step for a parameter, and two force fields.

    They hold the terms that depend on the parameter, at one step above and one step below its
    value.
    """
    potential, values = box.potential, box.potential.values
    step, ties = _NUDGE * (abs(values[name]) or 1.0), potential.parameters.ties
    only, fields = potential.terms.depending_on([name], potential.parameters), []
    for sign in (1, -1):
        moved = values | {name: values[name] + sign * step}
        fields.append(box.field(moved | {n: float(tie(moved)) for n, tie in ties.items()}, only))
    return step, fields


def run_state(
    potential: Potential,
    state: State,
    atoms: Atoms,
    steps: int,
    names: Sequence[str],
    rng: np.random.Generator,
    keep: bool = False,
) -> tuple[Averages, Samples]:
    """Sample one state point from ``atoms``; with ``keep``, the samples hold their positions."""
    timestep = state.timestep_fs and state.timestep_fs * units.fs
    dynamics = Dynamics(potential, atoms, state.temperature_K, rng, timestep)
    box, distribution = dynamics.box, Distribution(atoms, state.edges)
    nudges, temperature = [_nudged(box, name) for name in names], state.temperature_K
    dynamics.settle()
    dynamics.run(max(round(_SETTLING * steps), 300 if atoms is not state.atoms else 2000))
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
    for s in range(count):
        dynamics.run(EVERY)
        samples.energy_s[s] = dynamics.energy
        pressure = box.pressure(box.system, temperature)
        samples.observables_so[s] = np.append(distribution(box.x_n3), pressure)
        if box.system.charges is not None:
            moment_n3 = box.system.charges.q_n[:, None] * box.x_n3
            size_m = lengths(
                np.transpose([np.bincount(box.part_n, component_n) for component_n in moment_n3.T])
            )
            samples.dipole_s[s] = size_m[np.bincount(box.part_n) > 1].mean()
        for v, (step, fields) in enumerate(nudges):
            above, below = (box.measure(box.under(field), temperature) for field in fields)
            samples.energy_slopes_sv[s, v] = (above[0] - below[0]) / (2 * step)
            samples.pressure_slopes_sv[s, v] = (above[1] - below[1]) / (2 * step)
        if keep:
            samples.positions.append(box.x_n3.copy())
    last = box.evaluator.topology.labelled(atoms)
    last.positions = box.x_n3
    dipole = averaged(samples.dipole_s) if box.terms.charges else None
    energy, fs = averaged(samples.energy_s / len(atoms)), dynamics.timestep / units.fs
    averages = Averages(
        state.r, pair_names(atoms), tuple(names), last, fs, dipole, energy, *samples.moments()
    )
    return averages, samples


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
    threads: int | None = None,
    comm: Any = None,
    rng: int | np.random.Generator | None = None,
) -> list[Averages]:
    """Run NVT dynamics at each state point, and return g(r) and the pressure with their errors.

    Args:
        steps: The number of production steps. A fifth as many, and at least 2,000, come before them
            for equilibration.
        derivatives: The parameters with respect to which the averages are differentiated.
        threads, comm, rng: As in ParticleSwarm. The state points are divided.
    """
    chosen = as_potential(potential)
    points, names, ranks = states_of(states), tuple(derivatives), ranks_of(comm)
    chosen.parameters.check_names(names)
    for name in set(names) & chosen.parameters.ties.keys():
        raise InputError(f"{name} is tied, so it has no derivative of its own")
    checked_steps(steps)
    seed = ranks.gathered(int(np.random.default_rng(rng).integers(2**62)))[0]

    def work(k: int) -> Averages:
        with located(points[k].name):
            stream = np.random.default_rng([seed, k])
            return run_state(chosen, points[k], points[k].atoms, steps, names, stream)[0]

    return side_by_side(work, len(points), ranks, thread_count(threads, ranks.neighbours()))
