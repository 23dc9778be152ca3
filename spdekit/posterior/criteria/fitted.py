"""What the posterior says of the fitted rows, a chunk of one likelihood at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spdekit.assembly.blueprint import SOLE
from spdekit.common.arrays import Ints
from spdekit.inference.approximation import Sites
from spdekit.inference.problem import LikelihoodBlock
from spdekit.posterior.marginals.components import Components
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.observations.densities import Observed
from spdekit.posterior.predict.prediction import family_hyper


@dataclass(frozen=True, eq=False)
class FittedRows:
    """r observations of the likelihood `key`.

    Attributes
    ----------
    part, numbers
        That likelihood, and the rows' numbers within it.
    eta : Components
        The marginals of their η.
    sites : Sites
        What stands in for their log likelihoods in each Gaussian component, taken at its mode. The components are on
        the last axis.
    """

    key: str
    observed: Observed
    part: LikelihoodBlock
    numbers: Ints
    eta: Components
    sites: Sites


def _sites(posterior: Posterior, rows: Ints, observed: Observed, eta: Components) -> Sites:
    problem, modes = posterior.problem, eta.means
    if posterior.sites is not None:
        return Sites(modes, np.stack([sites.derivatives[:, rows] for sites in posterior.sites], axis=-1))
    if not problem.quadratic:
        A, points = problem.A[rows], zip(posterior.h.T, posterior.modes.T, strict=True)
        modes = np.column_stack([problem.design(h, A) @ mode + problem.offset[rows] for h, mode in points])
    derivatives = np.empty((3, *modes.shape))
    for k, mode in enumerate(modes.T):
        found = observed.likelihood.derivatives(observed.y, mode, **observed.given(slice(None), k))
        derivatives[:, :, k] = np.broadcast_arrays(*found)
    return Sites(modes, derivatives)


def fitted_rows(posterior: Posterior) -> Iterator[FittedRows]:
    problem, step = posterior.problem, max(1_000_000 // len(posterior.weights), 100)
    for key, part in zip(posterior.specification.parts, problem.likelihoods, strict=True):
        for start in range(0, len(part.y), step):
            own = np.arange(start, min(start + step, len(part.y)))
            A, offset = problem.A[own + part.rows.start], problem.offset[own + part.rows.start]
            columns = {role: values[own] for role, values in part.columns.items()}
            observed = Observed(part.likelihood, part.y[own], family_hyper(posterior, key), columns)
            eta = posterior.components(A, offset)
            yield FittedRows(key, observed, part, own, eta, _sites(posterior, own + part.rows.start, observed, eta))


def fitted_index(posterior: Posterior) -> pd.Index:
    """The labels of the rows with a response, under a first level ``part`` if the likelihoods have keys."""
    parts = posterior.specification.parts
    frames = {key: pd.DataFrame(index=part.table.data.index[part.observed]) for key, part in parts.items()}
    return frames[SOLE].index if list(frames) == [SOLE] else by_part(frames).index


def by_part(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """One table under a first index level ``part``. Indices of different depths become tuples."""
    if len({frame.index.nlevels for frame in frames.values()}) > 1:
        frames = {key: frame.set_axis(frame.index.to_flat_index()) for key, frame in frames.items()}
    return pd.concat(frames, names=["part"])
