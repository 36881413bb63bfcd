"""Columns that hold numbers but measure nothing: identifiers, flags, coordinates and parts of dates."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from glarp_dask._core.types import Array
from glarp_dask.data.readers.tables.roles import words
from glarp_dask.data.readers.tables.roles.evidence import Evidence
from glarp_dask.data.readers.tables.times import part_named

IDENTIFIER, FLAG, COORDINATE, DATE_PART = "identifier", "flag", "coordinate", "part of the date"
_MOST_FLAG_LEVELS = 12
_LEAST_ROWS = 10  # in fewer, a measurement may stay constant or rise by chance


def bookkeeping_role(column: Evidence, others: Sequence[Evidence], times: pd.Index | None) -> str | None:
    """The role of a column that is no measurement, whatever the layout. `times` are those of its rows."""
    if column.kind == "date":
        return DATE_PART
    if _is_flag(column, others):
        return FLAG
    if column.kind != "number":
        return None
    if isinstance(times, pd.DatetimeIndex) and _follows_calendar(column, times):
        return DATE_PART
    return IDENTIFIER if _is_identifier(column, others, times is not None) else None


def axis_named(column: Evidence) -> str | None:
    """lon, lat, x, y or height. Such a column is a coordinate only if it stays put within each series."""
    named = (axis for axis, pattern in words.COORDINATES.items() if column.is_named(pattern))
    return next(named, None) if column.kind == "number" else None


def _is_flag(column: Evidence, others: Sequence[Evidence]) -> bool:
    # Weather services put a Q before the name of the value, as in RR and Q_RR or QRR.
    qualified = column.name[1:].lstrip("_") if column.name[:1] == "q" else ""
    is_sure = column.is_named(words.SURELY_FLAG) or any(qualified == other.name != "" for other in others)
    if not (is_sure or column.is_named(words.FLAG)):
        return (
            column.kind == "number"
            and bool(re.fullmatch("[01]{5,}", str(column.cells[0])))
            and column.is_bits
        )
    if column.kind != "number":
        return column.kind == "missing" or column.n_distinct <= 10 * _MOST_FLAG_LEVELS
    levels = np.unique(column.first_numbers)
    # Q alone is usually a river's discharge, and Q_5 or Q_obs may be: only their few levels make flags.
    is_coarse = len(levels) <= min(_MOST_FLAG_LEVELS, max(len(column.first_numbers) / 3, 1))
    return (is_coarse or (is_sure and len(levels) <= 3 * _MOST_FLAG_LEVELS)) and not np.any(levels % 1)


def _is_identifier(column: Evidence, others: Sequence[Evidence], is_timed: bool) -> bool:
    if column.is_named(words.CODE):
        return column.is_whole
    n_rows = len(column.cells)
    if column.is_named(words.PLACE) or column.is_named(words.PERHAPS_CODE) or column.is_named(words.TRIAL):
        if not column.is_whole or n_rows < 3:
            return False
        # ID may be Idaho and NO nitric oxide. A code keeps to long blocks of rows, or numbers the rows.
        in_blocks = column.n_changes + 1 == column.n_distinct <= n_rows / 3 and bool(column.numbers.any())
        counts_rows = n_rows >= _LEAST_ROWS and bool((np.diff(column.numbers) > 0).all())
        return in_blocks or (counts_rows and not column.is_named(words.PLACE) and len(others) > 1)
    if not is_timed or n_rows < _LEAST_ROWS or len(others) < 2 or column.cells[0] != column.cells[-1]:
        return False
    if column.n_distinct > 1 or not column.is_whole:
        return False
    return bool(column.has_leading_zeros or column.numbers[0] >= 1000)


def _follows_calendar(column: Evidence, times: pd.DatetimeIndex) -> bool:
    """Whether a column repeats what the time says already."""
    is_named = bool(part_named(column.title) or column.is_named(words.CALENDAR))
    is_named = is_named or column.is_named(words.TIME)
    if is_named and (column.is_named(words.CALENDAR) or column.is_named(words.TIME)) and column.is_whole:
        return True
    rows = np.linspace(0, len(times) - 1, min(len(times), 500)).astype(int)
    if not is_named and not _could_be_field(column, times[0]):
        return False
    values, times = column.numbers[rows], times[rows].tz_localize(None)
    steps = np.diff(values)
    # Unnamed, 1, 2, 3 is as good a series as any: only where it starts again does the calendar show.
    is_telling = is_named or (len(rows) >= _LEAST_ROWS and (np.ptp(steps) > 0 or values[0] > 1600))
    if is_named and column.n_distinct == 1 and column.is_whole and values[0] > 0:
        return True
    return is_telling and any(
        np.mean(np.abs(values - field) <= slack) > 0.95 for field, slack in _fields(times, is_named)
    )


def _could_be_field(column: Evidence, time: pd.Timestamp) -> bool:
    """A look at the first row, which spares most columns of a wide table any more work."""
    try:
        first = float(str(column.cells[0].as_py()).replace(",", "."))
    except ValueError:
        return False
    exact = (time.month, time.day, time.day_of_year, time.hour, int(time.strftime("%Y%m%d")))
    return first in exact or time.year <= first < time.year + 1


def _fields(times: pd.DatetimeIndex, is_named: bool) -> Iterator[tuple[Array, float]]:
    """Each field of the calendar, with the distance from it that a column may keep."""
    year, month, day = (np.asarray(getattr(times, field), float) for field in ("year", "month", "day"))
    yield from ((year, 0), (month, 0), (day, 0), (np.asarray(times.day_of_year), 0))
    yield 10_000 * year + 100 * month + day, 0
    if np.ptp(year + month / 12) > 0:
        yield year + (np.asarray(times.day_of_year) - 1) / 365.25, 0.6 if times.is_year_start.all() else 0.05
    if is_named or np.ptp(np.asarray(times.hour)) > 0:
        yield np.asarray(times.hour), is_named
    if is_named:
        yield from ((year % 100, 0), (year - year.min(), 0), (np.asarray(times.quarter), 0))
        yield np.asarray(times.minute), 0
        for days in (0, 1):  # a week that starts on Sunday has the number of the next day's
            yield np.asarray((times + pd.Timedelta(days=days)).isocalendar().week, float), 1
        yield np.asarray(times.day_of_week), 1
