"""The projector matrix A, which maps basis weights to values at locations, and the index of its columns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from spdekit.common.arguments import as_count
from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.errors import InputError, listing
from spdekit.mesh.base import Mesh
from spdekit.mesh.basis import basis_of

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

    from spdekit.typing import LinePositions, PointsLike

MAX_COLUMNS = 2**31 - 1


def make_A(
    mesh: Mesh,
    loc: PointsLike | LinePositions,
    *,
    index: ArrayLike | None = None,
    group: LinePositions | None = None,
    group_mesh: Mesh | None = None,
    replicate: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    n_group: int | None = None,
    n_replicate: int | None = None,
    outside: str = "raise",
) -> sparse.csr_array:
    """The matrix with A_ij = ψ_j(s_i), so that A x is the field at the locations.

    `group`, `replicate` and `weights` hold one value for each row of A, or a single value for all.

    Parameters
    ----------
    mesh
        Any mesh.
    loc
        Numbers or dates on a line; (x, y) rows on the plane; (lon, lat) or 3D rows on the sphere; or shapely or
        GeoPandas geometry. A polygon gives the average of the field over it.
    index
        The row of `loc` that each row of A uses. By default, each once.
    group
        Zero-based group numbers; with `group_mesh`, locations on that mesh.
    group_mesh
        A 1D mesh with basis φ_k. Row i is then ψ_j(s_i) φ_k(group_i).
    replicate
        Zero-based replicate numbers.
    weights
        A factor for each row, such as the covariate of a spatially varying coefficient.
    n_group, n_replicate
        How many there are. By default, one more than the largest number given.
    outside
        ``"raise"``, or ``"zero"`` for an empty row where a location is missing or not wholly inside the mesh.

    Returns
    -------
    Shape (rows, mesh.n × n_group × n_replicate). Columns run node fastest, then group, then replicate.
    """
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a mesh, such as mesh_2d makes, not {type(mesh).__name__}.")
    if outside not in ("raise", "zero"):
        raise InputError(f"outside must be 'raise' or 'zero', not {outside!r}.")
    A, inside = basis_of(mesh).evaluate(loc)
    used = np.ones(len(inside), dtype=bool)
    if index is not None:
        index = _numbers(np.atleast_1d(index), "index", len(inside), "loc has")
        A, used = A[index], np.bincount(index, minlength=len(inside)) > 0
    if outside == "raise":
        _require_inside(mesh, inside, used, "loc", "the mesh")
    rows = A.shape[0]
    if group_mesh is not None:
        A = row_kronecker(_group_basis(group_mesh, group, n_group, rows, outside), A)
    else:
        A = _spread(A, group, n_group, "group")
    A = _spread(A, replicate, n_replicate, "replicate")
    if weights is not None:
        A.data *= np.repeat(_weights(weights, rows), np.diff(A.indptr))
        A.eliminate_zeros()
    return A


def make_index(name: str, n: int, *, n_group: int = 1, n_replicate: int = 1) -> pd.DataFrame:
    """The node, group and replicate of each column of `make_A`.

    Returns
    -------
    n × n_group × n_replicate rows, with the zero-based columns ``name``, ``name_group`` and ``name_replicate``.
    """
    import pandas as pd

    if not isinstance(name, str) or not name:
        raise InputError(f"name must be the effect's name as text, not {name!r}.")
    shape = as_count(n_replicate, "n_replicate"), as_count(n_group, "n_group"), as_count(n, "n")
    _check_columns(shape[0] * shape[1] * shape[2])
    replicate, group, node = np.indices(shape).reshape(3, -1)
    return pd.DataFrame({name: node, f"{name}_group": group, f"{name}_replicate": replicate})


def _require_inside(mesh: Mesh, inside: Bools, used: Bools, name: str, what: str) -> None:
    lost = np.flatnonzero(used & ~inside)
    if not len(lost):
        return
    if 2 * len(lost) <= used.sum():
        advice = "Extend the mesh, drop those rows, or"
    elif basis_of(mesh).dimension == 1:
        advice = "That is most of them: check that both use the same units and origin, or"
    else:
        advice = "That is most of them: check that both use the same units, CRS and column order, or"
    raise InputError(
        f"{name} is missing or outside {what} ({basis_of(mesh).coverage}) in {len(lost):,} of {used.sum():,} rows: "
        f"{listing(lost)}. {advice} pass outside='zero' for empty rows."
    )


def _group_basis(group_mesh: Mesh, group: Any, n_group: int | None, rows: int, outside: str) -> sparse.csr_array:
    """The basis of `group_mesh` at the group location of each row of A."""
    if not isinstance(group_mesh, Mesh) or basis_of(group_mesh).dimension != 1:
        raise InputError(f"group_mesh must be a 1D mesh from mesh_1d, not {type(group_mesh).__name__}.")
    if group is None:
        raise InputError("group_mesh needs group: the location of each row on that mesh.")
    if n_group is not None and n_group != group_mesh.n:
        raise InputError(f"n_group is {n_group}, but group_mesh has {group_mesh.n} basis functions. Leave n_group out.")
    B, inside = basis_of(group_mesh).evaluate(group)
    if outside == "raise":
        _require_inside(group_mesh, inside, np.ones_like(inside), "group", "group_mesh")
    return B if len(inside) == rows else B[_per_row(np.arange(len(inside)), "group", rows)]


def row_kronecker(slow: sparse.csr_array, fast: sparse.csr_array) -> sparse.csr_array:
    """The row-wise Kronecker product: row i is slow[i] ⊗ fast[i], so the columns of `fast` vary fastest."""
    columns = _check_columns(slow.shape[1] * fast.shape[1])
    copies = fast[np.repeat(np.arange(slow.shape[0]), np.diff(slow.indptr))]  # one for each entry of `slow`
    sizes = np.diff(copies.indptr)
    data = copies.data * np.repeat(slow.data, sizes)
    indices = copies.indices + np.repeat(slow.indices * fast.shape[1], sizes)
    return sparse.csr_array((data, indices, copies.indptr[slow.indptr]), shape=(fast.shape[0], columns))


def _spread(A: sparse.csr_array, levels: Any, count: int | None, name: str) -> sparse.csr_array:
    """Move each row into the block of columns of its group or replicate."""
    count = None if count is None else as_count(count, f"n_{name}")
    if levels is None:
        if count not in (None, 1):
            raise InputError(f"n_{name} is {count}, but {name} is not given. Say which {name} each row belongs to.")
        return A
    levels = _per_row(_numbers(np.atleast_1d(levels), name, count, f"n_{name} is"), name, A.shape[0])
    columns = _check_columns(A.shape[1] * (count or int(levels.max(initial=0)) + 1))
    indices = A.indices + np.repeat((levels * A.shape[1]).astype(np.int32), np.diff(A.indptr))
    return sparse.csr_array((A.data, indices, A.indptr), shape=(A.shape[0], columns))


def _numbers(values: np.ndarray, name: str, count: int | None, bound: str) -> Ints:
    """Check for whole numbers from zero to count − 1. `bound` tells the message where the count comes from."""
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise InputError(
            f"{name} must be a list of whole numbers that count from zero, not {values.dtype} of shape {values.shape}. "
            "Number labels with pandas.factorize, and a boolean mask with np.flatnonzero."
        )
    bad = np.flatnonzero(~((values >= 0) & (values < MAX_COLUMNS) & (values == np.floor(values))))
    if len(bad):
        remedy = " For continuous times, pass group_mesh." if name == "group" else ""
        raise InputError(
            f"{name} must be whole numbers that count from zero, but has {listing(values[bad])} "
            f"in rows {listing(bad)}.{remedy}"
        )
    if count is not None and values.max(initial=-1 if values.dtype.kind != "u" else 0) >= count:
        raise InputError(
            f"{name} reaches {values.max():.0f} (rows {listing(np.flatnonzero(values >= count))}), "
            f"but {bound} only {count}. Indices count from zero."
        )
    return values.astype(np.int64)


def _per_row(values: np.ndarray, name: str, rows: int) -> np.ndarray:
    """One value for each row of A, from that many or from a single one."""
    if values.shape not in ((1,), (rows,)):
        raise InputError(
            f"{name} has shape {values.shape}, but A has {rows} rows. Give one value a row, "
            "and use index= to repeat locations."
        )
    return np.broadcast_to(values, rows)


def _weights(weights: Any, rows: int) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(weights, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"weights must be numbers ({error}).") from error
    values = _per_row(values, "weights", rows)
    if not np.isfinite(values).all():
        bad = listing(np.flatnonzero(~np.isfinite(values)))
        raise InputError(f"weights is missing or infinite in rows {bad}. Drop those rows, or use 0 for no effect.")
    return values


def _check_columns(columns: int) -> int:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"Nodes × groups × replicates is {columns:,}, above the limit of {MAX_COLUMNS:,}. "
            "Number the groups and replicates 0, 1, 2, ..., for example with pandas.factorize."
        )
    return columns
