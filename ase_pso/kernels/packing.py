"""Packings of spheres of diameter 1: their hollow sites, and searches over those.

Nothing here knows a potential. A packing is judged by counting the contacts between its spheres.
Random numbers are drawn by the caller, and come in arrays.
"""

import math

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.vectors import Vector, cross, dot
from ase_pso.kernels.runtime.jit import helper, kernel
from ase_pso.kernels.shapes import image, row, squared_distance

# Squared distances: two spheres overlap below the first, and can span a hollow below the second.
# Two sites are the same below the third.
_OVERLAP, _HOLLOW, _SAME = 0.86**2, 1.55**2, 0.25**2
_BLOCKED = 100.0  # what an overlap takes from the contacts of a site
_COOLING = 40  # hops, after which the lattice is heated again
_FALLING, _CORE = 10, 30  # so many spheres are dropped on a core of up to so many


@helper
def _put(x_n3: Floats, n: int, x: Vector) -> None:
    x_n3[n, 0], x_n3[n, 1], x_n3[n, 2] = x


@helper
def _is_near(x: Vector, x_n3: Floats, first: int, last: int, square: float) -> bool:
    near = 0
    for n in range(first, last):
        near += squared_distance(x, row(x_n3, n)) < square
    return near > 0


@helper
def _cap(a: Vector, b: Vector, c: Vector, side: float) -> Vector:
    """Return the centre of a sphere that touches three others, or the middle of their ring."""
    u, v = (b[0] - a[0], b[1] - a[1], b[2] - a[2]), (c[0] - a[0], c[1] - a[1], c[2] - a[2])
    normal, uu, vv = cross(u, v), dot(u, u), dot(v, v)
    area = dot(normal, normal) + 1e-9
    w = cross((uu * v[0] - vv * u[0], uu * v[1] - vv * u[1], uu * v[2] - vv * u[2]), normal)
    scale = 0.5 / area
    height = side * math.sqrt(max(1.0 - scale * scale * dot(w, w), 0.0) / area)
    return (
        a[0] + scale * w[0] + height * normal[0],
        a[1] + scale * w[1] + height * normal[1],
        a[2] + scale * w[2] + height * normal[2],
    )


@kernel
def add_hollows(
    x_n3: Floats, count: int, first: int, last: int, site_s3: Floats, sites: int, near: Ints
) -> int:
    """Add the vacant hollow sites of a packing to ``site_s3``, and return the new number of sites.

    The packing is the first ``count`` spheres. Only hollows beside the spheres from ``first`` to
    ``last`` are looked at. ``near`` is workspace for an index for each sphere.
    """
    for i in range(first, last):
        a, found, touching = row(x_n3, i), 0, 0
        for n in range(count):
            square = squared_distance(a, row(x_n3, n))
            touching += square < 1.3
            if square < _HOLLOW and not i <= n < last:  # each triangle comes up once
                near[found] = n
                found += 1
        for j in range(found if touching <= 12 else 0):  # a buried sphere has no hollow
            for k in range(j):
                b, c = row(x_n3, near[j]), row(x_n3, near[k])
                if squared_distance(b, c) > _HOLLOW:
                    continue
                for side in (1.0, -1.0):
                    x, is_taken = _cap(a, b, c, side), sites == len(site_s3)
                    for m in range(found):  # most are ruled out by a neighbour
                        is_taken |= squared_distance(x, row(x_n3, near[m])) < _OVERLAP
                    if not (
                        is_taken
                        or _is_near(x, x_n3, 0, count, _OVERLAP)
                        or _is_near(x, site_s3, 0, sites, _SAME)
                    ):
                        _put(site_s3, sites, x)
                        sites += 1
    return sites


