"""The prior of the fixed effects, and the well-conditioned coordinates in which the engine sees them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from spdekit.common.arrays import Bools, Floats
from spdekit.common.names import match_term
from spdekit.common.notices import warn
from spdekit.errors import InputError, listing
from spdekit.latent.precision.fixed import Constant
from spdekit.linalg import Pattern
from spdekit.priors import Flat, Normal
from spdekit.priors.normal import moments

if TYPE_CHECKING:
    from spdekit.typing import FixedPrior

DEFAULT_SD = 10.0  # of each orthonormal combination of the fixed terms, in units of the linear predictor's scale


@dataclass(frozen=True, eq=False)
class Coefficients:
    """β = mean + T b, where the engine's b has the prior `field`, centred on zero.

    T makes the dense columns of X orthogonal, so a covariate near a million beside an intercept loses no digits.
    """

    names: list[str]
    mean: Floats
    T: Floats
    field: Constant


def check_fixed(fixed: object) -> None:
    priors = fixed.values() if isinstance(fixed, Mapping) else [fixed]
    if not all(prior is None or isinstance(prior, Normal | Flat) for prior in priors):
        raise InputError(f"fixed must be sk.priors.Normal, sk.priors.Flat or a dict of them by name, not {fixed!r}.")


def _stated(fixed: FixedPrior, names: Sequence[str]) -> tuple[Floats, Floats, Bools, Bools]:
    """What the user stated: the prior mean, and a matrix R for which RᵀR is the prior precision.

    Two masks follow them, of the coefficients that are left to the default prior and of those with a flat one.
    """
    p = len(names)
    if isinstance(fixed, Normal):
        mean, precision = moments(fixed, p, "the fixed effects")
        return np.array(mean), np.linalg.cholesky(precision).T, np.zeros(p, bool), np.zeros(p, bool)
    if isinstance(fixed, Mapping):
        meant = {key: match_term(names, key) for key in fixed}
        if unknown := [key for key, name in meant.items() if name is None]:
            raise InputError(f"fixed names {listing(unknown)}, but the fixed effects are {listing(names, 30)}.")
        by_name = {name: fixed[key] for key, name in meant.items()}
        priors = [by_name.get(name) for name in names]
    else:
        priors = [fixed] * p
    mean, root = np.zeros(p), np.zeros((p, p))
    for k, prior in enumerate(priors):
        if isinstance(prior, Normal):
            centre, precision = moments(prior, 1, names[k])
            mean[k], root[k, k] = centre[0], np.sqrt(precision[0, 0])
    return (
        mean,
        root,
        np.array([prior is None for prior in priors], bool),
        np.array([prior == Flat() for prior in priors], bool),
    )


def left_to_default(fixed: FixedPrior, names: Sequence[str]) -> list[str]:
    """The coefficients for which the user stated no prior."""
    return [name for name, default in zip(names, _stated(fixed, names)[2], strict=True) if default]


def _triangle(X: Floats) -> Floats:
    """The square R of X = QR."""
    R = np.zeros((X.shape[1], X.shape[1]))
    if X.size:
        R[: len(X)] = np.linalg.qr(X, mode="r")
    return R


def _collinear(X: Floats, names: Sequence[str]) -> str | None:
    """A sentence that names the first column of X that the earlier ones make redundant; None if there is none."""
    R = _triangle(X)
    lengths = np.linalg.norm(R, axis=0)
    dependent = np.flatnonzero(np.abs(np.diag(R)) <= 1e-11 * lengths)
    if not len(dependent):
        return None
    j = dependent[0]
    if not lengths[j]:
        return f"The fixed effect {names[j]!r} is zero in every fitted row."
    shares = np.abs(solve_triangular(R[:j, :j], R[:j, j])) * lengths[:j] / lengths[j]
    partners = [name for name, share in zip(names, shares, strict=False) if share > 1e-8]
    return f"The fixed effects are collinear: {names[j]!r} is a combination of {listing(partners)} in the fitted rows."


def level(X: Floats, target: Floats) -> Floats:
    """The least-squares coefficients, whatever the columns' units."""
    lengths = np.linalg.norm(X, axis=0)
    lengths[lengths == 0] = 1
    return np.linalg.lstsq(X / lengths, target, rcond=1e-12)[0] / lengths


def coefficients(fixed: FixedPrior, names: list[str], X: Floats, centre: Floats) -> Coefficients:
    """The prior of the fixed effects, with defaults for those that the user left open.

    The default is Zellner's: Xβ varies around the level of the response, by `DEFAULT_SD` in each direction that X
    spans. It is the same whatever the units or origins of the covariates.

    Parameters
    ----------
    X, centre
        The design matrix, and the level of the response in each row. The caller has divided the rows of each likelihood
        by its scale and by the square root of their number, so that all likelihoods count alike.
    """
    p = len(names)
    mean, root, default, flat = _stated(fixed, names)
    reduced = _triangle(X)
    vague = default | flat
    cause = _collinear(reduced[:, vague], [name for name, chosen in zip(names, vague, strict=True) if chosen])
    if cause:
        raise InputError(f"{cause} Drop a term, or give fixed= a Normal prior.")
    if cause := _collinear(reduced, names):
        warn("collinear", f"{cause} Only the prior tells them apart.")
    # A default coefficient keeps its marginal in Zellner's prior. Conditioning on the stated ones instead would hold
    # the slope of a covariate far from zero, such as a year, at nothing as soon as the intercept had its own prior.
    spanning = vague if cause else np.ones(p, bool)
    unnamed = np.zeros((default.sum(), p))
    if default.any():
        mean[default] = level(X[:, spanning], centre - X @ (mean * ~spanning))[default[spanning]]
        R = _triangle(np.hstack([reduced[:, spanning & ~default], reduced[:, default]]))
        unnamed[:, default] = R[-len(unnamed) :, -len(unnamed) :] / DEFAULT_SD

    # T makes the dense columns orthogonal. Sparse ones, such as a factor's, are left alone so that they stay sparse.
    dense = (X != 0).mean(axis=0) > 0.4
    order = np.argsort(dense, kind="stable")
    T = np.eye(p)
    if dense.any():
        R = _triangle(np.vstack([reduced, root / np.sqrt(len(X))])[:, order])
        T[np.ix_(order, order[dense[order]])] = solve_triangular(R, np.eye(p))[:, dense[order]]
    root = np.vstack([root, unnamed])
    logdet = 2 * np.log(np.abs(np.diag(_triangle(root[:, ~flat])))).sum() + 2 * np.log(np.abs(np.diag(T))).sum()
    pattern = Pattern.of(sp.coo_array(np.ones((p, p))))
    precision = (root @ T).T @ (root @ T)
    return Coefficients(
        names, mean, T, Constant(pattern, precision[pattern.indices, pattern.columns], logdet, int((~flat).sum()))
    )
