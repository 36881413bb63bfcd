"""Combine the rows of a (time, series) array into bins or calendar blocks, lazily if it is lazy."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.labelled import DIMS
from glarp_dask.data.readers.options import Aggregate, Reading
from glarp_dask.data.series import as_series, in_time_order, segment_slices
from glarp_dask.data.time.bins import Bins, Every, parse_every
from glarp_dask.data.time.clock import Step, describe_step, step_seconds, times_at
from glarp_dask.data.time.patterns import pattern_of
from glarp_dask.data.time.steps import IrregularTimes, find_step, is_dated

_COVERAGE = 0.8
_CELLS_AT_ONCE = 2**22


def resample(data: xr.DataArray, reading: Reading) -> xr.DataArray:
    """Apply `every`, `agg` and `min_coverage` to each segment. The rows may be uneven or repeated."""
    options = reading.options
    assert options.every is not None
    every = parse_every(options.every)
    if isinstance(every.step, str) and not is_dated(data.indexes["time"]) and not data.attrs.get("time_unit"):
        if data.indexes["time"].equals(pd.RangeIndex(data.sizes["time"])):
            raise InputError(
                f"'every' is {options.every!r}, but the rows have no times. Give it as a number of rows, or "
                "name the 'time' column (and 'series' too, for an event log)."
            )
        data = data.assign_attrs(time_unit="s")
        reading.remark("times taken as seconds")
    agg = options.agg or ("sum" if _are_counts(data) else "mean")
    coverage = options.min_coverage
    if coverage is None:
        coverage = {"sum": 1.0, "count": 0.0}.get(agg, _COVERAGE)
    times = data.indexes["time"]
    if options.agg is None and agg == "sum" and "step" not in data.attrs and _even(times, None) is None:
        warn("The rows are unevenly timed, and each column was summed. If they are events, give 'series'.")
    parts = []
    for rows in segment_slices(data):
        part = data.isel(time=rows)
        if "segment_time" in part.coords:
            part = part.assign_coords(time=part["segment_time"].to_index().rename("time"))
        parts.append(_in_blocks(in_time_order(part), every, agg, coverage))
    width = every.step if is_dated(times) else parts[0].attrs["step"]
    blocks = f"the {agg} of every {describe_step(width, data.attrs.get('time_unit'))}"
    sparse = f" A block with values for less than {coverage:.0%} of its steps counts as missing."
    reading.remark(blocks, f"The values were replaced by {blocks}." + sparse * (coverage > 0))
    reading.binned = True
    if agg != "sum":
        for part in parts:
            part.attrs.pop("events", None)
    return as_series(parts if len(parts) > 1 else parts[0])


def merge_repeats(data: xr.DataArray, agg: Aggregate) -> xr.DataArray:
    """One row for each distinct time."""
    data = in_time_order(data)
    bins, times = pd.factorize(data.indexes["time"])
    return _like(data, _combine(data.data, bins, np.ones(len(times)), agg), times)


def _are_counts(data: xr.DataArray) -> bool:
    if data.dtype.kind != "f" or data.chunks:
        return data.dtype.kind != "f"
    values = data.to_numpy()
    return not np.any((values < 0) | (values > np.floor(values)))


def _like(data: xr.DataArray, values: Any, times: pd.Index) -> xr.DataArray:
    coords = {name: coord.variable for name, coord in data.coords.items() if "time" not in coord.dims}
    return xr.DataArray(values, coords | {"time": times.rename("time")}, DIMS, data.name, dict(data.attrs))


def _even(times: pd.Index, hint: Step | None) -> tuple[Step, Array] | None:
    """The step and ticks of the times, if they keep one."""
    if len(times) < 2 or not times.is_unique:
        return None
    try:
        step, ticks = find_step(times.sort_values(), hint)
    except IrregularTimes:
        return None
    return (step, ticks) if ticks[-1] <= 100 * len(times) else None


def _steps_in(bins: Bins, times: pd.Index, step: Step, ticks: Array) -> Array:
    """How many steps of the data each bin would hold if it were complete."""
    pattern = pattern_of(step)
    lengths = [
        step_seconds(xr.Dataset(attrs={"step": each, "time_unit": "s"})) or 0 for each in (bins.step, step)
    ]
    if not pattern and lengths[0] < 0.95 * lengths[1]:
        raise InputError(
            f"'every' ({describe_step(bins.step)}) is shorter than the data's own step of "
            f"{describe_step(step)}. Give a longer one, or leave it out."
        )
    # Only the end bins reach past the data, so the grid goes on for one bin's length, within reason.
    margin = min(int(1.2 * lengths[0] / lengths[1]) + 2, 10 * len(times) + 1000)
    margin += pattern.size if pattern else 0
    grid = times_at(times[0], step, np.arange(-margin, ticks[-1] + margin + 1))
    places = bins.of(grid, clip=False)
    return np.bincount(places[(places >= 0) & (places < len(bins.starts))], minlength=len(bins.starts))


def _skips_closed_blocks(step: Step, block: Step) -> bool:
    """Whether blocks that lie outside the data's opening hours are no steps, as weekends in daily means."""
    pattern, seconds = pattern_of(step), step_seconds(xr.Dataset(attrs={"step": block})) or 0
    return pattern is not None and pattern.has_hours and seconds * 10**6 >= pattern.width


