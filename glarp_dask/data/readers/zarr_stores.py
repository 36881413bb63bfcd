"""Zarr stores as input, ours or anybody's, always lazily."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.opening import damage_named
from glarp_dask._core.types import Array
from glarp_dask.data.cohorts import cohort_lengths
from glarp_dask.data.fingerprints import named_by_content
from glarp_dask.data.lazy import lazy_array
from glarp_dask.data.readers.arrays import choose_array, from_named_arrays
from glarp_dask.data.readers.grids.opening import VALID_LIMITS, unpack, unpacked_type
from glarp_dask.data.readers.grids.stations import RAGGED_MARKS
from glarp_dask.data.readers.grids.times import interval_times
from glarp_dask.data.readers.options import Reading, listed
from glarp_dask.data.readers.stacking import stack_files
from glarp_dask.data.readers.stored import Stored
from glarp_dask.data.readers.zarr_access import arrays_of, n_absent_chunks, open_dataset
from glarp_dask.data.run_labels import with_compact_labels
from glarp_dask.data.series import segment_slices
from glarp_dask.data.store.arrays import CHUNK_CELLS
from glarp_dask.data.store.datasets import DATA, open_data, store_kind
from glarp_dask.data.store.places import MANIFEST, place_of
from glarp_dask.engine.runs import as_runs

_WHAT = "a zarr store"


def holds_grid(path: str, reading: Reading) -> bool:
    """Whether the variable to read has named dimensions, and more than two of them or a ragged one."""
    with damage_named(path, _WHAT):
        if store_kind(path) or MANIFEST in place_of(path).attributes():
            return False
        arrays = arrays_of(path)
        if not all(map(_has_dims, arrays.values())) or "" in arrays:
            return False
        if any(mark in array.attrs for array in arrays.values() for mark in RAGGED_MARKS):
            return True
        if "time" in arrays and arrays["time"].ndim == 2:  # each station has its own times
            return True
        if reading.options.value is None:
            return any(array.ndim > 2 for array in arrays.values())
        return bool(arrays[choose_array(_stored(arrays, path), path, reading)].ndim > 2)


def read_stores(paths: list[str], reading: Reading) -> xr.DataArray:
    data = stack_files([_read_store(path, reading) for path in paths], paths, reading)
    # Only our own stores have names that change whenever their values do.
    if len(paths) == 1 or named_by_content() or not cohort_lengths(data) or not all(map(store_kind, paths)):
        return data
    return data.copy(deep=False, data=as_runs(data.data, segment_slices(data)))


def _read_store(path: str, reading: Reading) -> xr.DataArray:
    with damage_named(path, _WHAT):
        kind = store_kind(path)
        if kind not in (None, DATA):
            raise InputError(f"{path} holds a result, not data. Open it with load().")
        if kind or MANIFEST in place_of(path).attributes():
            return with_compact_labels(open_data(path))
        arrays = arrays_of(path)
        if "" in arrays or not all(map(_has_dims, arrays.values())):
            return from_named_arrays(_stored(arrays, path), path, reading)
        return _from_xarray(path, arrays, reading)


def _has_dims(array: Any) -> bool:
    return bool(
        not array.ndim
        or getattr(array.metadata, "dimension_names", None)
        or "_ARRAY_DIMENSIONS" in array.attrs
    )


def _stored(arrays: dict[str, Any], path: str) -> dict[str, Stored]:
    def stored(array: Any) -> Stored:
        is_numeric = array.dtype.kind in "biuf"
        lazily = is_numeric and array.ndim > 1
        return Stored(array.shape, is_numeric, lambda: _lazy(array, array, path) if lazily else array[...])

    return {name: stored(array) for name, array in arrays.items()}


def _from_xarray(path: str, arrays: dict[str, Any], reading: Reading) -> xr.DataArray:
    dataset, stored = open_dataset(path), open_dataset(path, decode_cf=False, create_default_indexes=False)
    bounds = {variable.attrs.get("bounds") for variable in stored.variables.values()}
    variables = {
        str(name): arrays[str(name)]
        for name in dataset.data_vars
        if name not in bounds and not str(name).endswith(("_bnds", "_bounds"))
    }
    name = choose_array(_stored(variables, path), path, reading)
    data, packing = dataset[name], dict(stored[name].attrs)
    if data.encoding.get("_FillValue") == 0 and not {"scale_factor", "add_offset"} & set(data.encoding):
        # Format 2 has one fill value for two jobs, and xarray would take every zero count as missing.
        data = open_dataset(path, mask_and_scale=False)[name]
        data.attrs.pop("_FillValue", None)
        packing.pop("_FillValue", None)
    if VALID_LIMITS & set(packing):  # which xarray does not apply
        raw = _lazy(stored[name].variable, arrays[name], path)
        meta = np.empty((0,) * raw.ndim, unpacked_type(raw.dtype, packing))
        data = data.copy(data=raw.map_blocks(partial(unpack, attrs=packing), meta=meta))
        data.attrs = {key: value for key, value in data.attrs.items() if key not in VALID_LIMITS}
    else:
        data = data.copy(data=_lazy(data.variable, arrays[name], path))
    data = data.drop_encoding()
    for clock in map(str, data.indexes):
        if (starts := interval_times(stored, clock, name, path)) is not None:
            data = data.assign_coords({clock: starts})
    data = data.assign_coords(
        {key: coord.variable.compute() for key, coord in data.coords.items() if key not in data.indexes}
    )
    for dim in listed(reading.options.time)[:1]:
        if dim not in data.dims:
            raise InputError(f"{path}: {name!r} has the dimensions {data.dims}, and none is {dim!r}.")
        data = data.rename({dim: "time"})
    if reading.options.transpose and "time" not in data.dims:
        data = data.transpose()
    reading.remark(f"the variable {name!r}")
    return data


def _read_region(values: Any, path: str, region: Any) -> Array:
    with damage_named(path, _WHAT):
        return np.asarray(values[region])


def _lazy(values: Any, array: Any, path: str) -> Any:
    import dask.array as da

    if not array.shards and (absent := n_absent_chunks(array, path)):
        warn(
            f"{absent:,} of the {array.nchunks:,} chunks of {path} are absent and read as "
            f"{array.fill_value}. That is usual for empty chunks, but it is also how a store that was cut "
            "short looks."
        )
    chunks = da.core.normalize_chunks(
        "auto", array.shape, 8 * CHUNK_CELLS, np.dtype(float), previous_chunks=array.chunks
    )
    return lazy_array(
        partial(_read_region, values, path), array.shape, values.dtype, chunks, inline=False, source=path
    )
