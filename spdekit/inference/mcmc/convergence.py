"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021), for many quantities at once."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from spdekit.common.arrays import Floats


def _scores(draws: Floats) -> Floats:
    """The draws of each quantity replaced by the normal quantiles of their ranks, pooled over the chains."""
    from scipy.stats import rankdata

    ranks = rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _variances(z: Floats) -> tuple[Floats, Floats]:
    """The mean variance within chains, and the estimate of the whole variance that adds that between them."""
    within = z.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / z.shape[1]) + z.mean(axis=1).var(axis=0, ddof=1)


def _effective_size(z: Floats) -> Floats:
    """The number of independent draws that the chains are worth, from their autocorrelations."""
    chains, n, _ = z.shape
    spectrum = np.fft.rfft(z - z.mean(axis=1, keepdims=True), 2 * n, axis=1)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, : n // 2 * 2].mean(axis=0) / (n - 1)
    within, total = _variances(z)
    correlations = 1 - (within - covariances) / total
    # Geyer's rule: the sums of adjacent lags, while they stay positive, made to decrease.
    pairs = np.maximum(np.minimum.accumulate(correlations[0::2] + correlations[1::2], axis=0), 0)
    return chains * n / np.maximum(2 * pairs.sum(axis=0) - 1, 1 / np.log10(chains * n))


def diagnose(draws: Floats) -> tuple[Floats, Floats]:
    """R-hat and effective sample size, from shape (chains, draws, k). Both are NaN for a constant."""
    half, results = draws.shape[1] // 2, []
    for block in np.array_split(draws, draws.size // 2_000_000 + 1, axis=2):
        # Halving each chain exposes a drift. Folding about the median exposes chains that differ only in spread.
        split = np.concatenate([block[:, :half], block[:, -half:]])
        bulk, folded = _scores(split), _scores(np.abs(split - np.median(split, axis=(0, 1))))
        with np.errstate(all="ignore"):
            r_hat = np.fmax(*(np.sqrt(total / within) for within, total in map(_variances, (bulk, folded))))
            results.append([r_hat, _effective_size(bulk)])
    r_hat, size = np.concatenate(results, axis=1)
    return r_hat, size
