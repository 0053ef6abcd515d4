"""Terms with values, compiled."""

from collections.abc import Iterable, Mapping

import numpy as np

from ase_pso.arrays import Ints
from ase_pso.calculators.angular_plan import ANGULAR, Compiled, plan_for
from ase_pso.calculators.charge_equilibration import ChargeField
from ase_pso.errors import located
from ase_pso.potential.formulas.forms import compile_formula
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms import Bond, ChargeEquilibration, Embedding, Pair, Term
from ase_pso.potential.terms.collection import Terms, group_of
from ase_pso.potential.terms.term import Function


def table(rows: list, width: int) -> Ints:
    """Return rows of integers as an array, which keeps its width when there are none."""
    return np.array(rows, dtype=np.int64).reshape(len(rows), width)


class ForceField:
    """The compiled forms of a potential.

    Args:
        order: The highest derivative that they give.
        only: Leave out the other terms, but keep the neighbour lists that they need.
    """

    def __init__(
        self,
        terms: Terms,
        values: Mapping[str, float],
        order: int = 1,
        only: Iterable[Term] | None = None,
    ) -> None:
        self.terms, chosen = terms, list(terms if only is None else only)
        self.groups = list(terms.reach)
        self.site_distances = {
            site: float(Formula(host.sites[site])(values)) for site, host in terms.hosts.items()
        }
        constants: list[float] = []

        def bind(function: Function, known: Mapping[str, float] = values) -> tuple[int, int]:
            formula, added = function.with_end()
            angular = len(function.variables) > 1  # their kernels read the slopes of the column
            with located(function.title):
                form = compile_formula(
                    formula, function.variables, order=order, column_slopes=angular
                )
            offset, known = len(constants), {**known, **added}
            constants.extend([*(known[name] for name in form.parameters), *function.data])
            return form.address, offset

        pairs, densities = [], []
        self.embeddings: list[tuple[tuple[int, int], str]] = []
        self.charges: ChargeField | None = None
        self.acts_g = np.zeros(len(self.groups), dtype=bool)
        for term in chosen:
            if isinstance(term, Pair | Bond):
                (function,) = term.functions()
                pairs.append([*bind(function), self.groups.index(group_of(function.labels))])
            elif isinstance(term, Embedding):
                embedding, *functions = term.functions()
                for function in functions:
                    group = group_of(function.labels)
                    ends = [label == term.species for label in group]
                    where = [self.groups.index(group), len(self.embeddings)]
                    densities.append([*bind(function), *where, *ends, 0])
                self.embeddings.append((bind(embedding), term.species))
            elif isinstance(term, ChargeEquilibration):
                self.charges = ChargeField(terms, term, values, bind)
                self.acts_g[list(map(self.groups.index, term.groups()))] = True
        self.pair_forms, self.density_forms = table(pairs, 3), table(densities, 7)
        self.acts_g[[row[2] for row in pairs + densities]] = True
        self.is_angular = any(isinstance(term, ANGULAR) for term in chosen)
        if self.is_angular:
            self.plan, functions = plan_for(terms, lambda f, _: Compiled(*bind(f), [0]), chosen)
            self.reach_s = np.array([f.cutoff.reach if f.cutoff else np.inf for f in functions])
        self.constants = np.array(constants, dtype=float)
