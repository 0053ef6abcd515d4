"""A cell-list evaluator that divides its pairs among threads."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property

import numpy as np
from ase import Atoms

from ase_pso.calculators.evaluators.moving import CellListEvaluator, suits_a_grid
from ase_pso.calculators.evaluators.plain import with_images
from ase_pso.calculators.force_field import ForceField
from ase_pso.calculators.molecular import chunk_of
from ase_pso.kernels.forces.cell_list import Grid, wrap_sites
from ase_pso.kernels.forces.system import System
from ase_pso.kernels.forces.threaded import ENERGIES, LISTS, VIRIAL, Shared, take_part
from ase_pso.kernels.runtime import barrier
from ase_pso.kernels.runtime.jit import direct
from ase_pso.structure.topology import Topology

# In nanoseconds. The least lets ASE take a step between two calls. More is needed where other
# threads hold the GIL, without which a helper cannot enter its kernel.
_LEAST_PATIENCE, _MOST_PATIENCE = 3 * 10**6, 10**9


def can_be_threaded(field: ForceField, atoms: Atoms, skin: float) -> bool:
    return barrier.POSSIBLE and field.equilibration is None and suits_a_grid(field, atoms, skin)


class ThreadedEvaluator(CellListEvaluator):
    """An evaluator in which each thread lists its atoms' pairs in its own section of the arrays."""

    def __init__(
        self,
        field: ForceField,
        atoms: Atoms,
        skin: float,
        threads: int,
        earlier: Topology | None = None,
    ) -> None:
        self._threads, self._process = threads, os.getpid()
        self._pool = ThreadPoolExecutor(threads - 1, thread_name_prefix="ase-pso-forces")
        self._helping: dict[int, Future[bool]] = {}
        self._systems: list[System] = []
        super().__init__(field, atoms, skin, earlier=earlier)

    def _make_room(self, atoms: Atoms, spare: float) -> None:
        super()._make_room(atoms, spare)
        threads, whole = self._threads, self.system
        boundaries = np.arange(threads + 1)[:, None]
        self._ends_tg = self.starts[:-1] + np.diff(self.starts) * boundaries // threads
        # The pairs within molecules are never listed anew, and stay with the first thread.
        groups_tg2 = self._ends_tg[:-1, :, None].repeat(2, axis=2)
        groups_tg2[0] = whole.groups
        outputs = whole.densities, whole.gradient_n3, whole.energy_n, whole.virial, whole.least_g
        self._rows = [np.zeros((threads, *array.shape)) for array in outputs]
        self._systems = []
        for thread, (_, gradient_n3, energy_n, virial, least_g) in enumerate(
            zip(*self._rows, strict=True)
        ):
            system = self.system_of(self.field)
            if (angular := system.angular) is not None:
                centres = len(atoms) * np.array([thread, thread + 1]) // threads
                angular = angular._replace(groups_tg2=groups_tg2, centres=centres)
            self._systems.append(
                system._replace(
                    groups=groups_tg2[thread],
                    gradient_n3=gradient_n3,
                    energy_n=energy_n,
                    virial=virial,
                    floor_g=whole.floor_g,
                    least_g=least_g,
                    angular=angular,
                    molecular=system.molecular and chunk_of(system.molecular, (thread, threads)),
                )
            )
        self.system = self._systems[0]

    def _make_grid(self, atoms: Atoms) -> None:
        super()._make_grid(atoms)
        if self._helping:  # they hold the old arrays
            self._shared.words[barrier.PATIENCE] = 0
            self._helping = {}
        words = np.zeros(barrier.WORDS, dtype=np.int64)
        self._shared: Shared = Shared(words, np.zeros(self._threads), *self._rows)
        self._systems = [with_images(system, self.system.images) for system in self._systems]
        self._grids = [self._share_of_grid(thread) for thread in range(self._threads)]

    def _share_of_grid(self, thread: int) -> Grid:
        lists = self.grid.lists.copy()
        lists[:, 3] = self._ends_tg[thread + 1, lists[:, 0]]
        workspace_fields = ("bin_s4", "order", "starts", "copy_starts", "copy_3c", "copy_2c")
        fresh = {name: np.zeros_like(getattr(self.grid, name)) for name in workspace_fields}
        return self.grid._replace(lists=lists, share=np.array([thread, self._threads]), **fresh)

    @cached_property
    def _take_part(self) -> Callable[[System, Grid, Shared], bool]:
        return direct(take_part, self._systems[0], self._grids[0], self._shared)

    def _together(self, task: int) -> float:
        shared = self._shared
        words = shared.words
        words[barrier.TASK] = task
        words[barrier.PATIENCE] = max(_LEAST_PATIENCE, words[barrier.PATIENCE] * 7 // 8)
        while True:
            for k in range(1, self._threads):
                if k not in self._helping or self._helping[k].done():
                    if k in self._helping:
                        self._helping[k].result()
                    arguments = self._systems[k], self._grids[k], shared
                    self._helping[k] = self._pool.submit(self._take_part, *arguments)
            if self._take_part(self._systems[0], self._grids[0], shared):
                return float(shared.result_t[0])
            words[barrier.PATIENCE] = min(_MOST_PATIENCE, 2 * words[barrier.PATIENCE])

    def _renew(self) -> bool:
        wrap_sites(self.grid, self.system.x_n3)
        for grid in self._grids:
            grid.bin_s4[:] = self.grid.bin_s4
        return self._together(LISTS) == 0

    def _short_range(self, want_virial: bool, want_energies: bool) -> float:
        return self._together(VIRIAL * want_virial + ENERGIES * want_energies)

    def has_the_atoms(self, atoms: Atoms) -> bool:
        # A forked child has the pool, but not its threads.
        return self._process == os.getpid() and super().has_the_atoms(atoms)
