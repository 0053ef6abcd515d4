"""Models of an ion with rigid water molecules.

They follow Bhandari et al., J. Chem. Theory Comput. 14, 1321 (2018).
"""

from typing import Any

from ase_pso.errors import InputError, finite
from ase_pso.models.naming import Species, copies, elements, suffixed
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import Cutoff, Molecule, Pair, Term
from ase_pso.units import KCAL_PER_MOL

FORMULA = "A*exp(-B*r) + C/(r + c)**m + D/(r + d)**n"  # eq 7
ANIONS = ("F", "Cl", "Br", "I", "At", "S", "Se", "Te")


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


def _ion_model(
    name: str, sites: str, species: Species, charge: float | None, cutoff: Cutoff | float | None
) -> Model:
    ions = [symbol for symbol in elements(species) if symbol not in ("H", "O")]
    if len(ions) != 1:
        listed = ", ".join(ions) or "none"
        raise InputError(f"{name} needs one element besides O and H for the ion; found {listed}")
    ion = ions[0]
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
