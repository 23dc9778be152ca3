"""Each field's mesh against its fitted range, where the data are."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats, Ints
from spdekit.mesh import Basis, Mesh, basis_of
from spdekit.posterior.checks.findings import Finding, rounded
from spdekit.posterior.checks.typical import reach, typical_hyper
from spdekit.posterior.mixture import Posterior

FEWEST_EDGES = 4  # to a range. The advice is for six, so that a refit with a slightly shorter range passes.
LONGEST_RANGE = 3  # in extents of the data


@dataclass(frozen=True, eq=False)
class Field:
    """An effect on a mesh. Observation `rows[k]` rests on the node `nodes[k]` with the weight `weights[k]`.

    `ranges` has the fitted range at each node, and `estimated` says that the user did not fix it. With
    anisotropy, the range is `stretch` times longer in one direction and as many times shorter in another.
    """

    name: str
    mesh: Mesh
    rows: Ints
    nodes: Ints
    weights: Floats
    ranges: Floats
    estimated: bool
    stretch: float = 1.0

    @cached_property
    def shares(self) -> Floats:
        """The weights, scaled to sum to one for each observation."""
        return self.weights / np.bincount(self.rows, self.weights)[self.rows]

    def at_data(self, values: Floats) -> Floats:
        """Values on the nodes, interpolated at each observation that the field enters."""
        sums = sp.coo_array((self.shares, (self.rows, self.nodes)), shape=(self.rows.max() + 1, self.mesh.n)) @ values
        return sums.reshape(-1, *values.shape[1:])[np.bincount(self.rows) > 0]

    @cached_property
    def sites(self) -> Floats:
        """The observations' places, in 1, 2 or (on a sphere) 3 columns. An area counts as its centre."""
        return self.basis.onto_space(self.at_data(self.basis.points))

    @property
    def basis(self) -> Basis:
        return basis_of(self.mesh)


def fields(posterior: Posterior) -> Iterator[Field]:
    """Each mesh on which an effect has a range. A field in space and time may have two."""
    specification, h = posterior.specification, typical_hyper(posterior)
    free = np.isin(np.arange(len(h)), specification.hyper.free)
    for name, definition in specification.definitions.items():
        support, slots = specification.design.supports[name], specification.hyper.slots[name]
        on_mesh = any(factor.mesh is not None for factor, _ in support.strides())
        if not on_mesh or not (used := reach(posterior, name).tocoo()).nnz:
            continue
        for own in definition.ranges(support, used.col, h[slots], free[slots]):
            ranges = np.broadcast_to(own.range, own.mesh.n)
            yield Field(name, own.mesh, used.row, own.nodes, used.data, ranges, own.estimated, own.stretch)


def edges(posterior: Posterior) -> Iterator[Finding]:
    """Judged at the median observation, so that a few sites in the coarse outer zone do not count."""
    for field in fields(posterior):
        lengths, ranges = field.at_data(np.column_stack([field.basis.spacing, field.ranges / field.stretch])).T
        middle = np.argpartition(lengths / ranges, len(ranges) // 2)[len(ranges) // 2]
        edge, range_ = lengths[middle], ranges[middle]
        if edge <= range_ / FEWEST_EDGES:
            continue
        wanted, line = rounded(min(range_, np.quantile(ranges, 0.1)) / 6, 2), field.basis.dimension == 1
        harm = "cannot represent it" if range_ < edge else "smooths it, and its detail is taken for noise"
        yield Finding(
            "mesh",
            field.name,
            bool(field.estimated and range_ < edge),
            f"The range of {field.name} is about {rounded(range_)}, but where the data are its mesh has "
            f"{'knots' if line else 'edges of'} about {rounded(edge)}{' apart' * line}, so the mesh {harm}.",
            f"Refit with knots at most {wanted} apart." if line else f"Refit on a mesh with max_edge={wanted} there.",
        )


def extents(posterior: Posterior) -> Iterator[Finding]:
    """A range far beyond the data, which no offset would cure; or else a boundary within one range of them."""
    for field in fields(posterior):
        ranges = field.at_data(field.ranges * field.stretch)
        diagonal = np.linalg.norm(np.ptp(field.sites, axis=0), axis=0, keepdims=True)
        range_, extent = np.median(ranges), field.basis.distance(diagonal)[0]
        if range_ > LONGEST_RANGE * extent:
            if field.estimated:
                yield Finding(
                    "range",
                    field.name,
                    False,
                    f"The range of {field.name}, about {rounded(range_)}, is far beyond the extent of the data, "
                    f"{rounded(extent)}. The field acts as a trend, and the data cannot tell its range, its sigma and "
                    "the intercept apart. Predictions among the data are little affected.",
                    "Replace the field with fixed terms for the trend, or fix the range. Check that its prior is in "
                    "the mesh's units.",
                )
        elif (gaps := field.basis.boundary_distance(field.sites)) is not None and (near := gaps < ranges).any():
            wanted = rounded(2 * ranges[near].max(), 2)  # a near boundary shortens the fitted range
            remedy = (
                f"Refit on a mesh with an outer offset={wanted}, unless the boundary is a real one, such as a coast."
            )
            yield Finding(
                "boundary",
                field.name,
                False,
                f"The boundary of the mesh of {field.name} is within one range (about {rounded(ranges[near].max())}) "
                f"of {near.sum():,} of the {len(near):,} observations, and {rounded(gaps.min(), 2)} from the nearest. "
                "It distorts the field's variance there.",
                f"Extend the knots {wanted} beyond the data at both ends." if field.basis.dimension == 1 else remedy,
            )
