"""Meshes on a line or a circle: B-spline bases for time, seasons, depth and smooth covariate effects."""

from __future__ import annotations

from datetime import timedelta
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from spdekit.common.arrays import Bools, Floats
from spdekit.common.options import option
from spdekit.errors import InputError, listing
from spdekit.mesh.base import MAX_VERTICES, Mesh
from spdekit.mesh.basis import Basis, read_only
from spdekit.mesh.fem import FEM
from spdekit.mesh.splines import Splines
from spdekit.mesh.times import as_dates, as_days, as_line_positions

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

    from spdekit.typing import CRSLike, LinePositions

_ENDS = ("neumann", "dirichlet", "free", "cyclic")
_DEFAULT_CELLS = 200


def mesh_1d(
    knots: LinePositions,
    *,
    degree: int = 1,
    boundary: str | tuple[str, str] = "neumann",
    interval: LinePositions | None = None,
) -> LineMesh:
    """A B-spline basis on a line or a circle.

    Parameters
    ----------
    knots
        Numbers or dates, evenly spaced or not. They are sorted, and repeats count once. With dates, lengths such
        as a range are in days.
    degree
        1 for piecewise linear functions, 2 for piecewise quadratic ones with a continuous slope.
    boundary
        ``"neumann"`` (zero slope), ``"dirichlet"`` (zero value), ``"free"`` (no condition), a pair of those for
        the two ends, or ``"cyclic"`` (the ends are the same point, and every location wraps round).
    interval
        The (start, end) of the domain; by default the first and last knots. Its ends become knots, except on a
        cyclic mesh, where it gives the period.
    """
    return LineMesh(knots, degree=degree, boundary=boundary, interval=interval)


class LineMesh(Mesh):
    """A B-spline basis on an interval. `mesh_1d` describes the arguments."""

    _basis: LineBasis

    def __init__(
        self,
        knots: LinePositions,
        *,
        degree: int = 1,
        boundary: str | tuple[str, str] = "neumann",
        interval: LinePositions | None = None,
    ) -> None:
        if isinstance(degree, bool) or not isinstance(degree, Integral) or degree not in (1, 2):
            raise InputError(f"degree must be 1 or 2, not {degree!r}.")
        ends = _as_ends(boundary)
        positions, dated = as_line_positions(knots, name="knots")
        if not np.isfinite(positions).all():
            rows = listing(np.flatnonzero(~np.isfinite(positions)))
            raise InputError(f"knots is missing or infinite in rows {rows}. Drop those rows.")
        positions, span = _arrange(np.unique(positions), _as_interval(interval, dated), ends[0] == "cyclic")
        fewest = 3 if ends[0] == "cyclic" or (degree == 1 and ends == ("dirichlet", "dirichlet")) else 2
        if len(positions) < fewest:
            raise InputError(
                f"knots has {len(positions)} distinct value(s), but boundary={boundary!r} needs at least {fewest}, "
                "counting both ends. Pass the knots themselves, such as np.linspace(start, end, 20)."
            )
        if len(positions) > MAX_VERTICES:
            raise InputError(f"knots has {len(positions):,} values, above the limit of {MAX_VERTICES:,}. Use fewer.")
        super().__init__(LineBasis(positions, int(degree), ends, span, dated))

    @property
    def knots(self) -> Floats:
        """The increasing knots; dates are days since 1970-01-01. A cyclic mesh ends a period after its first knot."""
        return self._basis.knots

    @property
    def degree(self) -> int:
        """1 or 2."""
        return self._basis.degree

    @property
    def boundary(self) -> tuple[str, str]:
        """The conditions at the start and at the end."""
        return self._basis.ends

    def raster(
        self,
        values: ArrayLike,
        *,
        shape: int | tuple[int] | None = None,
        resolution: float | timedelta | np.timedelta64 | None = None,
        projection: CRSLike | None = None,
    ) -> xr.DataArray:
        """The function Σ_j ψ_j(x) values_j at the centres of `shape` cells, or of cells `resolution` long."""
        import xarray as xr

        coefficients = self._coefficients(values)
        grid, _ = self._basis.grid(shape=shape, resolution=resolution, projection=projection)
        return xr.DataArray(self._basis.evaluate(grid["x"].to_numpy())[0] @ coefficients, coords=grid.coords, dims="x")

    def plot(self, ax: Axes | None = None, values: ArrayLike | None = None) -> Axes:
        """Draw the basis functions, or the function with the given weight for each of them."""
        from spdekit.plot.meshes import draw_line

        knots = self.knots
        steps = np.arange(16 * (len(knots) - 1) + 1) / 16
        x = np.interp(steps, np.arange(len(knots)), knots)
        curves = self._basis.evaluate(x)[0]
        if values is not None:
            curves = curves @ self._coefficients(values)
        if self._basis.dated:
            return draw_line(ax, as_dates(x), curves, as_dates(knots))
        return draw_line(ax, x, curves, knots)

    def __repr__(self) -> str:
        ends = " and ".join(dict.fromkeys(self.boundary))
        return f"LineMesh({self.n:,} basis functions of degree {self.degree}, {self._basis.coverage}, {ends})"

    def _facts(self) -> dict[str, object]:
        return super()._facts() | {"degree": self.degree, "boundary": " and ".join(dict.fromkeys(self.boundary))}


