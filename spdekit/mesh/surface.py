"""What triangulations of the plane and of the sphere have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.geo.coordinates import as_geometries, point_coordinates
from spdekit.geo.crs import crs_of
from spdekit.mesh.base import Mesh
from spdekit.mesh.basis import Basis, read_only
from spdekit.mesh.triangles import directed_edges, flat_areas

if TYPE_CHECKING:
    import pandas as pd
    import pyproj
    import xarray as xr
    from numpy.typing import ArrayLike, NDArray

    from spdekit.mesh.locate import Locator
    from spdekit.typing import CRSLike, Resolution


class SurfaceMesh(Mesh):
    """Triangles that carry one piecewise linear basis function for each vertex."""

    _basis: SurfaceBasis

    @property
    def vertices(self) -> Floats:
        """The coordinates: shape (n, 2) on the plane and (n, 3) on the sphere."""
        return self._basis.vertices

    @property
    def triangles(self) -> Ints:
        """The zero-based vertex numbers of each triangle, shape (m, 3)."""
        return self._basis.triangles

    def quality(self) -> pd.DataFrame:
        """The size and shape of each triangle.

        Returns
        -------
        A row for each triangle, with ``area``, ``min_edge`` and ``max_edge`` in the mesh's units, ``min_angle`` and
        ``max_angle`` in degrees, and ``inner``: whether its centre is in the inner domain.
        """
        import pandas as pd

        corners = self.vertices[self.triangles]
        sides = np.roll(corners, -1, axis=1) - corners
        products = -np.einsum("tij,tij->ti", sides, np.roll(sides, 1, axis=1))
        angles = np.degrees(np.arctan2(2 * flat_areas(corners)[:, None], products))
        lengths = self._basis.edge_lengths
        return pd.DataFrame(
            {
                "area": self._basis.areas,
                "min_edge": lengths.min(axis=1),
                "max_edge": lengths.max(axis=1),
                "min_angle": angles.min(axis=1),
                "max_angle": angles.max(axis=1),
                "inner": self._basis.inner,
            }
        ).rename_axis("triangle")

    def raster(
        self,
        values: ArrayLike,
        *,
        shape: tuple[int, int] | None = None,
        resolution: Resolution | None = None,
        projection: CRSLike | None = None,
    ) -> xr.DataArray:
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
        grid, wanted = self._basis.grid(shape=shape, resolution=resolution, projection=projection)
        rows, columns = np.nonzero(wanted)
        x, y, crs = grid["x"].to_numpy(), grid["y"].to_numpy(), self._basis.raster_crs(projection)
        image = np.full(wanted.shape, np.nan)
        for start in range(0, len(rows), 1 << 20):
            i, j = rows[start : start + (1 << 20)], columns[start : start + (1 << 20)]
            A, inside = self._basis.evaluate(np.column_stack([x[j], y[i]]), crs=crs)
            image[i, j] = np.where(inside, A @ coefficients, np.nan)
        return xr.DataArray(image, coords=grid.coords, dims=("y", "x"), attrs=grid.attrs)

    def _facts(self) -> dict[str, object]:
        counts = {"vertices": f"{self.n:,}", "triangles": f"{len(self.triangles):,}"}
        edges = "{:.4g} to {:.4g}, median {:.4g}".format(*np.quantile(self._basis.edge_lengths, [0, 1, 0.5]))
        return counts | {
            "edges": edges,
            "covers": self._basis.coverage,
            "CRS": "none" if self.crs is None else self.crs.name,
        }


class SurfaceBasis(Basis):
    """The hat functions of a triangulation: ψ_j is 1 at vertex j, 0 at the others, and linear on each triangle.

    Attributes
    ----------
    vertices : shape (n, 2) on the plane and (n, 3) on the sphere
    triangles : shape (m, 3)
        As the user gave them.
    anticlockwise : shape (m, 3)
        The same triangles, with the corners of each in anticlockwise order.
    """

    dimension = 2

    def __init__(self, vertices: Floats, triangles: Ints, anticlockwise: Ints) -> None:
        self.vertices, self.triangles, self.anticlockwise = map(read_only, (vertices, triangles, anticlockwise))

    # What differs between the plane and the sphere.

    @property
    @abstractmethod
    def locator(self) -> Locator:
        """The search index that finds the triangle around a point."""

    @abstractmethod
    def positions(self, loc: Any, crs: CRSLike | None) -> Floats:
        """Check plain coordinates, and convert them to those that the locator takes."""

    @abstractmethod
    def averages(self, polygons: NDArray[np.object_], crs: CRSLike | None) -> tuple[sparse.csr_array, Bools]:
        """The mean of each basis function over each polygon, and which polygons the mesh covers."""

    @abstractmethod
    def raster_crs(self, projection: Any) -> pyproj.CRS | None:
        """The CRS that the user's `projection` stands for. None stands for the mesh's own."""

    @property
    @abstractmethod
    def areas(self) -> Floats:
        """The area of each triangle."""

    @property
    @abstractmethod
    def inner(self) -> Bools:
        """Which triangles have their centre in the inner domain."""

    # What they share.

    @property
    def n(self) -> int:
        return len(self.vertices)

    def contains(self, xy: Floats, crs: CRSLike | None = None) -> Bools:
        """Which points lie in a triangle, whether of the inner domain or of the extension."""
        return self.locator.find(self.positions(xy, crs))[0] >= 0

    def evaluate(self, loc: Any, *, crs: CRSLike | None = None) -> tuple[sparse.csr_array, Bools]:
        shapes, crs = as_geometries(loc), crs_of(loc) or crs
        if shapes is None:
            return self.locator.basis(self.positions(loc, crs))
        from spdekit.mesh.polygon_averages import polygon_rows

        # Points are evaluated first, with the polygons as missing rows. The polygons' averages then fill those rows.
        areal = polygon_rows(shapes)
        xy = point_coordinates(np.where(areal, np.array(None), shapes), name="loc")
        A, inside = self.locator.basis(self.positions(xy, crs))
        if areal.any():
            averages, inside[areal] = self.averages(shapes[areal], crs)
            entries = averages.tocoo()
            kept = inside[areal][entries.row] & (entries.data > 0)
            places = np.flatnonzero(areal).astype(np.int32)[entries.row[kept]], entries.col[kept].astype(np.int32)
            A = A + sparse.csr_array((entries.data[kept], places), shape=A.shape)
        return A, inside

    @cached_property
    def integrals(self) -> Floats:
        return read_only(self.fem.C.diagonal())

    def null_space(self, order: int) -> sparse.csr_array:
        """For either order, a constant on each connected piece of the mesh."""
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components(self.fem.C1.copy(), directed=False)
        return sparse.csr_array((np.ones(self.n), labels, np.arange(self.n + 1, dtype=np.int32)), shape=(self.n, count))

    @property
    def edge_lengths(self) -> Floats:
        """The lengths of the sides of each triangle, shape (m, 3)."""
        corners = self.vertices[self.triangles]
        return np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)

    @cached_property
    def boundary_edges(self) -> Ints:
        """The edges of the mesh's outline, as (tail, head) vertex numbers. The mesh lies to the left of each."""
        tails, heads = directed_edges(self.anticlockwise)
        alone = ~np.isin(tails * self.n + heads, heads * self.n + tails, assume_unique=True)
        return read_only(np.column_stack([tails[alone], heads[alone]]))

    @property
    def points(self) -> Floats:
        return self.vertices

    @property
    def spacing(self) -> Floats:
        corners, mean_edges = self.triangles.ravel(), self.edge_lengths @ np.full(3, 1 / 3)
        return np.bincount(corners, np.repeat(mean_edges, 3)) / np.bincount(corners)

    def boundary_distance(self, points: Floats) -> Floats | None:
        """Approximate: it is measured to the nearest of 32 places along each boundary edge."""
        from scipy.spatial import KDTree

        if not len(self.boundary_edges):
            return None
        tails, heads = self.vertices[self.boundary_edges.T]
        rim = tails + np.linspace(0, 1, 32, endpoint=False)[:, None, None] * (heads - tails)
        return self.distance(KDTree(rim.reshape(-1, rim.shape[-1])).query(points)[0])

    @staticmethod
    def _mask(x: xr.DataArray, y: xr.DataArray, covers: Callable[[Floats], Bools]) -> Bools:
        """Whether `covers` holds at the centre of each cell, shape (y, x). It gets a million cells at a time."""
        blocks = np.array_split(np.asarray(y), min(1 + (len(x) * len(y) >> 20), len(y)))
        cells = (np.stack(np.meshgrid(np.asarray(x), block), axis=-1).reshape(-1, 2) for block in blocks)
        return np.concatenate([covers(xy) for xy in cells]).reshape(len(y), len(x))
