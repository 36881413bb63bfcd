"""The reader of NWB files."""

from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.opening import damage_named, open_binary
from glarp_dask._core.types import Array
from glarp_dask.data.names import distinct
from glarp_dask.data.readers.events.binning import from_logs
from glarp_dask.data.readers.events.log import EventLog
from glarp_dask.data.readers.events.trials import from_trials, within_windows
from glarp_dask.data.readers.options import Reading

_SPIKES_AT_ONCE = 2**20


def read_spikes(paths: list[str], reading: Reading) -> xr.DataArray:
    """The spike times in the table of units of NWB files, as an event log in seconds."""
    import h5py

    logs, trials, segment = [], [], reading.options.segment
    for path in paths:
        log = EventLog(PurePath(path).name)
        log.unit = "s"
        with open_binary(path) as stream, damage_named(path, "an NWB file"), h5py.File(stream) as file:
            if "units/spike_times" not in file:
                raise InputError(
                    f"{path} has no spike times (units/spike_times), the part of NWB that is read."
                )
            times, ends = file["units/spike_times"], file["units/spike_times_index"][()].astype(np.int64)
            codes = np.array(
                [log.code(name) for name in distinct([str(unit) for unit in file["units/id"][()]])]
            )
            for start in range(0, len(times), _SPIKES_AT_ONCE):
                block = times[start : start + _SPIKES_AT_ONCE]
                units = codes[np.searchsorted(ends, start + np.arange(len(block)), "right")]
                log.add(pd.Index(block[np.isfinite(block)]), units[np.isfinite(block)])
            windows = None if segment is None else _windows(file, path, str(segment))
            if segment is None and "intervals/trials" in file:
                reading.remark("its trials were not used (give segment='trials')")
        if not log.size:
            raise InputError(f"The units of {path} have no spikes.")
        logs.append(log)
        if windows is not None:
            trials.append(within_windows(log, *windows))
    reading.remark("spike times of the units")
    if segment is None:
        return from_logs(logs, reading)
    reading.remark(f"segments from the table {segment!r}")
    return from_trials(trials, reading)


def _windows(file: Any, path: str, name: str) -> tuple[Array, list[str]]:
    """The starts and stops (interval, 2) in a table of intervals, and the intervals' names."""
    tables = {key: table for key, table in file.get("intervals", {}).items() if "stop_time" in table}
    if (table := tables.get(name, tables.get(f"{name}s"))) is None:
        others = f"It has {name_some(tables)}." if tables else "It has none, so leave out 'segment'."
        raise InputError(f"{path} has no table of intervals named {name!r}. {others}")
    windows = np.column_stack([table["start_time"][()], table["stop_time"][()]]).astype(float)
    return windows, distinct([str(each) for each in table.get("id", np.arange(len(windows)))[()]])
