"""Fields whose precision is a polynomial in one parameter of dependence."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.polynomial import polyder, polyval

from spdekit.common.arrays import Floats
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.linalg import Pattern


class Polynomial(Gmrf):
    """Q = (B₀ + t B₁ + t² B₂ + ...) / sigma² for symmetric matrices B, with h = (sigma, t)."""

    def __init__(self, *terms: Floats | sp.sparray) -> None:
        super().__init__(Pattern.of(*terms))
        self._terms = np.array([self.pattern.values(term) for term in terms])
        self._slopes = polyder(self._terms)

    def values(self, h: Floats) -> Floats:
        return polyval(h[1], self._terms) / h[0] ** 2

    def derivatives(self, h: Floats) -> Floats:
        return np.array([-2 * self.values(h) / h[0], polyval(h[1], self._slopes) / h[0] ** 2])
