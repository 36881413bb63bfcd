"""The values of a table of inputs at the times of the data."""

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, log
from glarp_dask._core.types import Array
from glarp_dask.data.series import own_clock, segment_starts
from glarp_dask.data.time.clock import decode_time, describe_time, future_times
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.core.inputs.alignment import aligned, alignment
from glarp_dask.models.core.inputs.tables import TRIAL_CLOCK, with_alignment


def aligned_to(table: xr.DataArray, data: xr.DataArray) -> xr.DataArray:
    """The table, marked with how its rows meet those of the training `data`."""
    how = alignment(table, times_of_inputs(table, data.indexes["time"], data), data)
    if how and data.attrs.get("trials") and "clock" not in table.attrs:
        _refuse_one_trial_of_inputs(table, data)
    if how and how != "matched to the rows":
        log.info("The inputs have another rate than the data, and are %s.", how)
    return with_alignment(table, how)


def _refuse_one_trial_of_inputs(table: xr.DataArray, data: xr.DataArray) -> None:
    """Inputs on the trials' own clock that do not say so would leave only the first trial to fit."""
    starts = data.indexes["time"][segment_starts(data)]
    rows = table.get_index("row")
    if len(starts) > 2 and rows.dtype.kind in "iuf" and rows.max() < starts[2]:
        raise InputError(
            f"`inputs` ends before the third of {len(starts):,} trials. If it repeats in each, name its "
            f"column or index of times {TRIAL_CLOCK!r}."
        )


def input_values(table: xr.DataArray | None, times: pd.Index, clock: xr.DataArray) -> dict[str, Array]:
    """Each column of the inputs at `times`, and the time within a trial if that is a number."""
    own = own_clock(clock) if TRIAL_CLOCK in clock.coords else times  # data without segments are one trial
    values = {TRIAL_CLOCK: own.to_numpy(float)} if own.dtype.kind in "iuf" else {}
    if table is None:
        return values
    times = times_of_inputs(table, times, clock)
    columns = aligned(table, times, clock) if "alignment" in table.attrs else None
    columns = at_times(table, times, "inputs") if columns is None else columns
    return values | dict(zip(map(str, table["column"].values), columns, strict=True))


def times_of_inputs(table: xr.DataArray, times: pd.Index, clock: xr.DataArray) -> pd.Index:
    """The data's `times`, or their segments' own if the table is on that clock."""
    return own_clock(clock) if "clock" in table.attrs and TRIAL_CLOCK in clock.coords else times


def at_times(table: xr.DataArray, times: pd.Index, option: str) -> Array:
    """(column, time).

    Rows are matched by their times; unlabelled ones by count, or to the steps 0, 1, 2, ...
    """
    if "row" not in table.coords and len(table) == len(times):
        return table.values.T
    rows = table.get_index("row")
    comparable = isinstance(rows, pd.DatetimeIndex) == isinstance(times, pd.DatetimeIndex)
    found = rows.get_indexer(times) if comparable and rows.is_unique else np.full(len(times), -1)
    if (found < 0).all() or ("row" not in table.coords and (found < 0).any()):
        raise InputError(
            f"`{option}` has {len(rows):,} rows, but none for the time {describe_time(times[found < 0][0])}. "
            f"Give `{option}` one row for each of the {len(times):,} steps from {describe_time(times[0])}."
        )
    return np.where(found >= 0, table.values[found].T, np.nan)


def future_clock(stored: xr.Dataset, future: Future) -> xr.DataArray:
    """The `clock` of the steps that a fit forecasts. The last trial goes on."""
    attrs = stored.attrs["data"]
    if "last_segment_time" not in stored.attrs:
        return xr.DataArray(attrs=attrs)
    history = future.history
    last = decode_time(stored.attrs["last_segment_time"]) if history is None else own_clock(history)[-1]
    own = future_times(last, attrs["step"], len(future.times))
    return xr.DataArray(np.zeros(len(own)), {TRIAL_CLOCK: ("time", own)}, "time", attrs=attrs)


def require_known(columns: Array, times: pd.Index) -> None:
    """Refuse inputs (column, time) with gaps in the horizon of a forecast."""
    if (unknown := np.isnan(columns).any(axis=0)).any():
        raise InputError(
            f"`inputs` has no value for {describe_time(times[unknown][0])}. Give them for the whole horizon."
        )
