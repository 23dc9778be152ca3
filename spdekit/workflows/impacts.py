"""The joint posterior of a spatial regression's ρ and β, and the impacts that follow from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from spdekit.assembly.coefficients import Coefficients
from spdekit.common.arrays import Floats, Numbers
from spdekit.linalg.scaled import ScaledMatrix
from spdekit.posterior.marginals.components import Components
from spdekit.posterior.mixture import Posterior
from spdekit.workflows.multipliers import Multipliers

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
    W: sp.csr_array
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


class JointParameters:
    """The posterior of (σ, ρ, β), as many weighted draws of h = (σ, ρ) with a normal distribution of β for each.

    The engine conditions on a few dozen values of h. A lag model's intercept follows ρ so closely that their mixture
    would be lumpy, so the conditional moments are interpolated between them, exactly where they are linear in ρ.
    """

    def __init__(self, posterior: Posterior, equation: Equation) -> None:
        prior = equation.prior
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


def linear_impacts(joint: JointParameters, equation: Equation) -> Components:
    """Given ρ, each impact is a β + b γ, with a and b from the traces or the sums of B⁻¹ and B⁻¹W."""
    if equation.kind == "error":
        direct = total = np.array([[1.0], [0.0]])
    else:
        direct, total = Multipliers(equation.W).averages(joint.h[1], joint.scale)
    (own, own_sd), (lag, lag_sd) = (joint.moments(rows) for rows in equation.picks)
    correlation: Numbers = 0.0
    if equation.kind == "durbin":
        first, second = (rows @ joint.roots for rows in equation.picks)
        cosines = (first * second).sum(axis=-1) / np.linalg.norm(first, axis=-1) / np.linalg.norm(second, axis=-1)
        correlation = np.tanh(joint.interpolate(np.arctanh(cosines), joint.h)).T
    means, sds = [], []
    for a, b in (direct, total - direct, total):
        means.append(a * own + b * lag)
        sds.append(np.hypot(a * own_sd + correlation * b * lag_sd, np.sqrt(1 - correlation**2) * b * lag_sd))
    return Components(np.vstack(means), np.vstack(sds), np.zeros(3 * len(own)), joint.weights)


def probit_impacts(joint: JointParameters, equation: Equation) -> Floats:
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
