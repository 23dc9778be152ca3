"""What a workflow adds to a plain fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr


class FitExtension:
    """A workflow subclasses this to give its `Fit` covariates of its own, and to be saved. The base adds nothing."""

    @property
    def covariates(self) -> Sequence[str]:
        """The columns that the workflow can fill in on any grid."""
        return ()

    def fill(self, grid: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
        """The grid with these of its `covariates`."""
        return grid

    def describe(self) -> dict[str, object] | None:
        """What a saved file needs to restore this. The file calls it the recipe."""
        return None
