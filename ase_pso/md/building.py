"""The starting structure of a liquid, built from its formula and density alone."""

import numpy as np
from ase import Atoms
from scipy.spatial.transform import Rotation

from ase_pso.errors import InputError, positive
from ase_pso.hopping.building import parts_of
from ase_pso.md.state import density_of
from ase_pso.structure.neighbor_list import lengths, pairs_within

_MOST_ATOMS = 1_000_000


def liquid_box(formula: str, density: float, rng: int | np.random.Generator | None = 0) -> Atoms:
    """Return a cube of atoms and molecules at random, kept apart as far as the density allows.

    Args:
        formula: The composition, with molecules in brackets, as in "Ar256", "(HF)32" or "I(H2O)64".
        density: The mass density in g/cm³.
    """
    molecules, rng = parts_of(formula, _MOST_ATOMS), np.random.default_rng(rng)
    atoms = Atoms(
        np.concatenate([molecule.numbers for molecule in molecules]), cell=[1, 1, 1], pbc=True
    )
    side = (density_of(atoms) / positive(density, "the density")) ** (1 / 3)
    if not 0.3 < side / len(atoms) ** (1 / 3) < 1000:
        raise InputError(f"{density:g} g/cm³ is no density of a fluid")
    cell, gap = side * np.eye(3), 1.05 * side / len(molecules) ** (1 / 3)
    centre_m3 = rng.uniform(0, side, (len(molecules), 3))
    for _ in range(100):  # soft spheres, pushing each other away
        pairs = pairs_within(centre_m3, cell, gap)
        vector_p3 = pairs.vectors(centre_m3, cell)
        push_p3 = vector_p3 * (0.4 * (gap / lengths(vector_p3) - 1))[:, None]
        for ends, sign in ((pairs.i_p, -1), (pairs.j_p, 1)):
            centre_m3 += sign * np.transpose(
                [np.bincount(ends, p, len(molecules)) for p in push_p3.T]
            )
    molecule_n = np.repeat(np.arange(len(molecules)), list(map(len, molecules)))
    arm_n3 = np.concatenate(
        [molecule.positions - molecule.get_center_of_mass() for molecule in molecules]
    )
    atoms.cell, turning = cell, np.ones(len(molecules), dtype=bool)
    for turn in range(60 if len(atoms) > len(molecules) else 1):  # turn the molecules that clash
        turns = Rotation.from_quat(
            np.where(turning[:, None], rng.normal(size=(len(molecules), 4)), [0, 0, 0, 1])
        )
        arm_n3 = turns[molecule_n].apply(arm_n3)
        atoms.positions = centre_m3[molecule_n] % side + arm_n3
        pairs = pairs_within(atoms.positions, cell, min(gap * (0.7 - turn / 300), 2.0))
        clash = molecule_n[pairs.i_p] != molecule_n[pairs.j_p]
        ends = np.where(rng.random(len(clash)) < 0.5, pairs.i_p, pairs.j_p)[clash]
        turning = np.bincount(molecule_n[ends], minlength=len(molecules)) > 0
    if len(atoms) > len(molecules):
        atoms.arrays["molecule"] = molecule_n + 1
    return atoms
