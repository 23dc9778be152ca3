"""The working coordinates of the planar builders: centred, of unit size and snapped to a binary grid.

Input that differs only in units, origin or rounding error becomes identical here, so it gives the same mesh.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from spdekit.common.arrays import Floats
from spdekit.common.options import option
from spdekit.errors import InputError


@dataclass(frozen=True)
class Frame:
    """A similarity transform, and the step of the grid (a power of two) in the scaled coordinates."""

    centre: Floats
    scale: float
    step: float

    @classmethod
    def around(cls, points: Floats, span: float, detail: float) -> Frame:
        """The frame for a mesh `span` across that must resolve lengths down to `detail`."""
        if detail < 256 * np.spacing(np.abs(points).max()) or not 1e-100 < span < 1e100:
            raise InputError(
                f"Coordinates near {np.abs(points).max():.4g} have too few digits for a mesh {span:.3g} across with "
                f"detail of {detail:.3g}. Centre and rescale them, or give a larger {option('offset')}, "
                f"{option('max_edge')} or {option('cutoff')}."
            )
        # The step is several hundred times finer than the detail. The divisor is prime so that, with round numbers as
        # options, the ratio is not an exact power of two, where rounding error would decide the floor.
        step = 2.0 ** math.floor(math.log2(min(detail / span, 0.02) / 613))
        return cls((points.min(axis=0) + points.max(axis=0)) / 2, span, step)

    @property
    def noise(self) -> float:
        """The rounding error of the user's coordinates, in scaled units."""
        return 4 * float(np.spacing(np.abs(self.centre).max() + self.scale)) / self.scale

    def scaled(self, points: Floats) -> Floats:
        """From the user's coordinates, without snapping."""
        return (points - self.centre) / self.scale

    def unscaled(self, points: Floats) -> Floats:
        """Back to the user's coordinates."""
        return points * self.scale + self.centre

    def snap(self, scaled: Floats) -> Floats:
        """Round scaled coordinates to the grid."""
        return np.round(scaled / self.step) * self.step + 0.0  # adding zero turns -0.0 into 0.0

    def snapped(self, points: Floats) -> Floats:
        """From the user's coordinates to the grid."""
        return self.snap(self.scaled(points))

    def snapped_shapes(self, shapes: shapely.Geometry | NDArray[np.object_]) -> Any:
        """Move the vertices of shapely geometry from the user's coordinates to the grid."""
        return shapely.transform(shapes, self.snapped)

    def length(self, value: float) -> float:
        """A length in scaled units, rounded by up to 0.04% so that rounding error in the input leaves no trace."""
        return 2.0 ** (round(1024 * math.log2(value / self.scale)) / 1024) if value else 0.0
