"""Autocorrelated noise. The residuals of a real scan have it, and forecasts can use that."""

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.lds.maps import Maps, precision_of
from glarp_dask.models.lds.scan import Centred, CentredScan

_LEAST_MEMORY = 0.05


def noise_memory(scan: CentredScan, maps: Maps, states: Array) -> tuple[Array, Array]:
    """(series): the lag-1 autocorrelation of y − C x̂, and its last value (NaN where that is missing).

    Both are zero unless the autocorrelation is clearly positive on the whole.
    """
    none = np.zeros(len(maps.noise))
    states = states * scan.seen[:, None]
    n_cells = scan.tally.counts[scan.usable].sum()
    least = _LEAST_MEMORY + 3 / np.sqrt(n_cells)
    # The pooled autocovariance follows from sums that are at hand, which spares white noise a pass.
    pooled = scan.lagged @ precision_of(scan, maps.noise) - np.sum(maps.projected[1:] * states[:-1])
    pooled -= np.sum((maps.projected[:-1] - states[:-1] @ maps.strength) * states[1:])
    if pooled < least * n_cells:
        return none, none
    follows = np.ones(len(states), dtype=bool)
    follows[[run.start for run in scan.runs]] = False
    parts = scan.each(_autocorrelation, [maps.loadings], states, follows)
    raw, n_pairs, last = join_blocks(list(parts))
    known = scan.usable & (n_pairs > 1)
    if not known.any() or (typical := raw[known].mean()) < least:
        return none, none
    # Empirical Bayes: shrink each estimate towards the mean by the share of their variance due to chance.
    chance = (1 - typical**2) / np.maximum(n_pairs, 1) + 1e-12
    real = max(0.0, raw[known].var() - chance[known].mean())
    shrunk = typical + np.where(known, real / (real + chance) * (raw - typical), 0)
    return np.clip(shrunk, -0.99, 0.99) * scan.usable, last


def _autocorrelation(block: Centred, loadings: Array, states: Array, follows: Array) -> tuple[Array, ...]:
    residuals = block.values - states.astype(block.values.dtype) @ loadings.T
    seen = np.ones(residuals.shape, dtype=bool) if block.missing is None else ~block.missing
    pairs = seen[1:] & seen[:-1] & follows[1:, None]
    before, after = residuals[:-1] * pairs, residuals[1:] * pairs
    lagged, one, other = (
        np.einsum("ti,ti->i", *factors, dtype=float)
        for factors in ((before, after), (before,) * 2, (after,) * 2)
    )
    size = np.sqrt(one) * np.sqrt(other)
    return lagged / np.where(size > 0, size, 1), pairs.sum(axis=0), np.where(seen[-1], residuals[-1], np.nan)
