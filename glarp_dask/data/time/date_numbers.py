"""Numbers that stand for dates: 20210328, week 202105, epoch seconds, spreadsheet serials, decimal years."""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from glarp_dask._core.types import Array
from glarp_dask.data.time.calendar_text import Century
from glarp_dask.data.time.weeks import WEEK_NAME, System, Weeks, are_weeks

Reader = Callable[[Array], pd.Index]

_YEAR_NAME = re.compile(r"year|^yr$|^yyyy$|jahr|ann[ée]e|^año$")
_SECONDS_NAME = re.compile(r"(^|[ _(\[.])(s|secs?|seconds?)[)\]]?$")
_MILLISECONDS_NAME = re.compile(r"(^|[ _(\[.])(ms|msec|milliseconds?)[)\]]?$")
PARTS = ("year", "month", "day", "hour", "minute", "second")
_LIMITS = {"year": 9999, "month": 12, "quarter": 4, "week": 53, "dekad": 36, "pentad": 73, "day": 366}
_LEAP_PENTAD = 12  # which has six days in a leap year


def _is_whole_within(values: Array, least: int, most: int) -> Array:
    return (values >= least) & (values <= most) & (values == np.floor(values))


def time_of_day(parts: Mapping[str, Array]) -> Array:
    """The time since midnight from any of hour, minute and second; NaT where impossible."""
    hour, minute, second = (parts.get(name, np.zeros(1)) for name in PARTS[3:])
    good = _is_whole_within(hour, 0, 24) & _is_whole_within(minute, 0, 59) & (second >= 0) & (second < 61)
    seconds = np.where(good, hour, 0) * 3600 + np.where(good, minute, 0) * 60 + np.where(good, second, 0)
    return np.where(good, np.rint(seconds * 1e6).astype("m8[us]"), np.timedelta64("NaT", "us"))


def from_parts(parts: Mapping[str, Array], weeks: Weeks | None = None) -> pd.DatetimeIndex:
    """Dates from a year and any finer parts; NaT where impossible. A week needs its numbering, `weeks`.

    A day counts within the week or month if there is one, and else within the year.
    """
    good = np.ones(len(parts["year"]), bool)
    for name in _LIMITS.keys() & parts.keys():
        good &= _is_whole_within(parts[name], int(name != "week"), _LIMITS[name])
    whole = {name: np.where(good, parts.get(name, 1), 1).astype(np.int64) for name in _LIMITS}
    year, day, pentad = whole["year"], whole["day"], whole["pentad"]
    month = whole["month"] if "month" in parts else 3 * whole["quarter"] - 2
    if "dekad" in parts:
        month = month if "month" in parts else (whole["dekad"] + 2) // 3
        day = (whole["dekad"] - 1) % 3 * 10 + 1
    elif "pentad" in parts and "month" in parts:
        day = (pentad - 1) % 6 * 5 + 1
    elif "pentad" in parts:
        day = 5 * pentad - 4 + (_is_leap(year) & (pentad > _LEAP_PENTAD))
    if weeks is not None:
        days = weeks.starts(year, whole["week"]) + day - 1
        good &= day <= 7
    else:
        months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + day - 1
        period = "M8[M]" if "month" in parts else "M8[Y]"
        good &= days.astype(period) == months.astype(period)
    return pd.DatetimeIndex(np.where(good, days + time_of_day(parts), np.datetime64("NaT", "us")))


def _is_leap(year: Array) -> Array:
    return (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))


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
    return (values - year) * (365 + _is_leap(year))


def _years_as_days(shift: float) -> Reader:
    return lambda values: from_parts(
        {"year": np.floor(values), "day": np.rint(_day_of_year(values) - shift) + 1}
    )


def _near_whole(values: Array, slack: float) -> bool:
    return bool(np.abs(values - np.rint(values)).max() <= slack)


def _six_digits(values: Array, name: str, given: System | None) -> tuple[str, Reader] | None:
    """YYYYWW or YYMMDD, if the numbers are one of these and not plainly YYYYMM."""
    year, number = np.divmod(values, 100)
    is_weekly = year.min() >= 1700 and year.max() < 2200 and are_weeks(year, number, name, given)
    # 200131 and 200201 follow each other as days, but as weeks they lie months apart.
    is_surely_weekly = is_weekly and (given or WEEK_NAME.search(name) or not np.ptp(year))
    could_be_days = is_weekly or (re.search("date|datum|yymmdd", name) and _compact(6)(values).hasnans)
    if could_be_days and not is_surely_weekly and number.max() > 13:
        century = Century.of(values // 10_000)

        def as_days(values: Array) -> pd.Index:
            return _compact(8)(century.full(values // 10_000) * 10_000 + values % 10_000)

        if not as_days(values).hasnans:
            return f"YYMMDD, {century.describe(values // 10_000)}", as_days
    if not is_weekly:
        is_monthly = year.min() >= 1700 and year.max() < 2200 and set(number) == set(range(1, 14))
        # Reading them as months refuses the rows of yearly totals, which would else pass for time steps.
        return ("YYYYMM", _compact(6)) if is_monthly else None
    weeks = Weeks.of(year, number, name, given)
    return weeks.describe(), lambda values: from_parts({"year": values // 100, "week": values % 100}, weeks)


def _year_and_day(values: Array) -> pd.Index:
    return from_parts({"year": values // 1000, "day": values % 1000})


def needs_whole_column(values: Array, name: str) -> bool:
    """Whether later rows could change how these numbers are read, as week 13 does after 202101 to 202112."""
    has_unit = _SECONDS_NAME.search(name) or _MILLISECONDS_NAME.search(name)
    is_short = values.min() >= 100_000 or bool(re.search("yymmdd", name))
    return not has_unit and is_short and values.max() < 10**6 and _near_whole(values, 0)


def number_form(
    values: Array, name: str, zone: str | None, weeks: System | None = None
) -> tuple[str, Reader]:
    """How to read a column of finite numbers with this lower-case name, and a phrase that says so."""
    least, most = values.min(), values.max()
    if needs_whole_column(values, name) and (form := _six_digits(values, name, weeks)):
        return form
    is_decimal = (
        least >= 1700 and most < 2200 and not _near_whole(values, 0) and _near_whole(values * 100, 1e-6)
    )
    if is_decimal and WEEK_NAME.search(name) and (form := _six_digits(np.rint(values * 100), name, weeks)):
        read = form[1]
        return form[0], lambda values: read(np.rint(values * 100))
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
    if least > 1_900_000 and most < 2_101_000 and not _year_and_day(values).hasnans:
        return "YYYYDDD", _year_and_day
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
