"""Tables with a column for each series."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.labelled import from_values
from glarp_dask.data.names import distinct, folded
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.suspicious_values import warn_if_transposed
from glarp_dask.data.readers.tables.cells import TOTAL
from glarp_dask.data.readers.tables.number_columns import NumberColumns
from glarp_dask.data.readers.tables.roles.record import Roles
from glarp_dask.data.readers.tables.table import Table
from glarp_dask.data.readers.tables.turned import read_turned, rows_are_series

_MOST_SCANNED = 100  # columns; publishers who use such codes write narrow tables
_INDEX = re.compile(r"|#|index|idx|id|row(\.?names| ?id)?|no?\.?|nr\.?|x|level_0|obs")


def read_wide(table: Table, roles: Roles, reading: Reading) -> xr.DataArray:
    """The series. `roles` is brought up to date with what only all the rows could show."""
    if roles.time is None and rows_are_series(table, roles, reading):
        return read_turned(table, roles, reading)
    if reading.options.transpose:
        raise InputError("With 'transpose' the rows are series, so no column holds 'time'. Give only one.")
    cells = NumberColumns(table, roles.others)
    clocks = []
    for chunk in table.chunks():
        if roles.time is not None and len(chunk := roles.time.timed(chunk)):
            clocks.append(roles.time.as_written(chunk))
        cells.add(chunk)
    values, places = cells.finish()
    roles.left_out |= dict.fromkeys(set(roles.others) - set(places), "text")
    times = pd.RangeIndex(len(values)) if roles.time is None else roles.time.joined(clocks)
    if table.has_header and reading.options.value is None:
        derived = _derived_columns(values, [table.names[place] for place in places], table)
        roles.left_out |= {places[column]: role for column, role in derived.items()}
        if derived:
            values, places = np.delete(values, list(derived), 1), np.delete(places, list(derived)).tolist()
    names = [table.names[place] for place in places]
    reading.remark(roles.time.describe() if roles.time else "no time column, so rows are steps")
    if not table.has_header:
        reading.remark("no header")
        options = reading.options
        is_dated = roles.time is not None and table.kind(roles.time.places[0]) == "date"
        # Otherwise series keep the numbers of their columns, which are those that options take.
        if (is_dated or options.time is not None) and not reading.dropped and options.value is None:
            names = list(range(len(names)))
    if roles.time is None:
        _warn_of_untimed(values, names, table, reading)
    elif len(names) <= _MOST_SCANNED:
        _warn_of_codes(values, names, table)
    names = distinct([f"column {place}" if name == "" else name for place, name in enumerate(names)])
    unit = {"time_unit": "s"} if roles.time and roles.time.unit else {}
    return from_values(values, times, names, **unit)


def _is_index(values: Array, name: str, column: int) -> bool:
    numbers = np.sort(values)
    if not name and not column:  # a data frame's index, perhaps of some rows only
        return bool((np.diff(numbers) >= 1).all() and not (numbers % 1).any())
    is_named = _INDEX.fullmatch(name) and (len(numbers) > 9 or name not in ("x", "n"))
    return bool(is_named and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def _derived_columns(values: Array, names: list[str], table: Table) -> dict[int, str]:
    """The columns whose name and values both show a row number or a total, and which of the two."""
    keep, derived = np.ones(len(names), bool), {}
    if len(names) < 2 or len(values) < 2:
        return {}
    for column in {0, 1, len(names) - 1}:
        if _is_index(values[:, column], folded(names[column]), column):
            keep[column], derived[column] = False, "row number"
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
            keep[column], derived[column] = False, "total of the others"
            warn(f"{table.name}: the column {names[column]!r} is the total of the others, and was left out.")
        elif (is_sum and len(values) > 9) or TOTAL.fullmatch(names[column]):
            warn(f"{table.name}: {names[column]!r} looks like a total of other columns. If it is, 'drop' it.")
    return derived


def _warn_of_codes(values: Array, names: list[object], table: Table) -> None:
    """Codes that may as well be measurements, so that they are kept."""
    coded, flags = [], []
    for name, column in zip(names, values.T, strict=True):
        n_minus_ones = int(np.count_nonzero(column == -1))
        if n_minus_ones > max(int(np.sum(column <= 1)) - n_minus_ones, 1) and not np.any(column < -1):
            coded.append(name)
        elif not table.has_header and len(names) > 1 and np.isin(column, (0, 1, 9)).all():
            flags.append(name)
    if coded:
        warn(
            f"{table.name}: {name_some(coded)} often hold -1 and nothing lower. If it stands for no value, "
            "give missing=-1."
        )
    if 0 < len(flags) < len(names):
        warn(
            f"{table.name}: the series {name_some(flags)} look like flags. If they are, choose with 'value'."
        )


def _warn_of_untimed(values: Array, names: list[object], table: Table, reading: Reading) -> None:
    if reading.options.transpose is None:
        warn_if_transposed(values.shape, table.name)
    if empty := np.count_nonzero(np.isnan(values).all(axis=1)):
        warn(f"{table.name} has rows without a value ({empty:,}), which count as missing time steps.")
    for name, column in zip(names[:4], values.T, strict=False):
        if len(values) < 3 or (column % 1).any():
            continue
        rises = len(values) > 20 and np.mean(np.diff(column) >= 0) > 0.98 and np.ptp(column) >= len(values)
        if rises or 1900_01_01 <= column.min() <= column.max() <= 2100_12_31:
            sign = "keeps rising" if rises else "holds numbers like dates"
            warn(
                f"{table.name}: the column {name!r} {sign}, as a time would. If it is one, give it as "
                "'time', and for an event log give 'series' too."
            )
