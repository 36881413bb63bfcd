"""A few events far from all others, such as a mistyped year, which would stretch a log with empty bins."""

import numpy as np

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import MAX_BINS
from glarp_dask.data.readers.events.log import EventLog
from glarp_dask.data.time.bins import Bins, Every
from glarp_dask.data.time.clock import describe_time

_MOST_STRAYS = 0.005  # of the events
_LEAST_DISTANCE = 3  # times the span of all the others
_HARMLESS_BINS = 10_000


def refuse_stray_times(log: EventLog, every: Every | None) -> None:
    """`every` is the width that was asked for. If it makes few bins, a warning of the silence will do."""
    first, last = np.quantile(next(iter(log)).times[:10_000], [0.05, 0.95])
    if log.size < 20 or log.last - log.first < _LEAST_DISTANCE * (last - first):
        return
    stride = max(log.size // 200_000, 1)
    sample = np.sort(np.concatenate([rows.times[::stride] for rows in log]))
    margin = max(int(_MOST_STRAYS * len(sample)), 1)
    first, last = sample[margin], sample[-1 - margin]
    reach = _LEAST_DISTANCE * float(last - first)
    early, late = log.first < first - reach, log.last > last + reach
    if not reach or not (early or late):
        return
    # A heavy tail thins out by degrees, where a slip lies beyond one great gap.
    tail = np.r_[sample[-1 - margin :], log.last] if late else np.r_[log.first, sample[: margin + 1]]
    if np.diff(tail).max() < reach or _n_bins(log, every) <= _HARMLESS_BINS:
        return
    stray, start, end = map(describe_time, log.index([log.last if late else log.first, first, last]))
    raise InputError(
        f"{log.name} has an event at {stray}, far from the others, which lie between about {start} and "
        f"{end}. Correct or remove that row. If it is right, give an 'every' that makes at most "
        f"{_HARMLESS_BINS:,} bins."
    )


def _n_bins(log: EventLog, every: Every | None) -> int:
    try:
        return (
            MAX_BINS if every is None else len(Bins.covering(log.index([log.first, log.last]), every).starts)
        )
    except InputError:
        return MAX_BINS
