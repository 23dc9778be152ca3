"""Evaluates the posterior at values of θ: one after another, on threads, or on an executor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from spdekit.common.arrays import Floats
from spdekit.errors import FitError, NotPositiveDefiniteError
from spdekit.inference.approximation import Point, Sites, Start
from spdekit.inference.ep import Propagation
from spdekit.inference.laplace import Laplace
from spdekit.inference.remote import Remote
from spdekit.inference.system import System
from spdekit.linalg import blas_threads

if TYPE_CHECKING:
    from spdekit.typing import Executor

# Below this much work a point is mostly Python, which threads cannot share. Above this many entries of the factor,
# several factors at once take too much memory, and the threads work within one factorisation instead.
LEAST_FLOPS_FOR_THREADS = 1e6
MOST_ENTRIES_FOR_THREADS = 1e8
# Cheap points go to an executor in batches, to spread the cost of a task. Dear ones go singly, to reach more workers.
WORK_FOR_A_TASK = 2e8
MOST_POINTS_IN_A_TASK = 4

Job = tuple[Floats, Start]  # θ, and what its iteration starts from
_Outcome = TypeVar("_Outcome", bound=Point | None)


def evaluate(system: System, job: Job, threads: int = 1, information: bool = False) -> Point:
    """The point by expectation propagation if it starts from sites, and otherwise by the Laplace approximation."""
    theta, start = job
    if isinstance(start, Sites):
        return Propagation(system, theta, start, gradient=True, threads=threads).point(information=information)
    return Laplace(system, theta, start, gradient=True, threads=threads).point(information=information)


def _attempt(system: System, job: Job, threads: int = 1, information: bool = False) -> Point | None:
    try:
        return evaluate(system, job, threads, information)
    except (FitError, NotPositiveDefiniteError):
        return None


def _attempt_batch(system: System, jobs: Sequence[Job]) -> list[Point | None]:
    with blas_threads(1):
        return [_attempt(system, job) for job in jobs]


class Evaluator:
    """Computes `Point`s for the optimiser and the rules of integration, and counts them.

    A point that cannot be computed comes back as None. `tick` is called once for each point, to show progress.
    """

    def __init__(
        self,
        system: System,
        threads: int = 1,
        executor: Executor | None = None,
        tick: Callable[[], object] | None = None,
    ) -> None:
        self.system, self.threads, self._executor, self._tick = system, threads, executor, tick
        self.count = 0
        self._workers: Remote | None = None

    def _counted(self, point: _Outcome) -> _Outcome:
        self.count += 1
        if self._tick is not None:
            self._tick()
        return point

    def first(self, theta: Floats) -> Point:
        """A point with its information matrix, from a cold start. A failure raises."""
        return self._counted(evaluate(self.system, (theta, None), self.threads, information=True))

    def next(self, theta: Floats, near: Point) -> Point | None:
        """A point with its information matrix, started from what a `near` point predicts."""
        return self._counted(_attempt(self.system, (theta, near.start(theta)), self.threads, information=True))

    def _on_executor(self, executor: Executor, jobs: Sequence[Job]) -> list[Point | None]:
        if self._workers is None:  # the system is sent only once, and only if it is needed
            self._workers = Remote(executor, self.system)
        size = int(min(max(WORK_FOR_A_TASK // self.system.work, 1), MOST_POINTS_IN_A_TASK))
        with self._workers.submit(
            _attempt_batch, [jobs[at : at + size] for at in range(0, len(jobs), size)]
        ) as futures:
            return [self._counted(point) for future in futures for point in future.result()]

    def many(self, jobs: Sequence[Job]) -> list[Point | None]:
        """A point for each job, in order and without information matrices. They run in parallel where that pays."""
        if self._executor is not None and len(jobs) > 1:
            return self._on_executor(self._executor, jobs)
        analysis = self.system.analysis
        work = analysis.flops + 100 * self.system.problem.A.base.nnz
        workers = min(self.threads, len(jobs), int(2 * MOST_ENTRIES_FOR_THREADS // analysis.nnz))
        if workers < 2 or work < LEAST_FLOPS_FOR_THREADS:
            return [self._counted(_attempt(self.system, job, self.threads)) for job in jobs]
        pool = ThreadPoolExecutor(workers)
        try:
            task = partial(_attempt, self.system, threads=self.threads // workers)
            return [self._counted(point) for point in pool.map(task, jobs)]
        finally:
            pool.shutdown(cancel_futures=True)
