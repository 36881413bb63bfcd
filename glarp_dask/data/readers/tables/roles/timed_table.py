"""The columns of a table sorted by what they could be, once its time has been chosen."""

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow.compute as pc

from glarp_dask._core.errors import InputError
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.tables.cells import is_text
from glarp_dask.data.readers.tables.roles import words
from glarp_dask.data.readers.tables.roles.bookkeeping import (
    FLAG,
    IDENTIFIER,
    axis_named,
    bookkeeping_role,
)
from glarp_dask.data.readers.tables.roles.evidence import Evidence
from glarp_dask.data.readers.tables.roles.keys import Rows, find_key
from glarp_dask.data.readers.tables.table import Chunk
from glarp_dask.data.readers.tables.times import Times


@dataclass(frozen=True)
class Given:
    """The places of the columns that options name, and of all the others."""

    time: list[int]
    series: list[int]
    values: list[int]
    segment: int | None
    dropped: list[int]
    free: list[int]


class TimedTable:
    """The first rows of a table, under one choice of its time."""

    def __init__(
        self, time: Times, chunk: Chunk, columns: Sequence[Evidence], given: Given, reading: Reading
    ) -> None:
        self.table, self.time, self.given, self.options = time.table, time, given, reading.options
        self.keeps_bookkeeping = reading.keeps_bookkeeping
        self.chunk = time.timed(chunk, say=False)
        if not len(self.chunk):
            raise InputError(f"{time.name} is empty. Name another with 'time'.")
        segments = None if given.segment is None else self.column_at(given.segment).codes
        self.rows = Rows(time.as_written(self.chunk), segments)
        self.columns = [each.within(self.chunk) for each in columns if each.place not in time.places]
        self.series = [self.column_at(place) for place in given.series]
        self.aside = {
            column: role
            for column in self.columns
            if (role := bookkeeping_role(column, self.columns, self.rows.times, min(time.places)))
        }
        self.labels = [
            column
            for column in self.columns
            if column.kind == "text" and not words.TIME.fullmatch(column.name)
        ]
        named = [each for each in self.columns if words.SERIES.fullmatch(each.name)]
        self.named = [each for each in named if each in self.labels or each.is_whole]
        self.named.sort(key=lambda column: column.name == "id")
        numbers = [
            column
            for column in self.columns
            if column.kind == "number"
            and column not in self.named
            and not (words.OTHER_END.fullmatch(column.name) and (column.is_whole or not column.name))
        ]
        if not given.values and all(
            column in self.aside for column in numbers
        ):  # a flag needs a value to flag
            self.aside = {
                each: role for each, role in self.aside.items() if role != FLAG or each not in numbers
            }
        self.numbers = [column for column in numbers if column not in self.aside]

    def names_place(self, column: Evidence) -> bool:
        """Whether a column says where its rows were recorded: by its name, or as a code before the time."""
        is_code = self.aside.get(column) == IDENTIFIER
        is_unnamed = not any(map(column.is_named, (words.CODE, words.PERHAPS_CODE, words.TRIAL)))
        is_leading = is_code and is_unnamed and column.place < min(self.time.places)
        return is_leading or ((is_code or column.kind == "text") and column.is_named(words.PLACE))

    def column_at(self, place: int) -> Evidence:
        return Evidence(self.table, self.chunk, place, self.table.kind(place))

    @property
    def has_values(self) -> bool:
        return bool(self.numbers or self.given.values)

    def key(self) -> list[Evidence] | None:
        """The columns that leave each series one row at a time: none for a wide table, None if none do."""
        rows = self.rows
        if rows.n_cells(self.series) == rows.size:
            return self.series
        if not self.has_values:
            return None
        apart = [each for each in self.columns if not each.is_named(words.TRIAL)]
        text = [each for each in self.labels if each in apart and each not in (*self.named, *self.aside)]
        text.sort(key=lambda column: (column.cells.null_count, -_mean_length(column)))
        codes = [
            each
            for each in apart
            if each.is_whole
            and each not in self.named
            and (
                self.aside.get(each) == IDENTIFIER or each.is_named(words.PLACE) or each.is_named(words.CODE)
            )
        ]
        places = [each for each in apart if axis_named(each)]
        statuses = [each for each in self.labels if self.aside.get(each) == FLAG]
        # With `agg` the user has said that rows are to be combined, so plain numbers are not questioned.
        unnamed = [
            each for each in self.numbers if each in apart and each not in codes and not self.options.agg
        ]
        most = len(self.numbers) - (not self.given.values)  # one must be left to be the value
        unnamed = [each for each in unnamed if each.is_whole or each.n_distinct < 50]
        return find_key(rows, self.series, [self.named + text + codes, places, statuses], unnamed, most)


def _mean_length(column: Evidence) -> float:
    """Of a name and a code for the same thing, the longer is the name."""
    return float(pc.mean(pc.utf8_length(column.cells[:1000])).as_py() or 0) if is_text(column.cells) else 0
