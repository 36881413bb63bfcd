"""Values that zarr has no portable type for, written in the forms that plain xarray understands."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.json_attributes import plain
from glarp_dask.data.time.clock import zone_name

_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_SINCE = " since 1970-01-01"
_NON_FINITE = "non_finite_number"


def encode_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return dict(plain(attrs, lambda number: {_NON_FINITE: str(number)}))


def decode_attrs(value: Any) -> Any:
    if isinstance(value, list):
        return [decode_attrs(item) for item in value]
    if not isinstance(value, dict):
        return value
    if set(value) == {_NON_FINITE}:
        return float(value[_NON_FINITE])
    return {key: decode_attrs(item) for key, item in value.items()}


def encode(variable: xr.Variable) -> tuple[Any, dict[str, Any]]:
    """Numbers or text to store, and a record of how to get the variable back from them."""
    dtype: Any = variable.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufc":
        return variable.data, {}
    if isinstance(dtype, pd.DatetimeTZDtype):
        times = variable.to_index()
        return times.asi8, _dated(f"M8[{times.unit}]") | {"zone": zone_name(times.tz)}
    values = variable.to_numpy()
    if values.dtype.kind in "mM":
        return values.view(np.int64), _dated(values.dtype)
    if values.dtype.kind in "biuf":
        return values, {}
    items = values.astype(str).ravel().tolist() if values.dtype.kind == "S" else values.ravel().tolist()
    if items and hasattr(items[0], "calendar"):
        numbers = xr.CFTimeIndex(items).asi8.reshape(values.shape)
        return numbers, {"form": "cftime", "units": _UNITS["us"] + _SINCE, "calendar": items[0].calendar}
    if all(isinstance(item, str) for item in items):
        return np.array(items, object).reshape(values.shape), {"form": "text"}
    texts = [json.dumps(plain(item)) for item in items]
    return np.array(texts, object).reshape(values.shape), {"form": "json"}


def _dated(dtype: Any) -> dict[str, Any]:
    dtype = np.dtype(dtype)
    record = {"form": "time", "dtype": dtype.name, "units": _UNITS[np.datetime_data(dtype)[0]]}
    if dtype.kind == "M":
        record |= {"units": record["units"] + _SINCE, "calendar": "proleptic_gregorian"}
    return record


def cf_attrs(record: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a record that other programs need in order to decode times."""
    names = {"units": "units", "calendar": "calendar", "zone": "time_zone"}
    return {name: record[key] for key, name in names.items() if key in record}


def decode(values: Array, record: Mapping[str, Any]) -> Any:
    form = record.get("form")
    if form == "time":
        times = values.view(record["dtype"])
        return pd.DatetimeIndex(times, tz="UTC").tz_convert(record["zone"]) if "zone" in record else times
    if form == "cftime":
        import cftime

        return np.asarray(cftime.num2date(values, record["units"], record["calendar"]), object)
    if form == "json":
        items = np.fromiter((json.loads(text) for text in values.ravel().tolist()), object, values.size)
        return items.reshape(values.shape)
    return values.astype(object) if form == "text" else values
