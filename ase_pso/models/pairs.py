"""Pair potentials. With several elements, each pair has its own parameters: ``sigma_Ar_Kr``.

The search ranges are in units of the data's nearest-neighbour distance r0 and energy scale e0. The
ranges of amplitudes matter only to the published algorithms, because the default algorithm solves
for amplitudes by variable projection.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

from ase_pso.models.naming import Species, bond_length, copies, elements, suffix, suffixed
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import Cutoff, Pair

POSITIVE = (0.0, None)


def _pair_model(
    name: str,
    formula: str,
    parameters: Sequence[Parameter],
    species: Species,
    cutoff: Cutoff | float | None,
    settings: dict[str, Any],
) -> Model:
    symbols = elements(species)
    terms, all_parameters = [], []
    for pair in combinations_with_replacement(symbols, 2):
        ending = suffix(symbols, *pair)
        terms.append(Pair(pair, suffixed(formula, parameters, ending), cutoff))
        all_parameters += copies(parameters, ending)
    return Model(terms, all_parameters, name=name).with_parameters(**settings)


def well_depth(name: str) -> Parameter:
    return Parameter(name, unit="eV", range=("0.001*e0", "10*e0"), bounds=POSITIVE, log=True)


def _length(name: str, low: float, high: float) -> Parameter:
    return Parameter(name, unit="Å", range=(f"{low}*r0", f"{high}*r0"), bounds=(0.01, None))


_WALL = Parameter("A", unit="eV", range=("e0", "1e7*e0"), bounds=POSITIVE, log=True)


def lennard_jones(
    species: Species, *, cutoff: Cutoff | float | None = None, **values: Any
) -> Model:
    """Lennard-Jones 12-6, for noble gases and simple fluids."""
    parameters = [well_depth("epsilon"), _length("sigma", 0.5, 1.4)]
    formula = "4*epsilon*((sigma/r)**12 - (sigma/r)**6)"
    return _pair_model("lennard-jones", formula, parameters, species, cutoff, values)


def morse(species: Species, *, cutoff: Cutoff | float | None = None, **values: Any) -> Model:
    """Morse, with well depth D at the distance re. ASE's rho0 is alpha·re."""
    parameters = [
        well_depth("D"),
        Parameter("alpha", unit="1/Å", range=("1.5/r0", "15/r0"), bounds=(0.01, None), log=True),
        _length("re", 0.7, 1.6),
    ]
    formula = "D*(exp(-2*alpha*(r - re)) - 2*exp(-alpha*(r - re)))"
    return _pair_model("morse", formula, parameters, species, cutoff, values)


def buckingham(species: Species, *, cutoff: Cutoff | float | None = None, **values: Any) -> Model:
    """Buckingham exp-6, with the decay length b. It falls to −∞ at very short range."""
    parameters = [
        _WALL,
        Parameter("b", unit="Å", range=("r0/20", "r0/3"), bounds=(0.01, None), log=True),
        Parameter("C", unit="eV·Å⁶", range=(0, "10*e0*r0**6"), bounds=POSITIVE),
    ]
    return _pair_model("buckingham", "A*exp(-r/b) - C/r**6", parameters, species, cutoff, values)


def moldy_generic(
    species: Species, *, cutoff: Cutoff | float | None = None, **values: Any
) -> Model:
    """The six-parameter generic form of Moldy, as González and Davis (2014) fit it."""

    def coefficient(name: str, power: int, unit: str) -> Parameter:
        return Parameter(name, unit=unit, range=(f"-10*e0*r0**{power}", f"10*e0*r0**{power}"))

    parameters = [
        _WALL,
        Parameter("B", unit="1/Å", range=("3/r0", "20/r0"), bounds=(0.01, 100), log=True),
        Parameter("C", unit="eV·Å¹²", range=(0, "10*e0*r0**12"), bounds=POSITIVE),
        coefficient("D", 4, "eV·Å⁴"),
        coefficient("E", 6, "eV·Å⁶"),
        coefficient("F", 8, "eV·Å⁸"),
    ]
    formula = "A*exp(-B*r) + C/r**12 - D/r**4 - E/r**6 - F/r**8"
    return _pair_model("moldy-generic", formula, parameters, species, cutoff, values)


def mie(species: Species, *, cutoff: Cutoff | float | None = None, **values: Any) -> Model:
    """Mie's n-m form, with the well depth ε and its zero at σ."""
    parameters = [
        well_depth("epsilon"),
        _length("sigma", 0.5, 1.4),
        Parameter("n", range=(8, 16), bounds=(1.5, 50)),
        Parameter("m", range=(3, 7), bounds=(1, 20)),
    ]
    formula = "epsilon*n/(n - m)*(n/m)**(m/(n - m))*((sigma/r)**n - (sigma/r)**m)"
    model = _pair_model("mie", formula, parameters, species, cutoff, values)
    ends = [name[1:] for name in model.parameters if name[0] == "n"]
    return model.with_constraints(*(f"n{e} >= m{e} + 0.1" for e in ends))


def born_mayer_huggins(
    species: Species, *, cutoff: Cutoff | float | None = None, **values: Any
) -> Model:
    """A·e^((σ − r)/b) − C/r⁶ + D/r⁸, as in LAMMPS's ``born``. For a salt, add ``fixed_charges``.

    σ is redundant, and is fixed at the usual bond length.
    """
    parameters = [
        well_depth("A"),
        Parameter("b", unit="Å", range=("r0/20", "r0/4"), bounds=(0.02, 2), log=True),
        Parameter("sigma", unit="Å"),
        Parameter("C", unit="eV·Å⁶", range=(0, "10*e0*r0**6"), bounds=POSITIVE),
        Parameter("D", unit="eV·Å⁸", range=("-10*e0*r0**8", "10*e0*r0**8")),
    ]
    symbols = elements(species)
    pairs = combinations_with_replacement(symbols, 2)
    sigmas = {"sigma" + suffix(symbols, *pair): round(bond_length(*pair), 3) for pair in pairs}
    formula = "A*exp((sigma - r)/b) - C/r**6 + D/r**8"
    return _pair_model("born-mayer-huggins", formula, parameters, species, cutoff, sigmas | values)
