"""The roles of a table's columns: those that options give, and the likeliest for the rest."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask.data.readers.options import Reading, listed
from glarp_dask.data.readers.tables.roles import words
from glarp_dask.data.readers.tables.roles.bookkeeping import IDENTIFIER, bookkeeping_role
from glarp_dask.data.readers.tables.roles.evidence import Evidence
from glarp_dask.data.readers.tables.roles.record import Roles
from glarp_dask.data.readers.tables.roles.time_columns import (
    refuse_mixed_periods,
    refuse_unreadable_time,
    time_columns,
)
from glarp_dask.data.readers.tables.roles.timed_table import Given, TimedTable
from glarp_dask.data.readers.tables.roles.weighing import leave_out, weigh
from glarp_dask.data.readers.tables.table import Chunk, Table
from glarp_dask.data.readers.tables.times import Times, header_times

# In a very wide table, the columns that say what a row is stand near one end.
_MOST_EXAMINED, _ENDS = 150, 16
_MOST_TIMES_TRIED = 6


def find_roles(table: Table, reading: Reading) -> Roles:
    given = given_roles(table, reading)
    columns = examined(table, given)
    for column in columns[:2]:
        refuse_mixed_periods(column)
    first = None
    for time in islice(possible_times(table, given, columns, reading), _MOST_TIMES_TRIED):
        try:
            timed = TimedTable(time, table.first, columns, given, reading)
            if (more := _with_later_labels(timed)) is not None:
                timed = TimedTable(time, more, columns, given, reading)
        except InputError:
            if first is None:
                raise
            continue
        key = timed.key()
        # A date that all rows share is that of the download, and one that a key needs is a second axis.
        if key is not None and (timed.rows.n_moments > 1 or timed.rows.size == 1):
            return weigh(timed, key)
        if first is None or first[0].rows.n_moments == 1:
            first = timed, key
        if not timed.has_values or timed.rows.n_moments > timed.rows.size / 2:
            break  # a log of events, whose times repeat only by chance
    if first is not None and not (header_times(table)[0] and not given.time):
        return weigh(*first)
    return _untimed(table, given, columns, reading)


def given_roles(table: Table, reading: Reading) -> Given:
    options = reading.options
    time, series, values, segments = (
        table.fixed.get(option) or table.places(getattr(options, option), option)
        for option in ("time", "series", "value", "segment")
    )
    segment = next(iter(segments), None)
    if segment in (*time, *series, *values):
        raise InputError(
            f"The column {table.names[segments[0]]!r} is given as 'segment' and as something else."
        )
    if options.undirected and len(series) < 2:
        raise InputError("'undirected' counts a row for several columns of names. List them in 'series'.")
    dropped = []
    for name in listed(options.drop):
        # Without a header a number could as well be an account in a log, or a row that becomes a series.
        if (table.has_header or not (series or options.transpose)) and (found := table.find(name)):
            dropped += found
            reading.dropped.add(name)
    taken = {*time, *series, *values, segment, *dropped}
    free = [place for place in range(len(table.names)) if place not in taken]
    return Given(time, series, values, segment, dropped, free)


def examined(table: Table, given: Given) -> list[Evidence]:
    free = given.free
    places = free if len(free) <= _MOST_EXAMINED else free[:_ENDS] + free[-_ENDS:]
    return [Evidence(table, table.first, place, table.kind(place)) for place in places]


def possible_times(
    table: Table, given: Given, columns: Sequence[Evidence], reading: Reading
) -> Iterator[Times]:
    if given.time:
        yield Times(table, given.time)
    elif not reading.options.transpose:
        for found in time_columns(columns):
            yield Times(table, [column.place for column in found])


def _with_later_labels(timed: TimedTable) -> Chunk | None:
    """The first rows, and later ones in which a name or code first changes, if the file has such.

    A long file that is sorted by station or by sex shows only one of them in its first rows.
    """
    table = timed.table
    labels = timed.labels + timed.named + [each for each, role in timed.aside.items() if role == IDENTIFIER]
    fixed = [column for column in labels if column.n_distinct == 1] if timed.has_values else []
    parts = [table.first]
    for chunk in islice(table.chunks(), 1, None) if fixed and table.has_more() else ():
        for column in list(fixed):
            same = pc.equal(chunk.columns[column.place], column.cells[0])
            if (differs := ~np.asarray(pc.fill_null(same, True))).any():
                parts.append(chunk.rows(differs))
                fixed = [each for each in fixed if each.cells[0] == parts[-1].columns[each.place][0]]
                break
        if not fixed:
            break
    if len(parts) == 1:
        return None
    joined = [pa.concat_arrays(cells) for cells in zip(*(part.columns for part in parts), strict=True)]
    return Chunk(joined, np.concatenate([part.lines for part in parts]))


def _untimed(table: Table, given: Given, columns: Sequence[Evidence], reading: Reading) -> Roles:
    """A table whose rows are steps, or are series."""
    options = reading.options
    is_turned = options.transpose or header_times(table)[0]
    if not is_turned:
        refuse_unreadable_time(columns)
        if given.series and (given.values or len(given.free) < 3):
            raise InputError(
                f"No time column was found in {table.name}. Name it with 'time'; the columns are "
                f"{name_some(table.names, 12)}."
            )
    roles = Roles(None, given.values or given.free, series=given.series, segment=given.segment)
    roles.left_out = dict.fromkeys(given.dropped, "dropped")
    if is_turned or given.values or reading.keeps_bookkeeping or _starts_with_names(columns):
        return roles
    numbers = [column for column in columns if column.kind == "number"]
    aside = {column: role for column in numbers if (role := bookkeeping_role(column, columns, None))}
    if len(aside) < len(numbers):
        leave_out(table, roles, aside)
        for column in aside:
            if column.n_distinct > 1 and column.n_changes < len(column.cells) / 3:
                is_run = aside[column] == IDENTIFIER or column.is_named(words.TRIAL)
                if is_run and given.segment is None:
                    warn(
                        f"{table.name}: the rows of each {column.title!r} were joined end to end. To keep "
                        f"them apart, give segment={column.title!r}."
                    )
    return roles


def _starts_with_names(columns: Sequence[Evidence]) -> bool:
    return bool(columns) and columns[0].kind == "text" and columns[0].n_distinct == len(columns[0].cells)
