"""The separation of a product into one factor for each variable."""

import ast
import math
from collections.abc import Iterator, Sequence

from ase_pso.potential.formulas.formula import Formula, children


def separated(formula: Formula, variables: Sequence[str]) -> list[Formula] | None:
    """Return a factor for each variable, or None if some factor has two of them.

    The last takes the factors that have none.
    """
    products: list[ast.expr] = [ast.Constant(1)] * len(variables)
    for operator, factor in _factors(formula.tree, ast.Mult()):
        indices = [k for k, name in enumerate(variables) if name in Formula(factor).names] or [-1]
        if len(indices) > 1:
            return None
        products[indices[0]] = ast.BinOp(products[indices[0]], operator, factor)
    return list(map(Formula, products))


def _factors(node: ast.expr, operator: ast.operator) -> Iterator[tuple[ast.operator, ast.expr]]:
    """Yield each factor, and whether it multiplies or divides."""
    match node:
        case ast.BinOp(left, ast.Mult() | ast.Div() as own, right):
            yield from _factors(left, operator)
            yield from _factors(right, ast.Mult() if type(own) is type(operator) else ast.Div())
        case ast.UnaryOp(sign, operand):
            yield operator, ast.UnaryOp(sign, ast.Constant(1))
            yield from _factors(operand, operator)
        case _:
            yield operator, node


def product_rule_work(formula: Formula, names: Sequence[str], variables: Sequence[str]) -> int:
    """Estimate the multiplications in the derivatives by each name, and then by the variables."""

    def of(node: ast.expr) -> int:
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div)):
            return sum(map(of, children(node)))
        factors = [factor for _, factor in _factors(node, ast.Mult())]
        # A factor that repeats becomes a power.
        distinct = {ast.dump(factor): set(Formula(factor).names) for factor in factors}
        uses = [used for used in distinct.values() if used]
        by_names = sum(len(used.intersection(names)) for used in uses)
        by_variables = sum(len(used.intersection(variables)) for used in uses)
        return by_names * max(by_variables, 1) * len(uses) + sum(map(of, factors))

    return of(formula.tree)


def degree(formula: Formula, name: str) -> float:
    """Return the degree of a polynomial in ``name``, as it is written; otherwise infinity."""

    def of(node: ast.expr) -> float:
        if name not in Formula(node).names:
            return 0
        match node:
            case ast.Name():
                return 1
            case ast.UnaryOp(_, operand):
                return of(operand)
            case ast.BinOp(left, ast.Add() | ast.Sub(), right):
                return max(of(left), of(right))
            case ast.BinOp(left, ast.Mult(), right):
                return of(left) + of(right)
            case ast.BinOp(left, ast.Div(), right) if not of(right):
                return of(left)
            case ast.BinOp(left, ast.Pow(), ast.Constant(2)):
                return 2 * of(left)
        return math.inf

    return of(formula.tree)
