"""Tables with a column for each series, or transposed, with a row for each."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.labelled import from_values
from glarp_dask.data.names import distinct, folded
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.suspicious_values import warn_if_transposed
from glarp_dask.data.readers.tables.cells import is_text, label
from glarp_dask.data.readers.tables.delimited import TOTAL
from glarp_dask.data.readers.tables.roles import Roles
from glarp_dask.data.readers.tables.table import Chunk, Table
from glarp_dask.data.readers.tables.times import describe_header_times, header_times
from glarp_dask.data.time.calendar_text import MONTHS
from glarp_dask.data.time.date_numbers import from_parts
from glarp_dask.data.time.dates import localize

_INDEX = re.compile(r"|#|index|idx|id|row(\.?names| ?id)?|no?\.?|nr\.?|x|level_0|obs")
_NUMBERED = re.compile(r"(v|x|t|tp|tr|vol|time|col|column|var)?[ _.]?\d+")


def read_wide(table: Table, roles: Roles, reading: Reading) -> xr.DataArray:
    if roles.time is None and _rows_are_series(table, roles, reading):
        return _read_transposed(table, roles, reading)
    if reading.options.transpose:
        raise InputError("With 'transpose' the rows are series, so no column holds 'time'. Give only one.")
    cells = _NumberColumns(table, roles.others)
    clocks = []
    for chunk in table.chunks():
        if roles.time is not None and len(chunk := roles.time.timed(chunk)):
            clocks.append(roles.time.as_written(chunk))
        cells.add(chunk)
    values, places = cells.finish()
    times = pd.RangeIndex(len(values)) if roles.time is None else roles.time.joined(clocks)
    names = [table.names[place] for place in places]
    keep = _without_bookkeeping(values, names, table) if table.has_header else np.ones(len(names), bool)
    if not keep.all():
        values, names = values[:, keep], [name for name, kept in zip(names, keep, strict=True) if kept]
    reading.remark(roles.time.describe() if roles.time else "no time column, so rows are steps")
    if not table.has_header:
        reading.remark("no header")
        if roles.time is not None and not reading.dropped and reading.options.value is None:
            names = list(range(len(names)))
    if roles.time is None:
        _warn_of_untimed(values, names, table, reading)
    elif (monthly := _months_across(values, times, names, table)) is not None:
        reading.remark("a row for each year and a column for each month")
        return monthly
    names = distinct([f"column {place}" if name == "" else name for place, name in enumerate(names)])
    unit = {"time_unit": "s"} if roles.time and roles.time.unit else {}
    return from_values(values, times, names, **unit)


class _NumberColumns:
    """Gathers columns of numbers. A column of words is left out; a word among numbers is an error."""

    def __init__(self, table: Table, places: list[int]) -> None:
        self.table, self.places = table, places
        self.blocks: list[Array] = []
        self.faults: dict[int, InputError] = {}
        self.n_unread = np.zeros(len(places), np.int64)

    def add(self, chunk: Chunk) -> None:
        held = sum(block.nbytes for block in self.blocks) + 8 * len(chunk) * len(self.places)
        require_memory(held, f"reading on in {self.table.name}", "Split it into files of fewer series.")
        if not len(chunk) or not self.places:
            return
        columns = [chunk.columns[place] for place in self.places]
        # All columns go through one call where they can, since a table may have tens of thousands.
        groups = [pa.concat_arrays(columns)] if all(map(is_text, columns)) else columns
        parts = [self.table.numbers(group) for group in groups]
        unread = np.concatenate([cells + number * len(chunk) for number, (_, cells) in enumerate(parts)])
        column, row = np.divmod(unread, len(chunk))
        self.n_unread += np.bincount(column, minlength=len(columns))
        for each, first in zip(*np.unique(column, return_index=True), strict=True):
            self.faults.setdefault(each, self.table.not_a_number(chunk, int(row[first]), self.places[each]))
        self.blocks.append(np.concatenate([values for values, _ in parts]).reshape(len(columns), -1).T)

    def finish(self) -> tuple[Array, list[int]]:
        """The numbers (rows, columns), and the places of those columns in the table."""
        table = self.table
        values = np.concatenate(self.blocks) if self.blocks else np.empty((0, len(self.places)))
        self.blocks.clear()
        n_numbers = np.count_nonzero(~np.isnan(values), axis=0)
        for column, fault in sorted(self.faults.items()):
            if n_numbers[column] and 4 * n_numbers[column] >= self.n_unread[column]:
                raise fault
        is_nameless = np.array([not (table.has_header and table.names[place]) for place in self.places], bool)
        is_padding = is_nameless & (n_numbers == 0)
        if not table.has_header and n_numbers.any():  # an empty column between others keeps its place
            is_padding[np.argmax(n_numbers > 0) : len(n_numbers) - np.argmax(n_numbers[::-1] > 0)] = False
        keep = (self.n_unread == 0) & ~is_padding
        text = name_some(table.names[self.places[column]] for column in sorted(self.faults))
        if not n_numbers[keep].any():
            raise InputError(
                f"{table.name} has no column of numbers{text and f' ({text}: text)'}. If it is an event log, "
                "name its 'time' and 'series' columns."
            )
        if text:
            warn(f"{table.name}: these columns hold text and were left out: {text}.")
        return values if keep.all() else values[:, keep], np.array(self.places)[keep].tolist()


def _is_index(values: Array, name: str, column: int) -> bool:
    numbers = np.sort(values)
    if not name and not column:  # a data frame's index, perhaps of some rows only
        return bool((np.diff(numbers) >= 1).all() and not (numbers % 1).any())
    is_named = _INDEX.fullmatch(name) and (len(numbers) > 9 or name not in ("x", "n"))
    return bool(is_named and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def _without_bookkeeping(values: Array, names: list[str], table: Table) -> Array:
    """Which columns to keep: not those whose name and values both show a row number or a total."""
    keep = np.ones(len(names), bool)
    if len(names) < 2 or len(values) < 2:
        return keep
    for column in {0, 1, len(names) - 1}:
        if _is_index(values[:, column], folded(names[column]), column):
            keep[column] = False
            warn(f"{table.name}: the column {names[column]!r} is an index of the rows, and was left out.")
        elif len(values) > 9 and (np.diff(values[:, column]) == 1).all():
            warn(
                f"{table.name}: {names[column]!r} looks like an index of the rows. Give it as 'time', or "
                "'drop' it."
            )
    for column in {0, 1, len(names) - 1}:
        if not keep[column] or np.count_nonzero(keep) < 3:
            continue
        rest = (
            np.nansum(values, axis=1) - np.nansum(values[:, ~keep], axis=1) - np.nan_to_num(values[:, column])
        )
        is_sum = np.mean(np.isclose(rest, values[:, column], rtol=1e-4)) > 0.95 and np.ptp(rest) > 0
        is_named = TOTAL.fullmatch(names[column]) or re.fullmatch("all|total[ _].*", folded(names[column]))
        if is_sum and is_named:
            keep[column] = False
            warn(f"{table.name}: the column {names[column]!r} is the total of the others, and was left out.")
        elif (is_sum and len(values) > 9) or TOTAL.fullmatch(names[column]):
            warn(f"{table.name}: {names[column]!r} looks like a total of other columns. If it is, 'drop' it.")
    return keep


def _warn_of_untimed(values: Array, names: list[object], table: Table, reading: Reading) -> None:
    if reading.options.transpose is None:
        warn_if_transposed(values.shape, table.name)
    if empty := np.count_nonzero(np.isnan(values).all(axis=1)):
        warn(f"{table.name} has rows without a value ({empty:,}), which count as missing time steps.")
    if len(values) > 20 and len(names) <= 4:
        for name, column in zip(names, values.T, strict=True):
            if (
                np.mean(np.diff(column) >= 0) > 0.98
                and np.ptp(column) >= len(values)
                and not (column % 1).any()
            ):
                warn(
                    f"{table.name}: the column {name!r} keeps rising, as a time would. If it is one, give it "
                    "as 'time', and for an event log give 'series' too."
                )


def _months_across(values: Array, times: pd.Index, names: list[object], table: Table) -> xr.DataArray | None:
    """The one monthly series of a table with the columns Year, Jan, …, Dec."""
    if [MONTHS.get(folded(name)) for name in names[:12]] != list(range(1, 13)):
        return None
    if not isinstance(times, pd.DatetimeIndex) or not times.is_year_start.all():
        return None
    if len(names) > 12:
        warn(f"{table.name}: these columns are not months and were left out: {name_some(names[12:])}.")
    year, month = np.meshgrid(times.year, np.arange(1, 13), indexing="ij")
    months = from_parts({"year": year.ravel(), "month": month.ravel()})
    return from_values(values[:, :12].reshape(-1, 1), months, [table.name.partition(".")[0]])


def _rows_are_series(table: Table, roles: Roles, reading: Reading) -> bool:
    if reading.options.transpose is not None:
        return reading.options.transpose
    if roles.series or header_times(table)[0]:
        return True
    if (
        len(roles.others) < 4
        or table.kind(roles.others[0]) != "text"
        or table.kind(roles.others[1]) != "number"
    ):
        return False
    if all(_NUMBERED.fullmatch(folded(cell)) for cell in table.sample(roles.others[0])):
        return False
    if all(_NUMBERED.fullmatch(folded(table.names[place])) for place in roles.others[1:-1]):
        return True
    warn(f"Each row of {table.name} starts with a name. If the rows are series, give 'transpose'.")
    return False


def _read_transposed(table: Table, roles: Roles, reading: Reading) -> xr.DataArray:
    dated, times = header_times(table)
    first = roles.others[0] if roles.others else 0
    is_label = first not in dated and (
        table.kind(first) in ("text", "date")
        or bool(dated)
        or (table.has_header and not re.search(r"\d", table.names[first]))
    )
    naming = roles.series or ([first] if is_label else [])
    places = [place for place in roles.others if place not in naming]
    if dated:
        beside = [table.names[place] for place in sorted(set(places) - set(dated)) if table.names[place]]
        if beside:
            warn(f"{table.name}: these columns are not times and were left out: {name_some(beside)}.")
        places = sorted(set(places) & set(dated))
    cells = _NumberColumns(table, places)
    labels: list[str] = []
    for chunk in table.chunks():
        chunk = chunk.rows(chunk.filled(range(len(table.names))))
        cells.add(chunk)
        parts = zip(*(chunk.columns[place].to_pylist() for place in naming), strict=True)
        labels += [" / ".join(filter(None, map(label, row))) or "unnamed" for row in parts]
    values, places = cells.finish()
    reading.remark("rows are series" + (f", with {describe_header_times(table)}" if dated else ""))
    if times is not None:
        times = times[np.searchsorted(dated, places)]
        if (zone := table.options.timezone) and isinstance(times, pd.DatetimeIndex):
            times = (
                times.tz_convert(zone) if times.tz else localize(times, zone, f"The header of {table.name}")
            )
    times = pd.RangeIndex(len(places)) if times is None else times
    return from_values(values.T, times, distinct(labels) if naming else pd.RangeIndex(len(values)))
