"""The reader of tabular files, and of data frames."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask.data.readers.events.binning import from_logs
from glarp_dask.data.readers.events.long_tables import LongTable, read_long
from glarp_dask.data.readers.events.trials import TrialLog, from_trials
from glarp_dask.data.readers.inputs import short_names
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.segments import as_segments, named_segments, split_wide
from glarp_dask.data.readers.stacking import stack_files
from glarp_dask.data.readers.tables.across import unfolded
from glarp_dask.data.readers.tables.formats import frame_table, open_table
from glarp_dask.data.readers.tables.roles.find import find_roles
from glarp_dask.data.readers.tables.roles.record import Roles, with_places
from glarp_dask.data.readers.tables.table import Table
from glarp_dask.data.readers.tables.wide import read_wide
from glarp_dask.data.time.steps import is_dated


def read_tables(paths: list[str], reading: Reading) -> xr.DataArray:
    return _from_tables((open_table(path, reading.options) for path in paths), paths, reading)


def read_data_frame(frame: pd.DataFrame, name: str, reading: Reading) -> xr.DataArray:
    return _from_tables([frame_table(frame, name, reading.options)], [name], reading)


def _from_tables(tables: Iterable[Table], paths: list[str], reading: Reading) -> xr.DataArray:
    wide: dict[int, xr.DataArray] = {}
    long: dict[int, LongTable] = {}
    segments: dict[str, xr.DataArray] = {}
    identities = []
    for number, (table, name) in enumerate(zip(tables, short_names(paths), strict=True)):
        table = unfolded(table, reading)
        roles = find_roles(table, reading)
        identities.append(roles.identity)
        if roles.segment is not None:
            reading.remark(f"segments from {table.names[roles.segment]!r}")
        if roles.is_long:
            long[number] = read_long(table, roles, reading, name)
        else:
            wide[number] = read_wide(table, roles, reading)
            if roles.segment is not None:
                prefix = f"{name}/" * (len(paths) > 1)
                segments |= {
                    prefix + key: part for key, part in split_wide(wide[number], table, roles).items()
                }
        for remark in table.numbers.remarks():
            reading.remark(remark)
        if not number:
            reading.columns[:] = roles.listed(table)
    if wide and long:
        raise InputError(
            f"{paths[min(wide)]} has a column for each series, but {paths[min(long)]} has a row for each "
            "value or event. Read files of one layout together, or name the 'series' column."
        )
    # Dated files that each carry the code of another station are never one record.
    are_places = all(identities) and len(set(identities)) == len(paths) > 1 and reading.options.stack is None
    with _saying_the_time(roles):
        if long:
            return _from_long(list(long.values()), short_names(paths) if are_places else None, reading)
        if reading.options.absent == "zero":
            warn("'absent' is for long tables, and did nothing to this wide one.")
        if reading.options.segment is None:
            are_places = are_places and is_dated(wide[0].indexes["time"])
            return stack_files(list(wide.values()), paths, reading, "series" if are_places else None)
        with as_segments(reading):
            data = stack_files(list(segments.values()), [f"Segment {key}" for key in segments], reading)
        return named_segments(data, list(segments))


def _from_long(tables: list[LongTable], prefixes: list[str] | None, reading: Reading) -> xr.DataArray:
    if prefixes and tables[0].log.has_values and tables[0].log.is_dated:
        labels = [label for table in tables for label in table.log.labels]
        if len(set(labels)) < len(labels):
            tables = [table.prefixed(f"{prefix}/") for table, prefix in zip(tables, prefixes, strict=True)]
    if reading.options.segment is None:
        data = from_logs([table.log for table in tables], reading)
    else:
        data = from_trials([TrialLog(table.log, table.segments) for table in tables], reading)
    places = pd.concat([table.places for table in tables])
    places = places[~places.index.duplicated()].reindex(data.indexes["series"])
    return with_places(data, {str(axis): column.to_numpy(float) for axis, column in places.items()})


@contextmanager
def _saying_the_time(roles: Roles) -> Iterator[None]:
    """Times that repeat or keep no step often mean that the wrong columns were taken for them."""
    try:
        yield
    except InputError as error:
        if roles.time is None or "time" not in str(error):
            raise
        taken = roles.time.describe().replace("time from", "The time was taken from", 1)
        raise type(error)(f"{error} {taken}; name other columns with 'time'.") from None
