"""The linear parameters of a model, which variable projection solves for instead of searching."""

import ast
from collections.abc import Iterable, Sequence
from functools import reduce

from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.linear import ONE, NotLinearError, split
from ase_pso.potential.parameters import Parameters

UNITY = "_one"


def find_linear(
    energies: Sequence[Formula], candidates: Iterable[str], parameters: Parameters
) -> dict[str, str | None]:
    """Return as many candidates as the energy is linear in together, each with its partner.

    Most have the partner None. In Sutton and Chen's ε·(φ − C·√ρ), the energy is linear in ε and in
    the product ε·C: C then has the partner ε, and the fit's variable is that product.
    """
    linear: dict[str, str | None] = {}
    for name in candidates:
        linear = _partners(energies, [*linear, name], parameters) or linear
    return linear


def _partners(
    energies: Sequence[Formula], names: Sequence[str], parameters: Parameters
) -> dict[str, str | None] | None:
    try:
        monomials = {key for energy in energies for key in split(energy, names)} - {ONE}
    except NotLinearError:
        return None
    alone = {name for name in names if {name} in monomials}
    partners: dict[str, str | None] = dict.fromkeys(alone)
    for monomial in monomials:
        if len(monomial) == 2 and len(monomial & alone) == 1:
            (partner,), (name,) = monomial & alone, monomial - alone
            # Only a bound on the sign carries over to a product, and only if the partner has one.
            signs_only = all(bound in (None, 0) for bound in parameters[name].bounds)
            if signs_only and parameters[partner].lower >= 0:
                partners[name] = partner
    if not len(partners) == len(monomials) == len(names):
        return None
    return {name: partners[name] for name in names}


def in_variables(energy: Formula, linear: dict[str, str | None]) -> Formula:
    """Return ``energy`` as Σ variable × basis function, with UNITY as the variable of the rest."""
    variable_of = {frozenset({name, partner} - {None}): name for name, partner in linear.items()}
    products = [
        ast.BinOp(ast.Name(variable_of.get(monomial, UNITY)), ast.Mult(), basis.tree)
        for monomial, basis in split(energy, linear).items()
    ]
    return Formula(reduce(lambda left, right: ast.BinOp(left, ast.Add(), right), products))
