"""The level and spread of each response, and the size of each effect. Default priors scale with them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
import scipy.sparse as sp

from spdekit.assembly.coefficients import level
from spdekit.assembly.parts import Part
from spdekit.common.arrays import Floats
from spdekit.design.design import Design, Rows
from spdekit.errors import InputError
from spdekit.latent.definition import Context


def _working(part: Part, rows: Rows) -> Floats:
    """The response on the link scale, less its offsets."""
    return part.likelihood.guess(part.y, **part.columns) - rows.offset - part.likelihood.offset(**part.columns)


def _level_and_scale(part: Part, rows: Rows) -> tuple[float, float | None]:
    """The response's mean on the link scale, and its spread, which is None if it is constant.

    The spread is taken around the mean if the fixed terms can produce a constant, and otherwise around their best
    attempt. It is 1 where η has no unit, as under a log link.
    """
    working = _working(part, rows)
    centre = float(working.mean())
    if not part.likelihood.has_units:
        return centre, 1.0
    if np.ptp(working) <= 1e-14 * abs(centre):
        return centre, None
    return centre, float(np.sqrt(np.mean((working - rows.X @ level(rows.X, np.full(len(working), centre))) ** 2)))


def levels_and_scales(
    parts: Mapping[str, Part], rows: Mapping[str, Rows], defaulted: bool
) -> tuple[dict[str, float], dict[str, float]]:
    """Those of each likelihood. `defaulted` says that some effect has a default prior, which needs a scale.

    A constant response with known noise is a way to tie terms together, as in 0 = a + b - c. It borrows the scale of
    the responses that it shares an effect with.
    """
    found = {key: _level_and_scale(part, rows[key]) for key, part in parts.items()}
    known = {key: scale for key, (_, scale) in found.items() if scale is not None}
    effects, scales = {key: {call.name for call in part.formula.calls} for key, part in parts.items()}, dict(known)
    for key in parts.keys() - known.keys():
        part, response = parts[key], parts[key].formula.response.text
        if not all(parameter.fixed for parameter in part.likelihood.declared) or (defaulted and not known):
            raise InputError(
                f"The response {response} is constant, so there is no variation to estimate from. If that is meant, as "
                f"for pseudo-observations, fix the family's parameters{'' if known else ' and state all other priors'}."
            )
        lent = [scale for other, scale in known.items() if effects[key] & effects[other]] or list(known.values())
        scales[key] = float(np.exp(np.mean(np.log(lent)))) if lent else abs(found[key][0]) or 1.0
    return {key: centre for key, (centre, _) in found.items()}, scales


def _observed(A: sp.csr_array, part: Part, rows: Rows) -> tuple[sp.csr_array, Floats]:
    working = _working(part, rows)
    return A, working - rows.X @ level(rows.X, working)


def context_of(
    name: str, design: Design, parts: Mapping[str, Part], rows: Mapping[str, Rows], scales: Mapping[str, float]
) -> Context | None:
    """The size of effect that would matter to the likelihoods that a term enters, given the weights that it has there.

    None if it enters no likelihood, as for an effect that is used only through its copies.
    """
    sizes, entered, columns = [], {}, design.slices[design.source(name)]
    for key, own in rows.items():
        data = own.Z.parts.get(name) if design.varies(name) else own.Z.base.data
        if data is not None:
            A = own.Z.holding(data)[:, columns]
            weights: Floats = abs(A).sum(axis=1)
            if weights.any():
                sizes.append(scales[key] / np.sqrt(np.mean(weights[weights > 0] ** 2)))
                entered[key] = A
    if not sizes:
        return None
    used = np.flatnonzero(np.bincount(np.concatenate([A.indices[A.data != 0] for A in entered.values()])))
    key = max(entered, key=lambda key: entered[key].nnz)
    return Context(float(np.exp(np.mean(np.log(sizes)))), used, partial(_observed, entered[key], parts[key], rows[key]))
