"""Columns that hold numbers but measure nothing: identifiers, flags, coordinates and parts of dates."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from glarp_dask._core.types import Array
from glarp_dask.data.readers.tables.roles import words
from glarp_dask.data.readers.tables.roles.evidence import Evidence
from glarp_dask.data.readers.tables.times import part_named
from glarp_dask.data.time.date_numbers import number_form

IDENTIFIER, FLAG, COORDINATE, DATE_PART = "identifier", "flag", "coordinate", "part of the date"
_MOST_FLAG_LEVELS = 12
_LEAST_ROWS = 10  # in fewer, a measurement may stay constant or rise by chance


def bookkeeping_role(
    column: Evidence, others: Sequence[Evidence], times: pd.Index | None, time_place: int = -1
) -> str | None:
    """The role of a column that is no measurement, whatever the layout.

    `times` are those of its rows, and `time_place` is the first of the columns that they came from.
    """
    if column.kind == "date":
        return DATE_PART
    if _is_flag(column, others):
        return FLAG
    if column.kind != "number":
        return None
    if isinstance(times, pd.DatetimeIndex) and _follows_calendar(column, times):
        return DATE_PART
    return IDENTIFIER if _is_identifier(column, others, time_place) else None


def axis_named(column: Evidence) -> str | None:
    """lon, lat, x, y or height. Such a column is a coordinate only if it stays put within each series."""
    named = (axis for axis, pattern in words.COORDINATES.items() if column.is_named(pattern))
    return next(named, None) if column.kind == "number" else None


def _is_flag(column: Evidence, others: Sequence[Evidence]) -> bool:
    is_sure = column.is_named(words.SURELY_FLAG)
    if not (is_sure or column.is_named(words.FLAG) or _qualifies_another(column, others)):
        return column.kind == "number" and column.is_bits
    if column.kind != "number":
        return column.kind == "missing" or column.n_distinct <= 10 * _MOST_FLAG_LEVELS
    levels, counts = np.unique(column.first_numbers, return_counts=True)
    if np.any(levels % 1) or len(levels) > _MOST_FLAG_LEVELS * (3 if is_sure else 1):
        return False
    if is_sure or _qualifies_another(column, others):
        return True
    has_gaps = bool(np.ptp(levels) > 1.5 * len(levels)) if len(levels) else False
    if len(column.name) == 2 and sum(len(other.name) == 2 for other in others) > 3:
        return has_gaps and len(levels) <= 4  # QC is Quebec among provinces, and QA Qatar among countries
    # Q may be a discharge and quality a score. Codes have few levels, or one usual one, or gaps between them.
    is_coded = len(levels) <= 3 or counts.max() > 0.7 * counts.sum() or has_gaps
    return bool(is_coded and len(levels) <= max(counts.sum() / 3, 1))


def _qualifies_another(column: Evidence, others: Sequence[Evidence]) -> bool:
    """Whether its name is that of a value with a word for a flag, as in Q_RR, QRR or GHI source."""
    own = column.words.split()
    rest = [word for word in own if not words.FLAG_WORD.fullmatch(word)]
    if len(rest) == len(own):
        return column.name[:1] == "q" and any(column.name[1:] == other.name != "" for other in others)
    return bool(rest) and any(
        re.split(r" *[(\[]", other.name)[0] == " ".join(rest) or other.words == " ".join(rest)
        for other in others
    )


def _is_identifier(column: Evidence, others: Sequence[Evidence], time_place: int) -> bool:
    n_rows = len(column.cells)
    if column.is_named(words.CODE) and " " not in column.name:  # Boise ID is a town
        return column.is_whole
    is_named = any(map(column.is_named, (words.CODE, words.PLACE, words.PERHAPS_CODE, words.TRIAL)))
    if is_named or (column.place < time_place and n_rows >= _LEAST_ROWS):
        if not column.is_whole or n_rows < 3:
            return False
        # ID may be Idaho and NO nitric oxide. A code keeps to long blocks of rows, or numbers the rows.
        steps = np.diff(column.numbers)
        counts_rows = (
            n_rows >= _LEAST_ROWS and (steps > 0).all() and (np.median(steps) == 1 or column.name == "id")
        )
        if not is_named:
            return bool(
                column.is_in_blocks and column.numbers.all() and column.n_distinct <= n_rows / _LEAST_ROWS
            )
        return bool(
            (column.is_in_blocks and column.numbers.any())
            or (counts_rows and not column.is_named(words.PLACE) and others[1:])
        )
    if time_place < 0 or n_rows < _LEAST_ROWS or len(others) < 2 or column.cells[0] != column.cells[-1]:
        return False
    return (
        column.n_distinct == 1
        and column.is_whole
        and (column.has_leading_zeros or column.numbers[0] >= 10_000)
    )


def _follows_calendar(column: Evidence, times: pd.DatetimeIndex) -> bool:
    """Whether a column repeats what the time says already."""
    if column.is_named(words.CALENDAR) and column.is_whole:
        return True
    is_part = bool(part_named(column.title) or column.is_named(words.TIME))
    if is_part and column.n_distinct == 1 and column.is_whole and column.numbers[0] > 0:
        return True
    is_named = is_part or column.is_named(words.PERIOD) or column.is_named(words.CALENDAR)
    if not is_named and not _could_be_field(column, times[0]):
        return False
    rows = np.linspace(0, len(times) - 1, min(len(times), 500)).astype(int)
    values, times = column.numbers[rows], times[rows].tz_localize(None)
    if np.isfinite(values).all() and values.min() > 1e5:  # a stamp, such as 202103 or seconds since 1970
        stamps = number_form(values, column.name, None)[1](values)
        return isinstance(stamps, pd.DatetimeIndex) and bool(
            (abs(stamps - times) < pd.Timedelta("32D")).all()
        )
    if (
        is_named
        and len(rows) >= _LEAST_ROWS
        and np.ptp(times.day_of_week)
        and not np.ptp((values - times.day_of_week) % 7)
    ):
        return True
    # Unnamed, 1, 2, 3 is as good a series as any: only where it starts again does the calendar show.
    is_telling = is_named or (len(rows) >= _LEAST_ROWS and (np.ptp(np.diff(values)) > 0 or values[0] > 1600))
    return is_telling and any(
        np.mean(np.abs(values - field) <= slack) > 0.95
        for field, slack in _fields(times, is_named)
        if np.ptp(field) > 3 * slack or field[0] > 1600 or (is_part and not slack and field[0] > 0)
    )


def _could_be_field(column: Evidence, time: pd.Timestamp) -> bool:
    """A look at the first row, which spares most columns of a wide table any more work."""
    try:
        first = float(str(column.cells[0].as_py()).replace(",", "."))
    except ValueError:
        return False
    exact = (time.month, time.day, time.day_of_year, time.hour, time.week)
    return first in exact or time.year <= first < time.year + 1 or first > 1e5


def _fields(times: pd.DatetimeIndex, is_named: bool) -> Iterator[tuple[Array, float]]:
    """Each field of the calendar, with the distance from it that a column may keep."""
    year, month, day = (np.asarray(getattr(times, field), float) for field in ("year", "month", "day"))
    yield from ((year, 0), (month, 0), (day, 0), (np.asarray(times.day_of_year), 0))
    yield year + (np.asarray(times.day_of_year) - 1) / 365.25, 0.6 if times.is_year_start.all() else 0.05
    yield np.asarray(times.hour), is_named
    for days in (0, 1):  # a week that starts on Sunday has the number of the next day's
        yield np.asarray((times + pd.Timedelta(days=days)).isocalendar().week, float), is_named
    if is_named:
        yield from ((year % 100, 0), (year - year.min(), 0), (np.asarray(times.quarter), 0))
        yield from (
            (year, 1),
            (np.asarray(times.minute), 0),
            (np.asarray(100 * times.hour + times.minute), 0),
        )
