"""Columns, indexes, tables, sparse matrices and stacks."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp
from pandas.api.extensions import ExtensionArray

from spdekit.design.stack import Stack, stack_from, table_of, tags_of
from spdekit.design.table import Table
from spdekit.errors import require
from spdekit.storage.scalars import Form, as_zone, zone_name

_ColumnValues: TypeAlias = np.ndarray | ExtensionArray
_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)
_LAYOUTS = ("csr", "csc", "coo", "dia", "lil", "dok", "bsr")


def form(value: Any) -> Form | None:
    if isinstance(value, pd.DataFrame):
        columns = [_values(column) for _, column in value.items()]
        active = getattr(value, "active_geometry_name", None) if hasattr(type(value), "set_geometry") else None
        return "table", {"index": value.index, "names": value.columns, "columns": columns, "geometry": active}
    if isinstance(value, pd.Series):
        return "series", {"index": value.index, "name": value.name, "values": _values(value)}
    if isinstance(value, pd.RangeIndex):
        return "range_index", {"range": range(value.start, value.stop, value.step), "name": value.name}
    if isinstance(value, pd.MultiIndex):
        return "multi_index", {"levels": list(value.levels), "codes": list(value.codes), "names": list(value.names)}
    if isinstance(value, pd.Index):
        return "index", {"values": _values(value), "name": value.name, "freq": _frequency(value)}
    if isinstance(value, ExtensionArray):
        return _extension(value)
    if sp.issparse(value):
        rows = sp.csr_array(value)
        arrays = {"data": rows.data, "indices": rows.indices, "indptr": rows.indptr}
        return "sparse", {**arrays, "shape": list(rows.shape), "layout": value.format, "matrix": sp.isspmatrix(value)}
    if isinstance(value, Stack):
        table = table_of(value)
        tags = {tag: {"rows": rows, "labels": labels} for tag, (rows, labels) in tags_of(value).items()}
        return "stack", {"data": table.data, "A": table.A, "effects": table.effects, "tags": tags}
    return None


def _values(column: pd.Series | pd.Index) -> _ColumnValues:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _frequency(index: pd.Index) -> str | None:
    """The name of an index's frequency, if that defines it. The name of custom business days omits the holidays."""
    freq = index.freq if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else None
    try:
        return freq.freqstr if freq is not None and pd.tseries.frequencies.to_offset(freq.freqstr) == freq else None
    except ValueError:
        return None


def _extension(array: ExtensionArray) -> Form | None:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", {"codes": array.codes, "categories": array.categories, "ordered": bool(array.ordered)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", {"utc": array.tz_convert(None).to_numpy(), "zone": zone_name(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", {"ordinals": array.asi8, "freq": array.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", {"left": array.left, "right": array.right, "closed": array.closed}
    if isinstance(dtype, pd.StringDtype):
        return "text", {"items": array.to_numpy(object, na_value=None).tolist(), "nullable": dtype.na_value is pd.NA}
    if isinstance(array, _MASKED):
        return "masked", {"values": array.to_numpy(dtype.numpy_dtype, na_value=0), "missing": array.isna()}
    if isinstance(dtype, pd.ArrowDtype):
        return "arrow", {"items": array.to_numpy(object, na_value=None).tolist(), "dtype": dtype.name}
    if dtype.name == "geometry":
        return "geometry_column", {"shapes": np.asarray(array), "crs": array.crs}
    if isinstance(array, pd.arrays.DatetimeArray | pd.arrays.TimedeltaArray | pd.arrays.NumpyExtensionArray):
        return "column", {"values": array.to_numpy()}
    return None


def _geopandas() -> ModuleType:
    return require("geopandas", "geo", "A fit with a geometry column")


def _series(index: pd.Index, name: Hashable, values: _ColumnValues) -> pd.Series:
    if values.dtype.name == "geometry":
        return _geopandas().GeoSeries(values, index=index, name=name)
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


def _table(index: pd.Index, names: pd.Index, columns: list[_ColumnValues], geometry: Hashable) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    table = pd.DataFrame({k: _series(rows, k, values) for k, values in enumerate(columns)}, index=rows)
    table = table.set_axis(index).set_axis(names, axis=1)
    return table if geometry is None else _geopandas().GeoDataFrame(table, geometry=geometry)


def _index(values: _ColumnValues, name: Hashable, freq: str | None) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    return index if freq is None else type(index)(index, freq=freq)


def _text(items: list[str | None], nullable: bool) -> _ColumnValues:
    if nullable:
        return pd.array(items, dtype="string")
    try:
        return pd.array(items, dtype=pd.StringDtype(na_value=np.nan))
    except TypeError:  # before pandas 2.3, text is held as objects
        return np.array([np.nan if item is None else item for item in items], dtype=object)


def _masked(values: np.ndarray, missing: np.ndarray) -> ExtensionArray:
    return dict(zip("iufb", (_MASKED[0], *_MASKED), strict=True))[values.dtype.kind](values, missing)


def _arrow(items: list[Any], dtype: str) -> ExtensionArray:
    arrow = require("pyarrow", "geo", "A fit with Arrow columns")
    return pd.array(items, dtype=pd.ArrowDtype(arrow.string()) if dtype == "string[pyarrow]" else dtype)


def _sparse(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, shape: list[int], layout: str, matrix: bool
) -> sp.sparray | sp.spmatrix:
    rows = (sp.csr_matrix if matrix else sp.csr_array)((data, indices, indptr), shape=tuple(shape))
    rows.check_format(full_check=True)  # SciPy's compiled code trusts the indices
    if layout not in _LAYOUTS or (np.diff(rows.indptr) < 0).any():
        raise ValueError("a sparse matrix is malformed")
    return rows.asformat(layout)


def _stack(data: pd.DataFrame, A: sp.sparray, effects: pd.DataFrame, tags: dict[str, Any]) -> Stack:
    Stack(data, [A], [effects], compress=False, remove_unused=False)  # which checks that the three fit together
    for tag, own in tags.items():
        rows, labels = own["rows"], own["labels"]
        if rows.dtype.kind != "i" or rows.shape != (len(labels),) or ((rows < 0) | (rows >= len(data))).any():
            raise ValueError(f"the tag {tag!r} names rows that the stack lacks")
    # Unlike the constructor, this keeps the stored types, and the stored order of each row's sum.
    table = Table(data, effects, sp.csr_array(A, dtype=float))
    return stack_from(table, {tag: (own["rows"], own["labels"]) for tag, own in tags.items()})


READERS: dict[str, Callable[..., Any]] = {
    "table": _table,
    "series": _series,
    "range_index": lambda range, name: pd.RangeIndex.from_range(range, name=name),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": _index,
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(codes, categories, ordered),
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(as_zone(zone)).array,
    "periods": lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq).array,
    "intervals": lambda left, right, closed: pd.arrays.IntervalArray.from_arrays(left, right, closed),
    "text": _text,
    "masked": _masked,
    "arrow": _arrow,
    "geometry_column": lambda shapes, crs: _geopandas().array.from_shapely(shapes, crs=crs),
    "column": lambda values: pd.array(values, dtype=values.dtype),
    "sparse": _sparse,
    "stack": _stack,
}
