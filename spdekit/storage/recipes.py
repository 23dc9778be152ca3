"""What the result of a finished recipe holds beyond a plain fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from spdekit.errors import InputError
from spdekit.families.point_process import PointProcess
from spdekit.posterior.mixture import Posterior
from spdekit.results.fit import Fit
from spdekit.workflows.point_covariates import Covariates
from spdekit.workflows.point_fit import PointFit
from spdekit.workflows.point_nodes import Window

# Private families, under the names that files keep for them whatever the classes come to be called.
FAMILIES: dict[str, type] = {"point_process": PointProcess}


def describe(fit: Fit) -> dict[str, Any] | None:
    if type(fit) is Fit:
        return None
    if type(fit) is not PointFit:
        raise InputError(f"A {type(fit).__name__} cannot be saved.")
    if (source := fit._covariates) is None:
        return {"name": "point_process", "covariates": None}
    window = {"domain": source.window.polygon, "crs": source.window.crs, "radius": source.window.radius}
    return {"name": "point_process", "covariates": {"raster": source._raster, "names": source.names, **window}}


def restore(model: Any, posterior: Posterior, stored: Mapping[str, Any] | None) -> Fit:
    if stored is None:
        return Fit(model, posterior)
    if stored["name"] != "point_process":
        raise ValueError(f"it comes from the unknown recipe {stored['name']!r:.40}")
    if (own := stored["covariates"]) is None:
        return PointFit(model, posterior)
    window = Window(own["domain"], own["crs"], own["radius"])
    return PointFit(model, posterior, Covariates(own["raster"], own["names"], window))
