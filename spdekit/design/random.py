"""The random terms of a formula as sparse rows."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.common.arrays import Bools
from spdekit.design.expressions import Expression, as_numbers
from spdekit.design.formula import Call
from spdekit.design.table import Fault, Table
from spdekit.latent.supports.base import Arguments, Support


def _columns(expression: Expression, frame: pd.DataFrame) -> list[pd.Series]:
    """The column that an argument gives, or the two that stand for it.

    A raster has no geometry column, so its cell centres come as the columns name.x and name.y.
    """
    pair = [f"{expression.name}.{axis}" for axis in "xy"]
    if expression.name not in frame.columns and all(name in frame.columns for name in pair):
        return [frame[name] for name in pair]
    return [expression.evaluate(frame)]


def _absent(column: pd.Series) -> Bools:
    if column.dtype.name == "geometry":
        return column.array.isna() | column.array.is_empty
    return column.isna().to_numpy()


def arguments(call: Call, table: Table) -> tuple[Arguments, Bools, list[Fault]]:
    """The call's arguments in the rows where all are usable, which rows those are, and the faults of the others."""
    columns = [column for expression in call.locators for column in _columns(expression, table.covariates)]
    absent = [_absent(column) for column in columns]
    # In a stack, a row with no location is no part of this effect.
    relevant = np.True_ if table.effects is None else ~absent[0]
    faults, usable = [], ~np.logical_or.reduce(absent)
    for column, rows in zip(columns, absent, strict=True):
        cause = f"{column.name!r}, which {call.text} needs, is"
        faults.append(Fault(rows & relevant, "missing", f"{cause} missing", "Fill it in, or drop those rows."))
        if column.dtype.kind == "f":
            infinite = np.isinf(column.to_numpy(float, na_value=np.nan))
            faults.append(Fault(infinite, "invalid", f"{cause} infinite", "Correct it."))
            usable &= ~infinite
    kept = tuple(columns if usable.all() else (column[usable] for column in columns))
    return Arguments(call.text, kept, call.direct, table.crs, table.raster), usable, faults


def matrix(call: Call, support: Support, table: Table) -> tuple[sp.csr_array, list[Fault]]:
    """A random term's sparse matrix, with a row for each of the table's covariate rows, and the rows' faults."""
    given, usable, faults = arguments(call, table)
    outside = np.zeros(len(usable), dtype=bool)
    if usable.any():
        A, outside[usable] = support.project(given)
    else:
        A = sp.csr_array((0, support.size))
    # A has only the usable rows. Put empty rows between them for the others.
    indptr = A.indptr[np.append(0, np.cumsum(usable))]
    remedy = f"It covers {support.coverage}. Extend it, or drop those rows."
    faults.append(Fault(outside, "outside", f"The data lie outside the domain of {call.text}", remedy))
    data = A.data
    if call.weights is not None:
        weights = as_numbers(call.weights.evaluate(table.covariates), call.text)
        missing = call.weights.missing(table.covariates)
        cause = f"The weights of {call.text} are"
        faults.append(Fault(missing & (table.effects is None), "missing", f"{cause} missing", "Fill them in."))
        faults.append(Fault(~np.isfinite(weights) & ~missing, "invalid", f"{cause} not finite", "Correct them."))
        data = data * np.repeat(np.where(np.isfinite(weights), weights, 0.0), np.diff(indptr))
    return sp.csr_array((data, A.indices, indptr), shape=(len(usable), support.size)), faults
