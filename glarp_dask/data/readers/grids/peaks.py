"""Peaks over a threshold, declustered by runs."""

from functools import partial

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, log, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.lazy import whole_series
from glarp_dask.data.readers.options import PeakOptions
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import map_blocks


def keep_peaks(data: xr.DataArray, options: PeakOptions) -> xr.DataArray:
    """Keep the highest value of each cluster above the threshold, and censor all others at the threshold.

    Missing values stay missing, and the series coordinate `threshold` holds each series' own.
    """
    assert options.threshold is not None
    dtype = data.dtype if data.dtype == np.float32 else np.dtype(float)
    # With this offset, rows of different segments are always too far apart to share a cluster.
    clock = np.arange(data.sizes["time"]) + np.cumsum(segment_starts(data)) * (options.decluster + 1)
    parts = map_blocks(
        _survey, series_blocks(data.data), options.threshold, dtype, label="Finding thresholds"
    )
    threshold, highest = (np.concatenate(part) for part in zip(*parts, strict=True))
    if not (highest > threshold).any():
        raise InputError(
            f"No value lies above the threshold {options.threshold}; the highest is "
            f"{np.fmax.reduce(highest):g}. Give a lower one, or a quantile such as q0.95."
        )
    if len(never := data["series"].values[highest <= threshold]):
        warn(f"These series never pass their threshold, and so have no peaks: {name_some(never)}.")
    log.info("Kept the peaks above %s; all other values are censored there.", _span(threshold))
    censor = partial(_censor, clock=clock, run=options.decluster)
    if data.chunks is None:
        values = censor(data.values, threshold)
    else:
        import dask.array

        lazy = whole_series(data.data)
        levels = dask.array.from_array(threshold, chunks=lazy.chunks[1:])
        values = dask.array.map_blocks(censor, lazy, levels, meta=np.empty((0, 0), dtype))
    return data.copy(deep=False, data=values).assign_coords(threshold=("series", threshold))


def describe_peaks(options: PeakOptions) -> str:
    level = options.threshold
    above = f"each series' own {level[1:]} quantile" if isinstance(level, str) else f"{level:g}"
    clusters = (
        " Of each cluster only the peak was kept, and a cluster ended after "
        f"{options.decluster:,} step{'s' * (options.decluster > 1)} without such a value."
    )
    kept = f"Only values above {above} were kept; the others are known only to lie below it."
    return kept + clusters * bool(options.decluster)


def _span(threshold: Array) -> str:
    low, high = np.nanmin(threshold), np.nanmax(threshold)
    return f"{low:g}" if low == high else f"thresholds from {low:g} to {high:g}"


def _survey(block: SeriesBlock, wanted: float | str, dtype: np.dtype) -> tuple[Array, Array]:
    """Each series' threshold and highest value."""
    values = block.load(dtype)
    highest = np.fmax.reduce(values)
    if not isinstance(wanted, str):
        return np.full(len(highest), wanted, dtype), highest
    # NaN sorts last. np.nanquantile would do the same, one series at a time.
    ordered, columns = np.sort(values, axis=0), np.arange(len(highest))
    place = float(wanted[1:]) * np.maximum(np.count_nonzero(~np.isnan(values), axis=0) - 1, 0)
    below, above = (ordered[side(place).astype(int), columns] for side in (np.floor, np.ceil))
    return (below + (place % 1) * (above - below)).astype(dtype), highest


def _censor(values: Array, threshold: Array, clock: Array, run: int) -> Array:
    """A cluster ends after `run` steps that are not above the threshold. Of equal peaks the first counts."""
    out = np.where(np.isnan(values), np.nan, threshold).astype(threshold.dtype, copy=False)
    column, row = np.nonzero((values > threshold).T)
    if not len(row):
        return out
    starts = np.r_[True, (np.diff(column) > 0) | (np.diff(clock[row]) > run)]
    cluster, heights = np.cumsum(starts) - 1, values[row, column]
    tops = np.flatnonzero(heights == np.maximum.reduceat(heights, np.flatnonzero(starts))[cluster])
    peaks = tops[np.r_[True, np.diff(cluster[tops]) > 0]]
    out[row[peaks], column[peaks]] = heights[peaks]
    return out
