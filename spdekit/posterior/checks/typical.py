"""One representative state of a fit, at which the checks look."""

from __future__ import annotations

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
