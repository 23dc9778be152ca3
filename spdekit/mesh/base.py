"""`Mesh`: what users see of every mesh, whether on a line, a plane or a sphere."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.common.display import facts
from spdekit.errors import InputError
from spdekit.mesh.basis import Basis
from spdekit.mesh.fem import FEM

if TYPE_CHECKING:
    import pyproj

MAX_VERTICES = 20_000_000


class Mesh:
    """A basis ψ_1, ..., ψ_n in which a field is written as x(s) = Σ_j ψ_j(s) x_j. Meshes are immutable."""

    _basis: Basis

    def __init__(self, basis: Basis) -> None:
        object.__setattr__(self, "_basis", basis)

    @property
    def n(self) -> int:
        """The number of basis functions. A mesh of triangles has one for each vertex."""
        return self._basis.n

    @property
    def crs(self) -> pyproj.CRS | None:
        """The coordinate reference system of plain locations, if the mesh has one."""
        return None

    def fem(self) -> FEM:
        """The finite element matrices ``C``, ``C1``, ``G1`` and ``G2``, each of shape (n, n) and read-only."""
        return self._basis.fem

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

    def _facts(self) -> dict[str, object]:
        """The rows of the table that a notebook shows."""
        return {"basis functions": f"{self.n:,}", "covers": self._basis.coverage}

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A mesh is immutable, so {name!r} cannot be set. Build a new mesh.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A mesh is immutable, so {name!r} cannot be deleted.")
