"""The reader of tabular files."""

import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask.data.readers.events.binning import from_logs
from glarp_dask.data.readers.events.long_tables import read_long
from glarp_dask.data.readers.events.trials import TrialLog, from_trials
from glarp_dask.data.readers.inputs import short_names
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.segments import as_segments, ask_about_trials, named_segments, split_wide
from glarp_dask.data.readers.stacking import stack_files
from glarp_dask.data.readers.tables.formats import open_table
from glarp_dask.data.readers.tables.roles import find_roles
from glarp_dask.data.readers.tables.wide import read_wide


def read_tables(paths: list[str], reading: Reading) -> xr.DataArray:
    wide: dict[int, xr.DataArray] = {}
    logs: dict[int, TrialLog] = {}
    segments: dict[str, xr.DataArray] = {}
    for number, (path, name) in enumerate(zip(paths, short_names(paths), strict=True)):
        table = open_table(path, reading.options)
        roles = find_roles(table, reading)
        if roles.segment is not None:
            reading.remark(f"segments from {table.names[roles.segment]!r}")
        elif reading.options.agg in (None, "count"):  # any other says how to combine the trials
            ask_about_trials(table, roles)
        if roles.is_long:
            logs[number] = TrialLog(*read_long(table, roles, reading, name))
        else:
            wide[number] = read_wide(table, roles, reading)
            if roles.segment is not None:
                prefix = f"{name}/" * (len(paths) > 1)
                segments |= {
                    prefix + key: part for key, part in split_wide(wide[number], table, roles).items()
                }
        if table.numbers.decimal == ",":
            reading.remark("decimal commas")
    if wide and logs:
        raise InputError(
            f"{paths[min(wide)]} has a column for each series, but {paths[min(logs)]} has a row for each "
            "value or event. Read files of one layout together, or name the 'series' column."
        )
    if reading.options.segment is None:
        events = [log.events for log in logs.values()]
        return from_logs(events, reading) if logs else stack_files(list(wide.values()), paths, reading)
    if logs:
        return from_trials(list(logs.values()), reading)
    with as_segments(reading):
        data = stack_files(list(segments.values()), [f"Segment {key}" for key in segments], reading)
    return named_segments(data, list(segments))
