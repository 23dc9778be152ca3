"""The tables and marginals of one posterior, each computed when it is first asked for."""

from __future__ import annotations

from functools import cached_property

import pandas as pd

from spdekit.common.names import match_term
from spdekit.errors import InputError, listing
from spdekit.posterior.marginal import Marginal, marginal_of
from spdekit.posterior.marginals import hyperparameters
from spdekit.posterior.marginals.components import Components
from spdekit.posterior.marginals.tables import components_table
from spdekit.posterior.mixture import Posterior
from spdekit.results.base import Estimates
from spdekit.results.report import Report, describe


class PosteriorEstimates(Estimates):
    """Those of a `Fit`. `names` are the fixed effects."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.names = posterior, posterior.specification.coefficients.names

    @property
    def log_marginal_likelihood(self) -> float:
        return self.posterior.integral.log_marginal_likelihood

    @cached_property
    def fixed(self) -> Components:
        return self.posterior.fixed()

    @cached_property
    def hyper(self) -> dict[str, Marginal]:
        return hyperparameters.hyper_marginals(self.posterior)

    def fixed_table(self, level: float) -> pd.DataFrame:
        return components_table(self.fixed, pd.Index(self.names, dtype=str), level)

    def effect_table(self, name: str) -> pd.DataFrame:
        labels = self.posterior.specification.design.support(name).labels()
        return components_table(self.posterior.effect(name), labels)

    def marginal(self, name: str) -> Marginal:
        """Of a fixed effect, a hyperparameter, or a quantity that follows from the hyperparameters."""
        if (term := match_term(self.names, name)) is not None:
            return marginal_of(name, self.fixed, self.names.index(term))
        stated = self.posterior.specification.hyper.fixed
        if name in stated:
            raise InputError(f"{name} is fixed at {stated[name]:g}, so it has no marginal.")
        makers = hyperparameters.derived_marginals(self.posterior, self.hyper)
        if name not in makers:
            raise InputError(f"There is no marginal {name!r}. Choose from {listing([*self.names, *makers], 40)}.")
        return makers[name]()

    def report(self, level: float) -> Report:
        return describe(self.posterior, self.fixed_table(level), self.hyper_table(level), level)
