"""The one data type: a DataArray with dimensions (time, series), regular in time inside each segment."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, name_some, warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.fingerprints import fingerprint
from glarp_dask.data.json_attributes import plain
from glarp_dask.data.labelled import DIMS, from_values, labelled, repeated_time_advice
from glarp_dask.data.time.clock import (
    Step,
    describe_step,
    describe_time,
    future_times,
    times_at,
    wall_microseconds,
)
from glarp_dask.data.time.patterns import pattern_of
from glarp_dask.data.time.steps import IrregularTimes, find_step, is_dated, regular_times, ticks_on

__all__ = ["as_series", "fingerprint", "segment_starts"]


def as_series(data: Any) -> xr.DataArray:
    """Give `data` the package's form, without copying or computing what already has it.

    `data` is a DataArray, DataFrame, Series or array (time × series), or a list of these as segments.
    Rows are sorted, gaps become rows of NaN, and `attrs["step"]` is set.
    """
    if isinstance(data, list | tuple) and any(getattr(part, "ndim", 0) for part in data):
        data = _from_list(data)
    else:
        data = labelled(data)
        if "segment" not in data.coords or data["segment"].dims != ("time",):
            data = _regular(data.drop_vars("segment", errors="ignore"), data.attrs.get("step"))
        elif not _segments_are_regular(data):
            data = _join(*_split(data))
    data = data.copy(deep=False)
    data.attrs = plain(data.attrs)
    return data


def segment_starts(data: xr.DataArray) -> Array:
    """Booleans (time,), true at the first row of each segment."""
    starts = np.zeros(data.sizes["time"], bool)
    starts[:1] = True
    if "segment" in data.coords and data["segment"].ndim:
        segment = data["segment"].to_numpy()
        starts[1:] = segment[1:] != segment[:-1]
    return starts


def segment_slices(data: xr.DataArray) -> list[slice]:
    """The rows of each segment."""
    edges = [*np.flatnonzero(segment_starts(data)).tolist(), data.sizes["time"]]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def with_room_for_nan(data: xr.DataArray) -> xr.DataArray:
    """The same numbers in the smallest floating type that holds them."""
    return data if data.dtype.kind == "f" else data.astype(np.result_type(data.dtype, np.float32))


def in_time_order(data: xr.DataArray) -> xr.DataArray:
    times = data.indexes["time"]
    if times.is_monotonic_increasing:
        return data
    warn("The rows were not in time order, and have been sorted.")
    return data.isel(time=np.argsort(times, kind="stable"))


def _hint(step: Any) -> Step | None:
    """A step from somebody's attributes, if it is one."""
    step = plain(step)
    if isinstance(step, int | float):
        return step if step > 0 else None
    try:
        return step if isinstance(step, str) and describe_step(step) else None
    except InputError:
        return None


def _regular(data: xr.DataArray, hint: Any) -> xr.DataArray:
    """One segment, sorted and with a row for every step."""
    times = data.indexes["time"]
    if not times.is_unique:
        repeated = times[times.duplicated()].unique()
        others = f" ({len(repeated):,} times are repeated)" if len(repeated) > 1 else ""
        raise InputError(
            f"The time {describe_time(repeated[0])} occurs more than once{others}. "
            + repeated_time_advice(times)
        )
    data = in_time_order(data)
    return _on_grid(data, *find_step(data.indexes["time"], _hint(hint)))


def _on_grid(data: xr.DataArray, step: Step, ticks: Array) -> xr.DataArray:
    times = data.indexes["time"]
    grid = regular_times(times, step, ticks)
    if len(grid) > len(times):
        data = _with_gaps(data, ticks, step)
    if grid is not times:
        data = data.assign_coords(time=grid.rename("time"))
    return data.assign_attrs(step=step)


def on_step(data: xr.DataArray, step: Step) -> xr.DataArray:
    """Regular `data` on another `step`, if either is a pattern and no value is lost. Otherwise as they are.

    A few rows cannot show their calendar: those from Friday to Tuesday look daily, with Sunday as a gap.
    """
    if data.attrs["step"] == step or not (pattern_of(step) or pattern_of(data.attrs["step"])):
        return data
    parts, names = _split(data)
    moved = [part for part in (_moved(part, step) for part in parts) if part is not None]
    if len(moved) < len(parts):
        return data
    return _join(moved, names) if "segment" in data.coords and data["segment"].ndim else moved[0]


