"""The native solver: supernodal kernels on SciPy's BLAS."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from spdekit.common.arrays import Floats, Ints
from spdekit.linalg.cholesky import factorise_fronts
from spdekit.linalg.elimination import Neighbours
from spdekit.linalg.inverse import WIDEST_BLOCK, invert_fronts
from spdekit.linalg.ordering import choose_order
from spdekit.linalg.pattern import Pattern
from spdekit.linalg.schedule import Schedule
from spdekit.linalg.solver import SMALLEST_PIVOT, checked_columns, checked_values, not_positive_definite
from spdekit.linalg.substitution import substitute
from spdekit.linalg.supernodes import Supernodes, find_supernodes
from spdekit.linalg.threads import blas_threads

FLOPS_PER_THREAD = 1e8  # with less to do, a thread costs more than it saves


@dataclass(frozen=True, eq=False, repr=False)
class NativeAnalysis:
    """See `spdekit.linalg.solver.Analysis`."""

    pattern: Pattern
    nnz: int
    flops: float
    nodes: Supernodes
    tallest: int  # the most rows in a panel
    _schedules: dict[tuple[int, bool], Schedule] = field(default_factory=dict)

    solver = "native"

    @classmethod
    def of(cls, pattern: Pattern, last: int) -> NativeAnalysis:
        graph = Neighbours.of(pattern)
        elimination = choose_order(graph, last)
        nodes = find_supernodes(pattern, graph, elimination)
        tallest = int(np.diff(nodes.first + nodes.row_start).max())
        return cls(pattern, int(elimination.counts.sum()), elimination.flops, nodes, tallest)

    def factorise(self, values: Floats, *, threads: int = 1) -> NativeFactor:
        values, nodes = checked_values(values, self.pattern), self.nodes
        schedule = self.schedule(threads, upward=True)
        # `pivots` goes in as the bound that each pivot must exceed, and comes back as the pivots.
        L, pivots = np.empty(nodes.panel_start[-1]), SMALLEST_PIVOT * values[nodes.diagonal]

        def work(task: Ints, stack: Floats, shared: Floats) -> None:
            failed = factorise_fronts(nodes, schedule.places, task, values, L, pivots, stack, shared)
            if failed >= 0:
                raise not_positive_definite(nodes.order[failed])

        with blas_threads(1):
            schedule.run(work)
        return NativeFactor(self, L, float(np.log(pivots).sum()))

    def schedule(self, threads: int, *, upward: bool) -> Schedule:
        """The plan for a pass up or down the tree, on as many of the threads as there is work for. It is kept."""
        threads = max(1, min(threads, int(self.flops / FLOPS_PER_THREAD)))
        if (threads, upward) not in self._schedules:  # threads that race here store equal schedules
            self._schedules[threads, upward] = Schedule.of(self.nodes, threads=threads, upward=upward)
        return self._schedules[threads, upward]


@dataclass(frozen=True, eq=False, repr=False)
class NativeFactor:
    """See `spdekit.linalg.solver.Factor`."""

    analysis: NativeAnalysis
    L: Floats  # the panels, one after another
    logdet: float

    def solve(self, b: Floats) -> Floats:
        return self._substitute(b, forward=True)

    def sample(self, z: Floats) -> Floats:
        return self._substitute(z, forward=False)

    def inverse(self, *, threads: int = 1) -> Floats:
        analysis = self.analysis
        schedule = analysis.schedule(threads, upward=False)
        result = np.empty(analysis.pattern.nnz)

        def work(task: Ints, stack: Floats, shared: Floats) -> None:
            columns = np.empty(analysis.tallest * WIDEST_BLOCK)
            invert_fronts(analysis.nodes, schedule.places, task, self.L, result, stack, shared, columns)

        with blas_threads(1):
            schedule.run(work)
        return result

    def _substitute(self, b: Floats, *, forward: bool) -> Floats:
        analysis = self.analysis
        b = checked_columns(b, analysis.pattern.n)
        return substitute(analysis.nodes, analysis.tallest, self.L, b, forward=forward)
