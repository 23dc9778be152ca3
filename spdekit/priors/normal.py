"""The normal prior, for one number or for a vector."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from spdekit.common.arrays import Floats
from spdekit.common.display import brief
from spdekit.errors import InputError


class Normal:
    """A normal prior, on a fixed effect or on the internal scale of a hyperparameter.

    The internal scale is the log for positive parameters, log((1 + rho) / (1 - rho)) for correlations, the logit for
    parameters in (0, 1), and the parameter itself otherwise.

    Parameters
    ----------
    mean, sd : float or vector
        `sd` is 1 unless it or `precision` is given.
    precision : float, vector or matrix
        In place of `sd`. A matrix makes the components of a vector parameter dependent.
    """

    def __init__(
        self, mean: ArrayLike = 0.0, sd: ArrayLike | None = None, *, precision: ArrayLike | None = None
    ) -> None:
        if sd is not None and precision is not None:
            raise InputError("Normal takes sd or precision, not both.")
        try:
            self._mean = np.array(mean, dtype=float)
            spread = np.array(precision if precision is not None else 1.0 if sd is None else sd, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"The mean, sd and precision of a Normal must be numbers: {error}") from None
        if self._mean.ndim > 1 or not np.isfinite(self._mean).all():
            raise InputError(f"The mean of a Normal must be a finite number or vector, not {mean!r}.")
        if not np.isfinite(spread).all() or spread.ndim > (1 if precision is None else 2):
            raise InputError("The sd of a Normal is a finite number or vector; for a matrix use precision=.")
        if spread.ndim == 2:
            symmetric = spread.shape == spread.T.shape and np.allclose(spread, spread.T, atol=0)
            if not (symmetric and np.linalg.eigvalsh(spread)[0] > 0):
                raise InputError("The precision of a Normal must be a symmetric, positive definite matrix.")
        elif (spread <= 0).any():
            raise InputError("The sd or precision of a Normal must be positive. For no prior information use Flat().")
        self._precision = spread if precision is not None else spread**-2.0

    def __repr__(self) -> str:
        if self._precision.ndim == 2:
            return f"Normal({brief(self._mean)}, precision={brief(self._precision)})"
        return f"Normal({brief(self._mean)}, {brief(np.asarray(self._precision**-0.5))})"


def as_stated(prior: Normal) -> tuple[Floats, Floats]:
    """The mean and the precision in the shapes that the user gave: numbers, vectors or a matrix."""
    return prior._mean, prior._precision


def moments(prior: Normal, size: int, name: str) -> tuple[Floats, Floats]:
    """The mean vector and the precision matrix for `size` components. `name` is what errors call them."""
    mean, precision = as_stated(prior)
    lengths = {len(part) for part in (mean, precision) if part.ndim}
    if lengths - {size}:
        raise InputError(f"The Normal prior of {name} has {max(lengths - {size})} components, but needs {size}.")
    return np.broadcast_to(mean, size), precision if precision.ndim == 2 else np.diag(np.broadcast_to(precision, size))
