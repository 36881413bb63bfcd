"""CF files as one lazy (time, series) array, with a series for each cell or station that has data."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.json_attributes import plain
from glarp_dask.data.lazy import Scratch, lazy_blocks
from glarp_dask.data.provenance import name_files
from glarp_dask.data.readers.grids.coordinates import cell_coords
from glarp_dask.data.readers.grids.field import Field, Source, measured, open_field
from glarp_dask.data.readers.grids.layout import CF_PLACES
from glarp_dask.data.readers.grids.opening import downloaded, opened, unpack
from glarp_dask.data.readers.image_options import file_list
from glarp_dask.data.readers.inputs import expand, run_labels
from glarp_dask.data.readers.options import ReadOptions
from glarp_dask.data.series import clock_kind
from glarp_dask.data.time.clock import describe_time
from glarp_dask.engine.blocks import series_slices

_BATCH_CELLS = 8_000_000
_MOST_REREADS = 4


def read_grids(paths: Sequence[Any], options: ReadOptions) -> xr.DataArray:
    """Read one variable of NetCDF files or zarr stores. Files that follow one another are joined in time."""
    value, time = (None if name is None else str(name) for name in (options.value, options.time))
    with ExitStack() as downloads:
        fields = [
            open_field(path, value, time, downloads.enter_context(downloaded(path))) for path in expand(paths)
        ]
        return _joined(fields, options)


def _joined(fields: list[Field], options: ReadOptions) -> xr.DataArray:
    places = [field.source.path for field in fields]
    for field in fields[1:]:
        _require_alike(fields[0], field)
    if options.stack == "series" and len(fields) > 1:
        raise InputError("Grids cannot be stacked as series. Merge them into one file, or leave 'stack' out.")
    as_segments = options.stack == "segments" and len(fields) > 1
    fields = fields if as_segments else _in_time_order(fields)
    first = fields[0]
    size = math.prod(first.source.sizes.values())
    require_memory(40 * size, f"one time step of {first.source.path}", "Cut the grid down to a region.")
    wanted = np.ones(size, bool)
    for mask in file_list(options.mask):
        wanted &= _read_mask(str(mask), first, options.invert_mask)
    cells = _cells_with_data(fields, np.flatnonzero(wanted))
    coords: dict[str, Any] = {
        name: ("series", values) for name, values in _series_coords(first, cells).items()
    }
    coords["time"] = first.times.append([field.times for field in fields[1:]]).rename("time")
    if as_segments:
        coords["segment"] = "time", run_labels(places, [len(field.times) for field in fields])
    attrs = {key: first.source.attrs[key] for key in ("units", "long_name") if key in first.source.attrs}
    left_out = f", less {size - len(cells):,} cells that are masked or always missing" * (len(cells) < size)
    attrs["reading"] = f"{first.source.name!r} along {' × '.join(first.source.sizes) or 'time'}{left_out}"
    attrs["steps"] = [f"The variable was {attrs['reading']}."]
    if options.mask:
        named = name_files(file_list(options.mask))
        attrs["steps"].append(f"The mask {named} kept {np.count_nonzero(wanted):,} of its {size:,} cells.")
    if "cell" in coords:
        attrs["geometry"] = _geometry(first)
    return xr.DataArray(_values(fields, cells), coords, ("time", "series"), first.source.name, plain(attrs))


def _require_same_grid(field: Field, path: str, sizes: Mapping[str, int], coords: Mapping[str, Any]) -> None:
    ours, fault = field.source, None
    if list(sizes.values()) != list(ours.sizes.values()):
        fault = f"it has the dimensions {dict(sizes)}, not {ours.sizes}"
    for name in sorted(field.coords.keys() & coords.keys()):
        one, other = field.coords[name].values.ravel(), coords[name].values.ravel()
        numbers = one.dtype.kind in "iuf" and other.dtype.kind in "iuf"
        if one.shape != other.shape:
            fault = fault or f"it has {len(other):,} values of {name}, not {len(one):,}"
        elif not (
            same := np.isclose(one, other, 1e-6, 1e-4, equal_nan=True) if numbers else one == other
        ).all():
            fault = fault or f"it has {name} = {other[~same][0]} in place of {one[~same][0]}"
    if fault:
        raise InputError(
            f"{path} is not on the grid of {ours.path}: {fault}. Nothing is regridded for you; bring them "
            "onto one grid first."
        )


def _require_alike(first: Field, other: Field) -> None:
    _require_same_grid(first, other.source.path, other.source.sizes, other.coords)
    one, two = (
        f"{field.source.name!r} ({field.source.attrs.get('units', 'no units')}; {clock_kind(field.times)})"
        for field in (first, other)
    )
    if one != two:
        raise InputError(
            f"{first.source.path} holds {one}, but {other.source.path} holds {two}. Make them alike."
        )


def _in_time_order(fields: list[Field]) -> list[Field]:
    fields = sorted(fields, key=lambda field: field.times.min())
    for before, after in pairwise(fields):
        if after.times.min() <= before.times.max():
            raise InputError(
                f"{before.source.path} ends at {describe_time(before.times.max())}, but {after.source.path} "
                f"begins at {describe_time(after.times.min())}. Remove the overlap, or give stack='segments' "
                "if they are separate runs."
            )
    return fields


def _read_mask(path: str, field: Field, inverted: bool) -> Array:
    """Booleans (cell,): where the file's one map is at least a half, which also suits a land fraction."""
    with opened(path) as dataset:
        shapes = {
            name: {d: n for d, n in dataset.variables[name].sizes.items() if n > 1}
            for name in measured(dataset)
        }
        maps = [name for name, sizes in shapes.items() if len(sizes) == len(field.source.sizes)]
        if len(maps) != 1:
            raise InputError(f"A mask should hold one map, but {path} has {name_some(maps) or 'none'}.")
        mask = dataset.variables[maps[0]].load().squeeze()
        if set(mask.dims) == set(field.source.sizes):
            mask = mask.transpose(*field.source.sizes)
        sizes = {str(dim): size for dim, size in mask.sizes.items()}
        _require_same_grid(field, path, sizes, cell_coords(dataset, sizes, field.source.attrs | mask.attrs))
        keep = (unpack(mask.values.ravel(), mask.attrs) >= 0.5) != inverted
    if not keep.any():
        raise InputError(f"The mask {path} keeps no cell. If it marks those to drop, give 'invert_mask'.")
    return keep


