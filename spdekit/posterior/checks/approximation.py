"""Whether the search, the integration and the Laplace approximation did their jobs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spdekit.posterior.checks.findings import Finding, rounded
from spdekit.posterior.mixture import Posterior

WIDEST_SD = 1.0  # of η on a log or logit scale; over a wider span the log likelihood is far from a parabola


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
    elif integral.rival is not None:
        other = posterior.problem.hyper.reported(integral.rival[:, None])
        problem = (
            "The posterior of the hyperparameters has a second mode that is nearly as high, and that the fit leaves "
            f"out, at {', '.join(f'{name} = {rounded(value[0], 2)}' for name, value in other.items())}."
        )
        remedy = "The data may vary on two scales. Give each its own term, or use priors that choose between them."
        yield Finding("modes", subject, True, problem, remedy)
    elif not integral.complete:
        problem = "Part of the hyperparameters' posterior could not be explored, so intervals may be too short."
        yield Finding("integration", subject, True, problem, remedy)
    elif integral.rough:
        problem = "The posterior of the hyperparameters is far from normal, so the ends of their intervals are rough."
        remedy = "Use integrate='grid', for up to five hyperparameters, or model.mcmc()."
        yield Finding("integration", subject, False, problem, remedy)


def laplace(posterior: Posterior) -> Iterator[Finding]:
    """Non-Gaussian data that leave η so uncertain that the Laplace approximation is in doubt."""
    problem, k = posterior.problem, posterior.central
    if problem.quadratic:
        return
    data = problem.design(posterior.h[:, k]).data
    variances = posterior.system.sandwich.diagonal(data, posterior.covariances[:, k].copy(), data)
    for part, likelihood in zip(posterior.specification.parts.values(), problem.likelihoods, strict=True):
        sd = np.sqrt(max(np.median(variances[likelihood.rows]), 0))
        if sd > WIDEST_SD and not (part.likelihood.quadratic or part.likelihood.has_units):
            yield Finding(
                "laplace",
                part.formula.response.text,
                False,
                f"The latent variance is large for what each observation tells: the linear predictor keeps an sd of "
                f"{sd:.2g} in a typical row. The Laplace approximation then tends to understate sigma.",
                "Compare the fit with model.mcmc(), which is exact.",
            )
