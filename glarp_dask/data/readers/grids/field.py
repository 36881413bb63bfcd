"""One variable of one CF file: its clock, its grid and a way to read any part of it."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.types import Array
from glarp_dask.data.readers.grids.layout import place_name
from glarp_dask.data.readers.grids.opening import opened, stored_attrs, unpack, unpacked_type
from glarp_dask.data.stamps import Stamp, unchanged
from glarp_dask.data.time.clock import times_at

_REFERENCES = ("bounds", "climatology", "coordinates", "ancillary_variables", "grid_mapping")
_MEANINGS = ("units", "standard_name", "long_name", "axis", "positive")


@dataclass(frozen=True)
class Source:
    """All that a worker must know to read the values."""

    path: str
    name: str
    time: str
    sizes: dict[str, int]
    """Of the dimensions other than time, without those of length 1."""
    attrs: dict[Any, Any]
    stamp: Stamp

    def read(self, rows: slice, cells: Array) -> Array:
        """(time, cell) values. `cells` increase, and only the slab that holds them is read."""
        across = math.prod(list(self.sizes.values())[1:])
        first, last = int(cells[0]) // across, int(cells[-1]) // across
        slab = {self.time: rows} | dict.fromkeys(list(self.sizes)[:1], slice(first, last + 1))
        with unchanged([self.stamp]), opened(self.path) as dataset:
            raw = dataset.variables[self.name].isel(slab).load().transpose(self.time, ...).values
            raw = raw.reshape(len(raw), -1)
            return unpack(
                raw if raw.shape[1] == len(cells) else raw.take(cells - first * across, axis=1), self.attrs
            )


@dataclass(frozen=True)
class Field:
    source: Source
    times: pd.Index
    dtype: np.dtype
    coords: dict[str, xr.Variable]
    """What describes the cells: axes, longitudes and latitudes, station names, a projection."""
    chunk_shape: dict[str, int]
    """How the file is cut up. A chunk is decompressed whole, however little of it is wanted."""


def open_field(path: str, value: str | None, time: str | None) -> Field:
    with opened(path) as dataset:
        clocks = _clocks(dataset, path, time)
        name = _choose(dataset, path, value, clocks)
        variable = dataset.variables[name]
        along = next(str(dim) for dim in clocks if dim in variable.dims)
        if not variable.size:
            raise InputError(f"{name!r} of {path} has the shape {dict(variable.sizes)}, and so no values.")
        sizes = {str(dim): size for dim, size in variable.sizes.items() if dim != along and size > 1}
        if not sizes:
            sizes = {str(dim): 1 for dim in variable.dims if dim != along}
        attrs = stored_attrs(path, name, variable)
        return Field(
            Source(path, name, along, sizes, attrs, Stamp.of(path)),
            _decode_times(dataset.variables[clocks[along]], path),
            unpacked_type(variable.dtype, attrs),
            cell_coords(dataset, sizes, str(attrs.get("grid_mapping"))),
            dict(variable.encoding.get("preferred_chunks") or {}),
        )


def _clocks(dataset: xr.Dataset, path: str, wanted: str | None) -> dict[Any, Any]:
    """The variable that tells the time along each dimension that has one, the likeliest first."""

    def evidence(name: Any) -> tuple[bool, ...]:
        attrs = dataset.variables[name].attrs
        declared = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
        return str(name).lower() == "time", declared, " since " in str(attrs.get("units")), name == "year"

    lines = [name for name, variable in dataset.variables.items() if variable.ndim == 1]
    found = [name for name in lines if (name == wanted if wanted else any(evidence(name)))]
    if not found:
        raise InputError(
            f"{path} has no time coordinate{f' {wanted!r}' * bool(wanted)}. Name one as 'time'; it has "
            f"{name_some(lines, 10) or 'none'}."
        )
    clocks: dict[Any, Any] = {}
    for name in sorted(found, key=lambda name: (dataset[name].size > 1, *evidence(name)), reverse=True):
        clocks.setdefault(dataset.variables[name].dims[0], name)
    return clocks


def measured(dataset: xr.Dataset) -> list[str]:
    """The numeric variables that do not merely describe others."""
    helpers = {
        word
        for variable in dataset.variables.values()
        for key in _REFERENCES
        for word in str(variable.attrs.get(key, "")).split()
    }
    return [
        str(name)
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "biuf"
        and variable.ndim
        and not (name in helpers or name in dataset.dims or place_name(name, variable.attrs))
        and not str(name).endswith(("_bnds", "_bounds"))
    ]


def _choose(dataset: xr.Dataset, path: str, value: str | None, clocks: Mapping[Any, Any]) -> str:
    timed = [
        name
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "biuf"
        and name not in clocks.values()
        and clocks.keys() & set(variable.dims)
    ]
    usual = [name for name in measured(dataset) if name in timed]
    fields = [name for name in usual if dataset.variables[name].ndim > 1] or usual
    if value in timed:
        return str(value)
    if not fields:
        raise InputError(
            f"{path} has no numbers that run along time. It has {name_some(dataset.variables, 10)}."
        )
    if value is None and len(fields) == 1:
        return fields[0]
    fault = "holds several variables" if value is None else f"has no time series {value!r}"
    raise InputError(f"{path} {fault}. Choose one as 'value': {name_some(fields, 15)}.")


def _decode_times(stored: xr.Variable, path: str) -> pd.Index:
    numbers, units = stored.values, str(stored.attrs.get("units", ""))
    unit, since, origin = units.partition(" since ")
    if not since:
        return pd.Index(
            numbers.astype(numbers.dtype.newbyteorder("=")) if numbers.dtype.kind in "iuf" else numbers
        )
    if np.isnan(unpack(numbers, stored.attrs)).any():
        raise InputError(f"Some of the times in {path} are missing. Repair the file, or drop those steps.")
    calendar = str(stored.attrs.get("calendar", "standard")).lower()
    calendar = f"{calendar}_day" if calendar.isdigit() else calendar
    months = {"month": 1, "year": 12}.get(unit.strip().lower().removesuffix("s"))
    try:
        if months:
            start = _dates(np.zeros(1), f"days since {origin}", calendar)[0]
            return times_at(start, "MS", np.floor(numbers.astype(float) * months + 0.01))
        times = _dates(numbers, units, calendar)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"Cannot tell the times of {path} from the units {units!r} and the calendar {calendar!r}. They "
            "should read like 'days since 1950-01-01' and 'standard'."
        ) from error
    # Fractions of a day or an hour are inexact in floating point.
    return times.round("s") if numbers.dtype.kind == "f" and unit.lower().startswith(("d", "h")) else times


def _dates(numbers: Array, units: str, calendar: str) -> Any:
    stored = xr.Variable("time", numbers, {"units": units, "calendar": calendar})
    with warnings.catch_warnings(action="ignore"):  # about finer units, and about falling back on cftime
        dates = xr.coders.CFDatetimeCoder(time_unit="us").decode(stored).values
    return pd.DatetimeIndex(dates) if dates.dtype.kind == "M" else xr.CFTimeIndex(dates)


def cell_coords(
    dataset: xr.Dataset, sizes: Mapping[str, int], projection: str = ""
) -> dict[str, xr.Variable]:
    """The axes and projection under their own names, and any `lon`, `lat` and `station_name`."""
    coords = {}
    for name, variable in dataset.variables.items():
        attrs = variable.attrs
        if name == projection:
            coords[projection] = xr.Variable((), 0, {k: v for k, v in attrs.items() if not k.startswith("_")})
            continue
        names = attrs.get("cf_role") == "timeseries_id" or name == "station_name"
        place = "station_name" if names else place_name(name, attrs)
        if not (place or name in sizes):
            continue
        variable = _text_or_numbers(variable, sizes)
        variable = variable.squeeze(
            [dim for dim in variable.dims if dim not in sizes and variable.sizes[dim] == 1]
        )
        if set(variable.dims) <= set(sizes):
            variable.attrs = {key: attrs[key] for key in _MEANINGS if key in attrs}
            coords |= dict.fromkeys(filter(None, [place, str(name) if name in sizes else None]), variable)
    return coords


def _text_or_numbers(stored: xr.Variable, sizes: Mapping[str, int]) -> xr.Variable:
    values, dims = stored.values, stored.dims
    if values.dtype.kind in "iuf":
        whole = values.dtype.kind != "f" and "scale_factor" not in stored.attrs
        # Longitudes from 0 to 360 often come with a valid range of -180 to 180.
        packing = {key: value for key, value in stored.attrs.items() if not key.startswith("valid_")}
        return xr.Variable(
            dims, values.astype(np.int64) if whole else unpack(values.ravel(), packing).reshape(values.shape)
        )
    if values.dtype == "S1" and dims[-1] not in sizes:
        values, dims = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0], dims[:-1]
    words = [
        word.decode(errors="replace") if isinstance(word, bytes) else str(word)
        for word in values.ravel().tolist()
    ]
    return xr.Variable(dims, np.array([word.strip() for word in words], object).reshape(values.shape))
