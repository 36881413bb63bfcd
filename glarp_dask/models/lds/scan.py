"""The data as the fit sees them: centred blocks of series, and what one pass over them finds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.regressors import regressors_of
from glarp_dask.data.series import segment_slices
from glarp_dask.engine.blocks import SeriesBlock, cut, series_blocks, series_slices
from glarp_dask.engine.tasks import hold, map_blocks, stream_blocks
from glarp_dask.models.core.folds import first_part_of_each
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.core.screening import fewest_values, final_status, unfitted_status
from glarp_dask.models.lds.inputs import centred_inputs, input_levels

_MOST_DOUBLE_CELLS = 2**24
_MOST_KEPT_BYTES = 2**29
_FRAMES_IN_SINGLE_PRECISION = 256


@dataclass(frozen=True)
class Centred:
    """(time, series) values less their `baseline` (run, series), and zero where they are `missing`."""

    values: Array
    missing: Array | None
    baseline: Array


class Tally(NamedTuple):
    """(series): the number of observed values, and the sum of their squares."""

    counts: Array
    squares: Array


@dataclass(frozen=True)
class Totals:
    """What is known of the data without their frames."""

    dtype: type
    runs: list[slice]
    """The part of each run that the fit may use."""
    subjects: Array
    """(run): which transition matrix applies."""
    tally: Tally
    usable: Array
    """(series): false for those that say nothing about the states."""

    @property
    def variance(self) -> Array:
        """(series), and 1 for those that are not usable."""
        return np.where(self.usable, self.tally.squares / np.maximum(self.tally.counts, 1), 1.0)

    @property
    def least_noise(self) -> Array:
        """(series): below this share of the variance, a residual is rounding error."""
        return self.variance * self.rounding

    @property
    def n_values(self) -> int:
        """How many observed values the usable series have."""
        return int(self.tally.counts[self.usable].sum())

    @property
    def rounding(self) -> float:
        """The share of a variance, or change of the objective for each value, that may be rounding."""
        return 1e-4 if self.dtype is np.float32 else 1e-6

    def starting_noise(self, noise: Array, n_states: int) -> Array:
        """Nearly as many components as series leave no residual, and EM cannot move away from R = 0."""
        return np.maximum(noise, 0.1 * self.variance) if 2 * n_states > self.usable.sum() else noise

    def status(self, outcome: str) -> Array:
        """(series): the fit's `outcome` for those that are usable, and for the others why they are not."""
        counts, squares = self.tally
        fewest = np.where(self.usable, 0, fewest_values(counts.max()))
        return final_status(
            unfitted_status(counts, self.usable | (counts < fewest) & (squares > 0), fewest=fewest), outcome
        )


@dataclass(frozen=True)
class CentredScan(Totals):
    """Frames that lack the same series share a `pattern`. A frame that lacks them all is not `seen`."""

    blocks: list[Any]
    columns: list[slice]
    all_runs: list[slice]
    baseline: Array
    lagged: Array
    """(series): Σ y_t y_{t+1}."""
    incomplete: Array
    """(series): true for those that are missing from some frame that is seen."""
    seen: Array
    pattern: Array
    inputs: Array
    """(time, input): u_t, centred in each run as the series are."""

    @property
    def used(self) -> Array:
        """(time): the frames that are seen and may be used."""
        used = np.zeros_like(self.seen)
        for run in self.runs:
            used[run] = self.seen[run]
        return used

    @property
    def examples(self) -> Array:
        """(pattern): one frame of each."""
        return np.unique(self.pattern, return_index=True)[1]

    def each(
        self, function: Callable[..., Any], by_series: Sequence[Array | None], *shared: Any
    ) -> Iterator[Any]:
        """`function(centred block, its rows of each array in by_series, *shared)`, in block order."""
        items, task = self.tasks(function, by_series)
        return stream_blocks(task, items, *shared)

    def tasks(
        self, function: Callable[..., Any], by_series: Sequence[Array | None]
    ) -> tuple[list[Any], Callable[..., Any]]:
        """What `each` hands to the engine: an item for each block, and the function to call on it."""
        items = [
            (block, self.baseline[:, part], *(None if rows is None else rows[part] for rows in by_series))
            for block, part in zip(self.blocks, self.columns, strict=True)
        ]
        return items, partial(_on_block, function, self.all_runs, self.dtype)

    def driven_by(self, inputs: Array) -> Self:
        """The same data with these inputs (time, input), which are not centred yet."""
        levels = input_levels(inputs, self.all_runs, self.seen)
        return replace(self, inputs=centred_inputs(inputs, self.all_runs, levels))

    def head(self, share: float) -> Self:
        """The same data, of which only the first `share` of each run may be used."""
        head = replace(self, runs=first_part_of_each(self.runs, share))
        return replace(head, tally=join_blocks(list(self.each(_tally, [], head.used))))


