"""The panels of a fit's diagnostic figure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 20_000


def panels(count: int, ax: Any) -> np.ndarray:
    """A flat array of `count` axes: the given ones, or those of a new figure."""
    if ax is not None:
        given = np.ravel(np.array(ax, dtype=object))
        if len(given) != count or not all(hasattr(own, "plot") for own in given):
            raise InputError(f"ax must be {count} matplotlib axes, one for each panel, but has {len(given)} item(s).")
        return given
    import matplotlib.pyplot as plt

    columns = min(count, 3)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(1 + 3.7 * columns, 0.5 + 3 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)], dtype=object)


def plot_prior(name: str, x: Floats, prior: Floats | None, posterior: Floats, logarithmic: bool, ax: Axes) -> None:
    """A hyperparameter's posterior density, and its prior if given. If `logarithmic`, they are densities of log x."""
    ax.plot(x, posterior, label="posterior")
    if prior is not None:
        ax.plot(x, prior, "--", color="0.4", label="prior")
    if logarithmic:
        from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

        ax.set_xscale("log")
        decades = np.log10(x[-1] / x[0])
        powers = LogLocator(subs=(1, 3)) if decades < 3 else LogLocator(numticks=5)
        ax.xaxis.set_major_locator(MaxNLocator(4) if decades < 1 else powers)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set(xlabel=name, ylabel="density of the log" if logarithmic else "density", ylim=(0, 1.3 * posterior.max()))
    ax.legend(frameon=False, ncols=2)


def plot_residuals(parts: Mapping[str, tuple[Floats, Floats]], ax: Axes) -> None:
    """Each likelihood's residuals against its fitted means. Large data are thinned, but keep their worst rows."""
    for key, (fitted, residuals) in parts.items():
        shown = np.arange(len(fitted)) % (len(fitted) // MOST_POINTS + 1) == 0
        shown[np.argsort(-np.abs(residuals))[:200]] = True
        ax.plot(fitted[shown], residuals[shown], ".", markersize=4, alpha=0.6, label=key)
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set(xlabel="fitted mean", ylabel="Pearson residual")
    if len(parts) > 1:
        ax.legend(frameon=False)


def plot_pit(pit: Floats, ax: Axes) -> None:
    """A histogram of the probability integral transform (PIT): each observation's predictive CDF at its value.

    It is flat for a calibrated model, and 95% of such a model's bars end within the shaded band.
    """
    pit = pit[np.isfinite(pit)]
    bins = int(np.clip(np.sqrt(len(pit)) / 1.5, 4, 20))
    spread = 1.96 * np.sqrt((bins - 1) / max(len(pit), 1))
    ax.hist(pit, bins, range=(0, 1), density=True, edgecolor="white")
    ax.axhspan(max(1 - spread, 0), 1 + spread, color="0.4", alpha=0.25, linewidth=0)
    ax.axhline(1, color="0.2", linewidth=0.8)
    ax.set(xlabel="leave-one-out PIT", ylabel="density", xlim=(0, 1))


def plot_variogram(name: str, distances: Floats, empirical: Floats, simulated: Floats, ax: Axes) -> None:
    """The data's variogram against those of data drawn from the fitted model, one in each row of `simulated`."""
    (line,) = ax.plot(distances, simulated.mean(axis=0), label="fitted, with 90% band")
    band = np.quantile(simulated, [0.05, 0.95], axis=0)
    ax.fill_between(distances, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.plot(distances, empirical, "o", color="0.15", markersize=4, label="data")
    ax.set(xlabel=f"distance ({name})", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False, loc="lower right")
