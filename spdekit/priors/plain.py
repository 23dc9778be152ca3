"""The priors that are just a few numbers: PC, GammaPrecision and Flat."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import cast

import numpy as np

from spdekit.errors import InputError


def _is_finite(value: object) -> bool:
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
        if not _is_finite(limit_of(self)):
            raise InputError(f"The limit of a PC prior must be a finite number, not {limit_of(self)!r}.")
        if not (_is_finite(self.prob) and 0 < self.prob < 1):
            raise InputError(f"prob of a PC prior must lie strictly between 0 and 1, not {self.prob!r}.")

    def __repr__(self) -> str:
        return f"PC({'below' if self.above is None else 'above'}={limit_of(self):.4g}, prob={self.prob:.4g})"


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


def limit_of(prior: PC) -> float:
    """The value whose tail probability the prior states, on whichever side."""
    return cast(float, prior.below if prior.above is None else prior.above)
