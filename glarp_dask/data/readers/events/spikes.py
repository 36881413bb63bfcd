"""The reader of NWB files."""

from pathlib import PurePath

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.opening import damage_named, open_binary
from glarp_dask.data.names import distinct
from glarp_dask.data.readers.events.binning import from_logs
from glarp_dask.data.readers.events.log import EventLog
from glarp_dask.data.readers.options import Reading

_SPIKES_AT_ONCE = 2**20


def read_spikes(paths: list[str], reading: Reading) -> xr.DataArray:
    """The spike times in the table of units of NWB files, as an event log in seconds."""
    import h5py

    logs = []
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
        if not log.size:
            raise InputError(f"The units of {path} have no spikes.")
        logs.append(log)
    reading.remark("spike times of the units")
    return from_logs(logs, reading)
