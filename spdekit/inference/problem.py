"""A latent Gaussian model, as arrays: η = A(θ) x + offset, x ~ N(0, Q(θ)⁻¹) in blocks, y ~ p(y | η, θ) in parts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats
from spdekit.families.base import Family
from spdekit.hyper import HyperSpace
from spdekit.hyper.parameter import by_name
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.linalg.conditioning import Constraints
from spdekit.linalg.scaled import ScaledMatrix


@dataclass(frozen=True, eq=False)
class Block:
    """The latent values `columns`, with a prior whose hyperparameters are `slots` of the natural values."""

    name: str
    columns: slice
    field: Gmrf
    slots: slice


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The observations `rows`, with a family whose hyperparameters are `slots` of the natural values."""

    rows: slice
    family: Family
    y: Floats
    columns: Mapping[str, Floats]
    slots: slice

    def given(self, h: Floats) -> dict[str, Any]:
        """The keyword arguments of the family's methods."""
        return {**by_name(self.family._declared, h[self.slots]), **self.columns}


@dataclass(frozen=True, eq=False)
class Problem:
    """The last block holds the fixed effects, and may be empty. A's parts are named as in `hyper.slots`."""

    A: ScaledMatrix
    offset: Floats
    blocks: tuple[Block, ...]
    likelihoods: tuple[Likelihood, ...]
    hyper: HyperSpace

    @property
    def n(self) -> int:
        return self.A.base.shape[1]

    @property
    def quadratic(self) -> bool:
        return all(part.family._quadratic for part in self.likelihoods)

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints.side_by_side([block.field.constraints for block in self.blocks])

    def design(self, h: Floats, A: ScaledMatrix | None = None) -> sp.csr_array:
        """The design matrix, or other rows `A`, at the natural values h."""
        A = self.A if A is None else A
        return A.at({name: h[self.hyper.slots[name].start] for name in A.parts})

    def log_likelihoods(self, eta: Floats, h: Floats) -> Floats:
        """log p(yᵢ | ηᵢ) for each observation."""
        return np.concatenate([p.family.log_density(p.y, eta[p.rows], **p.given(h)) for p in self.likelihoods])

    def derivatives(self, eta: Floats, h: Floats) -> Floats:
        """The first three derivatives of each log likelihood by η, of shape (3, m)."""
        result = np.empty((3, len(eta)))
        for part in self.likelihoods:
            for row, derivative in zip(
                result, part.family.derivatives(part.y, eta[part.rows], **part.given(h)), strict=True
            ):
                row[part.rows] = derivative
        return result

    def floor(self, derivatives: Floats) -> tuple[Floats, Floats, Floats] | None:
        """A negative stand-in for ℓ″ of heavy-tailed families, and its derivatives by ℓ′ and ℓ″; else None.

        Between two conflicting observations their true curvatures cancel the prior's, and the variance would explode.
        The stand-in (ℓ″ - √(ℓ″² + ℓ′⁴ / 100)) / 2 is smooth, free of units, and close to ℓ″ for all but outliers.
        """
        heavy = [part.rows for part in self.likelihoods if part.family._heavy_tailed]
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
        return np.concatenate([part.family._working(part.y, **part.columns) for part in self.likelihoods])
