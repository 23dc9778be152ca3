"""Areas and lengths on the ground, of things that are given in degrees or on a map."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.common.notices import warn
from spdekit.geo.crs import semi_axes

if TYPE_CHECKING:
    import pyproj


def zone_areas(latitudes: Floats, crs: pyproj.CRS) -> Floats:
    """The signed area in km² between the equator and each latitude, for one degree of longitude on the ellipsoid."""
    major, minor = semi_axes(crs)
    sine = np.sin(np.radians(np.clip(latitudes, -90, 90)))
    e = max(np.sqrt(1 - (minor / major) ** 2), 1e-9)  # the eccentricity; the formula would be 0/0 on a sphere
    return np.radians(1) * (minor / 1000) ** 2 / 2 * (sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e)


def measured_on_sphere(lonlat: Floats, areas: Floats, sides: Floats, radius: float) -> tuple[Floats, Floats]:
    """The areas of small pieces of a sphere, and the (n, 2) sides of their rectangles, in the unit of `radius`.

    The pieces are centred at `lonlat`, have `areas` in square degrees, and were cut from rectangles with `sides` in
    degrees. The area of a whole rectangle is exact.
    """
    per_degree = np.radians(radius) * np.column_stack([np.cos(np.radians(lonlat[:, 1])), np.ones(len(lonlat))])
    # The sinc is the mean of cos(latitude) over a rectangle, relative to its value in the middle.
    return areas * per_degree.prod(axis=1) * np.sinc(sides[:, 1] / 360), sides * per_degree


def ground_extent(box: Floats) -> Floats:
    """The width and height of (west, south, east, north) in degrees of arc, with the width taken halfway up."""
    return (box[2:] - box[:2]) * [np.cos(np.radians(box[1::2].mean())), 1]


def map_aspect(latitude: float, most: float) -> float:
    """How much longer than a degree of longitude to draw one of latitude, for true shapes there. At most `most`."""
    return float(1 / max(np.cos(np.radians(latitude)), 1 / most))


def cap_area(angle: float, radius: float = 1.0) -> float:
    """The area of the part of a sphere that is within `angle` radians of a point."""
    return float(4 * np.pi * (radius * np.sin(min(angle, np.pi) / 2)) ** 2)


def warn_of_distortion(edges: Sequence[Floats], crs: pyproj.CRS) -> None:
    """Warn if a projection changes areas by over 2% somewhere in the grid with these x and y edges."""
    import pyproj

    x, y = np.meshgrid(*(np.linspace(edge[0], edge[-1], 5) for edge in edges))
    projection = pyproj.Proj(crs)
    scales = np.asarray(projection.get_factors(*projection(x.ravel(), y.ravel(), inverse=True)).areal_scale)
    scales = scales[np.isfinite(scales)]
    if (np.abs(scales - 1) > 0.02).any():
        warn(
            "distortion",
            f"weights='area' takes areas on the map, which in {crs.name} are {scales.min():.3g} to {scales.max():.3g} "
            "times those on the ground. For ground areas use a raster in an equal-area CRS, or in degrees.",
        )
