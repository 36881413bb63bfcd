"""The labels of runs, such as their subject and session, as coordinates on `time`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts

# Data and forecasts give these names a meaning of their own.
_TAKEN = frozenset(
    {"time", "series", "segment", "segment_time", "threshold", "lon", "lat", "x", "y", "z", "vertex", "cell"}
    | {"predicted_mean", "quantile", "quantiles", "feature"}
)
_LONGEST_COMPACT = 16


def on_time(labels: Array) -> xr.Variable:
    """Rows keep sharing their string objects, where xarray's usual way would make one for each."""
    return xr.Variable("time", labels, fastpath=True)


def with_labels(data: xr.DataArray, runs: Sequence[Mapping[str, object]]) -> xr.DataArray:
    """Add the labels of each segment, or one set for all. A coordinate that the data have already stays.

    A run that lacks a label gets empty text. A row takes at most 8 bytes for each label, and none for
    one with a single value.
    """
    coords: dict[str, object] = {}
    for name in dict.fromkeys(name for labels in runs for name in labels):
        if name in data.coords or name in _TAKEN:
            continue
        values = np.array([str(labels.get(name, "")) for labels in runs])
        if (values == values[0]).all():
            coords[name] = "time", np.broadcast_to(values[:1], data.sizes["time"])
        else:
            values = values.astype(object) if values.itemsize > 8 else values
            coords[name] = on_time(values[np.cumsum(segment_starts(data)) - 1])
    return data.assign_coords(coords)


def label_names(data: xr.DataArray) -> list[str]:
    """The coordinates that could name the subjects of runs."""
    return [
        str(name)
        for name, coord in data.coords.items()
        if coord.dims in ((), ("time",)) and name not in ("time", "segment_time")
    ]


def with_compact_labels(data: xr.DataArray) -> xr.DataArray:
    """A store gives a string object for each row. Short labels take less memory at a fixed width."""
    coords = {}
    for name in label_names(data):
        if name != "segment" and data[name].ndim and data[name].dtype == object:
            numbers, values = pd.factorize(data[name].values, use_na_sentinel=False)
            if all(isinstance(value, str) and len(value) <= _LONGEST_COMPACT for value in values):
                coords[name] = xr.Variable("time", values.astype(str)[numbers], data[name].attrs)
    return data.assign_coords(coords)
