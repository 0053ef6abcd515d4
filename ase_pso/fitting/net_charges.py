"""The net charges of a force field's molecules, which a fit or a refinement must not move."""

from collections.abc import Iterable, Mapping

from ase_pso.errors import InputError
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.parameters import Parameters
from ase_pso.potential.terms.collection import Terms


def net_charges(terms: Terms, values: Mapping[str, float]) -> dict[str, float]:
    """Return the charge of each molecule of a force field in e; any other potential has none."""
    q_of = {label: float(Formula(q)(values)) for label, q in terms.fixed_charges.items()}
    sums = {t.name: sum(q_of.get(name, 0.0) for name in t.types) for t in terms.templates}
    return {name: round(q, 9) + 0.0 for name, q in sums.items()}


def require_constant_charges(terms: Terms, parameters: Parameters, free: Iterable[str]) -> None:
    """Refuse free parameters that would change the net charge of a molecule."""
    if not terms.templates:
        return
    values = {name: p.value or 0.0 for name, p in parameters.items()}

    def charges(moved: dict[str, float]) -> dict[str, float]:
        ties = {name: float(tie(moved)) for name, tie in parameters.ties.items()}
        return net_charges(terms, moved | ties)

    formulas = map(Formula, terms.fixed_charges.values())
    used = {name for formula in formulas for name in formula.substitute(parameters.ties).names}
    before = charges(values)
    for name in sorted(used & set(free)):
        for molecule, charge in charges(values | {name: values[name] + 0.1}).items():
            if abs(charge - before[molecule]) > 1e-6:
                raise InputError(
                    f"{name} is free, and would change the net charge of {molecule}; leave one "
                    "of that molecule's charges tied to the others, or fix them all"
                )
