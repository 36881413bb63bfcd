"""Find the step of a run of times, and each time's place ("tick") on that step's grid."""

import calendar
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.limits import check_bins
from glarp_dask._core.types import Array
from glarp_dask.data.time.clock import (
    Step,
    describe_step,
    describe_time,
    duration_step,
    split_step,
    times_at,
    wall_clock,
    wall_microseconds,
)
from glarp_dask.data.time.pattern_search import AGAINST_A_STEP, AGAINST_NOTHING, likely_patterns
from glarp_dask.data.time.patterns import DAY, Pattern, pattern_of

# Distances from the grid, in steps: the first is rounding in a file, the second a clock's jitter.
_ROUNDING = 0.02
_JITTER = 0.2
_MOST_STEPS_PER_ROW = 100
_LEAST_FILLED_PATTERN = 0.4
_WAY_OUT = "Read it with 'every' (and 'agg') to put the rows into regular bins."


class IrregularTimes(InputError):
    """The times follow no step."""


def is_dated(times: pd.Index) -> bool:
    return isinstance(times, pd.DatetimeIndex | xr.CFTimeIndex)


def elapsed(times: pd.Index) -> tuple[Array, int]:
    """Times as numbers, and for dates the nanoseconds in one unit of those numbers."""
    if isinstance(times, pd.DatetimeIndex):
        return (times.asi8, 1) if times.unit == "ns" else (times.as_unit("us").asi8, 1000)
    if isinstance(times, xr.CFTimeIndex):
        return times.asi8, 1000
    return times.to_numpy(), 1


def day_numbers(times: Any) -> tuple[Array, Array]:
    """Local days since 1970, and microseconds into each day."""
    wall = times.asi8 if isinstance(times, xr.CFTimeIndex) else wall_microseconds(times)
    return np.divmod(wall, DAY)


def month_numbers(times: Any) -> Array:
    """Months since the year 0."""
    return np.asarray(times.year, np.int64) * 12 + np.asarray(times.month) - 1


def month_step(months: int, first_month: int = 1, edge: str = "S") -> str:
    """The frequency string of a number of months, dated by their start (S) or end (E)."""
    if months % 12:
        return f"{months if months > 1 else ''}M{edge}"
    usual = first_month == (1 if edge == "S" else 12)
    anchor = "" if usual else "-" + "JanFebMarAprMayJunJulAugSepOctNovDec"[3 * first_month - 3 :][:3].upper()
    return f"{months // 12 if months > 12 else ''}Y{edge}{anchor}"


def ticks_on(times: pd.Index, step: Step, slack: float = _ROUNDING) -> Array | None:
    """Whole steps from the first time to each, or None if the times do not keep to this step."""
    if isinstance(step, str) != is_dated(times):
        return None
    if pattern := pattern_of(step):
        return _pattern_ticks(times, pattern)
    unit, size = split_step(step) if isinstance(step, str) else ("number", step)
    if unit in ("number", "nanosecond"):
        numbers, scale = elapsed(times)
        places = (numbers - numbers[0]) / (size / scale)
    else:
        places, slack = _calendar_places(times, unit) / size, 0
    ticks = np.rint(places)
    if not np.abs(places - ticks).max() <= slack or not (np.diff(ticks) > 0).all() or ticks[-1] > 2**62:
        return None
    return ticks.astype(np.int64)


def _pattern_ticks(times: pd.Index, pattern: Pattern) -> Array | None:
    if not isinstance(times, pd.DatetimeIndex):
        return None
    wall = wall_microseconds(times)
    numbers = pattern.numbers(wall)
    steady = pattern.has_hours or np.ptp(wall % DAY) <= DAY * _JITTER
    return (
        numbers - numbers[0]
        if steady and pattern.holds(wall).all() and (np.diff(numbers) > 0).all()
        else None
    )


def _calendar_places(times: Any, unit: str) -> Array:
    """Days or months since the first time; NaN if the times' place within those varies."""
    if unit.startswith("month"):
        day = np.asarray(times.day) - (np.asarray(times.days_in_month) if unit == "month end" else 0)
        places, steady = month_numbers(times), np.ptp(day) <= 6
    else:
        places, clock = day_numbers(times)
        steady = np.ptp(clock) <= DAY * _JITTER
        if unit == "business day":
            dates = places.astype("M8[D]")
            places, steady = np.busday_count(dates[0], dates), steady and np.is_busday(dates).all()
    return places - places[0] if steady else np.full(len(times), np.nan)


def _usual_gap(numbers: Array) -> Any:
    """The typical distance between neighbours, leaving out gaps and the odd row that comes too soon."""
    gaps = np.diff(numbers)
    short = np.quantile(gaps, 0.1, method="lower")
    return np.quantile(gaps[gaps <= 1.45 * short], 0.5, method="lower").item()


def _round_step(numbers: Array) -> float:
    """The roundest step that fits about as well as the best one."""
    since = (numbers - numbers[0]).astype(float)
    ticks = np.r_[0, np.cumsum(np.rint(np.diff(since) / _usual_gap(numbers)))]
    best = since[-1] / ticks[-1]
    allowed = 2 * np.abs(since - ticks * best).max() + 1e-9 * best
    rounded = (float(f"{best:.{digits}g}") for digits in range(1, 18))
    return next(step for step in rounded if np.abs(since - ticks * step).max() <= allowed)


