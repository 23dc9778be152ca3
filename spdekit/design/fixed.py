"""The fixed terms of a formula as a matrix, with the levels and transformations that the fitted data set.

The library formulaic builds the matrix. It is given a clean table, in which a stand-in fills every missing or unusable
value. The rows that had one are reported as faults, and their results are discarded.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Collection, Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import types

from spdekit.common.arrays import Bools, Floats
from spdekit.common.notices import warn
from spdekit.design.contrasts import as_factor
from spdekit.design.covariates import check_level_count, check_matrix_size, learn, unseen
from spdekit.design.expressions import Expression, alias, any_of, as_numbers, check_columns, show_names, source
from spdekit.design.formula import Term
from spdekit.design.grammar import SCOPE, STATEFUL, called
from spdekit.design.table import Fault, Table
from spdekit.errors import InputError
from spdekit.latent.supports.labels import match

_CONTEXT = {**SCOPE, "C": as_factor}
_BEYOND = "A spline has no value beyond its bounds: widen them with lower_bound= and upper_bound=."


def _product(factors: Collection[Expression]) -> types.Term:
    """The product of the factors, as a term of formulaic's.

    Formulaic sees only checked code, and columns under aliases that cannot hide a function of the same name.
    """
    coded = [types.Factor(f.code, eval_method="python" if f.name is None else "lookup") for f in factors]
    return types.Term(coded or [types.Factor("1", eval_method="literal")])


def _materialise(spec: list[types.Term] | formulaic.ModelSpec, frame: pd.DataFrame, what: str, **state: Any) -> Any:
    """Formulaic's model matrix for the frame. `what` names it in errors.

    Given a list of terms, formulaic learns their levels and transformations from this frame. Given the `model_spec` of
    an earlier matrix, it applies what it learnt then.
    """
    if isinstance(spec, list):
        spec = formulaic.ModelSpec(formulaic.SimpleFormula(spec), output="numpy", na_action="ignore", **state)
    try:
        with np.errstate(all="ignore"):
            return spec.get_model_matrix(frame.rename(columns=alias), context=_CONTEXT)
    except (FormulaicError, ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise InputError(f"Cannot compute {what}: {show_names(str(error.__cause__ or error), '')}") from error


def _learners(tree: ast.AST) -> list[ast.Call]:
    """The calls of functions that learn from the fitted data, such as scale(), poly() and C()."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call) and called(node) in STATEFUL]


def _has_bounds(term: Term) -> bool:
    """Whether a term holds a B-spline, which has no value beyond the bounds that it was fitted with."""
    return any(called(node) == "bs" for factor in term.factors.values() for node in _learners(factor.tree))


def _classified(factor: Expression) -> Expression:
    """What a factor would make into classes: the argument of ``C(...)``, or else itself."""
    node = factor.tree
    inner = node.args[0] if isinstance(node, ast.Call) and called(node) == "C" else node
    return Expression(source(inner), stateful=True)


def _learn_state(factor: Expression, rows: pd.DataFrame, clean: pd.DataFrame) -> dict[str, Any]:
    """What scale(), poly() and their like learn from the data, such as a mean and an sd.

    `rows` are those that have all of the factor's columns, as the user gave them, and `clean` the same rows as
    conformed.
    """
    for node in _learners(factor.tree):
        if called(node) == "C" or _learners(node.args[0]):
            continue
        inner = Expression(source(node.args[0]))
        values = as_numbers(inner.evaluate(rows), source(node))
        if not np.isfinite(values).all():
            cause = f"{inner.text} is not a finite number"
            raise Fault(~np.isfinite(values), "invalid", cause, "Correct the data or the term.").error(rows.index)
        distinct = len(np.unique(values))
        degrees = [*node.args[1:2], *(keyword.value for keyword in node.keywords if keyword.arg == "degree")]
        degree = getattr(degrees[0], "value", 1) if called(node) == "poly" and degrees else 1
        if called(node) != "center" and isinstance(degree, int) and distinct <= degree:
            raise InputError(f"{source(node)} needs more than the {distinct} distinct values in the fitted rows.")
    return _materialise([_product([factor])], clean, factor.text).model_spec.transform_state


