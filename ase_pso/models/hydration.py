"""Models of an ion with rigid water molecules.

``ion_water`` and ``ion_water_3site`` follow Bhandari et al., J. Chem. Theory Comput. 14,
1321 (2018).
"""

from typing import Any

from ase_pso.errors import InputError, finite
from ase_pso.models.naming import Species, copies, elements, suffixed
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import Cutoff, Molecule, Pair, Term
from ase_pso.units import COULOMB, KCAL_PER_MOL

FORMULA = "A*exp(-B*r) + C/(r + c)**m + D/(r + d)**n"  # eq 7
ANIONS = ("F", "Cl", "Br", "I", "At", "S", "Se", "Te")
USUAL_CHARGES = dict.fromkeys(("F", "Cl", "Br", "I", "At"), -1)
USUAL_CHARGES |= dict.fromkeys(("Li", "Na", "K", "Rb", "Cs", "Ag"), 1)
USUAL_CHARGES |= dict.fromkeys(("Be", "Mg", "Ca", "Sr", "Ba", "Zn", "Cd"), 2) | {"Al": 3}


def _site_parameters(attractive: bool) -> list[Parameter]:
    """Return the parameters of eq 7. The ranges are those of the paper's Table 3."""
    size = round(5000 * KCAL_PER_MOL, 1)
    return [
        Parameter("A", unit="eV", range=(0, size), bounds=(0, None)),
        Parameter("B", unit="1/Å", range=(0, 5), bounds=(0, 20)),
        Parameter("C", unit="eV·Åᵐ", range=(-size, 0), bounds=(None, 0))
        if attractive
        else Parameter("C", unit="eV·Åᵐ", range=(0, size), bounds=(0, None)),
        Parameter("D", unit="eV·Åⁿ", range=(0, size), bounds=(0, None)),
        Parameter("c", unit="Å", range=(0, 2), bounds=(0, 10)),
        Parameter("d", unit="Å", range=(0, 2), bounds=(0, 10)),
        Parameter("m", range=(3, 9), bounds=(3, 9), integer=True),
        Parameter("n", range=(6, 14), bounds=(6, 14), integer=True),
    ]


def _ion_of(name: str, species: Species) -> str:
    ions = [symbol for symbol in elements(species) if symbol not in ("H", "O")]
    if len(ions) != 1:
        listed = ", ".join(ions) or "none"
        raise InputError(f"{name} needs one element besides O and H for the ion; found {listed}")
    return ions[0]


def _ion_model(
    name: str, sites: str, species: Species, charge: float | None, cutoff: Cutoff | float | None
) -> Model:
    ion = _ion_of(name, species)
    is_anion = ion in ANIONS if charge is None else finite(charge, "the charge") < 0
    terms: list[Term] = [Molecule("O", "H", 2, {"G": "z"} if "G" in sites else {})]
    parameters = []
    for site in sites:
        per_site = _site_parameters(attractive=(site == "H") == is_anion)
        terms.append(Pair((site, ion), suffixed(FORMULA, per_site, f"_{site}"), cutoff))
        parameters += copies(per_site, f"_{site}")
    if "G" in sites:
        parameters.append(Parameter("z", unit="Å", range=(0, 0.4), bounds=(0, 1)))
    constraints = [f"n_{site} >= m_{site} + 3" for site in sites]
    return Model(terms, parameters, constraints, name=name, offsets=False)


def ion_water(
    species: Species,
    *,
    charge: float | None = None,
    cutoff: Cutoff | float | None = None,
    **values: Any,
) -> Model:
    """An ion with rigid water that has a virtual site G, a distance z from O towards the H atoms.

    ``species`` is the ion; O and H may be named too. The sign of ``charge`` decides whether H or
    the other sites attract. By default halogens and chalcogens are anions, and the rest cations.
    The energy is that between ions and water only, and has no offsets.
    """
    return _ion_model("ion-water", "HOG", species, charge, cutoff).with_parameters(**values)


def ion_water_3site(
    species: Species,
    *,
    charge: float | None = None,
    cutoff: Cutoff | float | None = None,
    **values: Any,
) -> Model:
    """An ion with rigid water, without the virtual site. The arguments are those of ion_water."""
    return _ion_model("ion-water-3site", "HO", species, charge, cutoff).with_parameters(**values)


def ion_water_coulomb(
    species: Species,
    *,
    charge: float | None = None,
    cutoff: Cutoff | float | None = None,
    **values: Any,
) -> Model:
    """An ion with rigid water, with the right tail: far away, the ion feels the water's dipole.

    The water has the charge q on each H, and −2q on a virtual site G that lies z from O. Each of
    the three sites repels the ion by A·exp(−B·r). H and O attract it by −D/(r² + s)³ − E/(r² + s)⁴,
    and the ion polarizes the water at O, with the measured polarizability alpha. ``charge`` is that
    of the ion; halides and the common metal ions have their usual one. ``cutoff`` ends all terms
    but the charges. Add a water model for the energy between waters.
    """
    ion = _ion_of("ion-water-coulomb", species)
    if charge is None and ion not in USUAL_CHARGES:
        raise InputError(f"ion-water-coulomb needs the option charge, for {ion} has no usual one")
    charge = USUAL_CHARGES[ion] if charge is None else finite(charge, "the charge")
    terms: list[Term] = [
        Molecule("O", "H", 2, {"G": "z"}),
        Pair(("H", ion), f"{COULOMB!r}*q_ion*q/r"),
        Pair(("G", ion), f"-2*{COULOMB!r}*q_ion*q/r"),
        Pair((ion, ion), f"{COULOMB!r}*q_ion**2/r"),
    ]
    parameters = [
        Parameter("q_ion", charge, unit="e", fixed=True),
        Parameter("q", unit="e", range=(0.3, 0.7), bounds=(0, 1.5)),
        Parameter("z", unit="Å", range=(0, 0.35), bounds=(0, 0.45)),
        Parameter("s", unit="Å²", range=(0.3, 6), bounds=(0.1, 12)),
        Parameter("alpha", 1.44, unit="Å³", bounds=(0, None), fixed=True),
    ]
    for site in "HOG":
        own = [
            Parameter("A", unit="eV", range=(0, 5000), bounds=(0, 1e5)),
            Parameter("B", unit="1/Å", range=(1.2, 4.5), bounds=(1, 6)),
        ]
        formula = "A*exp(-B*r)"
        if site != "G":
            formula += " - D/(r**2 + s)**3 - E/(r**2 + s)**4"
            own.append(Parameter("D", unit="eV·Å⁶", range=(0, 500), bounds=(0, None)))
            own.append(Parameter("E", unit="eV·Å⁸", range=(0, 1e5), bounds=(0, None)))
        if site == "O":
            formula += f" - {COULOMB / 2!r}*alpha*q_ion**2/(r**2 + s)**2"
        terms.append(Pair((site, ion), suffixed(formula, own, f"_{site}"), cutoff))
        parameters += copies(own, f"_{site}")
    model = Model(terms, parameters, name="ion-water-coulomb", offsets=False)
    return model.with_parameters(**values)
