"""The internal coordinates of chains of bonded atoms, and the forces that act through them.

A chain is a row of four atoms, of which a bond uses two and an angle three. Its vectors a, b and c
run from each atom to the next. ``atoms`` says how many there are, and ``variables`` how many
coordinates the formula sees; see ``potential.terms.valence``.
"""

import math

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.vectors import (
    Vector,
    add_outer,
    add_vector,
    between,
    combined,
    cross,
    dot,
    scaled,
)
from ase_pso.kernels.runtime.calling import BLOCK, call_formula
from ase_pso.kernels.runtime.jit import helper

MOST_VARIABLES = 6
_TINY = 1e-24  # which keeps the dihedral of a straight chain finite, where it has no meaning


@helper
def _vectors(x_n3: Floats, chain: Ints) -> tuple[Vector, Vector, Vector]:
    a, b = between(x_n3, chain[0], chain[1]), between(x_n3, chain[1], chain[2])
    return a, b, between(x_n3, chain[2], chain[3])


@helper
def _cosine(a: Vector, b: Vector) -> float:
    return min(max(-dot(a, b) / math.sqrt(dot(a, a) * dot(b, b)), -1.0), 1.0)


@helper
def measure_chains(
    x_n3: Floats, chain_t4: Ints, count: int, atoms: int, variables: int, coordinate_vt: Floats
) -> None:
    """Put the coordinates of a block of chains into the rows of ``coordinate_vt``."""
    for t in range(count if variables else 0):
        a, b, c = _vectors(x_n3, chain_t4[t])
        r1, r2 = math.sqrt(dot(a, a)), math.sqrt(dot(b, b))
        if atoms < 4:
            coordinate_vt[0, t], coordinate_vt[1, t] = r1, r2
            coordinate_vt[2, t] = _cosine(a, b) if atoms == 3 else 0.0
            continue
        normal = cross(b, c)
        coordinate_vt[0, t] = math.atan2(r2 * dot(a, normal), dot(cross(a, b), normal))
        if variables > 1:
            coordinate_vt[1, t], coordinate_vt[2, t] = r1, r2
            coordinate_vt[3, t] = math.sqrt(dot(c, c))
            coordinate_vt[4, t] = math.acos(_cosine(a, b))
            coordinate_vt[5, t] = math.acos(_cosine(b, c))


@helper
def _of_cosine(a: Vector, b: Vector, slope: float) -> tuple[Vector, Vector]:
    """Return ``slope`` times the derivatives of cos θ by the two vectors."""
    aa, bb, ab = dot(a, a), dot(b, b), dot(a, b)
    scale = -slope / math.sqrt(aa * bb)
    return combined(scale, b, -scale * ab / aa, a), combined(scale, a, -scale * ab / bb, b)


@helper
def _along(total: Vector, a: Vector, slope: float) -> Vector:
    return combined(1.0, total, slope / math.sqrt(dot(a, a)), a)


@helper
def _of_torsion(
    a: Vector, b: Vector, c: Vector, variables: int, slope_v: Floats
) -> tuple[Vector, Vector, Vector]:
    """Return the derivatives by the vectors; Blondel and Karplus, J. Comput. Chem. 17, 1132."""
    m, n, bb = cross(a, b), cross(b, c), dot(b, b)
    mm, nn, turn = dot(m, m) + _TINY, dot(n, n) + _TINY, slope_v[0] * math.sqrt(bb)
    on_a, on_c = scaled(turn / mm, m), scaled(turn / nn, n)
    on_b = combined(-dot(a, b) / bb, on_a, -dot(c, b) / bb, on_c)
    if variables == 1:
        return on_a, on_b, on_c
    first = _of_cosine(a, b, -slope_v[4] * math.sqrt(dot(a, a) * bb / mm))
    second = _of_cosine(b, c, -slope_v[5] * math.sqrt(dot(c, c) * bb / nn))
    on_b = combined(1.0, on_b, 1.0, combined(1.0, first[1], 1.0, second[0]))
    return (
        _along(combined(1.0, on_a, 1.0, first[0]), a, slope_v[1]),
        _along(on_b, b, slope_v[2]),
        _along(combined(1.0, on_c, 1.0, second[1]), c, slope_v[3]),
    )


@helper
def pull_chain(
    x_n3: Floats,
    chain: Ints,
    atoms: int,
    variables: int,
    slope_v: Floats,
    gradient_n3: Floats,
    virial: Floats,
) -> None:
    """Add the gradient of one chain, given the energy's slopes. ``virial`` may be empty."""
    a, b, c = _vectors(x_n3, chain)
    on_a = on_b = on_c = (0.0, 0.0, 0.0)
    if atoms == 4:
        on_a, on_b, on_c = _of_torsion(a, b, c, variables, slope_v)
    else:
        if atoms == 3:
            on_a, on_b = _of_cosine(a, b, slope_v[2])
            on_b = _along(on_b, b, slope_v[1])
        on_a = _along(on_a, a, slope_v[0])
    add_vector(gradient_n3, chain[0], -on_a[0], -on_a[1], -on_a[2])
    add_vector(gradient_n3, chain[1], on_a[0] - on_b[0], on_a[1] - on_b[1], on_a[2] - on_b[2])
    add_vector(gradient_n3, chain[2], on_b[0] - on_c[0], on_b[1] - on_c[1], on_b[2] - on_c[2])
    add_vector(gradient_n3, chain[3], on_c[0], on_c[1], on_c[2])
    if len(virial):
        add_outer(virial, a, on_a)
        add_outer(virial, b, on_b)
        add_outer(virial, c, on_c)


@helper
def add_valence(
    formulas: Ints,
    chain_t4: Ints,
    constants: Floats,
    work: Floats,
    x_n3: Floats,
    gradient_n3: Floats,
    virial: Floats,
    energy_n: Floats,
) -> float:
    """Add the gradient of all valence sums, and return their energy.

    Each row of ``formulas`` is (address, offset, atoms, variables, the row of the value, first
    chain, last chain). ``virial`` and ``energy_n`` are empty unless they are wanted.
    """
    energy, coordinate_vt, out = 0.0, work[:MOST_VARIABLES], work[MOST_VARIABLES:]
    for formula in formulas:
        atoms, variables, value = formula[2], formula[3], out[formula[4]]
        for start in range(formula[5], formula[6], BLOCK):
            count, chains = min(BLOCK, formula[6] - start), chain_t4[start:]
            measure_chains(x_n3, chains, count, atoms, variables, coordinate_vt)
            call_formula(formula[0], coordinate_vt, count, constants[formula[1] :], out)
            for t in range(count):
                energy += value[t]
                if variables:
                    pull_chain(x_n3, chains[t], atoms, variables, out[:, t], gradient_n3, virial)
                for k in range(atoms if len(energy_n) else 0):
                    energy_n[chains[t, k]] += value[t] / atoms
    return energy
