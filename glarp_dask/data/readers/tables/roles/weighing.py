"""Weigh the readings of a whole table against each other: wide, long, or a log of events."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.tables.cells import is_text, label
from glarp_dask.data.readers.tables.roles import questions, words
from glarp_dask.data.readers.tables.roles.bookkeeping import (
    COORDINATE,
    DATE_PART,
    FLAG,
    IDENTIFIER,
    axis_named,
    bookkeeping_role,
)
from glarp_dask.data.readers.tables.roles.evidence import Evidence, titles
from glarp_dask.data.readers.tables.roles.keys import Rows, find_key
from glarp_dask.data.readers.tables.roles.record import Roles
from glarp_dask.data.readers.tables.roles.time_columns import finer_part
from glarp_dask.data.readers.tables.table import Chunk, Table
from glarp_dask.data.readers.tables.times import Times, part_named

_LEAST_OVERLAP = 1.5  # the trials' spans add up to this many times the whole span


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
        segments = None if given.segment is None else self._at(given.segment).codes
        self.rows = Rows(time.as_written(self.chunk), segments)
        self.columns = [each.within(self.chunk) for each in columns if each.place not in time.places]
        self.series = [self._at(place) for place in given.series]
        self.aside = {
            column: role
            for column in self.columns
            if (role := bookkeeping_role(column, self.columns, self.rows.times))
        }
        self.labels = [
            column
            for column in self.columns
            if column.kind == "text" and not words.TIME.fullmatch(column.name)
        ]
        named = [each for each in self.columns if words.SERIES.fullmatch(each.name)]
        self.named = [each for each in named if each in self.labels or each.is_whole]
        self.named.sort(key=lambda column: column.name == "id")
        self.numbers = [
            column
            for column in self.columns
            if column.kind == "number"
            and column not in self.aside
            and column not in self.named
            and not words.OTHER_END.fullmatch(column.name)
        ]

    def _at(self, place: int) -> Evidence:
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
            and (self.aside.get(each) == IDENTIFIER or each.is_named(words.PLACE))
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

    def roles(self, key: list[Evidence] | None) -> Roles:
        """The reading that the rows bear out, or a question if there are several."""
        self._ask_about_trials()
        if always := [self._at(place) for place in self.table.names_series if not self.series]:
            return self._long([*(each for each in key or [] if each.place != always[0].place), *always], True)
        if self.series:
            return self._with_given_series(key)
        if key and self.options.agg != "count":
            self._ask_about_finer_time(key)
            return self._long(key, is_panel=True)
        rows = self.rows
        hardly_repeats = rows.n_moments > 0.9 * rows.size
        one_row_a_step = hardly_repeats and rows.n_steps < 2 * rows.size
        candidates = [
            each for each in self.named or self.labels if each.n_distinct > 1 or not self.has_values
        ]
        if self.has_values and (not candidates or (hardly_repeats and (one_row_a_step or not self.named))):
            return self._wide()
        if (
            not self.has_values
            and one_row_a_step
            and candidates
            and not words.ACTOR.match(candidates[0].name)
        ):
            return self._wide()
        if not self.has_values and not candidates and self.columns and one_row_a_step:
            return self._wide()
        if len(candidates) > 1 and not self.named:
            raise questions.which_series(self.table, candidates)
        return self._long(candidates[:1], self.has_values and rows.is_panel(candidates[:1], 0.8))

    def _with_given_series(self, key: list[Evidence] | None) -> Roles:
        options = self.options
        if key and key != self.series and not options.agg and not (options.every and self.given.values):
            more = [column for column in key if column not in self.series]
            value = {} if self.given.values or not self.numbers else {"value": self._values_for(key)[0].title}
            raise questions.question(
                f"{self.table.name} has several rows at one time for each {name_some(titles(self.series))}: "
                f"one for each {name_some(titles(more))}.",
                [
                    ("a series for each combination", {"series": titles(key)} | value),
                    ("their sums, if none of them is a total already", value | {"agg": "sum"}),
                ],
            )
        return self._long(self.series, self.has_values and self.rows.is_panel(self.series, 0.8))

    def _values_for(self, key: Sequence[Evidence]) -> list[Evidence]:
        """The columns that could be the value: those that change within a series, if any does."""
        numbers = [column for column in self.numbers if column not in key]
        if len(numbers) < 2 or len(numbers) > 50:
            return numbers
        series = self.rows.series(key)
        return [column for column in numbers if not column.is_fixed_by(series)] or numbers

    def _long(self, key: Sequence[Evidence], is_panel: bool) -> Roles:
        options, roles = self.options, self._roles(is_long=True)
        roles.series = [column.place for column in key]
        is_counted = options.agg == "count" or not (self.has_values or options.agg)
        values = [] if roles.values or is_counted else self._values_for(key)
        plainly = [column for column in values if words.VALUE.fullmatch(column.name)]
        is_panel = is_panel and (self.table.has_header or not options.every)
        if not roles.values and not is_counted and (options.agg or plainly or (values and is_panel)):
            if len(plainly or values) != 1:
                raise questions.which_value(self.table, key, plainly or values, self.rows)
            (value,) = plainly or values
            roles.values = [value.place]
            if rest := [column for column in values if column is not value]:
                warn(
                    f"{self.table.name}: the values were taken from {value.title!r}, not from "
                    f"{name_some(titles(rest))}. Choose with 'value'."
                )
        elif values and self.rows.are_days:
            warn(
                f"{self.table.name}: its rows were counted as events, and the numbers in "
                f"{name_some(titles(values))} were not used. To add up one of them instead, give it as "
                "'value', with agg='sum'."
            )
        series = self.rows.series(key) if roles.values and key else None
        for column in self.columns:
            if column not in key and column.place not in roles.values:
                roles.left_out[column.place] = self._spare_role(column, series, roles)
        return roles

    def _spare_role(self, column: Evidence, series: np.ndarray | None, roles: Roles) -> str:
        is_fixed = series is not None and column.kind != "missing" and column.is_fixed_by(series)
        if is_fixed and (axis := axis_named(column)):
            if axis != "height":
                roles.coordinates.setdefault(axis, column.place)
            return COORDINATE
        if column in self.aside:
            return self.aside[column]
        if is_fixed:
            return (
                IDENTIFIER if column.kind == "text" or column.has_leading_zeros else "fixed for each series"
            )
        return {"number": "number", "missing": "empty"}.get(column.kind, "text")

    def _wide(self) -> Roles:
        options, rows, roles = self.options, self.rows, self._roles(is_long=False)
        is_combined = options.agg or options.every is not None
        if not is_combined and rows.n_moments < rows.size:
            n_repeated = np.count_nonzero(np.bincount(rows.moments) > 1)
            spare = [column for column in self.columns if column.n_distinct > 1]
            codes = [each for each in spare if each in self.labels] + [
                each for each in spare if each.is_whole
            ]
            codes = [column for column in codes if column.n_distinct < rows.size / 10]
            if codes and not roles.values and rows.n_steps > 2 * rows.size:
                raise questions.which_events(self.table, self.time.title, codes)
            if n_repeated > rows.n_moments / 3 and rows.size - rows.n_moments > 2:
                raise questions.repeated_times(self.table, self.time.title, rows, spare)
        self._ask_about_places()
        if roles.values:
            roles.others = roles.values
            roles.left_out |= {each.place: self.aside.get(each, "not chosen") for each in self.columns}
        elif not self.keeps_bookkeeping:
            fixed = {each: COORDINATE for each in self.columns if axis_named(each) and each.n_distinct == 1}
            leave_out(self.table, roles, self.aside | (fixed if len(fixed) < len(self.numbers) else {}))
        return roles

    def _roles(self, is_long: bool) -> Roles:
        given = self.given
        constant = [each for each in self.columns if each in self.labels or each in self.aside]
        identity = [
            label(column.cells[0].as_py())
            for column in constant
            if (self.aside.get(column) == IDENTIFIER or column.is_named(words.PLACE) or column in self.named)
            and not column.is_named(words.TRIAL)
            and column.n_distinct == 1
        ]
        return Roles(
            self.time,
            [place for place in given.free if place not in self.time.places],
            is_long,
            values=list(given.values),
            segment=given.segment,
            left_out=dict.fromkeys(given.dropped, "dropped"),
            identity=tuple(identity),
        )

    def _ask_about_trials(self) -> None:
        """Refuse a table whose times start again with each value of a column such as `trial`."""
        times = self.rows.times
        if self.given.segment is not None or self.options.agg not in (None, "count"):
            return  # any other `agg` says how to combine the trials
        if times.dtype.kind == "M" or (self.has_values and not self.named and times.is_unique):
            return
        for column in (each for each in self.columns if words.TRIAL.fullmatch(each.name)):
            spans = times.to_series().astype(float).groupby(column.codes).agg(["min", "max"])
            if (spans["max"] - spans["min"]).sum() > _LEAST_OVERLAP * (times.max() - times.min()):
                raise questions.question(
                    f"The times of {self.table.name} start again with each value of {column.title!r}.",
                    [
                        ("a segment for each of them", {"segment": column.title}),
                        ("all of them added together", {"drop": column.title}),
                    ],
                )

    def _ask_about_finer_time(self, key: Sequence[Evidence]) -> None:
        """Twelve numbered rows in each year may be months, or twelve places."""
        time = [self.table.names[place] for place in self.time.places]
        if parts := [each for each in key if each.kind == "number" and part_named(each.title)]:
            raise questions.question(
                f"In {self.table.name}, {self.time.title} and {name_some(titles(parts))} seem to be parts of "
                "the time, but they make no date together. Add a column with the year, if it is missing.",
                [
                    ("rows that are steps", {"drop": [*time, *titles(parts)]}),
                    (f"a series for each {name_some(titles(key))}", {"series": titles(key)}),
                ],
            )
        for column in key:
            is_unnamed = column in self.numbers and not column.is_named(words.PLACE)
            if is_unnamed and (part := finer_part(self.rows.times, column)):
                raise questions.question(
                    f"In {self.table.name}, the time was taken from {self.time.title}, and {column.title!r} "
                    f"could be the {part} or could name the series.",
                    [
                        (f"the {part}", {"time": [*time, column.title]}),
                        ("a series for each of its values", {"series": titles(key)}),
                    ],
                )

    def _ask_about_places(self) -> None:
        """Stations that follow one another have one row at a time, yet need not be one record."""
        for column in self.columns if self.given.segment is None and not self.keeps_bookkeeping else ():
            is_code = column.kind == "text" or self.aside.get(column) == IDENTIFIER
            is_place = column.is_named(words.PLACE) or column.name in ("id", "staid", "name", "unique_id")
            if is_code and is_place and 1 < column.n_distinct == column.n_changes + 1 <= self.rows.size / 3:
                raise questions.question(
                    f"In {self.table.name}, the rows of one {column.title!r} end where the next one's begin.",
                    [
                        ("series of their own", {"series": column.title}),
                        ("one record, joined end to end", {"drop": column.title}),
                    ],
                )


def leave_out(table: Table, roles: Roles, aside: dict[Evidence, str]) -> None:
    """Keep columns that measure nothing from becoming the series of a wide table, and say so."""
    places = {column.place: role for column, role in aside.items()}
    roles.left_out |= places
    roles.others = [place for place in roles.others if place not in places]
    plural = {DATE_PART: "further times or parts of the date"}
    found = [
        f"{name_some(column.title for column in aside if aside[column] == role)} ({plural.get(role, role)})"
        for role in dict.fromkeys(aside.values())
    ]
    if found:
        warn(
            f"{table.name}: these columns measure nothing and were left out: {'; '.join(found)}. To read "
            "one after all, list it in 'value'."
        )


def _mean_length(column: Evidence) -> float:
    """Of a name and a code for the same thing, the longer is the name."""
    return float(pc.mean(pc.utf8_length(column.cells[:1000])).as_py() or 0) if is_text(column.cells) else 0
