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
    """A prior at given hyperparameters. Among the x that meet its constraints, its log density is

        (logdet - xᵀQx - rank log 2π) / 2.

    Attributes
    ----------
    values : (nnz,)
        The entries of Q, in the order of the field's `pattern`.
    logdet : float
        The log of the product of Q's non-zero eigenvalues within the constraints. If those have e ≠ 0, it also holds
        the least xᵀQx that they allow, which centres the density on its mean.
    solve : callable
        Multiplies an (n, k) array by the prior covariance. It only guides the optimiser, so it may be approximate.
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
    pattern : Pattern
        The entries of Q's lower triangle that can be non-zero.
    constraints : Constraints
    null : (n, r) array
        Spans the directions along which Q is zero for every h.
    pins : int array
        Positions at which adding to Q's diagonal makes it safely positive definite, so that it can be factorised.
        The addition is then undone exactly. By default there is one for each column of `null`.
    """

    stiff = False  # Q's entries are so large that the rounding error of Q times a null vector matters

    def __init__(
        self,
        pattern: Pattern,
        constraints: Constraints | None = None,
        null: Floats | sp.sparray | None = None,
        pins: Ints | None = None,
    ) -> None:
        self.pattern = pattern
        self.constraints = Constraints.none(pattern.n) if constraints is None else constraints
        self.null = sp.csc_array((pattern.n, 0) if null is None else null)
        self.pins = pivots(self.null) if pins is None else pins

    def values(self, h: Floats) -> Floats:
        """The entries of Q on the pattern."""
        raise NotImplementedError

    def derivatives(self, h: Floats) -> Floats:
        """Those of `values` by each entry of h, of shape (len(h), nnz)."""
        raise NotImplementedError

    def without_null(self, x: Floats) -> Floats:
        """x, along its last axis, less any null vector. Q times it is then the same, but for the rounding error."""
        return x

    @property
    def posterior_pins(self) -> Ints:
        """The pins with which to factorise the posterior precision.

        Without constraints there are none: the data must determine every null direction, or the model is singular.
        """
        return self.pins if len(self.constraints) else self.pins[:0]

    @cached_property
    def flat(self) -> Floats:
        """An orthonormal basis of the null directions that the constraints leave, along which the density is flat."""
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
        """The number of directions that are neither constrained nor flat."""
        return self.pattern.n - len(self.constraints) - self.flat.shape[1]

    @cached_property
    def analysis(self) -> Analysis:
        return analyse(self.pattern)

    @cached_property
    def _proper(self) -> Constraints:
        """The constraints, and one that holds each flat direction at zero. Under all of them the prior is proper."""
        return self.constraints + Constraints.zero(self.flat.T)

    def factorise(self, h: Floats, threads: int = 1) -> Any:
        """Q factorised for the directions that are neither constrained nor flat.

        The result has `logdet`, `solve`, `inverse` and `sample`, and for a field with constraints also `reach`.
        """
        return Conditioned(self.analysis, self.values(h), self._proper, self.pins, threads=threads)

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        """The prior at h, with its derivatives if `gradient`."""
        values, factor = self.values(h), self.factorise(h, threads)
        mean = factor.reach(self._proper.e) if self.constraints.e.any() else None
        logdet = factor.logdet + (0.0 if mean is None else mean @ multiply(self.pattern, values, mean))
        if not gradient:
            return State(values, logdet, factor.solve)
        # The derivative of `logdet` is the expectation of xᵀ(dQ)x, which needs second moments on the pattern only.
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
        self._field, self.stiff = field, field.stiff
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

    def without_null(self, x: Floats) -> Floats:
        return self._field.without_null(x)
