"""The coverage of a data set: the distances, angles and densities that each function sees."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.calculators.definition import Definition
from ase_pso.calculators.evaluators.plain import Evaluator
from ase_pso.calculators.force_field import ForceField
from ase_pso.kernels.forces.evaluation import evaluate
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms.collection import group_of
from ase_pso.potential.terms.function import Function
from ase_pso.references.frames import Reference
from ase_pso.structure.neighbor_list import lengths


def curve(function: Function, values: Mapping[str, Any], x: Floats) -> Floats:
    """Return a function's values along its first variable, with its cutoff, by plain NumPy."""
    formula, constants = function.with_end()
    return np.broadcast_to(
        formula({function.variables[0]: x, "table": function.table, **values, **constants}), x.shape
    )


def jump_at_cutoff(function: Function, values: Mapping[str, float]) -> float:
    """Return what a function of one distance has just inside its cutoff; beyond, it is zero."""
    if function.variables != ("r",) or function.cutoff is None:
        return 0.0
    return float(curve(function, values, np.array([function.cutoff.at(values).reach - 1e-9]))[0])


def coverage(
    potential: Potential, references: Sequence[Reference]
) -> list[tuple[Function, Floats]]:
    """Return each function that the data reach, with a sample of its first argument.

    The sample has the least and the greatest, of at most 2,000 frames.
    """
    terms, values = potential.terms.at(potential.values), potential.values
    field, references = ForceField(terms, values), references[:: 1 + (len(references) - 1) // 2000]
    seen: list[list[Floats]] = [[] for _ in terms.functions]
    extremes = np.tile([np.inf, -np.inf], (len(seen), 1))
    densities_of = {id(energy): densities for energy, densities in terms.sums.embeddings}
    stride = 1 + sum(len(reference.atoms) for reference in references) // 5000
    for k, reference in enumerate(references):
        atoms = reference.atoms
        evaluator = Evaluator(field, atoms, skin=0.0)
        system = evaluator.system
        evaluate(system, False, False)  # places the virtual sites
        x_n3 = system.x_n3
        r_p = lengths(x_n3[system.j_p] - x_n3[system.i_p] + system.images[system.image_p])
        pairs = {group: slice(*system.groups[g]) for g, group in enumerate(field.groups)}
        arguments = []
        for function in terms.functions:
            if function.neighbors:
                arguments.append(r_p[pairs[group_of(function.neighbors[0])]])
            elif id(function) in densities_of:
                rho_n = np.zeros(len(atoms))
                for density in densities_of[id(function)]:
                    chosen = pairs[group_of(density.labels)]
                    psi_p = curve(density, values, r_p[chosen])
                    for end_p in (system.i_p, system.j_p):
                        rho_n += np.bincount(end_p[chosen], psi_p, len(atoms))
                arguments.append(rho_n[evaluator.topology.has(function.labels[0])])
            else:
                arguments.append(np.zeros(0))
        for kept, ends, argument in zip(seen, extremes, arguments, strict=True):
            if len(argument):
                kept.append(argument[k % stride :: stride].copy())
                ends[:] = min(ends[0], argument.min()), max(ends[1], argument.max())
    samples = zip(terms.functions, seen, extremes, strict=True)
    reached = [(f, np.concatenate([ends, *kept])) for f, kept, ends in samples if kept]
    return reached + list(_of_angular_embeddings(potential, references))


def _of_angular_embeddings(
    potential: Potential, references: Sequence[Reference]
) -> Iterator[tuple[Function, Floats]]:
    """Yield their embedding functions with densities, and their angular factors with degrees."""
    terms, values = potential.terms.at(potential.values), potential.values
    if not terms.sums.angular_embeddings:
        return
    small = [r for r in references if len(r.atoms) <= 300] or [
        min(references, key=lambda r: len(r.atoms))
    ]
    definitions = [Definition(terms, values, r.atoms) for r in small[:: 1 + len(small) // 8]]
    for density in terms.sums.angular_embeddings:
        if len(rho := np.concatenate([one.angular_densities(density) for one in definitions])):
            yield density.energy, rho
        for ends, g in density.angles.items():
            triplet = g._replace(labels=(*g.labels, *ends))
            if len(degrees := bond_angles(potential, references, triplet)):
                yield g, degrees


def bond_angles(
    potential: Potential, references: Sequence[Reference], function: Function
) -> Floats:
    """Return a sample of the angles, in degrees, between the nearest neighbours of a function."""
    field, angles = (
        ForceField(potential.terms.at(potential.values), potential.values),
        [np.zeros(0)],
    )
    lists = [list(field.terms.angular_reach).index(labels) for labels in function.neighbors]
    for reference in references[:: 1 + len(references) // 200]:
        evaluator = Evaluator(field, reference.atoms, skin=0.0)
        evaluate(evaluator.system, False, False)  # builds the full neighbour list
        assert evaluator.system.angular is not None
        neighbors = evaluator.system.angular.neighbors
        for n in range(0, len(reference.atoms), 1 + len(reference.atoms) // 20):
            vectors = [neighbors.vector_a4[slice(*neighbors.start_ln[k, n : n + 2])] for k in lists]
            first, second = (v[v[:, 3] < 1.3 * v[:, 3].min(initial=np.inf), :3] for v in vectors)
            cosines = (first @ second.T).ravel()
            angles.append(np.degrees(np.arccos(cosines[cosines < 1 - 1e-9].clip(-1))))
    return np.concatenate(angles)
