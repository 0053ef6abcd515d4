"""The kinds of molecule in some frames, and their atom types."""

import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_pso.arrays import Floats, Ints
from ase_pso.errors import DataWarning, InputError, located
from ase_pso.io.text import counted
from ase_pso.potential.terms import Template
from ase_pso.potential.terms.collection import Terms
from ase_pso.structure.connectivity import Connectivity
from ase_pso.structure.matching import (
    CATIONS,
    Graph,
    bonds_in,
    correspondence,
    molecules_in,
    refined,
)
from ase_pso.structure.neighbor_list import periodic_cell
from ase_pso.structure.topology import Topology
from ase_pso.units import NOBLE

_HALOGENS = (9, 17, 35, 53)
_LARGEST_RING = 6  # atoms; a larger ring is like a chain
_RARE = 0.25  # a pattern of bonds in a smaller share of like frames is taken to be an accident


def bond_lengths(x_gn3: Floats, bonds: Ints) -> Floats:
    return np.asarray(np.linalg.norm(x_gn3[:, bonds[:, 0]] - x_gn3[:, bonds[:, 1]], axis=2))


@dataclass
class Species:
    """One kind of molecule, with its geometries in the data.

    Attributes:
        charge: The net charge in e, if it is known.
        formal_n: The formal charge of each atom, if it is known.
    """

    graph: Graph
    geometries: list[Floats] = field(default_factory=list)
    charge: int | None = None
    formal_n: Sequence[int] | None = None

    @property
    def connectivity(self) -> Connectivity:
        bonds = np.array(self.graph.bonds, dtype=int).reshape(-1, 2)
        return Connectivity(np.array(self.graph.numbers), bonds)

    def typical_geometry(self) -> Floats:
        """Return the geometry whose bonds are nearest to their means, centred on the origin."""
        x_gn3 = np.array(self.geometries)
        r_gb = bond_lengths(x_gn3, self.connectivity.bonds)
        x_n3 = x_gn3[((r_gb - r_gb.mean(axis=0)) ** 4).sum(axis=1).argmin()]
        return np.asarray(x_n3 - x_n3.mean(axis=0))


def place_of(atoms: Atoms, index: int) -> str:
    return str(getattr(atoms.calc, "place", f"frame {index}"))


def _listed(places: Sequence[str]) -> str:
    """Name some frames, with each file only once."""
    first = places[0].rpartition(": ")[0] + ": "
    shown = ", ".join([places[0], *(place.removeprefix(first) for place in places[1:8])])
    return shown + (f" and {len(places) - 8} more" if len(places) > 8 else "")


def _stated_types(atoms: Atoms) -> list[str] | None:
    return list(map(str, atoms.arrays["atom_type"].tolist())) if atoms.has("atom_type") else None


def _whole_positions(atoms: Atoms, bonds: Ints) -> Floats:
    if not (cell := periodic_cell(atoms)).any():
        return np.asarray(atoms.positions)
    wrap_n3 = np.zeros((len(atoms), 3))
    Connectivity(atoms.numbers, bonds).make_whole(atoms.positions, cell, wrap_n3)
    return np.asarray(atoms.positions + wrap_n3 @ cell)


def perceived_species(frames: Sequence[Atoms]) -> list[Species]:
    """Return the molecules of the frames. Frames whose bonds differ from the rest are named."""
    species: list[Species] = []
    known: dict[bytes, list[tuple[int, list[int]]]] = {}
    contents, all_bonds = [], []
    if len({atoms.has("atom_type") for atoms in frames}) > 1:
        index = next(k for k, atoms in enumerate(frames) if not atoms.has("atom_type"))
        raise InputError(f"{place_of(frames[index], index)}: lacks the array atom_type of the rest")
    for index, atoms in enumerate(frames):
        with located(place_of(atoms, index)):
            all_bonds.append(bonds := bonds_in(atoms))
            x_n3, types = _whole_positions(atoms, bonds), _stated_types(atoms)
        key = b"|".join([atoms.numbers.tobytes(), bonds.tobytes(), str(types).encode()])
        if key not in known:
            molecules = molecules_in(atoms.numbers, bonds, types)
            known[key] = [_entered(species, members, graph) for members, graph in molecules]
        for k, members in known[key]:
            species[k].geometries.append(x_n3[members])
        contents.append(tuple(sorted(k for k, _ in known[key])))
    _name_other_bonds(frames, contents, species)
    _name_hopping_protons(frames, all_bonds, contents)
    _find_charges(frames, contents, species)
    return species


