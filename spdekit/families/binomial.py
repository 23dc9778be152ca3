"""Successes out of a known number of trials."""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Bools, Floats, Numbers
from spdekit.errors import InputError, listing
from spdekit.families.base import Family
from spdekit.families.likelihood import Likelihood
from spdekit.families.numerics.chances import DERIVATIVES, log_chances
from spdekit.families.numerics.special import beta_below, log_binomial
from spdekit.families.responses import ALL_ZERO, not_counts


class Binomial(Family):
    """y ~ Binomial(trials, p), where p is the inverse link of η.

    Parameters
    ----------
    trials : str
        The column with the number of trials. Without it, y is 0 or 1, or a boolean.
    link : {"logit", "probit", "cloglog"}
    """

    def __init__(self, *, trials: str | None = None, link: str = "logit") -> None:
        if not (isinstance(link, str) and link in DERIVATIVES):
            raise InputError(f"The link of Binomial must be one of {listing(DERIVATIVES)}, not {link!r}.")
        super().__init__(link=link, columns={"trials": trials})

    def log_density(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        log_p, log_q = log_chances(self._link.name, eta)
        if "trials" not in given:
            return np.where(y > 0, log_p, log_q)
        return log_binomial(y, given["trials"] - y, log_p, log_q)

    def derivatives(self, y: Floats, eta: Floats, **given: Numbers) -> tuple[Floats, Floats, Floats]:
        return DERIVATIVES[self._link.name](y, given.get("trials", 1.0) - y, eta)

    def variance(self, eta: Floats, **given: Numbers) -> Floats:
        return given.get("trials", 1.0) * np.exp(np.add(*log_chances(self._link.name, eta)))

    def cdf(self, y: Floats, eta: Floats, **given: Numbers) -> Floats:
        trials = given.get("trials", 1.0)
        k = np.floor(np.clip(y, 0, trials))
        p, q = np.exp(log_chances(self._link.name, eta))
        below = beta_below(np.maximum(trials - k, 1), k + 1, q, p) if "trials" in given else q
        return np.where(y < 0, 0.0, np.where(y >= trials, 1.0, below))

    def sample(self, rng: np.random.Generator, eta: Floats, **given: Numbers) -> Floats:
        trials = np.asarray(given.get("trials", 1)).astype(np.int64)
        return np.asarray(rng.binomial(trials, self._link.inverse(eta)), dtype=float)

    def __repr__(self) -> str:
        given = [f"{role}={name!r}" for role, name in self._columns.items()]
        given += [] if self._link.name == "logit" else [f"link={self._link.name!r}"]
        return f"{type(self).__name__}({', '.join(given)})"

    def _inner_likelihood(self) -> Likelihood:
        return BinomialLikelihood(self)


def _not_binary(y: Floats) -> list[tuple[Bools, str]]:
    rule = "the response must be 0 or 1."
    return [
        (y < 0, f"{rule} Code a failure as 0, and an unknown outcome as missing"),
        (not_counts(y), f"{rule} For a proportion, give the count of successes and name trials=, or use Beta"),
        (y > 1, f"{rule} For counts of successes, name the column of trials with trials="),
    ]


class BinomialLikelihood(Likelihood):
    discrete = can_vanish = True

    def invalid(self, y: Floats | None, **columns: Floats) -> list[tuple[Bools, str]]:
        if "trials" not in columns:
            return [] if y is None else _not_binary(y)
        rules = [(not_counts(columns["trials"]), "trials must be whole numbers, zero or more")]
        if y is not None:
            rules.append((not_counts(y), "successes must be whole numbers, zero or more. Give counts, not proportions"))
            rules.append((y > columns["trials"], "successes cannot exceed trials"))
        return rules

    def uninformative(self, y: Floats, **columns: Floats) -> Bools:
        return (y == 0) & (columns.get("trials", 1.0) == 0)

    def doubt(self, y: Floats, **columns: Floats) -> str | None:
        if not y.any():
            return ALL_ZERO
        if (y == columns.get("trials", 1.0)).all():
            return (
                "has no failure in any row, so the data bound its mean only from below and the priors decide the rest."
            )
        return None

    def guess(self, y: Floats, **columns: Floats) -> Floats:
        return self.link.forward((y + 0.5) / (columns.get("trials", 1.0) + 1))

    def roles(self, scale: str, with_offset: bool) -> list[str]:
        return [] if scale == "link" else list(self.columns)

    def mean_form(self, **given: Numbers) -> tuple[Numbers, Numbers]:
        return 0.0, given.get("trials", 1.0)
