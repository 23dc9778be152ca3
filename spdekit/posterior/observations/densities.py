"""The density and the distribution function of given observations, when η is uncertain.

Each function works on every component of every row's marginal, and returns an array of shape (r, K).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.families.likelihood import Likelihood
from spdekit.posterior.marginals.components import Components, normal_rule, skewed, skewed_slope
from spdekit.posterior.observations.given import given_at
from spdekit.posterior.observations.quadrature import STEP, steep_rule, steepest

BLOCK = 8_000  # rows × components at a time; each takes some tens of nodes
REACH = 7.0  # how many sds of η matter
FARTHEST = 200.0  # an observation that pulls η further than this many sds has a log density below -20,000
_EXACT_FOR_QUARTICS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6  # Gauss-Hermite


@dataclass(frozen=True, eq=False)
class Observed:
    """r observations with their family. `hyper` has the K components on its last axis."""

    likelihood: Likelihood
    y: Floats
    hyper: Mapping[str, Floats]
    columns: Mapping[str, Floats]

    def given(self, rows: Ints | slice, components: Ints | slice | int) -> dict[str, Floats]:
        """The keyword arguments of the family's methods, for these rows and components."""
        return given_at(self.hyper, self.columns, rows, components)

    def log_density(self, eta: Floats, rows: Ints | slice, components: Ints | slice | int) -> Floats:
        return self.likelihood.log_density(self.y[rows], eta, **self.given(rows, components))

    def guess(self) -> Floats:
        return self.likelihood.guess(self.y, **self.columns)

    def just_below(self) -> Floats:
        return np.nextafter(self.y, -np.inf) - 1e-13

    def atoms(self) -> Bools:
        """Which observations have a probability of their own rather than a density, as counts and exact zeros do.

        There the distribution function jumps, by just the value that the family gives as the density.
        """
        if self.likelihood.discrete or self.likelihood.quadratic:
            return np.full(len(self.y), self.likelihood.discrete)
        eta, given = self.guess(), self.given(slice(None), 0)
        with np.errstate(all="ignore"):
            jump = self.likelihood.cdf(self.y, eta, **given) - self.likelihood.cdf(self.just_below(), eta, **given)
            return (jump > 0) & np.isclose(jump, np.exp(self.log_density(eta, slice(None), 0)), rtol=1e-2, atol=0)


def _normal_noise(observed: Observed, eta: Components) -> tuple[Floats, Floats] | None:
    """y on the link scale (r, 1) and the variance of its noise, where everything is normal."""
    if not observed.likelihood.has_normal_noise or eta.bends.any():
        return None
    given = observed.given(np.arange(len(observed.y))[:, None], slice(None))
    return observed.guess()[:, None], observed.likelihood.noise_variance(**given) + np.zeros_like(eta.means)


def _blocks(eta: Components) -> Iterator[tuple[Ints, Ints]]:
    """Every pair of a row and a component, `BLOCK` at a time."""
    for start in range(0, eta.means.size, BLOCK):
        yield np.divmod(np.arange(start, min(start + BLOCK, eta.means.size)), len(eta.weights))


def _peak(observed: Observed, eta: Components, rows: Ints, ks: Ints, guess: Floats) -> tuple[Floats, Floats]:
    """The mode and width of likelihood × marginal, in the marginal's normal score, by Newton's method in a bracket.

    It starts where the likelihood peaks, because with heavy tails there can be two modes, and that is the narrow one.
    """
    mean, sd, bend = eta.means[rows, ks], eta.sds[rows, ks], eta.bends[rows]
    z = np.clip(np.nan_to_num((guess[rows] - mean) / sd), -REACH, REACH)
    low, high = np.full(len(z), -FARTHEST), np.full(len(z), FARTHEST)
    width, last, at = np.ones(len(z)), high - low, np.arange(len(z))
    for _ in range(80):
        here, b = z[at], bend[at]
        slope = sd[at] * skewed_slope(here, b)
        given = observed.given(rows[at], ks[at])
        first, second, _ = observed.likelihood.derivatives(
            observed.y[rows[at]], mean[at] + sd[at] * skewed(here, b), **given
        )
        gradient, curvature = first * slope - here, 1 + np.abs(second) * slope**2
        rising = np.where(np.isnan(gradient), here < 0, gradient > 0)
        low[at[rising]], high[at[~rising]] = here[rising], here[~rising]
        step, width[at] = gradient / curvature, np.nan_to_num(curvature**-0.5, nan=1.0)
        done = (np.abs(step) < 0.1 * width[at]) | (high[at] - low[at] < 0.01 * width[at])
        trusted = (here + step >= low[at]) & (here + step <= high[at]) & (done | (np.abs(step) < 0.7 * last[at]))
        z[at] = np.where(trusted, here + step, np.sinh((np.arcsinh(low[at]) + np.arcsinh(high[at])) / 2))
        last[at], at = np.abs(z[at] - here), at[~done]
        if not len(at):
            break
    return z, width


