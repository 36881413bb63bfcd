"""Cutting a cohort's (time, series) array into whole runs, which tasks load for themselves."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import RUNS_PREFIX, Check, cut, lazy_check

_FEWEST_RUNS, _MANY_RUNS = 5, 200
_FEWEST_FRAMES = 2000
_FEWEST_CELLS = 2**24
_MOST_REREADING = 4.5
_CELLS_IN_CACHE = 2**18

RunReader = Callable[[], Array]
"""Gives the (frame, series) values of one run, in a new array."""


def is_cohort(lengths: Sequence[int], n_series: int) -> bool:
    """Whether runs of these lengths are so many and so large that the work is better cut by runs.

    One person's few runs are not, nor are records short enough for a Gram matrix of their frames.
    """
    n_frames = sum(lengths)
    large = n_frames * n_series > _FEWEST_CELLS or len(lengths) >= _MANY_RUNS
    return len(lengths) >= _FEWEST_RUNS and n_frames > _FEWEST_FRAMES and large


def lazy_runs(
    readers: Sequence[RunReader],
    lengths: Sequence[int],
    n_series: int,
    identity: str,
    dtype: DTypeLike = np.float32,
) -> Any:
    """A Dask array with a chunk for each run. `identity` differs whenever the values may."""
    return named_runs(readers, lengths, n_series, hashlib.sha256(identity.encode()).hexdigest()[:32], dtype)


def named_runs(
    readers: Sequence[RunReader], lengths: Sequence[int], n_series: int, digest: str, dtype: DTypeLike
) -> Any:
    """`lazy_runs`, for a caller that knows what `runs_digest` should say."""
    import dask.array

    name = RUNS_PREFIX + digest
    graph = {(name, number, 0): (reader,) for number, reader in enumerate(readers)}
    return dask.array.Array(graph, name, (tuple(lengths), (n_series,)), meta=np.empty((0, 0), dtype))


def changed_runs(
    values: Any, changes: Sequence[Callable[[Array], Array]], identity: str, n_series: int | None = None
) -> Any:
    """`values` from `lazy_runs`, with each run changed by the task that reads it, in place if it likes."""
    readers = [partial(_changed, *pair) for pair in zip(run_readers(values) or (), changes, strict=True)]
    return lazy_runs(
        readers, values.chunks[0], n_series or values.shape[1], values.name + identity, values.dtype
    )


def _changed(read: RunReader, change: Callable[[Array], Array]) -> Array:
    return change(read())


def as_runs(values: Any, runs: Sequence[slice]) -> Any:
    """A Dask array in the form of `lazy_runs`, if its chunks allow. Its name must stand for its content."""
    if not reads_by_runs(values, runs):
        return values
    lengths = [run.stop - run.start for run in runs]
    return lazy_runs(_from_graph(values, runs), lengths, values.shape[1], values.name, values.dtype)


def runs_digest(values: Any) -> str | None:
    """What stands for the content of an array from `lazy_runs`; None for any other, or for a part of one."""
    name = getattr(values, "name", "")
    return name.removeprefix(RUNS_PREFIX) if name.startswith(RUNS_PREFIX) else None


def run_readers(values: Any) -> list[RunReader] | None:
    """The readers that `lazy_runs` was given, if `values` is its result."""
    if not runs_digest(values):
        return None
    graph = values.dask.layers[values.name]
    return [graph[values.name, number, 0][0] for number in range(values.numblocks[0])]


def reads_by_runs(values: Any, runs: Sequence[slice]) -> bool:
    """Whether loading the runs one by one reads each value only a few times."""
    if isinstance(values, np.ndarray):
        return True
    edges = np.cumsum((0, *values.chunks[0]))
    touched = [_chunks_of(edges, run) for run in runs]
    return bool(sum(edges[part.stop] - edges[part.start] for part in touched) <= _MOST_REREADING * edges[-1])


@dataclass(frozen=True)
class RunBlock:
    """All series of one run: the recipe to read them."""

    read: RunReader
    check: Check | None = None

    def load(self, dtype: DTypeLike) -> Array:
        """A new (frame, series) array, of a floating type at least as wide as `dtype`."""
        values = self.read()
        if self.check and values.dtype.kind == "f":
            for columns in cut(values.shape[1], max(64, _CELLS_IN_CACHE // len(values))):
                self.check(values[:, columns])
        return values.astype(
            np.result_type(values.dtype if values.dtype.kind == "f" else dtype, dtype), copy=False
        )


def run_blocks(values: Any, runs: Sequence[slice]) -> list[RunBlock]:
    """A block for each run of a NumPy or Dask array. Each carries only its own part of a Dask graph."""
    if isinstance(values, np.ndarray):
        return [RunBlock(partial(np.copy, values[run])) for run in runs]
    readers = run_readers(values)
    if readers is None or list(values.chunks[0]) != [run.stop - run.start for run in runs]:
        readers = _from_graph(values, runs)
    return [RunBlock(reader, lazy_check()) for reader in readers]


def _chunks_of(edges: Array, run: slice) -> range:
    return range(np.searchsorted(edges, run.start, "right") - 1, np.searchsorted(edges, run.stop))


def _from_graph(values: Any, runs: Sequence[slice]) -> list[RunReader]:
    from dask.optimization import cull

    graph = dict(values.__dask_graph__())
    tops, lefts = (np.cumsum((0, *sizes)) for sizes in values.chunks)
    readers: list[RunReader] = []
    for run in runs:
        corners = {
            (values.name, row, column): (int(tops[row]) - run.start, int(lefts[column]))
            for row, column in product(_chunks_of(tops, run), range(values.numblocks[1]))
        }
        shape = (run.stop - run.start, values.shape[1])
        readers.append(_GraphReader(cull(graph, list(corners))[0], corners, shape, values.dtype))
    return readers


@dataclass(frozen=True)
class _GraphReader:
    """`corners` says where in the run each chunk begins, which may be before its first frame."""

    graph: dict[Any, Any]
    corners: dict[Any, tuple[int, int]]
    shape: tuple[int, int]
    dtype: Any

    def __call__(self) -> Array:
        from dask.local import get_sync

        values = np.empty(self.shape, self.dtype)

        def fill(top: int, left: int, chunk: Array) -> None:
            part = chunk[max(-top, 0) : len(values) - top]
            values[max(top, 0) : max(top, 0) + len(part), left : left + part.shape[1]] = part

        fills = {("fill", *key): (partial(fill, *corner), key) for key, corner in self.corners.items()}
        get_sync(self.graph | fills, list(fills))
        return values
