"""The parts of the sums that go beyond a single formula of a triplet."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legval

from ase_pso.arrays import Floats
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.tables import Table, Tables
from ase_pso.potential.terms.function import Function


class Expansion(NamedTuple):
    """The angular energy of an element, expanded in radial functions and Legendre polynomials.

    Each two neighbours j and k, of the elements t and u, add Σ Cₜₙᵤₘₗ·Rₜₙ(rⱼ)·Rᵤₘ(rₖ)·Pₗ(cos θ).
    Each angular embedding adds a·(√(1 + χ²) − √(1 + b²)), with the density
    χ = b + Σⱼ Σₙ vₜₙ·Rₜₙ(rⱼ) + Σⱼ<ₖ f(rⱼ)·f(rₖ)·Σₗ gₗ·Pₗ(cos θ), where f = Σₙ wₜₙ·Rₜₙ.

    Attributes:
        radial: Gives R for the element t at some distances, with n on a new last axis.
        with_self: Whether each neighbour also counts half with itself, as in a squared moment.
    """

    centre: str
    elements: tuple[str, ...]
    cutoff: float
    radial: Callable[[int, Floats], Floats]
    coefficient_tnuml: Floats
    v_tnk: Floats
    w_tnk: Floats
    g_lk: Floats
    bias_k: Floats
    amplitude_k: Floats
    with_self: bool = False

    @property
    def degree(self) -> int:
        return self.coefficient_tnuml.shape[-1] - 1

    def triplet_energy(self, t: int, u: int, r1: Floats, r2: Floats, cos: Floats) -> Floats:
        """Return the three-body energy. The three arrays have equally many axes, and broadcast."""
        coefficient_nml = self.coefficient_tnuml[t, :, u]
        first, second = self.radial(t, r1), self.radial(u, r2)
        product_nm = first[..., :, None] * second[..., None, :]
        by_degree = np.tensordot(coefficient_nml, product_nm, axes=([0, 1], [-2, -1]))
        return np.asarray(legval(cos, by_degree, tensor=False))


class AngularDensity(NamedTuple):
    """The functions of Σᵢ F(ρᵢ) − F(0), where ρᵢ = Σⱼ ψ(rⱼ) + Σⱼ<ₖ f(rⱼ)·f(rₖ)·g(cos θ).

    ψ and f go by the element of a neighbour, and g by those of two, in alphabetical order.
    """

    energy: Function
    densities: Mapping[str, Function]
    radial: Mapping[str, Function]
    angles: Mapping[tuple[str, str], Function]

    @property
    def functions(self) -> list[Function]:
        return [self.energy, *self.densities.values(), *self.radial.values(), *self.angles.values()]

    def for_kernels(self) -> tuple[Function, Sequence[Function]]:
        """Return F and the summands of ρ, in the variables of a bond order and of its ζ."""
        formula = self.energy.formula
        alone = formula.substitute({"rho": Formula(0)})
        energy = self.energy._replace(
            formula=Formula("a - b").substitute({"a": formula, "b": alone}),
            variables=("_r", "rho"),
            is_angular=True,
        )
        summands = [psi._replace(variables=("r", "_r", "_cos")) for psi in self.densities.values()]
        for (j, k), g in self.angles.items():
            first, second = self.radial[j], self.radial[k]
            factors = [
                (first.formula.rename({"r": "r1"}), first.table),
                (second.formula.rename({"r": "r2"}), second.table),
                (g.formula, g.table),
            ]
            tables, named = Tables(table for _, table in factors if isinstance(table, Table)), {}
            for n, (factor, _) in enumerate(factors):
                named["abc"[n]] = factor.with_table(sum(bool(table) for _, table in factors[:n]))
            summands.append(
                first._replace(
                    title=g.title,
                    formula=Formula("a*b*c").substitute(named),
                    variables=("r1", "r2", "cos_theta"),
                    labels=(*first.labels, k),
                    table=tables or None,
                    fades_both=True,
                    support=max(_support(first), _support(second)),
                )
            )
        return energy, summands


def _support(radial: Function) -> float:
    """Return where a plain table falls to zero for good, as f does well before the pair term."""
    if not isinstance(radial.table, Table) or str(radial.formula) != "table(r)":
        return np.inf
    size_k = np.abs(radial.table.values)
    last = np.flatnonzero(size_k >= 1e-13 * size_k.max()).max()
    # The slopes at the nodes are differences of five points.
    return float(last + 3) * radial.table.step if last + 5 < len(size_k) else np.inf
