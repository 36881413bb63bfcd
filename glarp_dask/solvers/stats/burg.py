"""Partial autocorrelations of series with gaps."""

import numpy as np

from glarp_dask._core.types import Array

_FEWEST_WINDOWS = 10


def burg_partials(centred: Array, first: Array, lags: int) -> tuple[Array, Array]:
    """Burg's estimates (lag, series) from `centred` (time, series), and the number of windows behind each.

    φ_kk = 2 Σ f b / Σ (f² + b²), for the forward and backward errors of order k − 1, over the windows of
    k + 1 steps that hold no gap and no start of a segment (`first`). It is NaN if there are too few.
    The usual route fails here: autocovariances from different sets of pairs do not fit together, and
    the Levinson recursion magnifies that when a series is persistent.
    """
    partials, counts = np.zeros((2, lags, centred.shape[1]))
    forward = backward = centred
    for lag in range(1, lags + 1):
        forward, backward = np.where(first[lag:, None], np.nan, forward[1:]), backward[:-1]
        whole = np.isfinite(forward + backward)
        count = whole.sum(axis=0)
        # Each order has its own intercept, or a drift would pass for correlation between the changes.
        forward, backward = (
            errors - errors.sum(axis=0, where=whole) / np.maximum(count, 1) for errors in (forward, backward)
        )
        total = np.nansum(forward**2 + backward**2, axis=0)
        usable = (count >= _FEWEST_WINDOWS) & (total > 0)
        partial = 2 * np.nansum(forward * backward, axis=0) / np.where(usable, total, np.nan)
        forward, backward = forward - partial * backward, backward - partial * forward
        partials[lag - 1], counts[lag - 1] = partial, count
    return partials, counts
