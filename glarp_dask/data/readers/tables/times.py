"""The time of each row of a table, from one column or several."""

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
from glarp_dask.data.time.calendar_text import MONTHS
from glarp_dask.data.time.date_numbers import PARTS, Reader, from_parts, number_form
from glarp_dask.data.time.dates import DateText, localize, parse_times

PART_NAMES = {
    "year": ("year", "yr", "yyyy", "jahr"),
    "month": ("month", "mon", "mo", "mm", "monat"),
    "quarter": ("quarter", "qtr"),
    "week": ("week", "wk"),
    "day": ("day", "dy", "dd", "tag", "doy"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute",),
    "second": ("second", "sec"),
}


def part_named(name: object) -> str | None:
    return next((part for part, names in PART_NAMES.items() if folded(name) in names), None)


class Times:
    """Reads all chunks of a table in one way. Dates with a zone come in UTC, to be shown in `zone`."""

    def __init__(self, table: Table, places: list[int]) -> None:
        self.table, self.places = table, places
        self.title = " + ".join(repr(table.names[place]) for place in places)
        self.name = f"The column {self.title} of {table.name}"
        options = table.options
        self.dates = DateText(self.name, options.dayfirst, options.timezone, self._all_text)
        self.unit: str | None = None
        self._numbers: tuple[str, Reader] | None = None
        self._stored_zone: Any = None
        self._has_offsets: set[bool] = set()
        self._is_numeric = table.kind(places[0]) != "date"

    def describe(self) -> str:
        form = self._numbers[0] if self._numbers else self.dates.order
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
        column = chunk.columns[self.places[0]]
        if self._is_numeric:
            times = self._from_parts(chunk) if len(self.places) > 1 else self._from_numbers(chunk)
        elif is_text(column) or len(self.places) > 1:
            times = self.dates(self._text(chunk), lambda row: self.table.where(chunk, row, self.places[0]))
        else:
            times = pd.Index(column.to_pandas())
            if (zone := getattr(times, "tz", None)) is not None:
                times, self._stored_zone = times.tz_convert("UTC"), zone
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

    def _text(self, chunk: Chunk) -> pa.Array:
        columns = [chunk.columns[place] for place in self.places]
        if len(columns) == 1:
            return columns[0]
        date, *clock = (pc.utf8_trim_whitespace(pc.cast(column, pa.string())) for column in columns)
        date = pc.replace_substring_regex(date, r"[ T]00:00:00(\.0+)?$", "")
        if self.table.kind(self.places[1]) == "number":  # an hour, and perhaps a minute and a second
            clock = [pc.binary_join_element_wise(*(pc.utf8_lpad(part, 2, "0") for part in clock), ":")]
            clock = [pc.replace_substring_regex(clock[0], r"^(\d\d)$", r"\1:00")]
        return pc.binary_join_element_wise(date, *clock, " ", null_handling="skip")

    def _all_text(self) -> Iterator[pa.Array]:
        return (self._text(self.timed(chunk, say=False)) for chunk in self.table.chunks())

    def _from_numbers(self, chunk: Chunk) -> pd.Index:
        values = self.table.numbers(chunk.columns[self.places[0]])[0]
        if not np.isfinite(values).all():
            return pd.Index(np.where(np.isfinite(values), values, np.nan))
        if self._numbers is None:
            name = folded(self.table.names[self.places[0]])
            self._numbers = number_form(values, name, self.table.options.timezone)
            if not self._numbers[0] and values.min() > 36_526 and values.max() < 55_000:
                warn(
                    f"{self.name} was read as plain numbers. If {values[0]:g} is a spreadsheet's day number, "
                    "name the column 'date', or format it as dates."
                )
        return self._numbers[1](values)

    def _from_parts(self, chunk: Chunk) -> pd.Index:
        named = [part_named(self.table.names[place]) for place in self.places]
        parts = {}
        for part, place in zip(named if all(named) and "year" in named else PARTS, self.places, strict=False):
            column = chunk.columns[place]
            if part == "month" and self.table.kind(place) == "text":
                parts["month"] = np.array([MONTHS.get(folded(cell), np.nan) for cell in column.to_pylist()])
            else:
                parts[str(part)] = self.table.numbers(column)[0]
        return from_parts(parts)


def header_times(table: Table) -> tuple[list[int], pd.Index | None]:
    """The columns whose names are times (`2010-01`, `1990`, `count.201001`), if most are, and those times."""
    if (
        not table.has_header
        or len(table.names) < 3
        or not re.search(r"\d", table.names[len(table.names) // 2])
    ):
        return [], None
    name = f"The header of {table.name}"
    stamps = [re.sub(r"^[^\W\d]+[._ ]?(?=\d{4})", "", cell) for cell in table.names]
    places = [
        place for place, stamp in enumerate(stamps) if re.fullmatch("[0-9]{4}|[0-9]{6}|[0-9]{8}", stamp)
    ]
    times = None
    if len(places) > max(len(stamps) / 2, 2):
        numbers = np.array([float(stamps[place]) for place in places])
        times = number_form(numbers, "", None)[1](numbers)
        # Station codes may look like years, but they do not go up in equal steps.
        if (
            not isinstance(times, pd.DatetimeIndex)
            or not 0 < np.median(np.diff(times.asi8)) <= 1.2 * np.diff(times.asi8).min()
        ):
            return [], None
    elif kind_of(stamps[len(stamps) // 2]) == "date" or kind_of(table.names[len(stamps) // 2]) == "date":
        cells = table.names if kind_of(table.names[len(stamps) // 2]) == "date" else stamps
        places = [place for place, cell in enumerate(cells) if kind_of(cell) == "date"]
        if len(places) <= len(cells) / 2:
            return [], None
        times = parse_times([cells[place] for place in places], name, table.options.dayfirst)
    return (places, times) if times is not None else ([], None)
