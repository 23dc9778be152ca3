"""`Likelihood`: everything that the other packages may ask of a family."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.common.arrays import Bools, Floats, Numbers
from spdekit.common.notices import warn
from spdekit.families.numerics.differences import differenced
from spdekit.hyper import Hyperparameter
from spdekit.hyper.differences import partials
from spdekit.hyper.parameter import by_name

if TYPE_CHECKING:
    from spdekit.families.base import Family


def _replaces(family: Family, method: str, under: str) -> bool:
    """Whether the family inherits the method `under` from a built-in class whose `method` it has replaced."""
    author = next(cls for cls in type(family).__mro__ if under in vars(cls))
    return author.__module__.startswith("spdekit.") and getattr(type(family), method) is not getattr(author, method)


class Likelihood:
    """A `Family` with the further facts that fitting and prediction need, and that users need not see.

    The answers here hold for any family, so a user's own needs none. A built-in family has a subclass in its own file.
    In every method, `given` holds the hyperparameters and the extra columns by name, as for `Family`.

    Attributes
    ----------
    declared : tuple of Hyperparameter
        As the user stated them, before any data.
    link : Link
    columns : dict
        From the role of each extra column, such as "trials", to its name in the data.
    """

    quadratic = False  # the log density is quadratic in η, so one Newton step finds the mode
    heavy_tailed = False  # outliers have a curvature so negative that the engine must floor it
    discrete = False  # y takes whole numbers
    can_vanish = False  # y is certain to be zero where η is -∞, as under an offset that is the log of zero

    def __init__(self, family: Family) -> None:
        self.family, self.name = family, type(family).__name__
        self.declared, self.link, self.columns = family._declared, family._link, family._columns
        # A user's subclass of a built-in family may have a density of its own. What it inherits then describes another.
        self._own_density = _replaces(family, "log_density", "_inner_likelihood")
        self._stale_derivatives = _replaces(family, "log_density", "derivatives")
        self.quadratic = self.quadratic and not self._own_density

    # The distribution of y given η.

    def log_density(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        return self.family.log_density(y, eta, **given)

    def derivatives(self, y: Floats, eta: Floats, **given: Numbers) -> tuple[Floats, Floats, Floats]:
        if self._stale_derivatives:
            return differenced(self.family.log_density, self.link, y, eta, given)
        return self.family.derivatives(y, eta, **given)

    def variance(self, eta: Floats, **given: Numbers) -> Floats:
        return self.family.variance(eta, **given)

    def cdf(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        return self.family.cdf(y, eta, **given)

    def sample(self, rng: np.random.Generator, eta: Floats, **given: Numbers) -> Floats:
        return self.family.sample(rng, eta, **given)

    def defines(self, method: str) -> bool:
        """Whether the family has "variance", "cdf" or "sample", which a user's own may lack."""
        return sum(method in vars(cls) for cls in type(self.family).__mro__) > 1  # `Family`'s own only raises

    def inherits_distribution(self, parent: type[Family]) -> bool:
        """Whether the family is `parent`, or a subclass that leaves its distribution as it is."""
        methods = ("log_density", "derivatives", "variance", "cdf", "sample")
        return all(getattr(type(self.family), method) is getattr(parent, method) for method in methods)

    def mean(self, eta: Floats, **given: Numbers) -> Floats:
        """The mean of y: the family's own method `mean` if it has one, and otherwise as `mean_form` says."""
        if (keywords := self._mean_keywords) is not None:
            family: Any = self.family
            # An exposure is absent when the offset is left out of a prediction, and then counts as 1.
            return family.mean(eta, **{name: given.get(name, 1.0) for name in keywords})
        shift, multiple = self.mean_form(**given)
        return multiple * self.link.inverse(eta + shift)

    def mean_form(self, **given: Numbers) -> tuple[Numbers, Numbers]:
        """(shift, multiple), for the usual mean: multiple × inverse link(η + shift).

        The shift may depend on hyperparameters only, and the multiple, which is not negative, on columns only.
        """
        return 0.0, 1.0

    @property
    def has_mean_form(self) -> bool:
        """Whether `mean` is the usual one, whose distribution follows from that of η in closed form."""
        return self._mean_keywords is None

    @cached_property
    def _mean_keywords(self) -> list[str] | None:
        """The hyperparameters and columns that the family's own ``mean(eta, ...)`` takes; None if it has none."""
        if not callable(method := getattr(self.family, "mean", None)):
            return None
        known = [*(parameter.name for parameter in self.declared), *self.columns]
        with suppress(TypeError, ValueError):
            signature = inspect.signature(method)
            takes_all = any(one.kind is one.VAR_KEYWORD for one in signature.parameters.values())
            keywords = [name for name in known if takes_all or name in signature.parameters]
            if "eta" in signature.bind(0.0, **dict.fromkeys(keywords)).arguments:
                return keywords
        warn(
            "mean",
            f"{self.name}.mean cannot be called as mean({', '.join(['eta', *known])}), so the mean of y is taken to be "
            "the inverse link of eta. Give it those arguments, or rename it if it is for something else.",
        )
        return None

    @property
    def has_normal_noise(self) -> bool:
        """Whether link(y) is η plus normal noise. If so, the two methods that follow describe it."""
        return False

    def noise_variance(self, **given: Numbers) -> Numbers:
        """The variance of that noise."""
        raise NotImplementedError

    def log_jacobian(self, y: Floats) -> Numbers:
        """log d link(y) / dy, which turns the density of link(y) into that of y."""
        raise NotImplementedError

    @property
    def is_additive(self) -> bool:
        """Whether y itself is η plus normal noise, so that totals of y are as linear as those of η."""
        return self.has_normal_noise and self.has_mean_form and self.link.name == "identity"

    def sensitivities(self, y: Floats, eta: Floats, h: Floats, columns: Mapping[str, Floats]) -> Floats:
        """How the log density and its first two derivatives by η change with each hyperparameter in h.

        The shape is ``(len(h), 3, len(y))``.
        """
        if not self._own_density and (exact := self.exact_sensitivities(y, eta, h, columns)) is not None:
            return exact

        def expansion(moved: Floats) -> Floats:
            given = {**by_name(self.declared, moved), **columns}
            return np.array([self.log_density(y, eta, **given), *self.derivatives(y, eta, **given)[:2]])

        return partials(expansion, self.declared, h, (3, len(y)))

    def exact_sensitivities(self, y: Floats, eta: Floats, h: Floats, columns: Mapping[str, Floats]) -> Floats | None:
        """`sensitivities` in closed form, if the family has one."""
        return None

    # The data, and the default priors that scale with them.

    @property
    def has_units(self) -> bool:
        """Whether η has the units of the data, so that default priors scale with their spread."""
        return self.link.name == "identity"

    def parameters(self, scale: float) -> tuple[Hyperparameter, ...]:
        """The hyperparameters, with defaults for data whose spread on the link scale is `scale`."""
        return self.declared

    def invalid(self, y: Floats | None, **columns: Floats) -> list[tuple[Bools, str]]:
        """Masks of rows that cannot be used, each with the rule that they break.

        In prediction y is None, and only the columns in `roles` are given.
        """
        return []

    def uninformative(self, y: Floats, **columns: Floats) -> Bools:
        """The rows whose likelihood depends on no parameter, such as no successes in no trials. They are not fitted."""
        return np.zeros(len(y), dtype=bool)

    def doubt(self, y: Floats, **columns: Floats) -> str | None:
        """For valid data that say next to nothing, such as all zeros: the rest of the sentence "The response ..."."""
        return None

    def guess(self, y: Floats, **columns: Floats) -> Floats:
        """A finite guess at η, exposure included, from each observation alone."""
        if self.link.name == "identity":
            return y
        if self.link.name == "log":
            return np.log(np.maximum(y, 0) + (0.1 * y[y > 0].min() if (y > 0).any() else 0.1))
        return self.link.forward(0.25 + 0.5 * np.clip(y, 0, 1))

    def roles(self, scale: str, with_offset: bool) -> list[str]:
        """The extra columns that a prediction on this scale needs."""
        if scale == "response":
            return [role for role in self.columns if role in (self._mean_keywords or ())]
        return list(self.columns) if scale == "observation" else []

    def offset(self, **columns: Floats) -> Numbers:
        """What the extra columns add to η, such as the log of an exposure."""
        return 0.0

    def describe_rows(self, y: Floats) -> str:
        """What was fitted, for a summary."""
        return f"{len(y):,} observations"
