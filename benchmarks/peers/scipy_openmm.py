"""SciPy's least squares fits a force field through OpenMM, as a user could have scripted it.

``python scipy_openmm.py FRAMES.xyz MODEL.json`` prints as JSON the seconds of the fit alone, the
loss and the values. MODEL.json has what such a user must work out first: the terms as OpenMM's
expressions, the atoms that they act on, and each parameter's start, bounds and prior. The units are
eV and Å.
"""

import json
import sys
import time
from pathlib import Path

import ase.io
import numpy as np
import openmm
from scipy.optimize import least_squares

frames, model = ase.io.read(sys.argv[1], ":"), json.loads(Path(sys.argv[2]).read_text())
names, start = model["names"], np.array(model["start"])
began, system = time.perf_counter(), openmm.System()
for _ in frames[0]:
    system.addParticle(1.0)
for text, used, chains in model["terms"]:
    force = openmm.CustomCompoundBondForce(len(chains[0]), text)
    for name in used:
        force.addGlobalParameter(name, start[names.index(name)])
    for chain in chains:
        force.addBond(chain, [])
    system.addForce(force)
platform = openmm.Platform.getPlatformByName("Reference")  # the fastest for one small molecule
context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
energy_f = np.array([atoms.get_potential_energy() for atoms in frames])
force_fn3 = np.array([atoms.get_forces() for atoms in frames])


def residuals(x):
    for name in context.getParameters():  # which lack the radii that no pair in a molecule has
        context.setParameter(name, x[names.index(name)])
    energies, forces = [], []
    for atoms in frames:
        context.setPositions(atoms.positions)
        state = context.getState(getEnergy=True, getForces=True)
        energies.append(state.getPotentialEnergy()._value)
        forces.append(state.getForces(asNumpy=True)._value)
    gap_f = (energies - energy_f) / len(frames[0])
    return np.concatenate(
        [
            (gap_f - gap_f.mean()) / (model["scales"]["energy"] * gap_f.size**0.5),
            np.ravel(forces - force_fn3) / (model["scales"]["forces"] * force_fn3.size**0.5),
            np.sqrt(model["stiffness"]) * (x - start),
        ]
    )


found = least_squares(residuals, start, bounds=model["bounds"], x_scale="jac", ftol=1e-3)
values = dict(zip(names, found.x.tolist(), strict=True))
print(json.dumps([time.perf_counter() - began, 2 * found.cost, values]))
