"""`Fit`: the public face of a posterior."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from spdekit.common.display import page
from spdekit.errors import InputError, listing
from spdekit.posterior.marginal import SCORES, Marginal
from spdekit.posterior.marginals import hyperparameters
from spdekit.posterior.marginals.components import Components, probabilities
from spdekit.posterior.marginals.tables import components_table, marginals_table, summary_table
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.predict import lazy, prediction
from spdekit.posterior.predict.grids import model_grid
from spdekit.posterior.predict.targets import Target, choose_part
from spdekit.results import plots as pictures
from spdekit.results import report
from spdekit.results.check_plots import Checking
from spdekit.results.fit_criteria import Criteria
from spdekit.results.fit_draws import Drawing


class Effects(Mapping[str, pd.DataFrame]):
    """The summaries of each effect's latent values, computed when they are first looked up."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._design = posterior, posterior.specification.design
        self._tables: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            if name not in self:
                raise KeyError(f"The model has no effect {name!r}. It has {listing(self) or 'none'}.")
            labels = self._design.supports[self._design.copies.get(name, name)].labels()
            self._tables[name] = components_table(self._posterior.effect(name), labels)
        return self._tables[name].copy()

    def __contains__(self, name: object) -> bool:
        return name in self._design.supports or name in self._design.copies

    def __iter__(self) -> Iterator[str]:
        return iter([*self._design.supports, *self._design.copies])

    def __len__(self) -> int:
        return len(self._design.supports) + len(self._design.copies)

    def __repr__(self) -> str:
        return f"Effects({listing(self, 20)})"


