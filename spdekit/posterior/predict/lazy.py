"""Prediction on a Dask-backed raster, as a graph with one task for each chunk.

A first task does the work that the chunks share: it extends the posterior to new levels and times, and computes the
covariances between effects. It reads only variables that are not Dask arrays, which are usually the coordinates. A
chunk that needs more than that computes it for itself, so the first task saves time and never changes the answer.
"""

from __future__ import annotations

import sys
import uuid
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.common.arrays import Floats, Ints
from spdekit.common.notices import warn
from spdekit.design.design import Predictor
from spdekit.design.formula import Call
from spdekit.design.table import Table
from spdekit.errors import SpdekitWarning
from spdekit.geo.axes import is_raster
from spdekit.io.rasters.table import RasterTable
from spdekit.linalg.products import pairs
from spdekit.posterior.far_tails import FAR_TAIL, far_tail_message
from spdekit.posterior.marginals.components import COLUMNS, probabilities
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.predict import prediction
from spdekit.posterior.predict.targets import Tally, Target

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

ROWS = 500_000  # cells at a time in the first task


def is_lazy(new: object) -> bool:
    """Whether `new` is a raster that holds a Dask array. Never imports Dask."""
    dask = sys.modules.get("dask")
    return dask is not None and is_raster(new) and dask.is_dask_collection(new)


@dataclass(frozen=True, eq=False)
class Job:
    """All that a task needs except the Dask arrays, which reach it through the graph."""

    posterior: Posterior
    target: Target
    cells: RasterTable  # the whole raster, with only the variables that are not Dask arrays
    lazy: dict[str, tuple[tuple[Hashable, ...], dict[Any, Any]]]  # the dimensions and attributes of those that are
    level: float
    warned: dict[str, object] = field(default_factory=dict)

    def locating(self, call: Call) -> set[str]:
        """The names of the raster's variables that say where a cell lies in the effect of `call`."""
        columns = {column for expression in call.locators for column in expression.columns}
        sources = self.cells.sources
        return {sources[key] for c in columns for key in (c, f"{c}.x", f"{c}.y") if key in sources}

    def tables(self, varying: Collection[str]) -> Iterator[Table]:
        """Cells that show every value of the `varying` variables. Along other dimensions, the first is enough."""
        variables = self.cells.dataset.variables
        spanned = {dim for name in varying for dim in variables[name].dims}
        sizes = {dim: n if dim in spanned else 1 for dim, n in zip(self.cells.dims, self.cells.shape, strict=True)}
        cells = self.window({dim: slice(0, n) for dim, n in sizes.items()}, {})
        for start in range(0, cells.size, ROWS):
            yield Table(cells.table(start, start + ROWS), crs=cells.crs, raster=True)

    def window(self, cuts: Mapping[Hashable, slice], loaded: Mapping[str, xr.Variable]) -> RasterTable:
        """A block of the raster, joined by the `loaded` parts of the Dask arrays that lie in it."""
        held = {str(name): v.isel(cuts, missing_dims="ignore") for name, v in self.cells.dataset.variables.items()}
        return self.cells.window({**held, **loaded}, {dim: cut.stop - cut.start for dim, cut in cuts.items()})

    def warn_once(self, kind: str, message: str) -> None:
        """Warn only once in each process. A Dask worker sends the warning to its client, where it can be seen."""
        mine = object()  # setdefault is atomic, so of several threads only one gets its own marker back
        if self.warned.setdefault(message, mine) is not mine:
            return
        distributed = sys.modules.get("distributed")
        try:
            remote = distributed is not None and distributed.get_worker() is not None
        except ValueError:
            remote = False
        if distributed is not None and remote:
            distributed.warn(message, SpdekitWarning)
        else:
            warn(kind, message)


def _only(predictor: Predictor, calls: Sequence[Call]) -> Predictor:
    """A predictor of these random terms alone, without their weights, which do not affect where they are nonzero."""
    return replace(predictor, formula=replace(predictor.formula, calls=tuple(replace(c, weights=None) for c in calls)))


def _settle(job: Job) -> Job:
    """The job with a posterior that covers every chunk, as far as that can be told without the Dask arrays."""
    target, design = job.target, job.posterior.specification.design
    calls = [call for call in target.predictor.calls(target.terms) if job.locating(call).isdisjoint(job.lazy)]
    mapped = {
        job.cells.sources.get(name) for pair in design.coordinates(target.predictor, target.terms) for name in pair
    }
    mapped |= {name for column, name in job.cells.sources.items() if column.endswith((".x", ".y"))}
    for call in calls:  # new places add nothing to a mesh, so the map coordinates need not vary
        design = design.extended(_only(target.predictor, [call]), job.tables(job.locating(call) - mapped), None)
    posterior = job.posterior.extended(design)
    if len(calls) > 1:  # the prior of a single effect already pairs the values that a point touches
        located = _only(target.predictor, calls)
        entries = _lacking(posterior, located, job.tables({name for call in calls for name in job.locating(call)}))
        posterior = posterior.widened(entries) if len(entries[0]) else posterior
    return replace(job, posterior=posterior, warned={})


