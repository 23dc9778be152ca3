"""Where the fit of a point process differs from others."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from spdekit.assembly.parts import SOLE
from spdekit.design.places import mesh_of
from spdekit.errors import InputError, listing
from spdekit.geo.crs import crs_of
from spdekit.io.rasters.table import is_raster
from spdekit.mesh import SphereMesh, TriangleMesh
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.predict.grids import model_grid
from spdekit.posterior.predict.targets import INSIDE
from spdekit.results.fit import Fit
from spdekit.results.report import Text
from spdekit.workflows.point_covariates import Covariates


def _refuse(name: str) -> NoReturn:
    raise InputError(
        f"{name} does not apply to a point process, whose rows are points and integration nodes, not separate "
        "observations. Compare models by log_marginal_likelihood."
    )


class PointFit(Fit):
    """A `Fit` whose response is an intensity. Its fitted rows are under the labels "point" and "node"."""

    _covariates: Covariates | None

    def __init__(self, model: Any, posterior: Posterior, covariates: Covariates | None = None) -> None:
        super().__init__(model, posterior)
        self.__dict__["_covariates"] = covariates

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

    def aggregate(self, new: Any, **options: Any) -> Any:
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

    def _check_area_unit(self, crs: Any) -> None:
        """The intensity is per square unit of the fit, and a cell's area is in the raster's unit, or in km²."""
        meshes = map(mesh_of, self._posterior.specification.design.supports.values())
        space: Any = next((m for m in meshes if isinstance(m, TriangleMesh | SphereMesh)), None)
        space = space or (self._covariates and self._covariates.window)
        if radius := getattr(space, "radius", None):
            same = abs(radius / 6371 - 1) < 0.005 and (crs is None or crs.is_geographic)
        else:
            own = getattr(space, "crs", None)
            same = own is None or crs is None or own.equals(crs, ignore_axis_order=True)
        if not same:
            raise InputError(
                "The intensity is per square unit of the fit, but weights='area' would take this raster's cells in "
                "another unit. Use a raster in the fitted CRS (on a sphere of radius 6371, in degrees), or give it a "
                "variable with each cell's area in the fit's unit."
            )

    def summary(self, *, level: float = 0.95) -> str:
        """As `Fit.summary`, with the numbers of points and nodes."""
        return Text(self._counted(super().summary(level=level)))

    def _repr_html_(self) -> str:
        return self._counted(super()._repr_html_())

    def _counted(self, text: str) -> str:
        y = self._posterior.specification.parts[SOLE].y
        counts = f"{y.sum():,.0f} points, {len(y) - y.sum():,.0f} integration nodes"
        return text.replace(f"{len(y):,} observations", counts, 1)

    def grid(
        self,
        resolution: Any = None,
        *,
        shape: Any = None,
        projection: Any = None,
        at: Mapping[str, Any] | None = None,
        scale: str = "response",
        terms: Any = None,
        part: str | None = None,
        level: float = 0.95,
    ) -> Any:
        """As `Fit.grid`. Covariates that `at` does not fix come from the fitted raster."""
        specification, source, at = self._posterior.specification, self._covariates, dict(at or {})
        predictor = specification.predictors[SOLE]
        chosen = predictor.select(terms)
        if unused := set(at) - set(predictor.columns(chosen)):
            raise InputError(f"at has {listing(sorted(unused))}, which this prediction does not depend on.")
        sampled = [name for name in predictor.columns(chosen) if source and name in source.names and name not in at]
        layout = {"shape": shape, "resolution": resolution, "projection": projection}
        raster = model_grid(specification.design, predictor, chosen, at | dict.fromkeys(sampled, 0), **layout)
        if source and sampled:
            dims, cells = raster[INSIDE].dims, raster[INSIDE].shape
            xy = np.stack(np.meshgrid(raster[dims[1]], raster[dims[0]]), axis=-1).reshape(-1, 2)
            values = source.at(xy, crs_of(raster) or source.window.crs)
            raster = raster.drop_vars(sampled).assign({n: (dims, values[n].to_numpy().reshape(cells)) for n in sampled})
        return self.predict(raster, scale=scale, terms=terms, part=part, level=level)
