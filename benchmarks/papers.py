"""Comparisons with the papers: iodide with charges, the generic form, and Morse clusters."""

from argparse import Namespace
from collections import Counter

import numpy as np
from ase import Atoms, units
from ase.calculators.lj import LennardJones
from ase.calculators.singlepoint import SinglePointCalculator
from ase.cluster import Icosahedron
from common import data_file, main, spread
from scipy.linalg import null_space
from scipy.optimize import OptimizeResult, minimize

from ase_pso import (
    FreeEnergyBasinHopping,
    Objective,
    ParticleSwarm,
    models,
    random_cluster,
    read_references,
)
from ase_pso.arrays import Floats
from ase_pso.units import KCAL_PER_MOL

EPSILON, SIGMA = 0.0103048, 3.41
LENNARD_JONES = {"C": 4 * EPSILON * SIGMA**12, "E": 4 * EPSILON * SIGMA**6}


def coulomb(chosen: Namespace) -> None:
    """The curves of Bhandari et al., fitted with charges on the water."""
    frames = read_references(data_file(chosen, "iodide-water/curves.xyz"))
    objective = Objective(models.ion_water_coulomb("I"), frames)
    swarm = ParticleSwarm(objective, rng=1, logfile=None)
    swarm.run()
    rmse = swarm.potential.provenance["training_errors"]["total_energy_rmse"] / KCAL_PER_MOL
    oxygen, hydrogens = (frames[0].positions[frames[0].symbols == s].mean(axis=0) for s in "OH")
    q, z = (swarm.potential.values[name] for name in "qz")
    dipole = 2 * q * (np.linalg.norm(hydrogens - oxygen) - z) / units.Debye
    print(f"{len(objective.names)} parameters: RMSE {rmse:.4f} kcal/mol, dipole {dipole:.2f} D")


def argon_frames() -> list[Atoms]:
    """Return 20 shaken clusters, whose energies scatter about as widely as the paper's 0.41 eV."""
    frames = [Icosahedron("Ar", 3, latticeconstant=5.3) for _ in range(20)]
    calculator = LennardJones(epsilon=EPSILON, sigma=SIGMA, rc=1000)
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.25, seed=seed)
        atoms.calc = SinglePointCalculator(atoms, energy=calculator.get_potential_energy(atoms))
    return frames


def generic(chosen: Namespace) -> None:
    """González and Davis's fit of Moldy's form to Lennard-Jones energies, with their swarm too."""
    frames = argon_frames()
    energies = [atoms.get_potential_energy() for atoms in frames]
    print(f"The energies have a standard deviation of {np.std(energies):.2f} eV.")
    objective = Objective(models.moldy_generic("Ar"), frames)
    for algorithm, seeds in (("projection", chosen.seeds), ("gonzalez-davis", 3)):
        found = []
        for seed in range(min(seeds, chosen.seeds)):
            swarm = ParticleSwarm(objective, algorithm=algorithm, rng=seed, logfile=None)
            swarm.run(200)  # the default algorithm ends sooner
            found.append(swarm.potential)
        rmse = [1000 * own.provenance["training_errors"]["energy_rmse"] for own in found]
        worst = max(abs(own.values[n] / x - 1) for own in found for n, x in LENNARD_JONES.items())
        print(f"{algorithm}: RMSE {spread(rmse, 2)} meV/atom; C and E to {worst:.0e}")


def colloids(_: Namespace) -> None:
    """Six spheres that are bound by 4 kT, as in Meng et al., Science 327, 560 (2010)."""
    atoms = random_cluster("Ar6", models.morse("Ar", D=1, alpha=30, re=1).calculator(), rng=1)
    temperature = 0.25 / units.kB
    search = FreeEnergyBasinHopping(atoms, temperature, rigid_rotor=True, rng=1, logfile=None)
    search.run(400)
    shares = search.thermodynamics().occupations(temperature)
    print(", ".join(f"{m.point_group} {x:.1%}" for m, x in zip(search.minima, shares, strict=True)))


# The functions down to quenched() use nothing of the package, so they are a check on its search.
_FIRST, _SECOND = np.triu_indices(7, 1)
_PAIRS = np.eye(7)[_FIRST] - np.eye(7)[_SECOND]
_TOUCHING = 1 + 1e-5
RIGID = 3 * 7 - 6  # the contacts that fix the shape of seven spheres


def distances(x: Floats) -> tuple[Floats, Floats]:
    """Return the 21 distances between seven atoms, and the gradient of each."""
    vectors = _PAIRS @ x.reshape(7, 3)
    r = np.sqrt((vectors**2).sum(axis=1))
    return r, (_PAIRS[:, :, None] * (vectors / r[:, None])[:, None, :]).reshape(21, 21)


def morse_energy(x: Floats, rho: float) -> tuple[float, Floats]:
    r, slopes = distances(x)
    e = np.exp(rho * (1 - r))
    return float(e @ (e - 2)), 2 * rho * e * (1 - e) @ slopes


