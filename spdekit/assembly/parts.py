"""The data of a fit, split by likelihood and checked."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spdekit.assembly.blueprint import SOLE, Blueprint
from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.common.notices import warn
from spdekit.design.expressions import any_of, as_numbers, check_columns
from spdekit.design.formula import Formula
from spdekit.design.places import fitted_table
from spdekit.design.stack import Stack, table_of
from spdekit.design.table import Fault, Table, as_frame
from spdekit.errors import InputError, listing
from spdekit.families.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class Part:
    """One likelihood. `observed` numbers the table's rows that are fitted; `y` and `columns` are for those.

    The other rows have no response, or one that says nothing, such as a count of zero with no exposure.
    """

    formula: Formula
    likelihood: Likelihood
    table: Table
    observed: Ints
    y: Floats
    columns: Mapping[str, Floats]

    @property
    def fitted(self) -> Table:
        return self.table if len(self.observed) == len(self.table) else self.table.take(self.observed)


def family_columns(
    likelihood: Likelihood, data: pd.DataFrame, y: Floats | None = None, roles: Collection[str] | None = None
) -> tuple[dict[str, Floats], list[Fault]]:
    """The family's extra columns, such as trials, and the rows that it cannot use. `roles` picks some columns."""
    columns, faults = {}, []
    for role, name in likelihood.columns.items():
        if roles is None or role in roles:
            user = f"{likelihood.name}({role}={name!r})"
            if y is None and name not in data.columns and role in ("trials", "exposure"):
                unit = "a probability" if role == "trials" else "a rate"
                raise InputError(f"{user} needs the column {name!r} in the new data. Set it to 1 to predict {unit}.")
            check_columns(data, [name], user)
            columns[role] = as_numbers(data[name], role)
            faults.append(Fault(np.isnan(columns[role]), "missing", f"{name!r} ({role}) is missing", "Fill it in."))
            faults.append(Fault(np.isinf(columns[role]), "invalid", f"{name!r} ({role}) is infinite", "Correct it."))
    finite = np.logical_and.reduce([np.ones(len(data), dtype=bool), *(np.isfinite(c) for c in columns.values())])
    with np.errstate(invalid="ignore"):
        for rows, rule in likelihood.invalid(y, **columns):
            cause = f"The {likelihood.name} family cannot use the data"
            faults.append(Fault(rows & finite, "invalid", cause, f"{rule[0].upper()}{rule[1:]}."))
    return columns, [fault for fault in faults if fault.rows.any()]


def _check_together(formula: Formula, effects: pd.DataFrame) -> None:
    """Refuse a term such as ``a:b`` whose columns sit in different entries of a stack's effects.

    No row would have both, and in a stack a missing value means "no effect", so the term would vanish.
    """
    terms = {term.label: term.columns for term in formula.fixed}
    terms |= {f"offset({offset.text})": offset.columns for offset in formula.offsets}
    for label, columns in terms.items():
        present = effects[list(columns)].notna().to_numpy()
        if len(columns) > 1 and present.any(axis=0).all() and not present.all(axis=1).any():
            raise InputError(f"{label} needs {listing(columns)} in the same entry of effects, but no row has them all.")


def unexposed(formula: Formula, table: Table) -> Bools:
    """The rows in which an offset is -∞, as ``offset(log(effort))`` is where there was no effort."""
    offsets = [as_numbers(offset.evaluate(table.covariates), "offset") for offset in formula.offsets]
    rows = any_of([values == -np.inf for values in offsets], len(table.covariates))
    return rows if table.A is None else table.A @ rows > 0


