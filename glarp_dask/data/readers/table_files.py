"""The reader of tabular files."""

import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask.data.readers.events.binning import from_logs
from glarp_dask.data.readers.events.log import EventLog
from glarp_dask.data.readers.events.long_tables import read_long
from glarp_dask.data.readers.inputs import short_names
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.stacking import stack_files
from glarp_dask.data.readers.tables.formats import open_table
from glarp_dask.data.readers.tables.roles import find_roles
from glarp_dask.data.readers.tables.wide import read_wide


def read_tables(paths: list[str], reading: Reading) -> xr.DataArray:
    wide: dict[int, xr.DataArray] = {}
    logs: dict[int, EventLog] = {}
    for number, (path, name) in enumerate(zip(paths, short_names(paths), strict=True)):
        table = open_table(path, reading.options)
        roles = find_roles(table, reading)
        if roles.is_long:
            logs[number] = read_long(table, roles, reading, name)
        else:
            wide[number] = read_wide(table, roles, reading)
        if table.numbers.decimal == ",":
            reading.remark("decimal commas")
    if wide and logs:
        raise InputError(
            f"{paths[min(wide)]} has a column for each series, but {paths[min(logs)]} has a row for each "
            "value or event. Read files of one layout together, or name the 'series' column."
        )
    return (
        from_logs(list(logs.values()), reading) if logs else stack_files(list(wide.values()), paths, reading)
    )
