"""A formula, split into its response, fixed terms, offsets and random terms."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, types

from spdekit.design.expressions import Expression, hide_names, show_names, source, syntax
from spdekit.design.grammar import called
from spdekit.errors import InputError

MAX_PRODUCTS, MAX_POWER = 20_000, 20  # what the interactions of one formula may multiply out to
_NO_BARS = "For a random intercept such as (1 | g), write u(g) and give effects={'u': sk.IID()}."


@dataclass(frozen=True, eq=False)
class Call:
    """A random term, such as ``field(x, y)``. `name` is the effect's, and `text` the term as written.

    `arguments` locate a row in the effect. If `direct`, the first is a node number, given as ``index=``.
    """

    name: str
    text: str
    arguments: tuple[Expression, ...]
    direct: bool
    replicate: Expression | None
    weights: Expression | None

    @property
    def locators(self) -> tuple[Expression, ...]:
        """The expressions that decide which latent values a row uses."""
        return self.arguments if self.replicate is None else (*self.arguments, self.replicate)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return self.locators if self.weights is None else (*self.locators, self.weights)


@dataclass(frozen=True, eq=False)
class Term:
    """A fixed term: the product of its factors, which are keyed by label. The intercept has none."""

    factors: dict[str, Expression]

    @property
    def label(self) -> str:
        return ":".join(self.factors) or "Intercept"

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors.values() for name in factor.columns))


@dataclass(frozen=True, eq=False)
class Formula:
    """The response, and the right side's terms by kind."""

    text: str
    response: Expression
    fixed: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    calls: tuple[Call, ...]

    @property
    def covariates(self) -> list[str]:
        """The columns that the right side reads."""
        readers: list[Expression | Term] = [
            *self.offsets,
            *(e for call in self.calls for e in call.expressions),
            *self.fixed,
        ]
        return list(dict.fromkeys(name for reader in readers for name in reader.columns))

    @property
    def columns(self) -> list[str]:
        """Every data column that it reads."""
        return list(dict.fromkeys([*self.response.columns, *self.covariates]))


def _call(node: ast.Call) -> Call:
    name, text = str(called(node)), source(node)
    arguments = [Expression(source(argument)) for argument in node.args]
    options = {keyword.arg or "**": Expression(source(keyword.value)) for keyword in node.keywords}
    unknown = options.keys() - {"index", "group", "replicate", "weights"}
    if unknown:
        raise InputError(f"{text} has the unknown option {min(unknown)}=. Use replicate=, weights=, index= or group=.")
    if len(options) < len(node.keywords):
        raise InputError(f"{text} gives an option twice.")
    if ("index" in options) == bool(arguments):
        raise InputError(f"{text} needs either columns, as in {name}(x, y), or node numbers, as in {name}(index=i).")
    arguments += [options[key] for key in ("index", "group") if key in options]
    return Call(name, text, tuple(arguments), "index" in options, options.get("replicate"), options.get("weights"))


def _check_expansion(tree: Any) -> None:
    """Refuse a formula whose interactions multiply out to too many products, given formulaic's syntax tree of it.

    Formulaic would form all 3⁴⁰ products of (a + b + c)**40 before it dropped the repeats.
    """
    nodes, products = [tree], 0
    terms: dict[int, int] = {}
    for node in nodes:  # parents come before their children; a long sum is too deep for recursion
        nodes.extend(getattr(node, "args", ()))
    for node in reversed(nodes):
        sizes = [terms[id(part)] for part in getattr(node, "args", ())]
        symbol = node.operator.symbol if len(sizes) == 2 else None
        if symbol in ("**", "^"):
            written = str(getattr(node.args[1], "token", ""))
            if not (written.isdecimal() and 0 < int(written) <= MAX_POWER):
                raise ValueError(
                    f"a power of terms is a whole number from 1 to {MAX_POWER}. For a square, write I(x**2)."
                )
            formed = sizes[0] ** int(written)
            terms[id(node)] = min(formed, 2 ** sizes[0] - 1)
        else:
            formed = sizes[0] * sizes[1] if symbol in (":", "*") else 0
            terms[id(node)] = formed if symbol == ":" else max(formed + sum(sizes), 1)
        if (products := products + formed) > MAX_PRODUCTS:
            raise ValueError(f"its interactions multiply out to more than {MAX_PRODUCTS:,} products. Use fewer.")


def _sides(text: object) -> tuple[str, formulaic.SimpleFormula]:
    """The text of the response, and the terms of the right side."""
    left, tilde, right = hide_names(text).partition("~") if isinstance(text, str) else ("", "", "")
    if not (tilde and left.strip()):
        raise InputError(f"A formula is text with a response, as in 'y ~ x + field(lon, lat)', not {text!r}.")
    right = "~ " + re.sub(r"\s*\n\s*", " ", right)
    try:
        _check_expansion(DefaultFormulaParser().get_ast(right))
        terms = formulaic.Formula(right)
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        cause, hint = show_names(str(error).splitlines()[0]), f" {_NO_BARS}" * ("|" in right)
        raise InputError(f"Cannot read the formula {text!r}: {cause}{hint}") from None
    if not isinstance(terms, formulaic.SimpleFormula):
        raise InputError(f"The formula {text!r} has several parts. {_NO_BARS}")
    return show_names(left), terms


def _factors(term: types.Term) -> dict[str, str]:
    """The label and the text of each factor of one of formulaic's terms."""
    factors = {}
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            name = show_names(factor.expr, "")
            factors[name] = f"`{name}`"
        elif factor.eval_method.value == "python":
            factors[show_names(factor.expr)] = show_names(factor.expr)
        elif factor.expr != "1":
            raise InputError(f"The term {show_names(str(term))} holds a number. For arithmetic, write I(2 * x).")
    return factors


def _check_distinct(terms: list[Term]) -> None:
    for first, second in combinations(terms, 2):
        if first.label == second.label:
            raise InputError(f"Two terms are named {first.label!r}. Rename the column, or drop the intercept with 0 +.")
        if {f.code for f in first.factors.values()} == {f.code for f in second.factors.values()}:
            raise InputError(f"The terms {first.label} and {second.label} are the same. Drop one.")


def parse(text: str, effects: Collection[str]) -> Formula:
    """Split and check a formula. A call of one of the names in `effects` is a random term."""
    left, terms = _sides(text)
    fixed, offsets, calls = [], [], []
    for term in terms:
        factors, shown = _factors(term), show_names(str(term))
        trees: list[Any] = [syntax(factor) for factor in factors.values()]
        special = [node for tree in trees for node in ast.walk(tree) if called(node) in {*effects, "offset"}]
        if not special:
            fixed.append(Term({label: Expression(factor, stateful=True) for label, factor in factors.items()}))
            if not all(factor.columns for factor in fixed[-1].factors.values()):
                raise InputError(f"The term {shown} reads no column. For an intercept, write 1.")
        elif len(trees) > 1 or special != trees:
            raise InputError(
                f"In {shown}, {called(special[-1])}() must be a term of its own. For a coefficient that varies with an "
                "effect, write field(x, y, weights=covariate)."
            )
        elif called(trees[0]) != "offset":
            calls.append(_call(trees[0]))
        elif len(trees[0].args) == 1 and not trees[0].keywords:
            offsets.append(Expression(source(trees[0].args[0])))
        else:
            raise InputError(f"{shown} must have one argument, as in offset(log(area)).")
    _check_distinct(fixed)
    response = Expression(left)
    if not response.columns:
        raise InputError(f"The response {response.text} reads no column. Put unusual column names in `backticks`.")
    return Formula(text, response, tuple(fixed), tuple(offsets), tuple(calls))
