"""Plots of posterior summaries: a density, a curve with its credible band, and a list of intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from spdekit.common.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def plot_density(x: Floats, density: Floats, name: str, ax: Axes | None = None, **style: Any) -> Axes:
    ax = axes(ax)
    ax.plot(x, density, **style)
    ax.set(xlabel=name, ylabel="density")
    ax.set_ylim(0, 1.05 * ax.dataLim.y1)
    return ax


def plot_band(table: pd.DataFrame, name: str, ax: Axes | None = None, label: str | None = None) -> Axes:
    """The mean and the interval of a summary table, against its index."""
    ax, table = axes(ax), table.sort_index()
    (line,) = ax.plot(table.index, table["mean"], label=label)
    ax.fill_between(table.index, table["lower"], table["upper"], color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel=table.index.name, ylabel=name)
    return ax


def plot_intervals(table: pd.DataFrame, name: str, ax: Axes | None = None) -> Axes:
    """The median and the interval of each row of a summary table."""
    ax, rows = axes(ax), range(len(table))
    ax.hlines(rows, table["lower"], table["upper"])
    ax.plot(table["median"], rows, "o", markersize=4)
    ax.axvline(0, color="0.6", linewidth=0.8)
    if len(table) <= 60:
        ax.set_yticks(rows, [str(label) for label in table.index], parse_math=False)
    ax.set(xlabel=name, ylim=(len(table) - 0.5, -0.5))
    return ax
