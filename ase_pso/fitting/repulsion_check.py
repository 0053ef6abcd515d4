"""The repulsion check, which favours fits that stay repulsive below the distances in their data.

In the frame where two elements come closest, those two atoms are pushed on together. The energy
should rise all the way, or until it has become a wall that nothing will climb.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculationFailed

from ase_pso.arrays import Floats
from ase_pso.fitting.frame_sets import Part
from ase_pso.fitting.losses import Hinge
from ase_pso.fitting.objective import Objective
from ase_pso.fitting.optimizers.polish import levenberg_marquardt
from ase_pso.fitting.problem import Problem
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms.collection import Group, Terms
from ase_pso.references.frames import Reference
from ase_pso.structure.neighbor_list import NeighborList, lengths
from ase_pso.structure.topology import Topology
from ase_pso.units import WALL

PRICE = 0.1  # the share by which the loss may rise for it
_SHARES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5)  # of the shortest distance
_RISE = 0.02  # eV that a repair asks of each step, so that it ends safely on the right side


def pushed_together(
    terms: Terms, frames: Mapping[Group, Atoms]
) -> Iterator[tuple[str, list[Atoms]]]:
    """Yield each pair of elements, and the steps by which its closest two atoms in a frame meet."""
    for group, atoms in frames.items():
        if set(group) <= terms.types.keys():
            topology = Topology.of(terms, atoms)
            pairs, owner_n = NeighborList(terms, topology).groups[group], topology.owners
            vector_p3 = pairs.vectors(topology.positions, topology.cell)
            if not len(vector_p3):
                continue
            p = lengths(vector_p3).argmin()
            ends = [owner_n == owner_n[index_p[p]] for index_p in (pairs.i_p, pairs.j_p)]
            push_n3 = np.outer(ends[0] * 1.0 - ends[1], vector_p3[p] / 2)
            path = [topology.labelled(atoms) for _ in _SHARES]
            for frame, share in zip(path, _SHARES, strict=True):
                frame.positions += (1 - share) * push_n3
            if push_n3.any():  # an atom cannot come closer to its own image
                yield "–".join(group), path


def holes_of(potential: Potential, paths: Mapping[str, list[Atoms]]) -> dict[str, int]:
    """Return the pairs that give way, each with the number of steps that lie before a wall."""
    calculator, steps_by_pair = potential.calculator(skin=0, warn=False), {}
    for pair, path in paths.items():
        energies: list[float] = []
        for atoms in path:
            try:
                energies.append(calculator.get_potential_energy(atoms))
            except CalculationFailed:
                energies.append(-np.inf)
            if energies[-1] - energies[0] > WALL or energies[-1] == -np.inf:
                break
        if (np.diff(energies) < -1e-6).any():
            steps_by_pair[pair] = len(energies) - 1
    return steps_by_pair


class RepulsionCheck:
    """The check that a fit stays repulsive at short distances, and the repair if not."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        frames = {
            g: objective._references[k].atoms for g, k in objective._dataset.closest_frame.items()
        }
        self._paths = dict(pushed_together(objective.model.terms, frames))

    def holes(self, problem: Problem, x_v: Floats) -> dict[str, int]:
        if not self._paths:
            return {}
        return holes_of(self._objective._bare(problem, x_v), self._paths)

    def firmed(self, problem: Problem, x_v: Floats, loss: float) -> tuple[Floats, float]:
        """Return a point without holes if one is near and costs little, and otherwise this one."""
        holes, trial_v = self.holes(problem, x_v), x_v
        for stiffness in (0.03, 1.0) if holes else ():
            path_sets = [
                Part(
                    pair,
                    [_probe(after, _RISE)],
                    stiffness * loss,
                    {"energy": _RISE / len(after)},
                    Hinge(),
                    _probe(before, 0.0),
                )
                for pair, count in holes.items()
                for before, after in pairwise(self._paths[pair][: count + 1])
            ]
            objective, partition = self._objective, problem.partition
            probes = objective._dataset_of(path_sets)
            harder = problem.on(partition.dataset.joined(probes), partition.threads)
            trial_v = levenberg_marquardt(harder, trial_v[None], 40, 1e-4)[0][0]
            cost = float(problem.normal_equations(trial_v[None])[0, 0, 0])
            if not cost <= (1 + PRICE) * loss:
                break
            if not (left := self.holes(problem, trial_v)):
                return trial_v, cost
            holes |= left
        return x_v, loss


def _probe(atoms: Atoms, energy: float) -> Reference:
    return Reference(atoms, {"energy": np.array([energy])}, 1.0, "a probe of the wall")
