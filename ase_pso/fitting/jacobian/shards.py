"""The division of a fit's frames among ranks, if their neighbour lists are too large for each."""

import heapq
from collections.abc import Mapping, Sequence

import numpy as np
from ase.data import atomic_numbers

from ase_pso import limits
from ase_pso.errors import InputError, located, unknown
from ase_pso.potential.terms.collection import Group, Terms, group_of
from ase_pso.potential.terms.function import BONDED, EVERY
from ase_pso.references.frames import Reference
from ase_pso.runtime.launch import launch
from ase_pso.runtime.ranks import ALONE, Ranks
from ase_pso.runtime.threads import memory_limit
from ase_pso.structure.neighbor_list import NeighborList
from ase_pso.structure.topology import Topology

SPREADS = ("auto", "particles", "frames")
_BYTES_A_PAIR, _BYTES_AN_ARM = 44, 40
# Lists below this size are no burden. Above it, those of all ranks may take this share of a node.
SMALL, _ROOM = 20e6, 0.25


def listed(terms: Terms, reference: Reference) -> tuple[Reference, NeighborList]:
    with located(reference.place):
        return reference, NeighborList(terms, Topology.of(terms, reference.atoms))


def frame_size(neighbors: NeighborList) -> int:
    return len(neighbors.topology.numbers) + sum(
        len(pairs.i_p) for pairs in neighbors.groups.values()
    )


def list_size(terms: Terms, references: Sequence[Reference]) -> tuple[float, float]:
    """Estimate the number of pairs and their bytes, from a sample of the frames."""
    atoms = sum(len(reference.atoms) for reference in references)
    if len(references) < 40 and atoms < 10_000:  # the sample would cost a good share of the whole
        return 0.0, 0.0
    sample, pairs, neighbors = references[:: max(8, len(references) // 8)], 0, 0
    for reference in sample:
        groups = listed(terms, reference)[1].groups
        pairs += sum(len(pair_list.i_p) for pair_list in groups.values())
        neighbors += sum(
            len(groups[group_of(labels)].i_p) * (1 + (labels[0] == labels[1]))
            for labels in terms.angular_reach
        )
    share = atoms / sum(len(reference.atoms) for reference in sample)
    return share * pairs, share * (_BYTES_A_PAIR * pairs + _BYTES_AN_ARM * neighbors)


def _expected_pairs(
    reaches: Mapping[Group, float], terms: Terms, references: Sequence[Reference]
) -> float:
    """Estimate the pairs of the periodic frames from their densities, without listing any."""
    periodic = [reference.atoms for reference in references if reference.atoms.pbc.all()]
    if not periodic:
        return 0.0
    volume_f = abs(np.linalg.det([atoms.cell.array for atoms in periodic]))
    count_sf = {
        symbol: np.array([np.count_nonzero(a.numbers == atomic_numbers[symbol]) for a in periodic])
        for symbol in terms.species
    }
    count_sf[EVERY] = np.array(list(map(len, periodic)))
    pairs = 0.0
    for (first, second), reach in reaches.items():
        if not second.startswith(BONDED) and reach < np.inf:
            density_f = count_sf[terms.element(second)] / volume_f
            ball = 4 / 3 * np.pi * min(reach, 1e9) ** 3 / (2 if first == second else 1)
            pairs += ball * float(count_sf[terms.element(first)] @ density_f)
    return pairs


def refuse_crowds(
    reaches: Mapping[Group, float], terms: Terms, references: Sequence[Reference]
) -> float:
    """Return about how many pairs lie within these cutoffs, unless an atom has far too many."""
    expected = _expected_pairs(reaches, terms, references)
    atoms = sum(len(reference.atoms) for reference in references)
    if expected > limits.FEW_PAIRS and 2 * expected / atoms > limits.NEIGHBOURS:
        raise InputError(
            f"within {max(reaches.values()):g} Å, an atom has about "
            f"{2 * expected / atoms:,.0f} neighbours, and a fit takes {limits.NEIGHBOURS:,}; "
            "choose a shorter cutoff, and check that it and the data are in Å"
        )
    return expected


def choose_shards(
    terms: Terms, references: Sequence[Reference], spread: str, ranks: Ranks
) -> Ranks:
    """Return the ranks that are to divide the frames; refuse at once what would not fit."""
    if spread not in SPREADS:
        raise unknown("way to spread", spread, SPREADS)
    expected = refuse_crowds(
        (terms.periodic if terms.non_bonded else terms).reach, terms, references
    )
    pairs, size = expected, _BYTES_A_PAIR * expected
    if size < memory_limit():  # or even a sample might take too long to list
        pairs, size = max((pairs, size), list_size(terms, references))
    copies = launch().on_node if ranks.size > 1 else 1
    if spread == "auto" and size > SMALL:
        crowded = ranks.gathered(copies * size > _ROOM * memory_limit())
        spread = "frames" if any(crowded) else "particles"
    shards = ranks if spread == "frames" else ALONE
    needed = size * copies / shards.size
    if needed > 0.8 * memory_limit():
        raise InputError(
            f"about {pairs:.1e} pairs would take {needed / 1e9:.1f} GB, of "
            f"{memory_limit() / 1e9:.1f} GB in all; use fewer frames, a shorter cutoff, "
            "or spread the frames over more nodes"
        )
    return shards


def own_frames(terms: Terms, references: Sequence[Reference], shards: Ranks) -> list[bool]:
    """Tell for each frame whether this rank is to hold it."""
    if shards.size == 1:
        return [True] * len(references)
    size_f = np.zeros(len(references))

    def count() -> None:
        for f in range(shards.rank, len(references), shards.size):
            size_f[f] = frame_size(listed(terms, references[f])[1])

    shards.results(count)
    return [owner == shards.rank for owner in dealt(shards.merged(size_f).tolist(), shards.size)]


def dealt(sizes: Sequence[float], hands: int) -> list[int]:
    """Return a hand for each size: from the largest down, the one that holds least so far."""
    loads, owners = [(0.0, hand) for hand in range(hands)], [0] * len(sizes)
    for k in sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True):
        load, owners[k] = loads[0]
        heapq.heapreplace(loads, (load + sizes[k], owners[k]))
    return owners
