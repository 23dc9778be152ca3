"""`Basis`: everything that the other packages may ask of a mesh."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from scipy import sparse

from spdekit.common.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    import xarray as xr

    from spdekit.mesh.base import Mesh


class Basis:
    """The basis functions ψ_j of a mesh, with the facts about them that users need not see."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh: Any = mesh

    def evaluate(self, loc: Any, *, crs: Any = None) -> tuple[sparse.csr_array, Bools]:
        return self._mesh._basis(loc, crs=crs)

    def null_space(self, order: int) -> sparse.csr_array:
        return self._mesh._null_space(order)

    def grid(self, **layout: Any) -> tuple[xr.Dataset, Bools]:
        return self._mesh._grid(**layout)

    def contains(self, xy: Floats) -> Bools:
        return self._mesh._locator.find(self._mesh._positions(xy, None))[0] >= 0

    @property
    def dated(self) -> bool:
        return getattr(self._mesh, "_dated", False)

    @property
    def dimension(self) -> int:
        return self._mesh._dimension

    @property
    def lumped(self) -> bool:
        return self._mesh._lumped

    @property
    def integrals(self) -> Floats:
        return self._mesh._integrals

    @property
    def nodes(self) -> Floats:
        return self._mesh._nodes

    @property
    def diameter(self) -> float:
        return self._mesh._diameter

    @property
    def coverage(self) -> str:
        return self._mesh._coverage

    @property
    def edge_lengths(self) -> Floats:
        return self._mesh._edge_lengths

    @property
    def boundary_edges(self) -> Ints:
        return self._mesh._boundary_edges

    @property
    def given_domain(self) -> Any:
        return self._mesh._given_domain

    @property
    def interval(self) -> tuple[float, float]:
        return self._mesh._interval

    @property
    def knots(self) -> Floats:
        return self._mesh._knots
