"""Inputs that were sampled at another rate than the data, brought to the data's bins."""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.time.clock import step_seconds
from glarp_dask.data.time.patterns import pattern_of

Alignment = Literal["matched to the rows", "averaged into the bins", "held until their next sample"]

_SLACK = 1e-6  # of a step: 0.3 and 3 × 0.1 are one time
_LEAST_SHARED = 0.8  # of the samples and of the steps, if both keep one calendar
_LONGEST_HOLD = 1.5  # of the usual spacing of the samples; a longer wait is a gap


def alignment(table: xr.DataArray, times: pd.Index, clock: xr.DataArray) -> Alignment | None:
    """How `aligned` treats the table. None if its rows have no times on the data's kind of clock."""
    if (found := _as_numbers(table, times, clock)) is None:
        return None
    samples, starts, step = found
    spacing = _spacing(samples, step)
    inside = starts[(starts >= samples.min() - step) & (starts <= samples.max() + step)]
    n_matched = int(np.sum(_matches(np.sort(samples), inside, step) >= 0))
    # Months differ in length, and business days skip some rows of a daily table.
    is_alike = 0.6 * step < spacing < 1.5 * step
    if pattern_of(clock.attrs.get("step")):  # whose gaps differ, so that the usual one says little
        among = int(np.count_nonzero((samples >= starts.min()) & (samples <= starts.max())))
        is_alike = is_alike or n_matched >= _LEAST_SHARED * max(among, len(inside))
    if is_alike and 2 * n_matched >= min(len(inside), len(samples)):
        return "matched to the rows"
    return "averaged into the bins" if spacing < (1 + _SLACK) * step else "held until their next sample"


def aligned(table: xr.DataArray, times: pd.Index, clock: xr.DataArray) -> Array | None:
    """(column, time), NaN where nothing is known. None if the rows have no such times, or none near `times`.

    Coarse samples are held and not interpolated, since a forecast cannot know the next one.
    """
    if (found := _as_numbers(table, times, clock)) is None:
        return None
    (samples, starts, step), how = found, alignment(table, times, clock)
    order, (starts, places) = np.argsort(samples), np.unique(starts, return_inverse=True)
    samples, values = samples[order], table.values[order]
    if how == "matched to the rows":
        rows = _matches(samples, starts, step)
    else:
        rows, spacing = np.searchsorted(samples, starts + _SLACK * step) - 1, _spacing(samples, step)
        longest = spacing * np.where(rows == len(samples) - 1, 1, _LONGEST_HOLD)
        rows[starts - samples[rows] >= longest - _SLACK * step] = -1
    result, covered = np.where(rows[:, None] >= 0, values[rows], np.nan), rows >= 0
    if how == "averaged into the bins":
        following = np.r_[starts[1:], np.inf]
        ends = np.where(following - starts < 1.15 * step, following, starts + step)
        bins = np.searchsorted(starts, samples + _SLACK * step) - 1
        inside = (bins >= 0) & (samples + _SLACK * step < ends[bins])
        means = pd.DataFrame(values[inside]).groupby(bins[inside]).mean()
        result[means.index], covered[means.index] = means.to_numpy(), True
    return result[places].T if covered.any() else None


def _as_numbers(
    table: xr.DataArray, times: pd.Index, clock: xr.DataArray
) -> tuple[Array, Array, float] | None:
    """The times of the samples and of the bins, and the step, all in one unit."""
    rows = table.get_index("row")
    if not (len(rows) and rows.is_unique and ("row" in table.coords or "clock" in table.attrs)):
        return None
    if isinstance(rows, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
        if (rows.tz is None) != (times.tz is None) or rows.hasnans:
            return None
        samples, starts = ((each - times[0]).total_seconds().to_numpy() for each in (rows, times))
        pattern = pattern_of(clock.attrs.get("step"))
        return samples, starts, pattern.width / 10**6 if pattern else step_seconds(clock) or 1.0
    if isinstance(rows, pd.TimedeltaIndex) and clock.attrs.get("time_unit") == "s":
        rows = rows.total_seconds()
    if rows.dtype.kind in "iuf" and times.dtype.kind in "iuf" and not rows.hasnans:
        return rows.to_numpy(float), times.to_numpy(float), float(clock.attrs["step"])
    return None


def _spacing(samples: Array, step: float) -> float:
    return float(np.median(np.diff(np.sort(samples)))) if len(samples) > 1 else step


def _matches(samples: Array, starts: Array, step: float) -> Array:
    """For each start, the place of the sorted sample at that time, or −1."""
    places = np.minimum(np.searchsorted(samples, starts - _SLACK * step), len(samples) - 1)
    return np.where(np.abs(samples[places] - starts) <= _SLACK * step, places, -1)
