"""A latent Gaussian model, as arrays: η = A(θ) x + offset, x ~ N(0, Q(θ)⁻¹) in blocks, y ~ p(y | η, θ) in parts.

The whole of `inference` uses this notation:

    x           the n latent values: every random effect's values, and then the fixed effects
    η           the linear predictor, with a value for each of the m observations
    θ           the d estimated hyperparameters, on unbounded internal scales such as log(range)
    h           all hyperparameters, fixed ones too, on their natural scales. A slot is a position in h
    ℓ′, ℓ″, ℓ‴  the derivatives of each observation's log likelihood ℓ by its η
    W           -ℓ″, which is the precision of the noise for Gaussian data
    H, Σ        Q + AᵀWA, the precision of x given θ and y, and its inverse under the constraints
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats, Ints, Numbers
from spdekit.families.likelihood import Likelihood
from spdekit.families.numerics.product_rule import product_nodes, product_peak
from spdekit.hyper import HyperSpace
from spdekit.hyper.parameter import by_name
from spdekit.latent.loadings import Loadings
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.linalg.conditioning import Constraints
from spdekit.linalg.scaled import ScaledMatrix


@dataclass(frozen=True, eq=False)
class PriorBlock:
    """The latent values `columns`, with a prior whose hyperparameters are `slots` of the natural values."""

    name: str
    columns: slice
    field: Gmrf
    slots: slice


@dataclass(frozen=True, eq=False)
class LikelihoodBlock:
    """The observations `rows`, with a family whose hyperparameters are `slots` of the natural values."""

    rows: slice
    likelihood: Likelihood
    y: Floats
    columns: Mapping[str, Floats]
    slots: slice

    def given(self, h: Floats, rows: Ints | slice = slice(None)) -> dict[str, Any]:
        """The keyword arguments of the family's methods: its hyperparameters, and data columns such as trials."""
        columns = {role: values[rows] for role, values in self.columns.items()}
        return {**by_name(self.likelihood.declared, h[self.slots]), **columns}

    def log_density(self, rows: Ints, eta: Floats, h: Floats) -> Floats:
        """log p(y | η) for some of its observations, numbered from its first. They may repeat."""
        return self.likelihood.log_density(self.y[rows], eta, **self.given(h, rows))

    def quadrature(
        self, rows: Ints, mean: Floats, sd: Floats, h: Floats, powers: Numbers = 1.0, tilt: Numbers = 0.0
    ) -> tuple[Ints, Floats, Floats]:
        """Nodes in η for a normal density times a power of each row's likelihood, laid out as by `product_nodes`.

        The product may have a further factor exp(`tilt` η).
        """
        slope, pull = powers * sd, tilt * sd

        def derivatives(z: Floats, at: Ints) -> tuple[Floats, Floats]:
            given = self.given(h, rows[at])
            first, second, _ = self.likelihood.derivatives(self.y[rows[at]], mean[at] + sd[at] * z, **given)
            return first * slope[at] + pull[at], second * slope[at] * sd[at]

        peaks = product_peak(derivatives, (self._peaks[rows] - mean) / sd)
        counts, z, spacing = product_nodes(*peaks, self.likelihood.link.bend / sd)
        mean, sd = np.repeat(mean, counts), np.repeat(sd, counts)
        return counts, mean + sd * z, spacing * sd

    @cached_property
    def _peaks(self) -> Floats:
        """About where each observation's likelihood peaks or bends, as a function of its η."""
        return self.y if self.likelihood.heavy_tailed else self.likelihood.guess(self.y, **self.columns)


@dataclass(frozen=True, eq=False)
class DesignBlock:
    """A term whose entries of A depend on θ, such as a copy with an estimated scale.

    Each of its `columns` of A is multiplied by a number, called a loading. The loadings are the product of the
    `factors`, each of which comes with the slots of its hyperparameters.
    """

    columns: slice
    factors: tuple[tuple[Loadings, slice], ...]

    def values(self, h: Floats) -> Floats:
        """The loading of each column, or a single one for all."""
        return reduce(np.multiply, (loadings.values(h[slots]) for loadings, slots in self.factors))

    def derivatives(self, h: Floats) -> Iterator[tuple[int, Floats]]:
        """Each slot that the loadings depend on, and their derivatives by it."""
        values = [loadings.values(h[slots]) for loadings, slots in self.factors]
        for k, (loadings, slots) in enumerate(self.factors):
            others = reduce(np.multiply, values[:k] + values[k + 1 :], np.ones(1))
            yield from enumerate(loadings.derivatives(h[slots]) * others, slots.start)

    def at_each(self, h: Floats) -> Floats:
        """The loadings for each column of h, in columns."""
        distinct, which = np.unique(h, axis=1, return_inverse=True)
        return np.column_stack([self.values(one) for one in distinct.T])[:, which.ravel()]

    def entries(self, A: ScaledMatrix, name: str, loadings: Floats) -> Floats:
        """The data of A's part `name`, with each column multiplied by its number in `loadings`."""
        if len(loadings) == 1:
            return A.parts[name] * loadings[0]
        # The part is zero in the columns of other effects, so it does not matter which loading those get.
        return A.parts[name] * loadings.take(A.base.indices - self.columns.start, mode="clip")


