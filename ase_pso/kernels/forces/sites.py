"""Virtual sites: their positions, and the transfer of their forces to the atoms around them."""

import math

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.system import System
from ase_pso.kernels.forces.vectors import Vector, add_outer, add_vector
from ase_pso.kernels.runtime.jit import helper, kernel


@helper
def _axis(x_n3: Floats, site: Ints) -> tuple[Vector, float]:
    """Return the direction u and the length of s, the sum of a molecule's bonds."""
    x = y = z = 0.0
    for ligand in site[2 : 2 + site[0]]:
        x += x_n3[ligand, 0] - x_n3[site[1], 0]
        y += x_n3[ligand, 1] - x_n3[site[1], 1]
        z += x_n3[ligand, 2] - x_n3[site[1], 2]
    length = math.sqrt(x * x + y * y + z * z)
    return (x / length, y / length, z / length), length


@kernel
def place_sites(system: System) -> None:
    """Place the virtual sites."""
    x_n3, real = system.x_n3, len(system.x_n3) - len(system.site_rows)
    for g, site in enumerate(system.site_rows):
        u, _ = _axis(x_n3, site)
        for k in range(3):
            x_n3[real + g, k] = x_n3[site[1], k] + system.site_distances[g] * u[k]


@kernel
def spread_site_forces(system: System, want_energies: bool) -> None:
    """Transfer the gradient on each virtual site to the atoms that define its position.

    That position is G = centre + z·s/|s|, where s is the sum of the molecule's bond vectors.
    """
    total_n3, real = system.gradient_n3, len(system.x_n3) - len(system.site_rows)
    for g, site in enumerate(system.site_rows):
        u, length = _axis(system.x_n3, site)
        z = system.site_distances[g]
        x, y, w = total_n3[real + g, 0], total_n3[real + g, 1], total_n3[real + g, 2]
        along = x * u[0] + y * u[1] + w * u[2]
        add_vector(total_n3, site[1], x, y, w)
        turn_axis(total_n3, site, u, z / length, (x, y, w))
        # The pair virial assumed that the offset z·u stretches with the cell, but its length is
        # fixed.
        add_outer(system.virial, u, (-z * along * u[0], -z * along * u[1], -z * along * u[2]))
        if want_energies:
            system.energy_n[site[1]] += system.energy_n[real + g]


@helper
def turn_axis(total_n3: Floats, site: Ints, u: Vector, scale: float, g: Vector) -> Vector:
    """Add the gradient that comes from turning a molecule's axis u.

    Each ligand gets ``scale`` times the component of g perpendicular to u, and the centre gets the
    opposite.
    """
    along = g[0] * u[0] + g[1] * u[1] + g[2] * u[2]
    x, y = scale * (g[0] - along * u[0]), scale * (g[1] - along * u[1])
    z = scale * (g[2] - along * u[2])
    for ligand in site[2 : 2 + site[0]]:
        add_vector(total_n3, ligand, x, y, z)
        add_vector(total_n3, site[1], -x, -y, -z)
    return x, y, z
