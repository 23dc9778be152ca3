"""Names for what users pass to spdekit, for annotating their own code.

Importing this module loads pandas, SciPy and xarray, so the package itself does that only for type checkers.
"""

import datetime
import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
import pyproj
import scipy.sparse as sp
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from spdekit.design.stack import Stack
from spdekit.graph import Graph
from spdekit.priors import PC, Flat, GammaPrecision, Normal

__all__ = [
    "CRSLike",
    "ConstraintsLike",
    "DataLike",
    "Distribution",
    "Executor",
    "FilePath",
    "FixedPrior",
    "GraphLike",
    "LinePositions",
    "MatrixLike",
    "ParameterLike",
    "PointsLike",
    "Prior",
    "Raster",
    "Resolution",
    "Seed",
    "ShapesLike",
    "TableLike",
    "TargetLike",
    "TermsLike",
]


class Distribution(Protocol):
    """A frozen continuous distribution of ``scipy.stats``, such as ``stats.lognorm(0.5)``."""

    def logpdf(self, x: Any) -> Any: ...

    def ppf(self, q: Any) -> Any: ...

    def support(self) -> tuple[float, float]: ...


class Executor(Protocol):
    """An executor of ``concurrent.futures``, or a Dask client."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any: ...


class _OtherTable(Protocol):
    """A table of Polars or Arrow."""

    def to_pandas(self) -> pd.DataFrame: ...


class _Libpysal(Protocol):
    """A ``W`` or a ``Graph`` of libpysal."""

    @property
    def sparse(self) -> sp.sparray | sp.spmatrix: ...


Prior: TypeAlias = PC | GammaPrecision | Normal | Flat | Distribution
"""The prior of a hyperparameter."""

ParameterLike: TypeAlias = float | Prior | None
"""A hyperparameter: a number fixes it, a prior estimates it, and None takes the default prior."""

FixedPrior: TypeAlias = Normal | Flat | Mapping[str, Normal | Flat | None] | None
"""The prior of all fixed effects, or of some by name."""

TableLike: TypeAlias = pd.DataFrame | Mapping[str, Any] | _OtherTable
"""A DataFrame or GeoDataFrame, a dict of columns, or a table of Polars or Arrow."""

Raster: TypeAlias = xr.Dataset | xr.DataArray
"""Values on a grid, with its coordinates and perhaps a CRS."""

DataLike: TypeAlias = TableLike | Stack | Mapping[str, TableLike | Stack]
"""What a model is fitted to: a table or a stack, or a dict of them with a key for each likelihood."""

TargetLike: TypeAlias = TableLike | Raster | Stack | str | None
"""Where a fit predicts: a table, a raster, a stack, a tag of the fitted stack, or None for the fitted rows."""

TermsLike: TypeAlias = str | Iterable[str] | None
"""Some of a formula's terms, by name; None is all of them."""

CRSLike: TypeAlias = pyproj.CRS | str | int | Mapping[str, Any]
"""A coordinate reference system: an EPSG code, WKT, a PROJ string, or anything else that pyproj reads."""

ShapesLike: TypeAlias = shapely.Geometry | Sequence[shapely.Geometry] | pd.Series | pd.DataFrame
"""Shapely geometry, alone or in a list, or a GeoSeries or GeoDataFrame."""

PointsLike: TypeAlias = ArrayLike | ShapesLike
"""Coordinates with a row for each point and x or longitude first, or point geometry."""

MatrixLike: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix
"""A dense or sparse matrix."""

LinePositions: TypeAlias = ArrayLike | datetime.date | pd.Period | Sequence[object]
"""Places on a 1D mesh: numbers or dates. A list may hold dates of any kind, with None where one is missing."""

GraphLike: TypeAlias = Graph | MatrixLike | Mapping[Any, Iterable[Hashable]] | Sequence[Iterable[int]] | _Libpysal
"""Which areas are neighbours: a `Graph`, a matrix, a dict or list of each area's neighbours, or libpysal's weights."""

ConstraintsLike: TypeAlias = tuple[MatrixLike, ArrayLike]
"""The pair (A, e) of the constraints Ax = e."""

Resolution: TypeAlias = float | tuple[float, float]
"""The side of a square cell, or (dx, dy)."""

Seed: TypeAlias = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None
"""What ``numpy.random.default_rng`` takes."""

FilePath: TypeAlias = str | os.PathLike[str]
"""The name of a file."""
