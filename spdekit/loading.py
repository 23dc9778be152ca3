"""`load`: a saved posterior, as the kind of fit that was saved."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from spdekit import storage
from spdekit.posterior.mixture import Posterior
from spdekit.results.fit import Fit
from spdekit.workflows import point_fit

if TYPE_CHECKING:
    from spdekit.typing import FilePath

_RECIPES = {point_fit.RECIPE: point_fit.restore}


def load(path: FilePath, *, classes: Iterable[type] = ()) -> Fit:
    """Open a fit that `Fit.save` wrote, in this or any earlier release. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
    classes : sequence of classes
        Your own subclasses of `LatentModel` and `Family` that the model uses, which are matched by name. Each is
        built from the saved arguments, and must give the precision or the likelihood that it gave then.

    Raises
    ------
    InputError
        If the file is cut short, damaged, not a saved fit or in a newer format, or a class is missing or has changed.
    """
    return storage.load(path, classes, _as_fit)


def _as_fit(posterior: Posterior, recipe: Mapping[str, Any] | None) -> Fit:
    if recipe is None:
        return Fit(posterior)
    if recipe["name"] not in _RECIPES:
        raise ValueError(f"it comes from the unknown recipe {recipe['name']!r:.40}")
    return _RECIPES[recipe["name"]](posterior, recipe)
