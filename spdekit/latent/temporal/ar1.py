"""The first-order autoregression, at any times."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.latent.base import BuiltIn
from spdekit.latent.correlation import may_be_negative, rho_parameter
from spdekit.latent.definition import Context, Definition
from spdekit.latent.precision.gmrf import Gmrf, State
from spdekit.latent.supports.base import Arguments, Support
from spdekit.latent.supports.ordered import Times, gaps_of, ordered_support
from spdekit.linalg import Pattern
from spdekit.mesh import LineMesh
from spdekit.priors import PC, Normal

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike, ParameterLike


# Outside these typical gaps, a correlation per unit of time rounds to 0 or 1.
SHORTEST_GAP, LONGEST_GAP = 0.005, 1e8
LASTING = 0.97  # a correlation over a typical gap at which the effect follows only a trend


def _power(rho: float, gaps: Floats) -> tuple[Floats, Floats]:
    """rho^gap and its derivative. Where rho is negative the gaps are whole numbers, up to rounding."""
    if rho == 0:  # the slope is infinite for a gap under 1, but there rho=0 is fixed and its slope is not used
        return np.zeros_like(gaps), 1.0 * (np.abs(gaps - 1) < 1e-8)
    gaps = np.round(gaps) if rho < 0 else gaps
    return rho**gaps, gaps * rho ** (gaps - 1)


class Autoregression(Gmrf):
    """The AR1 process at times that are `gaps` apart, with h = (sigma, rho).

    Its precision at sigma = 1 is I plus, for each pair of neighbours, [[r², -r], [-r, r²]] / (1 - r²) with r = rho^gap.
    On a circle that gives the variance (1 + R) / (1 - R), with R = rho^period, so Q is multiplied by this number.
    """

    def __init__(self, gaps: Floats, cyclic: bool) -> None:
        n = len(gaps) + (not cyclic)
        left, right = np.arange(len(gaps)), (np.arange(len(gaps)) + 1) % n
        super().__init__(Pattern.from_entries(n, left, right))
        self._gaps, self._cyclic = gaps, cyclic
        self._entries = np.concatenate([self.pattern.find(*at) for at in ((left, left), (right, right), (left, right))])

    def _assemble(self, diagonal: Floats, off: Floats) -> Floats:
        """The entries of the sum of the blocks [[diagonal, off], [off, diagonal]], one for each pair of neighbours."""
        return np.bincount(self._entries, np.concatenate([diagonal, diagonal, off]), self.pattern.nnz).astype(float)

    def _expand(self, h: Floats) -> tuple[Floats, float, Floats, Floats]:
        """Q, log|Q| and their derivatives."""
        (sigma, rho), n = h, self.pattern.n
        r, dr = _power(rho, self._gaps)
        R, dR = _power(rho, self._gaps.sum()) if self._cyclic else (0.0, 0.0)
        with np.errstate(divide="ignore"):
            rest = -np.expm1(2 * self._gaps * np.log(abs(rho)))  # 1 - r², which keeps its digits as r nears 1
        factor, d_log_factor = (1 + R) / (1 - R) / sigma**2, 2 * dR / (1 - R**2)
        values = self._assemble(r**2 / rest, -r / rest)
        values[self.pattern.diagonal] += 1
        values *= factor
        by_rho = factor * self._assemble(2 * r * dr / rest**2, -(1 + r**2) * dr / rest**2) + d_log_factor * values
        logdet = n * np.log(factor) + 2 * np.log1p(-R) - np.log(rest).sum()
        d_logdet = n * d_log_factor - 2 * dR / (1 - R) + (2 * r * dr / rest).sum()
        return values, logdet, np.stack([-2 / sigma * values, by_rho]), np.array([-2 * n / sigma, d_logdet])

    def values(self, h: Floats) -> Floats:
        return self._expand(h)[0]

    def derivatives(self, h: Floats) -> Floats:
        return self._expand(h)[2]

    def _solve(self, h: Floats, b: Floats) -> Floats:
        return self.factorise(h).solve(b)

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        values, logdet, d_values, d_logdet = self._expand(h)
        return State(values, logdet, partial(self._solve, h), d_values, d_logdet)


@dataclass(frozen=True)
class _DistanceOverGap:
    """The distance √(1 - rho^gap) for a PC prior, which makes the default prior the same in any unit of time."""

    gap: float

    def __call__(self, value: Floats | float) -> Floats:
        return np.sqrt(np.abs(np.expm1(self.gap * np.log(value))))

    def log_slope(self, value: Floats | float) -> Floats:
        return np.log(self.gap / 2) + (self.gap - 1) * np.log(value) - np.log(self(value))


def _whole_steps(gaps: Floats) -> bool:
    """Whether the data can tell rho from -rho, and rho^gap is real for both."""
    steps = np.round(gaps)
    whole = (np.abs(gaps - steps) < 1e-8).all() and ((steps >= 1) & (steps < 2**53)).all()
    return bool(whole and np.gcd.reduce(steps.astype(np.int64)) <= 1)


@dataclass(eq=False)
class AR1Definition(Definition):
    cyclic: bool

    def support(self, uses: Sequence[Arguments]) -> Support:
        support = Times.of(uses, self.cyclic) if self.domain is None and uses else super().support(uses)
        if self.cyclic and support.size < 3:
            raise InputError(f"A cyclic AR1 needs at least 3 levels, not {support.size}. Give them in values=.")
        whole = may_be_negative(self._rho(support))
        return replace(support, whole=whole) if isinstance(support, Times) else support

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        return sigma_parameter(self.declared[0].value, context.scale), self._rho(support)

    def field(self, support: Support) -> Gmrf:
        return Autoregression(gaps_of(support, self.cyclic), self.cyclic)

    def stated(self) -> dict[str, object]:
        return {"cyclic": True, **super().stated()} if self.cyclic else super().stated()

    def _rho(self, support: Support) -> Hyperparameter:
        """rho, with the bounds and the default prior that suit the gaps between these times."""
        declared, gaps = self.declared[1], gaps_of(support, self.cyclic)
        gap, signed = float(np.median(gaps)) if len(gaps) else 1.0, _whole_steps(gaps)
        if declared.fixed:
            if declared.value <= 0 and not signed:
                raise InputError(
                    f"rho={declared.value:g} needs times that are whole steps apart with no common divisor, but the "
                    f"typical gap is {gap:g}. Use a positive rho, or number the times 0, 1, 2, ..."
                )
            return rho_parameter(declared.value, -1.0 if signed else 0.0)
        if not SHORTEST_GAP <= gap <= LONGEST_GAP:
            raise InputError(
                f"The times of AR1 are typically {gap:.3g} apart, so rho, the correlation per unit, would round to "
                f"{int(gap > 1)}. Use a unit in which the gaps are between {SHORTEST_GAP:g} and {LONGEST_GAP:g}."
            )
        half = 0.5 ** (1 / gap)  # the rho that halves the correlation over a typical gap
        if signed:
            rho = rho_parameter(declared.value, default=Normal(2 * np.arctanh(half), 2), start=half)
            return replace(rho, rough=-half, smooth=LASTING)
        rho = rho_parameter(declared.value, 0.0, default=PC(above=half, prob=0.75), start=half, unit=gap)
        rho = replace(rho, smooth=LASTING ** (1 / gap))
        return replace(rho, distance=_DistanceOverGap(gap)) if declared.value is None else rho


class AR1(BuiltIn):
    """A stationary autoregression: Cov(x(s), x(t)) = sigma² rho^|s - t|. A gap in the times is elapsed time.

    Any new time can be predicted, before, between or after the fitted ones.

    Parameters
    ----------
    sigma : number, prior or None
        The marginal standard deviation.
    rho : number, prior or None
        The correlation over one unit of a number, or one step of regular dates, or one day of irregular dates. It
        lies in (-1, 1) if the times are whole steps apart with no common divisor, and otherwise in (0, 1).
        ``PC(above=u, prob=p)`` shrinks it towards 1.
    values : increasing numbers or dates
        The times; by default those in the data.
    cyclic : bool
        The first time comes again one step after the last.
    basis : 1D mesh
        In place of times: the coefficients of its B-splines are one step apart.
    constraint, constraints
        As for `LatentModel`.
    """

    def __init__(
        self,
        *,
        sigma: ParameterLike = None,
        rho: ParameterLike = None,
        values: Collection[Hashable] | None = None,
        cyclic: bool = False,
        basis: LineMesh | None = None,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        domain, cyclic = ordered_support(Times, values, basis, cyclic)
        parameters = sigma_parameter(sigma, 1.0), rho_parameter(rho)
        super().__init__(AR1Definition(domain, parameters, constraint, constraints, cyclic))
