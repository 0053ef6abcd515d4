"""The basis functions of the many-body model, and the order of their coefficients.

Stored potentials hold only the settings and the coefficients, so these functions must never change.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ase_pso.arrays import Floats, Ints
from ase_pso.errors import InputError, finite, located, positive, whole
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.zbl import zbl_formula

MOST_RADIAL = MOST_EMBEDDINGS = 8
# The basis of an embedding function, in a density that is about 1 in the data. The first rises as
# √ρ does, and the others are bounded.
EMBEDDING_BASIS = ("rho/sqrt(rho + 0.01)", "4*(rho/(1 + rho))**2", "4*(rho/(1 + rho))**3")
# The exponents of the densities, as shares of the greatest.
EXPONENTS = (1 / 3, 1.0)
# As shares of the shortest distance in the data: where the basis functions level off, and how fast.
_LEVEL, _SOFTNESS = 0.85, 0.04
_WALL_START = 0.98  # likewise


class Places(NamedTuple):
    """The indices of the coefficients that the atoms of one element use."""

    pair_tp: Ints
    embedding_qb: Ints
    angular_tnuml: Ints
    amplitude_k: Ints


@dataclass(frozen=True, eq=False)
class Basis:
    """The settings from which all basis functions follow. An element goes by its index.

    Attributes:
        shortest: For each two elements, the distance below which the functions level off.
        exponent: That of the steepest density.
        densities: For each element, the mean of each density in the data, which is its unit.
        pair_size, radial_size, degree: The number of pair functions and of the radial functions of
            the angular terms, and the highest Legendre polynomial.
        weights: For each element, the rows v, w, g and b of its angular embeddings; see Expansion.
        wall: In eV, the factor of a cubic repulsion that begins just below the shortest distance.
    """

    species: tuple[str, ...]
    shortest: Floats
    pair_cutoff: float
    angular_cutoff: float
    exponent: float
    densities: Floats
    pair_size: int
    radial_size: int
    degree: int
    weights: Floats
    wall: float = 0.0

    @classmethod
    def fromdict(cls, species: tuple[str, ...], content: Any) -> "Basis":
        names, count = [field.name for field in fields(cls)][1:], len(species)
        if not isinstance(content, Mapping) or content.keys() != set(names):
            raise InputError(f"the basis must have the keys {', '.join(names)}")
        with located("the basis"):
            size = whole(content["radial_size"], "radial_size", most=MOST_RADIAL)
            degree = whole(content["degree"], "the degree", 0, 20)
            weights = numbers(content["weights"], "weights", (count, 2 * count * size + degree + 2))
            basis = cls(
                species,
                numbers(content["shortest"], "shortest", (count, count), exact=True),
                positive(content[names[1]], names[1]),
                positive(content[names[2]], names[2]),
                positive(content[names[3]], names[3]),
                numbers(content["densities"], "densities", (count, len(EXPONENTS)), exact=True),
                whole(content["pair_size"], "pair_size", most=100),
                size,
                degree,
                weights,
                finite(content["wall"], "the wall"),
            )
            if weights.ndim != 3 or weights.shape[2] > MOST_EMBEDDINGS:
                raise InputError(f"the weights must be for up to {MOST_EMBEDDINGS} embeddings")
            least = min(basis.pair_cutoff, basis.angular_cutoff)
            if not (
                basis.densities.min() > 0 < basis.shortest.min() and basis.shortest.max() < least
            ):
                raise InputError("densities and distances must be positive, and below the cutoffs")
        return basis

    def todict(self) -> dict[str, Any]:
        return {f.name: np.asarray(getattr(self, f.name)).tolist() for f in fields(self)[1:]}

    @property
    def embeddings(self) -> int:
        """The number of angular embeddings of each element."""
        return int(self.weights.shape[2])

    def weights_of(self, s: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Return ``v_tnk``, ``w_tnk``, ``g_lk`` and ``bias_k`` of an element."""
        shape = 2, len(self.species), self.radial_size, self.embeddings
        channels = 2 * shape[1] * shape[2]
        v_tnk, w_tnk = self.weights[s, :channels].reshape(shape)
        return v_tnk, w_tnk, self.weights[s, channels:-1], self.weights[s, -1]

    @cached_property
    def places(self) -> list[Places]:
        """The pair functions come first, and the amplitudes of the angular embeddings last."""
        count, size, degrees, used = len(self.species), self.radial_size, self.degree + 1, 0

        def take(*shape: int) -> Ints:
            nonlocal used
            used += int(np.prod(shape))
            return np.arange(used - int(np.prod(shape)), used).reshape(shape)

        def symmetric(side: int, *shape: int) -> Ints:
            indices = np.zeros((side, side, *shape), dtype=int)
            for a, b in combinations_with_replacement(range(side), 2):
                indices[a, b] = indices[b, a] = take(*shape)
            return indices

        linear = [
            (
                pair_tp,
                take(len(EXPONENTS), len(EMBEDDING_BASIS)),
                symmetric(count * size, degrees).reshape(count, size, count, size, degrees),
            )
            for pair_tp in symmetric(count, self.pair_size)
        ]
        return [Places(*indices, take(self.embeddings)) for indices in linear]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return 1 + int(self.places[-1].angular_tnuml.max()) + len(self.species) * self.embeddings

    def _levelled(self, s: int, t: int, r: Floats) -> Floats:
        """Return r, except that it stops falling a little below the shortest distance."""
        level, softness = self.shortest[s, t] * np.array([_LEVEL, _SOFTNESS])
        return np.asarray(level + softness * np.logaddexp(0, (r - level) / softness))

    def _polynomials(self, s: int, t: int, r: Floats, size: int, cutoff: float) -> Floats:
        """Return Chebyshev polynomials in e^(−r/λ), times a parabola that ends at the cutoff."""
        r, inner = self._levelled(s, t, r), _LEVEL * self.shortest[s, t]
        y, y_inner, y_cutoff = (np.exp(-x / (3 * self.shortest[s, t])) for x in (r, inner, cutoff))
        polynomials = chebvander(2 * (y - y_cutoff) / (y_inner - y_cutoff) - 1, size - 1)
        return np.asarray(polynomials * (((cutoff - r) / (cutoff - inner)) ** 2)[..., None])

    # Each of these is for a neighbour of the element t around an atom of s. They go on smoothly
    # beyond the cutoff, which is left to the caller.

    def pair_functions(self, s: int, t: int, r: Floats) -> Floats:
        return self._polynomials(s, t, r, self.pair_size, self.pair_cutoff)

    def radial_functions(self, s: int, t: int, r: Floats) -> Floats:
        return self._polynomials(s, t, r, self.radial_size, self.angular_cutoff)

    def density_functions(self, s: int, t: int, r: Floats) -> Floats:
        r, shortest = self._levelled(s, t, r)[..., None], self.shortest[s, t]
        decay = np.exp(-self.exponent * np.array(EXPONENTS) * (r / (1.25 * shortest) - 1))
        fade = ((self.pair_cutoff - r) / (self.pair_cutoff - shortest)) ** 2
        return np.asarray(decay * fade / self.densities[s])

    def core(self, s: int, t: int, r: Floats) -> Floats:
        """Return the ZBL repulsion and the wall: the part of a pair function with no coefficient.

        In the range of the data the fit makes up for it. Below, it is all that still rises.
        """
        repulsion = Formula(zbl_formula(self.species[s], self.species[t]))({"r": r})
        wall = self.wall * np.maximum(1 - r / (_WALL_START * self.shortest[s, t]), 0) ** 3
        return np.asarray(repulsion * (1 - (r / self.pair_cutoff) ** 2) ** 3 + wall)


def numbers(given: Any, what: str, shape: tuple[int, ...], exact: bool = False) -> Floats:
    """Return an array of finite numbers whose shape is this one, or else starts with it."""
    try:
        array = np.array(given)
    except ValueError:  # rows of different lengths
        array = np.array("")
    has_shape = array.shape[: None if exact else len(shape)] == shape
    if array.dtype.kind not in "fi" or not has_shape or not np.isfinite(array).all():
        raise InputError(f"{what} must be {' × '.join(map(str, shape))} finite numbers")
    return array.astype(float)
