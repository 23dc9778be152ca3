"""The declaration of one hyperparameter."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, listing
from spdekit.hyper.densities import Density, Distance, Power, density, is_prior
from spdekit.hyper.scale import Scale
from spdekit.priors import PC, Normal


@dataclass(frozen=True)
class View:
    """The quantities, one for each component, by which users see a vector parameter that has no natural scale.

    `show` maps weighted draws of the components to draws of the quantities; `read` maps values of those back.
    """

    names: tuple[str, ...]
    show: Callable[[Floats, Floats], Sequence[Floats]]
    read: Callable[..., Sequence[float]]


@dataclass(frozen=True, eq=False)
class Parameter:
    """A hyperparameter of a latent model or a family.

    Parameters
    ----------
    name : str
    value : number, prior or None
        A number fixes the parameter, a prior estimates it, and None takes `default`.
    bounds : (float, float)
        The open interval in which it lies; positive by default.
    default : prior
        ``Normal(0, 2)`` on the internal scale if not given.
    start : float
        Where the search for the mode begins.
    size : int
        Makes the parameter a vector, whose components are reported as name1, name2, ...
    """

    name: str
    value: Any = None
    _: KW_ONLY
    bounds: tuple[float, float] = (0.0, np.inf)
    default: Any = None
    start: Any = None
    size: int | None = None
    _distance: Distance | None = None  # from the simplest model, which gives `PC` priors their meaning
    _view: View | None = None
    _restart: float | None = None  # where a second search begins, if the posterior may well have another mode

    def __post_init__(self) -> None:
        if self._fixed:
            object.__setattr__(self, "value", self._checked(self.value))
        elif self.value is not None:
            self._density()

    @property
    def _fixed(self) -> bool:
        return self.value is not None and not is_prior(self.value)

    @property
    def _names(self) -> list[str]:
        return [self.name] if self.size is None else [f"{self.name}{k + 1}" for k in range(self.size)]

    @property
    def _prior(self) -> Any:
        return next(prior for prior in (self.value, self.default, Normal(0, 2)) if prior is not None)

    def _density(self) -> Density:
        return density(self._prior, self.name, len(self._names), Scale(*self.bounds), self._distance)

    def _checked(self, value: Any) -> Any:
        numbers = np.array(value)
        if numbers.dtype.kind not in "iuf" or numbers.size != len(self._names) or numbers.ndim > 1:
            kind = "a number" if self.size is None else f"{self.size} numbers"
            raise InputError(
                f"{self.name} takes {kind} (to fix it), a prior such as sk.priors.PC(above=1, prob=0.05) or a frozen "
                f"scipy.stats distribution (to estimate it), or None, not {value!r}."
            )
        if not Scale(*self.bounds).contains(numbers):
            low, high = self.bounds
            raise InputError(f"{self.name} must lie strictly between {low:g} and {high:g}, not at {value}.")
        return float(numbers.item()) if self.size is None else numbers.astype(float).ravel()


def sigma_parameter(value: Any, scale: float, name: str = "sigma", restart: float | None = None) -> Parameter:
    """A standard deviation. By default it exceeds three times the data's `scale` with probability 0.05."""
    default = PC(above=3 * scale, prob=0.05)
    return Parameter(name, value, default=default, start=0.6 * scale, _distance=Power(1), _restart=restart)


def by_name(parameters: Sequence[Parameter], values: Floats) -> dict[str, Any]:
    """Split the components on the first axis of `values` among the parameters."""
    named, at = {}, 0
    for parameter in parameters:
        named[parameter.name] = values[at] if parameter.size is None else values[at : at + parameter.size]
        at += len(parameter._names)
    return named


def as_vector(parameters: Sequence[Parameter], given: Mapping[str, Any], owner: str) -> Floats:
    """The components of all parameters, from keyword arguments or else from their fixed values."""
    left, values = dict(given), []
    for parameter in parameters:
        if parameter._view is not None and not left.keys().isdisjoint(parameter._view.names):
            value = parameter._view.read(*(left.pop(name, None) for name in parameter._view.names))
        elif parameter.name in left:
            value = left.pop(parameter.name)
        elif all(name in left for name in parameter._names):
            value = [left.pop(name) for name in parameter._names]
        elif parameter._fixed:
            value = parameter.value
        else:
            name = parameter.name if parameter._view is None else parameter._view.names[0]
            raise InputError(f"{owner} needs a value for {name}: pass {name}=...")
        values.append(np.atleast_1d(parameter._checked(value)))
    if left:
        known = listing(parameter.name for parameter in parameters) or "none"
        raise InputError(f"{owner} has no hyperparameter {listing(left)}. It has {known}.")
    return np.concatenate([np.empty(0), *values])
