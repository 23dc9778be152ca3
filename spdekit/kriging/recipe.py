"""`krige`: read the survey, choose a space, fit on ever better meshes, predict, and record what was done."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spdekit import __version__
from spdekit.common.arguments import as_flag
from spdekit.common.arrays import Floats
from spdekit.common.notices import held_back, warn
from spdekit.errors import InputError
from spdekit.families import Family
from spdekit.families.base import likelihood_of
from spdekit.families.lookup import as_family
from spdekit.kriging.rounds import Outcome, fit_adaptively, warn_if_coarse
from spdekit.kriging.spaces import Space, Sphere, choose_space
from spdekit.kriging.survey import Survey, read_survey, warn_of_strays
from spdekit.kriging.targets import Places, default_raster
from spdekit.latent.spde.matern import Matern
from spdekit.mesh import Mesh
from spdekit.model import Model
from spdekit.posterior.far_tails import warn_of_far_tail
from spdekit.posterior.marginals.components import COLUMNS
from spdekit.posterior.predict.prediction import summaries
from spdekit.posterior.predict.targets import Target
from spdekit.results.fit import Fit, posterior_of

if TYPE_CHECKING:
    from collections.abc import Hashable, Sequence

    import xarray as xr

    from spdekit.typing import CRSLike, Raster, Resolution, TableLike


def krige(
    data: TableLike,
    value: Hashable,
    *,
    coords: Sequence[Hashable] | pd.Index | None = None,
    crs: CRSLike | None = None,
    resolution: Resolution | None = None,
    at: TableLike | Raster | None = None,
    family: str | Family = "gaussian",
    anisotropic: bool = False,
    progress: bool | None = None,
) -> xr.Dataset | pd.DataFrame:
    """Map one column, with its uncertainty. The mesh and the priors are chosen from the data.

    The model is an intercept plus a Matérn field of smoothness 1, on the family's link scale.

    Parameters
    ----------
    data : DataFrame or GeoDataFrame
    value : str
        The column to map. Rows where it is missing are left out.
    coords : (str, str), optional
        The x and y columns, longitude first. By default the geometry, or else columns with the usual names.
    crs : CRS-like, optional
        That of the coordinates. Columns that are named as longitude and latitude are WGS 84 by default.
    resolution : float or (dx, dy), optional
        The size of a cell in the unit of the coordinates. By default the longer side has about 200.
    at : DataFrame, GeoDataFrame or xarray object, optional
        Predict here instead, in any CRS. Places more than the data's diameter away from them are NaN.
    family : str or Family
    anisotropic : bool
        Let the range depend on direction, as in `Matern`. ``attrs`` then has ``ratio`` and ``angle``. It does not
        apply to longitudes and latitudes that spread so far that they are fitted on the sphere.
    progress : bool, optional
        By default, a fit that takes more than a few seconds shows a bar in a terminal or notebook.

    Returns
    -------
    xarray.Dataset, or DataFrame if `at` is a table
        ``mean``, ``sd``, ``lower``, ``median`` and ``upper`` (95%) of the expected value, which leaves out the noise
        of a new measurement. ``attrs`` has the fitted ``range``, ``sigma`` and ``noise``, and describes the mesh.
    """
    if at is not None and resolution is not None:
        raise InputError("resolution does not apply when at gives the places to predict. Leave one out.")
    anisotropic = as_flag(anisotropic, "anisotropic")
    family = as_family(family)
    survey = read_survey(data, value, coords, crs, family)
    space = choose_space(survey)
    if anisotropic and isinstance(space, Sphere):
        raise InputError(
            "An anisotropic field needs a plane, but the sites reach over 15° from their centre, so they are fitted on "
            "the sphere. Leave the option out, map a smaller region, or give projected coordinates."
        )
    places = Places(default_raster(survey, space, resolution) if at is None else at, survey)
    if at is not None:
        space.cover(xy for _, xy, _ in places.chunks())
    warn_of_strays(survey)
    problem = KrigingModel(survey, space, family, bool(anisotropic), progress)
    outcome = fit_adaptively(space, problem.fit)
    if problem.shows_pattern(outcome.fit):
        warn_if_coarse(space, outcome)
    else:
        warn(
            "pattern",
            f"{survey.name!r} shows no clear spatial pattern: pure noise explains it about as well. There may be too "
            "few sites, or they may be too far apart. The map is close to the overall mean, and rests on the priors.",
        )
    fields, beyond = problem.predict(outcome.fit, places)
    if beyond and at is not None:
        size = places.new.size
        hint = " As most are, check the units, the CRS and the order of the columns." * (2 * beyond > size)
        warn("outside", f"{beyond:,} of the {size:,} places in at are too far from the data, and are NaN.{hint}")
    return places.new.wrap(dict(zip(COLUMNS, fields, strict=True)), _record(survey, space, family, outcome, places))


class KrigingModel:
    """An intercept plus a Matérn field, to be fitted to a survey on any mesh of its space.

    The value and the coordinates are renamed, so that none of the user's names is ever parsed as a formula.
    """

    def __init__(self, survey: Survey, space: Space, family: Family, anisotropic: bool, progress: bool | None) -> None:
        self._space, self._family, self._anisotropic, self._progress = space, family, anisotropic, progress
        suffix = ""
        while any(name + suffix in survey.columns for name in ("value", "x", "y")):
            suffix += "_"
        self._value, self._x, self._y = (name + suffix for name in ("value", "x", "y"))
        self._table = survey.columns.assign(**{self._value: survey.values}, **self._located(survey.xy))

    def _located(self, xy: Floats) -> dict[str, Floats]:
        """The formula's coordinate columns, for points in the CRS of the data."""
        return dict(zip((self._x, self._y), self._space.place(xy).T, strict=True))

    def fit(self, mesh: Mesh, integrate: str) -> Fit:
        """Fit on one mesh. `integrate` is as in `Model.fit`."""
        formula = f"{self._value} ~ field({self._x}, {self._y})"
        model = Model(formula, effects={"field": Matern(mesh, anisotropic=self._anisotropic)}, family=self._family)
        with held_back("pattern", "mesh"):  # krige judges these two itself, in terms of its own options
            return model.fit(self._table, integrate=integrate, progress=self._progress)

    def shows_pattern(self, fit: Fit) -> bool:
        """Whether the data favour the field over an intercept alone, by a Bayes factor of 3."""
        with held_back():
            flat = Model(f"{self._value} ~ 1", family=self._family).fit(self._table, integrate="eb", progress=False)
        return fit.log_marginal_likelihood - flat.log_marginal_likelihood > np.log(3)

    def predict(self, fit: Fit, places: Places) -> tuple[Floats, int]:
        """The summaries, with a row for each of `COLUMNS`, and how many places lie beyond the region.

        Those places are left as NaN, because the mesh is too coarse there to give the right sd.
        """
        fields, beyond = np.full((len(COLUMNS), places.new.size), np.nan), 0
        posterior, n_far = posterior_of(fit), 0
        for positions, xy, columns in places.chunks():
            inside = np.flatnonzero(self._space.covers(xy))
            beyond += int(np.isfinite(xy[:, 0]).sum()) - len(inside)
            if len(inside):
                rows = self._located(xy[inside]) | {name: column[inside] for name, column in columns.items()}
                target = Target(posterior.specification, pd.DataFrame(rows), "response")
                fields[:, positions[inside]], far = summaries(posterior, target, 0.95)
                n_far += far
        if n_far:
            warn_of_far_tail(f"In {n_far:,} rows or cells")
        return fields, beyond


