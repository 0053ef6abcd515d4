"""The sampler against LAMMPS, and polarizable HF: its scaling, its liquid and its recovery."""

import ctypes
import multiprocessing
import resource
import sys
from argparse import Namespace
from itertools import product
from pathlib import Path

import numpy as np
from ase import units
from common import main, spread, timed

from ase_pso import (
    Cutoff,
    EnsembleRefinement,
    Model,
    State,
    liquid_box,
    models,
    sample_states,
)
from ase_pso.md.dynamics import Dynamics
from ase_pso.md.state import density_of

HF = models.published("polarizable-hf-exp6-3n")


def lammps(_: Namespace) -> None:
    """4,000 atoms at ρ = 0.8442 and T = 1 with a cutoff of 2.5σ, and steps of 0.005, in both."""
    for library in Path(sys.prefix).glob("lib/libmpi.so.12"):  # where the mpich wheel has it
        ctypes.CDLL(library, ctypes.RTLD_GLOBAL)
    from lammps import lammps as start

    atoms = liquid_box("Ar4000", 0.8442 / 3.4**3 * 39.948 * units._amu * 1e27)
    model = models.lennard_jones("Ar", epsilon=0.0103, sigma=3.4, cutoff=Cutoff(8.5, "shift"))
    step = 0.005 * 3.4 * np.sqrt(39.948 / 0.0103)
    ours = Dynamics(model.potential(), atoms, 0.0103 / units.kB, np.random.default_rng(0), step)
    ours.settle()
    ours.run(500)
    theirs = start(cmdargs=["-log", "none", "-screen", "none"])
    theirs.commands_string("""
        lattice fcc 0.8442
        region box block 0 10 0 10 0 10
        create_box 1 box
        create_atoms 1 box
        mass 1 1.0
        velocity all create 3.0 1
        pair_style lj/cut 2.5
        pair_coeff 1 1 1.0 1.0
        neighbor 0.4 bin
        neigh_modify every 1 delay 0 check yes
        fix 1 all nvt temp 1.0 1.0 0.2
        run 1000
    """)
    turns = [(timed(ours.run, 300)[0], timed(theirs.command, "run 300")[0]) for _ in range(7)]
    own, peer = np.transpose(turns) / 0.3
    print(f"ms a step: ours {spread(own)}, LAMMPS {spread(peer)}; ratio {spread(peer / own)}")


def _steps_of_hf(count: int) -> tuple[float, float]:
    atoms = liquid_box(f"(HF){count}", 2.567)
    dynamics = Dynamics(HF, atoms, 500, np.random.default_rng(0), 1.5 * units.fs)
    dynamics.run(40, 0.2 * units.fs, damping=0.2, cap=0.01)
    return timed(dynamics.run, 30)[0] / 30, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def scaling(_: Namespace) -> None:
    """At the paper's highest density, each size in a process of its own."""
    for count in (216, 729, 1728, 5832):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, memory = pool.apply(_steps_of_hf, (count,))
        print(f"{count} molecules: {1e6 * seconds / count:.1f} µs each a step, {memory:.2f} GB")


def published(_: Namespace) -> None:
    """The liquid of the published parameters, at the paper's seven state points."""
    points = [(500, 1.3), *((T, rho) for T in (500, 973) for rho in (1.861, 2.193, 2.567))]
    states = [State(liquid_box("(HF)108", rho), T) for T, rho in points]
    for state, found in zip(states, sample_states(HF, states, 4000, rng=1), strict=True):
        (pressure, error), dipole = found.pressure, found.dipole.value / units.Debye
        print(f"{state.name}: {pressure:.2f} ± {error:.2f} GPa, {dipole:.3f} D")


def readings(_: Namespace) -> None:
    """The dipoles at 500 K under other readings of what the paper leaves open."""
    states = [State(liquid_box("(HF)64", density), 500) for density in (1.3, 2.567)]
    for title, options, values in (
        ("as it is", {}, {}),
        ("tapered to 16 Å", {"cutoff": 16}, {}),
        ("a mean bond of 0.95 Å", {}, {"re": 0.987}),
        ("point charges between molecules", {"shielded": False}, {}),
        ("both", {"shielded": False}, {"re": 0.987}),
    ):
        model = models.polarizable_hf(**options).with_parameters(**HF.values | values)
        found = sample_states(model, states, 2000, rng=1)
        print(f"{title}:", *(f"{own.dipole.value / units.Debye:.2f} D" for own in found))


def lattice_sum(_: Namespace) -> None:
    """The dipoles at 500 K with the paper's taper, and with an Ewald sum in its place."""
    states = [State(liquid_box("(HF)64", density), 500) for density in (1.3, 2.567)]
    for shielded, ewald in product((True, False), (False, True)):
        model = models.polarizable("HF", shielded=shielded, ewald=ewald)
        found = sample_states(model.with_parameters(**HF.values), states, 1000, rng=1)
        dipoles = (np.divide(own.dipole, units.Debye) for own in found)
        print(
            f"{'shielded' if shielded else 'point'} charges, {'Ewald sum' if ewald else 'taper'}:",
            ", ".join(f"{mean:.3f} ± {error:.3f} D" for mean, error in dipoles),
            flush=True,
        )


def recovery(_: Namespace) -> None:
    """Refine HF from a perturbed start, on targets that the published parameters gave."""
    hidden = models.published("polarizable-hf-exp6-2")
    boxes = [liquid_box("(HF)32", density) for density in (1.3, 1.861, 2.567)]
    truth = sample_states(hidden, [State(box, 500) for box in boxes], 24_000, rng=0)
    states = [
        State(box, 500, rdf={"r": own.r} | own.rdf, pressure=own.pressure.value)
        for box, own in zip(boxes, truth, strict=True)
    ]
    factors = {"A_F_H": 1.2, "lam_F_F": 0.8, "C6_H_H": 1.1, "dchi": 0.85}
    moved = {name: factor * hidden.values[name] for name, factor in factors.items()}
    start = Model.from_potential(hidden).with_parameters(**moved)
    refinement = EnsembleRefinement(start, states, parameters=factors, sample_steps=12_000, rng=1)
    print(f"{timed(refinement.run)[0]:.0f} s")
    print(
        {name: round(refinement.potential.values[name] / hidden.values[name], 3) for name in moved}
    )
    for before in (True, False):
        print("Before:" if before else "After:", refinement.errors(before))
        for box, own, (rdf, pressure) in zip(boxes, truth, refinement.results(before), strict=True):
            scores = [
                ((g - own.rdf[pair].value) / np.hypot(error, own.rdf[pair].error + 1e-9))[g > 0.2]
                for pair, (g, error) in rdf.items()
            ]
            off = (pressure.value - own.pressure.value) / np.hypot(
                pressure.error, own.pressure.error
            )
            rms = np.sqrt(np.mean(np.concatenate(scores) ** 2))
            print(
                f"  {density_of(box):.3f} g/cm³, in standard errors: P {off:+.1f}, g(r) {rms:.1f}"
            )


if __name__ == "__main__":
    parts = {
        "lammps": lammps,
        "scaling": scaling,
        "published": published,
        "readings": readings,
        "lattice_sum": lattice_sum,
        "recovery": recovery,
    }
    main(__doc__, parts)
