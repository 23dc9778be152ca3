"""Random walks of first and second order, for trends and smooth effects of a covariate."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter, sigma_parameter
from spdekit.latent.base import BuiltIn, check_scale
from spdekit.latent.definition import Context, Definition
from spdekit.latent.precision.gmrf import Gmrf, State
from spdekit.latent.supports.base import Arguments, Support
from spdekit.latent.supports.knots import Knots
from spdekit.latent.supports.ordered import Ordered, gaps_of, ordered_support
from spdekit.latent.temporal.increments import Increments
from spdekit.linalg import Pattern
from spdekit.linalg.conditioning import Constraints
from spdekit.mesh import LineMesh

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike, ParameterLike


# The largest entry of the scaled structure matrix. Beyond it, what the data add to that entry is lost to rounding.
MAX_STIFFNESS = 2e10
STIFF = 1e3  # from here a steep trend needs care; see `Gmrf.without_null`


class Walk(Gmrf):
    """A random walk with Q = (factor R + BᵀB) / sigma² and h = (sigma,), where R is the structure of the `increments`.

    `start` is B. It has a row for each null direction of R, and makes the walk proper by giving Bx the prior
    N(0, sigma² I). None leaves the walk intrinsic. `weights`, if given, are those of a sum that is held at zero.
    """

    def __init__(
        self, increments: Increments, factor: float, start: sp.csr_array | None = None, weights: Floats | None = None
    ) -> None:
        R, N = factor * increments.structure(), increments.null
        R = R if start is None else R + start.T @ start
        constraints = None if weights is None else Constraints.zero(weights[None] / weights.sum())
        super().__init__(Pattern.of(R), constraints, N if start is None else None)
        self._increments, self._factor, self._R = increments, factor, self.pattern.values(R)
        self.rank = increments.n - self.null.shape[1]
        self.stiff = start is None and R.diagonal().max() * increments.generalised_variance() / factor > STIFF
        self._logdet = increments.logdet() + (increments.n - N.shape[1]) * np.log(factor)
        # A draw z from N(0, R⁺) is moved along R's null space to z - K(Bz - noise), which makes Bx equal the noise.
        # That gives the start its prior. With `weights` as B and no noise, it makes the sum zero instead.
        self._B, self._K = sp.csr_array((0, increments.n)), N[:, :0]
        self._proper_start = start is not None
        if start is not None:
            self._B, self._K = start, N @ np.linalg.inv(start @ N)
            self._logdet += 2 * np.linalg.slogdet(start @ N)[1]
        elif weights is not None:
            self._B, self._K = sp.csr_array(weights[None]), N @ np.linalg.pinv(weights[None] @ N)
            self._logdet += 2 * np.log(np.linalg.norm(weights @ N) / np.linalg.norm(weights))

    def values(self, h: Floats) -> Floats:
        return self._R / h[0] ** 2

    def derivatives(self, h: Floats) -> Floats:
        return self._R[None] * (-2 / h[0] ** 3)

    def without_null(self, x: Floats) -> Floats:
        return x - x @ self._increments.null @ self._increments.null.T if self.stiff else x

    def _solve(self, sigma: float, b: Floats) -> Floats:
        along = self._K.T @ b
        z = self._increments.solve(b - self._B.T @ along) / self._factor
        return sigma**2 * (z - self._K @ (self._B @ z - self._proper_start * along))

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        logdet = self._logdet - 2 * self.rank * np.log(h[0])
        return State(self.values(h), logdet, partial(self._solve, h[0]), self.derivatives(h), -2 * self.rank / h)

    def sample(self, h: Floats, n: int, rng: np.random.Generator) -> Floats:
        z = self._increments.sample(n, rng) / np.sqrt(self._factor)
        noise = rng.standard_normal((self._K.shape[1], n)) if self._proper_start else 0.0
        return h[0] * (z - self._K @ (self._B @ z - noise))


@dataclass(eq=False)
class WalkDefinition(Definition):
    order: int
    cyclic: bool
    scaled: bool

    intrinsic = True

    def support(self, uses: Sequence[Arguments]) -> Support:
        learning = self.domain is None and uses
        support = Knots.of(uses, self.cyclic).filled(self.order) if learning else super().support(uses)
        name, fewest = self.name, 3 if self.cyclic else self.order + 1
        if support.size < fewest:
            raise InputError(
                f"{name} needs at least {fewest} levels, not {support.size}. Give values=, or use a fixed effect."
            )
        increments = self._fitted(support)
        if increments.structure().diagonal().max() * increments.generalised_variance() > MAX_STIFFNESS:
            gaps = gaps_of(support, self.cyclic)
            raise InputError(
                f"The {support.size:,} levels of {name} are too close to compute with: some are {gaps.min():.3g} apart "
                f"in a span of {gaps.sum():.3g}. Give fewer, evenly spaced values=; data between them are interpolated."
            )
        return support

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        spread = 1.0 if self.scaled else np.sqrt(self._fitted(support).generalised_variance())
        # A walk that follows a short cycle has steps as large as the data, and so a far larger sd over its whole span.
        rough = context.scale / spread * max(support.size / 10, 2) ** (self.order - 0.5)
        return (sigma_parameter(self.declared[0].value, context.scale / spread, rough=rough),)

    def field(self, support: Support) -> Gmrf:
        return self._walk(support)

    def zero_sum_field(self, support: Support) -> Gmrf:
        return self._walk(support, weights=support.weights())

    def as_factor(self, support: Support, anchored: bool) -> Gmrf:
        if not (anchored and self._unconstrained):
            return super().as_factor(support, anchored)
        # Each row of `start` gets a standard normal prior: the first fitted level, and for order 2 also the first
        # slope, as the change that it would make over all the fitted levels.
        first, second = support.fitted()[:2]
        start = np.zeros((1 if self.cyclic else self.order, support.size))
        start[0, first] = 1
        if len(start) == 2:
            t = support.known if isinstance(support, Ordered) else np.arange(support.size)
            start[1, [first, second]] = np.array([-1, 1]) * (t[-1] - t[0]) / (t[1] - t[0])
        return self._walk(support, start=sp.csr_array(start))

    def choices(self, support: Support, *, under: Definition | None = None) -> list[str]:
        said = super().choices(support, under=under)
        sloping = self.order == 2 and not self.cyclic
        if under is None:
            change = f"the sd of its change in {'level' if self.order == 1 else 'slope'} over a gap of "
            unit = "one knot" if support.line is None else support.line.duration(1)
            said.append(f"sigma is {'its typical sd over the whole span' if self.scaled else change + unit}.")
            return [*said, "Its overall slope has a flat prior."] if sloping else said
        start = "starting level and slope" if sloping else "starting level"
        if under.continuous and self._unconstrained:
            said.append(f"The prior of its {start} is that of {under.description}.")
        elif self._unconstrained:
            said.append(f"The prior of its {start} is flat, so each level of {under.description} needs data.")
        return said

    @property
    def _unconstrained(self) -> bool:
        return not self.constraint and self.constraints is None

    def stated(self) -> dict[str, object]:
        return {"cyclic": True, **super().stated()} if self.cyclic else super().stated()

    def _fitted(self, support: Support) -> Increments:
        """The walk on the fitted levels. They alone set the scale, so that predicting further on does not change it."""
        gaps = gaps_of(support, self.cyclic)
        if not self.cyclic:
            first, last = support.fitted()[[0, -1]]
            gaps = gaps[first:last]
        return Increments(gaps, self.order, self.cyclic)

    def _walk(self, support: Support, start: sp.csr_array | None = None, weights: Floats | None = None) -> Walk:
        factor = self._fitted(support).generalised_variance() if self.scaled else 1.0
        return Walk(Increments(gaps_of(support, self.cyclic), self.order, self.cyclic), factor, start, weights)


class _RandomWalk(BuiltIn):
    """The constructor that `RW1` and `RW2` share."""

    _order: int

    def __init__(
        self,
        *,
        sigma: ParameterLike = None,
        values: Collection[Hashable] | None = None,
        cyclic: bool = False,
        basis: LineMesh | None = None,
        scale: bool = True,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        scaled = check_scale(scale)
        domain, cyclic = ordered_support(Knots, values, basis, cyclic)
        if domain is not None and domain.knots is not None:
            domain = replace(domain.knots, order=self._order)
        parameters = (sigma_parameter(sigma, 1.0),)
        super().__init__(WalkDefinition(domain, parameters, constraint, constraints, self._order, cyclic, scaled))


class RW1(_RandomWalk):
    """A random walk: the changes x(t) - x(s) are independent, with variances in proportion to t - s.

    Between levels the effect is interpolated linearly. Beyond the ends, predictions continue the walk.

    Parameters
    ----------
    sigma : number, prior or None
        With `scale`, the typical standard deviation of the effect; without, that of its change over one unit.
    values : increasing numbers or dates
        The levels, evenly spaced or not. By default the regular lattice that the data lie on, with its gaps filled
        in. Without one, `RW1` takes the values in the data and `RW2` evenly spaced knots. A fit's summary says which.
    cyclic : bool
        The first level comes again one step after the last.
    basis : 1D mesh
        In place of levels: the coefficients of its B-splines are one step apart.
    scale : bool
        Make the geometric mean of the marginal variances sigma², whatever the units and the number of levels.
    constraint : bool
        Make the levels sum to zero. True by default, except as the `over` of a `Kronecker`.
    constraints : (A, e)
        Impose Ax = e.
    """

    _order = 1


class RW2(_RandomWalk):
    """A smooth curve whose slope is a random walk. Straight lines are not penalised, unless it is cyclic.

    With steps of one, the second differences are independent. Uneven levels follow Lindgren and Rue (2008).
    The parameters are those of `RW1`; without `scale`, sigma is the sd of the change in slope over one unit.
    """

    _order = 2
