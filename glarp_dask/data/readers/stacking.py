"""Several files as one array: end to end as segments, or side by side as series."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask.data.labelled import labelled
from glarp_dask.data.readers.inputs import short_names
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.resampling import merge_repeats, resample
from glarp_dask.data.readers.suspicious_values import checked_values
from glarp_dask.data.series import as_series, on_common_step, on_one_clock, with_room_for_nan
from glarp_dask.data.time.steps import IrregularTimes, is_dated


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None


def stack_files(
    parts: list[xr.DataArray], paths: list[str], reading: Reading, stack: str | None = None
) -> xr.DataArray:
    """Check each file's array and make it regular, then join them. `stack` is how, if the files say so."""
    options = reading.options
    ready = []
    for part, path, short in zip(parts, paths, short_names(paths), strict=True):
        name = short if "/" in short else PurePath(path).name
        with _naming(name):
            part = checked_values(labelled(part), options, name)
            ready.append(_regular(part, reading))
    if len(ready) == 1:
        return ready[0]
    ready = on_one_clock(ready)
    stack = options.stack or stack or ("series" if _are_different_series(ready) else None)
    if stack is None:
        _warn_of_shared_dates(ready, paths)
        stack = "segments"
    reading.remark(f"files stacked as {stack}")
    if stack == "series":
        return _side_by_side(on_common_step(ready), short_names(paths))
    widths = {part.sizes["series"]: path for part, path in zip(ready, paths, strict=True)}
    if len(widths) > 1 and ready[0]["series"].dtype.kind == "i" and "step" not in parts[0].attrs:
        (one, first), (other, second) = list(widths.items())[:2]
        raise InputError(
            f"{first} has {one:,} series and {second} has {other:,}, with no names to match them by. If "
            "their rows are series give 'transpose'; if they hold different series give stack='series'."
        )
    return as_series(ready)


def _regular(part: xr.DataArray, reading: Reading) -> xr.DataArray:
    options = reading.options
    if options.agg and options.every is None and not part.indexes["time"].is_unique:
        reading.remark(
            f"the {options.agg} of rows with the same time",
            f"Rows with the same time were replaced by their {options.agg}.",
        )
        part = merge_repeats(part, options.agg)
    if options.every is None:
        return as_series(part)
    if not options._wants_cleaning():
        return resample(part, reading)
    try:  # cleaning comes before binning, where the rows allow it
        return as_series(part)
    except IrregularTimes:
        return resample(part, reading)


def _are_different_series(parts: list[xr.DataArray]) -> bool:
    """Files with no name in common, or with one series each over the same dates."""
    labels = [label for part in parts for label in part.indexes["series"]]
    if len(set(labels)) == len(labels):
        return True
    clocks = [part.indexes["time"] for part in parts]
    return len(labels) == len(parts) and is_dated(clocks[0]) and overlap([(t[0], t[-1]) for t in clocks])


def _warn_of_shared_dates(parts: list[xr.DataArray], paths: list[str]) -> None:
    """The same columns on the same dates may be two places as well as two runs."""
    clocks = [part.indexes["time"] for part in parts]
    if not isinstance(clocks[0], pd.DatetimeIndex):
        return
    spans = sorted((clock[0], clock[-1], path) for clock, path in zip(clocks, paths, strict=True))
    for (first, last, one), (start, stop, other) in pairwise(spans):
        if min(last, stop) - start > min(last - first, stop - start) / 2:
            warn(
                f"{PurePath(one).name} and {PurePath(other).name} cover the same dates, and were joined end "
                "to end as runs of the same series. If they are different series, such as stations, give "
                "stack='series' (--stack series); stack='segments' confirms that they are runs."
            )
            return


def overlap(spans: list[tuple[Any, Any]]) -> bool:
    """Whether any two (first, last) spans share a time."""
    return any(after[0] <= before[1] for before, after in pairwise(sorted(spans)))


def _side_by_side(parts: list[xr.DataArray], names: list[str]) -> xr.DataArray:
    labels = [label for part in parts for label in part.indexes["series"]]
    if len(set(labels)) < len(labels):
        labels = [
            name if part.sizes["series"] == 1 else f"{name}/{label}"
            for name, part in zip(names, parts, strict=True)
            for label in part.indexes["series"]
        ]
    clocks = [part.indexes["time"] for part in parts]
    times = clocks[0].append(clocks[1:]).unique().sort_values()
    steps = {part.attrs["step"] for part in parts if part.sizes["time"] > 1}
    if any(len(clock) < len(times) for clock in clocks):
        if len(steps) > 1 or any(np.any(np.diff(times.get_indexer(clock)) > 1) for clock in clocks):
            raise InputError(
                "The files do not keep the same time steps. Give 'every' to put them in common bins."
            )
        warn("The files start or end at different times. Each series counts as missing outside its own file.")
        parts = [with_room_for_nan(part).reindex(time=times) for part in parts]
    joined = xr.concat(parts, "series", coords="minimal", compat="override", join="override")
    return as_series(
        joined.assign_coords(series=np.array(labels, object if isinstance(labels[0], str) else None))
    )
