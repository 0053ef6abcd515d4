"""Models of flexible molecules with charge equilibration.

They follow Dubois et al., Mol. Phys. 105, 125 (2007).
"""

from collections import Counter
from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import Any

from ase import units
from ase.data import atomic_numbers, covalent_radii
from ase.formula import Formula as ChemicalFormula

from ase_pso.errors import InputError
from ase_pso.models.charges import ANIONS, required_radius
from ase_pso.models.naming import Species, copies, elements, suffix, suffixed
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import Angle, Bond, ChargeEquilibration, Cutoff, Molecule, Pair, Term
from ase_pso.potential.terms.charges import period
from ase_pso.potential.terms.ewald import LIQUID_ACCURACY

EXP6 = "lam*exp(-alpha*r) - C6/r**6"  # eq 2
# As in the paper, either amplitude may have either sign.
_EXP6_PARAMETERS = [
    Parameter("lam", unit="eV", range=("-1e4*e0", "1e6*e0")),
    Parameter("alpha", unit="1/Å", range=("4/r0", "18/r0"), bounds=(0.1, 25)),
    Parameter("C6", unit="eV·Å⁶", range=("-10*e0*r0**6", "10*e0*r0**6")),
]


def slater_exponent(symbol: str) -> float:
    """Return ζ of the outermost s electrons in 1/Å, by Slater's rules for a main-group element."""
    number, n = atomic_numbers[symbol], period(symbol)
    outer = number - (0, 2, 10, 18, 36, 54, 86)[n - 1]
    sunk = max(0, min(outer - 2, (0, 0, 0, 10, 10, 24, 24)[n - 1]))  # d and f electrons
    below = (0, 2, 8, 8, 8, 8, 8)[n - 1] + min(sunk, 10)
    outer -= sunk
    screening = (0.35 if n > 1 else 0.3) * (outer - 1) + 0.85 * below + (number - outer - below)
    return float(round((number - screening) / (1, 2, 3, 3.7, 4, 4.2, 4.3)[n - 1] / units.Bohr, 3))


def _molecule(species: Species) -> Molecule:
    symbols = elements(species)
    if isinstance(species, str):
        species = ChemicalFormula(species.replace(",", "").replace(" ", "")).count()
    counts = dict(species) if isinstance(species, Mapping) else Counter(species)
    centre, *others = sorted(symbols, key=lambda s: (counts[s], -atomic_numbers[s]))
    if len(others) != 1 or not counts[centre] or counts[others[0]] % counts[centre]:
        given = "".join(f"{s}{counts[s] if counts[s] > 1 else ''}" for s in symbols)
        raise InputError(
            f"polarizable is for molecules AXₙ of one kind, such as HF or H2O, not for {given}"
        )
    bond = covalent_radii[[atomic_numbers[symbol] for symbol in symbols]].sum()
    # A hot hydrogen bond stretches further than Molecule expects.
    return Molecule(
        centre, others[0], counts[others[0]] // counts[centre], {}, round(1.5 * bond, 2)
    )


def polarizable(
    species: Species,
    *,
    shielded: bool = True,
    cutoff: Cutoff | float = 10.0,
    ewald: bool = False,
    accuracy: float | None = None,
    **values: Any,
) -> Model:
    """A liquid of flexible molecules AXₙ, with equilibrated charges and EXP-6 between molecules.

    Give the species as the molecule's formula, such as "H2O". The bonds ½k(r − re)², the angles
    ½k_theta(θ − theta0)² and dchi, by which the more electronegative element exceeds the other, are
    fitted with the pairs. The exponents zeta are fixed by Slater's rules. With ``ewald``, the
    charges have a lattice sum in place of their taper. For ``shielded`` and ``accuracy``, see
    ChargeEquilibration.
    """
    if not isinstance(ewald, bool):
        raise InputError(f"ewald must be true or false, not {ewald!r}")
    if accuracy is not None and not ewald:
        raise InputError("an accuracy is that of the lattice sum, which needs ewald to be true")
    molecule, symbols = _molecule(species), elements(species)
    anion = min(symbols, key=lambda s: ANIONS.index(s) if s in ANIONS else len(ANIONS))
    bonded_pair, positive = (molecule.centre, molecule.ligand), (0.0, None)
    charges = ChargeEquilibration(
        {symbol: "dchi" if symbol == anion else 0 for symbol in symbols},
        {symbol: f"zeta_{symbol}" for symbol in symbols},
        required_radius(cutoff),
        shielded,
        LIQUID_ACCURACY if ewald and accuracy is None else accuracy,
    )
    terms: list[Term] = [molecule, Bond(bonded_pair, "k*(r - re)**2/2"), charges]
    parameters = [
        Parameter("k", unit="eV/Å²", range=(5, 100), bounds=positive),
        Parameter("re", unit="Å", range=("0.9*r0", "1.15*r0"), bounds=(0.1, molecule.radius)),
        Parameter("dchi", unit="eV", range=(0, 8), bounds=(0, 30)),
        *(
            Parameter(f"zeta_{s}", slater_exponent(s), unit="1/Å", bounds=(0.1, None), fixed=True)
            for s in symbols
        ),
    ]
    if molecule.count > 1:
        terms.append(Angle(bonded_pair, "k_theta*(theta - theta0)**2/2"))
        parameters.append(Parameter("k_theta", unit="eV", range=(0.5, 10), bounds=positive))
        parameters.append(Parameter("theta0", unit="rad", range=(1.5, 3.14), bounds=(0.5, 3.14159)))
    for pair in combinations_with_replacement(symbols, 2):
        ending = suffix(symbols, *pair)
        terms.append(Pair(pair, suffixed(EXP6, _EXP6_PARAMETERS, ending), cutoff))
        parameters += copies(_EXP6_PARAMETERS, ending)
    return Model(terms, parameters, name="polarizable").with_parameters(**values)


def polarizable_hf(
    species: Species = "HF",
    *,
    sphere: bool = False,
    shielded: bool = True,
    cutoff: Cutoff | float = 10.0,
    **values: Any,
) -> Model:
    """The paper's HF, with its bond and its charges fixed, and its three EXP-6 pairs (EXP6-3).

    With ``sphere``, H–F is its fixed wall A·(B/r)¹² instead (EXP6-2).
    """
    if elements(species) != ["F", "H"]:
        raise InputError("polarizable-hf is for H and F; for another molecule, use polarizable")
    if not isinstance(sphere, bool):
        raise InputError(f"sphere must be true or false, not {sphere!r}")
    known = {"k": 38.33, "re": 0.95, "dchi": 5.182, "zeta_H": 1.916, "zeta_F": 4.277}
    model = polarizable("HF", shielded=shielded, cutoff=cutoff).with_parameters(**known)
    terms, parameters = list(model.terms), list(model.parameters.values())
    if sphere:
        terms[-2] = Pair(("F", "H"), "A_F_H*(B_F_H/r)**12", cutoff)
        parameters = [parameter for parameter in parameters if not parameter.name.endswith("_F_H")]
        parameters.append(Parameter("A_F_H", 6.2, unit="eV", bounds=(0, None), fixed=True))
        parameters.append(Parameter("B_F_H", 1.0, unit="Å", bounds=(0.01, None), fixed=True))
    return Model(terms, parameters, name="polarizable-hf").with_parameters(**values)
