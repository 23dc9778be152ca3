"""The layout of a Cholesky factor L as dense blocks, so that BLAS can do the arithmetic.

A supernode is a run of columns of L that have the same rows below them, and its panel is the dense block that holds
those columns. The supernodes form a tree, in which the parent of each owns the first of the rows below it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from spdekit.common.arrays import Floats, Ints
from spdekit.common.jit import kernel
from spdekit.common.limits import memory
from spdekit.errors import InputError
from spdekit.linalg.elimination import Elimination, Neighbours, invert, offsets, postorder
from spdekit.linalg.pattern import Pattern

MOST_ENTRIES = 2_000_000_000  # 16 GB, and positions within a panel still fit 32 bits
FACTORS_HELD = 2  # a fit keeps one factor while it makes the next


class Supernodes(NamedTuple):
    """Supernode s has k columns, and r rows below them. Its panel of L is (k + r) × k and column-major.

    Its front is the square matrix on the same k + r rows. Children come before their parents. The arrays named
    ``*_start`` and `first` have one element more than there are supernodes, and delimit each one's share.
    """

    order: Ints  # the unknown of each column of L
    first: Ints  # the first column
    parent: Ints  # -1 for a root
    row_start: Ints
    rows: Ints  # the rows below the columns, ascending
    in_parent: Ints  # where each of those rows is in the parent's front
    panel_start: Ints
    entry_start: Ints
    source: Ints  # the matrix's entries, as places in a vector of values ...
    target: Ints  # ... and as places in the panel
    diagonal: Ints  # where each column's diagonal entry is in a vector of values


def find_supernodes(pattern: Pattern, graph: Neighbours, elimination: Elimination) -> Supernodes:
    """Group the columns, and map the entries of the matrix and the rows of each child to their places."""
    _check_size(int(elimination.counts.sum()), pattern.n)
    order, width, below, parent = _group_columns(elimination)
    panel_start = offsets(width * (width + below))
    _check_size(int(panel_start[-1]), pattern.n)
    row_start = offsets(below)
    nodes = Supernodes(
        order=order,
        first=offsets(width),
        parent=parent,
        row_start=row_start,
        rows=np.empty(row_start[-1], np.uint32),
        in_parent=np.empty(row_start[-1], np.uint32),
        panel_start=panel_start,
        entry_start=np.zeros(len(width) + 1, np.int64),
        source=np.empty(pattern.nnz, np.uint32),
        target=np.empty(pattern.nnz, np.uint32),
        diagonal=pattern.diagonal[order].astype(np.int64),
    )
    position, owner = invert(order), np.repeat(np.arange(len(width)), width)
    _list_rows(nodes, graph.start, graph.neighbours, position, owner, row_start[:-1].copy(), np.full(len(width), -1))
    _map_entries(nodes, graph.start, graph.neighbours, graph.entry, position, np.empty(pattern.n, np.int64))
    return nodes


def _check_size(entries: int, n: int) -> None:
    limit = int(min(MOST_ENTRIES, memory() / (8 * FACTORS_HELD)))
    if entries > limit:
        why = f" with {1e-9 * memory():,.1f} GB of memory" if limit < MOST_ENTRIES else ""
        raise InputError(
            f"The Cholesky factor for these {n:,} unknowns would hold {entries:,} entries ({8e-9 * entries:,.1f} GB), "
            f"and the limit is {limit:,}{why}. Use a coarser mesh, fewer time points or fewer crossed effects."
        )


def _group_columns(elimination: Elimination) -> tuple[Ints, Ints, Ints, Ints]:
    """The final order of the unknowns, and each supernode's width, number of rows below it, and parent."""
    parent, counts, n = elimination.parent, elimination.counts, len(elimination.order)
    # A column continues into the next if that is its parent and has the same rows but one.
    continues = (parent[:-1] == np.arange(1, n)) & (counts[:-1] == counts[1:] + 1)
    ends = np.append(np.flatnonzero(~continues), n - 1)
    width, below = np.diff(ends, prepend=-1), counts[ends] - 1
    owner = np.repeat(np.arange(len(ends)), width)
    parent = np.append(owner, -1)[parent[ends]]

    # Merge small supernodes, then renumber those that are left, and move each one's columns together. Appending -1 to a
    # table lets a root's parent, -1, map to itself.
    merged_into = np.arange(len(ends))
    _relax(parent, width, below, panel_cost(width, below), merged_into)
    kept = np.flatnonzero(width)
    number = np.cumsum(width > 0)[merged_into] - 1
    post, parent = postorder(np.append(number, -1)[parent[kept]])
    columns = np.argsort(invert(post)[number[owner]], kind="stable")
    return elimination.order[columns], width[kept[post]], below[kept[post]], parent


