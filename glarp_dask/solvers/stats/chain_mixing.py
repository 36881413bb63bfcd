"""Whether Markov chains have mixed: split R-hat and the effective sample size, both on normal scores."""

import numpy as np
from scipy import special

from glarp_dask._core.types import Array


def mixing(draws: Array) -> tuple[Array, Array]:
    """R-hat and the effective number of draws of each quantity, from (chain, draw, ...) draws.

    Chains are cut in half, to expose drift. R-hat is the larger of that of the values and that of their
    distances from the median. Both results are NaN for a quantity that never moves.
    """
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]]).reshape(2 * len(draws), half, -1)
    scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    (within, pooled), (within_folded, pooled_folded) = _variances(scores), _variances(folded)
    r_hat = np.sqrt(np.fmax(pooled / within, pooled_folded / within_folded))

    power = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * half, axis=1)) ** 2
    covariances = np.fft.irfft(power.mean(axis=0), axis=0)[: half - half % 2] / (half - 1)
    pairs = (1 - (within - covariances) / pooled).reshape(half // 2, 2, -1).sum(axis=1)
    # Geyer's rule: sums of neighbouring autocorrelations are positive and fall.
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum(axis=0) - 1
    total = half * len(halves)
    return r_hat.reshape(draws.shape[2:]), (total / np.maximum(time, 1 / np.log10(total))).reshape(
        draws.shape[2:]
    )


def _normal_scores(draws: Array) -> Array:
    from scipy.stats import rankdata

    pooled = draws.reshape(-1, draws.shape[-1])
    return special.ndtri((rankdata(pooled, axis=0) - 0.375) / (len(pooled) + 0.25)).reshape(draws.shape)


def _variances(draws: Array) -> tuple[Array, Array]:
    """The mean variance inside a chain, and the estimate of the variance that also counts their means."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    within = np.where(within > 1e-20, within, np.nan)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1)
