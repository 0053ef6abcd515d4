"""The length and energy scales of a data set, from which search ranges and cutoffs follow."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers, chemical_symbols, covalent_radii

from ase_pso.errors import located
from ase_pso.fitting.jacobian.dataset import Dataset
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.model import Model
from ase_pso.potential.terms import Cutoff
from ase_pso.potential.terms.collection import Group, Terms, group_of
from ase_pso.potential.terms.function import EVERY, Function
from ase_pso.potential.terms.term import Term
from ase_pso.references.divided import in_full, is_here
from ase_pso.references.frames import Reference
from ase_pso.references.selection import by_composition
from ase_pso.structure.neighbor_list import lengths, pairs_within, periodic_cell

# The lower quartile: scans and vapours hold many distances that are far longer than any bond.
_QUANTILE = 0.25


def composition_fit(
    references: Sequence[Reference], species: Sequence[str]
) -> tuple[dict[str, float], float]:
    """Return the energy by element that explains the energies best, and the energy scale e0.

    e0 is the spread in eV per atom that remains, or the work of a typical force over 0.1 Å.
    """
    known = [reference for reference in references if "energy" in reference.results]
    baseline, spread = np.zeros(len(species)), 0.0
    if known:
        numbers = np.array([atomic_numbers[symbol] for symbol in species])
        baseline, excess_f = by_composition(known, numbers)
        spread = float(np.std(excess_f))
    forces = [r.results["forces"] for r in references if "forces" in r.results and is_here(r)]
    work = 0.1 * float(np.std(np.concatenate(forces))) if forces else 0.0
    return dict(zip(species, baseline.tolist(), strict=True)), max(spread, work, 1e-6)


def neighbour_distance(dataset: Dataset, terms: Terms, function: Function) -> float:
    """Return r0, the typical distance to the nearest neighbour, among a function's species."""
    groups = [group_of(labels) for labels in function.neighbors[:1]]
    groups = groups or [group for group in terms.reach if function.labels[0] in group]
    distances = dataset.nearest_distances(groups)
    if len(distances):
        return float(np.quantile(distances, _QUANTILE))
    return _covalent(map(terms.element, function.labels[:2]))


def bond_lengths(references: Sequence[Reference]) -> dict[Group, float]:
    """Return r0 for each two elements that come within 7 Å, before any cutoff is known."""
    nearest: dict[Group, list[float]] = {}
    atoms_in_all = sum(len(reference.atoms) for reference in references)
    for atoms, _, _, place in list(in_full(references[:: math.ceil(atoms_in_all / 4000)])):
        present, kind_n = np.unique(atoms.numbers, return_inverse=True)
        nearest_nk = np.full((len(atoms), len(present)), np.inf)
        with located(place):
            cell = periodic_cell(atoms)
            for radius in (3.0, 4.5, 7.0):
                if np.isinf(nearest_nk).any():
                    pairs = pairs_within(atoms.positions, cell, radius)
                    r_p = lengths(pairs.vectors(atoms.positions, cell))
                    np.minimum.at(nearest_nk, (pairs.i_p, kind_n[pairs.j_p]), r_p)
                    np.minimum.at(nearest_nk, (pairs.j_p, kind_n[pairs.i_p]), r_p)
        for n, k in np.argwhere(nearest_nk < 7.0):
            group = group_of((atoms.symbols[n], chemical_symbols[present[k]]))
            nearest.setdefault(group, []).append(nearest_nk[n, k])
    return {group: float(np.quantile(distances, _QUANTILE)) for group, distances in nearest.items()}


def with_reach(model: Model, references: Sequence[Reference]) -> Model:
    """Give each fitted cutoff a limit, and for periodic data, each term a cutoff."""
    terms, parameters = model.terms, model.parameters
    if all(reach < np.inf or EVERY in group for group, reach in terms.reach.items()):
        return model
    bonds = bond_lengths(references)
    # An element's own size is its shortest bond: two cations of a salt are no neighbours.
    size = {
        s: min((r for pair, r in bonds.items() if s in pair), default=0.0) for s in terms.species
    }
    periodic = any(reference.atoms.pbc.any() for reference in references)
    default = Cutoff(max(6.0, math.ceil(5 * (max(size.values()) or 7.0)) / 2)) if periodic else None
    known = {name: p.value for name, p in parameters.items() if p.value is not None}

    def change(term: Term, cutoff: Cutoff | None) -> Cutoff | None:
        if cutoff is None or cutoff.reach < np.inf:
            if cutoff is None and default and terms.ewald and term.kind == "pair":
                # LAMMPS's own styles for ions can shift a pair, but not taper it.
                return Cutoff(max(default.reach, 8.0), "shift")
            return cutoff or default
        radius = Formula(cutoff.radius).substitute(parameters.ties)
        given = float(radius(known)) if set(radius.names) <= known.keys() else 0.0
        if not any(parameters[name].free for name in radius.names):
            return replace(cutoff, limit=given)
        neighbor_groups = {
            group_of(tuple(map(terms.element, labels)))
            for f in term.functions()
            for labels in f.neighbors
        }
        bond = max(bonds.get(labels, _covalent(labels)) for labels in neighbor_groups)
        return replace(cutoff, limit=math.ceil(10 * max(2 * bond, given)) / 10)

    return model._with(terms=terms.with_cutoffs(change))


def _covalent(symbols: Iterable[str]) -> float:
    return float(2 * np.mean([covalent_radii[atomic_numbers[symbol]] for symbol in symbols]))
