"""Autocorrelated noise. The residuals of a real scan have it, and forecasts can use that."""

from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.lds.maps import Maps, precision_of
from glarp_dask.models.lds.scan import Centred, CentredScan, Totals

_LEAST_MEMORY = 0.05


class Residuals(NamedTuple):
    """(series): sums over the pairs of successive residuals e = y − C x̂, which add up over runs."""

    lagged: Array
    """Σ e_t e_{t+1}; then Σ e_t² and Σ e_{t+1}²."""
    before: Array
    after: Array
    n_pairs: Array


def residual_sums(scan: CentredScan, maps: Maps, states: Array) -> tuple[Residuals, Array]:
    """The sums, and the last residual (NaN where that is missing).

    Unless the autocorrelation is clearly positive on the whole, they are those of white noise.
    """
    states = states * scan.seen[:, None]
    n_cells = scan.n_values
    # The pooled autocovariance follows from sums that are at hand, which spares white noise a pass.
    pooled = scan.lagged @ precision_of(scan, maps.noise) - np.sum(maps.projected[1:] * states[:-1])
    pooled -= np.sum((maps.projected[:-1] - states[:-1] @ maps.strength) * states[1:])
    if pooled <= _least_memory(n_cells) * n_cells:
        none, squares = np.zeros(len(maps.noise)), scan.tally.counts * maps.noise
        return Residuals(none, squares, squares, scan.tally.counts), none
    follows = np.ones(len(states), dtype=bool)
    follows[[run.start for run in scan.runs]] = False
    *sums, last = join_blocks(list(scan.each(_sum_block, [maps.loadings], states, follows)))
    return Residuals(*sums), last


def noise_memory(scan: Totals, sums: Residuals) -> Array:
    """(series): the residuals' lag-1 autocorrelation, or zero unless it is clearly positive on average."""
    size, n_pairs = np.sqrt(sums.before) * np.sqrt(sums.after), sums.n_pairs
    raw, known = sums.lagged / np.where(size > 0, size, 1), scan.usable & (n_pairs > 1)
    if not known.any() or (typical := raw[known].mean()) < _least_memory(scan.n_values):
        return np.zeros(len(raw))
    # Empirical Bayes: shrink each estimate towards the mean by the share of their variance due to chance.
    chance = (1 - typical**2) / np.maximum(n_pairs, 1) + 1e-12
    real = max(0.0, raw[known].var() - chance[known].mean())
    shrunk = typical + np.where(known, real / (real + chance) * (raw - typical), 0)
    return np.clip(shrunk, -0.99, 0.99) * scan.usable


def _least_memory(n_cells: int) -> float:
    return _LEAST_MEMORY + 3 / np.sqrt(max(n_cells, 1))


def _sum_block(block: Centred, loadings: Array, states: Array, follows: Array) -> tuple[Array, ...]:
    residuals = block.values - states.astype(block.values.dtype) @ loadings.T
    seen = np.ones(residuals.shape, dtype=bool) if block.missing is None else ~block.missing
    pairs = seen[1:] & seen[:-1] & follows[1:, None]
    before, after = residuals[:-1] * pairs, residuals[1:] * pairs
    lagged, one, other = (
        np.einsum("ti,ti->i", *factors, dtype=float)
        for factors in ((before, after), (before,) * 2, (after,) * 2)
    )
    return lagged, one, other, pairs.sum(axis=0), np.where(seen[-1], residuals[-1], np.nan)
