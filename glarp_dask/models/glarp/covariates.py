"""What enters the linear predictor besides the past: seasons, outside inputs and exposure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, log, name_some
from glarp_dask._core.types import Array
from glarp_dask.data.series import own_clock, segment_starts
from glarp_dask.data.time.clock import describe_time, step_seconds, wall_clock
from glarp_dask.models.glarp.alignment import aligned, alignment
from glarp_dask.models.glarp.covariate_tables import with_alignment
from glarp_dask.models.glarp.splines import TRIAL_CLOCK, placed_knots, spline_columns

PERIOD_SECONDS = {"day": 86_400.0, "week": 7 * 86_400.0, "year": 365.2425 * 86_400}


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


def input_columns(
    table: xr.DataArray | None, splines: Mapping[str, Any], times: pd.Index, clock: xr.DataArray
) -> dict[str, Array]:
    """The columns that `inputs` and `splines` add to the predictor, by name."""
    if table is None and not splines:
        return {}
    values = input_values(table, times, clock)
    names = [] if table is None else [str(name) for name in table["column"].values]
    straight = {f"input {name}": values[name] for name in names if name not in splines}
    return straight | (spline_columns(splines, values) if splines else {})


def settled_inputs(
    table: xr.DataArray | None, splines: Mapping[str, Any] | None, data: xr.DataArray
) -> dict[str, Any]:
    """The options `inputs` and `splines`, with what the `data` settle: the alignment and the knots."""
    settled, times = dict[str, Any](), data.indexes["time"]
    if table is not None:
        how = alignment(table, times_of_inputs(table, times, data), data)
        settled["inputs"] = table = with_alignment(table, how)
        if how and data.attrs.get("trials") and "clock" not in table.attrs:
            _refuse_one_trial_of_inputs(table, data)
        if how and how != "matched to the rows":
            log.info("The inputs have another rate than the data, and are %s.", how)
    if splines:
        settled["splines"] = placed_knots(splines, input_values(table, times, data))
    return settled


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


def log_exposure(table: xr.DataArray, times: pd.Index, labels: pd.Index) -> Array:
    """(series or 1, time or 1). A table with a row for each series gives each a constant exposure."""
    n_columns = table.shape[1]
    if (constant := _constant_exposure(table, times, labels)) is not None:
        values = constant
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


def _constant_exposure(table: xr.DataArray, times: pd.Index, labels: pd.Index) -> Array | None:
    """(series, 1), or None if the rows are steps. Rows go by name, or by position if they have no names."""
    rows, values = table.get_index("row"), table.values
    named_pair = table.shape[1] == 2 and "column" in table.coords and "row" not in table.coords
    if named_pair and (_find(table.indexes["column"], labels) < 0).any():
        # The columns are not series, so one of them may hold the series' numeric codes.
        codes = [pd.Index(column) for column in values.T]
        matches = [(_find(column, labels) >= 0).sum() for column in codes]
        if max(matches):
            place = int(np.argmax(matches))
            return _for_series(values[:, [1 - place]], codes[place], labels)
    if table.shape[1] > 1 or isinstance(rows, pd.DatetimeIndex):
        return None
    one_each, numbered = len(rows) == len(labels), labels.equals(pd.RangeIndex(len(labels)))
    named = _find(rows, labels) >= 0
    could_be_steps = not one_each and times.isin(rows).any() and (times.isin(rows).all() or not named.all())
    has_codes = "row" in table.coords and (named.all() if numbered else named.any()) and not could_be_steps
    if isinstance(rows[0], str) or has_codes:
        return _for_series(values, rows, labels)
    return values if one_each else None


def _codes(names: pd.Index) -> pd.Index:
    """Names as text, in which 01001, 1001 and 1001.0 are alike."""
    return names.astype(str).str.replace(r"^0*(\d+?)(\.0)?$", r"\1", regex=True)


def _find(names: pd.Index, labels: pd.Index) -> Array:
    """Where each of `labels` first stands among `names`, or −1."""
    places = {code: place for place, code in reversed(list(enumerate(_codes(names))))}
    return np.array([places.get(code, -1) for code in _codes(labels)])


def _for_series(values: Array, names: pd.Index, labels: pd.Index) -> Array:
    texts = names.astype(str)
    if texts.is_unique and labels.astype(str).isin(texts).all():
        return values[texts.get_indexer(labels.astype(str))]
    found, codes = _find(names, labels), _codes(names)
    if (found < 0).any():
        raise InputError(f"`exposure` has no value for the series {name_some(labels[found < 0])}. Add them.")
    if (repeated := codes.duplicated(keep=False)[found]).any():
        raise InputError(
            f"`exposure` has several values for {name_some(labels[repeated])}. Keep one of each."
        )
    return values[found]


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
