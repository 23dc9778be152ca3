"""Responses that bound the linear predictor on one side only: separation, and levels with nothing but zeros."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Floats
from spdekit.errors import listing
from spdekit.inference.problem import Problem
from spdekit.posterior.checks.findings import Finding
from spdekit.posterior.checks.typical import fitted_eta, reach, typical_hyper
from spdekit.posterior.mixture import Posterior

FIRM_SD = 2.0  # a prior that holds the separated rows' η within this has dealt with the separation
FEWEST_ROWS = 10
MANY_ROWS = 20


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


def _doubts(posterior: Posterior) -> dict[str, str]:
    parts = posterior.specification.parts.items()
    return {key: doubt for key, part in parts if (doubt := part.likelihood.doubt(part.y, **part.columns))}


def uninformative(posterior: Posterior) -> Iterator[Finding]:
    """What the families warned of when they first saw the data."""
    for key, doubt in _doubts(posterior).items():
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
    informative = np.ones(len(side), dtype=bool)
    doubts = _doubts(posterior)
    for key, part in zip(specification.parts, problem.likelihoods, strict=True):
        informative[part.rows] = (part.columns.get("trials", 1.0) > 0) & (key not in doubts)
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
    names = _involved(posterior, X, b)
    cause = "is zero" if (side[separated] < 0).all() else "is predicted perfectly"
    yield Finding(
        "separation",
        ", ".join(names),
        bool(loose),
        f"The response {cause} in all {separated.sum():,} rows that {listing(names)} can set apart "
        f"({_rows(posterior, separated)}). With such separation the data bound the coefficients on one side only, and "
        "their size comes from the prior.",
        "Merge or drop those levels, make the term a random effect, or state what is plausible with "
        "fixed=sk.priors.Normal(mean, sd).",
    )


def _involved(posterior: Posterior, X: Floats, b: Floats) -> list[str]:
    """The user's coefficients that move along b. The intercept counts only if it is alone."""
    coefficients = posterior.specification.coefficients
    sizes = np.abs(coefficients.T @ b) * np.abs(np.linalg.solve(coefficients.T.T, X.T)).max(axis=1)
    names = [coefficients.names[k] for k in np.argsort(-sizes) if sizes[k] > 1e-6 * sizes.max()]
    return [name for name in names if not name.endswith("Intercept")] or names


def _rows(posterior: Posterior, chosen: Bools) -> str:
    parts = zip(posterior.specification.parts.values(), posterior.problem.likelihoods, strict=True)
    return "rows " + listing(row for part, own in parts for row in part.fitted.data.index[chosen[own.rows]])


def levels(posterior: Posterior) -> Iterator[Finding]:
    """Levels of random effects with more zeros than chance explains. Their prior keeps them finite."""
    zero = sides(posterior.problem) < 0
    for name, support in posterior.specification.design.supports.items() if zero.any() else ():
        rows, values = reach(posterior, name).tocoo().coords
        for factor, level in support.factors(values):
            if factor.mesh is not None:
                continue
            member = sp.csr_array((np.ones(len(rows)), (level, rows)), shape=(factor.size, len(zero))).sign()
            counts = member.sum(axis=1)
            chance = factor.size * zero[rows].mean() ** counts if len(rows) else counts
            empty = (counts >= FEWEST_ROWS) & (member @ zero.astype(float) == counts) & (chance < 0.05)
            if empty.any():
                yield Finding(
                    "zeros",
                    name,
                    bool(counts[empty].max() >= MANY_ROWS),
                    f"The response is zero in every row at {listing(factor.labels()[empty])} of {name}. The data "
                    "bound the effect there only from above, and it inflates the effect's sigma.",
                    "If those zeros mean 'not surveyed', make them missing. Otherwise read the upper limits there, "
                    "not the means.",
                )
