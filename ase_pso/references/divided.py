"""Frames that MPI ranks have divided, so that each keeps the positions and forces of its own only.

Every rank has the same list of frames, with the elements, the cell, the energy and the stress of
each. That is enough to weigh, select and fold them. Where another rank holds a frame, its
positions and forces are NaN and take no memory. Code that needs them calls ``in_full``.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ase_pso.arrays import Bools, Floats, Ints
from ase_pso.references.frames import FileResults, Origin, Reference, holder_of
from ase_pso.runtime.ranks import ALONE, Ranks

_AT_ONCE = 20_000  # the atoms that ranks send to each other in one message
_GOLDEN = (math.sqrt(5) - 1) / 2


def rank_of_frame(index: int, size: int) -> int:
    """Deal frames to ranks in a way that any run of frames, or every n-th, is spread evenly."""
    return int(size * (index * _GOLDEN % 1))


@lru_cache(maxsize=64)
def _shared(numbers: bytes) -> Ints:
    """Return one array for all frames that have these atomic numbers."""
    return np.frombuffer(numbers, dtype=int)


class Outline(NamedTuple):
    """What the other ranks need to know of a frame that one has read."""

    numbers: Ints
    cell: Floats
    pbc: Bools
    info: dict[str, Any]
    place: str
    origin: Origin
    results: dict[str, Any]  # with None for the forces

    @classmethod
    def of(cls, atoms: Atoms) -> "Outline":
        calc = atoms.calc
        results = {name: None if name == "forces" else v for name, v in calc.results.items()}
        info = {key: atoms.info[key] for key in ("weight", "config_type") if key in atoms.info}
        numbers = _shared(atoms.numbers.tobytes())
        return cls(numbers, atoms.cell.array, atoms.pbc, info, calc.place, calc.origin, results)

    def atoms(self) -> Atoms:
        atoms = Atoms(cell=self.cell, pbc=self.pbc, info=self.info)
        atoms.calc = FileResults(atoms, self.place, self.origin)
        absent_n3 = np.broadcast_to(np.nan, (len(self.numbers), 3))
        atoms.arrays = {"numbers": self.numbers, "positions": absent_n3}
        atoms.calc.results = {n: absent_n3 if v is None else v for n, v in self.results.items()}
        return atoms


def is_here(reference: Reference) -> bool:
    """Tell whether this rank has the positions and forces of a frame."""
    holder = holder_of(reference.atoms)
    return holder is None or holder.is_here


def holding_ranks(references: Sequence[Reference]) -> Ranks:
    """Return the ranks that have divided these frames."""
    holders = filter(None, (holder_of(frame.atoms) for frame in references))
    return next((holder.ranks for holder in holders), ALONE)


def undivided(reference: Reference) -> Reference:
    """Return one of this rank's own frames in a form that can be sent to other ranks."""
    if holder_of(reference.atoms) is None:
        return reference
    atoms, calc = reference.atoms.copy(), reference.atoms.calc
    atoms.calc = FileResults(atoms, calc.place, calc.origin, **calc.results)
    return reference._replace(atoms=atoms)


def in_full(references: Sequence[Reference]) -> Iterator[Reference]:
    """Yield these frames with their positions and forces. All ranks must take all of them."""
    if (ranks := holding_ranks(references)).size == 1:
        yield from references
        return
    wave_f = np.cumsum([len(frame.atoms) for frame in references]) // _AT_ONCE
    for _, wave in groupby(range(len(references)), wave_f.__getitem__):
        frames = {f: references[f] for f in wave}
        own = {f: undivided(r) for f, r in frames.items() if holder_of(r.atoms) and is_here(r)}
        for of_rank in ranks.gathered(own):
            frames |= of_rank
        yield from frames.values()
