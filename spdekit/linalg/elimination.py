"""The elimination tree and the column counts of a Cholesky factor, in time nearly linear in the matrix's entries.

In the tree, the parent of column j of L is the first row below the diagonal in which that column has an entry. A column
depends only on its descendants, so separate subtrees can be factorised independently.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spdekit.common.arrays import Ints
from spdekit.common.jit import kernel
from spdekit.linalg.blas import at
from spdekit.linalg.pattern import Pattern


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The neighbours of unknown i are ``neighbours[start[i]:start[i + 1]]``.

    `entry` says where each of these edges is in a vector of values on the pattern.
    """

    start: Ints
    neighbours: Ints
    entry: Ints

    @classmethod
    def of(cls, pattern: Pattern) -> Neighbours:
        n = pattern.n
        # An unknown's neighbours are the entries in its row and its column, less the diagonal, which is in both.
        start = offsets(np.bincount(pattern.indices, minlength=n) + np.diff(pattern.indptr) - 2)
        neighbours, entry = np.empty(start[-1], np.int32), np.empty(start[-1], np.int32)
        indptr, indices = np.array(pattern.indptr, np.int64), np.array(pattern.indices, np.int32)
        _fill_graph(indptr, indices, start[:-1].copy(), neighbours, entry)
        return cls(start, neighbours, entry)

    @property
    def n(self) -> int:
        return len(self.start) - 1


@dataclass(frozen=True, eq=False)
class Elimination:
    """An order of elimination in which every subtree is contiguous, and the shape of its factor.

    Attributes
    ----------
    order : the unknown of each column of L.
    parent : the first row below the diagonal in each column, or -1.
    counts : the entries in each column, with the diagonal.
    """

    order: Ints
    parent: Ints
    counts: Ints

    @classmethod
    def of(cls, graph: Neighbours, order: Ints) -> Elimination:
        """The elimination in this order, rearranged so that subtrees are contiguous. That leaves the fill as it is."""
        n = graph.n
        order = order.astype(np.int64)
        parent = np.full(n, -1)
        _find_parents(graph.start, graph.neighbours, order, invert(order), parent, np.full(n, -1))
        post, parent = postorder(parent)
        order, counts = order[post], np.zeros(n, np.int64)
        _count_columns(
            graph.start, graph.neighbours, order, invert(order), parent, counts, np.full(n, -1), np.arange(n)
        )
        return cls(order, parent, counts)

    @property
    def flops(self) -> float:
        return float(np.square(self.counts, dtype=float).sum())


def offsets(sizes: Ints) -> Ints:
    """Where each of a run of blocks starts, and then where the last one ends."""
    start = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=start[1:])
    return start


def invert(order: Ints) -> Ints:
    """The inverse of a permutation."""
    position = np.empty(len(order), np.int64)
    position[order] = np.arange(len(order))
    return position


def postorder(parent: Ints) -> tuple[Ints, Ints]:
    """The nodes of a forest with each subtree contiguous and its root last, and the parents in that numbering.

    Parents must come after their children. Siblings keep their order.
    """
    position = np.empty(len(parent), np.int64)
    _number_subtrees(parent, np.ones(len(parent), np.int64), position)
    post = invert(position)
    return post, np.append(position, -1)[parent[post]]


@kernel
def _fill_graph(indptr: Ints, indices: Ints, free: Ints, neighbours: Ints, entry: Ints) -> None:
    """List every entry below the diagonal under both its unknowns. `free` is the next place in each one's list."""
    for j in range(len(free)):
        for e in range(indptr[j] + 1, indptr[j + 1]):
            i = indices[e]
            neighbours[free[i]], entry[free[i]] = j, e
            neighbours[free[j]], entry[free[j]] = i, e
            free[i] += 1
            free[j] += 1


@kernel
def _find_parents(start: Ints, neighbours: Ints, order: Ints, position: Ints, parent: Ints, shortcut: Ints) -> None:
    """Liu's algorithm: from each earlier neighbour of i, climb to the root so far, and make i its parent.

    `shortcut` points from each column to some ancestor. Each climb redirects it to i, which keeps later climbs short.
    """
    above = at(shortcut, 0)
    for i in range(len(order)):
        for e in range(start[order[i]], start[order[i] + 1]):
            j = position[neighbours[e]]
            while j < i:
                following = above[j]
                above[j] = i
                if following < 0:
                    parent[j] = i
                    break
                j = following


@kernel
def _number_subtrees(parent: Ints, size: Ints, position: Ints) -> None:
    """Find each node's `position` in postorder: size the subtrees, then hand out places from the roots down."""
    n = len(parent)
    for j in range(n):
        if parent[j] >= 0:
            size[parent[j]] += size[j]
    last_free = n - 1
    for j in range(n - 1, -1, -1):
        if parent[j] < 0:
            position[j] = last_free
            last_free -= size[j]
        else:
            position[j] = size[parent[j]]
            size[parent[j]] -= size[j]
        size[j] = position[j] - 1  # from here on, the last place that is free for j's children


@kernel
def _count_columns(
    start: Ints, neighbours: Ints, order: Ints, position: Ints, parent: Ints, counts: Ints, previous: Ints, link: Ints
) -> None:
    """Count the row subtrees that contain each column, after Gilbert, Ng and Peyton.

    Row i of L is the union of the tree's paths from i's earlier neighbours up to i. Put +1 on each neighbour, -1 on
    the common ancestor of consecutive neighbours and -1 above i: the sum over a subtree is then 1 if its root is in
    the row and 0 if it is not.
    """
    up = at(link, 0)
    for j in range(len(order)):
        if previous[j] < 0:
            counts[j] += 1
        for e in range(start[order[j]], start[order[j] + 1]):
            i = position[neighbours[e]]
            if i > j:
                counts[j] += 1
                # The common ancestor of j and of row i's previous neighbour is the root of that neighbour's finished
                # subtree. `up` links finished columns to their parents, and is shortened on the way.
                ancestor = previous[i]
                previous[i] = j
                if ancestor >= 0:
                    while up[ancestor] != ancestor:
                        up[ancestor] = up[up[ancestor]]
                        ancestor = up[ancestor]
                    counts[ancestor] -= 1
        if parent[j] >= 0:
            up[j] = parent[j]
            counts[parent[j]] += counts[j] - 1
