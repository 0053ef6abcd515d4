"""The perception of bonds for a force field, and the matching of molecules to its templates."""

from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols, covalent_radii

from ase_pso.arrays import Floats, Ints
from ase_pso.errors import InputError
from ase_pso.potential.terms import Template
from ase_pso.potential.terms.collection import Terms
from ase_pso.structure.connectivity import NO_MOLECULES, Connectivity
from ase_pso.structure.neighbor_list import lengths, periodic_cell
from ase_pso.structure.perception import (
    assigned_types,
    components,
    molecule_labels,
    perceived_bonds,
    type_labels,
)
from ase_pso.units import NOBLE

# Atoms are bonded within their covalent radii and so many Å more. The other two are tried if the
# first gives molecules that the force field does not know.
_SLACK, _OTHER_SLACKS = 0.42, (0.25, 0.65)
# The charges of the metals that are taken to be ions, without bonds.
CATIONS = dict.fromkeys((3, 11, 19, 37, 55), 1) | dict.fromkeys((12, 20, 38, 56), 2)


class Graph(NamedTuple):
    """The atomic numbers and the bonds of one molecule, with the types that its atoms state."""

    numbers: tuple[int, ...]
    bonds: tuple[tuple[int, ...], ...]
    types: tuple[str, ...] | None = None

    @property
    def formula(self) -> str:
        return str(Atoms(self.numbers).get_chemical_formula())


def graph_of(template: Template) -> Graph:
    return Graph(tuple(Atoms(template.elements).numbers.tolist()), template.bonds, template.types)


def _usual_lengths() -> Floats:
    """Return the length of a single bond for each two elements; −∞ where they form none."""
    length_zz = np.add.outer(covalent_radii, covalent_radii)
    alone = [*CATIONS, *NOBLE]
    length_zz[alone] = length_zz[:, alone] = -np.inf
    return np.asarray(length_zz)


_USUAL_ZZ = _usual_lengths()


def bonds_in(atoms: Atoms, limit_zz: Floats = _USUAL_ZZ + _SLACK) -> Ints:
    """Return the bonds of a structure. An array ``molecule`` keeps its molecules apart."""
    if not len(atoms):
        return np.zeros((0, 2), dtype=int)
    labels, cell = molecule_labels(atoms), periodic_cell(atoms)
    label_n = None if labels is None else np.array(labels)
    pairs = perceived_bonds(atoms.numbers, atoms.positions, cell, limit_zz, label_n)
    keys = np.minimum(pairs.i_p, pairs.j_p) * len(atoms) + np.maximum(pairs.i_p, pairs.j_p)
    if len(unique := np.unique(keys)) < len(keys) or (pairs.i_p == pairs.j_p).any():
        raise InputError(NO_MOLECULES)
    return np.column_stack(np.divmod(unique, len(atoms)))


def molecules_in(
    numbers: Ints, bonds: Ints, types: Sequence[str] | None = None
) -> Iterator[tuple[list[int], Graph]]:
    """Yield the atoms of each molecule, and its graph in their order. A lone atom is one too."""
    molecule_n = components(len(numbers), bonds).tolist()
    members: list[list[int]] = [[] for _ in set(molecule_n)]
    place_n, number_n = [], numbers.tolist()
    for n, m in enumerate(molecule_n):
        place_n.append(len(members[m]))
        members[m].append(n)
    inner: list[list[tuple[int, ...]]] = [[] for _ in members]
    for i, j in bonds.tolist():
        inner[molecule_n[i]].append((place_n[i], place_n[j]))
    for atoms, own in zip(members, inner, strict=True):
        stated = None if types is None else tuple(types[n] for n in atoms)
        yield atoms, Graph(tuple(number_n[n] for n in atoms), tuple(own), stated)


def refined(graph: Graph, labels: Sequence[Hashable], rounds: int) -> list[int]:
    """Return a hash of each atom's label and those of its neighbours, to so many bonds away.

    This is the colour refinement of Morgan, and of Weisfeiler and Leman. Labels must be numbers, or
    tuples of them, whose hashes are the same in every process.
    """
    colours = list(map(hash, labels))
    for _ in range(rounds):
        around: list[list[int]] = [[] for _ in colours]
        for i, j in graph.bonds:
            around[i].append(colours[j])
            around[j].append(colours[i])
        colours = [hash((own, *sorted(near))) for own, near in zip(colours, around, strict=True)]
    return colours


@lru_cache(maxsize=4096)
def _colours(graph: Graph) -> list[int]:
    types = graph.types or [""] * len(graph.numbers)
    labels = [(z, *name.encode()) for z, name in zip(graph.numbers, types, strict=True)]
    return refined(graph, labels, min(len(labels), 20))


