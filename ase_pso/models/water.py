"""Models of water with fixed charges."""

import math
from typing import Any

import numpy as np
from ase import Atoms, units

from ase_pso.errors import InputError
from ase_pso.models.naming import Species, elements
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms import Angle, Bond, Cutoff, Ewald, Molecule, Pair, Term
from ase_pso.potential.terms.ewald import LIQUID_ACCURACY
from ase_pso.units import COULOMB, KCAL_PER_MOL

SOURCE = "Jorgensen et al., J. Chem. Phys. 79, 926 (1983)"
SHAPE = (0.9572, 104.52)


def tip4p() -> Potential:
    """TIP4P between rigid waters, in a cluster or a periodic cell.

    Add it to an ion–water potential with ``+``.
    """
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


def _three_sites(
    cutoff: Cutoff | float | None, accuracy: float
) -> tuple[list[Term], list[Parameter]]:
    """Return the terms between the molecules of the SPC family, and their parameters."""
    terms: list[Term] = [
        Pair(("O", "O"), "4*epsilon*((sigma/r)**12 - (sigma/r)**6)", cutoff),
        Ewald({"H": "q_H", "O": "-2*q_H"}, accuracy),
    ]
    return terms, [
        Parameter("epsilon", unit="eV", range=(0.002, 0.02), bounds=(0, None)),
        Parameter("sigma", unit="Å", range=(2.9, 3.4), bounds=(2.5, 3.8)),
        Parameter("q_H", unit="e", range=(0.3, 0.5), bounds=(0, 1)),
    ]


def spce() -> Model:
    """SPC/E, with the constants that NIST gives for its reference calculations."""
    terms, parameters = _three_sites(None, LIQUID_ACCURACY)
    model = Model([Molecule("O", "H", 2, shape=(1.0, 109.47)), *terms], parameters, name="spce")
    return model.with_parameters(epsilon=78.19743111 * units.kB, sigma=3.16555789, q_H=0.4238)


def flexible_water(
    species: Species = "H2O",
    *,
    cutoff: Cutoff | float | None = None,
    accuracy: float = LIQUID_ACCURACY,
    **values: Any,
) -> Model:
    """Water with a harmonic bond and angle, fixed charges, and Lennard-Jones between the oxygens.

    This is the form of SPC/Fw. ``cutoff`` is that of the Lennard-Jones term; for ``accuracy``, see
    Ewald.
    """
    if elements(species) != ["H", "O"]:
        raise InputError(f"flexible-water is for H and O, not {', '.join(elements(species))}")
    terms, parameters = _three_sites(cutoff, accuracy)
    terms += [
        Bond(("O", "H"), "k*(r - re)**2/2"),
        Angle(("O", "H"), "k_theta*(theta - theta0)**2/2"),
    ]
    parameters += [
        Parameter("k", unit="eV/Å²", range=(20, 70), bounds=(0, None)),
        Parameter("re", unit="Å", range=(0.93, 1.03), bounds=(0.8, 1.2)),
        Parameter("k_theta", unit="eV", range=(1, 6), bounds=(0, None)),
        Parameter("theta0", unit="rad", range=(1.75, 2.05), bounds=(1.4, 2.4)),
    ]
    molecule = Molecule("O", "H", 2, radius=1.45)  # a hot bond stretches beyond the default
    return Model([molecule, *terms], parameters, name="flexible-water").with_parameters(**values)


def spc_fw() -> Model:
    energies = {"epsilon": 0.1554253, "k": 1059.162, "k_theta": 75.90}
    return flexible_water().with_parameters(
        **{name: value * KCAL_PER_MOL for name, value in energies.items()},
        **{"sigma": 3.165492, "q_H": 0.41, "re": 1.012, "theta0": math.radians(113.24)},
    )


def water_molecule() -> Atoms:
    """Return one molecule with TIP4P's shape."""
    x, z = (SHAPE[0] * f(math.radians(SHAPE[1] / 2)) for f in (math.sin, math.cos))
    return Atoms("OH2", np.array([[0, 0, 0], [x, 0, z], [-x, 0, z]]))
