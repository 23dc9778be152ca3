"""One-dimensional posterior distributions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.posterior.far_tails import USUAL, in_far_tail, warn_of_far_tail
from spdekit.posterior.marginals.components import Components, probabilities

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

SCORES = np.linspace(-6, 6, 1201)
_WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()


def smooth_quantiles(values: Floats, weights: Floats) -> Floats:
    """The quantiles at `SCORES` of weighted draws.

    Raw quantiles are too noisy to give a density. So a cubic spline is fitted to them as a function of the normal
    score, out to 3 on either side, and continued as a straight line from there.
    """
    order = np.argsort(values)
    values, weights = values[order], weights[order]
    middle = np.abs(SCORES) <= 3.001
    scores = SCORES[middle]
    rough = np.interp(ndtr(scores), np.cumsum(weights) - weights / 2, values)
    basis = np.column_stack(
        [scores[:, None] ** np.arange(4), np.maximum(scores[:, None] - np.arange(-2, 2.1, 2 / 3), 0) ** 3]
    )
    # A quantile's error is in proportion to the local slope, which in a long tail is many times that on the short side.
    slope = np.interp(scores + 0.5, scores, rough) - np.interp(scores - 0.5, scores, rough)
    trust = np.exp(-(scores**2) / 8) / (slope + 0.02 * np.ptp(rough) + 1e-300)
    fitted = basis @ np.linalg.lstsq(basis * trust[:, None], (rough - rough.mean()) * trust)[0] + rough.mean()
    fitted = np.maximum.accumulate(fitted) + 1e-6 * np.ptp(rough) * scores
    below, above = (fitted[50] - fitted[0]) / 0.5, (fitted[-1] - fitted[-51]) / 0.5
    return np.interp(SCORES, scores, fitted) + below * np.minimum(SCORES + 3, 0) + above * np.maximum(SCORES - 3, 0)


class Marginal:
    """The posterior distribution of one quantity, with the methods of a frozen ``scipy.stats`` distribution.

    It is held as its quantiles, out to six standard normal scores on either side.
    """

    def __init__(self, name: str, quantiles: Floats) -> None:
        self.name, self._x = name, quantiles

    def pdf(self, x: ArrayLike) -> Any:
        """The density."""
        spacing = np.gradient(self._x, SCORES)
        density = np.divide(np.exp(-(SCORES**2) / 2), np.sqrt(2 * np.pi) * spacing, out=0 * spacing, where=spacing > 0)
        return np.interp(np.asarray(x), self._x, density, left=0, right=0)

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of x or less."""
        return ndtr(np.interp(np.asarray(x), self._x, SCORES, left=-np.inf, right=np.inf))

    def ppf(self, q: ArrayLike) -> Any:
        """The quantile at probability q."""
        if not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise InputError(f"q must be a probability from 0 to 1, not {q!r}.")
        return np.interp(ndtri(q), SCORES, self._x)

    def mean(self) -> float:
        """The posterior mean, with a warning if a far tail drives it."""
        if has_far_tail(self):
            warn_of_far_tail(f"For {self.name}")
        return float(_WEIGHTS @ self._x)

    def std(self) -> float:
        """The posterior standard deviation."""
        return float(np.sqrt(_WEIGHTS @ (self._x - _WEIGHTS @ self._x) ** 2))

    def hpd(self, level: float = 0.95) -> tuple[float, float]:
        """The shortest interval with this probability."""
        starts = np.linspace(0, 2 * probabilities(level)[0], 2001)
        lower, upper = self.ppf(starts), self.ppf(np.minimum(starts + level, 1))
        best = np.argmin(upper - lower)
        return float(lower[best]), float(upper[best])

    def transform(self, function: Callable[[Floats], Floats], *, name: str | None = None) -> Marginal:
        """The distribution of a monotone function of the quantity, such as ``np.exp``."""
        with np.errstate(all="ignore"):
            x = np.asarray(function(self._x.copy()), dtype=float)
        bulk = np.abs(SCORES) < 4
        if x.shape != SCORES.shape or not np.isfinite(x[bulk]).all():
            raise InputError(f"function must give a finite number for each value of {self.name} in an array.")
        x = x if x[bulk][-1] >= x[bulk][0] else x[::-1]
        if (np.diff(x[bulk]) < 0).any():
            raise InputError(f"function must be monotone over the values that {self.name} can take.")
        finite = np.isfinite(x)
        x = np.interp(SCORES, SCORES[finite], x[finite])
        half = len(x) // 2
        x = np.concatenate([np.minimum.accumulate(x[half::-1])[:0:-1], np.maximum.accumulate(x[half:])])
        return Marginal(name or f"{getattr(function, '__name__', 'f').strip('<>')}({self.name})", x)

    def plot(self, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw the density, and return the matplotlib axes."""
        from spdekit.plot.curves import plot_density

        x = self._x[np.abs(SCORES) <= 3.2]
        return plot_density(x, self.pdf(x), self.name, ax, **style)

    def __repr__(self) -> str:
        lower, median, upper = self.ppf(probabilities(0.95))
        return f"Marginal({self.name}: median {median:.4g}, 95% from {lower:.4g} to {upper:.4g})"


def has_far_tail(marginal: Marginal) -> bool:
    """Whether a far tail drives its mean."""
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(in_far_tail(_WEIGHTS @ marginal._x, marginal.std(), np.ptp(marginal.ppf(USUAL))))


def mixed(marginals: Sequence[Marginal], weights: Floats, period: float | None = None) -> Marginal:
    """The mixture of one quantity's marginals. With a `period`, as for an angle, values so far apart are alike."""
    quantiles = [marginal._x for marginal in marginals]
    if period is not None:
        medians = np.array([marginal.ppf(0.5) for marginal in marginals])
        turns = np.round((medians[np.argmax(weights)] - medians) / period)
        quantiles = [own + period * turn for own, turn in zip(quantiles, turns, strict=True)]
    x = np.unique(np.concatenate(quantiles))
    below, above = np.zeros((2, len(x)))  # kept apart, so that neither tail is lost to rounding
    for weight, own in zip(weights, quantiles, strict=True):
        scores = np.interp(x, own, SCORES)
        below, above = below + weight * ndtr(scores), above + weight * ndtr(-scores)
    return Marginal(marginals[0].name, np.interp(SCORES, np.where(below < 0.5, ndtri(below), -ndtri(above)), x))


def marginal_of(name: str, components: Components, row: int) -> Marginal:
    """One of several quantities' distributions."""
    return Marginal(name, np.sort(components.take([row]).quantiles(ndtr(SCORES))[0]))
