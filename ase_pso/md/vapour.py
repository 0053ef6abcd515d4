"""The ideal gas of a liquid's molecules, from which its heat of vaporisation follows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms, units

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.md.box import Box, Vacuum
from ase_pso.md.dynamics import Dynamics
from ase_pso.potential.potential import Potential

_EVERY = 60  # steps between samples, which is more than the thermostat remembers
_SETTLING = 2000


class Vapour(NamedTuple):
    """The potential energy of a molecule in the gas: samples, and the derivatives of their mean."""

    energy_s: Floats
    slope_v: Floats


def _kinds(box: Box) -> list[tuple[Atoms, float]]:
    """Return one molecule of each kind in a box, and its mole fraction."""
    types, members = box.topology.types, dict[int, list[int]]()
    for n, part in enumerate(box.part_n.tolist()):
        members.setdefault(part, []).append(n)
    kinds: dict[tuple[str, ...], list[list[int]]] = {}
    for atoms in members.values():
        kinds.setdefault(tuple(sorted(types[n] for n in atoms)), []).append(atoms)
    found = []
    for first, *others in kinds.values():
        molecule = box.atoms[first]
        molecule.positions, molecule.pbc, molecule.cell = box.x_n3[first], False, np.zeros(3)
        found.append((molecule, (1 + len(others)) / len(members)))
    return found


def _one_molecule(
    potential: Potential,
    molecule: Atoms,
    temperature_K: float,
    count: int,
    names: Sequence[str],
    rng: np.random.Generator,
) -> Vapour:
    box: Box = Vacuum(potential, molecule)
    dynamics = None
    if potential.terms.fixed_charges:
        net = potential.calculator(warn=False).get_charges(molecule).sum()
        if abs(net) > 1e-6:
            formula = molecule.get_chemical_formula()
            raise InputError(f"{formula} is an ion, so there is no heat of vaporisation")
    if len(molecule) > 1 and not box.topology.rigid_groups:
        dynamics = Dynamics(potential, molecule, temperature_K, rng)
        dynamics.settle()
        dynamics.run(_SETTLING)
        box = dynamics.box
    nudges, sample_sc = [box.nudged(name) for name in names], []
    for _ in range(count if dynamics else 1):
        if dynamics:
            dynamics.run(_EVERY)
        slopes = [
            (box.energy(box.under(up)) - box.energy(box.under(down))) / (2 * h)
            for h, up, down in nudges
        ]
        sample_sc.append([box.energy(box.system), *slopes])
    energy_s, slope_sv = np.array(sample_sc)[:, 0], np.array(sample_sc)[:, 1:]
    fluctuation_v = (energy_s - energy_s.mean()) @ slope_sv / len(energy_s)
    slope_v = slope_sv.mean(axis=0) - fluctuation_v / (units.kB * temperature_K)
    return Vapour(np.resize(energy_s, count), slope_v)


def vapour_of(
    potential: Potential,
    box: Box,
    temperature_K: float,
    count: int,
    names: Sequence[str],
    rng: np.random.Generator,
) -> Vapour:
    """Return so many samples of the gas that has the composition of this box."""
    energy_s, slope_v = np.zeros(count), np.zeros(len(names))
    for molecule, share in _kinds(box):
        own = _one_molecule(potential, molecule, temperature_K, count, names, rng)
        energy_s, slope_v = energy_s + share * own.energy_s, slope_v + share * own.slope_v
    return Vapour(energy_s, slope_v)