def _integrated(observed: Observed, eta: Components, rows: Ints, ks: Ints, guess: Floats) -> Floats:
    """log ∫ p(y | η) p(η) dη for each pair of a row and a component `ks`.

    The integrand may be a narrow spike far out in the marginal. So this is the trapezoid rule in u, where the normal
    score of η is centre + coarse asinh(ratio sinh u): the nodes are dense at the spike and sparse elsewhere.
    Each pair has its own number of nodes. They all lie in flat arrays, and `owners` says whose each one is.
    """
    mean, sd, bend = eta.means[rows, ks], eta.sds[rows, ks], eta.bends[rows]
    centre, width = _peak(observed, eta, rows, ks, guess)
    # Whatever the noise, an inverse link bends within about a unit of η.
    coarse = np.clip((np.inf if observed.likelihood.link.name == "identity" else 0.8) / sd, 0.05, 0.7) / STEP
    ratio = np.clip(0.7 * width / coarse, 1e-12, 1)
    ends = np.minimum(centre, 0) - REACH, np.maximum(centre, 0) + REACH
    spans = [(z - centre) / coarse for z in ends]
    first, last = (np.rint(_stretched(span, 1 / ratio) / STEP) for span in spans)
    counts = (last - first).astype(int) + 1
    starts, owners = np.cumsum(counts) - counts, np.repeat(np.arange(len(rows)), counts)
    u = STEP * (np.arange(len(owners)) + (first - starts)[owners])
    z = centre[owners] + coarse[owners] * _stretched(u, ratio[owners])
    square = np.sinh(np.clip(u, -100, 100)) ** 2
    spacing = (STEP * coarse * ratio)[owners] * np.sqrt((1 + square) / (1 + ratio[owners] ** 2 * square))
    nodes = mean[owners] + sd[owners] * skewed(z, bend[owners])
    terms = np.fmax(observed.log_density(nodes, rows[owners], ks[owners]) - z**2 / 2, -1e300)
    top = np.maximum.reduceat(terms, starts)
    return top + np.log(np.add.reduceat(np.exp(terms - top[owners]) * spacing, starts) / np.sqrt(2 * np.pi))


def _stretched(u: Floats, factor: Floats) -> Floats:
    """asinh(factor sinh u), which has slope 1 far out, where sinh would overflow."""
    near = np.clip(u, -100, 100)
    return np.arcsinh(factor * np.sinh(near)) + (u - near)


def log_predictive(observed: Observed, eta: Components) -> Floats:
    """log ∫ p(y | η) p(η) dη, however narrow the likelihood is and however far out y lies."""
    with np.errstate(all="ignore"):
        if normal := _normal_noise(observed, eta):
            y, variance = normal[0], normal[1] + eta.sds**2
            jacobian = observed.likelihood.log_jacobian(observed.y[:, None])
            return -((y - eta.means) ** 2 / variance + np.log(2 * np.pi * variance)) / 2 + jacobian
        result, guess = np.empty(eta.means.shape), observed.guess()
        for rows, ks in _blocks(eta):
            result[rows, ks] = _integrated(observed, eta, rows, ks, guess)
        return result


def _below(observed: Observed, eta: Components, rows: Ints, ks: Ints, y: Floats) -> Floats:
    """∫ cdf(y | η) p(η) dη for each pair of a row and a component `ks`."""

    def conditional(at: Floats, which: Ints) -> Floats:
        return observed.likelihood.cdf(y[rows[which]], at, **observed.given(rows[which], ks[which]))

    mean, sd, bend = eta.means[rows, ks], eta.sds[rows, ks], eta.bends[rows]
    centre, width = steepest(conditional, mean + sd * skewed(-REACH, bend), mean + sd * skewed(REACH, bend))
    single = Components(mean[:, None], sd[:, None], bend, np.ones(1))
    coarsest = np.inf if observed.likelihood.link.name == "identity" else 0.8
    owners, nodes, weights = steep_rule(single, centre, width[:, None], coarsest, REACH)
    return np.bincount(owners, weights * conditional(nodes, owners), len(rows))


def probability_below(observed: Observed, eta: Components, atoms: Bools) -> Floats:
    """P(Y < y)."""
    with np.errstate(all="ignore"):
        if normal := _normal_noise(observed, eta):
            return ndtr((normal[0] - eta.means) / np.sqrt(normal[1] + eta.sds**2))
        result, y = np.empty(eta.means.shape), np.where(atoms, observed.just_below(), observed.y)
        for rows, ks in _blocks(eta):
            result[rows, ks] = _below(observed, eta, rows, ks, y)
        return result


def log_density_moments(observed: Observed, eta: Components) -> tuple[Floats, Floats]:
    """The mean and the variance of log p(y | η)."""
    z, weights = _EXACT_FOR_QUARTICS if observed.likelihood.quadratic and not eta.bends.any() else normal_rule(0.5, 12)
    means, variances = np.empty((2, *eta.means.shape))
    with np.errstate(all="ignore"):
        for rows, ks in _blocks(eta):
            nodes = eta.means[rows, ks, None] + eta.sds[rows, ks, None] * skewed(z, eta.bends[rows, None])
            values = observed.log_density(nodes, rows[:, None], ks[:, None])
            means[rows, ks] = mean = values @ weights
            variances[rows, ks] = (values - mean[:, None]) ** 2 @ weights
    return means, variances
