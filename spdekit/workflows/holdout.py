"""A model's data as numbered rows whose responses can be hidden: one table, a dict of tables or a stack."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spdekit.assembly.blueprint import SOLE
from spdekit.assembly.parts import Part, is_keyed
from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.design.expressions import as_numbers, check_columns
from spdekit.design.stack import Stack, stack_from, table_of, tags_of
from spdekit.design.table import Table, as_frame
from spdekit.errors import InputError, listing
from spdekit.geo.coordinates import centroids, reproject
from spdekit.geo.crs import crs_of
from spdekit.geo.lonlat import as_vectors
from spdekit.mesh.basis import basis_of

if TYPE_CHECKING:
    pass


def _hideable(part: Part, in_stack: bool) -> str:
    """The name of a column that can be blanked to hide the response, because nothing else reads it."""
    needed = {*part.likelihood.columns.values(), *(() if in_stack else part.formula.covariates)}
    for name in part.formula.response.columns:
        if name not in needed:
            return name
    raise InputError(
        f"Every column of the response {part.formula.response.text} is also needed to predict it, so it cannot be "
        "held out. Compute the response as a column of its own."
    )


def _hidden(frame: pd.DataFrame, name: str, rows: Bools) -> pd.DataFrame:
    """A copy of the frame with the column `name` missing in these rows."""
    column = frame[name].astype(object) if frame[name].dtype.kind == "b" else frame[name]
    frame = frame.copy()
    frame[name] = column.mask(rows).array
    return frame


class Holdout:
    """The rows that folds divide. Those of a dict of tables are numbered one table after another.

    Attributes
    ----------
    frames : list of DataFrame
        The user's tables.
    positions : dict
        For each likelihood, the number of each row of its table.
    observed : (size,)
        Which rows have a response.
    """

    def __init__(self, specification: Specification, data: Any) -> None:
        self.parts, self._stack, self._specification = specification.parts, specification.stack, specification
        self.keyed = is_keyed(data)
        if self.keyed and any(isinstance(value, Stack) for value in data.values()):
            raise InputError("cross_validate cannot take a dict of stacks. Tag them, and pass Stack.join(...).")
        self.positions = {key: np.arange(len(part.table)) for key, part in self.parts.items()}
        if self._stack is not None:
            self.frames = [self._stack.data]
            self.positions |= {key: self._stack.index(key) for key in self.parts if key != SOLE}
        elif self.keyed:
            self.frames = [as_frame(data[key], "data") for key in self.parts]
            starts = np.cumsum([0, *map(len, self.frames)])
            self.positions = {key: own + starts[k] for k, (key, own) in enumerate(self.positions.items())}
        else:
            self.frames = [as_frame(data, "data")]
        self.size = sum(map(len, self.frames))
        self.observed = np.zeros(self.size, dtype=bool)
        for key, part in self.parts.items():
            self.observed[self.positions[key][part.observed]] = True

    def twins(self) -> Ints:
        """A number for each row, shared by the rows of different tables that have the same label.

        Such rows describe one sample, as in the two parts of a hurdle model, so they belong in one fold.
        """
        if not self.keyed:
            return np.arange(self.size)
        keys: list[tuple[Hashable, int]] = []
        for frame in self.frames:
            codes = pd.Series(pd.factorize(frame.index.to_flat_index())[0])
            keys += zip(frame.index, codes.groupby(codes).cumcount(), strict=True)
        return pd.factorize(pd.Series(keys))[0]

    def column(self, name: str, user: str) -> pd.Series:
        """A column of all the tables, which must have a value wherever there is a response."""
        for frame in self.frames:
            check_columns(frame, [name], user)
        return self.complete(pd.concat([frame[name] for frame in self.frames]), f"{user}: {name!r}")

    def complete(self, column: pd.Series, what: str) -> pd.Series:
        """The column, after checking that it has a value wherever there is a response. An error calls it `what`."""
        missing = column.isna().to_numpy() & self.observed
        if missing.any():
            raise InputError(f"{what} is missing in rows {listing(column.index[missing])}. Fill it in.")
        return column

    def locations(self, coords: Any) -> tuple[Floats, float | None]:
        """Where the rows are, by `coords` or else by the formula; and the radius, if they are 3D points on a sphere."""
        if coords is not None:
            if not isinstance(coords, list | tuple) or len(coords) != 2:
                raise InputError(f"coords must be the names of two columns, not {coords!r:.60}.")
            return np.column_stack([as_numbers(self.column(name, "coords"), "coords") for name in coords]), None
        found = {key: self._located(key) for key in self.parts}
        known = [place for place in found.values() if place is not None]
        if not known or (self.keyed and len(known) < len(found)) or len({radius for _, radius in known}) > 1:
            raise InputError("The formula does not say where the rows are. Name two columns of the data in coords=.")
        return (np.vstack([points for points, _ in known]) if self.keyed else known[0][0]), known[0][1]

    def _located(self, key: str) -> tuple[Floats, float | None] | None:
        """`locations` for one likelihood, from its first spatial term; None if it has none."""
        design, frame = self._specification.design, self.parts[key].table.data
        for call in self.parts[key].formula.calls if self._stack is None else ():
            support = design.support(call.name)
            if call.direct or not support.spatial:
                continue
            columns = [e.evaluate(frame) for e in call.locators[: len(call.locators) - support.trailing]]
            mesh, crs = support.mesh, crs_of(columns[0])
            if len(columns) == 1:
                points = centroids(np.asarray(columns[0].array))
            else:
                points = np.column_stack([as_numbers(column, call.text) for column in columns])
            if mesh is not None and (radius := basis_of(mesh).radius) is not None:
                return radius * as_vectors(points, radius=radius, crs=crs, name=call.text), radius
            return reproject(points, crs, None if mesh is None else mesh.crs), None
        return None

    def training(self, train: Ints) -> dict[str, pd.DataFrame] | Stack:
        """The data with only these rows' responses. The others stay, so that effects keep their levels and times."""
        hide = np.ones(self.size, dtype=bool)
        hide[train] = False
        if self._stack is None:
            return {
                key: _hidden(part.table.data, _hideable(part, False), hide[self.positions[key]])
                for key, part in self.parts.items()
            }
        table = table_of(self._stack)
        frame = table.data
        for key, part in self.parts.items():
            frame = _hidden(frame, _hideable(part, True), hide & np.isin(np.arange(self.size), self.positions[key]))
        return stack_from(Table(frame, table.effects, table.A), tags_of(self._stack))

    def testing(self, test: Ints) -> dict[str, tuple[pd.DataFrame | Stack, Floats, Ints]]:
        """For each likelihood with responses among these rows: its new data, those responses and the rows' numbers."""
        result = {}
        for key, part in self.parts.items():
            numbers = self.positions[key][part.observed]
            chosen = np.isin(numbers, test)
            if chosen.any():
                table = part.table.take(part.observed[chosen])
                new = table.data if self._stack is None else stack_from(table, {})
                result[key] = new, part.y[chosen], numbers[chosen]
        return result
