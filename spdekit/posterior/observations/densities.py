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
from spdekit.families.numerics.product_rule import REACH, Weighted, product_nodes, product_peak
from spdekit.posterior.marginals.components import Components, skewed, skewed_slope
from spdekit.posterior.observations.given import given_at
from spdekit.posterior.observations.quadrature import steep_rule, steepest

BLOCK = 8_000  # rows × components at a time; each takes some tens of nodes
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


def _integrated(observed: Observed, eta: Components, rows: Ints, ks: Ints, guess: Floats) -> Floats:
    """log ∫ p(y | η) p(η) dη for each pair of a row and a component `ks`."""
    mean, sd, bend = eta.means[rows, ks], eta.sds[rows, ks], eta.bends[rows]

    def derivatives(z: Floats, at: Ints) -> tuple[Floats, Floats]:
        """By the normal score of η."""
        slope, given = sd[at] * skewed_slope(z, bend[at]), observed.given(rows[at], ks[at])
        place = mean[at] + sd[at] * skewed(z, bend[at])
        first, second, _ = observed.likelihood.derivatives(observed.y[rows[at]], place, **given)
        return first * slope, second * slope**2

    widest = observed.likelihood.link.bend / sd
    counts, z, spacing = product_nodes(*product_peak(derivatives, (guess[rows] - mean) / sd), widest)
    at = np.repeat(np.arange(len(rows)), counts)
    values = observed.log_density(mean[at] + sd[at] * skewed(z, bend[at]), rows[at], ks[at])
    return Weighted(counts, values - z**2 / 2 + np.log(spacing / np.sqrt(2 * np.pi))).log_totals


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
    owners, nodes, weights = steep_rule(single, centre, width[:, None], observed.likelihood.link.bend, REACH)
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
    """The mean and the variance of log p(y | η), where that is quadratic in η and η is normal."""
    z, weights = _EXACT_FOR_QUARTICS
    means, variances = np.empty((2, *eta.means.shape))
    for rows, ks in _blocks(eta):
        values = observed.log_density(
            eta.means[rows, ks, None] + eta.sds[rows, ks, None] * z, rows[:, None], ks[:, None]
        )
        means[rows, ks] = mean = values @ weights
        variances[rows, ks] = (values - mean[:, None]) ** 2 @ weights
    return means, variances
