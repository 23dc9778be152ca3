"""The penalised-complexity prior of BYM2's phi, the spatial share of the variance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial import chebyshev

from spdekit.common.arrays import Floats
from spdekit.hyper import Hyperparameter
from spdekit.latent.areal.laplacian import Laplacian, Shifted
from spdekit.priors import PC
from spdekit.priors.plain import limit_of

DEFAULT = PC(below=0.5, prob=2 / 3)
_NODES = 32
_KNOWN: WeakKeyDictionary[Laplacian, MixingDistance] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class MixingDistance:
    """√(2 KL) from independent effects to the covariance (1 - phi) I + phi R⁺, on the contrasts within components:

        d² = Σ phi (γ - 1) - log(1 + phi (γ - 1)), over the non-zero eigenvalues γ of R⁺.

    The sum is a trace and a sparse log determinant. Its singularities lie below -`before` and above 1 + `after`, so
    log(d / phi) is smooth in log((phi + before) / (1 + after - phi)), and a short Chebyshev `series` holds it.
    If `reverse`, the distance is measured back from phi = 1.
    """

    before: float
    after: float
    series: Floats
    reverse: bool = False

    @classmethod
    def of(cls, laplacian: Laplacian) -> MixingDistance:
        if laplacian not in _KNOWN:
            _KNOWN[laplacian] = cls._tabulated(laplacian)
        return _KNOWN[laplacian]

    @classmethod
    def _tabulated(cls, laplacian: Laplacian) -> MixingDistance:
        R, components = laplacian.scaled, laplacian.components
        singular = Shifted(laplacian.analysis, R, components, 1.0, 0.0)
        x = np.random.default_rng(0).standard_normal(len(components.of))
        for _ in range(8):  # the largest γ is needed only roughly
            x = singular.contrast(x / np.linalg.norm(x))
        blank = cls(1 / max(float(np.linalg.norm(x)), 1.0), 1 / (2 * R.max()), np.zeros(1))
        excess = (laplacian.variances / laplacian.factors)[~laplacian.lone].sum() - len(x) + len(components.pins)

        def log_ratio(nodes: Floats) -> Floats:
            phis = blank._phi(nodes)
            logdets = [Shifted(laplacian.analysis, R, components, 1 - phi, phi).reduced_logdet for phi in phis]
            return np.log(phis * excess - (np.array(logdets) - singular.reduced_logdet)) / 2 - np.log(phis)

        return replace(blank, series=chebyshev.chebinterpolate(log_ratio, _NODES - 1))

    @property
    def _span(self) -> float:
        return np.log1p(1 / self.before) + np.log1p(1 / self.after)

    def _node(self, phi: Any) -> Any:
        return 2 * (np.log1p(phi / self.before) - np.log1p(-phi / (1 + self.after))) / self._span - 1

    def _phi(self, node: Floats) -> Floats:
        growth = np.expm1((node + 1) * self._span / 2)
        return growth / (1 / self.before + (growth + 1) / (1 + self.after))

    def _forward(self, phi: Any) -> Any:
        return phi * np.exp(chebyshev.chebval(self._node(phi), self.series))

    def __call__(self, value: Any) -> Any:
        return self._forward(1.0) - self._forward(value) if self.reverse else self._forward(value)

    def log_slope(self, value: Any) -> Any:
        node, speed = self._node(value), 2 * (1 / (value + self.before) + 1 / (1 + self.after - value)) / self._span
        bend = chebyshev.chebval(node, chebyshev.chebder(self.series))
        return chebyshev.chebval(node, self.series) + np.log1p(value * speed * bend)


def phi_parameter(value: Any, laplacian: Laplacian) -> Hyperparameter:
    """phi, with the graph's distance if its prior needs that."""
    prior = DEFAULT if value is None else value
    if not isinstance(prior, PC):
        return Hyperparameter("phi", value, bounds=(0.0, 1.0), start=0.5)
    distance = MixingDistance.of(laplacian)
    if 0 < limit_of(prior) < 1:
        # The distance is bounded, so a flat density in it already has this much below the limit. For a prior that asks
        # for less, the exponential rises with the distance.
        flat = distance(limit_of(prior)) / distance(1.0)
        distance = replace(distance, reverse=bool((prior.prob if prior.above is None else 1 - prior.prob) < flat))
    return Hyperparameter("phi", value, bounds=(0.0, 1.0), default=DEFAULT, start=0.5, distance=distance)
