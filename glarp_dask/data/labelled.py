"""Whatever a user holds in Python, as numbers with dimensions (time, series) and an index on each."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some
from glarp_dask.data.time.clock import wall_clock
from glarp_dask.data.time.steps import is_dated

DIMS = ("time", "series")


def labelled(data: Any) -> xr.DataArray:
    """Name the axes and check the labels. The rows stay as they are: in any order, perhaps with gaps."""
    if isinstance(data, xr.Dataset) and len(data.data_vars) == 1:
        (data,) = data.data_vars.values()
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if isinstance(data, pd.DataFrame):
        data = _from_frame(data)
    elif not isinstance(data, xr.DataArray):
        data = _from_array(data)
    data = _with_dims(data)
    if 0 in data.shape:
        raise InputError(f"The data are empty: {data.shape[0]:,} time steps × {data.shape[1]:,} series.")
    if data.dtype.kind not in "biuf":
        raise InputError(f"The data should be real numbers, but they are of type {data.dtype}.")
    if not data.dtype.isnative:
        data = data.astype(data.dtype.newbyteorder("="))
    return _with_times(_with_labels(data))


def from_values(values: Any, times: Any, labels: Any, **attrs: Any) -> xr.DataArray:
    """A (time, series) array. Built from a Variable and indexes, xarray has no need to import dask.array."""
    is_text = len(labels) and isinstance(labels[0], str)
    coords = {"time": pd.Index(times), "series": pd.Index(labels, dtype=object if is_text else None)}
    variable = xr.Variable(DIMS, values, fastpath=True)
    return xr.DataArray(variable, {dim: index.rename(dim) for dim, index in coords.items()}, attrs=attrs)


def _from_array(data: Any) -> xr.DataArray:
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "biuf":
        data = np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
    elif hasattr(data, "toarray"):
        data = data.toarray()
    elif not hasattr(data, "shape") and not isinstance(data, list | tuple | range):
        raise InputError(
            f"The data should be a DataArray, a DataFrame, an array or a list of these, not a "
            f"{type(data).__name__}. To load a file, call read(path)."
        )
    elif not hasattr(data, "dask"):
        try:
            data = np.asarray(data)
            data = data.astype(float) if data.dtype == object else data
        except (TypeError, ValueError) as error:
            raise InputError(f"The data should be a table of numbers: {error}") from None
    return xr.DataArray(data).rename(None)


def _from_frame(frame: pd.DataFrame) -> xr.DataArray:
    if any(dtype == np.dtype(object) for dtype in set(frame.dtypes)):
        frame = frame.infer_objects()
    dtypes = set(frame.dtypes)
    if any(dtype.kind not in "biuf" for dtype in dtypes):
        others = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
        raise InputError(
            f"Every column should hold numbers, but these do not: {name_some(others)}. Make the time column "
            "the index (set_index) and drop the others."
        )
    if all(isinstance(dtype, np.dtype) for dtype in dtypes):
        values = frame.to_numpy(np.result_type(*dtypes) if dtypes else float)
    else:
        values = frame.to_numpy(float, na_value=np.nan)
    coords: dict[str, Any] = {"time": frame.index, "series": _flat(frame.columns)}
    if frame.index.nlevels == 2:
        coords["segment"] = ("time", frame.index.get_level_values(0).to_numpy())
    coords["time"] = frame.index.get_level_values(-1) if frame.index.nlevels <= 2 else _flat(frame.index)
    coords |= {dim: coords[dim].rename(dim) for dim in DIMS}
    return xr.DataArray(values, coords, DIMS, attrs=dict(frame.attrs))


def _flat(labels: pd.Index) -> pd.Index:
    if isinstance(labels, pd.MultiIndex):
        return pd.Index(["/".join(map(str, parts)) for parts in labels], dtype=object)
    return labels


def _with_dims(data: xr.DataArray) -> xr.DataArray:
    if data.dims == DIMS:
        return data
    if data.ndim not in (1, 2):
        raise InputError(
            f"The data should have the dimensions (time, series), but their shape is {data.shape}. Give "
            "several runs as a list; stack the spatial dimensions of a grid, or let read() open its file."
        )
    # By name, else the axis with dates, else the first.
    time = max(data.dims, key=lambda dim: (dim == "time", dim != "series", is_dated(data.get_index(dim))))
    if data.ndim == 1:
        label = data["series"].item() if "series" in data.coords and not data["series"].ndim else data.name
        data = data.drop_vars("series", errors="ignore") if time != "series" else data
        data = data.expand_dims({"one series": [0 if label is None else label]})
    data = data.transpose(time, ...)
    for old, new in zip(data.dims, DIMS, strict=True):
        if old != new:
            data = data.swap_dims({old: new}) if _lies_along(data, new, old) else data.rename({old: new})
    return data


def _lies_along(data: xr.DataArray, name: str, dim: Any) -> bool:
    return name in data.coords and data[name].dims == (dim,)


def _with_labels(data: xr.DataArray) -> xr.DataArray:
    labels = data.get_index("series")
    if isinstance(labels, pd.MultiIndex):
        data = data.reset_index("series").assign_coords(series=_flat(labels))
    elif "series" not in data.indexes:
        data = data.assign_coords(series=np.arange(len(labels)))
    elif data["series"].dtype.kind not in "iufUO" or labels.inferred_type.startswith(("mixed", "categ")):
        data = data.assign_coords(series=np.array([str(label) for label in labels], object))
    labels = data.indexes["series"]
    if not labels.is_unique:
        repeated = name_some(labels[labels.duplicated()].unique())
        raise InputError(f"Each series needs a name of its own, but these are repeated: {repeated}.")
    return data


def _with_times(data: xr.DataArray) -> xr.DataArray:
    given = times = data.get_index("time")
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    elif isinstance(times, pd.TimedeltaIndex):
        times, data = times.total_seconds(), data.assign_attrs(time_unit="s")
    elif times.dtype.kind in "iuf":
        wide = np.float64 if times.dtype.kind == "f" or times.hasnans else np.int64
        times = times if times.dtype == wide else times.astype(wide)
    elif not is_dated(times):
        from glarp_dask.data.time.dates import parse_times

        times = parse_times(times, "The time index")
    absent = ~np.isfinite(times) if times.dtype.kind == "f" else times.isna()
    if absent.any():
        raise InputError(f"Row {int(np.argmax(absent)) + 1:,} has no time. Give it one, or drop that row.")
    if times is given and "time" in data.indexes:
        return data
    return data.assign_coords(
        time=pd.Index(times.to_numpy()) if not is_dated(times) else times.rename("time")
    )


def repeated_time_advice(times: pd.Index, series: str = "name the column that tells series apart") -> str:
    """What to do about times that occur twice."""
    advice = f"Remove the extra rows, or read with 'agg' to combine them, or {series} with 'series'."
    if isinstance(times, pd.DatetimeIndex) and times.tz is None:
        twice = wall_clock(times[times.duplicated()])
        if (twice.hour <= 3).all() and (twice != twice.normalize()).any():
            return f"If the clocks went back then, give 'timezone', such as Europe/London. If not: {advice}"
    return advice
