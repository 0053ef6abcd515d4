"""Functions that the models share: species lists, parameters by species and typical ranges."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from ase.data import atomic_numbers, covalent_radii, reference_states
from ase.formula import Formula as ChemicalFormula

from ase_pso.errors import InputError
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import Cutoff
from ase_pso.potential.terms.term import check_elements, rewritten

Species = str | Iterable[str]


def elements(species: Species) -> list[str]:
    """Return the sorted elements of ``"Cu"``, ``"CuAg"``, ``["Cu", "Ag"]`` or ``atoms.symbols``."""
    symbols = list(species)
    if isinstance(species, str):
        try:
            symbols = list(ChemicalFormula(species.replace(",", "").replace(" ", "")).count())
        except ValueError:
            symbols = [species]
    check_elements(symbols)
    if not symbols:
        raise InputError("a model needs at least one species")
    return sorted(set(symbols))


def suffix(symbols: Sequence[str], *labels: str) -> str:
    """Return what tells a parameter from its siblings: ``_Ag_Cu``, or nothing for one element."""
    return "" if len(symbols) == 1 else "".join(f"_{label}" for label in sorted(labels))


def ordered_suffix(symbols: Sequence[str], *labels: str) -> str:
    """Return a suffix whose labels keep their order, as a triplet's starts with its centre."""
    return "".join(suffix(symbols, label) for label in labels)


def suffixed(formula: str, parameters: Iterable[Parameter], ending: str) -> str:
    """Return ``formula`` with ``ending`` added to the names of ``parameters``."""
    return rewritten(formula, {p.name: p.name + ending for p in parameters})


def copies(parameters: Iterable[Parameter], ending: str) -> list[Parameter]:
    return [replace(parameter, name=parameter.name + ending) for parameter in parameters]


def ends_at(*radii: str) -> Cutoff:
    """Return the cutoff of a term whose own formula has come to zero at the largest of these."""
    radius, *others = dict.fromkeys(radii)
    for other in others:
        radius = f"max({radius}, {other})"
    return Cutoff(radius, "truncate")


def fcc_lattice_constant(symbol: str) -> float:
    """Return the side of the fcc cell that has the element's usual nearest-neighbour distance."""
    number = atomic_numbers[symbol]
    state = reference_states[number] or {}
    ratios = {"fcc": 1.0, "bcc": math.sqrt(1.5), "hcp": math.sqrt(2), "diamond": math.sqrt(0.375)}
    if state.get("symmetry") in ratios:
        return float(state["a"] * ratios[state["symmetry"]])
    return float(math.sqrt(8) * covalent_radii[number])


def bond_length(first: str, second: str) -> float:
    """Return the mean of two elements' usual nearest-neighbour distances."""
    return (fcc_lattice_constant(first) + fcc_lattice_constant(second)) / math.sqrt(8)
