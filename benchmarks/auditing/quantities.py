"""The quantities that are judged, and the scales on which they are compared."""

import numpy as np

from spdekit.design.table import Table
from spdekit.linalg.scaled import ScaledMatrix


def row_names(new):
    """A name for each row to predict."""
    return [f"{key or 'eta'}[{label}]" for key, table in new.items() for label in table.index]


def hyper_bounds(hyper):
    """The interval in which each reported hyperparameter lies. An angle is left out, since it has no median."""
    declared = {f"{o}.{name}": one.bounds for o, own in hyper.owners.items() for one in own for name in one.names}
    names = hyper.reported(hyper.start[:, None])
    return {name: declared.get(name, (1, np.inf)) for name in names if name not in hyper.periods}


def judged(values, low, high):
    """A hyperparameter's log; its logit if it has two bounds; or itself if it has none."""
    if np.isinf(low):
        return values
    with np.errstate(divide="ignore"):
        return np.log(values) if np.isinf(high) else np.log(values - low) - np.log(high - values)


class Linear:
    """The fixed effects and the predictions, as functions of the latent field."""

    def __init__(self, specification, new):
        self._specification, matrices, offsets = specification, [], []
        self.names = [*specification.coefficients.names, *row_names(new)]
        for key, table in zip(specification.parts, new.values(), strict=True):
            A, offset = specification.linear(specification.design.rows(specification.predictors[key], Table(table)))
            likelihood = specification.parts[key].likelihood
            columns = {role: table[name].to_numpy(float) for role, name in likelihood.columns.items()}
            matrices.append(A)
            offsets.append(offset + likelihood.offset(**columns))
        self._A, self._offset = ScaledMatrix.vstack(matrices), np.concatenate(offsets)

    def __call__(self, h, x):
        """A row for each quantity, from draws of x in columns."""
        specification, coefficients = self._specification, self._specification.coefficients
        fixed = coefficients.mean[:, None] + coefficients.T @ x[specification.design.n_random :]
        return np.vstack([fixed, specification.problem.design(h, self._A) @ x + self._offset[:, None]])
