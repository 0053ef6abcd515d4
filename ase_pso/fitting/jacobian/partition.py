"""How threads and ranks share the evaluation of a batch of candidates on the blocks of the data.

Whoever computes them, the blocks of a candidate add up in their own order, so that the sharing
leaves no trace in the rounding. Only frames that are divided among ranks do.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.fitting.jacobian.dataset import Block, Dataset
from ase_pso.runtime.ranks import Ranks
from ase_pso.runtime.threads import in_slices, mapped

# Gives the terms that one block adds, for a slice of the candidates.
OfBlock = Callable[[Block, slice], Floats]
# Gives their sum over all blocks, which has this shape.
AddBlocks = Callable[[OfBlock, tuple[int, ...]], Floats]
# Gives a row of results for each of a slice of the candidates.
Work = Callable[[slice, AddBlocks], Floats]

# Pairs times candidates below which waking a thread, or a message, costs more than it saves.
_WORTH_SHARING = 8_000
# With this many candidates on each rank, one more on some does no harm.
_PLENTY = 32


@dataclass(frozen=True)
class Partition:
    """Who works on a data set.

    Attributes:
        ranks: Those that share the candidates, unless ``dataset.shards`` share the frames.
        calls_user: Whether a candidate needs a user's function: slow, and not safe in threads.
    """

    dataset: Dataset
    threads: int
    ranks: Ranks
    calls_user: bool

    def rows(self, work: Work, shape: tuple[int, ...], cost: int) -> Floats:
        """Return the rows of all candidates. ``cost`` is the work for a pair, in evaluations."""
        ranks, dataset, size = self.ranks, self.dataset, shape[0]
        found = np.zeros(shape)
        useful = 1 + cost * size * dataset.work // _WORTH_SHARING
        if not size:
            return found
        if dataset.shards.size > 1:
            return work(slice(None), self._over_shards)
        if ranks.size == 1 or (useful == 1 and not self.calls_user):
            self._on_threads(work, range(size), found, useful)
            return found
        # The candidates that do not come out even are cut finer, into their blocks.
        uneven = len(dataset.blocks) > 1 and size < _PLENTY * ranks.size and not self.calls_user
        even = size - size % ranks.size * uneven
        self._on_threads(work, range(ranks.rank, even, ranks.size), found, useful // ranks.size)
        if even < size:
            found[even:] = work(slice(even, None), self._over_ranks)
        if even:
            ranks.merged(found[:even])
        return found

    def _on_threads(self, work: Work, own: range, found: Floats, useful: int) -> None:
        """Share the threads among these candidates or, if those are too few, among the blocks."""
        threads = 1 if self.calls_user else max(1, min(self.threads, useful))

        def fill(part: slice, inner: int = 1) -> None:
            if chosen := own[part]:
                part = slice(chosen.start, chosen.stop, chosen.step)
                found[part] = work(part, partial(self._over_threads, threads=inner))

        if len(own) < min(threads, len(self.dataset.blocks)):
            fill(slice(None), threads)
        else:
            in_slices(fill, len(own), threads)

    def _over_threads(self, of: OfBlock, shape: tuple[int, ...], threads: int) -> Floats:
        terms = mapped(lambda block: of(block, slice(None)), self.dataset.blocks, threads)
        with np.errstate(all="ignore"):
            return reduce(np.add, terms, np.zeros(shape))

    def _over_shards(self, of: OfBlock, shape: tuple[int, ...]) -> Floats:
        return self.dataset.shards.summed(self._over_threads(of, shape, self.threads))

    def _over_ranks(self, of: OfBlock, shape: tuple[int, ...]) -> Floats:
        """Give each rank a run of the pairs of a block and a candidate, with equal work."""
        blocks, size, ranks = self.dataset.blocks, shape[0], self.ranks
        work_k = np.repeat([1.0 + block.work for block in blocks], size)
        middle_k = (np.cumsum(work_k) - work_k / 2) / work_k.sum() * ranks.size
        first, last = np.searchsorted(middle_k, [ranks.rank, ranks.rank + 1]).tolist()
        terms = np.zeros((len(blocks), *shape))

        def fill(k: int) -> None:
            part = slice(max(first - k * size, 0), min(last - k * size, size))
            terms[k, part] = of(blocks[k], part)

        list(mapped(fill, range(first // size, math.ceil(last / size)), self.threads))
        with np.errstate(all="ignore"):
            return reduce(np.add, ranks.merged(terms), np.zeros(shape))
