"""The choice of an order of elimination that keeps the factor sparse."""

from __future__ import annotations

import numpy as np
import pymetis
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spdekit.common.arrays import Bools, Ints
from spdekit.linalg.elimination import Elimination, Neighbours, invert

_METIS_FROM = 60  # operations for each edge; a band that is cheaper would not repay METIS's time within one fit
_TWO_ENDS_FROM = 2e8  # operations; a smaller band never gets a second thread


def choose_order(graph: Neighbours, last: int) -> Elimination:
    """The cheaper of a band ordering and nested dissection, each with the dense rows last.

    A band ordering keeps the entries near the diagonal. Nested dissection splits the graph again and again, and puts
    each separating set after the parts. Bands win on chains, on very small meshes and on space-time models that are
    long in time.
    """
    dense = _dense_rows(graph, last)
    rest, tail = np.flatnonzero(~dense), np.flatnonzero(dense)

    def eliminate(order: Ints) -> Elimination:
        return Elimination.of(graph, np.concatenate([rest[order], tail]))

    edges = sp.csr_array((np.ones(len(graph.neighbours), bool), graph.neighbours, graph.start), (graph.n, graph.n))
    if len(tail):
        edges = edges[rest][:, rest]
    given = np.arange(len(rest))
    if edges.nnz in (0, len(rest) * (len(rest) - 1)):  # diagonal or full, so no order is better
        return eliminate(given)

    bands = [given, reverse_cuthill_mckee(edges, symmetric_mode=True)]
    bounds = [_envelope_flops(edges, order) for order in bands]
    band, bound = bands[np.argmin(bounds)], min(bounds)
    if bound > _METIS_FROM * edges.nnz:
        dissected = eliminate(band[_nested_dissection(edges[band][:, band])])  # neighbours close in memory are quicker
        if dissected.flops <= bound:
            return dissected
    one_end = eliminate(band)
    if one_end.flops < _TWO_ENDS_FROM:
        return one_end
    # Working from both ends to the middle gives the tree two branches, and so work for two threads.
    middle = len(band) // 2
    two_ends = eliminate(np.concatenate([band[:middle], band[middle:][::-1]]))
    return two_ends if two_ends.flops < 1.1 * one_end.flops else one_end


def _dense_rows(graph: Neighbours, last: int) -> Bools:
    """The unknowns to eliminate at the end: the `last` ones, and those linked to so many that they would fill L."""
    degree = np.diff(graph.start)
    dense = degree > max(10 * np.sqrt(graph.n), 4 * degree.mean())
    dense[graph.n - last :] = True
    return dense


def _envelope_flops(edges: sp.csr_array, order: Ints) -> float:
    """A bound on the work in this order: each row of L fills, at most, from its first entry to the diagonal."""
    position = invert(order)
    leftmost, linked = position.copy(), np.flatnonzero(np.diff(edges.indptr))
    leftmost[linked] = np.minimum(position[linked], np.minimum.reduceat(position[edges.indices], edges.indptr[linked]))
    counts = np.cumsum(np.bincount(leftmost, minlength=len(order))) - np.arange(len(order))
    return float(np.square(counts, dtype=float).sum())


def _nested_dissection(edges: sp.csr_array) -> Ints:
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(edges.indptr.astype(index), edges.indices.astype(index))
    # Tighter balance and fewer refinement passes than the defaults save a quarter of the time, at the same fill.
    order, _ = pymetis.nested_dissection(adjacency, options=pymetis.Options(seed=1, ufactor=60, niter=3))
    return np.asarray(order)
