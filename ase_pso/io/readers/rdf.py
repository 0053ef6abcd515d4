"""The reader of tables of radial distribution functions."""

import re

import numpy as np
from ase.data import atomic_numbers

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, located
from ase_pso.io.files import PathLike, read_text
from ase_pso.io.readers.tables import Table, column_unit, read_table
from ase_pso.io.text import numbers
from ase_pso.units import LENGTH_UNITS

_ERROR = re.compile(r"(?i)err|sigma|std|uncert|^dg|^±|^\+-")


def pair_name(title: str) -> str:
    """Return "F-H" for a title such as H-F, HF, g_FH or g(F–H); otherwise the title itself."""
    if re.fullmatch("[a-z]{1,2}-[a-z]{1,2}", title):
        title = title.title()
    bare = re.sub(r"^(?:[gG](?![ade])|rdf|RDF)|\(r\)|[\s_\-–−(),]", "", title)
    symbols = re.findall("[A-Z][a-z]?", bare)
    if len(symbols) == 2 and "".join(symbols) == bare and all(map(atomic_numbers.get, symbols)):
        return "-".join(sorted(symbols))
    return title


def read_rdf(path: PathLike) -> dict[str, Floats]:
    """Return the distances in Å under "r", and each g(r) under its pair, or under "g" if alone.

    A column of errors is passed over.
    """
    text = read_text(path)
    with located(path):
        table, rows = read_table(text), []
        for line, row in table.rows:
            with located(f"line {line}"):
                rows.append(numbers(row, table.width))
                if not np.isfinite(rows[-1]).all():
                    raise InputError("a number is NaN or infinite")
        columns, titles = np.transpose(rows), _titles(table)
        unit = column_unit(table, titles.index("r"), "length", None, "in the header") or "Å"
        by_title = {title: column for title, column in zip(titles, columns, strict=True) if title}
        return by_title | {"r": by_title["r"] * LENGTH_UNITS[unit]}


def _titles(table: Table) -> list[str]:
    if table.width < 2 or not (table.header or table.width == 2):
        raise InputError("it needs two columns, r and g; or a header such as: r F-F F-H H-H")
    header = table.header or ["r", "g"]
    is_r = [bool(re.match(r"(?i)(r|dist\w*|radius)([\s(\[/_]|$)", title)) for title in header]
    at = is_r.index(True) if any(is_r) else 0
    titles = ["" if _ERROR.search(title) else pair_name(title) for title in header]
    titles[at] = "r"
    curves = [title for title in titles if title not in ("", "r")]
    if len(curves) == 1 and not re.fullmatch("[A-Z][a-z]?-[A-Z][a-z]?", curves[0]):
        titles[titles.index(curves[0])] = "g"
    for title in curves:
        if curves.count(title) > 1:
            raise InputError(f"two columns hold {title}")
    return titles
