"""The energy and the gradient of the dipoles and quadrupoles of an ADP.

An atom has the energy ½ Σⱼₖ f(rⱼ)·f(rₖ)·Pₗ(cos θⱼₖ). With the direction n of each neighbour, that
is ½ M² for M = Σ f·n if l = 1, and ¾ Q:Q for Q = Σ f·(n ⊗ n − 1/3) if l = 2.
"""

from typing import NamedTuple

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.runtime.calling import BLOCK, SLOPE, VALUE, call_formula
from ase_pso.kernels.runtime.jit import helper
from ase_pso.kernels.runtime.records import by_reference
from ase_pso.kernels.runtime.simd import flat, four_zeros, load_four, store, summed, with_fourth


@by_reference
class Multipoles(NamedTuple):
    """Some multipoles, each of one central element, and their workspace."""

    terms: Ints  # rows (degree, first, last), which index `formulas`
    formulas: Ints  # rows (address, offset, full neighbour list), one for each neighbouring element
    factor_a2: Floats  # f and f′ of each entry of the lists
    moment: Floats  # (3, 4): M in the first row, or Q
    x: Floats
    rows: Floats


@helper
def add_multipoles(
    multipoles: Multipoles | None,
    constants: Floats,
    start_ln: Ints,
    vector_a4: Floats,
    energy_n: Floats,
    pull_a4: Floats,
) -> None:
    """Add the energy of each atom, and the gradient on each neighbour vector."""
    if multipoles is None:
        return
    for term in multipoles.terms:
        formulas = multipoles.formulas[term[1] : term[2]]
        for formula in formulas:
            _factors(
                multipoles, formula[0], constants[formula[1] :], start_ln[formula[2]], vector_a4
            )
        for n in range(len(energy_n)):
            energy_n[n] += _site(multipoles, term[0], formulas, n, start_ln, vector_a4, pull_a4)


@helper
def _factors(
    multipoles: Multipoles, address: int, parameters: Floats, start_n: Ints, vector_a4: Floats
) -> None:
    x, rows = flat(multipoles.x), flat(multipoles.rows)
    for start in range(start_n[0], start_n[-1], BLOCK):
        count = min(BLOCK, start_n[-1] - start)
        vectors, factors = flat(vector_a4[start:]), flat(multipoles.factor_a2[start:])
        for t in range(count):
            x[t] = vectors[4 * t + 3]
        call_formula(address, multipoles.x, count, parameters, multipoles.rows)
        for t in range(count):
            factors[2 * t], factors[2 * t + 1] = rows[VALUE * BLOCK + t], rows[SLOPE * BLOCK + t]


@helper
def _site(
    multipoles: Multipoles,
    degree: int,
    formulas: Ints,
    n: int,
    start_ln: Ints,
    vector_a4: Floats,
    pull_a4: Floats,
) -> float:
    """Return the energy of atom n. The fourth lane of a vector is never used."""
    factors, v, moment = flat(multipoles.factor_a2), flat(vector_a4), multipoles.moment
    first = second = third = four_zeros()
    for formula in formulas:
        for a in range(start_ln[formula[2], n], start_ln[formula[2], n + 1]):
            weighted = factors[2 * a] * load_four(vector_a4, 4 * a)
            if degree == 1:
                first = first + weighted
            else:
                first, second = first + v[4 * a] * weighted, second + v[4 * a + 1] * weighted
                third = third + v[4 * a + 2] * weighted
    store(moment, 0, first)
    store(moment, 4, second)
    store(moment, 8, third)
    mean, square = (moment[0, 0] + moment[1, 1] + moment[2, 2]) / 3 * (degree - 1), 0.0
    for k in range(3):
        moment[k, k] -= mean
        square += moment[k, 0] ** 2 + moment[k, 1] ** 2 + moment[k, 2] ** 2
    first, second, third = load_four(moment, 0), load_four(moment, 4), load_four(moment, 8)
    for formula in formulas:
        for a in range(start_ln[formula[2], n], start_ln[formula[2], n + 1]):
            turned = first  # the derivative of E/f by the direction, less the factor `degree`
            if degree == 2:
                turned = 1.5 * (v[4 * a] * first + v[4 * a + 1] * second + v[4 * a + 2] * third)
            along = summed(with_fourth(turned * load_four(vector_a4, 4 * a), 0.0))
            pull = with_fourth(degree * factors[2 * a] * turned, factors[2 * a + 1] * along)
            store(pull_a4, 4 * a, load_four(pull_a4, 4 * a) + pull)
    return 0.25 * (1 + degree) * square
