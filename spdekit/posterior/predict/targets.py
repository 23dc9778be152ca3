"""What a fit is asked about: new rows, a likelihood, terms and a scale; and the linear predictor of those rows."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spdekit.assembly.blueprint import SOLE
from spdekit.assembly.parts import check_effects, family_columns
from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.common.notices import warn
from spdekit.common.options import option, worded
from spdekit.design.design import Design, Rows
from spdekit.design.expressions import any_of, check_columns
from spdekit.design.places import from_raster, located
from spdekit.design.stack import Stack, table_of
from spdekit.design.table import Fault, Table, as_frame
from spdekit.errors import InputError, listing
from spdekit.families.counts import LOG_ZERO
from spdekit.geo.axes import as_dataset, is_raster
from spdekit.geo.decoding import warn_of_fill
from spdekit.geo.grids import MAX_CELLS
from spdekit.io.rasters.table import RasterTable
from spdekit.linalg.scaled import ScaledMatrix
from spdekit.posterior.predict.new_data import INSIDE, NewData

if TYPE_CHECKING:
    from typing import Self

    import xarray as xr

    from spdekit.typing import TargetLike, TermsLike

SCALES = ("link", "response", "observation")
_UNITS = {"trials": "a probability", "exposure": "a rate"}


@dataclass(frozen=True, eq=False)
class Chunk:
    """The linear predictor η = Ax + offset of some of a target's rows, where x is the latent vector.

    Only rows that can be predicted are included, and `positions` says which they are. `columns` holds what the family
    needs of them, such as trials or exposure. `faults` says why other rows were left out, unless input was missing.
    """

    positions: Ints
    A: ScaledMatrix
    offset: Floats
    columns: Mapping[str, Floats]
    faults: list[Fault]


def choose_part(specification: Specification, new: object, part: str | None, scale: str) -> str:
    """The key of the likelihood that a question is about. It need not be named if all would give the same answer."""
    keys = list(specification.parts)
    if part is not None and (part not in keys or keys == [SOLE]):
        known = "only one likelihood, so leave part out" if keys == [SOLE] else f"the parts {listing(keys)}"
        raise InputError(f"{worded('part', 'part=', '--part ')}{part!r} does not apply: the model has {known}.")
    if part is not None:
        return part
    if isinstance(new, str) and new in keys:
        return new
    alike = scale == "link" and new is not None and len(set(specification.predictors.values())) == 1
    if len(keys) > 1 and not (alike and not any(p.likelihood.roles(scale, True) for p in specification.parts.values())):
        raise InputError(
            f"The model has several likelihoods. Say which one with {option('part=')}, one of {listing(keys)}."
        )
    return keys[0]


class Target:
    """The checked arguments that all questions about new rows share, and the rows of the design for them.

    `new` is a table, a raster, a stack, the tag of some rows of the fitted stack, or None for the fitted rows.

    Attributes
    ----------
    key : str
        The name of the likelihood that is asked about.
    new : NewData
        The rows or cells.
    """

    def __init__(
        self,
        specification: Specification,
        new: TargetLike,
        scale: str,
        terms: TermsLike = None,
        part: str | None = None,
    ) -> None:
        if scale not in SCALES:
            raise InputError(f"scale must be one of {listing(SCALES)}, not {scale!r}.")
        if scale == "observation" and terms is not None:
            raise InputError("A new observation depends on all terms. Leave terms out, or use scale='link'.")
        self.scale, self.key = scale, choose_part(specification, new, part, scale)
        self.predictor, self.likelihood = specification.predictors[self.key], specification.parts[self.key].likelihood
        self.terms = self.predictor.select(terms)
        self._roles = self.likelihood.roles(scale, self.terms is None or "offset" in self.terms)
        self._places = specification.design.places(self.predictor, self.terms, specification.parts[self.key].table)
        if is_raster(new):
            self.new = NewData(self._as_raster(as_dataset(new)))
        else:
            table = self._as_table(specification, new)
            if not len(table):
                check_columns(table.covariates, self.predictor.columns(self.terms), "The formula")
            self.new = NewData(table)

    @property
    def size(self) -> int:
        """The number of rows or cells."""
        return self.new.size

    def on_window(self, cells: RasterTable) -> Self:
        """The same question about a `RasterTable.window` of this target's raster."""
        target = copy.copy(self)
        target.new = NewData(cells)
        return target

    def _as_raster(self, new: xr.Dataset) -> RasterTable:
        for role in self._roles:
            if (name := self.likelihood.columns[role]) not in new.variables and role in _UNITS:
                remedy = f"at={{{name!r}: 1}}" if INSIDE in new else f"raster.assign({{{name!r}: 1}})"
                remedy = worded("at", remedy, f"--set {name}=1")
                raise InputError(
                    f"{self.likelihood.name}({role}={name!r}) needs {name!r} on the raster. Set it to 1 to "
                    f"predict {_UNITS[role]}, with {remedy}."
                )
        columns = [*self.predictor.columns(self.terms), *(self.likelihood.columns[role] for role in self._roles)]
        pairs = list(dict.fromkeys((place.names[0], place.names[-1]) for place in self._places if place.names))
        placed = {name for pair in pairs for name in pair}
        # The covariates to search for undeclared no-data codes. Each leaves the set once it has drawn a warning.
        self._unscreened = {name for name in columns if name in new.data_vars and name not in placed}
        columns += [INSIDE] if INSIDE in new else []
        raster = RasterTable(new, list(dict.fromkeys(columns)), coordinates=pairs)
        if raster.size > MAX_CELLS and all(variable.chunks is None for variable in new.variables.values()):
            raise InputError(
                f"The raster has {raster.size:,} cells over all its dimensions; the limit is {MAX_CELLS:,}. Make it "
                "coarser, predict one part or time after another, or give a Dask-backed raster."
            )
        return raster

    def _as_table(self, specification: Specification, new: Any) -> Table:
        if new is None:
            return specification.parts[self.key].table
        if isinstance(new, str):
            if specification.stack is None:
                raise InputError(
                    f"new={new!r} would be a stack's tag, but the model was not fitted to a stack. Read a file with "
                    "sk.read_table or sk.read_raster."
                )
            return table_of(specification.stack, new)
        if isinstance(new, Stack):
            return self._completed(table_of(new), specification.stack)
        return Table(located(as_frame(new, "new"), self._places))

    def _completed(self, table: Table, fitted: Stack | None) -> Table:
        """A new stack's table, with an empty column for each effect that it lacks, as joining stacks would give.

        That is refused if the stack has an effect that the fitted one lacks, which suggests a misspelling, or if it
        has the absent name among its data instead of its effects.
        """
        needed, effects = self.predictor.columns(self.terms), table.covariates
        absent = [name for name in needed if name not in effects.columns]
        known = () if fitted is None else table_of(fitted).covariates.columns
        if effects.columns.isin(known).all() and not table.data.columns.isin(absent).any():
            return replace(table, effects=effects.reindex(columns=[*effects.columns, *absent]))
        check_effects(table, needed)
        return table

    def tables(self, rows: int) -> Iterator[tuple[Ints, Table]]:
        """The positions of up to this many rows at a time, and those rows."""
        return self.new.tables(rows)

    def design(self, fitted: Specification) -> Design:
        """The design with any levels and times that only these rows have."""
        return fitted.design.extended(self.predictor, (table for _, table in self.tables(1_000_000)), self.terms)

    def chunk(self, specification: Specification, positions: Ints, table: Table) -> Chunk:
        """The linear predictor for one of `tables`."""
        columns, faults = family_columns(self.likelihood, table.data, roles=self._roles)
        zero = np.zeros(len(table), dtype=bool)
        if self.scale != "link" and self.likelihood.can_vanish:
            zero = self.likelihood.uninformative(np.zeros(len(table)), **columns)
        if zero.any() and not zero.all():
            # With no exposure or trials the answer is zero whatever the covariates are, so borrow another row's.
            table = table.take(np.where(zero, np.argmin(zero), np.arange(len(table))))
        rows = self._rows_of(specification.design, table)
        rows = replace(rows, faults=[*(replace(fault, rows=fault.rows & ~zero) for fault in rows.faults), *faults])
        A, offset = specification.linear(rows)
        if not rows.usable.all():
            kept = np.flatnonzero(rows.usable)
            positions, A, offset = positions[kept], A[kept], offset[kept]
            columns = {role: values[kept] for role, values in columns.items()}
        if self.terms is None or "offset" in self.terms:
            offset = offset + self.likelihood.offset(**columns)
        return Chunk(positions, A, offset, columns, _surprising(rows.faults, len(table)))

    def infinite(self, chunk: Chunk) -> Bools:
        """The rows whose answer is -∞, for which a large number only stands in: no exposure, on the link scale."""
        vanishes = self.scale == "link" and bool(chunk.columns) and self.likelihood.offset(**chunk.columns) <= LOG_ZERO
        return np.broadcast_to(vanishes, len(chunk.positions))

    def _rows_of(self, design: Design, table: Table) -> Rows:
        if not table.raster:
            return design.rows(self.predictor, table, self.terms)
        self._unscreened = {name for name in self._unscreened if not warn_of_fill(table.data[name].to_numpy(), name)}
        table, lost = from_raster(table, self._places)
        rows = design.rows(self.predictor, table, self.terms)
        if not lost.any():
            return rows
        fault = Fault(lost, "outside", "The coordinates have no place in the mesh's CRS", "Check the raster's CRS.")
        return replace(rows, faults=[*(replace(f, rows=f.rows & ~lost) for f in rows.faults), fault])

    def wrap(
        self, fields: Mapping[str, Floats], attrs: Mapping[str, object] | None = None
    ) -> xr.Dataset | pd.DataFrame:
        """A Dataset on the raster's coordinates, or a DataFrame with the table's index. Only a Dataset gets `attrs`."""
        return self.new.wrap(fields, None if self.new.raster is None else attrs)


