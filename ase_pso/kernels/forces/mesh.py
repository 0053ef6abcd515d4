"""The spreading of charges onto a mesh, and the potential and field that come back from it.

The B-splines are of order eight, so that one SIMD vector holds the weights along an axis. The last
axis of a mesh has eight more points than its period, which repeat the first eight.
"""

import math

from ase_pso.arrays import Floats
from ase_pso.kernels.runtime.jit import helper, kernel
from ase_pso.kernels.runtime.simd import LANES, filled, load, store, summed


@helper
def _weigh(fraction: float, size: int, spline_dk: Floats, out_2k: Floats) -> int:
    """Store the weights of eight points and their slopes, and return the first of these points."""
    place = size * (fraction - math.floor(fraction))
    first = min(int(place), size - 1)
    t, value, slope = place - first, load(spline_dk, 0), filled(0.0)
    for d in range(1, LANES):
        slope = t * slope + value
        value = t * value + load(spline_dk, d * LANES)
    store(out_2k, 0, value)
    store(out_2k, LANES, float(size) * slope)
    return first


@helper
def _row(mesh: Floats, a: int, b: int) -> int:
    sizes = mesh.shape
    a, b = a - sizes[0] * (a >= sizes[0]), b - sizes[1] * (b >= sizes[1])
    return int((a * sizes[1] + b) * sizes[2])


@kernel
def spread_charges(
    fraction_n3: Floats, q_n: Floats, spline_dk: Floats, work_32k: Floats, mesh: Floats
) -> None:
    """Add the charges to the mesh. ``spline_dk`` has the polynomials, the highest power first."""
    for n in range(len(q_n)):
        if q_n[n] != 0.0:
            a = _weigh(fraction_n3[n, 0], mesh.shape[0], spline_dk, work_32k[0])
            b = _weigh(fraction_n3[n, 1], mesh.shape[1], spline_dk, work_32k[1])
            c = _weigh(fraction_n3[n, 2], mesh.shape[2] - LANES, spline_dk, work_32k[2])
            along = q_n[n] * load(work_32k[2], 0)
            for i in range(LANES):
                plane = work_32k[0, 0, i] * along
                for j in range(LANES):
                    at = _row(mesh, a + i, b + j) + c
                    store(mesh, at, load(mesh, at) + work_32k[1, 0, j] * plane)


@kernel
def interpolate(
    fraction_n3: Floats, spline_dk: Floats, work_32k: Floats, mesh: Floats, out_n4: Floats
) -> None:
    """Store the potential at each site, and its derivatives by the fractional coordinates."""
    for n in range(len(fraction_n3)):
        a = _weigh(fraction_n3[n, 0], mesh.shape[0], spline_dk, work_32k[0])
        b = _weigh(fraction_n3[n, 1], mesh.shape[1], spline_dk, work_32k[1])
        c = _weigh(fraction_n3[n, 2], mesh.shape[2] - LANES, spline_dk, work_32k[2])
        value = by_a = by_b = filled(0.0)
        for i in range(LANES):
            plane = plane_by_b = filled(0.0)
            for j in range(LANES):
                row = load(mesh, _row(mesh, a + i, b + j) + c)
                plane = plane + work_32k[1, 0, j] * row
                plane_by_b = plane_by_b + work_32k[1, 1, j] * row
            value = value + work_32k[0, 0, i] * plane
            by_a = by_a + work_32k[0, 1, i] * plane
            by_b = by_b + work_32k[0, 0, i] * plane_by_b
        along = load(work_32k[2], 0)
        out_n4[n, 0], out_n4[n, 1] = summed(value * along), summed(by_a * along)
        out_n4[n, 2] = summed(by_b * along)
        out_n4[n, 3] = summed(value * load(work_32k[2], LANES))
