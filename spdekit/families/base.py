"""The base class of likelihoods, for users' own families and for the built-in ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spdekit.common.arrays import Bools, Floats
from spdekit.common.display import brief
from spdekit.errors import InputError, listing
from spdekit.families.links import LINKS
from spdekit.hyper import Parameter
from spdekit.hyper.differences import partials
from spdekit.hyper.parameter import by_name
from spdekit.hyper.remembering import Remembering

# Seven-point central differences for the first three derivatives, at offsets -3 to 3.
_STENCILS = np.array([[-1, 9, -45, 0, 45, -9, 1], [2, -27, 270, -490, 270, -27, 2], [1, -8, 13, 0, -13, 8, -1]])
_STENCILS = _STENCILS / np.array([[60], [180], [8]])


def _rough(values: Floats) -> Bools:
    """Where seven equally spaced values stray from a quartic by more than the stencils can bear."""
    second, third, fifth = (np.abs(np.diff(values, order, axis=0)).max(axis=0) for order in (2, 3, 5))
    return fifth > 1e-4 * (second + third) + 1e-12 * (1 + np.abs(values[3]))


class Family(Remembering):
    """The distribution of an observation given its linear predictor. Subclass it and write `log_density`.

    Every method takes the hyperparameters and the extra columns as keyword arguments, and works elementwise on arrays
    that broadcast. Derivatives are taken numerically unless you override `derivatives`. Predicting or simulating new
    observations also needs `variance`, `cdf` and `sample`.

    Parameters
    ----------
    parameters : sequence of Parameter
    link : {"identity", "log", "logit", "probit", "cloglog"}
        The mean of y is the inverse link of the linear predictor.
    columns : dict
        From a keyword to the name of the data column that is passed under it.
    """

    _quadratic = False  # the log density is quadratic in η, so one Newton step finds the mode
    _heavy_tailed = False  # outliers have a curvature so negative that the engine must floor it
    _discrete = False  # y takes whole numbers

    def __init__(
        self, parameters: Sequence[Parameter] = (), *, link: str = "identity", columns: Mapping[str, Any] | None = None
    ) -> None:
        if link not in LINKS:
            raise InputError(f"link must be one of {listing(LINKS)}, not {link!r}.")
        self._declared, self._link = tuple(parameters), LINKS[link]
        self._columns = {role: name for role, name in (columns or {}).items() if name is not None}
        for role, name in self._columns.items():
            if not isinstance(name, str):
                raise InputError(f"{role} must be the name of a column, not {type(name).__name__}. Add it to the data.")

    def log_density(self, y: Floats, eta: Floats, **given: Any) -> Floats:
        """log p(y | η), with every normalising constant."""
        raise NotImplementedError(f"{type(self).__name__} must define log_density(self, y, eta, **hyper).")

    def derivatives(self, y: Floats, eta: Floats, **given: Any) -> tuple[Floats, Floats, Floats]:
        """The first three derivatives of the log density by η."""
        # With the identity link the noise can be any share of the data's spread, so the step shrinks wherever the
        # density is not yet smooth across it. A power of two adds to η without rounding.
        adapt = self._link.name == "identity"
        step = 2.0 ** np.floor(np.log2(0.02 * (float(np.std(y)) or 1.0))) if adapt else 0.02
        for rounds_left in range(12, -1, -1):
            values = np.array([self.log_density(y, eta + k * step, **given) for k in range(-3, 4)])
            if not (adapt and rounds_left and (rough := _rough(values)).any()):
                break
            step = np.where(rough, step / 4, step)
        first, second, third = np.tensordot(_STENCILS, values, 1)
        return first / step, second / step**2, third / step**3

    def variance(self, eta: Floats, **given: Any) -> Floats:
        """The variance of y given η."""
        raise self._lacks("variance(self, eta, **hyper)")

    def cdf(self, y: Floats, eta: Floats, **given: Any) -> Floats:
        """P(Y ≤ y | η), for any real y."""
        raise self._lacks("cdf(self, y, eta, **hyper)")

    def sample(self, rng: np.random.Generator, eta: Floats, **given: Any) -> Floats:
        """One y for each η."""
        raise self._lacks("sample(self, rng, eta, **hyper)")

    def __repr__(self) -> str:
        given = [f"{p.name}={brief(p.value)}" for p in self._declared if p.value is not None]
        given += [f"{role}={name!r}" for role, name in self._columns.items()]
        return f"{type(self).__name__}({', '.join(given)})"

    def _lacks(self, method: str) -> InputError:
        return InputError(f"This needs the distribution of new observations. Define {method} in {type(self).__name__}.")

    # What follows is the interface to the rest of the package, which built-in families override.

    @property
    def _has_units(self) -> bool:
        """Whether η has the units of the data, so that default priors scale with their spread."""
        return self._link.name == "identity"

    def _parameters(self, scale: float) -> tuple[Parameter, ...]:
        """The hyperparameters, with defaults for data whose spread on the link scale is `scale`."""
        return self._declared

    def _invalid(self, y: Floats | None, **columns: Floats) -> list[tuple[Bools, str]]:
        """Masks of rows that cannot be used, each with its cause and remedy.

        In prediction y is None, and only the columns in `_roles` are given.
        """
        return []

    def _doubt(self, y: Floats, **columns: Floats) -> str | None:
        """A warning about valid data that say next to nothing, such as all zeros."""
        return None

    def _working(self, y: Floats, **columns: Floats) -> Floats:
        """A finite guess at η, exposure included, from each observation alone."""
        if self._link.name == "identity":
            return y
        if self._link.name == "log":
            return np.log(np.maximum(y, 0) + (0.1 * y[y > 0].min() if (y > 0).any() else 0.1))
        return self._link.forward(0.25 + 0.5 * np.clip(y, 0, 1))

    def _roles(self, scale: str, with_offset: bool) -> list[str]:
        """The extra columns that a prediction on this scale needs."""
        return list(self._columns) if scale == "observation" else []

    def _offset(self, **columns: Floats) -> Any:
        """What the extra columns add to η, such as the log of an exposure."""
        return 0.0

    def _mean_form(self, **given: Any) -> tuple[Any, Any]:
        """(shift, multiple) such that the mean of y is multiple × inverse link(η + shift).

        The shift may depend on hyperparameters only, and the positive multiple on columns only.
        """
        return 0.0, 1.0

    def _sensitivities(self, y: Floats, eta: Floats, h: Floats, columns: Mapping[str, Floats]) -> Floats:
        """By each hyperparameter, the derivatives of the log density and of its first two derivatives by η.

        The shape is ``(len(h), 3, len(y))``.
        """

        def expansion(moved: Floats) -> Floats:
            given = {**by_name(self._declared, moved), **columns}
            return np.array([self.log_density(y, eta, **given), *self.derivatives(y, eta, **given)[:2]])

        return partials(expansion, self._declared, h, (3, len(y)))
