"""Meshes, their finite element matrices, and the projectors from basis weights to locations.

Users see the subclasses of `Mesh`. The other packages see the `Basis` inside each, through `basis_of`.
"""

from spdekit.geo.coordinates import as_points
from spdekit.mesh.base import MAX_VERTICES, Mesh
from spdekit.mesh.basis import Basis, basis_of
from spdekit.mesh.build.hull import nonconvex_hull
from spdekit.mesh.build.lattice import mesh_lattice
from spdekit.mesh.build.plane import mesh_2d
from spdekit.mesh.build.sphere import mesh_sphere
from spdekit.mesh.fem import FEM
from spdekit.mesh.line import LineMesh, mesh_1d
from spdekit.mesh.plane import TriangleMesh
from spdekit.mesh.projector import make_A, make_index
from spdekit.mesh.sphere import SphereMesh

__all__ = [
    "FEM",
    "MAX_VERTICES",
    "Basis",
    "LineMesh",
    "Mesh",
    "SphereMesh",
    "TriangleMesh",
    "as_points",
    "basis_of",
    "make_A",
    "make_index",
    "mesh_1d",
    "mesh_2d",
    "mesh_lattice",
    "mesh_sphere",
    "nonconvex_hull",
]
