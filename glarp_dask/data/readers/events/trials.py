"""Logs that were recorded in trials, as segments.

Events are binned once, with the trials laid end to end, so a thousand trials cost no more than one.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.limits import check_bins
from glarp_dask._core.types import Array
from glarp_dask.data.names import natural
from glarp_dask.data.readers.events.binning import bin_width, from_logs
from glarp_dask.data.readers.events.log import EventChunk, EventLog
from glarp_dask.data.readers.events.observed import Observed, unobserved_as_missing
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.segments import as_segments, named_segments
from glarp_dask.data.series import as_series
from glarp_dask.data.time.bins import Bins, Every

_MOST_MISSED = 10  # events; a trial that lacks more at its end, beside the others, ended early


class TrialLog(NamedTuple):
    """`events`, and a log of the same rows whose codes are their trials.

    Where the trials' `windows` (trial, 2) on the session's clock are known, times count from their starts.
    """

    events: EventLog
    trials: EventLog
    windows: Array | None = None


def within_windows(log: EventLog, windows: Array, names: list[str]) -> TrialLog:
    """The events of `log` that lie in the `windows` (trial, 2), each a start and a stop."""
    order = [trial for trial in np.argsort(windows[:, 0]) if windows[trial, 0] < windows[trial, 1] < np.inf]
    if len(order) < len(windows):
        warn(f"{log.name}: {len(windows) - len(order):,} trials have no length and were left out.")
    starts, stops = windows[order].T
    if np.any(stops[:-1] > starts[1:] + 1e-6):
        warn(f"{log.name}: some trials overlap. Each ends where the next starts.")
    stops = np.minimum(stops, np.r_[starts[1:], np.inf])
    events, trials = _like(log), EventLog(log.name)
    trials.labels = {names[trial]: code for code, trial in enumerate(order)}
    for rows in log if order else ():
        trial = np.searchsorted(starts, rows.times, "right") - 1
        inside = (trial >= 0) & (rows.times < stops[trial])
        times = pd.Index((rows.times - starts[trial])[inside])
        events.add(times, rows.codes[inside])
        trials.add(times, trial[inside])
    if not events.size:
        raise InputError(f"No event of {log.name} lies within a trial. Leave out 'segment'.")
    return TrialLog(events, trials, np.column_stack([starts, stops]))


def from_trials(logs: list[TrialLog], reading: Reading, observed: Sequence[Observed] = ()) -> xr.DataArray:
    """A segment for each trial of each log. Logs with windows may say when their series were `observed`."""
    log = _joined(logs)
    names = list(log.trials.labels)
    if log.events.is_dated or log.events.has_values:
        order = sorted(range(len(names)), key=lambda code: natural(names[code]))
        parts = _split(log)
        with as_segments(reading):
            data = from_logs([parts[code] for code in order], reading)
        return named_segments(data, [names[code] for code in order])
    spans = _spans(log) if log.windows is None else log.windows - log.windows[:, :1]
    is_given = reading.options.every is not None
    every = bin_width(log.events if is_given else _end_to_end(log, spans), reading)
    if not (is_given or reading.by_delays):
        reading.remark("bins chosen from the events' timing (set them with 'every')")
    bins = Bins.covering(pd.Index([spans.min(), spans.max()]), every)
    first, stop = _extents(log, spans, bins)
    if not (lengths := stop - first).all():
        warn(f"{np.sum(lengths == 0):,} trials are shorter than one bin and were left out.")
    if not lengths.any():
        raise InputError("Every trial is shorter than one bin. Give a shorter 'every'.")
    check_bins(lengths.sum())
    starts = bins.edges[first] if log.windows is None else np.zeros(len(first))
    order = sorted(range(len(names)), key=lambda code: (starts[code], natural(names[code])))
    order = order if log.windows is None else list(range(len(names)))
    tops = np.empty(len(names), int)
    tops[order] = np.cumsum(lengths[order]) - lengths[order]
    data = _counted(log, bins, every, first, stop, tops, reading)
    trial = np.repeat(order, lengths[order])
    own = bins.edges[np.arange(len(trial)) - tops[trial] + first[trial]].to_numpy()
    times = own if log.windows is None else own + log.windows[trial, 0]
    if observed:
        n_trials = [len(each.windows) for each in logs if each.windows is not None]
        data = unobserved_as_missing(
            data, times, np.repeat(range(len(logs)), n_trials)[trial], observed, reading
        )
    if np.any(np.diff(times) <= 0):  # the clock starts again, so it counts on instead
        times = own[0] + np.arange(len(own)) * bins.step
    data = data.assign_coords(time=times, segment=("time", trial), segment_time=("time", own))
    return as_series(named_segments(data, names))


def _like(log: EventLog, name: str | None = None) -> EventLog:
    """An empty log of the same series."""
    new = EventLog(name or log.name)
    new.labels, new.unit = dict(log.labels), log.unit
    return new


def _rows(log: TrialLog) -> Iterator[tuple[EventChunk, Array]]:
    return ((rows, trials.codes) for rows, trials in zip(log.events, log.trials, strict=True))


def _joined(logs: list[TrialLog]) -> TrialLog:
    """The trials of several files as one log, each named after its file too."""
    if len(logs) == 1:
        return logs[0]
    repeated = len({log.events.name for log in logs}) < len(logs)
    for number, log in enumerate(logs):
        file = number if repeated else log.events.name
        log.trials.labels = {f"{file}/{name}": code for name, code in log.trials.labels.items()}
    for log in logs[1:]:
        logs[0].events.absorb(log.events)
        logs[0].trials.absorb(log.trials)
    windows = [log.windows for log in logs if log.windows is not None]
    return logs[0]._replace(windows=np.vstack(windows) if windows else None)


def _split(log: TrialLog) -> list[EventLog]:
    parts = [_like(log.events, f"{log.events.name}, segment {name}") for name in log.trials.labels]
    for rows, trials in _rows(log):
        times = log.events.index(rows.times)
        for trial, own in pd.Series(trials).groupby(trials).indices.items():
            parts[trial].add(times[own], rows.codes[own], None if rows.values is None else rows.values[own])
    return parts


def _spans(log: TrialLog) -> Array:
    """(trial, 2): the times of the first and the last event."""
    spans = np.tile([np.inf, -np.inf], (len(log.trials.labels), 1))
    for rows, trials in _rows(log):
        np.minimum.at(spans[:, 0], trials, rows.times)
        np.maximum.at(spans[:, 1], trials, rows.times)
    return spans


def _end_to_end(log: TrialLog, spans: Array) -> EventLog:
    """The events on one clock, from whose timing the width of the bins can be chosen."""
    lengths, joined = spans[:, 1] - spans[:, 0], _like(log.events)
    shifts = np.cumsum(lengths) - spans[:, 1]
    for rows, trials in _rows(log):
        # Rounded, or times that were equal would come to differ in their last bits.
        joined.add(pd.Index((rows.times + shifts[trials]).round(9)), rows.codes)
    return joined


def _extents(log: TrialLog, spans: Array, bins: Bins) -> tuple[Array, Array]:
    """Each trial's first bin, and the bin after its last.

    A log does not say when a trial began or ended. Trials whose clocks restart count as equally long.
    """
    if log.windows is not None:  # a last bin that is cut short would count too few events
        return np.zeros(len(spans), int), bins.of(spans[:, 1])
    first, stop = bins.of(spans[:, 0]), bins.of(spans[:, 1]) + 1
    in_order = spans[np.argsort(spans[:, 0])]
    if (
        np.mean(in_order[1:, 0] >= in_order[:-1, 1] if len(spans) > 1 else 1) > 0.9
    ):  # one clock runs through all
        return first, stop
    n_bins = len(bins.starts)
    counts = sum(np.bincount(bins.of(rows.times), minlength=n_bins + 1) for rows in log.events)
    n_longer = len(stop) - np.searchsorted(np.sort(stop), stop, "right")
    early = np.cumsum(np.flip(counts))[::-1][stop] > _MOST_MISSED * np.maximum(n_longer, 1)
    if early.any():
        names = name_some(np.array(list(log.trials.labels))[early])
        warn(f"The trials {names} fall silent long before the others, so they end at their last event.")
    return np.zeros(len(spans), int), np.where(early, stop, n_bins)


def _counted(
    log: TrialLog, bins: Bins, every: Every, first: Array, stop: Array, tops: Array, reading: Reading
) -> xr.DataArray:
    """The counts of all trials, each from its row in `tops` on."""
    placed, width = _like(log.events), float(bins.step)
    for rows, trials in _rows(log):
        own = bins.of(rows.times)
        inside = own < stop[trials]
        middles = (own - first[trials] + tops[trials] + 0.5) * width
        placed.add(pd.Index(middles[inside]), rows.codes[inside])
    if not placed.size:
        raise InputError("No event lies in a whole bin of its trial. Give a shorter 'every'.")
    if lost := log.events.size - placed.size:
        reading.did(f"{lost:,} events lay in no whole bin of their trial, and were left out.")
    placed.first, placed.last = width / 2, ((stop - first).sum() - 0.5) * width
    with as_segments(reading, every=every.step):
        return from_logs([placed], reading)