def _entered(species: list[Species], members: list[int], graph: Graph) -> tuple[int, list[int]]:
    """Return the kind of a molecule, which may be a new one, and its atoms in that kind's order."""
    for k, kind in enumerate(species):
        if order := correspondence(kind.graph, graph):
            return k, [members[n] for n in order]
    species.append(Species(graph))
    return len(species) - 1, members


def _name_other_bonds(
    frames: Sequence[Atoms], contents: Sequence[tuple[int, ...]], species: Sequence[Species]
) -> None:
    """Refuse a few frames whose atoms make other molecules than most do, and warn of many."""
    alike: dict[bytes, dict[tuple[int, ...], list[int]]] = {}
    for index, (atoms, content) in enumerate(zip(frames, contents, strict=True)):
        alike.setdefault(np.sort(atoms.numbers).tobytes(), {}).setdefault(content, []).append(index)
    for patterns in alike.values():
        usual, *others = sorted(patterns, key=lambda content: -len(patterns[content]))
        if not others:
            continue
        total = sum(map(len, patterns.values()))
        rare = [content for content in others if len(patterns[content]) < max(_RARE * total, 2)]
        rare = rare if total > 2 else []
        indices = sorted(index for content in rare or others for index in patterns[content])
        shown = next(content for content in others if indices[0] in patterns[content])
        extra, lacking = (
            " + ".join(species[k].graph.formula for k in (Counter(a) - Counter(b)).elements())
            for a, b in ((shown, usual), (usual, shown))
        )
        what = f"an isomer of {extra}" if extra == lacking else f"{extra} in place of {lacking}"
        text = (
            f"{_listed([place_of(frames[k], k) for k in indices])}: the bonds differ from those of "
            f"{counted(len(patterns[usual]), 'other frame')}, and give {what}"
        )
        if rare:
            raise InputError(
                f"{text}. The bonds of a force field neither break nor form, so leave out "
                f"{'this frame' if len(indices) == 1 else 'these frames'}, or fit many-body; if "
                "all these molecules are meant, name them with --topology"
            )
        message = f"{text}. They are fitted as molecules of their own, which cannot interconvert"
        warnings.warn(message, DataWarning, stacklevel=4)


def _name_hopping_protons(
    frames: Sequence[Atoms], all_bonds: Sequence[Ints], contents: Sequence[tuple[int, ...]]
) -> None:
    """Warn of frames in which a proton has moved on, and yet left the same molecules."""
    alike: dict[tuple, dict[bytes, list[int]]] = {}
    for index, (atoms, bonds) in enumerate(zip(frames, all_bonds, strict=True)):
        has_hydrogen_b = (atoms.numbers[bonds] == 1).any(axis=1)
        skeleton = atoms.numbers.tobytes(), bonds[~has_hydrogen_b].tobytes(), contents[index]
        hydrogens_n = np.bincount(bonds[has_hydrogen_b].ravel(), minlength=len(atoms))
        alike.setdefault(skeleton, {}).setdefault(hydrogens_n.tobytes(), []).append(index)
    for patterns in alike.values():
        usual, *others = sorted(patterns.values(), key=len, reverse=True)
        # Frames whose atoms were shuffled may differ in the same way, but not most of them alike.
        if others and len(usual) + sum(map(len, others)) > len(frames) / 4 and len(alike) < 5:
            places = [place_of(frames[k], k) for k in sorted(k for other in others for k in other)]
            message = (
                f"{_listed(places)}: a proton is on another atom than in "
                f"{counted(len(usual), 'other frame')}. Each frame is fitted with its own bonds, "
                "but a force field cannot describe the hop between them"
            )
            warnings.warn(message, DataWarning, stacklevel=4)


def _stated_charge(atoms: Atoms) -> float | None:
    total = atoms.info.get("charge", atoms.info.get("total_charge"))
    if total is None and atoms.get_initial_charges().any():
        total = atoms.get_initial_charges().sum()
    is_number = isinstance(total, int | float | np.number) and np.isfinite(total)
    return float(total) if is_number else None


def _find_charges(
    frames: Sequence[Atoms], contents: Sequence[tuple[int, ...]], species: Sequence[Species]
) -> None:
    """Give monatomic ions their usual charge, and one other kind what a frame's charge leaves."""
    for kind in species:
        number, *others = kind.graph.numbers
        if not others and (number in CATIONS or number in (*_HALOGENS, *NOBLE)):
            kind.charge = CATIONS.get(number, -(number in _HALOGENS))
    for atoms, content in zip(frames, contents, strict=True):
        total = _stated_charge(atoms)
        unknown = [k for k in content if species[k].charge is None]
        if total is None or len(set(unknown)) > 1:
            # A molecule with an even number of electrons is likely neutral.
            unknown = [k for k in unknown if sum(species[k].graph.numbers) % 2]
        if len(set(unknown)) == 1:
            left = ((total or 0) - sum(species[k].charge or 0 for k in content)) / len(unknown)
            # A frame that states no charge is taken to be neutral if that pairs all electrons.
            if abs(left - round(left)) < 0.01 and (total is not None or round(left) % 2):
                species[unknown[0]].charge = round(left)
    for kind in (kind for kind in species if kind.charge is None):
        kind.charge = 0
        if sum(kind.graph.numbers) % 2:
            message = (
                f"{kind.graph.formula} is taken to be neutral, which leaves it an odd number of "
                "electrons. If it is an ion, give its SMILES with --topology, or the key charge in "
                "its frames"
            )
            warnings.warn(message, DataWarning, stacklevel=4)


