"""The test of which parameters a formula is linear in."""

import ast
from collections.abc import Collection

from ase_pso.potential.formulas.formula import Formula

Monomial = frozenset[str]
ONE: Monomial = frozenset()


class NotLinearError(Exception):
    """The error for a name inside a function, a power or a denominator, or multiplied by itself."""


def split(formula: Formula, names: Collection[str]) -> dict[Monomial, Formula]:
    """Write ``formula`` as Σ (a product of distinct ``names``) × (a formula free of them).

    ``eps*(f - C*g)`` gives ``{eps}: f`` and ``{eps, C}: -g``.
    """
    return {key: Formula(node) for key, node in _split(formula.tree, frozenset(names)).items()}


def _split(node: ast.expr, names: frozenset[str]) -> dict[Monomial, ast.expr]:
    if names.isdisjoint(Formula(node).names):
        return {ONE: node}
    summands: list[tuple[Monomial, ast.expr]]
    match node:
        case ast.Name(name):
            summands = [(frozenset({name}), ast.Constant(1))]
        case ast.UnaryOp(op, operand):
            summands = [
                (key, ast.UnaryOp(op, coefficient))
                for key, coefficient in _split(operand, names).items()
            ]
        case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
            signed = right if isinstance(op, ast.Add) else ast.UnaryOp(ast.USub(), right)
            summands = [*_split(left, names).items(), *_split(signed, names).items()]
        case ast.BinOp(left, ast.Mult() | ast.Div() as op, right):
            summands, lefts = [], _split(left, names)
            for second, factor in _split(right, names).items():
                for first, coefficient in lefts.items():
                    if first & second or (second and isinstance(op, ast.Div)):
                        raise NotLinearError
                    summands.append((first | second, ast.BinOp(coefficient, op, factor)))
        case _:
            raise NotLinearError
    total: dict[Monomial, ast.expr] = {}
    for key, coefficient in summands:
        total[key] = ast.BinOp(total[key], ast.Add(), coefficient) if key in total else coefficient
    return total
