"""One variable of one CF file: its clock, its grid and a way to read any part of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.types import Array
from glarp_dask.data.readers.grids.coordinates import cell_coords
from glarp_dask.data.readers.grids.layout import place_name
from glarp_dask.data.readers.grids.opening import opened, stored_attrs, unpack, unpacked_type
from glarp_dask.data.readers.grids.stations import RAGGED_MARKS, by_time_and_station, stations_of_samples
from glarp_dask.data.readers.grids.times import decode_times, find_clocks, interval_times
from glarp_dask.data.stamps import Stamp, unchanged

_REFERENCES = ("bounds", "climatology", "coordinates", "ancillary_variables", "grid_mapping")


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
    download: str | None = None
    """A copy on this machine of a file behind a URL."""
    table: Array | None = None
    """All (time, cell) values, if the file does not store them as such an array."""

    def read(self, rows: slice, cells: Array) -> Array:
        """(time, cell) values. `cells` increase, and only the slab that holds them is read."""
        if self.table is not None:
            return self.table[rows, cells]
        across = math.prod(list(self.sizes.values())[1:])
        first, last = int(cells[0]) // across, int(cells[-1]) // across
        slab = {self.time: rows} | dict.fromkeys(list(self.sizes)[:1], slice(first, last + 1))
        with unchanged([self.stamp]), opened(self.path, self.download) as dataset:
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
    """What describes the cells: axes, longitudes and latitudes, levels, station names, a projection."""
    chunk_shape: dict[str, int]
    """How the file is cut up. A chunk is decompressed whole, however little of it is wanted."""


def open_field(path: str, value: str | None, time: str | None, download: str | None = None) -> Field:
    with opened(path, download) as dataset:
        clocks = find_clocks(dataset, path, time)
        name = _choose(dataset, path, value, clocks)
        variable = dataset.variables[name]
        along = next(str(dim) for dim in clocks if dim in variable.dims)
        if not variable.size:
            raise InputError(f"{name!r} of {path} has the shape {dict(variable.sizes)}, and so no values.")
        attrs, clock = stored_attrs(path, name, variable), clocks[along]
        if ragged := stations_of_samples(dataset, name, clock, path):
            dim, stations = ragged
            sizes = {dim: dataset.sizes[dim]}
            coords = cell_coords(dataset, sizes, attrs)
            labels = coords.get("station_name", dataset[dim].variable).set_dims(sizes).values
            values = unpack(variable.transpose(*dataset.variables[clock].dims).values.ravel(), attrs)
            times, table = by_time_and_station(dataset, values, name, clock, stations, labels, path)
            return Field(
                Source(path, name, along, sizes, attrs, Stamp.of(path), table=table),
                times,
                table.dtype,
                coords,
                {},
            )
        sizes = {str(dim): size for dim, size in variable.sizes.items() if dim != along and size > 1}
        if not sizes:
            sizes = {str(dim): 1 for dim in variable.dims if dim != along}
        starts = interval_times(dataset, clock, name, path)
        return Field(
            Source(path, name, along, sizes, attrs, Stamp.of(path), download),
            decode_times(dataset.variables[clock], path) if starts is None else starts,
            unpacked_type(variable.dtype, attrs),
            cell_coords(dataset, sizes, attrs),
            dict(variable.encoding.get("preferred_chunks") or {}),
        )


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
        and not any(mark in variable.attrs for mark in RAGGED_MARKS)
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
