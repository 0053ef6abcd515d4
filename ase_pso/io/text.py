"""Parsing and formatting of numbers and table rows, as programs and people write them."""

import csv
import html
import re
from collections.abc import Iterator, Sequence

from ase_pso.errors import InputError

_NUMBER = re.compile(
    r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][-+]?[0-9]+)?|[-+]?(nan|infinity|inf)", re.I
)
_DECIMAL_COMMA = re.compile(r"[-+−]?[0-9]*,[0-9]+([eEdD][-+]?[0-9]+)?|[-+−]?[0-9]+")
_FORTRAN = re.compile(
    r"((?<![^\s=\"'])[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))[Dd](?=[-+]?[0-9]+(?![^\s\"']))"
)


def plain_numbers(text: str) -> str:
    """Spell the numbers as Python does."""
    return _FORTRAN.sub(r"\1e", text.replace("−", "-")) if re.search("[Dd−]", text) else text


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word.replace("−", "-")))


def number(word: str) -> float:
    """Read a number, also with Fortran's D or a typographic minus."""
    if not is_number(word):
        raise InputError(f"{word[:40]!r} is not a number")
    return float(word.replace("−", "-").lower().replace("d", "e"))


def counted(count: int, singular: str, plural: str | None = None) -> str:
    """Return "1 frame" or "2 frames"."""
    return f"{count} {singular if count == 1 else plural or singular + 's'}"


def numbers(words: list[str], count: int) -> list[float]:
    if len(words) != count:
        raise InputError(f"expected {counted(count, 'number')}, found {len(words)}")
    return [number(word) for word in words]


def two_digits(value: float) -> str:
    """Round an error bar to two digits, but write 120 rather than 1.2e+02."""
    return f"{float(f'{value:.2g}'):g}"


def count_of(word: str, what: str, least: int = 1) -> int:
    if not re.fullmatch("[0-9]{1,12}", word) or int(word) < least:
        raise InputError(f"expected {what}, found {word[:40]!r}")
    return int(word)


def cells(line: str, padded: bool = False) -> list[str]:
    """Split a row of a table at its semicolons, tabs, commas or spaces, whichever it uses.

    A comma is a decimal one if something else separates the cells. Empty cells at the end of the
    row are dropped, unless it is to stay ``padded``.
    """
    line = line.strip(" \xa0")
    spaced = line.split()
    if ";" in line or "\t" in line.strip():
        fields = line.split(";") if ";" in line else line.split("\t")
    elif '"' in line and "," in line:
        fields = next(csv.reader([line[: csv.field_size_limit()]], skipinitialspace=True))
    elif "," in line and not (len(spaced) > 1 and all(map(_DECIMAL_COMMA.fullmatch, spaced))):
        fields = line.split(",")
    else:
        fields = re.sub(r"\s+(?=[(\[])", "", line).split()  # a unit stays with its name
    fields = [cell.strip().strip('"') for cell in fields]
    while fields and not fields[-1] and not padded:
        fields.pop()
    return [cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell for cell in fields]


def worded_lines(text: str, comment: str | None = None) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the words of each line that has any."""
    for index, line in enumerate(text.split("\n"), start=1):
        if words := (line.partition(comment)[0] if comment else line).split():
            yield index, words


def html_table(rows: Sequence[Sequence[str]], caption: str = "") -> str:
    """Return a table whose first row is its header. Whatever the cells hold stays text."""
    lines = [f"<caption>{html.escape(caption)}</caption>"] if caption else []
    for k, row in enumerate(rows):
        tag = "td" if k else "th"
        lines.append(f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in row)}</tr>")
    return "<table>\n" + "\n".join(lines) + "\n</table>\n"
