"""The fit of a point process, which predicts with its own raster of covariates and has no criteria by observation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from spdekit.errors import InputError
from spdekit.geo.axes import is_raster
from spdekit.geo.crs import crs_of, known_to_differ
from spdekit.geo.lonlat import EARTH_RADIUS
from spdekit.mesh.basis import basis_of
from spdekit.mesh.surface import SurfaceMesh
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.predict.new_data import INSIDE
from spdekit.results.extension import FitExtension
from spdekit.results.fit import Fit, posterior_of
from spdekit.workflows.point_covariates import Covariates
from spdekit.workflows.point_nodes import Window

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

    from spdekit.typing import TargetLike

RECIPE = "point_process"  # its name in a saved file


def _refuse(name: str) -> NoReturn:
    raise InputError(
        f"{name} does not apply to a point process, whose rows are points and integration nodes, not separate "
        "observations. Compare models by log_marginal_likelihood."
    )


class _PointExtension(FitExtension):
    """The covariates of a point process come from its raster, on any grid."""

    def __init__(self, source: Covariates | None) -> None:
        self._source = source

    @property
    def covariates(self) -> Sequence[str]:
        return self._source.names if self._source else ()

    def fill(self, grid: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
        if self._source is None or not names:
            return grid
        dims, cells = grid[INSIDE].dims, grid[INSIDE].shape
        xy = np.stack(np.meshgrid(grid[dims[1]], grid[dims[0]]), axis=-1).reshape(-1, 2)
        values = self._source.at(xy, crs_of(grid) or self._source.window.crs)
        return grid.assign({name: (dims, values[name].to_numpy().reshape(cells)) for name in names})

    def describe(self) -> dict[str, object]:
        if (source := self._source) is None:
            return {"name": RECIPE, "covariates": None}
        window = {"domain": source.window.polygon, "crs": source.window.crs, "radius": source.window.radius}
        return {"name": RECIPE, "covariates": {"raster": source.raster, "names": source.names, **window}}


class PointFit(Fit):
    """A `Fit` whose response is an intensity. Its fitted rows are under the labels "point" and "node".

    In `grid`, the covariates that ``at`` does not fix come from the fitted raster.
    """

    _covariates: Covariates | None

    def __init__(self, posterior: Posterior, covariates: Covariates | None = None) -> None:
        super().__init__(posterior, _PointExtension(covariates))
        vars(self)["_covariates"] = covariates

    @property
    def dic(self) -> float:
        """Does not apply."""
        _refuse("dic")

    @property
    def waic(self) -> float:
        """Does not apply."""
        _refuse("waic")

    def loo(self) -> NoReturn:
        """Does not apply."""
        _refuse("loo()")

    def aggregate(self, new: TargetLike, **options: Any) -> pd.DataFrame:
        """As `Fit.aggregate`. With ``weights="area"`` it gives expected counts, from a raster in the fitted CRS."""
        weights = options.get("weights")
        if (
            isinstance(weights, str)
            and weights == "area"
            and is_raster(new)
            and "area" not in getattr(new, "data_vars", ())
        ):
            self._check_area_unit(crs_of(new))
        return super().aggregate(new, **options)

    def _check_area_unit(self, crs: pyproj.CRS | None) -> None:
        """Refuse a raster in `crs` if the areas of its cells would be in another unit than the fitted intensity."""
        meshes = (support.mesh for support in posterior_of(self).specification.design.supports.values())
        if (mesh := next((m for m in meshes if isinstance(m, SurfaceMesh)), None)) is not None:
            own, radius = mesh.crs, basis_of(mesh).radius
        elif self._covariates is not None:
            own, radius = self._covariates.window.crs, self._covariates.window.radius
        else:
            return
        if radius is None:
            same = not known_to_differ(own, crs)
        else:  # cells in degrees are measured in km² on the Earth
            same = abs(radius / EARTH_RADIUS - 1) < 0.005 and (crs is None or crs.is_geographic)
        if not same:
            raise InputError(
                "The intensity is per square unit of the fit, but weights='area' would take this raster's cells in "
                "another unit. Use a raster in the fitted CRS (on a sphere of radius 6371, in degrees), or give it a "
                "variable with each cell's area in the fit's unit."
            )


def restore(posterior: Posterior, recipe: Mapping[str, Any]) -> PointFit:
    """The fit of a point process, from its loaded posterior and what `_PointExtension.describe` saved."""
    if (own := recipe["covariates"]) is None:
        return PointFit(posterior)
    return PointFit(
        posterior, Covariates(own["raster"], own["names"], Window(own["domain"], own["crs"], own["radius"]))
    )
