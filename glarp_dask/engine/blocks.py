"""Cutting a (time, series) array into blocks of series that tasks load for themselves."""

import math
import secrets
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from glarp_dask._core.errors import set_within, warn
from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import hold, map_blocks, share
from glarp_dask.engine.turning import SHARED_FOLDER, NoScratch, Turned

_BLOCK_CELLS = 8_000_000
_MOST_BYTES_WITH_A_TASK = 2**19  # sending so few again costs less than a task that would share them
_TASK_SECONDS = 0.004
"""About half of what a task costs the coordinator and the scheduler: uneven blocks had better be more."""
_MOST_READS_OF_A_RUN = 2
RUNS_PREFIX = "runs-"
"""It begins the name of a Dask array whose chunks are whole runs, which cannot be read in part."""
_turned: weakref.WeakValueDictionary[str, Turned] = weakref.WeakValueDictionary()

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


def width_by_work(size: int, seconds: float, *, least: int = 1, most: int | None = None) -> int:
    """How many of `size` items go in a block, if all of them take about `seconds` on one core.

    The scheduler hands out one task at a time, so n blocks take seconds / n + n · cost on a large cluster.
    That is least at n = √(seconds / cost), where a laptop loses only √(cost / seconds) of its time. n is
    rounded to a power of two, as the cores of clusters are. `least` keeps blocks wide enough to be efficient;
    `most` bounds their memory, and wins. Estimate `seconds` from shapes and settings, never from a clock: the
    blocks, and so the results and the checkpoints, are then the same on any workers. A factor of 2 is close.
    """
    count = 2 ** round(math.log2(max(seconds / _TASK_SECONDS, 1)) / 2)
    count = max(1, min(count, size // least))
    return max(1, min(-(-size // count), most or size))


def cut_by_work(size: int, seconds: float, *, least: int = 1, most: int | None = None) -> list[slice]:
    """Nearly equal slices of `range(size)`, of the width that `width_by_work` gives."""
    return cut(size, width_by_work(size, seconds, least=least, most=most))


def series_slices(shape: tuple[int, ...], width: int | None = None) -> list[slice]:
    """The columns of each block. They follow from the shape alone, not from chunks or workers."""
    return cut(shape[1], width or _BLOCK_CELLS // max(1, shape[0]))


def series_blocks(values: Any, width: int | None = None, *, keep: bool = False) -> list[Any]:
    """Blocks of a NumPy or Dask array, as in `series_slices`. A task gets each as a `SeriesBlock`.

    With `keep`, lazy blocks are read once and stay in the workers' memory, for fits of many rounds.
    """
    slices = series_slices(values.shape, width)
    if isinstance(values, np.ndarray):
        parts = [SeriesBlock(columns, values[:, columns]) for columns in slices]
        return [share(part) if part.source.nbytes > _MOST_BYTES_WITH_A_TASK else part for part in parts]
    import dask

    values = by_series(values, slices)
    blocks = [SeriesBlock(columns, _Recipe(dask.optimize(values[:, columns])[0])) for columns in slices]
    return [hold(_loaded, block) for block in blocks] if keep else blocks


def lazy_columns(
    recipe: Callable[[slice], Callable[[], Array]], slices: list[slice], n_steps: int, dtype: DTypeLike
) -> Any:
    """A Dask array with a chunk for each slice of series. `recipe(columns)` gives a chunk's reader."""
    import dask.array

    name = f"read-{secrets.token_hex(16)}"
    graph = {(name, 0, number): (recipe(columns),) for number, columns in enumerate(slices)}
    chunks = (n_steps,), tuple(columns.stop - columns.start for columns in slices)
    return dask.array.Array(graph, name, chunks, meta=np.empty((0, 0), dtype))


def by_series(values: Any, slices: list[slice] | None = None) -> Any:
    """The same Dask array, from a scratch copy if each block of series would read every run again.

    The copy takes one pass, and lasts as long as `values` or the result.
    """
    slices = slices or series_slices(values.shape)
    from_runs = any(str(name).startswith(RUNS_PREFIX) for name in values.dask.layers)
    if not from_runs or len(slices) <= _MOST_READS_OF_A_RUN * values.numblocks[1]:
        return values
    if (turned := _turned.get(values.name)) is None:
        try:
            turned = _turned[values.name] = _turn(values)
        except NoScratch as error:
            warn(f"Each block of series has to read every run, which is slow. {error}")
            return values
    weakref.finalize(values, id, turned)
    return lazy_columns(lambda columns: partial(turned.read, columns), slices, len(values), values.dtype)


def _turn(values: Any) -> Turned:
    import dask

    turned = Turned(values.chunks[0], values.shape[1], values.dtype)
    runs = [
        (number, _Recipe(dask.optimize(values.blocks[number])[0])) for number in range(values.numblocks[0])
    ]
    if not all(map_blocks(_write_run, runs, turned, label="Copying by series")):
        raise NoScratch(f"Not every worker can write in {turned.folder}. {SHARED_FOLDER}")
    return turned


def _write_run(run: "tuple[int, _Recipe]", turned: Turned) -> bool:
    return turned.folder.is_dir() and turned.write(run[0], run[1].read(None, order="K"))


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

    def read(self, dtype: DTypeLike | None, order: Literal["C", "K"] = "C") -> Array:
        values = self._read(dtype, order)
        if self._check is not None and values.dtype.kind == "f":
            self._check(values)
        return values

    def _read(self, dtype: DTypeLike | None, order: Literal["C", "K"]) -> Array:
        """Dask's `compute` would copy a lone chunk, and hold all of several beside their joined copy."""
        from dask.array.core import slices_from_chunks
        from dask.core import flatten
        from dask.local import get_sync

        array = self._array
        graph, keys = dict(array.__dask_graph__()), list(flatten(array.__dask_keys__()))
        if len(keys) == 1:
            return np.asarray(get_sync(graph, keys[0]), dtype, order=order)
        values = np.empty(array.shape, array.dtype if dtype is None else dtype)
        fills = {
            ("fill", *key): (partial(values.__setitem__, region), key)
            for key, region in zip(keys, slices_from_chunks(array.chunks), strict=True)
        }
        get_sync(graph | fills, list(fills))
        return values
