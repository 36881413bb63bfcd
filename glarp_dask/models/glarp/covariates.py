"""What enters the linear predictor besides the past: seasons, outside inputs and exposure."""

from dataclasses import dataclass
from os import PathLike
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import BeforeValidator

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.options import FILE
from glarp_dask._core.types import Array
from glarp_dask.data.time.clock import describe_time, step_seconds, wall_clock

PERIOD_SECONDS = {"day": 86_400.0, "week": 7 * 86_400.0, "year": 365.2425 * 86_400}


def as_time_table(given: Any) -> xr.DataArray | None:
    """A (row, column) array, with those labels that `given` has."""
    if given is None:
        return None
    if isinstance(given, str | PathLike):
        given = _read(given)
    frame = pd.DataFrame(given.to_pandas() if isinstance(given, xr.DataArray) else given)
    if len(frame.columns) > 1 and not pd.api.types.is_numeric_dtype(frame.dtypes.iloc[0]):
        frame = frame.set_index(frame.columns[0])
    axes = {"row": frame.index.rename("row"), "column": frame.columns.rename("column")}
    named = {name: axis for name, axis in axes.items() if not axis.equals(pd.RangeIndex(len(axis)))}
    plain = {name: axis.to_numpy(object) if axis.dtype == "str" else axis for name, axis in named.items()}
    return xr.DataArray(frame.to_numpy(float), plain, dims=("row", "column"))


TimeTable = Annotated[Any, BeforeValidator(as_time_table), FILE]


@dataclass(frozen=True)
class Covariates:
    """`columns` (input, time) get unpenalised weights; `offset` (series or 1, time or 1) has the weight 1."""

    names: list[str]
    columns: Array
    offset: Array


def activity(totals: Array) -> Array:
    """The input that stands for overall activity, from a term's sum over all sources."""
    return np.log1p(np.maximum(totals, 0))


def seasons(
    periods: tuple[Any, ...], harmonics: int, times: pd.Index, clock: xr.DataArray
) -> dict[str, Array]:
    """sin and cos(2π h t / period) for h = 1..harmonics, with t on the local clock."""
    if not periods:
        return {}
    seconds = step_seconds(clock)
    if isinstance(times, pd.DatetimeIndex):
        steps = np.asarray((wall_clock(times) - pd.Timestamp(0)).total_seconds()) / seconds
    elif isinstance(times, xr.CFTimeIndex):
        steps = times.asi8 / 1e6 / seconds
    else:
        steps = times.to_numpy(float) / clock.attrs["step"]
    waves = {}
    for period in periods:
        if isinstance(period, str) and not seconds:
            raise InputError(f"`seasonal` has {period!r}, but the data have no dates. Give it in steps.")
        length = PERIOD_SECONDS[period] / seconds if isinstance(period, str) and seconds else period
        if length < 2:
            raise InputError(f"The seasonal period {period!r} is shorter than two steps. Leave it out.")
        for order in range(1, min(harmonics, int(length / 2 + 1e-9)) + 1):
            angle = 2 * np.pi * (steps * order / length % 1)
            waves[f"{period} cos {order}"] = np.cos(angle)
            if 2 * order < length - 1e-9:  # at two steps a cycle, the sine is only rounding error
                waves[f"{period} sin {order}"] = np.sin(angle)
    return waves


def log_exposure(table: xr.DataArray, times: pd.Index, labels: pd.Index) -> Array:
    """A single undated column with as many rows as there are series gives each series a constant exposure."""
    n_rows, n_columns = table.shape
    rows = table.get_index("row")
    if n_columns == 1 and isinstance(rows[0], str):
        values = _for_series(table.values, rows, labels)
    elif n_columns == 1 and n_rows == len(labels) and not isinstance(rows, pd.DatetimeIndex):
        values = table.values
    else:
        values = at_times(table, times, "exposure")
        if n_columns > 1 and "column" in table.coords:
            values = _for_series(values, table.indexes["column"], labels)
        elif n_columns not in (1, len(labels)):
            raise InputError(
                f"`exposure` has {n_columns:,} columns. Give one, or one for each of {len(labels):,} series."
            )
    if (values < 0).any() or np.isinf(values).any():
        raise InputError(
            "`exposure` has negative or infinite values. Give the exposure itself, not its logarithm."
        )
    return np.log(np.where(values > 0, values, np.nan))


def _for_series(values: Array, names: pd.Index, labels: pd.Index) -> Array:
    found = names.astype(str).get_indexer(labels.astype(str))
    if (found < 0).any():
        raise InputError(f"`exposure` has no value for the series {name_some(labels[found < 0])}. Add them.")
    return values[found]


def at_times(table: xr.DataArray, times: pd.Index, option: str) -> Array:
    """(column, time).

    TargetFits are matched by their times; unlabelled ones by count, or to the steps 0, 1, 2, ...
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


def _read(path: str | PathLike[str]) -> Any:
    """A table with times, or else any table: its rows may be series."""
    from glarp_dask.data.read import read
    from glarp_dask.data.readers.tables.frames import read_frame

    try:
        return read(path)
    except InputError:
        return read_frame(path)