def _moved(part: xr.DataArray, step: Step) -> xr.DataArray | None:
    """One segment on `step`, or None if it has values at other times or keeps a longer step."""
    times = own_clock(part)
    if not isinstance(times, pd.DatetimeIndex):
        return None
    pattern = pattern_of(step)
    keep = pattern.holds(wall_microseconds(times)) if pattern else np.ones(len(times), bool)
    if not keep.any() or not part.isel(time=~keep).isnull().all():
        return None
    times = times[keep].rename("time")
    if (ticks := ticks_on(times, step)) is None or (len(ticks) > 1 and 1 not in np.diff(ticks)):
        return None
    part = part.isel(time=keep).drop_vars(["segment", "segment_time"], errors="ignore")
    return _on_grid(part.assign_coords(time=times), step, ticks)


def on_common_step(parts: list[xr.DataArray]) -> list[xr.DataArray]:
    """Regular parts, of which some follow a pattern, on one step that suits them all, if there is one."""
    steps = list(dict.fromkeys(part.attrs["step"] for part in sorted(parts, key=len, reverse=True)))
    if len(steps) < 2 or not any(map(pattern_of, steps)):
        return parts
    with suppress(IrregularTimes):
        steps += [find_step(part.indexes["time"], patterns=False)[0] for part in parts if len(part) > 1]
    for step in dict.fromkeys(steps):
        with collect_warnings(quiet=True):
            if any(on_step(part, step).attrs["step"] != step for part in parts):
                continue
        return [on_step(part, step) for part in parts]
    return parts


def _with_gaps(data: xr.DataArray, ticks: Array, step: Step) -> xr.DataArray:
    """Each row at its tick, and NaN in between."""
    rows = pd.RangeIndex(ticks[-1] + 1)
    dtype = np.result_type(data.dtype, np.float32)
    if data.chunks is None:
        size = len(rows) * data.sizes["series"] * dtype.itemsize
        require_memory(size, "filling the gaps in time", "Give the parts as separate segments.")
        if set(data.coords) == set(DIMS):  # one copy instead of two, and no import of dask.array
            values = np.full((len(rows), data.sizes["series"]), np.nan, dtype)
            values[ticks] = data.data
            return (
                from_values(values, rows, data.indexes["series"]).rename(data.name).assign_attrs(data.attrs)
            )
    filled = with_room_for_nan(data).drop_vars("segment_time", errors="ignore")
    filled = filled.assign_coords(time=ticks).reindex(time=rows)
    own = own_clock(data)
    if "segment_time" in data.coords and is_dated(own) == isinstance(step, str):
        filled = filled.assign_coords(segment_time=("time", times_at(own[0], step, rows.to_numpy())))
    return filled


def _segments_are_regular(data: xr.DataArray) -> bool:
    times, step = data.indexes["time"], _hint(data.attrs.get("step"))
    if step is None or not (times.is_monotonic_increasing and times.is_unique):
        return False
    for rows in segment_slices(data):
        ticks = ticks_on(times[rows], step)
        if ticks is None or ticks[-1] != len(ticks) - 1:
            return False
    return True


def _split(data: xr.DataArray) -> tuple[list[xr.DataArray], list[Any]]:
    """The segments of an array and their names."""
    if "segment" not in data.coords or not data["segment"].ndim:
        return [data], [0]
    codes, names = pd.factorize(data["segment"].to_numpy())
    if (codes < 0).any():
        raise InputError(f"Row {int(np.argmin(codes)) + 1:,} belongs to no segment. Give it one, or drop it.")
    if np.count_nonzero(segment_starts(data)) == len(names):
        return [data.isel(time=rows) for rows in segment_slices(data)], list(names)
    return [data.isel(time=codes == code) for code in range(len(names))], list(names)


def _from_list(items: Sequence[Any]) -> xr.DataArray:
    parts = [part for item in items for part in _split(labelled(item))[0]]
    widths = sorted({part.sizes["series"] for part in parts})
    if len(widths) > 1 and not any(isinstance(item, xr.DataArray | pd.DataFrame) for item in items):
        raise InputError(
            f"The segments have from {widths[0]:,} to {widths[-1]:,} columns and no names to match them by. "
            "Each should be time × series, with the same series."
        )
    return _join(parts, list(range(len(parts))))


