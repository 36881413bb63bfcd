"""Cutting a (time, series) array into blocks of series that tasks load for themselves."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from glarp_dask._core.errors import set_within
from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import hold, share

_BLOCK_CELLS = 8_000_000

Check = Callable[[Array], None]
_check: ContextVar[Check | None] = ContextVar("check", default=None)


@dataclass(frozen=True)
class SeriesBlock:
    """All times of the series at `columns`: their values, or the recipe to read them."""

    columns: slice
    source: Any

    def load(self, dtype: DTypeLike | None = None) -> Array:
        """The (time, series) values. They may be a view of the user's data, so never write to them."""
        return self.source.read(dtype) if isinstance(self.source, _Recipe) else np.asarray(self.source, dtype)


def cut(size: int, most: int) -> list[slice]:
    """Nearly equal slices of `range(size)`, none longer than `most`."""
    count = max(1, -(-size // max(1, most)))
    return [slice(size * part // count, size * (part + 1) // count) for part in range(count)]


def series_slices(shape: tuple[int, ...], width: int | None = None) -> list[slice]:
    """The columns of each block. They follow from the shape alone, not from chunks or workers."""
    return cut(shape[1], width or _BLOCK_CELLS // max(1, shape[0]))


def series_blocks(values: Any, width: int | None = None, *, keep: bool = False) -> list[Any]:
    """Blocks of a NumPy or Dask array, as in `series_slices`. A task gets each as a `SeriesBlock`.

    With `keep`, lazy blocks are read once and stay in the workers' memory, for fits of many rounds.
    """
    slices = series_slices(values.shape, width)
    if isinstance(values, np.ndarray):
        return [share(SeriesBlock(columns, values[:, columns])) for columns in slices]
    import dask

    blocks = [SeriesBlock(columns, _Recipe(dask.optimize(values[:, columns])[0])) for columns in slices]
    return [hold(_loaded, block) for block in blocks] if keep else blocks


def checking_lazy_blocks(check: Check) -> AbstractContextManager[None]:
    """Lazy blocks that are cut in this context show their values to `check` whenever a task reads them."""
    return set_within(_check, check)


def lazy_check() -> Check | None:
    """The check that `checking_lazy_blocks` has set."""
    return _check.get()


def computed(values: Any) -> Array:
    """All of a NumPy or Dask array, checked like its blocks if it is lazy."""
    found = np.asarray(values)
    if not isinstance(values, np.ndarray) and (check := _check.get()):
        check(found)
    return found


def _loaded(block: SeriesBlock) -> SeriesBlock:
    return SeriesBlock(block.columns, block.load())


class _Recipe:
    """Hides a Dask array from the scheduler, so that reading and using a block is one task."""

    def __init__(self, array: Any) -> None:
        self._array, self._check = array, _check.get()

    def read(self, dtype: DTypeLike | None) -> Array:
        values = self._read(dtype)
        if self._check is not None and values.dtype.kind == "f":
            self._check(values)
        return values

    def _read(self, dtype: DTypeLike | None) -> Array:
        """Dask's `compute` would copy a lone chunk, and hold all of several beside their joined copy."""
        from dask.array.core import slices_from_chunks
        from dask.core import flatten
        from dask.local import get_sync

        array = self._array
        graph, keys = dict(array.__dask_graph__()), list(flatten(array.__dask_keys__()))
        if len(keys) == 1:
            return np.asarray(get_sync(graph, keys[0]), dtype, order="C")
        values = np.empty(array.shape, array.dtype if dtype is None else dtype)
        fills = {
            ("fill", *key): (partial(values.__setitem__, region), key)
            for key, region in zip(keys, slices_from_chunks(array.chunks), strict=True)
        }
        get_sync(graph | fills, list(fills))
        return values
