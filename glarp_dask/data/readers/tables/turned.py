"""Tables with a row for each series."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from glarp_dask._core.errors import name_some, warn
from glarp_dask.data.labelled import from_values
from glarp_dask.data.names import PART_MARK, distinct, folded
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.tables.cells import label
from glarp_dask.data.readers.tables.number_columns import NumberColumns
from glarp_dask.data.readers.tables.roles import words
from glarp_dask.data.readers.tables.roles.bookkeeping import COORDINATE, IDENTIFIER, axis_named
from glarp_dask.data.readers.tables.roles.evidence import Evidence, count_distinct
from glarp_dask.data.readers.tables.roles.record import Roles, with_places
from glarp_dask.data.readers.tables.table import Chunk, Table
from glarp_dask.data.readers.tables.times import describe_header_times, header_times
from glarp_dask.data.time.dates import localize

_NUMBERED = re.compile(r"(v|x|t|tp|tr|vol|time|col|column|var|d|day|w|week|month|step|frame)?[ _.]?\d+")
_MOST_LABELS = 12


def rows_are_series(table: Table, roles: Roles, reading: Reading) -> bool:
    if reading.options.transpose is not None:
        return reading.options.transpose
    if roles.series or header_times(table)[0]:
        return True
    if len(roles.others) < 4 or table.kind(roles.others[0]) != "text":
        return False
    if all(_NUMBERED.fullmatch(folded(cell)) for cell in table.sample(roles.others[0])):
        return False
    steps = roles.others[len(_leading_labels(table, roles)) :]
    if len(steps) < 3 or table.kind(steps[0]) != "number":
        return False
    if all(_NUMBERED.fullmatch(folded(table.names[place])) for place in steps[:-1]):
        return True
    warn(f"Each row of {table.name} starts with a name. If the rows are series, give 'transpose'.")
    return False


def _leading_labels(table: Table, roles: Roles) -> list[int]:
    """The columns at the start that say what a row is, in a table whose header holds no times."""
    labels: list[int] = []
    for place in roles.others[:_MOST_LABELS]:
        column = Evidence(table, table.first, place, table.kind(place))
        is_first = not labels and table.has_header and not re.search(r"\d", str(column.title))
        is_code = bool(labels) and (column.is_named(words.CODE) or axis_named(column) is not None)
        if not (column.kind in ("text", "date") or is_first or is_code):
            break
        labels.append(place)
    return labels


def read_turned(table: Table, roles: Roles, reading: Reading) -> xr.DataArray:
    dated, times = header_times(table)
    timed = set(dated)
    beside = (
        [place for place in roles.others if place not in timed] if dated else _leading_labels(table, roles)
    )
    cells = NumberColumns(table, sorted(set(roles.others) - set(beside)))
    chunks = []
    for chunk in table.chunks():
        chunk = chunk.rows(chunk.filled(range(len(table.names))))
        cells.add(chunk)
        chunks.append({place: chunk.columns[place] for place in (*roles.series, *beside)})
    values, places = cells.finish()
    whole = {place: pa.concat_arrays([each[place] for each in chunks]) for place in chunks[0]}
    sides = Chunk([whole.get(place) for place in range(max(whole, default=-1) + 1)], np.arange(len(values)))
    columns = {place: Evidence(table, sides, place, table.kind(place)) for place in beside}
    roles.series = roles.series or _naming(list(columns.values()), roles.others[0])
    _note_others([column for place, column in columns.items() if place not in roles.series], roles)
    roles.others = places
    parts = zip(*(whole[place].to_pylist() for place in roles.series), strict=True)
    labels = [PART_MARK.join(filter(None, map(label, row))) or "unnamed" for row in parts]
    reading.remark("rows are series" + (f", with {describe_header_times(table)}" if dated else ""))
    if times is not None:
        times = times[np.searchsorted(dated, places)]
        if (zone := table.options.timezone) and isinstance(times, pd.DatetimeIndex):
            times = (
                times.tz_convert(zone) if times.tz else localize(times, zone, f"The header of {table.name}")
            )
    times = pd.RangeIndex(len(places)) if times is None else times
    data = from_values(values.T, times, distinct(labels) if roles.series else pd.RangeIndex(len(values)))
    return with_places(data, {axis: columns[place].numbers for axis, place in roles.coordinates.items()})


def _naming(columns: list[Evidence], first: int) -> list[int]:
    """The first column, or else the fewest columns that give every row a name of its own."""
    labels = [
        each for each in columns if each.place == first or each.kind == "text" or each.is_named(words.CODE)
    ]
    if not any(each.place == first or each.kind == "text" for each in labels):
        return []
    n_rows = count_distinct([column.codes for column in labels])
    # Codes are given up before names, and later columns before earlier ones. No row is left without a name.
    for column in sorted(labels, key=lambda each: (each.kind == "text" or each.place == first, -each.place)):
        rest = [other for other in labels if other is not column]
        names_all = rest and (column.cells.null_count or any(not other.cells.null_count for other in rest))
        if names_all and count_distinct([other.codes for other in rest]) == n_rows:
            labels = rest
    return [column.place for column in labels]


def _note_others(columns: list[Evidence], roles: Roles) -> None:
    for column in columns:
        if (axis := axis_named(column)) and axis != "height":
            roles.coordinates.setdefault(axis, column.place)
        is_code = column.kind == "text" or column.is_named(words.CODE)
        roles.left_out[column.place] = COORDINATE if axis else IDENTIFIER if is_code else "not a time"
    if rest := [each for each in columns if each.title and each.place not in roles.coordinates.values()]:
        names = name_some(column.title for column in rest)
        warn(f"{columns[0].table.name}: these columns are not times and were left out: {names}.")
