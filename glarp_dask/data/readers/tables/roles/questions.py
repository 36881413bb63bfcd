"""Where a table can be read in several ways: each way in words, with the options that select it."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.options import as_flag
from glarp_dask.data.readers.tables.roles.evidence import Evidence, titles
from glarp_dask.data.readers.tables.roles.keys import Rows
from glarp_dask.data.readers.tables.table import Table
from glarp_dask.data.time.clock import describe_time

Way = tuple[str, Mapping[str, Any]]
_MOST_VALUES_SHOWN = 4


def spelt(options: Mapping[str, Any]) -> str:
    """Options as in Python and as flags: `value='cases' (--value cases)`."""
    python, flags = [], []
    for name, given in options.items():
        value = given[0] if isinstance(given, list) and len(given) == 1 else given
        python.append(f"{name}={value!r}")
        flags += as_flag(name.replace("_", "-"), value)
    return f"{', '.join(python)} ({shlex.join(flags)})"


def question(doubt: str, ways: Sequence[Way]) -> InputError:
    return InputError(
        "\n".join([doubt, *(f"  For {what}, give {spelt(options)}." for what, options in ways)])
    )


def which_value(table: Table, key: Sequence[Evidence], values: Sequence[Evidence], rows: Rows) -> InputError:
    names = titles(values)
    if not names:
        return InputError(
            f"Say which column of {table.name} to read with 'value' (it has no column of numbers), or give "
            "agg='count' to count its rows as events."
        )
    # Whole numbers come first, since a rate is usually made from the count beside it.
    shown = sorted(values, key=lambda column: not column.is_whole)[:_MOST_VALUES_SHOWN]
    ways: list[Way] = [(f"the series of {column.title!r}", {"value": column.title}) for column in shown]
    if len(names) <= _MOST_VALUES_SHOWN:
        ways.append(("the series of all of them", {"value": names}))
    if len(key) == 1 and rows.times.dtype.kind != "M":
        ways.append((f"a run of all the columns for each {key[0].title!r}", {"segment": key[0].title}))
    if not rows.is_panel(key, 0.8):
        ways.append(("the number of rows in each bin, as in a log of events", {"agg": "count"}))
    each = " and ".join(repr(title) for title in titles(key))
    return question(
        f"{table.name} has rows for each {each or 'time'}. Say which column to read with 'value'; it has "
        f"{name_some(names, 20)}.",
        ways,
    )


def which_series(table: Table, candidates: Sequence[Evidence]) -> InputError:
    ways: list[Way] = [
        (f"a series for each {each.title!r}", {"series": each.title}) for each in candidates[:4]
    ]
    first, second = (set(column.distinct_text(1000)) for column in candidates[:2])
    if len(first & second) > 0.3 * min(len(first), len(second)):
        both = {"series": titles(candidates[:2]), "undirected": True}
        ways.append(("contacts that count for both of those named", both))
    return question(
        f"{table.name} looks like a long table or an event log, but any of {name_some(titles(candidates))} "
        "could name its series. Choose with 'series'.",
        ways,
    )


def repeated_times(table: Table, time: str, rows: Rows, spare: Sequence[Evidence]) -> InputError:
    """For times that mostly repeat. Combining such rows is not offered: it would merge months, or places."""
    counts = np.bincount(rows.moments)
    row = int(np.argmax(counts[rows.moments] > 1))
    return InputError(
        f"{table.name}: with the time taken from {time}, the time {describe_time(rows.times[row])} occurs "
        f"more than once ({counts[rows.moments[row]]:,} times), as most do. A part of the time or the name "
        f"of the series seems to be in another column ({name_some(titles(spare), 12)}). Name all the columns "
        "of the time with 'time', or those of the series with 'series'."
    )


def which_events(table: Table, time: str, codes: Sequence[Evidence]) -> InputError:
    ways: list[Way] = [(f"the events of each {each.title!r}", {"series": each.title}) for each in codes[:4]]
    return question(
        f"{table.name}: the times in {time} are not evenly spaced, so its rows may be events. If they are "
        "measurements instead, put them into bins with 'every'.",
        ways,
    )
