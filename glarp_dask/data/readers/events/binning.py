"""From logs to (time, series): choose the series and the width of a bin, then add up."""

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, name_some, warn
from glarp_dask._core.limits import (
    MOST_CHOSEN_BINS,
    MOST_CHOSEN_CELLS,
    MOST_FINE_BINS,
    MOST_FINE_CELLS,
    require_memory,
)
from glarp_dask._core.types import Array
from glarp_dask.data.labelled import from_values, repeated_time_advice
from glarp_dask.data.names import natural
from glarp_dask.data.provenance import MOST_NAMED
from glarp_dask.data.readers.events import accounts
from glarp_dask.data.readers.events.lazy_counts import lazy_counts
from glarp_dask.data.readers.events.log import EventLog
from glarp_dask.data.readers.events.strays import refuse_stray_times
from glarp_dask.data.readers.options import Aggregate, Reading
from glarp_dask.data.readers.selection import largest, not_dropped
from glarp_dask.data.readers.stacking import overlap, stack_files
from glarp_dask.data.series import as_series
from glarp_dask.data.time.bins import Bins, Every, parse_every
from glarp_dask.data.time.clock import describe_step, describe_time, duration_step
from glarp_dask.data.time.delays import MOST_EVENTS, Correlogram
from glarp_dask.data.time.steps import IrregularTimes, find_step, regular_times

_BINS_PER_DELAY = 4  # few effects then fall into their cause's own bin, where no lag can see them
_MOST_DENSE_CELLS = 1.05 * MOST_CHOSEN_CELLS  # bins that were chosen by default are never lazy
_ROUND_SECONDS = np.array(
    [factor * 10.0**power for power in range(-6, 1) for factor in (1, 2, 5)]
    + [10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400, 604_800]
)


def from_logs(logs: list[EventLog], reading: Reading) -> xr.DataArray:
    """Several files are one log, unless their clocks start again or the user asks for segments."""
    spans = [(log.first, log.last) for log in logs]
    shared = len({label for log in logs for label in log.labels}) < sum(len(log.labels) for log in logs)
    restart = overlap(spans) and shared and (logs[0].has_values or not logs[0].is_dated)
    if reading.options.stack == "series" or (reading.options.stack is None and not restart):
        for other in logs[1:]:
            logs[0].absorb(other)
        logs = logs[:1]
    labels = _choose_series(logs, reading)
    options = reading.options
    wants_bins = options.every is not None or reading.by_delays
    if logs[0].has_values and (not wants_bins or all(_is_panel(log) for log in logs)):
        return stack_files(
            [_pivot(log, labels, reading) for log in logs], [log.name for log in logs], reading
        )
    for log in logs:
        refuse_stray_times(log, None if options.every is None else parse_every(options.every))
    every = _every(logs, labels, reading)
    agg = options.agg or ("sum" if logs[0].has_values else "count")
    parts = [_binned(log, labels, every, agg) for log in logs]
    reading.binned = True
    how = "counted" if agg == "count" else f"combined by their {agg}"
    chosen = "" if wants_bins else " (chosen from their timing; set it with 'every')"
    width = describe_step(parts[0].attrs["step"], parts[0].attrs.get("time_unit"))
    n_kept, n_all = sum(log.count(_wanted(log, labels) >= 0) for log in logs), sum(log.size for log in logs)
    reading.remark(
        f"{n_kept:,} events {how} in bins of {width}{chosen}",
        f"In all, {n_kept:,} events were {how} in bins of {width}"
        + ", a width chosen from their timing" * (options.every is None)
        + f"; the other {n_all - n_kept:,} events were not used" * (n_kept < n_all)
        + ".",
    )
    if options.undirected:
        reading.did("Each row counted as an event for every series that it names.")
    if not logs[0].is_dated and not logs[0].unit and isinstance(every.step, str):
        reading.remark("times taken as seconds")
    return as_series(parts if len(parts) > 1 else parts[0])


def bin_width(log: EventLog, reading: Reading) -> Every:
    """The width that was asked for, or else the one that `from_logs` would choose for all the series."""
    return _every([log], list(log.labels), reading)


