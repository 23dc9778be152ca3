"""Responses that bound the linear predictor on one side only: separation, and levels with nothing but zeros."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Bools, Floats
from spdekit.errors import listing
from spdekit.inference.problem import Problem
from spdekit.posterior.checks.findings import Finding
from spdekit.posterior.checks.naming import coefficient_names, listed, row_names
from spdekit.posterior.checks.typical import fitted_eta, reach, typical_hyper
from spdekit.posterior.mixture import Posterior

FIRM_SD = 2.0  # a prior that holds the separated rows' η within this has dealt with the separation
FEWEST_ROWS = 10
MANY_MISSED = 20  # rows that would not be zero if an empty level were like the poorest of the others


def sides(problem: Problem) -> Floats:
    """For each observation, the way in which it pushes η without limit: -1 down, 1 up, and 0 neither.

    A count of zero is likelier the lower η is, and a row with no failure is likelier the higher it is.
    """
    result = np.zeros(len(problem.offset))
    for part in problem.likelihoods:
        if not part.likelihood.has_units:
            full = (part.y == part.columns.get("trials", 1.0)) & (part.likelihood.link.name != "log")
            result[part.rows] = 1.0 * full - (part.y == 0)
    return result


def _overlap(X: Floats, side: Floats, scores: Floats) -> bool:
    """A quick proof that nothing separates: weights w with Xᵀw = 0 and the signs of `side` (Stiemke's lemma).

    The scores ℓ′ at the fit nearly are such weights, and one weighted regression corrects them.
    """
    sizes = np.where(side == 0, 1.0, np.maximum(np.abs(scores), 1e-7))
    gram = X.T @ (sizes[:, None] * X)
    lengths = np.sqrt(np.diag(gram)) + 1e-150
    step = np.linalg.lstsq(gram / np.outer(lengths, lengths), X.T @ (side * sizes) / lengths)[0] / lengths
    return bool((side * (X @ step)).max() < 0.9)


def _direction(X: Floats, side: Floats) -> Floats:
    """Coefficients b that move some η towards its side and no other at all (Konis 2007); zero if there are none."""
    from scipy.optimize import linprog

    lengths = np.abs(X).max(axis=0) + 1e-150
    signed, level = (side[:, None] * X / lengths)[side != 0], (X / lengths)[side == 0]
    level = np.linalg.qr(level, mode="r") if len(level) else level
    found = linprog(
        -signed.sum(axis=0), sp.csr_array(-signed), np.zeros(len(signed)), level, np.zeros(len(level)), (-1, 1)
    )
    return found.x / lengths if found.success else np.zeros(len(lengths))


def _doubts(specification: Specification) -> dict[str, str]:
    parts = specification.parts.items()
    return {key: doubt for key, part in parts if (doubt := part.likelihood.doubt(part.y, **part.columns))}


def informative_rows(specification: Specification) -> Bools:
    """The rows that have trials or exposure, in responses of which their family has not warned already."""
    problem, doubts = specification.problem, _doubts(specification)
    informative = np.ones(len(problem.offset), dtype=bool)
    for key, part in zip(specification.parts, problem.likelihoods, strict=True):
        effort = part.columns.get("trials", 1.0) * part.columns.get("exposure", 1.0)
        informative[part.rows] = (effort > 0) & (key not in doubts)
    return informative


def uninformative(posterior: Posterior) -> Iterator[Finding]:
    """What the families warned of when they first saw the data."""
    for key, doubt in _doubts(posterior.specification).items():
        response = posterior.specification.parts[key].formula.response.text
        remedy = "Check that this is the right column and the right rows."
        yield Finding("response", response, True, f"The response {response} {doubt}", remedy)


def fixed_effects(posterior: Posterior) -> Iterator[Finding]:
    """Fixed effects that can grow without limit while every row's likelihood rises or stays as it is."""
    problem, specification = posterior.problem, posterior.specification
    side, first = sides(problem), specification.design.n_random
    if first == problem.n or not side.any():
        return
    A, _, eta = fitted_eta(posterior)
    informative = informative_rows(specification)
    X, side = A[:, first:].toarray() * informative[:, None], side * informative
    if _overlap(X, side, problem.derivatives(eta, typical_hyper(posterior))[0]):
        return
    b = _direction(X, side)
    separated = side * (X @ b) > 1e-6
    if not separated.any():
        return
    at = np.arange(first, problem.n)
    entries = posterior.system.pattern.find(*(axis.ravel() for axis in np.meshgrid(at, at)))
    covariance = (posterior.covariances[entries] @ posterior.weights).reshape(len(at), -1)
    loose = ((X[separated] @ covariance) * X[separated]).sum(axis=1).max() > FIRM_SD**2
    moving = coefficient_names(specification, X, b)
    names = [name for name in moving if not name.endswith("Intercept")] or moving
    cause = "is zero" if (side[separated] < 0).all() else "is predicted perfectly"
    yield Finding(
        "separation",
        ", ".join(names),
        bool(loose),
        f"The response {cause} in all {separated.sum():,} rows that {listing(names)} can set apart "
        f"({row_names(specification, separated)}). With such separation the data bound the coefficients on one side "
        "only, and their size comes from the prior. Under a flat one the posterior is improper.",
        "Merge or drop those levels, make the term a random effect, or state what is plausible with "
        "fixed=sk.priors.Normal(mean, sd).",
    )


def _missed(posterior: Posterior, name: str, member: sp.csr_array, zero: Bools) -> Floats:
    """For each level, about how many of its rows would not be zero if it were like the poorest level that has any.

    The rows count by their exposure and by the other terms, so a level that is merely small misses few.
    """
    A, x, eta = fitted_eta(posterior)
    columns = posterior.specification.design.slices[name]
    others = eta - A[:, columns] @ x[columns]
    effort, found = member @ np.exp(np.maximum(others - others.max(), -100)), member @ (~zero).astype(float)
    rates = found[found > 0] / effort[found > 0]
    return np.minimum(rates.min() * effort, member.sum(axis=1))


def levels(posterior: Posterior) -> Iterator[Finding]:
    """Levels of random effects with more zeros than chance explains. Their prior keeps them finite.

    A stretch of zeros is natural along a curve or on a map. Among levels in no order it is serious if the empty ones
    stand far apart from all others, since a normal distribution of the levels then suits neither kind.
    """
    zero, specification = sides(posterior.problem) < 0, posterior.specification
    for name, support in specification.design.supports.items() if zero.any() else ():
        rows, values = reach(posterior, name).tocoo().coords
        for k, (factor, level) in enumerate(support.factors(values)):
            if factor.mesh is not None:
                continue
            member = sp.csr_array((np.ones(len(rows)), (level, rows)), shape=(factor.size, len(zero))).sign()
            counts = member.sum(axis=1)
            chance = factor.size * zero[rows].mean() ** counts if len(rows) else counts
            empty = (counts >= FEWEST_ROWS) & (member @ zero.astype(float) == counts) & (chance < 0.05)
            if empty.any():
                unordered = factor.named and (k > 0 or specification.definitions[name].graph is None)
                apart = unordered and _missed(posterior, name, member, zero)[empty].max() >= MANY_MISSED
                harm = ", and it inflates the effect's sigma" if apart else ", and its prior decides how low it goes"
                yield Finding(
                    "zeros",
                    name,
                    bool(apart),
                    f"The response is zero in every row at {listed(factor.labels()[empty])} of {name}. The data "
                    f"bound the effect there only from above{harm}.",
                    "If those zeros mean 'not surveyed', make them missing. Otherwise read the upper limits there, "
                    "not the means.",
                )
