"""Which column is what: time, series or value, and so whether a table is wide, long or a log of events."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from glarp_dask._core.errors import InputError, name_some
from glarp_dask.data.names import folded
from glarp_dask.data.readers.options import Reading, listed
from glarp_dask.data.readers.tables.cells import Kind
from glarp_dask.data.readers.tables.table import Table
from glarp_dask.data.readers.tables.times import Times, header_times, part_named
from glarp_dask.data.time.steps import IrregularTimes, find_step

_TIME = re.compile(
    r"(spike|event|unix|epoch)?[ _.]?"
    r"(times?|date|datetime|time[ _]?stamps?|datum|zeit|fecha|year|yr|epoch|ts)"
    r"([ _.]?[(\[]?(s|sec|seconds|ms|utc)[)\]]?)?|created([ _]?(at|utc))?|seconds|yyyymm(dd)?"
)
# These may as well name a measurement, so they count only where the values rise.
_PERHAPS_TIME = re.compile(
    r"t|(time[ _]?)?(step|point)|day|week|month|hour|period|frame|volume|tr|sample|ds|"
)
_SERIES = re.compile(
    r"(series|source|sender|src|from|user(name)?|account|author|unit|neuron|cluster|station|site|sensor|region"
    r"|county|country|city|ticker|symbol|node|channel|variable|name|label|unique)([ _.]?(id|name|code))?|id"
)
_ACTOR = re.compile(r"sender|user|account|author|unit|neuron")
_OTHER_ID = re.compile(r"target|to|recipient|receiver|dst|dest(ination)?|.*[ _.]id|id|index|")
_VALUE = re.compile(r"values?|counts?|n|y|cases|obs(ervation)?")
# Columns that say what a row is stand at one end of a table.
_ENDS = 12


@dataclass
class Roles:
    """Places of columns. With `is_long` a row is one event or value; else it is one time or series."""

    time: Times | None
    others: list[int]
    is_long: bool = False
    series: list[int] = field(default_factory=list)
    value: int | None = None
    segment: int | None = None


def find_roles(table: Table, reading: Reading) -> Roles:
    options = reading.options
    time = table.places(options.time, "time")
    series = table.places(options.series, "series")
    value = next(iter(table.places(options.value, "value")), None)
    segment = next(iter(table.places(options.segment, "segment")), None)
    if segment is not None and segment in (*time, *series, value):
        raise InputError(f"The column {table.names[segment]!r} is given as 'segment' and as something else.")
    taken = {*time, *series, value, segment}
    for name in listed(options.drop):
        # Without a header a number could as well be an account in a log, or a row that becomes a series.
        if (table.has_header or not (series or options.transpose)) and (found := table.find(name)):
            taken.update(found)
            reading.dropped.add(name)
    free = [place for place in range(len(table.names)) if place not in taken]
    ends = free if len(free) <= 4 * _ENDS else free[:_ENDS] + free[-_ENDS:]
    kinds = {place: table.kind(place) for place in ends}
    if not time and not options.transpose:
        time = _find_time(table, kinds)
    others = [place for place in free if place not in time]
    if not time:
        if series and (value is not None or len(others) < 3) and not options.transpose:
            raise InputError(
                f"No time column was found in {table.name}. Name it with 'time'; the columns are "
                f"{name_some(table.names, 12)}."
            )
        return Roles(None, others if value is None else [value], series=series, segment=segment)
    roles = Roles(Times(table, time), others, bool(series), series, value, segment)
    _settle_long(table, roles, {place: kinds[place] for place in others if place in kinds}, reading)
    if not roles.is_long and value is not None:
        roles.others = [value]
    return roles


def names_a_time(name: object) -> bool:
    """Whether a column with this name may hold times, or a part of them."""
    return bool(_TIME.fullmatch(folded(name)) or _PERHAPS_TIME.fullmatch(folded(name)) or part_named(name))


def _find_time(table: Table, kinds: dict[int, Kind]) -> list[int]:
    names = {place: folded(table.names[place]) for place in kinds}
    parts = {part: place for place in reversed(kinds) if (part := part_named(names[place]))}
    dates = [place for place, kind in kinds.items() if kind == "date"]
    clocks = [p for p in dates if re.match(r"\s*\d\d?:\d\d", str(table.sample(p, 1)[0]))]
    if days := sorted(set(dates) - set(clocks), key=lambda p: (not _TIME.fullmatch(names[p]), p)):
        has_clock = any(
            re.search(r"\d:\d\d", str(cell).replace("00:00:00", "")) for cell in table.sample(days[0])
        )
        clock = clocks[:1] or [
            parts[part] for part in ("hour", "minute") if "hour" in parts and part in parts
        ]
        return days[:1] + ([] if has_clock else clock)
    named = [place for place in kinds if kinds[place] == "number" and _TIME.fullmatch(names[place])]
    if whole := [place for place in named if place not in parts.values()]:
        return whole[:1]
    if "year" in parts and len(parts) > 1:
        finer = (
            ["month", "day"]
            if "month" in parts
            else [p for p in ("day", "week", "quarter") if p in parts][:1]
        )
        return [parts[part] for part in ("year", *finer, "hour", "minute", "second") if part in parts]
    if named or clocks:
        return (named or clocks)[:1]
    for place in sorted(kinds, key=lambda place: not names[place]):
        is_candidate = (
            table.has_header and _PERHAPS_TIME.fullmatch(names[place]) and (names[place] or not place)
        )
        if is_candidate and kinds[place] == "number" and _rises(table, place) and not header_times(table)[0]:
            return [place]
    for place, name in names.items():
        if kinds[place] == "text" and _TIME.fullmatch(name):
            raise InputError(
                f"The column {table.names[place]!r} of {table.name} holds "
                f"{table.sample(place, 1)[0][:60]!r}, which is not a time that can be read. Write times like "
                "2021-03-28 14:05, or 'drop' the column to number the rows instead."
            )
    return []


def _rises(table: Table, place: int) -> bool:
    """Whether a column climbs steadily, perhaps starting again for each series or repeating each time."""
    values = table.numbers(table.first.columns[place])[0]
    steps = np.diff(values[np.isfinite(values)])
    rises = steps[steps > 0]
    if not len(rises) or np.mean(steps < 0) > 0.1 * (len(steps) > 9):
        return False
    # A few rows may rise by chance, but not in equal steps.
    return len(steps) >= 30 or bool(np.mean(np.isclose(rises, rises.min(), rtol=0.005)) > 0.6)


def _settle_long(table: Table, roles: Roles, kinds: dict[int, Kind], reading: Reading) -> None:
    """Decide between wide, long and events where the options leave that open."""
    assert roles.time is not None
    options = reading.options
    names = {place: folded(table.names[place]) for place in kinds}
    labels = [place for place in kinds if kinds[place] == "text" and not _TIME.fullmatch(names[place])]
    named = [p for p in kinds if _SERIES.fullmatch(names[p]) and (p in labels or _is_whole(table, p))]
    named.sort(key=lambda place: names[place] == "id")
    numbers = [
        place
        for place in roles.others
        if kinds.get(place, "number") == "number"
        and place not in named
        and not _OTHER_ID.fullmatch(names.get(place, "?"))
    ]
    if roles.series and (roles.value is not None or options.agg == "count" or not (numbers or options.agg)):
        return
    if not roles.series and not named and not labels and (roles.others or roles.value is not None):
        return
    chunk = roles.time.timed(table.first, say=False)
    if not len(chunk):
        raise InputError(f"{roles.time.name} is empty. Name another with 'time'.")
    times = roles.time.as_written(chunk)
    distinct = times.unique().sort_values()
    try:
        n_steps = find_step(distinct)[1][-1] + 1
    except IrregularTimes:
        n_steps = np.inf
    apart = [] if roles.segment is None else [roles.segment]  # in which a time may come again
    moments = pd.DataFrame({"time": times} | {place: chunk.columns[place].to_pandas() for place in apart})
    if not roles.series:
        n_moments = len(moments.drop_duplicates()) if apart else len(distinct)
        has_values = bool(numbers) or roles.value is not None
        one_row_a_step = n_moments > 0.9 * len(times) and n_steps < 2 * len(times)
        candidates = [p for p in named or labels if len(pc.unique(chunk.columns[p])) > 1 or not has_values]
        if has_values and (
            not candidates or (n_moments > 0.9 * len(times) and (one_row_a_step or not named))
        ):
            return
        if not has_values and one_row_a_step and candidates and not _ACTOR.match(names[candidates[0]]):
            return
        if len(candidates) > 1 and not named:
            raise InputError(
                f"{table.name} looks like a long table or an event log, but any of "
                f"{name_some(table.names[place] for place in candidates)} could name its series. Choose with "
                "'series'."
            )
        roles.series, roles.is_long = candidates[:1], True
    if roles.value is not None or options.agg == "count" or not (numbers or options.agg):
        return
    pairs = pd.DataFrame(dict(moments) | {place: chunk.columns[place].to_pandas() for place in roles.series})
    n_series = len(pairs.drop_duplicates(roles.series + apart)) if roles.series else 1
    n_pairs = len(pairs.drop_duplicates())
    is_panel = n_pairs > 0.8 * len(times) and n_pairs >= 0.3 * n_steps * n_series
    plainly = [place for place in numbers if _VALUE.fullmatch(names.get(place, "?"))]
    if options.agg or plainly or (numbers and is_panel and (table.has_header or not options.every)):
        if len(plainly or numbers) != 1:
            choice = name_some(table.names[place] for place in numbers) or "no column of numbers"
            raise InputError(
                f"Say which column of {table.name} to read with 'value' (it has {choice}), or give "
                "agg='count' to count its rows as events."
            )
        roles.value = (plainly or numbers)[0]


def _is_whole(table: Table, place: int) -> bool:
    values = table.numbers(table.first.columns[place][:1000])[0]
    values = values[np.isfinite(values)]
    return bool(len(values) and (values >= 0).all() and not np.any(values % 1))
