"""The link functions, which take the mean of an observation to the linear predictor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from spdekit.common.arrays import Floats, Numbers


@dataclass(frozen=True)
class Link:
    """An increasing map from a mean to the linear predictor, and its inverse."""

    name: str
    forward: Callable[[Numbers], Floats]
    inverse: Callable[[Numbers], Floats]

    @property
    def bend(self) -> float:
        """The span of η within which the inverse bends noticeably, and so the widest step that quadrature may take."""
        return np.inf if self.name == "identity" else 0.8


def _cloglog(p: Numbers) -> Floats:
    return np.log(-np.log1p(-p))


def _inverse_cloglog(eta: Numbers) -> Floats:
    return -np.expm1(-np.exp(np.minimum(eta, 700)))


LINKS = {
    link.name: link
    for link in (
        Link("identity", np.positive, np.positive),
        Link("log", np.log, np.exp),
        Link("logit", logit, expit),
        Link("probit", ndtri, ndtr),
        Link("cloglog", _cloglog, _inverse_cloglog),
    )
}
