"""Embedded-atom potentials for metals."""

import math
from itertools import combinations_with_replacement
from typing import Any

from ase_pso.models.naming import (
    Species,
    bond_length,
    copies,
    elements,
    ends_at,
    fcc_lattice_constant,
    suffix,
    suffixed,
)
from ase_pso.models.pairs import POSITIVE, well_depth
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import Cutoff, Embedding, Pair, Term


def sutton_chen(species: Species, *, cutoff: Cutoff | float | None = 6.0, **values: Any) -> Model:
    """Sutton–Chen, for metals: Eᵢ = ε·[½ Σⱼ (a/r)ⁿ − C·√ρᵢ] with ρᵢ = Σⱼ (a/r)ᵐ.

    Sutton and Chen, Phil. Mag. Lett. 61, 139 (1990). Data determine only ε·aⁿ and ε·C·a^(m/2), so
    ``a`` is fixed, at the element's fcc lattice constant. With several elements, each pair has
    its own ε, a, n and m, and each element its own C.
    """
    symbols = elements(species)
    terms: list[Term] = []
    parameters: list[Parameter] = []
    for pair in combinations_with_replacement(symbols, 2):
        a = round(math.sqrt(math.prod(map(fcc_lattice_constant, pair))), 3)
        per_pair = [
            well_depth("epsilon"),
            Parameter("a", a, unit="Å", range=("r0", "2*r0"), bounds=(0.01, None), fixed=True),
            Parameter("n", range=(5, 16), bounds=(1, 40)),
            Parameter("m", range=(2, 10), bounds=(0.1, 30)),
        ]
        ending = suffix(symbols, *pair)
        terms.append(Pair(pair, suffixed("epsilon*(a/r)**n", per_pair, ending), cutoff))
        parameters += copies(per_pair, ending)
    for symbol in symbols:
        c = "C" + suffix(symbols, symbol)
        endings = {other: suffix(symbols, symbol, other) for other in symbols}
        densities = {other: f"(a{ending} / r) ** m{ending}" for other, ending in endings.items()}
        embedding = f"-epsilon{endings[symbol]} * {c} * sqrt(rho)"
        terms.append(Embedding(symbol, embedding, densities, cutoff))
        parameters.append(Parameter(c, range=(1, 1000), bounds=POSITIVE, log=True))
    return Model(terms, parameters, name="sutton-chen").with_parameters(**values)


def gupta(species: Species, *, cutoff: Cutoff | float | None = 6.0, **values: Any) -> Model:
    """Gupta's second-moment form: Eᵢ = Σⱼ A·e^(−p(r/r₀ − 1)) − √(Σⱼ ξ²·e^(−2q(r/r₀ − 1))).

    The convention is Cleri and Rosato's. r₀ is redundant, and is fixed at the usual bond length.
    """
    symbols = elements(species)
    terms: list[Term] = []
    parameters: list[Parameter] = []
    for pair in combinations_with_replacement(symbols, 2):
        per_pair = [
            well_depth("A"),
            Parameter("xi", unit="eV", range=(0.3, 5), bounds=(1e-6, None), log=True),
            Parameter("p", range=(6, 16), bounds=(1, 40)),
            Parameter("q", range=(1, 5), bounds=(0.05, 20)),
            Parameter(
                "r0", round(bond_length(*pair), 3), unit="Å", bounds=(0.01, None), fixed=True
            ),
        ]
        ending = suffix(symbols, *pair)
        terms.append(Pair(pair, suffixed("2*A*exp(-p*(r/r0 - 1))", per_pair, ending), cutoff))
        parameters += copies(per_pair, ending)
    for symbol in symbols:
        like, densities = suffix(symbols, symbol, symbol), {}
        for other in symbols:
            e = suffix(symbols, symbol, other)
            share = "" if other == symbol else f"(xi{e}/xi{like})**2*"
            densities[other] = f"{share}exp(-2*q{e}*(r/r0{e} - 1))"
        terms.append(Embedding(symbol, f"-xi{like}*sqrt(rho)", densities, cutoff))
    return Model(terms, parameters, name="gupta").with_parameters(**values)


def finnis_sinclair(
    species: Species, *, cutoff: Cutoff | float | None = None, **values: Any
) -> Model:
    """Finnis and Sinclair's form for bcc metals: pairs (r − c)²(c₀ + c₁r + c₂r²), and −A·√ρ.

    ρ sums (r − d)² + β(r − d)³/d, with β fixed at 0. The ranges c and d are fitted, and ``cutoff``
    is the most that they may become.
    """
    symbols = elements(species)
    terms: list[Term] = []
    parameters: list[Parameter] = []
    for pair in combinations_with_replacement(symbols, 2):
        per_pair = [
            *(Parameter(n, unit="Å", range=("1.1*r0", "1.9*r0"), bounds=(0.1, None)) for n in "cd"),
            *(
                Parameter(f"c{k}", unit=unit, range=(f"-500*e0/r0**{k}", f"500*e0/r0**{k}"))
                for k, unit in enumerate(("eV/Å²", "eV/Å³", "eV/Å⁴"))
            ),
            Parameter("beta", 0, range=(0, 1), fixed=True),
        ]
        e = suffix(symbols, *pair)
        formula = suffixed("(r - c)**2*(c0 + c1*r + c2*r**2)", per_pair, e)
        terms.append(Pair(pair, formula, Cutoff(f"c{e}", "truncate")))
        parameters += copies(per_pair, e)
    for symbol in symbols:
        ends = {other: suffix(symbols, symbol, other) for other in symbols}
        densities = {
            s: f"max(d{e} - r, 0)**2*(1 + beta{e}*(r - d{e})/d{e})" for s, e in ends.items()
        }
        name = "A" + suffix(symbols, symbol)
        reach = ends_at(*(f"d{e}" for e in ends.values()))
        terms.append(Embedding(symbol, f"-{name}*sqrt(rho)", densities, reach))
        parameters.append(Parameter(name, unit="eV/Å", range=(0.05, 5), bounds=POSITIVE, log=True))
    model = Model(terms, parameters, name="finnis-sinclair")
    return model.with_cutoff(cutoff).with_parameters(**values)
