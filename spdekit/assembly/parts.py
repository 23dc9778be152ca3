"""The data of a fit, split by likelihood and checked."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats, Ints
from spdekit.design.expressions import as_numbers, check_columns
from spdekit.design.formula import Formula
from spdekit.design.places import fitted_table, places_in
from spdekit.design.stack import Stack
from spdekit.design.table import Fault, Table, as_frame
from spdekit.errors import InputError, listing, warn
from spdekit.families.base import Family

SOLE = "obs"  # the key of the only likelihood


@dataclass(frozen=True, eq=False)
class Part:
    """One likelihood. `observed` numbers the table's rows that have a response; `y` and `columns` are for those."""

    formula: Formula
    family: Family
    table: Table
    observed: Ints
    y: Floats
    columns: Mapping[str, Floats]

    @property
    def fitted(self) -> Table:
        return self.table if len(self.observed) == len(self.table) else self.table.take(self.observed)


def family_columns(
    family: Family, data: pd.DataFrame, y: Floats | None = None, roles: Any = None
) -> tuple[dict[str, Floats], list[Fault]]:
    """The family's extra columns, such as trials, and the rows that it cannot use. `roles` picks some columns."""
    columns, faults = {}, []
    for role, name in family._columns.items():
        if roles is None or role in roles:
            user = f"{type(family).__name__}({role}={name!r})"
            if y is None and name not in data.columns and role in ("trials", "exposure"):
                unit = "a probability" if role == "trials" else "a rate"
                raise InputError(f"{user} needs the column {name!r} in the new data. Set it to 1 to predict {unit}.")
            check_columns(data, [name], user)
            columns[role] = as_numbers(data[name], role)
            faults.append(Fault(np.isnan(columns[role]), "missing", f"{name!r} ({role}) is missing", "Fill it in."))
            faults.append(Fault(np.isinf(columns[role]), "invalid", f"{name!r} ({role}) is infinite", "Correct it."))
    finite = np.logical_and.reduce([np.ones(len(data), dtype=bool), *(np.isfinite(c) for c in columns.values())])
    with np.errstate(invalid="ignore"):
        for rows, rule in family._invalid(y, **columns):
            cause = f"The {type(family).__name__} family cannot use the data"
            faults.append(Fault(rows & finite, "invalid", cause, f"{rule[0].upper()}{rule[1:]}."))
    return columns, [fault for fault in faults if fault.rows.any()]


def _check_together(formula: Formula, effects: pd.DataFrame) -> None:
    """A term whose columns sit in different entries of a stack's effects would be no effect in every row."""
    terms = {term.label: term.columns for term in formula.fixed}
    terms |= {f"offset({offset.text})": offset.columns for offset in formula.offsets}
    for label, columns in terms.items():
        present = effects[list(columns)].notna().to_numpy()
        if len(columns) > 1 and present.any(axis=0).all() and not present.all(axis=1).any():
            raise InputError(f"{label} needs {listing(columns)} in the same entry of effects, but no row has them all.")


def _part(key: str, formula: Formula, family: Family, table: Table) -> Part:
    response = formula.response
    if table.effects is not None:
        check_effects(table, formula.covariates)
        _check_together(formula, table.effects)
    y = as_numbers(response.evaluate(table.data), "The response")
    observed = np.flatnonzero(~response.missing(table.data))
    if not len(observed):
        raise InputError(
            f"The response {response.text} has no value in any row{'' if key == SOLE else f' of {key!r}'}."
        )
    y, data = y[observed], table.data.iloc[observed]
    if not np.isfinite(y).all():
        remedy = "Correct those values, or make them missing."
        raise Fault(~np.isfinite(y), "invalid", f"The response {response.text} is not finite", remedy).error(data.index)
    columns, faults = family_columns(family, data, y)
    if faults:
        raise faults[0].error(data.index)
    doubt = family._doubt(y, **columns)
    if doubt:
        warn(f"The response {response.text} {doubt}")
    return Part(formula, family, table, observed, y, columns)


def stack_table(stack: Stack, tag: Any = None) -> Table:
    return stack._table(tag)


def check_effects(table: Table, names: Collection[str]) -> None:
    """A stack's effects must have the columns of a formula's right side."""
    absent = [name for name in names if name not in table.covariates.columns]
    if absent:
        misplaced = any(name in table.data.columns for name in absent)
        hint = " The right side of a formula does not read the stack's data: move it." if misplaced else ""
        raise InputError(
            f"The formula needs the column {listing(absent)}, but the stack's effects have "
            f"{listing(table.covariates.columns, 20) or 'none'}.{hint}"
        )


def _own(data: Any, formula: Formula, family: Family, name: str, effects: Mapping[str, Any]) -> Table:
    """A private copy of the columns that the model reads, so that later edits to the data cannot change the fit."""
    if isinstance(data, Stack):
        return stack_table(data)
    frame = as_frame(data, name)
    wanted = [*formula.columns, *family._columns.values()]
    check_columns(frame, wanted, "The model")
    return fitted_table(frame, list(dict.fromkeys(wanted)), places_in(formula.calls, effects))


def _by_tag(stack: Stack, formulas: Mapping[str, Formula]) -> dict[str, Table]:
    tables = {key: stack_table(stack, key) for key in formulas}
    data = stack_table(stack).data
    claimed = np.bincount(np.concatenate([stack.index(key) for key in formulas]), minlength=len(data))
    for formula in formulas.values():
        stray = (claimed == 0) & ~formula.response.missing(data)
        if stray.any():
            remedy = f"Add their tag to family=, which has {listing(formulas)}."
            raise Fault(stray, "invalid", "The stack has a response but no likelihood", remedy).error(data.index)
    return tables


def split(
    formulas: Mapping[str, Formula], families: Mapping[str, Family], data: Any, effects: Mapping[str, Any] | None = None
) -> dict[str, Part]:
    """`formulas` and `families` have the same keys. One table may serve them all."""
    keyed = isinstance(data, Mapping) and any(isinstance(v, pd.DataFrame | Stack | Mapping) for v in data.values())
    shared = len(set(formulas.values())) < len(formulas)
    if isinstance(data, Stack) and list(formulas) != [SOLE]:
        tables = _by_tag(data, formulas)
    elif shared:
        raise InputError(
            "One formula with a dict of families needs a Stack with those tags. Or give a formula for each."
        )
    elif keyed and set(data) != set(formulas):
        wanted = "one table" if list(formulas) == [SOLE] else f"the keys {listing(formulas)}"
        raise InputError(f"The data have the keys {listing(data)}, but the model needs {wanted}.")
    else:
        tables = {
            key: _own(
                data[key] if keyed else data,
                formula,
                families[key],
                f"data[{key!r}]" if keyed else "data",
                effects or {},
            )
            for key, formula in formulas.items()
        }
    return {key: _part(key, formulas[key], families[key], table) for key, table in tables.items()}
