"""Formulas as the expressions of OpenMM's custom forces."""

import ast
from collections.abc import Mapping, Sequence

from ase_pso.errors import InputError
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms.valence import THETA

_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_THETA = ast.dump(THETA.tree)


def expression(formula: Formula, names: Mapping[str, str]) -> str:
    """Return a formula in OpenMM's syntax, with the text that ``names`` has for each name."""
    if formula.has_table:
        raise InputError("the export to OpenMM takes formulas, but no table")

    def text(node: ast.expr) -> str:
        match node:
            case ast.Name(name):
                return names[name]
            case ast.Constant(value):
                return f"({value!r})"
            case ast.BinOp(left, op, right):
                return f"({text(left)}{_SIGNS[type(op)]}{text(right)})"
            case ast.UnaryOp(op, operand):
                return f"(-{text(operand)})" if isinstance(op, ast.USub) else text(operand)
            case ast.Call() if "theta" in names and ast.dump(node) == _THETA:
                return names["theta"]
        assert isinstance(node, ast.Call)
        arguments = ", ".join(map(text, node.args))
        if ast.unparse(node.func) == "step":  # ours is 0 at zero, and OpenMM's is 1
            return f"(1-step(-{arguments}))"
        return f"{ast.unparse(node.func)}({arguments})"

    return text(formula.tree)


def with_parameters(
    formula: Formula, variables: Mapping[str, str], values: Mapping[str, float]
) -> tuple[str, Sequence[float]]:
    """Return an expression in the parameters c0, c1 and so on, and their values.

    Formulas of one form thus get the same expression, and can share one force.
    """
    own = [name for name in formula.names if name not in variables]
    names = {name: f"c{k}" for k, name in enumerate(own)}
    return expression(formula, {**variables, **names}), [values[name] for name in own]
