"""Geometry of clusters: the isometries between two of them, and their contacts."""

import math

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.vectors import Vector, add_vector, cross, dot
from ase_pso.kernels.runtime.jit import helper, kernel, variable


@helper
def row(x_n3: Floats, n: int) -> Vector:
    return x_n3[n, 0], x_n3[n, 1], x_n3[n, 2]


@helper
def squared_distance(u: Vector, v: Vector) -> float:
    return (u[0] - v[0]) ** 2 + (u[1] - v[1]) ** 2 + (u[2] - v[2]) ** 2


@helper
def _unit(u: Vector) -> Vector:
    length = math.sqrt(dot(u, u)) + 1e-300
    return u[0] / length, u[1] / length, u[2] / length


@helper
def _frame(first: Vector, second: Vector) -> tuple[Vector, Vector, Vector]:
    along, normal = _unit(first), cross(first, second)
    if dot(normal, normal) <= 1e-20 * dot(first, first) ** 2:  # on one line, any normal will do
        normal = cross(along, (1.0, 0.0, 0.0) if abs(along[0]) < 0.6 else (0.0, 1.0, 0.0))
    normal = _unit(normal)
    return along, cross(normal, along), normal


@kernel
def isometries(
    a_n3: Floats, b_n3: Floats, kind_n: Ints, tolerance: float, permutations: Ints, signs: Floats
) -> int:
    """Find the rotations and rotoreflections that take cluster a onto b; return how many.

    Both clusters are centred on the origin. Each operation is recorded as a permutation, which
    gives the atom of b that each atom of a lands on within ``tolerance``, and as its determinant.
    The search stops when ``permutations`` is full. For a linear cluster the result is complete up
    to rotations about its axis.
    """
    size = len(a_n3)
    # Two anchors fix an orientation; those with the longest levers fix it best.
    p = q = variable(0)
    for n in range(size):
        if dot(row(a_n3, n), row(a_n3, n)) > dot(row(a_n3, p), row(a_n3, p)):
            p = n
    longest = -1.0
    for n in range(size):
        lever = cross(row(a_n3, p), row(a_n3, n))
        if dot(lever, lever) > longest:
            q, longest = n, dot(lever, lever)
    source = _frame(row(a_n3, p), row(a_n3, q))
    origin = (0.0, 0.0, 0.0)
    count = 0
    for i in range(size):
        if kind_n[i] != kind_n[p] or _differ(row(a_n3, p), origin, row(b_n3, i), origin, tolerance):
            continue
        for j in range(size):
            if (
                kind_n[j] != kind_n[q]
                or _differ(row(a_n3, q), origin, row(b_n3, j), origin, tolerance)
                or _differ(row(a_n3, p), row(a_n3, q), row(b_n3, i), row(b_n3, j), tolerance)
            ):
                continue
            target = _frame(row(b_n3, i), row(b_n3, j))
            for sign in (1.0, -1.0):
                if _lands(a_n3, b_n3, kind_n, source, target, sign, tolerance, permutations[count]):
                    signs[count] = sign
                    count += 1
                    if count == len(permutations):
                        return count
    return count


@helper
def _differ(a: Vector, b: Vector, c: Vector, d: Vector, tolerance: float) -> bool:
    return abs(math.sqrt(squared_distance(a, b)) - math.sqrt(squared_distance(c, d))) > tolerance


@helper
def _lands(
    a_n3: Floats,
    b_n3: Floats,
    kind_n: Ints,
    source: tuple[Vector, Vector, Vector],
    target: tuple[Vector, Vector, Vector],
    sign: float,
    tolerance: float,
    partner_n: Ints,
) -> bool:
    e, f, g = target
    for n in range(len(a_n3)):
        x = row(a_n3, n)
        u, v, w = dot(x, source[0]), dot(x, source[1]), sign * dot(x, source[2])
        moved = (
            u * e[0] + v * f[0] + w * g[0],
            u * e[1] + v * f[1] + w * g[1],
            u * e[2] + v * f[2] + w * g[2],
        )
        least, partner_n[n] = tolerance * tolerance, -1
        for m in range(len(b_n3)):
            gap = squared_distance(moved, row(b_n3, m))
            if gap <= least and kind_n[m] == kind_n[n]:
                least, partner_n[n] = gap, m
        if partner_n[n] < 0:
            return False
    return True


