"""What the engine needs of a latent model: from hyperparameters to Q, its derivatives and its determinant."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space, orth

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError
from spdekit.linalg import Analysis, Pattern, analyse
from spdekit.linalg.conditioning import Conditioned, Constraints
from spdekit.linalg.deflation import pivots
from spdekit.linalg.products import multiply


@dataclass(frozen=True, eq=False)
class State:
    """A prior at given hyperparameters. Its log density on the constraint surface is

        (logdet - xᵀQx - rank log 2π) / 2.

    Attributes
    ----------
    values : (nnz,)
        Q on the pattern.
    logdet : float
        The generalised log determinant of Q on the surface, plus the least xᵀQx there.
    solve : callable
        Multiplies an (n, k) array by the prior covariance. It only guides the optimiser.
    d_values, d_logdet : (len(h), nnz), (len(h),)
        Derivatives by the natural hyperparameters; None unless they were asked for.
    """

    values: Floats
    logdet: float
    solve: Callable[[Floats], Floats]
    d_values: Any = None
    d_logdet: Any = None


class Gmrf:
    """A Gaussian Markov random field whose precision has a fixed pattern.

    A subclass gives `values` and `derivatives`, as functions of the vector h of natural hyperparameters. It overrides
    `evaluate` if it knows a cheaper determinant than by factorising Q. Methods are called from several threads.

    Parameters
    ----------
    null : (n, r) array
        Spans the directions along which Q is zero for every h.
    pins : int array
        Raising Q's diagonal here makes it safely positive definite. By default they are found from `null`.
    """

    def __init__(
        self, pattern: Pattern, constraints: Constraints | None = None, null: Any = None, pins: Ints | None = None
    ) -> None:
        self.pattern = pattern
        self.constraints = Constraints.none(pattern.n) if constraints is None else constraints
        self.null = sp.csc_array((pattern.n, 0) if null is None else null)
        self.pins = pivots(self.null) if pins is None else pins

    def values(self, h: Floats) -> Floats:
        raise NotImplementedError

    def derivatives(self, h: Floats) -> Floats:
        raise NotImplementedError

    @property
    def posterior_pins(self) -> Ints:
        """The pins that a posterior needs: data must determine the null directions that no constraint removes."""
        return self.pins if len(self.constraints) else self.pins[:0]

    @cached_property
    def flat(self) -> Floats:
        """An orthonormal basis of the directions along which the density is flat, constraints and all."""
        if self.null.shape[1] == 0:
            return np.empty((self.pattern.n, 0))
        basis = orth(self.null.toarray())
        if not len(self.constraints):
            return basis
        A = self.constraints.A
        cosines = (A @ basis) / np.sqrt(A.multiply(A).sum(axis=1))[:, None]
        largest = np.linalg.norm(cosines, 2)
        return basis if largest < 1e-9 else basis @ null_space(cosines, rcond=1e-9 / largest)

    @cached_property
    def rank(self) -> int:
        return self.pattern.n - len(self.constraints) - self.flat.shape[1]

    @cached_property
    def analysis(self) -> Analysis:
        return analyse(self.pattern)

    @cached_property
    def _proper(self) -> Constraints:
        return self.constraints + Constraints.zero(self.flat.T)

    def factorise(self, h: Floats, threads: int = 1) -> Any:
        """An object with `logdet`, `solve`, `inverse` and `sample`, for the part of the prior that is not flat."""
        return Conditioned(self.analysis, self.values(h), self._proper, self.pins, threads=threads)

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        values, factor = self.values(h), self.factorise(h, threads)
        mean = factor.reach(self._proper.e) if self.constraints.e.any() else None
        logdet = factor.logdet + (0.0 if mean is None else mean @ multiply(self.pattern, values, mean))
        if not gradient:
            return State(values, logdet, factor.solve)
        moments = factor.inverse()
        if mean is not None:
            moments = moments + mean[self.pattern.indices] * mean[self.pattern.columns]
        d_values = self.derivatives(h)
        return State(values, logdet, factor.solve, d_values, self.pattern.inner(d_values, moments))

    def sample(self, h: Floats, n: int, rng: np.random.Generator) -> Floats:
        """n draws in columns. They are zero along any flat direction."""
        factor = self.factorise(h)
        draws = factor.sample(n, rng)
        return draws + factor.reach(self._proper.e)[:, None] if self.constraints.e.any() else draws


class Restricted(Gmrf):
    """Another field under further constraints."""

    def __init__(self, field: Gmrf, extra: Constraints) -> None:
        super().__init__(field.pattern, field.constraints + extra, field.null, field.pins)
        self._field = field
        gram = (self.constraints.A @ self.constraints.A.T).toarray()
        lengths = np.sqrt(np.diag(gram))
        if not lengths.all() or np.linalg.eigvalsh(gram / np.outer(lengths, lengths))[0] < 1e-12:
            raise InputError(
                "The constraints are not linearly independent: a row is zero or follows from the others, the model's "
                "own included. Drop that row, or pass constraint=False."
            )

    def values(self, h: Floats) -> Floats:
        return self._field.values(h)

    def derivatives(self, h: Floats) -> Floats:
        return self._field.derivatives(h)