class LineBasis(Basis):
    """The B-splines of a `LineMesh`.

    Attributes
    ----------
    knots, degree, ends
        As `LineMesh.knots`, `degree` and `boundary`.
    interval
        The (start, end) of the domain. These are the outer knots, except on a cyclic mesh, whose first knot may lie
        anywhere in the period.
    """

    dimension = 1

    def __init__(
        self, knots: Floats, degree: int, ends: tuple[str, str], interval: tuple[float, float], dated: bool
    ) -> None:
        self.knots, self.degree, self.ends, self.interval, self.dated = read_only(knots), degree, ends, interval, dated

    @property
    def n(self) -> int:
        return len(self.nodes)

    def evaluate(self, loc: Any, *, crs: CRSLike | None = None) -> tuple[sparse.csr_array, Bools]:
        x, dated = as_line_positions(loc, name="loc", parse_text=self.dated)
        if dated and not self.dated:
            raise InputError(
                "The locations are dates, but the mesh's knots are numbers. Use dates or numbers for both."
            )
        knots = self.knots
        start, end = knots[0], knots[-1]
        inside = np.isfinite(x)
        x[~inside] = start
        if self._splines.cyclic:
            x = np.where((x < start) | (x >= end), start + (x - start) % (end - start), x)
        else:
            inside &= (x >= start - _rounding(knots)) & (x <= end + _rounding(knots))
        x = x[inside].clip(start, end)
        interval = (np.searchsorted(knots, x, side="right") - 1).clip(0, len(knots) - 2)
        A = self._splines.evaluate(interval, (x - knots[interval]) / np.diff(knots)[interval])
        A.eliminate_zeros()
        A.sort_indices()
        # A has a row for each location inside. Repeating its row pointers puts in empty rows for the others.
        indptr = A.indptr[np.append(0, np.cumsum(inside))].astype(np.int32)
        return sparse.csr_array((A.data, A.indices.astype(np.int32), indptr), shape=(len(inside), self.n)), inside

    @cached_property
    def nodes(self) -> Floats:
        return read_only(self._splines.centres().clip(self.knots[0], self.knots[-1]))

    @cached_property
    def integrals(self) -> Floats:
        return read_only(self._splines.integrals())

    def assemble(self) -> FEM:
        return self._splines.fem()

    @property
    def lumped(self) -> bool:
        return self.degree == 1 and "free" not in self.ends

    def null_space(self, order: int) -> sparse.csr_array:
        # A constant is ruled out by a zero value at either end, and a slope by a zero slope at either end.
        vectors = [] if "dirichlet" in self.ends else [np.ones(self.n)]
        if order == 2 and "free" in self.ends and "neumann" not in self.ends:
            # The line x - root, which is zero at a Dirichlet end. The knots are shifted before the weights are
            # computed from them, so that a distant origin costs no precision.
            root = {"free": self.knots.mean(), "dirichlet": self.knots[0]}[self.ends[0]]
            root = self.knots[-1] if self.ends[1] == "dirichlet" else root
            vectors.append(Splines(self.knots - root, self.degree, self.ends).centres() / self.diameter)
        return sparse.csr_array(np.reshape(vectors, (len(vectors), self.n)).T)

    @property
    def diameter(self) -> float:
        return float(self.knots[-1] - self.knots[0])

    @property
    def coverage(self) -> str:
        if self.dated:
            return " to ".join(np.datetime_as_string(as_dates(self.interval), unit="auto"))
        return " to ".join(f"{end:.10g}" for end in self.interval)

    def grid(
        self, *, shape: Any = None, resolution: Any = None, projection: Any = None, names: tuple[str, ...] = ("x", "y")
    ) -> tuple[xr.Dataset, Bools]:
        import xarray as xr

        if projection is not None:
            raise InputError(f"projection={projection!r} does not apply to a 1D mesh. Leave it out.")
        count, step = _cells(self.diameter, shape, as_days(resolution) if self.dated else resolution)
        x = np.mean(self.interval) + (np.arange(count) - (count - 1) / 2) * step
        return xr.Dataset(coords={names[0]: as_dates(x) if self.dated else x}), np.ones(count, dtype=bool)

    @property
    def points(self) -> Floats:
        return self.nodes[:, None]

    @property
    def spacing(self) -> Floats:
        return np.interp(self.nodes, (self.knots[1:] + self.knots[:-1]) / 2, np.diff(self.knots))

    def boundary_distance(self, points: Floats) -> Floats | None:
        return None if self._splines.cyclic else np.abs(points - self.knots[[0, -1]]).min(axis=1)

    @property
    def _splines(self) -> Splines:
        return Splines(self.knots, self.degree, self.ends)


