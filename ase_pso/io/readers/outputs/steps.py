"""Functions that the output readers share, to split a text into steps and read its tables.

A reader cuts its output into one piece of text for each electronic calculation, and yields a
function that reads that piece. A step that did not converge, or that was cut off, raises an
InputError, and is left out without harm to the steps around it.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.io.readers.parsed import IN_EV_AND_ANGSTROM, LeftOut, Parsed
from ase_pso.io.text import number

UNCONVERGED = "the SCF did not converge"
UNFINISHED = "the run is unfinished"
NO_STRUCTURE = "the output does not print the structure"
EXCITED = "the energy is that of an excited state"

_DECIMAL = re.compile(r"-?(?:\d+\.\d+|(?<![\d.])\.\d+)(?:[EeDd][-+]?\d+)?")
_OVERFLOW = re.compile(r"\*\*|NaN|Infinity")
_LINE = re.compile(r"\S[^\n]*")
_TITLE_LINES = 8  # the most that stand between the name of a table and its first row


class Step(NamedTuple):
    """One structure and its results, in eV and Å.

    Attributes:
        remarks: What the user should know of a step that is kept.
        level: The level of theory, where one file can hold several.
    """

    atoms: Atoms
    results: dict[str, Any]
    remarks: tuple[str, ...] = ()
    level: str = ""


StepReader = Callable[[], Step]


def pieces(text: str, opening: str) -> list[str]:
    """Cut a text in front of each match of a pattern. The first piece is what precedes them all."""
    starts = [match.start() for match in re.finditer(opening, text)]
    return [text[start:end] for start, end in pairwise([0, *starts, len(text)])]


def before(text: str, pattern: str) -> str:
    """Return the text up to the first match of a pattern, or all of it."""
    match = re.search(pattern, text)
    return text[: match.start()] if match else text


def decimals(line: str, count: int) -> list[float]:
    """Return the first numbers of a line that have a decimal point, even if they touch."""
    words = _DECIMAL.findall(_OVERFLOW.split(line)[0])
    if len(words) < count:
        raise InputError("a number is missing, or too large for its field")
    return [number(word) for word in words[:count]]


def last_value(text: str, label: str) -> float | None:
    """Return the number that follows the last match of a pattern, if there is a match."""
    matches = re.findall(rf"(?:{label})[ \t]*(\S*)", text)
    return decimals(matches[-1], 1)[0] if matches else None


def rows(text: str, start: int, row: str) -> list[str]:
    """Return the first run of lines after ``start`` that begin like ``row``, without indents."""
    pattern, table_lines = re.compile(row), list[str]()
    for index, line in enumerate(_LINE.finditer(text, start)):
        if pattern.match(line[0]):
            table_lines.append(line[0])
        elif table_lines or index > _TITLE_LINES:
            break
    return table_lines


def table(lines: list[str], count: int, width: int = 3) -> Floats:
    """Return the first ``width`` decimal numbers of each of ``count`` lines."""
    if len(lines) != count or not count:
        raise InputError("a table is cut off")
    return np.array([decimals(line, width) for line in lines])


def frames_of(
    readers: Iterable[StepReader], source: str, finished: bool
) -> Iterator[Parsed | LeftOut]:
    """Read every step of an output. The last one of an unfinished run may lack results."""
    outcomes: list[Step | str] = []
    for read in readers:
        try:
            outcomes.append(read())
        except InputError as error:
            outcomes.append(str(error))
    steps = [outcome for outcome in outcomes if isinstance(outcome, Step)]
    remarks: tuple[str, ...] = ()
    if not finished and outcomes:
        last = outcomes[-1]
        if isinstance(last, str):
            outcomes[-1] = last if last == UNCONVERGED else UNFINISHED
        elif len(steps) > 1 and _size(last.results) < _size(steps[-2].results):
            outcomes[-1] = UNFINISHED
        else:
            remarks += (f"{UNFINISHED}, and ends after these steps",)
    levels = list(dict.fromkeys(step.level for step in steps))
    for index, outcome in enumerate(outcomes):
        if isinstance(outcome, str):
            yield LeftOut(outcome)
            continue
        said = remarks + outcome.remarks
        if len(levels) > 1:
            said += (f"the levels of theory differ; take one with a slice: {outcome.level}",)
        atoms, results = outcome.atoms, outcome.results
        yield Parsed(f"frame {index}", atoms, results, source, IN_EV_AND_ANGSTROM, said)


def _size(results: Mapping[str, Any]) -> int:
    return sum(np.size(value) for name, value in results.items() if name != "dipole")
