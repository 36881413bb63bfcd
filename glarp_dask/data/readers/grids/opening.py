"""Opening NetCDF files and other programs' zarr stores, and undoing the packing of their values."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.opening import damage_named
from glarp_dask._core.types import Array
from glarp_dask.data.readers.inputs import require_content

# NetCDF fills the cells of a float variable that nobody wrote with 9.97e36.
_NEVER_WRITTEN = 9.9e36


def is_store(path: str) -> bool:
    return "://" in path or Path(path).is_dir()


@contextmanager
def opened(path: str) -> Iterator[xr.Dataset]:
    """The variables as stored, unread. Errors inside the block are reported as damage to the file."""
    if "://" not in path:
        require_content(Path(path))
    with damage_named(path, "a NetCDF file or zarr store"):
        settings: dict[str, Any] = (
            {"engine": "zarr", "consolidated": False} if is_store(path) else _engine(path)
        )
        with xr.open_dataset(
            path, decode_cf=False, cache=False, create_default_indexes=False, **settings
        ) as dataset:
            yield dataset


def _engine(path: str) -> dict[str, Any]:
    with Path(path).open("rb") as file:
        magic = file.read(4)
    if magic == b"CDF\x05":
        raise InputError(f"{path} is in NetCDF's CDF-5 format. Convert it with `nccopy -k nc4`.")
    return {"engine": "scipy"} if magic.startswith(b"CDF") else {"engine": "h5netcdf", "phony_dims": "sort"}


def stored_attrs(path: str, name: str, variable: xr.Variable) -> dict[Any, Any]:
    """A variable's attributes, after a look at the ways in which a zarr store loses values silently."""
    attrs = dict(variable.attrs)
    if not is_store(path):
        return attrs
    import zarr

    array = zarr.open_array(path, path=name, mode="r")
    if array.metadata.zarr_format == 2 and attrs.get("_FillValue") == 0:
        del attrs["_FillValue"]
        warn(
            f"{name!r} of {path} has the fill value 0, as old zarr gives by default. Zeros are read as zeros."
        )
    if (absent := array.nchunks - array.nchunks_initialized) > 0:
        warn(
            f"{absent:,} of the {array.nchunks:,} chunks of {name!r} are absent from {path}, and read as "
            f"{array.fill_value}. If the store is not sparse on purpose, it is incomplete."
        )
    return attrs


def unpacked_type(stored: np.dtype, attrs: Mapping[Any, Any]) -> np.dtype:
    packing = (np.asarray(attrs[name]).dtype for name in ("scale_factor", "add_offset") if name in attrs)
    return np.result_type(np.float32, stored, *packing)


def unpack(raw: Array, attrs: Mapping[Any, Any]) -> Array:
    """Real values, with NaN for fill values and, unlike xarray, for those outside the valid range."""
    missing = ~(np.abs(raw) < _NEVER_WRITTEN) if raw.dtype.kind == "f" else np.zeros(raw.shape, bool)
    for fill in _numbers(attrs, "_FillValue", "missing_value"):
        missing |= raw == (
            fill.astype(raw.dtype) if raw.dtype.kind == "f" and abs(fill) < _NEVER_WRITTEN else fill
        )
    signed = raw.dtype
    if str(attrs.get("_Unsigned")).lower() == "true" and signed.kind == "i":
        raw = raw.view(signed.str.replace("i", "u"))
    values = raw.astype(unpacked_type(raw.dtype, attrs))
    values[missing] = np.nan
    for scale in _numbers(attrs, "scale_factor"):
        values *= scale
    for offset in _numbers(attrs, "add_offset"):
        values += offset
    limits = _numbers(attrs, "valid_range")
    lows, highs = _numbers(attrs, "valid_min") + limits[:1], _numbers(attrs, "valid_max") + limits[1:2]
    for beyond, bounds in ((np.less, lows), (np.greater, highs)):
        for bound in bounds:
            # CF gives limits in packed units, but many files give real ones, as floats.
            packed = bound.dtype.kind in "iu" and signed.kind in "iu"
            if packed and bound < 0 and raw.dtype != signed:
                bound = bound.astype(raw.dtype)
            values[beyond(raw if packed else values, bound)] = np.nan
    return values


def _numbers(attrs: Mapping[Any, Any], *names: str) -> list[Any]:
    found = [np.atleast_1d(attrs[name]) for name in names if attrs.get(name) is not None]
    return [
        number for part in found for number in (part if part.dtype.kind in "biuf" else part.astype(float))
    ]
