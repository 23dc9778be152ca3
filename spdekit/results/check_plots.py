"""Chooses what `Fit.plot_check` draws."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from spdekit.errors import InputError, listing
from spdekit.plot import diagnostics
from spdekit.posterior.checks import plot_data as pictures
from spdekit.posterior.mixture import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEEDS = {
    "priors": "an estimated hyperparameter",
    "residuals": "a family that defines variance()",
    "pit": "a family that defines cdf()",
    "variogram": "a field with a range on a mesh, and a family that defines sample()",
}


def plot_check(posterior: Posterior, loo: Callable[[], pd.DataFrame], kind: str | None, ax: Any) -> Any:
    """See `Fit.plot_check`. `loo` gives the leave-one-out table, which the fit keeps."""
    if kind is not None and not (isinstance(kind, str) and kind in _NEEDS):
        raise InputError(f"kind must be one of {listing(_NEEDS)}, or None for all, not {kind!r}.")
    panels = [panel for name in ([kind] if kind else _NEEDS) for panel in _panels(posterior, loo, name)]
    if not panels:
        needs = _NEEDS[kind] if kind else " or ".join(list(_NEEDS.values())[:3])
        raise InputError(f"plot_check({kind!r}) needs {needs}, which this model does not have.")
    axes = diagnostics.panels(len(panels), ax)
    for panel, own in zip(panels, axes, strict=True):
        panel(own)
    return axes if kind in (None, "priors") else axes[0]


def _panels(posterior: Posterior, loo: Callable[[], pd.DataFrame], kind: str) -> list[Callable[[Axes], None]]:
    """Functions that each draw on one axes; none if the kind does not apply to the model."""
    parts = posterior.specification.parts

    def defined(method: str) -> bool:
        return all(part.likelihood.defines(method) for part in parts.values())

    if kind == "priors":
        return [
            partial(diagnostics.plot_prior, name, *pictures.prior_and_posterior(posterior, k))
            for k, name in enumerate(posterior.problem.hyper.names)
        ]
    if kind == "residuals" and defined("variance"):
        return [partial(diagnostics.plot_residuals, pictures.residuals(posterior))]
    if kind == "pit" and defined("cdf"):
        return [partial(diagnostics.plot_pit, pictures.randomised_pit(loo()))]
    if kind == "variogram" and defined("sample") and (field := pictures.mapped_field(posterior)):
        return [partial(diagnostics.plot_variogram, field.name, *pictures.variogram(posterior, field))]
    return []
