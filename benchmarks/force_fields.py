"""Force fields for molecules: their errors, their stability, and their speed beside OpenMM."""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads

import gzip
import json
import re
import sys
import tempfile
from argparse import Namespace
from itertools import combinations
from pathlib import Path

import numpy as np
import openmm
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.md.langevin import Langevin
from common import data_file, main, spread, timed
from peers.fits import HERE, printed
from peers.forces import Dynamics

from ase_pso import (
    Objective,
    ParticleSwarm,
    Potential,
    Topology,
    evaluate,
    export_openmm,
    liquid_box,
    models,
    read_references,
)
from ase_pso.io.export.molecular.expressions import expression
from ase_pso.md import dynamics
from ase_pso.potential.formulas.formula import Formula
from ase_pso.properties.molecular_runs import hot_molecule
from ase_pso.units import COULOMB, KCAL_PER_MOL

TRAINING, TEST = (f"molecules/ethanol_{part}.xyz.gz" for part in ("train", "test"))
FORMS = {"with cross terms": True, "without": False}
OTHERS = {
    "acetonitrile": "CC#N",
    "benzene": "c1ccccc1",
    "cyclohexane": "C1CCCCC1",
    "DMSO": "CS(C)=O",
    "acetate": "CC(=O)[O-]",
    "aspirin": "CC(=O)Oc1ccccc1C(=O)O",
    "alanine dipeptide": "CC(=O)NC(C)C(=O)NC",
}
_COORDINATES = {f"r{k}": f"distance(p{k},p{k + 1})" for k in (1, 2, 3)} | {
    "r": "distance(p1,p2)",
    "cos_theta": "cos(angle(p1,p2,p3))",
    "theta1": "angle(p1,p2,p3)",
    "theta2": "angle(p2,p3,p4)",
    "phi": "dihedral(p1,p2,p3,p4)",
}


def fitted(frames: list[Atoms], **options) -> Potential:
    objective = Objective(models.force_field(frames, **options), frames, threads=1)
    fit = ParticleSwarm(objective, rng=1, logfile=None)
    fit.run()
    return fit.potential


def ethanol(chosen: Namespace) -> None:
    """Fit each form, and run it for 1 ns at 500 K."""
    training, test = (read_references(data_file(chosen, name)) for name in (TRAINING, TEST))
    for name, cross_terms in FORMS.items():
        potential = fitted(training, cross_terms=cross_terms)
        errors = evaluate(potential, test)
        print(
            f"{name}: {len(potential.parameters)} parameters,",
            f"{1e3 * errors['total_energy_rmse']:.1f} meV, {errors['force_rmse']:.4f} eV/Å;",
            hot_molecule(potential, potential.terms.templates[0], 1000, 1).text,
            flush=True,
        )


def _for_the_peer(objective: Objective, atoms: Atoms) -> dict:
    """Return our own model, start and priors, in the words of OpenMM."""
    model, problem = objective.model, objective._problem(solve=False)
    topology, names = Topology.of(model.terms, atoms), list(objective.names)
    sums = [
        (v.function, topology.connectivity.chains(v)[:, : len(v.labels)].tolist())
        for v in model.terms.sums.valence_sums
    ]
    formulas = [(function.formula, function.constants, chains) for function, chains in sums]
    near = {tuple(pair): 0.0 for pair in topology.exclusions.tolist()}
    near |= {tuple(pair): 0.5 for pair in topology.connectivity.pairs_14.tolist()}
    pairs: dict[str, list] = {}
    for pair in combinations(range(len(atoms)), 2):
        a, b = sorted(topology.types[n] for n in pair)
        sixth = f"((sigma_{a} + sigma_{b})/(2*r))**6"
        well = f"4*sqrt(epsilon_{a}*epsilon_{b})*{sixth}*({sixth} - 1)"
        if factor := near.get(pair, 1.0):
            pairs.setdefault(f"{factor}*({COULOMB}*q_{a}*q_{b}/r + {well})", []).append(pair)
    formulas += [(Formula(text), {}, chains) for text, chains in pairs.items()]
    terms = []
    for formula, constants, chains in formulas:
        formula = formula.substitute(model.parameters.ties)
        words = {n: n for n in names} | {n: f"({x!r})" for n, x in constants.items()} | _COORDINATES
        terms.append((expression(formula, words), sorted({*formula.names} & {*names}), chains))
    parameters = [model.parameters[name] for name in names]
    stiffness = dict(zip(problem.space.names, problem.prior_stiffness_v.tolist(), strict=True))
    return {
        "names": names,
        "start": [p.prior[0] for p in parameters],
        "bounds": [[p.lower for p in parameters], [p.upper for p in parameters]],
        "stiffness": [stiffness[name] for name in names],
        "scales": dict(objective.scales),
        "terms": terms,
    }


