"""The power with which expectation propagation (EP) is to treat each observation.

Plain EP refines one site as if all the others were truly quadratic. That goes wrong in two ways where several
observations bear on the same η, and dividing a site out to a power other than 1 mends both (Minka 2004).

- Observations that bend η alike, as in a patch of zeros, leave its variance too small by up to a half. A power above 1
  lets each site stand for all those like it.
- Heavy-tailed observations that conflict leave each other's cavities with no precision, so that the sweeps do not
  settle and the density comes out far too high. A power of ½ keeps half of the site in its cavity.
"""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.inference.approximation import Approximation
from spdekit.inference.problem import LikelihoodBlock
from spdekit.inference.skewness import ThirdCumulant


def _variances(gaussian: Approximation, W: Floats) -> Floats:
    """Of each η, if the sites had the precisions W."""
    system, data = gaussian.system, gaussian.A.data
    return system.sandwich.diagonal(data, system.factorise(gaussian.q, data, W, gaussian.threads).inverse(), data)


def _likeness(gaussian: Approximation) -> Floats:
    """For each site, the number like it that would give its η the skewness that all the sites together do.

    For counts or binary data that share one η, EP with these powers is exact.
    """
    W, variance = gaussian.mode.W, gaussian.covariances()[1]
    load, own = W * variance, gaussian.mode.derivatives[2] * variance**1.5  # a site's share of the precision, and skew
    others = ThirdCumulant(gaussian, gaussian.threads)(gaussian.A) / variance**1.5 - own
    from_data = (variance / _variances(gaussian, W + 0.01 * np.abs(W)) - 1) / 0.01  # the share of all the sites
    # A site that hardly bends cannot stand for others, and none can stand for more precision than they all supply.
    return np.fmax(np.minimum(1 + others * own / (own**2 + (load / 20) ** 2), from_data / load), 1)


def _company(gaussian: Approximation, parts: list[LikelihoodBlock]) -> Floats:
    """The share of each cavity's precision that comes from other rows of these `parts`, were none an outlier."""
    W, heavy = np.abs(gaussian.mode.W), np.zeros(len(gaussian.mode.W))
    for part in parts:
        W[part.rows] = heavy[part.rows] = -part.likelihood.derivatives(part.y, part.y, **part.given(gaussian.h))[1]
    before, after = (1 / _variances(gaussian, one) - one for one in (W, W + 0.1 * heavy))
    return np.nan_to_num((after / before - 1) / 0.1, nan=1.0)


def powers(gaussian: Approximation) -> Floats:
    """A power for each observation, judged from an approximation near the mode of θ.

    A user's family does not say what shape it has, but a site of negative precision shows that it is not log-concave.
    """
    result, W = np.ones(len(gaussian.mode.eta)), gaussian.mode.W
    parts = [part for part in gaussian.system.problem.likelihoods if not part.likelihood.quadratic]
    uneven = [p for p in parts if p.likelihood.heavy_tailed or W[p.rows].min() < -1e-3 * np.abs(W[p.rows]).mean()]
    with np.errstate(all="ignore"):
        if concave := [part.rows for part in parts if part not in uneven]:
            rows = np.r_[tuple(concave)]
            result[rows] = _likeness(gaussian)[rows]
        if heavy := [part for part in uneven if part.likelihood.has_units]:
            rows = np.r_[tuple(part.rows for part in heavy)]
            result[rows] = 1 - np.clip(_company(gaussian, heavy)[rows], 0, 0.5)
    return result
