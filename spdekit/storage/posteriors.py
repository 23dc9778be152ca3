"""The posterior as arrays, and the probes that tell whether a rebuilt model is the one that it belongs to.

A file holds no code, so loading builds the model again from its constructors' arguments. A probe is a result that the
model computed when it was saved, such as Q times a fixed vector. The rebuilt model must give the same.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Floats
from spdekit.common.running import thread_count
from spdekit.errors import MissingExtraError
from spdekit.inference.approximation import Point, Sites
from spdekit.inference.integration.integral import Integral
from spdekit.inference.system import System
from spdekit.linalg import Pattern
from spdekit.posterior.mixture import Posterior
from spdekit.storage.resolved import Mismatch, numbers

METHODS = ("fixed", "eb", "ccd", "grid", "sampling")
FLAGS = ("converged", "definite", "complete", "rough")
LATER_FLAGS = ("mixed", "strained", "unrefined")  # which format version 1 lacks
ARRAYS = ("thetas", "weights", "draws", "draw_weights", "mode", "curvature", "rival")
TOLERANCE = 1e-6  # of a probe, as a share of its size; far above the rounding of another machine


def describe(posterior: Posterior) -> dict[str, Any]:
    integral, pattern = posterior.integral, posterior.system.pattern
    return {
        "method": integral.method,
        "log_marginal_likelihood": float(integral.log_marginal_likelihood),
        **{name: bool(getattr(integral, name)) for name in FLAGS + LATER_FLAGS},
        **{name: getattr(integral, name) for name in ARRAYS},
        "means": posterior.means,
        "modes": None if posterior.modes is posterior.means else posterior.modes,
        "covariances": posterior.covariances,
        "sites": posterior.sites and np.array([[sites.eta, *sites.derivatives] for sites in posterior.sites]),
        "indptr": pattern.indptr,
        "indices": pattern.indices,
        "solver": posterior.system.analysis.solver,
    }


def restore(specification: Specification, stored: Mapping[str, Any]) -> Posterior:
    """The posterior that `describe` stored, with every array checked against the rebuilt model."""
    problem, integral = specification.problem, _integral(stored, specification.hyper.size)
    pattern, count = _pattern(stored["indptr"], stored["indices"], problem.n), len(integral.weights)
    means = numbers(stored["means"], (problem.n, count), "means")
    modes = means if stored["modes"] is None else numbers(stored["modes"], means.shape, "modes")
    covariances = numbers(stored["covariances"], (pattern.nnz, count), "covariances")
    sites = None
    if stored.get("sites") is not None:  # format version 1 has none
        sites = [Sites(own[0], own[1:]) for own in numbers(stored["sites"], (count, 4, len(problem.offset)), "sites")]
    try:
        system = System(problem, stored["solver"], (pattern.indices, pattern.columns))
    except MissingExtraError:
        system = System(problem, "auto", (pattern.indices, pattern.columns))
    if system.pattern.nnz > pattern.nnz:  # this release keeps more of the covariance than the file has
        return Posterior.at(specification, system, integral, thread_count(None), sites)
    points = [
        Point(
            theta,
            np.nan,
            np.zeros_like(theta),
            modes[:, k],
            means[:, k],
            covariances[:, k],
            sites=sites[k] if sites else None,
        )
        for k, theta in enumerate(integral.thetas)
    ]
    return Posterior(specification, system, integral, points, thread_count(None))


def _integral(stored: Mapping[str, Any], d: int) -> Integral:
    points, draws = len(stored["weights"]), len(stored["draw_weights"])
    shapes = [(points, d), (points,), (draws, d), (draws,), (d,), (d, d), (d,)]
    fields: dict[str, Any] = {name: bool(stored[name]) for name in FLAGS}
    fields |= {name: bool(stored.get(name)) for name in LATER_FLAGS}
    for name, shape in zip(ARRAYS, shapes, strict=True):
        fields[name] = None if name == "rival" and stored[name] is None else numbers(stored[name], shape, name)
    if stored["method"] not in METHODS or abs(fields["weights"].sum() - 1) > 1e-6:
        raise ValueError("its rule of integration is not valid")
    return Integral(stored["method"], log_marginal_likelihood=float(stored["log_marginal_likelihood"]), **fields)


def _pattern(indptr: np.ndarray, indices: np.ndarray, n: int) -> Pattern:
    if indptr.shape != (n + 1,) or indptr[-1] != len(indices) or indptr[0] or (np.diff(indptr) < 1).any():
        raise ValueError(f"the pattern of the covariances is not that of {n:,} latent values")
    pattern = Pattern.from_entries(n, indices, np.repeat(np.arange(n), np.diff(indptr)))
    if not (np.array_equal(pattern.indptr, indptr) and np.array_equal(pattern.indices, indices)):
        raise ValueError("the pattern of the covariances is not a sorted lower triangle")
    return pattern


def _probes(
    specification: Specification, theta: Floats, x: Floats, strict: bool
) -> Iterator[tuple[str, str, Floats | float, Floats | float]]:
    """Each probe's kind, its owner, its values, and the size against which their errors count."""
    problem = specification.problem
    h = problem.hyper.natural(theta)
    yield "hyperparameters", "the model", h, np.abs(h)
    yield "prior", "the hyperparameters", problem.hyper.log_prior(theta)[0], 1.0
    for block in problem.blocks[:-1]:
        field, v = block.field, np.cos(np.arange(block.field.pattern.n))  # v is fixed, but irregular
        Q = field.pattern.matrix(field.values(h[block.slots]))
        yield "precision", block.name, Q @ v, abs(Q) @ np.abs(v)
        yield "rank", block.name, field.rank, 0.0
        if strict:
            A, e = field.constraints.A, field.constraints.e
            yield "constraints", block.name, A @ v - e, abs(A) @ np.abs(v)
    A = problem.design(h)
    eta = A @ x + problem.offset
    densities = problem.log_likelihoods(eta, h)
    for key, part in zip(specification.parts, problem.likelihoods, strict=True):
        # A large constant in η must not hide a change in what varies.
        spread = np.ptp(eta[part.rows]) + 1e-4 * (abs(A) @ np.abs(x) + np.abs(problem.offset))[part.rows]
        yield "predictor", key, eta[part.rows], spread
        yield "likelihood", key, densities[part.rows], 100 + np.abs(densities[part.rows])
        forward = part.likelihood.link.forward(np.array([0.2, 0.7]))
        yield "link", key, forward, np.abs(forward)
        if not part.likelihood.has_mean_form:
            mean = part.likelihood.mean(eta[part.rows], **part.given(h))
            yield "mean", key, mean, np.abs(mean) + np.ptp(mean)