def _batches(field: Field) -> Iterator[slice]:
    """Stretches of time that are read at once: whole chunks of the file, where memory allows."""
    most = max(1, _BATCH_CELLS // math.prod(field.source.sizes.values()))
    chunk = field.chunk_shape.get(field.source.time, 1)
    height = max(most // chunk, 1) * chunk if chunk <= 8 * most else most
    return (slice(start, start + height) for start in range(0, len(field.times), height))


def _cells_with_data(fields: list[Field], cells: Array) -> Array:
    """Reading stops as soon as every cell has shown a value, which on a full grid is at the first step."""
    unseen = cells[np.isnan(fields[0].source.read(slice(0, 1), cells)[0])]
    for source, rows in ((field.source, rows) for field in fields for rows in _batches(field)):
        if not len(unseen):
            break
        unseen = unseen[np.isnan(source.read(rows, unseen)).all(axis=0)]
    if len(unseen) == len(cells):
        raise InputError(f"Every value of {fields[0].source.name!r} in {fields[0].source.path} is missing.")
    return np.setdiff1d(cells, unseen, assume_unique=True)


def _values(fields: list[Field], cells: Array) -> Any:
    shape = sum(len(field.times) for field in fields), len(cells)
    dtype, sources = np.result_type(*(field.dtype for field in fields)), [field.source for field in fields]
    if any(source.table is not None for source in sources):
        return _read_block(sources, cells, dtype)
    # A download is on this machine only, and is removed when the reading ends.
    stay_in_place = not any(source.download for source in sources)
    if stay_in_place and _rereads(fields[0], len(series_slices(shape))) <= _MOST_REREADS:

        def recipe(columns: slice) -> Callable[[], Array]:
            return partial(_read_block, sources, cells[columns], dtype)

        return lazy_blocks(recipe, shape, dtype)
    if not stay_in_place and math.prod(shape) <= _BATCH_CELLS:
        return np.concatenate(
            [field.source.read(rows, cells) for field in fields for rows in _batches(field)], dtype=dtype
        )
    scratch, start = Scratch(shape, dtype), 0
    for field in fields:
        for rows in _batches(field):
            values = field.source.read(rows, cells)
            scratch[slice(start, start + len(values)), slice(None)] = values
            start += len(values)
    return scratch.lazy()


def _rereads(field: Field, n_blocks: int) -> float:
    """How often each chunk would be decompressed if every block of series read the file for itself."""
    slowest, size = next(iter(field.source.sizes.items()), ("", 1))
    return n_blocks * field.chunk_shape.get(slowest, 1) / size


def _read_block(sources: list[Source], cells: Array, dtype: np.dtype) -> Array:
    return np.concatenate([source.read(slice(None), cells) for source in sources], dtype=dtype)


def _series_coords(field: Field, cells: Array) -> dict[str, Array]:
    sizes, known = field.source.sizes, field.coords
    described = [name for name in (*CF_PLACES, "level") if name in known]
    coords = {name: known[name].set_dims(sizes).values.ravel()[cells] for name in described}
    if len(sizes) > 1:
        coords["cell"] = cells
    names = known.get("station_name", known.get(next(iter(sizes), ""))) if len(sizes) < 2 else None
    if not sizes:
        labels = np.array([field.source.name], object)
    elif names is not None:
        labels = names.set_dims(sizes).values[cells]
    elif len(sizes) == 2 and all(name in known and known[name].ndim == 1 for name in CF_PLACES):
        labels = _compass(coords["lat"], "NS") + " " + _compass(coords["lon"], "EW")
    else:
        labels = cells
    return {"series": labels if pd.Index(labels).is_unique else cells, **coords}


def _compass(degrees: Array, letters: str) -> Array:
    distinct, index = np.unique(degrees, return_inverse=True)
    return np.array([f"{abs(angle):.6g}{letters[angle < 0]}" for angle in distinct.tolist()], object)[index]


def _geometry(field: Field) -> dict[str, Any]:
    sizes = field.source.sizes
    coords = {
        name: {"dims": coord.dims, "values": coord.values, "dtype": coord.dtype.name, "attrs": coord.attrs}
        for name, coord in field.coords.items()
        if coord.dims == (name,) or "grid_mapping_name" in coord.attrs
    }
    return {"kind": "grid", "dims": list(sizes), "shape": list(sizes.values()), "coords": coords}
