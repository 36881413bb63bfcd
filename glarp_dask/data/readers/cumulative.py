"""The option `cumulative`: from running totals to the amount that each step adds."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.lazy import change_blocks
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.resampling import resample
from glarp_dask.data.series import segment_starts
from glarp_dask.data.time.clock import describe_time
from glarp_dask.data.time.steps import IrregularTimes


def read_amounts(read: Callable[[Reading], xr.DataArray], reading: Reading) -> xr.DataArray:
    """Read the totals at their own step and take differences, which `every` then adds up.

    Readers would otherwise bin the totals themselves, and choose the `top` series by them.
    """
    options = reading.options
    unbinned = {"every": None, "top": None} | ({"agg": None} if options.every is not None else {})
    own = _with(reading, **unbinned)
    try:
        totals = read(own)
    except InputError as error:
        uneven = isinstance(error, IrregularTimes) or isinstance(error.__context__, IrregularTimes)
        if not uneven or options.every is None or options.agg not in (None, "sum"):
            raise
        # A meter that is read at uneven times: each bin keeps the total that was reached in it.
        own = _with(reading, top=None, agg="max", min_coverage=0.0)
        totals = read(own)
    if totals.attrs.get("events"):
        raise InputError(
            "'cumulative' is for running totals, but these rows were read as events and counted. Name the "
            "column of totals as 'value', or leave 'cumulative' out."
        )
    reading.remarks, reading.dropped, reading.binned = own.remarks, own.dropped, own.binned
    reading.steps, reading.asides = own.steps, own.asides
    reading.remark(
        "running totals as the amount that each step adds",
        "The values were running totals, and were replaced by the amount that each step adds. The first "
        "step, and any in which a total fell, count as missing.",
    )
    _warn_of_falls(totals)
    return amounts(totals)


def summed(data: xr.DataArray, reading: Reading) -> xr.DataArray:
    """Apply `every`. Amounts add up over a bin even if they are not whole numbers."""
    own = _with(reading, agg=reading.options.agg or "sum")
    own.remarks, own.steps, own.asides = reading.remarks, reading.steps, reading.asides
    return resample(data, own)


def _with(reading: Reading, **options: object) -> Reading:
    changed = reading.options.model_copy(update=options)
    return replace(
        reading,
        options=changed,
        remarks=[*reading.remarks],
        steps=[*reading.steps],
        asides=[*reading.asides],
        dropped=set(),
        by_delays=False,
    )


def amounts(totals: xr.DataArray) -> xr.DataArray:
    """What each step adds. It is missing where that is unknown, and where the total falls."""
    dtype = np.result_type(totals.dtype, np.float32)
    change = partial(_amounts, segment_starts(totals), dtype)
    return totals.copy(deep=False, data=change_blocks(totals.data, change, dtype))


def _differences(starts: Array, totals: Array) -> Array:
    differences = np.diff(totals.astype(float), axis=0, prepend=np.nan)
    differences[starts] = np.nan
    return differences


def _amounts(starts: Array, dtype: np.dtype, totals: Array) -> Array:
    added = _differences(starts, totals)
    # In 100, 0, 105 the 0 is a slip, and the rise after it mostly makes up for that.
    fall, rise = -added[:-1], added[1:]
    rise[(fall > 0) & (fall <= rise) & (rise < 2 * fall)] = np.nan
    added[added < 0] = np.nan
    return added.astype(dtype)


def _falls(starts: Array, totals: Array) -> Array:
    return _differences(starts, totals) < 0


def _warn_of_falls(totals: xr.DataArray) -> None:
    falls = change_blocks(totals.data, partial(_falls, segment_starts(totals)), bool)
    if not (by_series := np.asarray(falls.sum(axis=0))).any():
        return
    first = int(falls[:, np.flatnonzero(by_series)[0]].argmax())
    warn(
        f"The running totals of {name_some(totals.indexes['series'][by_series > 0])} fall in "
        f"{by_series.sum():,} steps, such as {describe_time(totals.indexes['time'][first])}. Those were "
        "taken as corrections, and count as missing. For values that may rightly fall, leave 'cumulative' "
        "out and give prepare='diff'."
    )