def scipy(chosen: Namespace) -> None:
    """Time the fit beside SciPy's through OpenMM. Both have one core, and the same loss."""
    path = data_file(chosen, TRAINING).absolute()
    frames = read_references(path)
    for name, cross_terms in FORMS.items():
        with tempfile.TemporaryDirectory() as out:
            fit = [sys.executable, "-m", "ase_pso", "fit", path, "--model", "force-field"]
            fit += ["--option", f"cross_terms={cross_terms}".lower(), "--threads", 1, "--out", out]
            printed(*fit)
            loss = fitted(frames, cross_terms=cross_terms).provenance["loss"]
            objective = Objective(models.force_field(frames, cross_terms=cross_terms), frames)
            Path(out, "peer.json").write_text(json.dumps(_for_the_peer(objective, frames[0])))
            peer = sys.executable, HERE / "scipy_openmm.py", path, Path(out, "peer.json")
            whole, text = timed(printed, *peer)
            alone, their_loss, _ = json.loads(text)
            if abs(their_loss / loss - 1) > 0.01:
                raise SystemExit(f"the losses differ: ours is {loss}, and SciPy's {their_loss}")
            print(f"{name}: losses of {loss:.4f} and {their_loss:.4f}")
            for what, theirs, work in (
                ("the fit alone", alone, lambda c=cross_terms: fitted(frames, cross_terms=c)),
                ("with --no-report", whole, lambda fit=fit: printed(*fit, "--no-report")),
                ("the whole command", whole, lambda fit=fit: printed(*fit)),
            ):
                ours = np.array([timed(work)[0] for _ in range(3)])
                print(f"  {what}: {spread(ours)} s, SciPy {theirs:.3g} s: {spread(theirs / ours)}")


def _in_openmm(potential: Potential, atoms: Atoms) -> openmm.Context:
    with tempfile.TemporaryDirectory() as folder:
        export_openmm(potential, folder, atoms)
        system = openmm.XmlSerializer.deserialize(Path(folder, "system.xml").read_text())
    platform = openmm.Platform.getPlatformByName("CPU")
    context = openmm.Context(system, openmm.VerletIntegrator(0.0005), platform, {"Threads": "1"})
    context.setPositions(atoms.positions / 10)
    context.setVelocities(atoms.get_velocities() * 100 * units.fs)
    return context


def liquid(chosen: Namespace) -> None:
    """Time the dynamics of 1,000 ethanol molecules beside OpenMM's CPU platform, on one thread."""
    os.environ["OPENMM_CPU_THREADS"] = "1"  # which its mesh goes by
    frames, rng = read_references(data_file(chosen, TRAINING)), np.random.default_rng(0)
    atoms = None
    for name, cross_terms in FORMS.items():
        potential = fitted(frames, cross_terms=cross_terms, accuracy=1e-4)
        if atoms is None:
            atoms = liquid_box("(C2H6O)1000", 0.785, molecules=potential)
            run = dynamics.Dynamics(potential, atoms, 298, rng, 0.5 * units.fs, true_masses=True)
            run.settle()
            run.run(300)
            atoms.positions = run.box.x_n3
            width_n1 = np.sqrt(units.kB * 298 / atoms.get_masses())[:, None]
            atoms.set_velocities(width_n1 * rng.normal(size=(len(atoms), 3)))
        exact = fitted(frames, cross_terms=cross_terms, accuracy=1e-8).calculator(warn=False)
        calculator, context = potential.calculator(warn=False, skin=1), _in_openmm(potential, atoms)
        theirs = context.getState(getForces=True).getForces(asNumpy=True)._value / 964.85332
        errors = [
            np.std(forces - exact.get_forces(atoms))
            for forces in (calculator.get_forces(atoms), theirs)
        ]
        ours, step = Dynamics(atoms, calculator, 0.5), context.getIntegrator().step
        ours.seconds_a_step(30), step(5)  # until both have their cell lists
        turns = [(ours.seconds_a_step(40), timed(step, 40)[0] / 40) for _ in range(5)]
        our_times, their_times = np.transpose(turns)
        print(
            f"{name}: errors {errors[0]:.1e} and {errors[1]:.1e} eV/Å;",
            f"{spread(1e3 * our_times)} ms a step, OpenMM {spread(1e3 * their_times)}:",
            f"{spread(their_times / our_times)} times",
            flush=True,
        )


