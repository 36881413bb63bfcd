"""Results back onto the grid, or at their stations, as CF NetCDF."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.files import PathLike, atomic_file
from glarp_dask._core.limits import require_memory
from glarp_dask.data.readers.grids.layout import CF_PLACES, Grid, grid_of, place_name


def on_grid(array: xr.DataArray, grid: Grid) -> xr.DataArray:
    """`array` with the grid's dimensions last, in place of `series`, and NaN in the cells that have none."""
    # A grid's pressure levels and a forecast's levels to exceed, say, are both named `level`.
    array = array.rename(
        {dim: f"{dim}_of_{array.name}" for dim in array.dims if dim in grid.sizes and dim != "series"}
    )

    def spread(variable: xr.Variable) -> xr.Variable:
        flat = variable.transpose(..., "series")
        shape = (*flat.shape[:-1], int(np.prod(grid.shape)))
        require_memory(8 * np.prod(shape, dtype=float), f"{array.name} on the grid", "Write a table instead.")
        values = np.full(shape, np.nan, np.result_type(flat.dtype, np.float32))
        values[..., grid.cells] = flat.values
        return xr.Variable(
            (*flat.dims[:-1], *grid.sizes), values.reshape(*shape[:-1], *grid.shape), flat.attrs
        )

    coords = {name: coord.variable for name, coord in array.coords.items() if "series" not in coord.dims}
    # On a projected or curved grid, longitude and latitude are fields of their own.
    axes = {place_name(name, coord.attrs) for name, coord in grid.coords.items()}
    for name, about in CF_PLACES.items():
        if name in array.coords and name not in axes:
            coords[name] = spread(xr.Variable("series", array[name].values, about))
    return xr.DataArray(spread(array.variable), coords | grid.coords, name=array.name)


def write_grid(dataset: xr.Dataset, attrs: Mapping[Any, Any], path: PathLike) -> None:
    """Write every variable that has a `series` dimension. Series that form no grid make a station file."""
    arrays = {
        re.sub(r"\W", "_", str(name)): _as_numbers(array)
        for name, array in dataset.data_vars.items()
        if "series" in array.dims and array.size
    }
    about = {"Conventions": "CF-1.8", "source": "glarp-dask"}
    if grid := grid_of(dataset["series"], attrs):
        out = xr.Dataset({name: on_grid(array, grid) for name, array in arrays.items()}, attrs=about)
        for name in [name for name, coord in grid.coords.items() if "grid_mapping_name" in coord.attrs]:
            out = out.reset_coords(name)
            for mapped in arrays:
                out[mapped].attrs["grid_mapping"] = name
    else:
        out = _at_stations(xr.Dataset(arrays, attrs=about))
    for label, coord in out.coords.items():
        if isinstance(coord.dtype, pd.DatetimeTZDtype):  # CF times are in UTC
            out = out.assign_coords({label: (coord.dims, coord.to_index().tz_convert(None))})
        elif coord.dtype.kind == "T":
            out = out.assign_coords({label: coord.astype(object)})
    encoding: dict[Any, Any] = {name: {"zlib": True, "complevel": 1} for name in arrays}
    encoding |= {name: {"_FillValue": None} for name in out.indexes if out[name].dtype.kind == "f"}
    with atomic_file(path) as unfinished:
        out.drop_encoding().to_netcdf(unfinished, engine="h5netcdf", encoding=encoding)


def _as_numbers(array: xr.DataArray) -> xr.DataArray:
    """Words, such as a status, become CF flags. Only attributes that NetCDF can hold are kept."""
    array = array.copy(deep=False)
    array.attrs = {name: value for name, value in array.attrs.items() if type(value) in (str, int, float)}
    if array.dtype.kind in "iuf":
        return array
    if array.dtype.kind == "b":
        return array.astype(np.int8)
    codes, words = pd.factorize(array.values.astype(object).ravel(), sort=True)
    meanings = " ".join(re.sub(r"\W+", "_", str(word)) for word in words)
    flags = array.copy(data=codes.reshape(array.shape).astype(np.float32))
    return flags.assign_attrs(flag_values=np.arange(len(words), dtype=np.float32), flag_meanings=meanings)


def _at_stations(dataset: xr.Dataset) -> xr.Dataset:
    names = np.array([str(label) for label in dataset["series"].values], object)
    dataset = dataset.drop_vars(["series", "station", "station_name"], errors="ignore").rename_dims(
        series="station"
    )
    dataset = dataset.assign_coords(station_name=("station", names, {"cf_role": "timeseries_id"}))
    places = {
        name: dataset[name].assign_attrs(about).variable
        for name, about in CF_PLACES.items()
        if name in dataset
    }
    return dataset.assign_coords(places).assign_attrs(featureType="timeSeries")
