"""Reading a table from a file, as people really save them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spdekit.common.notices import warn
from spdekit.common.options import option
from spdekit.errors import InputError, listing
from spdekit.io.paths import existing_file
from spdekit.io.tables.columns import Column, ColumnSource, DoubtfulColumnError, without_sentinels
from spdekit.io.tables.delimited import read_delimited
from spdekit.io.tables.encodings import read_text
from spdekit.io.tables.features import PARQUET, VECTOR, read_features
from spdekit.io.tables.layout import RawTable
from spdekit.io.tables.numerals import Evidence
from spdekit.io.tables.options import Options
from spdekit.io.tables.workbooks import read_workbook

if TYPE_CHECKING:
    from spdekit.typing import FilePath


_WORKBOOK = (".xlsx", ".xlsm")
_CELL_OPTIONS = ("decimal", "date_format", "header", "text")
_OPTIONS_BY_SUFFIX = {
    **dict.fromkeys(_WORKBOOK, (*_CELL_OPTIONS, "sheet")),
    **dict.fromkeys((*PARQUET, *VECTOR), ()),
    ".gpkg": ("layer",),
    ".shp": ("encoding",),
}


def read_table(
    path: FilePath,
    *,
    columns: Iterable[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    layer: str | None = None,
    missing: object = None,
    text: Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a table, working out how it was saved and refusing to guess where that is ambiguous.

    Parameters
    ----------
    path : str or path
        Delimited text (which may be gzipped) or .xlsx. With the ``geo`` extra, also GeoPackage,
        shapefile, GeoJSON and Parquet.
    columns : list of str, optional
        The columns that you will use; by default all. A doubtful value in one of these is an error.
        The others are returned too, but as text if they are doubtful.
    encoding : str, optional
        By default UTF-8, UTF-16 and UTF-32 are recognised, and anything else is read as Windows-1252.
    delimiter : str, optional
        One character. By default a comma, semicolon, tab, bar or run of spaces is recognised.
    decimal : {".", ","}, optional
        The decimal mark. The other of the two is then taken to separate thousands.
    date_format : str, optional
        A `strptime` pattern, such as ``"%d/%m/%Y"``.
    header : int, optional
        The line or row that holds the column names, numbered from 1 as an editor shows it.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0.
    layer : str, optional
        A GeoPackage's layer.
    missing : value, list, or dict of them by column, optional
        Further values that mean "missing". An empty list says that values such as -9999 are real.
    text : list of str, optional
        Columns to keep as text, whatever they look like.

    Returns
    -------
    DataFrame, or GeoDataFrame for a file with geometry

    Raises
    ------
    InputError
        With the line, the value and the remedy, if the file is malformed or a column is doubtful.
    """
    file = existing_file(path)
    suffix = file.suffix.lower()
    given: dict[str, Any] = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "header": header}
    given |= {"date_format": date_format, "sheet": sheet, "text": _listed(text)}
    allowed = _OPTIONS_BY_SUFFIX.get(suffix, (*_CELL_OPTIONS, "encoding", "delimiter"))
    for name, value in (given | {"layer": layer}).items():
        if value is not None and name not in allowed:
            raise InputError(f"{option(name + '=')} does not apply to a file such as {file}. Leave it out.")
    options = Options(columns=_listed(columns), missing=missing, **given)
    if suffix in (*VECTOR, *PARQUET):
        return _check_typed(read_features(file, layer, encoding), file, options)
    if suffix in _WORKBOOK:
        return _interpret(read_workbook(file, options), file, options)
    content, assumed = read_text(file, encoding)
    table = _interpret(read_delimited(content, str(file), options), file, options)
    if assumed:
        _warn_of_code_page(table, file, options)
    return table


def _listed(names: Iterable[str] | None) -> list[str] | None:
    return None if names is None else [names] if isinstance(names, str) else list(names)


def _interpret(cells: RawTable, file: Path, options: Options) -> pd.DataFrame:
    """Give each column its type."""
    judged = options.judged(cells.names)
    repeated = [name for name, count in Counter(cells.names).items() if count > 1 and name in judged]
    if repeated:
        raise InputError(f"{file} has more than one column named {listing(repeated)}. Give them different names.")
    verbatim, markers = options.verbatim(cells.names), options.markers(cells.names)
    places = [ColumnSource(str(file), cells.unit, cells.lines, name) for name in cells.names]
    columns = [
        raw if isinstance(raw, np.ndarray) else Column(raw, place, markers[place.name])
        for raw, place in zip(cells.columns, places, strict=True)
    ]
    # A column such as 1,234 cannot show its own decimal mark, so pool what all the columns show.
    evidence = Evidence(cells.marks)
    for column, name in zip(columns, cells.names, strict=True):
        if isinstance(column, Column) and name not in verbatim:
            evidence |= column.evidence
    data = {}
    for position, (column, place) in enumerate(zip(columns, places, strict=True)):
        try:
            if isinstance(column, np.ndarray):
                data[position] = without_sentinels(column, place, markers[place.name])
            elif place.name in verbatim:
                data[position] = column.text()
            else:
                data[position] = column.values(options.decimal, evidence, options.date_format)
        except DoubtfulColumnError as error:
            if place.name in judged:
                raise InputError(str(error)) from None
            data[position] = column.text() if isinstance(column, Column) else _as_text(column)
    return pd.DataFrame(data, copy=False).set_axis(cells.names, axis=1)


def _check_typed(table: pd.DataFrame, file: Path, options: Options) -> pd.DataFrame:
    """Apply `missing` to a table that came with types, and look for codes for no data, such as -9999."""
    names = list(table.columns)
    judged, markers = options.judged(names), options.markers(names)
    place = ColumnSource(str(file), "record", range(1, len(table) + 1), "")
    for name in names:
        column = table[name]
        if column.dtype.kind in "iuf":
            values = column.to_numpy()
            try:
                checked = without_sentinels(values, replace(place, name=name), markers[name])
            except DoubtfulColumnError as error:
                if name in judged:
                    raise InputError(str(error)) from None
                checked = _as_text(values).to_numpy()
            if checked is not values:
                table[name] = checked
        elif markers[name] and column.dtype.name != "geometry":
            table[name] = column.mask(column.isin(markers[name]))
    return table


def _as_text(values: np.ndarray) -> pd.Series:
    return pd.Series(values).astype(str).where(~np.isnan(values))


def _warn_of_code_page(table: pd.DataFrame, file: Path, options: Options) -> None:
    """Numbers read the same in every code page, so warn only where letters that will be used depend on it."""
    used = table[sorted(options.judged(list(table.columns)))]
    words = (word for name in used if used[name].dtype.kind == "O" for word in used[name].dropna().unique())
    example = next((word for word in words if not word.isascii()), None)
    if example is None and options.columns is None:
        example = next((name for name in used if not name.isascii()), None)
    if example is not None:
        warn(
            "encoding",
            f"{file} is not UTF-8 and was read as Windows-1252, which gives {example!r:.60}. If that is right, "
            f"{option('encoding')}='cp1252' says so; otherwise give the file's encoding, such as 'cp1250' or 'cp932'.",
        )
