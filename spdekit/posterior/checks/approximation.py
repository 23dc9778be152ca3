"""Whether the search, the integration and the Gaussian approximation did their jobs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.posterior.checks.findings import Finding, rounded
from spdekit.posterior.mixture import Posterior

WIDEST_SD = 1.0  # of η on a log or logit scale; over a wider span the log likelihood is far from a parabola
WIDENING = 0.2  # an observation that makes the variance of its η greater by this share may have split it in two

_TWO_STORIES = "The data may vary on two scales. Give each its own term, or use priors that choose between them."
_EXACT = "Compare the fit with model.mcmc(), which is exact."


def _described(posterior: Posterior, theta: Floats) -> str:
    values = posterior.problem.hyper.reported(theta[:, None])
    return ", ".join(f"{name} = {rounded(value[0], 2)}" for name, value in values.items())


def integration(posterior: Posterior) -> Iterator[Finding]:
    """Only the first failure, since the later ones follow from it."""
    integral, subject = posterior.integral, "hyperparameters"
    remedy = "Look for a term that the data do not support, or give its hyperparameters firmer priors."
    if not integral.converged:
        problem = "The search for the mode of the hyperparameters did not converge, so the fit is unreliable."
        yield Finding("convergence", subject, True, problem, remedy)
    elif not integral.definite and integral.method != "grid":
        flattest = posterior.problem.hyper.names[np.abs(np.linalg.eigh(integral.curvature)[1][:, 0]).argmax()]
        problem = (
            "The posterior of the hyperparameters has no clear peak, so their intervals are unreliable. It is "
            f"flattest along {flattest}."
        )
        yield Finding("hessian", flattest, True, problem, remedy)
    elif integral.rival is not None and not integral.mixed:
        problem = (
            "The posterior of the hyperparameters has a second mode that is nearly as high, and that the fit leaves "
            f"out, at {_described(posterior, integral.rival)}."
        )
        remedy = f"Fit with integrate='ccd', which takes in both. {_TWO_STORIES}"
        yield Finding("modes", subject, True, problem, remedy)
    elif not integral.complete:
        problem = "Part of the hyperparameters' posterior could not be explored, so intervals may be too short."
        yield Finding("integration", subject, True, problem, remedy)
    elif integral.rough:
        problem = "The posterior of the hyperparameters is far from normal, so the ends of their intervals are rough."
        remedy = "Use integrate='grid', for up to five hyperparameters, or model.mcmc()."
        yield Finding("integration", subject, False, problem, remedy)
    elif integral.rival is not None:
        problem = (
            f"The posterior of the hyperparameters has a mode at {_described(posterior, integral.mode)}, and a second "
            f"at {_described(posterior, integral.rival)}. The fit averages over both, so a mean may lie between them."
        )
        yield Finding("modes", subject, False, problem, _TWO_STORIES)


def unrefined(posterior: Posterior) -> Iterator[Finding]:
    """A Laplace approximation that could be neither confirmed nor improved."""
    if posterior.integral.unrefined:
        problem = (
            "The posterior of the effects is too far from normal to be approximated, as it is when observations "
            "conflict far beyond their noise. The estimates may be well off, and the intervals too short."
        )
        yield Finding("laplace", "effects", True, problem, _EXACT)


def laplace(posterior: Posterior) -> Iterator[Finding]:
    """Non-Gaussian data that leave some η far from normal, so that matching its moments is not enough."""
    problem, k = posterior.problem, posterior.central
    if problem.quadratic or posterior.integral.unrefined:
        return
    data = problem.design(posterior.h[:, k]).data
    variances = posterior.system.sandwich.diagonal(data, posterior.covariances[:, k].copy(), data)
    sites = posterior.sites_at(k)
    widenings = variances * sites.derivatives[1]
    # With a row's own likelihood in place of its site, the mean of its η may lie in a trough between two modes.
    troughs = variances * problem.derivatives(sites.eta, posterior.h[:, k])[1] - widenings > 1
    split = troughs | (widenings > (1e-3 if posterior.integral.strained else WIDENING))
    for part, own in zip(posterior.specification.parts.values(), problem.likelihoods, strict=True):
        response, sd = part.formula.response.text, np.sqrt(max(np.median(variances[own.rows]), 0))
        if split[own.rows].any():
            doubt = (
                f"Some values of {response} can be read in two ways, as signal or as an outlier or extra zero. The "
                "linear predictor then has two modes there, which its intervals describe only roughly."
            )
            yield Finding("laplace", response, False, doubt, _EXACT)
        elif sd > WIDEST_SD and not (part.likelihood.quadratic or part.likelihood.has_units):
            doubt = (
                f"The latent variance is large for what each observation tells: the linear predictor keeps an sd of "
                f"{sd:.2g} in a typical row. Its posterior is then far from normal, so its intervals are rough."
            )
            yield Finding("laplace", response, False, doubt, _EXACT)