def survey(
    data: xr.DataArray, subjects: Array, baseline: Array | None = None, usable: Array | None = None
) -> CentredScan:
    """Centre each run of each series on its mean, or on the `baseline` of a fit with these `usable` series.

    The series are screened by the sums that EM needs anyway, which saves the passes of a `SeriesSummary`.
    """
    runs, columns, dtype = segment_slices(data), series_slices(data.shape), working_type(data)
    given = [None if baseline is None else baseline[:, part] for part in columns]
    blocks = series_blocks(data.data)
    if data.size * np.dtype(dtype).itemsize <= _MOST_KEPT_BYTES:
        blocks = [hold(_centre, block, own, runs, dtype) for block, own in zip(blocks, given, strict=True)]
    scan = _surveyed(blocks, columns, given, runs, subjects, usable, dtype)
    return scan.driven_by(regressors_of(data).to_numpy())


def survey_in_place(
    values: Array, runs: list[slice], subjects: Array, usable: Array | None, dtype: type
) -> CentredScan:
    """`survey` of floating (time, series) values that a task has loaded, and that are overwritten."""
    columns = series_slices(values.shape)
    blocks = [
        _centre(SeriesBlock(part, values[:, part]), None, runs, dtype, overwrite=True) for part in columns
    ]
    return _surveyed(blocks, columns, [None] * len(blocks), runs, subjects, usable, dtype)


def without_values(scans: Sequence[CentredScan], runs: list[slice]) -> CentredScan:
    """One subject's scans end to end, which then lie at `runs`. The result serves the smoother alone."""
    offsets = np.cumsum([0, *(scan.pattern.max() + 1 for scan in scans[:-1])])
    return replace(
        scans[0],
        blocks=[],
        runs=runs,
        all_runs=runs,
        subjects=np.zeros(len(runs), dtype=int),
        tally=Tally(*(np.sum(parts, axis=0) for parts in zip(*(scan.tally for scan in scans), strict=True))),
        usable=np.any([scan.usable for scan in scans], axis=0),
        baseline=np.concatenate([scan.baseline for scan in scans]),
        seen=np.concatenate([scan.seen for scan in scans]),
        inputs=np.concatenate([scan.inputs for scan in scans]),
        pattern=np.concatenate([scan.pattern + offset for scan, offset in zip(scans, offsets, strict=True)]),
    )


def screened(tally: Tally, level: Array) -> tuple[Array, Array]:
    """(series): which are usable, and which vary about a `level` of this size but have too few values."""
    varies = np.sqrt(tally.squares / np.maximum(tally.counts, 1)) > 1e-12 * level
    too_few = varies & (tally.counts < fewest_values(tally.counts.max()))
    return varies & ~too_few, too_few


def working_type(data: xr.DataArray) -> type:
    """Large data are multiplied in single precision."""
    return np.float64 if data.size <= _MOST_DOUBLE_CELLS else np.float32


