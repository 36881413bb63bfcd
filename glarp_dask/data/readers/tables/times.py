"""The time of each row of a table, from one column or several."""

import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.types import Array
from glarp_dask.data.names import folded
from glarp_dask.data.readers.tables.cells import MISSING, is_text, kind_of
from glarp_dask.data.readers.tables.table import Chunk, Table
from glarp_dask.data.readers.tables.time_parts import Parts, part_named, part_numbers, part_spelt
from glarp_dask.data.time.calendar_text import WEEK_WORD, parse_week
from glarp_dask.data.time.date_numbers import Reader, needs_whole_column, number_form
from glarp_dask.data.time.dates import DateText, localize
from glarp_dask.data.time.weeks import NoSuchWeek

__all__ = ["Times", "describe_header_times", "header_times", "part_named", "part_spelt"]


class Times:
    """Reads all chunks of a table in one way. Dates with a zone come in UTC, to be shown in `zone`."""

    def __init__(self, table: Table, places: list[int]) -> None:
        self.table, self.places = table, places
        self.title = " + ".join(repr(table.names[place] or place) for place in places)
        self.name = f"The column {self.title} of {table.name}"
        options = table.options
        self._label = folded(table.names[places[0]])
        self.dates = DateText(
            self.name, options.dayfirst, options.timezone, self._all_text, self._label, options.weeks
        )
        self.unit: str | None = None
        self._numbers: tuple[str, Reader] | None = None
        self._stored_zone: Any = None
        self._has_offsets: set[bool] = set()
        self._parts: Parts | None = None
        self._is_numeric = table.kind(places[0]) != "date" and not _holds_weeks(table, places[0])

    def describe(self) -> str:
        """The columns, and whatever was assumed in reading them."""
        forms = [self._numbers[0] if self._numbers else self.dates.describe()]
        form = ", ".join(filter(None, forms + (self._parts.remarks if self._parts else [])))
        return f"time from {self.title}" + (f" ({form})" if form else "")

    def zone(self) -> Any:
        return self.table.options.timezone or self._stored_zone or self.dates.zone()

    def timed(self, chunk: Chunk, *, say: bool = True) -> Chunk:
        """The rows that have a time. Others are left out, with a warning unless they are blank."""
        column = chunk.columns[self.places[0]]
        absent = column.is_null(nan_is_null=True)
        if is_text(column) and (pc.min(pc.binary_length(column)).as_py() or 0) < 8:
            words = pc.ascii_lower(pc.ascii_trim_whitespace(column))
            absent = pc.or_(absent, pc.is_in(words, pa.array(sorted(MISSING))))
        absent = absent.to_numpy(zero_copy_only=False)
        if say and absent.any() and (lost := absent & chunk.filled(range(len(chunk.columns)))).any():
            where = self.table.where(chunk, int(np.argmax(lost)), self.places[0])
            warn(f"Rows without a time were left out ({np.count_nonzero(lost):,}, from {where}).")
        return chunk.rows(~absent)

    def joined(self, chunks: list[pd.Index]) -> pd.Index:
        """A whole column from the results of `as_written`."""
        times = self.placed(chunks[0].append(chunks[1:]))
        if times.dtype.kind == "f" and np.abs(times).max() < 2**53 and not np.any(times % 1):
            return times.astype(np.int64)
        return times.tz_convert(self.zone()) if getattr(times, "tz", None) else times

    def placed(self, times: pd.Index, series: Array | None = None) -> pd.Index:
        """Local clock readings as UTC, if the user gave their zone."""
        zone = self.table.options.timezone
        if zone and isinstance(times, pd.DatetimeIndex) and times.tz is None:
            times = localize(times, zone, self.name, series).tz_convert("UTC")
        return times

    def as_written(self, chunk: Chunk) -> pd.Index:
        """The times, before local clock readings are given their zone."""
        return self._of_first if chunk is self.table.first else self._parsed(chunk)

    @functools.cached_property
    def _of_first(self) -> pd.Index:
        """Kept, since the first rows are needed both to find the roles of the columns and to read them."""
        return self._parsed(self.table.first)

    def _parsed(self, chunk: Chunk) -> pd.Index:
        try:
            times = self._from_parts(chunk) if self._is_in_parts else self._from_whole(chunk)
        except NoSuchWeek as error:
            raise InputError(f"{self.table.name}, column {self.title}: {error}") from None
        if isinstance(times, pd.TimedeltaIndex):
            times = times.total_seconds().rename("s")
        if times.hasnans:
            row = int(np.argmax(times.isna()))
            cells = " ".join(str(chunk.columns[place][row].as_py())[:60] for place in self.places)
            raise InputError(
                f"{self.table.where(chunk, row, self.places[0])}: {cells!r} is not a time. Correct it, or "
                "name another column with 'time'."
            )
        self._has_offsets.add(getattr(times, "tz", None) is not None)
        if len(self._has_offsets) > 1:
            raise InputError(f"{self.name} has UTC offsets in some rows only. Write them all alike.")
        self.unit = "s" if times.name == "s" else None
        return times.as_unit("us") if isinstance(times, pd.DatetimeIndex) else times.rename(None)

    @functools.cached_property
    def _is_in_parts(self) -> bool:
        """Whether there are several columns, other than a date and a clock that can be joined as text."""
        kinds = {self.table.kind(place) for place in self.places[1:]}
        return bool(kinds) and (self._is_numeric or "number" in kinds)

    def _from_whole(self, chunk: Chunk) -> pd.Index:
        column = chunk.columns[self.places[0]]
        if self._is_numeric:
            return self._from_numbers(chunk)
        if is_text(column) or len(self.places) > 1:
            return self.dates(self._text(chunk), lambda row: self.table.where(chunk, row, self.places[0]))
        times = pd.Index(column.to_pandas())
        if (zone := getattr(times, "tz", None)) is not None:
            times, self._stored_zone = times.tz_convert("UTC"), zone
        return times

    def _text(self, chunk: Chunk) -> pa.Array:
        columns = [chunk.columns[place] for place in self.places]
        if len(columns) == 1:
            return columns[0]
        date, *clock = (pc.utf8_trim_whitespace(pc.cast(column, pa.string())) for column in columns)
        date = pc.replace_substring_regex(date, r"[ T]00:00:00(\.0+)?$", "")
        return (
            date
            if self._is_in_parts
            else pc.binary_join_element_wise(date, *clock, " ", null_handling="skip")
        )

    def _all_chunks(self) -> Iterator[Chunk]:
        return (self.timed(chunk, say=False) for chunk in self.table.chunks())

    def _all_text(self) -> Iterator[pa.Array]:
        return map(self._text, self._all_chunks())

    def _from_numbers(self, chunk: Chunk) -> pd.Index:
        table, place = self.table, self.places[0]
        is_weekly = table.kind(place) == "text" and part_spelt(table.sample(place)) == "week"
        values = part_numbers(table, chunk, place) if is_weekly else table.numbers(chunk.columns[place])[0]
        if not np.isfinite(values).all():
            return pd.Index(np.where(np.isfinite(values), values, np.nan))
        if self._numbers is None:
            known = values
            if needs_whole_column(values, self._label):
                each = [np.unique(part_numbers(table, part, place)) for part in self._all_chunks()]
                known = np.concatenate([part[np.isfinite(part)] for part in each])
            self._numbers = number_form(known, self._label, table.options.timezone, table.options.weeks)
            if not self._numbers[0] and values.min() > 36_526 and values.max() < 55_000:
                warn(
                    f"{self.name} was read as plain numbers. If {values[0]:g} is a spreadsheet's day number, "
                    "name the column 'date', or format it as dates."
                )
        return self._numbers[1](values)

    def _from_parts(self, chunk: Chunk) -> pd.Index:
        first = self.places[0]
        # The first column may hold more than a year, as 20210328 or 202103 do.
        dated = not self._is_numeric or bool((part_numbers(self.table, chunk, first)[:100] > 99_999).any())
        self._parts = self._parts or Parts(self.table, self.places, self._all_chunks, dated=dated)
        if not dated:
            return self._parts(chunk)
        dates = self._from_whole(chunk)
        if not isinstance(dates, pd.DatetimeIndex):
            return pd.DatetimeIndex([pd.NaT] * len(chunk))
        return self._parts(chunk, dates)


