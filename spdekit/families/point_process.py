"""The likelihood of a Poisson process, as a sum over its points and the nodes of an integral."""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Floats, Numbers
from spdekit.errors import InputError
from spdekit.families.base import Family
from spdekit.families.likelihood import Likelihood
from spdekit.families.numerics.special import exp


class PointProcess(Family):
    """Σ η(points) - Σ w exp(η(nodes)). A point is a row with y = 1 and w = 0, and a node has y = 0."""

    def __init__(self, *, weight: str) -> None:
        super().__init__(link="log", columns={"weight": weight})

    def log_density(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        return y * eta - given["weight"] * exp(eta)

    def derivatives(self, y: Floats, eta: Floats, **given: Numbers) -> tuple[Floats, Floats, Floats]:
        expected = given["weight"] * exp(eta)
        return y - expected, -expected, -expected

    def _inner_likelihood(self) -> Likelihood:
        return PointProcessLikelihood(self)


class PointProcessLikelihood(Likelihood):
    def guess(self, y: Floats, **columns: Floats) -> Floats:
        # One row says nothing alone. The mean intensity centres the default prior, whatever the unit of area.
        return np.full(len(y), np.log(y.sum() / columns["weight"].sum()))

    def roles(self, scale: str, with_offset: bool) -> list[str]:
        if scale == "observation":
            raise InputError(
                "A point process has no new observation at a single place. Use scale='response' for the intensity, or "
                "aggregate(raster, weights='area') for the expected count in a region."
            )
        return []

    def describe_rows(self, y: Floats) -> str:
        return f"{y.sum():,.0f} points, {len(y) - y.sum():,.0f} integration nodes"
