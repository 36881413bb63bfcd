"""Dask arrays whose parts are read by the task that uses them: regions of a file, or blocks of series."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from glarp_dask._core.errors import RunError
from glarp_dask._core.types import Array
from glarp_dask.data.stamps import Stamp, unchanged
from glarp_dask.engine.blocks import by_series, lazy_columns, series_slices
from glarp_dask.engine.turning import SHARED_FOLDER, scratch_folder


@dataclass(frozen=True)
class _Regions:
    read: Callable[[Any], Array]
    shape: tuple[int, ...]
    dtype: Any
    ndim: int
    stamps: tuple[Stamp, ...]

    def __getitem__(self, region: Any) -> Array:
        with unchanged(self.stamps):
            return self.read(region)


def lazy_array(
    read: Callable[[Any], Array],
    shape: tuple[int, ...],
    dtype: Any,
    chunks: Any,
    *,
    name: str | None = None,
    inline: bool = True,
    source: str | None = None,
) -> Any:
    """`read` takes a tuple of slices, on any worker. If `inline`, each task carries its own copy of it.

    `source` is the file or store that it reads, and that must stay as it is now.
    """
    import dask.array as da

    stamps = (Stamp.of(source),) if source else ()
    regions, meta = _Regions(read, shape, dtype, len(shape), stamps), np.empty((0,) * len(shape), dtype)
    return da.from_array(regions, chunks, name=name or False, fancy=False, meta=meta, inline_array=inline)


def lazy_blocks(
    recipe: Callable[[slice], Callable[[], Array]], shape: tuple[int, int], dtype: DTypeLike
) -> Any:
    """A Dask array with a chunk for each of the engine's blocks. `recipe(columns)` gives a chunk's reader."""
    return lazy_columns(recipe, series_slices(shape), shape[0], dtype)


def change_blocks(values: Any, change: Callable[[Array], Array], dtype: DTypeLike) -> Any:
    """Apply `change` to (all time × some series) blocks: at once in memory, and lazily to a Dask array."""
    if not isinstance(values, np.ndarray):
        return whole_series(values).map_blocks(change, meta=np.empty((0, 0), dtype))
    changed = np.empty_like(values, dtype)
    for columns in series_slices(values.shape):
        changed[:, columns] = change(values[:, columns])
    return changed


def whole_series(values: Any) -> Any:
    """A Dask array in which no chunk cuts a series."""
    if values.numblocks[0] == 1:
        return values
    return by_series(values).rechunk(
        (-1, tuple(part.stop - part.start for part in series_slices(values.shape)))
    )


class Scratch:
    """Is written by time and read by blocks of series: a temporary file for each block.

    The files go when the array made from them does, or when Python ends.
    """

    def __init__(self, shape: tuple[int, int], dtype: DTypeLike) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._folder = scratch_folder(self, shape[0] * shape[1] * self.dtype.itemsize)
        for block in series_slices(shape):
            self._file(block).touch()

    def _file(self, block: slice) -> Path:
        return self._folder / f"{block.start}.bin"

    def __setitem__(self, place: tuple[slice, slice], values: Array) -> None:
        rows, (first, last, _) = place[0], place[1].indices(self.shape[1])
        for block in series_slices(self.shape):
            start, stop, width = max(first, block.start), min(last, block.stop), block.stop - block.start
            if start >= stop:
                continue
            part = np.ascontiguousarray(values[:, start - first : stop - first], self.dtype)
            with self._file(block).open("r+b") as file:
                for row, line in enumerate([part] if stop - start == width else part, rows.start):
                    file.seek((row * width + start - block.start) * self.dtype.itemsize)
                    file.write(line.data)

    def lazy(self) -> Any:
        return lazy_blocks(lambda block: partial(self._read, block), self.shape, self.dtype)

    def _read(self, block: slice) -> Array:
        try:
            return np.fromfile(self._file(block), self.dtype).reshape(self.shape[0], block.stop - block.start)
        except (OSError, ValueError) as error:
            raise RunError(
                f"Cannot read the scratch copy of the data in {self._folder}. {SHARED_FOLDER} Or convert "
                "the data once with `glarp ingest`."
            ) from error