def _surveyed(
    blocks: list[Any],
    columns: list[slice],
    given: Sequence[Array | None],
    runs: list[slice],
    subjects: Array,
    usable: Array | None,
    dtype: type,
) -> CentredScan:
    items = [
        (block, own, None if usable is None else usable[part])
        for block, own, part in zip(blocks, given, columns, strict=True)
    ]
    found = map_blocks(partial(_on_block, _survey, runs, dtype), items, label="Reading")
    means, counts, squares, lagged, usable_in, seen_in, pattern_in = zip(*found, strict=True)
    tally = Tally(np.concatenate(counts), np.concatenate(squares))
    usable, seen = np.concatenate(usable_in), np.any(seen_in, axis=0)
    return CentredScan(
        blocks=blocks,
        columns=columns,
        dtype=dtype,
        all_runs=runs,
        runs=runs,
        subjects=subjects,
        baseline=np.hstack(means),
        tally=tally,
        lagged=np.concatenate(lagged),
        usable=usable,
        incomplete=usable & (tally.counts < seen.sum()),
        seen=seen,
        inputs=np.zeros((len(seen), 0)),
        pattern=_number_rows(np.column_stack(pattern_in)),
    )


def _on_block(
    function: Callable[..., Any], runs: list[slice], dtype: type, item: tuple[Any, ...], *shared: Any
) -> Any:
    block, baseline, *by_series = item
    centred = block if isinstance(block, Centred) else _centre(block, baseline, runs, dtype)
    return function(centred, *by_series, *shared)


def _centre(
    block: SeriesBlock, baseline: Array | None, runs: list[slice], dtype: type, *, overwrite: bool = False
) -> Centred:
    raw = block.load()
    raw = raw if raw.dtype.kind == "f" and raw.itemsize >= 4 else raw.astype(dtype)
    # A finite mean shows that a run is complete, which spares a look at every cell.
    with np.errstate(invalid="ignore"):
        means = np.array([_mean(raw[run], None) for run in runs]) if baseline is None else raw
    missing = None if np.isfinite(means).all() else ~np.isfinite(raw)
    if baseline is None:
        baseline = means if missing is None else np.array([_mean(raw[run], ~missing[run]) for run in runs])
    values: Array = raw if overwrite and raw.dtype == dtype else np.empty(raw.shape, dtype)
    for run, level in zip(runs, np.nan_to_num(baseline), strict=True):
        np.subtract(raw[run], level.astype(np.result_type(raw, dtype)), out=values[run], casting="same_kind")
    if missing is not None:
        np.copyto(values, 0, where=missing)
    return Centred(values, missing, baseline)


def _mean(values: Array, finite: Array | None) -> Array:
    if finite is None:
        return values.mean(axis=0, dtype=float)
    counts = finite.sum(axis=0)
    return values.sum(axis=0, dtype=float, where=finite) / np.where(counts, counts, np.nan)


def _tally(block: Centred, frames: Array | slice = slice(None)) -> Tally:
    values = block.values[frames]
    counts = np.full(values.shape[1], len(values))
    if block.missing is not None:
        counts -= block.missing[frames].sum(axis=0)
    # Single precision is three times as fast, and good enough for a short stretch of frames.
    stretches = (values[part] for part in cut(len(values), _FRAMES_IN_SINGLE_PRECISION))
    return Tally(
        counts, np.sum([np.einsum("ti,ti->i", part, part) for part in stretches], axis=0, dtype=float)
    )


def _survey(block: Centred, usable: Array | None) -> tuple[Array, ...]:
    (counts, squares), baseline = _tally(block), block.baseline
    if usable is None:
        usable, too_few = screened(Tally(counts, squares), np.abs(np.nan_to_num(baseline)).max(axis=0))
        baseline = np.where(too_few, np.nan, baseline)
    if block.missing is None:
        seen, pattern = np.full(len(block.values), usable.any()), np.zeros(len(block.values), dtype=int)
    else:
        holes = block.missing[:, usable]
        seen, pattern = np.logical_not(holes.all(axis=1)), _number_rows(np.packbits(holes, axis=1))
    lagged = np.einsum("ti,ti->i", block.values[1:], block.values[:-1])
    return baseline, counts, squares, lagged, usable, seen, pattern


def _number_rows(rows: Array) -> Array:
    """0, 1, ... for the distinct rows, in order of appearance."""
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])
