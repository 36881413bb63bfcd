"""Exponential smoothing of (time, series) counts: s ← decay · s + (1 − decay) · x.

The smoothed value starts each segment at the series' `mean`, and stays as it is over a missing count.
"""

import numpy as np

from glarp_dask._jit import kernel
from glarp_dask._typing import Array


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
def log_likelihoods(counts: Array, first: Array, mean: Array, decays: Array, baselines: Array) -> Array:
    """(series, decay, baseline): Σ x log λ − λ for λ = (1 − baseline) · s + baseline · mean.

    `counts` is (series, time) here. Only the steps with events cost a logarithm.
    """
    totals = np.zeros((len(mean), len(decays), len(baselines)))
    for at in range(len(mean)):
        levels, sums, n_known = np.empty(len(decays)), np.zeros(len(decays)), 0
        for step in range(len(first)):
            count = counts[at, step]
            if first[step]:
                levels.fill(mean[at])
            if np.isnan(count):
                continue
            for row in range(len(decays) if count > 0 else 0):
                for column in range(len(baselines)):
                    rate = levels[row] + baselines[column] * (mean[at] - levels[row])
                    totals[at, row, column] += count * np.log(rate + 1e-300)
            n_known += 1
            for row in range(len(decays)):
                sums[row] += levels[row]
                # Adding a trifle keeps a long silence out of the slow subnormal numbers.
                levels[row] = decays[row] * levels[row] + (1 - decays[row]) * count + 1e-290
        for row in range(len(decays)):
            for column in range(len(baselines)):
                totals[at, row, column] -= sums[row] + baselines[column] * (n_known * mean[at] - sums[row])
    return totals