def _record(survey: Survey, space: Space, family: Family, outcome: Outcome, places: Places) -> dict[str, object]:
    """How the map was made, as text and numbers that any file format holds."""
    attrs: dict[str, object] = {"source": f"spdekit {__version__} krige", "response": survey.name}
    attrs |= {"family": type(family).__name__, "scale": "response", "level": 0.95, "observations": len(survey.values)}
    hyper = outcome.fit.hyper
    for row in hyper.index:
        name = "noise" if row == "obs.sigma" else row.partition(".")[2]
        median, lower, upper = map(float, hyper.loc[row, ["median", "lower", "upper"]])
        attrs |= {name: median, f"{name}_lower": lower, f"{name}_upper": upper}
    attrs |= {"intercept": float(outcome.fit.fixed["mean"].iloc[0]), "length_units": space.units, "space": space.name}
    attrs |= {"mesh_vertices": int(outcome.mesh.n), "mesh_edge": float(space.size(outcome.plan.edge)[0])}
    attrs |= {"mesh_offset": float(outcome.plan.offset)} if space.has_boundary else {}
    attrs |= {"mesh_rounds": outcome.rounds, "integration": posterior_of(outcome.fit).integral.method}
    likelihood = likelihood_of(family)
    assumed = [likelihood.columns[role] for role in likelihood.roles("response", True)]
    if per := [name for name in assumed if name in places.assumed]:
        attrs["per_unit_of"] = ", ".join(per)
    return attrs
