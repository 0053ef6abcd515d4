"""The Jacobian of a fit, whose columns the kernels add term by term for a batch of candidates."""

from collections.abc import Callable, Iterable, Sequence
from itertools import combinations_with_replacement
from operator import attrgetter

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.calculators.angular_plan import Compiled, plan_for, workspace_for
from ase_pso.calculators.molecular import shape_of
from ase_pso.errors import located
from ase_pso.fitting.jacobian.bound import Adder, BoundFormula
from ase_pso.fitting.jacobian.dataset import Block
from ase_pso.fitting.jacobian.fixed import Results, charge_products
from ase_pso.fitting.jacobian.linearity import UNITY, in_variables
from ase_pso.fitting.jacobian.molecular import TypeTable
from ase_pso.fitting.jacobian.products import product_adder
from ase_pso.fitting.space import Space
from ase_pso.kernels.jacobian import columns as kernels
from ase_pso.kernels.jacobian import tabulated
from ase_pso.kernels.jacobian.columns import Columns
from ase_pso.kernels.runtime.batches import batch_for
from ase_pso.kernels.runtime.calling import BLOCK
from ase_pso.potential.formulas.forms import compile_formula
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms import (
    ChargeEquilibration,
    NonBonded,
    Term,
)
from ase_pso.potential.terms.collection import Terms, group_of
from ase_pso.potential.terms.ewald import LatticeSum
from ase_pso.potential.terms.expansion import AngularDensity
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.multipoles import radial_factor
from ase_pso.potential.terms.term import Sums
from ase_pso.potential.terms.valence import Valence


