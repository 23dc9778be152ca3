"""Effects with one common correlation."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, listing
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.hyper.scale import Scale
from spdekit.latent.base import BuiltIn
from spdekit.latent.correlation import may_be_negative, rho_parameter
from spdekit.latent.definition import Context, Definition
from spdekit.latent.precision.gmrf import Gmrf, State
from spdekit.latent.supports.base import Arguments, Support
from spdekit.latent.supports.labels import Labels, given_support, match
from spdekit.linalg import Pattern
from spdekit.mesh import LineMesh
from spdekit.priors import Normal

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike, ParameterLike


MAX_LEVELS = 2_000  # the precision is dense


class Equicorrelated(Gmrf):
    """n values with the standard deviation sigma and the correlation rho between any two, with h = (sigma, rho).

    The correlation matrix has the eigenvalue 1 + (n - 1) rho along the mean, and 1 - rho in every other direction.
    """

    def __init__(self, n: int) -> None:
        if n > MAX_LEVELS:
            raise InputError(
                f"Exchangeable has {n:,} levels; the limit is {MAX_LEVELS:,}, as its precision is dense. Use sk.IID "
                "with an intercept."
            )
        super().__init__(Pattern.from_entries(n, *np.tril_indices(n)))

    def _spectral(self, of_mean: float, of_contrasts: float) -> Floats:
        """The entries of the matrix that has one eigenvalue along the mean, and another in every other direction."""
        values = np.full(self.pattern.nnz, (of_mean - of_contrasts) / self.pattern.n)
        values[self.pattern.diagonal] += of_contrasts
        return values

    def _eigenvalues(self, h: Floats) -> tuple[float, float]:
        return 1 + (self.pattern.n - 1) * h[1], 1 - h[1]

    def values(self, h: Floats) -> Floats:
        mean, contrast = self._eigenvalues(h)
        return self._spectral(1 / mean, 1 / contrast) / h[0] ** 2

    def derivatives(self, h: Floats) -> Floats:
        mean, contrast = self._eigenvalues(h)
        by_rho = self._spectral((1 - self.pattern.n) / mean**2, 1 / contrast**2) / h[0] ** 2
        return np.stack([-2 / h[0] * self.values(h), by_rho])

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        n, (mean, contrast) = self.pattern.n, self._eigenvalues(h)
        logdet = -2 * n * np.log(h[0]) - np.log(mean) - (n - 1) * np.log(contrast)
        d_logdet = np.array([-2 * n / h[0], (n - 1) * (1 / contrast - 1 / mean)])
        return State(self.values(h), logdet, partial(_solve, h), self.derivatives(h) if gradient else None, d_logdet)


def _solve(h: Floats, b: Floats) -> Floats:
    return h[0] ** 2 * ((1 - h[1]) * b + h[1] * b.sum(axis=0))


class _Closed(Labels):
    """Levels that cannot grow, because a negative correlation that suits n levels may be impossible for more."""

    def extended(self, arguments: Arguments) -> Support:
        if arguments.lenient or (arguments.direct and self._by_position):
            return self
        column = arguments.single()
        new = column[match(self.levels, column) < 0]
        if len(new):
            raise InputError(
                f"{arguments.term} cannot predict the new level {listing(new.unique())} of {column.name!r} while rho "
                "may be negative. List it in values=, or fit with a positive rho, such as rho=scipy.stats.uniform()."
            )
        return self


class ExchangeableDefinition(Definition):
    def support(self, uses: Sequence[Arguments]) -> Support:
        support = Labels.of(uses) if self.domain is None and uses else super().support(uses)
        if support.size < 2:
            raise InputError("Exchangeable needs at least 2 levels, but has one. Give more in values=, or use sk.IID.")
        if may_be_negative(self._rho(support)) and isinstance(support, Labels):
            return _Closed(support.levels, growing=True, by_position=self.domain is not None)
        return support

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return sigma_parameter(self.declared[0].value, context.scale), self._rho(support)

    def field(self, support: Support) -> Gmrf:
        return Equicorrelated(support.size)

    def choices(self, support: Support, *, under: Definition | None = None) -> list[str]:
        said = super().choices(support, under=under)
        if may_be_negative(self._rho(support)):
            said.append(f"With these levels rho lies above {-1 / (support.size - 1):.3g}. No new one can be predicted.")
        return said

    def _rho(self, support: Support) -> Hyperparameter:
        """rho, with the lower bound that keeps the correlation matrix of so many levels positive definite."""
        low = -1 / (support.size - 1)
        default = Normal(Scale(low, 1.0).internal(0.4), 2)
        return rho_parameter(self.declared[1].value, low, default=default, start=0.4)


class Exchangeable(BuiltIn):
    """Effects with the same standard deviation, and the same correlation between any two.

    A level that the fit has not seen can be predicted if rho, or its prior, is never negative.

    Parameters
    ----------
    sigma : number, prior or None
        The marginal standard deviation.
    rho : number, prior or None
        In (-1/(n - 1), 1) for n levels. ``PC(above=u, prob=p)`` shrinks it towards 1.
    values, basis, constraint, constraints
        As for `IID`.
    """

    def __init__(
        self,
        *,
        sigma: ParameterLike = None,
        rho: ParameterLike = None,
        values: Collection[Hashable] | None = None,
        basis: LineMesh | None = None,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        parameters = sigma_parameter(sigma, 1.0), rho_parameter(rho)
        super().__init__(ExchangeableDefinition(given_support(values, basis), parameters, constraint, constraints))
