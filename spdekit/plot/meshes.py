"""Draw meshes, and fields on them, from plain arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from spdekit.common.arrays import Floats, Ints
from spdekit.plot.curves import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGE_COLOUR, _OUTLINE_COLOUR, _GRATICULE_COLOUR = "0.35", "tab:blue", "0.75"


def label_of(values: object) -> str:
    """The name of a Series or a DataArray, for its colour bar."""
    name = getattr(values, "name", None)
    return "value" if name is None else str(name).replace("$", r"\$")


def draw_plane(
    ax: Axes | None, vertices: Floats, triangles: Ints, rings: list[Floats], values: Floats | None, label: str
) -> Axes:
    """Triangles, or a field with a colour bar, and the outline of the inner domain."""
    from matplotlib.collections import LineCollection

    ax = axes(ax)
    _draw_triangles(ax, vertices, triangles, values, label)
    ax.set(xlabel="x", ylabel="y")
    colour = _OUTLINE_COLOUR if values is None else "black"
    ax.add_collection(LineCollection(rings, colors=colour, linewidths=1.2, zorder=3))
    return ax


def draw_globe(
    ax: Axes | None, vertices: Floats, triangles: Ints, frame: Floats, values: Floats | None, label: str
) -> Axes:
    """The near side of a unit sphere, seen from afar. The rows of `frame` point right, up and at the viewer."""
    from matplotlib.collections import LineCollection

    ax = axes(ax)
    turned = vertices @ frame.T
    near = triangles[turned[triangles, 2].sum(axis=1) > 0]
    if len(near):
        _draw_triangles(ax, turned[:, :2], near, values, label)
    # Zoom in on a regional mesh.
    low, high = (
        (turned[:, :2].min(axis=0), turned[:, :2].max(axis=0))
        if turned[:, 2].min() > 0.5
        else (-np.ones(2), np.ones(2))
    )
    margin = 0.03 * (high - low).max()
    # The globe's outline, and the near half of a parallel and a meridian every 30°.
    turn = np.linspace(0, 2 * np.pi, 721)
    lines = [np.column_stack([np.cos(turn), np.sin(turn)])]
    parallels = [(turn, np.full_like(turn, lat)) for lat in np.radians(np.arange(-60, 90, 30))]
    meridians = [(np.full_like(turn, lon), turn) for lon in np.radians(np.arange(0, 180, 30))]
    for lon, lat in parallels + meridians:
        line = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]) @ frame.T
        lines.append(np.where(line[:, 2:] >= 0, line[:, :2], np.nan))
    colour = _OUTLINE_COLOUR if values is None else _GRATICULE_COLOUR
    ax.add_collection(LineCollection(lines, colors=colour, linewidths=0.5, zorder=3))
    ax.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin), aspect="equal")
    ax.set_axis_off()
    return ax


def draw_line(ax: Axes | None, x: np.ndarray, curves: Floats | sparse.csr_array, knots: np.ndarray) -> Axes:
    """One function of x, or each column of a sparse matrix of them, with the knots marked along the bottom."""
    ax = axes(ax)
    if sparse.issparse(curves):
        columns = sparse.csc_array(curves)
        for j in range(columns.shape[1]):
            support = columns.indices[columns.indptr[j] : columns.indptr[j + 1]]
            shown = slice(max(support.min() - 1, 0), support.max() + 2)
            ax.plot(x[shown], columns[:, [j]][shown].toarray(), linewidth=1)
    else:
        ax.plot(x, curves)
    ax.plot(knots, np.zeros(len(knots)), "|", color="black", markersize=12, transform=ax.get_xaxis_transform())
    if x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return ax


def _draw_triangles(ax: Axes, xy: Floats, triangles: Ints, values: Floats | None, label: str) -> None:
    from matplotlib.tri import Triangulation

    if values is None:
        width = float(np.clip(30 / np.sqrt(len(triangles)), 0.1, 0.6))
        ax.triplot(Triangulation(xy[:, 0], xy[:, 1], triangles), color=_EDGE_COLOUR, linewidth=width)
    else:
        unknown = ~np.isfinite(values)[triangles].all(axis=1)
        shown = Triangulation(xy[:, 0], xy[:, 1], triangles, mask=unknown)
        ax.figure.colorbar(ax.tripcolor(shown, values, shading="gouraud", rasterized=True), ax=ax, label=label)
    ax.set_aspect("equal")
