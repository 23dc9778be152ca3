"""One representative state of a fit, at which the checks look."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats
from spdekit.posterior.mixture import Posterior


def typical_hyper(posterior: Posterior) -> Floats:
    """All natural hyperparameters at the mean of θ, which is near their medians and needs no sorting."""
    integral = posterior.integral
    return posterior.problem.hyper.natural(integral.draw_weights @ integral.draws)


def fitted_eta(posterior: Posterior) -> tuple[sp.csr_array, Floats, Floats]:
    """The design matrix, the mean of the latent field, and η there."""
    A, x = posterior.problem.design(typical_hyper(posterior)), posterior.means @ posterior.weights
    return A, x, A @ x + posterior.problem.offset


def reach(posterior: Posterior, effect: str) -> sp.csr_array:
    """How heavily each observation rests on each of an effect's values, through its copies too. A sparse matrix."""
    A = posterior.problem.A
    sizes = A.holding(np.abs(A.base.data) + sum(np.abs(data) for data in A.parts.values()))
    sizes = sizes[:, posterior.specification.design.slices[effect]].copy()
    sizes.eliminate_zeros()
    return sizes


@dataclass(frozen=True, eq=False)
class Residuals:
    """How each observation pulls on the fit, at the point nearest the mode of θ.

    Attributes
    ----------
    A : csr_array
        The design matrix there.
    scores, precisions
        ℓ′ and -ℓ″. For Gaussian data they are the residual over the noise variance, and one over that variance.
    variances
        The posterior variance of η.
    """

    A: sp.csr_array
    scores: Floats
    precisions: Floats
    variances: Floats

    @classmethod
    def of(cls, posterior: Posterior) -> Residuals:
        problem, k = posterior.problem, posterior.central
        A = problem.design(posterior.h[:, k])
        variances = posterior.system.sandwich.diagonal(A.data, posterior.covariances[:, k].copy(), A.data).clip(0)
        first, second, third = problem.derivatives(A @ posterior.means[:, k] + problem.offset, posterior.h[:, k])
        # It is the posterior mean of ℓ′ that balances the prior. The term for that holds only where η is known well.
        return cls(A, first + np.minimum(variances, 1) * third / 2, np.abs(second), variances)