def random_tree(rng: np.random.Generator) -> Floats:
    """Return seven spheres, each of which touches one of those before it."""
    places = [np.zeros(3)]
    while len(places) < 7:
        arm = rng.normal(size=3)
        new = places[rng.integers(len(places))] + arm / np.linalg.norm(arm)
        if np.linalg.norm(places - new, axis=1).min() > 1 - 1e-9:
            places.append(new)
    return np.ravel(places)


def _pulled_together(x: Floats, rho: float, reach: float) -> Floats:
    """Keep the contacts, and let the tail of the potential turn the hinges between them.

    Its force is too weak for a quench to follow, so this minimises the logarithm of its energy.
    """
    r, slopes = distances(x)
    touching = r < _TOUCHING
    free = np.linalg.norm(slopes @ null_space(slopes[touching], 1e-6), axis=1) > 1e-4

    def tail(x: Floats) -> tuple[float, Floats]:
        r, slopes = distances(x)
        nearest = r[free].min()
        weights = np.exp(rho * (nearest - r[free]))
        return nearest - np.log(weights.sum()) / rho, weights @ slopes[free] / weights.sum()

    constraints = [
        {
            "type": kind,
            "fun": lambda x, pairs=pairs: distances(x)[0][pairs] - 1,
            "jac": lambda x, pairs=pairs: distances(x)[1][pairs],
        }
        for kind, pairs in (("eq", touching), ("ineq", ~touching))
    ]
    nearby, options = np.transpose([x - reach, x + reach]), {"ftol": 1e-9, "maxiter": 30}
    end = minimize(
        tail, x, jac=True, method="SLSQP", bounds=nearby, constraints=constraints, options=options
    ).x
    r = distances(end)[0]
    return end if r.min() > 2 - _TOUCHING and r[touching].max() < _TOUCHING else x


def folded(x: Floats, rho: float, rng: np.random.Generator) -> Floats:
    """Follow the tail until the spheres are rigid. A minimum with hinges would stay as it is."""
    for _ in range(300):
        r, slopes = distances(x)
        if (r < _TOUCHING).sum() >= RIGID:
            break
        hinges = null_space(slopes[r < _TOUCHING], 1e-6)
        nudge = 1e-4 * hinges @ rng.normal(size=hinges.shape[1])  # to leave a saddle point
        if distances(x + nudge)[0].min() > 2 - _TOUCHING:
            x = x + nudge
        x = _pulled_together(x, rho, reach=10 ** rng.uniform(-1.7, -0.5))
    return x


def quenched(x: Floats, rho: float) -> OptimizeResult:
    """Minimise the Morse energy to a gradient of 1e-6, with first steps that cross no barrier."""
    options = {"gtol": 1e-6, "hess_inv0": np.eye(21) / (20 * rho**2)}
    return minimize(morse_energy, x, (rho,), "BFGS", True, options=options)


def searched_minima(rho: float, steps: int) -> list[tuple[float, str]]:
    """Return the energy and the point group of each minimum that basin-hopping finds."""
    atoms = random_cluster("Ar7", models.morse("Ar", D=1, alpha=rho, re=1).calculator(), rng=1)
    search = FreeEnergyBasinHopping(atoms, 0.1 / units.kB, rng=1, logfile=None)
    search.run(steps)
    return sorted((minimum.energy, minimum.point_group) for minimum in search.minima)


def morse(chosen: Namespace) -> None:
    """Whether seven Morse atoms have more than four minima, as Sutherland-Cash et al. report."""
    rng, ends, stopped = np.random.default_rng(1), [], []
    for _ in range(50 * chosen.seeds):
        start = random_tree(rng)
        ends.append(folded(start, 30, rng))
        if (plain := quenched(start, 30)).success:
            stopped.append(plain.fun)
    hinged = [energy for energy in stopped if energy > 0.5 - RIGID]
    print(
        f"ρ = 30: of {len(stopped)} plain quenches that reach a gradient of 1e-6, {len(hinged)} "
        f"have fewer than {RIGID} contacts; the lowest of these is at {min(hinged):.6f}"
    )
    packings: dict[tuple[float, ...], Floats] = {}
    counts = Counter[tuple[float, ...]]()
    for x in ends:
        r = np.sort(distances(x)[0])
        gaps = tuple(r[r > _TOUCHING].round(2).tolist())
        packings[gaps] = x
        counts[gaps] += 1
    print(f"Following the tail from {len(ends)} starts:")
    for gaps, count in counts.most_common():
        energies = (f"{quenched(packings[gaps], rho).fun:.8f} at ρ = {rho}" for rho in (30, 39))
        print(f"  {count:4} with {21 - len(gaps)} contacts, gaps {gaps}:", ", ".join(energies))
    for rho in (30, 38, 39):
        found = searched_minima(rho, 1000)
        print(f"Basin-hopping, ρ = {rho}:", ", ".join(f"{g} {e:.8f}" for e, g in found))


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (coulomb, generic, colloids, morse)})