@register_jitable
def panel_cost(k: Any, r: Any) -> Any:
    """The time for a panel of k columns and r rows below, in floating-point operations at the speed of `gemm`."""
    return k * (k * k / 3 + k * r + r * r) + 100.0 * k * (k + r)


@register_jitable
def handover_cost(r: Any) -> Any:
    """The time, in the same units, to start a front and to pass its update to its parent."""
    return 20.0 * r * r + 10_000.0


@kernel
def _relax(parent: Ints, width: Ints, below: Ints, useful: Floats, merged_into: Ints) -> None:
    """Merge a child into its parent where computing with the extra zeros is quicker than the handover.

    `useful` is the cost of each supernode without such zeros. In a banded matrix every single merge passes the test,
    and all would become one dense block. So a supernode's total cost of zeros is also limited, to two handovers. A
    merged child is left with width 0.
    """
    for s in range(len(parent)):
        p = parent[s]
        if p < 0:
            continue
        merged, saved = panel_cost(width[s] + width[p], below[p]), handover_cost(below[s])
        apart = panel_cost(width[s], below[s]) + panel_cost(width[p], below[p])
        if merged - apart <= saved and merged - useful[s] - useful[p] <= 2 * saved:
            width[p] += width[s]
            useful[p] += useful[s]
            width[s], merged_into[s] = 0, p
    # Follow each chain of merges to its end.
    for s in range(len(parent) - 1, -1, -1):
        merged_into[s] = merged_into[merged_into[s]]


@kernel
def _list_rows(
    nodes: Supernodes, start: Ints, neighbours: Ints, position: Ints, owner: Ints, free: Ints, seen: Ints
) -> None:
    """Fill in `nodes.rows` and `nodes.in_parent`.

    Row i of L has entries in the supernodes on the paths from i's earlier neighbours up the tree to its own. Taking the
    rows in order leaves every list sorted. `owner` is the supernode of each column, `free` the next place in each
    supernode's list, and `seen` the last row that each was given.
    """
    order, first, parent, row_start = nodes.order, nodes.first, nodes.parent, nodes.row_start
    rows, in_parent = nodes.rows, nodes.in_parent
    for i in range(len(order)):
        home = owner[i]
        seen[home] = i
        for e in range(start[order[i]], start[order[i] + 1]):
            j = position[neighbours[e]]
            s = owner[j] if j < i else home
            while seen[s] != i:
                seen[s], p = i, parent[s]
                rows[free[s]] = i
                # In the parent's front, row i is one of its own columns, or else its latest row below them. The parent
                # has been given that row already if seen[p] == i, and otherwise gets it next.
                if p == home:
                    in_parent[free[s]] = i - first[p]
                else:
                    in_parent[free[s]] = first[p + 1] - first[p] + free[p] - row_start[p] - (seen[p] == i)
                free[s] += 1
                s = p


@kernel
def _map_entries(nodes: Supernodes, start: Ints, neighbours: Ints, entry: Ints, position: Ints, local: Ints) -> None:
    """Fill in `nodes.source`, `target` and `entry_start`. `local` maps a row of L to its row in the current panel."""
    order, first, row_start, source, target = nodes.order, nodes.first, nodes.row_start, nodes.source, nodes.target
    count = 0
    for s in range(len(first) - 1):
        k, r = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        for i in range(k):
            local[first[s] + i] = i
        for i in range(r):
            local[nodes.rows[row_start[s] + i]] = k + i
        for j in range(first[s], first[s + 1]):
            column = local[j] * (k + r)
            source[count], target[count] = nodes.diagonal[j], column + local[j]
            count += 1
            for e in range(start[order[j]], start[order[j] + 1]):
                i = position[neighbours[e]]
                if i > j:
                    source[count], target[count] = entry[e], column + local[i]
                    count += 1
        nodes.entry_start[s + 1] = count