def _part(blueprint: Blueprint, key: str, table: Table) -> Part:
    formula, likelihood = blueprint.formulas[key], blueprint.likelihoods[key]
    response, where = formula.response, "" if key == SOLE else f" of {key!r}"
    if table.effects is not None:
        check_effects(table, formula.covariates)
        _check_together(formula, table.effects)
    y = as_numbers(response.evaluate(table.data), "The response")
    observed = np.flatnonzero(~response.missing(table.data))
    if not len(observed):
        raise InputError(f"The response {response.text} has no value in any row{where}.")
    y, data = y[observed], table.data.iloc[observed]
    if not np.isfinite(y).all():
        remedy = "Correct those values, or make them missing."
        raise Fault(~np.isfinite(y), "invalid", f"The response {response.text} is not finite", remedy).error(data.index)
    columns, faults = family_columns(likelihood, data, y)
    empty = likelihood.uninformative(y, **columns)
    if likelihood.can_vanish and formula.offsets:
        empty = empty | ((y == 0) & unexposed(formula, table)[observed])
    for fault in faults:
        if (rows := fault.rows & ~empty).any():
            raise replace(fault, rows=rows).error(data.index)
    if empty.any() and not blueprint.fits_uninformative_rows:
        if empty.all():
            raise InputError(
                f"The response {response.text} says nothing in any row{where}: each has no exposure, no trials or an "
                "infinite known_sd."
            )
        observed, y, columns = observed[~empty], y[~empty], {role: values[~empty] for role, values in columns.items()}
    doubt = likelihood.doubt(y, **columns)
    if doubt:
        warn("response", f"The response {response.text} {doubt}")
    return Part(formula, likelihood, table, observed, y, columns)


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


def _own(data: Any, name: str, blueprint: Blueprint, key: str) -> Table:
    """A private copy of the columns that a likelihood reads, so that later edits to the data cannot change the fit."""
    if isinstance(data, Stack):
        return table_of(data)
    frame, formula = as_frame(data, name), blueprint.formulas[key]
    wanted = [*formula.columns, *blueprint.likelihoods[key].columns.values()]
    check_columns(frame, wanted, "The model")
    return fitted_table(frame, list(dict.fromkeys(wanted)), blueprint.places(formula))


def _by_tag(stack: Stack, formulas: Mapping[str, Formula]) -> dict[str, Table]:
    """The rows of each tag. A response that belongs to none of the likelihoods is an error, not left out."""
    tables = {key: table_of(stack, key) for key in formulas}
    data = table_of(stack).data
    claimed = np.bincount(np.concatenate([stack.index(key) for key in formulas]), minlength=len(data))
    for formula in formulas.values():
        stray = (claimed == 0) & ~formula.response.missing(data)
        if stray.any():
            remedy = f"Add their tag to family=, which has {listing(formulas)}."
            raise Fault(stray, "invalid", "The stack has a response but no likelihood", remedy).error(data.index)
    return tables


def is_keyed(data: object) -> bool:
    """Whether the data are a dict of tables by likelihood, and not one table given as a dict of columns."""
    return isinstance(data, Mapping) and any(isinstance(v, pd.DataFrame | Stack | Mapping) for v in data.values())


def check_keys(data: Collection[str], formulas: Collection[str]) -> None:
    """A dict of tables needs one for each likelihood."""
    if set(data) != set(formulas):
        wanted = "one table" if list(formulas) == [SOLE] else f"the keys {listing(formulas)}"
        raise InputError(f"The data have the keys {listing(data)}, but the model needs {wanted}.")


def split(blueprint: Blueprint, data: Any) -> dict[str, Part]:
    """Each likelihood's rows, from a tagged stack, a dict of tables, or one table that serves them all."""
    formulas = blueprint.formulas
    if isinstance(data, Stack) and list(formulas) != [SOLE]:
        tables = _by_tag(data, formulas)
    elif len(set(formulas.values())) < len(formulas):
        raise InputError(
            "One formula with a dict of families needs a Stack with those tags. Or give a formula for each."
        )
    elif is_keyed(data):
        check_keys(data, formulas)
        tables = {key: _own(data[key], f"data[{key!r}]", blueprint, key) for key in formulas}
    else:
        tables = {key: _own(data, "data", blueprint, key) for key in formulas}
    return {key: _part(blueprint, key, table) for key, table in tables.items()}
