"""A scikit-learn regressor: linear covariates, a Matérn field and normal noise."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spdekit.common.arrays import Floats
from spdekit.common.notices import warn
from spdekit.errors import InputError, listing, require
from spdekit.families import Gaussian
from spdekit.kriging.rounds import fit_adaptively, warn_if_coarse
from spdekit.kriging.spaces import Space, choose_space
from spdekit.kriging.survey import read_survey, warn_of_strays
from spdekit.latent.spde.matern import Matern
from spdekit.mesh import Mesh, basis_of
from spdekit.model import Model
from spdekit.results.fit import Fit

if TYPE_CHECKING:
    from spdekit.typing import CRSLike

require("sklearn", "sklearn", "spdekit.sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["SPDERegressor"]


class SPDERegressor(RegressorMixin, BaseEstimator):
    """y = intercept + covariates × coefficients + a Matérn field of smoothness 1 + noise, with default priors.

    Parameters
    ----------
    coords : pair of int or str
        The columns of X with x and y, longitude first. All others are linear covariates.
    mesh : mesh, optional
        By default it is chosen from the data, as `krige` does.
    crs : CRS-like, optional
        That of the coordinates, for choosing the mesh. Columns named as longitude and latitude are WGS 84 by default.

    Attributes
    ----------
    intercept_ : float
    coef_ : (n_features - 2,)
        Posterior means, in the order of the covariates in X.
    hyper_ : DataFrame
        The posterior of the field's range and sigma, and of the noise.
    mesh_ : mesh
        For degrees, it may be in a local projection in km.
    """

    def __init__(
        self, *, coords: Sequence[int | str] | np.ndarray = (0, 1), mesh: Mesh | None = None, crs: CRSLike | None = None
    ) -> None:
        self.coords = coords
        self.mesh = mesh
        self.crs = crs

    def fit(self, X: ArrayLike, y: ArrayLike) -> SPDERegressor:
        """Fit to X of shape (n, 2 + covariates) and y of shape (n,)."""
        features, target = validate_data(
            self, X, y, dtype=float, y_numeric=True, ensure_min_samples=3, ensure_min_features=2
        )
        if self.mesh is not None and self.crs is not None:
            raise InputError("crs only helps to choose a mesh. With mesh=, give coordinates in the mesh's own CRS.")
        self._pair = self._coordinate_columns()
        self._space = self._choose_space(features, target) if self.mesh is None else None
        table = self._table(features)
        formula = f"value ~ {' + '.join(['1', *table.columns[2:], 'field(x, y)'])}"

        def fit_on(mesh: Mesh, integrate: str) -> Fit:
            model = Model(formula, effects={"field": Matern(mesh)})
            return model.fit(table.assign(value=target), integrate=integrate, progress=False)

        if self._space is None:
            mesh: Any = self.mesh
            self._fit, self.mesh_ = fit_on(mesh, "auto"), mesh
        else:
            outcome = fit_adaptively(self._space, fit_on)
            warn_if_coarse(self._space, outcome)
            self._fit, self.mesh_ = outcome.fit, outcome.mesh
        means = self._fit.fixed["mean"]
        self.intercept_, self.coef_ = float(means["Intercept"]), means[table.columns[2:]].to_numpy()
        self.hyper_ = self._fit.hyper
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The posterior mean of the expected value, and if asked its sd, which leaves out the noise.

        Beyond the mesh the field takes its prior, as it would far from all data, and there is a warning.
        """
        check_is_fitted(self, "hyper_")
        table = self._table(validate_data(self, X, dtype=float, reset=False))
        inside = basis_of(self.mesh_).evaluate(table[["x", "y"]].to_numpy())[1]
        result = np.empty((len(table), 2))
        if inside.any():
            result[inside] = self._fit.predict(table[inside])[["mean", "sd"]]
        if not inside.all():
            hint = " As most are, check the units and the order of the columns." * bool(inside.mean() < 0.5)
            warn(
                "outside",
                f"Rows {listing(np.flatnonzero(~inside))} of X are beyond the mesh, so only the intercept and the "
                f"covariates predict them. To use the field there, give a wider mesh=.{hint}",
            )
            result[~inside] = self._fit.predict(table[~inside], terms="fixed")[["mean", "sd"]]
            sigma = np.hypot(*self.hyper_.loc["field.sigma", ["mean", "sd"]])
            result[~inside, 1] = np.hypot(result[~inside, 1], sigma)
        return (result[:, 0].copy(), result[:, 1].copy()) if return_std else result[:, 0].copy()

    def _coordinate_columns(self) -> list[int]:
        names, count = list(getattr(self, "feature_names_in_", ())), self.n_features_in_
        if not isinstance(self.coords, list | tuple | np.ndarray) or len(self.coords) != 2:
            raise InputError(f"coords must be two columns of X, by position or name, not {self.coords!r}.")
        found = []
        for column in self.coords:
            if isinstance(column, str) and column in names:
                found.append(names.index(column))
            elif isinstance(column, Integral) and -count <= int(column) < count:
                found.append(int(column) % count)
            else:
                known = f"the columns {listing(names, 20)}" if names else f"{count} columns with no names"
                raise InputError(f"coords has {column!r}, but X has {known}.")
        if found[0] == found[1]:
            raise InputError(f"coords must be two different columns, not {self.coords!r}.")
        return found

    def _choose_space(self, X: Floats, y: Floats) -> Space:
        # The user's names say whether the coordinates are degrees.
        names = [str(name) for name in getattr(self, "feature_names_in_", range(X.shape[1]))]
        pair = [names[k] for k in self._pair]
        table = pd.DataFrame(X[:, self._pair], columns=pair).assign(**{"the target": y})
        survey = read_survey(table, "the target", pair, self.crs, Gaussian())
        warn_of_strays(survey)
        return choose_space(survey)

    def _table(self, X: Floats) -> pd.DataFrame:
        """Columns with names of our own, so that none of the user's is parsed as a formula."""
        xy = X[:, self._pair] if self._space is None else self._space.place(X[:, self._pair])
        others = {f"X{k}": X[:, k] for k in range(X.shape[1]) if k not in self._pair}
        return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], **others})
