"""The starting structure of a liquid, built from its formula and density alone."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from scipy.spatial.transform import Rotation

from ase_pso.errors import InputError, located, positive
from ase_pso.io.files import PathLike, unpacked_name
from ase_pso.io.readers.reading import read_structures
from ase_pso.md.packing import pack
from ase_pso.md.state import density_of
from ase_pso.models.force_fields.cheminformatics import SUFFIXES, is_a_file, molecule_from
from ase_pso.models.monomers import keep_types, molecules_of, parts_of
from ase_pso.potential.model import Model
from ase_pso.potential.potential import Potential
from ase_pso.structure.neighbor_list import lengths, pairs_within
from ase_pso.structure.topology import Topology

_MOST_ATOMS = 1_000_000


def liquid_box(
    formula: str,
    density: float,
    rng: int | np.random.Generator | None = 0,
    *,
    molecules: Mapping[str, Atoms | PathLike] | Potential | Model | None = None,
) -> Atoms:
    """Return a cube of atoms and molecules at random, kept apart as far as the density allows.

    Args:
        formula: The composition, with molecules in brackets, as in "Ar256", "(HF)32" or
            "(CH3OH)100(H2O)200". A molecule is one of ``molecules``, or of ASE's ``g2`` collection.
        density: The mass density in g/cm³.
        molecules: By the name that the formula has for it, each as Atoms, a SMILES or a file, as
            in ``{"DMSO": "CS(C)=O"}``. A force field stands for its own molecules, which are named
            by their formulas.
    """
    if not isinstance(formula, str):
        raise InputError(f"expected a formula such as (CH3OH)100, not {formula!r:.60}")
    monomers = parts_of(formula, _MOST_ATOMS, named_molecules(molecules))
    atoms = _at_random(monomers, density, np.random.default_rng(rng))
    if max(map(len, monomers)) > 3:
        pack(atoms)
    keep_types(atoms, monomers)
    return atoms


def named_molecules(given: Any) -> dict[str, Atoms]:
    if isinstance(given, Potential | Model) or given is None:
        return molecules_of(given.terms if given else None)
    if not isinstance(given, Mapping):
        raise InputError(
            f"molecules must be given by name, as in {{'EtOH': 'CCO'}}, not {given!r:.40}"
        )
    molecules = {}
    for name, source in given.items():
        with located(f"the molecule {name}"):
            molecules[name] = _one_molecule(source)
    return molecules


def _one_molecule(source: Any) -> Atoms:
    if not isinstance(source, Atoms | str | os.PathLike):
        raise InputError(f"expected Atoms, a SMILES or a file, not {source!r:.40}")
    if not isinstance(source, Atoms):
        if (
            not is_a_file(source)
            or Path(unpacked_name(os.fspath(source))).suffix.lower() in SUFFIXES
        ):
            return molecule_from(source)
        source = read_structures(source)[0][1]
    if not len(source) or np.ptp((topology := Topology(source)).owners):
        raise InputError("its atoms must make one molecule")
    molecule = Atoms(source.numbers, topology.positions)
    if source.has("atom_type"):
        molecule.arrays["atom_type"] = source.arrays["atom_type"].copy()
    return molecule


def _at_random(molecules: list[Atoms], density: float, rng: np.random.Generator) -> Atoms:
    """Spread the centres of the molecules evenly, and turn small ones that clash."""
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
    for turn in range(60 if max(map(len, molecules)) in (2, 3) else 1):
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
