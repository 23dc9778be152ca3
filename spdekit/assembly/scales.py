"""The level and spread of each response, and the size of each effect. Default priors scale with them."""

from __future__ import annotations

from collections.abc import Mapping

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


def _entries(name: str, design: Design, rows: Mapping[str, Rows]) -> dict[str, sp.csr_array]:
    """A term's own columns of the design matrix, in each likelihood that it enters."""
    found, columns = {}, design.slices[design.source(name)]
    for key, own in rows.items():
        data = own.Z.parts.get(name) if design.varies(name) else own.Z.base.data
        if data is not None and (A := own.Z.holding(data)[:, columns]).data.any():
            found[key] = A
    return found


def context_of(name: str, design: Design, rows: Mapping[str, Rows], scales: Mapping[str, float]) -> Context | None:
    """The size of effect that would matter to the likelihoods that a term enters, given the weights that it has there.

    None if it enters no likelihood, as for an effect that is used only through its copies.
    """
    sizes, used = [], []
    for key, A in _entries(name, design, rows).items():
        weights: Floats = abs(A).sum(axis=1)
        sizes.append(scales[key] / np.sqrt(np.mean(weights[weights > 0] ** 2)))
        used.append(A.indices[A.data != 0])
    if not sizes:
        return None
    return Context(float(np.exp(np.mean(np.log(sizes)))), np.flatnonzero(np.bincount(np.concatenate(used))))


def observed(
    name: str, design: Design, parts: Mapping[str, Part], rows: Mapping[str, Rows]
) -> tuple[sp.csr_array, Floats]:
    """An effect's design matrix where it or a copy has most data, and what the fixed terms leave of that response."""
    terms = [term for term in design.effects if design.source(term) == name]
    found = [pair for term in terms for pair in _entries(term, design, rows).items()]
    if not found:
        return sp.csr_array((0, design.supports[name].size)), np.empty(0)
    key, A = max(found, key=lambda pair: pair[1].nnz)
    working, X = _working(parts[key], rows[key]), rows[key].X
    return A, working - X @ level(X, working)
