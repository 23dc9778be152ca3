"""Fields whose precision is a fixed structure matrix over sigma²."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats
from spdekit.latent.precision.gmrf import Gmrf, State
from spdekit.linalg import Pattern
from spdekit.linalg.conditioning import Constraints
from spdekit.linalg.deflation import Pseudoinverse


def _scaled_solve(inverse: Pseudoinverse, variance: float, b: Floats) -> Floats:
    return variance * inverse.solve(b)


class Structure(Gmrf):
    """Q = R / sigma², with h = (sigma,). R is factorised once.

    `null` is a basis of R's null space. The `constraints` have e = 0 and only remove null directions, as a sum to zero
    does; other constraints go through `Restricted`.
    """

    def __init__(
        self, R: sp.sparray, null: Floats | sp.sparray | None = None, constraints: Constraints | None = None
    ) -> None:
        super().__init__(Pattern.of(R), constraints, null)
        self._R = self.pattern.values(R)
        self.rank = self.pattern.n - self.null.shape[1]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "pseudoinverse"}

    @cached_property
    def pseudoinverse(self) -> Pseudoinverse:
        return Pseudoinverse(self.analysis, self._R, self.null)

    @cached_property
    def _logdet(self) -> float:
        """The log of the product of R's non-zero eigenvalues within the constraints.

        That product is R's own, times the squared cosines of the angles between the constraints and the null space.
        """
        if not len(self.constraints):
            return self.pseudoinverse.logdet
        crossed = (self.constraints.A @ self.null).toarray()
        projected = crossed @ np.linalg.solve((self.null.T @ self.null).toarray(), crossed.T)
        return self.pseudoinverse.logdet + np.linalg.slogdet(projected)[1] - self.constraints.log_volume

    def values(self, h: Floats) -> Floats:
        return self._R / h[0] ** 2

    def derivatives(self, h: Floats) -> Floats:
        return self._R[None] * (-2 / h[0] ** 3)

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        logdet = self._logdet - 2 * self.rank * np.log(h[0])
        solve = partial(_scaled_solve, self.pseudoinverse, h[0] ** 2)
        return State(self.values(h), logdet, solve, self.derivatives(h) if gradient else None, -2 * self.rank / h)

    def sample(self, h: Floats, n: int, rng: np.random.Generator) -> Floats:
        draws = h[0] * self.pseudoinverse.sample(n, rng)
        if not len(self.constraints):
            return draws
        # Moving along the null space costs nothing, so each draw is moved there until it meets the constraints.
        A = self._proper.A
        return draws - self.null @ np.linalg.solve((A @ self.null).toarray(), A @ draws)


class Constant(Gmrf):
    """A precision with no hyperparameters, whose log determinant and rank are given."""

    def __init__(self, pattern: Pattern, values: Floats, logdet: float, rank: int) -> None:
        super().__init__(pattern)
        self._values, self._logdet, self.rank = values, logdet, rank

    def values(self, h: Floats) -> Floats:
        return self._values

    def derivatives(self, h: Floats) -> Floats:
        return np.empty((0, self.pattern.nnz))

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        return State(self._values, self._logdet, np.zeros_like, self.derivatives(h), np.empty(0))
