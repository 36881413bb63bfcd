"""Tables whose time runs both down and across, such as a row for each year and a column for each month."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from glarp_dask._core.errors import name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.names import folded
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.tables.roles.evidence import Evidence
from glarp_dask.data.readers.tables.roles.find import examined, given_roles, possible_times
from glarp_dask.data.readers.tables.roles.time_columns import years_as_dates
from glarp_dask.data.readers.tables.table import Chunk, Table
from glarp_dask.data.readers.tables.time_parts import month_named
from glarp_dask.data.readers.tables.times import Times

_NUMBERED = {
    "month": (re.compile(r"(?:m|month|mon)?[ _.]?(\d\d?)"), 12),
    "quarter": (re.compile(r"(?:q|qtr|quarter)[ _.]?(\d)"), 4),
    "day": (re.compile(r"(?:d|day|value|v)?[ _.]?(\d\d?)"), 31),
    "hour": (re.compile(r"(?:h|hr|hour|he)[ _.]?(\d\d?)|(\d\d?)(?::00(?::00)?|h)"), 24),
}
_WHOLE = {"quarter": "year", "month": "year", "day": "month", "hour": "day"}


class _Block(NamedTuple):
    """The columns that each hold one `part` of their row's time."""

    part: str
    places: list[int]
    certainty: Literal["sure", "likely", "possible"] = "sure"
    """A likely block is unfolded with a warning. A possible one is only warned of."""


def unfolded(table: Table, reading: Reading) -> Table:
    """`table` with a row for each of its values, if its columns divide the time of each row."""
    options = reading.options
    if options.value is not None or options.transpose is not None or table.fixed or len(table.names) > 200:
        return table
    if (block := _block(table, reading)) is None:
        return table
    given = given_roles(table, reading)
    columns = [column for column in examined(table, given) if column.place not in block.places]
    time = (
        next(possible_times(table, given, columns, reading), None) if table.has_header else Times(table, [0])
    )
    if time is None or not len(chunk := time.timed(table.first, say=False)):
        return table
    if not _divides(block, years_as_dates(time.as_written(chunk)), chunk):
        return table
    how = f"a row for each {_WHOLE[block.part]} and a column for each {block.part}"
    if block.certainty == "possible":
        warn(
            f"{table.name} may have {how}, but its columns were read as series. If they are not, give the "
            "table a row for each time."
        )
        return table
    reading.remark(how)
    if block.certainty == "likely":
        warn(
            f"{table.name} was read with {how}. If its columns are series, give transpose=False "
            "(--no-transpose)."
        )
    rest = [place for place in range(len(table.names)) if place not in (*time.places, *block.places)]
    if extra := [table.names[p] for p in rest if p > block.places[-1] and p not in given.dropped]:
        warn(f"{table.name}: these columns are not {block.part}s and were left out: {name_some(extra)}.")
    kept = [place for place in rest if place < block.places[0] or place in given.dropped]
    names = [str(table.names[place]) for place in (time.places[0], *kept)] + [table.name.partition(".")[0]]
    fixed = {"time": [0], "value": [len(names) - 1]}
    return replace(table, names=names, source=lambda: _chunks(time, block, kept), fixed=fixed)


def _block(table: Table, reading: Reading) -> _Block | None:
    names = [folded(name) for name in table.names]
    if not table.has_header:
        is_climate_index = len(names) in (13, 14) and reading.options.time is None and _counts_years(table)
        return _Block("month", list(range(1, 13)), "likely") if is_climate_index else None
    months = [month_named(name) for name in names]
    if (start := _run(months, 1, 12)) is not None:
        return _Block("month", list(range(start, start + 12)))
    if len(set(months) - {None}) == 12:  # in a water year, it is unclear to which year October belongs
        return _Block("month", [place for place, month in enumerate(months) if month], "possible")
    for part, (pattern, count) in _NUMBERED.items():
        found = [pattern.fullmatch(name) for name in names]
        numbers = [int(each[each.lastindex or 0]) if each else None for each in found]
        for first in (1, 0) if part == "hour" else (1,):
            if (start := _run(numbers, first, count)) is not None:
                places = list(range(start, start + count))
                if part == "day":
                    return _Block(part, places)
                # H1 to H24 may be households, and 1 to 12 shops.
                is_bare = part != "quarter" and re.fullmatch("[hm]?[0-9]", names[start + 1])
                return _Block(part, places, "possible" if is_bare else "likely")
    return None


def _counts_years(table: Table) -> bool:
    first = Evidence(table, table.first, 0, table.kind(0))
    return first.lies_within(1600, 2200) and bool(np.all(np.diff(first.numbers) == 1))


def _run(numbers: list[int | None], first: int, count: int) -> int | None:
    """Where `count` numbers from `first` stand in a row, if no others stand beside them."""
    start = numbers.index(first) if first in numbers else 0
    is_run = numbers[start : start + count] == list(range(first, first + count))
    return start if is_run and len(numbers) - numbers.count(None) == count else None


def _divides(block: _Block, times: pd.Index, chunk: Chunk) -> bool:
    if not isinstance(times, pd.DatetimeIndex) or (times != times.normalize()).any():
        return False
    if _WHOLE[block.part] == "year":
        return bool(times.is_year_start.all())
    if block.part == "hour":
        return not times.is_month_start.all()
    # Thirty-one monthly series would have values in February too.
    short = np.asarray(times.days_in_month < 31)
    last = chunk.rows(short).columns[block.places[-1]]
    return bool(times.is_month_start.all() and short.any() and len(last.unique()) == 1)


def _chunks(time: Times, block: _Block, kept: list[int]) -> Iterator[Chunk]:
    for chunk in filter(len, map(time.timed, time.table.chunks())):
        n_rows, n_parts = len(chunk), len(block.places)
        row, part = np.divmod(np.arange(n_rows * n_parts), n_parts)
        times, exists = _times(years_as_dates(time.as_written(chunk)).to_numpy()[row], part, block.part)
        cells = [chunk.columns[place] for place in block.places]
        if len({column.type for column in cells}) > 1:
            cells = [column.cast(pa.string()) for column in cells]
        values = pa.concat_arrays(cells).take(part * n_rows + row)
        columns = [pa.array(times), *(chunk.columns[place].take(row) for place in kept), values]
        yield Chunk(columns, chunk.lines[row]).rows(exists)


def _times(starts: Array, offsets: Array, part: str) -> tuple[Array, Array]:
    """The time of each cell, named by its start, and whether the calendar has it."""
    offsets = offsets * (3 if part == "quarter" else 1)
    unit = {"quarter": "M8[M]", "month": "M8[M]", "day": "M8[D]", "hour": "M8[h]"}[part]
    times = (starts.astype(unit) + offsets).astype("M8[us]")
    return times, (times.astype("M8[M]") == starts.astype("M8[M]")) | (part != "day")
