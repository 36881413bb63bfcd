"""`read`: files of any known format in, one (time, series) array out."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path, PurePath
from pkgutil import resolve_name
from typing import Any

import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, log, name_some, warn
from glarp_dask._core.files import PathLike
from glarp_dask.data.catalog.entries import with_catalog
from glarp_dask.data.catalog.files import Found
from glarp_dask.data.catalog.labels import with_file_labels
from glarp_dask.data.json_attributes import plain
from glarp_dask.data.provenance import (
    MOST_NAMED,
    common_name,
    data_name,
    in_words,
    name_files,
    pattern_name,
    steps_taken,
    with_provenance,
)
from glarp_dask.data.readers.changes import steady_inputs
from glarp_dask.data.readers.cumulative import read_amounts, summed
from glarp_dask.data.readers.data_sets import joined_parts
from glarp_dask.data.readers.inputs import SKIP_ADVICE, expand, format_of, names_image
from glarp_dask.data.readers.options import Reading, ReadOptions, listed
from glarp_dask.data.readers.resampling import resample
from glarp_dask.data.readers.selection import largest, masked, not_dropped, taking, with_coordinates
from glarp_dask.data.series import as_series, segment_starts
from glarp_dask.data.time.bins import parse_every
from glarp_dask.data.time.clock import describe_step, describe_time
from glarp_dask.data.time.steps import IrregularTimes

_TABLES, _ARRAYS = "table_files:read_tables", "arrays:read_arrays"
# Each takes all the paths at once, and is imported only when a file needs it.
_READERS = {
    "text": _TABLES,
    "excel": _TABLES,
    "json": _TABLES,
    "parquet": _TABLES,
    "numpy": _ARRAYS,
    "matlab": _ARRAYS,
    "nwb": "events.spikes:read_spikes",
    "zarr": "zarr_stores:read_stores",
    "image": "images.read:read_images",
    "netcdf": "grids.read:read_grids",
}
# These take the options alone, and apply `mask` themselves.
_SPATIAL = ("image", "netcdf")
_FRAME = "the DataFrame"


def read(paths: PathLike | Sequence[PathLike] | pd.DataFrame, **options: Any) -> xr.DataArray:
    """Read files, patterns, folders, catalog names or a DataFrame as a DataArray (time, series).

    The format, layout and spelling are found from the files, and `options` settle what they leave open. The
    reference lists these under "Reading", and what is found without them under "Rules of reading". Where a
    file can be read in two ways, an `InputError` shows the options for each.

    `attrs["reading"]` says in one line what was understood, `attrs["columns"]` gives the role of each column
    of a table, and `attrs["notes"]` keeps warnings.
    """
    if isinstance(paths, pd.DataFrame):
        return _read_frame(paths, ReadOptions(**options))
    files, options, labels = with_catalog(paths, options)
    data = _read_files(files, ReadOptions(**options), labels)
    # A catalog name, folder or pattern says more than the several files that it stands for.
    asked = listed(paths)
    if len(asked) == 1 and len(data.attrs["source"]["paths"]) > 1:
        return with_provenance(data, name=pattern_name(asked[0]))
    return data


def read_every_column(path: PathLike) -> xr.DataArray:
    """As `read`, for outside inputs, among which a flag or the day of the week is as good as any other."""
    paths, options, labels = with_catalog(path, {})
    return _read_files(paths, ReadOptions(**options), labels, keeps_bookkeeping=True)


def _read_files(
    paths: Any, given: ReadOptions, labels: dict[str, dict[str, str]], keeps_bookkeeping: bool = False
) -> xr.DataArray:
    reading = _reading(given)
    reading.keeps_bookkeeping = keeps_bookkeeping
    with collect_warnings(quiet=True) as notes:
        files = asked = expand(paths)
        with steady_inputs(paths, asked, given):
            if given.unreadable == "skip":
                files = _readable(files, reading)
            kind = _format(files, reading)
            data = _finish(partial(_read_as, kind, files), kind, reading)
    by_run = "files stacked as series" not in reading.remarks
    data = with_file_labels(data, [Found(file, labels.get(file, {})) for file in files], by_run=by_run)
    options = _given(given if reading.by_delays or files != asked else reading.options)
    origin = {"name": (len(files) == 1 and data_name(data.attrs)) or common_name(files)} | (
        {"image": files[0]} if kind == "image" else {}
    )
    data = with_provenance(data, *_sentences(data, name_files(files), reading), **origin)
    data = _with_account(data, files, reading, _condensed(notes) if len(files) > 1 else notes)
    return data.assign_attrs(source={"paths": asked, "options": options})


def _read_frame(frame: pd.DataFrame, given: ReadOptions) -> xr.DataArray:
    reading = _reading(given)
    with collect_warnings(quiet=True) as notes:
        data = _finish(partial(_load("table_files:read_data_frame"), frame, _FRAME), "text", reading)
    data = with_provenance(data, *_sentences(data, "a DataFrame", reading))
    return _with_account(data, [_FRAME], reading, notes)


def _reading(given: ReadOptions) -> Reading:
    # Only the readers of logs act on "auto". All other data keep their own step.
    by_delays = str(given.every).strip().lower() == "auto"
    reading = Reading(given.model_copy(update={"every": None}) if by_delays else given, by_delays=by_delays)
    if reading.options.every is not None:
        parse_every(reading.options.every)
    return reading


def _with_account(data: xr.DataArray, files: list[str], reading: Reading, notes: list[str]) -> xr.DataArray:
    """Say what was understood, and keep that with the data."""
    line = _summary(data, files, reading)
    log.info(line)
    for note in notes:
        warn(note)
    notes = list(dict.fromkeys([*data.attrs.get("notes", []), *notes]))
    return data.assign_attrs(
        {"columns": reading.columns} if reading.columns else {}, reading=line, notes=notes
    )


def _load(name: str) -> Any:
    return resolve_name(f"glarp_dask.data.readers.{name}")


def _readable(files: list[str], reading: Reading) -> list[str]:
    if not all(map(names_image, files)):
        raise InputError("'unreadable' is for NIfTI, CIFTI and GIFTI files. Leave it out.")
    kept, reading.options = _load("images.unreadable:without_unreadable")(files, reading.options)
    if len(kept) < len(files):
        lost = name_some((PurePath(file).name for file in files if file not in kept), len(files))
        reading.remark(f"left out as unreadable: {lost}", f"These files were left out as unreadable: {lost}.")
    return kept


def _format(files: list[str], reading: Reading) -> str:
    try:
        kinds = [format_of(file) for file in files]
    except InputError as error:
        if len(files) > 1 and all(map(names_image, files)):
            raise InputError(f"{error} {SKIP_ADVICE}") from error
        raise
    for file, kind in zip(files, kinds, strict=True):
        if _READERS[kind] != _READERS[kinds[0]]:
            raise InputError(
                f"{files[0]} is {kinds[0]} but {file} is {kind}. Read files of one kind together."
            )
    return "netcdf" if kinds[0] == "zarr" and _load("zarr_stores:holds_grid")(files[0], reading) else kinds[0]


def _read_as(kind: str, files: list[str], reading: Reading) -> xr.DataArray:
    if reading.options.segment is not None and _READERS[kind] != _TABLES and kind != "nwb":
        raise InputError("'segment' is for tables and NWB files. Give other runs as a file each.")
    if isinstance(values := reading.options.value, list) and _READERS[kind] != _TABLES:
        # Other formats hold one variable at a time, whose name the command line may have split at a comma.
        reading.options = reading.options._replace(value=",".join(map(str, values)))
    reader = _load(_READERS[kind])
    if kind not in _SPATIAL:
        return reader(joined_parts(files) if reading.options.stack is None else files, reading)
    data = reader([file if "://" in file else Path(file) for file in files], reading.options)
    if remark := data.attrs.pop("reading", None):
        reading.remark(str(remark).rstrip("."), *data.attrs.pop("steps", ()))
    if reading.options.missing is not None:
        data = _load("suspicious_values:without_codes")(data, reading.options)
    try:
        return as_series(data)
    except IrregularTimes:
        if reading.options.every is None:
            raise
        return resample(data, reading)


def _finish(as_stored: Callable[[Reading], xr.DataArray], kind: str, reading: Reading) -> xr.DataArray:
    """The steps that every format shares. Side tables may match by position, so they come first."""
    data = read_amounts(as_stored, reading) if reading.options.cumulative else as_stored(reading)
    options = reading.options
    if options.coords is not None:
        data = with_coordinates(data, reading)
    if options.mask and kind not in _SPATIAL:
        data = masked(data, reading)
    data = taking(data, not_dropped(data.indexes["series"], reading))
    if options._wants_cleaning():
        data = _load("images.clean:clean")(data, options, reading.did)
    if kind != "image" and (options.tr or options.confounds or options.events):
        data = data.assign_attrs(scan=True)  # a table of regions, whose edges need the caution of fMRI
    if options.events:
        data = _load("images.task_events:with_events")(data, reading)
    if options.every is not None and not reading.binned:
        data = (summed if options.cumulative else resample)(data, reading)
    if options.top is not None and options.top < data.sizes["series"]:
        data = taking(data, largest(abs(data.astype(float)).sum("time").to_numpy(), reading))
    if options.threshold is not None:
        data = _load("grids.peaks:keep_peaks")(data, options)
        reading.did(_load("grids.peaks:describe_peaks")(options))
    if (options.drop_robots or options.drop_duplicates) and not reading.screened:
        warn("'drop_robots' and 'drop_duplicates' work on event logs, and did nothing to these data.")
    return as_series(data)


def _condensed(notes: list[str]) -> list[str]:
    """One warning of each kind, since a hundred files may each give the same one."""
    kinds: dict[str, list[str]] = {}
    for note in notes:
        words = [word for word in re.sub(r"'.*?'(?!\w)", "", note).split() if word.isalpha()]
        kinds.setdefault(" ".join(words[:4]), []).append(note)
    return [
        note
        for alike in kinds.values()
        for note in (
            alike if len(alike) < 4 else [f"{alike[0]} ({len(alike) - 1:,} more warnings like this.)"]
        )
    ]


def _given(options: ReadOptions) -> dict[str, Any]:
    """The options that were set, with paths that work from any folder."""

    def anywhere(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [anywhere(item) for item in value]
        return value.expanduser().absolute() if isinstance(value, Path) else value

    return dict(plain({name: anywhere(getattr(options, name)) for name in sorted(options.model_fields_set)}))


def _sentences(data: xr.DataArray, files: str, reading: Reading) -> list[str]:
    """All that this call did, for the methods of a report. A store brings the sentences of its own making."""
    if steps_taken(data.attrs):
        first = " That describes the first of the stores." * any(
            remark.startswith("files stacked") for remark in reading.remarks
        )
        sentences = [f"{first} The data were stored, and read again from {files}.".strip()]
    else:
        sentences = [f"The data were read from {files}."]
    if reading.asides:
        sentences.append(f"They were understood as follows: {'; '.join(reading.asides)}.")
    suffix = ", left out"
    if unused := [
        f"{name!r} ({role.removesuffix(suffix)})" for name, role in reading.columns if role.endswith(suffix)
    ]:
        sentences.append(f"These columns were not used: {in_words(unused)}.")
    if codes := listed(reading.options.missing):
        spelt = (f"{code:g}" if isinstance(code, float) else code for code in codes)
        sentences.append(f"Cells that hold {name_some(spelt, MOST_NAMED)} were taken as missing.")
    return [*sentences, *reading.steps, f"That gave {_shape(data)}."]


def _summary(data: xr.DataArray, files: list[str], reading: Reading) -> str:
    name = PurePath(files[0]).name if len(files) == 1 else f"{len(files):,} files"
    return "; ".join([f"Read {name}: {_shape(data)}", *reading.remarks[:12]]) + "."


def _shape(data: xr.DataArray) -> str:
    step = describe_step(data.attrs["step"], data.attrs.get("time_unit"))
    shape = f"{data.sizes['series']:,} series × {data.sizes['time']:,} steps" + f" of {step}" * (step != "1")
    times = data.indexes["time"]
    if (n_segments := int(segment_starts(data).sum())) > 1:
        shape += f" in {n_segments:,} segments"
    elif step != "1":
        shape += f", {describe_time(times[0])} to {describe_time(times[-1])}"
    return shape
