"""The times of a CF file: which variable tells them, and which interval each value stands for."""

import datetime
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.readers.grids.opening import unpack
from glarp_dask.data.time.clock import times_at


def find_clocks(dataset: xr.Dataset, path: str, wanted: str | None) -> dict[Any, Any]:
    """The variable that tells the time along each dimension that has one, the likeliest first."""

    def evidence(name: Any) -> tuple[bool, ...]:
        attrs = dataset.variables[name].attrs
        declared = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
        return str(name).lower() == "time", declared, " since " in str(attrs.get("units")), name == "year"

    lines = [name for name, variable in dataset.variables.items() if variable.ndim == 1]
    if str(dataset.attrs.get("featureType")).lower() == "timeseries":  # each station may have its own times
        lines += [
            name
            for name, variable in dataset.variables.items()
            if variable.ndim == 2 and (name == wanted or any(evidence(name)[:2])) and "time" not in lines
        ]
    found = [name for name in lines if (name == wanted if wanted else any(evidence(name)))]
    if not found:
        raise InputError(
            f"{path} has no time coordinate{f' {wanted!r}' * bool(wanted)}. Name one as 'time'; it has "
            f"{name_some(lines, 10) or 'none'}."
        )
    clocks: dict[Any, Any] = {}
    for name in sorted(found, key=lambda name: (dataset[name].size > 1, *evidence(name)), reverse=True):
        clocks.setdefault(dataset.variables[name].dims[-1], name)
    return clocks


def interval_times(
    dataset: xr.Dataset, clock: str, name: str, path: str, used: Array | None = None
) -> pd.Index | None:
    """The starts of the intervals of the variable `name`, if its time stamps lie at their ends or outside.

    A mean of January that is stamped 1 February would count as February's. None if the stamps will do.
    `used` marks the samples that count, in a file where each station has its own times.
    """
    stored = dataset.variables[clock]
    choices = (stored.attrs.get("bounds"), f"{clock}_bnds", f"{clock}_bounds")
    bounds = next((dataset.variables[choice] for choice in choices if choice in dataset.variables), None)
    if (
        bounds is None
        or bounds.size != 2 * stored.size
        or not set(stored.dims) < set(bounds.dims)
        or " since " not in str(stored.attrs.get("units"))
        or re.search(r"\btime: +point", str(dataset.variables[name].attrs.get("cell_methods")))
    ):
        return None
    rows = slice(None) if used is None else used
    edges = np.sort(bounds.transpose(*stored.dims, ...).values.reshape(-1, 2)[rows])
    if np.isnan(unpack(edges, bounds.attrs)).any():
        warn(f"Some of the time bounds of {path} are missing, so the time stamps are taken as they are.")
        return None
    attrs = {"units": stored.attrs["units"], "calendar": stored.attrs.get("calendar", "standard")}
    attrs |= bounds.attrs if " since " in str(bounds.attrs.get("units")) else {}
    starts, ends = (decode_times(xr.Variable("time", edge, attrs), path) for edge in edges.T)
    stamps = decode_times(xr.Variable("time", stored.values.ravel()[rows], stored.attrs), path)
    if np.all((starts == stamps) | ((starts < stamps) & (stamps < ends))) or _end_their_months(
        stamps, starts
    ):
        return None
    if starts.nunique() < stamps.nunique():
        warn(
            f"Several time intervals of {path} have the same start, as those of running totals do. Each "
            "value keeps its time stamp, which is not within its interval but at the end or beyond."
        )
        return None
    # Models begin a run one time step before or after midnight, which is not to move its first month.
    return starts.round("D") if np.min(ends - starts) > datetime.timedelta(days=27) else starts


def _end_their_months(stamps: Any, starts: Any) -> bool:
    """Whether months run from their first day to their last, and are stamped with that."""
    return bool(
        np.all((starts.day == 1) & (starts.month == stamps.month) & (stamps.day == stamps.days_in_month))
    )


def decode_times(stored: xr.Variable, path: str) -> pd.Index:
    numbers, units = stored.values, str(stored.attrs.get("units", ""))
    unit, since, origin = units.partition(" since ")
    if not since:
        return pd.Index(
            numbers.astype(numbers.dtype.newbyteorder("=")) if numbers.dtype.kind in "iuf" else numbers
        )
    if np.isnan(unpack(numbers, stored.attrs)).any():
        raise InputError(f"Some of the times in {path} are missing. Repair the file, or drop those steps.")
    calendar = str(stored.attrs.get("calendar", "standard")).lower()
    calendar = f"{calendar}_day" if calendar.isdigit() else calendar
    months = {"month": 1, "year": 12}.get(unit.strip().lower().removesuffix("s"))
    try:
        if months:
            start = _dates(np.zeros(1), f"days since {origin}", calendar)[0]
            return times_at(start, "MS", np.floor(numbers.astype(float) * months + 0.01))
        times = _dates(numbers, units, calendar)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"Cannot tell the times of {path} from the units {units!r} and the calendar {calendar!r}. They "
            "should read like 'days since 1950-01-01' and 'standard'."
        ) from error
    # Fractions of a day or an hour are inexact in floating point.
    return times.round("s") if numbers.dtype.kind == "f" and unit.lower().startswith(("d", "h")) else times


def _dates(numbers: Array, units: str, calendar: str) -> Any:
    stored = xr.Variable("time", numbers, {"units": units, "calendar": calendar})
    with warnings.catch_warnings(action="ignore"):  # about finer units, and about falling back on cftime
        dates = xr.coders.CFDatetimeCoder(time_unit="us").decode(stored).values
    return pd.DatetimeIndex(dates) if dates.dtype.kind == "M" else xr.CFTimeIndex(dates)