@lru_cache(maxsize=4096)
def correspondence(known: Graph, other: Graph) -> tuple[int, ...] | None:
    """Return the atom of ``other`` for each one of ``known``, if they are the same molecule."""
    if known == other:
        return tuple(range(len(known.numbers)))
    if sorted(known.numbers) != sorted(other.numbers):
        return None
    if sorted(_colours(known)) != sorted(_colours(other)):
        return None
    import networkx  # which takes a fifth of a second, and frames in one order never need

    graphs = [networkx.Graph(), networkx.Graph()]
    for graph, molecule in zip(graphs, (known, other), strict=True):
        graph.add_nodes_from((n, {"colour": c}) for n, c in enumerate(_colours(molecule)))
        graph.add_edges_from(molecule.bonds)
    mapping = networkx.vf2pp_isomorphism(*graphs, node_label="colour")
    return mapping and tuple(mapping[n] for n in range(len(known.numbers)))


class _Templates:
    """The templates of a force field, prepared for matching."""

    def __init__(self, terms: Terms) -> None:
        self.graphs = {template.name: graph_of(template) for template in terms.templates}
        self.length_zz = np.full_like(_USUAL_ZZ, -np.inf)
        for template, graph in zip(terms.templates, self.graphs.values(), strict=True):
            ends_b2, x_n3 = np.array(graph.bonds, int).reshape(-1, 2), np.array(template.positions)
            r_b = lengths(x_n3[ends_b2[:, 0]] - x_n3[ends_b2[:, 1]])
            for (a, b), r in zip(np.take(graph.numbers, ends_b2).tolist(), r_b, strict=True):
                longest = max(self.length_zz[a, b], _USUAL_ZZ[a, b], r - 0.1)
                self.length_zz[a, b] = self.length_zz[b, a] = longest
        # A user's types may tell apart atoms that the bonds do not.
        type_of: dict[int, str] = {}
        self.needs_types = any(
            type_of.setdefault(colour, name) != name
            for graph in self.graphs.values()
            for colour, name in zip(
                _colours(graph._replace(types=None)), graph.types or (), strict=True
            )
        )
        self.last: Connectivity | None = None

    def matched(self, numbers: Ints, bonds: Ints, types: Sequence[str] | None) -> Connectivity:
        last = self.last
        if last and np.array_equal(last.numbers, numbers) and np.array_equal(last.bonds, bonds):
            assert last.type_n is not None
            if types is None or last.type_n.tolist() == types:
                return last
        known = {n: g if types else g._replace(types=None) for n, g in self.graphs.items()}
        rows: dict[str, list[list[int]]] = {name: [] for name in known}
        for atoms, graph in molecules_in(numbers, bonds, types):
            for name, template in known.items():
                if order := correspondence(template, graph):
                    rows[name].append([atoms[k] for k in order])
                    break
            else:
                raise self._unknown(atoms[0], graph)
        members = {n: np.array(rows[n], int).reshape(-1, len(g.numbers)) for n, g in known.items()}
        type_n = np.empty(len(numbers), dtype=object)
        for name, graph in self.graphs.items():
            type_n[members[name]] = graph.types
        self.last = found = Connectivity(numbers.copy(), bonds, type_n.astype(str), members)
        return found

    def _unknown(self, first: int, graph: Graph) -> InputError:
        is_isomer = graph.formula in {known.formula for known in self.graphs.values()}
        what = f"a {graph.formula} with other bonds or types" if is_isomer else graph.formula
        return InputError(
            f"atom {first} ({chemical_symbols[graph.numbers[0]]}) is part of {what}, but the force "
            f"field knows only {', '.join(self.graphs)}, and its bonds can neither break nor form"
        )


_templates_of = lru_cache(maxsize=8)(_Templates)


def connectivity_of(terms: Terms, atoms: Atoms, earlier: Connectivity | None) -> Connectivity:
    """Return the bonds and the atom types that a force field gives a structure, or refuse it."""
    is_same = earlier is not None and np.array_equal(earlier.numbers, atoms.numbers)
    if is_same and earlier and earlier.is_intact(atoms.positions, periodic_cell(atoms)):
        return earlier
    if not terms.templates:
        type_n = assigned_types(terms, atoms, {}) if terms.has_types else None
        return Connectivity(atoms.numbers.copy(), bonds_in(atoms), type_n)
    templates = _templates_of(terms)
    types = type_labels(atoms) if templates.needs_types else None
    if templates.needs_types and types is None:
        raise InputError(
            "the types of this force field do not follow from the bonds, so the atoms must have "
            "them in an array atom_type"
        )
    errors = []
    for slack in (_SLACK, *_OTHER_SLACKS):
        try:
            bonds = bonds_in(atoms, templates.length_zz + slack)
            return templates.matched(atoms.numbers, bonds, types)
        except InputError as error:
            errors.append(error)
    # An unknown molecule may have bonds that no template has, so name it by its usual ones.
    templates.matched(atoms.numbers, bonds_in(atoms), types)
    raise errors[0]
