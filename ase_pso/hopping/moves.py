"""The default moves of basin-hopping, and how a search chooses and makes one."""

import bisect
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, positive
from ase_pso.hopping.body_moves import Displacement, Rotation, SurfaceMove, Swap, Symmetrise, Twist
from ase_pso.hopping.geometry import Geometry
from ase_pso.hopping.molecule_moves import BondRotation, HydrogenBondReversal, Inversion
from ase_pso.hopping.move import Move, Walker
from ase_pso.hopping.ordering import Ordering
from ase_pso.hopping.packing_moves import Growth, LatticeSearch, Reordering
from ase_pso.hopping.periodic_moves import Slide, Strain


def default_moves() -> list[Move]:
    """Return the default moves of a search. Those that do not apply are dropped later."""
    of_bodies = [Displacement(), SurfaceMove(), Twist(0.3), Symmetrise(0.5), Swap(4.0), Rotation()]
    of_others = [
        BondRotation(2.0),
        Inversion(0.3),
        HydrogenBondReversal(2.0),
        Slide(0.5),
        Strain(0.5),
    ]
    return [*of_bodies, LatticeSearch(), Growth(2.0), Reordering(2.0), *of_others]


class MoveSet:
    """Those of some moves that apply to a geometry. A single atom or molecule may have none."""

    def __init__(self, moves: list[Move] | None, geometry: Geometry) -> None:
        moves = default_moves() if moves is None else moves
        for move in moves:
            if not isinstance(move, Move):
                raise InputError(f"{move!r:.60} is not a Move; see ase_pso.moves")
            positive(move.weight, f"the weight of {type(move).__name__}")
        self.moves, self._geometry = [move for move in moves if move._suits(geometry)], geometry
        if not self.moves and (geometry.parts.count > 1 or not geometry.is_free_cluster):
            raise InputError("none of the moves applies to this structure")
        self._odds = list(accumulate(move.weight for move in self.moves))
        body_n = geometry.parts.body_n
        # A molecule that is held by a fixed atom does not hop, but its groups may turn.
        turning = [n for rotor in geometry.parts.rotors for n in rotor.atoms]
        self._stays_n = ~np.isin(body_n, geometry.mobile) & ~np.isin(
            np.arange(len(body_n)), turning
        )

    def draw(self, rng: np.random.Generator) -> Move:
        return self.moves[bisect.bisect(self._odds, self._odds[-1] * rng.random())]

    def make(
        self,
        move: Move,
        x_n3: Floats,
        spacing: float,
        step_size: float,
        rng: np.random.Generator,
        ordering: Sequence[Sequence[float]] = (),
    ) -> Floats:
        """Return the structure after a move."""
        geometry, count = self._geometry, self._geometry.count
        cell = geometry.cell_of(x_n3).copy()
        walker = Walker(
            x_n3[:count].copy(),
            geometry.parts,
            spacing,
            step_size,
            rng,
            cell,
            geometry,
            Ordering(np.asarray(ordering)),
        )
        result = np.asarray(move(walker), dtype=float)
        if result.shape not in (x_n3.shape, (count, 3)):
            raise InputError(f"{type(move).__name__} must return the position of every atom")
        trial_n3 = x_n3.copy()
        trial_n3[: len(result)] = result
        if not geometry.is_free_cluster:
            trial_n3[:count][self._stays_n] = x_n3[:count][self._stays_n]
        return trial_n3

    def random_start(self, x_n3: Floats, spacing: float, rng: np.random.Generator) -> Floats:
        """Return a structure that owes as little as possible to ``x_n3``."""
        geometry = self._geometry
        for _ in geometry.parts.rotors:
            x_n3 = self.make(BondRotation(), x_n3, spacing, 0.0, rng)
        if (packed_n3 := geometry.random_start(x_n3, spacing, rng)) is not None:
            return packed_n3
        # Adsorbates are scattered. A crystal would only be damaged by more than a few moves.
        for _ in range(min(2 + len(geometry.mobile), 12) if geometry.has_adsorbates else 2):
            moved_n3 = self.make(self.draw(rng), x_n3, spacing, 0.4 * spacing, rng)
            geometry.relieve(moved_n3, x_n3, spacing)
            x_n3 = moved_n3
        return x_n3
