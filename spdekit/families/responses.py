"""Tests of a response that several families share, and the doubts that they raise."""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Bools, Floats


def not_counts(values: Floats) -> Bools:
    """Which values are negative or have a fraction."""
    return (values < 0) | (values != np.floor(values))


def not_positive(y: Floats | None) -> list[tuple[Bools, str]]:
    """`Likelihood.invalid` for a family of positive amounts."""
    if y is None:
        return []
    return [
        (y < 0, "the response must be positive. Correct it, make it missing, or use Gaussian"),
        (y == 0, "the response must be positive. For data with zeros, use Tweedie"),
    ]


def constant(y: Floats, parameter: str) -> str | None:
    """The doubt about estimating a dispersion from a response that does not vary."""
    if np.ptp(y) > 0:
        return None
    return (
        f"is {y[0]:g} in every row, so {parameter} cannot be estimated from it. Check the column, or fix {parameter}."
    )


ALL_ZERO = "is zero in every row, so the data bound its mean only from above and the priors decide the rest."
