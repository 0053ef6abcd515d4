"""Vectors in three dimensions as tuples, which stay in the processor's registers."""

from ase_pso.arrays import Floats
from ase_pso.kernels.runtime.jit import helper

Vector = tuple[float, float, float]


@helper
def between(x_n3: Floats, i: int, j: int) -> Vector:
    return x_n3[j, 0] - x_n3[i, 0], x_n3[j, 1] - x_n3[i, 1], x_n3[j, 2] - x_n3[i, 2]


@helper
def dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@helper
def cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@helper
def scaled(s: float, u: Vector) -> Vector:
    return s * u[0], s * u[1], s * u[2]


@helper
def combined(s: float, u: Vector, t: float, v: Vector) -> Vector:
    """Return s·u + t·v."""
    return s * u[0] + t * v[0], s * u[1] + t * v[1], s * u[2] + t * v[2]


@helper
def add_vector(total_n3: Floats, atom: int, x: float, y: float, z: float) -> None:
    total_n3[atom, 0] += x
    total_n3[atom, 1] += y
    total_n3[atom, 2] += z


@helper
def add_outer(total: Floats, d: Vector, g: Vector) -> None:
    """Add the symmetric part of d ⊗ g, in Voigt order."""
    total[0] += d[0] * g[0]
    total[1] += d[1] * g[1]
    total[2] += d[2] * g[2]
    total[3] += 0.5 * (d[1] * g[2] + d[2] * g[1])
    total[4] += 0.5 * (d[0] * g[2] + d[2] * g[0])
    total[5] += 0.5 * (d[0] * g[1] + d[1] * g[0])
