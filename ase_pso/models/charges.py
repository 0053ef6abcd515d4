"""Models of the electrostatic energy of fixed point charges."""

from collections import Counter
from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import Any

from ase.formula import Formula as ChemicalFormula

from ase_pso.errors import InputError
from ase_pso.models.naming import Species, elements, suffix
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import Cutoff, Ewald, OneBody, Pair, Term
from ase_pso.potential.terms.cutoff import as_cutoff
from ase_pso.potential.terms.ewald import ACCURACY, RADIUS
from ase_pso.units import COULOMB

# By falling electronegativity. Energies cannot tell the charges from their negatives; this can.
ANIONS = [
    "F",
    "O",
    "Cl",
    "N",
    "Br",
    "I",
    "S",
    "C",
    "Se",
    "H",
    "P",
    "As",
    "Te",
    "Sb",
    "B",
    "Ge",
    "Si",
]


def required_radius(cutoff: Cutoff | float | None) -> float:
    checked = as_cutoff(cutoff)
    if checked is None or isinstance(checked.radius, str):
        raise InputError("this model needs a number for its cutoff")
    return checked.radius


def formula_counts(species: Species) -> Mapping[str, int]:
    if isinstance(species, str):
        species = ChemicalFormula(species.replace(",", "").replace(" ", "")).count()
    return dict(species) if isinstance(species, Mapping) else Counter(species)


def anion_of(species: Species) -> str:
    counts = formula_counts(species)
    present = [symbol for symbol in elements(species) if counts[symbol]]
    return next((symbol for symbol in ANIONS if symbol in present), present[-1])


def neutral_charges(species: Species, name: str) -> list[Parameter]:
    """Return a charge for each element, with the anion's tied so that the formula is neutral."""
    symbols = elements(species)
    if len(symbols) == 1:
        return [Parameter(name, 0, unit="e", fixed=True)]
    counts, anion = formula_counts(species), anion_of(species)
    others = [symbol for symbol in symbols if symbol != anion]
    cation = max(others, key=lambda s: ANIONS.index(s) if s in ANIONS else len(ANIONS))
    balance = " + ".join(f"{counts[s] / counts[anion]!r}*{name}_{s}" for s in others)
    return [
        *(
            Parameter(f"{name}_{s}", unit="e", range=(0, 3), bounds=(0, 8))
            if s == cation
            else Parameter(f"{name}_{s}", unit="e", range=(-2, 3), bounds=(-8, 8))
            for s in others
        ),
        Parameter(f"{name}_{anion}", unit="e", tie=f"-({balance})"),
    ]


def fixed_charges(species: Species, *, cutoff: Cutoff | float = 10.0, **values: Any) -> Model:
    """Point charges q, summed by the damped shifted force of Fennell and Gezelter (2006).

    Give the species as the compound's formula, such as "SiO2": the anion's charge is tied so that
    this is neutral. The self energy is included, so a crystal has nearly its Madelung energy. Add
    the model to one with a repulsion. ``ewald`` is the exact sum.
    """
    symbols = elements(species)
    if len(symbols) < 2:
        raise InputError("charges on a single element cannot be neutral")
    shift = "erfc(damping*rc)/rc"
    force = f"({shift} + 2*damping/sqrt(pi)*exp(-(damping*rc)**2))/rc"
    terms: list[Term] = [
        Pair(
            (a, b),
            f"{COULOMB!r}*q_{a}*q_{b}*(erfc(damping*r)/r - {shift} + {force}*(r - rc))",
            Cutoff("rc", "truncate"),
        )
        for a, b in combinations_with_replacement(symbols, 2)
    ]
    self_term = f"({shift} + {force}*rc)/2 + damping/sqrt(pi)"
    terms += [OneBody(s, f"-{COULOMB!r}*q{suffix(symbols, s)}**2*({self_term})") for s in symbols]
    parameters = [
        *neutral_charges(species, "q"),
        Parameter("damping", 0.2, unit="1/Å", bounds=(0, None), fixed=True),
        Parameter("rc", required_radius(cutoff), unit="Å", fixed=True),
    ]
    return Model(terms, parameters, name="fixed-charges").with_parameters(**values)


def ewald(
    species: Species, *, cutoff: Cutoff | float = RADIUS, accuracy: float = ACCURACY, **values: Any
) -> Model:
    """Point charges q: an Ewald sum in a crystal or a slab, and plain Coulomb in a cluster.

    Give the species as the compound's formula, such as "SiO2": the anion's charge is tied so that
    this is neutral. Add the model to one with a repulsion. For ``accuracy`` and ``cutoff``, see
    Ewald.
    """
    symbols = elements(species)
    parameters = neutral_charges(species, "q")
    if len(symbols) == 1:  # in a background, and only if the user gives it a charge
        parameters = [Parameter(f"q_{symbols[0]}", 0, unit="e", fixed=True)]
    radius = RADIUS if cutoff is None else required_radius(cutoff)
    term = Ewald({symbol: f"q_{symbol}" for symbol in symbols}, accuracy, radius)
    # Every metal is a cation, so that no tie between two of them leaves the signs open.
    metals = [p.name for p in parameters if p.free and p.name.removeprefix("q_") not in ANIONS]
    signs: dict[str, Any] = {name: {"range": (0, 3), "bounds": (0, 8)} for name in metals}
    model = Model([term], parameters, name="ewald").with_parameters(**signs)
    return model.with_parameters(**values)
