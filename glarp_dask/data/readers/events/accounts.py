"""Accounts that are not people: robots that act at fixed intervals, and duplicates of another.

Both would show as strong edges that are no influence (Bahadori, Liu and Xing, KDD 2013).
"""

import numpy as np

from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.readers.events.log import EventLog

FEWEST_EVENTS = 10
ROBOT_SLACK, ROBOT_SHARE = 0.05, 0.7
DUPLICATE_CORRELATION = 0.9
_BLOCK = 512


def _events(log: EventLog, wanted: Array) -> tuple[Array, Array]:
    require_memory(48 * log.size, "comparing the accounts", "Split the log, or leave that option out.")
    return log.by_series(wanted)


def robots(log: EventLog, wanted: Array) -> Array:
    """Codes of the accounts that wait their median time, to within 5%, in at least 70% of their waits."""
    times, codes = _events(log, wanted)
    starts = np.flatnonzero(np.r_[True, np.diff(codes) != 0, True])
    # Where times are coarse (days), a busy person also acts at every tick.
    tick = _tick(times)
    found = []
    for account in np.flatnonzero(np.diff(starts) >= FEWEST_EVENTS):
        waits = np.diff(times[starts[account] : starts[account + 1]])
        usual = np.median(waits)
        if usual > tick and np.mean(np.abs(waits - usual) <= ROBOT_SLACK * usual) >= ROBOT_SHARE:
            found.append(codes[starts[account]])
    return np.array(found, np.int64)


def _tick(times: Array) -> float:
    gaps = np.diff(np.unique(times))
    return float(gaps.min()) if len(gaps) else np.inf


def duplicates(log: EventLog, wanted: Array, width: float) -> Array:
    """Codes of the accounts whose activity, in bins of `width`, has correlation 0.9 with a busier one's."""
    from scipy import sparse

    times, codes = _events(log, wanted)
    busy = np.bincount(codes, minlength=len(wanted))
    order = np.argsort(-busy, kind="stable")[: np.count_nonzero(busy >= FEWEST_EVENTS)]
    bins = (times // width - log.first // width).astype(np.int64)
    n_bins = float(bins.max()) + 1
    used = np.unique(bins, return_inverse=True)[1]
    counts = sparse.csr_array((np.ones(len(codes)), (codes, used)), (len(wanted), used.max() + 1))[order]
    sums = counts.sum(axis=1)
    spread = np.sqrt(np.maximum((counts * counts).sum(axis=1) - sums**2 / n_bins, 0))
    copies = np.zeros(len(order), bool)
    for start in range(0, len(order), _BLOCK):
        products = (counts[start : start + _BLOCK] @ counts[: start + _BLOCK].T).tocoo()
        later, earlier = products.row + start, products.col
        covariance = products.data - sums[later] * sums[earlier] / n_bins
        scale = spread[later] * spread[earlier]
        copies[later[(earlier < later) & (scale > 0) & (covariance >= DUPLICATE_CORRELATION * scale)]] = True
    return order[copies]
