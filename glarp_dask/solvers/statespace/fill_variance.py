"""How uncertain a weighted sum of past values is, when some of them were filled in."""

import numpy as np
from scipy import sparse

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array
from glarp_dask.solvers.statespace.gap_filter import FillErrors


def fill_variance(errors: FillErrors, persistence: Array, weights: sparse.csr_array, kernels: Array) -> Array:
    """(target, time): the variance of Σ_j Σ_l h_jl e_{j,t−l}, where e is the error of each filled value.

    `weights` is (target, term · series) and `kernels` (term, lag), so that h_j is a source's weights times
    the kernels. Within a gap, a series' own errors d steps apart have the covariance ρᵈ Var(earlier one).
    """
    n_series, n_steps = errors.own.shape
    entries = sparse.coo_array(weights)
    term, source = np.divmod(entries.col.astype(np.int64), n_series)
    gappy = np.diff(errors.own.indptr)[source] > 0
    pairs, pair = np.unique((source * weights.shape[0] + entries.row)[gappy], return_inverse=True)
    by_term = sparse.csr_array((entries.data[gappy], (pair, term[gappy])), shape=(len(pairs), len(kernels)))
    own, shared = sums = np.zeros((2, weights.shape[0], n_steps))
    if len(pairs):
        spans, times = (part.astype(np.int64) for part in (errors.own.indptr, errors.own.indices))
        sizes = np.array([errors.own.data, errors.shared.data])
        sources, targets = np.divmod(pairs, weights.shape[0])
        _accumulate(sources, targets, by_term @ kernels, np.array(persistence), spans, times, sizes, sums)
    return np.maximum(own, 0) + shared**2


@kernel()
def _accumulate(
    sources: Array,
    targets: Array,
    profiles: Array,
    persistence: Array,
    spans: Array,
    times: Array,
    sizes: Array,
    sums: Array,
) -> None:
    """Add each pair's own variance to `sums[0]` and its shared error to `sums[1]`."""
    lags, n_steps = profiles.shape[1], sums.shape[2]
    for pair in range(len(sources)):
        source, target = sources[pair], targets[pair]
        first, stop = spans[source], spans[source + 1]
        for latest in range(first, stop):
            # The steps for which this is the latest gap among the lags.
            last = min(times[latest] + lags, times[latest + 1] if latest + 1 < stop else n_steps - 1)
            for t in range(times[latest] + 1, last + 1):
                gap, carried = latest, 0.0
                while gap >= first and t - times[gap] <= lags:
                    adjoins = gap < latest and times[gap + 1] == times[gap] + 1
                    carried = persistence[source] * carried if adjoins else 0.0
                    weight = profiles[pair, t - times[gap] - 1]
                    sums[0, target, t] += sizes[0, gap] ** 2 * weight * (weight + 2 * carried)
                    sums[1, target, t] += sizes[1, gap] * weight
                    gap, carried = gap - 1, carried + weight
