"""Opening NetCDF files and other programs' zarr stores, and undoing the packing of their values."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.files import is_url, writing
from glarp_dask._core.opening import copy_stream, damage_named, open_binary
from glarp_dask._core.types import Array
from glarp_dask.data.readers.inputs import format_of, require_content
from glarp_dask.data.readers.zarr_access import n_absent_chunks, open_dataset

# NetCDF fills the cells of a float variable that nobody wrote with 9.97e36, and those of an integer variable
# with these. Bytes are too few to spare one, so NetCDF's conventions count all of them as values.
_NEVER_WRITTEN = 9.9e36
_DEFAULT_FILLS = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "uint64": 18446744073709551614,
}
VALID_LIMITS = frozenset({"valid_range", "valid_min", "valid_max"})


def is_store(path: str) -> bool:
    return format_of(path) == "zarr" if is_url(path) else Path(path).is_dir()


@contextmanager
def downloaded(path: str) -> Iterator[str | None]:
    """A temporary copy of a NetCDF file behind a URL, where each small piece would cost a request."""
    if not is_url(path) or is_store(path):
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "download.nc")
        with writing(f"a copy of {path} in {folder}"), copy.open("wb") as file, open_binary(path) as stream:
            copy_stream(stream, file, path)
        yield str(copy)


@contextmanager
def opened(path: str, download: str | None = None) -> Iterator[xr.Dataset]:
    """The variables as stored, unread. Errors inside the block are reported as damage to the file."""
    if not is_url(path):
        require_content(Path(path))
    settings: dict[str, Any] = {"decode_cf": False, "cache": False, "create_default_indexes": False}
    with damage_named(path, "a NetCDF file or zarr store"):
        if not download and is_store(path):
            yield open_dataset(path, **settings)
            return
        with xr.open_dataset(download or path, **settings, **_engine(download or path, path)) as dataset:
            for variable in dataset.variables.values():
                _declare_default_fill(variable)
            yield dataset


def _engine(file: str, name: str) -> dict[str, Any]:
    with Path(file).open("rb") as stream:
        magic = stream.read(4)
    if magic == b"CDF\x05":
        raise InputError(f"{name} is in NetCDF's CDF-5 format. Convert it with `nccopy -k nc4`.")
    return {"engine": "scipy"} if magic.startswith(b"CDF") else {"engine": "h5netcdf", "phony_dims": "sort"}


def _declare_default_fill(variable: xr.Variable) -> None:
    """Unless the variable has a fill value of its own, or says in full which values are valid."""
    attrs = variable.attrs
    has_range = "valid_range" in attrs or {"valid_min", "valid_max"} <= set(attrs)
    if variable.dtype.name in _DEFAULT_FILLS and not has_range:
        attrs.setdefault("_FillValue", variable.dtype.type(_DEFAULT_FILLS[variable.dtype.name]))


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
    if absent := n_absent_chunks(array, path):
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
