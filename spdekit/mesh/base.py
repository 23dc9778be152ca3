"""What every mesh offers: a finite set of basis functions ψ_j over a line, a plane or a sphere."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from spdekit.common.arrays import Bools, Floats
from spdekit.common.display import facts
from spdekit.errors import InputError
from spdekit.mesh.basis import Basis
from spdekit.mesh.fem import FEM

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

MAX_VERTICES = 20_000_000


class Mesh(ABC):
    """A basis ψ_1, ..., ψ_n in which a field is written as x(s) = Σ_j ψ_j(s) x_j. Meshes are immutable."""

    @property
    @abstractmethod
    def n(self) -> int:
        """The number of basis functions."""

    @property
    @abstractmethod
    def _dimension(self) -> int:
        """1 on a line; 2 on a plane or a sphere."""

    @property
    def crs(self) -> pyproj.CRS | None:
        """The coordinate reference system of plain locations, if the mesh has one."""
        return None

    def fem(self) -> FEM:
        """The finite element matrices ``C``, ``C1``, ``G1`` and ``G2``, each of shape (n, n) and read-only."""
        return self._fem

    @cached_property
    def _fem(self) -> FEM:
        return self._assemble()

    @abstractmethod
    def _assemble(self) -> FEM: ...

    @property
    def _lumped(self) -> bool:
        """Whether C is diagonal, G1 is symmetric and G2 = G1 C⁻¹ G1."""
        return True

    @abstractmethod
    def _basis(self, loc: Any, *, crs: Any = None) -> tuple[sparse.csr_array, Bools]:
        """The matrix ψ_j(loc_i), and which rows are inside. Rows that are outside or missing are empty.

        `crs` is the reference system of plain coordinates, where it is not the mesh's own.
        """

    @property
    @abstractmethod
    def _integrals(self) -> Floats:
        """∫ψ_j, shape (n,)."""

    @property
    @abstractmethod
    def _nodes(self) -> Floats:
        """A location for each basis function."""

    @property
    @abstractmethod
    def _diameter(self) -> float:
        """The greatest distance across the inner domain."""

    @property
    @abstractmethod
    def _coverage(self) -> str:
        """Where the mesh lies, in words, for messages about locations outside it."""

    @abstractmethod
    def _null_space(self, order: int) -> sparse.csr_array:
        """The (n, r) coefficient vectors that G1 and G2 both annihilate (order 1), or that G2 does (order 2)."""

    @abstractmethod
    def _grid(
        self, *, shape: Any = None, resolution: Any = None, projection: Any = None, names: tuple[str, ...] = ("x", "y")
    ) -> tuple[xr.Dataset, Bools]:
        """An empty raster over the inner domain, and which of its (y, x) cells lie in that domain."""

    def _coefficients(self, values: Any) -> Floats:
        """Check that `values` holds one number for each basis function."""
        try:
            array = np.asarray(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"values must be numbers, one for each basis function: {error}") from error
        if array.shape != (self.n,):
            raise InputError(
                f"values has shape {array.shape}, but the mesh needs ({self.n},): one for each basis function. "
                "Pass one column, and one group or replicate, at a time."
            )
        return array

    def _repr_html_(self) -> str:
        return facts(type(self).__name__, self._facts().items())

    def _facts(self) -> dict[str, Any]:
        return {"basis functions": f"{self.n:,}", "covers": self._coverage}

    def _set(self, **attributes: Any) -> None:
        """Store attributes during construction. Arrays must be the mesh's own, as they become read-only."""
        for name, value in attributes.items():
            self.__dict__[name] = read_only(value) if isinstance(value, np.ndarray) else value

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A mesh is immutable, so {name!r} cannot be set. Build a new mesh.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A mesh is immutable, so {name!r} cannot be deleted.")

    def __getstate__(self) -> dict[str, Any]:
        # Matrices and search indices are quicker to rebuild than to send.
        kind = type(self)
        return {k: v for k, v in self.__dict__.items() if not isinstance(getattr(kind, k, None), cached_property)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)


def read_only(array: Floats) -> Floats:
    """Lock an array that a mesh hands out."""
    array.flags.writeable = False
    return array


def basis_of(mesh: Mesh) -> Basis:
    """The mesh as the other packages see it."""
    return Basis(mesh)