def _as_ends(boundary: Any) -> tuple[str, str]:
    ends = tuple(boundary) if isinstance(boundary, tuple | list) else (boundary, boundary)
    if len(ends) != 2 or not all(isinstance(end, str) and end in _ENDS for end in ends):
        raise InputError(f"boundary must be one of {listing(_ENDS)}, or a pair of them, not {boundary!r}.")
    if ends.count("cyclic") == 1:
        raise InputError(f"boundary={boundary!r} is cyclic at one end only. Use boundary='cyclic' to join the ends.")
    return ends[0], ends[1]


def _as_interval(interval: Any, dated: bool) -> Floats | None:
    if interval is None:
        return None
    span, dated_span = as_line_positions(interval, name="interval", parse_text=dated)
    if len(span) != 2 or not np.isfinite(span).all() or span[0] >= span[1]:
        raise InputError(f"interval must be (start, end) with the start first, not {interval!r}.")
    if dated_span != dated:
        raise InputError("knots and interval must both be dates or both be numbers.")
    return span


def _rounding(positions: Floats) -> float:
    """How far apart two ways of computing the same position may land."""
    return float(8 * np.finfo(float).eps * np.abs(positions[[0, -1]]).max() + 1e-12 * (positions[-1] - positions[0]))


def _arrange(knots: Floats, span: Floats | None, cyclic: bool) -> tuple[Floats, tuple[float, float]]:
    """The final knots and interval, from the sorted knots and the interval if one was given.

    The ends of the interval become knots; a cyclic mesh instead gets a last knot one period after its first. Knots
    that differ only by rounding are merged.
    """
    if not len(knots):
        raise InputError("knots is empty. Pass at least two, such as np.linspace(start, end, 20).")
    span = knots[[0, -1]] if span is None else span
    slack = _rounding(span)
    beyond = knots[(knots < span[0] - slack) | (knots > span[1] + slack)]
    if len(beyond):
        raise InputError(
            f"knots {listing(beyond)} lie outside interval ({span[0]}, {span[1]}). Widen it, or drop them."
        )
    start, end = (knots[0], span[1] + (knots[0] - span[0])) if cyclic else span
    inner = knots[(knots > start + slack) & (knots < end - slack)]
    inner = inner[np.diff(inner, prepend=start) > slack]
    return np.unique(np.concatenate([[start], inner, [end]])), (float(span[0]), float(span[1]))


def _cells(length: float, shape: Any, resolution: Any) -> tuple[int, float]:
    """The number and the size of the cells of a 1D raster."""
    from spdekit.geo.grids import MAX_CELLS

    if shape is not None and resolution is not None:
        raise InputError("Give shape or resolution, not both.")
    if resolution is None:
        count = _DEFAULT_CELLS if shape is None else shape[0] if np.shape(shape) == (1,) else shape
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"shape must be one positive whole number on a 1D mesh, not {shape!r}.")
        cells, step = float(count), length / float(count)
    else:
        if (
            not isinstance(resolution, Real)
            or isinstance(resolution, np.timedelta64)
            or not 0 < float(resolution) < np.inf
        ):
            raise InputError(
                f"{option('resolution')} must be a positive number, in the unit of the knots, not {resolution!r}."
            )
        cells, step = max(np.ceil(length / float(resolution) - 1e-6), 1), float(resolution)
    if cells > MAX_CELLS:
        raise InputError(f"The grid would have {cells:,.0f} cells; the limit is {MAX_CELLS:,}. Make it coarser.")
    return int(cells), step


def line_from_days(
    knots: Floats, degree: int, boundary: str | tuple[str, str], interval: ArrayLike, dated: bool
) -> LineMesh:
    """Rebuild a saved mesh from knots that are numbers, which count days if it is `dated`.

    Passing dates to `mesh_1d` would not do, because turning days into dates and back rounds them.
    """
    mesh = mesh_1d(knots, degree=degree, boundary=boundary, interval=interval)
    mesh._basis.dated = dated
    return mesh