class Jacobian(Sums):
    """The derivatives of energies, forces and stresses by the first ``size`` variables.

    For the linear variables, these columns are the design matrix.

    Attributes:
        adders: One for each sum. It takes a block, the values ``values_bv`` and the output.
    """

    purpose = "a fit"

    def __init__(
        self, terms: Terms, space: Space, size: int, slopes: bool, chosen: Sequence[Term]
    ) -> None:
        self.terms, self.space, self.slopes = terms, space, slopes
        self._column_of = {UNITY: 0} | {name: 1 + v for v, name in enumerate(space.names[:size])}
        self.adders: list[Adder] = []
        self._angular_sums: list[tuple[Function, Sequence[Function]]] = []
        self.add(chosen)
        if self._angular_sums:
            self.adders.append(self._angular())
        self._penalties = [self._bind(function) for function in space.penalties]

    def atoms(self, energy: Function) -> None:
        self.adders.append(self._one_body(energy))

    def pairs(self, energy: Function) -> None:
        on_a_site = any(label in self.terms.hosts for label in energy.labels)
        self.adders.append(self._site_pair(energy) if on_a_site else self._pair(energy))

    def embedding(self, energy: Function, densities: Sequence[Function]) -> None:
        self.adders.append(self._embedding(energy, densities))

    def triplets(self, energy: Function, factors: Callable[[], list[Function] | None]) -> None:
        if adder := self._product(factors()):
            self.adders.append(adder)
        else:
            self._angular_sums.append((energy, ()))

    def bond_order(self, energy: Function, zetas: Sequence[Function]) -> None:
        self._angular_sums.append((energy, zetas))

    def angular_embedding(self, density: AngularDensity) -> None:
        self._angular_sums.append(density.for_kernels())

    def multipole(self, degree: int, weights: Sequence[Function]) -> None:
        factors = [radial_factor(degree, weight) for weight in weights]
        legendre = Formula("cos_theta" if degree == 1 else "1.5*cos_theta**2 - 0.5")
        angle = Function(weights[0].title, legendre, ("cos_theta",), (), is_energy=True)
        for ends in combinations_with_replacement(factors, 2):
            adder = self._product([angle, *ends])
            assert adder is not None, "a weight is no energy, and so has no linear variable"
            self.adders.append(adder)
        for factor in factors:  # each neighbour with itself; a like pair is at both its atoms
            square = Formula("f**2" if len(set(factor.labels)) == 1 else "f**2/2")
            formula = square.substitute({"f": factor.formula})
            self.adders.append(self._pair(factor._replace(formula=formula, is_energy=True)))

    def charges(self, term: ChargeEquilibration) -> None:
        self.adders.append(self._multiples(charge_products(self.terms), attrgetter("charges")))

    def lattice_sum(self, term: LatticeSum) -> None:
        factors = [Function("charges", c, (), (), is_energy=True) for c in term.factors.values()]
        self.adders.append(self._multiples(factors, attrgetter("lattice")))

    def valence(self, valence: Valence) -> None:
        form, (atoms, variables, first) = self._bind(valence.function), shape_of(valence)
        shape = np.array([atoms, variables, first, 1 + (variables or 1)])

        def add(block: Block, values_bv: Floats, out: Columns) -> None:
            assert block.molecular is not None
            rows = np.zeros((first + shape[3] * len(form.columns), BLOCK))
            call = form(values_bv)._replace(rows=rows)
            block.molecular.add_valence(valence, call, shape, out)

        self.adders.append(add)

    def non_bonded(self, term: NonBonded) -> None:
        table = TypeTable(term, self.space, len(self._column_of) - 1)

        def add(block: Block, values_bv: Floats, out: Columns) -> None:
            assert block.molecular is not None
            for b, values_v in enumerate(values_bv):
                block.molecular.add_non_bonded(*table(values_v), [total[b] for total in out[:3]])

        self.adders.append(add)

    def penalties(self, values_bv: Floats) -> Floats:
        """Return the columns of the penalties, as the rows of a target that is zero."""
        return np.stack([self._constant(form, values_bv) for form in self._penalties], axis=2)

    def _constant(self, form: BoundFormula, values_bv: Floats) -> Floats:
        z_bc = np.zeros((len(values_bv), len(self._column_of)))
        kernels.constant_columns(form(values_bv), np.inf, z_bc)
        return z_bc

    def _untied(self, function: Function) -> Formula:
        formula = function.formula.substitute(self.space.parameters.ties)
        return in_variables(formula, self.space.partners) if function.is_energy else formula

    def _bind(
        self, function: Function, inner: Iterable[Function] = (), slopes: bool = True
    ) -> BoundFormula:
        """Compile the columns that a function feeds, itself or through the ``inner`` functions.

        A function that is no energy gives its plain value as column 0.
        """
        formula, constants = function.with_end(self._untied(function))
        formula = formula.substitute(self.space.parameters.ties)  # those in the cutoff
        through = [name for other in inner for name in self._untied(other).names]
        names = [n for n in dict.fromkeys([*formula.names, *through]) if n in self._column_of]
        columns: list[str | None] = [*names] if function.is_energy else [None, *names]
        # The chain rule needs f′, and f″ for forces, wherever the argument depends on a column.
        chained = any(name in self._column_of for name in through)
        with located(function.title):
            form = compile_formula(
                formula,
                function.variables,
                order=1 + self.slopes if chained else 0,
                columns=columns,
                column_slopes=slopes and self.slopes and bool(function.variables),
            )
        known = {UNITY: 1.0, **self.space.fixed, **constants, **form.numbers}
        variables = self.space.names
        return BoundFormula(
            form.address,
            np.array(
                [known.get(name, 0.0) for name in form.parameters] + function.data, dtype=float
            ),
            np.array([k for k, name in enumerate(form.parameters) if name in variables], int),
            np.array([variables.index(name) for name in form.parameters if name in variables], int),
            np.array([0 if name is None else self._column_of[name] for name in columns], int),
        )

    def _one_body(self, energy: Function) -> Adder:
        form, row = self._bind(energy), self.terms.species.index(energy.labels[0])

        def add(block: Block, values_bv: Floats, out: Columns) -> None:
            out.energy_bcf[:] += self._constant(form, values_bv)[:, :, None] * block.count_sf[row]

        return add

    def _multiples(self, factors: list[Function], known: Callable[[Block], list[Results]]) -> Adder:
        """Add results that each block has ready, times formulas of the parameters."""
        forms = list(map(self._bind, factors))

        def add(block: Block, values_bv: Floats, out: Columns) -> None:
            for form, results in zip(forms, known(block), strict=True):
                z_bc = self._constant(form, values_bv)[:, form.columns]
                for total, response in zip(out, results, strict=False):
                    if total.shape[2]:
                        total[:, form.columns] += np.multiply.outer(z_bc, response)

        return add

    def _reach(self, function: Function) -> Callable[[Floats], Floats]:
        """Return what gives each candidate's cutoff."""
        space, most = self.space, function.cutoff.reach if function.cutoff else np.inf
        if function.radius is None:
            return lambda values_bv: np.full(len(values_bv), most)
        radius = function.radius.substitute(space.parameters.ties)

        def of(values_bv: Floats) -> Floats:
            values = dict(zip(space.names, values_bv.T, strict=True)) | space.fixed
            return np.full(len(values_bv), radius(values))

        return of

    def _product(self, factors: list[Function] | None) -> Adder | None:
        if factors is None:
            return None
        if any(name in self.space.partners for f in factors[1:] for name in self._untied(f).names):
            return None
        lists = [
            list(self.terms.angular_reach).index(function.neighbors[0]) for function in factors[1:]
        ]
        forms = list(map(self._bind, factors))
        return product_adder(forms, lists, self._reach(factors[1]), self.space.linear)

    def _angular(self) -> Adder:
        forms: list[BoundFormula] = []

        def bind(function: Function, inner: Sequence[Function], slopes: bool) -> Compiled:
            offset = sum(len(form.constants) for form in forms)
            forms.append(self._bind(function, inner, slopes))
            return Compiled(forms[-1].address, offset, forms[-1].columns.tolist())

        plan, functions = plan_for(self.terms, bind, self._angular_sums)
        used = np.unique(np.concatenate([form.columns for form in forms]))
        reaches = list(map(self._reach, functions))

        def add(block: Block, values_bv: Floats, out: Columns) -> None:
            parameters_bk = np.hstack([form.parameters(values_bv) for form in forms])
            reach_bs = np.column_stack([reach(values_bv) for reach in reaches])
            sizes = len(self._column_of), len(block.numbers), len(block.full_list.i_a)
            workspace = workspace_for(plan, *sizes, self.slopes)
            kernels.add_angular_terms(
                plan, parameters_bk, reach_bs, used, block.full_list, block.frame_n, workspace, out
            )

        return add

    def _pair(self, function: Function) -> Adder:
        form, group = self._bind(function), group_of(function.labels)

        def add(block: Block, values_bv: Floats, out: Columns) -> None:
            pairs, mesh = block.pairs[group], block.meshes.get(group)
            if mesh is None:
                kernels.add_pairs(form(values_bv), pairs, out)
            else:
                tabulated.add_pairs(form(values_bv), pairs, mesh, batch_for(out, BLOCK, 0), out)

        return add

    def _site_pair(self, pair: Function) -> Adder:
        group, hosts = group_of(pair.labels), self.terms.hosts
        sites = [label if label in hosts else None for label in group]
        distances = {
            end: (function, hosts[site].radius)
            for end, site in enumerate(sites)
            for function in self.terms.functions
            if site is not None and function.labels == (site,)
        }
        form = self._bind(pair, [function for function, _ in distances.values()])
        ends = [(end, self._bind(function), limit) for end, (function, limit) in distances.items()]

        def add(block: Block, values_bv: Floats, out: Columns) -> None:
            z_2bc = np.zeros((2, *out.energy_bcf.shape[:2]))
            for end, distance, limit in ends:
                kernels.constant_columns(distance(values_bv), limit, z_2bc[end])
            axes = (block.axes[sites[0]], block.axes[sites[1]])
            kernels.add_site_pairs(
                form(values_bv), block.pairs[group], axes, block.site_vectors[group], z_2bc, out
            )

        return add

    def _embedding(self, embedding: Function, functions: Sequence[Function]) -> Adder:
        (centre,) = embedding.labels
        form = self._bind(embedding, functions)
        densities = []
        for function in functions:
            psi, group = self._bind(function), group_of(function.labels)
            place = {column: k for k, column in enumerate(psi.columns)}
            places = np.array([place.get(column, 0) for column in form.columns], dtype=int)
            ends = (group[0] == centre, group[1] == centre)
            densities.append((psi, group, ends, places))

        def add(block: Block, values_bv: Floats, out: Columns) -> None:
            batch, size = out.energy_bcf.shape[:2]
            rho_bcn = np.zeros((batch, size, len(block.numbers)))
            slope_bn = np.zeros((batch, len(block.numbers)))
            kept, pack = {}, batch_for(out, BLOCK, len(block.numbers) * bool(block.meshes))
            for k, (psi, group, ends, _) in enumerate(densities):
                pairs, mesh = block.pairs[group], block.meshes.get(group)
                if mesh is None:
                    kept[k] = np.empty((batch, len(psi.columns), len(pairs.r_p) * self.slopes))
                    kernels.add_densities(psi(values_bv), pairs, ends, rho_bcn, kept[k])
                else:
                    tabulated.add_densities(psi(values_bv), pairs, mesh, ends, pack, rho_bcn)
            atoms = block.atoms_of[centre]
            frames = block.frame_n[atoms]
            kernels.add_embedding(form(values_bv), atoms, frames, rho_bcn, slope_bn, out)
            weights = rho_bcn, slope_bn
            for k, (psi, group, _, places) in enumerate(densities if self.slopes else ()):
                pairs, mesh = block.pairs[group], block.meshes.get(group)
                if mesh is None:
                    kernels.add_density_slopes(form.columns, places, pairs, kept[k], *weights, out)
                else:
                    tabulated.add_density_slopes(
                        psi(values_bv), form.columns, places, pairs, mesh, weights, pack, out
                    )

        return add
