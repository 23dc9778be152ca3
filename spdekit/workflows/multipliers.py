"""How a change in one area spreads through (I - ρW)⁻¹, from one sparse factorisation for each ρ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from spdekit.common.arrays import Floats
from spdekit.hyper.scale import Scale
from spdekit.linalg import Pattern, analyse


@dataclass(frozen=True, eq=False)
class Spillover:
    """What the impacts of a spatial regression need to know of B⁻¹ at one ρ, where B = I - ρW.

    Attributes
    ----------
    direct, total : (2, n)
        The diagonals, and the row sums, of B⁻¹ in the first row and of B⁻¹W in the second.
    variances : (n,)
        The diagonal of (BᵀB)⁻¹.
    solved : (n, k)
        B⁻¹ times the columns that were given.
    """

    direct: Floats
    total: Floats
    variances: Floats
    solved: Floats


class Multipliers:
    """Computes `Spillover`s for the weights W. The pattern of BᵀB does not depend on ρ, so it is analysed once."""

    def __init__(self, W: sp.csr_array) -> None:
        self._W, self._identity = W, sp.eye_array(W.shape[0], format="csr")
        reach = self._identity + abs(W)
        self._pattern = Pattern.of(reach.T @ reach)
        self._analysis = analyse(self._pattern)

    def at(self, rho: float, columns: Floats | None = None) -> Spillover:
        """The spillover at ρ. As B⁻¹ = (BᵀB)⁻¹Bᵀ, its diagonals need the inverse of BᵀB only on its own pattern."""
        W, pattern = self._W, self._pattern
        B = self._identity - rho * W
        factor = self._analysis.factorise(pattern.values(B.T @ B))
        inverse = pattern.matrix(factor.inverse())
        direct = np.array([inverse.multiply(right).sum(axis=1) for right in (B, W.T @ B)])
        sides = [np.ones(pattern.n), W.sum(axis=1), *([] if columns is None else [columns])]
        solved = factor.solve(B.T @ np.column_stack(sides))
        return Spillover(direct, solved[:, :2].T, inverse.diagonal(), solved[:, 2:])

    def averages(self, rhos: Floats, scale: Scale | None) -> Floats:
        """The means over the areas of `direct` and `total`, of shape (2, 2, len(rhos)). Without `scale`, ρ is fixed.

        They are smooth on ρ's internal scale, so a Chebyshev interpolant serves for any number of values.
        """

        def exact(rho: float) -> Floats:
            found = self.at(rho)
            return np.concatenate([found.direct.mean(axis=1), found.total.mean(axis=1)])

        if scale is None:
            return np.multiply.outer(exact(rhos[0]).reshape(2, 2), np.ones(len(rhos)))
        theta = scale.internal(rhos)
        middle, half = (theta.max() + theta.min()) / 2, np.ptp(theta) / 2
        nodes = chebyshev.chebpts1(8 + int(6 * half))
        series = chebyshev.chebfit(nodes, [exact(rho) for rho in scale.natural(middle + half * nodes)], len(nodes) - 1)
        return chebyshev.chebval((theta - middle) / half, series).reshape(2, 2, -1)
