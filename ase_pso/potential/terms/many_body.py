"""The term of the many-body model, which holds a basis and its coefficients."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, whole
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.tables import Table
from ase_pso.potential.terms.cutoff import Cutoff
from ase_pso.potential.terms.expansion import Expansion
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.many_body_basis import EMBEDDING_BASIS, Basis, numbers
from ase_pso.potential.terms.term import Sums, Term, check_elements

LEVELS, MOST_ELEMENTS = 4, 4
# The parameters that a fit searches. The first three are settings of the basis.
HYPERPARAMETERS = ("pair_cutoff", "angular_cutoff", "exponent", "smoothing")
BASIS_TITLE = "many-body basis"
FORM = (
    "½ Σⱼ φ(r) + Σ F(Σⱼ ψ(r)) + Σⱼ<ₖ f(r₁, r₂, θ) + Σ U(χ), with χ a sum over neighbours and angles"
)
_POINTS = 1500
_EMBEDDING = Formula(" + ".join(f"c{b}*({f})" for b, f in enumerate(EMBEDDING_BASIS))).rename(
    {f"c{b}": f"_c{b}" for b in range(len(EMBEDDING_BASIS))}
)


@dataclass(frozen=True, eq=False)
class ManyBody(Term):
    """The pair curves, embeddings and angular expansion of ``models.many_body``.

    Args:
        level: How large a basis a fit may choose.
        basis, coefficients: What a fit has found; None before it.
        leverage: For each element, a matrix whose product with an atom's features has the atom's
            extrapolation grade as its length.
    """

    kind = "many-body"
    species: tuple[str, ...]
    level: int
    basis: Basis | None = None
    coefficients: Floats | None = None
    leverage: Floats | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.species, tuple | list) or not self.species:
            raise InputError("a many-body term needs a list of elements")
        check_elements(self.species)
        object.__setattr__(self, "species", tuple(self.species))
        if len(self.species) > MOST_ELEMENTS:
            raise InputError(
                f"many-body takes up to {MOST_ELEMENTS} elements, not {', '.join(self.species)}"
            )
        if list(self.species) != sorted(set(self.species)):
            raise InputError("the elements of a many-body term must be in alphabetical order")
        object.__setattr__(self, "level", whole(self.level, "the level", most=LEVELS))
        if self.basis is None:
            if self.coefficients is not None or self.leverage is not None:
                raise InputError("a many-body term with coefficients needs their basis")
            return
        basis = self.basis
        basis = basis if isinstance(basis, Basis) else Basis.fromdict(self.species, basis)
        coefficients = numbers(self.coefficients, "the coefficients", (basis.size,), exact=True)
        object.__setattr__(self, "basis", basis)
        object.__setattr__(self, "coefficients", coefficients)
        if self.leverage is not None:
            shape = len(self.species), feature_count(basis)
            object.__setattr__(self, "leverage", numbers(self.leverage, "the leverage", shape))
            if self.leverage.ndim != 3:
                raise InputError("the leverage must be a matrix for each element")

    def add_to(self, sums: Sums) -> None:
        sums.many_body(self)

    def functions_of_parameters(self) -> list[Function]:
        return [
            Function(BASIS_TITLE, Formula(name), (), self.species[:1]) for name in HYPERPARAMETERS
        ]

    def add_fitted_sums(self, sums: Sums) -> None:
        """Call the methods of ``sums`` for the pair terms, embeddings and angular expansions."""
        if self.basis is None:
            raise InputError("the many-body model has no coefficients until it is fitted")
        pairs, embeddings, expansions = self._fitted_sums
        for pair in pairs:
            sums.pairs(pair)
        for energy, densities in embeddings:
            sums.embedding(energy, densities)
        for expansion in expansions:
            sums.expansion(expansion)

    @cached_property
    def _fitted_sums(self) -> tuple[list[Function], list[tuple[Any, ...]], list[Expansion]]:
        basis, c, symbols = self.basis, self.coefficients, self.species
        assert basis is not None and c is not None
        step, cutoff = basis.pair_cutoff / _POINTS, Cutoff(basis.pair_cutoff, "truncate")
        # Points beyond the cutoff give the last interval the right slopes.
        r = np.maximum(step * np.arange(_POINTS + 4), 1e-12)

        def curve(title: str, text: str, s: int, t: int, values: Floats) -> Function:
            table, labels = Table(step, tuple(values.tolist())), (symbols[s], symbols[t])
            return Function(title, Formula(text), ("r",), labels, cutoff, "/" in text, table)

        pairs, embeddings, expansions = [], [], []
        for s, t in combinations_with_replacement(range(len(symbols)), 2):
            phi = (
                basis.core(s, t, r) + basis.pair_functions(s, t, r) @ c[basis.places[s].pair_tp[t]]
            )
            pairs.append(curve(f"{symbols[s]}–{symbols[t]} pair", "table(r)/r", s, t, r * phi))
        for s, (centre, places) in enumerate(zip(symbols, basis.places, strict=True)):
            psi_trq = [basis.density_functions(s, t, r) for t in range(len(symbols))]
            for q, coefficients in enumerate(c[places.embedding_qb].tolist()):
                energy = Function(
                    f"{centre} embedding {q + 1}", _EMBEDDING, ("rho",), (centre,), None, True
                )._replace(constants={f"_c{b}": value for b, value in enumerate(coefficients)})
                densities = [
                    curve(
                        f"{other} density {q + 1} at {centre}", "table(r)", s, t, psi_trq[t][:, q]
                    )
                    for t, other in enumerate(symbols)
                ]
                embeddings.append((energy, densities))
            radial, angular = partial(basis.radial_functions, s), c[places.angular_tnuml]
            weights = *basis.weights_of(s), c[places.amplitude_k]
            expansions.append(
                Expansion(centre, symbols, basis.angular_cutoff, radial, angular, *weights)
            )
        return pairs, embeddings, expansions

    def groups(self) -> dict[tuple[str, str], float]:
        # Before a fit there is no cutoff yet. Any serves to check that a structure can be listed.
        pairs = combinations_with_replacement(self.species, 2)
        return dict.fromkeys(pairs, 3.0) if self.basis is None else {}

    def labels(self) -> set[str]:
        return set(self.species)

    def check_values(self, values: Mapping[str, float]) -> None:
        for name in HYPERPARAMETERS[:3] if self.basis else ():
            if not math.isclose(fitted := getattr(self.basis, name), values[name], rel_tol=1e-9):
                raise InputError(
                    f"the many-body coefficients were fitted for {name} = {fitted:.6g}, "
                    f"so {values[name]:.6g} needs a new fit"
                )

    def with_cutoff(self, change: Callable[[Term, Cutoff | None], Cutoff | None]) -> Term:
        cutoff = Cutoff(self.basis.pair_cutoff if self.basis else 3.0, "truncate")
        if change(self, cutoff) != cutoff:
            raise InputError(
                "the cutoffs of many-body are a part of its fit; give one to a new fit of the model"
            )
        return self

    def with_coefficients(self, coefficients: Any) -> "ManyBody":
        return replace(self, coefficients=coefficients, leverage=None)

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> Term:
        for name in parameters.keys() & set(HYPERPARAMETERS):
            raise InputError(f"both parts have a parameter {name}, which many-body cannot rename")
        return self

    def todict(self) -> dict[str, Any]:
        content = {"kind": self.kind, "species": self.species, "level": self.level}
        if self.basis is not None:
            content["basis"] = self.basis.todict()
        arrays = {"coefficients": self.coefficients, "leverage": self.leverage}
        return content | {key: array.tolist() for key, array in arrays.items() if array is not None}


def feature_count(basis: Basis) -> int:
    """Return the number of an atom's features that its extrapolation grade looks at."""
    return 1 + sum(len(np.unique(indices)) for indices in basis.places[0][:3])
