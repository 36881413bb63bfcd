"""Files of named arrays: NumPy and MATLAB. Pickled objects are never loaded."""

import functools
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.files import is_url
from glarp_dask._core.limits import require_memory
from glarp_dask._core.opening import damage_named, open_binary
from glarp_dask._core.types import Array
from glarp_dask.data.labelled import from_values
from glarp_dask.data.lazy import lazy_array
from glarp_dask.data.names import distinct, find, suggest, tidy
from glarp_dask.data.readers.inputs import format_of
from glarp_dask.data.readers.matlab import matlab_arrays
from glarp_dask.data.readers.options import Reading, listed
from glarp_dask.data.readers.stacking import stack_files
from glarp_dask.data.readers.stored import Stored
from glarp_dask.data.readers.suspicious_values import warn_if_transposed
from glarp_dask.data.series import as_series

LAZY_BYTES = 2**28


def read_arrays(paths: list[str], reading: Reading) -> xr.DataArray:
    parts = []
    for path in paths:
        what, opened = ("MATLAB", matlab_arrays) if format_of(path) == "matlab" else ("NumPy", _numpy)
        with damage_named(path, f"a {what} file"), opened(path) as arrays:
            parts.append(from_named_arrays(arrays, path, reading))
    return stack_files(parts, paths, reading)


def _named(arrays: Mapping[str, Stored], wanted: object, path: str) -> str:
    names = list(arrays)
    if not (found := find(wanted, names)):
        raise InputError(f"{path} has no array {wanted!r}. {suggest(wanted, names)}")
    return names[found[0]]


def choose_array(arrays: Mapping[str, Stored], path: str, reading: Reading) -> str:
    """The array named by `value`, or the only one that can be a table of time series."""
    if reading.options.value is not None:
        return _named(arrays, reading.options.value, path)
    shapes = {
        name: [size for size in each.shape if size != 1] for name, each in arrays.items() if each.is_numeric
    }
    tables = [name for name, shape in shapes.items() if len(shape) == 2]
    oblong = [name for name in tables if len(set(shapes[name])) == 2]
    others = [name for name, shape in shapes.items() if shape and name not in listed(reading.options.time)]
    candidates = oblong or tables or others or list(shapes)
    if len(candidates) != 1:
        held = name_some((f"{name} {each.shape}" for name, each in arrays.items()), 12) or "nothing"
        raise InputError(f"Say with 'value' which array of numbers to read from {path}. It holds {held}.")
    return candidates[0]


def from_named_arrays(arrays: Mapping[str, Stored], path: str, reading: Reading) -> xr.DataArray:
    """`value`, `time` and `series` name arrays of the file. Three dimensions are (segment, time, series)."""
    options = reading.options
    name = choose_array(arrays, path, reading)
    if len(arrays) > 1:
        reading.remark(f"the array {name!r}")
    values = arrays[name].load()
    if hasattr(values, "toarray"):
        n_bytes = np.prod(values.shape, dtype=float) * values.dtype.itemsize
        require_memory(n_bytes, f"the sparse array {name!r} of {path}", "Save its entries as an event log.")
        values = values.toarray()
    if values.ndim not in (1, 2, 3) or values.dtype.kind not in "biuf" or not values.size:
        raise InputError(
            f"{path} holds an array of shape {values.shape} and type {values.dtype}, but real numbers of "
            "shape (time, series) or (segment, time, series) are needed."
        )
    if values.ndim == 1 or (values.shape[:-1] == (1,) and options.transpose is None):
        values = values.reshape(-1, 1)
    elif options.transpose:
        values = values.swapaxes(-1, -2)
        reading.remark("rows are series")
    elif options.transpose is None and options.time is None:
        warn_if_transposed(values.shape[-2:], PurePath(path).name)
    axes: list[Any] = []
    for option, size in zip(("time", "series"), values.shape[-2:], strict=True):
        wanted = listed(getattr(options, option))
        labels = np.ravel(arrays[_named(arrays, wanted[0], path)].load()) if wanted else np.arange(size)
        if len(labels) != size:
            raise InputError(
                f"{path}: {wanted[0]!r} has {len(labels):,} entries, but {name!r} has {size:,} along "
                f"{option}. Is 'transpose' right?"
            )
        is_text = labels.dtype.kind in "OSU"
        axes.append(
            distinct([tidy("".join(np.ravel(each).astype(str)[:1])) for each in labels])
            if is_text
            else labels
        )
    if values.ndim == 2:
        return from_values(values, *axes)
    reading.remark("the first axis as segments")
    return as_series([from_values(segment, *axes) for segment in values])


def _read_region(path: str, region: Any) -> Array:
    """Each task maps a large .npy file for itself."""
    with damage_named(path, "a NumPy file"):
        return np.array(np.load(path, mmap_mode="r")[region])


def _header(stream: Any) -> tuple[tuple[int, ...], bool, Any]:
    old = np.lib.format.read_magic(stream) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)


def _npy(path: str, open_stream: Callable[[], Any], *, on_disk: bool) -> Stored:
    with open_stream() as stream:
        shape, by_column, dtype = _header(stream)
    n_bytes = np.prod(shape, dtype=float) * dtype.itemsize

    def load() -> Any:
        if dtype.hasobject:
            raise InputError(
                f"{path} holds pickled Python objects, which are never loaded. Save plain numbers."
            )
        if on_disk and n_bytes > LAZY_BYTES and len(shape) == 2:
            np.load(path, mmap_mode="r")  # fails now if the file is cut short
            chunks = (-1, "auto") if by_column else ("auto", -1)
            return lazy_array(functools.partial(_read_region, path), shape, dtype, chunks, source=path)
        require_memory(n_bytes, f"loading {path}", "Save it as one plain .npy file, which is read in blocks.")
        with open_stream() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    return Stored(shape, dtype.kind in "biufO", load)


@contextmanager
def _numpy(path: str) -> Iterator[dict[str, Stored]]:
    with open_binary(path) as stream:
        start = stream.read(2)
        if start != b"PK":
            on_disk = start == b"\x93N" and not is_url(path)
            yield {"array": _npy(path, lambda: open_binary(path, unpack=True), on_disk=on_disk)}
            return
        archive = zipfile.ZipFile(stream)
        yield {
            name.removesuffix(".npy"): _npy(path, functools.partial(archive.open, name), on_disk=False)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
