"""The posterior precision H = Q + AᵀWA on one fixed pattern, analysed once."""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Floats, Ints
from spdekit.inference.problem import Problem
from spdekit.linalg import Pattern, analyse
from spdekit.linalg.conditioning import Conditioned
from spdekit.linalg.products import Sandwich, multiply, pairs

MAX_DENSE_ENTRIES = 30_000_000


def _pattern(problem: Problem, extra: tuple[Ints, Ints] | None) -> Pattern:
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
    """Assembles and factorises H. `extra` names further entries at which its inverse will be wanted."""

    def __init__(self, problem: Problem, solver: str = "auto", extra: tuple[Ints, Ints] | None = None) -> None:
        self.problem = problem
        self.pattern = _pattern(problem, extra)
        self.analysis = analyse(self.pattern, solver=solver, last=problem.blocks[-1].field.pattern.n)
        self.sandwich = Sandwich(self.pattern, problem.A.base)
        self.positions = [
            self.pattern.find(b.field.pattern.indices + b.columns.start, b.field.pattern.columns + b.columns.start)
            for b in problem.blocks
        ]
        self._pins = [block.field.posterior_pins + block.columns.start for block in problem.blocks]

    @property
    def work(self) -> float:
        """A point's cost, in units of about a nanosecond on a laptop. Counted, not timed, so that fits repeat."""
        sparse = 60 * self.analysis.nnz + 30 * self.problem.A.base.nnz
        return (self.analysis.flops / 10 + sparse + 1e6) * (1 if self.problem.quadratic else 2)

    def prior(self, values: list[Floats]) -> Floats:
        """Q on H's pattern, from each block's values."""
        q = np.zeros(self.pattern.nnz)
        for positions, block in zip(self.positions, values, strict=True):
            q[positions] = block
        return q

    def times(self, q: Floats, x: Floats) -> Floats:
        return multiply(self.pattern, q, x)

    def factorise(self, q: Floats, data: Floats, W: Floats, threads: int) -> Conditioned:
        """H under the constraints, where the design matrix holds `data`."""
        values = q.copy()
        self.sandwich.add_normal(data, W, values)
        pins = np.concatenate(self._pins)
        stiffness = self._stiffness(q, values) if len(pins) else None
        return Conditioned(self.analysis, values, self.problem.constraints, pins, stiffness, threads)

    def _stiffness(self, q: Floats, values: Floats) -> Floats:
        """Any stiffness is exact, but one near the data's precision for a flat direction loses fewest digits."""
        total = values[self.pattern.diagonal]
        from_data = np.abs(total - q[self.pattern.diagonal])
        return np.concatenate(
            [
                np.minimum(total[pins], from_data[block.columns].sum() / max(len(pins), 1) or np.inf)
                for block, pins in zip(self.problem.blocks, self._pins, strict=True)
            ]
        )
