"""A force field: the terms of a potential, with values, compiled for the force kernels."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from ase_pso.arrays import Ints
from ase_pso.calculators.angular_plan import Compiled, plan_for
from ase_pso.calculators.charge_equilibration import ChargeField
from ase_pso.calculators.expansions import multipole_expansion, packed
from ase_pso.calculators.molecular import CompiledValence, MolecularField, lattice_of
from ase_pso.errors import InputError, located
from ase_pso.potential.formulas.forms import compile_formula
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms import ChargeEquilibration, NonBonded, Term
from ase_pso.potential.terms.collection import Terms, group_of
from ase_pso.potential.terms.ewald import LatticeSum
from ase_pso.potential.terms.expansion import AngularDensity, Expansion
from ase_pso.potential.terms.function import EVERY, Function
from ase_pso.potential.terms.multipoles import radial_factor
from ase_pso.potential.terms.term import Sums
from ase_pso.potential.terms.valence import Valence


def table(rows: list, width: int) -> Ints:
    """Return rows of integers as an array, which keeps its width when there are none."""
    return np.array(rows, dtype=np.int64).reshape(len(rows), width)


def _reach(function: Function) -> float:
    """Return the distance beyond which a function of an angular term is zero."""
    return min(function.cutoff.reach if function.cutoff else np.inf, function.support)


class ForceField(Sums):
    """The compiled formulas of a potential, in the tables that the force kernels read.

    The calculator, the quench, the Hessian and the dynamics all evaluate one of these.

    Args:
        order: The highest derivative that the formulas give.
        only: Leave out the other terms, but keep the neighbour lists that they need.
    """

    purpose = "the calculator"

    def __init__(
        self,
        terms: Terms,
        values: Mapping[str, float],
        order: int = 1,
        only: Iterable[Term] | None = None,
    ) -> None:
        self.terms, self._values, self._order = terms, values, order
        self.groups = list(terms.reach)
        self.site_distances = {
            site: float(Formula(host.sites[site])(values)) for site, host in terms.hosts.items()
        }
        self._constants: list[float] = []
        self._pairs: list[list[int]] = []
        self._densities: list[list[int]] = []
        self._angular: list[tuple[Function, Sequence[Function]]] = []
        self._expansions: list[Expansion] = []
        self.embeddings: list[tuple[tuple[int, int], str]] = []
        self._multipoles: list[tuple[int, Sequence[Function]]] = []
        self.multipoles: list[list[int]] = []
        self.multipole_formulas: list[list[int]] = []
        self.equilibration: ChargeField | None = None
        # The lattice sum, if there is one, with the factor of each two species.
        self.lattice: tuple[LatticeSum, dict[tuple[str, ...], float]] | None = None
        self.molecular = MolecularField() if terms.has_valence else None
        self.acts_g = np.zeros(len(self.groups), dtype=bool)
        self.add(terms if only is None else only)
        self.pair_formulas, self.density_formulas = table(self._pairs, 3), table(self._densities, 7)
        self.acts_g[[row[2] for row in self._pairs + self._densities]] = True
        self.is_angular = bool(self._angular or self._expansions or self._multipoles)
        self.plan, functions = None, list[Function]()
        if self._angular:
            self.plan, functions = plan_for(
                terms,
                lambda function, _, slopes: Compiled(*self._bind(function, None, slopes), [0]),
                self._angular,
            )
        self.reach_s = np.array(list(map(_reach, functions)), float)
        self._bind_multipoles()
        self.expansions = packed(self._expansions, terms) if self._expansions else None
        self.constants = np.array(self._constants, dtype=float)

    def _bind(
        self, function: Function, known: Mapping[str, float] | None = None, slopes: bool = True
    ) -> tuple[int, int]:
        """Compile a function, and return its address and the offset of its constants."""
        formula, added = function.with_end()
        with located(function.title):
            # The angular kernels read the slopes of the column, and not those of the function.
            compiled = compile_formula(
                formula,
                function.variables,
                order=self._order * slopes,
                column_slopes=function.is_angular and slopes,
            )
        offset, own = len(self._constants), {**added, **compiled.numbers}
        given = known or self._values
        self._constants += [own[n] if n in own else given[n] for n in compiled.parameters]
        self._constants += function.data
        return compiled.address, offset

    def atoms(self, energy: Function) -> None:
        """Leave it to the calculator, which adds it to the offsets, for it gives no force."""

    def pairs(self, energy: Function) -> None:
        self._pairs.append([*self._bind(energy), self.groups.index(group_of(energy.labels))])

    def embedding(self, energy: Function, densities: Sequence[Function]) -> None:
        (centre,) = energy.labels
        for psi in densities:
            group = group_of(psi.labels)
            ends = [label == centre for label in group]
            where = [self.groups.index(group), len(self.embeddings)]
            self._densities.append([*self._bind(psi), *where, *ends, 0])
        self.embeddings.append((self._bind(energy), centre))

    def triplets(self, energy: Function, factors: Callable[[], list[Function] | None]) -> None:
        self._angular.append((energy, ()))

    def bond_order(self, energy: Function, zetas: Sequence[Function]) -> None:
        self._angular.append((energy, zetas))

    def angular_embedding(self, density: AngularDensity) -> None:
        self._angular.append(density.for_kernels())

    def multipole(self, degree: int, weights: Sequence[Function]) -> None:
        if weights[0].cutoff is None:
            raise InputError(f"the {weights[0].title} needs a cutoff")
        if self._order > 1:  # only the general and slower kernels of expansions have a Hessian
            self._expansions.append(multipole_expansion(degree, weights, self._values))
        else:
            self._multipoles.append((degree, weights))

    def _bind_multipoles(self) -> None:
        """Bind these last, so that other constants lie where a field of second order has them."""
        lists, formulas = list(self.terms.angular_reach), self.multipole_formulas
        for degree, weights in self._multipoles:
            self.multipoles.append([degree, len(formulas), len(formulas) + len(weights)])
            formulas += [
                [*self._bind(radial_factor(degree, weight)), lists.index(weight.neighbors[0])]
                for weight in weights
            ]

    def expansion(self, expansion: Expansion) -> None:
        self._expansions.append(expansion)

    def charges(self, term: ChargeEquilibration) -> None:
        self.equilibration = ChargeField(self.terms, term, self._values, self._bind)
        self.acts_g[list(map(self.groups.index, term.groups()))] = True
        if term.lattice is not None:
            self.lattice = term.lattice, dict.fromkeys(term.lattice.factors, 1.0)

    def lattice_sum(self, term: LatticeSum) -> None:
        """Add the sum in real space. The evaluator adds the rest."""
        self.lattice = term, {labels: float(c(self._values)) for labels, c in term.factors.items()}
        for labels, factor in self.lattice[1].items():
            compiled = self._bind(term.real_space, {"c": factor})
            self._pairs.append([*compiled, self.groups.index(group_of(labels))])

    def valence(self, valence: Valence) -> None:
        assert self.molecular is not None
        self.molecular.valence.append(CompiledValence(valence, *self._bind(valence.function)))

    def non_bonded(self, term: NonBonded) -> None:
        assert self.molecular is not None
        group = self.groups.index((EVERY, EVERY))
        self.acts_g[group] = True
        self.lattice = lattice_of(term, self.molecular.add_non_bonded(term, self._values, group))
