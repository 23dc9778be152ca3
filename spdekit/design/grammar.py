"""What the Python expressions inside a formula may hold, and what their operators mean.

Every admitted function works row by row, or remembers what it learnt from the fitted data, so a prediction never
depends on which other rows are predicted with it. It also means that a formula from a file can do nothing but compute.
Only code that is rebuilt here, node by node, is ever evaluated.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from spdekit.common.arrays import Bools, Floats
from spdekit.errors import InputError

ELEMENTWISE = {"I", "abs", "sqrt", "exp", "exp2", "log", "log2", "log10", "log1p", "sin", "cos"}
SPLINES = {"bs", "cr", "cs", "cc"}
STATEFUL = {"C", "center", "scale", "standardize", "poly", *SPLINES}
MAX_BASIS = 1000  # the largest degree or df
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_CONTRASTS |= {f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")}
# The parameters that come before out=, through which a function would write into the data.
_NUMPY = {"clip": ("a", "a_min", "a_max"), "round": ("a", "decimals")}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.USub, ast.UAdd)
_LOGIC = (ast.BitAnd, ast.BitOr, ast.Invert)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def _number(value: object) -> Floats:
    """Arithmetic is in floats, so integers neither wrap around nor grow without bound, and True + True is 2."""
    if np.asarray(value).dtype.kind in "mMc":
        raise TypeError("it needs real numbers; make a date into one, such as days since a start")
    return np.asarray(value, dtype=float)


def _truth(value: object) -> Bools:
    numbers = _number(value)
    if ((numbers != 0) & (numbers != 1) & ~np.isnan(numbers)).any():
        raise TypeError("&, | and ~ need true or false on each side; bracket comparisons, as in (a > 0) & (b > 0)")
    return numbers == 1


def _text(value: object) -> object:
    if np.asarray(value).dtype.kind in "biuf":
        raise TypeError("it compares numbers with text, which never equals them; leave out the quotes")
    return value


def _labels(value: object) -> pd.Series:
    """Formulaic 1.1 hands pandas a proxy of its argument, and through that an array of text is misread."""
    return pd.Series(value, dtype=object)


# All that rebuilt code refers to, besides formulaic's names.
SCOPE = {"np": np, "_number": _number, "_truth": _truth, "_text": _text, "_labels": _labels}


def called(node: ast.AST) -> str | None:
    """The name of the function, if the node is a call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def _call(name: str, arguments: list[ast.expr], keywords: Collection[ast.keyword] = ()) -> ast.expr:
    return ast.Call(ast.parse(name, mode="eval").body, arguments, list(keywords))


def _is_literal(node: ast.AST) -> bool:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return isinstance(node.operand, ast.Constant) and isinstance(node.operand.value, int | float)
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return "`" not in node.value  # formulaic would take it for the start of a name
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float | None)


def chooses_text(node: ast.AST) -> bool:
    """Whether it is an np.where() that gives text."""
    branches = node.args[1:] if isinstance(node, ast.Call) and called(node) == "np.where" else []
    return any(isinstance(getattr(branch, "value", None), str) or chooses_text(branch) for branch in branches)


