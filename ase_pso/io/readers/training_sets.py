"""Readers of text training sets of machine-learned potentials: n2p2, RuNNer and VASP's ML_AB."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.units import Bohr

from ase_pso.errors import InputError, located
from ase_pso.io.readers.fitting_tools import Lines, number_rows
from ase_pso.io.readers.parsed import IN_EV_AND_ANGSTROM, Parsed, ReadOptions
from ase_pso.io.readers.species import element_of
from ase_pso.io.text import count_of, numbers, worded_lines
from ase_pso.structure.neighbor_list import lengths, pairs_within, periodic_cell

_BOTH_UNITS = "give both --energy-unit and --length-unit"
_SQUEEZED = 0.7  # times the sum of the covalent radii; a set in Å that is read as bohr has 0.53


def read_n2p2(text: str, options: ReadOptions) -> Iterator[Parsed]:
    """Read input.data. It states no units; most are in Hartree and bohr, and many in eV and Å."""
    given = [options.energy_unit, options.length_unit]
    if any(given) and not all(given):
        raise InputError(f"n2p2's and RuNNer's files state no units; {_BOTH_UNITS}")
    units = {} if all(given) else {"energy": "Hartree", "length": "bohr"}
    remarks = (f"the file states no units, so Hartree and bohr are assumed; {_BOTH_UNITS}",)
    lines, frames = worded_lines(text, "#"), []
    for index, (line, words) in enumerate(lines):
        place = f"frame {index} (line {line})"
        with located(place):
            if words[0].lower() != "begin":
                raise InputError(f"expected begin, found {words[0][:40]!r}")
            atoms, results = _n2p2_frame(lines, _force_column(words[1:]))
        frames.append(Parsed(place, atoms, results, "n2p2 data", units, remarks if units else ()))
    sample = frames[:: 1 + len(frames) // 10]
    if units and np.median([_shortest_bond(frame.atoms) for frame in sample]) < _SQUEEZED:
        raise InputError(
            f"the file states no units, and its bonds are too short for bohr; {_BOTH_UNITS}"
        )
    yield from frames


def _force_column(layout: list[str]) -> int | None:
    """Return the first column of the forces. RuNNer 2 lists its columns after begin."""
    if not any("(" in name for name in layout):
        return 6
    column = 0
    for name in layout:
        if name.lower().startswith("force"):
            return column
        width = re.search(r"\((\d)\)", name)
        column += int(width[1]) if width else 1
    return None


def _n2p2_frame(lines: Lines, force_column: int | None) -> tuple[Atoms, dict[str, Any]]:
    symbols, positions, forces, cell = [], [], [], []
    results: dict[str, Any] = {}
    for line, (tag, *words) in lines:
        tag = tag.lower()
        with located(f"line {line}"):
            if tag == "end":
                break
            if tag == "lattice":
                cell.append(numbers(words, 3))
            elif tag == "atom":
                positions.append(numbers(words[:3], 3))
                symbols.append(element_of("".join(words[3:4])))
                if force_column is not None:
                    forces.append(numbers(words[force_column : force_column + 3], 3))
            elif tag == "energy":
                (results["energy"],) = numbers(words, 1)
            elif tag == "begin":
                raise InputError("expected end, found begin")
    else:
        raise InputError("the file is cut off before this frame's end")
    if len(cell) not in (0, 3):
        raise InputError(f"has {len(cell)} lattice vectors, and not three")
    results |= {"forces": np.array(forces)} if forces else {}
    return Atoms(
        symbols, np.reshape(positions, (-1, 3)), cell=cell or None, pbc=bool(cell)
    ), results


def _shortest_bond(atoms: Atoms) -> float:
    """Return the shortest distance of a frame in bohr, in sums of covalent radii."""
    positions, cell = atoms.positions * Bohr, periodic_cell(atoms) * Bohr
    pairs, radius_n = pairs_within(positions, cell, 3.0), covalent_radii[atoms.numbers]
    ratio_p = lengths(pairs.vectors(positions, cell)) / (radius_n[pairs.i_p] + radius_n[pairs.j_p])
    return float(ratio_p.min(initial=1.0))


def read_ml_ab(text: str, options: ReadOptions) -> Iterator[Parsed]:
    """Read the ab initio steps that VASP trained a force field on, from ML_AB or ML_ABN."""
    units = IN_EV_AND_ANGSTROM | {"stress": "kbar", "stress_sign": "compression"}
    units |= {"stress_order": "xx,yy,zz,xy,yz,xz"}
    header, *configurations = re.split(r"(?i)Configuration num\..*", text)
    with located("the header"):
        stated = count_of(
            next(_section(header, "The number of configurations"))[1][0], "a number", 0
        )
    for index, configuration in enumerate(configurations):
        with located(f"frame {index}"):
            atoms, results = _ml_ab_frame(configuration)
        yield Parsed(f"frame {index}", atoms, results, "VASP's ML_AB", units)
    if len(configurations) < stated:
        raise InputError(f"the file is cut off after {len(configurations)} of {stated} frames")


def _section(text: str, title: str) -> Lines:
    """Return the lines between a title and the next rule of stars or equals signs."""
    match = re.search(rf"(?i){re.escape(title)}.*\s+-{{5,}}([^=*]*)", text)
    if match is None or not match[1].strip():
        raise InputError(f"{title!r} is missing")
    return worded_lines(re.sub("-{5,}", "", match[1]))


def _ml_ab_frame(text: str) -> tuple[Atoms, dict[str, Any]]:
    def table(title: str, count: int, width: int = 3) -> Any:
        lines = _section(text, title)
        with located(title):
            return number_rows(lines, count, width)

    kinds = [words for _, words in _section(text, "Atom types and atom numbers")]
    counts = [count_of(words[-1], "a number of atoms") for words in kinds]
    positions = table("Atomic positions (ang.)", sum(counts))
    symbols = np.repeat([element_of(words[0]) for words in kinds], counts)
    atoms = Atoms(symbols, positions, cell=table("Primitive lattice vectors (ang.)", 3), pbc=True)
    return atoms, {
        "energy": table("Total energy (eV)", 1, 1)[0, 0],
        "forces": table("Forces (eV ang.^-1)", len(atoms)),
        "stress": np.append(table("XX YY ZZ", 1), table("XY YZ ZX", 1)),
    }
