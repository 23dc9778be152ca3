"""The result of `spatial_regression`: the joint posterior of ρ and β, and the impacts that follow from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import ndtr, ndtri

from spdekit.assembly.coefficients import Coefficients
from spdekit.common.arrays import Floats
from spdekit.errors import InputError, listing
from spdekit.linalg import blas_threads
from spdekit.linalg.scaled import ScaledMatrix
from spdekit.posterior.marginal import SCORES, Marginal
from spdekit.posterior.marginals.components import Components, probabilities
from spdekit.posterior.marginals.tables import components_table, marginals_table, summary_table
from spdekit.results.fit import Fit
from spdekit.results.report import Text
from spdekit.workflows.multipliers import Multipliers

IMPACTS = ("direct", "indirect", "total")
PROBIT_DRAWS = 4096
PROBIT_LEVELS = 64  # of ρ; each costs a factorisation


@dataclass(frozen=True, eq=False)
class Equation:
    """What was fitted, by area. β = prior.mean - ρ drift + prior.T b, and x = centre + u.

    `slopes` are the columns of X that have impacts. In a Durbin model their lags are X's last columns.
    """

    formula: str
    kind: str
    probit: bool
    W: Any
    X: Floats
    offset: Floats
    slopes: list[int]
    prior: Coefficients
    drift: Floats
    centre: float

    @property
    def picks(self) -> Floats:
        """Of shape (2, slopes, p): takes β to each slope and to the coefficient of its lag, or zero."""
        identity = np.eye(self.X.shape[1])
        own = identity[self.slopes]
        return np.array([own, identity[len(identity) - len(own) :] if self.kind == "durbin" else 0 * own])


class _Joint:
    """The posterior of (σ, ρ, β), as many weighted draws of h = (σ, ρ) with a normal distribution of β for each.

    The engine conditions on a few dozen values of h. A lag model's intercept follows ρ so closely that their mixture
    would be lumpy, so the conditional moments are interpolated between them, exactly where they are linear in ρ.
    """

    def __init__(self, fit: Fit, equation: Equation) -> None:
        posterior, prior = fit._posterior, equation.prior
        hyper, integral = posterior.specification.hyper, posterior.integral
        own, n, p = hyper.slots["areas"], len(equation.X), len(prior.names)
        kept = integral.draw_weights > 1e-9
        self.h, self.weights = hyper.natural(integral.draws[kept].T)[own], integral.draw_weights[kept]
        self.weights = self.weights / self.weights.sum()
        self.scale = dict(zip(hyper.names, hyper.scales, strict=True)).get("areas.rho")
        self._nodes, self._free = posterior.h[own], [f"areas.{name}" in hyper.names for name in ("sigma", "rho")]
        rows, columns = n + np.indices((p, p)).reshape(2, -1)
        covariances = posterior.covariances[posterior.system.pattern.find(rows, columns)]
        self.means = prior.mean - np.outer(self._nodes[1], equation.drift) + (prior.T @ posterior.means[n:-1]).T
        self.roots = prior.T @ np.linalg.cholesky(covariances.T.reshape(len(self.means), p, p))
        picked = sp.hstack([sp.csr_array((p, n)), sp.csr_array(prior.T), sp.csr_array((p, 1))], format="csr")
        self.bends = posterior.components(ScaledMatrix(picked)).bends

    def interpolate(self, values: Floats, h: Floats) -> Floats:
        """From the engine's points, on the first axis of `values`, to those of h."""
        from scipy.interpolate import RBFInterpolator

        nodes, at = (np.column_stack([np.log(points[0]), points[1]])[:, self._free] for points in (self._nodes, h))
        if len(nodes) == 1 or not values.size:
            return np.repeat(values[:1], len(at), axis=0)
        spread, middle = nodes.std(axis=0), values.mean(axis=0)
        return middle + RBFInterpolator(nodes / spread, values - middle, kernel="cubic")(at / spread)

    def moments(self, rows: Floats) -> tuple[Floats, Floats]:
        """The means and sds of the combinations ``rows @ β`` at each draw, of shape (len(rows), draws)."""
        sds = np.maximum(np.linalg.norm(rows @ self.roots, axis=-1), 1e-300)
        return self.interpolate(self.means @ rows.T, self.h).T, np.exp(self.interpolate(np.log(sds), self.h)).T


