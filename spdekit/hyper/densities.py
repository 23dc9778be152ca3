"""Each kind of prior as a normalised log density on the internal scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.special import exprel, gammaln

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.hyper.scale import Scale
from spdekit.priors import PC, Flat, GammaPrecision, Normal
from spdekit.priors.normal import moments
from spdekit.priors.plain import limit_of


class Distance(Protocol):
    """How far a parameter's value is from the simplest model, such as sigma = 0. A `PC` prior is exponential in this.

    It is monotone, and zero at one end of the parameter's interval. Both methods take a number or an array.
    """

    def __call__(self, value: Any) -> Any: ...

    def log_slope(self, value: Any) -> Any:
        """log |d distance / d value|."""


@dataclass(frozen=True)
class Power:
    """The distance |value - origin|^exponent."""

    exponent: float
    origin: float = 0.0

    def __call__(self, value: Any) -> Any:
        return np.abs(value - self.origin) ** self.exponent

    def log_slope(self, value: Any) -> Any:
        return np.log(abs(self.exponent)) + (self.exponent - 1) * np.log(np.abs(value - self.origin))


class Density(Protocol):
    """The prior of one hyperparameter, which may be a vector, as a density of its internal value θ."""

    @property
    def scale(self) -> Scale: ...

    def expand(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """The log density, its gradient and its Hessian."""

    def marginal(self, component: int, theta: Floats) -> Floats:
        """The density of one component at these values."""

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """One draw of `size` components, on the internal scale."""


@dataclass(frozen=True)
class _Independent:
    """A prior under which the components are independent and alike. Subclasses give the log density of one.

    Its gradient comes from five-point differences, which for these closed forms are exact to about 1e-12.
    """

    scale: Scale

    def log_density(self, theta: Floats) -> Floats:
        raise NotImplementedError

    def marginal(self, component: int, theta: Floats) -> Floats:
        return np.nan_to_num(np.exp(self.log_density(theta)), posinf=0)

    def expand(self, theta: Floats) -> tuple[float, Floats, Floats]:
        step = 1e-3
        a, b, centre, c, d = self.log_density(theta + step * np.arange(-2.0, 3.0)[:, None])
        return centre.sum(), (a - 8 * b + 8 * c - d) / (12 * step), np.diag((a - 2 * centre + d) / (2 * step) ** 2)


@dataclass(frozen=True)
class _Exponential(_Independent):
    """A PC prior: exponential in the distance, and cut off at the `furthest` that the parameter can reach."""

    distance: Distance
    rate: float
    furthest: float

    def log_density(self, theta: Floats) -> Floats:
        value = self.scale.natural(theta)
        mass = 1 / self.rate if np.isinf(self.furthest) else self.furthest * exprel(-self.rate * self.furthest)
        jacobian = self.distance.log_slope(value) + self.scale.log_slope(theta)
        return jacobian - self.rate * self.distance(value) - np.log(mass)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Draw the distance, and find by bisection the θ that has it."""
        target = -np.log1p(rng.uniform(size=size) * np.expm1(-self.rate * self.furthest)) / self.rate
        low, high = np.full(size, -200.0), np.full(size, 200.0)
        increasing = self.distance(self.scale.natural(1.0)) > self.distance(self.scale.natural(0.0))
        for _ in range(60):
            middle = (low + high) / 2
            short = (self.distance(self.scale.natural(middle)) < target) == increasing
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return low


@dataclass(frozen=True)
class _GammaOnPrecision(_Independent):
    prior: GammaPrecision

    def log_density(self, theta: Floats) -> Floats:
        log_rated = np.log(self.prior.rate) - 2 * theta
        return np.log(2) + self.prior.shape * log_rated - np.exp(log_rated) - gammaln(self.prior.shape)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        return -0.5 * np.log(rng.gamma(self.prior.shape, 1 / self.prior.rate, size))


@dataclass(frozen=True)
class _Frozen(_Independent):
    """A frozen scipy.stats distribution of the natural value, cut to the scale's interval, where it has `mass`."""

    distribution: Any
    mass: float

    def log_density(self, theta: Floats) -> Floats:
        return self.distribution.logpdf(self.scale.natural(theta)) + self.scale.log_slope(theta) - np.log(self.mass)

    def quantile(self, prob: float | Floats) -> Floats:
        return self.scale.internal(self.distribution.ppf(self.distribution.cdf(self.scale.low) + prob * self.mass))

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        return self.quantile(rng.uniform(size=size))


