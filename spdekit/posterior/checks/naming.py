"""Rows, coefficients and levels as the user knows them, for the text of findings."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Bools, Floats
from spdekit.errors import listing


def listed(labels: pd.Index) -> str:
    """Some levels, with knots that a default placed cut to the digits that tell them apart."""
    return listing(float(f"{label:.7g}") for label in labels) if labels.dtype.kind == "f" else listing(labels)


def row_names(specification: Specification, chosen: Bools) -> str:
    parts = zip(specification.parts.values(), specification.problem.likelihoods, strict=True)
    return "rows " + listing(row for part, own in parts for row in part.fitted.data.index[chosen[own.rows]])


def coefficient_names(specification: Specification, X: Floats, b: Floats) -> list[str]:
    """The user's coefficients that move when the engine's move by b, the one that moves η most first."""
    coefficients = specification.coefficients
    sizes = np.abs(coefficients.T @ b) * np.abs(np.linalg.solve(coefficients.T.T, X.T)).max(axis=1)
    return [coefficients.names[k] for k in np.argsort(-sizes) if sizes[k] > 1e-4 * sizes.max()]


def level_names(specification: Specification, effect: str, chosen: Bools) -> str:
    """An effect at its `chosen` values, as in "st at area 5". A factor that has all its levels there is left out."""
    places, areal = [], specification.definitions[effect].graph is not None
    for k, (factor, levels) in enumerate(specification.design.supports[effect].factors(np.flatnonzero(chosen))):
        labels = factor.drawn.labels()
        if 0 < len(found := np.unique(levels % len(labels))) < len(labels):
            noun = "area" if areal and k == 0 else labels.name or "level"
            places.append(f"{noun} {listed(labels[found])}")
    return f"{effect} at {' and '.join(places)}" if places else effect
