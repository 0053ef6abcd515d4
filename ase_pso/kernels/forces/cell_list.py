"""Periodic neighbour lists built by the cell-list method, and histograms of pair distances.

Sites are sorted into bins, and the bins are copied periodically as far as the list radius extends.
Each row of bins around a site is then contiguous in memory, in a cell of any shape or size.
"""

import math
from typing import NamedTuple

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.runtime.jit import helper, kernel
from ase_pso.kernels.runtime.records import by_reference
from ase_pso.kernels.runtime.simd import LANES, below, filled, flat, load

# The columns of Grid.bin_s4: a site's bin, the same bin among the copies, the image of the site
# that is in it, and the place of that image among the copies.
_BIN, _WIDE_BIN, _IMAGE, _COPY = range(4)
# For each byte, how many of its bits are set, and then which.
_BITS = [[k for k in range(LANES) if byte >> k & 1] for byte in range(2**LANES)]
_COUNTS = np.array(list(map(len, _BITS)))
_PLACES = np.array(
    [set_bits + [0] * (LANES - len(set_bits)) for set_bits in _BITS], dtype=np.uint32
).ravel()


@by_reference
class Grid(NamedTuple):
    """A cell list: the bins of a periodic cell, the pairs to list, and the workspace."""

    cell: Floats
    inverse: Floats
    bins: Ints  # along each cell vector
    margin: Ints  # the bins of copies on each side
    strides: Ints  # what a shift by each cell vector adds to the number of an image
    images: Floats  # lattice vectors; the middle one is zero
    rows: Ints  # (first, last), relative to a site's own bin, of each row that may hold neighbours
    lists: Ints  # rows (group, first label, second label, where its storage ends)
    radii: Floats  # for each list
    share: Ints  # (k, n): this grid lists the pairs of the k-th of n chunks of the sites
    label_starts: Ints  # in `by_label`
    by_label: Ints
    anchor_s: Ints  # the site that each is wrapped with. Those that share one are no neighbours,
    near_sk: Ints  # unless this has columns. It then lists the sites that are none
    drift_s3: Floats  # what wrapping has taken from each position
    bin_s4: Ints
    order: Ints
    starts: Ints
    copy_starts: Ints
    copy_3c: Floats  # positions of the copies, padded by one SIMD vector
    copy_2c: Ints  # the site and its image


@kernel
def approach(x_s3: Floats, listed_s3: Floats) -> float:
    """Return an upper bound on how much nearer two sites are than when the list was built.

    The result is NaN if a displacement is not finite.
    """
    most = second = 0.0
    now, then = flat(x_s3), flat(listed_s3)
    for k in range(0, listed_s3.size, 3):
        x, y, z = now[k] - then[k], now[k + 1] - then[k + 1], now[k + 2] - then[k + 2]
        square = x * x + y * y + z * z
        if not square <= second:
            if not square < math.inf:
                return math.nan
            most, second = max(square, most), min(square, most)
    return math.sqrt(most) + math.sqrt(second)


@kernel
def wrap_sites(grid: Grid, x_s3: Floats) -> None:
    """Wrap each anchor site into the cell along with the sites tied to it, and find the bins."""
    inverse, cell = grid.inverse, grid.cell
    for is_anchor in range(2):  # the anchors move last
        for s in range(len(x_s3)):
            a = grid.anchor_s[s]
            if (a == s) == is_anchor:
                x, y, z = x_s3[a, 0], x_s3[a, 1], x_s3[a, 2]
                for k in range(3):
                    turns = math.floor(x * inverse[0, k] + y * inverse[1, k] + z * inverse[2, k])
                    for m in range(3 * (turns != 0)):
                        x_s3[s, m] -= turns * cell[k, m]
                        grid.drift_s3[s, m] += turns * cell[k, m]
    for s in range(len(x_s3)):
        home_bin = wide = image = 0
        for k in range(3):
            fractional = x_s3[s, 0] * inverse[0, k] + x_s3[s, 1] * inverse[1, k]
            place = math.floor((fractional + x_s3[s, 2] * inverse[2, k]) * grid.bins[k])
            turns = (place >= grid.bins[k]) - (place < 0)
            place = min(max(place - turns * grid.bins[k], 0), grid.bins[k] - 1)
            home_bin = home_bin * grid.bins[k] + place
            wide = wide * (grid.bins[k] + 2 * grid.margin[k]) + place + grid.margin[k]
            image -= turns * grid.strides[k]
        grid.bin_s4[s, _BIN], grid.bin_s4[s, _WIDE_BIN] = home_bin, wide
        grid.bin_s4[s, _IMAGE] = image


