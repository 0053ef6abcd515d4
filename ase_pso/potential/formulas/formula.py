"""Arithmetic expressions, parsed against a whitelist. Their text is never evaluated as Python."""

from __future__ import annotations

import ast
import copy
import math
import operator
import threading
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np

from ase_pso.errors import InputError, unknown

MAX_LENGTH = 10_000
MAX_DEPTH = 100

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "acos": np.arccos,
    "tanh": np.tanh,
    "erf": np.vectorize(math.erf, otypes=[float]),
    "erfc": np.vectorize(math.erfc, otypes=[float]),
    "abs": np.abs,
    "step": lambda x: np.heaviside(x, 0.0),
    "min": np.minimum,
    "max": np.maximum,
}
# A product of formulas may have a table for each factor. Only the first can be named in a text.
TABLES = ("table", "_table_1", "_table_2")
RESERVED = frozenset({*FUNCTIONS, "pi", "table"})

# Python 3.11's parser keeps its depth for the whole process, and warning filters are shared too.
_parsing = threading.Lock()


class Formula:
    """An expression of numbers, names, ``+ - * / **`` and the functions in FUNCTIONS."""

    def __init__(self, source: str | float | ast.expr) -> None:
        self.tree = source if isinstance(source, ast.expr) else _parse(source)
        self.names: tuple[str, ...] = tuple(dict.fromkeys(_names(self.tree)))

    @cached_property
    def has_table(self) -> bool:
        return any(isinstance(node, ast.Name) and node.id in TABLES for node in ast.walk(self.tree))

    def __str__(self) -> str:
        return ast.unparse(self.tree)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Evaluate with NumPy. Values may be arrays; an undefined result is NaN.

        ``values["table"]`` is the function that ``table(x)`` calls.
        """
        if self.has_table and values.get("table") is None:
            raise InputError(f"formula {str(self)[:60]!r} calls table(), but has no table")
        functions = FUNCTIONS | {"table": values["table"]} if self.has_table else FUNCTIONS
        with np.errstate(all="ignore"):
            return self.interpret(
                lambda name: np.asarray(values[name], dtype=float), np.float64, functions
            )

    def interpret(
        self,
        symbol: Callable[[str], Any],
        number: Callable[[float], Any],
        functions: Mapping[str, Callable[..., Any]],
    ) -> Any:
        """Carry out the arithmetic on the objects that ``symbol`` and ``number`` make."""

        def visit(node: Any) -> Any:
            if isinstance(node, ast.Name):
                return symbol(node.id)
            if isinstance(node, ast.Constant):
                return number(node.value)  # type: ignore[arg-type]
            operands = [visit(child) for child in children(node)]
            if isinstance(node, ast.Call):
                return functions[ast.unparse(node.func)](*operands)
            return OPERATORS[type(node.op)](*operands)

        return visit(self.tree)

    def substitute(self, replacements: Mapping[str, Formula]) -> Formula:
        """Return the formula with names replaced by other formulas, all at once."""

        def visit(node: ast.expr) -> ast.expr:
            match node:
                case ast.Name(name) if name in replacements:
                    return replacements[name].tree
                case ast.BinOp(left, op, right):
                    return ast.BinOp(visit(left), op, visit(right))
                case ast.UnaryOp(op, operand):
                    return ast.UnaryOp(op, visit(operand))
                case ast.Call(function, arguments):
                    return ast.Call(function, [visit(argument) for argument in arguments], [])
            return node

        return Formula(visit(self.tree))

    def with_table(self, number: int) -> Formula:
        """Return the formula with its calls of ``table`` directed to another of TABLES."""
        tree = copy.deepcopy(self.tree)
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id == "table":
                node.id = TABLES[number]
        return Formula(tree)

    def with_named_numbers(
        self, stem: str = "_number_", by_value: bool = False
    ) -> tuple[Formula, dict[str, float]]:
        """Return the formula with a name in place of each decimal number, and their values.

        Formulas that differ only in such numbers then share their compiled code. Whole numbers
        and exponents stay, because the code is faster for knowing them. ``by_value`` gives equal
        numbers one name.
        """
        numbers: dict[str, float] = {}

        def named(value: float) -> ast.expr:
            equal = (name for name, number in numbers.items() if by_value and number == value)
            numbers[name := next(equal, f"{stem}{len(numbers)}")] = value
            return ast.Name(name)

        def visit(node: ast.expr) -> ast.expr:
            match node:
                case ast.Constant(float() as value):
                    return named(value)
                case ast.UnaryOp(ast.USub(), ast.Constant(float() as value)):
                    return named(-value)
                case ast.BinOp(left, op, right):
                    is_power = isinstance(op, ast.Pow)
                    return ast.BinOp(visit(left), op, right if is_power else visit(right))
                case ast.UnaryOp(op, operand):
                    return ast.UnaryOp(op, visit(operand))
                case ast.Call(function, arguments):
                    return ast.Call(function, [visit(argument) for argument in arguments], [])
            return node

        return Formula(visit(self.tree)), numbers

    def rename(self, names: Mapping[str, str]) -> Formula:
        return self.substitute({old: Formula(ast.Name(new)) for old, new in names.items()})


def children(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.BinOp(left, _, right):
            return [left, right]
        case ast.UnaryOp(_, operand):
            return [operand]
        case ast.Call(_, arguments):
            return arguments
    return []


def _names(node: ast.expr) -> list[str]:
    if isinstance(node, ast.Name):
        return [node.id]
    return reduce(operator.iadd, map(_names, children(node)), [])


def _parse(source: object) -> ast.expr:
    if isinstance(source, bool) or not isinstance(source, str | int | float):
        raise InputError(f"a formula must be text, not {source!r:.40}")
    return _parse_text(" ".join(str(source).split()))


@lru_cache(maxsize=8192)  # a tree is never changed, so formulas may share one
def _parse_text(text: str) -> ast.expr:
    shown = repr(text if len(text) <= 70 else text[:67] + "...")
    try:
        if len(text) > MAX_LENGTH:
            raise InputError(f"longer than {MAX_LENGTH} characters")
        if "#" in text:  # Python would drop the rest as a comment
            raise InputError("'#' is not arithmetic")
        with _parsing, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(text, mode="eval").body
        return _checked(tree, 0)
    except InputError as error:
        raise InputError(f"formula {shown}: {error}") from None
    except (SyntaxError, ValueError) as error:
        raise InputError(f"formula {shown}: not arithmetic ({error.args[0]})") from None
    except (RecursionError, MemoryError):
        raise InputError(f"formula {shown}: nested more than {MAX_DEPTH} deep") from None


def _checked(node: ast.expr, depth: int) -> ast.expr:
    """Return a copy of ``node`` that is built from whitelisted parts alone."""
    if depth > MAX_DEPTH:
        raise RecursionError
    copy: ast.expr
    match node:
        case ast.Name("pi"):
            return ast.Constant(math.pi)
        case ast.Name(name) if name not in RESERVED and not name.startswith("_"):
            return ast.Name(name)
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            copy = ast.Constant(value if abs(value) < 1e308 else math.inf)
        case ast.BinOp(_, ast.BitXor(), _):
            raise InputError("write powers with **, not ^")
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            copy = ast.BinOp(_checked(left, depth + 1), op, _checked(right, depth + 1))
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            copy = ast.UnaryOp(op, _checked(operand, depth + 1))
        case ast.Call(ast.Name(name), arguments, []):
            if name not in FUNCTIONS and name != "table":
                raise unknown("function", name, FUNCTIONS)
            expected = 2 if name in ("min", "max") else 1
            if len(arguments) != expected:
                raise InputError(f"{name} takes {expected} argument{'s' * (expected - 1)}")
            copy = ast.Call(ast.Name(name), [_checked(a, depth + 1) for a in arguments], [])
        case _:
            raise InputError(f"{ast.unparse(node)[:40]!r} is not arithmetic")
    # Exact arithmetic would hang on 9**9**9**9 when the derivatives are taken.
    constant = Formula(copy)
    if not constant.names and not np.isfinite(constant({})):
        raise InputError(f"{ast.unparse(node)[:40]!r} is not a finite number")
    return copy
