"""The files of LAMMPS's ``pair_style table``."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers

from ase_pso.arrays import Floats
from ase_pso.errors import DataWarning, InputError, located
from ase_pso.io.lammps.labels import Species, chosen_labels, near
from ase_pso.io.text import count_of, number, numbers, worded_lines
from ase_pso.potential.formulas.tables import Table
from ase_pso.potential.model import Model
from ase_pso.potential.terms import Cutoff, Pair

_MOST_POINTS = 100_000


class Section(NamedTuple):
    """One section of a pair table, which lists energies at increasing distances."""

    r: Floats
    energy: Floats


def sections_of(text: str) -> dict[str, Section]:
    lines, sections = worded_lines(text, "#"), dict[str, Section]()
    for line, (name, *_) in lines:
        line, settings = next(lines, (line, []))
        with located(f"line {line}"):
            if settings[:1] != ["N"] or len(settings) < 2 or "BITMAP" in settings:
                raise InputError(f"expected N and the size of {name[:40]!r}, and no BITMAP")
            size = count_of(settings[1], "a number of points", 5)
            spacing = next((word for word in settings if word in ("R", "RSQ")), None)
            ends = numbers(settings[settings.index(spacing) + 1 :][:2], 2) if spacing else None
        rows: list[list[float]] = []
        while len(rows) < size:
            line, words = next(lines, (0, []))
            if len(words) < 4:
                raise InputError(f"{name[:40]!r} is cut off after {len(rows)} of {size} rows")
            with located(f"line {line}"):
                rows.append([number(words[1]), number(words[2])])
        r, energy = np.transpose(rows)
        if ends:  # LAMMPS then computes the distances itself
            power = 2 if spacing == "RSQ" else 1
            r = np.linspace(ends[0] ** power, ends[1] ** power, size) ** (1 / power)
        first = int(not np.isfinite(energy[0]))  # the energy may diverge at r = 0
        if not (np.diff(r) > 0).all() or not np.isfinite(energy[first:] + r[first:]).all():
            raise InputError(f"{name[:40]!r} needs increasing distances, and finite energies")
        sections.setdefault(name, Section(r[first:], energy[first:]))  # as LAMMPS takes the first
    return sections


def read_pair_tables(text: str, species: Species) -> Model:
    """Read a file whose sections are named by their elements, such as Cu-Ag or WHe."""
    named = []
    for name, section in sections_of(text).items():
        pair = re.fullmatch(r"([A-Z][a-z]?)[-_]?([A-Z][a-z]?)(?:_\d+)?", name)
        if pair is None or not all(map(atomic_numbers.get, pair.groups())):
            raise InputError(f"the table {name[:40]!r} must be named by its elements, as in Cu-Ag")
        named.append(((pair[1], pair[2]), section, float(section.r[-1])))
    symbols = chosen_labels((symbol for pair, _, _ in named for symbol in pair), species)
    named = [entry for entry in named if set(entry[0]) <= symbols.keys()]
    # Our own export overlays the tables of one pair, and writes none for a pair without a term.
    if "from ase-pso" not in text.partition("\n")[0]:
        _check_one_table_a_pair(Counter(tuple(sorted(entry[0])) for entry in named), symbols)
    return tabulated_pairs(named)


def _check_one_table_a_pair(counts: Counter[tuple[str, ...]], symbols: Iterable[str]) -> None:
    for pair in combinations_with_replacement(sorted(symbols), 2):
        if counts[pair] > 1:
            raise InputError(
                f"{counts[pair]} tables are named for {'–'.join(pair)}; keep the one that is meant"
            )
        if not counts[pair]:
            message = f"no table is named for {'–'.join(pair)}, so that pair has no energy"
            warnings.warn(message, DataWarning, stacklevel=2)


def tabulated_pairs(entries: Iterable[tuple[tuple[str, str], Section, float]]) -> Model:
    """Return a term for each pair, section and cutoff. A fit can scale each by its A."""
    terms, scales = [], list[str]()
    for pair, (r, energy), cutoff in entries:
        if not np.allclose(np.diff(r), (r[-1] - r[0]) / (len(r) - 1), rtol=1e-6):
            from scipy.interpolate import CubicSpline

            even = np.linspace(r[0], r[-1], min(10 * len(r), _MOST_POINTS))
            r, energy = even, CubicSpline(r, energy)(even)
        stem = "_".join(["A", *sorted(pair)])
        again = sum(scale.startswith(f"{stem}_") or scale == stem for scale in scales)
        scales.append(f"{stem}_{again + 1}" if again else stem)
        table = Table((r[-1] - r[0]) / (len(r) - 1), tuple(energy))
        formula = f"{scales[-1]}*table(r - {float(r[0])!r})"
        terms.append(Pair(pair, formula, Cutoff(cutoff, "truncate"), table))
    return Model(terms, [near(scale, 1.0) for scale in scales], name="table")