@dataclass(frozen=True)
class _Uniform(_Independent):
    def log_density(self, theta: Floats) -> Floats:
        return np.full(np.shape(theta), np.log(self.scale.unit))

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        raise InputError("A Flat() prior cannot be drawn from. Fix the parameter or give it a proper prior.")


@dataclass(frozen=True)
class _MultivariateNormal:
    scale: Scale
    mean: Floats
    precision: Floats

    def expand(self, theta: Floats) -> tuple[float, Floats, Floats]:
        gradient = self.precision @ (self.mean - theta)
        constant = np.linalg.slogdet(self.precision / (2 * np.pi))[1]
        return 0.5 * (constant + (theta - self.mean) @ gradient), gradient, -self.precision

    def marginal(self, component: int, theta: Floats) -> Floats:
        variance = np.linalg.inv(self.precision)[component, component]
        return np.exp(-((theta - self.mean[component]) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        return self.mean + np.linalg.solve(np.linalg.cholesky(self.precision).T, rng.standard_normal(size))


def is_prior(value: object) -> bool:
    """Whether a value is one of spdekit's priors, or a frozen continuous distribution of scipy.stats."""
    frozen = hasattr(value, "dist") and hasattr(value, "logpdf") and hasattr(value.dist, "pdf")
    return frozen or isinstance(value, PC | GammaPrecision | Normal | Flat)


def density(prior: Any, name: str, size: int, scale: Scale, distance: Distance | None) -> Density:
    """Apply a prior to the parameter `name`, or say why it does not apply."""
    if isinstance(prior, Normal | Flat) and scale.bounded:  # these are stated for the plain log or logit
        scale = Scale(scale.low, scale.high)
    if isinstance(prior, Normal):
        mean, precision = moments(prior, size, name)
        return _MultivariateNormal(scale, mean / scale.unit, precision * scale.unit**2)
    if isinstance(prior, Flat):
        return _Uniform(scale)
    if isinstance(prior, GammaPrecision):
        if distance != Power(1):
            raise InputError(f"GammaPrecision is a prior for a standard deviation, not for {name}.")
        return _GammaOnPrecision(scale, prior)
    if isinstance(prior, PC):
        return _penalised(prior, name, scale, distance)
    # A narrower support narrows the scale, so that the optimiser never meets a cliff.
    low, high = prior.support()
    narrows = low > scale.low or high < scale.high
    narrowed = Scale(max(scale.low, float(low)), min(scale.high, float(high))) if narrows else scale
    mass = float(prior.cdf(narrowed.high) - prior.cdf(narrowed.low))
    if not mass > 0:
        raise InputError(f"The prior of {name} has no mass between {scale.low:g} and {scale.high:g}, where it lies.")
    return _Frozen(narrowed, prior, mass)


def _penalised(prior: PC, name: str, scale: Scale, distance: Distance | None) -> _Exponential:
    """The PC prior whose rate gives the tail probability that `prior` states.

    The rate has a closed form if the distance is unbounded. Otherwise the exponential is truncated, and the rate is
    found numerically.
    """
    if distance is None:
        raise InputError(f"{name} has no PC prior. Use Normal or a scipy.stats distribution.")
    if not scale.contains(limit_of(prior)):
        raise InputError(f"The limit in {prior} must lie between {scale.low:g} and {scale.high:g}, as {name} does.")
    with np.errstate(divide="ignore"):
        at_low, at_high, limit = (float(distance(np.float64(v))) for v in (scale.low, scale.high, limit_of(prior)))
    # The probability of lying further from the simplest model than the limit does.
    beyond = prior.prob if (prior.above is not None) == (at_high > at_low) else 1 - prior.prob
    furthest = max(at_low, at_high)
    if np.isinf(furthest):
        return _Exponential(scale, distance, -np.log(beyond) / limit, furthest)

    from scipy.optimize import brentq

    def excess(rate: float) -> float:
        return 1 - limit * exprel(-rate * limit) / (furthest * exprel(-rate * furthest)) - beyond

    if excess(0.0) <= 0:
        most = 1 - limit / furthest
        bound = f"below {most:.3g}" if beyond == prior.prob else f"above {1 - most:.3g}"
        raise InputError(
            f"{prior} does not shrink {name} to its simplest model. With this limit, prob must be {bound}."
        )
    return _Exponential(scale, distance, brentq(excess, 0, 1 - np.log(beyond) / limit, xtol=1e-14), furthest)


def typical(prior: Density, size: int) -> Floats:
    """An internal value that the prior finds plausible."""
    if isinstance(prior, _MultivariateNormal):
        return np.array(prior.mean)
    return np.full(size, prior.quantile(0.5) if isinstance(prior, _Frozen) else 0.0)
