"""Forces in molecular dynamics of about 4,000 atoms, against LAMMPS and Asap."""

import time
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators import emt
from ase.data import atomic_masses, atomic_numbers
from ase.md.verlet import VelocityVerlet
from common import spread, timed

from ase_pso import Cutoff, Embedding, Model, Pair, Potential, models, read_potential
from peers.lammps_runs import Lammps, potential_file
from peers.rows import Row, require_same

STEPS, TURNS = 40, 9
SKINS = 0.5, 1.0  # Å; the first is our default
EPSILON, SIGMA = 0.0103, 3.4


class Dynamics:
    """ASE's Verlet, with a clock on the calculator alone: its neighbour lists count."""

    def __init__(self, atoms: Atoms, calculator: Any, step_fs: float) -> None:
        self.atoms, self._seconds = atoms.copy(), 0.0
        self.atoms.calc, untimed = calculator, self.atoms.get_forces

        def get_forces(*arguments: Any, **options: Any) -> Any:
            start = time.perf_counter()
            forces = untimed(*arguments, **options)
            self._seconds += time.perf_counter() - start
            return forces

        self.atoms.get_forces, self._verlet = (
            get_forces,
            VelocityVerlet(self.atoms, step_fs * units.fs),
        )

    def seconds_a_step(self, steps: int) -> float:
        self._seconds, forces = 0.0, self.atoms.get_forces()
        for _ in range(steps):
            forces = self._verlet.step(forces)
        return self._seconds / steps


def heated(atoms: Atoms, potential: Potential, temperature_K: float, step_fs: float) -> Atoms:
    """Return a crystal some time after its atoms got the velocities of this temperature."""
    width = np.sqrt(units.kB * temperature_K / atoms.get_masses()[:, None])
    atoms.set_velocities(np.random.default_rng(0).normal(0, width, (len(atoms), 3)))
    dynamics = Dynamics(atoms, potential.calculator(), step_fs)
    dynamics.seconds_a_step(500)
    dynamics.atoms.wrap()
    return dynamics.atoms.copy()


def gain_of_two_cores(first: Dynamics, second: Dynamics) -> float:
    """Return what two threads gain on this machine just now, if they never wait for each other."""

    def work(dynamics: Dynamics) -> None:
        for _ in range(30):
            dynamics.atoms.calc._evaluator.evaluate(True, False)

    with ThreadPoolExecutor(2) as pool:
        together = timed(lambda: list(pool.map(work, (first, second))))[0]
    return 2 * timed(work, first)[0] / together


def compared(
    title: str, atoms: Atoms, potential: Potential, step_fs: float, asap: Any, style: str | None
) -> Iterator[Row]:
    """All run the same trajectory, in turns. Ours and LAMMPS get the better of two skins."""
    ours, twin, on_two = (
        Dynamics(atoms, potential.calculator(threads=n), step_fs) for n in (1, 1, 2)
    )
    wider = Dynamics(atoms, potential.calculator(skin=SKINS[1]), step_fs)
    others = {"ours on two threads": on_two, "ours with a wider skin": wider}
    if asap is not None:
        others["Asap"] = Dynamics(atoms, asap, step_fs)
    engines = [Lammps(atoms, potential, skin, style) for skin in SKINS if style is not None]
    for dynamics in (ours, twin, *others.values()):
        dynamics.seconds_a_step(20)
    for name, dynamics in others.items():
        require_same(
            f"the forces of {name}", *(d.atoms.get_forces() for d in (ours, dynamics)), 1e-4
        )
    for engine in engines:
        engine.command(f"timestep {step_fs / 1000}\nfix 1 all nve\nrun 20")
        require_same("the forces of LAMMPS", ours.atoms.get_forces(), engine.forces, 1e-4)

    times: dict[str, list[float]] = {name: [] for name in ("ours", *others, "LAMMPS")}
    gains = []
    for _ in range(TURNS):
        gains.append(gain_of_two_cores(ours, twin))
        for name, dynamics in {"ours": ours, **others}.items():
            times[name].append(dynamics.seconds_a_step(STEPS))
        if engines:
            times["LAMMPS"].append(min(timed(engine.run, STEPS)[0] for engine in engines) / STEPS)
    work = f"MD forces, {title}"
    best = list(map(min, times["ours"], times["ours with a wider skin"]))
    at_default = spread(list(np.divide(times["LAMMPS"], times["ours"]))) if engines else ""
    for peer in ("LAMMPS", "Asap"):
        if times.get(peer):
            goal, note = (1.5, f"At the default skin {at_default}") if peer == "LAMMPS" else (1, "")
            yield Row(work, peer, best, times[peer], goal, note)
    note = f"Two separate kernels gain {spread(gains)}"
    two, one = times["ours on two threads"], times["ours"]
    yield Row(f"{work}, two threads", "Ours on one", two, one, 1.7, note)


