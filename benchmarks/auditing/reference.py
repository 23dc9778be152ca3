"""The exact posterior of a small model, by adaptive importance sampling.

It takes the model's matrices and densities from spdekit, and the Laplace approximation as a proposal. It uses neither
the engine's search for the mode nor its integration.

1. Climb the Laplace density of θ from many draws of its prior, to find the modes.
2. Draw θ in rounds from heavy-tailed mixtures, each fitted to the draws so far. Shares of every round go to the
   tails, to each mode however low, and to the prior. Draws are weighted as if all came from the mixtures' average.
3. For Gaussian data the Laplace density is exact. Otherwise repeat step 2 with the unbiased estimates of `annealing`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from spdekit.assembly.binding import bind
from spdekit.errors import FitError, NotPositiveDefiniteError
from spdekit.inference.laplace import Laplace
from spdekit.inference.system import System
from spdekit.model import blueprint_of

from .annealing import Schedule, Whitened
from .proposals import Mixture, effective_size, fitted
from .quantities import Linear, hyper_bounds, judged

SIZE = 1000  # the effective number of draws of θ that is wanted
WIDTH_ERROR = 0.045  # while an interval's width has a greater standard error, up to three times as many are drawn
SECONDS = 60  # of work, which is counted and not timed, so that a reference repeats
ROUND, PARTICLES = 256, 8  # draws of θ in a round, and of the latent field at each
SWEEPS, MOST_STEPS, MOST_CONDITION = 5, 64, 1e13
PROBABILITIES = np.array([0.025, 0.5, 0.975])
FAILURES = (FitError, NotPositiveDefiniteError)


class Density:
    """Evaluates p(θ, y), and counts the work in about seconds."""

    def __init__(self, specification, new, rng):
        self.problem, self.rng = specification.problem, rng
        self.system, self.linear = System(self.problem), Linear(specification, new)
        self.seconds = 0.0
        self.peaks = []  # the engine's Points at the modes, from which Newton's iteration starts

    def laplace(self, theta, start=None, gradient=False):
        cost = 6e-4 + 2e-6 * self.problem.n + 4e-8 * self.system.analysis.nnz
        self.seconds += cost * ((1 if self.problem.quadratic else 3) + 2 * gradient)
        if start is None and self.peaks:
            start = min(self.peaks, key=lambda peak: np.abs(peak.theta - theta).sum()).mode
        return Laplace(self.system, theta, start, gradient=gradient)

    def whitened(self, laplace, sweeps):
        self.seconds += 4e-4 * (1 + sweeps) + 8e-9 * self.problem.n * (self.problem.n + len(self.problem.offset))
        return Whitened(laplace, sweeps)

    def anneal(self, whitened, schedule, count):
        m, n = whitened.B.shape
        self.seconds += (schedule.steps + 3) * (7e-5 + count * (3e-8 * (m + n) + 5e-11 * m * n))
        return whitened.anneal(schedule, count, self.rng)

    def particles(self, theta, schedule):
        """The linear quantities for some draws of x, and their log weights. Without a schedule those are Laplace's."""
        try:
            laplace = self.laplace(theta)
            mode = laplace.mode
            spread = mode.factor.sample(PARTICLES // 2, self.rng)
            # Far out in the tails H is so nearly singular that rounding could make a false peak.
            diagonal = laplace.q[self.system.pattern.diagonal]
            A = laplace.A
            diagonal = diagonal + np.bincount(A.indices, A.data**2 * np.repeat(mode.W, np.diff(A.indptr)), len(mode.x))
            if not np.max(diagonal * (spread**2).mean(axis=1)) < MOST_CONDITION:
                raise FitError("The density has no correct digits.")
        except FAILURES:
            return np.zeros((len(self.linear.names), PARTICLES)), np.full(PARTICLES, -np.inf)
        if schedule is None:
            x, log_weights = mode.x[:, None] + np.hstack([spread, -spread]), np.full(PARTICLES, laplace.log_density)
        else:
            x, log_weights = self.anneal(self.whitened(laplace, schedule.sweeps), schedule, PARTICLES)
        return np.nan_to_num(self.linear(laplace.h, x)), log_weights


def _climb(density, start, scales):
    """The Point at the top of the hill on which `start` lies. None if that is a known peak, or cannot be computed."""
    best = None

    def descent(u):
        nonlocal best
        try:
            point = density.laplace(u * scales, best and best.mode, gradient=True).point()
        except FAILURES:
            return (1e3 - best.log_density if best else 0.0), np.zeros(len(u))
        best = point if best is None or point.log_density > best.log_density else best
        return -point.log_density, -point.gradient * scales

    def known():
        return best is None or any(
            np.abs((peak.theta - best.theta) / scales).max() < 0.15 and peak.log_density > best.log_density - 0.05
            for peak in density.peaks
        )

    def stop_if_known(_):
        if known():
            raise StopIteration

    options = {"maxfun": 80, "gtol": 0.02, "ftol": 1e-8}
    minimize(descent, start / scales, jac=True, method="L-BFGS-B", callback=stop_if_known, options=options)
    return None if known() else best


def _spread(density, peak, scales):
    """The inverse curvature at a peak. It is at most about the square of `scales`."""
    try:
        moved = [
            density.laplace(peak.theta + step, peak.mode, True).point().gradient for step in np.diag(1e-3 * scales)
        ]
    except FAILURES:
        return np.diag((scales / 4) ** 2)
    curvature = (peak.gradient - np.array(moved)) * scales / 1e-3
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return (vectors / np.maximum(values, 0.5)) @ vectors.T * np.outer(scales, scales)


def _explore(density):
    """A mixture with a component at each mode, and one that is as wide as the prior."""
    hyper, d = density.problem.hyper, density.problem.hyper.size
    draws = np.array([hyper.draw(density.rng) for _ in range(200)]).reshape(200, d)
    if d == 0:
        return (Mixture(np.ones(1), np.zeros((1, 0)), np.zeros((1, 0, 0))),) * 2
    low, centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    scales = (high - low) / 2
    prior = Mixture(np.ones(1), centre[None], np.diag(scales**2)[None])
    heights = np.array([density.particles(theta, None)[1][0] for theta in draws[: 16 + 16 * d]])
    # The highest draws may all lie on one hill, so further starts are spread over the higher two thirds.
    order = np.argsort(-heights)[: max(2 * np.isfinite(heights).sum() // 3, 1)]
    starts = list(order[:2])
    for _ in range(2 + 2 * d):
        distances = np.linalg.norm((draws[order, None] - draws[starts]) / scales, axis=2).min(axis=1)
        starts.append(order[distances.argmax()])
    scales = np.where(np.isinf([scale.low for scale in hyper.scales]), scales, np.minimum(scales, 1.5))
    for start in starts:
        if (peak := _climb(density, draws[start], scales)) is not None:
            density.peaks.append(peak)
    top = max(peak.log_density for peak in density.peaks)
    density.peaks = [peak for peak in density.peaks if peak.log_density > top - 30]
    spreads = np.array([_spread(density, peak, scales) for peak in density.peaks])
    masses = np.array([peak.log_density for peak in density.peaks]) + np.linalg.slogdet(spreads)[1] / 2
    shares = 0.7 * softmax(masses) + 0.3 * softmax(masses / 10)
    return Mixture(shares, np.array([peak.theta for peak in density.peaks]), spreads), prior


@dataclass(frozen=True)
class Sample:
    """Draws of θ (N, d), linear quantities (N, k, PARTICLES), log weights (N, PARTICLES), and the next proposal."""

    theta: np.ndarray
    values: np.ndarray
    log_weights: np.ndarray
    proposal: Mixture

    @property
    def weights(self):
        """Of the draws of θ."""
        return softmax(self.log_weights).sum(axis=1)


def _steady(sample, rng):
    """Whether the intervals of θ are well determined. One that ends on a plateau of the density takes more draws."""
    resamplings, weights = rng.exponential(size=(100, len(sample.theta))), sample.weights[:, None]
    return all(_summary(one[:, None], weights, resamplings)["error"][1] < WIDTH_ERROR for one in sample.theta.T)


def _sample(density, proposal, guards, schedule, size, seconds):
    """Rounds of importance sampling, until the effective size is reached or the work is spent."""
    used, thetas, results = [], [], []
    while True:
        used.append(Mixture.blend((0.88, proposal), (0.09, guards[0].widened(2)), (0.03, guards[1])))
        thetas.append(used[-1].draw(ROUND if schedule is None or schedule.steps < 16 else ROUND // 4, density.rng))
        results += [density.particles(theta, schedule) for theta in thetas[-1]]
        theta, (values, heights) = np.vstack(thetas), map(np.array, zip(*results, strict=True))
        drawn = Mixture.blend(*zip(map(len, thetas), used, strict=True)).log_density(theta)
        if theta.shape[1]:
            # A power of the density has longer tails, such as the plateau on which an effect's sd vanishes.
            body, tails = (fitted(theta, p * logsumexp(heights, axis=1) - drawn, density.rng) for p in (1, 0.4))
            proposal = Mixture.blend((0.72, body), (0.28, tails))
        sample = Sample(theta, values, heights - drawn[:, None], proposal)
        reached = effective_size(sample.weights)
        if density.seconds > seconds or reached >= 3 * size or (reached >= size and _steady(sample, density.rng)):
            return sample


def _tune(density, sample):
    """The shortest schedule that leaves the log weights a small variance at some typical θ."""
    thetas = sample.theta[density.rng.choice(len(sample.theta), 8, p=sample.weights)]
    laplaces = [density.laplace(theta) for theta in thetas]
    fields = {sweeps: [density.whitened(one, sweeps) for one in laplaces] for sweeps in (0, SWEEPS)}

    def variance(schedule):
        logs = np.array([density.anneal(field, schedule, 16)[1] for field in fields[schedule.sweeps]])
        return np.maximum(logs - logs.max(axis=1, keepdims=True), -30).var(axis=1, ddof=1).mean()

    schedule = Schedule(4, 0.7)
    if (plain := variance(schedule)) > 0.2 and variance(swept := replace(schedule, sweeps=SWEEPS)) < plain:
        schedule = swept
    while True:
        trials = {one: variance(one) for one in (schedule, replace(schedule, angle=schedule.angle / 1.5))}
        schedule = min(trials, key=trials.get)
        if trials[schedule] < 0.1 + schedule.steps / 40 or schedule.steps >= MOST_STEPS:
            return schedule
        schedule = Schedule(2 * schedule.steps, min(1.15 * schedule.angle, 0.7), schedule.sweeps)


def _summary(values, weights, resamplings):
    """Quantiles and the sd, from a row of `values` and `weights` for each θ.

    `error` has the standard errors of the median, in sds, and of the interval's relative width. They come from
    resampling the rows, which takes no credit for the evenness of quasi-random draws.
    """
    rows, columns = np.nonzero(weights > 1e-12)
    order = np.argsort(values[rows, columns])
    rows, values, weights = rows[order], values[rows, columns][order], weights[rows, columns][order]

    def quantiles(w):
        return np.interp(PROBABILITIES * w.sum(), np.cumsum(w) - w / 2, values)

    (lower, median, upper), others = quantiles(weights), np.array([quantiles(weights * r[rows]) for r in resamplings])
    sd = np.sqrt(np.cov(values, aweights=weights, bias=True))
    error = [others[:, 1].std() / sd, (others[:, 2] - others[:, 0]).std() / (upper - lower)]
    return {"quantiles": [lower, median, upper], "sd": float(sd), "error": error}


def reference(model, data, new, *, seed=0, size=SIZE, seconds=SECONDS):
    """The posterior of every judged quantity and the log evidence, in a form that JSON can hold."""
    specification, rng = bind(blueprint_of(model), data), np.random.default_rng(seed)
    density, hyper, schedule = Density(specification, new, rng), specification.hyper, None
    with np.errstate(all="ignore"):
        guards = _explore(density)
        if density.problem.quadratic:
            sample = _sample(density, guards[0].widened(1.2), guards, None, 1.5 * size, seconds)
        else:
            sample = _sample(density, guards[0].widened(1.2), guards, None, 40, seconds / 4)
            if (
                schedule := _tune(density, sample)
            ).sweeps:  # Laplace's θ may be far off, so tune again at the right one
                sample = _sample(density, sample.proposal, guards, schedule, 40, seconds / 3)
                schedule = _tune(density, sample)
            sample = _sample(density, sample.proposal, guards, schedule, size, seconds)
        reported = hyper.reported(sample.theta.T, sample.weights)
    weights, resamplings = softmax(sample.log_weights), rng.exponential(size=(50, len(sample.theta)))
    quantities = {
        name: _summary(sample.values[:, k], weights, resamplings) for k, name in enumerate(density.linear.names)
    }
    for name, bounds in hyper_bounds(hyper).items():
        summary = _summary(judged(reported[name], *bounds)[:, None], sample.weights[:, None], resamplings)
        quantities[name] = {**summary, "bounds": [float(bound) for bound in bounds]}
    return {
        "quantities": quantities,
        "log_evidence": logsumexp(sample.log_weights) - np.log(sample.log_weights.size),
        "effective_size": effective_size(sample.weights),
        "reached": bool(effective_size(sample.weights) >= size),
        "draws": len(sample.theta),
        "steps": schedule.steps if schedule else 0,
        "peaks": sorted((float(peak.log_density) for peak in density.peaks), reverse=True),
        "latent_values": density.problem.n,
        "work": density.seconds,
    }
