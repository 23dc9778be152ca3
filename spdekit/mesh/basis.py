"""`Basis`: everything that the other packages may ask of a mesh."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from spdekit.common.arrays import Bools, Floats
from spdekit.mesh.fem import FEM

if TYPE_CHECKING:
    import xarray as xr

    from spdekit.typing import CRSLike


class Basis(ABC):
    """The basis functions ψ_1, ..., ψ_n of a mesh, with the facts about them that users need not see.

    A public `Mesh` checks the user's arguments, holds one of these and delegates to it; `basis_of` hands it to the
    other packages. A new kind of mesh provides the abstract members below. If it is made of triangles, `SurfaceBasis`
    provides most of them.

    A basis does not change once it is built. Lock the arrays that it stores with `read_only`, and make whatever is
    costly a `cached_property`, which is left out of a pickle.
    """

    dimension: int  # 1 on a line; 2 on a plane or a sphere
    radius: float | None = None  # that of a sphere
    dated = False  # the locations are dates, held as days since 1970-01-01

    # The functions.

    @property
    @abstractmethod
    def n(self) -> int:
        """The number of basis functions."""

    @abstractmethod
    def evaluate(self, loc: Any, *, crs: CRSLike | None = None) -> tuple[sparse.csr_array, Bools]:
        """The matrix ψ_j(loc_i), and which locations are inside the mesh. The row of any other location is empty.

        `loc` is in any form that `make_A` takes, and is checked here. `crs` is the reference system of plain
        coordinates, where it is not the mesh's own.
        """

    @property
    @abstractmethod
    def nodes(self) -> Floats:
        """A location for each function, as `evaluate` takes them: shape (n,) on a line and (n, 2) on a surface."""

    @property
    @abstractmethod
    def integrals(self) -> Floats:
        """∫ψ_j, shape (n,): the length or the area that each node stands for."""

    # The finite element matrices.

    @abstractmethod
    def assemble(self) -> FEM:
        """Compute the matrices. Callers read `fem`, which keeps them."""

    @cached_property
    def fem(self) -> FEM:
        return self.assemble()

    @property
    def lumped(self) -> bool:
        """Whether C is diagonal, G1 is symmetric and G2 = G1 C⁻¹ G1."""
        return True

    @abstractmethod
    def null_space(self, order: int) -> sparse.csr_array:
        """The fields that have no roughness, as the columns of an (n, r) matrix of weights.

        With `order` 1 they are the x with G1 x = G2 x = 0, such as a constant. With `order` 2 only G2 x must be zero,
        which on a line can also admit a slope.
        """

    # Where the mesh lies.

    @property
    @abstractmethod
    def diameter(self) -> float:
        """The greatest distance across the inner domain: the region of interest, without the mesh's extension."""

    @property
    @abstractmethod
    def coverage(self) -> str:
        """Where the mesh lies, in words, for messages about locations outside it."""

    @abstractmethod
    def grid(
        self, *, shape: Any = None, resolution: Any = None, projection: Any = None, names: tuple[str, ...] = ("x", "y")
    ) -> tuple[xr.Dataset, Bools]:
        """An empty raster over the inner domain, and which of its cells lie in that domain.

        The first three options are the user's, as for a mesh's `raster`, and are checked here. `names` are those of
        the x and y dimensions. The mask has shape (y, x) on a surface.
        """

    # Lengths. Positions here are Cartesian, with one column on a line, two on the plane and three on the sphere.

    @property
    @abstractmethod
    def points(self) -> Floats:
        """The Cartesian position of each node."""

    @property
    @abstractmethod
    def spacing(self) -> Floats:
        """How fine the mesh is at each node: the mean length of the edges or intervals around it."""

    @abstractmethod
    def boundary_distance(self, points: Floats) -> Floats | None:
        """The distance from each position to the edge of the mesh, or None if it has no edge."""

    def onto_space(self, points: Floats) -> Floats:
        """Move averages of `points` back into the mesh's space. Only a curved space has to."""
        return points

    def distance(self, chord: Floats) -> Floats:
        """The distance within the mesh's space between positions that are `chord` apart in a straight line."""
        return chord

    def __getstate__(self) -> dict[str, object]:
        # Matrices and search indices are quicker to rebuild than to send.
        kind = type(self)
        return {k: v for k, v in self.__dict__.items() if not isinstance(getattr(kind, k, None), cached_property)}

    def __setstate__(self, state: dict[str, object]) -> None:
        # An array comes out of a pickle or a deep copy writable.
        self.__dict__.update({k: read_only(v) if isinstance(v, np.ndarray) else v for k, v in state.items()})


def read_only(array: Floats) -> Floats:
    """Lock an array that a mesh hands out, and return it. It must be the mesh's own, not the user's."""
    array.flags.writeable = False
    return array


_Kind = TypeVar("_Kind", bound=Basis, covariant=True)


class _HasBasis(Protocol[_Kind]):
    """A mesh, described so that a type checker knows which subclass of `Basis` it holds."""

    @property
    def _basis(self) -> _Kind: ...


def basis_of(mesh: _HasBasis[_Kind]) -> _Kind:
    """The mesh as the other packages see it: a `Basis` for any `Mesh`, a `LineBasis` for a `LineMesh`, and so on."""
    return mesh._basis
