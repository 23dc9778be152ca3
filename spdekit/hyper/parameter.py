"""One hyperparameter: `Parameter` as users declare it, and `Hyperparameter` as the package works with it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, listing
from spdekit.hyper.densities import Density, Distance, Power, density, is_prior
from spdekit.hyper.scale import Scale
from spdekit.priors import PC, Normal

if TYPE_CHECKING:
    from spdekit.typing import ParameterLike, Prior


@dataclass(frozen=True)
class View:
    """Shows a vector parameter to users as other quantities, such as an anisotropy as a ratio and an angle.

    Attributes
    ----------
    names : tuple of str
        The quantities, as many as there are components.
    show : callable
        Takes draws of the components and their weights, and returns draws of the quantities.
    read : callable
        Takes a value of each quantity, and returns the components.
    periods : dict
        For a quantity that is circular, the change that brings it back to the same place.
    """

    names: tuple[str, ...]
    show: Callable[[Floats, Floats], Sequence[Floats]]
    read: Callable[..., Sequence[float]]
    periods: Mapping[str, float] = field(default_factory=dict)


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
    value: ParameterLike | Sequence[float] | Floats = None
    _: KW_ONLY
    bounds: tuple[float, float] = (0.0, np.inf)
    default: Prior | None = None
    start: float | Floats | None = None
    size: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", Hyperparameter.of(self).value)


@dataclass(frozen=True, eq=False)
class Hyperparameter:
    """A `Parameter` with what only the package needs. `value` is a prior, None, or once fixed a float or an array.

    Attributes
    ----------
    kind : {"sd", "range", "multiplier", None}
        What it measures, where that matters. An sd also has a variance and a precision to report, and may vanish.
        The ranges of different fields start their search apart. A multiplier is searched for with either sign.
    unit : float
        Keeps the internal value free of the data's units; see `Scale`.
    distance : Distance
        From the simplest model, which gives `PC` priors their meaning.
    view : View
    rough, smooth, suggested
        Values far from `start` near which the posterior may have another mode: one at which the effect follows fine
        variation, one at which it follows only a trend, and one that the data point to.
    """

    name: str
    value: Any = None
    _: KW_ONLY
    bounds: tuple[float, float] = (0.0, np.inf)
    default: Prior | None = None
    start: float | Floats | None = None
    size: int | None = None
    kind: Literal["sd", "range", "multiplier"] | None = None
    unit: float = 1.0
    distance: Distance | None = None
    view: View | None = None
    rough: float | None = None
    smooth: float | None = None
    suggested: Floats | None = None

    @classmethod
    def of(cls, parameter: Parameter | Hyperparameter) -> Hyperparameter:
        """The internal form of a parameter.

        A user's `Parameter` has no `kind`. It counts as an sd if its name starts with "sigma", and as a range if it is
        called "range".
        """
        if isinstance(parameter, Hyperparameter):
            return parameter
        stated = {one.name: getattr(parameter, one.name) for one in fields(Parameter)}
        is_sd = str(parameter.name).startswith("sigma")
        return cls(**stated, kind="sd" if is_sd else "range" if parameter.name == "range" else None)

    def __post_init__(self) -> None:
        if self.fixed:
            object.__setattr__(self, "value", self.checked(self.value))
        elif self.value is not None:
            self.density()

    @property
    def fixed(self) -> bool:
        return self.value is not None and not is_prior(self.value)

    @property
    def names(self) -> list[str]:
        """One for each component."""
        return [self.name] if self.size is None else [f"{self.name}{k + 1}" for k in range(self.size)]

    @property
    def prior(self) -> Prior:
        return next(prior for prior in (self.value, self.default, Normal(0, 2)) if prior is not None)

    def density(self) -> Density:
        """The prior, on the internal scale."""
        return density(self.prior, self.name, len(self.names), Scale(*self.bounds, self.unit), self.distance)

    def checked(self, value: object) -> float | Floats:
        """A value that the user gave for this parameter, as a float or an array."""
        numbers = np.array(value)
        if numbers.dtype.kind not in "iuf" or numbers.size != len(self.names) or numbers.ndim > 1:
            kind = "a number" if self.size is None else f"{self.size} numbers"
            raise InputError(
                f"{self.name} takes {kind} (to fix it), a prior such as sk.priors.PC(above=1, prob=0.05) or a frozen "
                f"scipy.stats distribution (to estimate it), or None, not {value!r}."
            )
        if not Scale(*self.bounds).contains(numbers):
            low, high = self.bounds
            raise InputError(f"{self.name} must lie strictly between {low:g} and {high:g}, not at {value}.")
        return float(numbers.item()) if self.size is None else numbers.astype(float).ravel()


def sigma_parameter(
    value: ParameterLike, scale: float, name: str = "sigma", rough: float | None = None
) -> Hyperparameter:
    """A standard deviation. By default it exceeds three times the data's `scale` with probability 0.05."""
    default = PC(above=3 * scale, prob=0.05)
    return Hyperparameter(name, value, kind="sd", default=default, start=0.6 * scale, distance=Power(1), rough=rough)


def by_name(parameters: Sequence[Hyperparameter], values: Floats) -> dict[str, Any]:
    """Split the components on the first axis of `values` among the parameters."""
    named, at = {}, 0
    for parameter in parameters:
        named[parameter.name] = values[at] if parameter.size is None else values[at : at + parameter.size]
        at += len(parameter.names)
    return named


def as_vector(parameters: Sequence[Hyperparameter], given: Mapping[str, Any], owner: str) -> Floats:
    """The components of all parameters, from keyword arguments or else from their fixed values."""
    left, values = dict(given), []
    for parameter in parameters:
        if parameter.view is not None and not left.keys().isdisjoint(parameter.view.names):
            value = parameter.view.read(*(left.pop(name, None) for name in parameter.view.names))
        elif parameter.name in left:
            value = left.pop(parameter.name)
        elif all(name in left for name in parameter.names):
            value = [left.pop(name) for name in parameter.names]
        elif parameter.fixed:
            value = parameter.value
        else:
            name = parameter.name if parameter.view is None else parameter.view.names[0]
            raise InputError(f"{owner} needs a value for {name}: pass {name}=...")
        values.append(np.atleast_1d(parameter.checked(value)))
    if left:
        known = listing(parameter.name for parameter in parameters) or "none"
        raise InputError(f"{owner} has no hyperparameter {listing(left)}. It has {known}.")
    return np.concatenate([np.empty(0), *values])
