"""Exponential smoothing of (time, series) counts: s ← decay · s + (1 − decay) · x.

The smoothed value starts each segment at the series' `mean`, and stays as it is over a missing count.
"""

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array


@kernel()
def smoothed(counts: Array, first: Array, mean: Array, decay: Array) -> Array:
    """(time + 1, series): s before each row, and after the last."""
    levels = np.empty((len(counts) + 1, len(mean)))
    for step in range(len(counts)):
        for at in range(len(mean)):
            if first[step]:
                levels[step, at] = mean[at]
            level, count = levels[step, at], counts[step, at]
            levels[step + 1, at] = level if np.isnan(count) else decay[at] * level + (1 - decay[at]) * count
    return levels


@kernel()
def log_likelihoods(counts: Array, first: Array, decays: Array, baselines: Array) -> Array:
    """(series, decay, baseline): Σ x log λ − λ for λ = (1 − baseline) · s + baseline · mean.

    `counts` is (series, time) here. The mean is that of the earlier counts, since one that knew the count
    in question would be favoured; so the sum starts after a series' first event.
    """
    totals = np.zeros((len(counts), len(decays), len(baselines)))
    for at in range(len(counts)):
        # s = recent + unseen · mean, where `unseen` is the weight still left on the start.
        recent, unseen, sums = np.zeros(len(decays)), np.ones(len(decays)), np.zeros(len(decays))
        n_known, events, sum_of_means = 0, 0.0, 0.0
        for step in range(len(first)):
            count, mean = counts[at, step], events / max(n_known, 1)
            if first[step]:
                recent.fill(0)
                unseen.fill(1)
            if np.isnan(count):
                continue
            for row in range(len(decays) if count > 0 and events > 0 else 0):
                level = recent[row] + unseen[row] * mean
                for column in range(len(baselines)):
                    totals[at, row, column] += count * np.log(
                        level + baselines[column] * (mean - level) + 1e-300
                    )
            for row in range(len(decays)):
                sums[row] += recent[row] + unseen[row] * mean
                # The floors keep a long silence out of the slow subnormal numbers.
                recent[row] = max(decays[row] * recent[row] + (1 - decays[row]) * count, 1e-200)
                unseen[row] = max(decays[row] * unseen[row], 1e-200)
            n_known, events, sum_of_means = n_known + 1, events + count, sum_of_means + mean
        for row in range(len(decays)):
            for column in range(len(baselines)):
                totals[at, row, column] -= sums[row] + baselines[column] * (sum_of_means - sums[row])
    return totals
