"""Whether the mean of a total's draws can be trusted.

Draws cannot say so themselves, since they usually miss the very tail that drives a mean. The rows' marginals need no
draws and do show it.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Floats
from spdekit.common.notices import warn
from spdekit.common.options import option
from spdekit.errors import listing
from spdekit.linalg.products import row_quadratics
from spdekit.posterior.far_tails import FAR_TAIL, USUAL, in_far_tail, warn_of_far_tail
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.observations.given import given_at
from spdekit.posterior.observations.means import mean_of
from spdekit.posterior.predict.prediction import covering, family_hyper
from spdekit.posterior.predict.targets import Chunk, Target

LONG_TAIL = 50.0  # a mean of y that 3 sds of η multiply by this much, as an sd of 1.3 does under a log link
MOST_ERROR = 0.1  # of the mean of the draws, as a share of the total's size
LEAST_RATIO = 3.0  # of a total's sd to its size; below it, a rough mean comes from a small n and not from a tail


def _rough_moments(posterior: Posterior, chunk: Chunk) -> tuple[Floats, Floats]:
    """The means and sds of η at each point. Where a covariance is not stored, the terms count as independent."""
    pattern, pieces = posterior.system.pattern, []
    for points in [slice(k, k + 1) for k in range(len(posterior.weights))] if chunk.A.parts else [slice(None)]:
        A, covariances = (
            posterior.problem.design(posterior.h[:, points][:, 0], chunk.A),
            posterior.covariances[:, points],
        )
        variances, lacking = row_quadratics(pattern, covariances, A)
        if lacking.any():  # |a| in place of a² allows for the correlation of the nodes that a point lies between
            sizes = abs(A[np.flatnonzero(lacking)])
            variances[lacking] = sizes.maximum(sizes.power(2)) @ covariances[pattern.diagonal]
        pieces.append((A @ posterior.means[:, points], variances))
    means, variances = (np.hstack(part) for part in zip(*pieces, strict=True))
    return means + chunk.offset[:, None], np.sqrt(np.maximum(variances, 0))


def _long_tailed(posterior: Posterior, target: Target, chunk: Chunk) -> Bools:
    """The rows that are worth a closer look. This is quick, and picks few rows of an ordinary fit."""
    (means, sds), given = _rough_moments(posterior, chunk), given_at(family_hyper(posterior, target.key), chunk.columns)
    with np.errstate(all="ignore"):
        low, middle, high = (np.abs(target.likelihood.mean(means + z * sds, **given)) for z in (-3, 0, 3))
        typical = np.exp(np.log(middle) @ posterior.weights)
        return np.sqrt(np.maximum(low, high) ** 2 @ posterior.weights) > LONG_TAIL * typical


def may_have_tails(target: Target) -> bool:
    """Whether the mean of y can have a longer tail than η has."""
    likelihood = target.likelihood
    return target.scale != "link" and not (likelihood.has_mean_form and likelihood.link.name == "identity")


def row_spreads(
    posterior: Posterior, target: Target, chunks: Iterable[tuple[Chunk, sp.csc_array]], size: int
) -> Floats:
    """How widely the long-tailed rows make each of `size` totals spread, from each chunk and its weights.

    The shape is (2, size, 3). First comes the spread if the rows move together, and then that if they are independent.
    The last axis has the sd, the length of the 95% interval, and the distance of the mean from the median.
    """
    (together, squares), hyper, covered = np.zeros((2, size, 3)), family_hyper(posterior, target.key), False
    for chunk, W in chunks:
        rows = np.flatnonzero(_long_tailed(posterior, target, chunk) & (np.diff(W.indptr) > 0))
        if not len(rows):
            continue
        A, columns = chunk.A[rows], {role: values[rows] for role, values in chunk.columns.items()}
        if not covered and posterior.lacking(A).any():
            posterior, covered = covering(posterior, target), True
        eta = posterior.components(A, chunk.offset[rows])
        mean, sd, lower, median, upper = mean_of(target.likelihood, eta, hyper, columns).summary(USUAL).T
        with np.errstate(over="ignore", invalid="ignore"):
            spreads = np.column_stack([sd, upper - lower, np.abs(mean - median)])
            together += abs(W[:, rows]) @ spreads
            squares += W[:, rows].power(2) @ spreads**2
    return np.array([together, np.sqrt(squares)])


def warn_of_tails(draws: Floats, spreads: Floats, labels: pd.Index) -> None:
    """Warn of totals that a far tail drives, and of those whose (groups, n) draws are too few for a long tail.

    The rows' sds add up to the total's in about the proportion in which their intervals add up to its interval, which
    the draws do show reliably. `spreads` are from `row_spreads`.
    """
    (sd_together, length_together, excess), (sd_apart, length_apart, _) = spreads.transpose(0, 2, 1)
    with np.errstate(all="ignore"):
        lower, first, median, third, upper = np.quantile(draws, [USUAL[0], 0.25, 0.5, 0.75, USUAL[-1]], axis=1)
        mean, length = draws.mean(axis=1), np.maximum(upper - lower, length_apart)
        sd = np.maximum(sd_together * np.fmin(length / length_together, 1), sd_apart)
        far = in_far_tail(mean, sd, length)
        # The error of the draws' mean is sd / √n. A tail that they missed counts only if it holds much of the mean.
        sd = np.maximum(draws.std(axis=1), np.where(excess > np.maximum(abs(median), third - first) / 2, sd, 0))
        # Rare counts have a large sd beside their mean, but no long tail. They are told by their equal quartiles.
        ratio = np.where(third > first, sd / np.maximum(abs(mean), third - first), 0)
    if far.any():
        alternative = f"leave out what is so uncertain: its rows, or its effect with {option('terms=')}"
        warn_of_far_tail(f"For {listing(labels[far])}", alternative + " on the response scale")
    unsteady = ~far & (ratio > max(MOST_ERROR * np.sqrt(draws.shape[1]), LEAST_RATIO))
    if unsteady.any():
        enough = 10 ** int(np.ceil(np.log10(4 * (ratio[unsteady].max() / MOST_ERROR) ** 2)))
        warn(
            FAR_TAIL,
            f"For {listing(labels[unsteady])} the mean and sd depend on a far tail that {draws.shape[1]:,} draws "
            "seldom reach, so they change much with the seed. Use the median and the "
            f"interval, or take more draws, with n={enough}.",
        )
