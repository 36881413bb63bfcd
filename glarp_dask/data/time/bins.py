"""Bins and calendar blocks: what `every` means, and which bin a time falls into."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import check_bins
from glarp_dask._core.types import Array
from glarp_dask.data.time.calendar_text import MONTHS
from glarp_dask.data.time.clock import Step, duration_step, in_zone, split_step, times_at, wall_microseconds
from glarp_dask.data.time.patterns import pattern_of
from glarp_dask.data.time.steps import day_numbers, elapsed, is_dated, month_numbers, month_step

_NANOSECONDS = {
    "us|µs|microseconds?": 10**3,
    "ms|msec|milliseconds?": 10**6,
    "s|secs?|seconds?": 10**9,
    "m|t|mins?|minutes?": 60 * 10**9,
    "h|hrs?|hours?|hourly": 3600 * 10**9,
}
_DAYS = {"d|days?|daily": 1, "w|weeks?|weekly": 7}
_MONTHS = {
    "mo|me|months?|monthly": 1,
    "q[se]?|quarters?|quarterly": 3,
    "[ya][se]?|yrs?|years?|yearly|annual": 12,
}
_PARTS_OF_MONTHS = {
    "half[- ]?month(s|ly)?|semi-?monthly": "month days 1,16",
    "dekads?": "month days 1,11,21",
    "pentads?": "month days 1,6,11,16,21,26",
}
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
# Lets 0.3 fall into the bin that starts at 3 × 0.1.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Every:
    """A step, and the weekday (0 is Monday) or month (0 is January) that starts a block of those."""

    step: Step
    start: int | None = None


def parse_every(every: str | float) -> Every:
    """Understand `10min`, `2 hours`, `W`, `month`, `YS-JUL` or a bare number. `m` is minutes, `M` months."""
    named = (
        step for names, step in _PARTS_OF_MONTHS.items() if re.fullmatch(names, str(every).strip(), re.I)
    )
    if pattern := pattern_of(next(named, every)):
        return Every(pattern.step)
    found = re.fullmatch(
        r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)? ?([a-zµ]*)(?:-([a-z]{3}))?", str(every).strip(), re.I
    )
    count = float(found[1] or 1) if found and found[0] else 0
    if found and 0 < count < 1e18:
        unit, anchor = "month" if found[2] in ("M", "MS") else found[2].lower(), (found[3] or "").lower()
        nanoseconds, days, months = (
            count * next((size for names, size in table.items() if re.fullmatch(names, unit)), 0)
            for table in (_NANOSECONDS, _DAYS, _MONTHS)
        )
        if not unit and not anchor:
            return Every(int(count) if count % 1 == 0 else count)
        if unit == "b" and count == 1:
            return Every("B")
        if days % 1:
            nanoseconds, days = days * 86_400e9, 0
        if 1000 <= nanoseconds < 2**62 and not anchor:
            return Every(duration_step(round(nanoseconds / 1000) * 1000))
        if 0 < days < 1e5 and unit[0] == "w" and anchor in ("", *_WEEKDAYS):  # as in pandas, W-SUN ends then
            return Every(f"{days:.0f}D", (_WEEKDAYS.index(anchor or "sun") + 1) % 7)
        if 0 < days < 1e5 and not anchor:
            return Every(f"{days:.0f}D" if days > 1 else "D")
        if 0 < months < 1e4 and months % 1 == 0 and (not anchor or anchor in MONTHS):
            start = (MONTHS[anchor] - (unit in ("qs", "ys", "as"))) % 12 if anchor else 0
            return Every(month_step(int(months), start + 1), start)
    raise InputError(
        f"'every' is {every!r}, but it should be a length of time above zero, such as 500ms, 10min, 1h, D, "
        "W, dekad, month or year, or a plain number where time is a number."
    )


@dataclass(frozen=True)
class Bins:
    """Consecutive bins, each named by its start. `edges` holds those starts and the last one's end."""

    step: Step
    edges: pd.Index

    @property
    def starts(self) -> pd.Index:
        return self.edges[:-1]

    @classmethod
    def covering(cls, times: pd.Index, every: Every, origin: float = 0) -> "Bins":
        """The bins from the first time's to the last's. Numbers are seconds if `every` has a unit."""
        if not is_dated(times):
            width = _numeric_width(every.step)
            first, last = np.floor((np.array([times[0], times[-1]], float) - origin) / width + _ROUNDING)
            check_bins(last - first + 1 if abs(last) < 2**53 else np.inf)
            return cls(width, pd.Index(origin + np.arange(int(first), int(last) + 2) * width))
        if not isinstance(every.step, str):
            raise InputError(
                f"The times are dates, so 'every' needs a unit: {every.step}s, {every.step}min or "
                f"{every.step}D."
            )
        ends = times[[0, -1]]
        start, n_bins = _first_bin(ends, every)
        check_bins(n_bins)
        edges = times_at(start, every.step, np.arange(n_bins + 2))
        return cls(every.step, edges[: np.searchsorted(_numbers(edges), _numbers(ends)[1], "right") + 1])

    def of(self, times: Any, *, clip: bool = True) -> Array:
        """The bin of each time. Dates may come as microseconds since 1970."""
        numbers = _numbers(times) if isinstance(times, pd.Index) else times
        if not isinstance(self.step, str):
            bins = np.floor((numbers - self.edges[0]) / self.step + _ROUNDING).astype(np.int64)
            return np.clip(bins, 0, len(self.edges) - 2) if clip else bins
        unit, size = ("day", 0) if pattern_of(self.step) else split_step(self.step)
        if unit == "nanosecond":
            return np.asarray((numbers - _numbers(self.edges[:1])[0]) // (size // 1000))
        return np.searchsorted(_numbers(self.edges), numbers, "right") - 1


def _numbers(times: pd.Index) -> Array:
    numbers, nanoseconds = elapsed(times)
    return numbers // (1000 // nanoseconds) if is_dated(times) else numbers


def _numeric_width(step: Step) -> int | float:
    if not isinstance(step, str):
        return step
    unit, size = ("month", 0) if pattern_of(step) else split_step(step)
    if unit not in ("nanosecond", "day"):
        raise InputError("The times are plain numbers, which have no calendar. Give 'every' as a number.")
    nanoseconds = size * (86_400 * 10**9 if unit == "day" else 1)
    return nanoseconds / 10**9 if nanoseconds % 10**9 else nanoseconds // 10**9


def _first_bin(ends: Any, every: Every) -> tuple[Any, int]:
    """The start of the first bin, and a number of bins that is enough to reach the last time."""
    step = str(every.step)
    if pattern := pattern_of(step):
        if not isinstance(ends, pd.DatetimeIndex):
            raise InputError("In a climate model's calendar, give 'every' in hours, days, months or years.")
        numbers = pattern.numbers(wall_microseconds(ends))
        start = pd.DatetimeIndex(pattern.at(numbers[:1]).astype("M8[us]"))
        return in_zone(start, ends.tz)[0], int(np.ptp(numbers)) + 1
    unit, size = split_step(step)
    first = ends[0]
    if isinstance(ends, pd.DatetimeIndex):
        midnight = first.tz_localize(None).normalize()
    else:
        midnight = first.replace(hour=0, minute=0, second=0, microsecond=0)
    if unit == "month":
        months = month_numbers(ends)
        back = (months[0] - (every.start or 0)) % (size if 12 % size == 0 else 12)
        start = times_at(midnight.replace(day=1), "MS", np.array([-back]))
        n_bins = (months[1] - months[0] + back) // size + 1
    else:
        days = day_numbers(ends)[0]
        back = 0 if every.start is None else (days[0] + 3 - every.start) % 7  # 1970 began on a Thursday
        start = times_at(midnight, "B" if unit == "business day" else "D", np.array([-back]))
        n_bins = (days[1] - days[0] + back) // size + 2
    if isinstance(ends, pd.DatetimeIndex):
        start = in_zone(start, ends.tz)
    if unit == "nanosecond":
        before, last = ((_numbers(ends) - _numbers(start)[0]) // (size // 1000)).tolist()
        start, n_bins = times_at(start[0], step, np.array([before])), last - before + 1
    return start[0], int(n_bins)
