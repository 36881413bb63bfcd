"""The settings of a GLARP for an event log, where the user leaves them open."""

from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.limits import MOST_CHOSEN_BINS
from glarp_dask._core.types import Array
from glarp_dask.data.series import as_series, segment_starts
from glarp_dask.data.time.clock import step_seconds
from glarp_dask.data.time.cycles import PERIOD_SECONDS
from glarp_dask.data.time.delays import MOST_EVENTS, Correlogram
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.models.glarp.event_counts import event_counts

_EVENT_MEMORY = 64
_MEMORIES_PER_TRIAL = 8
_FEWEST_DAYS_OF_PEOPLE = 3
_DELAYS_REMEMBERED, _SHORTEST_MEMORY, _LONGEST_MEMORY = 8, 16, 1024
_CLUSTERED = 2.0  # above this, most coincidences are not chance
_FEW_EVENTS_PER_PAIR = 30
_RHYTHM_SECONDS = 3600


def event_defaults(data: xr.DataArray, people: bool | None = None) -> dict[str, Any]:
    """Events are rare and bursty, and their effects fade over many bins."""
    defaults, step = _memory(data, _EVENT_MEMORY), step_seconds(data)
    if people is None:
        # Bins of a second or more over several days suggest human activity.
        days = (step or 0) * len(data) / PERIOD_SECONDS["day"]
        people = bool(step and step >= 1 and days >= _FEWEST_DAYS_OF_PEOPLE)
    if people:  # unlike neurons, people rarely inhibit each other
        defaults["bounds"] = (0.0, None)
    # Where a few series make most of the total, their negative weights could cancel a huge one on it.
    return defaults | {"activity": people or not few_dominate(_totals(data))}


def graph_options(data: xr.DataArray) -> dict[str, Any]:
    """The options of `GLARP` that best find the graph of an event log: a Hawkes process, and how to score it.

    Where events mostly coincide by chance, as spikes do, the evidence against chance ranks the pairs. Where
    they come in storms nearly every pair has such evidence, so the events caused rank them; but if pairs
    have too few events to estimate those, the log is treated as one of people.
    """
    options = {"family": "poisson", "link": "additive", "pool": False, "seasonal": (), "people": False}
    if (counts := event_counts(data)) is None or not counts.nnz:
        return {"family": "poisson"}
    events = counts[:, : max(len(data) * MOST_EVENTS // counts.nnz, 1)].tocoo()
    events = events if events.nnz else counts.tocoo()
    correlogram = Correlogram.of(events.col, events.row, 1.0)
    if correlogram.clustering > _CLUSTERED:
        if counts.nnz < _FEW_EVENTS_PER_PAIR * counts.shape[0] * (counts.shape[0] - 1):
            return options | _memory(data, _EVENT_MEMORY) | {"people": True}
        options["score_by"] = "caused"
    delay = correlogram.delay()
    lags = _DELAYS_REMEMBERED * delay if delay else _EVENT_MEMORY
    return options | _memory(data, int(np.clip(lags, _SHORTEST_MEMORY, _LONGEST_MEMORY)))


def is_long_log(data: xr.DataArray) -> bool:
    """Whether the data are events in more bins than `read` chooses by default."""
    return bool(data.attrs.get("events")) and len(data) > MOST_CHOSEN_BINS + 1


def for_rhythms(data: xr.DataArray) -> xr.DataArray:
    """The data, or a long log in bins of about an hour, which show the calendar's rhythms at less cost."""
    factor = int(_RHYTHM_SECONDS / (step_seconds(data) or np.inf))
    if not is_long_log(data) or not 1 < factor < len(data) // 2 or "segment" in data.coords:
        return data
    if (counts := event_counts(data)) is None:
        return data
    events, coarse = counts.tocoo(), data[::factor]
    totals = np.zeros(coarse.shape)
    np.add.at(totals, (events.col // factor, events.row), events.data)
    return as_series(coarse.copy(data=totals))


def few_dominate(totals: Array) -> bool:
    """Whether ten series hold over half of the `totals`, so that the sum of all nearly copies theirs."""
    return bool(np.sort(totals)[-10:].sum() > totals.sum() / 2)


def _memory(data: xr.DataArray, most: int) -> dict[str, Any]:
    if data.attrs.get("trials"):  # the first lags of each trial cannot be fitted
        most = min(most, max(len(data) // int(segment_starts(data).sum()) // _MEMORIES_PER_TRIAL, 1))
    lags = int(np.clip(len(data) // 100, 1, most))
    return {"lags": lags} | ({"kernels": "exponential"} if lags > 3 else {})


def _totals(data: xr.DataArray) -> Array:
    if is_long_log(data) and (counts := event_counts(data)) is not None:
        return counts.sum(axis=1)
    return np.concatenate(map_blocks(_block_totals, series_blocks(data.data)))


def _block_totals(block: SeriesBlock) -> Array:
    return np.nansum(block.load(), axis=0, dtype=float)