def _wanted(log: EventLog, labels: list[str]) -> Array:
    """For each code of the log, its column in the result or -1."""
    columns = {label: column for column, label in enumerate(labels)}
    return np.array([columns.get(label, -1) for label in log.labels])


def _choose_series(logs: list[EventLog], reading: Reading) -> list[str]:
    options = reading.options
    reading.screened = True
    totals: dict[str, float] = {}
    for log in logs:
        for label, total in zip(log.labels, log.totals().tolist(), strict=True):
            totals[label] = totals.get(label, 0) + total
    labels = sorted(totals)
    labels = [labels[place] for place in not_dropped(labels, reading)]
    for kind, asked in (("robots", options.drop_robots), ("duplicate accounts", options.drop_duplicates)):
        if not asked:
            continue
        found: set[str] = set()
        for log in logs:
            wanted, names = _wanted(log, labels) >= 0, list(log.labels)
            if not wanted.any():
                continue
            if kind == "robots":
                codes = accounts.robots(log, wanted)
            else:
                codes = accounts.duplicates(log, wanted, _resolving_width(log, wanted))
            found.update(names[code] for code in codes)
        labels = [label for label in labels if label not in found]
        if not labels:
            raise InputError(f"Every series was taken for one of the {kind}. Leave that option out.")
        dropped = sorted(found, key=natural)
        reading.remark(
            f"{kind} dropped: {name_some(dropped) or 'none'}",
            f"The log was searched for {kind}, and these were left out: {name_some(dropped, MOST_NAMED)}."
            if dropped
            else f"The log was searched for {kind}, and had none.",
        )
    places = largest(np.array([totals[label] for label in labels]), reading)
    return sorted((labels[place] for place in places), key=natural)


def _round_widths(log: EventLog, about: float) -> Array:
    """Round widths in the log's own numbers, in increasing order."""
    if log.is_dated or log.unit:
        return np.rint(_ROUND_SECONDS * 1e6) / (1 if log.is_dated else 1e6)
    power = int(np.floor(np.log10(about)))
    return np.array([float(f"{factor}e{power + more}") for more in range(-1, 12) for factor in (1, 2, 5)])


def _round_up(log: EventLog, least: float) -> float:
    widths = _round_widths(log, least)
    return float(widths.take(np.searchsorted(widths, least), mode="clip"))


def _resolving_width(log: EventLog, wanted: Array, widest: float = np.inf) -> float:
    """Half the median wait of a series for its next event, or `widest`, but no finer than the log's clock.

    In wider bins cause and effect fall together, and a lag can no longer tell which came first.
    """
    times, codes = log.by_series(wanted, MOST_EVENTS)
    gaps = np.diff(np.unique(times))
    if not len(gaps):
        return 86_400e6 if log.is_dated else 1.0
    waits = np.diff(times)[np.diff(codes) == 0]
    half = max(min(float(np.median(waits if len(waits) else gaps)) / 2, widest), 1e-300)
    widths = _round_widths(log, half)
    width = widths[max(int(np.searchsorted(widths, half, "right")) - 1, 0)]
    if np.any(times % 1):
        return float(width)
    # Local midnights lie 23 to 25 hours apart.
    tick = (
        86_400e6
        if log.is_dated and gaps.min() >= 82_800e6
        else np.gcd.reduce(np.minimum(gaps, 2**62).astype(np.int64))
    )
    return max(float(width), _round_up(log, tick))


