"""Tables whose columns have types of their own: GeoPackage, shapefile, GeoJSON and Parquet."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from spdekit.common.names import match_name
from spdekit.common.options import option
from spdekit.errors import InputError, SpdekitError, listing, require

VECTOR = (".gpkg", ".shp", ".geojson", ".json")
PARQUET = (".parquet", ".geoparquet", ".pq")


def read_features(file: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    """A GeoDataFrame, or a DataFrame if the file has no geometry."""
    try:
        return _read_parquet(file) if file.suffix.lower() in PARQUET else _read_vector(file, layer, encoding)
    except (SpdekitError, MemoryError):
        raise
    except Exception as error:  # GDAL and Arrow report damage with many kinds of error
        raise InputError(
            f"{file} is damaged, incomplete or not a {file.suffix} file ({error!s:.160}). Export it again."
        ) from error


def _read_parquet(file: Path) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "geo", "Reading Parquet")
    if b"geo" in (parquet.read_schema(file).metadata or {}):
        return require("geopandas", "geo", "Reading GeoParquet").read_parquet(file)
    return pd.read_parquet(file)


def _read_vector(file: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    geopandas = require("geopandas", "geo", f"Reading a {file.suffix} file")
    # GDAL goes by content, and some of its formats point to other files or to the network.
    with open(file, "rb") as stream:
        start = stream.read(4096).lstrip(b"\xef\xbb\xbf \t\r\n")
    if not start.startswith({".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a"}.get(file.suffix.lower(), b"{")):
        raise ValueError("it does not start like one")
    source = f"GeoJSON:{file.resolve()}" if start.startswith(b"{") else file.resolve()
    layers = geopandas.list_layers(source)
    if layer is None:
        spatial = list(layers["name"][layers["geometry_type"].notna()]) or list(layers["name"])
        if len(spatial) > 1:
            raise InputError(f"{file} has the layers {listing(spatial, 20)}. Choose one with {option('layer=')}.")
        layer = spatial[0]
    return geopandas.read_file(source, layer=match_name(layers["name"], layer, "layer"), encoding=encoding)
