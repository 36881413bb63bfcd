"""The reader of NWB files."""

from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, name_some, warn
from glarp_dask._core.opening import damage_named, open_binary
from glarp_dask._core.types import Array
from glarp_dask.data.names import distinct
from glarp_dask.data.readers.events.binning import from_logs
from glarp_dask.data.readers.events.log import EventLog
from glarp_dask.data.readers.events.observed import ALWAYS, Observed, union, unobserved_as_missing, without
from glarp_dask.data.readers.events.trials import from_trials, within_windows
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.series import own_clock, segment_starts

_SPIKES_AT_ONCE = 2**20


def read_spikes(paths: list[str], reading: Reading) -> xr.DataArray:
    """The spike times in the table of units of NWB files, as an event log in seconds."""
    import h5py

    logs, trials, observed, segment = [], [], [], reading.options.segment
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
            observed.append(_observed(file, log))
            windows = None if segment is None else _windows(file, path, str(segment))
            if segment is None and "intervals/trials" in file:
                reading.remark("its trials were not used (give segment='trials')")
        if not log.size:
            raise InputError(f"The units of {path} have no spikes.")
        logs.append(log)
        if windows is not None:
            trials.append(within_windows(log, *windows))
            if outside := log.size - trials[-1].events.size:
                reading.did(f"{outside:,} spikes of {log.name} lay outside the trials, and were left out.")
    reading.remark("spike times of the units")
    if segment is not None:
        reading.remark(f"segments from the table {segment!r}")
    if not any(observed):
        return from_logs(logs, reading) if segment is None else from_trials(trials, reading)
    with collect_warnings(quiet=True) as notes:
        data = (
            _as_observed(logs, observed, reading)
            if segment is None
            else from_trials(trials, reading, observed)
        )
    for note in notes:
        if not note.startswith("The log is silent"):  # the file has said when recording stopped
            warn(note)
    return data


def _observed(file: Any, log: EventLog) -> Observed:
    """Each unit's `obs_intervals`, less the file's `invalid_times`. Empty if all were observed all along."""
    stated = [ALWAYS] * len(log.labels)
    if "units/obs_intervals" in file:
        intervals = np.asarray(file["units/obs_intervals"][()], float).reshape(-1, 2)
        ends = file["units/obs_intervals_index"][()].astype(np.int64)
        # A unit without intervals says nothing of when it was observed.
        stated = [union(own) if len(own) else ALWAYS for own in np.split(intervals, ends[:-1])]
        _warn_of_stray_spikes(log, stated)
    if "intervals/invalid_times/stop_time" in file:
        invalid = _windows(file, log.name, "invalid_times")[0]
        stated = [without(own, invalid) for own in stated]
    if all(np.any((own[:, 0] <= log.first) & (log.last <= own[:, 1])) for own in stated):
        return {}
    return dict(zip(log.labels, stated, strict=True))


def _warn_of_stray_spikes(log: EventLog, stated: list[Array]) -> None:
    n_stray = 0
    for rows in log:
        for code, own in pd.Series(rows.codes).groupby(rows.codes).indices.items():
            starts, stops = stated[code].T
            times = rows.times[own]
            outside = np.searchsorted(starts, times, "right") == np.searchsorted(stops, times)
            n_stray += int(outside.sum())
    if n_stray:
        warn(
            f"{log.name}: {n_stray:,} of {log.size:,} spikes lie outside the obs_intervals of their units. "
            "Their bins count as missing."
        )


def _as_observed(logs: list[EventLog], observed: list[Observed], reading: Reading) -> xr.DataArray:
    units = [list(log.labels) for log in logs]
    data = from_logs(logs, reading)
    segment_of_row = np.cumsum(segment_starts(data)) - 1
    if len(logs) > 1 and not segment_of_row[-1]:  # the files were taken for one recording
        intervals: dict[str, list[Array]] = {}
        for labels, of_file in zip(units, observed, strict=True):
            for label in labels:
                intervals.setdefault(label, []).append(of_file.get(label, ALWAYS))
        observed = [{label: union(np.vstack(own)) for label, own in intervals.items()}]
    return unobserved_as_missing(data, own_clock(data).to_numpy(float), segment_of_row, observed, reading)


def _windows(file: Any, path: str, name: str) -> tuple[Array, list[str]]:
    """The starts and stops (interval, 2) in a table of intervals, and the intervals' names."""
    tables = {key: table for key, table in file.get("intervals", {}).items() if "stop_time" in table}
    if (table := tables.get(name, tables.get(f"{name}s"))) is None:
        others = f"It has {name_some(tables)}." if tables else "It has none, so leave out 'segment'."
        raise InputError(f"{path} has no table of intervals named {name!r}. {others}")
    windows = np.column_stack([table["start_time"][()], table["stop_time"][()]]).astype(float)
    return windows, distinct([str(each) for each in table.get("id", np.arange(len(windows)))[()]])
