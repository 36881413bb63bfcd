"""The level of a run whose mean is not known yet. Raw scans shift from one run to the next."""

from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array


class Level(NamedTuple):
    """The mean and variance of each series' level, (time + 1, series): before each frame, and at the end.

    A level that stays put has just two rows, which broadcast.
    """

    mean: Array
    variance: Array


def across_runs(baselines: Array) -> tuple[Array, Array]:
    """(series): the mean and variance of `baselines` (run, series), over the runs that have the series."""
    counts = np.count_nonzero(~np.isnan(baselines), axis=0)
    mean = np.nansum(baselines, axis=0) / np.where(counts, counts, np.nan)
    return mean, np.nansum((baselines - mean) ** 2, axis=0) / np.maximum(counts - 1, 1)


def follow_level(values: Array, prior: Array, between: Array, within: Array) -> Level:
    """Update level ~ N(prior, between) frame by frame, from values (time, series) ~ N(level, within)."""
    seen = np.isfinite(values)
    counts, sums = np.zeros((2, len(values) + 1, values.shape[1]))
    np.cumsum(seen, axis=0, out=counts[1:])
    np.cumsum(np.where(seen, values - prior, 0), axis=0, out=sums[1:])
    total = within + counts * between
    gain = np.divide(between, total, out=np.zeros_like(total), where=total > 0)
    return Level(prior + gain * sums, np.where(counts, gain * within, between))
