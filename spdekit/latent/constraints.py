"""Linear constraints on a latent model: those that a user states, and the usual sum to zero."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from spdekit.errors import InputError
from spdekit.latent.precision.gmrf import Gmrf, Restricted
from spdekit.latent.supports.base import Support
from spdekit.linalg.conditioning import Constraints


def as_constraints(pair: Any, name: str = "constraints") -> Constraints | None:
    """Check a user's ``(A, e)``."""
    if pair is None:
        return None
    try:
        A, e = pair
        A = sp.csr_array(A if sp.issparse(A) else np.atleast_2d(np.asarray(A, dtype=float)), dtype=float, copy=True)
        e = np.array(np.broadcast_to(np.ravel(np.asarray(e, dtype=float)), A.shape[0]))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a pair (A, e), with an entry of e for each row of A: {error}") from None
    if not (np.isfinite(A.data).all() and np.isfinite(e).all()):
        raise InputError(f"{name} has entries that are not finite.")
    return Constraints(A, e)


def zero_sum(prior: Gmrf, support: Support) -> Gmrf:
    """Add the constraint that the values sum to zero, or on a mesh integrate to zero."""
    weights = support.weights()
    return Restricted(prior, Constraints.zero(weights[None] / weights.sum()))
