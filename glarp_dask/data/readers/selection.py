"""Which series to keep (`drop`, `mask`, `top`), and where they lie (`coords`)."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.names import PAIR_MARK, PART_MARK, find, folded, suggest
from glarp_dask.data.provenance import MOST_NAMED, name_files
from glarp_dask.data.readers.options import Reading, listed
from glarp_dask.data.readers.tables.frames import read_frame
from glarp_dask.engine.runs import changed_runs, runs_digest

_AXES = (
    {"lon": ("lon", "long", "longitude", "lng"), "lat": ("lat", "latitude")},
    {"x": ("x", "easting"), "y": ("y", "northing")},
)
_WORDS = {"keep": 1, "yes": 1, "drop": 0, "no": 0}


def not_dropped(labels: Sequence[Any], reading: Reading) -> Array:
    """The places of the series that `drop` leaves. Names already used for a column are passed over."""
    keep = np.ones(len(labels), bool)
    for name in listed(reading.options.drop):
        if name not in reading.dropped:
            if not (found := find(name, labels) or _with_part(name, labels)):
                raise InputError(f"There is no column or series {name!r} to drop. {suggest(name, labels)}")
            keep[found] = False
            reading.dropped.add(name)
    if not keep.any():
        raise InputError("'drop' names every series, so none is left.")
    if not keep.all():
        dropped = name_some((labels[place] for place in np.flatnonzero(~keep).tolist()), MOST_NAMED)
        reading.did(f"These series were left out, as asked: {dropped}.")
    return np.flatnonzero(keep)


def _with_part(name: object, labels: Sequence[Any]) -> list[int]:
    parts = (folded(label).replace(PAIR_MARK, PART_MARK).split(PART_MARK) for label in labels)
    return [place for place, own in enumerate(parts) if folded(name) in own]


def largest(totals: Array, reading: Reading) -> Array:
    """The places of the `top` largest totals, in their old order. Ties go to the earlier series."""
    top = reading.options.top
    if top is None or top >= len(totals):
        return np.arange(len(totals))
    reading.remark(
        f"the top {top:,} of {len(totals):,} series",
        f"Of {len(totals):,} series, the {top:,} with the largest totals were kept.",
    )
    return np.sort(np.argsort(-totals, kind="stable")[:top])


def taking(data: xr.DataArray, places: Array) -> xr.DataArray:
    if len(places) == data.sizes["series"]:
        return data
    taken = data.isel(series=places)
    if not runs_digest(data.data):
        return taken
    changes = [partial(np.take, indices=places, axis=1)] * data.data.numblocks[0]
    return taken.copy(deep=False, data=changed_runs(data.data, changes, str(places.tolist()), len(places)))


def _rows_for(frame: pd.DataFrame, labels: pd.Index, beside: list[Any], path: Path) -> tuple[Array, str]:
    """Each series' row in a side table (-1 if it has none), and how the two were matched."""
    wanted = pd.Index([folded(label) for label in labels])
    best, how = np.full(len(labels), -1), ""
    for column in frame.columns.drop(beside):
        names = pd.Index([folded(name) for name in frame[column]])
        if names.is_unique and ((rows := names.get_indexer(wanted)) >= 0).sum() > (best >= 0).sum():
            best, how = rows, f"by {column!r}"
    matched = np.mean(best >= 0)
    # Series that are merely numbered from 0 would match a column that counts from 1, all one row out.
    if matched == 1 or (matched >= 0.5 and labels.dtype.kind != "i"):
        return best, how
    if len(frame) == len(labels):
        return np.arange(len(labels)), "by position"
    if matched and labels.dtype.kind != "i":
        return best, how
    raise InputError(
        f"{path} has {len(frame):,} rows for {len(labels):,} series, and no column with their names "
        f"({name_some(labels, 3)}). If the rows of the data are series, give 'transpose'."
    )


def masked(data: xr.DataArray, reading: Reading) -> xr.DataArray:
    """Keep the series that a one-column file marks with anything but zero."""
    options = reading.options
    path, *more = map(Path, listed(options.mask))
    if more:
        raise InputError(f"A table takes one mask, but {len(more) + 1} were given.")
    frame = read_frame(path)
    marks = frame.iloc[:, -1].map(lambda cell: _WORDS.get(folded(cell), cell))
    marks = pd.to_numeric(marks, errors="coerce").to_numpy(float)
    if frame.shape[1] > 2 or np.isnan(marks).any():
        raise InputError(f"The mask {path} should be one column with 1 (keep) or 0 (drop) for each series.")
    rows, how = _rows_for(frame, data.indexes["series"], [frame.columns[-1]], path)
    keep = (rows >= 0) & ((marks[rows] != 0) != options.invert_mask)
    if not keep.any():
        raise InputError(f"The mask {path} keeps no series. If it marks those to drop, give 'invert_mask'.")
    if "land" in f"{path.name} {frame.columns[-1]}".lower() and "invert_mask" not in options.model_fields_set:
        warn(
            f"The series that {path.name} marks were kept. If it marks land to be dropped, give "
            "'invert_mask'."
        )
    kept = f"{np.count_nonzero(keep):,} of {len(keep):,} series"
    reading.remark(
        f"{kept} kept by the mask ({how})",
        f"The mask {name_files(listed(reading.options.mask))} kept {kept} ({how}).",
    )
    return taking(data, np.flatnonzero(keep))


def with_coordinates(data: xr.DataArray, reading: Reading) -> xr.DataArray:
    """Join a station table to the series, as `lon` and `lat` or as `x` and `y`."""
    path = Path(str(reading.options.coords))
    frame = read_frame(path)
    columns = {folded(name): name for name in reversed(frame.columns)}
    for axes in _AXES:
        found = {
            axis: next((columns[name] for name in names if name in columns), None)
            for axis, names in axes.items()
        }
        if None not in found.values():
            break
    else:
        raise InputError(
            f"{path} should have the columns lon and lat, or x and y, but it has "
            f"{name_some(frame.columns, 12)}."
        )
    labels = data.indexes["series"]
    rows, how = _rows_for(frame, labels, list(found.values()), path)
    if (rows < 0).any():
        warn(f"{path.name} gives no place for {name_some(labels[rows < 0])}.")
    coords = {}
    for axis, column in found.items():
        if frame[column].dtype.kind not in "iuf":
            raise InputError(f"The column {column!r} of {path} should hold plain numbers, such as 52.17.")
        coords[axis] = ("series", np.where(rows >= 0, frame[column].to_numpy(float)[rows], np.nan))
    if "lat" in coords and np.any(np.abs(coords["lat"][1]) > 90):
        raise InputError(f"{path} has latitudes beyond 90°. Are lon and lat swapped, or are they x and y?")
    reading.remark(f"{' and '.join(coords)} joined {how}")
    return data.assign_coords(coords)