class Rebuilder:
    """Turns a parsed expression into the code to evaluate, and refuses what is not admitted.

    `variable` gives the name in that code for a name in the expression, and `source` the text of a node.
    """

    def __init__(self, stateful: bool, variable: Callable[[str], str], source: Callable[[ast.AST], str]) -> None:
        self._stateful, self._variable, self._source = STATEFUL if stateful else set(), variable, source

    def value(self, node: ast.expr) -> ast.expr:
        """Something that has a value in each row."""
        if isinstance(node, ast.Name):
            return ast.Name(self._variable(node.id), ast.Load())
        if _is_literal(node) or (isinstance(node, ast.Attribute) and ast.unparse(node) in ("np.pi", "np.e")):
            return node
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise InputError(f"In {self._source(node)!r}, write ** for a power, not ^.")
        if isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(node.op, (*_ARITHMETIC, *_LOGIC)):
            kind = "_truth" if isinstance(node.op, _LOGIC) else "_number"
            if isinstance(node, ast.UnaryOp):
                return ast.UnaryOp(node.op, self._as(kind, node.operand))
            return ast.BinOp(self._as(kind, node.left), node.op, self._as(kind, node.right))
        if isinstance(node, ast.Compare) and len(node.ops) == 1 and isinstance(node.ops[0], _COMPARISONS):
            return self._comparison(node)
        if isinstance(node, ast.Call) and node.args:
            return self._learning(node) if called(node) in self._stateful else self._elementwise(node)
        raise self._refusal(node)

    def _comparison(self, node: ast.Compare) -> ast.expr:
        """If one side is a literal, the other is read as the same kind, so that year == 2017 holds for "2017" too."""
        sides = node.left, node.comparators[0]
        literals = [ast.literal_eval(side) for side in sides if _is_literal(side)]
        if None in literals:
            raise self._refusal(node)
        kind = "_text" if any(isinstance(literal, str) for literal in literals) else "_number"
        left, right = (self._as(kind, side) if literals else self.value(side) for side in sides)
        return ast.Compare(left, node.ops, [right])

    def _as(self, kind: str, node: ast.expr) -> ast.expr:
        """The node's value, passed through the function `kind` of `SCOPE`, which checks or converts it."""
        return _call(kind, [self.value(node)])

    def _elementwise(self, node: ast.Call) -> ast.expr:
        """A call of a NumPy function that works on each row alone."""
        written, count = str(called(node)), len(node.args)
        name = written.removeprefix("np.") if written.startswith("np.") or written in ELEMENTWISE else ""
        if written == "I" and count == 1 and not node.keywords:
            return self.value(node.args[0])
        if name == "where" and count == 3 and not node.keywords:
            return _call("np.where", [self.value(argument) for argument in node.args])
        if name in _NUMPY and count <= len(_NUMPY[name]) and all(k.arg in _NUMPY[name] for k in node.keywords):
            arguments = [self._as("_number", node.args[0]), *map(self.value, node.args[1:])]
            return _call(written, arguments, [ast.keyword(k.arg, self.value(k.value)) for k in node.keywords])
        function = vars(np).get(name)
        plain = isinstance(function, np.ufunc) and (function.nin, function.nout, function.signature) == (count, 1, None)
        if plain and not node.keywords:
            return _call(f"np.{name}", [self._as("_number", argument) for argument in node.args])
        raise self._refusal(node)

    def _learning(self, node: ast.Call) -> ast.expr:
        """A call of one of formulaic's functions that learn from the fitted data, such as scale() or bs()."""
        name = str(called(node))
        arguments, keywords = self._options(node, node.args[1:])
        for size in (*arguments[:1], *(k.value for k in keywords if k.arg in ("df", "degree"))):
            given = size.value if isinstance(size, ast.Constant) and name in {"poly", *SPLINES} else None
            if isinstance(given, int | float) and given > MAX_BASIS:
                raise InputError(f"{self._source(node)} has too many columns; the limit is {MAX_BASIS:,}.")
        if name == "bs" and all(k.arg != "extrapolation" for k in keywords):
            keywords.append(ast.keyword("extrapolation", ast.Constant("na")))  # spoil that row, not the whole call
        first = self.value(node.args[0]) if name == "C" else self._as("_number", node.args[0])
        if name == "C" and chooses_text(node.args[0]):
            first = _call("_labels", [first])
        return _call(name, [first, *arguments], keywords)

    def _options(self, node: ast.Call, arguments: list[ast.expr]) -> tuple[list[ast.expr], list[ast.keyword]]:
        if any(k.arg is None or k.arg.startswith("_") for k in node.keywords):
            raise self._refusal(node)
        return [*map(self._option, arguments)], [ast.keyword(k.arg, self._option(k.value)) for k in node.keywords]

    def _option(self, node: ast.expr) -> ast.expr:
        """A setting of a function such as bs(), which is the same for all rows."""
        if isinstance(node, ast.List | ast.Tuple):
            return ast.List([self._option(item) for item in node.elts], ast.Load())
        if isinstance(node, ast.Call) and called(node) in _CONTRASTS:
            return _call(str(called(node)), *self._options(node, node.args))
        if _is_literal(node) or ast.unparse(node) in _CONTRASTS:
            return node
        raise InputError(f"{self._source(node)!r} cannot be a setting. Write out a number, text, list or contrast.")

    def _refusal(self, node: ast.AST) -> InputError:
        return InputError(
            f"A formula cannot hold {self._source(node)!r} here. It takes arithmetic, comparisons, the names in "
            f"effects=, {', '.join(sorted(ELEMENTWISE | self._stateful))}, and NumPy's elementwise functions as "
            "np.name(...) without options. Compute anything else as a column of the data, and put unusual column "
            "names in `backticks`."
        )
