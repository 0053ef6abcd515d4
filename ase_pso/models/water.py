"""Models of rigid water molecules."""

import math

import numpy as np
from ase import Atoms

from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms import Molecule, Pair
from ase_pso.units import COULOMB, KCAL_PER_MOL

SOURCE = "Jorgensen et al., J. Chem. Phys. 79, 926 (1983)"
SHAPE = (0.9572, 104.52)


def tip4p() -> Potential:
    """TIP4P between the waters of a cluster. Add it to an ion–water potential with ``+``."""
    values = {
        "A_OO": (600e3 * KCAL_PER_MOL, "eV·Å¹²"),
        "C_OO": (610 * KCAL_PER_MOL, "eV·Å⁶"),
        "q_H": (0.52, "e"),
        "z_M": (0.15, "Å"),
        "k_e": (COULOMB, "eV·Å/e²"),
    }
    terms = [
        Molecule("O", "H", 2, {"M": "z_M"}, shape=SHAPE),
        Pair(("O", "O"), "A_OO/r**12 - C_OO/r**6"),
        Pair(("H", "H"), "k_e*q_H**2/r"),
        Pair(("H", "M"), "-2*k_e*q_H**2/r"),
        Pair(("M", "M"), "4*k_e*q_H**2/r"),
    ]
    parameters = [Parameter(n, value, unit=unit, fixed=True) for n, (value, unit) in values.items()]
    return Model(terms, parameters, name="tip4p").potential().with_provenance(source=SOURCE)


def water_molecule() -> Atoms:
    """Return one molecule with TIP4P's shape."""
    x, z = (SHAPE[0] * f(math.radians(SHAPE[1] / 2)) for f in (math.sin, math.cos))
    return Atoms("OH2", np.array([[0, 0, 0], [x, 0, z], [-x, 0, z]]))