def _candidates(times: Any) -> Iterator[tuple[Step, float]]:
    """Steps that the times may follow, the most natural first, each with the slack that it is allowed."""
    numbers, scale = elapsed(times)
    gap = _usual_gap(numbers)
    if not is_dated(times):
        if numbers.dtype.kind == "i":
            yield gap, 0
        yield _round_step(numbers), _JITTER
        return
    by_calendar: list[str] = []
    if gap * scale >= 0.75 * DAY * 1000:
        days, clock = day_numbers(times)
        months = _usual_gap(month_numbers(times))
        if months and gap * scale >= 20 * DAY * 1000:
            start, end = (month_step(months, times[0].month, edge) for edge in "SE")
            if np.all(times.day == times.days_in_month):
                yield end, 0
            if np.ptp(np.asarray(times.day)) == 0:
                yield start, 0
            by_calendar = [end, start] if np.min(times.day) > 24 else [start]
        if n_days := _usual_gap(days):
            daily = ["D" if n_days == 1 else f"{n_days}D"]
            if n_days == 1 and isinstance(times, pd.DatetimeIndex):
                spans_weekend = times[0].weekday() + days[-1] - days[0] > calendar.SUNDAY
                daily = ["B", "D"] if spans_weekend else daily
            if np.ptp(clock) == 0:
                yield from ((step, 0) for step in daily)
            by_calendar += daily
    yield duration_step(gap * scale), 0
    yield from ((step, 0) for step in by_calendar)
    yield duration_step(max(round(_round_step(numbers)), 1) * scale), _JITTER


def _plain_step(times: pd.Index) -> tuple[Step, Array] | None:
    fits = ((step, ticks_on(times, step, slack)) for step, slack in _candidates(times))
    return next(((step, ticks) for step, ticks in fits if ticks is not None), None)


def _pattern_step(times: pd.Index, plain: tuple[Step, Array] | None) -> tuple[Step, Array] | None:
    """A pattern that has fewer gaps than the `plain` step, or no more if that would move the times."""
    is_exact = plain is not None and ticks_on(times, plain[0]) is not None
    most = len(times) / _LEAST_FILLED_PATTERN if plain is None else plain[1][-1] + 1 - is_exact
    if most < len(times) or not isinstance(times, pd.DatetimeIndex):
        return None
    best = None
    for pattern in likely_patterns(wall_clock(times), AGAINST_A_STEP if is_exact else AGAINST_NOTHING):
        ticks = _pattern_ticks(times, pattern)
        if ticks is None or ticks[-1] + 1 > min(most, len(times) / _LEAST_FILLED_PATTERN):
            continue
        # An hour that the clocks skip cannot be a step.
        if times.tz is None or times_at(times[0], pattern.step, np.arange(ticks[-1] + 1)).is_unique:
            best, most = (pattern.step, ticks), ticks[-1]
    return best


def find_step(times: pd.Index, hint: Step | None = None, *, patterns: bool = True) -> tuple[Step, Array]:
    """The step and the ticks of increasing times. `hint` is taken if the times fit it closely."""
    if hint and (ticks := ticks_on(times, hint)) is not None and (len(ticks) < 2 or 1 in np.diff(ticks)):
        return hint, ticks
    if len(times) < 2:
        return "D" if is_dated(times) else 1, np.zeros(1, np.int64)
    plain = _plain_step(times)
    if found := (_pattern_step(times, plain) if patterns else None) or plain:
        return found
    numbers = elapsed(times)[0]
    places = np.diff(numbers) / _usual_gap(numbers)
    row = int(np.argmax(np.abs(places - np.maximum(np.rint(places), 1))))
    raise IrregularTimes(
        f"The times are not evenly spaced: {describe_time(times[row])} is followed by "
        f"{describe_time(times[row + 1])}, which fits no step that the other rows keep. {_WAY_OUT}"
    )


def regular_times(times: pd.Index, step: Step, ticks: Array) -> pd.Index:
    """Every time from the first to the last, reporting gaps and times that had to be moved."""
    n_steps = int(ticks[-1]) + 1
    jittered = ticks_on(times, step) is None
    if n_steps == len(times) and not jittered:
        return times
    jumps = np.diff(ticks) - 1
    row = int(np.argmax(jumps))
    longest = f"between {describe_time(times[row])} and {describe_time(times[row + 1])}"
    if n_steps > max(_MOST_STEPS_PER_ROW * len(times), 10_000):
        raise IrregularTimes(
            f"{len(times):,} rows are spread over {n_steps:,} steps of {describe_step(step)}; the longest "
            f"gap lies {longest}. Correct that time if it is a slip, or give the parts as separate "
            f"segments. Otherwise: {_WAY_OUT}"
        )
    check_bins(n_steps)
    grid = times_at(times[0], step, np.arange(n_steps))
    if n_steps > len(times):
        n_gaps = np.count_nonzero(jumps)
        warn(
            f"{n_steps - len(times):,} of {n_steps:,} time steps have no row and count as missing "
            f"({n_gaps:,} gap{'s' * int(n_gaps > 1)}; the longest lies {longest})."
        )
    if jittered:
        warn(f"The times are slightly uneven, and were moved to the nearest step of {describe_step(step)}.")
        return grid
    source = np.arange(n_steps)
    source[ticks] = n_steps + np.arange(len(times))
    return grid.append(times)[source]
