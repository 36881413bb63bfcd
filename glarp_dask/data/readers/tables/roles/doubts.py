"""Tables that could be read in two sound ways, between which only the user can choose."""

from collections.abc import Sequence

import numpy as np

from glarp_dask._core.errors import name_some, warn
from glarp_dask.data.readers.tables.roles import questions, words
from glarp_dask.data.readers.tables.roles.evidence import Evidence, titles
from glarp_dask.data.readers.tables.roles.time_columns import finer_part
from glarp_dask.data.readers.tables.roles.timed_table import TimedTable
from glarp_dask.data.readers.tables.times import part_named

_LEAST_OVERLAP = 1.5  # the trials' spans add up to this many times the whole span


def ask_about_trials(timed: TimedTable) -> None:
    """Refuse a table whose times start again with each value of a column such as `trial`."""
    times = timed.rows.times
    if timed.given.segment is not None or timed.options.agg not in (None, "count"):
        return  # any other `agg` says how to combine the trials
    if times.dtype.kind == "M" or (timed.has_values and not timed.named and times.is_unique):
        return
    for column in (each for each in timed.columns if words.TRIAL.fullmatch(each.name)):
        spans = times.to_series().astype(float).groupby(column.codes).agg(["min", "max"])
        if (spans["max"] - spans["min"]).sum() > _LEAST_OVERLAP * (times.max() - times.min()):
            raise questions.question(
                f"The times of {timed.table.name} start again with each value of {column.title!r}.",
                [
                    ("a segment for each of them", {"segment": column.title}),
                    ("all of them added together", {"drop": column.title}),
                ],
            )


def ask_about_finer_time(timed: TimedTable, key: Sequence[Evidence]) -> None:
    """Twelve numbered rows in each year may be months, or twelve places."""
    time = [timed.table.names[place] for place in timed.time.places]
    for column in key:
        is_unnamed = column in timed.numbers and not column.is_named(words.PLACE)
        if is_unnamed and (part := finer_part(timed.rows.times, column)):
            raise questions.question(
                f"In {timed.table.name}, the time was taken from {timed.time.title}, and {column.title!r} "
                f"could be the {part} or could name the series.",
                [
                    (f"the {part}", {"time": [*time, column.title]}),
                    ("a series for each of its values", {"series": titles(key)}),
                ],
            )
    if parts := [each for each in key if each.kind == "number" and _names_period(each)]:
        raise questions.question(
            f"In {timed.table.name}, {timed.time.title} and {name_some(titles(parts))} seem to be parts of "
            "the time, but they make no date together. Add a column of whole dates.",
            [
                ("rows that are steps", {"drop": [*time, *titles(parts)]}),
                (f"a series for each {name_some(titles(key))}", {"series": titles(key)}),
            ],
        )
    if periods := [each for each in key if _names_period(each)]:
        warn(
            f"{timed.table.name}: {name_some(titles(periods))} seems to be a part of the time, but was taken "
            "for the name of the series. If the rows follow one another, add a column of whole dates."
        )


def _names_period(column: Evidence) -> bool:
    return bool(part_named(column.title)) or column.is_named(words.PERIOD)


def ask_about_places(timed: TimedTable) -> None:
    """Stations that follow one another have one row at a time, yet need not be one record."""
    for column in timed.columns if timed.given.segment is None and not timed.keeps_bookkeeping else ():
        is_place = timed.names_place(column) or column.name in ("id", "unique_id")
        if is_place and column.n_distinct > 1 and column.is_in_blocks:
            raise questions.question(
                f"In {timed.table.name}, the rows of one {column.title!r} end where the next one's begin.",
                [
                    ("series of their own", {"series": column.title}),
                    ("one record, joined end to end", {"drop": column.title}),
                ],
            )


def ask_about_repeats(timed: TimedTable) -> None:
    """Times that repeat in a table that has no key. A few repeats are left for `as_series` to name."""
    rows, options = timed.rows, timed.options
    if options.agg or options.every is not None or rows.n_moments == rows.size:
        return
    spare = [column for column in timed.columns if column.n_distinct > 1]
    codes = [*(each for each in spare if each in timed.labels), *(each for each in spare if each.is_whole)]
    codes = [column for column in codes if column.n_distinct < rows.size / 10]
    if codes and not timed.given.values and rows.n_steps > 2 * rows.size:
        raise questions.which_events(timed.table, timed.time.title, codes)
    if (
        np.count_nonzero(np.bincount(rows.moments) > 1) > rows.n_moments / 3
        and rows.size - rows.n_moments > 2
    ):
        raise questions.repeated_times(timed.table, timed.time.title, rows, spare)
