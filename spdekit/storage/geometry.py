"""Shapes, coordinate systems, meshes and graphs."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from spdekit.graph import Graph
from spdekit.graph.core import listed_weights
from spdekit.graph.weights import Weights, area_labels
from spdekit.mesh import SphereMesh, TriangleMesh, basis_of
from spdekit.mesh.line import LineMesh, line_from_days
from spdekit.storage.scalars import Form

if TYPE_CHECKING:
    import pandas as pd
    import pyproj
    import scipy.sparse as sp


def form(value: Any) -> Form | None:
    if isinstance(value, shapely.Geometry):
        return "shape", {"wkb": shapely.to_wkb(value, hex=True)}
    if isinstance(value, np.ndarray) and value.ndim == 1 and shapely.is_valid_input(value).all():
        parts = [part or b"" for part in shapely.to_wkb(value)]
        ends = np.cumsum([len(part) for part in parts], dtype=np.int64)
        return "shapes", {"wkb": np.frombuffer(b"".join(parts), dtype=np.uint8), "ends": ends}
    if type(value).__module__.startswith("pyproj.crs"):
        return "crs", {"wkt": value.to_wkt("WKT2_2019")}
    if isinstance(value, TriangleMesh | SphereMesh):
        arrays = {"vertices": value.vertices, "triangles": value.triangles}
        if isinstance(value, SphereMesh):
            return "sphere_mesh", arrays
        return "triangle_mesh", {**arrays, "crs": value.crs, "domain": basis_of(value).given_domain}
    if isinstance(value, LineMesh):
        knots = value.knots[:-1] if value.boundary[0] == "cyclic" else value.knots
        options = {"degree": value.degree, "boundary": list(value.boundary), "interval": list(basis_of(value).interval)}
        return "line_mesh", {"knots": knots, **options, "dated": basis_of(value).dated}
    if isinstance(value, Graph):
        return "graph", {"weights": listed_weights(value), "labels": value.labels, "geometry": value.geometry}
    if isinstance(value, Weights):
        return "weights", {"weights": value.matrix, "labels": value.labels}
    return None


def _shapes(wkb: np.ndarray, ends: np.ndarray) -> np.ndarray:
    joined = wkb.tobytes()
    if (np.diff(ends, prepend=0) < 0).any():
        raise ValueError("the shapes of a geometry column overlap")
    parts = [joined[start:end] or None for start, end in pairwise([0, *ends.tolist()])]
    return shapely.from_wkb(np.array(parts, dtype=object))


def _crs(wkt: str) -> pyproj.CRS:
    import pyproj

    return pyproj.CRS.from_wkt(wkt)


def _line_mesh(knots: np.ndarray, degree: int, boundary: list[str], interval: list[float], dated: bool) -> LineMesh:
    ends: Any = "cyclic" if boundary[0] == "cyclic" else tuple(boundary)
    return line_from_days(knots, degree, ends, interval, bool(dated))


def _weights(weights: sp.csr_array, labels: pd.Index) -> Weights:
    if weights.shape != (len(labels), len(labels)) or not np.isfinite(weights.data).all():
        raise ValueError("the weights of a graph do not match its labels")
    area_labels(labels)
    return Weights(weights.tocsr(), labels)


def _graph(weights: sp.csr_array, labels: pd.Index, geometry: Any) -> Graph:
    graph = Graph(_weights(weights, labels))
    graph.geometry = geometry
    return graph


READERS: dict[str, Callable[..., Any]] = {
    "shape": lambda wkb: shapely.from_wkb(wkb),
    "shapes": _shapes,
    "crs": _crs,
    "triangle_mesh": TriangleMesh,
    "sphere_mesh": SphereMesh,
    "line_mesh": _line_mesh,
    "graph": _graph,
    "weights": _weights,
}
