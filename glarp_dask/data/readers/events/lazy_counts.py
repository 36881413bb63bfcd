"""Counts that are too many to hold: only the events are kept, and a task fills its own block."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.lazy import lazy_blocks
from glarp_dask.data.readers.events.log import EventLog
from glarp_dask.data.time.bins import Bins

if TYPE_CHECKING:
    from scipy import sparse


def lazy_counts(log: EventLog, bins: Bins, columns: Array, n_series: int) -> tuple[Any, Array]:
    """A (time, series) Dask array, and the bins that have events. `columns` has each code's series, or −1."""
    from scipy import sparse  # a small log should not wait for this import

    require_memory(40 * log.size, "keeping the events", "Give a longer 'every', or split the log.")
    steps, series = [], []
    for rows in log:
        keep = columns[rows.codes] >= 0
        steps.append(bins.of(rows.times[keep]).astype(np.int32))
        series.append(columns[rows.codes[keep]].astype(np.int32))
    places, shape = (np.concatenate(steps), np.concatenate(series)), (len(bins.starts), n_series)
    counts = sparse.csc_array((np.ones(len(places[0]), np.int32), places), shape)
    counts = counts.astype(np.min_scalar_type(-counts.max() - 1))
    values = lazy_blocks(lambda block: partial(_filled, counts[:, block]), shape, counts.dtype)
    return values, np.flatnonzero(np.bincount(counts.indices))


def _filled(counts: "sparse.csc_array") -> Array:
    values = np.zeros(counts.shape, counts.dtype)
    entries = counts.tocoo()
    values[entries.row, entries.col] = entries.data
    return values
