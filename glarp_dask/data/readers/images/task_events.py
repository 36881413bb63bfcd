"""BIDS tables of events as regressors: each kind of trial convolved with the haemodynamic response."""

import logging
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, log, name_some, warn
from glarp_dask.data.provenance import MOST_NAMED, name_files
from glarp_dask.data.readers.image_options import ImageOptions, file_list
from glarp_dask.data.readers.images.clean import clean
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.tables.frames import read_frame
from glarp_dask.data.regressors import with_regressors
from glarp_dask.data.series import segment_slices
from glarp_dask.data.time.clock import step_seconds

_EARLIEST_ONSET = -24.0  # seconds; the response to an earlier event has passed by the first frame
_MOST_KINDS = 200
_NUISANCE = {"detrend", "high_pass", "confounds", "confound_columns"}
_CENSORING = {"censor", "max_displacement", "dummy_scans"}


def with_events(data: xr.DataArray, reading: Reading) -> xr.DataArray:
    """`data` with a regressor for each `trial_type`. A run without trials of a type has zeros for it."""
    options, runs, tr = reading.options, segment_slices(data), step_seconds(data)
    files = file_list(options.events)
    if not tr:
        raise InputError("'events' are in seconds, but nothing says how far apart the frames are. Give 'tr'.")
    if options.every is not None:
        raise InputError("'events' are sampled at the frames of a scan. Leave out 'every'.")
    if len(files) not in (1, len(runs)):
        raise InputError(
            f"'events' has {len(files):,} files for {len(runs):,} runs. Give one for all, or one for each in "
            "the same order."
        )
    lengths = [run.stop - run.start for run in runs]
    _warn_if_frames_were_cut(options, lengths[0])
    of_run = cache(lambda path, n_frames: _regressors(path, n_frames, tr))
    tables = list(map(of_run, files * (len(runs) // len(files)), lengths))
    kinds = sorted({kind for table in tables for kind in table})
    if not kinds:
        raise InputError(
            f"No event of {name_some(files, 2)} falls within its run. Give onsets in seconds from its start."
        )
    if len(kinds) > _MOST_KINDS:
        raise InputError(
            f"'events' has {len(kinds):,} kinds of trial, such as {name_some(kinds, 3)}. Let 'trial_type' "
            f"name at most {_MOST_KINDS} conditions, not single trials."
        )
    table = pd.concat([table.reindex(columns=kinds, fill_value=0.0) for table in tables], ignore_index=True)
    reading.remark(
        f"regressors for the events {name_some(kinds, 8)}",
        f"The events {name_some(kinds, MOST_NAMED)} of {name_files(files)} became regressors with Glover's "
        "haemodynamic response, and any drifts and confounds were removed from those too.",
    )
    return with_regressors(data, _cleaned_alike(table, data, options))


def _regressors(path: Path, n_frames: int, tr: float) -> pd.DataFrame:
    """(frame, kind): the columns of nilearn's design matrix, with Glover's response."""
    from nilearn.glm.first_level import compute_regressor

    if n_frames < 2:
        raise InputError(f"The run of {path} has a single frame, which is too short for 'events'.")
    events, times = _read_events(path), np.arange(n_frames) * tr
    inside = events["onset"].between(_EARLIEST_ONSET, times[-1], inclusive="left")
    if not inside.all():
        warn(
            f"Events outside their run are left out: {(~inside).sum():,} of the {len(events):,} in {path}, "
            f"whose run lasts {n_frames * tr:g} s. Onsets are seconds from the first frame."
        )
    columns = {
        kind: compute_regressor(
            trials[["onset", "duration", "modulation"]].to_numpy().T,
            "glover",
            times,
            min_onset=_EARLIEST_ONSET,
        )[0][:, 0]
        for kind, trials in events[inside].groupby("trial_type")
    }
    return pd.DataFrame(columns, pd.RangeIndex(n_frames))


def _read_events(path: Path) -> pd.DataFrame:
    """`onset, duration, modulation, trial_type`, none of them missing."""
    table = read_frame(path, as_text=["trial_type"])
    table = table.rename(columns=lambda name: "_".join(str(name).lower().replace("-", " ").split()))
    if not {"onset", "duration"} <= set(table) or not table.columns.is_unique:
        raise InputError(
            f"{path} should have the columns 'onset' and 'duration', in seconds, and 'trial_type', once "
            f"each. It has {name_some(table.columns)}."
        )
    if "trial_type" not in table:
        warn(f"All events count as one kind, 'event', since {path} has no column 'trial_type'.")
    events = pd.DataFrame(
        {name: _numbers(table, name, path) for name in ("onset", "duration", "modulation") if name in table}
    )
    events["modulation"] = events.get("modulation", 1.0)
    kinds = table.get("trial_type", pd.Series("event", table.index)).astype("string")
    events["trial_type"] = kinds.mask(kinds.str.lower() == "n/a")
    if (events["duration"] < 0).any():
        raise InputError(f"{path} has the duration {events['duration'].min():g}. Give 0 or more seconds.")
    complete = events.dropna(subset=["onset", "modulation", "trial_type"])
    if lacking := len(events) - len(complete):
        warn(f"Events without an onset, trial_type or modulation are left out: {lacking:,} in {path}.")
    if unknown := complete["duration"].isna().sum():
        warn(f"Events without a duration count as instants: {unknown:,} in {path}.")
    return complete.fillna({"duration": 0.0})


def _numbers(table: pd.DataFrame, name: str, path: Path) -> pd.Series:
    cells = table[name]
    numbers = pd.to_numeric(cells, errors="coerce").astype(float)
    wrong = cells.notna() & ~np.isfinite(numbers) & (cells.astype(str).str.lower() != "n/a")
    if wrong.any():
        raise InputError(
            f"The column {name!r} of {path} should hold numbers or n/a, but it has "
            f"{name_some(cells[wrong], 2)}."
        )
    return numbers


def _warn_if_frames_were_cut(options: ImageOptions, n_frames: int) -> None:
    tables = file_list(options.confounds) if options.dummy_scans else []
    if tables and len(read_frame(tables[0])) > n_frames:
        warn(
            f"The first {options.dummy_scans:,} frames were cut from the runs. Check that the onsets of "
            "'events' count from the first frame that is left."
        )


def _cleaned_alike(table: pd.DataFrame, data: xr.DataArray, options: ImageOptions) -> pd.DataFrame:
    """Take from the regressors the drifts and confounds that the data lose, or effects would be too small.

    The task goes on during censored frames. There, what is taken away is interpolated.
    """
    if not any(getattr(options, name) for name in _NUISANCE):
        return table
    clock = {name: attr for name, attr in data.attrs.items() if name in ("step", "time_unit")}
    raw = xr.DataArray(table.to_numpy(float), data["time"].coords, ("time", "series"), attrs=clock)
    same = ImageOptions(**{name: getattr(options, name) for name in _NUISANCE | _CENSORING})

    def unsaid(_: logging.LogRecord) -> bool:  # cleaning the data has said it all
        return False

    log.addFilter(unsaid)
    try:
        with collect_warnings(quiet=True):
            removed = pd.DataFrame(raw.values - clean(raw, same).values, columns=table.columns)
    finally:
        log.removeFilter(unsaid)
    filled = [removed.iloc[run].interpolate(limit_direction="both") for run in segment_slices(data)]
    return table - pd.concat(filled).fillna(0)
