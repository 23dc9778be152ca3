"""The Laplacian D - W of a graph, which is zero along a constant on each connected component."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats, Ints
from spdekit.graph import Graph
from spdekit.latent.precision.fixed import Structure
from spdekit.linalg import Analysis, Pattern, analyse
from spdekit.linalg.conditioning import Constraints
from spdekit.linalg.products import multiply

_KNOWN: WeakKeyDictionary[Graph, Laplacian] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Islands:
    """The connected components of a graph. `of` gives each area's component, and `pins` one area in each."""

    of: Ints
    pins: Ints

    def sums(self, x: Floats) -> Floats:
        """The sum of the rows of x over each component."""
        return self.indicators.T @ x

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.of)

    @cached_property
    def indicators(self) -> sp.csc_array:
        n = len(self.of)
        return sp.csc_array((np.ones(n), (np.arange(n), self.of)))

    def means(self, x: Floats) -> Floats:
        """For each area, the mean of the vector x over its component."""
        return (self.sums(x) / self.sizes)[self.of]


class Shifted:
    """The factorised M = aR + bI for a Laplacian R, accurate however small b is, and no dearer for many components.

    R is singular, so M nearly is when b is small. What gets factorised is therefore M̃, which has s added to the
    diagonal at one area of each component, its pin. If e marks the pins, M̃1 = b1 + se. So with z = M̃⁻¹1 and
    w = sM̃⁻¹e, a component has |M| = |M̃| b z[pin] and M⁻¹ = M̃⁻¹ + wwᵀ / (s b z[pin]), in which nothing cancels.

    Attributes
    ----------
    reduced_logdet : float
        log|M| without the eigenvalue b that each component has. At b = 0 it is the generalised determinant.
    """

    def __init__(
        self, analysis: Analysis, R: Floats, components: Islands, a: float, b: float, threads: int = 1
    ) -> None:
        self._pattern, self._R, self._components, self._b, self._threads = analysis.pattern, R, components, b, threads
        values, pins = a * R, components.pins
        values[self._pattern.diagonal] += b
        where = self._pattern.diagonal[pins]
        stiffness = np.where(values[where] > 0, values[where], 1.0)
        values[where] += stiffness
        self._factor = analysis.factorise(values, threads=threads)
        columns = np.zeros((self._pattern.n, 2))
        columns[:, 0], columns[pins, 1] = 1.0, stiffness
        self._z, self._w = self._factor.solve(columns).T
        self._unpin = 1 / (stiffness * self._z[pins])[components.of]
        self.reduced_logdet = self._factor.logdet + np.log(self._z[pins]).sum()

    def solve(self, x: Floats) -> Floats:
        """M⁻¹x, for x of shape (n, k)."""
        along = self._components.sums(self._w[:, None] * x)[self._components.of]
        return self._factor.solve(x) + (self._w * self._unpin / self._b)[:, None] * along

    def traces(self) -> tuple[float, float]:
        """The derivatives of log|M| by a and b: tr(M⁻¹R) and tr(M⁻¹). For the first, w = 1 - bz and R1 = 0."""
        inverse, z = self._factor.inverse(threads=self._threads), self._z - self._components.means(self._z)
        by_a = self._pattern.inner(self._R, inverse) + self._b * (self._unpin * z) @ multiply(self._pattern, self._R, z)
        return by_a, inverse[self._pattern.diagonal].sum() + self._unpin @ self._w**2 / self._b

    def contrast(self, x: Floats) -> Floats:
        """R⁺x for a vector x, if a = 1 and b = 0."""
        solved = self._factor.solve(x - self._components.means(x))
        return solved - self._components.means(solved)

    def contrast_variances(self) -> Floats:
        """The diagonal of R⁺, if a = 1 and b = 0."""
        z = self._z / self._components.sizes[self._components.of]
        return self._factor.inverse()[self._pattern.diagonal] - 2 * z + self._components.means(z)


class Laplacian:
    """R = D - W as values on a pattern, with what the models on one graph share. Get it from `Laplacian.of`."""

    def __init__(self, graph: Graph) -> None:
        W, of = graph.adjacency, graph.components
        self.pattern = Pattern.of(W)
        self.values = self.pattern.values(sp.diags_array(W.sum(axis=1)) - W)
        self.components = Islands(of, np.unique(of, return_index=True)[1])
        self.lone = self.components.sizes[of] == 1
        self.typical_weight = float(W.data.mean()) if W.nnz else 1.0

    @classmethod
    def of(cls, graph: Graph) -> Laplacian:
        """The one Laplacian of this graph, so that all models on it share what has been computed."""
        if graph not in _KNOWN:
            _KNOWN[graph] = cls(graph)
        return _KNOWN[graph]

    @cached_property
    def analysis(self) -> Analysis:
        return analyse(self.pattern)

    @cached_property
    def variances(self) -> Floats:
        """The variance of each area under the precision R, if every component sums to zero. A lone area has 1."""
        pinned = Shifted(self.analysis, self.values, self.components, 1.0, 0.0)
        return np.where(self.lone, 1.0, pinned.contrast_variances())

    @cached_property
    def factors(self) -> Floats:
        """For each area, the generalised variance of its component: the geometric mean of the `variances` there."""
        return np.exp(self.components.means(np.log(self.variances)))

    @property
    def scaled(self) -> Floats:
        """The values of R once each component has unit generalised variance."""
        return self.values * self.factors[self.pattern.indices]

    def spread(self, scale: bool) -> float:
        """The typical standard deviation of an area under `intrinsic`."""
        return 1.0 if scale else float(np.exp(np.log(self.variances).mean() / 2))

    def intrinsic(self, scale: bool, constrain: bool) -> Structure:
        """The intrinsic CAR, in which a lone area is independent with variance sigma²."""
        values = self.scaled if scale else self.values.copy()
        values[self.pattern.diagonal[self.lone]] = 1.0
        joined = np.flatnonzero(self.components.sizes > 1)
        null = self.components.indicators[:, joined]
        means = sp.diags_array(1 / self.components.sizes[joined]) @ null.T
        field = Structure(self.pattern.matrix(values), null, Constraints.zero(means) if constrain else None)
        field.analysis = self.analysis
        return field
