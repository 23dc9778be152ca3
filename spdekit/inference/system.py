"""Assembling and factorising the posterior precision H = Q + AᵀWA.

Its sparsity pattern depends on neither θ nor x. So the ordering and the symbolic factorisation are done once, and a
symmetric matrix is passed around as just the vector of its values on that pattern.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats, Ints
from spdekit.inference.problem import Problem
from spdekit.linalg import Pattern, analyse
from spdekit.linalg.conditioning import Conditioned
from spdekit.linalg.products import Sandwich, multiply, pairs

MAX_DENSE_ENTRIES = 30_000_000


def _pattern(problem: Problem, extra: tuple[Ints, Ints] | None) -> Pattern:
    """The entries of AᵀA and of Q, and those at which Σ will be wanted, since it is computed only on this pattern."""
    entries = [pairs(problem.A.base)] + ([] if extra is None else [extra])
    for block in problem.blocks:
        start, prior = block.columns.start, block.field.pattern
        entries.append((prior.indices + start, prior.columns + start))
    # A prediction pairs the fixed effects with any latent value. The factor has those entries anyway.
    first, n = problem.blocks[-1].columns.start, problem.n
    partners = np.arange(0 if (n - first) * n <= MAX_DENSE_ENTRIES else first, n, dtype=np.int32)
    entries.append((np.repeat(np.arange(first, n, dtype=np.int32), len(partners)), np.tile(partners, n - first)))
    return Pattern.from_entries(n, *(np.concatenate(axis, dtype=np.int32) for axis in zip(*entries, strict=True)))


class System:
    """Assembles and factorises H. `extra` has the rows and columns of further entries at which Σ will be wanted.

    Attributes
    ----------
    pattern, analysis
        The sparsity pattern of H, and its symbolic factorisation.
    sandwich
        Computes AᵀWA and the diagonal of AΣAᵀ on that pattern.
    positions : list of int arrays
        For each block of Q, where its values are among those of H.
    stiff : list of PriorBlock
        Those whose fields are `Gmrf.stiff`, as a smooth walk on many knots is.
    """

    def __init__(self, problem: Problem, solver: str = "auto", extra: tuple[Ints, Ints] | None = None) -> None:
        self.problem = problem
        self.pattern = _pattern(problem, extra)
        self.analysis = analyse(self.pattern, solver=solver, last=problem.blocks[-1].field.pattern.n)
        self.sandwich = Sandwich(self.pattern, problem.A.base)
        self.positions = [
            self.pattern.find(b.field.pattern.indices + b.columns.start, b.field.pattern.columns + b.columns.start)
            for b in problem.blocks
        ]
        self.stiff = [block for block in problem.blocks if block.field.stiff]
        self._pins = [block.field.posterior_pins + block.columns.start for block in problem.blocks]

    @property
    def work(self) -> float:
        """The cost of evaluating one θ, in about nanoseconds on a laptop. Counted, not timed, so that fits repeat."""
        sparse = 60 * self.analysis.nnz + 30 * self.problem.A.base.nnz
        return (self.analysis.flops / 10 + sparse + 1e6) * (1 if self.problem.quadratic else 2)

    @property
    def is_small(self) -> bool:
        """Whether a point costs so little, a few milliseconds, that it is worth trying some on the off chance."""
        return self.work < 4e6

    def prior(self, values: list[Floats]) -> Floats:
        """Q on H's pattern, from each block's values."""
        q = np.zeros(self.pattern.nnz)
        for positions, block in zip(self.positions, values, strict=True):
            q[positions] = block
        return q

    def times(self, q: Floats, x: Floats) -> Floats:
        """Qx, where `q` holds Q on H's pattern."""
        return multiply(self.pattern, q, self._without_null(x))

    def penalty(self, q: Floats, x: Floats) -> float:
        """xᵀQx."""
        x = self._without_null(x)
        return float(x @ multiply(self.pattern, q, x))

    def _without_null(self, x: Floats) -> Floats:
        x = x.copy() if self.stiff else x
        for block in self.stiff:
            x[block.columns] = block.field.without_null(x[block.columns])
        return x

    def solve(self, factor: Conditioned, q: Floats, A: sp.csr_array, W: Floats, b: Floats) -> Floats:
        """The x that meets the constraints and maximises bᵀx - xᵀHx / 2, where `factor` is that of H.

        Beside a stiff prior, H holds only a few digits of AᵀWA. The residual has them all, and is solved for again.
        """
        x = factor.solve(b) + factor.reach(self.problem.constraints.e)
        for _ in range(2 if self.stiff else 0):
            x += factor.solve(b - A.T @ (W * (A @ x)) - self.times(q, x))
        return x

    def factorise(self, q: Floats, data: Floats, W: Floats, threads: int) -> Conditioned:
        """The factorised H under the constraints. `q` holds the values of Q, and `data` the stored entries of A."""
        values = q.copy()
        self.sandwich.add_normal(data, W, values)
        pins = np.concatenate(self._pins)
        stiffness = self._stiffness(q, values) if len(pins) else None
        return Conditioned(self.analysis, values, self.problem.constraints, pins, stiffness, threads)

    def _stiffness(self, q: Floats, values: Floats) -> Floats:
        """How much to add to the diagonal of H at each pin.

        With an intrinsic prior, H may be singular but for the constraints. `Conditioned` then raises a few diagonal
        entries, the pins, and takes that out again exactly. Any amount gives the same answer in exact arithmetic.
        Fewest digits are lost with about the precision that the data give to a direction in which the prior is flat.
        """
        total = values[self.pattern.diagonal]
        from_data = np.abs(total - q[self.pattern.diagonal])
        return np.concatenate(
            [
                np.minimum(total[pins], from_data[block.columns].sum() / max(len(pins), 1) or np.inf)
                for block, pins in zip(self.problem.blocks, self._pins, strict=True)
            ]
        )