def _scan_frames(scan: dict) -> list[Atoms]:
    mapped = re.findall(r"\[([A-Za-z][a-z]?)[^:\]]*:(\d+)\]", scan["metadata"]["mapped_smiles"])
    symbols = [symbol.capitalize() for symbol, _ in sorted(mapped, key=lambda m: int(m[1]))]
    frames = [Atoms(symbols, units.Bohr * np.array(x)) for x in scan["final_geometries"]]
    for atoms, energy in zip(frames, scan["final_energies"], strict=True):
        atoms.info["charge"] = scan["metadata"]["mol_charge"]
        atoms.calc = SinglePointCalculator(atoms, energy=units.Hartree * energy)
    return frames


def torsions(chosen: Namespace) -> None:
    """Fit each scan to all its energies, and to every other one with a test on the rest."""
    packed = data_file(chosen, "molecules/torsion_scans.json.gz").read_bytes()
    scans = list(map(_scan_frames, json.loads(gzip.decompress(packed)).values()))
    for name, cross_terms in FORMS.items():
        errors = []
        for frames in scans:
            whole, half = (fitted(part, cross_terms=cross_terms) for part in (frames, frames[::2]))
            pairs = (whole, frames), (half, frames[1::2])
            errors.append([evaluate(*pair)["total_energy_rmse"] / KCAL_PER_MOL for pair in pairs])
        fit, unseen = (spread(column, 2) for column in np.transpose(errors))
        print(f"{name}, {len(scans)} scans, in kcal/mol: fitted {fit}, unseen {unseen}", flush=True)


def _xtb_frames(smiles: str, count: int) -> list[Atoms]:
    """Return frames of dynamics at 500 K with GFN2-xTB, 20 fs apart."""
    from tblite.ase import TBLite

    atoms, frames = models.force_field(smiles).terms.templates[0].atoms, []
    del atoms.arrays["atom_type"]
    atoms.info["charge"] = smiles.count("+") - smiles.count("-")
    atoms.calc = TBLite(method="GFN2-xTB", charge=atoms.info["charge"], verbosity=0)
    rng = np.random.default_rng(1)
    run = Langevin(atoms, units.fs, temperature_K=500, friction=0.1, rng=rng, fixcm=False)
    run.run(300)
    for _ in range(count):
        run.run(20)
        frames.append(frame := atoms.copy())
        results = {name: atoms.calc.get_property(name, atoms) for name in ("energy", "forces")}
        frame.calc = SinglePointCalculator(frame, **results)
    return frames


def others(chosen: Namespace) -> None:
    """Fit other molecules with the defaults, to 150 frames of xTB; the next 50 are the test."""
    for name, smiles in OTHERS.items():
        frames, cells = _xtb_frames(smiles, 200), []
        for cross_terms in FORMS.values():
            seconds, potential = timed(fitted, frames[:150], cross_terms=cross_terms)
            run = hot_molecule(potential, potential.terms.templates[0], 1000, 1)
            error = evaluate(potential, frames[150:])["force_rmse"]
            cells.append(f"{len(potential.parameters)}, {seconds:.1f} s, {error:.3f}; {run.text}")
        print(f"{name}: {' Without cross terms: '.join(cells)}", flush=True)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (ethanol, others, torsions, scipy, liquid)})