def _holds_weeks(table: Table, place: int) -> bool:
    """Whether text that is no date cell by cell, such as 2019-20, may be one as a column."""
    return table.kind(place) == "text" and all(map(parse_week, table.sample(place)))


def header_times(table: Table) -> tuple[list[int], pd.Index | None]:
    """The columns whose names are times (`2010-01`, `1990`, `count.201001`), if most are, and those times."""
    return _header_times(table)[:2]


def describe_header_times(table: Table) -> str:
    """A phrase like that of `Times.describe`, for a header of times."""
    form = _header_times(table)[2]
    return "time from the header" + (f" ({form})" if form else "")


def _header_times(table: Table) -> tuple[list[int], pd.Index | None, str]:
    none: tuple[list[int], None, str] = ([], None, "")
    middle, options = len(table.names) // 2, table.options
    if not table.has_header or len(table.names) < 3 or not re.search(r"\d", table.names[middle]):
        return none
    stamps = [re.sub(r"^[^\W\d]+[._ ]?(?=\d{4})", "", cell) for cell in table.names]
    prefix = folded(table.names[middle].removesuffix(stamps[middle]))
    places = [place for place, stamp in enumerate(stamps) if re.fullmatch("[0-9]{4}|[0-9]{6,8}", stamp)]
    if len(places) > max(len(stamps) / 2, 2):
        numbers = np.array([float(stamps[place]) for place in places])
        is_code = len(stamps[places[0]]) == 6
        form, read = number_form(numbers, prefix if is_code else "", None, options.weeks)
        times = read(numbers)
        # Station codes may look like years, but they do not go up in equal steps.
        gaps = np.diff(times.asi8) if isinstance(times, pd.DatetimeIndex) else np.zeros(1)
        slack = 2.1 if form.startswith("YYYYD") or form == "YYYYMMDD" else 1.2  # dekads and composites vary
        if not 0 < np.median(gaps) <= slack * gaps.min():
            return none
        return places, times, form if is_code else ""
    for cells in (table.names, stamps):
        if kind_of(cells[middle]) == "date" or parse_week(cells[middle]):
            places = [
                place for place, cell in enumerate(cells) if kind_of(cell) == "date" or parse_week(cell)
            ]
            if len(places) <= len(cells) / 2:
                return none
            dates = DateText(
                f"The header of {table.name}", options.dayfirst, label=prefix, weeks=options.weeks
            )
            return places, dates.read_all(cells[place] for place in places), dates.describe()
    # A bare W is left out, since W1, W2 and W3 may as well be wells.
    found = [re.fullmatch(rf"(?!w[\W_\d])(?:{WEEK_WORD})[ ._]?(\d\d?)", folded(name)) for name in table.names]
    weeks = {place: int(week[1]) for place, week in enumerate(found) if week}
    if len(weeks) > max(len(found) / 2, 2) and (np.diff(list(weeks.values())) > 0).all():
        return list(weeks), pd.Index(list(weeks.values())), "weeks without a year"
    return none
