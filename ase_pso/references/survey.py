"""Summary statistics of a data set, and the search for outliers and duplicates in it."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from ase.data import chemical_symbols
from ase.units import Debye

from ase_pso.errors import located
from ase_pso.io.text import counted
from ase_pso.references.divided import in_full
from ase_pso.references.frames import Reference, dipole_of
from ase_pso.references.selection import excess_energies
from ase_pso.structure.neighbor_list import lengths, pairs_within, periodic_cell
from ase_pso.units import GPA


def summary(references: Sequence[Reference]) -> str:
    """Return a few lines on the files, frames, species, keys, units and ranges."""
    origins = Counter(getattr(r.atoms.calc, "origin", None) for r in references)
    kinds: dict[tuple[str, ...], list[str]] = {}
    for origin in filter(None, origins):
        kinds.setdefault(origin[1:], []).append(origin.path)
    sizes = [len(reference.atoms) for reference in references]
    numbers = np.unique(np.concatenate([reference.atoms.numbers for reference in references]))
    span = counted(max(sizes), "atom")
    if min(sizes) < max(sizes):
        span = f"{min(sizes)} to {span}"
    periodic = sum(reference.atoms.pbc.any() for reference in references)
    species = ", ".join(chemical_symbols[number] for number in numbers)
    lines = [f"Read {counted(len(references), 'frame')} of {span} ({species}), {periodic} periodic"]
    for (source, energy, length), paths in kinds.items():
        files = f"{paths[0]} and {len(paths) - 1} more" if len(paths) > 1 else paths[0]
        lines.append(f"  {files}: {source}, in {energy} and {length}")
    units, ranges = {"energy": "eV/atom", "forces": "eV/Å", "stress": "GPa"}, defaultdict(list)
    for atoms, results, _, _ in in_full(references):
        for name, values in results.items():
            size = {"energy": len(atoms), "forces": 1, "stress": GPA}[name]
            ranges[name].append((values.min() / size, values.max() / size))
    for name, unit in units.items():
        if ends := ranges[name]:
            frames = counted(len(ends), "frame")
            lines.append(f"  {name} in {frames}: {np.min(ends):.5g} to {np.max(ends):.5g} {unit}")
    dipoles = [dipole_of(reference.atoms) for reference in references]
    if sizes_f := [np.linalg.norm(dipole) for dipole in dipoles if dipole is not None]:
        frames, most = counted(len(sizes_f), "frame"), max(sizes_f)
        lines.append(f"  dipole in {frames}: up to {most:.4g} e·Å, which is {most / Debye:.4g} D")
    return "\n".join(lines)


def shortest_distances(references: Sequence[Reference]) -> dict[str, tuple[float, str]]:
    """Return, by pair of elements that comes within 6 Å, the least distance and its frame."""
    shortest: dict[str, tuple[float, str]] = {}
    for atoms, _, _, place in references:
        present = sorted(atoms.symbols.species())
        known = [
            shortest.get(f"{a}–{b}", (6.0, ""))[0] for a, b in product(present, present) if a <= b
        ]
        with located(place):
            cell = periodic_cell(atoms)
            pairs = pairs_within(atoms.positions, cell, max(*known, 2.0))
        r_p = lengths(pairs.vectors(atoms.positions, cell))
        code_p = np.sort([atoms.numbers[pairs.i_p], atoms.numbers[pairs.j_p]], axis=0).T @ [1000, 1]
        for code in np.unique(code_p):
            pair = "–".join(sorted(chemical_symbols[z] for z in divmod(code, 1000)))
            if (least := float(r_p[code_p == code].min())) < shortest.get(pair, (6.0, ""))[0]:
                shortest[pair] = least, place
    return dict(sorted(shortest.items()))


def duplicates(references: Sequence[Reference]) -> Iterator[str]:
    """Find structures that repeat, to 10⁻⁴ Å and in the same order."""
    first: dict[int, Reference] = {}
    for reference in references:
        atoms = reference.atoms
        arrays = (atoms.numbers, atoms.positions - atoms.positions[0], atoms.cell.array)
        twin = first.setdefault(hash(tuple((a.round(4) + 0).tobytes() for a in arrays)), reference)
        if twin is not reference:
            gap = np.ptp([frame.results.get("energy", [np.nan]) for frame in (twin, reference)])
            other = f", with an energy {gap:.3g} eV away" if gap > 1e-4 * len(atoms) else ""
            yield f"{reference.place} repeats {twin.place}{other}"


def outliers(references: Sequence[Reference]) -> Iterator[str]:
    """Find energies and forces that lie ten times as far out as those of nine frames in ten."""
    with_energy = [r for r in references if "energy" in r.results and len(r.atoms) > 1]
    with_forces = [r for r in references if "forces" in r.results]
    if len(with_energy) >= 10:
        gap_f = (excess := excess_energies(with_energy)) - np.median(excess)
        for k in _far(abs(gap_f)):
            yield f"{with_energy[k].place}: its energy lies {gap_f[k]:+.3g} eV/atom from the median"
    if len(with_forces) >= 10:
        force_f = np.array([abs(r.results["forces"]).max() for r in with_forces])
        for k in _far(force_f):
            yield f"{with_forces[k].place}: it has a force of {force_f[k]:.3g} eV/Å"


def _far(sizes: np.ndarray) -> np.ndarray:
    order = np.argsort(-sizes)
    return order[sizes[order] > 10 * np.quantile(sizes, 0.9, method="lower") + 1e-6]
