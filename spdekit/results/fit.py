"""`Fit`: the public face of a posterior. Each method checks its arguments and calls a function of `posterior`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from spdekit.common.arguments import as_count, as_flag, as_generator, as_probability
from spdekit.errors import InputError
from spdekit.posterior import checks
from spdekit.posterior.criteria import information
from spdekit.posterior.criteria.leave_one_out import leave_one_out
from spdekit.posterior.far_tails import judged, warn_of_far_tail
from spdekit.posterior.marginal import Marginal
from spdekit.posterior.marginals import hyperparameters
from spdekit.posterior.marginals.components import probabilities
from spdekit.posterior.marginals.tables import summary_table
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.predict import exceedance, lazy, prediction
from spdekit.posterior.predict.annotated import Annotated
from spdekit.posterior.predict.grids import Layout, model_grid
from spdekit.posterior.predict.targets import Target, choose_part
from spdekit.posterior.sampling import samples
from spdekit.posterior.sampling.draws import enough_draws
from spdekit.posterior.totals import aggregation
from spdekit.posterior.totals.grouping import Grouping
from spdekit.results import check_plots, plots
from spdekit.results.base import Effects, Result
from spdekit.results.estimates import PosteriorEstimates
from spdekit.results.extension import FitExtension

if TYPE_CHECKING:
    import shapely
    import xarray as xr
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike, NDArray

    from spdekit.typing import CRSLike, FilePath, Resolution, Seed, ShapesLike, TargetLike, TermsLike


class Fit(Result):
    """The posterior of a model given data, as `Model.fit` returns it. It is immutable.

    Every summary has the columns ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, for a 95% interval by default.
    Hyperparameters are named after their owner, as in ``field.range`` and ``obs.sigma``. `summary` also shows their
    priors, and how the fit integrated over them.
    """

    _estimates: PosteriorEstimates
    _posterior: Posterior
    _extension: FitExtension

    def __init__(self, posterior: Posterior, extension: FitExtension | None = None) -> None:
        super().__init__(PosteriorEstimates(posterior))
        vars(self).update(_posterior=posterior, _extension=extension or FitExtension())

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Fit is immutable, so {name!r} cannot be set.")

    @cached_property
    def effects(self) -> Mapping[str, pd.DataFrame]:
        """For each effect, a row for each mesh node or level."""
        names = self._posterior.specification.design.effects
        return Effects(names, self._estimates.effect_table, "The model has no effect {}. It has {}.")

    def marginal(self, name: str) -> Marginal:
        """The posterior distribution of a fixed effect or a hyperparameter.

        Besides the rows of `fixed` and `hyper`, every sigma has a ``variance`` and a ``precision``, and a stationary
        field has ``kappa`` and ``tau``: ``fit.marginal("field.kappa")``.
        """
        return self._estimates.marginal(name)

    def local(self, effect: str, name: str, *, level: float = 0.95) -> pd.DataFrame:
        """The posterior of an `SPDE` effect's nominal "range" or "sigma", or "tau" or "kappa", at each mesh node."""
        summary, far = judged(
            partial(hyperparameters.local_summary, self._posterior, effect, name), probabilities(level)
        )
        if far.any():
            warn_of_far_tail(f"At {far.sum():,} nodes")
        return summary_table(summary)

    # Predictions, a row at a time.

    def predict(
        self,
        new: TargetLike = None,
        *,
        scale: str = "response",
        terms: TermsLike = None,
        part: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame | xr.Dataset:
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
        resolution: Resolution | None = None,
        *,
        shape: tuple[int, int] | None = None,
        projection: CRSLike | None = None,
        at: Mapping[str, Any] | None = None,
        scale: str = "response",
        terms: TermsLike = None,
        part: str | None = None,
        level: float = 0.95,
    ) -> xr.Dataset:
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
        key, layout = choose_part(specification, "", part, scale), Layout(shape, resolution, projection)
        raster, absent = model_grid(specification, key, terms, at, layout, self._extension.covariates)
        return self.predict(self._extension.fill(raster, absent), scale=scale, terms=terms, part=part, level=level)

    def exceedance(
        self, new: TargetLike, threshold: float | str | ArrayLike, *, scale: str = "response", part: str | None = None
    ) -> pd.Series | xr.DataArray:
        """For each row by itself, the probability of being strictly above the threshold. No sampling is involved.

        Parameters
        ----------
        new, scale, part
            As in `predict`.
        threshold : number, name of a column or variable, or array
            In the units of `predict` on this scale: for ``log(zinc) ~ ...`` it is a logarithm.

        Returns
        -------
        Series or xarray.DataArray
        """
        return exceedance.exceedance(
            self._posterior, Annotated(self._posterior.specification, new, scale, part), threshold
        )

    # Questions about many rows jointly.

    def sample(
        self,
        n: int,
        new: TargetLike = None,
        *,
        scale: str = "response",
        seed: Seed = None,
        terms: TermsLike = None,
        part: str | None = None,
    ) -> xr.Dataset:
        """Independent joint draws of the hyperparameters, the effects and the predictions.

        Parameters
        ----------
        n : int
        new, scale, terms, part
            As in `predict`.
        seed : int or Generator
            Calls with the same `n` and the same whole number as seed are joint, also at new levels and times.

        Returns
        -------
        xarray.Dataset
            Over ``draw``, with a variable for each fixed effect, estimated hyperparameter and effect. ``prediction``
            is over (draw, row) with the table's index, or over draw and the raster's dimensions. The fitted rows of
            several likelihoods are ``<key>.prediction``, unless `part` picks one.
        """
        targets = samples.targets_for(self._posterior.specification, new, scale, terms, part)
        return samples.sample(self._posterior, targets, as_count(n, "n"), as_generator(seed))

    def aggregate(
        self,
        new: TargetLike,
        *,
        weights: float | str | ArrayLike | None = None,
        by: Any = None,
        statistic: str = "sum",
        scale: str = "response",
        n: int = 2000,
        seed: Seed = None,
        terms: TermsLike = None,
        part: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The posterior of the total Σ wᵢ vᵢ, or of the mean Σ wᵢ vᵢ / Σ wᵢ, of predictions v, for each group.

        Rows with no prediction or a missing weight are left out with a warning, unless their weight is zero. A group
        with no usable row is NaN. There is a warning if a far tail drives the mean, or if the draws are too few for it.

        Parameters
        ----------
        new, scale, terms, part, level
            As in `predict`. Leaving terms out never changes which cells of a raster are counted.
        weights : number, name of a column or variable, or array
            On a raster with no such variable, "area" is each cell's area: in the square of the CRS's unit, or in km²
            for longitude and latitude.
        by : name, array, polygons, or a list of those
            A name is a column, or a raster's variable or dimension. Polygons are a GeoDataFrame, a GeoSeries, or
            shapely polygons alone, in a list or in a dict; a cell belongs to those that hold its centre.
        statistic : {"sum", "mean"}
        n, seed
            The number of joint draws, and their seed. A statistic that is linear in the latent field of Gaussian data
            is exact and needs none; ``result.attrs["draws"]`` is then 0.
        """
        if not (isinstance(statistic, str) and statistic in ("sum", "mean")):
            raise InputError(f"statistic must be 'sum' or 'mean', not {statistic!r}.")
        specification, options = (
            self._posterior.specification,
            (probabilities(level), enough_draws(n), as_generator(seed)),
        )
        target = Annotated(specification, new, scale, part, terms)
        grouping = Grouping(specification.design, target, weights, by)
        return aggregation.aggregate(self._posterior, target, grouping, statistic, *options)

    def excursions(
        self,
        new: TargetLike,
        threshold: float | str | ArrayLike,
        *,
        prob: float = 0.95,
        below: bool = False,
        scale: str = "response",
        n: int = 5000,
        seed: Seed = None,
        part: str | None = None,
    ) -> pd.DataFrame | xr.Dataset:
        """The set of rows that are all above the threshold at once, with probability `prob` (Bolin and Lindgren 2015).

        It is the largest such set among those that take rows in order of their marginal probability.

        Parameters
        ----------
        new, threshold, scale, part
            As in `exceedance`.
        below : bool
            Find the set that is all below the threshold.
        n, seed
            The number of joint draws, and their seed.

        Returns
        -------
        DataFrame or xarray.Dataset
            ``excursion`` marks the set. ``function`` is the largest `prob` at which a row is in it, and
            ``probability`` is the row's marginal probability. A row with no prediction is NaN, and not in the set.
        """
        prob, below = as_probability(prob, "prob"), as_flag(below, "below")
        target, sign = Annotated(self._posterior.specification, new, scale, part), -1 if below else 1
        return exceedance.excursions(
            self._posterior, target, threshold, prob, sign, enough_draws(n), as_generator(seed)
        )

    # Judging the model.

    @cached_property
    def dic(self) -> float:
        """The deviance information criterion, 2 E[D] - D̂ with D = -2 Σᵢ log p(yᵢ | ηᵢ, θ). Lower is better.

        D̂ is D at the posterior mean of η and the posterior mode of θ.
        """
        return information.dic(self._posterior)

    @cached_property
    def waic(self) -> float:
        """Watanabe's criterion, -2 Σᵢ (log E p(yᵢ | ηᵢ, θ) - var log p(yᵢ | ηᵢ, θ)). Lower is better."""
        return information.waic(self._posterior)

    @cached_property
    def effective_parameters(self) -> float:
        """How many latent values and fixed effects the data determine: tr(ΣAᵀWA), averaged over θ."""
        return information.effective_parameters(self._posterior)

    def loo(self) -> pd.DataFrame:
        """How well the other rows predict each row with a response, without refitting.

        Returns
        -------
        DataFrame
            On the index of those rows, under a first level ``part`` if there are several likelihoods.

            - ``cpo``, ``log_cpo``: the density or probability p(yᵢ | y₋ᵢ).
            - ``pit``, ``pit_below``: P(Y ≤ yᵢ | y₋ᵢ) and P(Y < yᵢ | y₋ᵢ), equal for continuous data. For counts, a
              uniform draw between the two is uniform if the model is right. NaN if the family has no `cdf`.
            - ``mean``, ``sd``: of ηᵢ given y₋ᵢ, offsets and log exposure included.
            - ``reliable``: False where the row alone determines its η, or where leaving it out moves the
              hyperparameters or a non-Gaussian field too far. Refit without such a row. Where nothing is left of
              the other rows' information, the numbers are NaN.
        """
        return self._loo.copy()

    def divergence(self) -> pd.Series:
        """For a non-Gaussian fit, how much the correction for location and skewness changes each marginal.

        It is the symmetric Kullback-Leibler divergence KL(p‖q) + KL(q‖p) between the Gaussian marginal at the mode
        and the corrected one, averaged over θ. A shift of d sds alone gives d². The index has the levels ``effect``
        ("fixed" or an effect's name) and ``label``. A copy shares its source's values, so it is not listed.
        """
        return self._divergence.copy()

    def check(self) -> checks.Findings:
        """What is doubtful about the fit, and what to change.

        Returns
        -------
        A sequence of findings, each with ``kind``, ``subject``, ``serious``, ``problem`` and ``remedy``. It prints as
        a report, and is empty if the checks find nothing.
        """
        return checks.check(self._posterior)

    # Pictures and files.

    def plot(
        self,
        name: str | None = None,
        *,
        ax: Axes | Sequence[Axes] | NDArray[Any] | None = None,
        geometry: ShapesLike | Mapping[Any, shapely.Geometry] | None = None,
    ) -> Any:
        """Draw an effect, by default the first on a map, or the marginal of a parameter. Returns matplotlib axes.

        A map of an effect has its mean and its sd side by side, so `ax` is then a pair of axes. An effect on areas
        is mapped on its graph's polygons or on `geometry`: a Series or dict of polygons by label, or a list in the
        order of the areas. An effect along a line is a curve with its 95% band. A product shows its last level, or up
        to eight curves, and a BYM effect its totals.
        """
        return plots.plot(self._estimates, self.effects, name, ax, geometry)

    def plot_check(self, kind: str | None = None, *, ax: Axes | Sequence[Axes] | NDArray[Any] | None = None) -> Any:
        """Draw a diagnostic plot, or all that apply in one figure.

        Parameters
        ----------
        kind : {"priors", "residuals", "pit", "variogram"}, optional
            Each hyperparameter's prior and posterior; Pearson residuals against fitted means; a histogram of the
            leave-one-out PIT, randomised for discrete data; or the empirical variogram against the fitted one.
        ax : matplotlib axes
            One for each panel. "priors" has a panel for each hyperparameter, and the others have one.

        Returns
        -------
        The axes: an array of them for "priors" and for all kinds together.
        """
        return check_plots.plot_check(self._posterior, self.loo, kind, ax)

    def save(self, path: FilePath) -> None:
        """Write the fit to one file, which `load` opens in this and every later release.

        The file holds the model, the data columns that it reads and the posterior, as arrays and JSON. It replaces
        an earlier file of that name only once it is complete.
        """
        from spdekit import storage  # which most programs never need

        storage.save(self._posterior, self._extension.describe(), path)

    @cached_property
    def _loo(self) -> pd.DataFrame:
        return leave_one_out(self._posterior)

    @cached_property
    def _divergence(self) -> pd.Series:
        return information.divergence(self._posterior)


def posterior_of(fit: Fit) -> Posterior:
    """The fit as the other packages see it."""
    return fit._posterior


def estimates_of(fit: Fit) -> PosteriorEstimates:
    return fit._estimates
