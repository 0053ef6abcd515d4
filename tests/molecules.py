"""Molecules, and force fields whose every parameter matters, for the tests of force fields."""

import numpy as np
from ase import Atoms
from ase.build import molecule
from scipy.spatial.transform import Rotation

from ase_pso import liquid_box, models


def scattered(model, seed=0, share=0.3):
    """The model with each free parameter drawn from its prior, so that no coupling is zero."""
    rng, values = np.random.default_rng(seed), {}
    for name, p in model.parameters.items():
        if p.free and not name.startswith("E_"):
            value = p.prior[0] + share * p.prior[1] * rng.normal()
            values[name] = {"value": float(np.clip(value, p.lower + 1e-6, p.upper - 1e-6))}
    return model.with_parameters(**values)


def force_field(*names, **options):
    return scattered(models.force_field([molecule(name) for name in names], **options))


def shaken(atoms, seed=0, size=0.03, shuffle=False):
    rng = np.random.default_rng(seed)
    atoms = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    atoms.positions += rng.normal(0, size, (len(atoms), 3))
    return atoms[rng.permutation(len(atoms))] if shuffle else atoms


def side_by_side(*names, seed=0, gap=5.0):
    """Molecules in a row, each turned at random."""
    atoms, rng = Atoms(), np.random.default_rng(seed)
    for k, name in enumerate(names):
        part = molecule(name)
        turned = Rotation.random(random_state=rng).apply(part.positions - part.positions.mean(0))
        atoms += Atoms(part.numbers, turned + np.array([k * gap, 0, 0]))
    return shaken(atoms, seed)


def liquid(formula, density, seed=0, skew=0.0):
    """A box whose atoms are shuffled and wrapped, so that only the distances show the bonds."""
    atoms = liquid_box(formula, density, rng=seed)
    atoms.set_cell(atoms.cell @ (np.eye(3) + skew * np.tri(3, k=-1)), scale_atoms=True)
    atoms = shaken(atoms, seed, 0.02, shuffle=True)
    atoms.wrap()
    return atoms