def _surprising(faults: list[Fault], count: int) -> list[Fault]:
    """The faults worth a warning: those of rows with no missing input, since that is expected to give NaN."""
    missing = any_of([f.rows for f in faults if f.kind == "missing"], count)
    return [replace(f, rows=f.rows & ~missing) for f in faults if (f.rows & ~missing).any()]


class Tally:
    """Counts the rows that came out as NaN although their input was there, for one warning at the end."""

    def __init__(self) -> None:
        self._counts: dict[tuple[str, str], int] = {}
        self._usable = self._outside = 0

    def add(self, chunk: Chunk) -> None:
        """Count the rows of one more chunk."""
        self._usable += len(chunk.positions)
        self._outside += max((int(f.rows.sum()) for f in chunk.faults if f.kind == "outside"), default=0)
        for fault in chunk.faults:
            key = (fault.cause, fault.remedy)
            self._counts[key] = self._counts.get(key, 0) + int(fault.rows.sum())

    @property
    def causes(self) -> list[tuple[str, str]]:
        """Each reason for NaN that was met, with its remedy."""
        return list(self._counts)

    def warn(self) -> None:
        """Give the warning, if any row was counted."""
        causes = [f"{cause} in {count:,} rows or cells. {remedy}" for (cause, remedy), count in self._counts.items()]
        hint = " As most are outside, check units, CRS and column order." if self._outside > self._usable else ""
        if causes:
            warn("unpredicted", f"Some results are NaN. {' '.join(causes[:3])}{hint}")
