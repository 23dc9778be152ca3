"""The members of `Fit` that judge and compare models."""

from __future__ import annotations

from functools import cached_property

import pandas as pd

from spdekit.posterior.criteria import information as criteria
from spdekit.posterior.criteria.leave_one_out import leave_one_out
from spdekit.posterior.mixture import Posterior


class Criteria:
    """A base of `Fit`. Each result is computed when it is first asked for."""

    _posterior: Posterior

    @cached_property
    def dic(self) -> float:
        """The deviance information criterion, 2 E[D] - D̂ with D = -2 Σᵢ log p(yᵢ | ηᵢ, θ). Lower is better.

        D̂ is D at the posterior mean of η and the posterior mode of θ.
        """
        return criteria.dic(self._posterior)

    @cached_property
    def waic(self) -> float:
        """Watanabe's criterion, -2 Σᵢ (log E p(yᵢ | ηᵢ, θ) - var log p(yᵢ | ηᵢ, θ)). Lower is better."""
        return criteria.waic(self._posterior)

    @cached_property
    def effective_parameters(self) -> float:
        """How many latent values and fixed effects the data determine: tr(ΣAᵀWA), averaged over θ."""
        return criteria.effective_parameters(self._posterior)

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

    @cached_property
    def _loo(self) -> pd.DataFrame:
        return leave_one_out(self._posterior)

    @cached_property
    def _divergence(self) -> pd.Series:
        return criteria.divergence(self._posterior)