@helper
def _copy_out(grid: Grid, x_s3: Floats, label: int) -> None:
    """Sort the sites of one label into their bins, and store their periodic copies."""
    sites = grid.by_label[grid.label_starts[label] : grid.label_starts[label + 1]]
    starts, bins, margin, middle = grid.starts, grid.bins, grid.margin, len(grid.images) // 2
    starts[:] = 0
    for s in sites:
        starts[grid.bin_s4[s, _BIN]] += 1
    for b in range(1, len(starts)):
        starts[b] += starts[b - 1]
    for s in sites:
        starts[grid.bin_s4[s, _BIN]] -= 1
        grid.order[starts[grid.bin_s4[s, _BIN]]] = s
    count = wide = 0
    for a in range(-margin[0], bins[0] + margin[0]):
        for b in range(-margin[1], bins[1] + margin[1]):
            line = (a % bins[0] * bins[1] + b % bins[1]) * bins[2]
            outer = a // bins[0] * grid.strides[0] + b // bins[1] * grid.strides[1]
            turns, c = divmod(-margin[2], bins[2])
            for _ in range(bins[2] + 2 * margin[2]):
                grid.copy_starts[wide], shift = count, outer + turns * grid.strides[2]
                for s in grid.order[starts[line + c] : starts[line + c + 1]]:
                    image = middle + shift + grid.bin_s4[s, _IMAGE]
                    for k in range(3):
                        grid.copy_3c[k, count] = x_s3[s, k] + grid.images[image, k]
                    grid.copy_2c[0, count], grid.copy_2c[1, count] = s, image
                    if shift == 0:
                        grid.bin_s4[s, _COPY] = count
                    count += 1
                wide, c = wide + 1, c + 1
                if c == bins[2]:
                    turns, c = turns + 1, 0
    grid.copy_starts[wide] = count


@kernel
def renew_lists(
    grid: Grid, x_s3: Floats, groups: Ints, i_p: Ints, j_p: Ints, image_p: Ints
) -> bool:
    """Wrap the positions and rebuild the neighbour lists. Return False if they overflow."""
    wrap_sites(grid, x_s3)
    return list_pairs(grid, x_s3, groups, i_p, j_p, image_p)


@helper
def list_pairs(grid: Grid, x_s3: Floats, groups: Ints, i_p: Ints, j_p: Ints, image_p: Ints) -> bool:
    middle, copied, chunk, chunks = len(grid.images) // 2, -1, grid.share[0], grid.share[1]
    site_c, image_c, anchor_s = flat(grid.copy_2c[0]), flat(grid.copy_2c[1]), flat(grid.anchor_s)
    firsts, seconds, images = flat(i_p), flat(j_p), flat(image_p)
    has_exclusions = grid.near_sk.shape[1] > 0
    for k, (group, first, second, end) in enumerate(grid.lists):
        if second != copied:
            _copy_out(grid, x_s3, second)
            copied = second
        p, limit = groups[group, 0], grid.radii[k] ** 2
        sites = grid.by_label[grid.label_starts[first] : grid.label_starts[first + 1]]
        for i in sites[len(sites) * chunk // chunks : len(sites) * (chunk + 1) // chunks]:
            last = _find_copies(grid, x_s3, i, first == second, limit, j_p, p, end)
            if last < 0:
                return False
            image_i, anchor = grid.bin_s4[i, _IMAGE], anchor_s[i]
            for copy in j_p[p:last]:
                j, image = site_c[copy], image_c[copy] - image_i
                firsts[p], seconds[p], images[p] = i, j, image
                is_apart = (image != middle) | (anchor_s[j] != anchor)
                if has_exclusions and not is_apart:
                    is_apart = True
                    for near in grid.near_sk[i]:
                        is_apart &= near != j
                p += is_apart
        groups[group, 1] = p
    return True


@helper
def _find_copies(
    grid: Grid, x_s3: Floats, i: int, alike: bool, limit: float, near_p: Ints, p: int, end: int
) -> int:
    """Store the indices of the periodic copies near site i in ``near_p[p:end]``.

    Return the index after the last one, or −1 if they do not fit.
    """
    image, wide = len(grid.images) // 2 + grid.bin_s4[i, _IMAGE], grid.bin_s4[i, _WIDE_BIN]
    x, y = filled(x_s3[i, 0] + grid.images[image, 0]), filled(x_s3[i, 1] + grid.images[image, 1])
    z = filled(x_s3[i, 2] + grid.images[image, 2])
    starts, near_copies = flat(grid.copy_starts), flat(near_p)
    # Of two like sites, the one with the later copy is the neighbour.
    least, places = grid.bin_s4[i, _COPY] + 1 if alike else 0, flat(_PLACES)
    for row in grid.rows[len(grid.rows) // 2 * alike :]:
        low, high = max(starts[wide + row[0]], least), starts[wide + row[1]]
        for at in range(low, high, LANES):
            if p + LANES > end:
                return -1
            a, b = load(grid.copy_3c[0], at) - x, load(grid.copy_3c[1], at) - y
            c = load(grid.copy_3c[2], at) - z
            near = below(a * a + b * b + c * c, limit) & ((1 << min(high - at, LANES)) - 1)
            for lane in range(LANES):
                near_copies[p + lane] = at + places[LANES * near + lane]
            p += flat(_COUNTS)[near]
    return p


@kernel
def count_distances(
    x_s3: Floats,
    images: Floats,
    groups: Ints,
    pairs: tuple[Ints, Ints, Ints],
    edges: Floats,
    guesses: Ints,
    counts_gk: Floats,
) -> None:
    """Add the distance of each pair to a histogram.

    ``guesses`` is a lookup table of the bin at equally spaced distances from 0 to the last edge.
    """
    i_p, j_p, image_p = pairs
    scale = len(guesses) / edges[-1]
    for group in range(len(groups)):
        for p in range(groups[group, 0], groups[group, 1]):
            square = 0.0
            for k in range(3):
                square += (x_s3[j_p[p], k] - x_s3[i_p[p], k] + images[image_p[p], k]) ** 2
            r = math.sqrt(square)
            if edges[0] <= r < edges[-1]:
                b = guesses[min(int(r * scale), len(guesses) - 1)]
                while r >= edges[b + 1]:
                    b += 1
                counts_gk[group, b] += 1.0