def effective_medium_copper() -> Potential:
    """EMT as a user would write it down, with the constants and the cutoff that Asap has."""
    known = emt.EMT(asap_cutoff=True)
    known.initialize(Atoms("Cu"))
    p = {name: float(own[0]) for name, own in known.par.items()}
    fading = f"(1 + exp({known.acut}*(r - {known.rc})))"
    s = f"(-log({p['inv12gamma1']}*rho)/{emt.beta * p['eta2']})"
    cohesion = f"{p['E0']}*((1 + {p['lambda']}*{s})*exp(-{p['lambda']}*{s}) - 1)"
    density = f"exp(-{p['eta2']}*(r - {emt.beta * p['s0']}))/{fading}"
    pair = f"{2 * p['neghalfv0overgamma2']}*exp(-{p['kappa']}*(r/{emt.beta} - {p['s0']}))/{fading}"
    cutoff = Cutoff(known.rc_list, "truncate")
    embedding = f"{cohesion} + {6 * p['V0']}*exp(-{p['kappa']}*{s})"
    terms = [Embedding("Cu", embedding, {"Cu": density}, cutoff), Pair(("Cu", "Cu"), pair, cutoff)]
    return Model(terms, []).potential()


def forces(_: Namespace) -> Iterator[Row]:
    """The states are those of LAMMPS's own benchmarks, which melt argon but not the others."""
    asap = __import__("asap3") if find_spec("asap3") else None
    cutoff = Cutoff(2.5 * SIGMA, "shift")
    argon = models.lennard_jones("Ar", epsilon=EPSILON, sigma=SIGMA, cutoff=cutoff).potential()
    atoms = bulk("Ar", a=SIGMA * (4 / 0.8442) ** (1 / 3), cubic=True).repeat(10)
    style = f"pair_style lj/cut {cutoff.radius}\npair_coeff 1 1 {EPSILON} {SIGMA}"
    theirs = asap and asap.LennardJones([18], [EPSILON], [SIGMA], cutoff.radius, True)
    atoms = heated(atoms, argon, 1.44 * EPSILON / units.kB, 10.0)
    yield from compared("Lennard-Jones", atoms, argon, 10.0, theirs, style)

    copper = models.published("sutton-chen-copper")
    atoms = heated(bulk("Cu", cubic=True).repeat(10), copper, 1600, 5.0)
    yield from compared("EAM", atoms, copper, 5.0, None, "")
    if asap:  # which has no other embedded-atom form
        copper = effective_medium_copper()
        atoms = heated(bulk("Cu", cubic=True).repeat(10), copper, 1600, 5.0)
        yield from compared("EMT as a user's formula", atoms, copper, 5.0, asap.EMT(), None)

    silicon = models.published("stillinger-weber-silicon")
    atoms = heated(bulk("Si", cubic=True).repeat(8), silicon, 1000, 1.0)
    yield from compared("Stillinger–Weber", atoms, silicon, 1.0, None, "")


# The other families: a crystal, how often it is repeated, its temperature and a step in fs.
_FILES = {
    "Tabulated EAM": ("Cu_mishin1.eam.alloy", bulk("Cu", cubic=True), 10, 1600, 5.0),
    "ADP": ("Ni.adp", bulk("Ni", cubic=True), 8, 1600, 5.0),
    "Spline MEAM": ("Ti.meam.spline", bulk("Ti", orthorhombic=True), 8, 1000, 2.0),
    "Tersoff": ("Si.tersoff", bulk("Si", cubic=True), 8, 1000, 1.0),
    "Vashishta": ("SiC.vashishta", bulk("SiC", "zincblende", a=4.36, cubic=True), 6, 1000, 1.0),
}
_PAIRS = {  # LAMMPS's style, and the values in the order of its coefficients
    "Morse": (models.morse, "morse", {"D": 0.3429, "alpha": 1.3588, "re": 2.866}),
    "Buckingham": (models.buckingham, "buck", {"A": 9000.0, "b": 0.23, "C": 90.0}),
}


def families(_: Namespace) -> Iterator[Row]:
    """The other pair styles, with LAMMPS's own potential files where it has them."""
    for title, (model, name, values) in _PAIRS.items():
        potential = model("Cu", cutoff=Cutoff(6.0, "shift"), **values).potential()
        style = f"pair_style {name} 6.0\npair_coeff 1 1 {' '.join(map(str, values.values()))}"
        atoms = heated(bulk("Cu", cubic=True).repeat(10), potential, 1600, 5.0)
        yield from compared(title, atoms, potential, 5.0, None, style)
    for title, (name, cell, repeats, temperature_K, step_fs) in _FILES.items():
        path, species = potential_file(name), sorted(cell.symbols.species())
        potential, kind = read_potential(path, species), name.split(".", 1)[1].replace(".", "/")
        style = f"pair_style {kind}\npair_coeff * * {path} {' '.join(species)}"
        for number, symbol in enumerate(species, start=1):  # a file has masses of its own
            style += f"\nmass {number} {atomic_masses[atomic_numbers[symbol]]}"
        atoms = heated(cell.repeat(repeats), potential, temperature_K, step_fs)
        yield from compared(title, atoms, potential, step_fs, None, style)
