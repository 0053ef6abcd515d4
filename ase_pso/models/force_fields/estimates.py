"""What chemistry expects of a force field's parameters, from the elements and the geometry alone.

These are the centres of the priors. They are rough, but physical for any molecule.
"""

import math

import numpy as np
from ase.data import atomic_numbers, covalent_radii, vdw_alvarez, vdw_radii

from ase_pso.arrays import Floats
from ase_pso.models.force_fields.molecules import Species
from ase_pso.potential.terms.charges import period
from ase_pso.structure.matching import CATIONS
from ase_pso.units import KCAL_PER_MOL

_PAULING = {"H": 2.2, "B": 2.04, "C": 2.55, "N": 3.04, "O": 3.44, "F": 3.98, "Si": 1.9, "P": 2.19}
_PAULING |= {"S": 2.58, "Cl": 3.16, "Ge": 2.01, "As": 2.18, "Se": 2.55, "Br": 2.96, "I": 2.66}
_ELECTRONEGATIVITY = {atomic_numbers[symbol]: value for symbol, value in _PAULING.items()}
_OF_A_METAL = 1.7
_HALOGENS = {9, 17, 35, 53}
# Well depths in kcal/mol, of the sizes that force fields for liquids have; beyond these, by period.
_DEPTHS, _BY_PERIOD = (
    {"H": 0.025, "C": 0.08, "N": 0.17, "O": 0.17, "F": 0.06},
    (0.02, 0.07, 0.25, 0.4),
)


def bond_order(numbers: tuple[int, ...], length: float) -> float:
    """Return Pauling's bond order, which grows e-fold as a bond gets 0.3 Å shorter."""
    if 1 in numbers:
        return 1.0
    return float(np.clip(math.exp((covalent_radii[list(numbers)].sum() - length) / 0.3), 1, 3))


def stretching_constant(numbers: tuple[int, ...], length: float) -> float:
    """Return a force constant in eV/Å², by Badger's rule."""
    shift = 0.8 * covalent_radii[list(numbers)].sum() - 0.53
    return float(11.6 / max(length - shift, 0.45) ** 3)


def bending_constant(numbers: tuple[int, ...], is_linear: bool) -> float:
    """Return a force constant in eV/rad². Each hydrogen atom makes an angle softer."""
    return (0.4 if is_linear else 1.0) * (6.0, 4.0, 3.2)[numbers[::2].count(1)]


def lennard_jones(symbol: str, partners: list[int], charge: int) -> tuple[float, float]:
    """Return σ and ε of an atom whose partners have these atomic numbers."""
    number = atomic_numbers[symbol]
    if number == 1 and partners and partners[0] in (7, 8, 9):
        # A hydrogen bond needs it small. Some core keeps it from falling onto its acceptor.
        return 0.6, 0.02 * KCAL_PER_MOL
    radii = [table[number] for table in (vdw_radii, vdw_alvarez.vdw_radii) if number < len(table)]
    sigma = 2 * next((float(r) for r in radii if np.isfinite(r)), 2.0)
    depth = _DEPTHS.get(symbol, (*_BY_PERIOD, 0.55)[min(period(symbol), 5) - 1])
    if not partners and charge:
        sigma = 1.5 * float(covalent_radii[number]) if number in CATIONS else 1.25 * sigma
        depth = 0.1
    return sigma, depth * KCAL_PER_MOL


def partial_charges(species: Species, length_b: Floats) -> Floats:
    """Return a charge for each atom: its formal one, and a shift along each polar bond."""
    numbers, connectivity = np.array(species.graph.numbers), species.connectivity
    q_n = np.array(species.formal_n or np.zeros(len(numbers)), dtype=float)
    if species.formal_n is None and species.charge:
        bonds_n = np.array(list(map(len, connectivity.partners)))
        likely = numbers == 1
        if species.charge < 0:  # atoms with fewer bonds than their element usually has
            likely = bonds_n < np.select([np.isin(numbers, (8, 16)), numbers == 7], [2, 3])
        q_n[likely if likely.any() else slice(None)] = 1.0
        q_n *= species.charge / q_n.sum()
    elif species.formal_n is not None and len(numbers) > 1:  # half of it spreads to the neighbours
        formal_n, q_n = q_n, q_n / 2
        for n, partners in enumerate(connectivity.partners):
            q_n[partners] += formal_n[n] / (2 * len(partners))
    for (i, j), length in zip(species.graph.bonds, length_b, strict=True):
        ends = int(numbers[i]), int(numbers[j])
        first, second = (_ELECTRONEGATIVITY.get(number, _OF_A_METAL) for number in ends)
        # Carbon gives less to hydrogen and to the halogens than the scale suggests.
        share = 0.17 if 6 in ends and not {1, *_HALOGENS}.isdisjoint(ends) else 0.33
        shift = share * (second - first) * min(bond_order(ends, length), 1.7)
        q_n[i], q_n[j] = q_n[i] + np.clip(shift, -0.6, 0.6), q_n[j] - np.clip(shift, -0.6, 0.6)
    return q_n
