"""Priors for hyperparameters and fixed effects. Any frozen ``scipy.stats`` distribution is a prior too."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.common.display import brief
from spdekit.errors import InputError

__all__ = ["PC", "Flat", "GammaPrecision", "Normal"]


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


@dataclass(frozen=True, kw_only=True, repr=False)
class PC:
    """A penalised-complexity prior, stated as a tail probability.

    ``PC(above=u, prob=p)`` says P(parameter > u) = p and ``PC(below=u, prob=p)`` says P(parameter < u) = p.
    It is exponential in the distance from the simplest model: in sigma, and in range^(-d/2) on d dimensions
    (Simpson et al. 2017; Fuglstad et al. 2019).
    """

    prob: float
    below: float | None = None
    above: float | None = None

    def __post_init__(self) -> None:
        if (self.below is None) == (self.above is None):
            raise InputError("PC takes exactly one of below= and above=, as in PC(above=1, prob=0.05).")
        if not _is_finite(self._limit):
            raise InputError(f"The limit of a PC prior must be a finite number, not {self._limit!r}.")
        if not (_is_finite(self.prob) and 0 < self.prob < 1):
            raise InputError(f"prob of a PC prior must lie strictly between 0 and 1, not {self.prob!r}.")

    @property
    def _limit(self) -> Any:
        return self.below if self.above is None else self.above

    def __repr__(self) -> str:
        return f"PC({'below' if self.above is None else 'above'}={self._limit:.4g}, prob={self.prob:.4g})"


@dataclass(frozen=True)
class GammaPrecision:
    """A gamma prior on the precision 1/sigma², with mean ``shape / rate``."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        if not all(_is_finite(value) and value > 0 for value in (self.shape, self.rate)):
            raise InputError(f"GammaPrecision needs a positive shape and rate, not {self.shape!r} and {self.rate!r}.")


@dataclass(frozen=True)
class Flat:
    """An improper flat prior, on a fixed effect or on the internal scale of a hyperparameter."""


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

    def __init__(self, mean: Any = 0.0, sd: Any = None, *, precision: Any = None) -> None:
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

    def _moments(self, size: int, name: str) -> tuple[Floats, Floats]:
        """The mean vector and precision matrix for `size` components."""
        lengths = {len(part) for part in (self._mean, self._precision) if part.ndim}
        if lengths - {size}:
            raise InputError(f"The Normal prior of {name} has {max(lengths - {size})} components, but needs {size}.")
        precision = self._precision if self._precision.ndim == 2 else np.diag(np.broadcast_to(self._precision, size))
        return np.broadcast_to(self._mean, size), precision

    def __repr__(self) -> str:
        if self._precision.ndim == 2:
            return f"Normal({brief(self._mean)}, precision={brief(self._precision)})"
        mean, sd = map(brief, self._mean_sd())
        return f"Normal({mean}, {sd})"

    def _mean_sd(self) -> tuple[Floats, Floats]:
        return self._mean, np.asarray(self._precision**-0.5)
