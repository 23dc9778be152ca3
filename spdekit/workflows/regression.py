"""Spatial error, lag and Durbin models, set up as one latent model for the engine."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spdekit.assembly.blueprint import SOLE, Blueprint
from spdekit.assembly.coefficients import Coefficients, check_fixed, coefficients, level
from spdekit.assembly.parts import Part, split
from spdekit.common.arrays import Floats, Ints
from spdekit.common.notices import warn
from spdekit.design.design import Design, Predictor
from spdekit.design.expressions import check_columns
from spdekit.design.fixed import FixedTerms
from spdekit.design.formula import parse
from spdekit.design.table import as_frame
from spdekit.errors import InputError, listing
from spdekit.families import Binomial, Gaussian
from spdekit.families.base import likelihood_of
from spdekit.latent.areal.sar import SAR, weights_of
from spdekit.latent.areal.sar_regression import Structural, StructuralField
from spdekit.latent.definition import Context, definition_of
from spdekit.latent.supports.labels import match
from spdekit.model import Model
from spdekit.priors import Flat
from spdekit.results.fit import Fit, posterior_of
from spdekit.workflows.impacts import Equation
from spdekit.workflows.spatial_fit import SpatialFit

if TYPE_CHECKING:
    from spdekit.typing import FixedPrior, GraphLike, ParameterLike, TableLike

KINDS = ("error", "lag", "durbin")
FAMILIES = ("gaussian", "probit")
NOISE = 1e-5  # the sd with which a Gaussian response is observed, as a share of the least-squares residuals' sd


def _positions(data: pd.DataFrame, labels: pd.Index, area: str | None) -> Ints:
    """The area of each row. Every area must have exactly one."""
    if area is None:
        if len(data) != len(labels):
            raise InputError(
                f"data has {len(data):,} rows, but weights has {len(labels):,} areas. Give each area one row, with its "
                "covariates, and with a missing response if it has none."
            )
        named = not labels.equals(pd.RangeIndex(len(labels)))
        if named and not data.index.equals(labels) and set(data.index) == set(labels):
            warn(
                "order",
                "The index of data has the areas' labels in another order, but rows are matched by position. "
                "Use area=.",
            )
        return np.arange(len(data))
    if not isinstance(area, str):
        raise InputError(f"area must be the name of the column with the areas' labels, not {type(area).__name__}.")
    check_columns(data, [area], "area=")
    positions = match(labels, data[area])
    if (positions < 0).any():
        raise InputError(
            f"{area!r} has {listing(data[area][positions < 0])} (rows {listing(data.index[positions < 0])}), but the "
            f"areas of weights are {listing(labels)}."
        )
    counts = np.bincount(positions, minlength=len(labels))
    if (counts > 1).any():
        raise InputError(f"{area!r} repeats the area {listing(labels[counts > 1])}. Give each area one row.")
    if not counts.all():
        raise InputError(
            f"data has no row for the area {listing(labels[counts == 0])}. Add one with its covariates and a "
            "missing response."
        )
    return positions


def _covariates(part: Part, order: Ints) -> tuple[FixedTerms, Floats, Floats]:
    """X and the offset, by area. Rows without a response count too, as they act on their neighbours."""
    terms = FixedTerms(part.formula.fixed, part.table)
    rows = Design({}, {}, len(terms.names)).rows(Predictor(part.formula, terms, 0), part.table)
    if rows.faults:
        raise replace(rows.faults[0], remedy="Every area needs all its covariates.").error(part.table.data.index)
    return terms, rows.X[order], rows.offset[order]


def _scales(y: Floats, X: Floats, response: str) -> tuple[float, float]:
    """The root mean square of y around its level, and around its least-squares fit."""
    spread, residual = (float(np.sqrt(np.mean((y - X @ level(X, to)) ** 2))) for to in (np.full(len(y), y.mean()), y))
    if residual <= max(1e-7 * spread, 1e-14 * abs(y.mean())):
        raise InputError(f"The response {response} is constant or fitted exactly, so there is no variation to model.")
    return spread, residual


def _prior(
    fixed: FixedPrior, names: list[str], X: Floats, levels: Floats, spread: float
) -> tuple[Coefficients, Floats]:
    """The prior of β, whose mean is ``mean - ρ drift``, so that Xβ is centred on ``levels[0] - ρ levels[1]``."""
    weight = 1 / (spread * np.sqrt(len(X)))
    # A flat prior has no centre, but working around the default one loses fewest digits.
    proper = {k: v for k, v in fixed.items() if v != Flat()} if isinstance(fixed, dict) else fixed
    proper = None if isinstance(fixed, Flat) else proper
    at_zero, at_one = (
        coefficients(proper, names, X * weight, centre * weight).mean for centre in (levels[0], levels[0] - levels[1])
    )
    return replace(coefficients(fixed, names, X * weight, levels[0] * weight), mean=at_zero), at_zero - at_one


def _fit(effect: Structural, y: Floats, noise: float | None) -> Fit:
    """Without `noise`, y is binary."""
    likelihood = Binomial(link="probit") if noise is None else Gaussian(sigma=noise)
    model = Model("y ~ 0 + areas(area)", effects={"areas": effect}, family=likelihood)
    # Always a grid: the mode alone would lose the dependence between ρ and β, which the impacts need.
    fit = model.fit(pd.DataFrame({"y": y, "area": np.arange(len(y))}), integrate="grid")
    posterior = posterior_of(fit)
    if noise is not None and posterior.h[posterior.specification.hyper.slots["areas"]][0].min() < 20 * noise:
        warn(
            "noise",
            f"sigma is so small that the noise of {noise:.2g}, with which the response is taken to be observed, is no "
            "longer negligible. The response is almost an exact function of its neighbours and the covariates.",
        )
    return fit


def spatial_regression(
    formula: str,
    data: TableLike,
    weights: GraphLike,
    *,
    kind: str = "error",
    family: str = "gaussian",
    area: str | None = None,
    rho: ParameterLike = None,
    sigma: ParameterLike = None,
    fixed: FixedPrior = None,
) -> SpatialFit:
    """A regression with a simultaneous autoregression among areas. With ε ~ N(0, sigma² I):

    ======  ===============================
    error   x = Xβ + u, where u = ρWu + ε
    lag     x = ρWx + Xβ + ε
    durbin  x = ρWx + Xβ + WXγ + ε
    ======  ===============================

    Parameters
    ----------
    formula : str
        Fixed terms and offsets.
    data : DataFrame
        One row for each area. A missing response is predicted.
    weights
        As for `SAR`.
    kind : {"error", "lag", "durbin"}
    family : {"gaussian", "probit"}
        y = x, or P(y = 1 | x) = Φ(x). So a probit y is the sign of x plus further, independent, unit noise.
    area : str
        The column with the areas' labels. Without it, the rows are in the order of the areas.
    rho, sigma : number, prior or None
        The defaults are those of `SAR`, but for probit sigma is 1.
    fixed : Normal, Flat, or dict of them by name
        The prior of β and γ. The lag of a column x is named ``W.x``.
    """
    for name, value, known in (("kind", kind, KINDS), ("family", family, FAMILIES)):
        if not (isinstance(value, str) and value in known):
            raise InputError(f"{name} must be one of {listing(known)}, not {value!r}.")
    check_fixed(fixed)
    probit, data = family == "probit", as_frame(data, "data")
    errors = SAR(weights, rho=rho, sigma=1.0 if probit and sigma is None else sigma)
    definition, W = definition_of(errors), weights_of(errors).W
    support = definition.support(())
    positions = _positions(data, support.labels(), area)
    likelihood = Binomial(link="probit") if probit else Gaussian()
    part = split(Blueprint({SOLE: parse(formula, ())}, {SOLE: likelihood_of(likelihood)}, {}, fixed), data)[SOLE]
    terms, X, offset = _covariates(part, np.argsort(positions))
    names, slopes = terms.names, [k for k in range(len(terms.names)) if k not in terms.intercept]
    if kind == "durbin":
        X, names = np.hstack([X, W @ X[:, slopes]]), [*names, *(f"W.{names[k]}" for k in slopes)]
        if len(set(names)) < len(names):
            raise InputError("A column is named like the lag of another, with 'W.' in front. Rename it.")

    seen, y = positions[part.observed], np.full(len(X), np.nan)
    y[seen] = part.y
    centre, spread, residual = 0.0, 1.0, 1.0
    if not probit:
        centre = float(part.y.mean())
        spread, residual = _scales(part.y - offset[seen], X[seen], part.formula.response.text)
    # The latent values are u = x - centre, so that a response near a million loses no digits.
    levels = np.array([np.full(len(X), centre - offset.mean()), centre * W.sum(axis=1) * (kind != "error")])
    prior, drift = _prior(fixed, names, X, levels, spread)
    G = np.column_stack([X @ prior.T, X @ prior.mean + offset - centre])
    H = W @ G if kind == "error" else np.column_stack([0 * G[:, :-1], X @ drift - levels[1]])
    field = StructuralField(definition.prior(support), W, G, H, prior.field, residual)
    deviation, correlation = definition.parameters(support, Context(spread))
    effect = Structural(field, replace(deviation, start=residual), correlation)
    fit = _fit(effect, y - centre, None if probit else NOISE * residual)
    equation = Equation(formula, kind, probit, W, X, offset, slopes, prior, drift, centre)
    return SpatialFit(fit, equation, pd.Series(positions, index=data.index.copy()))
