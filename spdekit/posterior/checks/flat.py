"""Directions in which the prior of the effects is flat and the likelihood does not fall.

The candidates are x = Nc, where N holds the null space of each intrinsic effect and then every fixed effect. Those
come in because a constraint spreads a change in one level over all others, where an intercept can take it back.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats
from spdekit.inference.problem import PriorBlock, Problem
from spdekit.linalg import Pattern, analyse

RIDGE = 1e-10  # a direction counts as free if the data give it less than this share of the precision of its parts
TOLERANCE = 1e-4  # a row counts as unmoved if it moves by less than this share of the one that moves most
MOST_DENSE = 60
MAX_STEPS = 40
PROBES = 4


def has_flat_prior(block: PriorBlock) -> bool:
    """Whether the block's constraints leave any direction in which its prior is flat."""
    return block.field.rank < block.field.pattern.n - len(block.field.constraints)


class Candidates:
    """The directions Nc that meet the constraints, Bc = 0, and their moves Mc of η in the rows of the design `A`.

    Unless `with_fixed`, the fixed effects stay where they are.

    Attributes
    ----------
    sizes : (n,)
        For each latent value of an effect, about how far a unit of it moves η.
    """

    def __init__(self, problem: Problem, A: sp.csr_array, with_fixed: bool = True) -> None:
        self._n_fixed = problem.blocks[-1].field.pattern.n if with_fixed else 0
        self.sizes, parts = np.zeros(problem.n), []
        for block in filter(has_flat_prior, problem.blocks[:-1]):
            null, own = block.field.null, (A.indices >= block.columns.start) & (A.indices < block.columns.stop)
            self.sizes[block.columns] = size = np.abs(A.data[own]).max(initial=0) or 1.0
            column = np.repeat(np.arange(null.shape[1]), np.diff(null.indptr))
            lengths = np.sqrt(np.bincount(column, null.data**2))[column]
            parts.append((null.data / lengths / size, null.indices + block.columns.start, np.diff(null.indptr)))
        fixed = np.arange(problem.n - self._n_fixed, problem.n)
        parts.append((np.ones(len(fixed)), fixed, np.ones_like(fixed)))
        data, rows, counts = (np.concatenate(part) for part in zip(*parts, strict=True))
        N = sp.csc_array((data, rows, np.append(0, np.cumsum(counts))), shape=(problem.n, len(counts)))
        self._dense = N.shape[1] <= MOST_DENSE
        self._N: Any = N.toarray() if self._dense else N
        self._M = A @ self._N
        self._B = self._constraints(problem.constraints.A)

    def _constraints(self, C: sp.csr_array) -> Floats:
        """B, in which a row has length one, or less if its constraint has little to do with the null space."""
        row = np.repeat(np.arange(C.shape[0]), np.diff(C.indptr))
        sizes = np.where(self.sizes > 0, self.sizes, np.inf)[C.indices]
        lengths = np.sqrt(np.bincount(row, (C.data / sizes) ** 2, C.shape[0]))
        B = C @ self._N
        return (B if self._dense else B.toarray())[lengths > 0] / lengths[lengths > 0, None]

    def _solver(self, weights: Floats) -> tuple[Callable[[Floats], Floats], Floats]:
        """Solves with Mᵀ diag(weights) M + BᵀB + diag(ridge). Returns that function, and the ridge."""
        B, gram = self._B, self._M.T @ (self._M * weights[:, None])
        ridge = RIDGE * (gram.diagonal() + (B**2).sum(axis=0) + 1e-12)
        if self._dense:
            inverse = np.linalg.inv((gram + B.T @ B + np.diag(ridge)) / np.sqrt(np.outer(ridge, ridge)))
            return (inverse / np.sqrt(np.outer(ridge, ridge))).__matmul__, ridge
        # BᵀB is dense, so it comes in by Woodbury's identity.
        pattern = Pattern.of(gram)
        factor = analyse(pattern, last=self._n_fixed).factorise(pattern.values(gram + sp.diags_array(ridge)))
        if not len(B):
            return factor.solve, ridge
        Z = factor.solve(B.T)
        inner = np.eye(len(B)) + B @ Z

        def solve(b: Floats) -> Floats:
            y = factor.solve(b)
            return y - Z @ np.linalg.solve(inner, B @ y)

        return solve, ridge

    def unseen(self) -> list[Floats]:
        """A few random directions that move no row at all; none if there is no such direction.

        Inverse iteration leaves of a random c only the part that nothing but the ridge holds.
        """
        solve, ridge = self._solver(np.ones(self._M.shape[0]))
        start = np.random.default_rng(0).standard_normal((len(ridge), PROBES)) / np.sqrt(ridge)[:, None]
        c = solve(ridge[:, None] * solve(ridge[:, None] * start))
        kept = np.sqrt(ridge @ c**2) > 1e-2
        if not kept.any():
            return []
        # The null vectors of a product are not independent, so some c are no direction at all.
        x = self._N @ c[:, kept]
        return list(x.T[np.abs(x).max(axis=0) > TOLERANCE * (abs(self._N) @ np.abs(c[:, kept])).max(axis=0)])

    def separating(self, side: Floats) -> Floats | None:
        """A direction that moves some rows towards their `side` and no others at all; None if there is none.

        Newton's method minimises the sum of exp(-side η) over the rows with a side, and of η² over the others. If there
        is no minimum, its steps settle on the direction. A step that moves no row as much as 1 towards its side proves
        that there is one, by Stiemke's lemma.
        """
        signed, c = side != 0, np.zeros(self._M.shape[1])
        for _ in range(MAX_STEPS):
            eta = self._M @ c
            weights = np.where(signed, 0.01 * np.exp(-side * eta), 1.0)
            weights /= weights.max()
            pull = self._M.T @ (weights * np.where(signed, side, -eta)) - self._B.T @ (self._B @ c)
            step = self._solver(weights)[0](pull)
            move = self._M @ step
            furthest, against = (side * move).max(), np.where(signed, -side * move, np.abs(move)).max()
            if furthest < 0.5:
                return None
            if max(against, np.abs(self._B @ step).max(initial=0)) < TOLERANCE * furthest:
                break
            c += step / max(against / 2, 1)
        return self._N @ step