def with_geometries(species: Sequence[Species], frames: Sequence[Atoms]) -> None:
    """Give molecules whose bonds are known their geometries in the frames, where they occur."""
    by_bonds = [
        [f"T{abs(colour)}" for colour in refined(k.graph, k.graph.numbers, 20)] for k in species
    ]
    terms = Terms(templates_of(species, by_bonds))
    seen: dict[str, list[Floats]] = {template.name: [] for template in terms.templates}
    refused: dict[str, InputError] = {}
    for index, atoms in enumerate(frames):
        try:
            topology = Topology.of(terms, atoms)
            counts = map(len, topology.connectivity.members.values())
            net = sum(n * (kind.charge or 0) for n, kind in zip(counts, species, strict=True))
            if (total := _stated_charge(atoms)) is not None and abs(total - net) > 0.01:
                raise InputError(f"its charge is {total:g}, but these molecules add up to {net}")
        except InputError as error:
            refused[place_of(atoms, index)] = error
            continue
        for name, rows in topology.connectivity.members.items():
            seen[name] += list(topology.positions[rows])
    if refused:
        cause = next(iter(refused.values()))
        raise InputError(f"{_listed(list(refused))}: not as in the given topology: {cause}")
    for kind, geometries in zip(species, seen.values(), strict=True):
        kind.geometries = geometries or kind.geometries


def ring_sizes(connectivity: Connectivity) -> list[int]:
    """Return for each atom the size of the smallest ring that it is in, or 0 for no small one."""
    partners, sizes = connectivity.partners, []
    for start in range(len(partners)):
        paths, size = list[tuple[int, ...]]((start, n) for n in partners[start]), 0
        while paths and not size and len(paths[0]) < _LARGEST_RING:
            paths = [(*path, n) for path in paths for n in partners[path[-1]] if n not in path]
            size = next((len(path) for path in paths if start in partners[path[-1]]), 0)
        sizes.append(size)
    return sizes


def assigned_types(species: Sequence[Species], depth: int) -> list[list[str]]:
    """Return the types that the atoms state, or else names such as C1, C2 and O1.

    Two atoms share a type if they agree in element, number of bonds and ring size, and so do their
    neighbours up to ``depth`` bonds away. Ions share none with other molecules.
    """
    names: dict[int, str] = {}
    counts: Counter[int] = Counter()
    typed = []
    for k, kind in enumerate(species):
        graph, connectivity = kind.graph, kind.connectivity
        if graph.types is not None:
            typed.append(list(graph.types))
            continue
        own = zip(graph.numbers, connectivity.partners, ring_sizes(connectivity), strict=True)
        ion = (k + 1) * bool(kind.charge)
        labels = [(z, len(partners), ring, ion) for z, partners, ring in own]
        colours = refined(graph, labels, depth)
        # The numbers follow the bonds, and so do not depend on the order of the atoms.
        ranks = [(-ring, -bonds) for _, bonds, ring, _ in labels]
        for _, colour, z in sorted(zip(ranks, colours, graph.numbers, strict=True)):
            if colour not in names:
                counts[z] += 1
                names[colour] = f"{chemical_symbols[z]}{counts[z]}"
        typed.append([names[colour] for colour in colours])
    return typed


def templates_of(species: Sequence[Species], types: Iterable[Sequence[str]]) -> list[Template]:
    """Return a template for each, named by its formula, and numbered if it has isomers."""
    formulas, templates = [kind.graph.formula for kind in species], []
    for k, (kind, own) in enumerate(zip(species, types, strict=True)):
        name = formulas[k][:30]
        if formulas.count(formulas[k]) > 1:
            name += f"_{formulas[: k + 1].count(formulas[k])}"
        x_n3 = kind.typical_geometry()
        elements = tuple(chemical_symbols[z] for z in kind.graph.numbers)
        bonds = tuple((i, j) for i, j in kind.graph.bonds)
        templates.append(Template(name, elements, tuple(own), bonds, x_n3.round(4).tolist()))
    return templates
