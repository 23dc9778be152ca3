"""The penalised-complexity prior of BYM2's phi, the spatial share of the variance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial import chebyshev

from spdekit.common.arrays import Floats
from spdekit.hyper import Hyperparameter
from spdekit.latent.areal.laplacian import Laplacian, Shifted
from spdekit.priors import PC
from spdekit.priors.plain import limit_of

if TYPE_CHECKING:
    from spdekit.typing import ParameterLike


DEFAULT = PC(below=0.5, prob=2 / 3)
_NODES = 32
_KNOWN: WeakKeyDictionary[Laplacian, MixingDistance] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class MixingDistance:
    """How far BYM2 at a given phi is from independent effects, which is what a PC prior for phi penalises.

    The distance d is √(2 KL), where KL is the Kullback-Leibler divergence of the covariance (1 - phi) I + phi R⁺ from
    I, leaving out the mean of each connected component. R is the scaled Laplacian, and

        d² = Σ phi (γ - 1) - log(1 + phi (γ - 1)), over the non-zero eigenvalues γ of R⁺.

    The sum is a trace and a sparse log determinant, which is too dear to compute at every phi, so it is interpolated.
    Its singularities lie below -`before` and above 1 + `after`. Hence log(d / phi) is a smooth function of
    log((phi + before) / (1 + after - phi)), and a short Chebyshev `series` in that variable holds it.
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
        for _ in range(8):  # power iteration for the largest γ, which is needed only roughly
            x = singular.contrast(x / np.linalg.norm(x))
        blank = cls(1 / max(float(np.linalg.norm(x)), 1.0), 1 / (2 * R.max()), np.zeros(1))
        # Σ (γ - 1): the trace of R⁺, less the number of its non-zero eigenvalues.
        excess = (laplacian.variances / laplacian.factors)[~laplacian.lone].sum() - len(x) + len(components.pins)

        def log_ratio(nodes: Floats) -> Floats:
            phis = blank._phi(nodes)
            logdets = [Shifted(laplacian.analysis, R, components, 1 - phi, phi).reduced_logdet for phi in phis]
            return np.log(phis * excess - (np.array(logdets) - singular.reduced_logdet)) / 2 - np.log(phis)

        return replace(blank, series=chebyshev.chebinterpolate(log_ratio, _NODES - 1))

    @property
    def _span(self) -> float:
        return np.log1p(1 / self.before) + np.log1p(1 / self.after)

    def _node(self, phi: Floats | float) -> Floats:
        """The variable of the series, which runs from -1 to 1 as phi runs from 0 to 1."""
        return 2 * (np.log1p(phi / self.before) - np.log1p(-phi / (1 + self.after))) / self._span - 1

    def _phi(self, node: Floats) -> Floats:
        """The inverse of `_node`."""
        growth = np.expm1((node + 1) * self._span / 2)
        return growth / (1 / self.before + (growth + 1) / (1 + self.after))

    def _forward(self, phi: Floats | float) -> Floats:
        """The distance from phi = 0."""
        return phi * np.exp(chebyshev.chebval(self._node(phi), self.series))

    def __call__(self, value: Floats | float) -> Floats:
        return self._forward(1.0) - self._forward(value) if self.reverse else self._forward(value)

    def log_slope(self, value: Floats | float) -> Floats:
        node, speed = self._node(value), 2 * (1 / (value + self.before) + 1 / (1 + self.after - value)) / self._span
        bend = chebyshev.chebval(node, chebyshev.chebder(self.series))
        return chebyshev.chebval(node, self.series) + np.log1p(value * speed * bend)


def phi_parameter(value: ParameterLike, laplacian: Laplacian) -> Hyperparameter:
    """phi as a hyperparameter. The graph's `MixingDistance` is computed only for a PC prior, which needs it."""
    prior = DEFAULT if value is None else value
    if not isinstance(prior, PC):
        return Hyperparameter("phi", value, bounds=(0.0, 1.0), start=0.5)
    distance = MixingDistance.of(laplacian)
    if 0 < limit_of(prior) < 1:
        # The distance is bounded, so even a flat density in it puts the probability `flat` below the limit. A prior
        # that asks for less needs a density that rises with the distance, which is one that falls from phi = 1.
        flat = distance(limit_of(prior)) / distance(1.0)
        distance = replace(distance, reverse=bool((prior.prob if prior.above is None else 1 - prior.prob) < flat))
    return Hyperparameter("phi", value, bounds=(0.0, 1.0), default=DEFAULT, start=0.5, distance=distance)
