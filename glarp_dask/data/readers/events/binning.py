"""From logs to (time, series): choose the series and the width of a bin, then add up."""

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.limits import (
    MOST_CHOSEN_BINS,
    MOST_CHOSEN_CELLS,
    MOST_FINE_BINS,
    MOST_FINE_CELLS,
)
from glarp_dask._core.types import Array
from glarp_dask.data.labelled import from_values
from glarp_dask.data.names import natural
from glarp_dask.data.provenance import MOST_NAMED
from glarp_dask.data.readers.events import accounts
from glarp_dask.data.readers.events.lazy_counts import lazy_counts
from glarp_dask.data.readers.events.log import EventLog
from glarp_dask.data.readers.events.panels import is_panel, pivot
from glarp_dask.data.readers.events.strays import refuse_stray_times
from glarp_dask.data.readers.events.totals import BinTotals
from glarp_dask.data.readers.options import Aggregate, Reading
from glarp_dask.data.readers.selection import largest, not_dropped
from glarp_dask.data.readers.stacking import overlap, stack_files
from glarp_dask.data.series import as_series
from glarp_dask.data.time.bins import Bins, Every, parse_every
from glarp_dask.data.time.clock import describe_step, describe_time, duration_step
from glarp_dask.data.time.delays import MOST_EVENTS, Correlogram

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
    if logs[0].has_values and (not wants_bins or all(is_panel(log) for log in logs)):
        return stack_files([pivot(log, labels, reading) for log in logs], [log.name for log in logs], reading)
    for log in logs:
        refuse_stray_times(log, None if options.every is None else parse_every(options.every))
    every = _every(logs, labels, reading)
    agg = options.agg or ("sum" if logs[0].has_values else "count")
    parts = [_binned(log, labels, every, agg) for log in logs]
    reading.binned = True
    how = "counted" if agg == "count" else f"combined by their {agg}"
    chosen = "" if wants_bins else " (chosen from their timing; set it with 'every')"
    width = describe_step(parts[0].attrs["step"], parts[0].attrs.get("time_unit"))
    n_kept, n_all = (
        sum(log.count(log.columns_for(labels) >= 0) for log in logs),
        sum(log.size for log in logs),
    )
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
            wanted, names = log.columns_for(labels) >= 0, list(log.labels)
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
    wanted, most = log.columns_for(labels) >= 0, min(MOST_CHOSEN_BINS, MOST_CHOSEN_CELLS // len(labels))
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
    columns, active = log.columns_for(labels), None
    if agg == "count" and not log.has_values and len(bins.starts) * len(labels) > _MOST_DENSE_CELLS:
        values, active = lazy_counts(log, bins, columns, len(labels))
    else:
        cells = BinTotals(len(bins.starts), len(labels), agg)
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