def _in_blocks(data: xr.DataArray, every: Every, agg: Aggregate, coverage: float) -> xr.DataArray:
    times = data.indexes["time"]
    bins = Bins.covering(times, every, 0 if is_dated(times) else times[:1].item())
    of_row = bins.of(times)
    even = _even(times, data.attrs.get("step"))
    complete = None if even is None else _steps_in(bins, times, *even)
    starts, step = bins.starts, bins.step
    if even and complete is not None and _skips_closed_blocks(even[0], step) and not complete.all():
        is_open = complete > 0
        starts, complete, of_row = starts[is_open], complete[is_open], np.cumsum(is_open)[of_row] - 1
        step = (_even(starts, None) or (step,))[0]
    needed = np.zeros(len(starts)) if complete is None else np.ceil(coverage * complete - 1e-9)
    if coverage > 0:
        needed = np.maximum(needed, 1)
    enough = np.flatnonzero(np.bincount(of_row, minlength=len(needed)) >= needed)
    if not len(enough):
        raise InputError(
            f"No block of {describe_step(bins.step)} has {coverage:.0%} of its time steps. Lower "
            "'min_coverage', or give a shorter 'every'."
        )
    first, last = enough[0], enough[-1] + 1
    rows = slice(*np.searchsorted(of_row, [first, last]))
    if data.chunks is None:
        size = 16 * (last - first) * data.sizes["series"]
        require_memory(
            size, f"{last - first:,} bins of {data.sizes['series']:,} series", "Give a longer 'every'."
        )
    values = _combine(data.data[rows], of_row[rows] - first, needed[first:last], agg)
    rule = f"less than {coverage:.0%} of their time steps" if complete is not None else "no rows"
    if n_cut := len(needed) - (last - first):
        warn(f"Blocks at the ends with {rule} were left out ({n_cut:,}). 'min_coverage' sets that share.")
    if data.chunks is None and (n_missing := np.count_nonzero(np.isnan(values))):
        warn(f"{n_missing:,} of {values.size:,} blocks have {rule} and count as missing ('min_coverage').")
    return _like(data, values, starts[first:last]).assign_attrs(step=step)


def _combine(values: Any, bins: Array, needed: Array, agg: Aggregate) -> Any:
    """(len(needed), series) from rows in the increasing `bins`. A bin with too few values is NaN."""
    if not hasattr(values, "dask"):
        width = max(_CELLS_AT_ONCE // max(len(values), 1), 1)
        starts = range(0, values.shape[1], width)
        return np.hstack(
            [_combine_block(values[:, start : start + width], bins, needed, agg) for start in starts]
        )
    # Move each boundary between chunks back to the start of its bin.
    first_bins = np.unique(np.r_[0, bins[np.cumsum(values.chunks[0])[:-1].clip(max=len(bins) - 1)]])
    first_rows = np.searchsorted(bins, first_bins)
    first_rows, distinct = np.unique(first_rows, return_index=True)
    bin_edges, row_edges = np.r_[first_bins[distinct], len(needed)], np.r_[first_rows, len(bins)]
    values = values.rechunk({0: tuple(np.diff(row_edges).tolist())})
    dtype = np.result_type(values.dtype, np.float32)
    return np.concatenate(
        [
            values.blocks[number].map_blocks(
                _combine_block,
                bins[row_edges[number] : row_edges[number + 1]] - start,
                needed[start:stop],
                agg,
                chunks=((int(stop - start),), values.chunks[1]),
                meta=np.empty((0, 0), dtype),
            )
            for number, (start, stop) in enumerate(pairwise(bin_edges))
        ]
    )


def _combine_block(values: Array, bins: Array, needed: Array, agg: Aggregate) -> Array:
    used, starts = np.unique(bins, return_index=True)
    counts = np.zeros((len(needed), values.shape[1]), np.int64)
    result = np.full(counts.shape, 0.0 if agg == "sum" else np.nan)
    if len(bins):
        present = ~np.isnan(values)
        counts[used] = np.add.reduceat(present, starts, dtype=np.int64)
        if agg in ("max", "min"):
            result[used] = (np.fmax if agg == "max" else np.fmin).reduceat(values, starts)
        elif agg != "count":
            result[used] = np.add.reduceat(np.where(present, values, 0), starts, dtype=np.float64)
    if agg == "mean":
        result = np.where(counts > 0, result / np.maximum(counts, 1), np.nan)
    result = np.where(counts >= needed[:, None], counts if agg == "count" else result, np.nan)
    return result.astype(np.result_type(values.dtype, np.float32))
