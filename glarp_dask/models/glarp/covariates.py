"""What enters the linear predictor besides the past: seasons, outside inputs and exposure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.time.clock import step_seconds, wall_clock
from glarp_dask.data.time.cycles import cycle_lengths, places_in_cycle
from glarp_dask.data.time.patterns import Weekly, pattern_of
from glarp_dask.models.core.inputs.values import aligned_to, at_times, input_values
from glarp_dask.models.glarp.splines import placed_knots, spline_columns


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
    """sin and cos(2π h t / period) for h = 1..harmonics, with t on the local clock.

    Where the steps follow a pattern, such as Monday to Saturday, t counts those steps alone.
    """
    pattern, waves = pattern_of(clock.attrs.get("step")), {}
    for period in periods:
        steps, length = _counted(period, times, clock)
        if length < 2:
            raise InputError(f"The seasonal period {period!r} is shorter than two steps. Leave it out.")
        for order in range(1, min(harmonics, int(length / 2 + 1e-9)) + 1):
            is_daily = isinstance(pattern, Weekly) and period == "week" and order % pattern.n_open_days == 0
            if is_daily and "day" in periods:  # the day's own waves are the same
                continue
            angle = 2 * np.pi * (steps * order / length % 1)
            waves[f"{period} cos {order}"] = np.cos(angle)
            if 2 * order < length - 1e-9:  # at two steps a cycle, the sine is only rounding error
                waves[f"{period} sin {order}"] = np.sin(angle)
    return waves


def _counted(period: Any, times: pd.Index, clock: xr.DataArray) -> tuple[Array, float]:
    """The times and the length of the period, both in steps."""
    seconds = step_seconds(clock)
    if isinstance(period, str) and not seconds:
        raise InputError(f"`seasonal` has {period!r}, but the data have no dates. Give it in steps.")
    if pattern := pattern_of(clock.attrs.get("step")):
        return places_in_cycle(pattern, period, times, clock)
    if clock.attrs.get("step") == "B" and not isinstance(period, str) and period % 5 == 0 and period % 7:
        warn(
            f"On business days the seasonal period {period} counts calendar days, weekends too. For the "
            "working week or year, give 'week' or 'year'."
        )
    if isinstance(times, pd.DatetimeIndex):
        steps = np.asarray((wall_clock(times) - pd.Timestamp(0)).total_seconds()) / seconds
    elif isinstance(times, xr.CFTimeIndex):
        steps = times.asi8 / 1e6 / seconds
    else:
        steps = times.to_numpy(float) / clock.attrs["step"]
    return steps, cycle_lengths(clock)[period] if isinstance(period, str) else period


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
        settled["inputs"] = table = aligned_to(table, data)
    if splines:
        settled["splines"] = placed_knots(splines, input_values(table, times, data))
    return settled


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