@kernel
def contacts(
    x_n3: Floats, body_n: Ints, kind_n: Ints, floor: Floats, link: Floats, queue: Ints
) -> tuple[int, int, bool]:
    """Check a cluster for overlapping atoms and for connectivity.

    Return two atoms that are closer than their ``floor`` (or −1, −1), and whether all atoms are
    connected.

    Atoms are connected within ``link`` or within one body. Both tables are squared distances by
    kind. ``queue`` is workspace for one index for each atom.
    """
    size = len(x_n3)
    for i in range(size):
        queue[i] = i
        for j in range(i):
            gap = squared_distance(row(x_n3, i), row(x_n3, j))
            if gap < floor[kind_n[i], kind_n[j]] and body_n[i] != body_n[j]:
                return j, i, False
    # A breadth-first search, with the atoms that it has reached at the front of the queue.
    reached = 1
    for k in range(size):
        if k == reached or reached == size:
            break
        i = queue[k]
        for m in range(reached, size):
            j = queue[m]
            gap = squared_distance(row(x_n3, i), row(x_n3, j))
            if gap < link[kind_n[i], kind_n[j]] or body_n[i] == body_n[j]:
                queue[m], queue[reached] = queue[reached], j
                reached += 1
    return -1, -1, reached == size


@kernel
def separate(
    x_n3: Floats, before_n3: Floats, body_n: Ints, kind_n: Ints, gap: Floats, fraction: float
) -> None:
    """Push apart bodies whose atoms have come too close.

    Atoms are too close below ``fraction`` of the least distance between their kinds in
    ``before_n3``. On entry, ``gap`` holds an upper limit of that squared distance for each two
    kinds. It is overwritten.
    """
    size = len(x_n3)
    for i in range(size):
        for j in range(i):
            square, a, b = (
                squared_distance(row(before_n3, i), row(before_n3, j)),
                kind_n[i],
                kind_n[j],
            )
            if square < gap[a, b] and body_n[i] != body_n[j]:
                gap[a, b] = gap[b, a] = square
    for _ in range(10):
        clear = True
        for i in range(size):
            for j in range(i):
                square = squared_distance(row(x_n3, i), row(x_n3, j))
                least = fraction * fraction * gap[kind_n[i], kind_n[j]]
                if 0.0 < square < least and body_n[i] != body_n[j]:
                    clear = False
                    # Going a tenth further saves most of the next sweep.
                    push = 0.55 * math.sqrt(least / square) - 0.5
                    (a, b, c), (d, e, f) = row(x_n3, i), row(x_n3, j)
                    for n in range(size):
                        if body_n[n] == body_n[i] or body_n[n] == body_n[j]:
                            way = push if body_n[n] == body_n[i] else -push
                            add_vector(x_n3, n, way * (a - d), way * (b - e), way * (c - f))
        if clear:
            return


@kernel
def coordination(points: Floats, x_n3: Floats, length: float, score: Floats) -> None:
    """Compute a smooth coordination number: the atoms within about ``length`` of each point.

    The result is −1 where an atom overlaps the point.

    A point that is exactly an atom does not count itself.
    """
    for k in range(len(points)):
        total, nearest = 0.0, math.inf
        for n in range(len(x_n3)):
            s = squared_distance(row(points, k), row(x_n3, n)) / (length * length)
            s = s if s > 0.0 else 1e9
            total += 1.0 / (1.0 + (s / 1.6) ** 6)
            nearest = s if s < nearest else nearest
        score[k] = total if nearest > 0.64 else -1.0


@helper
def image(matrix: Floats, x: Vector) -> Vector:
    return dot(row(matrix, 0), x), dot(row(matrix, 1), x), dot(row(matrix, 2), x)


@kernel
def fill_orbits(points: Floats, group: Floats, gap: float, sites: Floats, source: Ints) -> int:
    """Fill ``sites`` with each point and its symmetry images, and return the number filled.

    A point within ``gap`` of a site is skipped, and one that close to its own image moves onto the
    axis, plane or centre. ``group`` holds the powers of one matrix; ``source`` gets each site's
    point.
    """
    count = 0
    for k in range(len(points)):
        x, images = row(points, k), len(group)
        if squared_distance(x, image(group[1], x)) < gap * gap:
            a = b = c = 0.0
            for g in range(images):
                u, v, w = image(group[g], x)
                a, b, c = a + u / images, b + v / images, c + w / images
            x, images = (a, b, c), 1
        for n in range(count):
            if squared_distance(x, row(sites, n)) < gap * gap:
                images = 0
                break
        for g in range(images):
            sites[count, 0], sites[count, 1], sites[count, 2] = image(group[g], x)
            source[count] = k
            count += 1
            if count == len(sites):
                return count
    return count
