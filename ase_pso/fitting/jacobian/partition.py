"""The partition of a batch of evaluations into chunks, for threads and MPI ranks.

A candidate is a trial set of parameters, and it is evaluated on every block of the data. Whichever
thread or rank computes them, the blocks of a candidate are added up in the same order, so the
partition does not change the rounding. The rounding changes only if the frames themselves are
divided among the ranks.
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
    """The partition of the work on a data set among threads and MPI ranks.

    Attributes:
        ranks: The ranks that divide the candidates, unless ``dataset.shards`` divide the frames.
        calls_user: Whether a candidate needs a user's function: slow, and not safe in threads.
    """

    dataset: Dataset
    threads: int
    ranks: Ranks
    calls_user: bool

    def rows(self, work: Work, shape: tuple[int, ...], cost: int) -> Floats:
        """Return the rows of all candidates. ``cost`` is the work for a pair, in evaluations."""
        ranks, dataset, size = self.ranks, self.dataset, shape[0]
        results = np.zeros(shape)
        useful = 1 + cost * size * dataset.work // _WORTH_SHARING
        if not size:
            return results
        if dataset.shards.size > 1:
            return work(slice(None), self._over_shards)
        if ranks.size == 1 or (useful == 1 and not self.calls_user):
            self._on_threads(work, range(size), results, useful)
            return results
        # The candidates that do not come out even are cut finer, into their blocks.
        uneven = len(dataset.blocks) > 1 and size < _PLENTY * ranks.size and not self.calls_user
        even = size - size % ranks.size * uneven
        self._on_threads(work, range(ranks.rank, even, ranks.size), results, useful // ranks.size)
        if even < size:
            results[even:] = work(slice(even, None), self._over_ranks)
        if even:
            ranks.merged(results[:even])
        return results

    def _on_threads(self, work: Work, candidates: range, results: Floats, useful: int) -> None:
        """Share the threads among these candidates or, if those are too few, among the blocks."""
        threads = 1 if self.calls_user else max(1, min(self.threads, useful))

        def fill(chunk: slice, inner: int = 1) -> None:
            if chosen := candidates[chunk]:
                chunk = slice(chosen.start, chosen.stop, chosen.step)
                results[chunk] = work(chunk, partial(self._over_threads, threads=inner))

        if len(candidates) < min(threads, len(self.dataset.blocks)):
            fill(slice(None), threads)
        else:
            in_slices(fill, len(candidates), threads)

    def _over_threads(self, of: OfBlock, shape: tuple[int, ...], threads: int) -> Floats:
        terms = mapped(lambda block: of(block, slice(None)), self.dataset.blocks, threads)
        with np.errstate(all="ignore"):
            return reduce(np.add, terms, np.zeros(shape))

    def _over_shards(self, of: OfBlock, shape: tuple[int, ...]) -> Floats:
        return self.dataset.shards.summed(self._over_threads(of, shape, self.threads))

    def _over_ranks(self, of: OfBlock, shape: tuple[int, ...]) -> Floats:
        """Sum over the blocks, with the (block, candidate) pairs cut into a chunk for each rank.

        The chunks are consecutive and take equal work.
        """
        blocks, size, ranks = self.dataset.blocks, shape[0], self.ranks
        work_k = np.repeat([1.0 + block.work for block in blocks], size)
        middle_k = (np.cumsum(work_k) - work_k / 2) / work_k.sum() * ranks.size
        first, last = np.searchsorted(middle_k, [ranks.rank, ranks.rank + 1]).tolist()
        terms = np.zeros((len(blocks), *shape))

        def fill(k: int) -> None:
            chunk = slice(max(first - k * size, 0), min(last - k * size, size))
            terms[k, chunk] = of(blocks[k], chunk)

        list(mapped(fill, range(first // size, math.ceil(last / size)), self.threads))
        with np.errstate(all="ignore"):
            return reduce(np.add, ranks.merged(terms), np.zeros(shape))