@helper
def _occupy(site_3s: Floats, s: int, sign: float, contact_s: Floats) -> None:
    """Add to the contacts of every site those with site ``s``, or take them away."""
    x_s, y_s, z_s = site_3s[0], site_3s[1], site_3s[2]
    x = x_s[s], y_s[s], z_s[s]
    for t in range(len(contact_s)):
        square = squared_distance(x, (x_s[t], y_s[t], z_s[t]))
        third = square * square * square / 1.6**3  # the smooth count of ``shapes.coordination``
        contact_s[t] += sign * (1.0 / (1.0 + third * third) if square > _OVERLAP else -_BLOCKED)
    contact_s[s] += sign * _BLOCKED


@kernel
def anneal(
    site_3s: Floats, contact_s: Floats, order_s: Ints, best_n: Ints, noise: Floats, hops: int
) -> float:
    """Search a lattice for the occupation with the most contacts, other than the present one.

    The first ``len(best_n)`` sites are occupied. In each hop, a sphere with few contacts goes to a
    site with many. ``contact_s`` holds a bias for each site and ``order_s`` counts the sites; both
    are overwritten. The best sites are left in ``best_n``, and the gain in contacts is returned.
    """
    count, sites = len(best_n), len(order_s)
    for n in range(count):
        _occupy(site_3s, n, 1.0, contact_s)
    gain, most, away = 0.0, -math.inf, 0
    for hop in range(hops):
        heat, shift = 1.0 - hop % _COOLING / _COOLING, int(1e6 * noise[hop]) % (len(noise) - sites)
        lowest, worst = math.inf, 0
        for n in range(count):
            value = contact_s[order_s[n]] - heat * noise[shift + n]
            if value < lowest:
                lowest, worst = value, n
        old = order_s[worst]
        _occupy(site_3s, old, -1.0, contact_s)
        highest, chosen = -_BLOCKED / 2, worst
        for n in range(count, sites):
            value = contact_s[order_s[n]] + heat * noise[shift + n]
            if value > highest:
                highest, chosen = value, n
        new = order_s[chosen]
        gain += contact_s[new] - contact_s[old]
        away += (new >= count) - (old >= count)
        order_s[worst], order_s[chosen] = new, old
        _occupy(site_3s, new, 1.0, contact_s)
        if away and gain > most:
            most = gain
            for n in range(count):
                best_n[n] = order_s[n]
    return most


@helper
def _on_symmetry_element(x: Vector, group: Floats) -> Vector:
    """Move a point that lies close to its own images onto the axis or plane between them."""
    for _ in range(3):
        a = b = c = close = 0.0
        for g in range(len(group)):
            y = image(group[g], x)
            if squared_distance(x, y) < 0.5:
                a, b, c, close = a + y[0], b + y[1], c + y[2], close + 1.0
        x = a / close, b / close, c / close
    return x


@helper
def _dropped(x: Vector, x_n3: Floats, count: int, group: Floats) -> Vector:
    """Return where a sphere comes to rest that falls to the centre together with its images."""
    x = _on_symmetry_element(x, group)
    length, radius, fall = math.sqrt(dot(x, x)) + 1e-9, 0.5, 0.25
    for n in range(count):
        along = dot(x, row(x_n3, n)) / length
        rest = 1.0 + along * along - dot(row(x_n3, n), row(x_n3, n))
        if rest > 0.0:
            radius = max(radius, along + math.sqrt(rest))
    x = radius / length * x[0], radius / length * x[1], radius / length * x[2]
    for _ in range(50):
        scale, fall = 1.0 - fall / math.sqrt(dot(x, x) + 0.1), 0.88 * fall
        x = scale * x[0], scale * x[1], scale * x[2]
        a = b = c = weight = 0.0
        for n in range(count + len(group)):
            y = row(x_n3, n) if n < count else image(group[n - count], x)
            square = squared_distance(x, y)
            if 1e-6 < square < 1.0:
                push = (1.0 / math.sqrt(square) - 1.0) * (1.0 if n < count else 0.5)
                a, b = a + push * (x[0] - y[0]), b + push * (x[1] - y[1])
                c, weight = c + push * (x[2] - y[2]), weight + 0.5
        weight = max(weight, 1.0)
        x = x[0] + a / weight, x[1] + b / weight, x[2] + c / weight
    return x


