"""The base class of likelihoods, for users' own families and for the built-in ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from spdekit.common.arrays import Floats, Numbers
from spdekit.common.display import brief
from spdekit.errors import InputError, listing
from spdekit.families.likelihood import Likelihood
from spdekit.families.links import LINKS
from spdekit.families.numerics.differences import differenced
from spdekit.hyper import Hyperparameter, Parameter
from spdekit.hyper.remembering import Remembering


class Family(Remembering):
    """The distribution of an observation given its linear predictor. Subclass it and write `log_density`.

    Every method takes the hyperparameters and the extra columns as keyword arguments, and works elementwise on arrays
    that broadcast. Derivatives are taken numerically unless you override `derivatives`. Predicting or simulating new
    observations also needs `variance`, `cdf` and `sample`.

    The mean of y is taken to be the inverse link of η. If it is not, as for a truncated count, add the method
    ``mean(self, eta, **hyper)``. It must rise throughout, or fall throughout, as η grows.

    Parameters
    ----------
    parameters : sequence of Parameter
    link : {"identity", "log", "logit", "probit", "cloglog"}
        The function that takes the mean of y to the linear predictor η.
    columns : dict
        From a keyword to the name of the data column that is passed under it.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter | Hyperparameter] = (),
        *,
        link: str = "identity",
        columns: Mapping[str, str | None] | None = None,
    ) -> None:
        if link not in LINKS:
            raise InputError(f"link must be one of {listing(LINKS)}, not {link!r}.")
        self._declared, self._link = tuple(map(Hyperparameter.of, parameters)), LINKS[link]
        self._columns = {role: name for role, name in (columns or {}).items() if name is not None}
        for role, name in self._columns.items():
            if not isinstance(name, str):
                raise InputError(f"{role} must be the name of a column, not {type(name).__name__}. Add it to the data.")

    def log_density(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        """log p(y | η), with every normalising constant."""
        raise NotImplementedError(f"{type(self).__name__} must define log_density(self, y, eta, **hyper).")

    def derivatives(self, y: Floats, eta: Floats, **given: Numbers) -> tuple[Floats, Floats, Floats]:
        """The first three derivatives of the log density by η."""
        return differenced(self.log_density, self._link, y, eta, given)

    def variance(self, eta: Floats, **given: Numbers) -> Floats:
        """The variance of y given η."""
        raise self._lacks("variance(self, eta, **hyper)")

    def cdf(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        """P(Y ≤ y | η), for any real y."""
        raise self._lacks("cdf(self, y, eta, **hyper)")

    def sample(self, rng: np.random.Generator, eta: Floats, **given: Numbers) -> Floats:
        """One y for each η."""
        raise self._lacks("sample(self, rng, eta, **hyper)")

    def __repr__(self) -> str:
        given = [f"{p.name}={brief(p.value)}" for p in self._declared if p.value is not None]
        given += [f"{role}={name!r}" for role, name in self._columns.items()]
        return f"{type(self).__name__}({', '.join(given)})"

    def _lacks(self, method: str) -> InputError:
        return InputError(f"This needs the distribution of new observations. Define {method} in {type(self).__name__}.")

    def _inner_likelihood(self) -> Likelihood:
        """A built-in family returns its own subclass. The name is one that a user's subclass is unlikely to take."""
        return Likelihood(self)


def likelihood_of(family: Family) -> Likelihood:
    """The family as the other packages see it."""
    return family._inner_likelihood()