def _every(logs: list[EventLog], labels: list[str], reading: Reading) -> Every:
    if reading.options.every is not None:
        return parse_every(reading.options.every)
    log = max(logs, key=lambda log: log.size)
    span = sum(float(each.last) - float(each.first) for each in logs)
    wanted, most = _wanted(log, labels) >= 0, min(MOST_CHOSEN_BINS, MOST_CHOSEN_CELLS // len(labels))
    delay = _delay(log, wanted) if reading.by_delays else None
    if delay and not log.has_values:  # amounts are held as a dense table
        most = min(MOST_FINE_BINS, MOST_FINE_CELLS // len(labels))
    width = _resolving_width(log, wanted, delay / _BINS_PER_DELAY if delay else np.inf)
    if too_fine := width < (least := span / max(most, 100)):
        width = _round_up(log, least)
    if delay:
        length = float(f"{delay / (1e6 if log.is_dated else 1):.2g}")
        unit = " s" * bool(log.is_dated or log.unit)
        limit = f", but the bins are widened to make at most {most:,}" * too_fine
        reading.remark(f"series follow each other within about {length:g}{unit}{limit}")
    elif reading.by_delays:
        reading.remark("no delay between series stands out, so the bins follow the waits between events")
    if not log.is_dated:
        return parse_every(width)
    return parse_every({86_400e6: "D", 604_800e6: "W"}.get(width) or duration_step(round(width) * 1000))


def _delay(log: EventLog, wanted: Array) -> float | None:
    """The usual delay between the `wanted` series, in the log's own numbers."""
    times, codes = log.by_series(wanted, MOST_EVENTS)
    if not len(gaps := np.diff(np.unique(times))):
        return None
    tick = float(gaps.min())
    return Correlogram.of(times, codes, tick * np.ceil(gaps.sum() / MOST_FINE_BINS / tick)).delay()


def _binned(log: EventLog, labels: list[str], every: Every, agg: Aggregate) -> xr.DataArray:
    bins = Bins.covering(log.index([log.first, log.last]), every)
    columns, active = _wanted(log, labels), None
    if agg == "count" and not log.has_values and len(bins.starts) * len(labels) > _MOST_DENSE_CELLS:
        values, active = lazy_counts(log, bins, columns, len(labels))
    else:
        cells = _BinTotals(len(bins.starts), len(labels), agg)
        for rows in log:
            cells.add(bins.of(rows.times), columns[rows.codes], rows.values)
        values = cells.finish()
        if agg == "count" or (agg == "sum" and cells.are_counts()):
            active = np.flatnonzero(values.any(axis=1))
    attrs: dict[str, object] = {"step": bins.step}
    if active is not None:
        attrs["events"] = True
        _warn_of_silence(active, bins)
    if not log.is_dated and (log.unit or isinstance(every.step, str)):
        attrs["time_unit"] = "s"
    return from_values(values, bins.starts, labels, **attrs)


def _warn_of_silence(active: Array, bins: Bins) -> None:
    n_bins = len(bins.starts)
    if len(active) > 20 and (gaps := np.diff(active)).max() > max(0.1 * n_bins, 50 * np.median(gaps)):
        start, end = (describe_time(bins.starts[active[np.argmax(gaps) + side]]) for side in (0, 1))
        warn(
            f"The log is silent from {start} to {end}, {gaps.max() / n_bins:.0%} of its span. Those "
            "bins count as zeros; if recording had stopped, split the log there and read the parts as "
            "segments."
        )


class _BinTotals:
    """A (rows, columns) table into which scattered values are combined."""

    def __init__(self, n_rows: int, n_columns: int, agg: Aggregate) -> None:
        self.agg = agg
        self._ask(n_rows * n_columns * (1 if agg == "count" else 12), (n_rows, n_columns))
        self.counts = np.zeros((n_rows, n_columns), np.int8)
        self.values = self.counts if agg == "count" else np.zeros((n_rows, n_columns))
        if agg in ("max", "min"):
            self.values.fill(np.nan)

    @staticmethod
    def _ask(n_bytes: int, shape: tuple[int, ...]) -> None:
        what = f"{shape[0]:,} time steps × {shape[1]:,} series"
        require_memory(n_bytes, what, "Give a longer 'every', or keep fewer series with 'top'.")

    def add(self, rows: Array, columns: Array, values: Array | None) -> None:
        keep = columns >= 0 if values is None else (columns >= 0) & np.isfinite(values)
        flat = rows[keep] * self.counts.shape[1] + columns[keep]
        cells, counts = np.unique(flat, return_counts=True)
        counts += self.counts.ravel()[cells]
        if counts.max(initial=0) > np.iinfo(self.counts.dtype).max:
            wider = np.min_scalar_type(-counts.max() - 1)
            self._ask(self.counts.size * wider.itemsize, self.counts.shape)
            self.counts = self.counts.astype(wider)
        self.counts.ravel()[cells] = counts
        if self.agg == "count":
            self.values = self.counts
        elif values is not None:
            {"max": np.fmax, "min": np.fmin}.get(self.agg, np.add).at(self.values.ravel(), flat, values[keep])

    def are_counts(self) -> bool:
        return bool(self.values.min() >= 0 and not np.any(self.values % 1))

    def finish(self) -> Array:
        if self.agg == "mean":
            self.values /= np.maximum(self.counts, 1)
            self.values[self.counts == 0] = np.nan
        return self.values


def _distinct_times(log: EventLog) -> Array:
    return np.unique(np.concatenate([np.unique(rows.times) for rows in log]))


def _is_panel(log: EventLog) -> bool:
    """Whether the rows are measurements on a shared clock, rather than events that carry an amount."""
    n_cells = len(_distinct_times(log)) * len(log.labels)
    if not 0.3 * n_cells <= log.size <= n_cells:
        return False
    try:
        ticks = find_step(log.index(_distinct_times(log)))[1]
    except IrregularTimes:
        return False
    everyone = np.ones(len(log.labels), bool)
    return bool(
        log.size >= 0.2 * (ticks[-1] + 1) * len(log.labels) and len(log.by_series(everyone)[0]) == log.size
    )


def _pivot(log: EventLog, labels: list[str], reading: Reading) -> xr.DataArray:
    """A row for each distinct time of a long table."""
    options = reading.options
    times = _distinct_times(log)
    agg = options.agg if options.every is None and options.agg else "mean"
    cells = _BinTotals(len(times), len(labels), agg)
    columns = _wanted(log, labels)
    for rows in log:
        cells.add(np.searchsorted(times, rows.times), columns[rows.codes], rows.values)
    index = log.index(times)
    if cells.counts.max() > 1 and not options.agg:
        row, column = np.unravel_index(np.argmax(cells.counts > 1), cells.counts.shape)
        advice = repeated_time_advice(index[[row, row]], "name all the columns that tell series apart")
        raise InputError(
            f"{log.name}: the time {describe_time(index[row])} occurs more than once for {labels[column]!r}. "
            f"{advice}"
        )
    if cells.counts.max() > 1:
        reading.did(f"Rows with the same time and series were replaced by their {agg}.")
    values = cells.finish()
    if agg == "sum":
        values[cells.counts == 0] = np.nan
    if options.absent == "zero":
        values, index = _with_zeros(values, index, _listed_cells(log, times, columns, len(labels)))
        reading.remark(
            "a series without a row has a zero", "Where a series had no row, its value was taken as zero."
        )
    elif log.size < len(times) * len(log.labels):
        are_counts = np.nanmin(values, initial=1) > 0 and not np.any(np.nan_to_num(values) % 1)
        hint = "No row holds a zero, so they may be zeros: if so," if are_counts else "If they are zeros,"
        warn(
            f"{log.name}: {len(times) * len(log.labels) - log.size:,} pairs of time and series have no row "
            f"and count as missing. {hint} give absent='zero' (--absent zero)."
        )
    return from_values(values, index, labels, **({"time_unit": "s"} if log.unit else {}))


def _listed_cells(log: EventLog, times: Array, columns: Array, n_series: int) -> Array:
    """Booleans (time, series): whether there is a row, even one whose value is missing."""
    listed = np.zeros((len(times), n_series + 1), bool)  # the last column takes the series that were dropped
    for rows in log:
        listed[np.searchsorted(times, rows.times), columns[rows.codes]] = True
    return listed[:, :-1]


def _with_zeros(values: Array, times: pd.Index, listed: Array) -> tuple[Array, pd.Index]:
    """Zeros for the cells that are not `listed`, and for whole steps without a row."""
    step, ticks = find_step(times)
    with collect_warnings(quiet=True):  # of the gaps, which are filled here
        grid = regular_times(times, step, ticks)
    filled = np.zeros((len(grid), values.shape[1]))
    filled[ticks] = np.where(listed, values, 0)
    return filled, grid