@helper
def _liking(square: float, style: Floats) -> float:
    """Return how much a growing packing gains from two spheres at this squared distance."""
    if square < _OVERLAP:
        return -_BLOCKED
    width, diagonal, strain = style[1], style[2], style[3]
    u, v = (square - 1.0) / (2.0 * width), (square - 2.0) / (4.0 * width)
    touching = (1.0 + strain) / (1.0 + u * u * u * u) - strain * (square < 1.7)
    return touching + diagonal / (1.0 + v * v * v * v)


@kernel
def grow(
    x_n3: Floats,
    count: int,
    group: Floats,
    style: Floats,
    noise: Floats,
    direction_k3: Floats,
    site_s3: Floats,
    near: Ints,
) -> int:
    """Add whole orbits of a point group to the first ``count`` spheres, while they fit in ``x_n3``.

    Each goes to the vacant site with the most contacts. The new number of spheres is returned.
    ``style`` holds the pull to the centre, the width of a contact, the worth of a square's
    diagonal, and the cost of a contact that is stretched. ``site_s3`` and ``near`` are workspace.
    """
    size, sites, first, last, draws, drops = len(x_n3), 0, 0, count, 0, 0
    while count < size:
        known, sites = sites, add_hollows(x_n3, count, first, last, site_s3, sites, near)
        for s in range(known, sites):
            _put(site_s3, s, _on_symmetry_element(row(site_s3, s), group))
        # On a small core, a sphere may also rest against its own images.
        for _ in range(min(_FALLING, len(site_s3) - sites) if count < _CORE else 0):
            drops = (drops + 1) % len(direction_k3)
            _put(site_s3, sites, _dropped(row(direction_k3, drops), x_n3, count, group))
            sites += not _is_near(row(site_s3, sites), site_s3, 0, sites, _SAME)
        highest, best, s = -math.inf, (0.0, 0.0, 0.0), 0
        while s < sites:
            x, score, own, fixed = row(site_s3, s), 0.0, 0.0, 0
            for n in range(count):
                square = squared_distance(x, row(x_n3, n))
                if square < _HOLLOW:
                    score += _liking(square, style)
            for g in range(len(group)):
                square = squared_distance(x, image(group[g], x))
                fixed += square < _SAME
                if _SAME <= square < _HOLLOW:
                    own += _liking(square, style)
            if min(score, own) < -_BLOCKED / 2 or len(group) > fixed * (size - count):
                sites -= 1
                _put(site_s3, s, row(site_s3, sites))
                continue
            draws, s = (draws + 1) % len(noise), s + 1
            score += 0.5 * own / fixed - style[0] * math.sqrt(dot(x, x)) + noise[draws]
            if score > highest:
                highest, best = score, x
        if not sites:
            break
        first, last = count, count + 1  # the hollows beside the images are images too
        for g in range(len(group)):
            x = image(group[g], best)
            if count < size and not _is_near(x, x_n3, first, count, _SAME):
                _put(x_n3, count, x)
                count += 1
    return count


@kernel
def anneal_ordering(
    site_nt: Floats, pair_nntt: Floats, type_n: Ints, draw_k2: Ints, allowance_k: Floats
) -> None:
    """Exchange unlike atoms by Metropolis's rule, under a sum of site and pair energies.

    Trial k is the two atoms in ``draw_k2``, and is accepted if it costs at most ``allowance_k``.
    """
    for k in range(len(draw_k2)):
        i, j = draw_k2[k, 0], draw_k2[k, 1]
        a, b = type_n[i], type_n[j]
        if a == b:
            continue
        rise = site_nt[i, b] - site_nt[i, a] + site_nt[j, a] - site_nt[j, b]
        for n in range(len(type_n)):
            if n != i and n != j:
                c = type_n[n]
                rise += pair_nntt[i, n, b, c] - pair_nntt[i, n, a, c]
                rise += pair_nntt[j, n, a, c] - pair_nntt[j, n, b, c]
        if rise <= allowance_k[k]:
            type_n[i], type_n[j] = b, a