def _linear_impacts(joint: _Joint, equation: Equation) -> Components:
    """Given ρ, each impact is a β + b γ, with a and b from the traces or the sums of B⁻¹ and B⁻¹W."""
    if equation.kind == "error":
        direct = total = np.array([[1.0], [0.0]])
    else:
        direct, total = Multipliers(equation.W).averages(joint.h[1], joint.scale)
    (own, own_sd), (lag, lag_sd) = (joint.moments(rows) for rows in equation.picks)
    correlation: Any = 0.0
    if equation.kind == "durbin":
        first, second = (rows @ joint.roots for rows in equation.picks)
        cosines = (first * second).sum(axis=-1) / np.linalg.norm(first, axis=-1) / np.linalg.norm(second, axis=-1)
        correlation = np.tanh(joint.interpolate(np.arctanh(cosines), joint.h)).T
    means, sds = [], []
    for a, b in (direct, total - direct, total):
        means.append(a * own + b * lag)
        sds.append(np.hypot(a * own_sd + correlation * b * lag_sd, np.sqrt(1 - correlation**2) * b * lag_sd))
    return Components(np.vstack(means), np.vstack(sds), np.zeros(3 * len(own)), joint.weights)


def _probit_impacts(joint: _Joint, equation: Equation) -> Floats:
    """Quasi-random draws, of shape (3 × slopes, draws), of the average derivatives of P(yᵢ = 1) = Φ(μᵢ / sᵢ).

    μ is the mean of x given the parameters, and sᵢ² = 1 + σ² [(BᵀB)⁻¹]ᵢᵢ.
    """
    from scipy.stats import qmc

    order = np.argsort(joint.h[1])
    chosen = np.searchsorted(np.cumsum(joint.weights[order]), (np.arange(PROBIT_DRAWS) + 0.5) / PROBIT_DRAWS)
    z = ndtri(qmc.Sobol(equation.X.shape[1], seed=0).random(PROBIT_DRAWS) + 2.0**-31)
    multipliers, columns, draws = Multipliers(equation.W), np.column_stack([equation.X, equation.offset]), []
    for group in np.split(np.arange(PROBIT_DRAWS), PROBIT_LEVELS):
        h = joint.h[:, order[chosen[group]]]
        h[1] = h[1].mean()
        beta = joint.interpolate(joint.means, h) + np.einsum("sij,sj->si", joint.interpolate(joint.roots, h), z[group])
        found = multipliers.at(h[1, 0], columns)
        solved, spreading = found.solved, [found.direct, found.total]
        if equation.kind == "error":
            solved, spreading = columns, [np.outer([1, 0], np.ones(len(columns)))] * 2
        s = np.sqrt(1 + np.outer(found.variances, h[0] ** 2))
        slopes = np.exp(-(((solved[:, :-1] @ beta.T + solved[:, -1:]) / s) ** 2) / 2) / (s * np.sqrt(2 * np.pi))
        direct, total = (np.einsum("as,aks->ks", by @ slopes / len(s), equation.picks @ beta.T) for by in spreading)
        draws.append(np.vstack([direct, total - direct, total]))
    return np.hstack(draws)


