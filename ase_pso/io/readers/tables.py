"""Readers of plain tables: a dimer scan, or geometries and energies.

The latter are in the layout of Bhandari et al. (2018).
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ase import Atoms

from ase_pso.errors import InputError, located, unknown
from ase_pso.io.readers.parsed import Parsed, ReadOptions
from ase_pso.io.text import cells, counted, is_number, number, numbers
from ase_pso.units import ENERGY_UNITS, LENGTH_UNITS, known_unit

_NAMES = {
    "distance": ("r", "d", "dist", "distance", "separation", "bond", "length"),
    "energy": ("e", "v", "u", "energy", "potential"),
}


# Those spellings that cannot be another word in a title.
_IN_PROSE = re.compile(
    r"(?i)(?<![a-z])(kcal|kj|hartrees?|rydbergs?|m?ev|cm\^?[-−]1|a\.u\.|bohrs?|angstroms?|nm"
    r"|(?-i:m?Ha|m?Eh|Ry|(?<=in )pm|(?<=E in )K|(?<=nergy in )K|(?<=nergies in )K))(?![a-z])"
)
# A title may end in a unit that we lack, or in a multiple of one that we have.
_OTHER_UNIT = re.compile(r"(?:[/_(\[] ?(?:[az]?J|cal)|\b(?:10\^|10\*\*|1e)[-−+]?\d[^)\]]*)[)\]]?$")


class Table(NamedTuple):
    """A table from a text file: its column titles, its rows and the text above them."""

    header: list[str]  # the last line of words above the numbers that has as many cells as they
    rows: list[tuple[int, list[str]]]  # with their line numbers
    prose: str  # all that stands above them

    @property
    def width(self) -> int:
        return len(self.rows[0][1])


def _is_data(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    all_begin_so = len(filled) > 1 and all(re.match(r"[-+−]?\.?\d", cell) for cell in filled)
    return all_begin_so or 2 * sum(map(is_number, filled)) >= len(filled)


def _filled(row: list[str]) -> int:
    """Return the number of cells up to the last one that is not empty."""
    return max(k for k, cell in enumerate(row, start=1) if cell)


def read_table(text: str) -> Table:
    """Read a table, skipping titles, comments, and empty rows and columns."""
    above: list[list[str]] = []
    rows: list[tuple[int, list[str]]] = []
    for index, line in enumerate(text.split("\n"), start=1):
        if failed := re.search(r"#(N/A|[A-Z/0]+[!?])", line):
            raise InputError(f"line {index}: a spreadsheet left {failed[0]} in place of a number")
        is_comment = line.lstrip().startswith(("#", "```"))
        row = cells(line.lstrip("# ") if is_comment else line.partition("#")[0], padded=True)
        if any(row) and not is_comment and (rows or _is_data(row)):
            rows.append((index, row))
        elif any(row) and not rows:
            above.append(row)
    if not rows:
        raise InputError("the file holds no rows of numbers")
    prose = " ".join(cell for row in above for cell in row if cell)
    # A column may be empty in some rows or in all, with or without a title and a last separator.
    width = min(max(_filled(row) for _, row in rows), len(rows[0][1]))
    titles = [
        row
        for row in above
        if len(row) >= width
        and (_filled(row) <= len(rows[0][1]) or all(_named(row[:width], what) for what in _NAMES))
    ]
    titles = [row for row in titles if _filled(row) >= _filled(rows[0][1])] or titles
    rows = [(line, row[: max(width, _filled(row))]) for line, row in rows]
    *earlier, header = [row[:width] for row in titles] or [[]]
    units = [cell.strip("()[]-") for cell in header]  # a dash stands for no unit
    if earlier and all(known_unit(cell, ENERGY_UNITS | LENGTH_UNITS) for cell in units if cell):
        header = [f"{n} ({u})" if u else n for n, u in zip(earlier[-1], units, strict=True)]
    if any(len(row) != width for _, row in rows):  # which a later message will name
        return Table(header, rows, prose)
    used = [k for k in range(width) if any(row[k] for _, row in rows)]
    rows = [(line, [row[k] for k in used]) for line, row in rows]
    return Table(header and [header[k] for k in used], rows, prose)


def column_unit(
    table: Table, column: int, what: str, given: str | None, how: str = ""
) -> str | None:
    """Return the unit in a title such as "E (kcal/mol)" or "r/bohr", or else in the lines above."""
    known = ENERGY_UNITS if what == "energy" else LENGTH_UNITS
    title = table.header[column] if table.header else ""
    bracketed = re.findall(r"[(\[]\s*([^)\]]+?)\s*[)\]]", title)
    endings = [title[match.end() :] for match in re.finditer(r"[/_ ]", title)]
    for text in () if _OTHER_UNIT.search(title) else (*bracketed, *endings):
        if unit := known_unit(text, known):
            return unit
    if given is not None:
        return None
    words = _IN_PROSE.findall(re.sub("(?i)atomic units", "a.u.", table.prose))
    units = {unit for word in words if (unit := known_unit(word, known))}
    strange = [text for text in bracketed if text.lower() not in _NAMES["distance"]]
    if other := _OTHER_UNIT.search(title):
        units, strange = set(), [other[0].strip("/_()[] ")]
    if len(units) > 1 or (strange and not units):
        choices = " or ".join(sorted(units)) or repr(strange[0])
        how = how or f"with --{what}-unit"
        raise InputError(f"is the {what} in {choices}? Say which unit it has {how}")
    return units.pop() if units else None


def _named(titles: list[str], what: str) -> list[int]:
    """Return the columns whose titles say that they are a distance, or an energy."""
    words = (re.findall("[a-z]+", re.split(r"[(\[/]", title.lower())[0]) for title in titles)
    return [k for k, title_words in enumerate(words) if set(title_words) & set(_NAMES[what])]


def _column(table: Table, what: str, chosen: str | None, usual: int) -> int:
    titles = [title.lower() for title in table.header]
    if chosen is not None:
        for k, title in enumerate(titles):
            if chosen.lower() in (title, re.split(r"\s*[(\[]", title)[0]):
                return k
        raise unknown("column", chosen, table.header)
    named = _named(table.header, what)
    if len(named) == 1 or table.width == 2:
        return named[0] if len(named) == 1 else usual
    hint = "choose with --energy-key" if what == "energy" and titles else f"head it {what!r}"
    raise InputError(f"any of {table.width} columns could be the {what}; {hint}")


def read_dimers(table: Table, options: ReadOptions) -> Iterator[Parsed]:
    species = list(options.species or ())
    if len(species) not in (1, 2):
        raise InputError("a table of distances and energies needs its two elements: --species A,B")
    e = _column(table, "energy", options.energy_key, 1)
    r = _column(table, "distance", None, 1 - e)
    e = 1 - r if e == r and table.width == 2 else e
    units = {
        "energy": column_unit(table, e, "energy", options.energy_unit),
        "length": column_unit(table, r, "length", options.length_unit),
    }
    for line, row in table.rows:
        with located(f"line {line}"):
            if len(row) != table.width:
                raise InputError(
                    f"has {counted(len(row), 'cell')}, where the first row has {table.width}"
                )
            distance, energy = number(row[r]), number(row[e])
            if not distance > 0:
                raise InputError(
                    f"the distance {distance:g} is not positive; is it the first column?"
                )
        atoms = Atoms([species[0], species[-1]], [(0, 0, 0), (0, 0, distance)])
        results = {options.energy_key or "energy": energy}
        yield Parsed(f"line {line}", atoms, results, "a dimer scan", units)


def as_energies(table: Table) -> Table | None:
    """Return a table of one column, also if its decimal commas made it look like two."""
    if table.width == 1:
        return table
    if all(
        len(row) == 2 and re.fullmatch(r"[-+−]?\d+,\d+", ",".join(row)) for _, row in table.rows
    ):
        return Table([], [(line, [".".join(row)]) for line, row in table.rows], table.prose)
    return None


def read_geometries(
    geometries: Table, energies: Table, other: str, options: ReadOptions
) -> Iterator[Parsed]:
    """Read frames from a table of geometries and a table of energies.

    The first has one row of x, y and z for each atom, and the ``other`` file has one energy for
    each frame.
    """
    species = list(options.species or ())
    if len(geometries.rows) != len(species) * len(energies.rows):
        raise InputError(
            f"has {len(geometries.rows) / len(energies.rows):g} rows for each energy in {other}; "
            "name the element of each row, as in --species O,H,H,I"
        )
    # The published tables are in kcal/mol and do not say so.
    unit = (
        column_unit(energies, 0, "energy", options.energy_unit) or options.energy_unit or "kcal/mol"
    )
    units = {"energy": unit, "length": column_unit(geometries, 0, "length", options.length_unit)}
    for k, (line, row) in enumerate(energies.rows):
        with located(f"{other}: line {line}"):
            (energy,) = numbers(row, 1)
        rows, positions = geometries.rows[k * len(species) : (k + 1) * len(species)], []
        for line_number, words in rows:
            with located(f"line {line_number}"):
                positions.append(numbers(words, 3))
        atoms, source = Atoms(species, np.array(positions)), "tables of geometries and energies"
        yield Parsed(f"frame {k} (line {rows[0][0]})", atoms, {"energy": energy}, source, units)
