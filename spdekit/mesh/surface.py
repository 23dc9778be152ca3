"""What triangulations of the plane and of the sphere have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.errors import InputError, listing
from spdekit.geo.coordinates import as_geometries, point_coordinates
from spdekit.geo.crs import crs_of
from spdekit.mesh.base import MAX_VERTICES, Mesh, read_only

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from spdekit.mesh.locate import Locator


class SurfaceMesh(Mesh):
    """Triangles that carry one piecewise linear basis function for each vertex."""

    _vertices: Floats
    _triangles: Ints
    _anticlockwise: Ints

    @property
    def n(self) -> int:
        """The number of vertices, and so of basis functions."""
        return len(self._vertices)

    @property
    def _dimension(self) -> int:
        """2, on the plane and on the sphere."""
        return 2

    @property
    def vertices(self) -> Floats:
        """The coordinates: shape (n, 2) on the plane and (n, 3) on the sphere."""
        return self._vertices

    @property
    def triangles(self) -> Ints:
        """The zero-based vertex numbers of each triangle, shape (m, 3)."""
        return self._triangles

    def quality(self) -> pd.DataFrame:
        """The size and shape of each triangle.

        Returns
        -------
        A row for each triangle, with ``area``, ``min_edge`` and ``max_edge`` in the mesh's units, ``min_angle`` and
        ``max_angle`` in degrees, and ``inner``: whether its centre is in the inner domain.
        """
        import pandas as pd

        corners = self._vertices[self._triangles]
        sides = np.roll(corners, -1, axis=1) - corners
        products = -np.einsum("tij,tij->ti", sides, np.roll(sides, 1, axis=1))
        angles = np.degrees(np.arctan2(2 * flat_areas(corners)[:, None], products))
        lengths = self._edge_lengths
        return pd.DataFrame(
            {
                "area": self._areas,
                "min_edge": lengths.min(axis=1),
                "max_edge": lengths.max(axis=1),
                "min_angle": angles.min(axis=1),
                "max_angle": angles.max(axis=1),
                "inner": self._inner,
            }
        ).rename_axis("triangle")

    def raster(self, values: Any, *, shape: Any = None, resolution: Any = None, projection: Any = None) -> xr.DataArray:
        """Evaluate the field Σ_j ψ_j(s) values_j on a regular grid over the inner domain.

        Parameters
        ----------
        values
            One number for each vertex.
        shape, resolution
            The numbers of (rows, columns), or the size of a cell in the raster's units. Give at most one.
        projection
            The raster's CRS, if not the mesh's own. On the sphere, also ``"longlat"`` or ``"mollweide"``.

        Returns
        -------
        An array over (y, x) that is NaN outside the inner domain.
        """
        import xarray as xr

        coefficients = self._coefficients(values)
        grid, wanted = self._grid(shape=shape, resolution=resolution, projection=projection)
        rows, columns = np.nonzero(wanted)
        x, y, crs = grid["x"].to_numpy(), grid["y"].to_numpy(), self._raster_crs(projection)
        image = np.full(wanted.shape, np.nan)
        for start in range(0, len(rows), 1 << 20):
            i, j = rows[start : start + (1 << 20)], columns[start : start + (1 << 20)]
            A, inside = self._basis(np.column_stack([x[j], y[i]]), crs=crs)
            image[i, j] = np.where(inside, A @ coefficients, np.nan)
        return xr.DataArray(image, coords=grid.coords, dims=("y", "x"), attrs=grid.attrs)

    def _facts(self) -> dict[str, Any]:
        counts = {"vertices": f"{self.n:,}", "triangles": f"{len(self._triangles):,}"}
        edges = "{:.4g} to {:.4g}, median {:.4g}".format(*np.quantile(self._edge_lengths, [0, 1, 0.5]))
        return counts | {"edges": edges, "covers": self._coverage, "CRS": "none" if self.crs is None else self.crs.name}

    def _basis(self, loc: Any, *, crs: Any = None) -> tuple[sparse.csr_array, Bools]:
        shapes, crs = as_geometries(loc), crs_of(loc) or crs
        if shapes is None:
            return self._locator.basis(self._positions(loc, crs))
        from spdekit.mesh.polygon_averages import polygon_rows

        areal = polygon_rows(shapes)
        xy = point_coordinates(np.where(areal, np.array(None), shapes), name="loc")
        A, inside = self._locator.basis(self._positions(xy, crs))
        if areal.any():
            averages, inside[areal] = self._averages(shapes[areal], crs)
            entries = averages.tocoo()
            kept = inside[areal][entries.row] & (entries.data > 0)
            places = np.flatnonzero(areal).astype(np.int32)[entries.row[kept]], entries.col[kept].astype(np.int32)
            A = A + sparse.csr_array((entries.data[kept], places), shape=A.shape)
        return A, inside

    @staticmethod
    def _mask(x: Any, y: Any, covers: Callable[[Floats], Bools]) -> Bools:
        """Ask `covers` about every cell of a (y, x) grid, a million at a time."""
        blocks = np.array_split(np.asarray(y), min(1 + (len(x) * len(y) >> 20), len(y)))
        cells = (np.stack(np.meshgrid(np.asarray(x), block), axis=-1).reshape(-1, 2) for block in blocks)
        return np.concatenate([covers(xy) for xy in cells]).reshape(len(y), len(x))

    @abstractmethod
    def _positions(self, loc: Any, crs: Any) -> Floats:
        """Plain locations as the locator takes them."""

    @abstractmethod
    def _averages(self, polygons: Any, crs: Any) -> tuple[sparse.csr_array, Bools]:
        """The mean of each basis function over each polygon, and which polygons the mesh covers."""

    @abstractmethod
    def _raster_crs(self, projection: Any) -> Any:
        """The CRS that `projection` stands for."""

    @property
    @abstractmethod
    def _locator(self) -> Locator: ...

    @property
    @abstractmethod
    def _areas(self) -> Floats:
        """The area of each triangle."""

    @property
    @abstractmethod
    def _inner(self) -> Bools:
        """Which triangles have their centre in the inner domain."""

    @property
    def _edge_lengths(self) -> Floats:
        """Shape (m, 3)."""
        corners = self._vertices[self._triangles]
        return np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)

    @cached_property
    def _boundary_edges(self) -> Ints:
        """The (tail, head) of each edge that has a triangle on its left only."""
        tails, heads = _directed_edges(self._anticlockwise)
        alone = ~np.isin(tails * self.n + heads, heads * self.n + tails, assume_unique=True)
        return read_only(np.column_stack([tails[alone], heads[alone]]))

    @cached_property
    def _integrals(self) -> Floats:
        return read_only(self.fem().C.diagonal())

    def _null_space(self, order: int) -> sparse.csr_array:
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components(self.fem().C1.copy(), directed=False)
        return sparse.csr_array((np.ones(self.n), labels, np.arange(self.n + 1, dtype=np.int32)), shape=(self.n, count))

    def _connect(self, vertices: Floats, triangles: Ints, signed_areas: Floats) -> None:
        """Check that the triangles tile a surface, and store them."""
        corners = vertices.take(triangles, axis=0)
        sides = corners - np.roll(corners, 1, axis=1)
        flat = np.abs(signed_areas) <= 1e-14 * np.einsum("tij,tij->t", sides, sides)
        if flat.any():
            raise InputError(
                f"triangles has no area in rows {listing(np.flatnonzero(flat))}: the corners repeat or lie on a line. "
                "Remove those triangles."
            )
        anticlockwise = triangles
        if (signed_areas < 0).any():
            anticlockwise = np.where(signed_areas[:, None] < 0, triangles[:, ::-1], triangles)
        tails, heads = _directed_edges(anticlockwise)
        keys = tails * len(vertices) + heads
        ordered = np.sort(keys)
        repeated = ordered[1:][ordered[1:] == ordered[:-1]]
        if len(repeated):
            rows = np.unique(np.flatnonzero(np.isin(keys, repeated)) // 3)
            raise InputError(
                f"triangles repeat or overlap in rows {listing(rows)}: two lie on the same side of an edge. "
                "Remove the duplicates, and check that the indices match the order of the vertices."
            )
        order = np.lexsort(vertices.T)
        twins = np.flatnonzero((np.diff(vertices[order], axis=0) == 0).all(axis=1))
        if len(twins):
            pairs = listing((int(order[k]), int(order[k + 1])) for k in twins)
            raise InputError(f"vertices coincide in rows {pairs}, which would tear the field there. Merge each pair.")
        self._set(_vertices=vertices, _triangles=triangles, _anticlockwise=anticlockwise)


def _directed_edges(triangles: Ints) -> tuple[Ints, Ints]:
    return triangles.ravel().astype(np.int64), np.roll(triangles, -1, axis=1).ravel().astype(np.int64)


def signed_areas(corners: Floats) -> Floats:
    """The areas of (m, 3, 2) triangles, negative where they run clockwise."""
    x, y = corners[:, :, 0].T, corners[:, :, 1].T
    return ((x[1] - x[0]) * (y[2] - y[0]) - (y[1] - y[0]) * (x[2] - x[0])) / 2


def flat_areas(corners: Floats) -> Floats:
    """The areas of (m, 3, 2) or (m, 3, 3) triangles."""
    if corners.shape[2] == 2:
        return np.abs(signed_areas(corners))
    return np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1) / 2


def as_triangles(triangles: Any, n: int) -> Ints:
    """A new (m, 3) array of vertex numbers that uses each of the n vertices."""
    if n > MAX_VERTICES:
        raise InputError(f"vertices has {n:,} rows, above the limit of {MAX_VERTICES:,}. Use a coarser mesh.")
    try:
        array = np.asarray(triangles)
    except ValueError as error:
        raise InputError("triangles must have three vertex numbers in every row.") from error
    if array.ndim != 2 or array.shape[1] != 3 or not len(array):
        remedy = "Transpose it." if array.ndim == 2 and len(array) == 3 else "Give three vertex numbers a row."
        raise InputError(f"triangles has shape {array.shape}, but must have shape (m, 3) with m ≥ 1. {remedy}")
    if array.dtype.kind not in "iuf" or (array.dtype.kind == "f" and (array != np.round(array)).any()):
        raise InputError("triangles must hold whole numbers: the rows of vertices, counted from zero.")
    if array.min() < 0 or array.max() >= n:
        rows = listing(np.flatnonzero(((array < 0) | (array >= n)).any(axis=1)))
        one_based = array.min() == 1 and array.max() == n
        remedy = "They seem to count from one, as in R: subtract 1." if one_based else "Indices count from zero."
        raise InputError(f"triangles names vertices outside 0 to {n - 1} in rows {rows}. {remedy}")
    array = np.array(array, dtype=np.int32, order="C")
    unused = np.flatnonzero(np.bincount(array.ravel(), minlength=n) == 0)
    if len(unused):
        raise InputError(
            f"vertices in rows {listing(unused)} belong to no triangle. Remove them and renumber the rest."
        )
    return array
