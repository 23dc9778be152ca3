"""From values of a formula's left side, such as log(zinc), back to the column that it reads."""

from __future__ import annotations

import ast
from collections.abc import Callable

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats
from spdekit.design.expressions import Expression, source
from spdekit.errors import InputError

_INVERSES: dict[str, Callable[[Floats], Floats]] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda y: 10.0**y,
    "log1p": np.expm1,
    "exp": np.log,
    "sqrt": np.square,
    "I": np.positive,
}
# For each operator, how to solve `x op c = y` and `c op x = y` for x, where c is a constant.
_OPERANDS: dict[type, tuple[Callable[[Floats, float], Floats], Callable[[Floats, float], Floats]]] = {
    ast.Add: (lambda y, c: y - c, lambda y, c: y - c),
    ast.Sub: (lambda y, c: y + c, lambda y, c: c - y),
    ast.Mult: (lambda y, c: y / c, lambda y, c: y / c),
    ast.Div: (lambda y, c: y * c, lambda y, c: c / y),
    ast.Pow: (lambda y, c: y ** (1 / c), lambda y, c: np.log(y) / np.log(c)),
}


def _constant(node: ast.expr) -> float | None:
    expression = Expression(source(node))
    return None if expression.columns else np.float64(expression.evaluate(pd.DataFrame(index=[0])).iloc[0])


def _undo(node: ast.expr, y: Floats) -> Floats | None:
    """The column's values at which the expression equals y, by undoing one operation after another; or None."""
    if isinstance(node, ast.Name):
        return y
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return _undo(node.operand, -y)
    if isinstance(node, ast.Call) and len(node.args) == 1:
        inverse = _INVERSES.get(source(node.func).rpartition(".")[2])
        return None if inverse is None else _undo(node.args[0], inverse(y))
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERANDS:
        for operand, rest, other in zip(
            _OPERANDS[type(node.op)], (node.left, node.right), (node.right, node.left), strict=True
        ):
            if (constant := _constant(other)) is not None:
                return _undo(rest, operand(y, constant))
    return None


def column_for(response: Expression, y: Floats) -> Floats:
    """The values of the response's one column at which it equals y. NaN stays NaN."""
    if response.name is not None:
        return y
    remedy = "Put a plain column on the left of the formula, and transform it afterwards."
    with np.errstate(all="ignore"):
        values = _undo(response.tree, y) if len(response.columns) == 1 else None
    if values is None:
        raise InputError(f"The response {response.text} cannot be simulated, as it has no plain inverse. {remedy}")
    back = response.evaluate(pd.DataFrame({response.columns[0]: values})).to_numpy(float)
    wrong = ~np.isclose(back, y, rtol=1e-6, atol=1e-6 * np.nanmax(np.abs(y), initial=0), equal_nan=True)
    if wrong.any():
        raise InputError(f"The model drew {y[wrong][0]:.4g}, a value that {response.text} cannot take. {remedy}")
    return values
