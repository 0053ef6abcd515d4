"""Neighbour lists and forces of one structure, computed by threads that partition its pairs."""

from typing import NamedTuple

from ase_pso.arrays import Floats, Ints
from ase_pso.kernels.forces.cell_list import Grid, list_pairs
from ase_pso.kernels.forces.evaluation import add_interactions, clear, embed, sum_densities
from ase_pso.kernels.forces.sites import spread_site_forces
from ase_pso.kernels.forces.system import System
from ase_pso.kernels.runtime.barrier import TASK, open_gate, pass_gate, wait_for_all
from ase_pso.kernels.runtime.jit import helper, kernel
from ase_pso.kernels.runtime.records import by_reference
from ase_pso.kernels.runtime.simd import flat

# A task is LISTS, or any sum of the other two for the forces.
VIRIAL, ENERGIES, LISTS = 1, 2, 4


@by_reference
class Shared(NamedTuple):
    """The arrays through which the threads exchange their results.

    The ``System`` of each thread uses that thread's rows of the last four.
    """

    words: Ints  # those of ``kernels.runtime.barrier``
    result_t: Floats  # the energy, or the number of lists that overflowed
    densities_tkn: Floats
    gradient_tn3: Floats
    energy_tn: Floats
    virial_t6: Floats
    least_tg: Floats


@kernel
def take_part(system: System, grid: Grid, shared: Shared) -> bool:
    """Run one thread's chunk of the neighbour-list or force calculation.

    The first thread starts the task named in ``shared.words``, and returns whether all threads took
    part. The sums are then in its rows. Every other thread works for as long as tasks keep coming.
    """
    words, thread, threads = shared.words, grid.share[0], grid.share[1]
    while pass_gate(words) if thread else open_gate(words, threads - 1):
        task = words[TASK]
        if task == LISTS:
            pairs = system.i_p, system.j_p, system.image_p
            shared.result_t[thread] = not list_pairs(grid, system.x_n3, system.groups, *pairs)
        else:
            shared.result_t[thread] = _own_energy(system, shared, thread, threads, task)
        wait_for_all(words, threads)
        if thread == 0:
            _collect(system, shared, task)
            return True
    return False


@helper
def _own_energy(system: System, shared: Shared, thread: int, threads: int, task: int) -> float:
    want_energies, energy = task & ENERGIES != 0, 0.0
    clear(system, want_energies)
    if len(system.embeddings):
        sum_densities(system)
        shared.densities_tkn[thread][:] = 0.0
        _add(shared.densities_tkn[thread], system.densities)
        wait_for_all(shared.words, threads)
        system.densities[:] = 0.0
        for other in range(threads):
            _add(system.densities, shared.densities_tkn[other])
        # Every thread needs the slopes of all atoms, but only the first counts their energy.
        embedded = embed(system, want_energies and thread == 0)
        energy = 0.0 if thread else embedded
    return energy + add_interactions(system, task & VIRIAL != 0, want_energies)


@helper
def _collect(system: System, shared: Shared, task: int) -> None:
    for thread in range(1, len(shared.result_t)):
        shared.result_t[0] += shared.result_t[thread]
        if task != LISTS:
            _add(system.gradient_n3, shared.gradient_tn3[thread])
            _add(system.virial, shared.virial_t6[thread])
            if task & ENERGIES:
                _add(system.energy_n, shared.energy_tn[thread])
            for group, least in enumerate(shared.least_tg[thread]):
                system.least_g[group] = min(system.least_g[group], least)
    if task != LISTS:
        spread_site_forces(system, task & ENERGIES != 0)


@helper
def _add(total: Floats, addend: Floats) -> None:
    target, source = flat(total), flat(addend)
    for k in range(total.size):
        target[k] += source[k]
