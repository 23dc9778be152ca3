"""The methods of `Fit` that ask about many rows jointly: draws, totals and excursions."""

from __future__ import annotations

from typing import Any

import pandas as pd

from spdekit.common.arguments import as_count, as_flag, as_generator, as_probability
from spdekit.errors import InputError
from spdekit.posterior.marginals.components import probabilities
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.predict import exceedance
from spdekit.posterior.predict.annotated import Annotated
from spdekit.posterior.predict.targets import Target
from spdekit.posterior.sampling import samples
from spdekit.posterior.totals import aggregation
from spdekit.posterior.totals.grouping import Grouping

FEWEST_DRAWS = 20


def _enough(n: Any) -> int:
    if as_count(n, "n") < FEWEST_DRAWS:
        raise InputError(f"n must be at least {FEWEST_DRAWS} for the draws to say anything about a tail, not {n}.")
    return int(n)


class Drawing:
    """A base of `Fit`."""

    _posterior: Posterior

    def sample(
        self,
        n: int,
        new: Any = None,
        *,
        scale: str = "response",
        seed: Any = None,
        terms: Any = None,
        part: str | None = None,
    ) -> Any:
        """Independent joint draws of the hyperparameters, the effects and the predictions.

        Parameters
        ----------
        n : int
        new, scale, terms, part
            As in `predict`.

        Returns
        -------
        xarray.Dataset
            Over ``draw``, with a variable for each fixed effect, estimated hyperparameter and effect. ``prediction``
            is over (draw, row) with the table's index, or over draw and the raster's dimensions. The fitted rows of
            several likelihoods are ``<key>.prediction``, unless `part` picks one.
        """
        specification = self._posterior.specification
        several = new is None and part is None and len(specification.parts) > 1
        parts = {f"{key}.": key for key in specification.parts} if several else {"": part}
        targets = {prefix: Target(specification, new, scale, terms, key) for prefix, key in parts.items()}
        return samples.sample(self._posterior, targets, as_count(n, "n"), as_generator(seed))

    def aggregate(
        self,
        new: Any,
        *,
        weights: Any = None,
        by: Any = None,
        statistic: str = "sum",
        scale: str = "response",
        n: int = 2000,
        seed: Any = None,
        part: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The posterior of the total Σ wᵢ vᵢ, or of the mean Σ wᵢ vᵢ / Σ wᵢ, of predictions v, for each group.

        Rows with no prediction or a missing weight are left out with a warning, unless their weight is zero. A group
        with no usable row is NaN.

        Parameters
        ----------
        new, scale, part, level
            As in `predict`.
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
        specification, options = self._posterior.specification, (probabilities(level), _enough(n), as_generator(seed))
        target = Annotated(specification, new, scale, part)
        grouping = Grouping(specification.design, target, weights, by)
        return aggregation.aggregate(self._posterior, target, grouping, statistic, *options)

    def exceedance(self, new: Any, threshold: Any, *, scale: str = "response", part: str | None = None) -> Any:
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
        target = Annotated(self._posterior.specification, new, scale, part)
        exceedance.check_units(self._posterior, target, threshold)
        return exceedance.exceedance(self._posterior, target, threshold)

    def excursions(
        self,
        new: Any,
        threshold: Any,
        *,
        prob: float = 0.95,
        below: bool = False,
        scale: str = "response",
        n: int = 5000,
        seed: Any = None,
        part: str | None = None,
    ) -> Any:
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
        exceedance.check_units(self._posterior, target, threshold)
        return exceedance.excursions(self._posterior, target, threshold, prob, sign, _enough(n), as_generator(seed))
