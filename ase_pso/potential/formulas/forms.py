"""Compiled formulas, cached on disk.

A compiled formula evaluates one formula and some of its derivatives on a block of values.
Kernels call it through its address, so they are compiled once, and a new formula costs only its
own short loop. Formulas that differ only in their names and decimal numbers, as those of two
elements do, share their compiled code.
"""

import hashlib
import sys
import threading
import types
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

from ase_pso.errors import InputError
from ase_pso.io.files import write_files
from ase_pso.kernels.runtime.cache import (
    cache_folder,
    cache_lock,
    code_folder,
    shared_folder,
    warn_of_unsaved_code,
)
from ase_pso.kernels.runtime.calling import first_column
from ase_pso.kernels.runtime.jit import compile_callback
from ase_pso.potential.formulas.factors import product_rule_work
from ase_pso.potential.formulas.formula import Formula

TOO_LARGE = "the formula is too large to compile with its derivatives; split it into several terms"
# In multiplications that the product rule asks for. About half of them can be shared.
_MAY_BE_TOO_LARGE, _IS_TOO_LARGE = 4_000, 30_000
_LAST_LINE = "# end\n"  # by which a source file is known to be whole
_loaded: dict[str, Any] = {}
_lock = threading.Lock()


class CompiledFormula(NamedTuple):
    """A compiled formula: the address of its machine code, and the parameters that it reads."""

    address: int
    parameters: tuple[str, ...]  # in the order in which the compiled code reads them
    numbers: Mapping[str, float]  # those parameters that stand for decimal numbers in the formula


def compile_formula(
    formula: Formula,
    variables: Sequence[str],
    *,
    order: int = 0,
    columns: Sequence[str | None] = (None,),
    column_slopes: bool = False,
) -> CompiledFormula:
    """Compile f(``variables``); ``kernels.runtime.calling`` describes the rows that it fills.

    ``order`` is the highest derivative of f itself by the variables: 0, 1 or 2. Each of ``columns``
    is a name to differentiate by, or None for the plain value. ``column_slopes`` adds the
    derivative of each column by each variable.
    """
    return _compile(formula, tuple(variables), order, tuple(columns), column_slopes)


@lru_cache(maxsize=4096)  # every calculator of an ensemble asks for the same
def _compile(
    formula: Formula,
    variables: tuple[str, ...],
    order: int,
    columns: tuple[str | None, ...],
    column_slopes: bool,
) -> CompiledFormula:
    formula, numbers = formula.with_named_numbers("_decimal_", by_value=True)
    request = _request(formula, variables, order, columns, column_slopes)
    text = f"{request.formula} {request.variables} {request.rows}"
    name = "ase_pso_form_" + hashlib.sha256(text.encode()).hexdigest()[:24]
    with _lock:
        if name not in _loaded:
            _loaded[name] = _compiled(name, request)
    return CompiledFormula(_loaded[name].address, request.parameters, numbers)


def check_size(
    formula: Formula, variables: Sequence[str], columns: Sequence[str], column_slopes: bool
) -> None:
    """Refuse a formula whose derivatives will be too large, before smaller ones are compiled."""
    work = product_rule_work(formula, columns, variables if column_slopes else ())
    if work > _IS_TOO_LARGE:
        raise InputError(TOO_LARGE)
    if work > _MAY_BE_TOO_LARGE:
        _request(formula, variables, 0, columns, column_slopes).source()


class _Request(NamedTuple):
    """A formula in x0, x1, ... and p0, p1, ..., and the derivative that each row is to hold."""

    formula: Formula
    variables: list[str]
    rows: dict[int, tuple[str, ...]]
    parameters: tuple[str, ...]

    def source(self) -> str:
        from ase_pso.potential.formulas.codegen import source

        text = source(self.formula, len(self.variables), len(self.parameters), self.rows)
        return text + _LAST_LINE


def _request(
    formula: Formula,
    variables: Sequence[str],
    order: int,
    columns: Sequence[str | None],
    column_slopes: bool,
) -> _Request:
    parameters = tuple(name for name in formula.names if name not in variables)
    xs = [f"x{k}" for k in range(len(variables) or 1)]
    plain = dict(zip(variables, xs, strict=False)) | {n: f"p{k}" for k, n in enumerate(parameters)}
    by_variables = [by for n in range(1, order + 1) for by in combinations_with_replacement(xs, n)]
    rows: dict[int, tuple[str, ...]] = dict(enumerate(by_variables))
    for k, column in enumerate(columns):
        by = () if column is None else (plain.get(column, "absent"),)
        derivatives = [by, *((*by, x) for x in xs if column_slopes)]
        rows.update(enumerate(derivatives, first_column(len(xs)) + (1 + len(xs)) * k))
    return _Request(formula.rename(plain), xs, rows, parameters)


def _stored(name: str) -> tuple[str, str] | None:
    """Return the path and the text of a formula's generated source, if it is whole in the cache."""
    for folder in filter(None, (shared_folder(), cache_folder())):
        with suppress(OSError, UnicodeDecodeError):
            if (text := (folder / f"{name}.py").read_text()).endswith(_LAST_LINE):
                return str(folder / f"{name}.py"), text
    return None


def _compiled(name: str, request: _Request) -> Any:
    folder = cache_folder()
    with ExitStack() as held:
        stored = _stored(name)
        if not (stored and (code := code_folder()) and any(code.glob(f"{name}.*.nbc"))):
            held.enter_context(cache_lock(name))
            stored = _stored(name)
        path, text = stored or ("", request.source())
        if folder and not stored:
            try:
                write_files({folder / f"{name}.py": text})
                path = str(folder / f"{name}.py")
            except OSError:
                warn_of_unsaved_code()
        # Numba's disk cache works only for a function of a module that has a file. The text is
        # our generator's, and holds nothing of the user's but numbers.
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = path or name
        exec(compile(text, module.__file__, "exec"), vars(module))
        return compile_callback(module.form, is_on_disk=bool(path))
