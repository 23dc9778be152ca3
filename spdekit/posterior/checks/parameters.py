"""Each parameter's posterior against zero and against its prior."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from spdekit.hyper import HyperSpace
from spdekit.posterior.checks.findings import Finding, rounded
from spdekit.posterior.checks.typical import Residuals, fitted_eta
from spdekit.posterior.marginal import Marginal, smooth_quantiles
from spdekit.posterior.mixture import Posterior
from spdekit.priors import Flat

# The 2.5% quantile of a sigma over its median is about 0.05 if its density stays positive down to zero.
COLLAPSED = 0.15
LEAST_NOISE = 0.02  # as a share of the sd of the random effects
# The odds in favour of no pattern from which the data are said to speak against one. Counts and binary data say little
# in each row, and reach the lower odds even where there is a weak pattern.
LEAST_ODDS_GAUSSIAN, LEAST_ODDS_OTHER = 1.4, 2.0
MOST_OVERLAP = 0.85
LEAST_TAIL = 0.01


def internal_marginal(posterior: Posterior, k: int) -> Marginal:
    """The marginal of θ[k] on the scale that the engine uses, such as the log of a range."""
    integral = posterior.integral
    return Marginal(posterior.problem.hyper.names[k], smooth_quantiles(integral.draws[:, k], integral.draw_weights))


def _vanishing(posterior: Posterior, k: int, marginal: Marginal) -> Finding | None:
    """An sd that cannot be told from zero. For the noise, also one that is tiny beside the random effects."""
    specification, name = posterior.specification, marginal.name
    if specification.hyper.kinds[k] != "sd":
        return None
    owner = name.rpartition(".")[0]
    lower, median, upper = specification.hyper.scales[k].natural(marginal.ppf([0.025, 0.5, 0.975]))
    told = f"{name} cannot be told from zero (95% from {rounded(lower, 2)} to {rounded(upper, 2)})"
    if owner not in specification.parts:
        problem = (
            f"{told}: the data show no clear sign of this variation, and noise or other terms explain them as well."
        )
        remedy = "Drop that part of the model, or keep it and do not interpret its other hyperparameters."
        return Finding("variance", name, False, problem, remedy) if lower < COLLAPSED * median else None
    A, x, _ = fitted_eta(posterior)
    first, rows = (
        specification.design.n_random,
        posterior.problem.likelihoods[list(specification.parts).index(owner)].rows,
    )
    signal = np.std((A[:, :first] @ x[:first])[rows])
    if lower >= COLLAPSED * median:
        # Effects that average over many rows, as a smooth trend does, cannot have absorbed it.
        if median >= LEAST_NOISE * signal or Residuals.of(posterior).variances[rows].mean() < median**2 / 4:
            return None
        told = f"{name} is only {rounded(median, 2)}, beside effects that vary by {rounded(signal, 2)}"
    return Finding(
        "noise",
        name,
        False,
        f"{told}: the data look free of noise, or an effect has absorbed it. The sd of a prediction at or near an "
        "observation may be too small.",
        "If you know the measurement error, fix it with the family's sigma=. Otherwise fix that at a small value, such "
        f"as {rounded(max(median, LEAST_NOISE * signal), 2)}.",
    )


def _odds_of_zero(hyper: HyperSpace, k: int, marginal: Marginal) -> float:
    """How many times likelier the data have made it that an sd is small, which is about a Bayes factor for zero."""
    below = marginal.ppf(0.25) - np.linspace(15, 0, 200)
    return 0.25 / max(np.trapezoid(hyper.prior_density(k, below), below), 1e-300)


def pure_noise(posterior: Posterior) -> Iterator[Finding]:
    """A spatial model in which no effect can be told from zero, although there are enough data to show one.

    It is serious if the data speak against a pattern, and a note if they only fail to prove one.
    """
    specification, hyper = posterior.specification, posterior.problem.hyper
    if len(posterior.problem.offset) < 30 or not any(s.spatial for s in specification.design.supports.values()):
        return
    names, odds = [f"{name}.sigma" for name in specification.latents], 1.0
    for name in names:
        if name not in hyper.names:
            return
        marginal = internal_marginal(posterior, k := hyper.names.index(name))
        lower, median = hyper.scales[k].natural(marginal.ppf([0.025, 0.5]))
        if lower >= COLLAPSED * median:
            return
        odds *= _odds_of_zero(hyper, k, marginal)
    yield Finding(
        "pattern",
        ", ".join(specification.latents),
        bool(odds > (LEAST_ODDS_GAUSSIAN if posterior.problem.quadratic else LEAST_ODDS_OTHER)),
        f"The data show no clear spatial pattern: {' and '.join(names)} cannot be told from zero, so pure noise "
        "explains them about as well. The range and the map rest on the priors.",
        "Check the coordinates and the response. There may be too few sites, or they may be too far apart.",
    )


def _repeated(hyper: HyperSpace, k: int, marginal: Marginal) -> Finding | None:
    """A posterior that overlaps its prior almost entirely."""
    points = marginal.ppf(ndtr(np.linspace(-3.5, 3.5, 141)))
    overlap = np.trapezoid(np.minimum(marginal.pdf(points), hyper.prior_density(k, points)), points)
    if overlap <= MOST_OVERLAP or isinstance(hyper.priors[k], Flat):
        return None
    return Finding(
        "prior",
        marginal.name,
        False,
        f"The posterior of {marginal.name} only repeats its prior: the data say next to nothing about it.",
        "Make sure that the prior states what you believe, or fix the parameter. Do not report it as an estimate.",
    )


def _contradicted(hyper: HyperSpace, k: int, marginal: Marginal) -> Finding | None:
    """A posterior that lies far in a tail of its prior, and is held back by it."""
    if isinstance(hyper.priors[k], Flat):
        return None
    median, sd = marginal.ppf(0.5), max(marginal.std(), 1e-9)
    steps = sd * np.sinh(np.linspace(0, np.arcsinh(30 / min(sd, 1)), 150))
    below, above = (np.trapezoid(hyper.prior_density(k, median + sign * steps), steps) for sign in (-1, 1))
    # A vague prior has little mass anywhere. It conflicts only if its slope also moves the posterior by half an sd.
    pull = np.ptp(np.log(hyper.prior_density(k, median + sd * np.array([-0.5, 0.5])) + 1e-300))
    if min(below, above) > LEAST_TAIL or (pull < 0.5 and min(below, above) > 1e-12):
        return None
    return _conflict(marginal.name, hyper.scales[k].natural(median), "higher" if above < below else "lower")


def _conflict(name: str, value: float, way: str) -> Finding:
    return Finding(
        "conflict",
        name,
        False,
        f"The data put {name} at about {rounded(value)}, far {way} than expected, and its prior holds it back.",
        f"Check the prior's units, and widen it to allow {way} values.",
    )


def hyperparameters(posterior: Posterior) -> Iterator[Finding]:
    """At most one finding for each, the one that explains the others."""
    hyper = posterior.problem.hyper
    for k in range(hyper.size):
        marginal = internal_marginal(posterior, k)
        finding = _repeated(hyper, k, marginal) or _vanishing(posterior, k, marginal)
        if finding := finding or _contradicted(hyper, k, marginal):
            yield finding


def coefficients(posterior: Posterior) -> Iterator[Finding]:
    """Fixed effects that lie more than three prior sds from their prior mean."""
    prior = posterior.specification.coefficients
    if not prior.field.rank:
        return
    values, vectors = np.linalg.eigh(prior.field.pattern.matrix(prior.field.values(np.empty(0))).toarray())
    flat, loadings = len(values) - prior.field.rank, prior.T @ vectors
    proper = np.linalg.norm(loadings[:, :flat], axis=1) <= 1e-8 * np.linalg.norm(loadings, axis=1)
    sds = np.sqrt(loadings[:, flat:] ** 2 @ (1 / np.maximum(values[flat:], 1e-16 * values[-1])))
    shifts = prior.T @ (posterior.means[posterior.specification.design.n_random :] @ posterior.weights)
    for k in np.flatnonzero(proper & (np.abs(shifts) > 3 * sds)):
        yield _conflict(prior.names[k], prior.mean[k] + shifts[k], "higher" if shifts[k] > 0 else "lower")
