"""Construction of the ASE calculator that ``--calculator`` names.

Only the command line may name a Python module to import.
"""

import ast
import difflib
import inspect
import os
import re
import sys
from collections.abc import Sequence
from pkgutil import resolve_name
from typing import Any

from ase_pso.calculators.external import keep_options, uses_files
from ase_pso.cli.settings import assignment
from ase_pso.errors import InputError, described, located, unknown
from ase_pso.runtime.ase_world import serial_ase

_TBLITE = "tblite.ase:TBLite"
# By itself tblite prints every SCF, and its forces are too noisy for a quench to converge.
_TBLITE_DEFAULTS = {"verbosity": 0, "accuracy": 0.01}


def names_a_class(text: str) -> bool:
    return bool(re.fullmatch(r"[^\W\d][\w.]*:[^\W\d][\w.]*", text))


def named_calculator(given: str, options: Sequence[str] = ()) -> Any:
    """Return one of ASE's calculators, tblite's, or a ``module:Class``, made with these options."""
    settings = {}
    for text in options:
        with located(f"--calculator-option {text}"):
            name, value = assignment(text)
            if name in settings:
                raise InputError(f"{name} is given twice")
            settings[name] = _value(value)
    is_tblite = given.lower() == "tblite" or given == _TBLITE
    make = (
        _imported(_TBLITE if is_tblite else given) if is_tblite or ":" in given else _of_ase(given)
    )
    if is_tblite or getattr(make, "__module__", "").startswith("ase."):
        _check_names(make, settings)
    try:
        with serial_ase():
            calculator = make(**(_TBLITE_DEFAULTS if is_tblite else {}) | settings)
    except InputError:
        raise
    except Exception as error:  # each has its own way to miss a program or an argument
        raise InputError(
            f"the calculator {given} cannot be made {'with these' if settings else 'without'} "
            f"settings ({described(error)}); give them with --calculator-option NAME=VALUE"
        ) from None
    if not hasattr(calculator, "get_potential_energy"):
        raise InputError(f"{given} is not an ASE calculator")
    keep_options(calculator, settings)
    return calculator


def refuse_calculator_options(options: Sequence[str]) -> None:
    if options:
        raise InputError("--calculator-option needs a calculator to act on")


def _value(text: str) -> Any:
    """Return a number, a truth value, a list or a dict as Python spells it; or else the text."""
    try:
        return ast.literal_eval(text.title() if text.lower() in ("true", "false") else text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        if text.startswith(("[", "{", "(")):
            raise InputError(
                "write a list or a dict as in Python, with its text in quotes"
            ) from None
        return text


def _imported(name: str) -> Any:
    if not names_a_class(name):
        raise InputError(f"{name!r} is not of the form module:Class")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # for a module of the user's, behind all installed ones
    try:
        return resolve_name(name)
    except Exception as error:  # importing a module may raise anything
        hint = "; run `pip install tblite`" if name == _TBLITE else ""
        raise InputError(f"cannot load {name} ({described(error)}){hint}") from None


def _of_ase(given: str) -> Any:
    from ase.calculators.calculator import get_calculator_class, names

    if given.lower() not in names:
        if difflib.get_close_matches(given.lower(), [*names, "tblite"], cutoff=0.6):
            raise unknown("calculator", given, [*names, "tblite"])
        raise InputError(f"ASE has no calculator named {given!r}; name any other as module:Class")
    try:
        return get_calculator_class(given.lower())
    except ImportError as error:
        raise InputError(f"cannot load the calculator {given} ({described(error)})") from None


def _check_names(kind: Any, settings: dict[str, Any]) -> None:
    """Refuse a misspelt option, which these calculators would store and never use.

    A calculator that writes an input file passes any name on, for its program to judge.
    """
    defaults = getattr(kind, "default_parameters", None)
    if defaults and not uses_files(kind):
        known = {*defaults, *inspect.signature(kind).parameters} - {"kwargs"}
        for name in sorted(settings.keys() - known):
            raise unknown("calculator option", name, sorted(known))
