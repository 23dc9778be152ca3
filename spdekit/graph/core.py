"""The neighbourhood graph of a set of areas."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sized
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError
from spdekit.graph.files import read_bugs, read_inla, write_inla
from spdekit.graph.weights import Weights, area_labels, as_weights, asymmetric_pair, check_no_loops, rows_of

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from spdekit.typing import FilePath, GraphLike, ShapesLike


def _check_undirected(weights: Weights) -> None:
    matrix = weights.matrix.copy()
    check_no_loops(weights, "the graph")
    if (matrix.data < 0).any():
        at = np.argmax(matrix.data < 0)
        area, other = weights.pair(rows_of(matrix)[at], matrix.indices[at])
        raise InputError(
            f"The weight between the areas {area} and {other} is {matrix.data[at]:g}, but a graph's weights are "
            "positive. For a higher-order CAR, give its structure matrix to sk.Generic."
        )
    if (pair := asymmetric_pair(matrix)) is None:
        return
    (area, other), back = weights.pair(*pair), matrix[pair[::-1]]
    if not back:
        raise InputError(
            f"The graph is not symmetric: area {area} has the neighbour {other}, but {other} does not have {area}. "
            "Add the missing link or drop the other. Of the models, only sk.SAR takes one-way links."
        )
    raise InputError(
        f"The graph is not symmetric: the weight from area {area} to {other} is {matrix[pair]:.12g}, and back it is "
        f"{back:.12g}. Give the weights as they were before any row standardisation."
    )


class Graph:
    """Areas and the symmetric, positive weights between neighbours.

    Parameters
    ----------
    adjacency
        A square matrix, dense or sparse, or a DataFrame with the areas on both axes; a list with each area's
        neighbours, counted from 0; a dict from each area to its neighbours, or to a dict of their weights; or
        libpysal's ``W`` or ``Graph``.
    labels : sequence
        What the data call the areas, in order. By default the labels that `adjacency` has, or 0, 1, ...

    Attributes
    ----------
    n : int
    labels : pandas.Index
    geometry : GeoSeries, array of polygons or None
        The polygons, if the graph was built from them.
    """

    def __init__(self, adjacency: GraphLike | Weights, *, labels: Iterable[Hashable] | None = None) -> None:
        if isinstance(adjacency, Graph):
            weights = Weights(listed_weights(adjacency), adjacency.labels)
        else:
            weights = as_weights(adjacency, "the graph")
        if labels is not None:
            weights = replace(weights, labels=area_labels(labels, len(weights.labels)))
        _check_undirected(weights)
        self.labels: pd.Index = weights.labels
        self.n = len(self.labels)
        self.geometry: Any = adjacency.geometry if isinstance(adjacency, Graph) else None
        matrix = weights.matrix.copy()
        matrix.eliminate_zeros()
        # Vectors in the style of BUGS, such as a proper CAR's C, follow the order in which neighbours were listed.
        self._neighbours = matrix.indices.astype(np.int64)
        matrix.sort_indices()
        self._adjacency = sp.csr_array((matrix + matrix.T) / 2)

    @classmethod
    def from_polygons(
        cls,
        geoms: ShapesLike,
        contiguity: str = "rook",
        labels: Iterable[Hashable] | None = None,
        *,
        tolerance: float | None = None,
    ) -> Graph:
        """Join the polygons that touch. Their vertices need not coincide.

        Parameters
        ----------
        geoms : GeoSeries, GeoDataFrame or sequence of shapely polygons
        contiguity : {"rook", "queen"}
            Rook neighbours share a stretch of border; for queen neighbours a point is enough.
        labels : sequence
            By default the index of a GeoSeries, or else 0, 1, ...
        tolerance : float
            The widest gap that is bridged, in the units of the coordinates. By default 1e-4 of the square root of the
            smaller polygon's area.
        """
        from spdekit.graph.polygons import checked_polygons, touching

        if not isinstance(contiguity, str) or contiguity not in ("rook", "queen"):
            raise InputError(f"contiguity must be 'rook' or 'queen', not {contiguity!r}.")
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 <= float(tolerance) < np.inf):
            raise InputError(f"tolerance must be a distance, 0 or more, not {tolerance!r}.")
        geoms = getattr(geoms, "geometry", None) if isinstance(geoms, pd.DataFrame) else geoms
        if isinstance(geoms, str) or not isinstance(geoms, Sized) or not len(geoms):
            raise InputError("geoms must be a GeoSeries, a GeoDataFrame or a list of polygons, with at least one.")
        if labels is None:
            labels = geoms.index if isinstance(geoms, pd.Series) else range(len(geoms))
        labels = area_labels(labels, len(geoms))
        shapes = checked_polygons(geoms, labels)
        graph = cls(touching(shapes, contiguity == "rook", tolerance), labels=labels)
        graph.geometry = geoms.set_axis(labels).copy() if isinstance(geoms, pd.Series) else shapes
        return graph

    @classmethod
    def from_bugs(
        cls,
        adj: ArrayLike,
        num: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        labels: Iterable[Hashable] | None = None,
    ) -> Graph:
        """From the vectors of BUGS and NIMBLE, which count areas from 1. So do the default labels.

        Parameters
        ----------
        adj : (sum(num),)
            The neighbours of the first area, then those of the second, and so on.
        num : (n,)
            How many neighbours each area has.
        weights : (sum(num),)
            One for each entry of `adj`; by default 1.
        labels : sequence
        """
        return cls(read_bugs(adj, num, weights, labels))

    @property
    def adjacency(self) -> sp.csr_array:
        """A copy of the (n, n) matrix of weights."""
        return self._adjacency.copy()

    @property
    def components(self) -> Ints:
        """For each area, the number of its connected component, from 0. A lone area is a component."""
        return connected_components(self._adjacency, directed=False)[1].astype(np.int64)

    def to_bugs(self) -> tuple[Ints, Ints, Floats]:
        """``(adj, num, weights)``, with the areas counted from 1 in the order of `labels`."""
        listed = listed_weights(self)
        return self._neighbours + 1, np.diff(listed.indptr).astype(np.int64), listed.data

    def write(self, path: FilePath) -> None:
        """Write R-INLA's graph file, which holds no weights.

        Labels that number the areas from 0 or from 1 are kept. Any others become 1, 2, ... in the order of `labels`.
        """
        write_inla(path, self._adjacency, self.labels)

    def __repr__(self) -> str:
        sizes = np.bincount(self.components)
        return (
            f"Graph(areas: {self.n:,}, links: {self._adjacency.nnz // 2:,}, components: {len(sizes):,}, "
            f"lone areas: {(sizes == 1).sum():,})"
        )


def as_graph(source: GraphLike) -> Graph:
    """A `Graph` from anything that stands for one."""
    return source if isinstance(source, Graph) else Graph(source)


def read_graph(path: FilePath) -> Graph:
    """Read R-INLA's graph file: the number of areas, then each area's number, count of neighbours and neighbours.

    The areas are numbered from 0 or from 1, and those numbers are the graph's labels.
    """
    weights = read_inla(path)
    try:
        return Graph(weights)
    except InputError as error:
        raise InputError(f"{path} is not a valid graph file. {error}") from None


def listed_weights(graph: Graph) -> sp.csr_array:
    """The weights, with each row in the order in which its neighbours were given."""
    W = graph._adjacency
    values = W[rows_of(W), graph._neighbours] if W.nnz else np.empty(0)
    return sp.csr_array((values, graph._neighbours.copy(), W.indptr.copy()), shape=W.shape)
