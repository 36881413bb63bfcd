"""Arithmetic with time steps.

A step is a pandas frequency string, the text of one of the `patterns`, or a number where time is a number.
"""

import datetime
import functools
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.data.time.patterns import DAY, pattern_of

Step = str | int | float
Unit = Literal["nanosecond", "day", "business day", "month", "month end"]

_SECONDS = {"nanosecond": 1e-9, "day": 86_400, "business day": 86_400}
_SECONDS_A_MONTH = 365.2425 * 86_400 / 12
_CALENDAR: tuple[tuple[Any, Unit, int], ...] = (
    (offsets.Day, "day", 1),
    (offsets.Week, "day", 7),
    (offsets.BusinessDay, "business day", 1),
    (offsets.MonthBegin, "month", 1),
    (offsets.QuarterBegin, "month", 3),
    (offsets.YearBegin, "month", 12),
    (offsets.MonthEnd, "month end", 1),
    (offsets.QuarterEnd, "month end", 3),
    (offsets.YearEnd, "month end", 12),
)


@functools.lru_cache(maxsize=256)
def split_step(step: str) -> tuple[Unit, int]:
    """A frequency string as a unit and a count. Days and months follow the local calendar."""
    try:
        offset = to_offset(step)
    except (ValueError, OverflowError):
        offset = None
    if offset is not None and offset.n > 0:
        for kind, unit, size in _CALENDAR:
            if type(offset) is kind:
                return unit, size * offset.n
        if isinstance(offset, offsets.Tick):
            return "nanosecond", offset.nanos
    raise InputError(f"{step!r} is not a time step. Examples: '30s', '10min', 'h', 'D', 'B', 'MS', 'YS'.")


def duration_step(nanoseconds: int) -> str:
    """The frequency string of a length of elapsed time, in the largest unit that divides it."""
    units = {"h": 3600 * 10**9, "min": 60 * 10**9, "s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
    name, size = next((name, size) for name, size in units.items() if nanoseconds % size == 0)
    return f"{nanoseconds // size}{name}"


def wall_clock(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """What the local clock showed."""
    return times if times.tz is None else times.tz_localize(None)


def wall_microseconds(times: pd.DatetimeIndex) -> Array:
    """What the local clock showed, as microseconds since 1970."""
    return np.asarray(wall_clock(times).as_unit("us").asi8)


def in_zone(wall: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """The first moment at which the clocks of `zone` showed each time, or had passed it."""
    if zone is None:
        return wall
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")


def times_at(origin: Any, step: Step, ticks: Array) -> pd.Index:
    """The times that lie `ticks` whole steps after `origin`."""
    ticks = np.asarray(ticks, np.int64)
    if not isinstance(step, str):
        return pd.Index(np.asarray(origin).item() + ticks * step)
    if pattern := pattern_of(step):
        start = wall_microseconds(pd.DatetimeIndex([origin]))
        wall = pattern.at(pattern.numbers(start) + ticks) + (0 if pattern.has_hours else start % DAY)
        return in_zone(pd.DatetimeIndex(wall.astype("M8[us]")), pd.Timestamp(origin).tz)
    unit, size = split_step(step)
    if hasattr(origin, "calendar"):
        return xr.CFTimeIndex([_shift_cftime(origin, unit, size * tick) for tick in ticks.tolist()])
    origin = pd.Timestamp(origin)
    if unit == "nanosecond":
        length = np.timedelta64(size, "ns") if size % 1000 else np.timedelta64(size // 1000, "us")
        times = pd.DatetimeIndex(origin.to_datetime64() + ticks * length)
        return times if origin.tz is None else times.tz_localize("UTC").tz_convert(origin.tz)
    wall = origin.tz_localize(None).to_datetime64()
    day = wall.astype("M8[D]")
    if unit == "day":
        days = day + ticks * size
    elif unit == "business day":
        days = np.busday_offset(day, ticks * size, roll="backward")
    else:
        months = day.astype("M8[M]") + ticks * size
        days = (months + 1).astype("M8[D]") - 1
        if unit == "month":
            days = np.minimum(days, months.astype("M8[D]") + (origin.day - 1))
    return in_zone(pd.DatetimeIndex(days + (wall - day)), origin.tz)


def _shift_cftime(origin: Any, unit: Unit, count: int) -> Any:
    if unit == "nanosecond":
        return origin + datetime.timedelta(microseconds=count // 1000)
    if not unit.startswith("month"):
        return origin + datetime.timedelta(days=count)
    year, month = divmod(origin.year * 12 + origin.month - 1 + count, 12)
    first = origin.replace(year=year, month=month + 1, day=1)
    return first.replace(day=min(origin.day if unit == "month" else 31, first.daysinmonth))


def future_times(last_time: Any, step: Step, horizon: int) -> pd.Index:
    """The `horizon` times that follow `last_time`, in its zone or calendar."""
    if isinstance(last_time, xr.DataArray):
        last_time = last_time.expand_dims("row").variable.to_index()[0]
    return times_at(last_time, step, np.arange(1, horizon + 1)).rename("time")


def step_seconds(data: xr.DataArray | xr.Dataset) -> float | None:
    """The usual length of one step in seconds, or None if the unit of time is unknown."""
    step = data.attrs.get("step")
    if pattern := pattern_of(step):
        return pattern.cycle_days * 86_400 / pattern.size
    if isinstance(step, str):
        unit, size = split_step(step)
        return size / 1e9 if unit == "nanosecond" else float(size * _SECONDS.get(unit, _SECONDS_A_MONTH))
    return float(step) if step is not None and data.attrs.get("time_unit") == "s" else None


def describe_step(step: Step, time_unit: str | None = None) -> str:
    """A step in words: `7 days`, `5min`, `0.72 s`."""
    if not isinstance(step, str):
        return f"{step:.6g} {time_unit or ''}".strip()
    if pattern := pattern_of(step):
        return pattern.describe()
    unit, size = split_step(step)
    if unit == "nanosecond":
        return duration_step(size)
    name = unit.removesuffix(" end")
    if name == "month" and size % 12 == 0:
        name, size = "year", size // 12
    return f"{size} {name}{'s' * (size != 1)}"


def describe_time(value: Any) -> str:
    """A time as short as it can be written."""
    return f"{value:.12g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def zone_name(zone: datetime.tzinfo) -> str:
    """A name from which pandas makes the same zone again."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    return "dateutil/" + str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]


def encode_time(value: Any) -> dict[str, Any]:
    """One time as plain JSON; `decode_time` gives it back."""
    if hasattr(value, "calendar"):
        parts = [value.year, value.month, value.day, value.hour, value.minute, value.second]
        return {"parts": [*parts, value.microsecond], "calendar": value.calendar}
    if isinstance(value, datetime.date | np.datetime64):
        stamp = pd.Timestamp(value)
        return {"date": stamp.isoformat(), "zone": None if stamp.tz is None else zone_name(stamp.tz)}
    return {"number": np.asarray(value).item()}


def decode_time(record: dict[str, Any]) -> Any:
    if "calendar" in record:
        import cftime

        sample = cftime.num2date(0, "days since 2000-01-01", record["calendar"])
        return type(sample)(*record["parts"])
    if "date" in record:
        stamp = pd.Timestamp(record["date"])
        return stamp if record["zone"] is None else stamp.tz_convert(record["zone"])
    return record["number"]
