"""The vectors of a block of pairs, and the sums of their gradients over the atoms."""

from ase_pso.arrays import Floats
from ase_pso.kernels.forces.angular import FullNeighborList
from ase_pso.kernels.forces.system import System
from ase_pso.kernels.forces.vectors import add_vector
from ase_pso.kernels.runtime.jit import helper
from ase_pso.kernels.runtime.simd import (
    LANES,
    SimdVector,
    filled,
    flat,
    four_zeros,
    leading,
    load,
    load_four,
    square_root,
    store,
    summed,
    transposed,
    with_fourth,
)


@helper
def pad_positions(system: System) -> None:
    """Copy the positions to where ``measure`` reads them, and zero the gradient beside them."""
    x_n3, columns = system.x_n3, system.columns
    if len(system.run_p):
        for k in range(3):
            for n in range(len(x_n3)):
                columns[k, n], columns[3 + k, n] = x_n3[n, k], 0.0
    _pad(system.x_n4, x_n3)
    _pad(system.image_k4, system.images)
    for n in range(len(x_n3)):
        store(system.gradient_n4, 4 * n, four_zeros())


@helper
def _pad(target_n4: Floats, source_n3: Floats) -> None:
    target, source = flat(target_n4), flat(source_n3)
    for n in range(len(source_n3)):
        target[4 * n], target[4 * n + 1] = source[3 * n], source[3 * n + 1]
        target[4 * n + 2] = source[3 * n + 2]


@helper
def measure(system: System, start: int, count: int) -> None:
    """Put the vectors of a block of pairs into work[0:3], and their lengths into work[3]."""
    x, work = system.x_n3, system.work
    i_p, j_p = system.i_p[start:], system.j_p[start:]
    dx, dy, dz, r = work[0], work[1], work[2], work[3]
    if len(system.run_p):
        t = 0
        while t < count:
            i, j, end = i_p[t], j_p[t] - t, t + system.run_p[start + t]
            end = end if end < count else count
            for at in range(t, end, LANES):
                store(dx, at, load(system.columns[0], j + at) - filled(x[i, 0]))
                store(dy, at, load(system.columns[1], j + at) - filled(x[i, 1]))
                store(dz, at, load(system.columns[2], j + at) - filled(x[i, 2]))
            t = end
        for t in range(0, count, LANES):
            a, b, c = load(dx, t), load(dy, t), load(dz, t)
            store(r, t, square_root(a * a + b * b + c * c))
        return
    last = start + count - 1
    for t in range(0, count, 4):
        p = start + t
        u, v, w = transposed(
            _vector(system, p, t),
            _vector(system, p + 1 if p + 1 < last else last, t + 1),
            _vector(system, p + 2 if p + 2 < last else last, t + 2),
            _vector(system, p + 3 if p + 3 < last else last, t + 3),
        )
        store(dx, t, u)
        store(dy, t, v)
        store(dz, t, w)
        store(r, t, square_root(u * u + v * v + w * w))


@helper
def _vector(system: System, p: int, t: int) -> SimdVector:
    """Return the vector of pair p, and keep it as that of place t in its block."""
    x_n4, i, j = system.x_n4, flat(system.i_p)[p], flat(system.j_p)[p]
    image = load_four(system.image_k4, 4 * flat(system.image_p)[p])
    vector = load_four(x_n4, 4 * j) - load_four(x_n4, 4 * i) + image
    store(system.vector_t4, 4 * t, vector)
    return vector


@helper
def scatter_rows(system: System, start: int, count: int) -> None:
    """Add ``work[4]`` times each pair's vector to its atom j, and take it from its atom i."""
    i_p, j_p = flat(system.i_p[start:]), flat(system.j_p[start:])
    total_n4, factor, t = system.gradient_n4, flat(system.work[4]), 0
    while t < count:
        i, own = i_p[t], four_zeros()
        while t < count and i_p[t] == i:
            gradient, at = factor[t] * load_four(system.vector_t4, 4 * t), 4 * j_p[t]
            store(total_n4, at, load_four(total_n4, at) + gradient)
            own, t = own + gradient, t + 1
        store(total_n4, 4 * i, load_four(total_n4, 4 * i) - own)


@helper
def scatter_runs(system: System, start: int, count: int) -> None:
    """Do what ``scatter_rows`` does, for runs. The gradient on atom j goes to ``columns``."""
    columns, work, t = system.columns, system.work, 0
    while t < count:
        j, end = system.j_p[start + t] - t, t + system.run_p[start + t]
        end = end if end < count else count
        x = y = z = filled(0.0)
        for at in range(t, end, LANES):
            factor = load(work[4], at)
            x = x - _add_leading(columns[3], j + at, factor * load(work[0], at), end - at)
            y = y - _add_leading(columns[4], j + at, factor * load(work[1], at), end - at)
            z = z - _add_leading(columns[5], j + at, factor * load(work[2], at), end - at)
        add_vector(system.gradient_n3, system.i_p[start + t], summed(x), summed(y), summed(z))
        t = end


@helper
def _add_leading(total: Floats, at: int, values: SimdVector, count: int) -> SimdVector:
    """Add the first ``count`` elements of a SIMD vector to ``total[at:]``, and return them."""
    values = leading(values, count)
    store(total, at, load(total, at) + values)
    return values


@helper
def spread_rows(system: System, neighbors: FullNeighborList, pull_a4: Floats) -> None:
    """Do what ``angular.spread`` does, for one structure and into the padded gradient."""
    v, total_n4, j_a = flat(neighbors.vector_a4), system.gradient_n4, flat(neighbors.j_a)
    by_x = by_y = by_z = four_zeros()  # the rows of the virial
    for start_n in neighbors.start_ln:
        for n in range(len(start_n) - 1):
            own = four_zeros()
            for a in range(start_n[n], start_n[n + 1]):
                unit, r = with_fourth(load_four(neighbors.vector_a4, 4 * a), 0.0), v[4 * a + 3]
                pull, along = load_four(pull_a4, 4 * a), flat(pull_a4)[4 * a + 3]
                store(pull_a4, 4 * a, four_zeros())
                times_r = pull + (r * along - summed(pull * unit)) * unit
                gradient, at = (1.0 / r) * times_r, 4 * j_a[a]
                store(total_n4, at, load_four(total_n4, at) + gradient)
                own, by_x = own + gradient, by_x + v[4 * a] * times_r
                by_y, by_z = by_y + v[4 * a + 1] * times_r, by_z + v[4 * a + 2] * times_r
            store(total_n4, 4 * n, load_four(total_n4, 4 * n) - own)
    rows = system.vector_t4
    store(rows, 0, by_x)
    store(rows, 4, by_y)
    store(rows, 8, by_z)
    for k in range(3):
        b, c = (k + 1) % 3, (k + 2) % 3
        system.virial[k] += rows[k, k]
        system.virial[3 + k] += 0.5 * (rows[b, c] + rows[c, b])


@helper
def collect_gradient(system: System) -> None:
    """Add to ``system.gradient_n3`` what the SIMD loops have summed in their own arrays."""
    columns, padded_n4 = system.columns, system.gradient_n4
    for n in range(len(system.x_n3)):
        x, y, z = padded_n4[n, 0], padded_n4[n, 1], padded_n4[n, 2]
        if len(system.run_p):
            x, y, z = x + columns[3, n], y + columns[4, n], z + columns[5, n]
        add_vector(system.gradient_n3, n, x, y, z)