def _join(parts: list[xr.DataArray], names: list[Any]) -> xr.DataArray:
    """Put segments end to end."""
    parts, step = _on_one_step(parts, names)
    clocks = [part.indexes["time"] for part in parts]
    own = [own_clock(part) for part in parts]
    if any(after[0] <= before[-1] for before, after in pairwise(clocks)):
        clocks = [clocks[0], future_times(clocks[0][-1], step, sum(map(len, clocks[1:])))]
    labels = _all_labels(parts, names)
    coords: dict[Any, Any] = {"series": labels, **_series_coords(parts, labels)}
    for name, coord in parts[0].coords.items():
        others = [part.coords.get(name) for part in parts]
        if name in ("time", "segment", "segment_time") or any(other is None for other in others):
            continue
        if coord.dims == ("time",):
            coords[name] = xr.Variable.concat([part[name].variable for part in parts], "time")
        elif not coord.dims and all(coord.variable.equals(part[name].variable) for part in parts):
            coords[name] = coord.variable
    coords["time"] = clocks[0].append(clocks[1:]).rename("time")
    coords["segment"] = ("time", pd.Index(names).repeat([part.sizes["time"] for part in parts]).to_numpy())
    coords["segment_time"] = ("time", own[0].append(own[1:]))
    blocks = [part if part.indexes["series"].equals(labels) else _with_series(part, labels) for part in parts]
    values = np.concatenate([block.data for block in blocks]) if len(blocks) > 1 else blocks[0].data
    return xr.DataArray(values, coords, DIMS, parts[0].name, parts[0].attrs | {"step": step})


def _with_series(part: xr.DataArray, labels: pd.Index) -> xr.DataArray:
    part = part.reset_coords(drop=True)
    return (part if part.sizes["series"] == len(labels) else with_room_for_nan(part)).reindex(series=labels)


def own_clock(part: xr.DataArray) -> pd.Index:
    """Each segment's own times, before the segments were joined on one time axis."""
    return part["segment_time" if "segment_time" in part.coords else "time"].to_index()


def clock_kind(times: pd.Index) -> str:
    """What must agree before two arrays can share a time axis."""
    if isinstance(times, pd.DatetimeIndex):
        return "dates without a time zone" if times.tz is None else "dates with a time zone"
    return f"dates of the {times[0].calendar} calendar" if is_dated(times) else "numbers"


def on_one_clock(parts: list[xr.DataArray]) -> list[xr.DataArray]:
    """Check that the parts tell time in the same way, and give them the first one's zone."""
    kinds = list(dict.fromkeys(clock_kind(part.indexes["time"]) for part in parts))
    if len(kinds) > 1:
        raise InputError(f"Some of the times are {kinds[0]} and others are {kinds[1]}. Make them alike.")
    if (zone := getattr(parts[0].indexes["time"], "tz", None)) is None:
        return parts
    return [part.assign_coords(time=part.indexes["time"].tz_convert(zone)) for part in parts]


def _on_one_step(parts: list[xr.DataArray], names: list[Any]) -> tuple[list[xr.DataArray], Step]:
    parts = on_one_clock(parts)
    longest = max(range(len(parts)), key=lambda number: parts[number].sizes["time"])
    model = _regular(parts[longest], parts[longest].attrs.get("step"))
    step = model.attrs["step"]
    parts = [model if number == longest else _regular(part, step) for number, part in enumerate(parts)]
    parts = on_common_step(parts)
    step = parts[longest].attrs["step"]
    for name, part in zip(names, parts, strict=True):
        if part.attrs["step"] != step:
            raise InputError(
                f"Segment {name} has a time step of {describe_step(part.attrs['step'])}, but segment "
                f"{names[longest]} has {describe_step(step)}. Bring them to one step with 'every'."
            )
    return parts, step


def _all_labels(parts: list[xr.DataArray], names: list[Any]) -> pd.Index:
    """Every series, in order of first appearance."""
    each = [part.indexes["series"] for part in parts]
    if all(labels.equals(each[0]) for labels in each):
        return each[0]
    everyone = each[0].append(each[1:]).unique()
    if len(everyone) == sum(map(len, each)):
        raise InputError(
            f"The segments have no series in common: one has {name_some(each[0], 3)} and the next "
            f"{name_some(each[1], 3)}. Name them alike, or read the files with stack='series'."
        )
    lacking = [number for number, labels in enumerate(each) if len(labels) < len(everyone)]
    if lacking:
        others = f"; {len(lacking) - 1:,} other segments lack some too" if len(lacking) > 1 else ""
        absent = name_some(everyone.difference(each[lacking[0]], sort=False))
        warn(f"Segment {names[lacking[0]]} has no series {absent}{others}. They count as missing there.")
    return everyone


def _series_coords(parts: list[xr.DataArray], labels: pd.Index) -> dict[Any, xr.Variable]:
    """Coordinates on `series`, each series taking its own from the first segment that has it."""
    if parts[0].sizes["series"] == len(labels):
        parts = parts[:1]
    coords = {}
    for name, coord in parts[0].coords.items():
        if coord.dims == ("series",) and name != "series":
            known = pd.concat([part[name].to_series() for part in parts if name in part.coords])
            values = known[~known.index.duplicated()].reindex(labels).to_numpy()
            coords[name] = xr.Variable("series", values, coord.attrs)
    return coords
