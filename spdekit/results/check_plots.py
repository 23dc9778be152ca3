"""The methods of `Fit` that ask whether it can be believed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from spdekit.errors import InputError, listing
from spdekit.families.base import Family
from spdekit.plot import diagnostics
from spdekit.posterior import checks
from spdekit.posterior.checks import plot_data as pictures
from spdekit.posterior.mixture import Posterior

_NEEDS = {
    "priors": "an estimated hyperparameter",
    "residuals": "a family that defines variance()",
    "pit": "a family that defines cdf()",
    "variogram": "a field with a range on a mesh, and a family that defines sample()",
}


class Checking:
    """A base class of `Fit`."""

    _posterior: Posterior

    def check(self) -> checks.Findings:
        """What is doubtful about the fit, and what to change.

        Returns
        -------
        A sequence of findings, each with ``kind``, ``subject``, ``serious``, ``problem`` and ``remedy``. It prints as
        a report, and is empty if the checks find nothing.
        """
        return checks.check(self._posterior)

    def plot_check(self, kind: str | None = None, *, ax: Any = None) -> Any:
        """Draw a diagnostic plot, or all that apply in one figure.

        Parameters
        ----------
        kind : {"priors", "residuals", "pit", "variogram"}, optional
            Each hyperparameter's prior and posterior; Pearson residuals against fitted means; a histogram of the
            leave-one-out PIT, randomised for discrete data; or the empirical variogram against the fitted one.
        ax : matplotlib axes
            One for each panel. "priors" has a panel for each hyperparameter, and the others have one.

        Returns
        -------
        The axes: an array of them for "priors" and for all kinds together.
        """
        if kind is not None and not (isinstance(kind, str) and kind in _NEEDS):
            raise InputError(f"kind must be one of {listing(_NEEDS)}, or None for all, not {kind!r}.")
        panels = [panel for name in ([kind] if kind else _NEEDS) for panel in _panels(self, name)]
        if not panels:
            needs = _NEEDS[kind] if kind else " or ".join(list(_NEEDS.values())[:3])
            raise InputError(f"plot_check({kind!r}) needs {needs}, which this model does not have.")
        axes = diagnostics.panels(len(panels), ax)
        for panel, own in zip(panels, axes, strict=True):
            panel(own)
        return axes if kind in (None, "priors") else axes[0]


def _panels(fit: Any, kind: str) -> list[Callable[[Any], None]]:
    """Functions that each draw on one axes; none if the kind does not apply to the model."""
    posterior = fit._posterior
    parts = posterior.specification.parts

    def defined(method: str) -> bool:
        return all(getattr(type(part.family), method) is not getattr(Family, method) for part in parts.values())

    if kind == "priors":
        return [
            partial(diagnostics.plot_prior, name, *pictures.prior_and_posterior(posterior, k))
            for k, name in enumerate(posterior.problem.hyper.names)
        ]
    if kind == "residuals" and defined("variance"):
        return [partial(diagnostics.plot_residuals, pictures.residuals(posterior))]
    if kind == "pit" and defined("cdf"):
        return [partial(diagnostics.plot_pit, pictures.randomised_pit(fit.loo()))]
    if kind == "variogram" and defined("sample") and (field := pictures.mapped_field(posterior)):
        return [partial(diagnostics.plot_variogram, field.name, *pictures.variogram(posterior, field))]
    return []
