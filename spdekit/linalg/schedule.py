"""Which thread works on which supernodes, and where their fronts are kept meanwhile."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.common.jit import kernel
from spdekit.linalg.elimination import offsets
from spdekit.linalg.supernodes import Supernodes, handover_cost, panel_cost

_TASKS_PER_THREAD = 6


class FrontOffsets(NamedTuple):
    """Where each supernode's front is kept, and when it is to be cleared.

    A front that another task reads is in the array that all tasks share. The others are on the running thread's own
    stack.
    """

    offset: Ints  # where the front starts ...
    shared: Bools  # ... and whether that is in the shared array
    opens: Bools  # the supernode is the first of its parent's children within their task
    childless: Bools  # it has no children within its task
    handed_start: Ints  # delimits each supernode's share of ...
    handed: Ints  # ... the children that belong to other tasks


@dataclass(frozen=True, eq=False)
class Schedule:
    """The tree cut into connected pieces, the tasks, for a pass up (factorisation) or down (inverse).

    Attributes
    ----------
    tasks : the supernodes of each task, ascending.
    needs : the tasks that must end before each one starts.
    urgency : the cost of the longest chain of tasks that starts with each one.
    """

    tasks: list[Ints]
    needs: list[set[int]]
    urgency: Floats
    places: FrontOffsets
    stack_size: int
    shared_size: int
    threads: int

    @classmethod
    def of(cls, nodes: Supernodes, *, threads: int, upward: bool) -> Schedule:
        parent, width, below = nodes.parent, np.diff(nodes.first), np.diff(nodes.row_start)
        task, work = np.zeros(len(parent), np.int64), panel_cost(width, below) + handover_cost(below)
        if threads > 1:
            _cut(parent, work.copy(), work.sum() / (_TASKS_PER_THREAD * threads), task)
        # `cut` marks the supernodes whose parent is in another task. Going up, their updates cross to that task, and
        # only updates need room, since the panels are in L. Going down, their parents' whole fronts cross.
        cut = (parent >= 0) & (task != task[parent])
        shared = cut if upward else np.isin(np.arange(len(parent)), parent[cut])
        size = (below if upward else width + below) ** 2
        places, stack_size, shared_size = _place_fronts(parent, cut, shared, size)

        spent = np.bincount(task, work)
        needs: list[set[int]] = [set() for _ in spent]
        urgency = spent.copy()
        # A child task has a higher number than its parent. In this order, urgency[late] is final before it is used.
        links = sorted(zip(task[cut].tolist(), task[parent[cut]].tolist(), strict=True))
        for early, late in links if upward else [link[::-1] for link in reversed(links)]:
            needs[late].add(early)
            urgency[early] = max(urgency[early], spent[early] + urgency[late])
        tasks = [np.flatnonzero(task == number) for number in range(len(spent))]
        return cls(tasks, needs, urgency, places, stack_size, shared_size, threads)

    def run(self, work: Callable[[Ints, Floats, Floats], None]) -> None:
        """Call ``work(supernodes, stack, shared)`` for every task. An error stops the tasks that have not started."""
        shared = np.empty(self.shared_size)
        if len(self.tasks) == 1:
            return work(self.tasks[0], np.empty(self.stack_size), shared)
        stacks = [np.empty(self.stack_size) for _ in range(self.threads)]
        waiting: list[int] = np.argsort(-self.urgency).tolist()
        running: dict[Future[None], tuple[int, Floats]] = {}
        done: set[int] = set()
        with ThreadPoolExecutor(self.threads) as pool:
            while waiting or running:
                for task in [task for task in waiting if self.needs[task] <= done][: len(stacks)]:
                    waiting.remove(task)
                    stack = stacks.pop()
                    running[pool.submit(work, self.tasks[task], stack, shared)] = task, stack
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    future.result()
                    task, stack = running.pop(future)
                    done.add(task)
                    stacks.append(stack)


def _place_fronts(parent: Ints, cut: Bools, shared: Bools, size: Ints) -> tuple[FrontOffsets, int, int]:
    """The place of every front, and the sizes that a thread's stack and the shared array must have."""
    count = len(parent)
    joined = np.flatnonzero((parent >= 0) & ~cut)
    parents, firsts = np.unique(parent[joined], return_index=True)
    opens, childless = np.zeros(count, bool), np.ones(count, bool)
    opens[joined[firsts]], childless[parents] = True, False

    # A thread's two stacks lie one after the other in a single array.
    stacked = np.where(shared, 0, size)
    side, heights = np.zeros(count, np.int64), np.zeros((count, 2), np.int64)
    _stack_fronts(np.where(cut, -1, parent), stacked, opens, side, heights)
    offset = heights[np.arange(count), side]
    offset[side == 1] += (offset + stacked)[side == 0].max()
    stack_size = int((offset + stacked).max())
    offset[shared] = offsets(size[shared])[:-1]

    handed = np.flatnonzero(cut)[np.argsort(parent[cut], kind="stable")]
    handed_start = offsets(np.bincount(parent[cut], minlength=count))
    return FrontOffsets(offset, shared, opens, childless, handed_start, handed), stack_size, int(size[shared].sum())


@kernel
def _cut(parent: Ints, work: Floats, enough: float, task: Ints) -> None:
    """Cut off a subtree once it holds enough work. Tasks are numbered from the roots, which task 0 holds."""
    for s in range(len(parent)):
        if parent[s] >= 0 and work[s] < enough:
            work[parent[s]] += work[s]
    count = 0
    for s in range(len(parent) - 1, -1, -1):
        if work[s] >= enough and s < len(parent) - 1:
            count += 1
            task[s] = count
        elif parent[s] >= 0:
            task[s] = task[parent[s]]


@kernel
def _stack_fronts(parent: Ints, size: Ints, opens: Bools, side: Ints, heights: Ints) -> None:
    """Put each front on one of two stacks (`side`), and find the heights of both stacks beneath it.

    Going up, a front is in use from when its first child ends until it is added to its parent; going down, for the same
    span reversed. A first child is thus started before its parent and freed while the parent lives on, which one stack
    could not do without moving data. With parent and child on opposite stacks, the spans nest on each.
    """
    for s in range(len(parent) - 1, -1, -1):
        p = parent[s]
        if p >= 0:
            side[s] = 1 - side[p]
            heights[s, side[s]] = heights[p, side[s]]
            heights[s, side[p]] = heights[p, side[p]] + (0 if opens[s] else size[p])
