"""What ase-pso raises and warns of."""

import difflib
import math
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, formula or argument cannot be used. The message names the place and the cause."""


class FitWarning(UserWarning):
    """A fit ran, but its result deserves a second look."""


class DataWarning(UserWarning):
    """A file was read, but not all of it, or its numbers look wrong."""


class SearchWarning(UserWarning):
    """A search met a failing calculator, or a potential that collapses."""


class CoverageWarning(UserWarning):
    """A potential is used at distances or densities that the data of its fit never had."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that does not exist, with the nearest one that does."""
    names = list(known)
    by_lower = {candidate.lower(): candidate for candidate in names}
    pieces = sorted(str(name).lower().split("_"))  # D_Cu_Au is nearest to D_Au_Cu
    near = [candidate for candidate in by_lower if sorted(candidate.split("_")) == pieces]
    near = near or difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    if near:
        hint = f"did you mean {by_lower[near[0]]!r}?"
    else:
        hint = f"choose from {', '.join(names)}" if names else "there are none"
    return InputError(f"unknown {kind} {name!r}; {hint}")


def described(error: Exception) -> str:
    """Return what another program has raised, as one short line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put ``place`` in front of the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        raise


def finite(value: object, what: str) -> float:
    """Return ``value`` as a float, if it is a finite number."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            if math.isfinite(value):
                return float(value)
        except OverflowError:
            pass
    raise InputError(f"{what} must be a finite number, not {value!r:.40}")


def positive(value: object, what: str) -> float:
    """Return ``value`` as a float, if it is finite and above zero."""
    number = finite(value, what)
    if number <= 0:
        raise InputError(f"{what} must be positive, not {number:g}")
    return number


def whole(value: object, what: str, least: int = 1, most: float = math.inf) -> int:
    """Return ``value``, if it is an integer from ``least`` to ``most``."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise InputError(f"{what} may be at most {most:,}, not {value}")
    return int(value)
