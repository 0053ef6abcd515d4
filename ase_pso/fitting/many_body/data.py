"""The training frames of a many-body fit, in batches that each add to its normal equations."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import mul
from typing import TypeVar

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.calculators.descriptors import Batch, Descriptors
from ase_pso.errors import InputError, located
from ase_pso.fitting.frame_sets import Part
from ase_pso.references.frames import TARGETS, Reference, holder_of
from ase_pso.runtime.progress import activity
from ase_pso.runtime.ranks import ALONE, Ranks, side_by_side
from ase_pso.runtime.stopping import poll

Result = TypeVar("Result")

FOLDS = 4
# In atoms. A batch stays in the processor's cache, and a stack of batches keeps BLAS busy. The
# neighbour lists of the first so many are kept; the others are made anew each time.
_BATCH, _STACK, _KEPT = 200, 800, 60_000
_MATRIX_BYTES = 200e6  # for the results that threads may have waiting


@dataclass(frozen=True, eq=False)
class Chunk:
    """The frames of one batch, which are all from one set.

    Attributes:
        position: From 0 to 1, in the shuffled order of its set.
        fold: The fold of the cross-validation that holds it out; FOLDS if none does.
        totals: By target, the weight of all rows of the set.
        kept: Its batch, once that has been made, if there is room to keep it.
    """

    part: Part
    references: Sequence[Reference]
    position: float
    fold: int
    totals: Mapping[str, float]
    kept: list[Batch] | None
    factor: float = 1.0  # on its weight

    @property
    def frames(self) -> list[Reference]:
        """Those of its batch, in which the frame that energies are relative to comes last."""
        return [*self.references, *filter(None, [self.part.anchor])]

    @cached_property
    def atoms(self) -> int:
        return sum(len(reference.atoms) for reference in self.references)

    @cached_property
    def by_rank(self) -> dict[int, "Chunk"]:
        """The frames that each rank holds, if the ranks divided them as they read them."""
        held: dict[int, list[Reference]] = {}
        for reference in self.references:
            if (holder := holder_of(reference.atoms)) is not None:
                held.setdefault(holder.rank, []).append(reference)
        return {rank: replace(self, references=held[rank]) for rank in sorted(held)}


def chunks_of(parts: Sequence[Part], held_out: bool = True) -> list[Chunk]:
    """Shuffle the frames of each set, and cut them into chunks."""
    chunks: list[Chunk] = []
    for part in parts:
        references, weights = part.references, [frame.weight for frame in part.references]
        sizes = {name: [len(r.results.get(name, ())) for r in references] for name in part.scales}
        if "energy" in sizes:  # see TrainingData._rows
            sizes["energy"] = [len(r.atoms) * ("energy" in r.results) for r in references]
        sums = {name: math.fsum(map(mul, weights, size_f)) for name, size_f in sizes.items()}
        totals = {name: total for name, total in sums.items() if total}
        order = np.random.default_rng(0).permutation(len(references))
        before_f = np.cumsum([0, *(len(references[f].atoms) for f in order)])
        size = min(_BATCH, before_f[-1] / (2 * FOLDS))
        firsts = np.unique(before_f[:-1] // size, return_index=True)[1]
        for first, indices in zip(firsts, np.split(order, firsts[1:]), strict=True):
            fold = len(chunks) % FOLDS if held_out else FOLDS
            frames = [references[f] for f in indices]
            chunks.append(Chunk(part, frames, before_f[first] / before_f[-1], fold, totals, None))
    return chunks


class TrainingData:
    """Some chunks of frames. Each MPI rank lists the neighbours of its own chunks only.

    Args:
        baseline: The energy by element that is taken off the references beforehand.
        offsets: The elements whose offsets are fitted.
        radius: How far neighbours are listed.
    """

    def __init__(
        self,
        chunks: Sequence[Chunk],
        baseline: Mapping[str, float],
        offsets: Sequence[str],
        radius: float,
        ranks: Ranks,
        threads: int,
    ) -> None:
        self.baseline, self.offsets, self.radius = baseline, offsets, radius
        self.species, self.ranks, self.threads = tuple(baseline), ranks, threads
        self.chunks = sorted(chunks, key=lambda chunk: chunk.position)
        before_k = np.cumsum([chunk.atoms for chunk in self.chunks])
        for k in np.flatnonzero(before_k < _KEPT * ranks.size):
            self.chunks[k] = replace(self.chunks[k], kept=self.chunks[k].kept or [])
        self.atoms = int(before_k[-1])

    def with_chunks(self, chunks: Sequence[Chunk]) -> "TrainingData":
        arguments = self.baseline, self.offsets, self.radius, self.ranks, self.threads
        return TrainingData(chunks, *arguments)

    def sample(self, atoms: float) -> "TrainingData":
        """Return about so many atoms, from all sets, weighted to keep the size of the loss."""
        by_set: dict[int, list[Chunk]] = {}
        for chunk in self.chunks:
            by_set.setdefault(id(chunk.part), []).append(chunk)
        chosen = []
        for chunks in by_set.values():
            taken = [c for c in chunks if c.position < atoms / self.atoms or c.fold == FOLDS]
            taken = max(taken, chunks[: 2 * FOLDS], key=len)
            factor = sum(chunk.atoms for chunk in chunks) / sum(chunk.atoms for chunk in taken)
            chosen += [replace(chunk, factor=factor * chunk.factor) for chunk in taken]
        return self.with_chunks(chosen)

    def batch(self, chunk: Chunk) -> Batch:
        if chunk.kept:
            return chunk.kept[0]
        references = chunk.frames
        try:
            batch = Batch([reference.atoms for reference in references], self.species, self.radius)
        except InputError:
            for reference in references:  # one of them fails again, and is named
                with located(reference.place):
                    Batch([reference.atoms], self.species, self.radius)
            raise
        if chunk.kept is not None:
            chunk.kept.append(batch)
        return batch

    @cached_property
    def pieces(self) -> list[tuple[int, Chunk]]:
        """The chunks, or the part of each that one rank holds, with the rank that works on it."""
        pieces, dealt = list[tuple[int, Chunk]](), list(range(0, -FOLDS - 1, -1))
        for chunk in self.chunks:
            pieces += chunk.by_rank.items() or [(dealt[chunk.fold] % self.ranks.size, chunk)]
            dealt[chunk.fold] += 1
        return pieces

    def _stacks(self) -> list[list[Chunk]]:
        """Return this rank's chunks, in stacks that each belong to one fold."""
        stacks: list[list[Chunk]] = []
        for fold in range(FOLDS + 1):
            own = [c for rank, c in self.pieces if rank == self.ranks.rank and c.fold == fold]
            count = math.ceil(sum(chunk.atoms for chunk in own) / _STACK)
            stacks += filter(None, (own[k::count] for k in range(count)))
        return stacks

    def _each(self, work: Callable[[list[Chunk]], Result], size: float = 1.0) -> Iterator[Result]:
        """Yield the result, of about ``size`` bytes, for each of this rank's stacks in order."""
        stacks, count = self._stacks(), max(self.threads, min(64, int(_MATRIX_BYTES / size)))
        for first in range(0, len(stacks), count):
            wave = stacks[first : first + count]
            yield from side_by_side(lambda k, w=wave: work(w[k]), len(wave), ALONE, self.threads)  # type: ignore[misc]

    def for_each_batch(self, work: Callable[[Batch], Result]) -> list[Result]:
        """Return the small result of ``work`` for the batch of each of ``pieces``, in order."""
        place = {id(chunk): k for k, (_, chunk) in enumerate(self.pieces)}

        def of_stack(stack: list[Chunk]) -> dict[int, Result]:
            poll()
            return {place[id(chunk)]: work(self.batch(chunk)) for chunk in stack}

        by_rank = self.ranks.results(lambda: list(self._each(of_stack)))
        results = {k: result for stacks in by_rank for one in stacks for k, result in one.items()}
        return [results[k] for k in range(len(self.pieces))]

    @activity("summing the normal equations")
    def summed(self, work: Callable[[list[Chunk]], tuple[int, Floats]], total: Floats) -> Floats:
        """Add each stack's array to the entry of ``total`` that it names, over all ranks."""
        for index, array in self._each(work, total[0].nbytes):
            total[index] += array
        return self.ranks.summed(total)

    def normal_equations(self, descriptors: Descriptors) -> Floats:
        """Return AᵀA for each fold, and last for the frames that are in none.

        A is the weighted design matrix, with the reference values taken off its first column.
        """
        columns = descriptors.linear

        def work(stack: list[Chunk]) -> tuple[int, Floats]:
            matrix_rc = self._matrix(descriptors, stack, columns)
            return stack[0].fold, matrix_rc.T @ matrix_rc

        return self.summed(work, np.zeros((FOLDS + 1, columns, columns)))

    def extended_equations(self, descriptors: Descriptors, known_cc: Floats) -> Floats:
        """Return AᵀA of all frames with the columns of the weights too, given its first block."""
        known, columns = len(known_cc), descriptors.columns

        def work(stack: list[Chunk]) -> tuple[int, Floats]:
            old_rc, new_rc = np.split(self._matrix(descriptors, stack, columns), [known], axis=1)
            return 0, np.hstack([new_rc.T @ old_rc, new_rc.T @ new_rc])

        (new_cc,) = self.summed(work, np.zeros((1, columns - known, columns)))
        return np.vstack([np.hstack([known_cc, new_cc[:, :known].T]), new_cc])

    def _matrix(self, descriptors: Descriptors, stack: list[Chunk], columns: int) -> Floats:
        poll()
        return np.concatenate([self._rows(descriptors, chunk, columns) for chunk in stack])

    def _rows(self, descriptors: Descriptors, chunk: Chunk, columns: int) -> Floats:
        batch, part, totals = self.batch(chunk), chunk.part, chunk.totals
        frames, atoms = len(batch.count_fs), len(batch.kind_n)
        sizes = frames, 3 * atoms * ("forces" in totals), 6 * frames * ("stress" in totals)
        matrix_rc, weight_r = np.zeros((sum(sizes), columns)), np.zeros(sum(sizes))
        descriptors.add_rows(batch, *np.split(matrix_rc, np.cumsum(sizes)[:2]))
        energy_fc = matrix_rc[:frames]
        if part.anchor is not None:
            size_f = batch.count_fs.sum(axis=1)
            energy_fc -= np.outer(size_f / size_f[-1], energy_fc[-1])
        count_fs = energy_fc[:, 1 : descriptors.first]
        count_fs[:] = count_fs.round(9)  # an offset that cancels must leave no trace
        energy_fc[:, 0] += count_fs @ list(self.baseline.values())
        count_fs *= [symbol in self.offsets for symbol in self.species]
        for name, first in zip(TARGETS, np.cumsum([0, *sizes]), strict=False):
            if name in totals:
                rows = [part.rows(name, frame, totals[name], True) for frame in chunk.references]
                target_r = np.concatenate([of_frame.target_r for of_frame in rows])
                chosen = slice(first, first + len(target_r))
                matrix_rc[chosen, 0] -= target_r
                weight_r[chosen] = np.concatenate([of_frame.weight_r for of_frame in rows])
        # The error of an energy per atom falls as the root of the number of atoms. With equal
        # weights, a flexible model would bend to the few smallest frames.
        weight_r[:frames] *= np.sqrt(batch.count_fs.sum(axis=1))
        matrix_rc *= math.sqrt(chunk.factor) * weight_r[:, None]
        return matrix_rc
