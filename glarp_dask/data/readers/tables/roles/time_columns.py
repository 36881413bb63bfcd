"""The ways in which the columns of a table may give the time, the likeliest first."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from glarp_dask._core.errors import InputError
from glarp_dask.data.readers.tables.roles import words
from glarp_dask.data.readers.tables.roles.evidence import Evidence, count_distinct, titles
from glarp_dask.data.readers.tables.roles.questions import question
from glarp_dask.data.readers.tables.times import header_times, part_named, part_spelt
from glarp_dask.data.time.date_numbers import from_parts, number_form
from glarp_dask.data.time.steps import IrregularTimes, find_step

_RANGES = {
    "month": (1, 12),
    "quarter": (1, 4),
    "dekad": (1, 36),
    "pentad": (1, 73),
    "week": (0, 53),
    "day": (1, 366),
    "hour": (0, 2400),
    "minute": (0, 59),
    "second": (0, 60),
}
_LEAST_ROWS = 8  # fewer may look like times by chance


def time_columns(columns: Sequence[Evidence]) -> Iterator[list[Evidence]]:
    parts = _named_parts(columns)
    dates = [column for column in columns if column.kind == "date"]
    clocks = [column for column in dates if re.match(r"\s*\d\d?:\d\d", _example(column))]
    days = [column for column in dates if column not in clocks]
    days.sort(key=lambda column: not words.TIME.fullmatch(column.name))
    stamps = [column for column in columns if column.kind == "number" and column not in parts.values()]
    named = [column for column in stamps if words.TIME.fullmatch(column.name)]
    for day in days:
        yield [day, *_clock_for(day, clocks, parts, named)]
    in_parts = _from_named_parts(parts)
    if not days and in_parts and "day" in parts and not _holds_clock(parts) and (clocks or named):
        yield [*in_parts, *(clocks or named)[:1]]
    for column in [] if days else named:
        if (clock := _clock_for(column, clocks, parts, named)) and _stamps(column) is not None:
            yield [column, *clock]
        yield [column]
    if in_parts and len(in_parts) > 1:
        yield in_parts
    for column in stamps + [parts[part] for part in ("week", "month", "day") if part in parts]:
        if column not in named and _is_stamp(column):
            yield [column, *_clock_for(column, clocks, parts, [])]
    if by_values := _from_unnamed_parts(columns, parts.get("year")):
        yield by_values
    if in_parts:
        yield in_parts
    if clocks and not days:
        yield clocks[:1]
    for column in sorted(columns, key=lambda column: not column.name):
        is_candidate = words.PERHAPS_TIME.fullmatch(column.name) and (column.name or not column.place)
        if is_candidate and column.kind == "number" and _rises(column) and not header_times(column.table)[0]:
            yield [column]


def refuse_unreadable_time(columns: Sequence[Evidence]) -> None:
    """Stop at a column that is named as a time but holds none, rather than number the rows."""
    for column in columns:
        # A spreadsheet rounds a long stamp to 2.02306E+11.
        is_stamp = column.is_named(words.DATE) and np.min(column.first_numbers, initial=np.inf) > 1e5
        if (column.kind == "text" and words.TIME.fullmatch(column.name)) or (
            column.kind == "number" and is_stamp
        ):
            raise InputError(
                f"The column {column.title!r} of {column.table.name} holds {_example(column)[:60]!r}, which "
                "is not a time that can be read. Write times like 2021-03-28 14:05, or 'drop' the column to "
                "number the rows instead."
            )


def refuse_mixed_periods(column: Evidence) -> None:
    """Statistical offices put years, then quarters, then months into one column."""
    if (
        not any(re.fullmatch(r"\d{4}", str(cell)) for cell in column.cells[:12].to_pylist())
        or column.kind == "text"
    ):
        return
    cells = pd.Series(column.cells[:20_000].to_pylist(), dtype=str).fillna("")
    finer = cells.str.extract(r"^\d{4}[ -]?(?:(Q[1-4])|([A-Za-z]{3}|M\d\d))$").notna().to_numpy()
    if finer.any(axis=1).sum() > 3:
        first = int(np.argmax(finer[:, int(finer[:, 1].any())]))
        last_part = {"skip_rows": int(column.table.first.lines[first]) - 1, "header": False}
        raise question(
            f"In {column.table.name}, the column {column.title!r} has whole years, and further down shorter "
            f"periods such as {cells[first]!r}.",
            [("the shortest of these periods alone", last_part)],
        )


def _example(column: Evidence) -> str:
    return str(column.table.sample(column.place, 1)[0])


def _named_parts(columns: Sequence[Evidence]) -> dict[str, Evidence]:
    """The first column for each part of a date whose name and values agree: `mm` may be rain."""
    parts: dict[str, Evidence] = {}
    for column, before in zip(columns, ["", *titles(columns)], strict=False):
        spelt = part_spelt(column.table.sample(column.place)) if column.kind == "text" else None
        part = spelt if column.kind == "text" else part_named(column.title, before)
        if not part or part in parts or column.kind in ("date", "missing"):
            continue
        if part == "year" or column.kind == "text" or _is_part(column, part):
            parts[part] = column
    return parts


def _is_part(column: Evidence, part: str) -> bool:
    values, (least, most) = column.first_numbers, _RANGES.get(part, (0, 366))
    is_stamp = part in ("week", "month", "day") and len(values) and values.min() > 10_000
    within = np.mean((values >= least) & (values <= most)) > 0.9 if len(values) else False
    if part == "hour" and within and values.max() > 24:  # HHMM, unless it is a heart rate
        within = values.max() > 1000 and (values % 100 < 60).all()
    return bool(is_stamp or (within and (column.is_whole or part == "second")))


def _holds_clock(parts: dict[str, Evidence]) -> bool:
    return "hour" in parts and parts["hour"].kind == "number"


def _clock_for(
    day: Evidence, clocks: list[Evidence], parts: dict[str, Evidence], named: list[Evidence]
) -> list[Evidence]:
    """The columns with the time of day, if `day` holds whole days."""
    cells = [str(cell).replace("00:00:00", "") for cell in day.table.sample(day.place)]
    if any(re.search(r"\d:\d\d|^\s*\d{9}", cell) for cell in cells):
        return []
    if clocks:
        return clocks[:1]
    if _holds_clock(parts):
        return [parts[part] for part in ("hour", "minute") if part in parts]
    repeats = day.n_distinct < 0.6 * len(day.cells)
    return [each for each in named if repeats and each is not day and each.lies_within(0, 2400)][:1]


def _from_named_parts(parts: dict[str, Evidence]) -> list[Evidence] | None:
    if "year" not in parts or parts["year"].kind != "number":
        return None
    found = {part: column for part, column in parts.items() if column.lies_within(0, 2400) or part == "year"}
    found |= {part: parts[part] for part in ("month", "quarter", "week", "second") if part in parts}
    if "month" in found and found["month"].kind == "number" and not found["month"].lies_within(0, 99):
        del found["month"]  # it holds the year too
    if "week" in found and found["week"].kind == "number" and not found["week"].lies_within(0, 99):
        del found["week"]
    if parts["year"].n_distinct == len(parts["year"].cells) >= _LEAST_ROWS:  # MO is then Missouri
        found = {part: column for part, column in found.items() if part == "year" or column.n_distinct == 1}
    by_month = "month" in found and ("day" not in found or found["day"].lies_within(0, 31))
    by_month = by_month and ("day" in found or "week" not in found)
    finer = [part for part in ("day", "week", "dekad", "pentad", "quarter") if part in found][:1]
    chosen = ["year", *["month"] * by_month, *(finer if not by_month or finer != ["quarter"] else [])]
    for part in ("hour", "minute", "second") if "day" in chosen else ():
        if part not in found:
            break
        chosen.append(part)
    return [found[part] for part in chosen]


def _stamps(column: Evidence) -> pd.Index | None:
    """The distinct dates that numbers such as 20210328 stand for, if they do."""
    values = np.unique(column.first_numbers)
    if not len(values) or values.min() < 1000:
        return None
    dates = number_form(values, column.name, None)[1](values)
    return dates if isinstance(dates, pd.DatetimeIndex) and not dates.hasnans else None


def _is_stamp(column: Evidence) -> bool:
    """Whether numbers are dates: by their name, or because they fill most steps of a regular calendar."""
    if (dates := _stamps(column)) is None or column.is_named(words.CODE):
        return False
    if words.mentions_time(column.title) or part_named(column.title):
        return True
    if len(dates) > 3 and 1e7 < column.first_numbers[0] < 1e8:  # few other numbers all spell days
        return True
    # Codes such as 201001 to 201012 fill steps too, but only dates go on with 201101.
    jumps = np.ptp(np.diff(np.unique(column.first_numbers))) if len(dates) > 2 else 0
    return _fills_steps(dates) and bool(jumps or column.place == 0 or column.first_numbers[0] > 1e7)


def _fills_steps(times: pd.Index) -> bool:
    distinct = times.unique().sort_values()
    if len(distinct) < _LEAST_ROWS or distinct.hasnans:
        return False
    try:
        return bool(find_step(distinct)[1][-1] < 1.5 * len(distinct))
    except IrregularTimes:
        return False


def _from_unnamed_parts(columns: Sequence[Evidence], year: Evidence | None) -> list[Evidence] | None:
    """A year and the parts beside it, known by their values, as in a table without a header."""
    years = [year] if year else [each for each in columns[:6] if each.lies_within(1600, 2200)]
    for first in years:
        after = columns[columns.index(first) + 1 :]
        if len(after) > 2 and _is_day_of_year(first, *after[:3]):
            after = after[1:]
        for parts in (
            ("year", "month", "day", "hour", "minute"),
            ("year", "month", "day", "hour"),
            ("year", "month", "day"),
            ("year", "month"),
            ("year", "week"),
            ("year", "day"),
            ("year",),
        ):
            found = [first, *after[: len(parts) - 1]]
            # With a header, twelve shops are as likely as twelve months, and the user is asked.
            is_plain = len(parts) > 2 or first.name in ("?", "") or (len(parts) == 1 and not year)
            if len(found) == len(parts) and is_plain and _are_parts(found, parts):
                return found
    for one, other, third in zip(columns[:4], columns[1:], columns[2:], strict=False):
        orders = [[third, one, other], [third, other, one]] * third.lies_within(1600, 2200)
        for found in orders + [[one, other, third]] * (one.lies_within(0, 99) and third.lies_within(1, 31)):
            if found[2].n_distinct > 27 and _are_parts(found, ("year", "month", "day")):
                return found
    return None


def _is_day_of_year(year: Evidence, count: Evidence, month: Evidence, day: Evidence) -> bool:
    """Loggers write the day of the year as well, between the year and the month."""
    if not (count.lies_within(1, 366) and month.lies_within(1, 12) and day.lies_within(1, 31)):
        return False
    dates = from_parts({"year": year.numbers, "month": month.numbers, "day": day.numbers})
    return bool(np.all(dates.day_of_year == count.numbers))


def _are_parts(columns: list[Evidence], parts: tuple[str, ...]) -> bool:
    ranges = _RANGES | {"year": (0, 2200), "hour": (0, 24)}
    if not all(column.lies_within(*ranges[part]) for column, part in zip(columns, parts, strict=True)):
        return False
    codes = [column.codes for column in columns]
    if len(parts) > 1 and count_distinct(codes) < 1.5 * count_distinct(codes[:-1]):
        return False
    if len(parts) == 1:  # a level near 2000 wanders, where years follow one another
        steps = np.diff(columns[0].numbers)
        is_sorted = columns[0].table.has_header and np.isin(steps, (0, 1)).all()
        if not (is_sorted or max(np.mean(steps == 1), np.mean(steps == -1)) >= 0.8):
            return False
    numbers = {part: column.numbers for column, part in zip(columns, parts, strict=True)}
    return _fills_steps(from_parts(numbers | {"year": numbers["year"] + 1900 * (numbers["year"] < 100)}))


def years_as_dates(times: pd.Index) -> pd.Index:
    """Whole numbers that are years, from a column whose name does not say so. Other times are kept."""
    is_years = (
        times.dtype.kind == "f" and times.min() >= 1600 and times.max() <= 2200 and not np.any(times % 1)
    )
    return from_parts({"year": times.to_numpy()}) if is_years else times


def finer_part(times: pd.Index, column: Evidence) -> str | None:
    """The part of a date that `column` could be, if it counts through each of the `times`."""
    times = years_as_dates(times)
    if not isinstance(times, pd.DatetimeIndex) or not column.is_whole:
        return None
    levels = np.unique(column.numbers)
    is_days = bool((times == times.normalize()).all())
    if (
        is_days
        and levels[-1] >= 1200
        and levels[-1] <= 2400
        and (levels % 100 < 60).all()
        and len(levels) > 7
    ):
        return "time of day"
    if levels[0] > 1 or np.ptp(np.diff(levels)) > 0:
        return None
    if is_days and levels[-1] + levels[1] - 2 * levels[0] == 24:
        return "hour"
    if not is_days:
        return "minute" if levels[-1] + levels[1] == 60 else None
    if times.is_year_start.all():
        return {4: "quarter", 12: "month", 52: "week", 53: "week", 365: "day", 366: "day"}.get(len(levels))
    return "day" if times.is_month_start.all() and len(levels) == 31 else None


def _rises(column: Evidence) -> bool:
    """Whether a column climbs steadily, perhaps starting again for each series or repeating each time."""
    steps = np.diff(column.numbers[np.isfinite(column.numbers)])
    rises = steps[steps > 0]
    if not len(rises) or np.mean(steps < 0) > 0.1 * (len(steps) > 9):
        return False
    # A few rows may rise by chance, but not in equal steps.
    return len(steps) >= 30 or bool(np.mean(np.isclose(rises, rises.min(), rtol=0.005)) > 0.6)
