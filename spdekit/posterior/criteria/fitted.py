"""What the posterior says of the fitted rows, a chunk of one likelihood at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spdekit.assembly.blueprint import SOLE
from spdekit.common.arrays import Floats
from spdekit.linalg.scaled import ScaledMatrix
from spdekit.posterior.marginals.components import Components
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.observations.densities import Observed
from spdekit.posterior.predict.prediction import family_hyper


@dataclass(frozen=True, eq=False)
class FittedRows:
    """r observations of the likelihood `key`, with the marginals of their η and its modes (r, K)."""

    key: str
    observed: Observed
    A: ScaledMatrix
    eta: Components
    modes: Floats

    def derivatives(self) -> Floats:
        """The first three derivatives of the log likelihood at the modes, of shape (3, r, K)."""
        observed, result = self.observed, np.empty((3, *self.modes.shape))
        for k, mode in enumerate(self.modes.T):
            found = observed.likelihood.derivatives(observed.y, mode, **observed.given(slice(None), k))
            result[:, :, k] = np.broadcast_arrays(*found)
        return result


def fitted_rows(posterior: Posterior) -> Iterator[FittedRows]:
    problem, step = posterior.problem, max(1_000_000 // len(posterior.weights), 100)
    for key, part in zip(posterior.specification.parts, problem.likelihoods, strict=True):
        for start in range(0, len(part.y), step):
            own = np.arange(start, min(start + step, len(part.y)))
            A, offset = problem.A[own + part.rows.start], problem.offset[own + part.rows.start]
            columns = {role: values[own] for role, values in part.columns.items()}
            observed = Observed(part.likelihood, part.y[own], family_hyper(posterior, key), columns)
            eta = posterior.components(A, offset)
            modes = eta.means
            if not problem.quadratic:
                points = zip(posterior.h.T, posterior.modes.T, strict=True)
                modes = np.column_stack([problem.design(h, A) @ mode + offset for h, mode in points])
            yield FittedRows(key, observed, A, eta, modes)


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
