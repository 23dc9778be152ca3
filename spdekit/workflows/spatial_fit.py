"""The result of `spatial_regression`."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from spdekit.common.arrays import Floats
from spdekit.common.names import match_term
from spdekit.errors import InputError, listing
from spdekit.linalg import blas_threads
from spdekit.posterior.far_tails import judged, warn_of_far_tail
from spdekit.posterior.marginal import Marginal, marginal_of
from spdekit.posterior.marginals.components import Components, probabilities
from spdekit.posterior.marginals.tables import components_table, summary_table
from spdekit.results.base import Estimates, Result
from spdekit.results.fit import Fit, posterior_of
from spdekit.results.report import Report, evidence, fixed_at, sections
from spdekit.workflows.impacts import Equation, JointParameters, linear_impacts, probit_impacts

IMPACTS = ("direct", "indirect", "total")


class _Regression(Estimates):
    """The coefficients, ρ and σ. To the engine they are the effect "areas" and its hyperparameters."""

    noun = "A spatial regression"

    def __init__(self, fit: Fit, equation: Equation) -> None:
        self._fit, self._posterior, self._equation = fit, posterior_of(fit), equation
        stated = self._posterior.specification.hyper.fixed
        self._stated = {name: stated[f"areas.{name}"] for name in ("sigma", "rho") if f"areas.{name}" in stated}

    @cached_property
    def joint(self) -> JointParameters:
        return JointParameters(self._posterior, self._equation)

    @cached_property
    def _coefficients(self) -> Components:
        return Components(*self.joint.moments(np.eye(len(self.joint.bends))), self.joint.bends, self.joint.weights)

    @property
    def log_marginal_likelihood(self) -> float:
        return self._fit.log_marginal_likelihood

    @cached_property
    def hyper(self) -> dict[str, Marginal]:
        return {name: self._hyperparameter(name) for name in ("rho", "sigma") if name not in self._stated}

    def fixed_table(self, level: float) -> pd.DataFrame:
        return components_table(self._coefficients, pd.Index(self._equation.prior.names, dtype=str), level)

    def marginal(self, name: str) -> Marginal:
        names, hyper = self._equation.prior.names, ("rho", "sigma", "variance", "precision")
        if (term := match_term(names, name)) is not None and name not in self.hyper:
            return marginal_of(name, self._coefficients, names.index(term))
        if name not in hyper:
            raise InputError(f"There is no marginal {name!r}. Choose from {listing([*names, *hyper], 40)}.")
        source = "rho" if name == "rho" else "sigma"
        if source in self._stated:
            raise InputError(f"{source} is fixed at {self._stated[source]:g}, so it has no marginal.")
        return self._hyperparameter(name)

    def report(self, level: float) -> Report:
        equation, seen = self._equation, len(self._posterior.problem.offset)
        family = "probit" if equation.probit else "Gaussian"
        title = f"{equation.formula}   [{family} {equation.kind} model, {seen:,} of {len(equation.X):,} areas observed]"
        tables = {
            f"Coefficients ({100 * level:g}% intervals)": self.fixed_table(level),
            "Hyperparameters": self.hyper_table(level),
        }
        return [title, *sections(tables), *fixed_at(self._stated), *evidence(self.log_marginal_likelihood)]

    def _hyperparameter(self, name: str) -> Marginal:
        return self._fit.marginal(f"areas.{name}").transform(lambda x: x, name=name)


class SpatialFit(Result):
    """The posterior of a spatial error, lag or Durbin model. Summaries have the columns that those of a `Fit` have.

    `fixed` has a row for each coefficient; in a Durbin model, that of the lag of x is ``W.x``. `hyper` has the rows
    ``rho`` and ``sigma``, unless they are fixed.
    """

    def __init__(self, fit: Fit, equation: Equation, positions: pd.Series) -> None:
        self._fit, self._equation, self._positions = fit, equation, positions
        self._regression = _Regression(fit, equation)
        super().__init__(self._regression)

    def marginal(self, name: str) -> Marginal:
        """The posterior of a coefficient, or of ``rho``, ``sigma``, ``variance`` or ``precision``."""
        return self._regression.marginal(name)

    def predict(self, *, scale: str = "response", level: float = 0.95) -> pd.DataFrame:
        """The posterior of each area given all the data, with the index of the data.

        That is y itself for a Gaussian model, which is uncertain only where it is missing. For probit it is Φ(x), or
        with ``scale="link"`` x, or with ``scale="observation"`` a new y.
        """
        table = self._fit.predict(scale=scale, level=level).iloc[self._positions.to_numpy()]
        return (table + self._equation.centre * (table.columns != "sd")).set_axis(self._positions.index)

    def impacts(self, *, level: float = 0.95) -> pd.DataFrame:
        """The average change in E[y] for a unit change in each covariate, by (impact, term).

        With Sᵢⱼ = ∂E[yᵢ] / ∂xⱼ, "direct" is the mean of S's diagonal, "total" the mean of its row sums, and "indirect"
        their difference. For probit they are changes in probability.
        """
        probs, equation = probabilities(level), self._equation
        if not equation.slopes:
            raise InputError("The model has no covariate, so there are no impacts.")

        def summarise(probs: Floats) -> Floats:
            if not equation.probit:
                return linear_impacts(self._regression.joint, equation).summary(probs)
            draws = probit_impacts(self._regression.joint, equation)
            return np.column_stack([draws.mean(axis=1), draws.std(axis=1), *np.quantile(draws, probs, axis=1)])

        with blas_threads(1):
            summary, far = judged(summarise, probs)
        terms = [equation.prior.names[k] for k in equation.slopes]
        index = pd.MultiIndex.from_product([IMPACTS, terms], names=["impact", "term"])
        if far.any():
            warn_of_far_tail(f"For the impacts {listing(index[far])}")
        return summary_table(summary + 0.0, index)
