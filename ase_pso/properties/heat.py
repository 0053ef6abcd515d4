"""Molecular dynamics checks: a short run for stability, the liquid, and the Z method of melting.

The last two are the checks of González and Davis, Comput. Phys. Commun. 185, 3090 (2014).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from ase_pso.arrays import Floats
from ase_pso.md.building import liquid_box
from ase_pso.md.distribution import Distribution, pair_names
from ase_pso.md.dynamics import Dynamics, UnstableError
from ase_pso.md.samples import averaged
from ase_pso.md.state import State, density_of
from ase_pso.potential.potential import Potential
from ase_pso.properties.crystals.crystal import Crystal
from ase_pso.properties.crystals.deformation import spacing_of
from ase_pso.properties.parts import neutral_formula, parts_in
from ase_pso.properties.results import Curve, Finding, Results, Row
from ase_pso.runtime.progress import activity
from ase_pso.units import GPA

PROPERTIES = (
    "diffusion",
    "run_temperature",
    "rdf_peak",
    "rdf_height",
    "superheating_limit",
    "melting_point",
    "melting_pressure",
)
PS = 1000 * units.fs
_HOT_STEPS, _WITHOUT_THERMOSTAT, _FLUID_K = 1500, 700, 1000.0
_DRIFT = 0.03  # of kT for each degree of freedom, which is ten times that of a smooth potential
FLOWS = 0.5  # the mean square displacement, in squared spacings, that no crystal reaches


def melting_guess(crystal: Crystal) -> float:
    """Crystals melt where kT is about 1/36 of the shear modulus times an atom's volume.

    For one that has no such modulus, it is about a thirtieth of the cohesive energy.
    """
    if not crystal.is_stable:
        return float(crystal.cohesive_energy.value) / 30 / float(units.kB)
    return float(crystal.shear_modulus().value) * GPA * crystal.phase.volume / 36 / float(units.kB)


def block(crystal: Crystal, atoms: int, a: float | None = None) -> Atoms:
    """Return a nearly cubic piece of about so many atoms, with this lattice constant."""
    own = float(crystal.lattice(lambda lengths: lengths[0]).value)
    return crystal.phase.scaled((a or own) / own).block(atoms, least=2)


def fluid_start(potential: Potential) -> tuple[Atoms, float] | None:
    """Return a dense gas of all the parts, with a single one of those that ignore their like.

    Ions come in a neutral ratio, or one at a time if they are among molecules.
    """
    monomers = [monomer for monomer in parts_in(potential.terms) if monomer.formula]
    if not monomers:
        return None
    terms = potential.terms
    if terms.ewald is not None and not terms.molecules:
        unit = neutral_formula(potential)
        formula = "".join(unit * (32 // len(unit)))
    else:
        many = [m for m in monomers if terms.acts_between(m.labels, m.labels)]
        if terms.molecules and terms.periodic.sums.lattice_sums:
            many = [monomer for monomer in many if len(monomer.atoms) > 1]
        formula = "".join(f"{m.formula}{32 // len(many) if m in many else 1}" for m in monomers)
    box = liquid_box(formula, 1.0)
    count = len(set(box.arrays.get("molecule", range(len(box)))))
    return liquid_box(formula, density_of(box) * box.cell.volume / max(45 * count, 250)), _FLUID_K


@activity("a hot run")
def hot_run(potential: Potential, atoms: Atoms, temperature_K: float, name: str = "") -> Finding:
    what = f"{name or atoms.get_chemical_formula()} at {temperature_K:.0f} K"
    try:
        dynamics = Dynamics(potential, atoms, temperature_K, np.random.default_rng(0))
        dynamics.settle()
        dynamics.run(_HOT_STEPS - _WITHOUT_THERMOSTAT)
        before = dynamics.energy + dynamics.kinetic_energy
        dynamics.run(_WITHOUT_THERMOSTAT, damping=0.0)
    except UnstableError as error:
        return Finding("unsafe", f"In a run of {what}, {error}.")
    drift = dynamics.energy + dynamics.kinetic_energy - before
    if abs(drift) > _DRIFT * len(dynamics.mass_k) * units.kB * temperature_K:
        return Finding(
            "caution",
            f"A run of {what} does not conserve its energy: it drifts by "
            f"{1000 * drift / len(atoms):.0f} meV/atom in {_WITHOUT_THERMOSTAT} steps of "
            f"{dynamics.timestep / units.fs:.2g} fs. It is rough, or needs short steps.",
        )
    return Finding("note", f"{_HOT_STEPS} steps of {what} ran safely.")


def _squares(path_tn3: Floats, lags: Any) -> Floats:
    """Return the mean square displacement at each lag, over all origins."""
    return np.array(
        [((path_tn3[k:] - path_tn3[: len(path_tn3) - k]) ** 2).sum(axis=2).mean() for k in lags]
    )


def _cooled(
    potential: Potential, atoms: Atoms, temperature_K: float, melt_K: float, rng: Any
) -> Dynamics:
    dynamics = Dynamics(potential, atoms, max(melt_K, temperature_K), rng, true_masses=True)
    dynamics.settle()
    dynamics.run(2000)
    dynamics.temperature_K = temperature_K
    dynamics.run(1500)
    totals = []
    for _ in range(150):
        dynamics.run(20)
        totals.append(dynamics.energy + dynamics.kinetic_energy)
    # A thermostat would slow the diffusion. So the run gets the mean energy of this temperature.
    dynamics.heat(1.0)
    dynamics.heat(max(np.mean(totals) - dynamics.energy, 1e-9) / dynamics.kinetic_energy)
    return dynamics


@activity("the liquid")
def liquid(
    potential: Potential,
    subject: str,
    atoms: Atoms,
    temperature_K: float,
    melt_K: float,
    ps: float,
    rng: Any,
) -> Results:
    """Melt the atoms, cool them to the temperature, and follow them at constant energy."""
    dynamics = _cooled(potential, atoms, temperature_K, melt_K, rng)
    state, frames = State(atoms, temperature_K), 600
    distribution = Distribution(atoms, state.edges)
    every = math.ceil(ps * PS / frames / dynamics.timestep)
    path, curves, kinetic = [], [], []
    for _ in range(frames):
        dynamics.run(every, ps * PS / frames / every, damping=0)
        path.append(dynamics.bodies.centres(dynamics.box.unwrapped))
        curves.append(distribution(dynamics.box.x_n3))
        kinetic.append(dynamics.temperature)
    path_tn3, lags = np.array(path), np.arange(0, frames // 10 + 1, 2)
    times = lags * ps / frames
    squares = np.array([_squares(segment, lags) for segment in np.array_split(path_tn3, 5)])
    late = lags >= frames // 50
    constant = averaged(np.polyfit(times[late], squares[:, late].T, 1)[0] / 6)
    results, where = Results(), f"{subject} at {temperature_K:g} K"
    label = f"Diffusion constant at {temperature_K:g} K"
    if _squares(path_tn3, [frames // 2])[0] > FLOWS * spacing_of(atoms) ** 2:
        results.rows.append(Row(subject, "diffusion", label, "Å²/ps", *map(float, constant)))
    else:
        results.rows.append(Row(subject, "diffusion", label, "Å²/ps", "not liquid"))
        results.find("caution", f"{where} does not flow: it froze, or is a glass.")
    mean_K = float(np.mean(kinetic))
    results.rows.append(
        Row(subject, "run_temperature", "Mean temperature of that run", "K", mean_K)
    )
    g_gk = np.mean(curves, axis=0)
    for pair, g in zip(pair_names(atoms), g_gk, strict=True):
        results.curves.append(Curve(f"{where}: g(r)", "r (Å)", "g(r)", pair, state.r, g))
    if len(g_gk) == 1:
        peak = float(state.r[g_gk[0].argmax()])
        results.rows.append(Row(subject, "rdf_peak", "First peak of g(r)", "Å", peak))
        results.rows.append(Row(subject, "rdf_height", "Its height", "", float(g_gk[0].max())))
    axes = (f"{where}: diffusion", "Time (ps)", "Mean square displacement (Å²)")
    results.curves.append(Curve(*axes, potential.name, times, squares.mean(axis=0)))
    return results


class Point(NamedTuple):
    """A run of the Z method. ``state`` is "solid", "liquid", or "between" if it melted too late."""

    start_K: float
    temperature_K: float
    error: float
    pressure: float
    state: str


def z_point(potential: Potential, atoms: Atoms, start_K: float, ps: float, rng: Any) -> Point:
    """Give the perfect crystal this kinetic temperature, and average the last third of the run."""
    dynamics = Dynamics(potential, atoms, start_K / 2, rng, true_masses=True)
    dynamics.heat(start_K)
    frames, samples, order = 240, [], []
    every = math.ceil(ps * PS / frames / dynamics.timestep)
    waves_3k = _bragg_waves(atoms)
    for k in range(frames):
        dynamics.run(every, damping=0)
        if 3 * k >= 2 * frames:
            box, temperature = dynamics.box, dynamics.temperature
            samples.append((temperature, box.pressure(box.system, temperature)))
            order.append((abs(np.exp(1j * box.x_n3 @ waves_3k).mean(axis=0)) ** 2).mean())
    (temperature, pressure), (error, _) = averaged(np.array(samples))
    first, last = np.mean(order[:8]), np.mean(order[-8:])
    noise = 0.02 + 3 / len(atoms)
    if max(first, last) < noise:
        state = "liquid"
    else:
        state = "solid" if last > max(noise, 0.7 * first) else "between"
    return Point(start_K, temperature, error, pressure, state)


@activity("the melting point")
def z_runs(
    potential: Potential, piece: Atoms, ps: float, seed: int, side_by_side: Callable[..., Any]
) -> Callable[[Floats], list[Point]]:
    """Return a function that makes runs of the Z method side by side, each with its own seed."""

    def runs(starts_K: Floats) -> list[Point]:
        def run(k: int) -> Point:
            stream = np.random.default_rng([seed, round(starts_K[k] * 1000)])
            return z_point(potential, piece, float(starts_K[k]), ps, stream)

        return list(side_by_side(run, len(starts_K)))

    return runs


def _bragg_waves(atoms: Atoms) -> Floats:
    """Return the longest waves that the perfect crystal scatters strongly."""
    most = np.ceil(1.3 * atoms.cell.lengths() / spacing_of(atoms)).astype(int)
    whole = np.indices(tuple(2 * most + 1)).reshape(3, -1).T - most
    waves = 2 * np.pi * whole[len(whole) // 2 + 1 :] @ atoms.cell.reciprocal()
    strong = waves[abs(np.exp(1j * atoms.positions @ waves.T).mean(axis=0)) ** 2 > 0.4]
    lengths = np.linalg.norm(strong, axis=1)
    return np.asarray(strong[lengths < 1.1 * lengths.min()].T)


def _z_points(guess_K: float, runs: Callable[[Floats], list[Point]]) -> list[Point]:
    """Find the energy at which the crystal melts, and close in."""
    points = runs(guess_K * np.geomspace(1.5, 7, 8))

    def starts_of(state: str) -> list[float]:
        return [point.start_K for point in points if point.state == state]

    if not starts_of("liquid"):
        points += runs(guess_K * np.geomspace(9, 30, 4))
    if not starts_of("solid"):
        points += runs(guess_K * np.geomspace(0.2, 1.2, 4))
    for count in (8, 4):
        melted = min(starts_of("liquid"), default=0.0)
        if below := [start for start in starts_of("solid") if start < melted]:
            points += runs(np.linspace(max(below), melted, count + 2)[1:-1])
    return sorted(points)


def melting(subject: str, guess_K: float, runs: Callable[[Floats], list[Point]]) -> Results:
    """The Z method: its two limits are the hottest solid and the coldest liquid."""
    points, results = _z_points(guess_K, runs), Results()
    solid, fluid = ([p for p in points if p.state == state] for state in ("solid", "liquid"))
    limits = {"superheating_limit": "Superheating limit", "melting_point": "Melting point"}
    if solid and fluid:
        ends = max(solid, key=lambda p: p.temperature_K), min(fluid, key=lambda p: p.temperature_K)
        for (name, label), end in zip(limits.items(), ends, strict=True):
            results.rows.append(Row(subject, name, label, "K", float(end.temperature_K)))
        pressure = float(ends[1].pressure)
        results.rows.append(Row(subject, "melting_pressure", "Pressure there", "GPa", pressure))
    else:
        why = "never melts" if solid else "never solid"
        results.rows += [Row(subject, name, label, "K", why) for name, label in limits.items()]
        temperatures = [point.temperature_K for point in points]
        span = f"{min(temperatures):.0f} to {max(temperatures):.0f} K"
        results.find("caution", f"{subject} has no melting point from {span}: {why}.")
    axes = (f"{subject}: Z curve", "Kinetic energy at the start (eV/atom)", "Temperature (K)")
    for state, style in (("solid", "o-"), ("liquid", "s-"), ("between", "x")):
        curve_points = [
            (1.5 * units.kB * p.start_K, p.temperature_K) for p in points if p.state == state
        ]
        if curve_points:
            x, y = np.transpose(curve_points)
            results.curves.append(Curve(*axes, state.replace("between", "melting"), x, y, style))
    return results