class SpatialFit:
    """The posterior of a spatial error, lag or Durbin model. Summaries have the columns that those of a `Fit` have."""

    def __init__(self, fit: Fit, equation: Equation, positions: pd.Series) -> None:
        self._fit, self._equation, self._positions = fit, equation, positions

    @property
    def fixed(self) -> pd.DataFrame:
        """A row for each coefficient. In a Durbin model that of the lag of x is ``W.x``."""
        return self._fixed_table(0.95)

    @property
    def hyper(self) -> pd.DataFrame:
        """The rows ``rho`` and ``sigma``, unless they are fixed."""
        return self._hyper_table(0.95)

    @property
    def log_marginal_likelihood(self) -> float:
        """log p(y), with all constants."""
        return self._fit.log_marginal_likelihood

    def marginal(self, name: str) -> Marginal:
        """The posterior of a coefficient, or of ``rho``, ``sigma``, ``variance`` or ``precision``."""
        names, stated = self._equation.prior.names, self._fit._posterior.specification.hyper.fixed
        hyper = ("rho", "sigma", "variance", "precision")
        spelled = ["".join(known.split()) for known in names]
        if (key := "".join(str(name).split())) in spelled and name not in self._estimated:
            own, row = self._coefficients, [spelled.index(key)]
            single = Components(own.means[row], own.sds[row], own.bends[row], own.weights)
            return Marginal(name, np.sort(single.quantiles(ndtr(SCORES))[0]))
        if name not in hyper:
            raise InputError(f"There is no marginal {name!r}. Choose from {listing([*names, *hyper], 40)}.")
        source = "rho" if name == "rho" else "sigma"
        if source not in self._estimated:
            raise InputError(f"{source} is fixed at {stated[f'areas.{source}']:g}, so it has no marginal.")
        return Marginal(name, self._fit.marginal(f"areas.{name}")._x)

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
        with blas_threads(1):
            if equation.probit:
                draws = _probit_impacts(self._joint, equation)
                summary = np.column_stack([draws.mean(axis=1), draws.std(axis=1), *np.quantile(draws, probs, axis=1)])
            else:
                summary = _linear_impacts(self._joint, equation).summary(probs)
        terms = [equation.prior.names[k] for k in equation.slopes]
        index = pd.MultiIndex.from_product([IMPACTS, terms], names=["impact", "term"])
        return summary_table(summary + 0.0, index)

    def summary(self, *, level: float = 0.95) -> str:
        """The model, the coefficients, and rho and sigma."""
        equation, specification = self._equation, self._fit._posterior.specification
        family, seen = "probit" if equation.probit else "Gaussian", len(specification.problem.offset)
        lines = [
            f"{equation.formula}   [{family} {equation.kind} model, {seen:,} of {len(equation.X):,} areas observed]"
        ]
        tables = {
            f"Coefficients ({100 * level:g}% intervals)": self._fixed_table(level),
            "Hyperparameters": self._hyper_table(level),
        }
        for title, table in tables.items():
            lines += ["", title, table.to_string(float_format="{:.4g}".format)] if len(table) else []
        stated = [f"{name[6:]} = {v:.4g}" for name, v in specification.hyper.fixed.items() if name.startswith("areas.")]
        lines += ["Fixed at " + ", ".join(stated)] if stated else []
        return Text("\n".join([*lines, "", f"Log marginal likelihood: {self.log_marginal_likelihood:.2f}"]))

    def save(self, path: Any) -> NoReturn:
        """Not available: the file format holds a single `Fit`."""
        raise InputError(
            "A spatial regression cannot be saved. Write out its tables, or pickle it for this version of spdekit."
        )

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def _estimated(self) -> list[str]:
        return [name for name in ("rho", "sigma") if f"areas.{name}" in self._fit._posterior.specification.hyper.names]

    @cached_property
    def _joint(self) -> _Joint:
        return _Joint(self._fit, self._equation)

    @cached_property
    def _coefficients(self) -> Components:
        joint = self._joint
        return Components(*joint.moments(np.eye(len(joint.bends))), joint.bends, joint.weights)

    def _fixed_table(self, level: float) -> pd.DataFrame:
        index = pd.Index(self._equation.prior.names, dtype=str)
        return components_table(self._coefficients, index, level)

    def _hyper_table(self, level: float) -> pd.DataFrame:
        return marginals_table({name: self.marginal(name) for name in self._estimated}, level)
