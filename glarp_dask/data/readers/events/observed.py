"""When each series of a log was observed. A bin outside those times is missing, not free of events."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.series import with_room_for_nan

Observed = Mapping[str, Array]
"""For each series, the starts and stops (interval, 2) of separate intervals in order."""

ALWAYS = np.array([[-np.inf, np.inf]])
_ROUNDING = 1e-6


def union(intervals: Array) -> Array:
    """Separate intervals in order, from any that may touch or overlap."""
    intervals = intervals[intervals[:, 0] < intervals[:, 1]]
    if not len(intervals):
        return intervals
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    stops = np.maximum.accumulate(stops)
    apart = starts[1:] > stops[:-1]
    return np.column_stack([starts[np.r_[True, apart]], stops[np.r_[apart, True]]])


def without(intervals: Array, holes: Array) -> Array:
    """The part of the `intervals` that lies in none of the `holes`."""
    return _complement(np.vstack([_complement(intervals), holes]))


def _complement(intervals: Array) -> Array:
    return union(np.r_[-np.inf, union(intervals).ravel(), np.inf].reshape(-1, 2))


def unobserved_as_missing(
    data: xr.DataArray, starts: Array, file_of_row: Array, observed: Sequence[Observed], reading: Reading
) -> xr.DataArray:
    """NaN in the bins that were not observed throughout, or for the share `min_coverage` of their length.

    `starts` are the bins' starts on the clock of their own file, and `observed` has an entry for each file.
    """
    if not any(observed):
        return data
    share, width = reading.options.min_coverage, float(data.attrs["step"])
    needed = width * max((1 if share is None else share) - _ROUNDING, _ROUNDING)
    gaps: list[list[Array]] = [[] for _ in range(data.sizes["series"])]
    for file, of_file in enumerate(observed):
        rows = np.flatnonzero(file_of_row == file)
        known: dict[bytes, Array] = {}  # the units of one probe have the same intervals
        for own, label in zip(gaps, data.indexes["series"], strict=True):
            intervals = of_file.get(str(label), ALWAYS)
            if (key := intervals.tobytes()) not in known:
                known[key] = _stretches(rows[_time_within(intervals, starts[rows], width) < needed])
            own.append(known[key])
    stretches = [np.vstack(own) for own in gaps]
    if not (n_missing := sum(int(np.diff(own).sum()) for own in stretches)):
        return data
    if n_missing == data.size:
        raise InputError(
            f"No bin of {width:g} s lies within the times at which its unit was observed. Give a shorter "
            "'every', or a lower 'min_coverage'."
        )
    unobserved = f"{n_missing / data.size:.1%} of the counts are missing, as their units were not observed"
    reading.remark(unobserved, f"{unobserved}.")
    if data.chunks is None:
        require_memory(4 * data.size, "marking the unobserved bins", "Give a longer 'every'.")
    values, blank = with_room_for_nan(data).data, partial(_blanked, stretches)
    return data.copy(
        deep=False, data=values.map_blocks(blank, meta=values._meta) if data.chunks else blank(values)
    )


def _time_within(intervals: Array, starts: Array, width: float) -> Array:
    """How much of each bin the intervals cover."""
    if not (len(intervals) and len(starts)):
        return np.zeros(len(starts))
    edges = intervals.clip(starts.min(), starts.max() + width)
    so_far = np.r_[0, np.cumsum(np.diff(edges))].repeat(2)[1:-1]
    return np.interp(starts + width, edges.ravel(), so_far) - np.interp(starts, edges.ravel(), so_far)


def _stretches(rows: Array) -> Array:
    """(stretch, 2): the first row of each unbroken stretch, and the row after its last."""
    return union(np.column_stack([rows, rows + 1]))


def _blanked(stretches: list[Array], values: Array, block_info: Any = None) -> Array:
    (top, _), (left, _) = block_info[0]["array-location"] if block_info else ((0, 0), (0, 0))
    values = values.copy()
    for column, own in zip(values.T, stretches[left:], strict=False):
        for start, stop in (own - top).clip(0).tolist():
            column[start:stop] = np.nan
    return values