class FixedTerms:
    """The fixed terms, learnt from the fitted rows and then applied unchanged to any others.

    Attributes
    ----------
    names : list of str
        The names of the matrix's columns.
    needs : dict
        For each term's label, the data columns that it reads.
    intercept : list of int
        The column of the formula's own intercept, if it has one.
    """

    def __init__(self, terms: Sequence[Term], table: Table) -> None:
        self.needs = {term.label: term.columns for term in terms}
        self._bounded = {term.label for term in terms if _has_bounds(term)}
        factors = {f.code: (label, f) for term in terms for label, f in term.factors.items()}
        frame, wanted = table.covariates, list(dict.fromkeys(name for term in terms for name in term.columns))
        check_columns(frame, wanted, "The formula")
        named = {_classified(f).name for _, f in factors.values() if called(f.tree) == "C"}
        self._covariates = {name: learn(frame[name], name in named) for name in wanted}
        clean, gaps, _ = self._conform(table, wanted)
        state: dict[str, Any] = {}
        widths: dict[str, int] = {}  # each factor's number of levels, to refuse a huge matrix before building it
        for label, factor in factors.values():
            complete = ~any_of([gaps[name] for name in factor.columns], len(frame))
            if not complete.any():
                raise InputError(f"No fitted row has all of the columns that {label} needs.")
            if called(factor.tree) == "C" and not _learners((inner := _classified(factor)).tree):
                widths[factor.code] = Expression(inner.text).evaluate(clean).nunique()
                check_level_count(widths[factor.code], label)
            elif factor.name is not None and clean[factor.name].dtype.name == "category":
                widths[factor.code] = len(clean[factor.name].cat.categories)
            if any(called(node) != "C" for node in _learners(factor.tree)):
                # Stand-ins must not count, and a row that a stack has merged counts as often as it is used.
                rows = np.repeat(np.flatnonzero(complete), table.uses[complete])
                state |= _learn_state(factor, frame[wanted].iloc[rows], clean.iloc[rows])
        columns = sum(math.prod(widths.get(f.code, 1) for f in term.factors.values()) for term in terms)
        check_matrix_size(len(frame), columns)
        self.names: list[str] = []
        self.intercept: list[int] = []
        self._columns: dict[str, list[int]] = {}
        self._computed_classes: list[tuple[Expression, pd.Index]] = []
        if terms:
            self._learn_columns(terms, factors, clean, state)

    def _learn_columns(
        self,
        terms: Sequence[Term],
        factors: dict[str, tuple[str, Expression]],
        clean: pd.DataFrame,
        state: dict[str, Any],
    ) -> None:
        """Have formulaic lay out the matrix, and record its columns' names and which belong to each term.

        `factors` maps each factor's code to its label and expression. The levels of computed factors, such as C(x > 0),
        are kept too, so that `matrix` can report a level that the fitted rows lack.
        """
        coded = [_product(term.factors.values()) for term in terms]
        self._spec = _materialise(coded, clean, "the fixed terms", transform_state=state).model_spec
        codes = "|".join(map(re.escape, sorted(factors, key=len, reverse=True))) or "$^"
        self.names = [re.sub(codes, lambda found: factors[found.group()][0], n) for n in self._spec.column_names]
        for term, own in zip(terms, coded, strict=True):
            self._columns[term.label] = list(self._spec.term_indices[own])
            if not self._columns[term.label]:
                warn(
                    "single_level",
                    f"{term.label} has no effect, as a factor in it has only one level in the fitted rows. Drop it.",
                )
            self.intercept += [] if term.factors else self._columns[term.label]
        for code, (label, factor) in factors.items():
            levels = self._spec.encoder_state.get(code, (None, {}))[1].get("categories")
            if levels is not None and factor.name is None:
                if _learners(_classified(factor).tree):
                    raise InputError(f"{label} makes classes of a learnt transformation. Compute them as a column.")
                self._computed_classes.append((Expression(_classified(factor).text), pd.Index(levels)))
        self._first_row = {name: column.iloc[0] for name, column in clean.items()}  # replaces rows with unseen levels

    def _conform(self, table: Table, wanted: Collection[str]) -> tuple[pd.DataFrame, dict[str, Bools], list[Fault]]:
        """A clean table, where each column is missing, and the faults of unusable values.

        The columns have their fitted types, with stand-ins for what is missing, unusable or not `wanted`.
        """
        frame = table.covariates
        columns, gaps, faults = {}, {}, []
        for name, covariate in self._covariates.items():
            column = frame[name] if name in wanted else pd.Series(np.nan, index=frame.index)
            columns[name], fault = covariate.conform(column, table.raster)
            gaps[name] = column.isna().to_numpy()
            faults.append(fault)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(frame))), gaps, faults

    def matrix(self, table: Table, only: Collection[str] | None = None) -> tuple[Floats, list[Fault]]:
        """The matrix for the table's covariate rows, with zeros for the terms that are not among `only`."""
        frame = table.covariates
        chosen = {label: columns for label, columns in self.needs.items() if only is None or label in only}
        X = np.zeros((len(frame), len(self.names)))
        wanted = list(dict.fromkeys(name for columns in chosen.values() for name in columns))
        check_columns(frame, wanted, "The formula")
        if not (chosen and len(frame)):
            return X, []
        clean, gaps, faults = self._conform(table, wanted)
        for expression, levels in self._computed_classes:
            values = expression.evaluate(clean).set_axis(frame.index)
            absent = any_of([gaps[name] for name in expression.columns], len(X))
            faults.append(unseen(values, (match(levels, values) < 0) & ~absent, levels, table.raster))
            for name in expression.columns if faults[-1].rows.any() else ():
                clean.loc[faults[-1].rows, name] = self._first_row[name]
        whole = np.asarray(_materialise(self._spec, clean, "the fixed terms") if wanted else np.ones_like(X), float)
        for label, columns in chosen.items():
            block = whole[:, self._columns[label]]
            absent = any_of([gaps[name] for name in columns], len(X))
            broken = ~np.isfinite(block).all(axis=1) & ~absent
            remedy = _BEYOND if label in self._bounded else "Correct the data or the term."
            faults.append(Fault(broken, "invalid", f"{label} is not a finite number", remedy))
            X[:, self._columns[label]] = np.where((absent | broken)[:, None], 0.0, block)
        if table.effects is None:
            remedy = "Fill it in, or drop those rows."
            faults += [Fault(gaps[name], "missing", f"The covariate {name!r} is missing", remedy) for name in wanted]
        return X, faults
