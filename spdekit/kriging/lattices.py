"""Recognising sites that lie on a regular grid, and finer or coarser grids that line up with it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spdekit.common.arrays import Floats

_LEAST_FILLED = 0.25  # rounded coordinates lie on a grid too, but fill little of it


@dataclass(frozen=True)
class Spacing:
    """`count` evenly spaced values from `first` up."""

    first: float
    step: float
    count: int

    @property
    def last(self) -> float:
        return self.first + (self.count - 1) * self.step

    def aligned(self, wanted: float) -> float:
        """A whole fraction or multiple of the step that is near `wanted`."""
        ratio = wanted / self.step
        return self.step * np.floor(ratio) if ratio >= 1 else self.step / round(1 / ratio)

    def spanning(self, low: float, high: float, step: float) -> Floats:
        """Values `step` apart that line up with `first`, from `low` or below to `high` or above."""
        start, stop = np.floor((low - self.first) / step + 1e-6), np.ceil((high - self.first) / step - 1e-6)
        return self.first + step * np.arange(start, stop + 1)


def find_lattice(sites: Floats) -> tuple[Spacing, Spacing] | None:
    """The grid that distinct (n, 2) sites lie on, with or without gaps; None if there is none."""
    x, y = _axis(sites[:, 0]), _axis(sites[:, 1])
    if x is None or y is None or len(sites) < _LEAST_FILLED * x.count * y.count:
        return None
    return x, y


def _axis(coordinates: Floats) -> Spacing | None:
    """The evenly spaced values, perhaps with gaps, that the coordinates take; None if they take others."""
    values = np.unique(coordinates)
    values = values[np.append(True, np.diff(values) > 1e-7 * np.ptp(values))]
    if len(values) < 4:
        return None
    gaps = np.diff(values)
    # The lower quartile of the gaps is one step, unless most lines of the grid are missing.
    positions = np.append(0, np.cumsum(np.rint(gaps / np.quantile(gaps, 0.25, method="lower"))))
    step = np.ptp(values) / positions[-1]
    # Files round their coordinates, so the fit need not be exact.
    if np.abs(values - values[0] - step * positions).max() > step / 20:
        return None
    return Spacing(float(values[0]), float(step), int(positions[-1]) + 1)
