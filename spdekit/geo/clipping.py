"""Cutting polygons into rectangular pieces, over which something can be integrated."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.geo.coordinates import Geometries


class Rectangles(NamedTuple):
    """Rectangles that each hold a piece of a polygon, in the polygons' own coordinates."""

    owner: Ints  # the position of the polygon
    low: Floats  # the lower left corner
    side: Floats  # width and height
    piece: Geometries  # the part of the polygon in the rectangle, or None if the polygon fills it

    def pick(self, rows: Bools | slice) -> Rectangles:
        """Some of the rectangles."""
        return Rectangles(*(column[rows] for column in self))

    def quarters(self) -> Rectangles:
        """The quarters that hold some of the polygon."""
        owner, low, side, piece = (np.repeat(column, 4, axis=0) for column in self)
        side /= 2
        low += side * np.tile([[0, 0], [1, 0], [0, 1], [1, 1]], (len(self.owner), 1))
        cut = ~shapely.is_missing(piece)
        piece[cut] = shapely.intersection(piece[cut], shapely.box(*low[cut].T, *(low + side)[cut].T))
        share = np.where(cut, shapely.area(piece) / side.prod(axis=1), 1)
        piece[share > 1 - 1e-9] = None
        return Rectangles(owner, low, side, piece).pick(share > 0)


def clip_to_grid(polygon: shapely.Geometry, x: Floats, y: Floats) -> Rectangles:
    """The cells between the ascending edges `x` and `y` that hold some of the polygon, each with its piece."""
    # Cutting a strip for each row first leaves few vertices for each cell's cut to go through.
    rows = []
    for bottom, top in pairwise(y):
        strip = shapely.intersection(polygon, shapely.box(x[0], bottom, x[-1], top))
        shapely.prepare(strip)
        boxes = shapely.box(x[:-1], bottom, x[1:], top)
        kept, full = shapely.intersects(strip, boxes), shapely.covers(strip, boxes)
        piece = np.full(len(boxes), None)
        piece[kept & ~full] = shapely.intersection(strip, boxes[kept & ~full])
        low = np.column_stack([x[:-1], np.full(len(boxes), bottom)])
        side = np.column_stack([np.diff(x), np.full(len(boxes), top - bottom)])
        kept = full | (shapely.area(piece) > 1e-9 * side.prod(axis=1))
        rows.append(Rectangles(np.zeros(len(boxes), int), low, side, piece).pick(kept))
    return Rectangles(*map(np.concatenate, zip(*rows, strict=True)))