def _lacking(posterior: Posterior, predictor: Predictor, tables: Iterator[Table]) -> tuple[Ints, Ints]:
    """The entries of the covariance that rows need and the posterior does not hold."""
    specification, n = posterior.specification, posterior.problem.n
    names = [call.name for call in predictor.formula.calls]
    found = np.empty(0, dtype=np.int64)
    for table in tables:
        A, _ = specification.linear(specification.design.rows(predictor, table, names))
        rows, columns = pairs(A.base[np.flatnonzero(posterior.lacking(A))])
        found = np.union1d(found, rows.astype(np.int64) * n + columns)
    return np.divmod(found, n)


def _predict_chunk(job: Job, *arrays: Floats) -> Floats:
    """The summaries of one chunk, with `COLUMNS` along the first axis.

    `arrays` are the chunk's positions along each dimension, and then its part of each Dask array.
    """
    import xarray as xr

    dims = job.cells.dims
    cuts = {dim: slice(at[0], at[-1] + 1) if len(at) else slice(0, 0) for dim, at in zip(dims, arrays, strict=False)}
    parts = zip(job.lazy.items(), arrays[len(dims) :], strict=True)
    cells = job.window(cuts, {name: xr.Variable(own, values, attrs) for (name, (own, attrs)), values in parts})
    target, tally = job.target.on_window(cells), Tally()
    result, n_far = prediction.summaries(job.posterior, target, job.level, tally)
    for cause, remedy in tally.causes:
        job.warn_once("unpredicted", f"Some results are NaN. {cause} in some cells. {remedy}")
    if n_far:
        job.warn_once(FAR_TAIL, far_tail_message("In some cells", prediction.other_scale(target)))
    return result.reshape(len(COLUMNS), *cells.shape)


def _chunks(raster: RasterTable) -> dict[Hashable, tuple[int, ...]]:
    """Along each dimension, the finest chunks of the variables that are read, or else of any variable."""
    variables = raster.dataset.variables
    read = [variables[name] for name in raster.sources.values()]
    chunks = {}
    for dim, size in zip(raster.dims, raster.shape, strict=True):
        options = [[v.chunksizes[dim] for v in group if dim in v.chunksizes] for group in (read, variables.values())]
        chunks[dim] = max(options[0] or options[1] or [(size,)], key=len)
    return chunks


def predict(posterior: Posterior, target: Target, level: float) -> xr.Dataset | pd.DataFrame:
    """As `prediction.predict`, but the Dataset holds Dask arrays."""
    import dask
    import dask.array as da

    probabilities(level)  # a bad level fails now, not in a task
    raster = target.new.raster
    if raster is None or not raster.dims or not raster.size:
        return prediction.predict(posterior, target, level)
    variables = {name: raster.dataset.variables[name] for name in raster.sources.values()}
    lazy = {name: variable for name, variable in variables.items() if variable.chunks is not None}
    held = {name: variable for name, variable in variables.items() if name not in lazy}
    # The job must hold no Dask array, or the raster's whole graph would travel with it.
    cells = raster.window(held, dict(zip(raster.dims, raster.shape, strict=True)))
    job = Job(posterior, target.on_window(cells), cells, {name: (v.dims, v.attrs) for name, v in lazy.items()}, level)

    # The job is one node of the graph, which a scheduler copies to each worker once. Naming it saves hashing it.
    token = uuid.uuid4().hex
    given = dask.delayed(job, name=f"spdekit-fit-{token}", traverse=False)
    arguments: list[Any] = [dask.delayed(_settle)(given, dask_key_name=f"spdekit-settle-{token}"), None]
    chunks, axis = _chunks(raster), {dim: k + 1 for k, dim in enumerate(raster.dims)}
    for dim, sizes in chunks.items():
        arguments += [da.arange(sum(sizes), chunks=(sizes,)), (axis[dim],)]
    for variable in lazy.values():
        own = variable.dims
        arguments += [variable.data.rechunk(tuple(chunks[dim] for dim in own)), tuple(axis[dim] for dim in own)]
    result = da.blockwise(
        _predict_chunk,
        (0, *axis.values()),
        *arguments,
        name=f"spdekit-predict-{token}",
        new_axes={0: len(COLUMNS)},
        meta=np.empty((0,) * (1 + len(axis))),
        dtype=float,
    )
    frame = raster.wrap(
        dict.fromkeys(COLUMNS, np.broadcast_to(np.nan, raster.shape)), prediction.attributes(target, level)
    )
    return frame.copy(deep=False, data={name: result[k] for k, name in enumerate(COLUMNS)})