class Fit(Checking, Criteria, Drawing):
    """The posterior of a model given data, as `Model.fit` returns it. It is immutable.

    Every summary has the columns ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, for a 95% interval by default.
    """

    _model: Any
    _posterior: Posterior

    def __init__(self, model: Any, posterior: Posterior) -> None:
        self.__dict__.update(_model=model, _posterior=posterior)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Fit is immutable, so {name!r} cannot be set.")

    @property
    def fixed(self) -> pd.DataFrame:
        """A row for each fixed effect."""
        return self._fixed_table(0.95)

    @property
    def hyper(self) -> pd.DataFrame:
        """A row for each estimated hyperparameter, such as ``field.range`` or ``obs.sigma``, on its natural scale."""
        return self._hyper_table(0.95)

    @cached_property
    def effects(self) -> Mapping[str, pd.DataFrame]:
        """For each effect, a row for each mesh node or level."""
        return Effects(self._posterior)

    @property
    def log_marginal_likelihood(self) -> float:
        """log p(y), with all constants, integrated over the latent field and the hyperparameters."""
        return self._posterior.integral.log_marginal_likelihood

    def marginal(self, name: str) -> Marginal:
        """The posterior distribution of a fixed effect or a hyperparameter.

        Besides the rows of `fixed` and `hyper`, every sigma has a ``variance`` and a ``precision``, and a stationary
        field has ``kappa`` and ``tau``: ``fit.marginal("field.kappa")``.
        """
        specification = self._posterior.specification
        names = specification.coefficients.names
        spelled = ["".join(known.split()) for known in names]
        if (key := "".join(str(name).split())) in spelled:
            return Marginal(name, np.sort(self._fixed.quantiles(ndtr(SCORES))[spelled.index(key)]))
        makers = hyperparameters.derived_marginals(self._posterior, self._hyper)
        if name in specification.hyper.fixed:
            raise InputError(f"{name} is fixed at {specification.hyper.fixed[name]:g}, so it has no marginal.")
        if name not in makers:
            raise InputError(f"There is no marginal {name!r}. Choose from {listing([*names, *makers], 40)}.")
        return makers[name]()

    def predict(
        self,
        new: Any = None,
        *,
        scale: str = "response",
        terms: Any = None,
        part: str | None = None,
        level: float = 0.95,
    ) -> Any:
        """Posterior summaries at new rows. Standard deviations are exact: no sampling is involved.

        Parameters
        ----------
        new : DataFrame, xarray object, Stack, a stack's tag, or None for the fitted rows
        scale : {"response", "link", "observation"}
            The mean of y; the linear predictor, offsets and log exposure included; or a new y, noise included.
        terms : str or sequence of str
            Only these effects and fixed terms. "fixed" is all fixed terms, and "offset" the offsets and exposure.
        part : str
            Which likelihood, if there are several.
        level : float
            The probability between ``lower`` and ``upper``.

        Returns
        -------
        DataFrame or xarray.Dataset
            With the index, or the coordinates and CRS, of `new`. A row with a missing covariate is NaN. So is one
            outside the mesh, with one warning. A Dask-backed raster gives a lazy Dataset with the same chunks.
        """
        target = Target(self._posterior.specification, new, scale, terms, part)
        return (lazy.predict if lazy.is_lazy(new) else prediction.predict)(self._posterior, target, level)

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
        """`predict` on a raster over the inner domain of the mesh. Cells beyond that domain are NaN.

        Parameters
        ----------
        resolution, shape
            The size of a cell, or the numbers of cells (ny, nx). By default the longer side has about 200.
        projection : "longlat", "mollweide" or a CRS
            That of the raster, if not the mesh's own.
        at : dict
            Values for the model's other columns. A sequence adds a dimension: ``at={"year": [2003, 2004]}``.
        """
        specification = self._posterior.specification
        key = choose_part(specification, "", part, scale)
        predictor = specification.predictors[key]
        chosen = predictor.select(terms)
        unused = set(at or ()) - {*predictor.columns(chosen), *specification.parts[key].family._columns.values()}
        if unused:
            raise InputError(f"at has {listing(sorted(unused))}, which this prediction does not depend on.")
        layout = {"shape": shape, "resolution": resolution, "projection": projection}
        raster = model_grid(specification.design, predictor, chosen, at, **layout)
        return self.predict(raster, scale=scale, terms=terms, part=part, level=level)

    def local(self, effect: str, name: str, *, level: float = 0.95) -> pd.DataFrame:
        """The posterior of an `SPDE` effect's nominal "range" or "sigma", or "tau" or "kappa", at each mesh node."""
        return summary_table(hyperparameters.local_summary(self._posterior, effect, name, probabilities(level)))

    def summary(self, *, level: float = 0.95) -> str:
        """The model, the fixed effects, the hyperparameters with their priors, and how the fit integrated over them."""
        return report.summary(self._posterior, self._fixed_table(level), self._hyper_table(level), level)

    def plot(self, name: str | None = None, *, ax: Any = None, geometry: Any = None) -> Any:
        """Draw an effect, by default the first on a map, or the marginal of a parameter. Returns matplotlib axes.

        A map of an effect has its mean and its sd side by side, so `ax` is then a pair of axes. An effect on areas
        is mapped on its graph's polygons or on `geometry`: a Series or dict of polygons by label, or a list in the
        order of the areas. An effect along a line is a curve with its 95% band. A product shows its last level, or up
        to eight curves, and a BYM effect its totals.
        """
        return pictures.plot(self, name, ax, geometry)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file, which `load` opens in this and every later release.

        The file holds the model, the data columns that it reads and the posterior, as arrays and JSON. It replaces
        an earlier file of that name only once it is complete.
        """
        from spdekit.storage import save

        save(self, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return page(report.blocks(self._posterior, self.fixed, self.hyper, 0.95))

    @cached_property
    def _fixed(self) -> Components:
        return self._posterior.fixed()

    @cached_property
    def _hyper(self) -> dict[str, Marginal]:
        return hyperparameters.hyper_marginals(self._posterior)

    def _fixed_table(self, level: float) -> pd.DataFrame:
        index = pd.Index(self._posterior.specification.coefficients.names, dtype=str)
        return components_table(self._fixed, index, level)

    def _hyper_table(self, level: float) -> pd.DataFrame:
        return marginals_table(self._hyper, level)