def design_at(blocks: Mapping[str, DesignBlock], A: ScaledMatrix, h: Floats) -> sp.csr_array:
    """Rows of the design matrix at the natural values h."""
    if not A.parts:
        return A.base
    return A.holding(A.base.data + sum(blocks[name].entries(A, name, blocks[name].values(h)) for name in A.parts))


@dataclass(frozen=True, eq=False)
class Problem:
    """All that the engine knows of a model and its data.

    Attributes
    ----------
    A, offset : (m, n), (m,)
        The design matrix is a constant base, plus a named part for each term that depends on θ.
    blocks
        The diagonal blocks of Q, one for each effect. The last holds the fixed effects, and may be empty.
    likelihoods
        The groups of observations, in the order of A's rows.
    designs
        For each named part of A, how it depends on θ.
    hyper
        The map from θ to h, and the prior of θ.
    """

    A: ScaledMatrix
    offset: Floats
    blocks: tuple[PriorBlock, ...]
    likelihoods: tuple[LikelihoodBlock, ...]
    designs: Mapping[str, DesignBlock]
    hyper: HyperSpace

    @property
    def n(self) -> int:
        return self.A.base.shape[1]

    @property
    def quadratic(self) -> bool:
        """Whether every log likelihood is quadratic in η, as for Gaussian data. The approximation is then exact."""
        return all(part.likelihood.quadratic for part in self.likelihoods)

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints.side_by_side([block.field.constraints for block in self.blocks])

    def design(self, h: Floats, A: ScaledMatrix | None = None) -> sp.csr_array:
        """The design matrix, or other rows `A`, at the natural values h."""
        return design_at(self.designs, self.A if A is None else A, h)

    def design_derivatives(self, h: Floats) -> Iterator[tuple[int, sp.csr_array]]:
        """Slots of estimated hyperparameters, each with a term of ∂A/∂h. A slot that several blocks share repeats."""
        for name in self.A.parts:
            for slot, derivative in self.designs[name].derivatives(h):
                if slot in self.hyper.free:
                    yield slot, self.A.holding(self.designs[name].entries(self.A, name, derivative))

    def log_likelihoods(self, eta: Floats, h: Floats) -> Floats:
        """log p(yᵢ | ηᵢ) for each observation."""
        return np.concatenate([p.likelihood.log_density(p.y, eta[p.rows], **p.given(h)) for p in self.likelihoods])

    def derivatives(self, eta: Floats, h: Floats) -> Floats:
        """The first three derivatives of each log likelihood by η, of shape (3, m)."""
        result = np.empty((3, len(eta)))
        for part in self.likelihoods:
            for row, derivative in zip(
                result, part.likelihood.derivatives(part.y, eta[part.rows], **part.given(h)), strict=True
            ):
                row[part.rows] = derivative
        return result

    def floor(self, derivatives: Floats) -> tuple[Floats, Floats, Floats] | None:
        """A stand-in for ℓ″ that keeps W positive, and its derivatives by ℓ′ and by ℓ″. None if none is needed.

        With a heavy-tailed family, an outlier has a negative W. That can cancel the prior's precision, as it does
        between two conflicting observations, and the variance would explode. The stand-in (ℓ″ - √(ℓ″² + ℓ′⁴ / 100)) / 2
        is smooth, free of units, and close to ℓ″ for all but outliers. Rows of other families keep their ℓ″.
        """
        heavy = [part.rows for part in self.likelihoods if part.likelihood.heavy_tailed]
        if not heavy or (len(self.blocks) == 1 and len(self.offset) >= 20 * self.n):  # a large regression is safe
            return None
        floored, by_first, by_second = derivatives[1].copy(), np.zeros(len(self.offset)), np.ones(len(self.offset))
        for rows in heavy:
            first, second = derivatives[:2, rows]
            root = np.hypot(second, first**2 / 10)
            floored[rows], by_first[rows], by_second[rows] = (
                (second - root) / 2,
                -(first**3) / 100 / root,
                (1 - second / root) / 2,
            )
        return floored, by_first, by_second

    @cached_property
    def guess(self) -> Floats:
        """A rough η from each observation alone."""
        return np.concatenate([part.likelihood.guess(part.y, **part.columns) for part in self.likelihoods])
