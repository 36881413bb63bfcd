"""Numbers that stand for dates: 20210328, epoch seconds, spreadsheet serials, decimal years."""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from glarp_dask._core.types import Array

Reader = Callable[[Array], pd.Index]

_YEAR_NAME = re.compile(r"year|^yr$|^yyyy$|jahr|ann[ée]e|^año$")
_SECONDS_NAME = re.compile(r"(^|[ _(\[.])(s|secs?|seconds?)[)\]]?$")
_MILLISECONDS_NAME = re.compile(r"(^|[ _(\[.])(ms|msec|milliseconds?)[)\]]?$")
PARTS = ("year", "month", "day", "hour", "minute", "second")


def from_parts(parts: Mapping[str, Array]) -> pd.DatetimeIndex:
    """Dates from a year and any of month, quarter, week, day, hour, minute, second; NaT where impossible."""
    year = parts["year"]
    ones = np.ones(len(year))
    month = parts.get("month", 3 * parts.get("quarter", ones) - 2)
    day, week = parts.get("day", ones), parts.get("week", ones)
    hour, minute, second = (parts.get(name, 0 * ones) for name in PARTS[3:])
    good = np.ones(len(year), bool)
    limits = ((year, 1, 9999), (month, 1, 12), (day, 1, 366), (week, 1, 53), (hour, 0, 24), (minute, 0, 59))
    for values, least, most in limits:
        good &= (values >= least) & (values <= most) & (values == np.floor(values))
    good &= (second >= 0) & (second < 61)

    def whole(values: Array) -> Array:
        return np.rint(np.where(good, values, 1)).astype(np.int64)

    months = ((whole(year) - 1970) * 12 + whole(month) - 1).astype("M8[M]")
    days = months.astype("M8[D]") + whole(day) - 1
    period = "M8[M]" if "month" in parts else "M8[Y]"
    good &= days.astype(period) == months.astype(period)
    if "week" in parts:  # ISO weeks: the first holds the 4th of January
        days = np.busday_offset(days + 3, 0, "backward", weekmask="Mon") + 7 * (whole(week) - 1)
    clock = ((whole(hour) * 60 + whole(minute)) * 60_000_000 + whole(np.minimum(second, 61) * 1e6)).astype(
        "m8[us]"
    )
    return pd.DatetimeIndex(np.where(good, days + clock, np.datetime64("NaT", "us")))


def _compact(digits: int) -> Reader:
    def read(values: Array) -> pd.Index:
        parts = {"year": values // 10.0 ** (digits - 4)}
        for name, power in zip(PARTS[1:], range(digits - 6, -1, -2), strict=False):
            parts[name] = values // 10.0**power % 100
        return from_parts(parts).where(values == np.floor(values))

    return read


def _counted_from(start: str, microseconds: float, grain: int = 1, zone: str | None = None) -> Reader:
    def read(values: Array) -> pd.Index:
        good = np.abs(values) < 2.5e17 / microseconds
        counts = np.rint(np.where(good, values, 0) * (microseconds / grain)).astype(np.int64) * grain
        return pd.DatetimeIndex(np.datetime64(start, "us") + counts.astype("m8[us]"), tz=zone).where(good)

    return read


def _years_as_months(shift: float) -> Reader:
    def read(values: Array) -> pd.Index:
        year, month = np.divmod(np.rint(values * 12 - shift), 12)
        return from_parts({"year": year, "month": month + 1})

    return read


def _day_of_year(values: Array) -> Array:
    year = np.floor(values)
    return (values - year) * (365 + ((year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))))


def _years_as_days(shift: float) -> Reader:
    return lambda values: from_parts(
        {"year": np.floor(values), "day": np.rint(_day_of_year(values) - shift) + 1}
    )


def _near_whole(values: Array, slack: float) -> bool:
    return bool(np.abs(values - np.rint(values)).max() <= slack)


def number_form(values: Array, name: str, zone: str | None) -> tuple[str, Reader]:
    """How to read a column of finite numbers with this lower-case name, and a phrase that says so."""
    least, most = values.min(), values.max()
    for digits in (6, 8, 10, 12, 14):
        scale = 10 ** (digits - 4)
        if 1700 * scale <= least and most < 2200 * scale and not _compact(digits)(values).hasnans:
            return "YYYYMMDDhhmmss"[:digits], _compact(digits)
    for unit, size in (("seconds", 1), ("milliseconds", 1e3), ("microseconds", 1e6), ("nanoseconds", 1e9)):
        far = max(most, -least) / size
        on_the_hour = least != 0 and _near_whole(values / (3600 * size), 0)
        if 3e8 <= far <= 4.2e9 and (least / size >= 1e8 or on_the_hour or "epoch" in name or "unix" in name):
            return f"{unit} since 1970, UTC", _counted_from("1970-01-01", 1e6 / size, zone=zone and "UTC")
    if _SECONDS_NAME.search(name):
        return "seconds", lambda values: pd.Index(values, name="s")
    if _MILLISECONDS_NAME.search(name):
        return "milliseconds, as seconds", lambda values: pd.Index(values / 1000, name="s")
    if re.search("date|datum|stamp", name) and least >= 10_000 and most <= 80_000:
        return "spreadsheet day numbers", _counted_from("1899-12-30", 86_400e6, grain=10**6)
    if (_YEAR_NAME.search(name) and least >= 1000 and most <= 9999) or (
        name in ("time", "date", "") and least >= 1600 and most <= 2200
    ):
        for shift in (0, 0.5):
            if _near_whole(values * 12 - shift, 0.07):
                return "years", _years_as_months(shift)
        for shift in (0, 0.5):
            if _near_whole(_day_of_year(values) - shift, 0.2):
                return "decimal years", _years_as_days(shift)
    return "", pd.Index