def probe(posterior: Posterior, strict: bool) -> list[dict[str, Any]]:
    """The model's answers at the first and last points in θ. `strict` adds the constraints, for users' classes."""
    found = []
    for k in sorted({0, len(posterior.weights) - 1}):
        answers: dict[str, Any] = {}
        theta, x = posterior.integral.thetas[k], posterior.means[:, k]
        for kind, owner, values, _ in _probes(posterior.specification, theta, x, strict):
            answers.setdefault(kind, {})[owner] = np.asarray(values, dtype=float)
        found.append({"point": k, "answers": answers})
    return found


def check(specification: Specification, stored: Mapping[str, Any], probes: list[dict[str, Any]]) -> None:
    """Raises `Mismatch` unless the model answers as the saved one did."""
    if len(stored["means"]) != specification.problem.n:
        raise Mismatch(f"the number of latent values ({specification.problem.n:,}, not {len(stored['means']):,})")
    if not probes:
        raise ValueError("it has no probes")
    for one in probes:
        theta, x, answers = stored["thetas"][one["point"]], stored["means"][:, one["point"]], one["answers"]
        for kind, owner, values, size in _probes(specification, theta, x, "constraints" in answers):
            if kind == "mean" and owner not in answers.get(kind, {}):  # not every file has this probe
                continue
            saved = answers[kind][owner]
            if np.shape(values) != saved.shape or not np.all(
                (values == saved) | (np.abs(values - saved) <= TOLERANCE * size)
            ):
                raise Mismatch(f"the {kind} of {owner}")
